"""Accuracy, calibration and fitting time of the models against BoTorch's and SMT's."""

import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP

import torchkrig
from benchmarks.common import Record, geometric_mean, study_parser, table, timed
from benchmarks.common.accuracy import NOMINAL_COVERAGE, accuracy
from benchmarks.common.options import chosen_cases
from benchmarks.peers.models import SMT, fit_botorch, predict
from benchmarks.problems.prediction import CASES, FURTHER_CASES, TABLES, Sample

OURS = {
    "AdaptiveKriging": lambda X, Y: torchkrig.AdaptiveKriging(X, Y).fit(),
    "CombinedKriging": lambda X, Y: torchkrig.CombinedKriging(X, Y).fit(),
}
PEERS = {
    "SingleTaskGP": partial(fit_botorch, SingleTaskGP),
    "SAAS": partial(fit_botorch, EnsembleMapSaasSingleTaskGP),
    "SMT KPLS": lambda X, Y: SMT("KPLS", X, Y, n_comp=min(3, X.shape[1]), eval_noise=True),
}
METHODS = OURS | PEERS
ALL_CASES = CASES | FURTHER_CASES
MANY_INPUTS = 18  # Times are compared on the cases with at least so many.


def measure(method: str, sample: Sample, seed: int, device: str) -> dict:
    """Return a method's accuracy and seconds to fit, and ``AdaptiveKriging``'s to refit."""
    X, y, test_X, test_y = sample.tensors(device)
    repeats = 3 if method in OURS else 1  # A short time is noisy, and cheap to take again.

    def fit():
        torch.manual_seed(seed)
        model = METHODS[method](X, y.unsqueeze(-1))
        predict(model, test_X[:1])  # A fit is not over until the model can predict.
        return model

    model, seconds = timed(fit, device, repeats)
    mean, std = predict(model, test_X)
    row = {"d": X.shape[1], **accuracy(mean, std, test_y), "seconds": seconds}
    if method == "AdaptiveKriging":
        more_X = torch.cat([X, test_X[:1]])
        more_y = torch.cat([y, test_y[:1]])

        def refit():
            predict(model.refit(more_X, more_y), test_X[:1])

        _, row["refit_seconds"] = timed(refit, device, repeats)
    return row


class Figures:
    """The recorded figures of some cases, over the first ``seeds``."""

    def __init__(self, record: Record, cases: list[str], seeds: int):
        self.rows = [row for row in record.rows() if row["seed"] < seeds]
        self.cases = cases

    def values(self, case: str, method: str, field: str) -> list[float]:
        return [row[field] for row in self.rows if (row["case"], row["method"]) == (case, method)]

    def mean(self, case: str, method: str, field: str) -> float:
        return geometric_mean(self.values(case, method, field))

    def ratios(self, method: str, peer: str, field: str) -> list[float]:
        """Return the method's mean over the peer's, for each case."""
        return [
            self.mean(case, method, field) / self.mean(case, peer, field) for case in self.cases
        ]


def summary(figures: Figures, method: str) -> dict[str, float]:
    """Return a method's figures over all cases, by their labels."""
    errors = figures.ratios(method, "SingleTaskGP", "error")
    crps = figures.ratios(method, "SingleTaskGP", "crps")
    coverages = [np.mean(figures.values(case, method, "coverage")) for case in figures.cases]
    return {
        "Error over SingleTaskGP's": geometric_mean(errors),
        "The same, median case": float(np.median(errors)),
        "The same, worst case": max(errors),
        "Error over SAAS's": geometric_mean(figures.ratios(method, "SAAS", "error")),
        "CRPS over SingleTaskGP's": geometric_mean(crps),
        "Mean miss of 90% coverage": float(np.abs(np.array(coverages) - NOMINAL_COVERAGE).mean()),
    }


def error_table(figures: Figures) -> str:
    """Give each method's error on each case, and then its summary."""
    rows = []
    for case in figures.cases:
        rows.append([case, *(figures.mean(case, method, "error") for method in METHODS)])
    summaries = [summary(figures, method) for method in METHODS]
    for label in summaries[0]:
        rows.append([f"**{label}**", *(column[label] for column in summaries)])
    return table(["Case", *METHODS], rows)


def time_sentence(figures: Figures) -> str:
    """Compare our cold and warm fits' time with ``SingleTaskGP``'s, on the cases of many inputs."""
    cases = [
        case
        for case in figures.cases
        if figures.values(case, "SingleTaskGP", "d")[0] >= MANY_INPUTS
    ]

    def seconds(method, field):
        return geometric_mean(figures.mean(case, method, field) for case in cases)

    peer = seconds("SingleTaskGP", "seconds")
    cold = seconds("AdaptiveKriging", "seconds")
    warm = seconds("AdaptiveKriging", "refit_seconds")
    return (
        f"On the {len(cases)} cases with {MANY_INPUTS} inputs or more, `SingleTaskGP` takes "
        f"{peer:.1f} s. `AdaptiveKriging` fits {peer / cold:.0f} times faster, and refits after "
        f"one new point {peer / warm:.0f} times faster."
    )


def report(record: Record, cases: list[str], seeds: int) -> str:
    first = Figures(record, [case for case in cases if case in CASES], seeds)
    further = Figures(record, [case for case in cases if case in FURTHER_CASES], seeds)
    parts = [error_table(first), time_sentence(first), "Further cases:", error_table(further)]
    return "\n\n".join(parts)


def main(arguments: list[str]) -> None:
    parser = study_parser("prediction", __doc__)
    parser.add_argument("--data", type=Path, help="folder of tables; their cases need it")
    parser.add_argument("--only", nargs="+", choices=METHODS, help="record these, with no report")
    parser.add_argument("--cases", nargs="+", choices=ALL_CASES, help="with --only, these alone")
    options = parser.parse_args(arguments)
    if options.cases and not options.only:
        parser.error("--cases needs --only, since the report takes every case")
    if options.only and options.publish:
        parser.error("--only makes no report to publish; leave out one of the two")
    cases = chosen_cases(parser, options, ALL_CASES, need_data=TABLES)
    methods = options.only or list(METHODS)
    record = Record(options)
    warnings.simplefilter("ignore")

    for method in methods:
        measure(method, CASES["branin2"](0), 0, options.device)  # warm-up
    for case, seed in product(cases, range(options.seeds)):
        sample = ALL_CASES[case](seed, options.data)
        for method in methods:
            run = partial(measure, method, sample, seed, options.device)
            record.run(run, case=case, seed=seed, method=method)
    if not options.only:
        record.publish(report(record, cases, options.seeds))
