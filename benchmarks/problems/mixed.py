"""Problems over reals, integers, levels and choices. Each is minimised, and called with a dict.

Their inputs are described in no library's terms, so that every method gets the same space.
"""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from botorch.test_functions import Hartmann

from benchmarks.problems.tables import read_cells, read_numbers
from torchkrig.problems import CatalogueTruss


class Range(NamedTuple):
    """Reals or, with a ``step``, integers. Both ends are included."""

    low: float
    high: float
    step: int | None = None
    log: bool = False

    def draw(self, rng: np.random.Generator) -> float:
        margin = self.step / 2 if self.step else 0  # so that the ends get a whole share
        ends = (self.low - margin, self.high + margin)
        value = float(np.exp(rng.uniform(*np.log(ends))) if self.log else rng.uniform(*ends))
        if not self.step:
            return value
        return self.low + self.step * round((value - self.low) / self.step)


class Options(NamedTuple):
    """A list of values: rising numbers if ``ordered``, and otherwise categories."""

    values: list
    ordered: bool = False

    def draw(self, rng: np.random.Generator) -> object:
        return self.values[rng.integers(len(self.values))]


Space = dict[str, Range | Options]


class Problem(NamedTuple):
    """A function with its space, and a way to find its least value if there is one."""

    space: Space
    fun: Callable[[dict], float]
    optimum: Callable[[], float] | None = None


class Case(NamedTuple):
    """A problem, and the terms of a search on it."""

    build: Callable[..., Problem]  # takes the path of its table, or the seed if it is seeded
    inputs: int
    initial: int
    budget: int
    seeds: int = 10  # fewer where GPSampler is slow
    table: str | None = None
    seeded: bool = False
    aside: bool = False  # never used to tune the search

    def problem(self, seed: int, data: Path | None) -> Problem:
        if self.table:
            return self.build(Path(data) / f"{self.table}.csv")
        if self.seeded:
            return self.build(seed)
        return self.build()


def random_points(space: Space, count: int, rng: np.random.Generator, taken=()) -> list[dict]:
    """Draw ``count`` points that differ from each other and from those ``taken``."""
    points = []
    while len(points) < count:
        point = {name: domain.draw(rng) for name, domain in space.items()}
        if point not in points and point not in taken:
            points.append(point)
    return points


def _instance_rng(seed: int) -> np.random.Generator:
    """Return the generator that draws a problem, which is independent of its design's."""
    return np.random.default_rng([seed, 1])


def screen(path: Path, sign: int, ordered: bool = False) -> Problem:
    """Read a table of experiments with the outcome last. A ``sign`` of -1 seeks the highest."""
    header, rows = read_cells(path)
    parse = float if ordered else str
    points = [[parse(cell) for cell in row[:-1]] for row in rows]
    axes = [sorted(set(column)) for column in zip(*points, strict=True)]

    outcomes = np.full([len(axis) for axis in axes], np.nan)
    for point, row in zip(points, rows, strict=True):
        cell = tuple(axis.index(value) for axis, value in zip(axes, point, strict=True))
        outcomes[cell] = sign * float(row[-1])
    if ordered:
        outcomes = fill_gaps(outcomes)

    space = {name: Options(axis, ordered) for name, axis in zip(header[:-1], axes, strict=True)}
    return factorial(space, outcomes)


def fill_gaps(outcomes: np.ndarray) -> np.ndarray:
    """Return a grid in which each NaN has the mean of the nearest measured cells.

    Optuna cannot be held to a table's rows, so every method gets the whole grid. A mean cannot
    beat the best measurement.
    """
    gaps = np.isnan(outcomes)
    measured_cells = np.argwhere(~gaps)
    measured_values = outcomes[~gaps]
    filled = outcomes.copy()
    for cell in np.argwhere(gaps):
        distances = np.abs(measured_cells - cell).sum(axis=1)
        filled[tuple(cell)] = measured_values[distances == distances.min()].mean()
    return filled


def factorial(space: Space, outcomes: np.ndarray) -> Problem:
    """Return the problem that looks a point up in an array with an axis for each input."""
    if np.isnan(outcomes).any():
        raise SystemExit(f"The table of {', '.join(space)} must have every combination.")

    def fun(x):
        cell = tuple(options.values.index(x[name]) for name, options in space.items())
        return outcomes[cell]

    return Problem(space, fun, optimum=outcomes.min)


def boosted_trees(path: Path) -> Problem:
    """Return LightGBM's test RMSE over the deviation, on a fixed split with a third held out."""
    import lightgbm

    rows = np.random.default_rng(0).permutation(read_numbers(path))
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


def ising(seed: int, d: int = 36) -> Problem:
    """Return the Ising torus. Bits are flipped at random, or the best point would be all ones."""
    import ioh

    torus = ioh.get_problem("IsingTorus", 1, d, ioh.ProblemClass.PBO)
    flips = _instance_rng(seed).integers(2, size=d).tolist()
    space = {f"s{i:02}": Options([0, 1]) for i in range(d)}

    def fun(x):
        spins = [x[name] ^ flip for name, flip in zip(space, flips, strict=True)]
        return -torus(spins)

    return Problem(space, fun, optimum=lambda: -torus.optimum.y)


def _grid_through(value: float, step: float) -> np.ndarray:
    """Return an even grid over BBOB's range, [-5, 5], that passes through ``value``."""
    return -5 + (value + 5) % step + np.arange(0, 10, step)


def lattice(seed: int, d: int = 20) -> Problem:
    """Return BBOB's F8, whose inputs are in turn real, integer, coarse integer and a choice.

    Each grid passes through the optimum, so that the least value is known.
    """
    import ioh

    rosenbrock = ioh.get_problem(8, instance=seed + 1, dimension=d)
    rng = _instance_rng(seed)
    kinds = itertools.cycle(["real", "integer", "coarse integer", "choice"])
    space = {}
    coordinates = {}  # for each discrete input, what each of its values stands for
    for i, best in enumerate(rosenbrock.optimum.x):
        name = f"x{i:02}"
        kind = next(kinds)
        if kind == "real":
            space[name] = Range(-5.0, 5.0)
        elif kind == "choice":
            shuffled = rng.permutation(_grid_through(best, step=2.0))
            space[name] = Options(list("abcde"))
            coordinates[name] = dict(zip("abcde", shuffled, strict=True))
        else:
            grid = _grid_through(best, step=0.5 if kind == "integer" else 2.0)
            space[name] = Range(0, len(grid) - 1, step=1)
            coordinates[name] = grid

    def coordinate(name, value):
        return coordinates[name][value] if name in coordinates else value

    def fun(x):
        return rosenbrock([coordinate(name, x[name]) for name in space])

    return Problem(space, fun, optimum=lambda: rosenbrock.optimum.y)


def truss() -> Problem:
    """Return the truss whose bars have sections from a catalogue, and a material for each group."""
    problem = CatalogueTruss()
    sections = dict.fromkeys(problem.bars, Options(problem.sections, ordered=True))
    materials = dict.fromkeys(problem.groups, Options(list(problem.materials)))

    def optimum():
        searches = [problem.optimum(seed) for seed in range(3)]
        return min(value for _, value in searches)

    return Problem(sections | materials, problem, optimum)


def chain(seed: int, d: int = 24, options: str = "abcd") -> Problem:
    """Return a Potts chain: each site's option has an energy, as has each pair of neighbours."""
    rng = _instance_rng(seed)
    k = len(options)
    site_energies = rng.normal(size=(d, k)) * rng.lognormal(sigma=0.7, size=(d, 1))
    pair_energies = 0.5 * rng.normal(size=(d - 1, k, k))
    space = {f"site{i:02}": Options(list(options)) for i in range(d)}
    sites = np.arange(d)

    def fun(x):
        picks = np.array([options.index(x[name]) for name in space])
        of_sites = site_energies[sites, picks].sum()
        of_pairs = pair_energies[sites[:-1], picks[:-1], picks[1:]].sum()
        return of_sites + of_pairs

    def optimum():
        least = site_energies[0]  # of the chain so far, for each option at its last site
        for pair, site in zip(pair_energies, site_energies[1:], strict=True):
            least = (least[:, None] + pair).min(axis=0) + site
        return least.min()

    return Problem(space, fun, optimum)


def _reflectance(thicknesses, indices) -> np.ndarray:
    """Return the mean reflectance in % of silicon under layers, listed from the inside out."""
    wavenumbers = 2 * np.pi / np.linspace(400, 1100, 36)
    admittance = 3.8  # of bare silicon
    for thickness, index in zip(thicknesses, indices, strict=True):
        phase = np.multiply.outer(wavenumbers, index * thickness)
        tangent = 1j * np.tan(phase)
        admittance = index * (admittance + index * tangent) / (index + admittance * tangent)
    amplitude = (1 - admittance) / (1 + admittance)
    return 100 * np.mean(np.abs(amplitude) ** 2, axis=0)


def coating(layers: int = 10) -> Problem:
    """Return the mean reflectance of coated silicon, from 400 to 1100 nm, at normal incidence.

    Each layer has a material and a thickness in nm. Nothing absorbs or disperses.
    """
    refractive_index = {"Al2O3": 1.63, "MgF2": 1.38, "TiO2": 2.4, "ZrO2": 2.05}
    thickness = Range(5.0, 100.0)
    thicknesses = {f"thickness{i}": thickness for i in range(layers)}
    materials = {f"material{i}": Options(list(refractive_index)) for i in range(layers)}

    def fun(x):
        indices = [refractive_index[x[name]] for name in materials]
        return _reflectance([x[name] for name in thicknesses], indices)

    def optimum():
        rising = np.sort(list(refractive_index.values()))

        def of_vector(z):
            ranks = z[layers:].round().astype(int)
            return _reflectance(z[:layers], rising[ranks])

        return scipy.optimize.differential_evolution(
            of_vector,
            bounds=[(thickness.low, thickness.high)] * layers + [(0, len(rising) - 1)] * layers,
            integrality=[False] * layers + [True] * layers,
            tol=1e-4,
            seed=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        ).fun

    return Problem(thicknesses | materials, fun, optimum)


def hartmann_screen(seed: int) -> Problem:
    """Return Hartmann's function as a full factorial of four choices and two sets of levels."""
    rng = _instance_rng(seed)
    choices = 4
    space = {}
    axes = []
    for i, count in enumerate([4, 7, 5, 3, 6, 6]):
        axis = (np.arange(count) + rng.random(count)) / count
        if i < choices:
            space[f"x{i}"] = Options(list("abcdefg"[:count]))
            axes.append(rng.permutation(axis))
        else:
            space[f"x{i}"] = Options(axis.tolist(), ordered=True)
            axes.append(axis)
    points = torch.tensor(list(itertools.product(*axes)))
    outcomes = Hartmann(6).evaluate_true(points).numpy()
    return factorial(space, outcomes.reshape([len(axis) for axis in axes]))


_highest = partial(screen, sign=-1)
_lowest = partial(screen, sign=1)
_highest_of_levels = partial(screen, sign=-1, ordered=True)

CASES = {
    "suzuki": Case(_highest, inputs=5, initial=10, budget=60, table="screen_suzuki"),
    "buchwald": Case(_highest, inputs=4, initial=10, budget=60, table="screen_buchwald"),
    "perovskites": Case(_lowest, inputs=3, initial=5, budget=30, table="screen_perovskites"),
    "barrel": Case(_highest_of_levels, inputs=4, initial=10, budget=60, table="screen_barrel"),
    "lightgbm": Case(boosted_trees, inputs=8, initial=10, budget=60, seeds=5, table="concrete8"),
    "ising": Case(ising, inputs=36, initial=20, budget=120, seeds=5, seeded=True),
    "lattice": Case(lattice, inputs=20, initial=20, budget=120, seeds=3, seeded=True),
    "truss": Case(truss, inputs=24, initial=20, budget=120, seeds=3),
    "hartmann": Case(hartmann_screen, inputs=6, initial=10, budget=60, seeded=True, aside=True),
    "chain": Case(chain, inputs=24, initial=20, budget=100, seeds=5, seeded=True, aside=True),
    "coating": Case(coating, inputs=20, initial=20, budget=100, seeds=5, aside=True),
}
