"""``shared=True``: against separate models, brute force and finite differences, and in BoTorch."""

import pickle
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling import IIDNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from torch.utils._python_dispatch import TorchDispatchMode

import torchkrig as tk
from tests.support import close, cube, points, same_predictions
from torchkrig.core.correlations import family
from torchkrig.core.parameters import FreeRates
from torchkrig.core.trends import linear
from torchkrig.methods.shared import BlendedData

ADAPTIVE = partial(tk.AdaptiveKriging, num_submodels=4, seed=0)
KRIGING = partial(tk.Kriging, restarts=1, seed=0)
both_models = pytest.mark.parametrize("build", [ADAPTIVE, KRIGING], ids=["adaptive", "kriging"])
X = points(16, 3, seed=0)
NEW = points(4, 3)


def curves(X, m=5):
    """Outputs of very different means and scales, which ignore all inputs but the first two."""
    t = torch.linspace(0, 1, m, dtype=X.dtype)
    return 100**t * (3 * t + torch.sin(4 * X[..., :1] + 3 * t + 2 * t * X[..., 1:2]))


def unshared_twin(model):
    """The model with the same hyperparameters, which factorises for each output separately."""
    twin = model.similar(model.train_X, model.train_Y, shared=False)
    twin.load_state_dict(model.state_dict())
    assert twin.fitted.rule.batch.factor.L.shape[-4] == model.num_outputs
    return twin


def has_one_factor(model):
    return model.fitted.rule.batch.factor.L.shape[-4] == 1


def same_posteriors(first, second, X, tolerance=1e-6):
    ours = first.posterior(X, observation_noise=True)
    theirs = second.posterior(X, observation_noise=True)
    close(ours.mean, theirs.mean, tolerance)
    close(ours.mvn.covariance_matrix, theirs.mvn.covariance_matrix, tolerance)


class Largest(TorchDispatchMode):
    """Records the most numbers that any tensor has held."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes() // result.element_size())
        return result


@pytest.fixture(scope="module")
def model():
    return ADAPTIVE(X, curves(X), shared=True).fit()


def matern(A, B, lengthscales):
    distance = 5**0.5 * ((A[:, None] - B) / lengthscales).norm(dim=-1)
    return (1 + distance + distance**2 / 3) * (-distance).exp()


def test_predictions_are_those_of_the_textbook():
    Y = curves(X)
    lengthscales = torch.tensor([0.4, 0.7, 2.0], dtype=X.dtype)
    shared = KRIGING(X, Y, lengthscales=lengthscales, trend="linear", shared=True)

    F = linear(X)
    K = matern(X, X, lengthscales)
    system = torch.cat([torch.cat([K, F], 1), torch.cat([F.T, F.new_zeros(4, 4)], 1)])
    right = torch.cat([matern(X, NEW, lengthscales), linear(NEW).T])
    solution = torch.linalg.solve(system, right)
    correlation = matern(NEW, NEW, lengthscales) - right.T @ solution
    variances = (Y * (system.inverse()[:16, :16] @ Y)).mean(dim=0)

    posterior = shared.posterior(NEW)
    close(posterior.mean, solution[:16].T @ Y, 1e-5)
    close(posterior.mvn.covariance_matrix, torch.kron(variances.diag(), correlation), 1e-5)


@pytest.mark.parametrize("estimator", ["ml", "reml"])
def test_each_output_has_the_model_that_it_would_have_alone_at_those_lengthscales(estimator):
    Y = curves(X, m=3)
    build = partial(KRIGING, estimator=estimator, kernel="matern32")
    shared = build(X, Y, shared=True, lengthscale_bounds=(0.1, 3.0))
    for j in range(3):
        alone = build(X, Y[:, j], lengthscales=shared.lengthscales[0])
        same_predictions(shared.subset_output([j]), alone, NEW, 1e-5)
        close(shared.loo().variance[:, j], alone.loo().variance[:, 0], 1e-5)
        close(shared.log_likelihood[j], alone.log_likelihood, 1e-5)


@pytest.mark.parametrize("estimator", ["ml", "reml"])
def test_the_likelihood_is_that_of_the_mean_deviation_with_its_exact_gradient(model, estimator):
    data = model.fitted.units.scaled(model.data.real)
    blended = BlendedData.of(data)
    covariance = FreeRates(family("matern52"), data.columns)
    likelihood = blended.likelihood(covariance, linear, estimator)
    phi = 2 * points(1, 3)

    separate = data.likelihood(covariance, linear, estimator)(phi.expand(5, -1))
    degrees = 16 if estimator == "ml" else 12
    deviations = separate.variance.sqrt()
    typical = separate.value[0] + degrees * (deviations.mean() / deviations[0]).log()
    correlations = torch.corrcoef(curves(X).T)
    count = 5**2 / correlations.square().sum()
    close(likelihood(phi).value[0], count * typical)

    steps = 1e-5 * torch.eye(3, dtype=phi.dtype)
    differences = (likelihood(phi + steps).value - likelihood(phi - steps).value) / 2e-5
    gradient, _ = likelihood.derivatives(likelihood(phi))
    close(gradient[0], differences, 1e-5)


def test_the_mixture_is_that_of_separate_factors(model):
    twin = unshared_twin(model)
    assert has_one_factor(model)
    close(model.fitted.fit.variance, twin.fitted.rule.batch.variance_estimate(15), 1e-5)
    same_posteriors(model, twin, points(2, 3, 3))
    same_predictions(model, twin, 4 * NEW - 2)
    close(model.loo().mean, twin.loo().mean, 1e-6)
    close(model.loo().variance, twin.loo().variance, 1e-6)
    close(model.components(NEW)[1], twin.components(NEW)[1], 1e-6)

    x = NEW.clone().requires_grad_()
    ours, theirs = (torch.autograd.grad(sum(m.predict(x)).sum(), x)[0] for m in (model, twin))
    close(ours, theirs, 1e-5)


def test_easy_outputs_do_not_outvote_the_input_that_another_needs():
    X = points(25, 4)
    Y = torch.stack([*[(4 * X[:, 0] + shift).sin() for shift in range(6)], (5 * X[:, 1]).cos()], 1)
    shared = KRIGING(X, Y, shared=True)
    assert shared.lengthscales[0, 0, :2].max() < 0.1 * shared.lengthscales[0, 0, 2:].min()


def test_neither_order_nor_outputs_that_the_trend_explains_change_the_fit():
    Y = curves(X)
    build = partial(KRIGING, trend="linear", shared=True)
    expected = build(X, Y).lengthscales[0, 0, :2]
    close(build(X.flip(0), Y.flip(0, 1)).lengthscales[0, 0, :2], expected, 1e-4)
    padded = build(X, torch.cat([torch.ones_like(X), X, Y], dim=1))
    assert torch.allclose(padded.lengthscales[0, 0, :2], expected, rtol=0.05)
    close(padded.predict(NEW)[0][:, 3:6], NEW, 1e-5)


def test_a_few_outputs_that_vary_are_found_among_very_many():
    Y = torch.cat([X.new_ones(16, 3000), curves(X, m=2)], dim=1)
    few = KRIGING(X, Y[:, -2:], shared=True)
    same_predictions(KRIGING(X, Y, shared=True).subset_output([-2, -1]), few, NEW, 1e-3)


@both_models
def test_one_output_and_constant_outputs(build):
    y = curves(X, m=1)
    same_predictions(build(X, y, shared=True), build(X, y), NEW, 1e-12)
    mean, deviation = build(X, torch.ones_like(X), shared=True).predict(NEW)
    close(mean, torch.ones_like(NEW))
    assert deviation.max() < 1e-6


def test_if_one_output_is_too_rough_all_infer_their_noise():
    x = torch.linspace(0, 1, 30, dtype=X.dtype).unsqueeze(-1)
    Y = torch.cat([x.sin(), x.exp(), points(30, 1)], dim=1)
    shared = KRIGING(x, Y, kernel="gaussian", lengthscale_bounds=(1.0, 2.0), shared=True)
    with pytest.warns(UserWarning, match="noise was inferred"):
        nugget = shared.fitted.fit.nugget
    assert (nugget == nugget[0]).all()
    assert nugget.min() > 1e-8
    assert shared.fitted.fit.variance.max() < 1e7
    same_predictions(shared, unshared_twin(shared), x, 1e-4)


def test_new_rows_and_fantasies_keep_the_one_factor(model):
    twin = unshared_twin(model)
    more = points(2, 3, seed=5)
    for noise in None, torch.zeros(2, 5, dtype=X.dtype):
        ours, theirs = (
            m.condition_on_observations(more, curves(more), noise) for m in (model, twin)
        )
        for conditioned in ours, pickle.loads(pickle.dumps(ours)):
            assert has_one_factor(conditioned)
            same_posteriors(conditioned, theirs, NEW, 1e-5)

    sampler = IIDNormalSampler(torch.Size([3]), seed=0)
    ours, theirs = (m.fantasize(points(2, 1, 3, seed=6), sampler) for m in (model, twin))
    assert has_one_factor(ours)
    same_posteriors(ours, theirs, NEW, 1e-5)


def test_it_survives_saving_and_subsets(model):
    loaded = ADAPTIVE(X, curves(X), shared=True)
    loaded.load_state_dict(model.state_dict())
    for copy in loaded, pickle.loads(pickle.dumps(model)):
        assert copy.shared and has_one_factor(copy)
        same_posteriors(copy, model, NEW)
    subset = model.subset_output([3, 1])
    assert has_one_factor(subset)
    close(subset.predict(NEW)[1], model.predict(NEW)[1][:, [3, 1]], 1e-6)
    assert "shared" in repr(model)


def test_paths_of_different_outputs_are_independent():
    torch.manual_seed(0)
    shared = KRIGING(X, curves(X, m=3), lengthscales=0.3, shared=True)
    paths = draw_matheron_paths(shared, torch.Size([300]))
    values = paths(NEW)
    mean, deviation = shared.predict(NEW)
    errors = ((values.mT - mean) / deviation)[:, 0]
    assert (errors.T @ errors / 300 - torch.eye(3)).abs().max() < 0.3
    close(paths(NEW.expand(300, 1, -1, -1)), values)


@pytest.mark.slow
def test_sensitivity_is_that_of_each_output():
    X = points(25, 2)
    Y = torch.stack([(3 * X[:, 0]).sin(), X[:, 0] + 2 * X[:, 1]], dim=1)
    shared = ADAPTIVE(X, Y, shared=True, submodels="modes", num_submodels=1)
    expected = torch.tensor([[1, 0], [0.2, 0.8]], dtype=X.dtype)
    assert (shared.sobol(cube(2), num_samples=256).first_order.share - expected).abs().max() < 0.05
    assert (shared.importance.share - expected).abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_random_combinations_of_options(seed):
    rng = np.random.default_rng(seed)
    build = [ADAPTIVE, KRIGING][seed % 2]
    candidates = {
        "input_transform": Normalize(3, bounds=2 * cube(3)),
        "cat_dims": [2],
        "bounds": cube(3),
        "dtype": torch.float32,
    }
    if build is ADAPTIVE:
        candidates |= {"bowl": True, "submodels": "modes"}
    else:
        candidates |= {"trend": "linear", "estimator": "reml"}
    options = {name: value for name, value in candidates.items() if rng.random() < 0.4}
    batch = [(), (2,)][rng.integers(2)]
    if rng.random() < 0.4:
        options["outcome_transform"] = Standardize(5, batch_shape=torch.Size(batch))
    X = points(*batch, 24, 3, seed=seed)
    X[..., 2] = torch.arange(24) % 2
    Y = curves(X)
    noise = [0.0, "infer"][rng.integers(2)]

    first = build(X[..., :18, :], Y[..., :18, :], shared=True, noise=noise, **options).fit()
    shared = pickle.loads(pickle.dumps(first.refit(X[..., :20, :], Y[..., :20, :])))
    assert has_one_factor(shared)
    held_out = X[..., 20:, :]
    same_predictions(shared, unshared_twin(shared), held_out, 0.02 if "dtype" in options else 1e-4)
    errors = (shared.predict(held_out)[0] - Y[..., 20:, :]) / Y.std(dim=-2, keepdim=True)
    assert errors.abs().mean() < 0.2
    paths = draw_matheron_paths(shared, torch.Size([3]))
    assert paths(held_out.unsqueeze(-3)).shape == (3, *batch, 5, 4)


def test_the_entries_of_a_batch_are_fitted_separately():
    X = points(2, 14, 2)
    together = KRIGING(X, curves(X), shared=True)
    close(together.lengthscales[1], KRIGING(X[1], curves(X[1]), shared=True).lengthscales, 1e-4)


@pytest.mark.slow
def test_many_rows_are_explored_on_a_subset():
    X = points(330, 2)
    shared = ADAPTIVE(X, curves(X), shared=True, num_submodels=1)
    assert ((shared.predict(NEW[:, :2])[0] - curves(NEW)) / curves(X).std(0)).abs().max() < 0.01


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"train_Yvar": torch.ones(16, 5)}, "shared=True .* train_Yvar"),
        ({"noise": 0.1}, "shared=True .* noise=0.1"),
        ({"estimator": "loo"}, "shared=True .* estimator='loo'"),
        ({"lengthscales": points(5, 1, 3)}, "shared=True .* lengthscales"),
        ({"lengthscale_bounds": (points(5, 1, 3), 2.0)}, "shared=True .* lengthscale_bounds"),
        ({"shared": "yes"}, "shared must be True or False"),
    ],
)
def test_what_one_covariance_cannot_serve_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        KRIGING(X, curves(X), **{"shared": True} | options)


def test_known_noise_and_separate_covariances_are_refused_later_too(model):
    Y = curves(NEW)
    with pytest.raises(ValueError, match=r"shared=True .* new observations"):
        model.condition_on_observations(NEW, Y, noise=torch.ones_like(Y))
    with pytest.raises(ValueError, match=r"shared=True .* noise was given"):
        model.condition_on_observations(NEW, Y, noise=torch.zeros_like(Y)).fit()
    with pytest.raises(ValueError, match=r"shared=True .* train_Yvar"):
        model.refit(NEW, Y, torch.ones_like(Y))
    with pytest.raises(ValueError, match="different covariances"):
        KRIGING(X, curves(X), shared=True).load_state_dict(KRIGING(X, curves(X)).fit().state_dict())


@pytest.mark.slow
def test_no_tensor_has_the_cross_covariances_of_each_output_or_all_pairs_of_values():
    m, n, q = 200, 60, 8
    X = points(n, 3)
    sets = points(3, q, 3, seed=2).requires_grad_()
    with Largest() as largest:
        shared = ADAPTIVE(X, curves(X, m), shared=True).fit()
        shared.predict(points(20, 3))
        shared.posterior(sets).rsample(torch.Size([2])).sum().backward()
    assert largest.size <= 2 * m * 4 * n  # twice the weights of the four sub-models' means


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, True])
def test_botorch_optimises_a_composite_objective(noisy):
    torch.manual_seed(0)
    X = points(14, 2)
    truth = torch.tensor([[0.37, 0.62]], dtype=X.dtype)
    target = curves(truth, m=20)
    Y = curves(X, m=20)
    objective = GenericMCObjective(lambda Y, X=None: -(Y - target).square().mean(dim=-1))
    shared = ADAPTIVE(X, Y, shared=True)
    sampler = IIDNormalSampler(torch.Size([16]), seed=0)
    if noisy:
        criterion = qLogNoisyExpectedImprovement(shared, X, sampler, objective)
    else:
        criterion = qLogExpectedImprovement(shared, objective(Y).max(), sampler, objective)
    found, _ = optimize_acqf(
        criterion, cube(2), q=2, num_restarts=2, raw_samples=32, options={"maxiter": 15}
    )
    assert objective(curves(found, m=20)).max() > 0.2 * objective(Y).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The model's proposal failed")
@both_models
def test_a_search_takes_the_option(build):
    def constrained(x):
        return ((x - 0.3) ** 2).sum(), 0.4 - x[0], x[1] - 0.9

    model = partial(build.func, shared=True)
    options = {"budget": 12, "initial": 8, "batch_size": 2, "num_constraints": 2, "seed": 0}
    assert tk.minimize(constrained, [(0, 1)] * 2, model=model, **options).fun < 0.03
