"""What other software asks of a model: BoTorch, GPyTorch, Ax, pickle and ``repr``.

``contract`` has the base class that answers them, on top of the module in ``state`` that holds the
data and the fit. The other files do their longer jobs.
"""
