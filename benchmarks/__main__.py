"""The command ``python -m benchmarks [NAME [flags]]``, which lists the studies or runs one."""

import importlib
import sys
from itertools import groupby

from benchmarks.studies import Study, find_studies

USAGE = "Run a study with `python -m benchmarks NAME [flags]`. `NAME --help` gives its flags."


def listing(studies: dict[str, Study]) -> str:
    """Return a line for each study, under the name of its topic."""
    width = max(len(name) for name in studies)
    lines = [USAGE]
    for topic, group in groupby(studies.values(), key=lambda study: study.topic):
        lines.append(f"\n{topic}")
        lines += [f"  {study.name:{width}}  {study.summary}" for study in group]
    return "\n".join(lines)


def main(arguments: list[str]) -> None:
    studies = find_studies()
    if not arguments or arguments[0] in ("-h", "--help"):
        print(listing(studies))
        return
    name, *flags = arguments
    if name not in studies:
        sys.exit(f"There is no study called {name!r}. {listing(studies)}")
    importlib.import_module(studies[name].module).main(flags)


if __name__ == "__main__":
    main(sys.argv[1:])
