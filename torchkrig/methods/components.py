"""Fitting the KPLS kernel, and choosing its number of components by cross-validation."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.kernels import Stationary
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.newton import best_modes
from torchkrig.core.parameters import Linear, Members, Prior
from torchkrig.core.rules import relative_noise
from torchkrig.methods import pls
from torchkrig.methods.estimation import box_prior, neutral_level, spread_starts, with_noise_starts

MOST = 4  # "h does not generally exceed 4" (Bouhlel 2016, section 2.2)
_FOLDS = 5


def first_components(rotations: Tensor, counts: np.ndarray) -> Tensor:
    """``G x h x d`` with 0 in place of all but each group's first ``counts`` components."""
    used = np.arange(rotations.shape[-2]) < counts[:, None]
    return rotations * rotations.new_tensor(used).unsqueeze(-1)


def kpls_problem(plain: Likelihood, rotations: Tensor) -> tuple[Likelihood, Prior, Tensor]:
    """The likelihood in ``log θ``, a flat prior for it, and a neutral ``log θ`` (``G x h``)."""
    family = plain.families[0]
    matrix = pls.rate_matrix(rotations, pls.deviations(plain.X), family)
    level = neutral_level(plain.X, family.power, matrix).expand(-1, matrix.shape[-2])
    likelihood = replace(plain, rates=Linear(matrix))
    return likelihood, box_prior(likelihood, level - 16, level + 9), level


def choose_count(plain: Likelihood, rng: np.random.Generator) -> np.ndarray:
    """Each group's number of components, by the error on held-out folds.

    Both the rotations and ``θ`` are estimated again without each fold. Leave-one-out with the
    full rotations would be cheaper, but they have seen the output that is left out.
    """
    (G, n), d, device = plain.y.shape, plain.X.shape[-1], plain.y.device
    folds = min(_FOLDS, n)
    held = n // folds
    most = min(MOST, d, n - held - 1)
    if most < 2 or n - held <= plain.F.shape[-1]:
        return np.ones(G, int)
    order = rng.permutation(n)
    rows = torch.from_numpy(np.stack([np.roll(order, -held * i) for i in range(folds)])).to(device)

    def split(values: Tensor) -> tuple[Tensor, ...]:
        """``G x n x ...`` to held-out and kept rows, for members ordered by count, fold, group."""
        parts = values.expand(G, *values.shape[1:])[:, rows].transpose(0, 1)
        return parts.expand(most, *parts.shape).flatten(0, 2).split([held, n - held], 1)

    (X_out, X), (y_out, y), (F_out, F) = split(plain.X), split(plain.y), split(plain.F)
    known = None if plain.known_noise is None else split(plain.known_noise)[1]
    once = pls.rotations(X[: folds * G], y[: folds * G], most)
    counts = np.arange(1, most + 1).repeat(folds * G)
    rotations = first_components(Members.tiled(folds * G, most, device).of(once), counts)
    likelihood, prior, level = kpls_problem(
        replace(plain, X=X, y=y, F=F, known_noise=known), rotations
    )
    starts = with_noise_starts(likelihood, spread_starts(level, 1, rng))
    modes = best_modes(likelihood, prior, starts, steps=20, tolerance=0.1)

    hyper = likelihood.hyperparameters(modes.phi)
    noise = relative_noise(known, modes.variance, hyper.nugget, n - held)
    kernel = Stationary(plain.families, hyper.rates)
    batch = Batch.condition(kernel, lambda x: F if x is X else F_out, X, y, noise)
    errors = (
        (batch.mean(batch.query(X_out)) - y_out).square().view(most, folds, G, held).sum((1, 3))
    )
    totals = errors.nan_to_num(nan=torch.inf).cpu().numpy()
    return 1 + (totals <= 1.02 * totals.min(0)).argmax(0)
