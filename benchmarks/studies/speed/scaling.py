"""How time and memory grow with n, d and p. Each size runs in a fresh process."""

from functools import partial
from itertools import product
from typing import NamedTuple

import torch

import torchkrig
from benchmarks.common import (
    Record,
    in_new_process,
    peak_mib,
    study_parser,
    table,
    timed,
    use_threads,
)


class Size(NamedTuple):
    """The rows, inputs and sub-models of a fit, and the points that it predicts."""

    n: int
    d: int = 50
    p: int = 16
    test_points: int = 2000


SIZES = [
    Size(n=500),
    Size(n=1000),
    Size(n=2000, test_points=20_000),
    Size(n=5000),
    Size(n=500, d=250),
    Size(n=500, d=1000),
    Size(n=500, p=64),
    Size(n=500, p=128),
]
MOST_ROWS = {"AdaptiveKriging": 5000, "CombinedKriging": 2000}  # More takes ten minutes.


def smooth_function(X: torch.Tensor) -> torch.Tensor:
    """Return a wave along one direction in ten inputs, plus a bowl in twenty."""
    phase = (3 * X[:, :10] / torch.arange(1, 11, device=X.device)).sum(dim=-1)
    bowl = X[:, :20].square().mean(dim=-1)
    return phase.sin() + bowl


def measure(name: str, size: Size, seed: int, device: str, threads: int) -> dict:
    """Fit the model called ``name``, and predict. Only in a new process is the memory its own.

    Returns:
        The seconds to "fit", the milliseconds to "predict" a point, the sub-models "kept", the
        relative "error", and the peak memory before the fit and after it.
    """
    use_threads(threads)
    torch.manual_seed(seed)
    n = size.n
    X = torch.rand(n + size.test_points, size.d, dtype=torch.float64).to(device)
    y = smooth_function(X)
    build = partial(getattr(torchkrig, name), num_submodels=size.p, seed=seed)
    build(X[:30], y[:30]).predict(X[:2])  # warm-up

    idle = peak_mib(device)
    model, fit_seconds = timed(lambda: build(X[:n], y[:n]).fit(), device)
    (mean, _), predict_seconds = timed(lambda: model.predict(X[n:]), device)
    peak = peak_mib(device)
    rmse = (mean[:, 0] - y[n:]).square().mean().sqrt()
    return {
        "fit": fit_seconds,
        "predict": 1e3 * predict_seconds / size.test_points,
        "kept": model.weights.shape[-1],
        "error": float(rmse / y.std()),
        "idle_mib": round(idle),
        "peak_mib": round(peak),
    }


def main(arguments: list[str]) -> None:
    parser = study_parser("scaling", __doc__, without=("--seeds",))
    parser.add_argument("--models", nargs="+", choices=MOST_ROWS, help="run these, at every size")
    options = parser.parse_args(arguments)
    record = Record(options)

    rows = []
    for name, size in product(options.models or MOST_ROWS, SIZES):
        if size.n > MOST_ROWS[name] and not options.models:
            continue
        work = partial(measure, name, size, seed=0, device=options.device, threads=options.threads)
        run = record.run(partial(in_new_process, work), model=name, n=size.n, d=size.d, p=size.p)
        figures = [run[field] for field in ("kept", "error", "fit", "predict", "peak_mib")]
        rows.append([name, size.n, size.d, *figures, run["peak_mib"] - run["idle_mib"]])
    header = ["Model", "n", "d", "p", "Error", "Fit (s)", "Predict (ms a point)", "Peak (MiB)"]
    record.publish(table([*header, "Above idle"], rows))
