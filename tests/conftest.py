import pytest
import torch
from botorch.acquisition.multi_objective import logei

from tests.support import LEVELLED, WithLevels
from torchkrig import GradientKriging, MultiFidelityKriging
from torchkrig.methods.adaptive import hypotheses

torch.set_num_threads(1)  # The tests run side by side, on small matrices.
logei._load_attempted = True  # BoTorch would spend a minute compiling a faster qLogEHVI.


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that no worker is left to finish it alone."""
    items.sort(key=lambda item: item.path.name != "test_device.py")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def extra_data(request, monkeypatch):
    """Levels for the model that takes them. It and that of gradients fit twice, so in few steps."""
    Model = getattr(getattr(request.node, "callspec", None), "params", {}).get("Model")
    if getattr(Model, "func", None) in (GradientKriging, MultiFidelityKriging):
        for name in "_STEPS", "_CAPPED_STEPS", "_RIDGE_STEPS":
            monkeypatch.setattr(hypotheses, name, 2)
    token = LEVELLED.set(isinstance(Model, WithLevels))
    yield
    LEVELLED.reset(token)
