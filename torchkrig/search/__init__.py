"""The next point as a function of the space, the trials and a seed. No files or clocks."""
