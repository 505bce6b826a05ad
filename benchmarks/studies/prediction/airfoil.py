"""A real table from end to end: fit 100 airfoils, predict the rest, and propose the next."""

from functools import partial
from pathlib import Path

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

import torchkrig
from benchmarks.common import Record, study_parser, table
from benchmarks.problems.tables import read_numbers

MODELS = (torchkrig.CombinedKriging, torchkrig.AdaptiveKriging)
TRAINING_ROWS = 100


def measure(Model: type, airfoils: torch.Tensor, seed: int) -> dict:
    """Return the Q² on the other rows, the least drag seen, and the proposal's predicted drag."""
    X = airfoils[:, :-1]
    drag = airfoils[:, -1]
    model = Model(X[:TRAINING_ROWS], drag[:TRAINING_ROWS], seed=seed)
    least_drag = drag[:TRAINING_ROWS].min()

    criterion = LogExpectedImprovement(model, least_drag, maximize=False)
    bounds = torch.stack([X.amin(dim=0), X.amax(dim=0)])
    torch.manual_seed(seed)
    proposal, _ = optimize_acqf(criterion, bounds, q=1, num_restarts=10, raw_samples=512)

    mean, _ = model.predict(X[TRAINING_ROWS:])
    q2 = torchkrig.scores.q2(mean, drag[TRAINING_ROWS:])
    predicted_drag, _ = model.predict(proposal)
    return {"figures": [float(q2), float(least_drag), predicted_drag.item()]}


def main(arguments: list[str]) -> None:
    parser = study_parser("airfoil", __doc__, seeds=1)
    parser.add_argument("--data", type=Path, required=True, help="folder of naca18_drag.csv")
    options = parser.parse_args(arguments)
    record = Record(options)
    airfoils = torch.tensor(read_numbers(options.data / "naca18_drag.csv"), device=options.device)

    rows = []
    for Model in MODELS:
        name = Model.__name__
        runs = record.run_seeds(partial(measure, Model, airfoils), options.seeds, model=name)
        rows += [[name, *run["figures"]] for run in runs]
    header = ["Model", "Q² on the rest", "Least drag seen", "Predicted for the proposal"]
    record.publish(table(header, rows))
