"""Awkward input, for every model."""

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchkrig as tk
from tests.support import (
    close,
    cube,
    data,
    every_model,
    every_plain_model,
    points,
    same_predictions,
)


def assert_sound(model, T):
    """Finite moments and gradients, at each point alone and at all of them together."""
    T = T.clone().requires_grad_()
    mean, std = model.predict(T)
    joint = model.posterior(T)
    alone = LogExpectedImprovement(model, 0.0)(T.unsqueeze(-2))
    assert (std >= 0).all() and (joint.variance >= 0).all()
    for value in mean, std, joint.mean, joint.covariance_matrix, alone:
        assert value.isfinite().all()
        assert torch.autograd.grad(value.sum(), T, retain_graph=True)[0].isfinite().all()
    assert all(part.isfinite().all() for part in model.loo())


@every_model
@pytest.mark.filterwarnings("ignore:train_X repeats")
@pytest.mark.parametrize("shift", [0, 1e-11, 1e-6], ids=["repeated", "nearly", "close"])
@pytest.mark.parametrize("change", [0, 0.3], ids=["equal", "different"])
def test_repeated_rows(Model, shift, change):
    X, Y = data()
    X = torch.cat([X, X[:4] + shift])
    Y = torch.cat([Y, Y[:4] + change])
    model = Model(X, Y)
    assert_sound(model, torch.cat([X[:5], points(3, 3)]))
    assert_sound(model.condition_on_observations(X[:2], Y[:2] - change), X[:3])


def test_contradictory_repeats_warn_a_model_that_interpolates():
    X, Y = data()
    with pytest.warns(UserWarning, match="noise='infer'"):
        tk.Kriging(torch.cat([X, X[:1]]), torch.cat([Y, Y[:1] + 1]))


@every_model
@pytest.mark.parametrize("noise", [0, "infer", 0.1])
@pytest.mark.parametrize(("n", "d"), [(8, 1), (2, 1), (2, 3), (1, 2), (5, 120)])
def test_small_data(Model, n, d, noise):
    X, Y = data(n, d)
    assert_sound(Model(X, Y, noise=noise), torch.cat([X[:2], points(3, d)]))


@pytest.mark.parametrize(
    "Model", [tk.Kriging, tk.KPLS, tk.KPLSK, tk.BayesianKPLS, tk.MixtureKriging, tk.RelaxedGP]
)
def test_a_trend_with_too_many_terms_is_refused(Model):
    with pytest.raises(ValueError, match=r"trend='quadratic' has 501501 terms.*simpler trend"):
        Model(*data(10, 1000), trend="quadratic")


@every_plain_model
def test_a_constant_column_is_ignored(Model):
    X, Y = data()
    T = points(5, 3)
    padded = Model(torch.cat([X[:, :1], torch.full((20, 1), 0.1).double(), X[:, 1:]], 1), Y)
    elsewhere = torch.cat([T[:, :1], 50 * T[:, :1], T[:, 1:]], 1)
    for ours, expected in zip(padded.predict(elsewhere), Model(X, Y).predict(T), strict=True):
        close(ours, expected, 1e-4)
    assert padded.lengthscales[:, 1].isinf().all()


@every_model
@pytest.mark.parametrize("noise", [0, "infer", 0.1])
def test_equal_outputs_are_predicted(Model, noise):
    model = Model(points(12, 3), torch.full((12,), 0.7, dtype=torch.float64), noise=noise)
    close(
        model.predict(points(5, 3, seed=2))[0], torch.full((5, 1), 0.7, dtype=torch.float64), 1e-12
    )
    assert_sound(model, points(5, 3, seed=2))


@every_plain_model
@pytest.mark.parametrize(("gain", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_units_do_not_matter(Model, gain, offset):
    X, Y = data()
    T = points(5, 3)
    gains, offsets = torch.tensor([[1e-9, 1e9, 1.0], [0, 0, 1e6]], dtype=torch.float64)
    clean = Model(X, Y)
    scaled = Model(X * gains + offsets, Y * gain + offset)
    mean, std = scaled.predict(T * gains + offsets)
    close((mean - offset) / gain, clean.predict(T)[0], 1e-4)
    close(std / gain, clean.predict(T)[1], 1e-4)
    close(scaled.posterior(T * gains + offsets).mean, mean)
    close((scaled.loo().mean - offset) / gain, clean.loo().mean, 1e-4)
    close(scaled.loo().variance / gain**2, clean.loo().variance, 1e-3)
    close((scaled.lengthscales / gains).log(), clean.lengthscales.log(), 1e-3)


@every_model
def test_float32_queries_never_downcast_the_model(Model):
    X, Y = data()
    T = points(4, 3)
    model = Model(X.float(), Y.float())
    before = model.predict(T)
    for criterion in (
        LogExpectedImprovement(model, 1.0),
        qLogNoisyExpectedImprovement(model, X.float()),
    ):
        options = {"maxiter": 3, "sample_around_best": True}
        x, _ = optimize_acqf(
            criterion, cube(3).float(), 1, 2, 16, options, retry_on_optimization_warning=False
        )
        assert x.dtype == torch.float32
    assert model.float().posterior(T.float()).variance.dtype == torch.float32
    assert model.predict(T.float())[1].dtype == torch.float32
    assert model.predict(T.float().numpy())[1].dtype == np.float32
    assert all(map(torch.equal, model.predict(T), before))


@every_plain_model
def test_the_model_copies_its_data(Model):
    X, Y = data()
    T = points(4, 3)
    mine = X.clone().requires_grad_(), Y.numpy().copy()
    model = Model(*mine)
    mine[0].data.zero_()
    mine[1].fill(0)
    same_predictions(model, Model(X, Y), T, 0)
    assert not model.posterior(T).mean.requires_grad


@every_model
def test_a_fit_under_inference_mode_still_gives_gradients(Model):
    with torch.inference_mode():
        model = Model(*data())
        model.predict(points(2, 3))
    assert_sound(model, points(2, 3))


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        sizes = [
            t.untyped_storage().nbytes() // 8 for t in tree_leaves(result) if torch.is_tensor(t)
        ]
        self.elements = max([self.elements, *sizes])
        return result


@every_model
@pytest.mark.slow
def test_many_queries_and_fantasies_stay_small(Model):
    n = 80  # so that a copy of the factors dwarfs any tensor that is linear in n
    model = Model(*data(n)).fit()
    T = points(50_000, 3)
    with LargestTensor() as largest:
        mean, _ = model.predict(T)
        close(model.posterior(T.unsqueeze(-2)).mean[:, 0], mean)
        assert model.posterior(T).variance.shape == (50_000, 1)
    assert largest.elements < 50_000 * n / 2
    p = len(model.weights)
    with LargestTensor() as largest:
        fantasy = model.fantasize(points(40, 1, 3), SobolQMCNormalSampler(torch.Size([4])))
        fantasy.posterior(points(4, 40, 1, 3))
    assert largest.elements < 40 * p * n * n / 4


def rough():
    """A noisy line with rows that nearly repeat, and points far from it."""
    rng = np.random.default_rng(0)
    x = rng.random(15).repeat(2) + 1e-9 * rng.random(30)
    return x[:, None], x + 0.1 * rng.normal(size=30), np.array([[-300.0], [20.0], [1000.0]])


@pytest.mark.parametrize(
    "Model", [tk.Kriging, tk.KPLS, tk.KPLSK, tk.MixtureKriging, tk.RelaxedGP, tk.CombinedKriging]
)
@pytest.mark.slow
def test_data_too_rough_to_interpolate_does_not_blow_up_the_variance(Model):
    X, y, far = rough()
    model = Model(X, y, seed=0)
    noisy = Model(X, y, noise="infer", seed=0)
    assert abs(model.predict(far)[0]).max() < 5
    close(model.predict(X)[0], noisy.predict(X)[0], 0.02)
    assert model.predict(far)[1].max() < 10


def test_a_rough_output_leaves_the_others_exact():
    X, y, _ = rough()
    T = points(5, 1)
    both = tk.KPLS(X, np.c_[y, np.sin(9 * X[:, 0])], seed=0)
    same_predictions(both.subset_output([1]), tk.KPLS(X, np.sin(9 * X[:, 0]), seed=0), T, 1e-3)
    same_predictions(both.subset_output([0]), tk.KPLS(X, y, seed=0), T, 1e-3)


def test_understated_noise_does_not_blow_up_the_variance():
    X, y, far = rough()
    with pytest.warns(UserWarning, match="more noise than was stated"):
        model = tk.KPLS(X, y, noise=1e-12, seed=0).fit()
    assert model.predict(far)[1].max() < 2e3 * y.std()
