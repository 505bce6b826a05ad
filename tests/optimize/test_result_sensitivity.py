"""What a result's model says of its inputs, against closed forms."""

import numpy as np
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths

import torchkrig as tk

SLOPES = np.array([[3.0, 1.0, 0.0], [0.0, 1.0, 2.0]])


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [1, 2])
def test_the_shares_and_the_paths_of_a_plane_are_its_own(outputs):
    rng = np.random.default_rng(0)
    X = np.vstack([rng.random((15, 3)), 0.05 * rng.random((15, 3))])
    slopes = SLOPES[:outputs]
    lab = tk.Optimizer([(0, 1)] * 3, num_constraints=outputs - 1, seed=0)
    lab.tell(X, X @ slopes.T - 1)
    model = lab.result().model

    def shares(variances):
        return (variances / variances.sum(axis=1, keepdims=True)).squeeze()

    np.testing.assert_allclose(model.importance.share, shares(slopes**2 * X.var(0)), atol=0.01)
    total = model.sobol([(0, 1)] * 3).total_order.share
    np.testing.assert_allclose(total, shares(slopes**2), atol=0.03)
    paths = draw_matheron_paths(model, torch.Size([2]))(torch.tensor(X[:5]))
    expected = (X[:5] @ slopes.T - 1).T.squeeze()
    np.testing.assert_allclose(paths[1].detach(), expected, atol=0.01)
