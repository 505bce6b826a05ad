"""A discrete mixture of kernels (Ginsbourger et al. 2008)."""
