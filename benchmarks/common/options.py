"""The flags that studies share. A study is given only those that it honours."""

import argparse
from collections.abc import Container, Iterable
from pathlib import Path

RESULTS = Path(__file__).parents[1] / "results"


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of 1 or more, not {text!r}")
    return int(text)


def study_parser(
    name: str,
    description: str,
    *,
    seeds: int | None = 3,
    seeds_help: str = "runs of each case",
    without: tuple[str, ...] = (),
) -> argparse.ArgumentParser:
    """Make a study's parser, to which it may add flags of its own.

    Args:
        name: The study's name, which also names its record and its marks in the docs.
        description: What ``--help`` says of it.
        seeds: The default of ``--seeds``. None leaves the number to each case.
        seeds_help: What ``--seeds`` counts in this study.
        without: The shared flags that mean nothing to it, such as ``"--device"``. It refuses
            them, and the parsed options hold their defaults.

    Returns:
        A parser whose options are what ``Record`` takes.
    """
    shared = {
        "--device": {"default": "cpu", "help": "cpu or cuda"},
        "--seeds": {"default": seeds, "type": _count, "help": seeds_help},
        "--threads": {"default": 1, "type": _count, "help": "CPU threads for every method"},
        "--results": {"default": RESULTS, "type": Path, "help": "folder of recorded runs"},
        "--publish": {"default": False, "action": "store_true", "help": "put it in the docs"},
    }
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks {name}", description=description)
    parser.set_defaults(study=name)
    for flag, settings in shared.items():
        if flag in without:
            parser.set_defaults(**{flag.removeprefix("--"): settings["default"]})
        else:
            parser.add_argument(flag, **settings)
    return parser


def chosen_cases(
    parser: argparse.ArgumentParser,
    options: argparse.Namespace,
    cases: Iterable[str],
    need_data: Container[str],
) -> list[str]:
    """Return the names given to ``--cases``, or else all the ``cases`` that can run.

    Without ``--data``, those that ``need_data`` are left out, and to ask for one is an error.
    """
    possible = [name for name in cases if options.data or name not in need_data]
    for name in options.cases or []:
        if name not in possible:
            parser.error(f"the case {name} reads a table; give its folder as --data")
    return options.cases or possible
