"""The KPLS covariance as a plain GPyTorch kernel."""

from __future__ import annotations

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER, family
from torchkrig.core.kernels import Product, Stationary
from torchkrig.data import checks
from torchkrig.data.observations import read_observations
from torchkrig.data.tables import Table
from torchkrig.methods.estimation import neutral_level
from torchkrig.methods.kpls import pls


class KPLSKernel(Kernel):
    """``exp(-Σ_l θ_l Σ_i (W*_il Δ_i/s_i)²)`` (Bouhlel 2016, equation 13), with ``θ`` to train.

    Args:
        train_X: ``n x d`` inputs as the kernel will see them, after any input transform.
        train_Y: ``n x m`` outputs. Several outputs give the kernel a batch shape of ``m``.
        num_components: How many PLS directions; at most ``d`` are used.
        kernel: The kernel's name.
        power: The exponent of the ``"power_exponential"`` kernel.
        product: As for ``KPLS``.
    """

    is_stationary = True
    product = False  # for pickles that lack it

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        num_components: int = 3,
        kernel: str = "gaussian",
        power: float = DEFAULT_POWER,
        product: bool = False,
    ):
        X, Y, _ = read_observations(train_X, train_Y, None)
        X, y = X.detach().unsqueeze(-3), Y.detach().mT
        if y.shape[-2] == 1:
            X, y = X.squeeze(-3), y.squeeze(-2)
        super().__init__(batch_shape=y.shape[:-1])
        self._kernel = kernel, power
        own = family(kernel, power)
        self.product = product and not own.exponential
        count = min(checks.whole_number(num_components, "num_components"), X.shape[-1])
        matrix = pls.rate_matrix(pls.rotations(X, y, count), pls.deviations(X), own)
        level = neutral_level(X, own.power, matrix)
        self.register_buffer("rate_matrix", matrix)
        self.register_buffer("centre", X.mean(-2, keepdim=True))
        self.register_parameter(
            "log_theta", torch.nn.Parameter(level.expand(matrix.shape[:-1]).clone())
        )
        self.register_constraint("log_theta", Interval(-25.0, 10.0, transform=None))

    @property
    def theta(self) -> Tensor:
        """The weight of each component, ``batch x h``."""
        return self.log_theta.exp()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        """Correlations of ``... x n1 x d`` with ``... x n2 x d``."""
        rates, own = self.theta.unsqueeze(-1) * self.rate_matrix, family(*self._kernel)
        kernel = Product(own, rates) if self.product else Stationary((own,), rates.sum(-2))
        if diag:  # Stationary, so each pair is its gap and the origin.
            gaps = x1 - x2
            return kernel(kernel.site(gaps), kernel.site(0 * gaps[..., :1, :])).squeeze(-1)
        return kernel(kernel.site(x1 - self.centre), kernel.site(x2 - self.centre))
