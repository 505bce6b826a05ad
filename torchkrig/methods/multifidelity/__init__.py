"""Several levels of fidelity, as an autoregressive model (Kennedy and O'Hagan 2000).

``autoregression`` estimates one level given those below it. ``method`` goes through the levels,
and ``mixture`` predicts from all of them together. See docs/explanations/fidelities.md.
"""
