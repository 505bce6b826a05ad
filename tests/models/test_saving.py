"""Models survive copying and saving, in this release and from every earlier one."""

import copy
import io
import lzma
import pickle
from pathlib import Path

import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler

import torchkrig as tk
from tests.support import MODELS, RELEASED, close, data, every_model, points, same_predictions
from torchkrig.models.interop import saving

STORED = Path(__file__).parents[1] / "stored"


def through_torch(value, weights_only):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=weights_only)


@every_model
@pytest.mark.parametrize("stage", ["new", "used", "conditioned", "fantasy"])
def test_copies_predict_the_same(Model, stage):
    X, Y = data(m=2)
    T = points(4, 3)
    model = Model(X, Y, 0.01 * Y.abs(), input_transform=Normalize(3))
    if stage != "new":
        model.posterior(T.clone().requires_grad_()).mean.sum().backward()
    if stage == "conditioned":
        model = model.condition_on_observations(points(2, 3, seed=5), Y[:2])
    if stage == "fantasy":
        model = model.fantasize(points(2, 3, seed=5), SobolQMCNormalSampler(torch.Size([3])))
    for other in (
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        through_torch(model, False),
    ):
        same_predictions(other, model, T)
        same_predictions(other.to("cpu", torch.float32), model, T)


@every_model
@pytest.mark.parametrize("transforms", [False, True])
def test_a_state_dict_replaces_the_fit_and_its_cache(Model, transforms):
    def build(X, Y, **options):
        if transforms:
            options |= {"input_transform": Normalize(3), "outcome_transform": Standardize(1)}
        return Model(X, Y, **options)

    X, Y = data(37)
    T = points(4, 3)
    source = build(X, Y).fit()
    state = through_torch(source.state_dict(), True)
    assert not any(37 in value.shape for value in state.values())
    same = build(X, Y, seed=5).fit()
    same.load_state_dict(state)
    same_predictions(same, source, T)

    fewer = build(X[:25], Y[:25]).fit()
    ModelListGP(fewer).load_state_dict(ModelListGP(source).state_dict())
    assert torch.equal(fewer.lengthscales, source.lengthscales)
    same_predictions(fewer.condition_on_observations(X[25:], Y[25:]), source, T, 1e-4)
    parent = torch.nn.Sequential(build(X, Y, seed=6))
    parent.load_state_dict(torch.nn.Sequential(source).state_dict())
    same_predictions(parent[0], source, T)
    assert fewer.fit().predict(T)[0].isfinite().all()


def test_a_state_dict_that_does_not_fit_is_refused_and_changes_nothing():
    model = tk.Kriging(*data()).fit()
    T = points(4, 3)
    before = model.predict(T)[0]
    state = model.state_dict()
    for other, message in [
        (tk.KPLS(*data()).fit().state_dict(), "KPLS's"),
        (tk.Kriging(*data(d=4)).fit().state_dict(), r"inputs, outputs\) = \(4, 1\)"),
        (state | {"kriging.format": torch.tensor(99)}, "format 99.*Upgrade"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.load_state_dict(other)
    assert torch.equal(model.predict(T)[0], before)
    with pytest.raises(ValueError, match="format 99"):
        model.__setstate__(model.__getstate__() | {"format": 99})


@pytest.mark.parametrize(
    ("version", "name"), [*((1, name) for name in RELEASED), (2, "AdaptiveKriging"), (2, "Kriging")]
)
def test_models_saved_in_every_format_open(version, name):
    stored = torch.load(STORED / f"models-format-{version}.pt", weights_only=False)
    model, state, moments = stored["models"][name]
    assert state["kriging.format"] == version
    fresh = MODELS[name](stored["X"], stored["Y"])
    fresh.load_state_dict(state)
    for opened in model, fresh:
        for ours, expected in zip(opened.predict(stored["T"]), moments, strict=True):
            close(ours, expected, 1e-5)
        assert opened.refit(stored["X"], stored["Y"]).predict(stored["T"])[0].isfinite().all()


def test_the_current_format_has_a_stored_file():
    frozen = [pickle.loads(lzma.decompress(p.read_bytes())) for p in STORED.glob("*/models.*")]
    assert saving.FORMAT in [models["state_dicts"]["KPLS"]["kriging.format"] for models in frozen]
