"""The problems of the mixed search benchmark. Each is minimised, and is called with a dict."""

import csv
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from botorch.test_functions import Hartmann

from benchmarks.problems.prediction import read_table
from torchkrig.problems import CatalogueTruss


class Range(NamedTuple):
    """Reals or, with a ``step``, integers. Both ends are included."""

    low: float
    high: float
    step: int | None = None
    log: bool = False

    def draw(self, rng):
        margin = (self.step or 0) / 2  # so that the ends get a whole share
        ends = self.low - margin, self.high + margin
        value = float(np.exp(rng.uniform(*np.log(ends))) if self.log else rng.uniform(*ends))
        return self.low + self.step * round((value - self.low) / self.step) if self.step else value


class Options(NamedTuple):
    """A list of values: rising numbers if ``ordered``, and otherwise categories."""

    values: list
    ordered: bool = False

    def draw(self, rng):
        return self.values[rng.integers(len(self.values))]


class Problem(NamedTuple):
    space: dict[str, Range | Options]
    fun: Callable[[dict], float]
    optimum: Callable[[], float] | None = None  # None leaves it to a long search


class Case(NamedTuple):
    """``make`` takes the path of its ``table`` if it has one, or the seed if it is ``seeded``."""

    make: Callable[..., Problem]
    inputs: int
    initial: int
    budget: int
    seeds: int = 10  # fewer where GPSampler is slow
    table: str | None = None
    seeded: bool = False
    aside: bool = False  # never used to tune the search

    @property
    def large(self):
        return self.inputs >= 20

    def problem(self, seed, data):
        if self.table:
            return self.make(Path(data) / f"{self.table}.csv")
        return self.make(seed) if self.seeded else self.make()


def screen(path, sign, ordered=False):
    """A table of experiments with the outcome last. A ``sign`` of -1 seeks the highest."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
    except OSError as error:
        raise SystemExit(f"{path} cannot be read: {error}") from None
    cells = [[float(cell) if ordered else cell for cell in row[:-1]] for row in rows]
    values = [sorted(set(column)) for column in zip(*cells, strict=True)]
    outcomes = np.full([len(column) for column in values], np.nan)
    for point, row in zip(cells, rows, strict=True):
        outcomes[tuple(map(list.index, values, point))] = sign * float(row[-1])
    space = {name: Options(v, ordered) for name, v in zip(header[:-1], values, strict=True)}
    return factorial(space, filled(outcomes) if ordered else outcomes)


def filled(outcomes):
    """A grid in which each gap has the mean of the nearest measured cells.

    Optuna cannot be held to a table's rows, so every method gets the whole grid. A mean cannot
    beat the best measurement.
    """
    gaps = np.isnan(outcomes)
    measured, whole = np.argwhere(~gaps), outcomes.copy()
    for cell in np.argwhere(gaps):
        steps = np.abs(measured - cell).sum(1)
        whole[tuple(cell)] = outcomes[~gaps][steps == steps.min()].mean()
    return whole


def factorial(space, outcomes):
    """Look a point up in an array that has an axis for each input."""
    if np.isnan(outcomes).any():
        raise SystemExit(f"The table of {', '.join(space)} must have every combination.")

    def fun(x):
        return outcomes[tuple(options.values.index(x[name]) for name, options in space.items())]

    return Problem(space, fun, outcomes.min)


def boosted_trees(path):
    """LightGBM's test RMSE over the deviation, on a fixed split with a third held out."""
    import lightgbm

    rows = np.random.default_rng(0).permutation(read_table(path))
    test, train = np.split(rows, [len(rows) // 3])
    space = {
        "learning_rate": Range(0.005, 1.0, log=True),
        "lambda_l2": Range(1e-3, 100.0, log=True),
        "num_iterations": Range(10, 200, step=1, log=True),
        "num_leaves": Range(2, 32, step=1, log=True),
        "min_data_in_leaf": Range(1, 100, step=1, log=True),
        "objective": Options(["l2", "l1", "huber"]),
        "data_sample_strategy": Options(["bagging", "goss"]),
        "extra_trees": Options([False, True]),
    }
    fixed = {"num_threads": 1, "seed": 0, "deterministic": True, "force_col_wise": True}

    def fun(x):
        settings = {**x, **fixed, "verbose": -1}
        model = lightgbm.train(settings, lightgbm.Dataset(train[:, :-1], train[:, -1]))
        errors = model.predict(test[:, :-1], num_threads=1) - test[:, -1]
        return np.sqrt(np.mean(errors**2)) / test[:, -1].std()

    return Problem(space, fun)


def ising(seed, d=36):
    """The Ising torus. Bits are flipped at random, or the best point would be all ones."""
    import ioh

    torus = ioh.get_problem("IsingTorus", 1, d, ioh.ProblemClass.PBO)
    flips = np.random.default_rng([seed, 1]).integers(2, size=d).tolist()
    space = {f"s{i:02}": Options([0, 1]) for i in range(d)}

    def fun(x):
        return -torus([x[name] ^ flip for name, flip in zip(space, flips, strict=True)])

    return Problem(space, fun, lambda: -torus.optimum.y)


def lattice(seed, d=20):
    """BBOB F8, whose inputs are in turn real, integer, coarse integer and a shuffled choice.

    Each grid is shifted to pass through the optimum, so that the least value is known.
    """
    import ioh

    rosenbrock, rng = ioh.get_problem(8, seed + 1, d), np.random.default_rng([seed, 1])
    space, coordinates = {}, {}
    for i, best in enumerate(rosenbrock.optimum.x):
        name, kind = f"x{i:02}", i % 4
        step = 0.5 if kind == 1 else 2.0
        grid = -5 + (best + 5) % step + np.arange(0, 10, step)
        if kind == 0:
            space[name] = Range(-5.0, 5.0)
        elif kind == 3:
            space[name] = Options(list("abcde"))
            coordinates[name] = dict(zip("abcde", rng.permutation(grid), strict=True))
        else:
            space[name] = Range(0, len(grid) - 1, step=1)
            coordinates[name] = grid

    def fun(x):
        return rosenbrock([coordinates[n][x[n]] if n in coordinates else x[n] for n in space])

    return Problem(space, fun, lambda: rosenbrock.optimum.y)


def truss():
    problem = CatalogueTruss()
    space = dict.fromkeys(problem.bars, Options(problem.sections, ordered=True))
    space |= dict.fromkeys(problem.groups, Options(list(problem.materials)))
    return Problem(space, problem, lambda: min(problem.optimum(seed)[1] for seed in range(3)))


def chain(seed, d=24, options="abcd"):
    """A Potts chain: each site's option has an energy, and so has each pair of neighbours."""
    rng, k = np.random.default_rng([seed, 1]), len(options)
    own = rng.normal(size=(d, k)) * rng.lognormal(sigma=0.7, size=(d, 1))
    pairs = 0.5 * rng.normal(size=(d - 1, k, k))
    space = {f"site{i:02}": Options(list(options)) for i in range(d)}

    def fun(x):
        picks, sites = np.array([options.index(x[name]) for name in space]), np.arange(d)
        return own[sites, picks].sum() + pairs[sites[:-1], picks[:-1], picks[1:]].sum()

    def optimum():
        least = own[0]  # of the chain so far, for each option at its last site
        for pair, site in zip(pairs, own[1:], strict=True):
            least = (least[:, None] + pair).min(0) + site
        return least.min()

    return Problem(space, fun, optimum)


def coating(layers=10):
    """Mean reflectance in % of coated silicon, from 400 to 1100 nm, at normal incidence.

    Each layer has a material and a thickness in nm. Nothing absorbs or disperses.
    """
    refraction = {"Al2O3": 1.63, "MgF2": 1.38, "TiO2": 2.4, "ZrO2": 2.05}
    wavenumbers, silicon = 2 * np.pi / np.linspace(400, 1100, 36), 3.8
    thicknesses = {f"thickness{i}": Range(5.0, 100.0) for i in range(layers)}
    materials = {f"material{i}": Options(list(refraction)) for i in range(layers)}

    def reflectance(depths, indices):
        admittance = silicon
        for depth, index in zip(depths, indices, strict=True):
            turn = 1j * np.tan(np.multiply.outer(wavenumbers, index * depth))
            admittance = index * (admittance + index * turn) / (index + admittance * turn)
        return 100 * np.mean(np.abs((1 - admittance) / (1 + admittance)) ** 2, axis=0)

    def fun(x):
        return reflectance([x[n] for n in thicknesses], [refraction[x[n]] for n in materials])

    def optimum():
        rising = np.sort(list(refraction.values()))
        return scipy.optimize.differential_evolution(
            lambda z: reflectance(z[:layers], rising[z[layers:].round().astype(int)]),
            [each[:2] for each in thicknesses.values()] + [(0, len(rising) - 1)] * layers,
            integrality=[False] * layers + [True] * layers,
            tol=1e-4,
            seed=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        ).fun

    return Problem(thicknesses | materials, fun, optimum)


def hartmann_screen(seed):
    """Hartmann's function as a full factorial of four shuffled choices and two sets of levels."""
    rng, space, axes = np.random.default_rng([seed, 1]), {}, []
    for i, count in enumerate([4, 7, 5, 3, 6, 6]):
        axis = (np.arange(count) + rng.random(count)) / count
        ordered = i >= 4
        space[f"x{i}"] = Options(axis.tolist() if ordered else list("abcdefg"[:count]), ordered)
        axes.append(axis if ordered else rng.permutation(axis))
    outcomes = Hartmann(6).evaluate_true(torch.tensor(list(itertools.product(*axes))))
    return factorial(space, outcomes.numpy().reshape([len(axis) for axis in axes]))


CASES = {
    "suzuki": Case(partial(screen, sign=-1), 5, 10, 60, table="screen_suzuki"),
    "buchwald": Case(partial(screen, sign=-1), 4, 10, 60, table="screen_buchwald"),
    "perovskites": Case(partial(screen, sign=1), 3, 5, 30, table="screen_perovskites"),
    "barrel": Case(partial(screen, sign=-1, ordered=True), 4, 10, 60, table="screen_barrel"),
    "lightgbm": Case(boosted_trees, 8, 10, 60, seeds=5, table="concrete8"),
    "ising": Case(ising, 36, 20, 120, seeds=5, seeded=True),
    "lattice": Case(lattice, 20, 20, 120, seeds=3, seeded=True),
    "truss": Case(truss, 24, 20, 120, seeds=3),
    "hartmann": Case(hartmann_screen, 6, 10, 60, seeded=True, aside=True),
    "chain": Case(chain, 24, 20, 100, seeds=5, seeded=True, aside=True),
    "coating": Case(coating, 20, 20, 100, seeds=5, aside=True),
}
