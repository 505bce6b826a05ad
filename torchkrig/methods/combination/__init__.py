"""A combination of Kriging models with random lengthscales (Appriou et al. 2024)."""
