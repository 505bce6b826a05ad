"""Predictions from gradients and from cheaper levels, against SMT and BoTorch."""

import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchkrig as tk
from benchmarks.common import Record, geometric_mean, study_parser, table
from benchmarks.peers import extra_data as peers
from benchmarks.problems import extra_data as cases

GEKPLS = {
    "GEKPLS 2, 0": partial(peers.gekpls, components=2, extra_points=0, step=1e-4),
    "GEKPLS 3, 2": partial(peers.gekpls, components=3, extra_points=2, step=1e-2),
}
MFK_INPUTS = 10  # With more, MFK takes minutes, and SMT offers MFKPLS.


def ours(name, sample, seed, device, spoil=None):
    """One of our models. ``AdaptiveKriging`` gets the values of the top level alone."""
    sample = spoil(sample, np.random.default_rng(seed)) if spoil else sample
    X, y, d = sample.X, sample.y, sample.X.shape[1]
    if name == "AdaptiveKriging" and sample.G is None:
        top, d = X[:, -1] == 1, d - 1
        X, y = X[top, :d], y[top]
    options = {"gradients": sample.G} if name == "GradientKriging" else {}
    model = getattr(tk, name)(torch.tensor(X, device=device), y, seed=seed, **options).fit()
    return lambda T: [part[:, 0] for part in model.predict(T[:, :d], observation_noise=True)]


def measure(fit, case, seed, data):
    sample = case(seed, data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        predict = fit(sample, seed)
        seconds = time.process_time() - start
        mean, std = predict(sample.T)
    return {
        "error": float(np.sqrt(1 - tk.scores.q2(mean, sample.truth))),
        "coverage": float(tk.scores.coverage(mean, std, sample.truth)),
        "seconds": seconds,
        "warned": any("disagree" in str(warning.message) for warning in caught),
    }


@dataclass
class Runs:
    record: Record
    options: object

    def __call__(self, name, case, label, fit, seeds=None):
        """The geometric mean error and time over the seeds, and the mean of the rest."""
        rows = [
            self.record.run(
                partial(measure, fit, case, seed, self.options.data),
                case=name,
                model=label,
                seed=seed,
            )
            for seed in range(seeds or self.options.seeds)
        ]
        means = {"error": geometric_mean, "seconds": geometric_mean}
        keys = "error", "seconds", "coverage", "warned"
        return {k: float(means.get(k, np.mean)([row[k] for row in rows])) for k in keys}

    def ours(self, name, case, model, label=None, seeds=None, **options):
        fit = partial(ours, model, device=self.options.device, **options)
        return self(name, case, label or model, fit, seeds)

    def usable(self, group):
        return {k: case for k, case in group.items() if self.options.data or "airfoil" not in k}


def gradient_peers(runs, name, case):
    return [runs(name, case, label, fit) for label, fit in GEKPLS.items()]


def fidelity_peers(runs, name, case):
    """MultiTaskGP, and the better of SMT's two."""
    smt = {"MFKPLS": partial(peers.mfk, components=3)}
    if case(0).X.shape[1] <= MFK_INPUTS + 1:
        smt["MFK"] = peers.mfk
    results = [runs(name, case, label, fit) for label, fit in smt.items()]
    best = min(results, key=lambda result: result["error"])
    return runs(name, case, "MultiTaskGP", peers.multi_task), best


def summed_up(header, lines, ratios):
    """A table whose last line has the geometric mean of the ``ratios``, and the mean miss."""
    last = ["**All**"] + [""] * (len(header) - 1)
    for i in ratios:
        last[i] = geometric_mean(line[i] for line in lines)
    if "Coverage" in header:
        i = header.index("Coverage")
        last[i] = f"misses by {np.mean([abs(line[i] - 0.9) for line in lines]):.3f}"
    return table(header, [*lines, last])


def gradients(runs, group):
    lines = []
    for name, case in runs.usable(group).items():
        peer = min(result["error"] for result in gradient_peers(runs, name, case))
        alone, own = (runs.ours(name, case, m) for m in ("AdaptiveKriging", "GradientKriging"))
        errors = [own["error"], alone["error"], peer, own["error"] / peer]
        lines.append([name, *errors, own["coverage"], own["seconds"], own["warned"]])
    header = ["Case", "GradientKriging", "Values alone", "GEKPLS", "Over GEKPLS", "Coverage"]
    return summed_up([*header, "Seconds", "Warned"], lines, [4])


def large(runs):
    lines = []
    for name, case in cases.LARGE_GRADIENTS.items():
        alone, own = (
            runs.ours(name, case, model, seeds=1)
            for model in ("AdaptiveKriging", "GradientKriging")
        )
        peak = runs.record.rows(case=name, model="GradientKriging")[0]["peak_mib"]
        lines.append([name, own["error"], alone["error"], own["coverage"], own["seconds"], peak])
    return table(["Case", "GradientKriging", "Values alone", "Coverage", "Seconds", "MiB"], lines)


def fidelities(runs, group):
    lines = []
    for name, case in group.items():
        name = f"{name} (levels)"
        task, smt = fidelity_peers(runs, name, case)
        alone, own = (runs.ours(name, case, m) for m in ("AdaptiveKriging", "MultiFidelityKriging"))
        errors = [result["error"] for result in (own, alone, task, smt)]
        ratios = errors[0] / min(errors[2:]), own["coverage"], task["seconds"] / own["seconds"]
        lines.append([name.removesuffix(" (levels)"), *errors, *ratios])
    header = ["Case", "MultiFidelityKriging", "Top level alone", "MultiTaskGP", "SMT"]
    header += ["Over the better peer", "Coverage", "Times faster than MultiTaskGP"]
    return summed_up(header, lines, [5, 7])


def _cheap_values(sample, values):
    cheap = sample.X[:, -1] < 1
    return sample._replace(y=np.where(cheap, values, sample.y))


def _other_slopes(sample, rng):
    """Those of a random quadratic, at the size of the true ones."""
    A = rng.normal(size=(sample.X.shape[1],) * 2)
    G = (sample.X - rng.random(len(A))) @ (A + A.T)
    return sample._replace(G=G * sample.G.std() / G.std())


SPOILED = {
    "GradientKriging": {
        "Gradients of noise": lambda s, rng: s._replace(G=rng.normal(0, s.G.std(), s.G.shape)),
        "Those of another function": _other_slopes,
        "The wrong sign": lambda s, rng: s._replace(G=-s.G),
        "Ten times too large": lambda s, rng: s._replace(G=10 * s.G),
    },
    "MultiFidelityKriging": {
        "Cheap levels of noise": lambda s, rng: _cheap_values(s, rng.normal(size=len(s.y))),
        "Those of another function": lambda s, rng: _cheap_values(
            s, cases.unrelated(s.X[:, :-1], rng)
        ),
    },
}


def useless(runs):
    slopes = cases.GRADIENTS | cases.FURTHER_GRADIENTS
    small = ["airfoil18, 20 rows", "branin2", "hartmann6", "borehole8", "piston7", "friedman5in20"]
    levels = cases.FIDELITIES | cases.FURTHER_FIDELITIES
    groups = {
        "GradientKriging": runs.usable({name: slopes[name] for name in small}),
        "MultiFidelityKriging": {f"{k} (levels)": v for k, v in levels.items() if "unrel" not in k},
    }
    lines, run = [], partial(runs.ours, seeds=2 * runs.options.seeds)  # Harm is rare.
    for model, group in groups.items():
        for label, spoil in SPOILED[model].items():
            own = [run(*item, model, f"{model}: {label}", spoil=spoil) for item in group.items()]
            alone = [run(*item, "AdaptiveKriging") for item in group.items()]
            ratios = [a["error"] / b["error"] for a, b in zip(own, alone, strict=True)]
            warned = float(np.mean([a["warned"] for a in own])) if "Grad" in model else ""
            lines.append([model, label, len(ratios), geometric_mean(ratios), max(ratios), warned])
    return table(["Model", "Extra data", "Cases", "Mean", "Worst case", "Warned"], lines)


PARTS = {
    "large": large,  # first, so that the peak memory is its own
    "gradients": partial(gradients, group=cases.GRADIENTS),
    "further gradients": partial(gradients, group=cases.FURTHER_GRADIENTS),
    "fidelities": partial(fidelities, group=cases.FIDELITIES),
    "further fidelities": partial(fidelities, group=cases.FURTHER_FIDELITIES),
    "useless": useless,
}


def main(arguments):
    options = study_parser("extra", __doc__)
    options.add_argument("--data", type=Path, help="folder of naca18_drag_gradients.csv")
    options.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = options.parse_args(arguments)
    record = Record(options)
    for part in options.parts:
        record.publish(PARTS[part](Runs(record, options)), part)
