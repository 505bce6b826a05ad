"""Inputs that are categories, in every model."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qKnowledgeGradient
from botorch.models.transforms.input import FilterFeatures, Log10, Normalize
from botorch.optim import optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

import torchkrig as tk
from tests import reference
from tests.support import close, every_model, points, same_predictions
from torchkrig.core.likelihood import Likelihood

SOLVENTS = np.array(["DMF", "THF", "water", "xylene"])
EFFECTS = np.array([1.0, -1.5, 2.0, 0.0])
LISTED = {0: range(4), 2: range(2)}


def coded(n=24, seed=0, solvents=3):
    """Return ``n`` rows of a solvent's index, a number and a switch, and their outputs."""
    X = points(n, 3, seed=seed)
    X[:, 0] = torch.arange(n) % solvents
    X[:, 2] = X[:, 2].round()
    effect = torch.from_numpy(EFFECTS)[X[:, 0].long()]
    return X, effect + (7 * X[:, 1] + effect / 2).sin() + X[:, 2] / 2


def frame(X):
    solvent, heat, stirred = X.numpy().T
    columns = {"solvent": SOLVENTS[solvent.astype(int)], "heat": heat, "stirred": stirred > 0}
    return pd.DataFrame(columns)


def without_relaxation(Model):
    """Return the arguments that make any model keep all its observations."""
    return {"relaxation": None} if Model.func is tk.RelaxedGP else {}


X, Y = coded()
T, _ = coded(12, seed=1)


@pytest.mark.parametrize("kernel", reference.KERNELS)
@pytest.mark.parametrize("cat_dims", [[0, 2], LISTED])
def test_any_two_options_are_one_apart(kernel, cat_dims):
    scales = X.new_tensor([1.5, 0.2, 3.0])
    queries, _ = coded(8, seed=1, solvents=4)

    def correlation(a, b):
        gaps = (a[:, None] - b).abs()
        gaps[..., 0] = gaps[..., 0].sign()
        flat = reference.correlation(gaps.flatten(0, 1), 0 * a[:1], scales, kernel)
        return torch.from_numpy(flat).view(len(a), -1)

    ones = X.new_ones(len(X), 1)
    system = torch.cat(
        [torch.cat([correlation(X, X), ones], 1), torch.cat([ones.T, 0 * ones[:1]], 1)]
    )
    weights = torch.linalg.solve(system, torch.cat([correlation(X, queries), ones[:8].T]))
    model = tk.Kriging(X, Y, kernel=kernel, lengthscales=scales, cat_dims=cat_dims)
    close(model.predict(queries)[0][:, 0], Y @ weights[:-1], 1e-6)
    close(model.lengthscales[0], scales)


@every_model
def test_every_way_to_name_them_gives_one_model(Model):
    expected = Model(X, Y, cat_dims=[0, 2]).predict(T)[0]
    typed = frame(X).astype({"solvent": "category", "stirred": "category"})
    stretched = [t * t.new_tensor([0.1, 1, 7]) + t.new_tensor([5, 0, 0]) for t in (X, T)]
    for table, cat_dims, queries in [
        (X.numpy(), (-1, -3), T),
        (stretched[0], torch.tensor([0, 2]), stretched[1]),
        (frame(X), ["stirred", "solvent"], frame(T)[["heat", "stirred", "solvent"]]),
        (frame(X).to_numpy(), [0, 2], frame(T).to_numpy().tolist()),
        (frame(X).to_dict("records"), ["solvent", 2], frame(T).to_dict("list")),
        (typed, None, frame(T)),
        (typed, None, T),
    ]:
        close(Model(table, Y, cat_dims=cat_dims).predict(queries)[0], expected, 1e-6)


@every_model
def test_listed_options_are_indices_in_numbers_and_themselves_under_labels(Model):
    options = ["water", None, (1, 2), "unused"]
    sizes = [20, 10]

    def labelled(X):
        return {
            "solvent": [options[int(i)] for i in X[:, 0]],
            "heat": X[:, 1],
            "size": [sizes[int(i)] for i in X[:, 2]],
        }

    expected = Model(X, Y, cat_dims=LISTED).predict(T)[0]
    model = Model(labelled(X), Y, cat_dims={"size": sizes, "solvent": options})
    assert model.categories == {"solvent": options, "size": sizes}
    close(model.predict(labelled(T))[0], expected)
    close(model.posterior(T).mean, expected)
    for i in range(3):
        point = {name: column[i] for name, column in labelled(T).items()}
        close(model.predict(point)[0], expected[[i]])


@every_model
@pytest.mark.slow
def test_it_learns_them_and_reports_on_each_input(Model):
    def function(X):
        return torch.from_numpy(EFFECTS)[X[:, 0].long()] + (3 * X[:, 1]).sin() + X[:, 2]

    X, _ = coded(60)
    Y = function(X)
    truth = function(T)
    idle = torch.arange(60.0).unsqueeze(-1) // 3 % 5
    model = Model(torch.cat([idle, X], -1), Y, cat_dims=[0, 1, 3], **without_relaxation(Model))
    assert tk.scores.q2(model.predict(torch.cat([idle[:12], T], -1))[0], truth) > 0.95
    assert model.lengthscales.shape[-1] == len(model.importance.share) == 4
    assert model.importance.share[0] < 0.05 < model.importance.share[1]
    assert "x1" in repr(model)


def test_a_categorys_importance_is_the_variance_of_its_effect():
    X, _ = coded(60)
    parts = torch.stack([torch.from_numpy(EFFECTS)[X[:, 0].long()], 3 * X[:, 1], 2 * X[:, 2]])
    share = tk.AdaptiveKriging(X, parts.sum(0), cat_dims=[0, 2], seed=0).importance.share
    close(share, parts.var(1) / parts.var(1).sum(), 0.1)


@every_model
@pytest.mark.parametrize("cat_dims", [["solvent"], {"solvent": SOLVENTS}])
def test_an_unseen_option_gets_a_wide_interval_that_holds(Model, cat_dims):
    X, Y = coded(45)
    T, truth = coded(40, seed=1, solvents=4)
    model = Model(frame(X), Y, cat_dims=cat_dims, **without_relaxation(Model))
    if Model.func is tk.AdditiveKriging:  # The solvent and the heat interact, which it cannot show.
        with pytest.warns(UserWarning, match="misses the rows"):
            model.fit()
    mean, std = model.predict(frame(T))
    new = (T[:, 0] == 3).numpy()
    assert std[new].min() > 3 * np.median(std[~new])
    assert (abs(mean[:, 0] - truth.numpy()) < 3 * std[:, 0])[new].all()


@every_model
def test_with_one_option_seen_the_others_are_unknown(Model):
    X, Y = coded(solvents=1)
    _, std = Model(X, Y, cat_dims=LISTED).predict(X[:4] + X.new_tensor([1, 0, 0]))
    assert std.min() > 0.02 * Y.std()


@every_model
def test_conditioning_keeps_new_options_apart(Model):
    model = Model(frame(X), Y, cat_dims=["solvent"], noise=0.0).fit()
    new = pd.DataFrame({"solvent": ["oil", "brine", "tar"], "heat": 0.5, "stirred": True})
    grown = model.condition_on_observations(new[:2], [3.0, 2.0])
    mean, std = grown.predict(new)
    close(mean[:2, 0], [3.0, 2.0], 0.02)
    assert std[2] > 10 * std[:2].max()
    assert grown.categories == {"solvent": ["DMF", "THF", "water", "brine", "oil"]}
    close(grown.lengthscales[:, 1:], model.lengthscales[:, 1:])
    same_predictions(pickle.loads(pickle.dumps(grown)), grown, new)
    assert np.isfinite(grown.fit().predict(new)).all()


@every_model
def test_batches_and_outputs_are_fitted_as_they_are_alone(Model):
    other, values = coded(seed=3, solvents=2)
    first_output = torch.stack([Y, values])
    outputs = torch.stack([first_output, first_output.cos()], dim=-1)
    model = Model(torch.stack([X, other]), outputs, cat_dims=LISTED)
    assert model.lengthscales.shape[::3] == (2, 3)
    close(
        model.predict(T)[0][1, :, 0],
        Model(other, values, cat_dims=LISTED).predict(T)[0][:, 0],
        1e-3,
    )
    close(model.subset_output([1]).predict(T)[0], model.predict(T)[0][..., 1:], 1e-6)


@every_model
@pytest.mark.slow
def test_fantasies_and_paths(Model):
    model = Model(X, Y, cat_dims=[0, 2], noise=0.01).fit()
    new, _ = coded(4, seed=2, solvents=4)
    fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([3])))
    one = model.condition_on_observations(new, fantasy.train_Y[1, -4:])
    close(fantasy.predict(T)[0][1], one.predict(T)[0], 0.3 if Model.func is tk.RelaxedGP else 1e-6)
    draws = torch.cat([draw_matheron_paths(model, torch.Size([200]))(new) for _ in range(4)])
    mean, std = (part[:, 0] for part in model.predict(new))
    assert ((draws.mean(0) - mean).abs() < 0.2 * std).all()
    close(draws[:, -1].std(), std[-1], 0.2)


@every_model
def test_transforms_leave_the_options_alone(Model):
    def raised(X):
        return X.index_copy(1, torch.tensor([1]), 10 ** X[:, 1:2])

    expected = Model(X, Y, cat_dims=LISTED).predict(T)[0]
    logged = Model(raised(X), Y, cat_dims=LISTED, input_transform=Log10(indices=[1]))
    close(logged.predict(raised(T))[0], expected, 1e-4)
    close(Model(X, Y, cat_dims=LISTED, input_transform=Normalize(3)).predict(T)[0], expected, 1e-4)


@every_model
def test_saving_follows_options_by_value(Model):
    source = Model(frame(X), Y, cat_dims=["solvent"]).fit()
    same_predictions(pickle.loads(pickle.dumps(source)), source, frame(T))
    same_predictions(copy.deepcopy(source), source, frame(T))
    typed = frame(X).astype({"solvent": pd.CategoricalDtype(["water", "xylene", "THF", "DMF"])})
    reordered = Model(typed, Y)
    reordered.load_state_dict(source.state_dict())
    close(reordered.predict(frame(T))[0], source.predict(frame(T))[0], 1e-4)
    with pytest.raises(ValueError, match="other categories"):
        Model(X, Y).load_state_dict(source.state_dict())


def test_a_refit_that_meets_a_new_option_stays_warm(monkeypatch):
    X, Y = coded(61)
    X[-1, 0] = 3
    Y[-1] = (7 * X[-1, 1]).sin() + X[-1, 2] / 2
    model = tk.AdaptiveKriging(X[:-1], Y[:-1], cat_dims=LISTED, submodels="modes", bowl=True).fit()
    calls = []
    evaluate = Likelihood.__call__

    def counted(*arguments, **keywords):
        calls.append(arguments)
        return evaluate(*arguments, **keywords)

    monkeypatch.setattr(Likelihood, "__call__", counted)
    assert model.refit(X, Y).fitted.fit.warm_refits == 1
    assert len(calls) <= 8


def test_a_refit_keeps_each_options_index():
    model = tk.Kriging(frame(X), Y, cat_dims=["solvent"]).fit()
    table = frame(X).replace({"DMF": "acetone"})[["heat", "solvent", "stirred"]]
    assert model.refit(table, Y).categories == {"solvent": ["DMF", "THF", "water", "acetone"]}
    same_predictions(model.refit(X, Y), model.refit(frame(X), Y), T)


def test_the_written_out_gradient_is_that_of_the_posterior():
    model = tk.AdaptiveKriging(X, Y, cat_dims=LISTED, bowl=True, noise=0.01, seed=0)

    def moments(heat):
        return model.predict(torch.cat([T[:, :1], heat, T[:, 2:]], -1))

    assert torch.autograd.gradcheck(moments, T[:, 1:2].clone().requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("Model", [tk.Kriging, tk.KPLS, tk.BayesianKPLS])
def test_a_polynomial_trend_has_no_terms_in_them(Model):
    mean, std = Model(X, Y, cat_dims=LISTED, trend="linear", seed=0).predict([[3, 0.5, 1]])
    assert abs(mean) < 4 and std < 10


def test_a_users_trend_sees_the_indices():
    effects = torch.from_numpy(EFFECTS)
    y = 5 + 2 * effects[X[:, 0].long()]

    def trend(X):
        return torch.stack([X[:, 0] ** 0, effects[X[:, 0].long()]], -1)

    close(tk.Kriging(X, y, cat_dims=LISTED, trend=trend).predict([[3, 0.5, 1]])[0], [[5.0]], 1e-5)


@every_model
def test_a_lone_category(Model):
    model = Model(["b", "a", "c"], [1.0, 2.0, 4.0], cat_dims=0, noise=0.0)
    close(model.predict(["c", "a"])[0], [[4.0], [2.0]], 1e-3)
    close(model.predict("c")[0], [[4.0]], 1e-3)


def test_fractions_are_the_same_options_in_float32():
    scale = X.new_tensor([0.1, 1, 1])
    model = tk.Kriging(X * scale, Y, cat_dims=[0])
    close(model.predict((T * scale).float())[0], model.predict(T * scale)[0], 1e-5)


def test_named_bounds_may_leave_them_out():
    named = tk.CombinedKriging(
        frame(X), Y, cat_dims=[0, 2], bounds={"heat": (-1, 3)}, seed=0
    ).predict(T)[0]
    bounds = [(0, 9), (-1, 3), (0, 9)]
    close(named, tk.CombinedKriging(X, Y, cat_dims=[0, 2], bounds=bounds, seed=0).predict(T)[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")
def test_optimize_acqf_mixed_finds_the_best_options():
    X, Y = coded(40)
    model = tk.AdaptiveKriging(X, Y, cat_dims=[0, 2], seed=0)
    box = X.new_tensor([[0, 0, 0], [2, 1, 1]])
    choices = [{0: float(a), 2: float(b)} for a in range(3) for b in range(2)]
    x, _ = optimize_acqf_mixed(LogExpectedImprovement(model, Y.max()), box, 1, 2, choices, 32)
    assert x[0, [0, 2]].tolist() == [2, 1] and (7 * x[0, 1] + 1).sin() > 0.99
    lookahead = T[:6].view(2, 3, 3).clone().requires_grad_()
    qKnowledgeGradient(model, 2)(lookahead).sum().backward()
    assert lookahead.grad[..., 0].abs().sum() == 0
    assert lookahead.grad[..., 1].abs().sum() > 0


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (frame(X), {}, "'solvent' of train_X holds text.*cat_dims"),
        (frame(X).to_numpy(), {}, "cat_dims"),
        (frame(X), {"cat_dims": ["solvnet"]}, "'solvnet'.*'solvent'"),
        (X, {"cat_dims": "solvent"}, "no column names"),
        (X, {"cat_dims": [3]}, "from 0 to 2"),
        (X, {"cat_dims": [True, False, True]}, "positions or the names"),
        (X, {"cat_dims": [0, -3]}, "twice"),
        (X, {"cat_dims": {0: 3}}, "list of its options"),
        (X, {"cat_dims": {0: [1, 1.0, 2]}}, "repeats an option"),
        (X, {"cat_dims": {0: ["a", "b"]}}, "Column 0 of train_X has 2.*from 0 to 1"),
        (frame(X), {"cat_dims": {0: ["DMF", "THF", "Water"]}}, "'water'.*nearest is 'Water'"),
        (X.where(X != 2, torch.nan), {"cat_dims": [0]}, "NaN in row 2, column 0"),
        (frame(X).assign(solvent=pd.Categorical(["a", None] * 12)), {}, "NaN in row 1, column 0"),
        (X, {"cat_dims": [0], "input_transform": FilterFeatures(torch.arange(2))}, "keep the col"),
    ],
)
def test_bad_categories_are_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        tk.AdaptiveKriging(table, Y, **options)


def test_bad_options_in_a_query_are_refused():
    listed = tk.Kriging(frame(X), Y, cat_dims={"solvent": SOLVENTS})
    with pytest.raises(ValueError, match="nearest is 'THF'"):
        listed.predict({"solvent": "thf", "heat": 0.5, "stirred": True})
    with pytest.raises(ValueError, match="from 0 to 3"):
        listed.predict([[0.5, 0.5, 1]])
    with pytest.raises(ValueError, match="NaN in row 0, column 0"):
        tk.Kriging(frame(X), Y, cat_dims=[0]).predict({"solvent": None, "heat": 0, "stirred": 1})
