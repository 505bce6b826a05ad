"""``torchkrig.optimize.space``, as unversioned pickles name it."""


class Space:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""
