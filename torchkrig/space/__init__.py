"""Where a search may look. Only this package knows what kind of set that is.

``reading`` builds a ``Space`` from the user's arguments. A space has three layers:

- ``coding`` maps points between their forms, for the kinds of input in ``inputs``.
- ``domain`` says which points are allowed, given the constraints in ``known`` or a table of
  candidates. ``feasible`` and ``equalities`` find points that meet those constraints.
- ``space`` is what the search calls. It takes first points from ``design``, random points from
  ``sampling``, and points near given ones from ``moves``.

``rounding`` recognises a proposed point when the user tells it back with fewer digits.
"""
