"""The CPU against the GPU, for fits, predictions and a step of a search."""

import sys
from functools import partial

import torch

import torchkrig
from benchmarks.common import Record, parser, table, timed
from benchmarks.speed import problem
from torchkrig.search.surrogate import SEARCHING


def measure(n, device, dtype):
    X, Y, T, _ = problem(n, 50, 0, device)
    row = {}
    for name in ("AdaptiveKriging", "CombinedKriging"):
        build = partial(getattr(torchkrig, name), seed=0, dtype=getattr(torch, dtype))
        build(X[:30], Y[:30]).predict(T[:2])  # warm-up
        model, row[f"{name} fit"] = timed(lambda build=build: build(X, Y).fit(), device)
        _, row[f"{name}, 1,000 predictions"] = timed(partial(model.predict, T), device)
    factory = partial(SEARCHING, bounds=[(0, 1)] * 50, dtype=getattr(torch, dtype))
    optimizer = torchkrig.Optimizer(
        [(0, 1)] * 50, initial=(X, Y), model=factory, device=device, seed=0
    )
    return {"seconds": row | {"first proposal": timed(optimizer.ask, device)[1]}}


def main():
    options = parser(__doc__)
    options.add_argument("--sizes", nargs="+", type=int, default=[200, 1000, 2000])
    options.set_defaults(device="cuda", threads=torch.get_num_threads())
    options = options.parse_args()
    record, rows = Record("gpu", options), []
    settings = [("cpu", "float64"), (options.device, "float64"), (options.device, "float32")]
    for n in options.sizes:
        runs = [record.run(partial(measure, n, *s), n=n, device=s[0], dtype=s[1]) for s in settings]
        rows += [[work, n, *(run["seconds"][work] for run in runs)] for work in runs[0]["seconds"]]
        print(
            f"n = {n}: {runs[-1]['peak_mib']} MiB at the peak on {runs[-1]['hardware']}",
            file=sys.stderr,
        )
    print(table(["Seconds", "n", *(" ".join(setting) for setting in settings)], rows))


if __name__ == "__main__":
    main()
