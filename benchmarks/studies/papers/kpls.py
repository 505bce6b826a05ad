"""Bouhlel's tables A.2 and A.3, fitting time against SMT, and Lahire and Gruffaz's experiments."""

import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import scipy.stats
import torch
from botorch.test_functions import Griewank

import torchkrig
from benchmarks.common import Record, study_parser, table, timed
from benchmarks.peers.models import SMT
from benchmarks.problems.cube import latin_hypercube
from benchmarks.problems.prediction import made, matern_path, on_cube, wing_weight
from tests.reference import kpls_chains

SIZES = (50, 100, 200, 300)
# The mean relative errors in percent, for one to three components. None is illegible.
PAPER = {
    (20, "KPLS"): [(0.54, 0.53, 0.48, 0.45), (0.52, 0.48, 0.42, 0.38), (0.51, 0.46, 0.37, 0.35)],
    (20, "KPLSK"): [(0.59, 0.45, 0.20, 0.17), (0.58, 0.42, 0.18, 0.16), (0.58, 0.41, None, None)],
    (60, "KPLS"): [(0.92, 0.87, 0.82, 0.79), (0.91, 0.87, 0.78, 0.74), (0.92, 0.86, 0.78, 0.70)],
    (60, "KPLSK"): [(0.99, 0.90, 0.76, 0.66), (0.98, 0.88, 0.75, 0.60), (0.99, 0.88, 0.74, 0.61)],
}


def griewank_table(d, n):
    return made(on_cube(Griewank(d), (-5, 5)), d, n)


AGAINST_SMT = {
    "Griewank": griewank_table(50, 200),
    "Matérn path": made(matern_path(spread=0.7), 50, 200),
    "wing weight": made(wing_weight, 50, 200),
}
SAMPLED = {
    "Griewank, d = 20, n = 50": griewank_table(20, 50),
    "Matérn path, d = 20, n = 60": made(matern_path(spread=0.7), 20, 60),
    "wing weight, d = 20, n = 40": made(wing_weight, 20, 40),
}


def relative_error(model, T, truth):
    """Bouhlel's equation 16."""
    return float(100 * (model.predict(T)[0][:, 0] - truth).norm() / truth.norm())


def griewank(d, n, seed, device):
    X = torch.tensor(10 * latin_hypercube(n, d, seed) - 5, device=device)
    T = torch.tensor(np.random.default_rng(seed).uniform(-5, 5, (5000, d)), device=device)
    y, truth = (Griewank(d).to(device)(points) for points in (X, T))
    error = partial(relative_error, T=T, truth=truth)
    row = {
        name: [error(getattr(torchkrig, name)(X, y, num_components=h)) for h in (1, 2, 3)]
        for name in ("KPLS", "KPLSK")
    }
    # With one component θ only scales the lengthscales, so a scan finds the least error possible.
    scales = torchkrig.KPLS(X, y, num_components=1).lengthscales
    scan = (
        torchkrig.Kriging(X, y, kernel="gaussian", lengthscales=scales * 2 ** (i / 2))
        for i in range(-4, 8)
    )
    return row | {"checks": [error(SMT("KPLS", X, y, n_comp=1, n_start=1)), min(map(error, scan))]}


def against_smt(case, name, device):
    X, y, T, truth = (torch.tensor(part, device=device) for part in AGAINST_SMT[case](0))
    ours, seconds = timed(lambda: getattr(torchkrig, name)(X, y, num_components=3).fit(), device, 5)
    theirs, their_seconds = timed(lambda: SMT(name, X, y, n_comp=3))
    ratio = relative_error(ours, T, truth) / relative_error(theirs, T, truth)
    return {"seconds": seconds, "smt_seconds": their_seconds, "error_ratio": ratio}


def against_kriging(d, seed, device):
    """The error, then the CPU seconds, of KPLS, KPLS+K and full Kriging on 300 Griewank points."""
    X, y, T, truth = (torch.tensor(part, device=device) for part in griewank_table(d, 300)(seed))
    models = [M(X, y, num_components=3, seed=seed) for M in (torchkrig.KPLS, torchkrig.KPLSK)]
    errors, seconds = [], []
    for model in *models, torchkrig.Kriging(X, y, kernel="gaussian", seed=seed):
        start = time.process_time()
        model.fit()
        seconds.append(time.process_time() - start)
        errors.append(relative_error(model, T, truth))
    return {"figures": errors + seconds}


def sine(seed, device):
    """Thirteen points of sin(2πx) and a quadratic trend, with the paper's prior on σ²."""
    X, T = (torch.tensor(latin_hypercube(n, 1, seed + n), device=device) for n in (13, 50))
    y, T = (2 * torch.pi * X).sin(), 0.1 + 0.8 * T
    bayesian = partial(
        torchkrig.BayesianKPLS,
        X,
        y,
        trend="quadratic",
        prior=torchkrig.KPLSPrior(alpha=3, delta=15),
        seed=seed,
    )
    models = (
        torchkrig.KPLS(X, y, trend="quadratic"),
        bayesian(inference="map"),
        bayesian(inference="mean"),
    )
    return {
        "errors": [relative_error(model, T, (2 * torch.pi * T[:, 0]).sin()) for model in models]
    }


def transfer(n, seed, device):
    """The wing weight among 20 inputs, after 100 runs on a design space shifted by a tenth."""
    old, X, T = (latin_hypercube(size, 20, seed + size) for size in (100, n, 1000))
    y_old, y, truth = (torch.tensor(wing_weight(x, None), device=device) for x in (old + 0.1, X, T))
    old, X, T = (torch.tensor(x, device=device) for x in (old, X, T))
    prior = torchkrig.KPLSPrior.from_model(torchkrig.KPLS(old, y_old, seed=seed))
    return {
        "errors": [
            relative_error(torchkrig.BayesianKPLS(X, y, prior=p, seed=seed), T, truth)
            for p in (None, prior)
        ]
    }


def sampled(case, h, seed, device):
    """The least effective size among the θ; once, also how far they are from long chains."""
    X, y = (torch.tensor(part, device=device) for part in SAMPLED[case](100 + seed)[:2])
    Model = partial(torchkrig.BayesianKPLS, X, y, num_components=h, seed=seed)
    _, r_hat, size = Model().diagnostics
    row = {"size": size.min().item(), "r_hat": r_hat.max().item()}
    if seed or h < 3:
        return row
    mean, std = y.mean().item(), y.std().item()
    prior = torchkrig.KPLSPrior(mean, 3 * std, delta=0.01 * std**2, log_theta_mean=-2)
    model = Model(prior=prior)
    chains = kpls_chains(X.cpu(), y.cpu(), model.rotations.cpu(), prior, steps=2000)
    pairs = zip(model.theta_draws.log().flatten(0, 1).T.cpu(), chains.reshape(-1, h).T, strict=True)
    return row | {"gap": max(scipy.stats.ks_2samp(*pair).statistic for pair in pairs)}


def sampling_table(record, seeds, device):
    rows = []
    for case, h in product(SAMPLED, (1, 2, 3, 4)):
        key = {"part": "sampling", "case": case, "h": h}
        runs = [record.run(partial(sampled, case, h, s, device), seed=s, **key) for s in seeds]
        sizes, r_hat = [round(run["size"]) for run in runs], max(run["r_hat"] for run in runs)
        rows.append([case, h, round(np.median(sizes)), min(sizes), r_hat, runs[0].get("gap", "")])
    header = ["Median effective size", "Least", "Largest R-hat", "Gap to long chains"]
    return table(["Case", "h", *header], rows)


def main(arguments):
    options = study_parser("kpls", __doc__, seeds=10)
    options.add_argument("--skip-smt", action="store_true", help="leave out the timed part")
    options = options.parse_args(arguments)
    record, device, seeds = Record(options), options.device, range(options.seeds)
    warnings.simplefilter("ignore")

    def mean(measure, field, seeds=seeds, **key):
        runs = [record.run(partial(measure, seed, device), seed=seed, **key) for seed in seeds]
        return np.mean([run[field] for run in runs], 0).tolist()

    rows, ratios = [], []
    for (d, name), printed in PAPER.items():
        errors = [mean(partial(griewank, d, n), name, part="griewank", d=d, n=n) for n in SIZES]
        for h, papers in enumerate(printed):
            pairs = [(own[h], paper) for own, paper in zip(errors, papers, strict=True)]
            ratios += [own / paper for own, paper in pairs if paper]
            rows.append([d, name, h + 1, *(f"{own:.2f} ({paper or '?'})" for own, paper in pairs)])
    for d in (20, 60):
        checks = [mean(partial(griewank, d, n), "checks", part="griewank", d=d, n=n) for n in SIZES]
        for i, name in enumerate(["SMT's KPLS", "KPLS, θ chosen on the test set"]):
            rows.append([d, name, 1, *(f"{errors[i]:.2f}" for errors in checks)])
    parts = [
        table(["d", "Model", "h", *(f"n = {n}" for n in SIZES)], rows),
        f"Ours is {min(ratios):.2f} to {max(ratios):.2f} times the paper's, in brackets; "
        f"{sum(r <= 1.2 for r in ratios)} of {len(ratios)} cells are within 1.2.",
    ]

    rows = [
        [d, *mean(partial(against_kriging, d), "figures", seeds[:3], part="kriging", d=d)]
        for d in (20, 60)
    ]
    header = ["Error (%), KPLS", "KPLSK", "Kriging", "Seconds, KPLS", "KPLSK", "Kriging"]
    parts.append(table(["d, at n = 300", *header], rows))

    errors = mean(sine, "errors", range(3 * options.seeds), part="sine")
    names = ["KPLS", "BayesianKPLS, map", "BayesianKPLS, mean"]
    parts.append(
        table(["Sine", "Error (%)", "Paper"], zip(names, errors, (4.2, 4.4, 7.3), strict=True))
    )
    rows = [[n, *mean(partial(transfer, n), "errors", part="transfer", n=n)] for n in (10, 20, 40)]
    parts.append(table(["n", "Error (%), default prior", "Prior from the related design"], rows))
    parts.append(sampling_table(record, seeds, device))

    rows = []
    # SMT's KPLSK takes minutes, so it gets one case.
    timings = [*(("KPLS", case) for case in AGAINST_SMT), ("KPLSK", "Griewank")]
    for name, case in () if options.skip_smt else timings:
        measure = partial(against_smt, case, name, device)
        run = record.run(measure, part="smt", model=name, case=case)
        ours, theirs = run["seconds"], run["smt_seconds"]
        rows.append([name, case, ours, theirs, theirs / ours, run["error_ratio"]])
    parts += [
        table(["Model", "Case", "Seconds", "SMT's", "Times faster", "Error over SMT's"], rows)
    ] * bool(rows)
    record.publish("\n\n".join(parts))
