"""Using the whole vector that a simulator returns: that of a loss, or many constraints."""
