"""Fit many small, random, awkward tables, and count what goes wrong."""

import warnings
from collections import Counter
from functools import partial

import numpy as np
import torch

import torchkrig as tk
from benchmarks.common import Record, study_parser, table
from benchmarks.peers.models import predict
from benchmarks.problems.awkward import Table, awkward_table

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
}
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
    """Return the ``FAULTS`` that show on this seed's table. A warning counts as an exception."""
    data = awkward_table(seed)
    Model = MODELS[model_name(seed)]
    try:
        with warnings.catch_warnings(action="error"):
            warnings.filterwarnings("ignore", "train_X repeats a row")
            model = Model(data.X, data.y, seed=seed, **data.options).fit()
            mean, std = predict(model, data.test_X)
            leave_one_out = torch.cat(model.loo())
            lengthscales = model.lengthscales
    except Exception:
        return ["exception"]
    finite = np.isfinite([mean, std]).all() and leave_one_out.isfinite().all()
    if not finite or lengthscales.isnan().any():
        return ["not finite"]

    span = max(np.ptp(data.y), 1e-12 * abs(data.y).max(), TINY)
    beyond_the_data = abs(mean - mean.clip(data.y.min(), data.y.max()))
    excess = np.minimum(beyond_the_data, abs(mean - data.test_y))
    off_scale = excess > OFF_SCALE * span
    shown = {
        "off scale": off_scale.any(),
        "sure": (off_scale & (excess > SURE * std)).any(),
        "misfit": misses_its_data(model, data, span),
    }
    return [fault for fault, present in shown.items() if present]


def measure(seeds: range) -> dict:
    """Return the seeds that show each fault."""
    seeds_by_fault = {fault: [] for fault in FAULTS}
    for seed in seeds:
        for fault in faults(seed):
            seeds_by_fault[fault].append(seed)
    return seeds_by_fault


def report(blocks: list[dict], tables: int) -> str:
    columns = [Counter(model_name(seed) for seed in range(tables))]
    for fault in FAULTS:
        columns.append(Counter(model_name(seed) for block in blocks for seed in block[fault]))
    rows = [[name, *(counts[name] for counts in columns)] for name in MODELS]
    rows.append(["**All**", *(counts.total() for counts in columns)])
    return table(["Model", "Tables", *FAULTS.values()], rows)


def main(arguments: list[str]) -> None:
    parser = study_parser(
        "awkward", __doc__, seeds=10_000, seeds_help="tables", without=("--device",)
    )
    options = parser.parse_args(arguments)
    record = Record(options)

    blocks = []
    for start in range(0, options.seeds, BLOCK):
        seeds = range(start, min(start + BLOCK, options.seeds))
        early_stop = seeds.stop if len(seeds) < BLOCK else None  # tells it from the whole block
        blocks.append(record.run(partial(measure, seeds), start=start, stop=early_stop))
    record.publish(report(blocks, options.seeds))
