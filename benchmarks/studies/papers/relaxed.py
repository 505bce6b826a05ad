"""EGO-R against EGO (Petit 2022, section 5.3), and the excursion set of G10."""

from functools import partial

import numpy as np
import torch
from botorch import test_functions as tf

from benchmarks.common import Record, study_parser, table
from benchmarks.common.traces import trace
from benchmarks.peers.search import ours
from benchmarks.problems.cube import latin_hypercube, regret_on_cube, to_bounds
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
plain_ego = partial(ours, region=None, warp=None)
METHODS = {
    "EGO": partial(plain_ego, model=Kriging),
    "EGO-R, concentration": partial(plain_ego, model=RelaxedGP),
    "EGO-R, constant": partial(plain_ego, model=partial(RelaxedGP, interest="constant")),
    "The default search": ours,
}
BUDGET = 60
POINTS_PER_INPUT = 3  # of the design
LARGE_SEEDS = 3  # the most that the large fits get

# The models that predict the sign of G10's constraint.
G10 = problems.G10Constraint()
relaxed_around_zero = partial(RelaxedGP, interest=(-1, 1))
CLASSIFIERS = {
    "Kriging": Kriging,
    "RelaxedGP": relaxed_around_zero,
    "censored": partial(relaxed_around_zero, inference="censored"),
    "censored, adaptive prior": partial(
        relaxed_around_zero, inference="censored", prior="adaptive"
    ),
}


def sample(problem, n: int, seed: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    """Return a Latin hypercube of ``n`` points within a problem's bounds, and their values."""
    X = to_bounds(problem, latin_hypercube(n, problem.dim, seed))
    return X.to(device), problem(X).to(device)


def measure_search(name: str, label: str, seed: int, device: str) -> dict:
    problem = FUNCTIONS[name]
    initial = POINTS_PER_INPUT * problem.dim
    regret = regret_on_cube(problem)
    return trace(METHODS[label], regret, problem.dim, initial, BUDGET - initial, seed, device)


def search_table(record: Record, names: list[str], seeds: int) -> str:
    """Give each method's median final regret on the named functions."""
    rows = []
    for name in names:
        row = [name]
        for label in METHODS:
            one_seed = partial(measure_search, name, label, device=record.device)
            runs = record.run_seeds(one_seed, seeds, case=name, method=label)
            row.append(float(np.median([run["best"][-1] for run in runs])))
        rows.append(row)
    return table(["Median regret", *METHODS], rows)


def measure_calibration(n: int, seed: int, device: str) -> dict:
    """Return, for each classifier, the errors that it expects and makes, and its Brier score."""
    X, y = sample(G10, n, 100 + seed, device)
    test_X, test_y = sample(G10, 3000, seed=99, device=device)
    errors = []
    for Model in CLASSIFIERS.values():
        mean, std = Model(X, y, seed=seed).predict(test_X)
        chance_of_wrong_sign = torch.special.ndtr(-test_y.sign() * mean[:, 0] / std[:, 0])
        expected = torch.minimum(chance_of_wrong_sign, 1 - chance_of_wrong_sign).mean()
        made = (chance_of_wrong_sign > 0.5).double().mean()
        brier = chance_of_wrong_sign.square().mean()
        errors.append([float(expected), float(made), float(brier)])
    return {"errors": errors}


def calibration_table(record: Record, seeds: int) -> str:
    """Give each classifier's mean figures on G10, at two sizes of design."""
    seeds_by_size = {100: seeds, 300: min(seeds, LARGE_SEEDS)}
    rows = []
    for n, count in seeds_by_size.items():
        one_seed = partial(measure_calibration, n, device=record.device)
        runs = record.run_seeds(one_seed, count, case="calibration", size=n)
        means = np.mean([run["errors"] for run in runs], axis=0)
        for label, figures in zip(CLASSIFIERS, means, strict=True):
            rows.append([n, label, *figures])
    return table(["G10, n", "Model", "Errors expected", "Errors made", "Brier score"], rows)


def measure_many_inputs(d: int, seed: int, device: str) -> dict:
    """Return the tCRPS without a prior and with one, over Kriging's, on Zakharov's best quarter."""
    X, y = sample(problems.Zakharov(d), 5 * d, seed, device)
    test_X, test_y = sample(problems.Zakharov(d), 1000, seed, device)

    def tcrps(model):
        mean, std = model.predict(test_X)
        return scores.tcrps(mean, std, test_y, upper=y.quantile(0.25)).mean()

    of_kriging = tcrps(Kriging(X, y, seed=seed))
    ratios = []
    for prior in (None, "adaptive"):
        model = RelaxedGP(X, y, maximize=False, prior=prior, seed=seed)
        ratios.append(float(tcrps(model) / of_kriging))
    return {"errors": ratios}


def many_inputs_table(record: Record, seeds: int) -> str:
    rows = []
    for d in (20, 50):
        one_seed = partial(measure_many_inputs, d, device=record.device)
        runs = record.run_seeds(one_seed, seeds, case="many_inputs", size=d)
        rows.append([d, *np.median([run["errors"] for run in runs], axis=0)])
    return table(["Zakharov, d", "tCRPS over Kriging's, no prior", "Adaptive prior"], rows)


def measure_shortfall(seed: int, device: str) -> dict:
    """Return how many nats equation 15 ends above an independent solver's best of eight starts."""
    X, y = sample(G10, 100, 200 + seed, device)
    model = relaxed_around_zero(X, y, seed=seed)
    independent = relaxed_log_likelihood(X.cpu(), y.cpu(), model.relaxation_set)
    return {"nats": independent - model.log_likelihood.item()}


def shortfall_sentence(record: Record, seeds: int) -> str:
    one_seed = partial(measure_shortfall, device=record.device)
    nats = [run["nats"] for run in record.run_seeds(one_seed, seeds, case="shortfall")]
    close = sum(gap < 1 for gap in nats)
    return (
        f"Equation 15 ends within a nat of an independent solver, or below it, on "
        f"{close} of {len(nats)} designs of G10. The largest shortfall is {max(nats):.2f} nats."
    )


def main(arguments: list[str]) -> None:
    seeds_help = f"runs of each case; large fits have {LARGE_SEEDS} at most, equation 15 twice this"
    parser = study_parser("relaxed", __doc__, seeds=10, seeds_help=seeds_help)
    parser.add_argument("--functions", nargs="*", choices=FUNCTIONS, default=list(FUNCTIONS))
    options = parser.parse_args(arguments)
    record = Record(options)

    parts = [
        search_table(record, options.functions, options.seeds),
        calibration_table(record, options.seeds),
        many_inputs_table(record, min(options.seeds, LARGE_SEEDS)),
        shortfall_sentence(record, 2 * options.seeds),
    ]
    record.publish("\n\n".join(parts))
