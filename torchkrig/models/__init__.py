"""The models: thin BoTorch classes over the core."""
