"""Problems on the unit cube that have a cheap source beside the truth.

A coarse mesh or a long time step errs by itself. The other sources are a smaller network, an
earlier design whose optimum lies elsewhere, and functions that are unrelated to the truth.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from botorch.test_functions import Hartmann

from benchmarks.problems import landscapes, simulators
from benchmarks.problems.cube import Objective, regret_on_cube


def plate(cells: int) -> Objective:
    """Build the heat and the price of a plate with two hot spots, by a map of conductivity."""
    centres = (np.arange(cells) + 0.5) / cells
    hats = (1 - abs(3 * centres[:, None] - np.arange(4))).clip(min=0)
    x, y = np.meshgrid(centres, centres, indexing="ij")
    spots = [(0.3, 0.65), (0.7, 0.25)]
    source = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.02) for a, b in spots).ravel()

    def cost(u):
        k = np.exp(hats @ (4 * u.reshape(4, 4) - 2) @ hats.T)
        down = np.pad(2 / (1 / k[1:] + 1 / k[:-1]), [(0, 1), (0, 0)]).ravel()
        right = np.pad(2 / (1 / k[:, 1:] + 1 / k[:, :-1]), [(0, 0), (0, 1)]).ravel()
        cooled = np.zeros_like(k)
        cooled[0] = 2 * k[0]  # One edge is held cold.
        bands = np.zeros((cells + 1, cells**2))
        bands[0] = cooled.ravel() + down + np.roll(down, cells) + right + np.roll(right, 1)
        bands[1] = -right
        bands[cells] = -down
        temperature = scipy.linalg.solveh_banded(bands, source / cells**2, lower=True)
        return float(250 * temperature @ source / cells**2 + 0.5 * k.mean())

    return cost


def swing(steps: int) -> Objective:
    """Build the miss and the effort of twelve torques on a pendulum, by Euler's method."""
    times = np.arange(steps) / steps
    step = 4 / steps

    def cost(u):
        angle = speed = 0.0
        for torque in np.interp(times, np.linspace(0, 1, 12), 3 * u - 1.5):
            acceleration = torque - 2 * np.sin(angle) - 0.2 * speed
            angle += step * speed
            speed += step * acceleration
        return float(np.log((angle - 1.2) ** 2 + 0.3 * speed**2 + 0.3 * np.mean((u - 0.5) ** 2)))

    return cost


def horn(cells: int) -> Objective:
    """Build the echo of a horn over a band of tones, by ten of its radii, in cylindrical steps."""
    places = (np.arange(cells) + 0.5) / cells
    tangents = 1j * np.tan(np.linspace(2.5, 9, 12) / cells)

    def cost(u):
        log_areas = np.interp(places, np.linspace(0, 1, 10), np.linspace(0, 3, 10) + 3 * u - 1.5)
        load = np.exp(-3.0)
        for impedance in np.exp(-log_areas[::-1]):
            load = impedance * (load + impedance * tangents) / (impedance + load * tangents)
        return float(np.log(np.mean(abs((load - 1) / (load + 1)) ** 2)))

    return cost


def tower(cells: int) -> Objective:
    """Build a tower's sway in the wind and its mass, by fourteen of its widths."""
    heights = (np.arange(cells) + 0.5) / cells
    arms = (heights - heights[:, None]).clip(min=0)

    def cost(u):
        widths = np.interp(heights, np.linspace(0, 1, 14), 0.2 + 1.6 * u)
        moments = arms @ (widths * heights**0.3) / cells
        sway = np.mean(moments * (1 - heights) / widths**4)
        return float(np.log(30 * sway + np.mean(widths**2)))

    return cost


def earlier_design(cost: Objective, d: int, shift: float) -> Objective:
    """Return a similar problem: its inputs are moved by up to ``shift``, and it has other units."""
    offsets = shift * (2 * np.random.default_rng(d).random(d) - 1)
    return lambda u: 7 + 3 * cost(u + offsets)


def unrelated(d: int) -> Objective:
    """Return a smooth random function."""
    rng = np.random.default_rng(d)
    frequencies = 5 * rng.normal(size=(40, d)) / np.sqrt(d)
    phases = 2 * np.pi * rng.random(40)
    return lambda u: float(np.cos(frequencies @ u + phases).sum())


def meshes(build: Callable[[int], Objective], coarse: int, fine: int) -> list[Objective]:
    return [build(coarse), build(fine)]


def foils(size: str, reynolds: float) -> list[Objective]:
    return [simulators.airfoil(0.8, reynolds, size), simulators.airfoil(0.8, 1e6, "xxlarge")]


def with_earlier(cost: Objective, d: int, shift: float) -> list[Objective]:
    return [earlier_design(cost, d, shift), cost]


class Case(NamedTuple):
    """A cheap source and the truth, in that order."""

    build: Callable[[], list[Objective]]
    d: int
    aside: bool = False  # never used to tune the search
    is_useless: bool = False


CASES = {
    "plate16, 3 cells": Case(partial(meshes, plate, 3, 24), d=16),
    "plate16, 7 cells": Case(partial(meshes, plate, 7, 24), d=16),
    "swing12, 16 steps": Case(partial(meshes, swing, 16, 400), d=12),
    "swing12, 80 steps": Case(partial(meshes, swing, 80, 400), d=12),
    "foil18": Case(partial(foils, "xxsmall", 1e6), d=18),
    "earlier hartmann6": Case(lambda: with_earlier(regret_on_cube(Hartmann(6)), 6, 0.1), d=6),
    "earlier films8": Case(lambda: with_earlier(landscapes.films(8), 8, 0.08), d=8),
    "unrelated to plate16": Case(lambda: [unrelated(16), plate(24)], d=16, is_useless=True),
    "horn10, 7 cells": Case(partial(meshes, horn, 7, 100), d=10, aside=True),
    "horn10, 20 cells": Case(partial(meshes, horn, 20, 100), d=10, aside=True),
    "tower14": Case(partial(meshes, tower, 8, 100), d=14, aside=True),
    "foil18, low Reynolds": Case(partial(foils, "xsmall", 3e5), d=18, aside=True),
    "earlier antenna12": Case(lambda: with_earlier(simulators.antenna(6), 12, 0.08), 12, True),
    "unrelated to horn10": Case(lambda: [unrelated(10), horn(100)], 10, True, is_useless=True),
}


@cache
def _whole(name: str) -> list[Objective]:
    return CASES[name].build()


def windowed(name: str, seed: int) -> list[Objective]:
    """Return one seed's window of a case's cheap source and of its truth."""
    return [landscapes.window(cost, CASES[name].d, seed) for cost in _whole(name)]
