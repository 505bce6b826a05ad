"""Results and optimisers are stored as plain, versioned data."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.stored.freeze import NAMED, evaluate, wing
from torchkrig import Optimizer


def campaign(**options):
    optimizer = Optimizer(NAMED, initial=6, num_constraints=1, seed=0, **options)
    evaluate(optimizer, wing, 8)
    optimizer.ask()
    return optimizer


def test_a_pickle_names_only_public_classes():
    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.update([name] * module.startswith("torchkrig"))
            return super().find_class(module, name)

    optimizer, named = campaign(), set()
    result = optimizer.result()
    result.model.fit()
    Recording(io.BytesIO(pickle.dumps([optimizer, result]))).load()
    assert named == {"Optimizer", "Result", "AdaptiveKriging", "Kriging"}


def test_a_copy_goes_on_as_the_original_does():
    optimizer = campaign()
    other = pickle.loads(pickle.dumps(optimizer))
    for own in optimizer, other:
        evaluate(own, wing, 3)
    np.testing.assert_allclose(other.result().X, optimizer.result().X, atol=1e-5)


def test_what_the_user_added_to_a_result_stays():
    result = campaign().result()
    result.note = "fine mesh"
    assert pickle.loads(pickle.dumps(result)).note == "fine mesh"


def test_a_later_format_is_refused():
    optimizer = Optimizer(NAMED)
    for own in optimizer, optimizer.result():
        with pytest.raises(ValueError, match="format 99.*Upgrade"):
            own.__setstate__(own.__getstate__() | {"format": 99})


def test_a_journal_says_why_not_and_an_executor_is_left_out(tmp_path):
    with (
        Optimizer(NAMED, journal=tmp_path / "run") as own,
        pytest.raises(TypeError, match="journal is"),
    ):
        pickle.dumps(own)
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="executor is left out"):
        other = copy.deepcopy(Optimizer(NAMED, budget=2, executor=pool))
    assert other.run(lambda x: x["span"]).nfev == 2
