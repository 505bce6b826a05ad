"""The adaptive combination, which is the default model's method. See docs/explanations/adaptive.md.

``terms`` and ``prior`` state the model. ``hypotheses`` fits it under nine priors, and ``selection``
takes sub-models from the results. ``extrapolation`` says what those do far from the data, and
``method`` puts the steps together.
"""
