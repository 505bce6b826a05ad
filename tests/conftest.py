import pytest
import torch

torch.set_num_threads(1)  # The tests run side by side, on small matrices.


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
