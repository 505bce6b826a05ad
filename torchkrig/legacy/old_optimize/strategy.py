"""``torchkrig.optimize.strategy``, as unversioned pickles name it."""


class Belief:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""


class Strategy:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""
