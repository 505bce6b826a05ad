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
from benchmarks.problems.landscapes import CASES, spread_value
from benchmarks.studies.search.windows import our_curves
from torchkrig.search.rules.survey import Survey
from torchkrig.search.search import Search
from torchkrig.search.settings import Settings

DEFAULT = "default"
FLOOR = 0.003  # of a case's median descent: a smaller gap counts as none
Z95 = 1.96
BASELINE = 0.2  # of each range


class Variant(NamedTuple):
    """Changes to the search's settings, and options of ``Replicates``."""

    settings: dict = {}
    options: dict = {}
    has_baseline: bool = False  # Windows are random, so this x0 is seldom a good one.
    surveys: bool = True


RULES_OFF = {
    "No leaps": Variant({"stall_steps": math.inf}),
    "No finish": Variant({"smooth": 0.0}),
    "No local steps": Variant({"global_period": 1}),
    "No global steps": Variant({"global_period": 10**9}),
    "No margin": Variant({"gain_per_roughness": 0.0}),
    "No least side": Variant({"side_per_roughness": 0.0}),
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
    *("longest_stretch", "side_per_roughness", "gain_per_roughness", "stall_steps", "stall_gain"),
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


def measure(variant: Variant, name: str, seeds: int, device: str) -> dict:
    x0 = [BASELINE] * CASES[name].d if variant.has_baseline else None
    survey = Survey.plan if variant.surveys else lambda *arguments: None
    with (
        mock.patch.object(Search, "settings", replace(Settings(), **variant.settings)),
        mock.patch.object(Survey, "plan", survey),
    ):
        curves = our_curves(name, seeds, device, digits=7, x0=x0, **variant.options)
    return {"finals": [curve[-1] for curve in curves]}


def interval(differences: np.ndarray) -> np.ndarray:
    """The mean of paired differences, and the ends of its 95% interval."""
    error = differences.std(ddof=1) / math.sqrt(len(differences))
    return differences.mean() + Z95 * error * np.array([0, -1, 1])


class Comparison:
    """Sets each recorded variant against the default, window by window."""

    def __init__(self, record: Record, seeds: int):
        self.finals = defaultdict(dict)
        for run in record.rows(seeds=seeds):
            self.finals[run["case"]][run["variant"]] = np.array(run["finals"])
        self.seeds = seeds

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
        ratio = np.exp(interval(np.concatenate(log_ratios)))
        return [
            "{:+.1f} ({:+.1f} to {:+.1f})".format(*gain),
            "{:.2f} ({:.2f} to {:.2f})".format(*ratio),
        ]


def report(record: Record, seeds: int) -> str:
    compare = Comparison(record, seeds).cells
    rules = [[label, *compare(label, CASES_FOR_RULES)] for label in RULES_OFF]
    settings = []
    for name in SETTINGS:
        halved, doubled = (compare(f"{name} x {k}", CASES_FOR_SETTINGS) for k in (0.5, 2))
        settings.append([f"`{name}`", str(getattr(Settings(), name)), halved[1], doubled[1]])
    rule_table = table(["Rule", "Descent, %", "Gap"], rules)
    return (
        f"{rule_table}\n\n{table(['Setting', 'Default', 'Gap if halved', 'If doubled'], settings)}"
    )


def main(arguments: list[str]) -> None:
    parser = study_parser("ablation", __doc__, seeds=20)
    parts = ["rules", "settings"]
    parser.add_argument("--parts", nargs="*", choices=parts, default=parts)
    options = parser.parse_args(arguments)
    record = Record(options)

    work = [(DEFAULT, Variant(), CASES_FOR_RULES)] if options.parts else []
    if "rules" in options.parts:
        work += [(label, variant, CASES_FOR_RULES) for label, variant in RULES_OFF.items()]
    for name in SETTINGS if "settings" in options.parts else ():
        work += [(f"{name} x {k}", scaled(name, k), CASES_FOR_SETTINGS) for k in (0.5, 2)]
    for label, variant, names in work:
        for name in names:
            run = partial(measure, variant, name, options.seeds, options.device)
            record.run(run, variant=label, case=name, seeds=options.seeds)
    record.publish(report(record, options.seeds))
