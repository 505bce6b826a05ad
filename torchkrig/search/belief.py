"""What the fitted models make of a cohort's evaluations: which are best, and how noisy they are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from botorch.models.model import Model

from torchkrig.acquisition.believer import believing, marginals
from torchkrig.search import arrays, noise
from torchkrig.search.fits import Fits, fit
from torchkrig.search.goals import Ranking
from torchkrig.search.history import History
from torchkrig.search.options import Setup
from torchkrig.search.surrogates import Earlier, Part
from torchkrig.search.surrogates.inspection import inspect
from torchkrig.search.surrogates.parts import Rows, as_one
from torchkrig.search.warps import Warps


@dataclass(frozen=True)
class Belief:
    """What follows from a history, whatever is pending."""

    fits: Fits
    model: Model  # of all the outputs
    warps: Warps
    rows: History  # those that the model has seen; its estimates stand in for noisy values
    ranking: Ranking  # of those rows
    working: np.ndarray  # their working values, runs x n x outputs; NaN where a row cannot win
    lengthscales: np.ndarray  # of the first objective, runs x width; NaN where there is none
    roughness: np.ndarray  # runs: the deviation of that objective that the model cannot explain
    is_noisy: np.ndarray  # runs
    has_exact_values: np.ndarray  # runs: no estimate stands in for any of them
    suspects_noise: np.ndarray  # runs: the model sees noise, but nothing has confirmed it

    def best(self, fewest: int) -> np.ndarray:
        """So many of each run's best rows, or all its winners: ``runs x k x d``, NaN-padded."""
        counts = np.maximum(self.ranking.winners.sum(axis=1), fewest)
        counts = np.minimum(counts, self.rows.eligible.sum(axis=1))
        X = arrays.take_rows(self.rows.X, self.ranking.order[:, : counts.max()])
        return np.where(np.arange(X.shape[1])[:, None] < counts[:, None, None], X, np.nan)


def believe(
    setup: Setup, history: History, rows: History, earlier: Sequence[Earlier[Fits]]
) -> Belief:
    """Fit the models, and rank the evaluations. The arguments are those of ``fits.fit``."""
    fits, warps, table = fit(setup, history, rows, earlier)
    options = setup.options
    is_objective = setup.goal.is_objective
    lengthscales, deviations = inspect(fits.parts, table.X, options.device)

    noisy = noise.noisy_outputs(history, is_objective, options.noisy, setup.settings)
    suspect = deviations > setup.settings.suspect_noise
    suspect &= ~noise.is_pass_or_fail(rows.Y, is_objective)
    is_noisy = np.any(noisy, axis=1)
    is_undecided = ~is_noisy & (options.noisy is None)
    if history.Yvar is not None:
        is_undecided &= np.isnan(history.Yvar).all(axis=(1, 2))

    working = table.Y
    if noisy.any():
        means, _ = marginals(as_one(fits.parts), arrays.as_batch(table.X, options.device))
        is_estimated = noisy[:, None] & ~np.isnan(working)
        working = np.where(is_estimated, arrays.by_run(means, rows.runs), working)
        rows = replace(rows, Y=np.where(is_estimated, warps.inverse(working), rows.Y))

    # While no row of the space has succeeded, those outside it must guide the search.
    rows = replace(rows, inside=rows.inside | ~rows.eligible.any(axis=1, keepdims=True))
    return Belief(
        fits=fits,
        model=as_one([_with_gaps_filled(setup, part, table) for part in fits.parts]),
        warps=warps,
        rows=rows,
        ranking=setup.goal.rank(rows),
        working=np.where(rows.eligible[..., None], working, np.nan),
        lengthscales=setup.view.of_codes(lengthscales),
        roughness=deviations[:, 0],
        is_noisy=is_noisy,
        has_exact_values=~is_noisy,
        suspects_noise=is_undecided & np.any(suspect, axis=1),
    )


def _with_gaps_filled(setup: Setup, part: Part, table: Rows) -> Part:
    """The part, conditioned on its own means where its outputs are missing.

    Left unexplored, the places that fail would look ever more promising. For the same reason, no
    objective is believed to be better there than the best that was seen.
    """
    is_missing = np.isnan(table.Y[..., part.outputs[0]])
    if not is_missing.any():
        return part
    device = setup.options.device
    X = arrays.as_batch(arrays.take_rows(table.X, arrays.where_true(is_missing)), device)
    ceiling = np.where(setup.goal.is_objective, arrays.greatest(table.Y), np.inf)
    means, _ = marginals(part.model, X)
    Y = means.minimum(arrays.as_batch(ceiling[..., part.outputs], device))
    return Part(part.outputs, believing(part.model, X, Y, exactly=False))
