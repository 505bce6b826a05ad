"""How time and memory grow with n, d and p. Each size runs in a fresh process."""

from functools import partial

import torch

import torchkrig
from benchmarks.common import Record, in_new_process, peak_mib, study_parser, table, timed

# (n, d, p, points to predict)
SIZES = [(n, 50, 16, 2_000) for n in (500, 1000, 5000)] + [(2000, 50, 16, 20_000)]
SIZES += [(500, d, 16, 2_000) for d in (250, 1000)] + [(500, 50, p, 2_000) for p in (64, 128)]

LARGEST = {"AdaptiveKriging": 5000, "CombinedKriging": 2000}  # rows; more takes ten minutes


def measure(name, n, d, p, count, device, threads):
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    X = torch.rand(n + count, d, dtype=torch.float64).to(device)
    y = (3 * X[:, :10] / torch.arange(1, 11, device=device)).sum(-1).sin() + X[
        :, :20
    ].square().mean(-1)
    build = partial(getattr(torchkrig, name), num_submodels=p, seed=0)
    build(X[:30], y[:30]).predict(X[:2])  # warm-up
    idle = peak_mib(device)
    model, fit = timed(lambda: build(X[:n], y[:n]).fit(), device)
    (mean, _), predict = timed(lambda: model.predict(X[n:]), device)
    memory = {"idle_mib": round(idle), "peak_mib": round(peak_mib(device))}
    error = float((mean[:, 0] - y[n:]).square().mean().sqrt() / y.std())
    kept = {"kept": model.weights.shape[-1], "error": error}
    return {"fit": fit, "predict": 1e3 * predict / count} | kept | memory


def main(arguments):
    options = study_parser("scaling", __doc__)
    options.add_argument("--models", nargs="+", help="run these, at every size")
    options = options.parse_args(arguments)
    record, rows = Record(options), []
    for name in options.models or LARGEST:
        for n, d, p, count in sorted(SIZES, key=lambda size: (size[2], size[1], size[0])):
            if not options.models and n > LARGEST[name]:
                continue
            run = partial(
                in_new_process, measure, name, n, d, p, count, options.device, options.threads
            )
            row = record.run(run, model=name, n=n, d=d, p=p)
            figures = [row[key] for key in ("kept", "error", "fit", "predict", "peak_mib")]
            rows.append([name, n, d, *figures, row["peak_mib"] - row["idle_mib"]])
    header = ["Model", "n", "d", "p", "Error", "Fit (s)", "Predict (ms a point)", "Peak (MiB)"]
    record.publish(table([*header, "Above idle"], rows))
