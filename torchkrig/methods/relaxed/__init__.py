"""Relaxed Gaussian process interpolation (Petit et al. 2022)."""
