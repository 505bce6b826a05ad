"""EGO-R against EGO (Petit 2022, section 5.3), and the excursion set of G10."""

from functools import partial

import numpy as np
import torch
from botorch import test_functions as tf

from benchmarks.common import Record, latin_hypercube, parser, table
from benchmarks.search import on_cube, ours, trace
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


def table_of(problem, n, seed, device):
    X = torch.lerp(*problem.bounds, torch.tensor(latin_hypercube(n, problem.dim, seed)))
    return X.to(device), problem(X).to(device)


def excursion(n, seed, device):
    """The share of points that each model puts on the wrong side of c6 = 0."""
    data, (T, truth) = (
        table_of(problems.G10Constraint(), size, seed, device) for size in (n, 3000)
    )
    models = Kriging(*data, seed=seed), RelaxedGP(*data, interest=(-1, 1), seed=seed)
    return {"errors": [float((m.predict(T)[0][:, 0] * truth < 0).double().mean()) for m in models]}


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


def main():
    options = parser(__doc__, seeds=10)
    options.add_argument("--functions", nargs="*", choices=FUNCTIONS, default=list(FUNCTIONS))
    options.add_argument("--constant", action="store_true", help="no effect: it always runs")
    options = options.parse_args()
    record, seeds, rows = Record("relaxed", options), range(options.seeds), []
    for name in options.functions:
        d, regret, medians = FUNCTIONS[name].dim, on_cube(FUNCTIONS[name]), []
        for label, method in METHODS.items():
            run = partial(trace, method, regret, d, 3 * d, BUDGET - 3 * d)
            key = {"case": name, "method": label}
            runs = [record.run(partial(run, s, options.device), seed=s, **key) for s in seeds]
            medians.append(float(np.median([r["best"][-1] for r in runs])))
        rows.append([name, *medians])
    parts = [table(["Median regret", *METHODS], rows)]
    for measure, sizes, header in [
        (excursion, (100, 300), ["G10, n", "Misclassified by Kriging", "By RelaxedGP"]),
        (
            many_inputs,
            (20, 50),
            ["Zakharov, d", "tCRPS over Kriging's, no prior", "Adaptive prior"],
        ),
    ]:
        rows = []
        for size in sizes:
            runs = [
                record.run(
                    partial(measure, size, s, options.device),
                    case=measure.__name__,
                    size=size,
                    seed=s,
                )
                for s in seeds[:5]
            ]
            rows.append([size, *np.median([r["errors"] for r in runs], 0).tolist()])
        parts.append(table(header, rows))
    record.publish("\n\n".join(parts))


if __name__ == "__main__":
    main()
