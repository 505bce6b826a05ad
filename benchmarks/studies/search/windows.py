"""The default search against five peers, on random windows of plateaus, walls and many minima."""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

import torchkrig
from benchmarks.common import Record, significant, study_parser, table
from benchmarks.common.traces import Watched, share_or_never
from benchmarks.peers.as_users_do import PEERS
from benchmarks.problems.landscapes import CASES, side_by_side, spread_value, windowed

DIGITS = 4
OURS = "torchkrig"


def our_curves(
    name: str, seeds: int, device: str, digits: int = DIGITS, **options
) -> list[list[float]]:
    """Return our best value after each evaluation, for each of the first seeds' windows."""
    case = CASES[name]
    runs = torchkrig.Replicates([(0, 1)] * case.d, seeds, seed=0, device=device, **options)
    runs.run(side_by_side(name, range(seeds)), case.budget)
    return [[significant(value, digits) for value in curve] for curve in runs.best.tolist()]


def peer_curve(peer: str, name: str, seed: int) -> dict:
    case = CASES[name]
    watched = Watched(windowed(name, seed))
    PEERS[peer](watched, case.d, case.budget, seed)
    return {"best": watched.best_so_far(DIGITS)[: case.budget]}


class Match(NamedTuple):
    """How we did against one peer, on the windows that it has searched."""

    gain: float  # our mean descent over its own, from the best of ten spread points
    share: float  # of the budget, after which our mean curve reaches its final value
    seeds: int


def match(record: Record, name: str, peer: str, ours: np.ndarray) -> Match | None:
    runs = [run for run in record.rows(case=name, method=peer) if run["seed"] < len(ours)]
    if not runs:
        return None
    seeds = [run["seed"] for run in runs]
    start = np.mean([spread_value(name, seed) for seed in seeds])
    their_final = np.mean([run["best"][-1] for run in runs])
    curve = ours[seeds].mean(axis=0)
    reached = np.flatnonzero(curve <= their_final)
    share = (reached[0] + 1) / len(curve) if len(reached) else np.inf
    gain = (start - curve[-1]) / (start - their_final) if their_final < start else np.inf
    return Match(float(gain), float(share), len(seeds))


def group_table(record: Record, title: str, names: list[str], seeds: int) -> str:
    """Give each case's gain over each peer, and its gain and share against the best of them."""
    rows = []
    hardest = []
    for name in names:
        for run in record.rows(case=name, method=OURS, seeds=seeds):
            matches = [match(record, name, peer, np.array(run["best"])) for peer in PEERS]
            if any(matches):
                hardest.append(min(filter(None, matches)))
                cells = [f"{each.gain:.2f} ({each.seeds})" if each else "" for each in matches]
                rows.append([name, *cells, hardest[-1].gain, share_or_never(hardest[-1].share)])
    if hardest:
        gain, share, _ = np.median(hardest, axis=0).tolist()
        rows.append(["**Median**", *[""] * len(PEERS), gain, share_or_never(share)])
    return table([title, *PEERS, "Least gain", "Share"], rows)


def main(arguments: list[str]) -> None:
    parser = study_parser("windows", __doc__, seeds=20)
    methods = [OURS, *PEERS]
    parser.add_argument("--methods", nargs="*", choices=methods, default=methods)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args(arguments)
    record = Record(options)

    for name in options.cases if OURS in options.methods else []:
        curves = partial(our_curves, name, options.seeds, options.device)
        record.run(lambda run=curves: {"best": run()}, case=name, method=OURS, seeds=options.seeds)
    # Seed by seed, so that a record that was cut short is balanced.
    peers = [method for method in options.methods if method != OURS]
    for seed, name, peer in product(range(options.seeds), options.cases, peers):
        record.run(partial(peer_curve, peer, name, seed), case=name, method=peer, seed=seed)

    groups = {"Case kept aside": True, "Case": False}
    tables = []
    for title, aside in groups.items():
        names = [name for name, case in CASES.items() if case.aside == aside]
        tables.append(group_table(record, title, names, options.seeds))
    record.publish("\n\n".join(tables))
