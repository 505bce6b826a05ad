"""Simulators to minimise over the unit cube, and the cases that the search is run on.

Each function here builds a simulator of a given size, which maps a point ``u`` to its cost.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import comb

from benchmarks.problems.cube import Objective
from benchmarks.problems.tables import read_numbers

SHIFT = 0.3  # How far a shifted box is moved along each input, up or down at random.


def _some_rows(table: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs and the output of a fixed random choice of rows."""
    order = np.random.default_rng(0).permutation(len(table))
    rows = table[order[:count]]
    return rows[:, :-1], rows[:, -1]


def robot(task: str, steps: int) -> Objective:
    """Build minus the return of a linear controller in a MuJoCo task, from one fixed start."""
    import gymnasium

    environment = gymnasium.make(task)
    actions = environment.action_space.shape[0]

    def cost(u):
        gains = (2 * u - 1).reshape(actions, -1)
        state, _ = environment.reset(seed=0)
        total = 0.0
        for _ in range(steps):
            action = np.clip(gains @ state, -1, 1)
            state, reward, fell, _, _ = environment.step(action)
            total += reward
            if fell:
                break
        return -float(total)

    return cost


def airfoil(lift: float, reynolds: float, size: str = "large") -> Objective:
    """Build a section's log drag, with penalties for too little lift, thickness or confidence."""
    import neuralfoil

    least_confidence = 0.9
    least_thickness = [0.11, 0.014]
    x = np.array([[0.33], [0.9]])  # where along the chord the thickness is measured
    k = np.arange(8)
    kulfan_basis = np.sqrt(x) * (1 - x) * comb(7, k) * x**k * (1 - x) ** (7 - k)

    def cost(u):
        upper = 0.05 + 0.4 * u[:8]
        lower = -0.3 + 0.5 * u[8:16]
        section = {
            "upper_weights": upper,
            "lower_weights": lower,
            "leading_edge_weight": 0.8 * u[16] - 0.3,
            "TE_thickness": 0.0,
        }
        aero = neuralfoil.get_aero_from_kulfan_parameters(
            section, alpha=10 * u[17] - 2, Re=reynolds, model_size=size
        )
        missing_thickness = np.maximum(least_thickness - kulfan_basis @ (upper - lower), 0).sum()
        missing_lift = max(lift - aero["CL"][0], 0)
        missing_confidence = max(least_confidence - aero["analysis_confidence"][0], 0)
        log_drag = np.log(aero["CD"][0])
        return float(log_drag + 3 * missing_lift + 30 * missing_thickness + missing_confidence)

    return cost


def lasso(path: Path, rows: int) -> Objective:
    """Build the validation error of a lasso with one penalty for each feature."""
    from sklearn.linear_model import Lasso

    validation_rows = 1000
    X, y = _some_rows(read_numbers(path), rows + validation_rows)
    X = ((X - X.mean(axis=0)) / X.std(axis=0)).clip(-5, 5)  # so that no outlier decides the error
    y = (y - y.mean()) / y.std()

    def cost(u):
        penalties = 10 ** (3 * u - 3)  # from 0.001 to 1
        scaled = X / penalties  # To shrink a feature is to raise its penalty.
        with warnings.catch_warnings(action="ignore"):
            model = Lasso(alpha=1, max_iter=200, tol=1e-3).fit(scaled[:rows], y[:rows])
        errors = model.predict(scaled[rows:]) - y[rows:]
        return float(np.mean(errors**2))

    return cost


def route(waypoints: int) -> Objective:
    """Build the length, collisions and final miss of a spline across a field of square rocks."""
    rocks = np.random.default_rng(0).uniform(0.1, 0.9, (60, 2))
    rock_half_side = 0.03
    start = 0.05  # in both coordinates, as is the goal
    goal = 0.95

    def cost(u):
        moves = 0.2 * (u.reshape(waypoints, 2) - 0.4)
        knots = start + np.vstack([[0, 0], moves]).cumsum(axis=0)
        spline = make_interp_spline(np.linspace(0, 1, waypoints + 1), knots)
        path = spline(np.linspace(0, 1, 600))

        in_a_rock = (abs(path[:, None] - rocks).max(axis=-1) < rock_half_side).any(axis=-1)
        outside = (abs(path - 0.5) > 0.5).any(axis=-1)
        cost_per_length = 0.05 + 20 * (in_a_rock | outside)[1:]
        lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
        miss = abs(path[-1] - goal).sum()
        return float(lengths @ cost_per_length + 10 * miss)

    return cost


def food_web(species: int) -> Objective:
    """Build the squared misfit of a Lotka-Volterra web's trajectories, over its interactions."""
    rng = np.random.default_rng(3)
    growth = rng.uniform(0.5, 1.5, species)
    start = rng.uniform(0.1, 1, species)
    time_step = 0.04

    def populations(u):
        interactions = 2 * (u.reshape(species, species) - 0.65) - np.eye(species)
        logs = [np.log(start)]
        for _ in range(150):
            rates = growth + interactions @ np.exp(logs[-1])
            logs.append(np.clip(logs[-1] + time_step * rates, -12, 4))
        return np.exp(logs[1::10])

    observed = populations(rng.uniform(0.15, 0.85, species**2))

    def cost(u):
        return float(((populations(u) - observed) ** 2).mean())

    return cost


def boosting(path: Path, rows: int) -> Objective:
    """Build LightGBM's validation error over eight settings, with integers rounded inside."""
    import lightgbm

    table = read_numbers(path)
    X, y = _some_rows(table, 2 * rows)
    y = y / table[:, -1].std()
    fixed = {"bagging_freq": 1, "verbose": -1, "num_threads": 1, "seed": 0}

    def cost(u):
        settings = {
            "learning_rate": 10 ** (2.5 * u[0] - 2.5),
            "num_leaves": round(2 ** (1 + 6 * u[1])),
            "min_data_in_leaf": round(100 ** u[2]),
            "feature_fraction": 0.2 + 0.8 * u[3],
            "bagging_fraction": 0.2 + 0.8 * u[4],
            "lambda_l2": 10 ** (6 * u[5] - 4),
            "max_bin": round(2 ** (2 + 5 * u[6])),
        }
        trees = round(10 * 10 ** u[7])
        model = lightgbm.train(settings | fixed, lightgbm.Dataset(X[:rows], y[:rows]), trees)
        errors = model.predict(X[rows:]) - y[rows:]
        return float(np.sqrt(np.mean(errors**2)))

    return cost


def wind_farm(turbines: int) -> Objective:
    """Build the share of power lost to Jensen's sharp-edged wakes, over the turbines' places.

    Lengths are in rotor diameters, and places are complex numbers. At the centre of the cube all
    turbines coincide.
    """
    site_width = 12
    rotor_radius = 0.5
    wake_growth = 0.075
    first_deficit = 0.55  # the share of the wind's speed that is lost just behind a rotor
    least_spacing = 1.5
    directions = np.radians(np.arange(24) * 15 + 4.0)
    frequencies = np.exp(1.2 * np.cos(directions - 4.0))

    def cost(u):
        places = site_width * (u[::2] + 1j * u[1::2])
        # For each direction and pair, the real part is downwind and the imaginary part across.
        gaps = (places[:, None] - places) * np.exp(-1j * directions)[:, None, None]
        wake_radii = rotor_radius + wake_growth * gaps.real.clip(min=0)
        in_wake = (gaps.real > 0) & (abs(gaps.imag) < wake_radii)
        deficits = in_wake * first_deficit * (rotor_radius / wake_radii) ** 2
        speeds = (1 - np.linalg.norm(deficits, axis=-1)).clip(min=0)
        power = frequencies @ (speeds**3).mean(axis=1) / frequencies.sum()

        overlaps = (1 - abs(gaps[0]) / least_spacing).clip(min=0)
        crowding = np.triu(overlaps, k=1).sum()
        return float(1 - power + crowding / turbines)

    return cost


def antenna(pairs: int) -> Objective:
    """Build the highest side lobe in decibels, over a symmetric array's spacings and amplitudes."""
    sines = np.linspace(1.2 / pairs, 1, 600)  # of the angles outside the main lobe

    def cost(u):
        spacings = 0.3 + 0.9 * u[:pairs]  # in wavelengths
        amplitudes = 0.05 + 0.95 * u[pairs:]
        positions = spacings.cumsum() - spacings[0] / 2
        field = np.cos(2 * np.pi * np.outer(sines, positions)) @ amplitudes
        return float(20 * np.log10(abs(field).max() / amplitudes.sum()))

    return cost


def warehouse(products: int) -> Objective:
    """Build a year's mean daily cost, over each product's reorder point and order size.

    Both are rounded to whole units. The orders of one day share a lorry.
    """
    rng = np.random.default_rng(5)
    mean_demands = rng.uniform(1, 12, products)
    demands = rng.poisson(mean_demands, (365, products))
    holding_costs = rng.uniform(0.05, 0.4, products)
    lost_sale_cost = 6
    order_cost = 5
    lorry_cost = 40
    lead_days = 3

    def cost(u):
        reorder_points = np.round(80 * u[:products])
        order_sizes = np.round(1 + 150 * u[products:])
        stock = reorder_points + order_sizes
        on_the_way = np.zeros((lead_days, products))
        total = 0.0
        for day, demand in enumerate(demands):
            today = day % lead_days
            stock = stock + on_the_way[today] - demand
            on_the_way[today] = 0
            lost_sales = (-stock).clip(min=0)
            stock = stock.clip(min=0)

            orders = stock + on_the_way.sum(axis=0) <= reorder_points
            on_the_way[today] = orders * order_sizes
            total += (
                holding_costs @ stock
                + lost_sale_cost * lost_sales.sum()
                + order_cost * orders.sum()
                + lorry_cost * orders.any()
            )
        return float(total / len(demands))

    return cost


class Case(NamedTuple):
    """A simulator, and the terms of a search on it."""

    build: Callable[..., Objective]  # takes the path of its table, if it has one
    d: int
    budget: int
    initial: int = 30  # the size of the design that the peers share
    table: str | None = None
    aside: bool = False  # never used to tune the search
    shifted: bool = False


CASES = {
    "hopper33": Case(partial(robot, "Hopper-v5", steps=500), d=33, budget=200),
    "cheetah102": Case(partial(robot, "HalfCheetah-v5", steps=200), d=102, budget=200),
    "airfoil18": Case(partial(airfoil, lift=1.0, reynolds=5e5), d=18, budget=150),
    "route60": Case(partial(route, waypoints=30), d=60, budget=200),
    "trees8": Case(partial(boosting, rows=500), d=8, budget=70, initial=15, table="concrete8"),
    "web25": Case(partial(food_web, species=5), d=25, budget=150),
    "wind24": Case(partial(wind_farm, turbines=12), d=24, budget=150),
    "antenna20": Case(partial(antenna, pairs=10), d=20, budget=150),
    "reacher20": Case(partial(robot, "Reacher-v5", steps=50), d=20, budget=150, aside=True),
    "lasso128": Case(partial(lasso, rows=150), d=128, budget=200, table="gas128", aside=True),
    "swimmer16": Case(partial(robot, "Swimmer-v5", steps=200), d=16, budget=120, aside=True),
    "warehouse20": Case(partial(warehouse, products=10), d=20, budget=150, aside=True),
}
# These are defined beyond the cube too, and the centre of the unmoved box is a good guess.
CASES |= {
    f"{name}-shifted": CASES[name]._replace(shifted=True)
    for name in ("hopper33", "route60", "web25", "reacher20")
}


@cache
def simulator(name: str, data: Path | None) -> Objective:
    """Return the function of one of the ``CASES``. ``data`` is the folder of tables."""
    case = CASES[name]
    cost = case.build(data / f"{case.table}.csv") if case.table else case.build()
    shift = np.zeros(case.d)
    if case.shifted:
        shift = SHIFT * np.random.default_rng(0).choice([-1, 1], case.d)
    return lambda u: cost(np.asarray(u) + shift)
