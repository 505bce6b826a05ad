"""MultiFidelityKriging. The tests that run over every model give it two levels too."""

import pickle
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import max_value_entropy_search as entropy
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.knowledge_gradient import qMultiFidelityKnowledgeGradient
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf_mixed
from botorch.utils.datasets import SupervisedDataset

import torchkrig as tk
from tests.support import close, cube, points, same_predictions

Model = partial(tk.MultiFidelityKriging, num_submodels=4, seed=0)


def truth(X):
    return (7 * X[..., 0]).sin() * (1 + X[..., 1]) + (4 * X[..., 1]).cos()


def at(level, n, seed=9):
    return torch.cat([points(n, 2, seed=seed), torch.full((n, 1), level, dtype=torch.float64)], 1)


X, T = torch.cat([at(0, 40, 1), at(1, 8, 2)]), at(1, 200)
CHEAP = X[:, 2] == 0
Y = truth(X).where(~CHEAP, 5 + 0.5 * (truth(X) - 0.4 * X[:, 0]))


@cache
def fitted():
    return Model(X, Y).fit()


def error(model, T=T):
    return float((model.predict(T)[0][:, 0] - truth(T)).square().mean().sqrt())


@cache
def error_alone():
    return error(tk.AdaptiveKriging(X[~CHEAP], Y[~CHEAP], seed=0))


def test_a_cheap_level_helps_and_the_intervals_hold():
    assert error(fitted()) < 0.2 * error_alone()
    assert tk.scores.coverage(*fitted().predict(T), truth(T)) > 0.75
    close(fitted().rho, [2.0], 0.05)
    assert fitted().lengthscales[:, 2].isinf().all() and fitted().importance.share[2] < 1e-12


def test_a_useless_level_does_no_harm():
    model = Model(X, Y.where(~CHEAP, (9 * X[:, 0] * X[:, 1]).cos()), num_submodels=16)
    assert error(model) < 1.2 * error_alone()


def test_three_levels_match_a_dense_reference():
    X = torch.cat([at(0.1, 25, 1), at(0.3, 12, 2), at(1, 7, 3)])[torch.randperm(44)]
    y = truth(X) * (1 + X[:, 2]) + (1 - X[:, 2]) * (5 * X[:, 1]).sin() + 0.05 * torch.randn(44)
    model, T = Model(X, y), torch.cat([at(1, 3), at(0.3, 2), at(0.1, 2)]).clamp(0.1, 1)
    fit, scaling = model.fitted.fit, model.fitted.units.scaling
    rank = torch.searchsorted(X.new_tensor([0.2, 0.6]), torch.cat([X, T])[:, 2].contiguous())
    x = ((torch.cat([X, T]) - scaling.centre) * scaling.gain)[:, :2]
    features = [x, x**2, x**3 - 3 * x / 20, x**4 - 3 * x**2 / 14]
    gaps, F = x[:, None] - x, torch.eye(3, dtype=X.dtype)[rank]
    means, deviations, _ = model.components(T)
    for i in range(4):
        K = 0
        for level in range(3):
            rates, ridge = fit.rates[0, i, level, :2], fit.ridge[0, i, level, :2]
            s = (5 * (gaps.square() @ rates + (gaps @ ridge).square())).sqrt()
            k = (-s * s / 10).exp() if fit.family[0, i, level] else (1 + s + s * s / 3) / s.exp()
            k = k + sum(a * f @ f.T for a, f in zip(fit.terms[0, i, level], features, strict=True))
            loads = fit.loadings[0, i, level, rank]
            assert (loads[rank < level] == 0).all()
            K = K + loads.outer(loads) * k
        top = torch.cat([K[:44, :44] + fit.nuggets[0, i, rank[:44]].diag(), F[:44]], 1)
        system = torch.cat([top, torch.cat([F[:44].T, 0 * F[:3]], 1)])
        weights = torch.linalg.solve(system, right := torch.cat([K[:44, 44:], F[44:].T]))
        variance = K[44:, 44:].diag() - (weights * right).sum(0)
        close(means[:, 0, i], y @ weights[:44], 1e-5)
        close(
            deviations[:, 0, i], scaling.y_scale[0] * (fit.variance[0, i] * variance).sqrt(), 1e-4
        )
    assert model.rho.shape == (2,)


def test_levels_may_differ_in_units_and_noise():
    other = Model(X * X.new_tensor([1, 1, 50]) + 3, Y.where(~CHEAP, 1e6 - 1e5 * Y))
    close(other.predict(T * X.new_tensor([1, 1, 50]) + 3)[0], fitted().predict(T)[0], 0.02)
    close(other.rho, -1e-5 * fitted().rho, 0.02)

    def noise(model):
        both = torch.cat([at(0, 1), at(1, 1)])
        noisy, plain = (model.posterior(both, observation_noise=flag) for flag in (True, False))
        return (noisy.variance - plain.variance)[:, 0].sqrt()

    close(noise(Model(X, Y, (0.01 + 0.29 * CHEAP.double()) ** 2)), [0.3, 0.01], 1e-3)
    X2 = torch.cat([at(0, 40, 1), at(1, 25, 2)])
    cheap, top = noise(Model(X2, truth(X2) + 0.3 * torch.randn(65) * (1 - X2[:, 2])))
    assert 0.2 < cheap < 0.45 and top < 0.05


def test_a_point_between_levels_is_a_blend_of_them():
    low, high, between = (fitted().predict(at(level, 5))[0] for level in (0, 1, 0.25))
    close(between, 0.75 * low + 0.25 * high)
    with pytest.raises(ValueError, match="fidelity 2. Give a level from 0 to 1"):
        fitted().predict(at(2, 5).numpy())


def test_the_column_is_found_by_name_or_position_and_refits_start_warm():
    frame = pd.DataFrame(X.numpy(), columns=["a", "b", "mesh"])[["mesh", "a", "b"]]
    queries = pd.DataFrame(T.numpy(), columns=["a", "b", "mesh"])
    model = Model(frame, Y, fidelity="mesh")
    same_predictions(model, Model(X.roll(1, 1), Y, fidelity=0), T.roll(1, 1), 0)
    close(model.predict(queries)[0], fitted().predict(T)[0], 0.03)
    for table in frame[["a", "mesh", "b"]], X.roll(1, 1):
        again = model.refit(table[1:], Y[1:])
        assert again.fitted.fit.warm_refits == 1
        close(again.predict(T.roll(1, 1))[0], fitted().predict(T)[0], 0.03)
    dataset = SupervisedDataset(X, Y[:, None], feature_names=[*"abc"], outcome_names=["y"])
    assert Model.func.construct_inputs(dataset, fidelity_features=[2])["fidelity"] == 2


def test_levels_beside_a_category():
    kinds = (torch.arange(48) % 3).to(X)[:, None]
    model = Model(torch.cat([X, kinds], 1), Y + kinds[:, 0], fidelity=2, cat_dims=[3])
    assert error(model, torch.cat([T, 0 * T[:, :1]], 1)) < 0.6 * error_alone()
    new = X.new_tensor([[0.5, 0.5, 1, 7]])
    close(model.condition_on_observations(new, [[4.0]]).predict(new)[0], [[4.0]], 0.05)


def test_bad_levels_name_the_cause_and_the_cure():
    frame = pd.DataFrame(X.numpy(), columns=["a", "b", "mesh"])
    for table, options, message in [
        (X[:42], {}, "Level 1 in column -1.*has 2 rows.*at least 3. Add rows"),
        (X[:40], {}, "is 0 in every row.*AdaptiveKriging"),
        (X, {"fidelity": 0}, "has 1 row,.*48 levels: name the right column"),
        (X, {"fidelity": 3}, "fidelity has 3. Give positions from 0 to 2"),
        (frame, {"fidelity": "grid"}, "fidelity has 'grid'.*only"),
        (frame.assign(mesh=np.where(CHEAP, "coarse", "fine")), {}, "'coarse'.*a number"),
        (X, {"cat_dims": [2]}, "category, which has no order"),
    ]:
        with pytest.raises(ValueError, match=message):
            Model(table, Y[: len(table)], **options)
    with pytest.raises(ValueError, match="Level 0.5"):
        fitted().condition_on_observations(at(0.5, 1), [0.0]).fit()


@pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning", "ignore:A not p.d.")
@pytest.mark.parametrize("name", ["KG", "MES", "GIBBON"])
@pytest.mark.slow
def test_botorchs_criteria_weigh_the_levels_by_their_cost(name):
    rows = torch.arange(48) >= 30
    model = Model(X[rows], Y[rows], num_submodels=2).fit()
    project = partial(project_to_target_fidelity, target_fidelities={2: 1.0}, d=3)

    def criterion(fixed_cost):
        torch.manual_seed(0)
        cost = InverseCostWeightedUtility(AffineFidelityCostModel({2: 1.0}, fixed_cost))
        shared = {"cost_aware_utility": cost, "project": project}
        if name == "KG":
            best = model.predict(T)[0].max()
            return qMultiFidelityKnowledgeGradient(model, 4, current_value=best, **shared)
        if name == "MES":
            return entropy.qMultiFidelityMaxValueEntropy(model, T, num_y_samples=32, **shared)
        return entropy.qMultiFidelityLowerBoundMaxValueEntropy(model, T, **shared)

    levels, search = [{2: 0.0}, {2: 1.0}], {"maxiter": 8}
    for fixed_cost, expected in (1e-4, 0), (1e4, 1):
        x, value = optimize_acqf_mixed(criterion(fixed_cost), cube(3), 1, 2, levels, 16, search)
        assert x[0, 2] == expected and value > 0


def with_third_input(rows, values):
    """The rows with one more input, just before the fidelity."""
    return torch.cat([rows[:, :2], values.to(rows)[:, None], rows[:, 2:]], 1)


@pytest.mark.parametrize("kind", ["constant", "jitter", "category"])
def test_a_cheap_level_that_holds_an_input_still_helps(kind):
    third, test_third = points(48, 1, seed=5)[:, 0], points(200, 1, seed=6)[:, 0]
    held = 0.9 + 1e-4 * third if kind == "jitter" else torch.ones(48)
    if kind == "category":
        third, test_third = third.round(), test_third.round()
    rows = with_third_input(X, third.where(~CHEAP, held))
    tests = with_third_input(T, test_third)
    y = truth(X) + 0.3 * third * ~CHEAP
    model = Model(rows, y, cat_dims=[2] if kind == "category" else None)
    expected = truth(T) + 0.3 * test_third
    mean, std = model.predict(tests)
    assert tk.scores.q2(mean, expected) > 0.99
    assert tk.scores.coverage(mean, std, expected) > 0.7
    assert model.lengthscales[:, 2].isfinite().all()
    same_predictions(pickle.loads(pickle.dumps(model)), model, tests)


def test_a_middle_level_that_holds_an_input_passes_on_what_the_lowest_knows_of_it():
    middle = at(0.5, 10, 3) * torch.tensor([1, 0, 1]) + torch.tensor([0, 0.5, 0])
    rows = torch.cat([X[CHEAP], middle, at(1, 5, 2)])
    assert error(Model(rows, (1 + rows[:, 2]) * truth(rows) / 2)) < 0.2 * error_alone()


def test_the_top_level_stays_unsure_along_an_input_that_it_holds():
    rows = X.clone()
    rows[~CHEAP, 1] = 0.5
    model = Model(rows, truth(rows).where(~CHEAP, (9 * rows[:, 0] * rows[:, 1]).cos()))
    _, std = model.predict(torch.cat([rows[-1:], rows[-1:] + torch.tensor([0, 0.45, 0])]))
    assert std[1] > 10 * std[0]


@pytest.mark.parametrize(("cheap_unit", "costly_unit"), [(1e9, 1e-9), (1e-9, 1e9)])
def test_units_far_apart_change_nothing(cheap_unit, costly_unit):
    model = Model(X, (costly_unit * Y).where(~CHEAP, cheap_unit * Y))
    for points_at_level, unit in (T, costly_unit), (at(0, 20), cheap_unit):
        mean, std = model.predict(points_at_level)
        expected_mean, expected_std = fitted().predict(points_at_level)
        close(mean / unit, expected_mean, 1e-3)
        close(std / unit, expected_std, 0.05)


@pytest.mark.slow
def test_three_costly_points_find_an_exact_link_and_do_not_invent_one():
    coverages = []
    for seed in range(5):
        rows = torch.cat([at(0, 60, 1), at(1, 3, seed + 10)])
        is_costly = rows[:, 2] == 1
        linked = truth(rows).where(is_costly, 5 + 0.5 * truth(rows))
        model = Model(rows, linked, num_submodels=16)
        # Three points also lie on a plane, so one pair of sub-models may still doubt the link.
        close(model.rho, [2.0], 0.15)
        assert tk.scores.q2(model.predict(T)[0], truth(T)) > 0.95
        unrelated = truth(rows).where(is_costly, (9 * rows[:, 0] * rows[:, 1]).cos())
        model = Model(rows, unrelated, num_submodels=16)
        coverages.append(float(tk.scores.coverage(*model.predict(T), truth(T))))
    assert np.mean(coverages) > 0.7
