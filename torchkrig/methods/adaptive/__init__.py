"""The adaptive combination, which is the default model's method. See docs/adaptive.md."""
