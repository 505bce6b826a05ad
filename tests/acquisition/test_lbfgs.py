"""The L-BFGS against SciPy's."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.generation import gen_candidates_scipy
from botorch.optim import optimize_acqf

from tests.support import close, cube, data, points
from torchkrig import AdaptiveKriging
from torchkrig.acquisition import (
    gen_candidates_lbfgs,
)


@pytest.mark.parametrize(("d", "q"), [(2, 1), (10, 1), (40, 1), (5, 3)])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A not p.d")  # Two of the q points may meet in a corner.
def test_lbfgs_finds_values_as_good_as_scipys(d, q):
    gaps = []
    for seed in range(4):
        X, Y = data(30, d, seed=seed)
        model = AdaptiveKriging(10 * X, Y, num_submodels=2, seed=0)
        criterion = (LogExpectedImprovement if q == 1 else qLogExpectedImprovement)(model, Y.max())
        starts, (low, high) = 10 * points(256, q, d, seed=seed + 9), 10 * cube(d)
        starts = starts[criterion(starts).topk(6).indices]
        found, values = gen_candidates_lbfgs(starts, criterion, low, high)
        assert ((low <= found) & (found <= high)).all()
        close(values, criterion(found))
        assert (values >= criterion(starts)).all()
        gaps.append(values.max() - gen_candidates_scipy(starts, criterion, low, high)[1].max())
    assert torch.stack(gaps).median() > -0.01


def test_lbfgs_holds_fixed_features_and_refuses_other_constraints():
    criterion = LogExpectedImprovement(AdaptiveKriging(*data(), seed=0), 2.0)
    options = {"gen_candidates": gen_candidates_lbfgs, "q": 1, "num_restarts": 3, "raw_samples": 16}
    assert optimize_acqf(criterion, cube(3), fixed_features={1: 0.25}, **options)[0][0, 1] == 0.25
    limit = [(torch.tensor([0]), torch.ones(1).double(), 0.5)]
    with pytest.raises(ValueError, match="bounds only"):
        optimize_acqf(criterion, cube(3), inequality_constraints=limit, **options)
