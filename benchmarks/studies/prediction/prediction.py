"""Accuracy, calibration and fitting time of the models against BoTorch's and SMT's."""

import warnings
from functools import partial

import numpy as np
import torch

import torchkrig
from benchmarks.common import Record, geometric_mean, study_parser, table, timed
from benchmarks.peers.models import SMT, fit_botorch, predict
from benchmarks.problems.prediction import CASES, FURTHER_CASES
from torchkrig import scores

METHODS = {
    "AdaptiveKriging": lambda X, Y: torchkrig.AdaptiveKriging(X, Y).fit(),
    "CombinedKriging": lambda X, Y: torchkrig.CombinedKriging(X, Y).fit(),
    "SingleTaskGP": lambda X, Y: fit_botorch("SingleTaskGP", X, Y),
    "SAAS": lambda X, Y: fit_botorch("EnsembleMapSaasSingleTaskGP", X, Y),
    "SMT KPLS": lambda X, Y: SMT("KPLS", X, Y, n_comp=min(3, X.shape[1]), eval_noise=True),
}


def measure(method, data, seed, device):
    X, y, T, truth = (torch.tensor(part, device=device) for part in data)
    Y, repeats = y.unsqueeze(-1), 3 if method.endswith("Kriging") else 1

    def fit():
        torch.manual_seed(seed)
        model = METHODS[method](X, Y)
        predict(model, T[:1])  # A fit is not over until the model can predict.
        return model

    model, seconds = timed(fit, device, repeats)
    mean, std = predict(model, T)
    row = {
        "d": X.shape[1],
        "error": float((mean - truth).square().mean().sqrt() / truth.std()),
        "crps": float(scores.crps(mean, std, truth).mean() / truth.std()),
        "coverage": float(scores.coverage(mean, std, truth)),
        "seconds": seconds,
    }
    if method == "AdaptiveKriging":
        more = torch.cat([X, T[:1]]), torch.cat([y, truth[:1]])
        _, row["refit_seconds"] = timed(lambda: predict(model.refit(*more), T[:1]), device, repeats)
    return row


def report(record, cases, methods, seeds):
    def runs(case, method, field):
        return [r[field] for r in record.rows(case=case, method=method) if r["seed"] < seeds]

    def mean(case, method, field="error"):
        return geometric_mean(runs(case, method, field))

    def ratios(method, peer, field="error"):
        return [mean(case, method, field) / mean(case, peer, field) for case in cases]

    rows = [[case, *(mean(case, method) for method in methods)] for case in cases]
    summaries = {
        "Error over SingleTaskGP's": lambda m: geometric_mean(ratios(m, "SingleTaskGP")),
        "The same, median case": lambda m: float(np.median(ratios(m, "SingleTaskGP"))),
        "The same, worst case": lambda m: max(ratios(m, "SingleTaskGP")),
        "Error over SAAS's": lambda m: geometric_mean(ratios(m, "SAAS")),
        "CRPS over SingleTaskGP's": lambda m: geometric_mean(ratios(m, "SingleTaskGP", "crps")),
        "Mean miss of 90% coverage": lambda m: float(
            np.mean([abs(np.mean(runs(case, m, "coverage")) - 0.9) for case in cases])
        ),
    }
    rows += [[f"**{name}**", *map(summary, methods)] for name, summary in summaries.items()]
    text = table(["Case", *methods], rows)
    if cases[0] not in CASES:
        return text
    wide = [case for case in cases if runs(case, "SingleTaskGP", "d")[0] >= 18]
    peer = geometric_mean(mean(case, "SingleTaskGP", "seconds") for case in wide)
    cold, warm = (
        geometric_mean(mean(case, "AdaptiveKriging", field) for case in wide)
        for field in ("seconds", "refit_seconds")
    )
    return (
        f"{text}\n\nOn the {len(wide)} cases with 18 inputs or more, `SingleTaskGP` takes "
        f"{peer:.1f} s. `AdaptiveKriging` fits {peer / cold:.0f} times faster, and refits after "
        f"one new point {peer / warm:.0f} times faster."
    )


def main(arguments):
    options = study_parser("prediction", __doc__)
    options.add_argument("--data", help="folder of the eight tables; without it they are left out")
    options.add_argument("--only", nargs="+", choices=METHODS, help="record these, with no report")
    options.add_argument("--cases", nargs="+", help="with --only, record these alone")
    options = options.parse_args(arguments)
    record, methods = Record(options), options.only or list(METHODS)
    warnings.simplefilter("ignore")
    for method in methods:
        measure(method, CASES["branin2"](0), 0, options.device)  # warm-up
    reports = []
    for cases in (CASES, FURTHER_CASES):
        present = [name for name, case in cases.items() if case(0, options.data) is not None]
        for name in [name for name in present if name in (options.cases or present)]:
            for seed in range(options.seeds):
                data = cases[name](seed, options.data)
                for method in methods:
                    key = {"case": name, "seed": seed, "method": method}
                    record.run(partial(measure, method, data, seed, options.device), **key)
        if not options.only:
            reports.append(report(record, present, methods, options.seeds))
    if reports:
        record.publish("\n\nFurther cases:\n\n".join(reports))
