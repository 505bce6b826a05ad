"""Simulators that return a curve, and data for them to match.

A simulator maps the unit cube to a vector. Each seed hides a truth in the middle 80% of the cube,
and its data is the simulator's curve there, plus noise.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.linalg import solveh_banded

Simulator = Callable[..., np.ndarray]

NOISE = 0.01  # of the true curve's standard deviation


def between(low, high, u):
    """Map the unit interval onto a range."""
    return low + (high - low) * u


def log_between(low, high, u):
    """Map the unit interval onto a range, evenly in the logarithm."""
    return low * (high / low) ** u


def kinetics(reactions: int) -> Simulator:
    """Build six species' concentrations in two experiments, by the rates of their reactions."""
    species = 6
    rng = np.random.default_rng(1)
    index = np.arange(reactions)
    reactant = index % species
    partner = rng.integers(species, size=reactions)
    product = (reactant + rng.integers(1, species, size=reactions)) % species
    has_partner = index >= species
    unit = np.eye(species)
    change = unit[product] - unit[reactant]
    change[has_partner] += (unit[product] - unit[partner])[has_partner]
    charges = np.array([unit[0] + unit[1], unit[3] + unit[4]])
    times = np.append(0, np.geomspace(0.05, 8, 12))

    def slope(state, time, rates):
        amounts = state.reshape(charges.shape)
        flux = rates * amounts[:, reactant] * amounts[:, partner] ** has_partner
        return (flux @ change).ravel()

    def simulate(u):
        rates = log_between(0.1, 10, u)
        return odeint(slope, charges.ravel(), times, args=(rates,), rtol=1e-8)[1:].ravel()

    return simulate


def aquifer(modes: int) -> Simulator:
    """Build the drawdown at 36 wells in two pumping tests, by the modes of log conductivity."""
    side = 18
    order = np.arange(modes)
    cosines = np.cos(np.pi * np.outer(np.linspace(0, 1, side), order))
    amplitudes = 1.5 / (1 + np.hypot.outer(order, order))
    pumping = np.zeros((side, side, 2))
    pumping[5, 6, 0] = 1
    pumping[12, 11, 1] = 1

    def simulate(u):
        weights = amplitudes * between(-1, 1, u).reshape(modes, modes)
        resistance = np.exp(-cosines @ weights @ cosines.T)
        east = np.zeros((side, side))
        east[:, :-1] = 2 / (resistance[:, :-1] + resistance[:, 1:])
        south = np.zeros((side, side))
        south[:-1] = 2 / (resistance[:-1] + resistance[1:])
        total = east + np.roll(east, 1, axis=1) + south + np.roll(south, 1, axis=0)
        total[[0, -1]] += 2 / resistance[[0, -1]]  # Rivers hold the head along two sides.

        bands = np.zeros((side + 1, side * side))
        bands[0] = total.ravel()
        bands[1] = -east.ravel()
        bands[side] = -south.ravel()
        drawdown = solveh_banded(bands, pumping.reshape(-1, 2), lower=True)
        return drawdown.reshape(pumping.shape)[1::3, 1::3].ravel()

    return simulate


def film(layers: int) -> Simulator:
    """Build a coating's reflectance at 60 wavelengths and two angles, by its layers' depths."""
    wavelengths = np.linspace(400, 900, 60)
    sines = np.array([[0.0], [0.7]])
    air = np.sqrt(1 - sines**2)
    glass = np.sqrt(1.52**2 - sines**2)
    media = [np.sqrt(index**2 - sines**2) for index in np.resize([2.3, 1.45, 1.9], layers)]

    def simulate(u):
        # Rouard's method: add one interface at a time, from the glass outwards.
        reflection = (media[0] - glass) / (media[0] + glass)
        for inner, outer, depth in zip(media, [*media[1:], air], between(20, 150, u), strict=True):
            echo = reflection * np.exp(-4j * np.pi * inner * depth / wavelengths)
            fresnel = (outer - inner) / (outer + inner)
            reflection = (fresnel + echo) / (1 + fresnel * echo)
        return np.abs(reflection).ravel() ** 2

    return simulate


def epidemic(periods: int) -> Simulator:
    """Build the roots of daily cases and admissions, by each period's contacts and three rates."""
    days_in_period = 10

    def simulate(u):
        contacts = np.repeat(between(0.05, 0.55, u[:periods]), days_in_period)
        latent_days = between(2, 7, u[periods])
        infectious_days = between(3, 10, u[periods + 1])
        admitted_share = between(0.1, 1, u[periods + 2])
        exposed = infectious = 1e-3
        susceptible = 1 - exposed - infectious
        reports = []
        for contact in contacts:
            infections = contact * susceptible * infectious
            onsets = exposed / latent_days
            removals = infectious / infectious_days
            susceptible -= infections
            exposed += infections - onsets
            infectious += onsets - removals
            reports.append([onsets, admitted_share * removals])
        return np.sqrt(reports[::2]).ravel()

    return simulate


def catchment() -> Simulator:
    """Build a year of a river's flow. Snow, soil and a fast store each act past a threshold."""
    days = 365
    rng = np.random.default_rng(2)
    rain = rng.exponential(9, days) * (rng.random(days) < 0.35)
    warmth = 7 - 11 * np.cos(2 * np.pi * np.arange(days) / days) + rng.normal(0, 3, days)
    weather = np.column_stack([rain, warmth]).tolist()
    low = np.array([-3, 1, 40, 0.05, 0.3, 5, 0.1, 0.02])
    high = np.array([3, 6, 200, 0.3, 3, 40, 0.6, 0.15])

    def simulate(u):
        settings = between(low, high, u).tolist()
        freezing, melting, capacity, drying, seepage, spill_level, fast, slow = settings
        snow = store = ground = 0.0
        soil = 40.0
        flows = []
        for fall, temperature in weather:
            snow += fall
            if temperature > freezing:
                water = min(snow, fall + melting * (temperature - freezing))
                snow -= water
                soil += water - drying * max(temperature, 0) * soil / capacity
            store += max(soil - capacity, 0)
            soil = min(soil, capacity)
            recharge = min(seepage, store)
            runoff = fast * max(store - spill_level, 0) + slow * (store - recharge)
            store -= recharge + runoff
            ground = 0.98 * ground + recharge
            flows.append(runoff + 0.02 * ground)
        return np.array(flows)

    return simulate


def hysteresis(sliders: int) -> Simulator:
    """Build a joint's force in growing cycles, by its springs and the loads at which they slip."""
    phase = np.linspace(0, 1, 200)
    moves = np.diff(phase * np.sin(8 * np.pi * phase), prepend=0)
    typical_slip = np.geomspace(0.05, 0.6, sliders)

    def simulate(u):
        stiffness = log_between(0.3, 3, u[:sliders])
        slip = typical_slip * log_between(0.4, 2.5, u[sliders:])
        stretch = np.zeros(sliders)
        forces = []
        for move in moves:
            stretch = np.minimum(np.maximum(stretch + move, -slip), slip)
            forces.append(stiffness @ stretch)
        return np.array(forces)

    return simulate


def spectrum(peaks: int) -> Simulator:
    """Build a spectrum by its peaks' places, widths and heights. A peak can fit its neighbour."""
    channels = np.linspace(0, 1, 500)[:, None]
    nominal = np.linspace(0.3, 0.7, peaks)

    def simulate(u):
        shift, width, height = u.reshape(3, peaks)
        distance = (channels - nominal - between(-0.2, 0.2, shift)) / log_between(0.02, 0.1, width)
        return (between(0.3, 1.5, height) / (1 + distance**2)).sum(axis=1)

    return simulate


def decays(terms: int) -> Simulator:
    """Build a sum of exponentials, by their sizes and rates. The data pins down few directions."""
    times = np.geomspace(0.01, 30, 40)
    typical_rates = np.geomspace(0.1, 10, terms)

    def simulate(u):
        sizes = log_between(0.1, 3, u[:terms])
        rates = typical_rates * log_between(0.1, 10, u[terms:])
        return np.exp(-np.outer(times, rates)) @ sizes

    return simulate


def tracer() -> Simulator:
    """Build the share of a tracer in three organs over time, by four rates of exchange.

    Given a generator, the simulator follows a finite number of particles at random. Without one
    it returns their exact mean.
    """
    particles = 5_000
    steps = 30
    sources = [0, 1, 1, 2]
    targets = [1, 0, 2, 3]  # The last is outside the body.

    def simulate(u, rng=None):
        chances = np.zeros((4, 4))
        chances[sources, targets] = log_between(0.02, 0.45, u)
        chances += np.diag(1 - chances.sum(axis=1))
        counts = np.array([particles, 0, 0, 0])
        history = []
        for _ in range(steps):
            counts = counts @ chances if rng is None else rng.multinomial(counts, chances).sum(0)
            history.append(counts[:-1])
        return np.ravel(history) / particles

    return simulate


def ripples(d: int, length: int, seed: int) -> Simulator:
    """Build a smooth vector of any length that is zero at a hidden point, to time steps on."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform(0.1, 0.9, d)
    frequencies = rng.normal(0, 3 / np.sqrt(d), (length, d))
    phases = rng.uniform(0, 2 * np.pi, length)
    data = np.sin(frequencies @ truth + phases)
    return lambda u: np.sin(frequencies @ u + phases) - data


class Case(NamedTuple):
    """A simulator, its number of inputs, and the evaluations that a method may spend on it."""

    build: Callable[[], Simulator]
    d: int
    budget: int
    aside: bool = False  # never used to tune the search
    stochastic: bool = False


CASES = {
    "kinetics12": Case(partial(kinetics, reactions=12), d=12, budget=80),
    "aquifer25": Case(partial(aquifer, modes=5), d=25, budget=120),
    "film6": Case(partial(film, layers=6), d=6, budget=80),
    "epidemic15": Case(partial(epidemic, periods=12), d=15, budget=100),
    "catchment8": Case(catchment, d=8, budget=80, aside=True),
    "hysteresis10": Case(partial(hysteresis, sliders=5), d=10, budget=80),
    "spectrum9": Case(partial(spectrum, peaks=3), d=9, budget=90, aside=True),
    "decays10": Case(partial(decays, terms=5), d=10, budget=70),
    "tracer4": Case(tracer, d=4, budget=60, aside=True, stochastic=True),
}


class Calibration:
    """One seed's data for a case. Calling it gives the residuals at a point, which it keeps."""

    def __init__(self, name: str, seed: int):
        case = CASES[name]
        rng = np.random.default_rng([seed, case.d])
        self.simulate = _simulator(name)
        self.observe = partial(self.simulate, rng=rng) if case.stochastic else self.simulate
        self.truth = rng.uniform(0.1, 0.9, case.d)
        curve = self.simulate(self.truth)
        self.scale = curve.std()
        self.data = rng.normal(curve, NOISE * self.scale)
        self.misfit_at_truth = np.sum((curve - self.data) ** 2)
        self.points = []

    def __call__(self, u: np.ndarray) -> np.ndarray:
        self.points.append(np.array(u))
        return (self.observe(u) - self.data) / self.scale

    def misfit(self, u: np.ndarray) -> float:
        """Return the sum of squares of the simulator's mean, over that at the truth."""
        return float(np.sum((self.simulate(u) - self.data) ** 2) / self.misfit_at_truth)


@cache
def _simulator(name: str) -> Simulator:
    return CASES[name].build()
