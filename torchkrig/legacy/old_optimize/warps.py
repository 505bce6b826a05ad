"""``torchkrig.optimize.warps``, as unversioned pickles name it."""


class Warp:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""
