"""Petit 2022: the quadratic programme, the choice of the set, and its edge cases."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.stats import qmc

from tests import reference
from tests.support import close, data, points, same_predictions
from torchkrig import Kriging, RelaxedGP, minimize, problems, scores
from torchkrig.methods.relaxed import relaxation
from torchkrig.methods.relaxed.selection import JointProblem
from torchkrig.methods.relaxed.sets import value_limits

INF = math.inf
X = points(40, 2)
Y = problems.GoldsteinPrice()(4 * X - 2).unsqueeze(-1)


@pytest.mark.parametrize("empty", [None, []])
def test_an_empty_set_gives_exactly_kriging(empty):
    model = RelaxedGP(X, Y, relaxation=empty, seed=0)
    same_predictions(model, Kriging(X, Y, seed=0), points(9, 2, seed=3), 0)
    assert model.relaxation_set == []


def test_the_estimate_is_joint():
    model = RelaxedGP(X, Y, relaxation=(2e3, INF), seed=0)
    lower, upper = value_limits(Y.T / 1e4, torch.tensor([[[0.2, INF]]]).double())

    def profile(scales):
        K = reference.correlation(X, X, scales, "matern52") + 1e-10 * np.eye(40)
        F = np.ones((40, 1))
        z = relaxation.relax(
            torch.tensor(K)[None], torch.tensor(F)[None], lower, upper, torch.zeros_like(lower)
        )
        return reference.log_likelihood(K, F, z[0].numpy())

    found = model.lengthscales[0].numpy()
    peer = scipy.optimize.minimize(
        lambda logs: -profile(np.exp(logs)), np.log(found), method="Nelder-Mead"
    )
    assert profile(found) > -peer.fun - 0.05


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("prior", [None, "adaptive"])
def test_relaxing_huge_values_improves_the_range_of_interest(prior, sign):
    model = RelaxedGP(X, sign * Y, maximize=sign < 0, prior=prior, seed=0)
    (ends,) = model.relaxation_set
    (interest,) = model.interest_set
    cut = Y.quantile(0.25).item()
    threshold = ends[0] if sign > 0 else -ends[1]
    z = sign * model.relaxed_Y
    end_of_interest = interest[1] if sign > 0 else -interest[0]
    assert end_of_interest == pytest.approx(cut)
    assert threshold >= cut * (1 - 1e-9)
    kept = threshold * (1 - 1e-9) > Y
    close(z[kept], Y[kept], 1e-9)
    close(sign * model.predict(X)[0][kept], Y[kept], 1e-3)
    assert (z[~kept] >= threshold * (1 - 1e-9)).all() and z.max() < Y.max() / 3
    T = points(2000, 2, seed=2)
    truth = problems.GoldsteinPrice()(4 * T - 2)
    plain = Kriging(X, Y, seed=0).predict(T)
    mean, std = model.predict(T)
    assert (
        scores.tcrps(sign * mean, std, truth, upper=cut).mean()
        < 0.6 * scores.tcrps(*plain, truth, upper=cut).mean()
    )


def test_the_constant_heuristic_remembers_its_rows():
    for interest, rows in ("constant", 20), ("concentration", 40):
        model = (
            RelaxedGP(X[:20], Y[:20], interest=interest, maximize=False)
            .fit()
            .refit(X[:30], Y[:30])
            .refit(X, Y)
        )
        assert model.interest_set[0][1] == pytest.approx(Y[:rows].quantile(0.25).item())


@pytest.mark.slow
def test_ego_r_leaves_the_local_minimum_of_goldstein_price():
    problem = problems.GoldsteinPrice()
    found = []
    for seed in range(5):  # About one run in six needs more evaluations than these.
        start = 4 * qmc.LatinHypercube(2, seed=seed).random(6) - 2
        options = {"model": RelaxedGP, "region": None, "warp": None, "seed": seed}
        found.append(minimize(problem, problem.bounds, budget=45, initial=start, **options).fun)
    assert sorted(found)[2] < 3.1


@pytest.mark.slow
def test_the_g10_excursion_set():
    c6 = problems.G10Constraint()
    design, test = (torch.lerp(*c6.bounds, points(n, 8, seed=n)) for n in (100, 3000))
    values = c6(design)
    inside = c6(test) <= 0
    assert values.abs().min() > 1
    model = RelaxedGP(design, values, interest=(-1, 1), seed=0)
    (_, below), (above, _) = model.relaxation_set
    assert -below == pytest.approx(above) and above < values.abs().min()
    # From the signs alone, the relaxed values recover the quantity inside the logarithm.
    z = model.relaxed_Y[:, 0]
    inner = values.sign() * values.abs().expm1()
    assert (z.sign() == values.sign()).all()
    assert torch.stack([z, inner]).corrcoef()[0, 1] > 0.9
    assert ((model.probability_below(test)[:, 0] > 0.5) == inside).double().mean() > 0.9


def test_a_tie_at_the_threshold_is_relaxed_and_stays_in_the_set():
    values = Y.clamp_max(Y.median())
    z = RelaxedGP(X, values, relaxation=(Y.median().item(), INF)).relaxed_Y
    tied = values == Y.median()
    assert (z[tied] >= Y.median() * (1 - 1e-12)).all() and z.max() > 1.1 * Y.median()


def test_ties_at_the_best_value_leave_a_range_to_validate():
    values = Y.clamp_min(Y.median())
    model = RelaxedGP(X, values, maximize=False)
    assert Y.median() < model.interest_set[0][1] < values[values > Y.median()].min()


@pytest.mark.parametrize(
    "options",
    [{"interest": (-INF, 1e9)}, {"relaxation": (1e9, INF)}, {"relaxation": (0, INF)}],
    ids=["all data in the range", "no data in the set", "all data in the set"],
)
def test_with_nothing_to_relax_or_to_hold_on_to_it_is_kriging(options):
    model = RelaxedGP(X, Y, seed=0, **options)
    close(model.relaxed_Y, Y, 1e-12)
    same_predictions(model, Kriging(X, Y, seed=0), points(9, 2, seed=3), 0.01)


def test_no_data_in_the_range_of_interest():
    model = RelaxedGP(X, Y, interest=(-INF, -100))
    assert (model.relaxed_Y > -100).all()
    assert (model.probability_below(X, -100) < 0.01).all()


def test_a_new_point_in_the_set_is_relaxed_too():
    model = RelaxedGP(X, Y, relaxation=(1e4, INF))
    T = points(2, 2, seed=7)
    grown = model.condition_on_observations(T, [1e9, 50])
    assert 1e4 * (1 - 1e-9) <= grown.relaxed_Y[-2] < 1e6
    assert grown.predict(T)[0][1].item() == pytest.approx(50, abs=1)


@pytest.mark.parametrize(
    "options",
    [
        {"interest": "best"},
        {"interest": (2, 1)},
        {"interest": []},
        {"relaxation": [1, 2, 3]},
        {"prior": "wide"},
        {"inference": "exact"},
        {"kernel": "matern", "prior": "adaptive"},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RelaxedGP(X, Y, **options)


@pytest.mark.parametrize("relaxation", ["auto", (-np.inf, 0.8)])
@pytest.mark.slow
def test_a_refit_is_not_trapped_by_a_fit_to_few_points(relaxation):
    X = points(70, 10)
    y = torch.linalg.vector_norm(X - 0.5, dim=-1)
    cold = RelaxedGP(X, y, relaxation=relaxation, seed=0)
    warm = RelaxedGP(X[:12], y[:12], relaxation=relaxation, seed=0).fit().refit(X, y)
    assert warm.relaxation_set == cold.relaxation_set
    assert warm.log_likelihood >= cold.log_likelihood - 1


def g10(n, seed):
    c6 = problems.G10Constraint()
    design = torch.lerp(*c6.bounds, torch.tensor(qmc.LatinHypercube(8, seed=seed).random(n)))
    return design, c6(design)


def test_the_adaptive_prior_keeps_the_sign_of_its_training_rows():
    for seed in range(12):
        design, values = g10(100, seed)
        model = RelaxedGP(design, values, interest=(-1, 1), prior="adaptive", seed=seed)
        assert model.relaxation_set and (model.predict(design)[0][:, 0] * values > 0).all()


@pytest.mark.parametrize("relaxation", ["auto", (2e3, INF)])
def test_a_fit_that_misses_its_data_gives_way_to_the_plain_one(relaxation, monkeypatch):
    def flat(self, sets, found, *_):
        return replace(found, phi=found.phi - 30)

    monkeypatch.setattr(JointProblem, "hop", flat)
    model = RelaxedGP(X, Y, relaxation=relaxation, maximize=False, seed=0)
    close(model.lengthscales, Kriging(X, Y, seed=0).lengthscales)
    close(model.predict(X)[0], model.relaxed_Y, 1e-4)
    assert bool(model.relaxation_set) == (relaxation != "auto")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [19, 34])
def test_equation_15_is_minimised_where_it_has_many_minima(seed):
    design, values = g10(100, seed)
    model = RelaxedGP(design, values, interest=(-1, 1), seed=seed)
    peer = reference.relaxed_log_likelihood(design, values, model.relaxation_set, starts=4)
    assert model.log_likelihood.item() == pytest.approx(peer, abs=1)


@pytest.mark.slow
def test_the_censored_posterior_expects_the_errors_that_it_makes():
    test, truth = g10(3000, 99)
    rates = []
    for seed in range(3):
        model = RelaxedGP(*g10(100, seed), interest=(-1, 1), inference="censored", seed=seed)
        below = model.probability_below(test)[:, 0]
        rates.append(
            [below.minimum(1 - below).mean(), ((below > 0.5) != (truth <= 0)).double().mean()]
        )
    expected, made = np.mean(rates, 0)
    assert 1 / 1.5 < made / expected < 1.5 and made < 0.06


def test_the_censored_posterior_doubts_the_relaxed_values_alone():
    model = RelaxedGP(X, Y, relaxation=(2e3, INF), inference="censored", seed=0)
    mean, std = model.predict(X)
    kept = Y < 2e3
    close(mean[kept], Y[kept], 1e-4)
    close(mean, model.relaxed_Y, 1e-4)
    assert (mean[~kept] > 2e3).all() and std[kept].max() < 1e-2 * std[~kept].min()
    assert model.log_likelihood <= RelaxedGP(X, Y, relaxation=(2e3, INF), seed=0).log_likelihood


def test_the_regularity_is_that_of_the_most_likely_kernel():
    line = points(60, 1)
    root = np.linalg.cholesky(reference.correlation(line, line, 0.3, "matern12"))
    rough = torch.tensor(root @ np.random.default_rng(1).normal(size=(60, 1)))
    values = torch.cat([rough, (6 * line).sin()], 1)
    model = RelaxedGP(line, values, kernel="matern", relaxation=None, seed=0)
    assert model.regularity.tolist() == [0.5, INF]
    plain = Kriging(line, rough, kernel="matern12", seed=0)
    close(model.log_likelihood[0], plain.log_likelihood, 1e-2)
    with pytest.raises(ValueError, match="kernel='matern'"):
        RelaxedGP(X, Y).regularity  # noqa: B018


def test_the_regularity_is_estimated_with_the_relaxed_values():
    options = {"relaxation": (2e3, INF), "seed": 0}
    free = RelaxedGP(X, Y, kernel="matern", **options).log_likelihood
    for kernel in "matern32", "matern52", "gaussian":
        assert free >= RelaxedGP(X, Y, kernel=kernel, **options).log_likelihood - 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "matern"},
        {"inference": "censored", "kernel": "matern", "noise": "infer"},
        {"inference": "censored", "prior": "adaptive", "noise": 1e-4},
        {"inference": "censored", "dtype": torch.float32, "cat_dims": [1]},
    ],
    ids=str,
)
@pytest.mark.slow
def test_every_option_saves_grows_and_keeps_its_outputs_apart(options):
    design, values = data(22, 3, m=2)
    design[:, 1] = design[:, 1].round()
    options = options | {"relaxation": (-INF, 0.5), "seed": 0}
    model = RelaxedGP(design[:20], values[:20], **options).fit()
    test = design[20:]
    same_predictions(pickle.loads(pickle.dumps(model)), model, test, 1e-4)
    alone = RelaxedGP(design[:20], values[:20, 1], **options)
    same_predictions(model.subset_output([1]), alone, test, 0.02)
    new = torch.tensor([[-5.0, 1], [1, -5]])
    grown, further = (model.condition_on_observations(test, y) for y in (new, new**3))
    close(further.relaxed_Y, grown.relaxed_Y, 1e-3)
    for later in grown, model.refit(design, torch.cat([values[:20], new])):
        assert ((later.relaxed_Y[20:] < 0.51) == (new < 0)).all()
        assert later.loo().variance.isfinite().all()
