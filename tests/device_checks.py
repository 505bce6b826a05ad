"""Every model and the search on another device: a simulated one, and CUDA where there is one.

A backend has to be registered before autograd first runs, so test_device.py runs this file in a
process of its own.
"""

import io
import os
import pickle
from collections import Counter
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

import torchkrig as tk
from tests.support import close, cube, data, every_model, points
from torchkrig.acquisition import MixedLogExpectedImprovement, gen_candidates_lbfgs
from torchkrig.core import newton
from torchkrig.core.transfer import upload
from torchkrig.data import checks
from torchkrig.methods.relaxed import relaxation
from torchkrig.optuna import KrigingSampler

SIMULATED = os.environ.get("TORCHKRIG_TEST_DEVICE", "simulated") == "simulated"
if SIMULATED:
    from tests.simulated_device import DEVICE, Simulation
else:
    DEVICE = torch.device("cuda", 0)
counted = pytest.mark.skipif(not SIMULATED, reason="only the simulated device counts")
pytestmark = pytest.mark.filterwarnings("error:The model's proposal failed")


@pytest.fixture(autouse=True)
def simulation():
    if not SIMULATED:
        yield None
        return
    with Simulation() as running:
        yield running


def there(*tensors):
    return [tensor.to(DEVICE) for tensor in tensors]


@counted
def test_the_simulation_catches_mixing_and_reading(simulation):
    (x,) = there(points(3, 3))
    with pytest.raises(RuntimeError, match="mixes"):
        x + points(3)
    for read in (
        torch.Tensor.cpu,
        lambda x: x.tolist(),
        lambda x: bool(x.sum()),
        lambda x: x[x > 0],
        lambda x: torch.linalg.cholesky(x @ x.T),
    ):
        simulation.reset()
        read(x)
        assert len(simulation.reads) == 1


@counted
def test_the_simulation_tells_the_uploads_that_wait_from_those_that_are_queued(simulation):
    (x,) = there(points(3, 3))
    for waiting in (lambda: there(points(3)), lambda: x.new_tensor([1.0]), lambda: x[[0, 2]]):
        simulation.reset()
        waiting()
        assert (len(simulation.uploads), len(simulation.queued_uploads)) == (1, 0)
    simulation.reset()
    upload(np.ones(3), DEVICE)
    assert (len(simulation.uploads), len(simulation.queued_uploads)) == (0, 1)


@every_model
@pytest.mark.parametrize("noise", ["infer", 0.01])
def test_every_member_stays_on_the_device_and_agrees_with_the_cpu(Model, noise):
    def results(X, Y, T):
        torch.manual_seed(0)
        model = Model(X[:14], Y[:14], noise=noise, bounds=[(0, 1)] * 3)
        grown = model.condition_on_observations(X[14:], Y[14:])
        return [
            *model.predict(T),
            *model.loo(),
            model.lengthscales.log(),
            model.weights,
            model.posterior(T, observation_noise=True).covariance_matrix,
            *grown.predict(T),
            *model.refit(X, Y).subset_output([1]).predict(T),
            draw_matheron_paths(model, torch.Size([2]))(T),
        ]

    tensors = *data(16, m=2), points(4, 3)
    for ours, expected in zip(results(*there(*tensors)), results(*tensors), strict=True):
        assert ours.device == DEVICE
        close(ours.cpu(), expected, 1e-3)


@every_model
def test_categories_and_far_points_agree_with_the_cpu(Model, simulation):
    def results(X, Y, T):
        torch.manual_seed(0)
        model = Model(X, Y, noise=0.01, cat_dims=[1], input_transform=Normalize(3)).fit()
        if simulation:
            simulation.reset()
        moments = model.predict(T.clone().requires_grad_())
        assert not (simulation and simulation.reads)
        return [
            *(part.detach() for part in moments),
            model.lengthscales.log(),
            model.importance.share,
            *model.condition_on_observations(T[:2], Y[:2]).predict(T),
            *model.refit(X, Y).predict(T),
            draw_matheron_paths(model, torch.Size([2]))(T),
        ]

    (X, Y), T = data(16), 4 * points(4, 3)
    X[:, 1], T[:, 1] = (2 * X[:, 1]).round(), torch.tensor([3.0, 0, 1, 2])
    for ours, expected in zip(results(*there(X, Y, T)), results(X, Y, T), strict=True):
        assert ours.device == DEVICE
        close(ours.cpu(), expected, 1e-3)


def test_the_censored_posterior_and_the_regularity_agree_with_the_cpu():
    def predictions(X, Y, T):
        model = tk.RelaxedGP(X, (2 * Y).exp(), inference="censored", kernel="matern", seed=0)
        return torch.cat(model.predict(T))

    tensors = *data(16), points(4, 3)
    close(predictions(*there(*tensors)).cpu(), predictions(*tensors), 1e-3)


@every_model
def test_to_moves_a_fitted_model(Model):
    T = points(4, 3)
    model = Model(*data(), input_transform=Normalize(3), outcome_transform=Standardize(1))
    before = model.predict(T)[0]
    close(model.to(DEVICE).posterior(*there(T)).mean.cpu(), before, 1e-6)
    assert model.train_inputs[0].device == model.likelihood.noise.device == DEVICE
    close(model.cpu().predict(T)[0], before, 1e-6)


@counted
@every_model
def test_prediction_reads_nothing_back(Model, simulation):
    X, Y, T = there(*data(), points(5, 2, 3))
    model = Model(X, Y).fit()
    criteria = MixedLogExpectedImprovement(model, 1.0), LogExpectedImprovement(model, 1.0)
    simulation.reset()
    model.predict(T)
    model.posterior(T)
    for criterion in criteria:
        criterion(T[:, :1].clone().requires_grad_()).sum().backward()
    assert [file.split("site-packages/")[-1] for file in simulation.reads] == [
        "gpytorch/distributions/multivariate_normal.py"
    ]


@counted
@pytest.mark.parametrize(
    "Model", [tk.AdaptiveKriging, tk.Kriging, tk.KPLSK, tk.AdditiveKriging, tk.RelaxedGP]
)
def test_a_newton_step_reads_back_at_most_twice(Model, simulation, monkeypatch):
    """An exchange of RelaxedGP's active set, the step of its inner problem, reads back once."""
    calls, totals, descend = Counter(), Counter(), newton._descend

    def count(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: calls.update([name]) or function(*given))

    def watched(*arguments):
        calls.clear()
        simulation.reset()
        modes = descend(*arguments)
        totals.update(calls, reads=len(simulation.reads))
        return modes

    count(newton, "_propose")
    count(relaxation, "try_cholesky")
    monkeypatch.setattr(newton, "_descend", watched)
    Model(*there(*data(m=2)), seed=0).fit()
    steps, exchanges = totals["_propose"], totals["try_cholesky"]
    assert steps < totals["reads"] - exchanges <= 2 * steps
    assert (exchanges > 0) == (Model is tk.RelaxedGP)


@counted
@pytest.mark.parametrize("Model", [tk.AdaptiveKriging, tk.CombinedKriging])
def test_the_number_of_operations_does_not_grow_with_p(Model, simulation):
    X, Y, T = there(*data(), points(5, 3))
    fits, predictions = [], []
    for p in 16, 32, 128:
        Model(X, Y, num_submodels=p, seed=0).fit()  # Indices are uploaded only at their first use.
        simulation.reset()
        model = Model(X, Y, num_submodels=p, seed=0).fit()
        fits.append(simulation.operations)
        simulation.reset()
        model.predict(T)
        model.posterior(T)
        predictions.append(simulation.operations)
    assert predictions[0] == predictions[1] == predictions[2]
    # The combination's tree takes one batch for each of its log2(p) levels.
    per_level = fits[1] - fits[0] if Model is tk.CombinedKriging else 0
    assert fits[2] == fits[0] + 3 * per_level


def test_optimize_acqf_stays_on_the_device(simulation):
    X, Y, bounds, starts = there(*data(), cube(3), points(4, 1, 3))
    model = tk.AdaptiveKriging(X, Y, seed=0).fit()
    for criterion in (
        MixedLogExpectedImprovement(model, 2.0),
        qLogNoisyExpectedImprovement(model, X, SobolQMCNormalSampler(torch.Size([8]))),
    ):
        if simulation:
            simulation.reset()
        x, _ = optimize_acqf(
            criterion,
            bounds,
            1,
            4,
            options={"maxiter": 10},
            batch_initial_conditions=starts,
            gen_candidates=gen_candidates_lbfgs,
        )
        assert x.device == DEVICE
        assert (
            not simulation
            or sum("torchkrig" in file.split("site-packages")[-1] for file in simulation.reads) <= 2
        )


@pytest.mark.parametrize(
    "options",
    [{}, {"batch_size": 2, "num_constraints": 1}, {"num_objectives": 2}, {"model": tk.RelaxedGP}],
)
def test_a_short_search(options):
    outputs = 1 + bool({"num_constraints", "num_objectives"} & set(options))

    def fun(x):
        return [((x - 0.3) ** 2).sum(), x[0] - 0.8][:outputs] if x[1] < 0.85 else None

    result = tk.minimize(fun, [(0, 1)] * 2, budget=10, initial=8, device=DEVICE, seed=0, **options)
    assert result.nfev == 10 and result.errors
    assert next(result.model.parameters()).device == DEVICE


@pytest.mark.parametrize("last", [(0, 1), tk.Integer(0, 3)], ids=["climbed", "listed"])
def test_a_short_mixed_search(last):
    bounds = {"plies": tk.Integer(1, 9), "base": tk.Choice(["a", "b", None]), "last": last}
    known = [lambda x: x["plies"] + x["last"] - 9]

    def fun(x):
        return (x["plies"] - 4) ** 2 + (x["base"] is None) + (x["last"] - 0.3) ** 2

    options = {"budget": 10, "initial": 8, "known_constraints": known, "seed": 0}
    result = tk.minimize(fun, bounds, device=DEVICE, batch_size=2, **options)
    assert len({tuple(x) for x in result.X}) == 10 and (result.X[:, [0, 2]].sum(1) <= 9).all()
    assert next(result.model.parameters()).device == DEVICE


def sphere(X):
    return (X - 0.3).square().sum(-1)


@pytest.mark.parametrize("counts", [{}, {"num_objectives": 2, "num_constraints": 1}])
def test_replicates_agree_with_the_cpu(counts):
    def fun(X):
        Y = sphere(X)
        Y[1] = Y[1].where(X[1, :, 0] < 0.85, torch.nan)
        return torch.stack([Y, sphere(1 - X), X[..., 0] - 0.7], -1) if counts else Y

    def search(device):
        options = {"initial": 8, "batch_size": 2, "seed": 0} | counts
        return tk.Replicates([(0, 1)] * 2, 3, device=device, **options).run(fun, 10)

    runs = search(DEVICE)
    assert runs.X.device == runs.Y.device == runs.best.device == DEVICE
    close(runs.X.cpu(), search("cpu").X, 1e-3)


@counted
def test_more_runs_take_hardly_more_operations_and_no_upload_waits(simulation):
    operations = []
    for count in 4, 32:
        runs = tk.Replicates([(0, 1)] * 4, count, initial=14, device=DEVICE, seed=0)
        runs.run(sphere, 15)
        simulation.reset()
        runs.run(sphere, 20)
        operations.append(simulation.operations)
        assert not simulation.uploads
    assert operations[1] < 1.5 * operations[0]


class OnlyCpu(pickle.Pickler):
    """Refuses what a machine without the device could not read."""

    def persistent_id(self, value):
        assert not torch.is_tensor(value) or value.device.type == "cpu"


@pytest.mark.parametrize("kind", ["Result", "Optimizer", "Replicates", "study"])
def test_what_was_saved_on_the_device_opens_there_and_on_a_machine_without_it(kind, monkeypatch):
    def go_on(search):
        """Some of its tensors, after it has been used."""
        if kind == "Result":
            return search.model.predict(search.X)[0]
        if kind == "study":
            search.optimize(lambda trial: trial.suggest_float("x", 0, 1) ** 2, n_trials=1)
            return None
        return search.ask()

    (bounds,) = there(cube(2))
    if kind == "study":
        import optuna

        sampler = KrigingSampler(seed=0, n_startup_trials=3, device=DEVICE)
        search = optuna.create_study(sampler=sampler)
    elif kind == "Replicates":
        search = tk.Replicates(bounds, 2, initial=6, seed=0).run(sphere, 7)
    else:
        search = tk.Optimizer(bounds, initial=6, budget=7, seed=0)
        result = search.run(sphere)
        search = result if kind == "Result" else search
    for _ in range(4 if kind == "study" else 1):
        go_on(search)
    file = io.BytesIO()
    OnlyCpu(file).dump(search)
    expected = go_on(search)
    here = go_on(pickle.loads(file.getvalue()))

    usable = checks.usable_device
    monkeypatch.setattr(
        checks, "usable_device", lambda name: usable(name if str(name) == "cpu" else "abacus")
    )
    with pytest.warns(UserWarning, match="opens on the CPU"):
        opened = pickle.loads(file.getvalue())
    elsewhere = go_on(opened)
    if kind == "study":
        assert opened.trials[-1].value == pytest.approx(search.trials[-1].value, abs=1e-6)
        return
    assert (here.device, elsewhere.device.type) == (DEVICE, "cpu")
    close(here.cpu(), expected.cpu(), 1e-6)
    close(elsewhere, expected.cpu(), 1e-6)


@counted
@pytest.mark.parametrize("Search", [tk.Optimizer, partial(tk.Replicates, runs=2)])
def test_a_device_without_float64_is_refused_at_once(Search):
    class NoFloat64(Simulation):
        def __torch_dispatch__(self, *arguments, **options):
            result = super().__torch_dispatch__(*arguments, **options)
            if torch.is_tensor(result) and (result.device, result.dtype) == (DEVICE, torch.float64):
                raise TypeError("no float64 here")
            return result

    with NoFloat64(), pytest.raises(ValueError, match="no float64 here.*Try 'cpu'"):
        Search([(0, 1)], device=DEVICE)


@every_model
def test_float32_is_a_choice_that_costs_little(Model):
    X, Y, T, truth = there(*data(60, 2), *data(200, 2, seed=1))
    single, double = (
        Model(
            X,
            Y,
            noise="infer",
            dtype=dtype,
            **{"relaxation": None} if Model.func is tk.RelaxedGP else {},
        )
        for dtype in (torch.float32, torch.float64)
    )
    assert single.fitted.rule.batch.factor.L.dtype == torch.float32
    assert (
        tk.scores.q2(single.predict(T)[0], truth) > tk.scores.q2(double.predict(T)[0], truth) - 0.02
    )
