"""Designs to improve under many constraints, each from a baseline that meets them all.

A simulator maps the unit cube to a cost, followed by constraints that hold at ``<= 0``.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import comb

from benchmarks.problems.calibrations import Simulator, between, log_between


def beam(segments: int) -> Simulator:
    """Build a stepped cantilever's volume, with limits on stress, slenderness and deflection."""
    load = 5e4
    modulus = 2e7
    most_stress = 14e3
    most_slenderness = 20
    most_deflection = 2.7
    to_tip = np.linspace(500, 0, segments + 1)

    def simulate(u):
        width = between(1, 6, u[:segments])
        height = between(20, 70, u[segments:])
        inertia = width * height**3 / 12
        stress = load * to_tip[:-1] * height / (2 * inertia)
        deflection = load / (3 * modulus) * np.sum(-np.diff(to_tip**3) / inertia)
        usage = [
            stress / most_stress,
            height / width / most_slenderness,
            deflection / most_deflection,
        ]
        return np.append(np.mean(width * height) / 100, np.hstack(usage) - 1)

    return simulate


def bridge(bays: int) -> Simulator:
    """Build a truss's mass, with limits on its sag and on each bar's stress under two loads."""
    most_sag = 9
    joints = np.array([[bay, level] for bay in range(bays + 1) for level in (0, 1)])
    distances = cdist(joints, joints)
    first, second = np.nonzero(np.triu(distances < 1.5, k=1))
    lengths = distances[first, second]
    directions = (joints[second] - joints[first]) / lengths[:, None]
    incidence = np.eye(len(joints))[second] - np.eye(len(joints))[first]

    is_free = np.ones(joints.shape, dtype=bool)
    is_free[0] = False  # a pin
    is_free[-2, 1] = False  # a roller
    elongation = (incidence[:, :, None] * directions[:, None, :])[:, is_free]
    traffic = np.zeros(joints.shape)
    traffic[::2, 1] = -1
    lorry_in_wind = np.zeros(joints.shape)
    lorry_in_wind[2, 1] = -2.5
    lorry_in_wind[-1, 0] = 0.8
    loads = np.column_stack([traffic[is_free], lorry_in_wind[is_free]])

    def simulate(u):
        areas = between(0.3, 6, u)
        stiffness = (elongation.T * areas / lengths) @ elongation
        displacements = np.linalg.solve(stiffness, loads)
        stresses = np.abs(elongation @ displacements) / lengths[:, None]
        sag = -displacements[:, 0].min()
        mass = np.average(areas, weights=lengths)
        return np.hstack([mass, stresses.ravel() - 1, sag / most_sag - 1])

    return simulate


def section() -> Simulator:
    """Build an airfoil's log drag, with limits on its lift, its moment and eight thicknesses."""
    import neuralfoil

    least_lift = 0.8
    least_moment = -0.12
    least_thickness = 0.27  # as a mean of Kulfan's weights
    stations = np.linspace(0.1, 0.9, 8)[:, None]
    order = np.arange(8)
    bernstein = comb(7, order) * stations**order * (1 - stations) ** (7 - order)

    def simulate(u):
        upper = between(0.05, 0.45, u[:8])
        lower = between(-0.3, 0.2, u[8:16])
        nose = between(-0.3, 0.5, u[16])
        shape = {"upper_weights": upper, "lower_weights": lower, "leading_edge_weight": nose}
        aero = neuralfoil.get_aero_from_kulfan_parameters(
            shape | {"TE_thickness": 0.0}, alpha=between(-2, 8, u[17]), Re=1e6, model_size="large"
        )
        thinness = 1 - bernstein @ (upper - lower) / least_thickness
        shortfalls = [least_lift - aero["CL"], least_moment - aero["CM"], thinness]
        return np.hstack([np.log(aero["CD"]), *shortfalls])

    return simulate


def tower(storeys: int) -> Simulator:
    """Build the price of a tower's columns and dampers, with limits on how each floor shakes."""
    most_drift = 0.012
    most_acceleration = 1.4
    frequencies = np.linspace(0.5, 30, 120)[:, None, None]
    ground = 1 / np.sqrt(1 + (frequencies / 15) ** 4)  # the amplitude of its acceleration
    to_drift = np.eye(storeys) - np.eye(storeys, k=-1)

    def root_mean_square(amplitudes):
        return np.sqrt(np.mean(np.abs(amplitudes) ** 2, axis=0)).ravel()

    def simulate(u):
        columns = log_between(100, 1500, u[:storeys])
        dampers = log_between(5, 100, u[storeys:])
        impedance = to_drift.T * (columns + 1j * frequencies * dampers) @ to_drift
        dynamics = impedance - frequencies**2 * np.eye(storeys)
        sway = np.linalg.solve(dynamics, -ground * np.ones((storeys, 1)))
        drift = root_mean_square(to_drift @ sway)
        acceleration = root_mean_square(ground - frequencies**2 * sway)
        price = columns.mean() / 1000 + dampers.mean() / 50
        return np.hstack([price, drift / most_drift - 1, acceleration / most_acceleration - 1])

    return simulate


def lamps(count: int) -> Simulator:
    """Build the power of a hall's lamps, by their places and sizes, with 36 desks to be lit."""
    height = 0.45
    least_light = 1.0
    rows = np.linspace(0, 1, 6)
    desks = np.array([[1.5 * along, across] for along in rows for across in rows])
    bays = np.array([[along, across] for along in range(count // 2) for across in (0, 1)])
    bay_size = np.array([1.5 / (count // 2), 0.5])

    def simulate(u):
        places = bay_size * (bays + u[: 2 * count].reshape(count, 2))
        powers = between(0.05, 1.5, u[2 * count :])
        slant = np.hypot(cdist(desks, places), height)
        light = height / slant**3 @ powers
        return np.append(powers.sum(), 1 - light / least_light)

    return simulate


class Case(NamedTuple):
    """A simulator, its number of inputs, and the evaluations that a method may spend on it."""

    build: Callable[[], Simulator]
    d: int
    budget: int
    baselines: tuple[float, float]  # the range of every input, from which they are drawn
    aside: bool = False  # never used to tune the search


CASES = {
    "beam20": Case(partial(beam, segments=10), d=20, budget=120, baselines=(0.6, 0.9)),
    "bridge26": Case(partial(bridge, bays=5), d=26, budget=150, baselines=(0.6, 0.9)),
    "section18": Case(section, d=18, budget=120, baselines=(0.25, 0.6)),
    "tower14": Case(partial(tower, storeys=7), d=14, budget=100, baselines=(0.6, 0.9), aside=True),
    "lamps18": Case(partial(lamps, count=6), d=18, budget=120, baselines=(0.3, 0.8), aside=True),
}


@cache
def simulator(name: str) -> Simulator:
    """Return a case's simulator."""
    return CASES[name].build()


@cache
def baseline(name: str, seed: int) -> np.ndarray:
    """Return one seed's baseline: the first of its random designs that meets every constraint."""
    case = CASES[name]
    designs = np.random.default_rng([seed, case.d]).uniform(*case.baselines, (5000, case.d))
    return next(design for design in designs if simulator(name)(design)[1:].max() <= 0)
