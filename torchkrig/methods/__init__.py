"""One idea of a paper a file: tensors in, tensors out, on scaled data."""
