"""What every benchmark shares: options, a resumable record of runs, timing and tables."""

import argparse
import json
import multiprocessing
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch
from scipy.stats import qmc

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"


def parser(description: str, seeds: int = 3) -> argparse.ArgumentParser:
    """The options of every benchmark."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--device", default="cpu", help="cpu or cuda")
    options.add_argument("--seeds", type=int, default=seeds)
    options.add_argument("--threads", type=int, default=1, help="CPU threads for every method")
    options.add_argument("--results", type=Path, default=RESULTS, help="folder of recorded runs")
    options.add_argument("--publish", action="store_true", help="put the report in the docs")
    return options


def hardware(device: str) -> str:
    """The processor or GPU that ``device`` names."""
    if device.startswith("cuda"):
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    threads = torch.get_num_threads()
    return f"{names[0] if names else platform.machine()}, {threads} thread{'s' * (threads > 1)}"


def peak_mib(device: str) -> float:
    """The most memory held so far: by the GPU's allocator, or by this process."""
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device) / 2**20
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def timed(work: Callable[[], object], device: str = "cpu", repeats: int = 1):
    """Return the result of ``work`` and its median seconds, waiting for the GPU to finish."""
    wait = torch.cuda.synchronize if device.startswith("cuda") else lambda: None
    seconds = []
    for _ in range(repeats):
        wait()
        start = time.perf_counter()
        result = work()
        wait()
        seconds.append(time.perf_counter() - start)
    return result, float(np.median(seconds))


def in_new_process(work: Callable, *arguments):
    """The result of ``work`` in a process that takes over ``sys.path`` and imports afresh."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)


class Record:
    """Runs in a JSON Lines file, one a line. A run that is already there is not repeated."""

    def __init__(self, name: str, options: argparse.Namespace):
        from threadpoolctl import threadpool_limits

        if options.device.startswith("cuda") and not torch.cuda.is_available():
            sys.exit("--device cuda needs a GPU and a CUDA build of torch; use --device cpu.")
        torch.set_num_threads(options.threads)
        threadpool_limits(options.threads)
        self.name, self.device, self.into_docs = name, options.device, options.publish
        options.results.mkdir(parents=True, exist_ok=True)
        self.path = options.results / f"{name}-{options.device.replace(':', '')}.jsonl"

    def rows(self, **where) -> list[dict]:
        """The recorded runs whose fields equal ``where``."""
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        rows = [json.loads(line) for line in lines if line.endswith("}")]
        return [row for row in rows if all(row.get(k) == v for k, v in where.items())]

    def run(self, measure: Callable[[], dict], **key) -> dict:
        """The run called ``key``, measured now unless it was recorded."""
        if done := self.rows(**key):
            return done[-1]
        if self.device.startswith("cuda"):
            torch.cuda.reset_peak_memory_stats(self.device)
        row = key | measure()
        row.setdefault("peak_mib", round(peak_mib(self.device)))
        row["hardware"] = hardware(self.device)
        torn = self.path.exists() and not self.path.read_text().endswith("\n")
        with self.path.open("a") as file:
            file.write("\n" * torn + json.dumps(row, separators=(",", ":")) + "\n")
        print({k: v for k, v in row.items() if not isinstance(v, list)}, file=sys.stderr)
        return row

    def publish(self, text: str) -> None:
        """Print a report and, with ``--publish``, put it between its two marks in the docs."""
        print(text)
        if self.into_docs:
            mark = f"<!-- {self.name} -->"
            (page,) = (page for page in DOCS.rglob("*.md") if mark in page.read_text("utf-8"))
            before, _, after = page.read_text(encoding="utf-8").split(mark)
            page.write_text(f"{before}{mark}\n{text}\n{mark}{after}", encoding="utf-8")


def latin_hypercube(n: int, d: int, seed: int) -> np.ndarray:
    """``n x d`` points in the unit cube."""
    return qmc.LatinHypercube(d, seed=seed).random(n)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def table(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    """A Markdown table, with floats to three significant digits."""

    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *([cell(v) for v in row] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
