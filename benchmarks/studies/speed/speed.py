"""Time of fits and criteria against peers and against bare linear algebra.

Each comparison maps a seed and a device to the seconds of "ours" and of the "peer", which is
whatever ours is measured against.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.generation import gen_candidates_scipy
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf

from benchmarks.common import Record, geometric_mean, study_parser, table, timed
from benchmarks.common.accuracy import relative_rmse
from benchmarks.peers.models import fit_botorch, predict
from benchmarks.problems.cube import to_bounds
from benchmarks.problems.timing import timing_data
from torchkrig import AdaptiveKriging, CombinedKriging, Kriging, RelaxedGP, problems
from torchkrig.acquisition import gen_candidates_lbfgs

SIZES = [(100, 20), (100, 100), (200, 50), (500, 20), (500, 100)]  # n and d of the cold fits
MODELS = (AdaptiveKriging, CombinedKriging)


def seconds_of(work: Callable, device: str, repeats: int = 3) -> float:
    _, seconds = timed(work, device, repeats)
    return seconds


def ready_to_predict(build: Callable, test_X: torch.Tensor):
    """Build a model and predict once, since a fit is not over until the model can."""
    model = build()
    predict(model, test_X[:1])
    return model


def cold_fits(n: int, d: int, seed: int, device: str) -> dict:
    """Time ``SingleTaskGP``, and each of ``MODELS`` under its name."""
    X, Y, test_X, _ = timing_data(n, d, seed, device)
    torch.manual_seed(seed)

    def seconds(build, repeats):
        return seconds_of(lambda: ready_to_predict(build, test_X), device, repeats)

    row = {"peer": seconds(partial(fit_botorch, SingleTaskGP, X, Y), repeats=1)}
    for Model in MODELS:
        row[Model.__name__] = seconds(partial(Model, X, Y), repeats=3)
    return row


def criterion_gradient(seed: int, device: str) -> dict:
    """Time LogEI and its gradient at ten points, with our model and with ``SingleTaskGP``."""
    X, Y, test_X, _ = timing_data(200, 50, seed, device)
    points = test_X[:10, None].clone().requires_grad_()
    criteria = {
        "peer": LogExpectedImprovement(fit_botorch(SingleTaskGP, X, Y), Y.max()),
        "ours": LogExpectedImprovement(AdaptiveKriging(X, Y, seed=seed).fit(), Y.max()),
    }

    def gradient(criterion):
        return torch.autograd.grad(criterion(points).sum(), points)

    least = dict.fromkeys(criteria, np.inf)
    for _ in range(5):  # in turns, so that both meet the same machine
        for name, criterion in criteria.items():
            seconds = seconds_of(partial(gradient, criterion), device, repeats=50)
            least[name] = min(least[name], seconds)
    return least


def candidates(seed: int, device: str) -> dict:
    """Time ``optimize_acqf`` with SciPy's L-BFGS-B and with ours, from the same starts."""
    X, Y, _, _ = timing_data(200, 50, seed, device)
    maximise = partial(
        optimize_acqf,
        LogExpectedImprovement(AdaptiveKriging(X, Y, seed=seed).fit(), Y.max()),
        bounds=torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])]),
        q=1,
        num_restarts=10,
        raw_samples=512,
        options={"seed": seed},
    )
    row = {}
    for name, generator in {"peer": gen_candidates_scipy, "ours": gen_candidates_lbfgs}.items():
        torch.manual_seed(seed)
        (_, value), seconds = timed(partial(maximise, gen_candidates=generator), device)
        row[name] = seconds
        row[f"{name}_value"] = float(value)
    return row


def batch_of_fits(seed: int, device: str) -> dict:
    """Time many small fits as one batch, and in a loop."""
    count = 64
    samples = [timing_data(50, 10, count * seed + i, device) for i in range(count)]
    X = torch.stack([sample[0] for sample in samples])
    Y = torch.stack([sample[1] for sample in samples])

    def one_by_one():
        return [AdaptiveKriging(X[i], Y[i], seed=seed).fit() for i in range(count)]

    return {
        "peer": seconds_of(one_by_one, device, repeats=1),
        "ours": seconds_of(lambda: AdaptiveKriging(X, Y, seed=seed).fit(), device),
    }


def bare_algebra(seed: int, device: str) -> dict:
    """Time a ``CombinedKriging`` fit, and the factorisations and inverses that it cannot avoid."""
    X, Y, _, _ = timing_data(1000, 50, seed, device)
    nodes = 31  # of the binary tree that combines 16 sub-models; each has a factorisation
    K = torch.exp(-torch.cdist(X, X)).expand(nodes, -1, -1).contiguous()
    return {
        "peer": seconds_of(lambda: torch.cholesky_inverse(torch.linalg.cholesky(K)), device),
        "ours": seconds_of(lambda: CombinedKriging(X, Y).fit(), device),
    }


def relaxation(seed: int, device: str) -> dict:
    """Time a ``RelaxedGP`` fit and a plain one, on Zakharov's function or a Matérn path."""
    X, _, _, _ = timing_data(150, 10, seed, device)
    problem = problems.MaternPath(10, 1.0, seed) if seed % 2 else problems.Zakharov(10)
    problem = problem.to(device)
    y = problem(to_bounds(problem, X))
    return {
        "peer": seconds_of(lambda: Kriging(X, y, seed=0).fit(), device),
        "ours": seconds_of(lambda: RelaxedGP(X, y, maximize=False, seed=0).fit(), device),
    }


def precision(seed: int, device: str) -> dict:
    """Return the time and the error in float32, as "ours", and in float64."""
    X, Y, test_X, test_y = timing_data(500, 50, seed, device)
    row = {}
    for name, dtype in {"peer": torch.float64, "ours": torch.float32}.items():
        build = partial(AdaptiveKriging, X, Y, seed=seed, dtype=dtype)
        model, seconds = timed(partial(ready_to_predict, build, test_X), device, repeats=3)
        mean, _ = predict(model, test_X)
        row[name] = seconds
        row[f"{name}_error"] = relative_rmse(mean, test_y)
    return row


# By its name in the record, each comparison and its label in the report.
COMPARISONS = {
    "criterion_gradient": (
        criterion_gradient,
        "LogEI and gradient at 10 points, 16 sub-models against `SingleTaskGP`",
    ),
    "batch_of_fits": (batch_of_fits, "64 fits at n = 50, d = 10 as one batch, against a loop"),
    "candidates": (candidates, "`gen_candidates_lbfgs` against SciPy's"),
    "floor": (
        bare_algebra,
        "`CombinedKriging` at n = 1,000 against 31 bare factorisations and inverses",
    ),
    "relaxation": (relaxation, "`RelaxedGP` choosing among 11 sets against one `Kriging` fit"),
    "precision": (precision, "`AdaptiveKriging` in float32 against float64"),
}


def ratio_row(label: str, runs: list[dict], our_field: str = "ours") -> list:
    ours = geometric_mean(run[our_field] for run in runs)
    theirs = geometric_mean(run["peer"] for run in runs)
    return [label, ours, theirs, theirs / ours]


def cold_fit_rows(record: Record, seeds: int) -> list[list]:
    """Return, for each model, a row over all sizes and then a row for each."""
    by_size = {}
    for n, d in SIZES:
        one_seed = partial(cold_fits, n, d, device=record.device)
        by_size[n, d] = record.run_seeds(one_seed, seeds, part="cold_fits", size=[n, d])
    all_runs = [run for runs in by_size.values() for run in runs]

    rows = []
    for Model in MODELS:
        name = Model.__name__
        rows.append(ratio_row(f"`{name}` fit against `SingleTaskGP`, all sizes", all_runs, name))
        rows += [ratio_row(f"- n = {n}, d = {d}", runs, name) for (n, d), runs in by_size.items()]
    return rows


def quality_sentence(runs: dict[str, list[dict]]) -> str:
    """Say what the two quicker ways lose."""
    errors = [
        f"from {run['peer_error']:.3g} to {run['ours_error']:.3g}" for run in runs["precision"]
    ]
    gaps = [f"{run['ours_value'] - run['peer_value']:+.3f}" for run in runs["candidates"]]
    return (
        f"float32 takes the relative error {', '.join(errors)}. "
        f"Our L-BFGS's log EI less SciPy's is {', '.join(gaps)}."
    )


def main(arguments: list[str]) -> None:
    options = study_parser("speed", __doc__, seeds=2).parse_args(arguments)
    record = Record(options)
    warnings.simplefilter("ignore")
    cold_fits(n=30, d=10, seed=1, device=options.device)  # warm-up

    rows = cold_fit_rows(record, options.seeds)
    runs = {}
    for part, (measure, label) in COMPARISONS.items():
        one_seed = partial(measure, device=options.device)
        runs[part] = record.run_seeds(one_seed, options.seeds, part=part)
        rows.append(ratio_row(label, runs[part]))
    times = table(["", "Our seconds", "Theirs", "Times faster"], rows)
    record.publish(f"{times}\n\n{quality_sentence(runs)}")
