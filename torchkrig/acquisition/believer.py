"""The Kriging believer: a model takes its own mean for the value at points that have none."""

from dataclasses import replace

import torch
from botorch.models.model import Model
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from torchkrig.data.observations import Observations
from torchkrig.models.base import KrigingModel

_LEAST_NOISE = 1e-6  # that GPyTorch takes as a fixed noise


def marginals(model: Model, X: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance at each of ``batch x N x d`` points, ``batch x N x outputs``.

    The moments of an ensemble are averaged over its members.
    """
    if hasattr(model, "models"):
        means, variances = zip(*(marginals(part, X) for part in model.models), strict=True)
        return torch.cat(means, dim=-1), torch.cat(variances, dim=-1)
    with torch.no_grad():
        if isinstance(model, KrigingModel):
            return model.fitted.marginals(X, noise=False)
        posterior = model.posterior(X.unsqueeze(-2))
        by_member = (len(X), -1, model.num_outputs)
        mean = getattr(posterior, "mixture_mean", posterior.mean).reshape(by_member)
        return mean.mean(dim=1), posterior.variance.reshape(by_member).mean(dim=1)


def believing(model: Model, X: Tensor, Y: Tensor, exactly: bool) -> Model:
    """The model conditioned on the values ``Y`` (``batch x N x outputs``) at ``X``.

    ``exactly`` leaves them no noise, or a noisy search would propose one place again and again.
    """
    if hasattr(model, "models"):
        values = Y.split([part.num_outputs for part in model.models], dim=-1)
        pairs = zip(model.models, values, strict=True)
        return type(model)(*(believing(part, X, y, exactly) for part, y in pairs))
    if isinstance(getattr(model, "likelihood", None), FixedNoiseGaussianLikelihood):
        return model.condition_on_observations(X, Y, noise=torch.full_like(Y, _LEAST_NOISE))
    if not isinstance(model, KrigingModel):
        return model.condition_on_observations(X, Y)
    noise = torch.zeros_like(Y) if exactly else None
    if hasattr(model, "outcome_transform") or model.data.categories:
        return model.condition_on_observations(X, Y, noise=noise)
    # The same, without the checks and the copies that a user's data needs.
    new = Observations(X, Y, noise)
    data = model.data.extended(new)
    extended = model.with_data(data)
    extended.adopt(replace(extended.fitted, factorised=model.fitted.rule_with(new, data)))
    return extended
