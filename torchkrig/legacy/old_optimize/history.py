"""``torchkrig.optimize.history``, as unversioned pickles name it."""


class History:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""
