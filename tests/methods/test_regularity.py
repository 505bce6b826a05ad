"""The Matérn kernels of each regularity, against Bessel's function."""

import numpy as np
import pytest
import scipy.special
import torch

from tests.support import close, points
from torchkrig.methods.relaxed.regularity import REGULARITIES, matern


@pytest.mark.parametrize("nu", REGULARITIES[:-1])
def test_each_regularity_is_equation_4_and_has_its_slope(nu):
    A = points(5, 2)
    B = points(4, 2, seed=2)
    rates = torch.tensor([3.0, 0.5]).double()
    kernel = matern(rates, np.array(nu))

    def correlations(A):
        return kernel(kernel.site(A), kernel.site(B))

    s = (2 * nu * (A[:, None] - B).square() @ rates).sqrt().numpy()
    bessel = 2 ** (1 - nu) / scipy.special.gamma(nu) * s**nu * scipy.special.kv(nu, s)
    close(correlations(A), bessel, 1e-12)
    assert torch.autograd.gradcheck(correlations, A.requires_grad_())
