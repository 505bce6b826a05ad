"""The maximiser of a batched model, against BoTorch's on each entry."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qKnowledgeGradient, qUpperConfidenceBound
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf

from tests.support import close, cube, data
from torchkrig import Kriging
from torchkrig.acquisition import optimize_acqf_batched


def criterion(X, Y, Model=Kriging):
    model = Model(X, Y, **{"lengthscales": 0.4} if Model is Kriging else {}).eval()
    return LogExpectedImprovement(model, Y.amax(-2))


@pytest.mark.parametrize("Model", [Kriging, SingleTaskGP])
@pytest.mark.slow
def test_each_entry_gets_as_good_a_point_as_botorch_finds_for_it_in_its_own_box(Model):
    X, Y = data(10, 2, batch=(3,))
    bounds = torch.stack([cube(2), cube(2) / 2, 0.5 + cube(2) / 2])
    points, values = optimize_acqf_batched(criterion(X, Y, Model), bounds, seed=0)
    assert ((bounds[:, :1] <= points) & (points <= bounds[:, 1:])).all()
    for i in range(3):
        alone = criterion(X[i], Y[i], Model)
        close(values[i], alone(points[i]).detach()[0], 1e-6)
        assert values[i] > optimize_acqf(alone, bounds[i], 1, 8, 256)[1] - 1e-4


def test_an_entry_does_not_depend_on_the_others():
    X, Y = data(10, 3, batch=(4,))
    found = [
        optimize_acqf_batched(criterion(X[:k], Y[:k]), cube(3), around=X[:k, :2], seed=1)[0]
        for k in (2, 4)
    ]
    close(found[0], found[1][:2], 1e-5)


@pytest.mark.parametrize("batch", [(), (2,), (2, 2)])
def test_it_takes_any_batch_shape_and_several_points(batch):
    model = Kriging(*data(8, 3, batch=batch), lengthscales=0.4)
    joint = qUpperConfidenceBound(model, beta=1.0)
    points, values = optimize_acqf_batched(joint, cube(3), 2, 2, 8, options={"maxiter": 3}, seed=0)
    assert points.shape == (*batch, 2, 3)
    close(values, joint(points).detach().reshape(batch))


def test_bad_arguments_are_named():
    plain = criterion(*data(8, 3, batch=(2,)))
    with pytest.raises(ValueError, match=r"bounds has shape \(3, 2, 3\)"):
        optimize_acqf_batched(plain, cube(3).expand(3, 2, 3))
    with pytest.raises(ValueError, match="low end above"):
        optimize_acqf_batched(plain, cube(3).flip(0))
    with pytest.raises(ValueError, match="around has shape"):
        optimize_acqf_batched(plain, cube(3), around=cube(2))
    with pytest.raises(TypeError, match="one-shot"):
        optimize_acqf_batched(qKnowledgeGradient(plain.model, 2), cube(3))
