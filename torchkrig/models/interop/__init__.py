"""What BoTorch, GPyTorch and Ax ask of a model."""
