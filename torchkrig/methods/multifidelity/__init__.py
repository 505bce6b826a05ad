"""Several levels of fidelity, as an autoregressive model (Kennedy and O'Hagan 2000)."""
