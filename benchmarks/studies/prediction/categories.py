"""Test error on four screens whose inputs are all categories, against MixedSingleTaskGP's."""

import csv
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchkrig
from benchmarks.common import Record, geometric_mean, study_parser, table, timed
from benchmarks.peers.models import predict
from torchkrig import scores

SCREENS = ("barrel", "buchwald", "perovskites", "suzuki")
ROWS, TEST_ROWS, PEER = 80, 1000, "MixedSingleTaskGP"


def mixed(X, Y):
    model = MixedSingleTaskGP(X, Y, cat_dims=list(range(X.shape[1])))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def ours(Model, X, Y):
    return Model(X, Y, noise="infer", cat_dims=range(X.shape[1])).fit()


METHODS = {
    "AdaptiveKriging": partial(ours, torchkrig.AdaptiveKriging),
    "Kriging": partial(ours, torchkrig.Kriging),
    PEER: mixed,
}


def split(folder, screen, seed):
    """Shuffled training and test rows, with each option as an index."""
    with (Path(folder) / f"screen_{screen}.csv").open(encoding="utf-8-sig") as file:
        cells = np.random.default_rng(seed).permutation(np.array(list(csv.reader(file))[1:]))
    X = np.stack([np.unique(own, return_inverse=True)[1] for own in cells.T[:-1]], -1).astype(float)
    y, test = cells[:, -1].astype(float), slice(ROWS, ROWS + TEST_ROWS)
    return X[:ROWS], y[:ROWS], X[test], y[test]


def measure(method, data, seed, device):
    X, y, T, truth = (torch.tensor(part, device=device) for part in data)
    torch.manual_seed(seed)
    model, seconds = timed(lambda: METHODS[method](X, y.unsqueeze(-1)), device)
    mean, std = predict(model, T)
    return {
        "error": float((mean - truth).square().mean().sqrt() / truth.std()),
        "crps": float(scores.crps(mean, std, truth).mean() / truth.std()),
        "coverage": float(scores.coverage(mean, std, truth)),
        "seconds": seconds,
    }


def report(record, seeds):
    def runs(method, field, **where):
        return [row[field] for row in record.rows(method=method, **where) if row["seed"] < seeds]

    def ratio(method, field, **where):
        return geometric_mean(runs(method, field, **where)) / geometric_mean(
            runs(PEER, field, **where)
        )

    rows = [[s, *(geometric_mean(runs(m, "error", screen=s)) for m in METHODS)] for s in SCREENS]
    summaries = {
        f"Error over {PEER}'s": lambda m: ratio(m, "error"),
        "The same, on suzuki alone": lambda m: ratio(m, "error", screen="suzuki"),
        f"CRPS over {PEER}'s": lambda m: ratio(m, "crps"),
        "Coverage of 90% intervals": lambda m: float(np.mean(runs(m, "coverage"))),
        "Seconds to fit": lambda m: geometric_mean(runs(m, "seconds")),
    }
    rows += [[f"**{name}**", *map(summary, METHODS)] for name, summary in summaries.items()]
    return table(["Screen", *METHODS], rows)


def main(arguments):
    options = study_parser("categories", __doc__, seeds=10)
    options.add_argument("--data", required=True, help="folder of the four screen_*.csv tables")
    options = options.parse_args(arguments)
    record = Record(options)
    warnings.simplefilter("ignore")
    for screen in SCREENS:
        for seed in range(options.seeds):
            data = split(options.data, screen, seed)
            for method in METHODS:
                key = {"screen": screen, "seed": seed, "method": method}
                record.run(partial(measure, method, data, seed, options.device), **key)
    record.publish(report(record, options.seeds))
