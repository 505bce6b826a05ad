"""Analytic criteria, averaged over the Gaussians that a model mixes."""

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction, _log_ei_helper
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from torchkrig.data import checks
from torchkrig.models.base import KrigingModel

_CRITERIA = ("ei", "pi", "ucb", "wb2")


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

    def _components(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Signed means, deviations, improvements in deviations, and weights; each ``b x p``."""
        means, deviations, weights = (t[..., 0, 0, :] for t in self.model.components(X.double()))
        # The floor that BoTorch's criteria get from GPyTorch, here relative to the outputs.
        deviations = deviations.clamp_min(1e-6 * self.model.fitted.output_scale)
        u = self._sign * (means - self.best_f.to(means).unsqueeze(-1)) / deviations
        return self._sign * means, deviations, u, weights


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
        _, deviations, u, weights = self._components(X)
        return (_log_ei_helper(u) + deviations.log() + weights.log()).logsumexp(-1).to(X.dtype)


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
            seen = model.train_Y
            self.best_f = seen.amax((-2, -1)) if maximize else seen.amin((-2, -1))
        self.criterion, self.beta = criterion, beta

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """The values at ``b x 1 x d``, of shape ``b``."""
        means, deviations, u, weights = self._components(X)
        if self.criterion == "pi":
            values = torch.special.ndtr(u)
        elif self.criterion == "ucb":
            values = means + self.beta**0.5 * deviations
        else:
            values = deviations * _log_ei_helper(u).exp() + means * (self.criterion == "wb2")
        return (weights * values).sum(-1).to(X.dtype)
