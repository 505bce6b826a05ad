"""What the search reads off any fitted model: its lengthscales, and the noise that it sees."""

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from torchkrig.models.base import KrigingModel
from torchkrig.search import arrays
from torchkrig.search.surrogates.base import Part

_EXTREME_LENGTHSCALE = 1e6


def inspect(
    parts: list[Part], X: np.ndarray, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """Read both facts of models that were fitted at ``X`` (``runs x n x width``), in one wait.

    Returns:
        Typical lengthscales of the first output, ``runs x width``, with NaN if its model shows
        none; and the deviation of the noise in each output, ``runs x outputs``.
    """
    runs, _, width = X.shape
    columns = [_noise_variance(model, X, device).reshape(runs, -1) for _, model in parts]
    lengthscales = _lengthscales(parts[0].model, runs, width)
    if lengthscales is not None:
        columns.append(lengthscales)
    table = torch.cat(columns, dim=1).cpu().numpy()

    outputs = np.concatenate([part.outputs for part in parts])
    deviations = np.sqrt(table[:, np.argsort(outputs)])
    if lengthscales is None:
        return np.full((runs, width), np.nan), deviations
    return table[:, len(outputs) :], deviations


def _lengthscales(model: Model, runs: int, width: int) -> Tensor | None:
    model = getattr(model, "models", [model])[0]
    if isinstance(model, KrigingModel):
        weights = model.weights.abs().reshape(runs, model.num_outputs, 1, -1)[:, 0]
        each = model.lengthscales.reshape(runs, model.num_outputs, weights.shape[-1], -1)[:, 0]
        logs = each.clamp(1 / _EXTREME_LENGTHSCALE, _EXTREME_LENGTHSCALE).log()
        shares = (weights / weights.sum(dim=-1, keepdim=True)).to(logs)
        lengthscales: Tensor | None = (shares @ logs).exp()
    else:
        kernel = getattr(model, "covar_module", None)
        lengthscales = getattr(getattr(kernel, "base_kernel", kernel), "lengthscale", None)
    if lengthscales is None or lengthscales.shape[-1] != width:
        return None
    return lengthscales.detach().reshape(runs, -1, width)[:, 0]


def _noise_variance(model: Model, X: np.ndarray, device: torch.device) -> Tensor:
    if isinstance(model, KrigingModel) and not hasattr(model, "outcome_transform"):
        return model.fitted.noise
    point = arrays.as_batch(X[:, :1], device)
    with torch.no_grad():
        latent = model.posterior(point).variance
        observed = model.posterior(point, observation_noise=True).variance
    return (observed - latent).clamp_min(0).reshape(-1, model.num_outputs).mean(dim=0)
