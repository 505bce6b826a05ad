"""Inputs that take one of a list of options.

``options`` says when two options are the same, and turns options into indices. The other files
build on it, for models and for spaces.

A model's categories pass through two steps:

1. ``cat_dims`` finds which inputs are categories and what their options are. In the model's tensor
   of inputs, each option is then a number, its *code*.
2. ``one_hot`` turns those codes into the core's columns, and matches the columns of a saved model
   to those of a new one.

``fidelities`` checks the input that holds the levels of a multi-fidelity model.

A search takes its categories from ``Choice`` inputs, and not from ``cat_dims``. ``candidates``
reads the tables that describe those: the candidates to choose from, and the features of options.
"""
