"""The adaptive combination, conditioned on gradients as well as values."""
