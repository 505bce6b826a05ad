"""``torchkrig.optimize.surrogate``, as unversioned pickles name it."""


class Surrogate:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""
