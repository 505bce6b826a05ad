"""Inputs that take one of a list of options."""
