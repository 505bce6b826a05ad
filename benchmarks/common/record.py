"""The record of a study's runs, which lets it resume, and the way of its report into the docs."""

import argparse
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from benchmarks.common.machine import hardware, is_gpu, peak_mib, use_threads

DOCS = Path(__file__).parents[2] / "docs"


class Record:
    """Runs in a JSON Lines file, one a line. A run that is already there is not repeated.

    Each study has a file for each device and number of threads. Opening a record also holds the
    process to that number, so that the runs are what the file's name says.

    Args:
        options: What the parser from ``study_parser`` returned.
    """

    def __init__(self, options: argparse.Namespace):
        if is_gpu(options.device) and not torch.cuda.is_available():
            sys.exit("--device cuda needs a GPU and a CUDA build of torch; use --device cpu.")
        use_threads(options.threads)
        self.study = options.study
        self.device = options.device
        self.into_docs = options.publish

        stem = f"{self.study}-{self.device.replace(':', '')}"
        if options.threads > 1:
            stem += f"-{options.threads}threads"
        options.results.mkdir(parents=True, exist_ok=True)
        self.path = options.results / f"{stem}.jsonl"

    def rows(self, **where: object) -> list[dict]:
        """Return the recorded runs whose fields equal ``where``. An absent field equals None."""
        rows = []
        for line in self._text().splitlines():
            if not line.endswith("}"):  # An interruption cut it short.
                continue
            row = json.loads(line)
            if all(row.get(field) == value for field, value in where.items()):
                rows.append(row)
        return rows

    def run(self, measure: Callable[[], dict], **key: object) -> dict:
        """Look a run up, or else measure and record it.

        Args:
            measure: Makes the run, and returns its figures by name.
            key: The fields that tell this run from the study's others.

        Returns:
            The key and the figures, with the peak memory and the hardware.
        """
        recorded = self.rows(**key)
        if recorded:
            return recorded[-1]
        if is_gpu(self.device):
            torch.cuda.reset_peak_memory_stats(self.device)
        row = key | measure()
        row.setdefault("peak_mib", round(peak_mib(self.device)))
        row["hardware"] = hardware(self.device)
        self._append(row)
        progress = {field: value for field, value in row.items() if not isinstance(value, list)}
        print(progress, file=sys.stderr)
        return row

    def run_seeds(self, measure: Callable[[int], dict], seeds: int, **key: object) -> list[dict]:
        """Return the run of ``measure(seed)`` for each of the first ``seeds``, as ``run`` does."""
        return [self.run(partial(measure, seed), **key, seed=seed) for seed in range(seeds)]

    def publish(self, report: str, part: str | None = None) -> None:
        """Print a report and, with ``--publish``, put it between its two marks in the docs.

        The mark is ``<!-- STUDY -->``, or ``<!-- STUDY PART -->`` if a study has several reports.
        """
        print(report)
        if not self.into_docs:
            return
        mark = f"<!-- {self.study} {part} -->" if part else f"<!-- {self.study} -->"
        pages = [page for page in DOCS.rglob("*.md") if mark in page.read_text(encoding="utf-8")]
        if len(pages) != 1:
            sys.exit(f"--publish needs {mark} on one page of {DOCS}, and found {len(pages)}.")
        before, _, after = pages[0].read_text(encoding="utf-8").split(mark)
        pages[0].write_text(f"{before}{mark}\n{report}\n{mark}{after}", encoding="utf-8")

    def _text(self) -> str:
        return self.path.read_text() if self.path.exists() else ""

    def _append(self, row: dict) -> None:
        text = self._text()
        with self.path.open("a") as file:
            if text and not text.endswith("\n"):  # End the line that an interruption cut short.
                file.write("\n")
            file.write(json.dumps(row, separators=(",", ":")) + "\n")
