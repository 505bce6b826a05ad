"""Analytic criteria, averaged over the Gaussians that a model mixes."""

from typing import NamedTuple

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction, _log_ei_helper
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from torchkrig.data import checks
from torchkrig.models.base import KrigingModel

_CRITERIA = ("ei", "pi", "ucb", "wb2")
_LEAST_DEVIATION = 1e-6  # of the outputs': the floor that BoTorch's criteria get from GPyTorch


class _Components(NamedTuple):
    """The Gaussians of a mixture at ``b`` points. Each field is ``b x p``."""

    means: Tensor  # with the sign that makes large values good
    deviations: Tensor
    z: Tensor  # by how many deviations the mean beats the best value
    weights: Tensor


class _OverComponents(AnalyticAcquisitionFunction):
    def __init__(self, model: KrigingModel, best_f: float | Tensor, maximize: bool):
        if not isinstance(model, KrigingModel):
            raise TypeError(
                f"{type(self).__name__} needs a torchkrig model, not a {type(model).__name__}. "
                "Use BoTorch's own criteria for that."
            )
        super().__init__(model)
        self.register_buffer("best_f", torch.as_tensor(best_f, dtype=torch.float64))
        self._sign = 1.0 if maximize else -1.0

    def _components(self, X: Tensor) -> _Components:
        # There is one point in each set, and one output.
        means, deviations, weights = (t[..., 0, 0, :] for t in self.model.components(X.double()))
        deviations = deviations.clamp_min(_LEAST_DEVIATION * self.model.fitted.output_scale)
        best = self.best_f.to(means).unsqueeze(-1)
        z = self._sign * (means - best) / deviations
        return _Components(self._sign * means, deviations, z, weights)


class MixedLogExpectedImprovement(_OverComponents):
    """The log of ``Σ w_i EI_i``, the exact EI of a mixture (Ginsbourger 2008, equation 18).

    Args:
        model: A torchkrig model of one output.
        best_f: The best value so far.
        maximize: Whether large values are good.
    """

    _log = True

    def __init__(self, model: KrigingModel, best_f: float | Tensor, maximize: bool = True):
        super().__init__(model, best_f, maximize)

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """The values at ``b x 1 x d``, of shape ``b``."""
        _, deviations, z, weights = self._components(X)
        log_terms = _log_ei_helper(z) + deviations.log() + weights.log()
        return log_terms.logsumexp(dim=-1).to(X.dtype)


class IntegratedAcquisition(_OverComponents):
    """A criterion averaged over the sub-models (Lahire and Gruffaz, section 2.2).

    Its values are always to be maximised.

    Args:
        model: A torchkrig model of one output.
        criterion: ``"ei"``, ``"pi"``, ``"ucb"`` (the confidence bound), or ``"wb2"``, which is
            ``EI + mean`` when maximising and ``EI - mean`` when minimising.
        best_f: The best value so far. By default, the best that the model was given.
        maximize: Whether large values are good.
        beta: As in BoTorch, the bound lies ``√beta`` deviations beyond the mean.
    """

    def __init__(
        self,
        model: KrigingModel,
        criterion: str = "ei",
        best_f: float | Tensor | None = None,
        maximize: bool = True,
        beta: float = 4.0,
    ):
        checks.one_of(criterion, "criterion", _CRITERIA)
        super().__init__(model, 0.0 if best_f is None else best_f, maximize)
        if best_f is None:
            best = torch.amax if maximize else torch.amin
            self.best_f = best(model.train_Y, dim=(-2, -1))
        self.criterion = criterion
        self.beta = beta

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """The values at ``b x 1 x d``, of shape ``b``."""
        means, deviations, z, weights = self._components(X)
        if self.criterion == "pi":
            values = torch.special.ndtr(z)
        elif self.criterion == "ucb":
            values = means + self.beta**0.5 * deviations
        else:
            values = deviations * _log_ei_helper(z).exp()
        if self.criterion == "wb2":
            values = values + means
        return (weights * values).sum(dim=-1).to(X.dtype)
