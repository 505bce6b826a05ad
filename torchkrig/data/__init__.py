"""What users pass is read here, once, with errors that name the cause and the cure.

- ``tables`` turns any table into a tensor, and ``checks`` checks single arguments. The other
  modules build on those two, and on ``categories`` for inputs that are not numbers.
- For a model, ``observations`` and ``gradients`` read the training data. ``units`` and ``scaling``
  convert between the user's units and the core's.
- For a campaign, ``points`` reads and writes points, and ``outputs`` reads what evaluations return.
- For both, ``ranges`` reads bounds, lengthscales and intervals.
"""
