"""A real table from end to end: fit 100 airfoils, predict the rest, and propose the next."""

from functools import partial
from pathlib import Path

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

import torchkrig
from benchmarks.common import Record, study_parser, table
from benchmarks.problems.prediction import read_table


def measure(name, rows, seed):
    X, drag = rows[:, :-1], rows[:, -1]
    model = getattr(torchkrig, name)(X[:100], drag[:100], seed=seed)
    criterion = LogExpectedImprovement(model, drag[:100].min(), maximize=False)
    torch.manual_seed(seed)
    x, _ = optimize_acqf(criterion, torch.stack([X.amin(0), X.amax(0)]), 1, 10, 512)
    q2 = torchkrig.scores.q2(model.predict(X[100:])[0], drag[100:])
    return {"figures": [float(q2), float(drag[:100].min()), model.predict(x)[0].item()]}


def main(arguments):
    options = study_parser("airfoil", __doc__, seeds=1)
    options.add_argument("--data", type=Path, required=True, help="folder of naca18_drag.csv")
    options = options.parse_args(arguments)
    record = Record(options)
    rows = torch.tensor(read_table(options.data / "naca18_drag.csv"), device=options.device)
    lines = [
        [name, *record.run(partial(measure, name, rows, seed), model=name, seed=seed)["figures"]]
        for name in ("CombinedKriging", "AdaptiveKriging")
        for seed in range(options.seeds)
    ]
    header = ["Model", "Q² on the rest", "Least drag seen", "Predicted for the proposal"]
    record.publish(table(header, lines))
