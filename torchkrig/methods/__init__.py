"""One idea of a paper a file. Each model's estimation is here: data and a start in, a fit out."""
