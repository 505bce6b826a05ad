"""Appriou's experiments: accuracy at d = 50 (Figure 2), and during a search (Figure 10)."""

from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import DOCS, Record, study_parser, table
from benchmarks.common.traces import trace
from benchmarks.peers.dice import Dice, PatientDice
from benchmarks.peers.search import ours
from benchmarks.problems.cube import latin_hypercube, regret_on_cube
from torchkrig import KPLS, AdditiveKriging, CombinedKriging, Kriging, problems, scores

# The models that search, each with its options.
MODELS = {
    "Baseline": (Dice, {}),
    "Kriging": (Kriging, {"restarts": 1}),
    "CombinedKriging": (CombinedKriging, {}),
    "KPLS": (KPLS, {"num_components": 3}),
    "AdditiveKriging": (AdditiveKriging, {}),
}
# The models of Figure 2, in the order of their recorded figures.
FITTED = ["Baseline", "Kriging", "CombinedKriging", "Reference"]

ACCURACY_INPUTS = 50
PATH_LENGTHSCALE = 3.0  # with those inputs; it grows as √d
FUNCTIONS = {
    "sphere": lambda d, seed: problems.Sphere(d),
    "Matérn path": lambda d, seed: problems.MaternPath(
        d, PATH_LENGTHSCALE * (d / ACCURACY_INPUTS) ** 0.5, seed
    ),
}
STEPS = {15: 150, 30: 300, 50: 400}  # of a search, by its number of inputs
TEST_SEED = 99
Z_95 = 1.96
SCORE_EVERY = 10  # steps


def sample(problem, n: int, seed: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    X = torch.tensor(latin_hypercube(n, problem.dim, seed))
    return X.to(device), problem(X).to(device)


@cache
def sphere_lengthscale() -> float:
    """Return the most likely of a grid, on 1,000 points. By symmetry one serves all the inputs."""
    X, y = sample(problems.Sphere(ACCURACY_INPUTS), 1000, seed=0, device="cpu")
    grid = np.geomspace(1, 20, 9)
    return max(grid, key=lambda scale: Kriging(X, y, lengthscales=scale).log_likelihood)


def measure_accuracy(name: str, n: int, seed: int, device: str) -> dict:
    """Fit the models of Figure 2 to ``n`` points.

    Returns:
        For each of ``FITTED``, its "q2" and the share of test values "held" in its 95% intervals.
        For the first two, their "gain" in log-likelihood on the reference.
    """
    problem = FUNCTIONS[name](ACCURACY_INPUTS, seed)
    X, y = sample(problem, n, seed, device)
    test_X, test_y = sample(problem, 2000, TEST_SEED, device)
    baseline = PatientDice(X, y, seed=seed)
    kriging = Kriging(X, y, seed=seed)
    combined = CombinedKriging(X, y, seed=seed)
    true_lengthscale = sphere_lengthscale() if name == "sphere" else PATH_LENGTHSCALE
    reference = Kriging(X, y, lengthscales=true_lengthscale)
    at_baseline = Kriging(X, y, lengthscales=baseline.lengthscales)

    q2 = []
    held = []
    for model in (baseline, kriging, combined, reference):
        mean, std = model.predict(test_X)
        inside = (mean[:, 0] - test_y).abs() < Z_95 * std[:, 0]
        q2.append(float(scores.q2(mean[:, 0], test_y)))
        held.append(float(inside.double().mean()))
    gain = [
        float(model.log_likelihood - reference.log_likelihood) for model in (at_baseline, kriging)
    ]
    return {"q2": q2, "held": held, "gain": gain}


def measure_search(name: str, d: int, label: str, seed: int, device: str) -> dict:
    """Return a search's trace, with the "q2" of its model at every tenth step."""
    problem = FUNCTIONS[name](d, seed)
    test_X, test_y = sample(problem, 1000, TEST_SEED, device)
    Model, options = MODELS[label]
    initial = 2 * d
    q2_by_step = {}

    def q2_of(model):
        # The search gives its model an affine map of the function's values.
        true_y = problem(model.train_X.cpu())
        slope, offset = np.polyfit(model.train_Y[:, 0].cpu(), true_y, deg=1)
        mean, _ = model.predict(test_X)
        return round(float(scores.q2(slope * mean + offset, test_y)), 3)

    class Scored(Model):
        def refit(self, *data):
            step = len(self.train_X) - initial
            if step % SCORE_EVERY == 0:
                q2_by_step[step] = q2_of(self)
            return super().refit(*data)

    method = partial(ours, model=partial(Scored, **options), region="trego", warp=None)
    run = trace(method, regret_on_cube(problem, optimum=0), d, initial, STEPS[d], seed, device)
    return run | {"q2": list(q2_by_step.items())}


def median_cell(curves: dict[int, list], step: int) -> str:
    if not curves:
        return ""
    median = np.median([curve[step] for curve in curves.values()])
    return f"{median:.3g} ({len(curves)})"


def search_table(record: Record) -> str:
    """Give the median best values after a third of the steps and after all."""
    rows = []
    for d, name in product(STEPS, FUNCTIONS):
        curves = {label: {} for label in MODELS}  # by model, and then by seed
        for run in record.rows(part=None, case=name, d=d):
            curves[run["method"]][run["seed"]] = run["best"]
        if not any(curves.values()):
            continue
        for step in (STEPS[d] // 3, STEPS[d]):
            medians = [median_cell(curves[label], step) for label in MODELS]
            rows.append([name, d, step, *medians])
    return table(["Function", "d", "Steps", *MODELS], rows)


def medians_by_size(record: Record, name: str, field: str) -> dict[int, np.ndarray]:
    """Return, for each recorded number of points, each model's median ``field`` over the seeds."""
    runs = record.rows(part="accuracy", case=name)
    sizes = sorted({run["n"] for run in runs})
    return {n: np.median([run[field] for run in runs if run["n"] == n], axis=0) for n in sizes}


def accuracy_table(record: Record) -> str:
    rows = []
    for name in FUNCTIONS:
        q2 = medians_by_size(record, name, "q2")
        held = medians_by_size(record, name, "held")
        for n in q2:
            pairs = zip(q2[n], held[n], strict=True)
            rows.append([name, n, *(f"{score:.2f} ({share:.0%})" for score, share in pairs)])
    return table([f"Q² (coverage), d = {ACCURACY_INPUTS}", "n", *FITTED], rows)


def draw(record: Record, path: Path) -> None:
    """Save our versions of Figures 2 and 10."""
    import matplotlib.pyplot as plt

    layout = [[f"q2 {name}", f"gain {name}", "search"] for name in FUNCTIONS]
    figure, axes = plt.subplot_mosaic(layout, figsize=(11, 5.2), layout="constrained")
    colours = {label: f"C{i}" for i, label in enumerate(MODELS)} | {"Reference": "k"}
    units = {"q2": "Q²", "gain": "Nats above the reference"}

    for name, field in product(FUNCTIONS, units):
        panel = axes[f"{field} {name}"]
        medians = medians_by_size(record, name, field)
        curves = np.transpose(list(medians.values()))
        for label, curve in zip(FITTED, curves, strict=False):  # Only two models have a gain.
            panel.plot(list(medians), curve, "o-", color=colours[label], label=label, markersize=4)
        title = f"Figure 2: {name}, d = {ACCURACY_INPUTS}"
        panel.set(title=title, xlabel="Points", ylabel=units[field])
    axes["q2 sphere"].legend()

    panel = axes["search"]
    for run in record.rows(part=None, case="sphere", d=30, seed=0):
        if "q2" in run:
            steps, q2 = np.transpose(run["q2"])
            panel.plot(steps, q2, colours[run["method"]], label=run["method"])
    panel.set(title="Figure 10: sphere, d = 30", xlabel="Step", ylabel="Q²", ylim=(-7, 1.2))
    panel.legend()
    figure.savefig(path, dpi=80)


def main(arguments: list[str]) -> None:
    parser = study_parser("combination", __doc__)
    parser.add_argument("--dims", nargs="*", type=int, choices=STEPS, default=list(STEPS))
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=list(FUNCTIONS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--sizes", nargs="*", type=int, default=[100, 200, 300, 500])
    options = parser.parse_args(arguments)
    record = Record(options)

    for seed, name in product(range(options.seeds), options.functions):
        for n in options.sizes:
            run = partial(measure_accuracy, name, n, seed, options.device)
            record.run(run, part="accuracy", case=name, n=n, seed=seed)
        for d, label in product(options.dims, options.models):
            run = partial(measure_search, name, d, label, seed, options.device)
            record.run(run, case=name, d=d, steps=STEPS[d], method=label, seed=seed)
    record.publish(f"{accuracy_table(record)}\n\n{search_table(record)}")
    if options.publish:
        draw(record, DOCS / "appriou.png")
