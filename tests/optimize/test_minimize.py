"""The search, as its users call it."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from botorch import acquisition as acq
from botorch.models import SingleTaskGP
from botorch.test_functions import VehicleSafety
from scipy.spatial.distance import pdist

import torchkrig as tk
from tests.support import MODELS, close
from torchkrig import Optimizer, minimize

SQUARE = [(-1.0, 1.0)] * 2


def bowl(x):
    return float((x[0] - 0.3) ** 2 + 2 * (x[1] + 0.2) ** 2)


@pytest.mark.parametrize(
    ("bounds", "kind"),
    [
        (SQUARE, np.ndarray),
        (np.array(SQUARE), np.ndarray),
        (scipy.optimize.Bounds([-1, -1], 1), np.ndarray),
        (torch.tensor(SQUARE).T, torch.Tensor),
        ({"a": (-1, 1), "b": (-1, 1)}, dict),
    ],
)
@pytest.mark.slow
def test_points_are_of_the_kind_of_the_bounds(bounds, kind):
    def fun(x):
        assert isinstance(x, kind)
        return bowl(list(x.values()) if kind is dict else x)

    result = minimize(fun, bounds, budget=14, seed=0)
    assert isinstance(result.x, kind)
    assert (result.nfev, result.X.shape, result.Y.shape, result.errors) == (
        14,
        (14, 2),
        (14, 1),
        {},
    )
    assert result.fun == fun(result.x) == result.Y.min() < 1e-3
    close(result.model.predict(result.X)[0], result.Y, 0.02)
    assert list(result.to_dataframe()) == [*(bounds if kind is dict else ["x0", "x1"]), "objective"]
    assert "14 evaluations" in repr(result)


@pytest.mark.filterwarnings("ignore:GradientKriging gets no gradients")
@pytest.mark.parametrize("name", [*MODELS, "SingleTaskGP"])
@pytest.mark.slow
def test_every_model_drives_a_search(name):
    result = minimize(
        lambda x: 100 + 50 * bowl(x),
        SQUARE,
        budget=16,
        initial=8,
        model=MODELS.get(name, SingleTaskGP),
        seed=0,
    )
    assert result.fun < min(result.Y[:8].min(), 103)
    mean, std = result.model.predict(result.X, observation_noise=True)
    values = getattr(result.model, "relaxed_Y", torch.tensor(result.Y)).numpy()
    assert (abs(mean - values) < 3 * std + 1e-3).all()
    assert tk.scores.q2(mean, values) > 0.995
    close(result.model.posterior(torch.tensor(result.X)).mean, result.model.predict(result.X)[0])


@pytest.mark.parametrize(
    "criterion",
    [
        acq.UpperConfidenceBound,
        partial(acq.qUpperConfidenceBound, beta=0.5),
        acq.qLogNoisyExpectedImprovement,
        partial(acq.qKnowledgeGradient, num_fantasies=2),
        lambda model, best_f: tk.acquisition.IntegratedAcquisition(model, "wb2", best_f),
    ],
)
@pytest.mark.filterwarnings("ignore:A not p.d.")  # BoTorch's own, if the process has threads
@pytest.mark.slow
def test_any_criterion_drives_a_search(criterion):
    result = minimize(
        bowl, SQUARE, budget=12, initial=8, acquisition=criterion, batch_size=2, seed=0
    )
    assert result.fun < result.Y[:8].min()


@pytest.mark.parametrize("region", ["auto", "trego", "turbo", None])
@pytest.mark.slow
def test_a_seed_repeats_a_run_and_leaves_torch_alone(region):
    before = torch.get_rng_state()
    first = minimize(bowl, SQUARE, budget=10, seed=3, region=region)
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(1)
    again = minimize(bowl, SQUARE, budget=10, seed=3, region=region, callback=lambda result: None)
    assert np.array_equal(first.X, again.X)
    assert not np.array_equal(first.X, minimize(bowl, SQUARE, budget=10, seed=4, region=region).X)


@pytest.mark.parametrize(("gain", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_units_do_not_matter(gain, offset):
    def wavy(x):
        return bowl(x) + np.sin(5 * x[0]) * np.cos(4 * x[1])

    gains = np.array([1e-9, 1e9])
    clean = minimize(wavy, SQUARE, budget=12, initial=8, seed=0)
    scaled = minimize(
        lambda x: gain * wavy(x / gains) + offset,
        SQUARE * gains[:, None],
        budget=12,
        initial=8,
        seed=0,
    )
    close(scaled.X / gains, clean.X, 1e-3)


def test_the_model_gets_working_data():
    seen = []

    def factory(X, Y):
        seen.append((X, Y))
        return SingleTaskGP(X, Y)

    result = minimize(
        lambda x: [1e3 * x[0], x[2] - 7],
        [(2, 4), (5, 5), (6, 9)],
        budget=9,
        initial=8,
        num_constraints=1,
        model=factory,
        seed=0,
    )
    (X, Y), raw = seen[0], torch.tensor(result.Y[:8])
    assert (result.X[:, 1] == 5).all()
    close(X, (result.X[:8, [0, 2]] - [2, 6]) / [2, 3])
    close(torch.stack([Y[:, 0].mean() + 1, Y[:, 0].std()]), [1, 1])
    assert torch.equal(Y[:, 0].argsort(), (-raw[:, 0]).argsort())
    assert torch.equal(Y[:, 1].sign(), raw[:, 1].sign())


def test_initial_points_come_first_and_count():
    calls, X = [], np.array([[0.5, 0.5], [-0.5, 0.1], [0.9, -0.9]])
    for initial, expected in (X, 6), (X[:2].tolist(), 6), ((X, [bowl(x) for x in X]), 3):
        calls.clear()
        result = minimize(
            lambda x: calls.append(x) or bowl(x), SQUARE, budget=6, initial=initial, seed=0
        )
        assert (len(calls), result.nfev) == (expected, 6)
        assert np.array_equal(result.X[:2], X[:2])
    frame = pd.DataFrame(X, columns=["b", "a"])
    named = minimize(lambda x: x["a"], {"a": (-1, 1), "b": (-1, 1)}, budget=3, initial=frame)
    assert named.x == {"a": -0.9, "b": 0.9}


def test_ask_and_tell_in_any_order():
    optimizer = Optimizer(SQUARE, initial=6, seed=0)
    first = optimizer.ask(6)
    optimizer.tell(first[::-1].round(3), [bowl(x) for x in first[::-1]])
    optimizer.tell([0.0, 0.0], bowl([0, 0]))
    optimizer.tell([3.0, 0.0], -5)  # Outside the bounds: kept, but it cannot win.
    batch = np.vstack([optimizer.ask(2), optimizer.ask(3)])
    assert pdist(batch).min() > 1e-3
    assert np.array_equal(optimizer.pending, batch)
    optimizer.forget(batch[0])
    with pytest.raises(ValueError, match=r"Y has shape \(3,\), for 2 points"):
        optimizer.tell(batch[1:3], [1, 2, 3])
    assert (optimizer.nfev, len(optimizer.pending)) == (8, 4)
    assert optimizer.result().fun >= 0


def test_an_optimizer_can_hand_over_to_the_loop():
    optimizer = Optimizer(SQUARE, budget=7, batch_size=3, callback=lambda r: r.nfev == 5, seed=0)
    points = optimizer.ask()
    optimizer.tell(points, [bowl(x) for x in points])
    assert (optimizer.run(bowl).nfev, len(optimizer.pending)) == (5, 0)
    assert optimizer.run(bowl).nfev == 7


@pytest.mark.slow
def test_constraints_when_nothing_is_feasible_at_first():
    def fun(x):
        return x.sum(), np.square(x - 0.6).sum() - 0.15**2

    result = minimize(fun, [(-1, 1)] * 3, budget=30, initial=6, num_constraints=1, seed=0)
    assert (result.Y[:6, 1] > 0).all()
    assert result.feasible and fun(result.x)[1] <= 0
    assert result.fun < 1.8 - 0.15 * 3**0.5 + 0.02
    hopeless = minimize(lambda x: (x[0], 2 + x[1]), SQUARE, budget=8, num_constraints=1, seed=0)
    assert not hopeless.feasible and hopeless.x[1] < -0.9 and not len(hopeless.pareto_X)


@pytest.mark.slow
def test_an_optimum_where_two_constraints_meet_is_closed_in_on():
    def fun(x):
        return -x.sum(), np.linalg.norm(x - 0.4) - 0.5, x[0] - x[1] + 0.2

    result = minimize(fun, [(0, 1)] * 8, budget=40, num_constraints=2, seed=0)
    assert result.fun == pytest.approx(-3.2 - (8 * (0.25 - 0.02)) ** 0.5, abs=2.5e-3)


def test_relaxed_gp_gets_the_right_tail_and_a_range_around_each_limit(monkeypatch):
    fitted, adopt = [], tk.RelaxedGP.adopt
    monkeypatch.setattr(tk.RelaxedGP, "adopt", lambda *a: fitted.append(a[0]) or adopt(*a))
    model = partial(tk.RelaxedGP, interest="constant", maximize=False)
    result = minimize(
        lambda x: (bowl(x), x[0]),
        SQUARE,
        budget=13,
        initial=8,
        num_constraints=1,
        model=model,
        batch_size=2,
        seed=0,
    )
    (objective,), (constraint,) = (part.interest_set for part in fitted[-2:])
    assert objective[1] == np.inf
    assert constraint[0] == pytest.approx(-constraint[1])
    assert result.model.predict(result.X)[0].shape == (13, 2)


@pytest.mark.parametrize(("m", "batch_size", "noisy"), [(2, 1, None), (2, 3, True), (4, 1, None)])
@pytest.mark.slow
def test_several_objectives_give_a_feasible_pareto_set(m, batch_size, noisy):
    targets = np.array([[-0.5, 0], [0.5, 0], [0, -0.5], [0.2, 0.2]])[:m]

    def fun(x):
        return [*np.square(x - targets).sum(1), x[0] - 0.3]

    result = minimize(
        fun,
        SQUARE,
        budget=20,
        initial=8,
        num_objectives=m,
        num_constraints=1,
        batch_size=batch_size,
        noisy=noisy,
        seed=0,
    )
    front = result.pareto_Y
    assert len(front) >= 6 and front.shape[1] == len(result.fun) == m
    assert (result.pareto_X[:, 0] <= 0.301).all()
    assert not (result.Y[result.Y[:, -1] <= 0, None, :m] < front - 0.01).all(-1).any()
    assert np.median(abs(result.pareto_X[:, 1])) < (0.1 if m == 2 else 0.4)


@pytest.mark.slow
def test_a_part_of_the_front_beyond_the_part_first_found_is_reached():
    """The least acceleration, 6.14, lies far past the others' worst intrusion."""
    problem = VehicleSafety()
    runs = [
        minimize(problem, problem.bounds, budget=24, num_objectives=3, seed=s) for s in (3, 4, 5)
    ]
    assert np.median([result.pareto_Y[:, 1].min() for result in runs]) < 6.15


@pytest.mark.slow
def test_with_noise_the_best_is_not_the_luckiest():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: bowl(x) + 0.2 * rng.normal(), SQUARE, budget=40, seed=0)
    assert result.noisy
    assert result.fun > result.Y.min() + 0.1
    assert bowl(result.x) < 0.05


def test_roughness_is_not_taken_for_noise():
    result = minimize(lambda x: bowl(x) + 0.2 * np.sin(300 * x).sum(), SQUARE, budget=30, seed=0)
    assert not result.noisy and result.fun == result.Y.min()


@pytest.mark.parametrize("failure", [np.nan, np.inf, None, RuntimeError("mesh is tangled")])
@pytest.mark.slow
def test_failures_are_recorded_and_avoided(failure):
    def fun(x):
        if x[0] < 0.1:
            return bowl(x)
        if isinstance(failure, Exception):
            raise failure
        return failure

    result = minimize(fun, SQUARE, budget=30, initial=10, seed=0)
    failed = result.X[:, 0] >= 0.1
    assert np.array_equal(np.isnan(result.Y[:, 0]), failed)
    assert list(result.errors) == np.flatnonzero(failed).tolist()
    assert all("tangled" in text for text in result.errors.values()) == isinstance(
        failure, Exception
    )
    assert failed[15:].mean() < 0.35
    assert result.fun < 0.15
    assert result.to_dataframe()["error"].notna().sum() == failed.sum()


def test_when_all_fail_the_users_own_error_is_raised():
    with pytest.raises(KeyError, match="solver") as caught:
        minimize(lambda x: {}["solver"], SQUARE, budget=50)
    assert caught.value.result.nfev == 8
    with pytest.raises(ValueError, match=r"num_constraints = 1.*\[1.5, 2.5\]") as caught:
        minimize(lambda x: [1.5, 2.5], SQUARE, budget=50)
    assert caught.value.result.nfev == 1


def test_ctrl_c_gives_the_result_so_far():
    calls = []

    def fun(x):
        if len(calls) == 7:
            raise KeyboardInterrupt
        calls.append(x)
        return bowl(x)

    result = minimize(fun, SQUARE, budget=20, seed=0)
    assert (result.message, result.nfev) == ("interrupted", 7)


@pytest.mark.parametrize("option", ["model", "acquisition"])
def test_a_proposal_that_fails_now_and_then_does_not_end_a_run(option):
    calls, works = (
        [],
        {"model": SingleTaskGP, "acquisition": partial(acq.UpperConfidenceBound, beta=1)},
    )

    def flaky(*data):
        calls.append(1)
        return works[option](*data) if len(calls) % 3 == 0 else 1 / 0

    wrapper = flaky if option == "model" else lambda model: flaky(model)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError.*space-filling") as said:
        result = minimize(bowl, SQUARE, budget=9, initial=3, seed=0, **{option: wrapper})
    assert (result.nfev, len(said)) == (9, 4)


@pytest.mark.filterwarnings("ignore:The model's proposal failed")
@pytest.mark.parametrize(
    ("options", "cause", "spent"),
    [
        ({"model": lambda X, Y: tk.AdaptiveKriging(X, Y, nosie=0.0)}, "TypeError.*nosie", 6),
        ({"model": lambda X, Y: tk.Kriging(X, Y, kernel="rbf")}, "kernel must be", 8),
        ({"acquisition": lambda model: model.criterion}, "AttributeError", 6),
    ],
)
def test_when_every_proposal_fails_the_run_stops_with_the_cause(options, cause, spent):
    with pytest.raises(ValueError, match=cause) as caught:
        minimize(bowl, SQUARE, budget=30, initial=6, seed=0, **options)
    assert caught.value.result.nfev == spent


def test_a_flat_function_is_explored():
    assert pdist(minimize(lambda x: 2, SQUARE, budget=10, seed=0).X).min() > 0.05


def test_a_callback_or_a_tolerance_stops_it():
    assert minimize(bowl, SQUARE, budget=30, callback=lambda result: result.nfev == 9).nfev == 9
    result = minimize(lambda x: 1e3 * bowl(x), SQUARE, budget=80, tolerance=1.0, seed=0)
    assert result.nfev < 30 and result.fun < 1 and "tolerance" in result.message


def test_the_progress_bar(capsys):
    minimize(bowl, SQUARE, budget=3, progress=True)
    assert "3/3" in capsys.readouterr().err
    minimize(bowl, SQUARE, budget=3)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(1, 0)]}, "low 1.0 > high 0.0"),
        ({"bounds": [(0, np.inf)]}, "finite"),
        ({"bounds": torch.zeros(3, 2)}, "2 x d"),
        ({"bounds": [(1, 1)]}, "low == high"),
        ({"budget": 0}, "budget"),
        ({"region": "ball"}, "region must be one of"),
        ({"initial": [[0, 5]]}, "outside bounds"),
        ({"device": "abacus"}, "device"),
        ({"model": partial(tk.RelaxedGP, interest=(0, 1))}, "interest.*working units"),
        ({"model": partial(tk.Kriging, noise=0.1)}, "noise.*working units"),
        ({"model": partial(tk.Kriging, kernel="rbf")}, "kernel must be"),
        ({"acquisition": "ei"}, "acquisition must be"),
        ({"acquisition": lambda model, secret: None}, "needs 'secret'"),
    ],
)
def test_a_bad_setup_is_refused_before_any_evaluation(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(pytest.fail, **{"bounds": SQUARE, "budget": 5} | options)


def test_user_units_inside_a_lambda_are_refused_with_the_evaluations_kept():
    with pytest.raises(ValueError, match="working units") as caught:
        minimize(
            bowl,
            SQUARE,
            budget=9,
            initial=4,
            model=lambda X, Y: tk.RelaxedGP(X, Y, interest=(0, 1)),
        )
    assert caught.value.result.nfev == 4
