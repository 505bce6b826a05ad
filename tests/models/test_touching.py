"""What people do to a SingleTaskGP after building it works on our models, or says what to do."""

import copy
import pickle

import pytest
import torch
from botorch.cross_validation import gen_loo_cv_folds, loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import InputPerturbation, Log10, Warp
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import LinearKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.priors import GammaPrior

import torchkrig as tk
from tests.support import close, data, every_model, every_plain_model, points, same_predictions

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")

T = points(5, 3, seed=7)


def quick(X, Y, *given, **options):
    """A model whose fit takes no steps."""
    return tk.Kriging(X, Y, *given, lengthscales=[0.3, 0.5, 0.8], seed=0, **options)


def fantasy_of(model):
    return model.fantasize(points(2, 3, seed=5), SobolQMCNormalSampler(torch.Size([3]), seed=0))


def test_every_public_member_of_single_task_gp_is_there_or_explained():
    X, Y = data()
    ours = quick(X, Y)
    public = [name for name in dir(SingleTaskGP(X, Y)) if not name.startswith("_")]
    absent = {name for name in public if not hasattr(ours, name)}
    assert absent == {"mean_module", "outcome_transform", "prediction_strategy"}
    for name in absent:
        with pytest.raises(AttributeError, match="build|Predict with"):
            getattr(ours, name)


PRIOR = GammaPrior(1.0, 1.0)
REFUSED = {
    "kernel": lambda m: setattr(m, "covar_module", LinearKernel()),
    "kernel as a child": lambda m: m.add_module("covar_module", LinearKernel()),
    "lengthscale": lambda m: setattr(m.covar_module.base_kernel, "lengthscale", 1.0),
    "lengthscale by name": lambda m: m.initialize(**{"covar_module.lengthscale": 1.0}),
    "calling the kernel": lambda m: m.covar_module(T),
    "mean": lambda m: setattr(m, "mean_module", ZeroMean()),
    "likelihood": lambda m: setattr(m, "likelihood", GaussianLikelihood()),
    "no likelihood": lambda m: delattr(m, "likelihood"),
    "noise": lambda m: setattr(m.likelihood, "noise", 0.5),
    "inner noise": lambda m: setattr(m.likelihood.noise_covar, "noise", 0.5),
    "noise by name": lambda m: m.likelihood.initialize(noise=0.5),
    "noise in place": lambda m: (m.likelihood.raw_noise.data.fill_(1), m.posterior(T)),
    "constraint": lambda m: m.likelihood.noise_covar.register_constraint(
        "raw_noise", GreaterThan(0.1)
    ),
    "noise prior": lambda m: m.likelihood.noise_covar.register_prior("p", PRIOR, "raw_noise"),
    "prior": lambda m: m.register_prior("p", PRIOR, lambda m: m.likelihood.noise),
    "samples": lambda m: m.pyro_load_from_samples({"noise": torch.ones(3)}),
}


@pytest.mark.parametrize("touch", REFUSED)
def test_what_the_fit_would_not_use_is_refused_and_changes_nothing(touch):
    model = pickle.loads(pickle.dumps(quick(*data(), noise=0.01).fit()))
    before = model.posterior(T, observation_noise=True).variance
    with pytest.raises(UnsupportedError, match=r"Kriging\(|noise='infer'"):
        REFUSED[touch](model)
    assert torch.equal(model.posterior(T, observation_noise=True).variance, before)
    close(model.likelihood.noise, [0.01])


@pytest.mark.parametrize("name", ["covar_module", "likelihood", "mean_module"])
def test_a_module_given_to_the_constructor_is_refused_with_the_cure(name):
    for Model in tk.AdaptiveKriging, tk.RelaxedGP, tk.MultiFidelityKriging:
        with pytest.raises(TypeError, match=f"{Model.__name__} takes no {name}.*[Bb]uild "):
            Model(*data(), **{name: ZeroMean()})


def test_a_subclass_may_take_a_module():
    class WithLikelihood(tk.Kriging):
        def __init__(self, train_X, train_Y, likelihood):
            super().__init__(train_X, train_Y, noise=likelihood.noise.item())

    assert WithLikelihood(*data(), likelihood=GaussianLikelihood()).options["noise"] > 0


@every_model
def test_an_assigned_input_transform_takes_effect(Model):
    X, Y = data(14)
    model = Model(X, Y).fit()
    plain = copy.deepcopy(model)
    shifts = 0.1 * points(4, 3) * T.new_tensor([1, 1, 0])
    for target, reference in (model, plain), (fantasy_of(model), fantasy_of(plain)):
        target.input_transform = transform = InputPerturbation(shifts)
        assert target.input_transform is transform
        close(target.posterior(T[:1]).mean, reference.posterior(T[:1] + shifts).mean, 1e-6)
        del target.input_transform
        same_predictions(target, reference, T)


def test_a_transform_that_moves_the_training_inputs_brings_a_new_fit():
    X, Y = data()
    X = X + 0.1
    for build in lambda: Log10([0, 1]), lambda: Normalize(3):
        model = quick(X, Y).fit()
        with pytest.raises(UnsupportedError, match="before calling fantasize"):
            fantasy_of(model).input_transform = build()
        model.input_transform = build()
        built = quick(X, Y, input_transform=build())
        same_predictions(model, built, T)
        model.input_transform.train()
        same_predictions(model, built, T)


@every_model
def test_an_assigned_outcome_transform_is_undone_as_single_task_gp_undoes_it(Model):
    X, Y = data(10)
    transform = Standardize(1)
    transform(5 * Y + 3)
    changes = []
    for model in Model(X, Y, noise=0.01), SingleTaskGP(X, Y):
        before = model.posterior(T)
        model.outcome_transform = transform
        after = model.posterior(T)
        ratio = (after.variance / before.variance).sqrt()
        changes.append(torch.cat([ratio, after.mean - ratio * before.mean]))
    close(*changes, 1e-5)


def test_an_assigned_outcome_transform_leaves_the_targets_and_must_be_trained():
    X, Y = data()
    model = quick(X, Y, outcome_transform=None)
    model.outcome_transform = Log()
    same_predictions(model, quick(X, Y.exp(), outcome_transform=Log()), T)
    with pytest.raises(ValueError, match="constructor"):
        quick(*data()).outcome_transform = Standardize(1)


def test_a_learnable_transform_gets_a_warning_and_stays_as_it_is():
    X, Y = data()
    with pytest.warns(UserWarning, match="does not train"):
        model = quick(X, Y, input_transform=Warp(3, [0]))
    assert not model.refit(X, Y).predict(T)[0].requires_grad
    with pytest.warns(UserWarning, match="does not train") as caught:
        model.input_transform = Warp(3, [1])
    assert caught[0].filename == __file__
    quick(X, Y, input_transform=Warp(3, [0]).requires_grad_(False))


@every_plain_model
def test_set_train_data_keeps_the_hyperparameters(Model):
    X, Y = data(18, m=2)
    model = Model(X[:14], Y[:14], noise=0.01).fit()
    loaded = Model(X, Y, noise=0.01)
    loaded.load_state_dict(model.state_dict())
    theirs = SingleTaskGP(X, Y, outcome_transform=None)
    with pytest.raises(RuntimeError, match="Cannot modify shape.*strict=False"):
        model.set_train_data(theirs.train_inputs, theirs.train_targets)
    model.set_train_data(theirs.train_inputs, theirs.train_targets, strict=False)
    assert torch.equal(model.train_Y, Y)
    same_predictions(model, loaded, T)
    assert not model.last_fit[1]


def test_set_train_data_in_parts_and_in_batches():
    X, Y = data()
    model = quick(X, Y).fit()
    mean, _ = model.predict(T)
    model.train_targets = model.train_targets + 2
    close(model.predict(T)[0], mean + 2)
    model.set_train_data(X + 1)
    close(model.predict(T + 1)[0], mean + 2)
    with pytest.raises(ValueError, match="both in one call"):
        model.set_train_data(X[:5], strict=False)
    model.set_train_data(X, torch.stack([Y[:, 0], -Y[:, 0]]), strict=False)
    close(model.posterior(T).mean, torch.stack([mean, -mean]))
    with pytest.raises(ValueError, match="train_Yvar"):
        quick(X, Y, Y.abs()).set_train_data(X[:5], Y[:5, 0], strict=False)


@every_model
def test_loo_cv_and_the_kernels_view_have_botorchs_shapes(Model):
    X, Y = data(10, m=2, batch=(2,))
    X[..., 1] = 0.5
    model = Model(X, Y)
    ours = loo_cv(model)
    theirs = loo_cv(SingleTaskGP(X, Y, outcome_transform=None))
    assert ours.posterior.mean.shape == theirs.posterior.mean.shape
    close(ours.observed_Y, theirs.observed_Y)
    close(ours.posterior.mean.squeeze(-2), model.loo().mean)
    close(ours.posterior.variance.squeeze(-2), model.loo().variance)

    lengthscale = model.covar_module.lengthscale
    assert lengthscale.shape == theirs.model.covar_module.lengthscale.shape
    assert torch.equal(model.covar_module.base_kernel.lengthscale, lengthscale)
    assert lengthscale.log().isfinite().all()
    assert torch.equal(lengthscale[..., 1], lengthscale.amax(-1))  # That input is constant.


def test_loo_cv_takes_off_each_rows_noise_and_undoes_transforms():
    X, Y = data(12)
    Yvar = 0.01 + points(12, 1)
    model = quick(X, Y, Yvar)
    latent = loo_cv(model, observation_noise=False).posterior.variance
    without_first = quick(X[1:], Y[1:], Yvar[1:])
    without_first.load_state_dict(model.state_dict())
    close(latent[0], without_first.posterior(X[:1]).variance, 1e-6)
    logged = quick(X, Y.exp(), outcome_transform=Log())
    close(loo_cv(logged).posterior.mean.squeeze(-2), logged.loo().mean)


@every_plain_model
def test_one_state_loads_into_a_batch_of_folds(Model):
    X, Y = data(10)
    X[:, 2] = torch.arange(10) % 3
    state = Model(X, Y, noise=0.01, cat_dims=[2]).fit().state_dict()
    folds = gen_loo_cv_folds(X, Y)
    alone = Model(folds.train_X[4], folds.train_Y[4], noise=0.01, cat_dims=[2])
    alone.load_state_dict(state)
    for given in state, {name: value.expand(10, *value.shape) for name, value in state.items()}:
        model = Model(folds.train_X, folds.train_Y, noise=0.01, cat_dims=[2])
        model.load_state_dict(given)
        close(model.posterior(folds.test_X).mean[4], alone.posterior(folds.test_X[4]).mean, 1e-6)
        close(model.likelihood.noise[4], alone.likelihood.noise)


def test_states_that_do_not_belong_are_refused():
    X, Y = data()
    model = quick(X, Y)
    with pytest.raises(ValueError, match="GPyTorch model"):
        model.load_state_dict(SingleTaskGP(X, Y).state_dict(), strict=False)
    with pytest.raises(RuntimeError, match="Unexpected.*input_transform"):
        model.load_state_dict(quick(X, Y, input_transform=Normalize(3)).fit().state_dict())


def test_the_kernels_view_is_in_the_units_after_the_transform():
    X, Y = data()
    close(quick(X, Y).covar_module.lengthscale, [[0.3, 0.5, 0.8]])
    halving = Normalize(3, bounds=X.new_tensor([[0] * 3, [2] * 3]))
    close(quick(X, Y, input_transform=halving).covar_module.lengthscale, [[0.15, 0.25, 0.4]])


class Tagged(tk.AdaptiveKriging):
    def __init__(self, X, Y):
        super().__init__(X, Y, num_submodels=2, seed=0)
        self.tags = ["first"]
        self.register_buffer("shift", torch.ones(1))
        self.register_buffer("scratch", torch.ones(1), persistent=False)
        self.gain = torch.nn.Parameter(torch.ones(1))
        self.head = torch.nn.Linear(1, 1)


def test_a_subclass_keeps_what_it_added():
    X, Y = data(10, m=2)
    model = Tagged(X, Y).fit().double()
    model.shift += 1
    calls = []
    independent = [
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        model.condition_on_observations(T, Y[:5]),
        model.subset_output([1]),
    ]
    for other in [*independent, fantasy_of(model)]:
        assert other.tags == ["first"]
        assert other.shift == 2
        assert other.gain.dtype == other.head.weight.dtype == torch.float64
        assert other.state_dict().keys() == model.state_dict().keys()
    for other in independent:
        other.tags.append("second")
        other.shift += 1
    assert model.tags == ["first"]
    assert "scratch" not in model.state_dict()

    fresh = Tagged(X, Y)
    fresh.register_load_state_dict_pre_hook(lambda *arguments: calls.append("loading"))
    fresh = copy.deepcopy(fresh)
    fresh.load_state_dict(model.state_dict())
    assert fresh.shift == 2
    assert calls == ["loading"]


@pytest.mark.parametrize("m", [1, 2])
def test_the_likelihood_adds_each_outputs_noise(m):
    X, Y = data(m=m)
    model = quick(X, Y, 0.1 * torch.arange(1, m + 1).expand(20, m)).fit()
    expected = model.posterior(T[:2], observation_noise=True).covariance_matrix
    close(model.likelihood(model(T[:2])).covariance_matrix, expected)


def test_a_vector_is_many_points_of_a_single_input():
    X, Y = data()
    model = tk.Kriging(X[:, :1], Y, lengthscales=0.3, noise=0.1).train()
    close(model.posterior(T[:, 0]).mean, model.predict(T[:, :1])[0])
    assert not model.training
    close(model(T[:, 0]).mean, model.predict(T[:, :1])[0][:, 0])
