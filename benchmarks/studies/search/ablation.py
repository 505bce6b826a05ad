"""What each rule and each setting of the search is worth: turn it off, halve it and double it."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.optimize

import torchkrig
from benchmarks.common import Record, study_parser, table
from benchmarks.problems.cube import Objective, regret_of
from benchmarks.problems.landscapes import CASES, humps, spread_value
from benchmarks.studies.search.windows import our_curves
from torchkrig.search.rules.survey import Survey
from torchkrig.search.search import Search
from torchkrig.search.settings import Settings

DEFAULT = "default"
FLOOR = 0.003  # of a case's median descent: a smaller gap counts as none
Z95 = 1.96
LEAST_HUMP = -39.16616570377142  # along each input


class Variant(NamedTuple):
    """Changes to the search's settings, and options of ``Replicates``."""

    settings: dict = {}
    options: dict = {}
    surveys: bool = True


RULES_OFF = {
    "No margin": Variant({"gain_per_roughness": 0.0}),
    "No leaps": Variant({"stall_steps": math.inf}),
    "No local steps": Variant({"global_period": 1}),
    "No global steps": Variant({"global_period": 10**9}),
    "No finish": Variant({"smooth": 0.0}),
    "No noise check": Variant(options={"noisy": False}),
    "No warp": Variant(options={"warp": None}),
    "No bowl": Variant(options={"model": partial(torchkrig.AdaptiveKriging, bowl=False)}),
    "A spread design": Variant(options={"initial": 10}),
    "The papers' EGO": Variant(options={"region": None, "warp": None, "initial": 10}),
}


class Suite(NamedTuple):
    """Some instances of each of the 24 BBOB functions, and the terms of a search on them."""

    d: int
    budget: int
    instances: int = 2
    noise: float = 0.0  # in deviations of the function
    least_regret: float = 0.01
    is_trapped: bool = False  # whether x0 is where a local search from a random point has ended
    is_humps: bool = False  # whether Styblinski and Tang's function stands for each of them
    x0: float | None = None  # in every input


SUITES = {
    "bbob": Suite(d=10, budget=80),
    "noisy bbob": Suite(d=10, budget=80, noise=0.1),
    "BBOB at d = 3": Suite(d=3, budget=60, instances=6),
    "BBOB at d = 3, to nine digits": Suite(d=3, budget=60, instances=6, least_regret=1e-9),
    "BBOB at d = 40": Suite(d=40, budget=100),
    "BBOB at d = 3, trapped": Suite(d=3, budget=60, instances=6, is_trapped=True),
    "Humps at d = 3, trapped": Suite(d=3, budget=60, instances=3, is_trapped=True, is_humps=True),
    "Humps at d = 3, from the worst basin": Suite(d=3, budget=60, is_humps=True, x0=0.77),
}
SUITES_FOR_RULES = ["bbob", "noisy bbob"]
# A rule that shows no effect there or on the windows is tried on the problems that it is meant for.
SECOND_CHANCES = [
    ("No global steps", "BBOB at d = 3"),
    ("No global steps", "BBOB at d = 3, trapped"),
    ("No global steps", "Humps at d = 3, trapped"),
    ("No leaps", "BBOB at d = 3"),
    ("No leaps", "Humps at d = 3, trapped"),
    ("No survey", "BBOB at d = 3, trapped"),
    ("No survey", "Humps at d = 3, trapped"),
    ("No survey", "Humps at d = 3, from the worst basin"),
    ("No finish", "BBOB at d = 3, to nine digits"),
    ("No bowl", "BBOB at d = 40"),
]
VARIANTS = RULES_OFF | {DEFAULT: Variant(), "No survey": Variant(surveys=False)}

# The settings that act on one exact objective in a box. A factor's excess over 1 is what is varied.
FACTORS = ("stage_growth", "side_growth")
SETTINGS = (
    *FACTORS,
    *("central_points", "stages_per_review", "first_side", "failures_to_shrink", "global_period"),
    *("longest_stretch", "gain_per_roughness", "stall_steps", "stall_gain"),
    *("leap_lengthscale", "leap_inputs", "shortest_leap", "smooth", "local_error", "sidestep"),
    *("raw_samples", "restarts", "plain_ascent_steps", "best_points"),
)
CASES_FOR_RULES = [name for name, case in CASES.items() if not case.aside]
CASES_FOR_SETTINGS = ["antenna12", "films8", "wells6", "humps6", "valley8"]  # the quickest


def scaled(name: str, factor: float) -> Variant:
    value = getattr(Settings(), name)
    if name in FACTORS:
        return Variant({name: 1 + factor * (value - 1)})
    return Variant({name: math.ceil(factor * value) if isinstance(value, int) else factor * value})


def local_minimum(regret: Objective, start: np.ndarray) -> np.ndarray:
    bounds = [(0, 1)] * len(start)
    return scipy.optimize.minimize(regret, start, method="Nelder-Mead", bounds=bounds).x


def bbob_regrets(suite: Suite, device: str, **options) -> list[float]:
    """Search all of a suite side by side, and return the true regret of each answer."""
    count = 24 * suite.instances
    regrets = [regret_of(f"F{run % 24 + 1}", suite.d, run // 24) for run in range(count)]
    if suite.is_humps:
        regrets = [lambda u: humps(u) - LEAST_HUMP * suite.d] * count
    rng = np.random.default_rng(0)
    spread = rng.random((100, suite.d))
    deviations = suite.noise * np.array([[np.std(list(map(regret, spread)))] for regret in regrets])
    if suite.x0 is not None:
        options["x0"] = [suite.x0] * suite.d
    if suite.is_trapped:
        options["x0"] = np.array([local_minimum(f, rng.random(suite.d)) for f in regrets])

    def observe(X):
        points = X.cpu().numpy()
        exact = np.array([list(map(f, rows)) for f, rows in zip(regrets, points, strict=True)])
        return exact + deviations * rng.normal(size=exact.shape)

    runs = torchkrig.Replicates([(0, 1)] * suite.d, count, seed=0, device=device, **options)
    results = zip(regrets, runs.run(observe, suite.budget), strict=True)
    return [max(float(regret(result.x)), suite.least_regret) for regret, result in results]


def measure(variant: Variant, name: str, seeds: int, device: str) -> dict:
    options = variant.options
    survey = Survey.plan if variant.surveys else lambda *arguments: None
    with (
        mock.patch.object(Search, "settings", replace(Settings(), **variant.settings)),
        mock.patch.object(Survey, "plan", survey),
    ):
        if name in SUITES:
            return {"finals": bbob_regrets(SUITES[name], device, **options)}
        return {"finals": [curve[-1] for curve in our_curves(name, seeds, device, 7, **options)]}


def interval(differences: np.ndarray) -> np.ndarray:
    """The mean of paired differences, and the ends of its 95% interval."""
    error = differences.std(ddof=1) / math.sqrt(len(differences))
    return differences.mean() + Z95 * error * np.array([0, -1, 1])


def ratio_cell(log_ratios: np.ndarray) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(*np.exp(interval(log_ratios)))


class Comparison:
    """Sets each recorded variant against the default, window by window."""

    def __init__(self, record: Record, seeds: int):
        self.finals = defaultdict(dict)
        for run in record.rows(seeds=seeds):
            self.finals[run["case"]][run["variant"]] = np.array(run["finals"])
        self.seeds = seeds

    def regret_cell(self, variant: str, name: str) -> str:
        """Its regret on the BBOB functions over the default's."""
        finals = self.finals[name]
        if variant not in finals or DEFAULT not in finals:
            return ""
        return ratio_cell(np.log(finals[variant] / finals[DEFAULT]))

    def cells(self, variant: str, names: list[str]) -> list[str]:
        """Its change in the descent, and its gap to the best value known over the default's."""
        gains = []
        log_ratios = []
        for name in names:
            finals = self.finals[name]
            if variant not in finals or DEFAULT not in finals:
                return ["", ""]
            least = np.min(list(finals.values()), axis=0)
            starts = [spread_value(name, seed) for seed in range(self.seeds)]
            descent = np.median(starts - least)
            ours, default = ((finals[key] - least) / descent for key in (variant, DEFAULT))
            gains.append(100 * (default - ours))
            log_ratios.append(np.log((ours + FLOOR) / (default + FLOOR)))
        gain = interval(np.concatenate(gains))
        return [
            "{:+.1f} ({:+.1f} to {:+.1f})".format(*gain),
            ratio_cell(np.concatenate(log_ratios)),
        ]


def report(record: Record, seeds: int) -> str:
    comparison = Comparison(record, seeds)
    compare = comparison.cells
    rules = []
    for label in RULES_OFF:
        regrets = [comparison.regret_cell(label, name) for name in SUITES_FOR_RULES]
        rules.append([label, *compare(label, CASES_FOR_RULES), *regrets])
    settings = []
    for name in SETTINGS:
        halved, doubled = (compare(f"{name} x {k}", CASES_FOR_SETTINGS) for k in (0.5, 2))
        if halved[1] and doubled[1]:
            settings.append([f"`{name}`", str(getattr(Settings(), name)), halved[1], doubled[1]])
    tables = [table(["Rule", "Descent, %", "Gap", "BBOB regret", "With noise"], rules)]
    chances = [[*pair, comparison.regret_cell(*pair)] for pair in SECOND_CHANCES]
    tables.append(table(["Rule", "Problems", "Regret"], chances))
    if settings:
        tables.append(table(["Setting", "Default", "Gap if halved", "If doubled"], settings))
    return "\n\n".join(tables)


def main(arguments: list[str]) -> None:
    parser = study_parser("ablation", __doc__, seeds=20)
    parts = ["rules", "bbob", "second", "settings"]
    parser.add_argument("--parts", nargs="*", choices=parts, default=parts)
    options = parser.parse_args(arguments)
    record = Record(options)

    work = []
    for part, names in {"rules": CASES_FOR_RULES, "bbob": SUITES_FOR_RULES}.items():
        if part in options.parts:
            variants = {DEFAULT: Variant()} | RULES_OFF
            work += [(label, variant, names) for label, variant in variants.items()]
    for label, suite in SECOND_CHANCES if "second" in options.parts else ():
        work += [(each, VARIANTS[each], [suite]) for each in (DEFAULT, label)]
    if "settings" in options.parts:
        work += [(DEFAULT, Variant(), CASES_FOR_SETTINGS)]
    for name in SETTINGS if "settings" in options.parts else ():
        work += [(f"{name} x {k}", scaled(name, k), CASES_FOR_SETTINGS) for k in (0.5, 2)]
    for label, variant, names in work:
        for name in names:
            run = partial(measure, variant, name, options.seeds, options.device)
            record.run(run, variant=label, case=name, seeds=options.seeds)
    record.publish(report(record, options.seeds))
