"""Bouhlel's tables A.2 and A.3, fitting time against SMT, and Lahire and Gruffaz's experiments."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import scipy.stats
import torch
from botorch.test_functions import Griewank

from benchmarks.common import Record, study_parser, table, timed
from benchmarks.peers.models import SMT
from benchmarks.problems.cube import latin_hypercube
from benchmarks.problems.functions import from_botorch, matern_path, wing_weight
from benchmarks.problems.prediction import Case, synthetic
from tests.reference import kpls_chains
from torchkrig import KPLS, KPLSK, BayesianKPLS, KPLSPrior, Kriging

MODELS = {"KPLS": KPLS, "KPLSK": KPLSK}
DIMS = (20, 60)
SIZES = (50, 100, 200, 300)

# Bouhlel's mean relative errors in percent: for one to three components, at each of the sizes.
# None is illegible.
PAPER = {
    (20, "KPLS"): [(0.54, 0.53, 0.48, 0.45), (0.52, 0.48, 0.42, 0.38), (0.51, 0.46, 0.37, 0.35)],
    (20, "KPLSK"): [(0.59, 0.45, 0.20, 0.17), (0.58, 0.42, 0.18, 0.16), (0.58, 0.41, None, None)],
    (60, "KPLS"): [(0.92, 0.87, 0.82, 0.79), (0.91, 0.87, 0.78, 0.74), (0.92, 0.86, 0.78, 0.70)],
    (60, "KPLSK"): [(0.99, 0.90, 0.76, 0.66), (0.98, 0.88, 0.75, 0.60), (0.99, 0.88, 0.74, 0.61)],
}
CLOSE_RATIO = 1.2  # of our error to the paper's
# Lahire and Gruffaz's errors on the sine, in percent.
PAPER_SINE = {"KPLS": 4.2, "BayesianKPLS, map": 4.4, "BayesianKPLS, mean": 7.3}


def griewank_case(d: int, n: int) -> Case:
    return synthetic(from_botorch(Griewank(d), (-5, 5)), d, n)


TIMED_CASES = {
    "Griewank": griewank_case(d=50, n=200),
    "Matérn path": synthetic(matern_path(spread=0.7), d=50, n=200),
    "wing weight": synthetic(wing_weight, d=50, n=200),
}
SAMPLED_CASES = {
    "Griewank, d = 20, n = 50": griewank_case(d=20, n=50),
    "Matérn path, d = 20, n = 60": synthetic(matern_path(spread=0.7), d=20, n=60),
    "wing weight, d = 20, n = 40": synthetic(wing_weight, d=20, n=40),
}


def relative_error(model, test_X: torch.Tensor, test_y: torch.Tensor) -> float:
    """Return the error of Bouhlel's equation 16, in percent."""
    mean, _ = model.predict(test_X)
    return float(100 * (mean[:, 0] - test_y).norm() / test_y.norm())


def mean_figures(record: Record, measure: Callable, field: str, seeds: int, **key) -> list[float]:
    """Return the mean over the seeds of the list that ``measure`` records as ``field``."""
    runs = record.run_seeds(partial(measure, device=record.device), seeds, **key)
    return np.mean([run[field] for run in runs], axis=0).tolist()


def measure_griewank(d: int, n: int, seed: int, device: str) -> dict:
    """Return each model's errors with one to three components, and two "checks" with one.

    The checks are the error of SMT's KPLS, and the least error that any θ gives.
    """
    function = Griewank(d).to(device)
    X = torch.tensor(10 * latin_hypercube(n, d, seed) - 5, device=device)
    test_X = torch.tensor(np.random.default_rng(seed).uniform(-5, 5, (5000, d)), device=device)
    y = function(X)
    error = partial(relative_error, test_X=test_X, test_y=function(test_X))
    row = {}
    for name, Model in MODELS.items():
        row[name] = [error(Model(X, y, num_components=h)) for h in (1, 2, 3)]

    # With one component θ only scales the lengthscales, so a scan finds the least error possible.
    lengthscales = KPLS(X, y, num_components=1).lengthscales
    smt_error = error(SMT("KPLS", X, y, n_comp=1, n_start=1))
    factors = [2 ** (i / 2) for i in range(-4, 8)]
    least_error = min(
        error(Kriging(X, y, kernel="gaussian", lengthscales=lengthscales * factor))
        for factor in factors
    )
    return row | {"checks": [smt_error, least_error]}


def griewank_errors(record: Record, d: int, field: str, seeds: int) -> np.ndarray:
    """Return the mean errors recorded as ``field``: a row for each, with a column for each size."""
    columns = []
    for n in SIZES:
        measure = partial(measure_griewank, d, n)
        columns.append(mean_figures(record, measure, field, seeds, part="griewank", d=d, n=n))
    return np.transpose(columns)


def griewank_report(record: Record, seeds: int) -> str:
    """Set our errors beside those of Bouhlel's tables, with the two checks below them."""
    rows = []
    ratios = []
    for (d, name), printed in PAPER.items():
        errors = griewank_errors(record, d, name, seeds)
        for index in range(len(printed)):
            pairs = list(zip(errors[index], printed[index], strict=True))
            ratios += [ours / paper for ours, paper in pairs if paper]
            cells = [f"{ours:.2f} ({paper or '?'})" for ours, paper in pairs]
            rows.append([d, name, index + 1, *cells])
    for d in DIMS:
        labels = ["SMT's KPLS", "KPLS, θ chosen on the test set"]
        for label, errors in zip(labels, griewank_errors(record, d, "checks", seeds), strict=True):
            rows.append([d, label, 1, *(f"{error:.2f}" for error in errors)])

    header = ["d", "Model", "h", *(f"n = {n}" for n in SIZES)]
    close = sum(ratio <= CLOSE_RATIO for ratio in ratios)
    return (
        f"{table(header, rows)}\n\n"
        f"Ours is {min(ratios):.2f} to {max(ratios):.2f} times the paper's, in brackets; "
        f"{close} of {len(ratios)} cells are within {CLOSE_RATIO}."
    )


def measure_against_kriging(d: int, seed: int, device: str) -> dict:
    """Return the errors, then the CPU seconds, of KPLS, KPLS+K and Kriging on Griewank."""
    X, y, test_X, test_y = griewank_case(d, n=300)(seed).tensors(device)
    models = [
        KPLS(X, y, num_components=3, seed=seed),
        KPLSK(X, y, num_components=3, seed=seed),
        Kriging(X, y, kernel="gaussian", seed=seed),
    ]
    errors = []
    seconds = []
    for model in models:
        began = time.process_time()
        model.fit()
        seconds.append(time.process_time() - began)
        errors.append(relative_error(model, test_X, test_y))
    return {"figures": errors + seconds}


def kriging_table(record: Record, seeds: int) -> str:
    rows = []
    for d in DIMS:
        measure = partial(measure_against_kriging, d)
        rows.append([d, *mean_figures(record, measure, "figures", seeds, part="kriging", d=d)])
    header = ["Error (%), KPLS", "KPLSK", "Kriging", "Seconds, KPLS", "KPLSK", "Kriging"]
    return table(["d, at n = 300", *header], rows)


def measure_sine(seed: int, device: str) -> dict:
    """Return the errors of the ``PAPER_SINE`` models on sin(2πx), from thirteen points.

    The quadratic trend and the prior on σ² are the paper's.
    """

    def design(n):
        return torch.tensor(latin_hypercube(n, 1, seed + n), device=device)

    X = design(13)
    y = (2 * torch.pi * X).sin()
    test_X = 0.1 + 0.8 * design(50)  # away from the ends
    test_y = (2 * torch.pi * test_X[:, 0]).sin()
    prior = KPLSPrior(alpha=3, delta=15)
    models = [
        KPLS(X, y, trend="quadratic"),
        BayesianKPLS(X, y, trend="quadratic", prior=prior, seed=seed, inference="map"),
        BayesianKPLS(X, y, trend="quadratic", prior=prior, seed=seed, inference="mean"),
    ]
    return {"errors": [relative_error(model, test_X, test_y) for model in models]}


def sine_table(record: Record, seeds: int) -> str:
    errors = mean_figures(record, measure_sine, "errors", seeds, part="sine")
    rows = zip(PAPER_SINE, errors, PAPER_SINE.values(), strict=True)
    return table(["Sine", "Error (%)", "Paper"], rows)


def measure_transfer(n: int, seed: int, device: str) -> dict:
    """Return the errors with the default prior, and with one learned from an earlier design.

    The function is the wing weight among 20 inputs. The earlier space is shifted by a tenth.
    """

    def sample(size, shift=0.0):
        X = latin_hypercube(size, 20, seed + size)
        y = wing_weight(X + shift, rng=None)
        return torch.tensor(X, device=device), torch.tensor(y, device=device)

    earlier_X, earlier_y = sample(100, shift=0.1)
    X, y = sample(n)
    test_X, test_y = sample(1000)
    learned = KPLSPrior.from_model(KPLS(earlier_X, earlier_y, seed=seed))
    models = [BayesianKPLS(X, y, prior=prior, seed=seed) for prior in (None, learned)]
    return {"errors": [relative_error(model, test_X, test_y) for model in models]}


def transfer_table(record: Record, seeds: int) -> str:
    rows = []
    for n in (10, 20, 40):
        measure = partial(measure_transfer, n)
        rows.append([n, *mean_figures(record, measure, "errors", seeds, part="transfer", n=n)])
    return table(["n", "Error (%), default prior", "Prior from the related design"], rows)


def gap_to_long_chains(X: torch.Tensor, y: torch.Tensor, h: int, seed: int) -> float:
    """Return the largest Kolmogorov-Smirnov distance of a log θ from the tests' own sampler's."""
    mean = y.mean().item()
    std = y.std().item()
    prior = KPLSPrior(mean, 3 * std, delta=0.01 * std**2, log_theta_mean=-2)
    model = BayesianKPLS(X, y, num_components=h, seed=seed, prior=prior)
    chains = kpls_chains(X.cpu(), y.cpu(), model.rotations.cpu(), prior, steps=2000)
    our_draws = model.theta_draws.log().reshape(-1, h).cpu()
    long_draws = chains.reshape(-1, h)
    return max(scipy.stats.ks_2samp(our_draws[:, i], long_draws[:, i]).statistic for i in range(h))


def measure_sampling(case: str, h: int, seed: int, device: str) -> dict:
    """Return the least effective "size" and the largest "r_hat" among the ``h`` parameters θ."""
    X, y, _, _ = SAMPLED_CASES[case](100 + seed).tensors(device)
    _, r_hat, size = BayesianKPLS(X, y, num_components=h, seed=seed).diagnostics
    row = {"size": size.min().item(), "r_hat": r_hat.max().item()}
    if seed == 0 and h >= 3:  # Long chains are slow, so only the hard cases get them, once.
        row["gap"] = gap_to_long_chains(X, y, h, seed)
    return row


def sampling_table(record: Record, seeds: int) -> str:
    """Show how well ``BayesianKPLS``'s chains mix, with one to four components."""
    rows = []
    for case, h in product(SAMPLED_CASES, (1, 2, 3, 4)):
        one_seed = partial(measure_sampling, case, h, device=record.device)
        runs = record.run_seeds(one_seed, seeds, part="sampling", case=case, h=h)
        sizes = [round(run["size"]) for run in runs]
        r_hat = max(run["r_hat"] for run in runs)
        rows.append([case, h, round(np.median(sizes)), min(sizes), r_hat, runs[0].get("gap", "")])
    header = ["Median effective size", "Least", "Largest R-hat", "Gap to long chains"]
    return table(["Case", "h", *header], rows)


def measure_against_smt(case: str, name: str, device: str) -> dict:
    X, y, test_X, test_y = TIMED_CASES[case](0).tensors(device)
    ours, seconds = timed(lambda: MODELS[name](X, y, num_components=3).fit(), device, repeats=5)
    theirs, smt_seconds = timed(lambda: SMT(name, X, y, n_comp=3))
    ratio = relative_error(ours, test_X, test_y) / relative_error(theirs, test_X, test_y)
    return {"seconds": seconds, "smt_seconds": smt_seconds, "error_ratio": ratio}


def smt_table(record: Record) -> str:
    timings = [("KPLS", case) for case in TIMED_CASES]
    timings.append(("KPLSK", "Griewank"))  # SMT's KPLSK takes minutes, so it gets one case.
    rows = []
    for name, case in timings:
        measure = partial(measure_against_smt, case, name, record.device)
        run = record.run(measure, part="smt", model=name, case=case)
        speed_up = run["smt_seconds"] / run["seconds"]
        rows.append([name, case, run["seconds"], run["smt_seconds"], speed_up, run["error_ratio"]])
    return table(["Model", "Case", "Seconds", "SMT's", "Times faster", "Error over SMT's"], rows)


def main(arguments: list[str]) -> None:
    seeds_help = "runs of each case; the sine has thrice as many, Kriging 3 at most, SMT's times 1"
    parser = study_parser("kpls", __doc__, seeds=10, seeds_help=seeds_help)
    parser.add_argument("--skip-smt", action="store_true", help="leave out the timed part")
    options = parser.parse_args(arguments)
    record = Record(options)
    warnings.simplefilter("ignore")

    parts = [
        griewank_report(record, options.seeds),
        kriging_table(record, min(options.seeds, 3)),
        sine_table(record, 3 * options.seeds),
        transfer_table(record, options.seeds),
        sampling_table(record, options.seeds),
    ]
    if not options.skip_smt:
        parts.append(smt_table(record))
    record.publish("\n\n".join(parts))
