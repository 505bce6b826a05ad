"""Test error on four screens whose inputs are all categories, against MixedSingleTaskGP's."""

import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from botorch.models import MixedSingleTaskGP

import torchkrig
from benchmarks.common import Record, geometric_mean, study_parser, table, timed
from benchmarks.common.accuracy import accuracy
from benchmarks.peers.models import fit_botorch, predict
from benchmarks.problems.prediction import TEST_POINTS, Sample
from benchmarks.problems.tables import read_cells

SCREENS = ("barrel", "buchwald", "perovskites", "suzuki")
TRAINING_ROWS = 80
PEER = "MixedSingleTaskGP"


def fit_ours(Model, X, Y, cat_dims):
    return Model(X, Y, noise="infer", cat_dims=cat_dims).fit()


METHODS = {
    "AdaptiveKriging": partial(fit_ours, torchkrig.AdaptiveKriging),
    "Kriging": partial(fit_ours, torchkrig.Kriging),
    PEER: partial(fit_botorch, MixedSingleTaskGP),
}


def read_screen(folder: Path, screen: str, seed: int) -> Sample:
    """Return shuffled training and test rows, with each category as an index."""
    _, rows = read_cells(folder / f"screen_{screen}.csv")
    *columns, outcomes = np.random.default_rng(seed).permutation(np.array(rows)).T
    indices = [np.unique(column, return_inverse=True)[1] for column in columns]
    X = np.stack(indices, axis=-1).astype(float)
    y = outcomes.astype(float)
    test = slice(TRAINING_ROWS, TRAINING_ROWS + TEST_POINTS)
    return Sample(X[:TRAINING_ROWS], y[:TRAINING_ROWS], X[test], y[test])


def measure(method: str, sample: Sample, seed: int, device: str) -> dict:
    X, y, test_X, test_y = sample.tensors(device)
    fit = partial(METHODS[method], X, y.unsqueeze(-1), cat_dims=list(range(X.shape[1])))
    torch.manual_seed(seed)
    model, seconds = timed(fit, device)
    mean, std = predict(model, test_X)
    return accuracy(mean, std, test_y) | {"seconds": seconds}


def column(record: Record, method: str, seeds: int) -> dict[str, float]:
    """Return a method's figures, by the labels of their rows."""

    def values(of, field, **where):
        return [row[field] for row in record.rows(method=of, **where) if row["seed"] < seeds]

    def over_peer(field, **where):
        ours = geometric_mean(values(method, field, **where))
        return ours / geometric_mean(values(PEER, field, **where))

    errors = {name: geometric_mean(values(method, "error", screen=name)) for name in SCREENS}
    return errors | {
        f"**Error over {PEER}'s**": over_peer("error"),
        "**The same, on suzuki alone**": over_peer("error", screen="suzuki"),
        f"**CRPS over {PEER}'s**": over_peer("crps"),
        "**Coverage of 90% intervals**": float(np.mean(values(method, "coverage"))),
        "**Seconds to fit**": geometric_mean(values(method, "seconds")),
    }


def report(record: Record, seeds: int) -> str:
    columns = [column(record, method, seeds) for method in METHODS]
    rows = [[label, *(figures[label] for figures in columns)] for label in columns[0]]
    return table(["Screen", *METHODS], rows)


def main(arguments: list[str]) -> None:
    parser = study_parser("categories", __doc__, seeds=10)
    parser.add_argument("--data", type=Path, required=True, help="folder of screen_*.csv")
    options = parser.parse_args(arguments)
    record = Record(options)
    warnings.simplefilter("ignore")

    for screen, seed in product(SCREENS, range(options.seeds)):
        sample = read_screen(options.data, screen, seed)
        for method in METHODS:
            run = partial(measure, method, sample, seed, options.device)
            record.run(run, screen=screen, seed=seed, method=method)
    record.publish(report(record, options.seeds))
