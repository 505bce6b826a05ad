"""``torchkrig.optimize.criteria``, as unversioned pickles name it."""


class Situation:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""
