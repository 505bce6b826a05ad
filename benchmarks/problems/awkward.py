"""Small random tables with odd columns, odd outputs, repeated rows and absurd units."""

from typing import NamedTuple

import numpy as np

TEST_POINTS = 20
SHARE_WITH_REPEATS = 0.3

# Each maps a generator, and a mask of the training rows among all rows, to a column.
COLUMNS = {
    "uniform": lambda rng, train: rng.random(len(train)),
    "long tail": lambda rng, train: rng.lognormal(0, 2, len(train)),
    "two tails": lambda rng, train: rng.standard_cauchy(len(train)),
    "constant": lambda rng, train: np.where(train, 0.7, rng.random(len(train))),
    "nearly constant": lambda rng, train: rng.random(len(train)) * np.where(train, 1e-3, 1),
    "spikes": lambda rng, train: rng.random(len(train)) * (rng.random(len(train)) < 0.1),
    "ties": lambda rng, train: rng.integers(3, size=len(train)) / 2,
    "category": lambda rng, train: rng.integers(rng.integers(1, 9), size=len(train)) / 4,
}

# Each maps a generator and a smooth function's values to what is observed.
OUTPUTS = {
    "smooth": lambda rng, y: y,
    "noisy": lambda rng, y: y + 0.3 * rng.normal(size=len(y)),
    "pass/fail": lambda rng, y: (y > np.median(y)).astype(float),
    "ties": lambda rng, y: y.round(),
    "penalties": lambda rng, y: np.where(y > np.quantile(y, 0.8), 1e10, y),
    "long tail": lambda rng, y: np.exp(4 * y),
    "constant": lambda rng, y: np.full_like(y, 0.3),
}


class Table(NamedTuple):
    """Training data, test data of the same kind, and the arguments to give a model."""

    X: np.ndarray
    y: np.ndarray
    test_X: np.ndarray
    test_y: np.ndarray
    options: dict
    kinds: list[str]  # of the columns and then of the output, for whoever looks into a fault


# In the lists of choices below, an entry is repeated to make it likelier.


def _repeat_rows(X: np.ndarray, n: int, is_number: np.ndarray, rng: np.random.Generator) -> None:
    """Overwrite up to a third of the ``n`` training rows with others, exactly or all but."""
    copies, originals = rng.integers(n, size=(2, n // 3))
    gap = rng.choice([0, 0, 1e-12, 1e-7])
    X[copies] = X[originals] * (1 + gap * is_number)


def _in_random_units(values: np.ndarray, size: int | tuple, rng: np.random.Generator) -> np.ndarray:
    scale = 10.0 ** rng.choice([0, 0, 0, -60, -9, 9, 60], size)
    offset = rng.choice([0, 0, 0, 1e6], size)
    return scale * (values + offset)


def _noise_options(y: np.ndarray, rng: np.random.Generator) -> dict:
    variances = np.ptp(y) ** 2 * rng.choice([0, 1e-8, 1e-3, 0.02], len(y))
    choices = [{}, {"noise": 0.0}, {"noise": "infer"}, {"train_Yvar": variances}]
    return choices[rng.integers(len(choices))]


def awkward_table(seed: int) -> Table:
    """Draw a bounded function of one to six inputs at one to forty rows, in any units."""
    rng = np.random.default_rng(seed)
    most_rows = rng.choice([6, 40, 40])
    n = rng.integers(1, most_rows + 1)
    d = rng.integers(1, 7)

    kinds = rng.choice(["uniform", "uniform", *COLUMNS], d).tolist()
    is_category = np.array(kinds) == "category"
    train = np.arange(n + TEST_POINTS) < n
    X = np.stack([COLUMNS[kind](rng, train) for kind in kinds], axis=-1)
    if rng.random() < SHARE_WITH_REPEATS:
        _repeat_rows(X, n, ~is_category, rng)

    bounded = np.tanh(X)
    smooth = np.sin(3 * bounded @ rng.normal(size=d)) + bounded @ rng.normal(size=d)
    output_kind = rng.choice(list(OUTPUTS)).item()
    y = OUTPUTS[output_kind](rng, smooth)

    X = _in_random_units(X, d, rng)
    y = _in_random_units(y, (), rng)
    options = _noise_options(y[:n], rng) | {"cat_dims": np.flatnonzero(is_category).tolist()}
    return Table(X[:n], y[:n], X[n:], y[n:], options, [*kinds, output_kind])
