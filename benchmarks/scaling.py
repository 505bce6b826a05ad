"""How time and memory grow with n, d and p. Each size runs in a fresh process."""

import multiprocessing
from functools import partial

import torch

import torchkrig
from benchmarks.common import Record, parser, peak_mib, table, timed

# (n, d, p, points to predict)
SIZES = [(n, 50, 16, 2_000) for n in (500, 1000, 5000)] + [(2000, 50, 16, 20_000)]
SIZES += [(500, d, 16, 2_000) for d in (250, 1000)] + [(500, 50, p, 2_000) for p in (64, 128)]


def measure(name, n, d, p, count, device, threads):
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    X = torch.rand(n + count, d, dtype=torch.float64).to(device)
    y = (3 * X[:, :10] / torch.arange(1, 11, device=device)).sum(-1).sin() + X[
        :, :20
    ].square().mean(-1)
    build = partial(getattr(torchkrig, name), num_submodels=p, seed=0)
    build(X[:30], y[:30]).predict(X[:2])  # warm-up
    model, fit = timed(lambda: build(X[:n], y[:n]).fit(), device)
    _, predict = timed(lambda: model.predict(X[n:]), device)
    return {"fit": fit, "predict": 1e3 * predict / count, "peak_mib": round(peak_mib(device))}


def in_new_process(*arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, arguments)


def main():
    options = parser(__doc__)
    options.add_argument("--models", nargs="+", default=["AdaptiveKriging"])
    options = options.parse_args()
    record, rows = Record("scaling", options), []
    for name in options.models:
        for n, d, p, count in sorted(SIZES, key=lambda size: (size[2], size[1], size[0])):
            run = partial(in_new_process, name, n, d, p, count, options.device, options.threads)
            row = record.run(run, model=name, n=n, d=d, p=p)
            rows.append([name, n, d, p, row["fit"], row["predict"], row["peak_mib"]])
    record.publish(
        table(["Model", "n", "d", "p", "Fit (s)", "Predict (ms a point)", "Peak (MiB)"], rows)
    )


if __name__ == "__main__":
    main()
