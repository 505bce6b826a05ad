"""The default search against peers on simulators. It needs the extra called simulators."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import Record, study_parser, table
from benchmarks.common.options import chosen_cases
from benchmarks.common.traces import Watched, share_or_never
from benchmarks.peers.search import botorch_loop, cma_es, optuna_gp, ours
from benchmarks.peers.turbo import turbo
from benchmarks.problems.cube import latin_hypercube
from benchmarks.problems.simulators import CASES, Case, simulator

METHODS = {
    "torchkrig": partial(ours, initial=None),  # from our own design, as a user would
    "optuna": partial(optuna_gp, deterministic=False),
    "turbo": turbo,
    "botorch": botorch_loop,
    "cma": partial(cma_es, centred=True),
}


def measure(
    method: Callable, name: str, budget: int, seed: int, data: Path | None, device: str
) -> dict:
    """Run a method on the simulator called ``name``.

    Returns:
        Its CPU "seconds" without the simulator's, and its "best" value after each evaluation.
    """
    case = CASES[name]
    watched = Watched(simulator(name, data))
    start = latin_hypercube(case.initial, case.d, seed)
    began = time.process_time()
    method(watched, start, budget - case.initial, seed, device)
    seconds = time.process_time() - began - watched.seconds
    assert len(watched.values) == budget
    return {"seconds": round(seconds, 2), "best": watched.best_so_far(digits=5)}


class Outcome(NamedTuple):
    """How we did on one case.

    Attributes:
        finals: For each method, its mean final value and its number of seeds, as text.
        best_peer: The peer whose mean curve ends lowest.
        gain: Our progress from the best value of that peer's design, over the peer's progress.
        share: The part of the budget after which we match the peer's final value.
        speed: Optuna's time over ours.
    """

    finals: list[str]
    best_peer: str
    gain: float
    share: float
    speed: float


def outcome(record: Record, name: str) -> Outcome | None:
    """Sum a case up from each method's mean curve. It needs runs of ours and of Optuna's."""
    curves = {}
    seconds = {}
    finals = dict.fromkeys(METHODS, "")
    for method in METHODS:
        runs = record.rows(case=name, method=method)
        if runs:
            curves[method] = np.mean([run["best"] for run in runs], axis=0)
            seconds[method] = np.mean([run["seconds"] for run in runs])
            finals[method] = f"{curves[method][-1]:.3g} ({len(runs)})"
    if "torchkrig" not in curves or "optuna" not in curves:
        return None

    our_curve = curves.pop("torchkrig")
    best_peer = min(curves, key=lambda peer: curves[peer][-1])
    after_design = curves[best_peer][CASES[name].initial - 1]
    their_final = curves[best_peer][-1]
    matched = np.flatnonzero(our_curve <= their_final)
    evaluations_to_match = matched[0] + 1 if len(matched) else np.inf
    return Outcome(
        finals=list(finals.values()),
        best_peer=best_peer,
        gain=float((after_design - our_curve[-1]) / (after_design - their_final)),
        share=float(evaluations_to_match / len(our_curve)),
        speed=float(seconds["optuna"] / seconds["torchkrig"]),
    )


def group_title(case: Case) -> str:
    if case.shifted:
        return "Box shifted"
    return "Case kept aside" if case.aside else "Case"


def group_table(title: str, outcomes: dict[str, Outcome]) -> str:
    """Give a row for each case's outcome, and a last one with their medians."""
    median = Outcome(
        finals=[""] * len(METHODS),
        best_peer="",
        gain=float(np.median([each.gain for each in outcomes.values()])),
        share=float(np.median([each.share for each in outcomes.values()])),
        speed=float(np.median([each.speed for each in outcomes.values()])),
    )
    rows = []
    for name, each in (outcomes | {"**Median**": median}).items():
        share = share_or_never(each.share)
        rows.append([name, *each.finals, each.best_peer, each.gain, share, each.speed])
    return table([title, *METHODS, "Best peer", "Gain", "Share", "Speed"], rows)


def report(record: Record) -> str:
    groups = defaultdict(dict)
    for name, case in CASES.items():
        found = outcome(record, name)
        if found:
            groups[group_title(case)][name] = found
    return "\n\n".join(group_table(title, outcomes) for title, outcomes in groups.items())


def main(arguments: list[str]) -> None:
    parser = study_parser("field", __doc__, seeds=5)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--data", type=Path, help="folder of tables; their cases need it")
    options = parser.parse_args(arguments)
    need_data = [name for name, case in CASES.items() if case.table]
    names = chosen_cases(parser, options, CASES, need_data)
    record = Record(options)

    # Seed by seed, so that a record that was cut short is balanced.
    for seed, name, method in product(range(options.seeds), names, options.methods):
        budget = CASES[name].budget
        run = partial(measure, METHODS[method], name, budget, seed, options.data, options.device)
        record.run(run, case=name, seed=seed, method=method)
    record.publish(report(record))
