"""EGO-R against EGO (Petit 2022, section 5.3), and the excursion set of G10."""

from functools import partial

import numpy as np
import torch
from botorch import test_functions as tf

from benchmarks.common import Record, study_parser, table
from benchmarks.problems.cube import latin_hypercube
from benchmarks.studies.search.search import on_cube, ours, trace
from tests.reference import relaxed_log_likelihood
from torchkrig import Kriging, RelaxedGP, problems, scores

FUNCTIONS = {
    "Goldstein-Price": problems.GoldsteinPrice(),
    "Beale": tf.Beale(),
    "Branin": tf.Branin(),
    "log Goldstein-Price": problems.GoldsteinPrice(log=True),
    "Perm 4": problems.Perm(4),
    "Rosenbrock 4": tf.Rosenbrock(4),
    "Zakharov 4": problems.Zakharov(4),
    "Ackley 4": tf.Ackley(4),
}
EGO = partial(ours, region=None, warp=None)
METHODS = {
    "EGO": partial(EGO, model=Kriging),
    "EGO-R, concentration": partial(EGO, model=RelaxedGP),
    "EGO-R, constant": partial(EGO, model=partial(RelaxedGP, interest="constant")),
    "The default search": ours,
}
BUDGET = 60
SIDES = partial(RelaxedGP, interest=(-1, 1))
CLASSIFIERS = {
    "Kriging": Kriging,
    "RelaxedGP": SIDES,
    "censored": partial(SIDES, inference="censored"),
    "censored, adaptive prior": partial(SIDES, inference="censored", prior="adaptive"),
}


def table_of(problem, n, seed, device):
    X = torch.lerp(*problem.bounds, torch.tensor(latin_hypercube(n, problem.dim, seed)))
    return X.to(device), problem(X).to(device)


def g10(n, seed, device):
    return table_of(problems.G10Constraint(), n, seed, device)


def calibration(n, seed, device):
    """For each of ``CLASSIFIERS``: the errors that it expects and makes, and its Brier score."""
    data, (T, truth), rows = g10(n, 100 + seed, device), g10(3000, 99, device), []
    for Model in CLASSIFIERS.values():
        mean, std = (part[:, 0] for part in Model(*data, seed=seed).predict(T))
        wrong = torch.special.ndtr(-truth.sign() * mean / std)
        each = wrong.minimum(1 - wrong), (wrong > 0.5).double(), wrong.square()
        rows.append([float(part.mean()) for part in each])
    return {"errors": rows}


def shortfall(seed, device):
    """How many nats equation 15 ends above an independent solver's best of eight starts."""
    X, y = g10(100, 200 + seed, device)
    model = SIDES(X, y, seed=seed)
    peer = relaxed_log_likelihood(X.cpu(), y.cpu(), model.relaxation_set)
    return {"nats": peer - model.log_likelihood.item()}


def many_inputs(d, seed, device):
    """Each model's tCRPS over the best quarter of Zakharov's function, over Kriging's."""
    data, (T, truth) = (
        table_of(problems.Zakharov(d), size, seed, device) for size in (5 * d, 1000)
    )
    models = [Kriging(*data, seed=seed)] + [
        RelaxedGP(*data, maximize=False, prior=p, seed=seed) for p in (None, "adaptive")
    ]
    plain, *rest = (
        scores.tcrps(*m.predict(T), truth, upper=data[1].quantile(0.25)).mean() for m in models
    )
    return {"errors": [float(score / plain) for score in rest]}


def main(arguments):
    options = study_parser("relaxed", __doc__, seeds=10)
    options.add_argument("--functions", nargs="*", choices=FUNCTIONS, default=list(FUNCTIONS))
    options.add_argument("--constant", action="store_true", help="no effect: it always runs")
    options = options.parse_args(arguments)
    record, seeds, rows = Record(options), range(options.seeds), []
    for name in options.functions:
        d, regret, medians = FUNCTIONS[name].dim, on_cube(FUNCTIONS[name]), []
        for label, method in METHODS.items():
            run = partial(trace, method, regret, d, 3 * d, BUDGET - 3 * d)
            key = {"case": name, "method": label}
            runs = [record.run(partial(run, s, options.device), seed=s, **key) for s in seeds]
            medians.append(float(np.median([r["best"][-1] for r in runs])))
        rows.append([name, *medians])
    parts = [table(["Median regret", *METHODS], rows)]

    def repeated(measure, size, seeds):
        run, key = partial(measure, size), {"case": measure.__name__, "size": size}
        return [record.run(partial(run, s, options.device), seed=s, **key)["errors"] for s in seeds]

    rows = [
        [n, label, *means]
        for n, own in ((100, seeds), (300, seeds[:3]))
        for label, means in zip(CLASSIFIERS, np.mean(repeated(calibration, n, own), 0), strict=True)
    ]
    parts.append(table(["G10, n", "Model", "Errors expected", "Errors made", "Brier score"], rows))
    rows = [[d, *np.median(repeated(many_inputs, d, seeds[:3]), 0)] for d in (20, 50)]
    parts.append(table(["Zakharov, d", "tCRPS over Kriging's, no prior", "Adaptive prior"], rows))
    nats = [
        record.run(partial(shortfall, s, options.device), case="shortfall", seed=s)["nats"]
        for s in range(2 * options.seeds)
    ]
    parts.append(
        f"Equation 15 ends within a nat of an independent solver, or below it, on "
        f"{sum(gap < 1 for gap in nats)} of {len(nats)} designs of G10. The largest shortfall is "
        f"{max(nats):.2f} nats."
    )
    record.publish("\n\n".join(parts))
