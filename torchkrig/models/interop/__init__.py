"""What other software asks of a model: BoTorch, GPyTorch, Ax, pickle and ``repr``.

``contract`` has the base class that answers them. The other files do its longer jobs.
"""
