"""Settings and fixtures that apply to every test."""

import pytest
import torch
from torch.utils import cpp_extension

from tests.support import LEVELLED, WithLevels
from torchkrig import GradientKriging, MultiFidelityKriging
from torchkrig.methods.adaptive import hypotheses

torch.set_num_threads(1)  # The tests run side by side, on small matrices.


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that no worker is left to finish it alone."""
    items.sort(key=lambda item: item.path.name != "test_device.py")


@pytest.fixture(autouse=True, scope="session")
def no_compilation():
    """BoTorch would spend a minute compiling a faster qLogEHVI, and has no switch against that.

    When torch's loader gives it no extension, it uses its Python version.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpp_extension, "load", lambda *arguments, **options: None)
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def extra_data(request, monkeypatch):
    """Prepare a test whose parameter ``Model`` takes gradients or levels of fidelity.

    Both models fit twice, so they get few Newton steps. The second also needs data with levels.
    """
    callspec = getattr(request.node, "callspec", None)
    Model = None if callspec is None else callspec.params.get("Model")
    if getattr(Model, "func", None) in (GradientKriging, MultiFidelityKriging):
        for name in "_STEPS", "_CAPPED_STEPS", "_RIDGE_STEPS":
            monkeypatch.setattr(hypotheses, name, 2)
    token = LEVELLED.set(isinstance(Model, WithLevels))
    yield
    LEVELLED.reset(token)
