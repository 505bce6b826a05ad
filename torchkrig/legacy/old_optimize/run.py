"""``torchkrig.optimize.run``, as unversioned pickles name it."""


class RunOptions:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""
