"""Smooth problems on the unit cube whose gradients come from autograd, as an adjoint's would."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

Simulator = Callable[[Tensor], Tensor]  # gives the objective, and then any constraints


def _draw(rng: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.random(shape))


def ellipsoid(d: int, rng: np.random.Generator) -> Simulator:
    """A rotated bowl whose curvatures span two decades."""
    centre = 0.15 + 0.7 * _draw(rng, d)
    rotation = torch.linalg.qr(_draw(rng, d, d) - 0.5).Q
    curvatures = torch.logspace(0, 2, d, dtype=torch.float64)
    return lambda x: curvatures @ (rotation @ (x - centre)).square()


def banana(d: int, rng: np.random.Generator) -> Simulator:
    """Rosenbrock's valley."""
    centre = 0.15 + 0.7 * _draw(rng, d)

    def value(x: Tensor) -> Tensor:
        z = 3 * (x - centre) + 1
        return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()

    return value


def soft_maximum(d: int, rng: np.random.Generator) -> Simulator:
    """The softened maximum of many planes, in a shallow bowl."""
    centre = 0.15 + 0.7 * _draw(rng, d)
    planes = 6 * (_draw(rng, 2 * d, d) - 0.5)
    return lambda x: (planes @ (x - centre)).logsumexp(0) + (x - centre).square().sum()


def springs(d: int, rng: np.random.Generator) -> Simulator:
    """The compliance and the price of a chain of springs."""
    loads = 1.5 + 2 * _draw(rng, d)
    return lambda x: (loads / (0.1 + x) + 8 * x * (1 + x.roll(1))).sum()


def fin(d: int, rng: np.random.Generator) -> Simulator:
    """The temperature at the root of a fin, by the thickness of each part, and its price."""
    cooling = 0.05 + 0.1 * _draw(rng, d + 1)
    difference = torch.eye(d + 1, dtype=torch.float64).diff(dim=0)
    heat = torch.eye(d + 1, dtype=torch.float64)[0]

    def value(x: Tensor) -> Tensor:
        conduction = difference.T @ ((0.1 + 6 * x)[:, None] * difference)
        return torch.linalg.solve(conduction + cooling.diag(), heat)[0] + 0.1 * x.sum()

    return value


def pendulum(d: int, rng: np.random.Generator) -> Simulator:
    """The miss and the effort of torques that swing a pendulum to an angle."""
    target = 0.8 + rng.random()

    def value(x: Tensor) -> Tensor:
        angle = speed = x.new_zeros(())
        for torque in 4 * x - 2:
            speed = speed + 0.3 * (torque - angle.sin())
            angle = angle + 0.3 * speed
        return (angle - target) ** 2 + speed**2 + 0.1 * (x - 0.5).square().sum()

    return value


def shaft(d: int, rng: np.random.Generator) -> Simulator:
    """The mass of a stepped shaft, with limits on its twist and on the stress in its first part."""
    torques = (1 + _draw(rng, d)).sort(descending=True).values

    def values(x: Tensor) -> Tensor:
        radius = 0.5 + 1.5 * x
        twist = (torques / radius**4).mean()
        return torch.stack([radius.square().mean(), twist - 1.2, torques[0] / radius[0] ** 3 - 1.1])

    return values


def cable(d: int, rng: np.random.Generator) -> Simulator:
    """The energy of an elastic cable with uneven loads, by the heights of its nodes."""
    loads = 0.03 * _draw(rng, d)

    def value(x: Tensor) -> Tensor:
        heights = torch.nn.functional.pad(x, (1, 1), value=0.8)
        return (heights.diff().square() + 0.04).sqrt().sum() + loads @ x

    return value


def classifier(d: int, rng: np.random.Generator) -> Simulator:
    """The penalised log loss of a linear classifier, whose features are unevenly scaled."""
    features = (_draw(rng, 200, d) - 0.5) * (0.5 + 4 * _draw(rng, d))
    labels = (features @ (_draw(rng, d) - 0.5) + _draw(rng, 200) - 0.5).sign()

    def value(x: Tensor) -> Tensor:
        weights = 6 * (x - 0.5)
        losses = torch.nn.functional.softplus(-labels * (features @ weights))
        return losses.mean() + 0.005 * weights @ weights

    return value


class Case(NamedTuple):
    """A family of problems, and the terms of a search on it."""

    build: Callable[[int, np.random.Generator], Simulator]
    d: int
    aside: bool = False  # never used to tune the search


CASES = {
    "ellipsoid10": Case(ellipsoid, 10),
    "banana6": Case(banana, 6),
    "softmax20": Case(soft_maximum, 20),
    "springs30": Case(springs, 30),
    "fin10": Case(fin, 10),
    "pendulum15": Case(pendulum, 15, aside=True),
    "shaft12": Case(shaft, 12, aside=True),
    "cable14": Case(cable, 14, aside=True),
    "classifier20": Case(classifier, 20, aside=True),
}
