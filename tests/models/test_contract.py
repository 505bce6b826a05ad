"""What BoTorch expects of a model, for every model."""

import subprocess
import sys

import gpytorch
import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.max_value_entropy_search import qLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective import logei, parego
from botorch.acquisition.multi_objective import predictive_entropy_search as pes
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from botorch.optim import optimize_acqf
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from botorch.utils.evaluation import compute_in_sample_model_fit_metric
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

import torchkrig as tk
from tests.support import (
    close,
    cube,
    data,
    every_model,
    every_plain_model,
    points,
    same_predictions,
    smooth,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.BotorchWarning", "ignore:A not p.d."
)


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def unrelaxed(Model):
    return {"relaxation": None} if Model.func is tk.RelaxedGP else {}


@every_model
def test_the_three_ways_to_fit_agree(Model):
    X, Y = data()
    T = points(5, 3)
    fitted = Model(X, Y)
    through_botorch = Model(X, Y)
    assert "not fitted" in repr(fitted)
    assert fitted.fit() is fitted
    mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(through_botorch.likelihood, through_botorch))
    assert not mll.training
    same_predictions(fitted, through_botorch, T, 0)
    same_predictions(fitted, Model(X, Y[:, 0]), T, 0)
    assert "shortest lengthscales" in repr(fitted)


@every_model
def test_seeds(Model):
    X, Y = data()
    T = points(5, 3)
    before = torch.get_rng_state()
    Model(X, Y).fit()
    assert torch.equal(torch.get_rng_state(), before)
    first = Model(X, Y, seed=None)
    assert not torch.equal(torch.get_rng_state(), before)
    torch.set_rng_state(before)
    same_predictions(first, Model(X, Y, seed=None), T, 0)


@every_model
@pytest.mark.parametrize(("batch", "m"), [((), 1), ((), 2), ((2,), 1), ((2,), 2)])
def test_shapes_are_those_of_single_task_gp(Model, batch, m):
    X, Y = data(12, 3, m, batch)
    # An interpolator's variances can be so small that their last digits are rounding.
    ours = Model(X, Y, noise=0.01)
    theirs = SingleTaskGP(X, Y)
    assert (ours.batch_shape, ours.num_outputs) == (theirs.batch_shape, m)
    assert ours.train_targets.shape == theirs.train_targets.shape
    for T in (
        points(4, 3),
        points(1, 3),
        points(5, *batch, 1, 3),
        points(3, 2, 4, 3),
        points(6, 1, 1, 3),
    ):
        mine = ours.posterior(T)
        expected = theirs.posterior(T)
        assert type(mine) is GPyTorchPosterior
        assert type(mine.distribution) is type(expected.distribution)
        assert mine.covariance_matrix.shape == expected.covariance_matrix.shape
        assert sampler(3)(mine).shape == sampler(3)(expected).shape
        mean, std = ours.predict(T)
        close(mine.mean, mean)
        close(mine.variance, std.square())
    fantasies = [model.fantasize(points(5, *batch, 2, 3), sampler(4)) for model in (ours, theirs)]
    assert fantasies[0].batch_shape == fantasies[1].batch_shape
    for T in points(3, 3), points(4, 5, *batch, 1, 3), points(2, 1, 1, *batch, 2, 3):
        assert len({model.posterior(T).variance.shape for model in fantasies}) == 1
    p = ours.weights.shape[-1]
    lead = (*batch, m) if m > 1 else batch
    assert ours.lengthscales.shape == (*lead, p, 3)
    close(ours.weights.sum(-1), torch.ones(lead))
    assert ours.loo().mean.shape == ours.loo().variance.shape == Y.shape


@every_model
def test_outputs_and_batches_are_independent(Model):
    X, Y = data(m=2, batch=(2,))
    T = points(5, 3)
    # An output with fewer components than its neighbours would draw other random steps.
    options = {"num_components": 2} if Model.func is tk.BayesianKPLS else {}
    together = Model(X, Y, **options)
    for entry in range(2):
        for j in range(2):
            mean, std = Model(X[entry], Y[entry, :, j], **options).predict(T)
            close(together.predict(T)[0][entry, :, j], mean[:, 0], 1e-3)
            close(together.predict(T)[1][entry, :, j], std[:, 0], 1e-3)


@every_model
def test_output_selection_and_posterior_transform(Model):
    model = Model(*data(m=2))
    T = points(4, 3)
    whole = model.posterior(T)
    assert (whole.covariance_matrix[:4, 4:] == 0).all()
    for part in model.posterior(T, output_indices=[1]), model.subset_output([1]).posterior(T):
        close(part.mean, whole.mean[:, [1]])
        close(part.covariance_matrix, whole.covariance_matrix[4:, 4:])
    weights = torch.tensor([2.0, -1.0], dtype=torch.float64)
    mixed = model.posterior(T, posterior_transform=ScalarizedPosteriorTransform(weights))
    close(mixed.variance[:, 0], whole.variance @ weights.square())


@every_plain_model
@pytest.mark.parametrize(
    "options",
    [{}, {"outcome_transform": None}, {"outcome_transform": Standardize(1)}],
    ids=["default", "none", "given"],
)
def test_noise_has_single_task_gps_units(Model, options):
    X, Y = data()
    T = points(4, 3)
    Y = 30 * Y
    Yvar = 1 + points(20, 1)
    extra = 0.1 + points(4, 1)
    ours = Model(X, Y, Yvar, **options)
    theirs = SingleTaskGP(X, Y, Yvar, **options)
    for noise in True, extra:
        added = [
            m.posterior(T, observation_noise=noise).variance - m.posterior(T).variance
            for m in (ours, theirs)
        ]
        close(*added)
    # After one more observation with variance v, a variance s becomes sv/(s + v).
    v = added[1][0]
    _, before, _ = ours.components(T[:1])
    after = ours.condition_on_observations(T[:1], Y[:1], noise=extra[:1]).components(T[:1])[1]
    close(after**2, before**2 * v / (before**2 + v), 1e-4)


@every_model
def test_conditioning_keeps_the_hyperparameters_and_the_parent(Model):
    X, Y = data(24)
    T = points(5, 3)
    model = Model(X[:20], Y[:20], noise=0, **unrelaxed(Model))
    before = model.predict(T)
    grown = model.condition_on_observations(X[20:], Y[20:])
    assert torch.equal(grown.lengthscales, model.lengthscales)
    assert torch.equal(grown.weights, model.weights)
    assert torch.equal(grown.train_inputs[0], X)
    assert torch.equal(model.predict(T)[0], before[0])
    close(grown.predict(X)[0], Y, 1e-3)
    twice = model.condition_on_observations(X[20:22], Y[20:22]).condition_on_observations(
        X[22:], Y[22:]
    )
    same_predictions(twice, grown, T)


@every_model
def test_leave_one_out_matches_a_model_without_the_point(Model):
    X, Y = data(21)
    model = Model(X[:20], Y[:20], noise="infer", **unrelaxed(Model))
    mean, std = model.predict(X[20:], observation_noise=True)
    left_out = model.condition_on_observations(X[20:], Y[20:]).loo()
    close(left_out.variance[20:], std.square(), 1e-5)
    # The combination's residuals hold the mean fixed (equation 19), so they differ a little.
    assert (left_out.mean[20] - mean).abs() < (0.1 if Model.func is tk.CombinedKriging else 1e-5)


@every_model
def test_refit_learns_the_new_data(Model):
    X, Y = data(70, 2)
    T, truth = data(200, 2, seed=2)
    first = Model(X[:8], Y[:8], noise="infer", **unrelaxed(Model)).fit()
    second = first.refit(X, Y)
    assert type(second) is type(first)
    assert second.options["noise"] == "infer"
    assert tk.scores.q2(second.predict(T)[0], truth) > max(
        0.85, tk.scores.q2(first.predict(T)[0], truth)
    )
    assert first.refit(*data(15, 4, 2)).predict(points(3, 4))[0].shape == (3, 2)


@every_model
def test_transforms(Model):
    X, Y = data()
    T = points(5, 3)
    X = 10 * X - 3
    T = 10 * T - 3
    Y = Y + 5
    plain = Model(X, Y)
    wrapped = Model(X, Y, input_transform=Normalize(3), outcome_transform=Standardize(1))
    same_predictions(wrapped, plain, T, 1e-4)
    close(wrapped.lengthscales.log(), plain.lengthscales.log(), 1e-3)
    close(wrapped.posterior(T).covariance_matrix, plain.posterior(T).covariance_matrix, 1e-4)
    assert torch.equal(wrapped.train().eval().train_inputs[0], X)
    same_predictions(
        *(m.condition_on_observations(T[:2], Y[:2]) for m in (wrapped, plain)), T, 1e-4
    )
    same_predictions(*(m.refit(X[:15], Y[:15]) for m in (wrapped, plain)), T, 1e-3)
    assert not hasattr(plain, "outcome_transform")

    logged = Model(X, Y, outcome_transform=Log())
    mean, std = Model(X, Y.log()).predict(T)
    close(logged.posterior(T).mean, (mean + std**2 / 2).exp())
    close(logged.predict(T)[0], (mean + std**2 / 2).exp())


SINGLE = {
    "LogEI": lambda m, X, Y: acq.LogExpectedImprovement(m, Y.max()),
    "UCB": lambda m, X, Y: acq.UpperConfidenceBound(m, 2.0),
    "qLogEI": lambda m, X, Y: acq.qLogExpectedImprovement(m, Y.max(), sampler(16)),
    "qLogNEI": lambda m, X, Y: acq.qLogNoisyExpectedImprovement(
        m, X, sampler(16), X_pending=points(2, 3)
    ),
    "qUCB": lambda m, X, Y: acq.qUpperConfidenceBound(m, 2.0, sampler(16)),
    "qKG": lambda m, X, Y: acq.qKnowledgeGradient(m, num_fantasies=3),
    "MES": lambda m, X, Y: acq.qMaxValueEntropy(m, points(30, 3), num_y_samples=8),
    "GIBBON": lambda m, X, Y: qLowerBoundMaxValueEntropy(m, points(30, 3)),
    "Thompson": lambda m, X, Y: PathwiseThompsonSampling(m),
}
SEVERAL = {
    "qLogEHVI": lambda m, X, Y: logei.qLogExpectedHypervolumeImprovement(
        m, Y.amin(0), FastNondominatedPartitioning(Y.amin(0), Y), sampler(8)
    ),
    "qLogNEHVI": lambda m, X, Y: logei.qLogNoisyExpectedHypervolumeImprovement(
        m, Y.amin(0), X, sampler(8)
    ),
    "qLogNParEGO": lambda m, X, Y: parego.qLogNParEGO(m, X, sampler=sampler(8)),
}


@every_model
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.slow
def test_botorchs_criteria_run_in_optimize_acqf(Model, m):
    X, Y = data(12, m=m)
    model = Model(X, Y)
    options = {"maxiter": 3, "sample_around_best": m == 1}
    for name, build in (SINGLE if m == 1 else SEVERAL).items():
        q = 2 if name.startswith("q") else 1
        x, value = optimize_acqf(
            build(model, X, Y), cube(3), q, 2, 8, options, retry_on_optimization_warning=False
        )
        assert x.shape == (q, 3), name
        assert x.isfinite().all() and value.isfinite(), name


@every_model
def test_gradients_match_finite_differences(Model):
    model = Model(*data(14, m=2), noise=0.01)

    def moments(T):
        posterior = model.posterior(T)
        return posterior.mean, posterior.covariance_matrix

    def fantasy_means(new):
        return (
            model.fantasize(new, sampler(2), propagate_grads=True)
            .posterior(points(2, 3, seed=9))
            .mean
        )

    for function, shape in (moments, (2, 1, 3)), (moments, (2, 3)), (fantasy_means, (2, 1, 3)):
        assert torch.autograd.gradcheck(function, points(*shape).requires_grad_(), fast_mode=True)


@every_model
@pytest.mark.filterwarnings("ignore:Component models of ModelListGP have different batch")
def test_model_lists(Model):
    X, Y = data(m=2)
    T = points(4, 3)
    parts = Model(X, Y[:, :1]), Model(X, Y[:, 1:], outcome_transform=Standardize(1))
    both = ModelListGP(*parts)
    fit_gpytorch_mll(SumMarginalLogLikelihood(both.likelihood, both))
    close(both.posterior(T).mean, torch.cat([part.predict(T)[0] for part in parts], -1))
    grown = both.condition_on_observations([T[:2]] * 2, smooth(T[:2]))
    alone = [
        part.condition_on_observations(T[:2], smooth(T[:2])[:, [j]]) for j, part in enumerate(parts)
    ]
    if Model.func is not tk.RelaxedGP:
        close(grown.posterior(T).mean.view(4, 2), torch.cat([m.predict(T)[0] for m in alone], -1))
    assert both.fantasize(points(3, 1, 3), sampler(5)).posterior(T).mean.shape == (5, 3, 4, 2)
    assert get_matheron_path_model(both, torch.Size([3]))(T).shape == (3, 4, 2)
    assert both.posterior(points(600, 3)).variance.shape == (600, 2)


@every_model
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.slow
def test_paths_have_the_posteriors_moments(Model, m):
    X, Y = data(12, m=m)
    model = Model(X, Y, noise=0.01)
    T = points(4, 3)
    draws = torch.cat([get_matheron_path_model(model, torch.Size([150]))(T) for _ in range(8)])
    mean, std = model.predict(T)
    assert ((draws.mean(0) - mean).abs() < 0.15 * std).all()
    assert ((draws.std(0) / std - 1).abs() < 0.25).all()
    ours = draw_matheron_paths(model, torch.Size([5]))
    theirs = draw_matheron_paths(SingleTaskGP(X, Y), torch.Size([5]))
    assert ours(T).shape == theirs(T).shape


@every_model
def test_thompson_sampling_and_cross_validation(Model):
    X, Y = data(8)
    model = Model(X, Y)
    assert MaxPosteriorSampling(model, replacement=False)(points(600, 3), 4).shape == (4, 3)
    assert get_optimal_samples(model, cube(3), 2, raw_samples=16, num_restarts=2)[0].shape == (2, 3)
    cls = Model.func
    options = dict(Model.keywords)
    folds = batch_cross_validation(
        cls, ExactMarginalLogLikelihood, gen_loo_cv_folds(X, Y), model_init_kwargs=options
    )
    assert folds.posterior.mean.shape == (8, 1, 1)
    assert folds.posterior.variance.isfinite().all()


@pytest.mark.parametrize("m", [1, 2])
def test_a_large_joint_covariance_is_lazy_and_right(m, monkeypatch):
    model = tk.AdaptiveKriging(*data(m=m), num_submodels=4)
    T = points(600, 3)
    small = model.posterior(T[:5], observation_noise=True).covariance_matrix
    with monkeypatch.context() as patch:
        patch.setattr("torchkrig.core.batch.Batch.covariance", None)
        posterior = model.posterior(T, observation_noise=True)
        close(posterior.variance[:5].T.flatten(), small.diag())
    close(posterior.covariance_matrix[:5, :5], small[:5, :5])
    assert sampler(2)(posterior).shape == (2, 600, m)


def test_one_output_keeps_its_given_lengthscales():
    scales = 0.3 + points(2, 1, 3)
    model = tk.Kriging(*data(m=2), lengthscales=scales)
    T = points(4, 3)
    close(model.subset_output([1]).lengthscales, scales[1])
    close(model.subset_output([1]).predict(T)[0], model.predict(T)[0][:, 1:])


@every_model
@pytest.mark.parametrize("m", [1, 2])
def test_what_needs_gpytorchs_prior_is_refused(Model, m):
    X, Y = data(m=m)
    model = Model(X, Y).fit()
    close(model(X).mean, model.posterior(X).mean.squeeze(-1))
    close(model.forward(X / 2).mean, model(X / 2).mean)  # as every release has given it
    with pytest.raises(UnsupportedError, match="prior"), gpytorch.settings.prior_mode(True):
        model(X / 2)
    new = Model(X, Y)
    with pytest.raises(UnsupportedError, match=r"model\.fit\(\)"):
        new(*new.train_inputs)
    with pytest.raises(UnsupportedError, match="BIC"):
        compute_in_sample_model_fit_metric(model, "BIC")


@every_model
@pytest.mark.parametrize("cat_dims", [None, [0]])
def test_transforms_that_repeat_each_point(Model, cat_dims):
    X, Y = data()
    T = points(2, 5, 3)
    W = points(4, 1, seed=2)
    X[:, 0] = X[:, 0].round()
    T[..., 0] = T[..., 0].round()
    plain = Model(X, Y, cat_dims=cat_dims)
    repeated = T.repeat_interleave(4, -2)
    shifts = W * W.new_tensor([0, 0, 0.1])
    appending = Model(X, Y, cat_dims=cat_dims, input_transform=AppendFeatures(W))
    perturbing = Model(X, Y, cat_dims=cat_dims, input_transform=InputPerturbation(shifts))
    whole = torch.cat([repeated[..., :2], W.repeat(2, 5, 1)], -1)
    close(
        appending.posterior(T[..., :2]).covariance_matrix, plain.posterior(whole).covariance_matrix
    )
    close(appending.predict(T[0, :, :2])[0], plain.predict(whole[0])[0])
    close(perturbing.posterior(T).mean, plain.posterior(repeated + shifts.repeat(5, 1)).mean)
    assert draw_matheron_paths(appending, torch.Size([3]))(T[0, :, :2]).shape == (3, 20)
    fantasy = appending.fantasize(T[0], SobolQMCNormalSampler(torch.Size([3])))
    assert fantasy.posterior(T[1, :, :2]).mean.shape == (3, 20, 1)
    with pytest.raises(ValueError, match="appends"):
        appending.posterior(T)


@pytest.mark.parametrize("batch", [(), (4,)])
@pytest.mark.parametrize("m", [1, 2])
def test_the_training_data_has_the_shapes_of_single_task_gps(batch, m):
    X, Y = data(m=m, batch=batch)
    ours = tk.Kriging(X, Y)
    theirs = SingleTaskGP(X, Y, outcome_transform=None)
    assert torch.equal(ours.train_inputs[0], theirs.train_inputs[0])
    assert torch.equal(ours.train_targets, theirs.train_targets)
    assert torch.equal(ours.train_X, X)


def test_criteria_that_read_the_inputs_of_several_outputs():
    X, Y = data(14, m=2)
    T = points(5, 1, 3)
    pareto = points(2, 2, 3, seed=4)
    both = tk.Kriging(X, Y, noise=0.01, seed=0).fit()
    apart = ModelListGP(both.subset_output([0]), both.subset_output([1]))
    total = ScalarizedPosteriorTransform(X.new_ones(2))
    for build in (
        lambda model: pes.qMultiObjectivePredictiveEntropySearch(model, pareto),
        lambda model: acq.ProximalAcquisitionFunction(
            acq.ProbabilityOfImprovement(model, 0.0, total), X.new_ones(3)
        ),
    ):
        close(build(both)(T), build(apart)(T), 1e-4)


def test_blocks_do_not_change_a_path():
    paths = draw_matheron_paths(tk.AdaptiveKriging(*data(), noise=0.01), torch.Size([2]))
    T = points(1500, 3)
    close(paths(T)[:, -5:], paths(T[-5:]))
    close(paths(T.view(-1, 1, 1, 3)).squeeze(-1).T, paths(T))


PATHS = """
import torch, torchkrig
from botorch.sampling.pathwise import draw_matheron_paths
X, pool = torch.rand(100, 35).double(), torch.rand(50_000, 35).double()
model = torchkrig.AdaptiveKriging(X, (3 * X[:, :3]).sin().sum(-1), seed=0)
assert draw_matheron_paths(model, torch.Size([4]))(pool).shape == (4, 50_000)
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
def test_four_paths_at_50_000_points_take_under_a_gibibyte():
    assert int(subprocess.check_output([sys.executable, "-c", PATHS])) < 2**20
