"""``torchkrig.optimize.regions``, as unversioned pickles name it."""


class Alternating:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""


class Everywhere:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""


class Trego:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""


class Turbo:
    """It holds the pickled fields, for ``legacy/pickles.py`` to read."""
