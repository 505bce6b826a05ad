"""GradientKriging. The tests that run over every model give it gradients too."""

import pickle
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import InputTransform, Log10

import torchkrig as tk
from tests.support import close, data, points, same_predictions, smooth, smooth_gradients

Model = partial(tk.GradientKriging, num_submodels=2, seed=0)
(X, Y), (T, TRUTH), NAMES = data(14), data(200, seed=2), ["span", "chord", "twist"]
G = smooth_gradients(X)[:, 0]


@cache
def fitted():
    return Model(X, Y, gradients=G).fit()


def error(model, T=T, truth=TRUTH):
    return float((model.predict(T)[0].flatten() - truth.flatten()).square().mean().sqrt())


def dense_reference(model, i, X, Y, G, T):
    """Sub-model i at ``T``, from its plain kernel differentiated by differences, and one solve."""
    fit, scaling, step = model.fitted.fit, model.fitted.units.scaling, 1e-4
    rows, inputs = (~G.isnan()).nonzero().T
    shifts, n, k = step * torch.eye(3, dtype=X.dtype)[inputs], len(X), len(rows)
    x = (torch.cat([X, X[rows] + shifts, X[rows] - shifts, T]) - scaling.centre) * scaling.gain
    gaps, rates, ridge = x[:, None] - x, fit.rates[0, i], fit.ridge[0, i]
    r = (gaps.square() @ rates + (gaps @ ridge).square()).sqrt()
    K = (
        (-r * r / 2).exp()
        if fit.family[0, i]
        else (1 + 5**0.5 * r + 5 * r * r / 3) / (5**0.5 * r).exp()
    )
    for a, f in zip(
        fit.terms[0, i], [x, x**2, x**3 - 3 * x / 20, x**4 - 3 * x**2 / 14], strict=True
    ):
        K = K + a * f @ f.T
    eye = partial(torch.eye, dtype=X.dtype)
    A = torch.block_diag(eye(n), torch.cat([eye(k), -eye(k)], 1) / (2 * step), eye(len(T)))
    K, N = A @ K @ A.T, n + k
    assert not fit.axes.any()
    noise = [fit.nugget[0, i].expand(n), (fit.slope_noise[0, i] * scaling.gain[0] ** 2)[inputs]]
    ones = (torch.arange(N) < n).to(X)[:, None]
    top = torch.cat([K[:N, :N] + torch.cat(noise).diag(), ones], 1)
    system = torch.cat([top, torch.cat([ones.T, 0 * ones[:1]], 1)])
    right = torch.cat([K[:N, N:], X.new_ones(1, len(T))])
    weights = torch.linalg.solve(system, right)
    variance = fit.variance[0, i] * (K[N:, N:].diag() - (weights * right).sum(0))
    return torch.cat([Y[:, 0], G[rows, inputs]]) @ weights[:-1], scaling.y_scale[0] ** 2 * variance


def test_predictions_and_leave_one_out_match_a_dense_reference():
    rough = (G + 0.3 * torch.randn_like(G)).where(points(14, 3, seed=7) < 0.7, torch.nan)
    model, inside = Model(X, Y, gradients=rough).fit(), 0.2 + 0.6 * T[:5]
    means, deviations, _ = model.components(inside)
    for i in range(2):
        mean, variance = dense_reference(model, i, X, Y, rough, inside)
        close(means[:, 0, i], mean, 1e-4)
        close(deviations[:, 0, i] ** 2, variance, 1e-3)
    for row in 0, 9:
        rest = torch.arange(14) != row
        each = [dense_reference(model, i, X[rest], Y[rest], rough[rest], X[[row]]) for i in (0, 1)]
        means, variances = (torch.cat(part) for part in zip(*each, strict=True))
        spread = variances.mean() + means.var(correction=0) + model.likelihood.noise
        close(model.loo().mean[row], means.mean(0, True), 1e-4)
        close(model.loo().variance[row], spread, 1e-3)


def test_the_mean_has_the_given_slopes_and_predicts_better():
    steps, model = 1e-5 * torch.eye(3, dtype=X.dtype), fitted()
    ahead, behind = (model.predict(X[:, None] + way * steps)[0][..., 0] for way in (1, -1))
    close((ahead - behind) / 2e-5, G, 0.02)
    assert error(model) < 0.4 * error(tk.AdaptiveKriging(X, Y, seed=0))


def test_without_gradients_it_is_adaptive_kriging():
    expected = tk.AdaptiveKriging(X, Y, num_submodels=2, seed=0)
    for none in None, torch.full_like(G, torch.nan):
        same_predictions(model := Model(X, Y, gradients=none), expected, T, 1e-9)
        assert model.gradient_noise.isinf().all()


def test_the_noise_of_the_gradients_is_inferred_apart_from_that_of_the_values():
    X, Y = data(30, 2)
    G = smooth_gradients(X)[:, 0]
    model = Model(X, 100 * Y, gradients=100 * (G + 0.5 * torch.randn_like(G))).fit()
    assert ((model.gradient_noise / 50).log().abs() < 0.5).all()
    assert model.likelihood.noise.sqrt() < 1
    model = Model(X, Y + 0.2 * torch.randn_like(Y), gradients=G).fit()
    assert model.gradient_noise.max() < 0.05 and 0.1 < model.likelihood.noise.sqrt() < 0.3


def test_units_constant_inputs_and_transforms_follow_the_chain_rule():
    gains = X.new_tensor([1e-6, 1e6, 3.0])

    def padded(X, value):
        return torch.cat([torch.full_like(X[:, :1], value), X], 1)

    scaled = Model(padded(X * gains + 1, 2), 1e4 * Y, gradients=padded(1e4 * G / gains, 5))
    close(scaled.predict(padded(T * gains + 1, 2))[0], 1e4 * fitted().predict(T)[0], 1e-3)
    close(scaled.gradient_noise[1:] * gains, 1e4 * fitted().gradient_noise, 0.05)
    transforms = {"input_transform": Log10(indices=[0, 1, 2]), "outcome_transform": Log()}
    logged = Model(10**X, Y.exp(), gradients=G * Y.exp() / (np.log(10) * 10**X), **transforms)
    mean, std = fitted().predict(T)
    close(logged.predict(10**T)[0], (mean + std**2 / 2).exp(), 1e-3)


def test_a_transform_that_mixes_the_inputs_is_refused():
    class Mixing(InputTransform):
        transform_on_train = transform_on_eval = transform_on_fantasize = True

        def transform(self, X):
            return X.cumsum(-1)

    with pytest.raises(ValueError, match="input_transform must be.*each column alone"):
        Model(X, Y, gradients=G, input_transform=Mixing()).fit()


@pytest.mark.parametrize(
    ("spoiled", "message"),
    [(-G, r"about -(1|0\.9)"), (G / 1000, "about 0.001 times"), (G.roll(1, 0), "do not predict")],
)
def test_gradients_that_disagree_are_named_and_ignored(spoiled, message):
    with pytest.warns(UserWarning, match=f"disagree with its values along every input.*{message}"):
        model = Model(X, Y, gradients=spoiled).fit()
    same_predictions(model, tk.AdaptiveKriging(X, Y, num_submodels=2, seed=0), T)


def test_one_input_in_the_wrong_unit_costs_only_its_gradients():
    X = points(20, 3).requires_grad_()
    y = (2 * X).sin().sum(-1) + X.prod(-1)
    (G,) = torch.autograd.grad(y.sum(), X)
    frame, G[:, 2] = pd.DataFrame(X.detach().numpy(), columns=NAMES), G[:, 2] * 57.3
    with pytest.warns(UserWarning, match=r"the input 'twist': they are about 5\d times"):
        model = Model(frame, y.detach(), gradients=G).fit()
    assert model.gradient_noise.isinf().tolist() == [False, False, True]


def test_too_many_slopes_are_projected_and_then_refused():
    X, T = points(30, 12), points(200, 12, seed=2)
    w = torch.linspace(0.2, 1, 12, dtype=X.dtype)

    def f(X):
        return (X @ w).sin() + 0.2 * X.square().sum(-1)

    G = ((X @ w).cos()[:, None] * w + 0.4 * X).where(points(30, 12, seed=3) < 0.9, torch.nan)
    model = Model(X, f(X), gradients=G, max_slopes=120).fit()
    assert model.fitted.rule.batch.y.shape[-1] == 150
    assert error(model, T, f(T)) < 0.3 * error(tk.AdaptiveKriging(X, f(X), seed=0), T, f(T))
    same_predictions(pickle.loads(pickle.dumps(model)), model, T)
    with pytest.raises(ValueError, match="30 rows.*limit of 119.*max_slopes=120"):
        Model(X, f(X), gradients=G, max_slopes=119)
    with pytest.raises(ValueError, match="limit of 3,000"):
        Model(many := points(1000, 500), many[:, 0], gradients=many)


def test_gradients_in_a_plane_give_the_kernel_an_active_subspace():
    X, W = points(240, 12).requires_grad_(), points(12, 2, seed=2) - 0.5
    first, second = (2 * X @ W).T
    y = (2 * first).sin() * second.cos() + second
    (G,), X, y = torch.autograd.grad(y.sum(), X), X.detach(), y.detach()
    model = Model(X[:40], y[:40], gradients=G[:40], max_slopes=160)
    assert model.fitted.fit.axes.any(-1).sum() == 2
    assert error(model, X[40:], y[40:]) < 0.02 * y.std()


def test_inactive_inputs_do_not_shrink_the_intervals():
    X, T = points(14, 8), points(200, 8, seed=2)
    G, truth = smooth_gradients(X[:, :2])[:, 0], smooth(T[:, :2])[:, 0]
    model = Model(X, smooth(X[:, :2])[:, 0], gradients=torch.nn.functional.pad(G, (0, 6)))
    assert tk.scores.coverage(*model.predict(T), truth) > 0.8
    assert error(model, T, truth) < 0.05 * truth.std()


def test_labels_beat_position_and_may_leave_inputs_out():
    frame, slopes = (pd.DataFrame(t.numpy(), columns=NAMES) for t in (X, G))
    both = pd.DataFrame(smooth(X).numpy(), columns=["lift", "drag"])

    def read(gradients, Y=Y):
        return Model(frame, Y, gradients=gradients).data.gradients

    for table in slopes[NAMES[::-1]], slopes.add_prefix("d"), slopes.to_dict("records"), G.tolist():
        assert torch.equal(read(table)[:, 0], G)
    assert read(slopes[["twist", "span"]])[0, 0].isnan().tolist() == [False, True, False]
    assert torch.equal(read({"drag": 2 * G, "lift": slopes}, both), torch.stack([G, 2 * G], 1))
    for table, message in [
        (G[:5], r"shape \(5, 3\). Give \(14, 3\)"),
        (G.T, r"shape \(3, 14\)"),
        (G / (torch.arange(14) != 7)[:, None], "infinite in row 7.*NaN"),
        (slopes.rename(columns={"span": "spam"}), "lacks.*'span'"),
        (slopes[::-1], "different orders"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(table)
    with pytest.raises(ValueError, match=r"Give \(14, 2, 3\)"):
        read(G, both)


def test_categories_have_no_slopes():
    kinds = (torch.arange(14) % 3).to(X)[:, None]
    table, slopes = torch.cat([kinds, X], 1), torch.cat([9 + kinds, G], 1)
    model = Model(table, Y + kinds, gradients=slopes, cat_dims=[0], input_transform=Normalize(4))
    assert error(model, torch.cat([2 + 0 * TRUTH, T], 1), TRUTH + 2) < 2 * error(fitted())
    assert model.gradient_noise.isinf().tolist() == [True, False, False, False]


def test_conditioning_and_refits_take_gradients_and_keep_the_old_ones():
    far = X.new_tensor([[0.5, 1.3, 0.5]])
    slope, model = smooth_gradients(far)[:, 0], fitted().condition_on_observations(T[:1], TRUTH[:1])
    grown = model.condition_on_observations(far, smooth(far)[:, :1], gradients=slope)
    assert torch.equal(grown.lengthscales, model.lengthscales)
    (predicted,) = torch.autograd.grad(grown.predict(x := far.clone().requires_grad_())[0].sum(), x)
    close(
        predicted[:, ::2], slope[:, ::2], 0.02
    )  # Along the other input it is beyond the fit's box.
    assert error(grown) < 1.5 * error(model)
    assert grown.data.gradients[:, 0, 0].isnan().nonzero().tolist() == [[14]]

    again = fitted().refit(torch.cat([X, T[:1]]), torch.cat([Y, TRUTH[:1]]))
    assert torch.equal(again.data.gradients[:-1, 0], G)
    assert again.data.gradients[-1].isnan().all() and again.fitted.fit.warm_refits == 1
    assert torch.equal(fitted().similar(X.flip(0), Y.flip(0)).data.gradients[:, 0], G.flip(0))
    assert fitted().similar(X, -Y).data.gradients is None
    assert torch.equal(fitted().refit(X, -Y, gradients=-G).data.gradients[:, 0], -G)
    with pytest.raises(ValueError, match="Use refit"):
        Model(X, Y).condition_on_observations(far, Y[:1], gradients=slope)


def test_outputs_with_and_without_gradients_share_the_modes_of_a_large_fit(monkeypatch):
    monkeypatch.setattr("torchkrig.methods.gradient.method._MAX_ROWS_FOR_DRAWS", 20)
    slopes = torch.stack([G, G * torch.nan], 1)
    model = Model(X, smooth(X), gradients=slopes, num_submodels=16)
    assert model.weights.shape == (2, 2)
    alone = tk.AdaptiveKriging(X, smooth(X)[:, 1], num_submodels=2, submodels="modes")
    same_predictions(model.subset_output([1]), alone, T, 1e-4)
    close(model.loo().mean[:, 1:], alone.loo().mean, 1e-4)
    assert error(model.subset_output([0])) < 1.5 * error(fitted())


def test_flat_outputs_and_few_rows():
    flat = Model(X, 0 * Y + 2, gradients=0 * G)
    close(flat.predict(T)[0], 0 * TRUTH + 2)
    line = Model([0.0, 1.0], [0.0, 1.0], gradients=[0.0, 2.0])
    assert 0.15 < line.predict([0.5])[0].item() < 0.4


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ([1.1, 1.1, 1.1], r"every input: they are about 1\.1"),
        pytest.param([1.3, 1.3, 1.3], "every input", marks=pytest.mark.slow),
        pytest.param([0.8, 0.8, 0.8], "every input", marks=pytest.mark.slow),
        pytest.param([1.25, 1, 1], "times the values' slopes", marks=pytest.mark.slow),
    ],
)
def test_gradients_of_slightly_the_wrong_size_are_rescaled_with_a_warning(factors, message):
    with pytest.warns(UserWarning, match=f"{message}.*divided by that"):
        model = Model(X, Y, gradients=G * torch.tensor(factors)).fit()
    close(model.fitted.fit.ratios[0], factors, 0.02)
    assert error(model) < 2 * error(fitted())
    assert tk.scores.coverage(*model.predict(T), TRUTH, 0.95) > 0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The gradients of output 1 disagree")
def test_each_output_is_rescaled_alone_and_stays_so():
    both = torch.cat([Y.view(-1, 1)] * 2, 1)
    gradients = torch.stack([G, 1.2 * G], 1)
    model = Model(X, both, gradients=gradients).fit()
    close(model.fitted.fit.ratios, [[1.0] * 3, [1.2] * 3], 0.02)
    same_predictions(pickle.loads(pickle.dumps(model)), model, T)

    new = T[:2].clone().requires_grad_()
    slopes = smooth_gradients(T[:2])[:, 0]
    values = TRUTH[:2].view(-1, 1).expand(-1, 2)
    more = model.condition_on_observations(
        T[:2], values, gradients=torch.stack([slopes, 1.2 * slopes], 1)
    )
    close(torch.autograd.grad(more.predict(new)[0][:, 1].sum(), new)[0], slopes, 0.03)
