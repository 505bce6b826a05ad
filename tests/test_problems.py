"""The problems against known values and statics."""

import numpy as np
import pytest
import scipy.optimize
import torch

from tests.support import close, points
from torchkrig import problems


@pytest.mark.parametrize(
    ("problem", "x", "value"),
    [
        (problems.Sphere(4), [1, 1, 0, 0], 1),
        (problems.GoldsteinPrice(), [0, -1], 3),
        (problems.GoldsteinPrice(), [1.2, 0.8], 840),
        (problems.GoldsteinPrice(log=True), [1.8, 0.2], np.log(84)),
        (problems.Perm(3), [1, 2, 3], 0),
        (problems.Perm(2), [0, 0], 4**2 + 6**2),
        (problems.Zakharov(2), [2, 1], 5 + 4 + 16),
        (problems.G10Constraint(), [100, 1000, 1000, 10, 1000, 10, 10, 10], -np.log(260_001)),
    ],
)
def test_known_values(problem, x, value):
    assert problem(torch.tensor(x, dtype=torch.float64)).item() == pytest.approx(value)


def test_matern_paths_have_the_matern_covariance():
    x, s = torch.tensor([[0.0, 0], [0.3, 0.4]]).double(), 5**0.5
    values = torch.stack([problems.MaternPath(2, 0.5, seed)(x) for seed in range(1500)])
    close(values.T.cov()[0], [1, (1 + s + s * s / 3) * np.exp(-s)], 0.1)


def test_the_truss_is_in_equilibrium_and_conserves_energy():
    truss = problems.Truss()
    areas = 1 + 49 * points(45).numpy()
    deflection, stresses = truss.analyse(areas)
    forces = stresses * areas * 100  # MPa cm² in N
    spans = np.diff(truss.nodes[truss.bars], axis=1)[:, 0] / truss.lengths[:, None]
    net = np.zeros_like(truss.nodes)
    np.add.at(net, truss.bars[:, 0], forces[:, None] * spans)
    np.add.at(net, truss.bars[:, 1], -forces[:, None] * spans)
    net[-2, 1] -= 50e3
    assert abs(net[2:]).max() < 1e-4
    assert forces @ (stresses / 210e3 * truss.lengths) == pytest.approx(50 * deflection)


def test_the_trusss_gradient_and_optimum():
    truss, areas = problems.Truss(), 5 + 40 * points(45).numpy()
    close(truss.gradient(areas), scipy.optimize.approx_fprime(areas, truss, 1e-5), 1e-3)
    best, value = truss.optimum()
    assert all(
        truss(np.clip(best * (1 + 0.02 * step), 1, 50)) > value
        for step in np.random.default_rng(0).normal(size=(50, 45))
    )
