"""Fit many small, random, awkward tables, and count what goes wrong."""

import re
import warnings
from collections import Counter
from functools import partial

import numpy as np
import torch

import torchkrig as tk
from benchmarks.common import Record, study_parser, table
from benchmarks.peers.models import predict
from benchmarks.problems.awkward import Table, awkward_table
from torchkrig.models.doubts import MISSES, SWINGS
from torchkrig.models.relaxed import OFF_SCALE as RELAXED_OFF_SCALE

MODELS = {
    "AdaptiveKriging": tk.AdaptiveKriging,
    "CombinedKriging": tk.CombinedKriging,
    "Kriging": tk.Kriging,
    "AdditiveKriging": tk.AdditiveKriging,
    "KPLS": tk.KPLS,
    "KPLSK": tk.KPLSK,
    "BayesianKPLS": partial(tk.BayesianKPLS, draws=16, chains=4),
    "MixtureKriging": tk.MixtureKriging,
    "RelaxedGP": tk.RelaxedGP,
}
# By its name in the record, each fault's title in the report.
FAULTS = {
    "exception": "Exceptions",
    "not finite": "Not finite",
    "off scale": "Off scale",
    "sure": "Off scale and sure",
    "misfit": "Misses its data",
    "warned": "Warned",
    "silent": "Sure or misses, with no warning",
}
DOUBTS = (SWINGS, MISSES, RELAXED_OFF_SCALE)  # the warnings that a model does not suit its data
FIRST_FRESH_SEED = 100_000  # No table from here on played a part in development.
BLOCK = 250  # tables in one recorded run
OFF_SCALE = 10  # ranges of the outputs, from both the nearest of them and the truth
SURE = 4  # predicted deviations
TINY = 1e-300  # stands in for a range of zero


def model_name(seed: int) -> str:
    """Return the model whose turn it is."""
    return list(MODELS)[seed % len(MODELS)]


def can_be_interpolated(X: np.ndarray, y: np.ndarray, span: float) -> bool:
    """Say whether rows within 1% of each other in every input are that close in the output too."""
    unit = (X - X[0]) / np.maximum(np.ptp(X, axis=0), TINY)
    near = abs(unit[:, None] - unit).max(axis=-1) < 0.01
    jumps = abs(y[:, None] - y)
    return (jumps[near] <= 0.01 * span).all()


def misses_its_data(model, data: Table, span: float) -> bool:
    """Judge a model at its training rows, unless it was given their noise.

    An interpolator may miss none by 5% of the range. Any other must do about as well as a constant.
    """
    if "train_Yvar" in data.options:
        return False
    target = getattr(model, "relaxed_Y", model.train_Y)[:, 0].numpy()
    span = max(span, np.ptp(target))
    mean, _ = model.predict(data.X)
    errors = mean[:, 0] - target

    interpolates = model.options["noise"] == 0 and not isinstance(model, tk.AdditiveKriging)
    if interpolates and can_be_interpolated(data.X, target, span):
        return abs(errors).max() > 0.05 * span
    return errors.std() > 1.1 * target.std() + 1e-3 * span


def faults(seed: int) -> list[str]:
    """Return the ``FAULTS`` that show on this seed's table. Other warnings are exceptions."""
    data = awkward_table(seed)
    Model = MODELS[model_name(seed)]
    try:
        with warnings.catch_warnings(action="error", record=True) as warned:
            for doubt in DOUBTS:
                warnings.filterwarnings("always", re.escape(doubt))
            warnings.filterwarnings("ignore", "train_X repeats a row")
            warnings.filterwarnings("ignore", "The draws of θ")  # MODELS asks for very few.
            model = Model(data.X, data.y, seed=seed, **data.options).fit()
            mean, std = predict(model, data.test_X)
            leave_one_out = torch.cat(model.loo())
            lengthscales = model.lengthscales
            span = max(np.ptp(data.y), 1e-12 * abs(data.y).max(), TINY)
            misfit = misses_its_data(model, data, span)
    except Exception:
        return ["exception"]
    finite = np.isfinite([mean, std]).all() and leave_one_out.isfinite().all()
    if not finite or lengthscales.isnan().any():
        return ["not finite"]

    beyond_the_data = abs(mean - mean.clip(data.y.min(), data.y.max()))
    excess = np.minimum(beyond_the_data, abs(mean - data.test_y))
    off_scale = excess > OFF_SCALE * span
    sure = (off_scale & (excess > SURE * std)).any()
    shown = {
        "off scale": off_scale.any(),
        "sure": sure,
        "misfit": misfit,
        "warned": bool(warned),
        "silent": (sure or misfit) and not warned,
    }
    return [fault for fault, present in shown.items() if present]


def measure(seeds: range) -> dict:
    """Return the seeds that show each fault."""
    seeds_by_fault = {fault: [] for fault in FAULTS}
    for seed in seeds:
        for fault in faults(seed):
            seeds_by_fault[fault].append(seed)
    return seeds_by_fault


def measure_in_blocks(record: Record, seeds: range) -> list[dict]:
    """Return the run of each block of these seeds, from the record if it is there."""
    blocks = []
    for start in seeds[::BLOCK]:
        block = range(start, min(start + BLOCK, seeds.stop))
        early_stop = block.stop if len(block) < BLOCK else None  # tells it from the whole block
        blocks.append(record.run(partial(measure, block), start=start, stop=early_stop))
    return blocks


def count_by_model(blocks: list[dict], seeds: range) -> list[Counter]:
    """Count each model's tables, and then those that show each fault."""
    columns = [Counter(map(model_name, seeds))]
    for fault in FAULTS:
        columns.append(Counter(model_name(seed) for block in blocks for seed in block[fault]))
    return columns


def report(columns: list[Counter], fresh_columns: list[Counter]) -> str:
    rows = [[name, *(counts[name] for counts in columns)] for name in MODELS]
    rows.append(["**All**", *(counts.total() for counts in columns)])
    rows.append(["**Fresh seeds**", *(counts.total() for counts in fresh_columns)])
    return table(["Model", "Tables", *FAULTS.values()], rows)


def main(arguments: list[str]) -> None:
    parser = study_parser(
        "awkward", __doc__, seeds=10_000, seeds_help="tables", without=("--device",)
    )
    options = parser.parse_args(arguments)
    record = Record(options)

    seeds = range(options.seeds)
    fresh = range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + options.seeds // 4)
    counts = [count_by_model(measure_in_blocks(record, part), part) for part in (seeds, fresh)]
    record.publish(report(*counts))
