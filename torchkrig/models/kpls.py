"""Kriging with partial least squares, and its refinement KPLS+K (Bouhlel et al. 2016)."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.newton import best_modes
from torchkrig.core.parameters import Free
from torchkrig.methods import pls
from torchkrig.methods.components import choose_count, first_components, kpls_problem
from torchkrig.methods.estimation import box_prior, spread_starts, with_noise_starts
from torchkrig.models import checks
from torchkrig.models.estimated import EstimatedModel, Solution, Trend
from torchkrig.models.fitting import Start
from torchkrig.models.kriging import rate_limits
from torchkrig.models.saving import State
from torchkrig.models.scaling import Working

_RECHOOSE_GROWTH = 1.25  # A refit keeps an automatic count until the rows grow by this much.
_LOCAL_SPREAD = 2.0  # of the log rates around the KPLS solution


class PLSModel(EstimatedModel):
    """A model whose state has PLS ``rotations`` and the ``theta`` that weights them."""

    def _set_components(self, num_components: int | str) -> None:
        if not (isinstance(num_components, str) and num_components == "auto"):
            name, d = "num_components ('auto' or a count)", self._num_inputs
            if (num_components := checks.whole_number(num_components, name)) > d:
                raise ValueError(
                    f"num_components is {num_components}. Give at most the {d} inputs."
                )
        self._options["num_components"] = num_components

    def _components(self, plain: Likelihood, start: Start | None) -> tuple[Tensor, np.ndarray]:
        """The rotations (``G x h x d``), and each group's count and the rows that chose it."""
        (G, n), wanted = plain.y.shape, self._options["num_components"]
        kept = None if start is None else start.state["components"].reshape(G, 2).cpu().numpy()
        if wanted != "auto":
            choice = np.tile([wanted, n], (G, 1))
        elif kept is not None and 1 / _RECHOOSE_GROWTH < n / kept[0, 1] < _RECHOOSE_GROWTH:
            choice = kept
        else:
            choice = np.c_[choose_count(plain, self._rng()), np.full(G, n)]
        rotations = pls.rotations(plain.X, plain.y, int(choice[:, 0].max()))
        return first_components(rotations, choice[:, 0]), choice

    @property
    def num_components(self) -> Any:
        """How many components are in use: an integer, or a tensor with one for each output."""
        counts = self._per_output(self._fit.state["components"][..., 0])
        return counts if counts.dim() else int(counts)

    @property
    def rotations(self) -> Tensor:
        """``W*`` for standardised inputs, ``d x h``, after ``batch`` and ``m``."""
        return self._per_output(self._scaling.all_inputs(self._fit.state["rotations"], 0).mT)

    @property
    def theta(self) -> Tensor:
        """Each component's ``θ`` (equation 13), ``p x h``, after ``batch`` and ``m``."""
        return self._per_output(self._fit.state["theta"]).clone()


class KPLS(PLSModel):
    """Kriging whose ``d`` lengthscales follow from a few weights of PLS directions.

    Args:
        num_components: How many directions, or ``"auto"`` to cross-validate one to four.
        kernel: The kernel's name. With a Matérn kernel the model is our extension.
        trend: As for ``Kriging``.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        num_components: int | str = "auto",
        kernel: str = "gaussian",
        trend: Trend = "constant",
        noise: float | str = 0.0,
        bounds: Any = None,
        seed: int | None = None,
        input_transform: Any = None,
        outcome_transform: Any = DEFAULT,
        *,
        power: float = DEFAULT_POWER,
        **limits: Any,
    ):
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(train_X, train_Y, train_Yvar, *shared, **limits)
        self._set_kernel_and_trend(kernel, power, trend)
        self._set_components(num_components)

    def _refine(self, solution: Solution) -> Solution:
        return solution

    def _estimate(self, data: Working, start: Start | None) -> State:
        plain = self._own_likelihood(data)
        rotations, choice = self._components(plain, start)
        likelihood, prior, level = kpls_problem(plain, rotations)
        starts, h = (
            with_noise_starts(likelihood, spread_starts(level, 2, self._rng())),
            level.shape[-1],
        )
        if start is not None and start.state["theta"].shape[-1] == h:
            starts[1, :, :h] = start.state["theta"].reshape(-1, h).log()
        solution = Solution(
            likelihood, prior, best_modes(likelihood, prior, starts, tolerance=3e-3)
        )
        theta = solution.modes.phi[:, None, :h].exp()
        own = {"rotations": rotations, "theta": theta, "components": choice}
        return data.as_state(self._refine(solution).flat_state() | own)


class KPLSK(KPLS):
    """KPLS, and then a local search over all ``d`` lengthscales from its solution (section 3.2).

    It takes the arguments of ``KPLS``, and its likelihood is never below that model's.
    """

    def _refine(self, solution: Solution) -> Solution:
        likelihood, phi = replace(solution.likelihood, rates=Free()), solution.modes.phi
        rates = solution.likelihood.hyperparameters(phi).rates
        rest = phi[:, phi.shape[-1] - likelihood.infer_noise - (not likelihood.profiled) :]
        found = rates.clamp_min(1e-30).log()
        # An input that PLS missed has no gradient in logs, so a second start lifts it.
        lifted = (rates + 0.3 * rates.mean(-1, keepdim=True)).clamp_min(1e-30).log()
        lower, upper = rate_limits(likelihood, self._family.power)
        # The search stays local through a penalty that is 0 at the KPLS solution. It is slack for
        # the inputs that PLS barely weights.
        spread = _LOCAL_SPREAD + (lifted - found)
        prior = box_prior(likelihood, lower.minimum(found), upper.maximum(found), found, spread**-2)
        starts = torch.stack([torch.cat([logs, rest], -1) for logs in (found, lifted)])
        return Solution(likelihood, prior, best_modes(likelihood, prior, starts, tolerance=0.05))
