"""Fit many small, random, awkward tables, and count what goes wrong."""

import warnings
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import torchkrig as tk
from benchmarks.common import Record, study_parser, table

MODELS = {
    "AdaptiveKriging": tk.AdaptiveKriging,
    "CombinedKriging": tk.CombinedKriging,
    "Kriging": tk.Kriging,
    "AdditiveKriging": tk.AdditiveKriging,
    "KPLS": tk.KPLS,
    "KPLSK": tk.KPLSK,
    "BayesianKPLS": partial(tk.BayesianKPLS, draws=16, chains=4),
    "MixtureKriging": tk.MixtureKriging,
    "RelaxedGP": tk.RelaxedGP,
}
FAULTS = {
    "exception": "Exceptions",
    "not finite": "Not finite",
    "off scale": "Off scale",
    "sure": "Off scale and sure",
    "misfit": "Misses its data",
}
BLOCK, QUERIES = 250, 20
OFF_SCALE = 10  # ranges of the outputs, from both the nearest of them and the truth

# Each maps a generator and the training and total rows to a column.
COLUMNS = {
    "uniform": lambda rng, n, N: rng.random(N),
    "long tail": lambda rng, n, N: rng.lognormal(0, 2, N),
    "two tails": lambda rng, n, N: rng.standard_cauchy(N),
    "constant": lambda rng, n, N: np.where(np.arange(N) < n, 0.7, rng.random(N)),
    "nearly constant": lambda rng, n, N: rng.random(N) * np.where(np.arange(N) < n, 1e-3, 1),
    "spikes": lambda rng, n, N: rng.random(N) * (rng.random(N) < 0.1),
    "ties": lambda rng, n, N: rng.integers(3, size=N) / 2,
    "category": lambda rng, n, N: rng.integers(rng.integers(1, 9), size=N) / 4,
}
OUTPUTS = {
    "smooth": lambda rng, y: y,
    "noisy": lambda rng, y: y + 0.3 * rng.normal(size=len(y)),
    "pass/fail": lambda rng, y: (y > np.median(y)).astype(float),
    "ties": lambda rng, y: y.round(),
    "penalties": lambda rng, y: np.where(y > np.quantile(y, 0.8), 1e10, y),
    "long tail": lambda rng, y: np.exp(4 * y),
    "constant": lambda rng, y: 0 * y + 0.3,
}


class Case(NamedTuple):
    """A table, points like its own with their values, and the model's arguments."""

    X: np.ndarray
    y: np.ndarray
    T: np.ndarray
    truth: np.ndarray
    options: dict
    kinds: list[str]


def case(seed):
    """A bounded function of one to six inputs at one to forty rows, in any units."""
    rng = np.random.default_rng(seed)
    n, d = rng.integers(1, rng.choice([7, 41, 41])), rng.integers(1, 7)
    kinds = rng.choice(["uniform"] * 2 + list(COLUMNS), d).tolist()
    X = np.stack([COLUMNS[kind](rng, n, n + QUERIES) for kind in kinds], -1)
    cat_dims = [i for i, kind in enumerate(kinds) if kind == "category"]
    if rng.random() < 0.3:  # Some rows are repeated, exactly or all but.
        copies, gap = rng.integers(n, size=(2, n // 3)), rng.choice([0, 0, 1e-12, 1e-7])
        X[copies[0]] = X[copies[1]] * (1 + gap * (np.array(kinds) != "category"))
    U = np.tanh(X)
    y = np.sin(3 * U @ rng.normal(size=d)) + U @ rng.normal(size=d)
    y = OUTPUTS[output := rng.choice(list(OUTPUTS)).item()](rng, y)

    def in_units(values, size):
        scale = 10.0 ** rng.choice([0, 0, 0, -60, -9, 9, 60], size)
        return scale * (values + rng.choice([0, 0, 0, 1e6], size))

    X, y = in_units(X, d), in_units(y, ())
    variances = np.ptp(y[:n]) ** 2 * rng.choice([0, 1e-8, 1e-3, 0.02], n)
    noise = [{}, {"noise": 0.0}, {"noise": "infer"}, {"train_Yvar": variances}][rng.integers(4)]
    return Case(X[:n], y[:n], X[n:], y[n:], noise | {"cat_dims": cat_dims}, [*kinds, output])


def _misses_its_data(model, own, span):
    """An interpolator by 5% of the range anywhere, and any other by more than a constant does."""
    target = getattr(model, "relaxed_Y", model.train_Y)[:, 0].numpy()
    errors, span = model.predict(own.X)[0][:, 0] - target, max(span, np.ptp(target))
    unit = (own.X - own.X[0]) / np.maximum(np.ptp(own.X, axis=0), 1e-300)
    near = abs(unit[:, None] - unit).max(-1) < 0.01
    smooth = (abs(target[:, None] - target)[near] <= 0.01 * span).all()
    exact = model.options["noise"] == 0 and "train_Yvar" not in own.options
    if exact and smooth and not isinstance(model, tk.AdditiveKriging):
        return abs(errors).max() > 0.05 * span
    return "train_Yvar" not in own.options and errors.std() > 1.1 * target.std() + 1e-3 * span


def faults(seed):
    """The ``FAULTS`` of the model whose turn it is."""
    own, Model = case(seed), list(MODELS.values())[seed % len(MODELS)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", "train_X repeats a row")
            model = Model(own.X, own.y, seed=seed, **own.options).fit()
            mean, std = (part[:, 0] for part in model.predict(own.T, observation_noise=True))
            loo, scales = torch.cat(model.loo()), model.lengthscales
    except Exception:
        return ["exception"]
    if not np.isfinite([mean, std]).all() or not loo.isfinite().all() or scales.isnan().any():
        return ["not finite"]
    span = max(np.ptp(own.y), 1e-12 * abs(own.y).max(), 1e-300)
    excess = np.minimum(abs(mean - mean.clip(own.y.min(), own.y.max())), abs(mean - own.truth))
    off = excess > OFF_SCALE * span
    found = {
        "off scale": off.any(),
        "sure": (off & (excess > 4 * std)).any(),
        "misfit": _misses_its_data(model, own, span),
    }
    return [fault for fault, present in found.items() if present]


def measure(start):
    found = {seed: faults(seed) for seed in range(start, start + BLOCK)}
    return {fault: [seed for seed in found if fault in found[seed]] for fault in FAULTS}


def report(blocks):
    names, tables = list(MODELS), range(len(blocks) * BLOCK)
    columns = [tables, *([seed for block in blocks for seed in block[f]] for f in FAULTS)]
    counts = [Counter(names[seed % len(names)] for seed in seeds) for seeds in columns]
    rows = [[name, *(count[name] for count in counts)] for name in names]
    return table(["Model", "Tables", *FAULTS.values()], [*rows, ["**All**", *map(len, columns)]])


def main(arguments):
    options = study_parser("awkward", __doc__, seeds=10_000).parse_args(arguments)
    record = Record(options)
    starts = range(0, options.seeds, BLOCK)
    record.publish(report([record.run(partial(measure, start), start=start) for start in starts]))
