"""Gradient-enhanced Kriging: the adaptive combination, conditioned on derivatives too.

``observations`` turns gradients into rows of data, and ``derivatives`` has the prior for such rows.
``agreement`` checks the gradients against the values, ``mixture`` predicts, and ``method`` puts
the steps together. docs/explanations/gradients.md describes the model.
"""
