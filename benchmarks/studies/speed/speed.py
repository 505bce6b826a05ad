"""Time against peers and against bare linear algebra. Run it on a quiet machine."""

import warnings
from functools import partial

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.generation import gen_candidates_scipy
from botorch.optim import optimize_acqf

import torchkrig
from benchmarks.common import Record, geometric_mean, study_parser, table, timed
from benchmarks.peers.models import fit_botorch, predict
from benchmarks.problems.prediction import made, matern_path, wing_weight
from torchkrig.acquisition import gen_candidates_lbfgs

SIZES = [(100, 20), (100, 100), (200, 50), (500, 20), (500, 100)]
FUNCTIONS = [matern_path(spread=0.7), wing_weight]


def problem(n, d, seed, device):
    """Even seeds give a Matérn path, and odd ones the wing weight among idle inputs."""
    X, y, T, truth = (torch.tensor(t, device=device) for t in made(FUNCTIONS[seed % 2], d, n)(seed))
    return X, y.unsqueeze(-1), T, truth


def ready(fit, T):
    model = fit()
    predict(model, T[:1])
    return model


def cold_fits(n, d, seed, device):
    X, Y, T, _ = problem(n, d, seed, device)
    torch.manual_seed(seed)
    row = {"peer": timed(partial(ready, partial(fit_botorch, "SingleTaskGP", X, Y), T), device)[1]}
    for name in ("AdaptiveKriging", "CombinedKriging"):
        row[name] = timed(partial(ready, partial(getattr(torchkrig, name), X, Y), T), device, 3)[1]
    return row


def criterion_gradient(seed, device):
    X, Y, T, _ = problem(200, 50, seed, device)
    points, row = T[:10, None].clone().requires_grad_(), {}

    def step(criterion):
        return torch.autograd.grad(criterion(points).sum(), points)

    models = {
        "peer": fit_botorch("SingleTaskGP", X, Y),
        "ours": torchkrig.AdaptiveKriging(X, Y, seed=seed).fit(),
    }
    for _ in range(5):  # in turns, so that both meet the same machine
        for name, model in models.items():
            seconds = timed(partial(step, LogExpectedImprovement(model, Y.max())), device, 50)[1]
            row[name] = min(seconds, row.get(name, np.inf))
    return row


def candidates(seed, device):
    """``optimize_acqf`` with SciPy's L-BFGS-B and with ours, from the same starts."""
    X, Y, *_ = problem(200, 50, seed, device)
    criterion = LogExpectedImprovement(torchkrig.AdaptiveKriging(X, Y, seed=seed).fit(), Y.max())
    search = partial(
        optimize_acqf, criterion, torch.stack([0 * X[0], 0 * X[0] + 1]), 1, 10, 512, {"seed": seed}
    )
    row = {}
    for name, method in ("peer", gen_candidates_scipy), ("ours", gen_candidates_lbfgs):
        torch.manual_seed(seed)
        (_, value), row[name] = timed(partial(search, gen_candidates=method), device)
        row[f"{name}_value"] = float(value)
    return row


def batch_of_fits(seed, device):
    tables = [problem(50, 10, 64 * seed + i, device)[:2] for i in range(64)]
    X, Y = map(torch.stack, zip(*tables, strict=True))
    build = partial(torchkrig.AdaptiveKriging, seed=seed)
    return {
        "peer": timed(lambda: [build(*table).fit() for table in tables], device)[1],
        "ours": timed(lambda: build(X, Y).fit(), device, 3)[1],
    }


def floor(seed, device):
    X, Y, *_ = problem(1000, 50, seed, device)
    K = torch.exp(-torch.cdist(X, X)).expand(31, -1, -1).contiguous()
    bare = timed(lambda: torch.cholesky_inverse(torch.linalg.cholesky(K)), device, 3)[1]
    return {
        "peer": bare,
        "ours": timed(lambda: torchkrig.CombinedKriging(X, Y).fit(), device, 3)[1],
    }


def relaxation(seed, device):
    X = problem(150, 10, seed, device)[0]
    function = (torchkrig.problems.Zakharov(10), torchkrig.problems.MaternPath(10, 1.0, seed))[
        seed % 2
    ].to(device)
    y = function(torch.lerp(*function.bounds, X))
    models = {"peer": torchkrig.Kriging, "ours": partial(torchkrig.RelaxedGP, maximize=False)}
    return {
        name: timed(lambda m=m: m(X, y, seed=0).fit(), device, 3)[1] for name, m in models.items()
    }


def precision(seed, device):
    """The error and the time in float32 over those in float64."""
    X, Y, T, truth = problem(500, 50, seed, device)
    row = {}
    for name, dtype in ("peer", torch.float64), ("ours", torch.float32):
        fit = partial(torchkrig.AdaptiveKriging, X, Y, seed=seed, dtype=dtype)
        model, row[name] = timed(partial(ready, fit, T), device, 3)
        row[f"{name}_error"] = float(
            (predict(model, T)[0] - truth).square().mean().sqrt() / truth.std()
        )
    return row


LABELS = {
    criterion_gradient: "LogEI and gradient at 10 points, 16 sub-models against `SingleTaskGP`",
    batch_of_fits: "64 fits at n = 50, d = 10 as one batch, against a loop",
    candidates: "`gen_candidates_lbfgs` against SciPy's",
    floor: "`CombinedKriging` at n = 1,000 against 31 bare factorisations and inverses",
    relaxation: "`RelaxedGP` choosing among 11 sets against one `Kriging` fit",
    precision: "`AdaptiveKriging` in float32 against float64",
}


def main(arguments):
    options = study_parser("speed", __doc__, seeds=2).parse_args(arguments)
    record, device = Record(options), options.device
    warnings.simplefilter("ignore")
    cold_fits(30, 10, 1, device)  # warm-up

    def runs(measure, *size):
        seeds = range(options.seeds)
        key = {"part": measure.__name__, "size": list(size)}
        return [record.run(partial(measure, *size, s, device), seed=s, **key) for s in seeds]

    def compare(label, rows, ours="ours"):
        mine, theirs = (geometric_mean(row[name] for row in rows) for name in (ours, "peer"))
        return [label, mine, theirs, theirs / mine]

    fits, rows = {size: runs(cold_fits, *size) for size in SIZES}, []
    for name in ("AdaptiveKriging", "CombinedKriging"):
        label = f"`{name}` fit against `SingleTaskGP`, all sizes"
        rows.append(compare(label, sum(fits.values(), []), name))
        rows += [compare(f"- n = {n}, d = {d}", own, name) for (n, d), own in fits.items()]
    rows += [compare(label, runs(measure)) for measure, label in LABELS.items()]
    errors = ", ".join(
        f"from {r['peer_error']:.3g} to {r['ours_error']:.3g}" for r in runs(precision)
    )
    gaps = ", ".join(f"{r['ours_value'] - r['peer_value']:+.3f}" for r in runs(candidates))
    notes = (
        f"float32 takes the relative error {errors}. Our L-BFGS's log EI less SciPy's is {gaps}."
    )
    record.publish(f"{table(['', 'Our seconds', 'Theirs', 'Times faster'], rows)}\n\n{notes}")
