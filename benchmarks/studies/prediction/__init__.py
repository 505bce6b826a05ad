"""Error and calibration of the models."""
