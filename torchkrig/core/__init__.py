"""Batched Kriging in pure torch. Nothing here knows of BoTorch or of the user's units.

To predict, a ``Batch`` (``batch.py``) conditions kernels (``kernels/``) and a trend (``trends.py``)
on data, and a rule (``rules.py``) combines its sub-models. To fit, ``newton.py`` minimises a
``Likelihood`` (``likelihood.py``) over the parameters that ``parameters.py`` describes.

Notation
    ``n``, ``q``  training and query points      ``d``  inputs
    ``p``         sub-models                     ``k``  trend terms
    ``K``         covariance of the observations, divided by the process variance ``σ²``
    ``L``         its Cholesky factor            ``F``  the trend's basis at the training points
    ``P``         ``K⁻¹ - K⁻¹F (FᵀK⁻¹F)⁻¹ FᵀK⁻¹``, the inverse with the trend projected out
    ``α``         ``P y``, the weights of the kernels in the mean
    ``φ``         the parameters that a fit optimises, mostly logarithms
    rate          ``ℓ^-power``, so that a distance is ``Σ rate_i |x_i - x'_i|^power``
    whiten        multiply by ``L⁻¹``
    pullback      a vector-Jacobian product

Shapes
    ``...`` stands for batch dimensions that broadcast. Data shared by the sub-models has size 1
    where their parameters have size ``p``, and is never expanded. Vectors over the training
    points are rows, ``... x r x n``. During a fit the batch is flat: it has ``B`` members, and in
    a shape such as ``B x P``, ``P`` is the number of parameters.
"""
