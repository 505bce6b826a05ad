"""Factors and products."""

import pytest
import torch

from tests.support import close, points
from torchkrig.core import linalg


@pytest.mark.parametrize("n", [1, 50, 97, 203])
def test_panels_multiply_as_their_matrix_does(n):
    matrix = points(3, n, n + 2).triu()
    rows = points(3, 5, n)
    columns = points(3, 5, n + 2)
    close(linalg.Panels(matrix).times(rows), rows @ matrix, 1e-13)
    close(linalg.Panels(matrix).transposed_times(columns), columns @ matrix.mT, 1e-13)


def test_only_the_matrices_that_need_it_get_jitter():
    good = torch.tensor([[2.0, 1.0], [1.0, 2.0]], dtype=torch.float64)
    K = torch.stack([good, torch.ones_like(good), torch.ones_like(good) - 1e-6 * torch.eye(2)])
    L = linalg.cholesky(K)
    assert torch.equal(L[0], torch.linalg.cholesky(good))
    jitter = (L @ L.mT - K)[:, 0, 0]
    assert 0 < jitter[1] < 1e-9 < 1e-6 < jitter[2] < 1e-4
    close(linalg.cholesky(K.clone().requires_grad_()).detach(), L)
    with pytest.raises(torch.linalg.LinAlgError, match="finite"):
        linalg.cholesky(K * torch.nan)
