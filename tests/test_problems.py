"""The problems against known values and statics."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import torch

from tests.support import close, points
from torchkrig import minimize, problems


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


def catalogue_design(problem, areas, materials):
    return dict(zip(problem.bars + problem.groups, [*areas, *materials], strict=True))


@pytest.mark.parametrize(
    ("areas", "materials", "feasible"),
    [
        ([8, 8, 5, 10, 4], ["steel", "aluminium", "aluminium", "steel"], True),
        ([2, 2, 2, 2, 2], ["aluminium", "steel", "aluminium", "aluminium"], False),
        ([2.5, 25, 4, 2, 8], ["steel", "steel", "steel", "aluminium"], True),
    ],
)
def test_one_bay_from_the_catalogue_against_the_force_method(areas, materials, feasible):
    problem = problems.CatalogueTruss(bays=1)
    design = catalogue_design(problem, areas, materials)
    of_bars = [problem.materials[materials[group]] for group in (0, 1, 2, 2, 3)]
    modulus, density, strength = np.array(of_bars).T
    area, root = 1e-4 * np.array(areas), 2**0.5
    length = np.array([1, 1, root, root, 1])

    # Forces under a unit load with the rising diagonal cut, and with the cut pulled shut.
    cut, shut = np.array([-1, 0, 0, root, 0]), np.array([1, 1, -root, -root, 1])
    flexibility = length / (modulus * area)
    forces = 50e3 * (cut - shut * (cut * shut @ flexibility) / (shut**2 @ flexibility))
    sag = 250 * forces * cut @ flexibility
    diameter = np.sqrt(20 * area / np.pi)
    euler = np.pi**2 * modulus * (np.pi * diameter**4 / 160) / length**2
    used = np.maximum(abs(forces) / (area * strength), -forces / euler)
    mass = density * area @ length

    found = problem.assess(design)
    assert [found.mass, found.deflection, *found.bars] == pytest.approx([mass, sag, *used])
    excess = sum(share - 1 for share in (sag, *used) if share > 1)
    assert (excess == 0) == feasible
    assert problem(design) == pytest.approx(mass * (1 + 2 * excess))


def test_each_group_of_the_catalogue_truss_is_the_bars_that_it_names():
    problem = problems.CatalogueTruss()
    steel = catalogue_design(problem, [10] * 20, ["steel"] * 4)
    heights = problem.truss.nodes[problem.truss.bars][..., 1]
    level, long = heights[:, 0] == heights[:, 1], problem.truss.lengths > 1
    members = {
        "lower_chord": level & (heights[:, 0] == 0),
        "upper_chord": level & (heights[:, 0] == 1),
        "diagonals": long,
        "posts": ~level & ~long,
    }
    for group, bars in members.items():
        found = problem.assess(steel | {group: "aluminium"})
        # Aluminium bends as a third of its area in steel would.
        equivalent = problem.truss.analyse(np.where(bars, 10 / 3, 10))
        assert 16 * found.deflection == pytest.approx(equivalent.deflection)
        assert found.mass == pytest.approx(np.where(bars, 2.7, 7.85) @ problem.truss.lengths)


def test_the_catalogue_trusss_reference_is_the_best_of_a_small_catalogue():
    problem = problems.CatalogueTruss(bays=1, sections=[2.0, 3.15, 5.0])
    every = itertools.product(*[problem.sections] * 5, *[problem.materials] * 4)
    least = min(problem(catalogue_design(problem, x[:5], x[5:])) for x in every)
    design, value = problem.optimum()
    assert value == problem(design) == pytest.approx(least)


def test_the_catalogue_truss_takes_the_points_of_its_bounds():
    truss = problems.CatalogueTruss()
    result = minimize(truss, truss.bounds, budget=24, initial=24, seed=0)
    frame = result.to_dataframe()
    assert not result.errors and result.fun == truss(result.x)
    assert all(set(frame[bar]) == set(truss.sections) for bar in truss.bars)
    assert all(set(frame[group]) == set(truss.materials) for group in truss.groups)
