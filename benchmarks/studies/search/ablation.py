"""What each rule and each setting of the search is worth: turn it off, halve it and double it."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np

import torchkrig
from benchmarks.common import Record, study_parser, table
from benchmarks.problems.cube import regret_of
from benchmarks.problems.landscapes import CASES, spread_value
from benchmarks.studies.search.windows import our_curves
from torchkrig.search.rules.survey import Survey
from torchkrig.search.search import Search
from torchkrig.search.settings import Settings

DEFAULT = "default"
FLOOR = 0.003  # of a case's median descent: a smaller gap counts as none
Z95 = 1.96
BBOB_NOISE = {"bbob": 0.0, "noisy bbob": 0.1}  # in deviations of the function
BBOB_RUNS = 48  # two instances of each function
BBOB_INPUTS = 10
BBOB_BUDGET = 80
LEAST_REGRET = 0.01
BASELINE = 0.2  # of each range


class Variant(NamedTuple):
    """Changes to the search's settings, and options of ``Replicates``."""

    settings: dict = {}
    options: dict = {}
    has_baseline: bool = False  # Windows are random, so this x0 is seldom a good one.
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
    "An arbitrary `x0`": Variant(has_baseline=True),
    "The same, and no survey": Variant(has_baseline=True, surveys=False),
}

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


def bbob_regrets(noise: float, device: str, **options) -> list[float]:
    """Search all the BBOB functions side by side, and return the true regret of each answer."""
    regrets = [regret_of(f"F{run % 24 + 1}", BBOB_INPUTS, run // 24) for run in range(BBOB_RUNS)]
    rng = np.random.default_rng(0)
    spread = rng.random((100, BBOB_INPUTS))
    deviations = noise * np.array([[np.std(list(map(regret, spread)))] for regret in regrets])

    def observe(X):
        points = X.cpu().numpy()
        exact = np.array([list(map(f, rows)) for f, rows in zip(regrets, points, strict=True)])
        return exact + deviations * rng.normal(size=exact.shape)

    runs = torchkrig.Replicates([(0, 1)] * BBOB_INPUTS, BBOB_RUNS, seed=0, device=device, **options)
    results = zip(regrets, runs.run(observe, BBOB_BUDGET), strict=True)
    return [max(float(regret(result.x)), LEAST_REGRET) for regret, result in results]


def measure(variant: Variant, name: str, seeds: int, device: str) -> dict:
    d = BBOB_INPUTS if name in BBOB_NOISE else CASES[name].d
    options = variant.options | {"x0": [BASELINE] * d if variant.has_baseline else None}
    survey = Survey.plan if variant.surveys else lambda *arguments: None
    with (
        mock.patch.object(Search, "settings", replace(Settings(), **variant.settings)),
        mock.patch.object(Survey, "plan", survey),
    ):
        if name in BBOB_NOISE:
            return {"finals": bbob_regrets(BBOB_NOISE[name], device, **options)}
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
        regrets = [comparison.regret_cell(label, name) for name in BBOB_NOISE]
        rules.append([label, *compare(label, CASES_FOR_RULES), *regrets])
    settings = []
    for name in SETTINGS:
        halved, doubled = (compare(f"{name} x {k}", CASES_FOR_SETTINGS) for k in (0.5, 2))
        if halved[1] and doubled[1]:
            settings.append([f"`{name}`", str(getattr(Settings(), name)), halved[1], doubled[1]])
    tables = [table(["Rule", "Descent, %", "Gap", "BBOB regret", "With noise"], rules)]
    if settings:
        tables.append(table(["Setting", "Default", "Gap if halved", "If doubled"], settings))
    return "\n\n".join(tables)


def main(arguments: list[str]) -> None:
    parser = study_parser("ablation", __doc__, seeds=20)
    parts = ["rules", "bbob", "settings"]
    parser.add_argument("--parts", nargs="*", choices=parts, default=parts)
    options = parser.parse_args(arguments)
    record = Record(options)

    work = []
    for part, names in {"rules": CASES_FOR_RULES, "bbob": list(BBOB_NOISE)}.items():
        if part in options.parts:
            variants = {DEFAULT: Variant()} | RULES_OFF
            work += [(label, variant, names) for label, variant in variants.items()]
    if "settings" in options.parts:
        work += [(DEFAULT, Variant(), CASES_FOR_SETTINGS)]
    for name in SETTINGS if "settings" in options.parts else ():
        work += [(f"{name} x {k}", scaled(name, k), CASES_FOR_SETTINGS) for k in (0.5, 2)]
    for label, variant, names in work:
        for name in names:
            run = partial(measure, variant, name, options.seeds, options.device)
            record.run(run, variant=label, case=name, seeds=options.seeds)
    record.publish(report(record, options.seeds))
