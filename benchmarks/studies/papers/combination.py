"""Appriou's experiments: accuracy at d = 50 (Figure 2), and searches under TREGO (section 5.2)."""

from collections import defaultdict
from functools import cache, partial
from itertools import product

import numpy as np
import torch

import torchkrig
from benchmarks.common import DOCS, Record, study_parser, table
from benchmarks.peers.dice import Dice, PatientDice
from benchmarks.problems.cube import latin_hypercube
from benchmarks.studies.search.search import on_cube, ours, steps_to_match, trace
from torchkrig import problems, scores

MODELS = {
    "Baseline": (Dice, {}),
    "Kriging": (torchkrig.Kriging, {"restarts": 1}),
    "CombinedKriging": (torchkrig.CombinedKriging, {}),
    "KPLS": (torchkrig.KPLS, {"num_components": 3}),
    "AdditiveKriging": (torchkrig.AdditiveKriging, {}),
}
FUNCTIONS = {
    "sphere": lambda d, seed: problems.Sphere(d),
    "Matérn path": lambda d, seed: problems.MaternPath(d, 3 * (d / 50) ** 0.5, seed),
}
STEPS = {15: 150, 30: 300, 50: 400}
FITTED = ["Baseline", "Kriging", "CombinedKriging", "Reference"]


def sample(problem, n, seed, device):
    X = torch.tensor(latin_hypercube(n, problem.dim, seed))
    return X.to(device), problem(X).to(device)


@cache
def sphere_lengthscale():
    """By symmetry one serves all the inputs: the most likely of a grid, on 1,000 points."""
    Model = partial(torchkrig.Kriging, *sample(problems.Sphere(50), 1000, 0, "cpu"))
    return max(np.geomspace(1, 20, 9), key=lambda scale: Model(lengthscales=scale).log_likelihood)


def accuracy(name, n, seed, device):
    """The Q² and 95% coverage of the ``FITTED``, and the first two's lead in log-likelihood."""
    problem = FUNCTIONS[name](50, seed)
    data, (T, truth) = sample(problem, n, seed, device), sample(problem, 2000, 99, device)
    baseline, plain, combined = (
        Model(*data, seed=seed)
        for Model in (PatientDice, torchkrig.Kriging, torchkrig.CombinedKriging)
    )
    given = partial(torchkrig.Kriging, *data)
    reference = given(lengthscales=sphere_lengthscale() if name == "sphere" else 3.0)
    likely = given(lengthscales=baseline.lengthscales), plain
    laws = [[part[:, 0] for part in m.predict(T)] for m in (baseline, plain, combined, reference)]
    return {
        "q2": [float(scores.q2(mean, truth)) for mean, _ in laws],
        "held": [float(((mean - truth).abs() < 1.96 * std).double().mean()) for mean, std in laws],
        "gain": [float(m.log_likelihood - reference.log_likelihood) for m in likely],
    }


def search(name, d, label, seed, device):
    """The best value after each step, and the Q² of the search's own model at every tenth."""
    problem, (Model, options), q2 = FUNCTIONS[name](d, seed), MODELS[label], {}
    T, truth = sample(problem, 1000, 99, device)

    class Watched(Model):
        def refit(self, *data):
            if (step := len(self.train_X) - 2 * d) % 10 == 0:
                # The search's outputs are an affine map of the function's.
                pair = self.train_Y[:, 0].cpu(), problem(self.train_X.cpu())
                slope, offset = np.polyfit(*pair, 1)
                q2[step] = round(float(scores.q2(slope * self.predict(T)[0] + offset, truth)), 3)
            return super().refit(*data)

    method = partial(ours, model=partial(Watched, **options), region="trego", warp=None)
    run = trace(method, on_cube(problem, 0), d, 2 * d, STEPS[d], seed, device)
    return run | {"q2": list(q2.items())}


def speed_ups(own, other, step):
    """For each seed, the other's steps to its value at ``step`` over the combination's."""
    gains = [
        steps_to_match(other[seed], other[seed][step])
        / max(steps_to_match(own[seed], other[seed][step]), 1 / len(own[seed]))
        for seed in sorted(own.keys() & other.keys())
    ]
    return ", ".join(f"{gain:.1f}" if gain else "never" for gain in gains)


def search_table(record):
    runs, rows = defaultdict(dict), []
    for row in record.rows(part=None):
        runs[row["d"], row["case"], row["method"]][row["seed"]] = row["best"]
    for d, name in product(STEPS, FUNCTIONS):
        curves = {label: runs[d, name, label] for label in MODELS}
        for step in (STEPS[d] // 3, STEPS[d]) if curves["CombinedKriging"] else ():
            cells = [
                f"{np.median([c[step] for c in own.values()]):.3g} ({len(own)})" if own else ""
                for own in curves.values()
            ]
            gain = partial(speed_ups, curves["CombinedKriging"], step=step)
            rows.append([name, d, step, *cells, gain(curves["Baseline"]), gain(curves["Kriging"])])
    return table(["Function", "d", "Steps", *MODELS, "Gain on the baseline", "On Kriging"], rows)


def by_size(record, name, field):
    """The recorded sizes, and the median ``field`` at each."""
    runs = record.rows(part="accuracy", case=name)
    sizes = sorted({run["n"] for run in runs})
    return sizes, np.array([np.median([r[field] for r in runs if r["n"] == n], 0) for n in sizes])


def accuracy_table(record):
    rows = []
    for name in FUNCTIONS:
        (sizes, q2), (_, held) = (by_size(record, name, field) for field in ("q2", "held"))
        for n, *pairs in zip(sizes, q2, held, strict=True):
            rows.append([name, n, *(f"{a:.2f} ({b:.0%})" for a, b in zip(*pairs, strict=True))])
    return table(["Q² (coverage), d = 50", "n", *FITTED], rows)


def draw(record, path):
    """Figures 2 and 10."""
    import matplotlib.pyplot as plt

    layout = [
        ["q2 sphere", "gain sphere", "search"],
        ["q2 Matérn path", "gain Matérn path", "search"],
    ]
    figure, axes = plt.subplot_mosaic(layout, figsize=(11, 5.2), layout="constrained")
    colours = {label: f"C{i}" for i, label in enumerate(MODELS)} | {"Reference": "k"}
    for name, (field, unit) in product(
        FUNCTIONS, [("q2", "Q²"), ("gain", "Nats above the reference")]
    ):
        ax, (sizes, medians) = axes[f"{field} {name}"], by_size(record, name, field)
        for label, curve in zip(FITTED, medians.T, strict=False):
            ax.plot(sizes, curve, "o-", color=colours[label], label=label, markersize=4)
        ax.set(title=f"Figure 2: {name}, d = 50", xlabel="Points", ylabel=unit)
    for run in record.rows(part=None, case="sphere", d=30, seed=0):
        if "q2" in run:
            axes["search"].plot(
                *np.transpose(run["q2"]), colours[run["method"]], label=run["method"]
            )
    axes["search"].set(
        title="Figure 10: sphere, d = 30", xlabel="Step", ylabel="Q²", ylim=(-7, 1.2)
    )
    axes["search"].legend()
    axes["q2 sphere"].legend()
    figure.savefig(path, dpi=80)


def main(arguments):
    options = study_parser("combination", __doc__)
    options.add_argument("--dims", nargs="*", type=int, choices=STEPS, default=list(STEPS))
    options.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=list(FUNCTIONS))
    options.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options.add_argument("--sizes", nargs="*", type=int, default=[100, 200, 300, 500])
    options = options.parse_args(arguments)
    record, device = Record(options), options.device
    for seed, name in product(range(options.seeds), options.functions):
        for n in options.sizes:
            run = partial(accuracy, name, n, seed, device)
            record.run(run, part="accuracy", case=name, n=n, seed=seed)
        for d, label in product(options.dims, options.models):
            run = partial(search, name, d, label, seed, device)
            record.run(run, case=name, d=d, steps=STEPS[d], method=label, seed=seed)
    record.publish(f"{accuracy_table(record)}\n\n{search_table(record)}")
    if options.publish:
        draw(record, DOCS / "appriou.png")
