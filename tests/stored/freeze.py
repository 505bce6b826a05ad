"""Store what users of this checkout can store, for later releases to open.

Run it once for a release, or for a new format: ``python -m tests.stored.freeze FOLDER``. It uses
only public names.
"""

import inspect
import json
import lzma
import pickle
import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
import optuna as tuning
import pandas as pd
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler

import torchkrig as tk
from tests.support import MODELS, data, points, smooth_gradients
from torchkrig import extend, optuna
from torchkrig.sklearn import KrigingRegressor

(X, Y), T = data(12, 3, 2), points(4, 3)
NAMED = {"span": (1, 3), "flap": (2, 2), "twist": (-5, 5)}
SQUARE = [(-1.0, 1.0)] * 2
SHRINK = torch.tensor([0.9, 0.8, 1])
PRIOR = {"beta_mean": [1, 2], "delta": 2, "log_theta_mean": 0}


def wing(x):
    if x["twist"] > 3:
        raise RuntimeError("mesh is tangled")
    return (x["span"] - 2) ** 2 + x["twist"] ** 2 / 9, 1.5 - x["span"]


def bowl(x):
    return float((x[0] - 0.3) ** 2 + 2 * (x[1] + 0.2) ** 2)


def builders():
    """Each stored model, as a function of its data."""
    transforms = {"input_transform": Normalize(3), "outcome_transform": Standardize(2)}
    chains, few = {"draws": 12, "chains": 2}, {"num_submodels": 2, "seed": 0}
    return {name: partial(Model, seed=0) for name, Model in MODELS.items()} | {
        "gradients": partial(tk.GradientKriging, gradients=smooth_gradients(X), **few),
        "bowl": partial(tk.AdaptiveKriging, submodels="modes", bowl=True, noise=0.01, seed=0),
        "shared": partial(tk.AdaptiveKriging, shared=True, **few),
        "transforms": partial(tk.CombinedKriging, noise="infer", seed=0, **transforms),
        "given": partial(tk.Kriging, trend="linear", lengthscales=0.7, bounds=[(0, 1)] * 3),
        "cosine": partial(tk.BayesianKPLS, trend="cosine", prior=tk.KPLSPrior(**PRIOR), **chains),
        "map": partial(tk.BayesianKPLS, inference="map", dtype=torch.float32, noise="infer"),
        "censored": partial(tk.RelaxedGP, inference="censored", kernel="matern", seed=0),
        "relaxed adaptive": partial(tk.RelaxedGP, prior="adaptive", interest=(0, 1), seed=0),
    }


def models():
    built = {name: build(X, Y).fit() for name, build in builders().items()}
    frame = pd.DataFrame(X.numpy(), columns=[*"abc"])
    sampler = SobolQMCNormalSampler(torch.Size([2]), 0)
    whole = built | {
        "named": tk.Kriging(frame, Y, seed=0).fit(),
        "conditioned": built["RelaxedGP"].condition_on_observations(T[:2], Y[:2]),
        "fantasy": built["AdaptiveKriging"].fantasize(T[:2], sampler),
    }
    return {
        "pickles": {name: (pickle.dumps(m), m.predict(T)) for name, m in whole.items()},
        "state_dicts": {name: model.state_dict() for name, model in built.items()},
        "unfitted": pickle.dumps(tk.KPLS(X, Y, seed=0)),
    }


def fields(result):
    names = "x", "fun", "feasible", "noisy", "nfev", "X", "Y", "errors", "pareto_X", "pareto_Y"
    return {name: getattr(result, name) for name in (*names, "message")}


def results():
    rng, search = np.random.default_rng(0), partial(tk.minimize, budget=10, initial=8, seed=0)
    found = {
        "named": search(wing, NAMED, num_constraints=1),
        "tensor": search(bowl, torch.tensor(SQUARE).T),
        "noisy": search(lambda x: bowl(x) + 0.1 * rng.normal(), SQUARE, noisy=True),
        "objectives": search(lambda x: (bowl(x), x[0]), SQUARE, num_objectives=2),
        "foreign": search(wing, NAMED, num_constraints=1, model=SingleTaskGP),
        "relaxed": search(wing, NAMED, num_constraints=1, model=tk.RelaxedGP),
    }
    stored = {}
    for name, result in found.items():
        without = pickle.dumps(result)
        moments = result.model.predict(result.X[:3])
        stored[name] = without, pickle.dumps(result), fields(result), moments
    return stored


def evaluate(optimizer, fun, count):
    for _ in range(count):
        (x,) = optimizer.ask()
        try:
            optimizer.tell(x, fun(x))
        except RuntimeError as error:
            optimizer.tell(x, None, [str(error)])


def optimizers():
    given = np.array([[0.5, 0.5], [-0.5, 0.1], [0.9, -0.9], [0.0, 0.0]])
    other = {"region": "trego", "warp": None, "acquisition": UpperConfidenceBound, "noisy": False}
    campaigns = {
        "named": (tk.Optimizer(NAMED, budget=16, initial=6, num_constraints=1, seed=0), wing, 9),
        "in its design": (tk.Optimizer(SQUARE, budget=12, initial=8, seed=1), bowl, 3),
        "given": (tk.Optimizer(torch.tensor(SQUARE).T, budget=9, initial=given, seed=2), bowl, 1),
        "options": (tk.Optimizer(SQUARE, budget=12, model=tk.KPLS, seed=3, **other), bowl, 6),
    }
    stored = {}
    for name, (optimizer, fun, count) in campaigns.items():
        evaluate(optimizer, fun, count)
        pending = optimizer.ask(2)
        stored[name] = pickle.dumps(optimizer), pending, fields(optimizer.result()), optimizer.ask()
    return stored


def kinds():
    return {
        "rate": tk.Real(1e-3, 1, log=True),
        "plies": tk.Integer(2, 12, step=2),
        "gauge": tk.Levels([0.5, 0.8, 2.0]),
        "solvent": tk.Choice(["water", "DMF", None]),
    }


def coat(x):
    return x["plies"] * x["gauge"] - np.log(x["rate"]) ** 2 + (x["solvent"] is None)


def thin(x):
    return x["plies"] * x["gauge"] - 12


def mixed_campaign(**options):
    """It has a trial in every state."""
    lab = tk.Optimizer(kinds(), budget=12, initial=8, directions="maximize", seed=0, **options)
    asked = lab.ask(8)
    lab.tell(asked[:5], [coat(x) for x in asked[:5]], Yvar=[0.01] * 5)
    lab.tell(asked[5], None, ["it peeled"])
    lab.retract(asked[:1], "wrong sample")
    lab.forget(asked[6:7])
    return lab


def mixed():
    table = pd.DataFrame(tk.Optimizer(kinds(), initial=30, seed=1).ask(30))
    stored = {}
    for name, options in {
        "known": {"known_constraints": thin},
        "table": {"candidates": table},
    }.items():
        lab = mixed_campaign(**options)
        result = lab.result()
        moments = result.model.predict(result.X)
        trials = [(t.id, t.state.value, t.x) for t in lab.trials]
        stored[name] = pickle.dumps(lab), trials, pickle.dumps(result), fields(result), moments
    return stored


def categories():
    codes = torch.cat([X[:, :2], torch.arange(12.0).remainder(3)[:, None]], 1)
    built = {name: Model(codes, Y, cat_dims=[2], seed=0).fit() for name, Model in MODELS.items()}
    return {
        name: (pickle.dumps(m), m.state_dict(), codes, m.predict(codes.roll(1, 0) * SHRINK))
        for name, m in built.items()
    }


def others():
    regressor = KrigingRegressor(tk.KPLS, {"num_components": 2}, random_state=0).fit(X, Y[:, 0])
    model, kernel = MODELS["BayesianKPLS"](X, Y[:, 0], seed=0), tk.KPLSKernel(X, Y[:, 0])
    criterion = tk.acquisition.IntegratedAcquisition(model, "wb2")
    tuples = [model.importance, model.loo(), model.diagnostics]
    levels = torch.cat([X[:, :2], torch.arange(12.0).remainder(3)[:, None] / 2], 1)
    ladder = tk.MultiFidelityKriging(levels, Y, num_submodels=2, seed=0).fit()
    return {
        "levels": (pickle.dumps(ladder), ladder.predict(T, observation_noise=True)),
        "regressor": (pickle.dumps(regressor), regressor.predict(T, return_std=True)),
        "kernel": (pickle.dumps(kernel), kernel(T).to_dense().detach()),
        "criterion": (pickle.dumps(criterion), criterion(T[:, None])),
        "tuples": (pickle.dumps(tuples), [own._asdict() for own in tuples]),
    }


def tuned(trial):
    plies = trial.suggest_int("plies", 2, 12)
    rate = trial.suggest_float("rate", 1e-3, 1, log=True)
    solvent = trial.suggest_categorical("solvent", ["water", "DMF"])
    return (plies - 5) ** 2 + np.log(rate) ** 2 + (solvent == "DMF")


def studies():
    """An Optuna study that has a model and a running trial."""
    study = tuning.create_study(sampler=optuna.KrigingSampler(seed=0, n_startup_trials=6))
    study.optimize(tuned, n_trials=9)
    tuned(study.ask())
    trials = [(trial.params, trial.value, trial.state.name) for trial in study.trials]
    return {"mixed": (pickle.dumps(study), trials)}


def parts():
    """The public values that a user may pickle on their own."""
    lab = tk.Optimizer(SQUARE, initial=5, region=None, seed=0)
    evaluate(lab, bowl, 7)
    trials = [trial.stored() for trial in lab.trials]
    return {
        "trials": (pickle.dumps(lab.trials), trials),
        "kinds": (pickle.dumps(kinds()), None),
    }


def panel(x):
    height = x.get("height", 0.0)
    return {"mass": x["skin"] + height, "stress": [1 / x["skin"], 2 - height], "solver": "direct"}


def curve(x):
    return x[0] * np.exp(x[1] * np.linspace(0, 1, 5)) - np.linspace(0.5, 0.8, 5)


def adjoint(x):
    return bowl(x), [2 * (x[0] - 0.3), 4 * (x[1] + 0.2)]


PANEL = {
    "kind": tk.Choice(["plain", "rib"]),
    "skin": (0.2, 2),
    "height": tk.Real(0, 1, when={"kind": "rib"}),
}
RICH = {  # the function, the bounds and the options of each campaign
    "named": (panel, PANEL, {"objectives": "mass", "limits": {"stress": (None, 2.5)}}),
    "squares": (curve, SQUARE, {"loss": "squares", "x0": [0.1, 0.2]}),
    "gradients": (adjoint, SQUARE, {"jac": True}),
}


def rich_campaign(name, **more):
    """One whose evaluations are more than a list of numbers, after five of them."""
    fun, bounds, options = RICH[name]
    lab = tk.Optimizer(bounds, budget=5, seed=0, **options, **more)
    lab.run(fun)
    if name == "named":  # a correction, and an extra row
        first = lab.result().to_dataframe().iloc[0]
        point = {key: first[key] for key in PANEL if first[key] == first[key]}
        extra = {"kind": "plain", "skin": 1.0}
        rows = [point | {"trial": 0}, extra | {"trial": None}]
        lab.tell(rows, [panel(point) | {"mass": 9.0}, panel(extra)])
    return lab


def trial_fields(lab):
    names = "id", "x", "y", "extras", "gradients"
    return repr([[getattr(trial, name) for name in names] for trial in lab.trials])


def rich():
    stored = {}
    for name in RICH:
        lab = rich_campaign(name)
        result = lab.result()
        moments = result.model.predict(result.X)
        shown = fields(result) | {"responses": result.responses, "covariance": result.covariance}
        stored[name] = pickle.dumps(lab), trial_fields(lab), pickle.dumps(result), shown, moments
    return stored


LEVELS = {"coarse": 1, "fine": 4}


def meshed_curve(x, level):
    return curve(x) + (0.1 if level == "coarse" else 0)


def levelled_campaign(**more):
    """It has linked its levels, and has a pending trial."""
    lab = tk.Optimizer(SQUARE, budget=20, loss="squares", fidelities=LEVELS, seed=0, **more)
    for _ in range(12):
        X, levels = lab.ask()
        lab.tell(X, [meshed_curve(X[0], levels[0])], fidelity=levels)
    lab.ask()
    return lab


def levelled():
    lab = levelled_campaign()
    result = lab.result()
    moments = result.model.predict(result.X)
    shown = fields(result) | {"fidelities": result.fidelities, "costs": result.costs}
    trials = [(trial.x, trial.y, trial.fidelity) for trial in lab.trials]
    return {"squares": (pickle.dumps(lab), trials, pickle.dumps(result), shown, moments)}


def many_bowls(X):
    return (X - 0.3).square().sum(-1)


def replicates():
    runs = tk.Replicates(SQUARE, 2, seed=0).run(many_bowls, 8)
    return {"plain": (pickle.dumps(runs), runs.X, runs.Y)}


def signature(function):
    """Each parameter's name, kind and default."""

    def shown(default):
        if default is inspect.Parameter.empty:
            return None
        return (
            "DEFAULT" if "DefaultType" in repr(default) else re.sub(r" at 0x\w+", "", repr(default))
        )

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, shown(p.default)] for p in parameters]


def interface():
    """The signature of every public function and method. A property has None."""
    names = {}
    for module in tk, tk.acquisition, tk.plots, tk.problems, tk.scores, tk.sklearn, extend, optuna:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}:{name}"
            names[path] = signature(value) if callable(value) else None
            ours = [c for c in getattr(value, "__mro__", ()) if "torchkrig" in c.__module__]
            for member in sorted({m for c in ours for m in vars(c) if not m.startswith("_")}):
                own = getattr(value, member)
                names[f"{path}.{member}"] = signature(own) if callable(own) else None
    return names


def main(folder):
    folder.mkdir(exist_ok=True)
    makers = models, results, optimizers, others, mixed, categories, studies, parts
    for make in *makers, rich, levelled, replicates:
        torch.manual_seed(0)
        (folder / f"{make.__name__}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(make())))
    with tk.Optimizer(
        NAMED, initial=8, num_constraints=1, journal=folder / "run.jsonl", seed=0
    ) as lab:
        evaluate(lab, wing, 6)
    mixed_campaign(journal=folder / "mixed.jsonl").close()
    for name in RICH:
        rich_campaign(name, journal=folder / f"{name}.jsonl").close()
    levelled_campaign(journal=folder / "levelled.jsonl").close()
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    from tests.stored import freeze  # Pickles must not refer to __main__.

    freeze.main(Path(sys.argv[1]))
