"""Models keep their precision and their bounds on memory, whatever the program around them does."""

import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from torch.utils._python_dispatch import TorchDispatchMode

import torchkrig as tk
from tests.support import close, data, every_plain_model, points
from torchkrig.core import linalg

PRODUCTS = {torch.ops.aten.mm, torch.ops.aten.bmm, torch.ops.aten.addmm, torch.ops.aten.baddbmm}


class Watch(TorchDispatchMode):
    """Notes the largest tensor that is made, and the precision in force at each product."""

    def __init__(self):
        super().__init__()
        self.largest = 0
        self.precisions = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if func.overloadpacket in PRODUCTS and result.dtype != torch.float64:
            self.precisions.add((result.dtype, torch.get_float32_matmul_precision()))
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.largest = max(self.largest, result.numel())
        return result


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@every_plain_model
def test_autocast_and_tf32_reach_no_product(Model, tf32):
    X, Y = data(10)
    T = points(4, 3)
    model = Model(X, Y, dtype=torch.float32)
    with torch.autocast("cpu"):
        model.fit()
        with Watch() as watch:
            inside = model.predict(T)
            model.posterior(T, observation_noise=True)
            model.condition_on_observations(T, Y[:4]).loo()
            model.predict(T.clone().requires_grad_())
            draw_matheron_paths(model, torch.Size([2]))(T)
    assert watch.precisions == {(torch.float32, "highest")}
    assert torch.get_float32_matmul_precision() == "high"
    for ours, expected in zip(inside, Model(X, Y, dtype=torch.float32).predict(T), strict=True):
        assert torch.equal(ours, expected)


def test_many_outputs_are_predicted_in_small_blocks(monkeypatch):
    X = points(20, 3)
    T = points(40, 3, seed=2)
    model = tk.Kriging(X, (X @ points(3, 30)).sin(), lengthscales=0.5)
    mean, std = model.predict(T)
    monkeypatch.setattr(linalg, "_capacity", lambda device: 3000)
    with Watch() as watch:
        close(model.predict(T)[1], std)
        close(model.posterior(T).mean, mean)
    assert watch.largest <= 3000


class WithoutFloat64(TorchDispatchMode):
    """Makes the meta device refuse float64, as Apple's MPS does."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        return result


def test_a_device_without_float64_is_refused_with_the_cure():
    X, Y = data(8)
    model = tk.Kriging(X, Y, lengthscales=0.5).fit()
    with WithoutFloat64():
        remote = X.float().to("meta")
        for use in (
            lambda: tk.AdaptiveKriging(remote, Y, dtype=torch.float32),
            lambda: tk.AdaptiveKriging(X, remote),
            lambda: model.to("meta"),
            lambda: model.predict(remote),
            lambda: model.posterior(remote),
        ):
            with pytest.raises(ValueError, match=r"no float64.*\.cpu\(\)"):
                use()
    close(model.predict(X)[0], Y, 1e-6)
