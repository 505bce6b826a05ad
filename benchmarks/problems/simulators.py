"""Simulators to minimise over the unit cube. Each function here builds one, given its sizes."""

import warnings

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import comb


def _shuffled(table, rows):
    values = np.loadtxt(table, delimiter=",", skiprows=1)
    kept = values[np.random.default_rng(0).permutation(len(values))[:rows]]
    return kept[:, :-1], kept[:, -1], values[:, -1].std()


def robot(task, steps):
    """Minus the return of a linear controller in a MuJoCo task, from one fixed start."""
    import gymnasium

    world = gymnasium.make(task)

    def cost(u):
        gains, total = (2 * u - 1).reshape(world.action_space.shape[0], -1), 0.0
        state, _ = world.reset(seed=0)
        for _ in range(steps):
            state, reward, fell, _, _ = world.step(np.clip(gains @ state, -1, 1))
            total += reward
            if fell:
                break
        return -float(total)

    return cost


def airfoil(lift, reynolds):
    """Log drag of a section, with penalties for too little lift, thickness or confidence."""
    import neuralfoil

    x, k = np.array([[0.33], [0.9]]), np.arange(8)
    basis = np.sqrt(x) * (1 - x) * comb(7, k) * x**k * (1 - x) ** (7 - k)

    def cost(u):
        upper, lower = 0.05 + 0.4 * u[:8], -0.3 + 0.5 * u[8:16]
        section = {
            "upper_weights": upper,
            "lower_weights": lower,
            "leading_edge_weight": 0.8 * u[16] - 0.3,
            "TE_thickness": 0.0,
        }
        air = neuralfoil.get_aero_from_kulfan_parameters(
            section, alpha=10 * u[17] - 2, Re=reynolds, model_size="large"
        )
        thin = np.maximum([0.11, 0.014] - basis @ (upper - lower), 0).sum()
        weak, unsure = max(lift - air["CL"][0], 0), max(0.9 - air["analysis_confidence"][0], 0)
        return float(np.log(air["CD"][0]) + 3 * weak + 30 * thin + unsure)

    return cost


def lasso(table, rows):
    """Validation error of a lasso with one penalty for each feature."""
    from sklearn.linear_model import Lasso

    X, y, _ = _shuffled(table, rows + 1000)
    X, y = ((X - X.mean(0)) / X.std(0)).clip(-5, 5), (y - y.mean()) / y.std()

    def cost(u):
        scaled = X / 10 ** (3 * u - 3)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = Lasso(alpha=1, max_iter=200, tol=1e-3).fit(scaled[:rows], y[:rows])
        return float(np.mean((model.predict(scaled[rows:]) - y[rows:]) ** 2))

    return cost


def route(points):
    """Length, collisions and miss of a spline through waypoints, across a field of rocks."""
    rocks = np.random.default_rng(0).uniform(0.1, 0.9, (60, 2))

    def cost(u):
        knots = 0.05 + np.vstack([[0, 0], 0.2 * (u.reshape(points, 2) - 0.4)]).cumsum(0)
        path = make_interp_spline(np.linspace(0, 1, points + 1), knots)(np.linspace(0, 1, 600))
        hit = (abs(path[:, None] - rocks).max(-1) < 0.03).any(-1) | (abs(path - 0.5) > 0.5).any(-1)
        pieces = np.linalg.norm(np.diff(path, axis=0), axis=1)
        return float(pieces @ (0.05 + 20 * hit[1:]) + 10 * abs(path[-1] - 0.95).sum())

    return cost


def food_web(species):
    """Squared misfit of a Lotka-Volterra web's trajectories, over its interaction matrix."""
    rng = np.random.default_rng(3)
    growth, start = rng.uniform(0.5, 1.5, species), rng.uniform(0.1, 1, species)

    def run(u):
        A, logs = 2 * (u.reshape(species, species) - 0.65) - np.eye(species), [np.log(start)]
        for _ in range(150):
            logs.append(np.clip(logs[-1] + 0.04 * (growth + A @ np.exp(logs[-1])), -12, 4))
        return np.exp(logs[1::10])

    truth = run(rng.uniform(0.15, 0.85, species**2))
    return lambda u: float(((run(u) - truth) ** 2).mean())


def boosting(table, rows):
    """Validation error of LightGBM over eight settings, with integers rounded inside."""
    import lightgbm

    X, y, deviation = _shuffled(table, 2 * rows)
    y = y / deviation

    def cost(u):
        settings = {
            "learning_rate": 10 ** (2.5 * u[0] - 2.5),
            "num_leaves": round(2 ** (1 + 6 * u[1])),
            "min_data_in_leaf": round(100 ** u[2]),
            "feature_fraction": 0.2 + 0.8 * u[3],
            "bagging_fraction": 0.2 + 0.8 * u[4],
            "lambda_l2": 10 ** (6 * u[5] - 4),
            "max_bin": round(2 ** (2 + 5 * u[6])),
        } | {"bagging_freq": 1, "verbose": -1, "num_threads": 1, "seed": 0}
        model = lightgbm.train(
            settings, lightgbm.Dataset(X[:rows], y[:rows]), round(10 * 10 ** u[7])
        )
        return float(np.sqrt(np.mean((model.predict(X[rows:]) - y[rows:]) ** 2)))

    return cost


def wind_farm(turbines):
    """The share of power lost to Jensen's sharp-edged wakes, over the turbines' places.

    The site is 12 rotor diameters wide. At the centre of the cube all turbines coincide.
    """
    angles = np.radians(np.arange(24) * 15 + 4.0)
    odds = np.exp(1.2 * np.cos(angles - 4.0))

    def cost(u):
        places = 12 * (u[::2] + 1j * u[1::2])
        gaps = (places[:, None] - places) * np.exp(-1j * angles)[:, None, None]
        radii = 0.5 + 0.075 * gaps.real.clip(0)
        waked = (gaps.real > 0) & (abs(gaps.imag) < radii)
        speeds = (1 - np.linalg.norm(waked * 0.55 * (0.5 / radii) ** 2, axis=-1)).clip(0)
        crowding = np.triu((1 - abs(gaps[0]) / 1.5).clip(0), 1).sum()
        return float(1 - odds @ (speeds**3).mean(1) / odds.sum() + crowding / turbines)

    return cost


def antenna(pairs):
    """The highest side lobe in decibels, over a symmetric array's spacings and amplitudes."""
    sines = np.linspace(1.2 / pairs, 1, 600)

    def cost(u):
        gaps, amplitudes = 0.3 + 0.9 * u[:pairs], 0.05 + 0.95 * u[pairs:]
        field = np.cos(2 * np.pi * np.outer(sines, gaps.cumsum() - gaps[0] / 2)) @ amplitudes
        return float(20 * np.log10(abs(field).max() / amplitudes.sum()))

    return cost


def warehouse(products):
    """A year's daily cost over each product's reorder point and order size, in whole units.

    Orders take three days, and those of one day share a lorry.
    """
    rng = np.random.default_rng(5)
    demands = rng.poisson(rng.uniform(1, 12, products), (365, products))
    holding = rng.uniform(0.05, 0.4, products)

    def cost(u):
        low, size = np.round(80 * u[:products]), np.round(1 + 150 * u[products:])
        stock, coming, total = low + size, np.zeros((3, products)), 0.0
        for day, demand in enumerate(demands):
            stock, coming[day % 3] = stock + coming[day % 3] - demand, 0
            lost, stock = (-stock).clip(0), stock.clip(0)
            orders = stock + coming.sum(0) <= low
            coming[day % 3] = orders * size
            total += holding @ stock + 6 * lost.sum() + 5 * orders.sum() + 40 * orders.any()
        return float(total / len(demands))

    return cost
