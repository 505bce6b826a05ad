"""Problems in which some inputs exist only for certain values of others. Each is minimised.

A function gets a dict of the active inputs. Parents come before their children in a space.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.problems.mixed import Options, Range


class Node(NamedTuple):
    """An input, and for each of its parents the values under which it exists."""

    domain: Range | Options
    when: dict[str, list] = {}


Tree = dict[str, Node]


class Problem(NamedTuple):
    """A function with its space, and its least value if that is known."""

    tree: Tree
    fun: Callable[[dict], float]
    optimum: float | None = None


def walk(tree: Tree, choose: Callable[[str, Range | Options], object]) -> dict:
    """Build a point, by calling ``choose`` for each input that the earlier ones make active."""
    point = {}
    for name, node in tree.items():
        if all(point.get(parent) in values for parent, values in node.when.items()):
            point[name] = choose(name, node.domain)
    return point


def random_point(tree: Tree, rng: np.random.Generator) -> dict:
    return walk(tree, lambda name, domain: domain.draw(rng))


def _instance_rng(seed: int) -> np.random.Generator:
    """Return the generator that draws a problem, which is independent of its design's."""
    return np.random.default_rng([seed, 3])


def binary_tree(seed: int) -> Problem:
    """Three switches lead to four leaves, each a parabola, and each pair of leaves shares a slope.

    The parabolas are shifted at random, so that no optimum is in the middle of its range.
    """
    rng = _instance_rng(seed)
    tree = {"root": Node(Options(["left", "right"]))}
    leaves = []
    for side in "left", "right":
        tree[side] = Node(Options(["a", "b"]), {"root": [side]})
        tree[f"{side} slope"] = Node(Range(0.0, 1.0), {"root": [side]})
        for leaf in "a", "b":
            tree[f"{side} {leaf}"] = Node(Range(-1.0, 1.0), {side: [leaf]})
            leaves.append(f"{side} {leaf}")
    centres = dict(zip(leaves, rng.uniform(-0.7, 0.7, 4), strict=True))
    floors = dict(zip(leaves, rng.permutation([0.1, 0.2, 0.3, 0.4]), strict=True))

    def fun(x):
        side = x["root"]
        leaf = f"{side} {x[side]}"
        return (x[leaf] - centres[leaf]) ** 2 + floors[leaf] + x[f"{side} slope"]

    return Problem(tree, fun, optimum=0.1)


def families(seed: int) -> Problem:
    """Four families of three inputs each, and two shared inputs. Each family is a rotated well."""
    rng = _instance_rng(seed)
    names = ["a", "b", "c", "d"]
    tree = {"family": Node(Options(names))}
    tree |= {f"shared {k}": Node(Range(0.0, 1.0)) for k in range(2)}
    shared_centre = rng.uniform(0.15, 0.85, 2)
    wells = {}
    for name, floor in zip(names, rng.permutation([0.0, 0.2, 0.4, 0.6]), strict=True):
        tree |= {f"{name} {k}": Node(Range(0.0, 1.0), {"family": [name]}) for k in range(3)}
        centre = np.r_[shared_centre + rng.uniform(-0.1, 0.1, 2), rng.uniform(0.1, 0.9, 3)]
        rotation = np.linalg.qr(rng.normal(size=(5, 5)))[0]
        wells[name] = (floor, centre, rng.uniform(1, 4, (5, 1)) * rotation)

    def fun(x):
        floor, centre, stretch = wells[x["family"]]
        u = np.array([value for name, value in x.items() if name != "family"])
        return floor + np.log1p(np.sum((stretch @ (u - centre)) ** 2))

    return Problem(tree, fun, optimum=0.0)


def _learners() -> Tree:
    """Return the choice of a learner, of its settings, and of how its inputs are prepared."""
    svm = {"learner": ["svm"]}
    neighbours = {"learner": ["neighbours"]}
    decision_tree = {"learner": ["tree"]}
    return {
        "learner": Node(Options(["svm", "neighbours", "tree", "ridge"])),
        "prepare": Node(Options(["as given", "standardise", "project"])),
        "components": Node(Range(2, 10, step=1), {"prepare": ["project"]}),
        "C": Node(Range(1e-2, 1e3, log=True), svm),
        "kernel": Node(Options(["rbf", "poly"]), svm),
        "gamma": Node(Range(1e-4, 10.0, log=True), {"kernel": ["rbf"]}),
        "degree": Node(Range(1, 5, step=1), {"kernel": ["poly"]}),
        "coef0": Node(Range(0.0, 3.0), {"kernel": ["poly"]}),
        "k": Node(Range(1, 50, step=1, log=True), neighbours),
        "weights": Node(Options(["uniform", "distance"]), neighbours),
        "depth": Node(Range(1, 12, step=1), decision_tree),
        "leaf": Node(Range(1, 30, step=1, log=True), decision_tree),
        "alpha": Node(Range(1e-3, 1e3, log=True), {"learner": ["ridge"]}),
    }


def _pipeline(x: dict):
    """Return the scikit-learn regressor that a point of ``_learners`` describes."""
    from sklearn import decomposition, linear_model, neighbors, pipeline, preprocessing, svm, tree

    steps = []
    if x["prepare"] != "as given":
        steps.append(preprocessing.StandardScaler())
    if x["prepare"] == "project":
        steps.append(decomposition.PCA(x["components"], svd_solver="full"))
    if x["learner"] == "svm":
        settings = {
            name: x[name] for name in ("C", "kernel", "gamma", "degree", "coef0") if name in x
        }
        steps.append(svm.SVR(**settings, max_iter=5_000))
    elif x["learner"] == "neighbours":
        steps.append(neighbors.KNeighborsRegressor(x["k"], weights=x["weights"]))
    elif x["learner"] == "tree":
        settings = {"max_depth": x["depth"], "min_samples_leaf": x["leaf"]}
        steps.append(tree.DecisionTreeRegressor(**settings, random_state=0))
    else:
        steps.append(linear_model.Ridge(x["alpha"]))
    return pipeline.make_pipeline(*steps)


def _selection(X: np.ndarray, y: np.ndarray) -> Problem:
    """Choose a learner by the log of its squared error on the second half of a table."""
    y = (y - y.mean()) / y.std()
    half = len(y) // 2

    def fun(x):
        with warnings.catch_warnings(action="ignore"):  # The SVM may stop at its limit of steps.
            predicted = _pipeline(x).fit(X[:half], y[:half]).predict(X[half:])
        return np.log(np.mean((predicted - y[half:]) ** 2))

    return Problem(_learners(), fun)


def friedman_learners(seed: int) -> Problem:
    """Choose a learner for 300 rows of Friedman's first function. The seed is not used."""
    from sklearn.datasets import make_friedman1

    return _selection(*make_friedman1(300, noise=0.5, random_state=0))


def digit_learners(seed: int) -> Problem:
    """Choose a learner that reads the value of 400 of scikit-learn's digits. No seed is used."""
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True)
    return _selection(X[:400] / 16, y[:400].astype(float))


def layers(seed: int) -> Problem:
    """Coat glass with one to four layers, to reflect the least visible light. No seed is used."""
    indices = [1.38, 1.63, 2.1]
    glass = 1.52
    wavelengths = np.linspace(420, 680, 14)  # in nm, like the thicknesses
    tree = {"layers": Node(Range(1, 4, step=1))}
    for k in range(4):
        when = {"layers": list(range(k + 1, 5))} if k else {}
        tree[f"index {k}"] = Node(Options(indices), when)
        tree[f"thickness {k}"] = Node(Range(10.0, 160.0), when)

    def fun(x):
        admittance = np.full(len(wavelengths), glass, complex)
        for k in reversed(range(x["layers"])):  # The first layer is next to the air.
            index = x[f"index {k}"]
            tangent = np.tan(2 * np.pi * index * x[f"thickness {k}"] / wavelengths)
            admittance = (admittance + 1j * index * tangent) / (
                1 + 1j * admittance * tangent / index
            )
        return np.log(np.mean(abs((1 - admittance) / (1 + admittance)) ** 2))

    return Problem(tree, fun)


def solvers(seed: int) -> Problem:
    """Choose a first-order method and its settings, for 60 steps on a quadratic with noise."""
    rng = _instance_rng(0)
    curvatures = np.logspace(-2, 1, 20)
    start = rng.normal(size=20)
    noise = 0.01 * rng.normal(size=(60, 20))
    tree = {
        "method": Node(Options(["plain", "momentum", "adam"])),
        "rate": Node(Range(1e-4, 1.0, log=True)),
        "friction": Node(Range(0.01, 1.0, log=True), {"method": ["momentum", "adam"]}),
        "forgetting": Node(Range(1e-3, 0.5, log=True), {"method": ["adam"]}),
        "schedule": Node(Options(["constant", "decay", "drop"])),
        "half life": Node(Range(3.0, 200.0, log=True), {"schedule": ["decay"]}),
        "drop at": Node(Range(5, 55, step=1), {"schedule": ["drop"]}),
        "drop to": Node(Range(0.01, 0.8, log=True), {"schedule": ["drop"]}),
    }

    def fun(x):
        position = start
        velocity = np.zeros(20)
        squares = np.zeros(20)
        for step, error in enumerate(noise):
            gradient = curvatures * position + error
            velocity = (1 - x.get("friction", 1)) * velocity + gradient
            direction = velocity
            if x["method"] == "adam":
                squares += x["forgetting"] * (gradient**2 - squares)
                unbiased = squares / (1 - (1 - x["forgetting"]) ** (step + 1))
                direction = x["friction"] * velocity / np.sqrt(unbiased)
            rate = x["rate"] * 0.5 ** (step / x.get("half life", np.inf))
            if step >= x.get("drop at", np.inf):
                rate *= x["drop to"]
            position = (position - rate * direction).clip(-10, 10)
        return np.log(curvatures @ position**2)

    return Problem(tree, fun)


class Case(NamedTuple):
    """A problem, which is built from a seed, and whether it was kept aside from development."""

    build: Callable[[int], Problem]
    aside: bool = False


CASES = {
    "tree": Case(binary_tree),
    "families": Case(families),
    "friedman": Case(friedman_learners),
    "layers": Case(layers),
    "digits": Case(digit_learners, aside=True),
    "solvers": Case(solvers, aside=True),
}
