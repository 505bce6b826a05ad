"""The models inside Ax's own client."""

import numpy as np
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

from tests.support import MODELS, points
from torchkrig import scores

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Optimization failed"),
]


def bowl(x, y):
    return (x - 2) ** 2 + 3 * (y - 6) ** 2


@pytest.mark.parametrize("name", MODELS)
def test_a_client_proposes_and_cross_validates(name):
    model_class = getattr(MODELS[name], "func", MODELS[name])
    options = (
        {"seed": 0}
        | getattr(MODELS[name], "keywords", {})
        | ({"maximize": False} if name == "RelaxedGP" else {})
    )
    surrogate = SurrogateSpec(
        model_configs=[ModelConfig(botorch_model_class=model_class, model_options=options)]
    )
    search = {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 64}}
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR, {"surrogate_spec": surrogate}, {"model_gen_options": search}
    )
    client = Client(random_seed=0)
    client.configure_experiment(
        [RangeParameterConfig(name=n, bounds=(0.0, 10.0), parameter_type="float") for n in "xy"]
    )
    client.configure_optimization(objective="-loss")
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("torchkrig", [spec])]))
    for x, y in (10 * points(14, 2)).tolist():
        client.complete_trial(client.attach_trial({"x": x, "y": y}), {"loss": bowl(x, y)})
    for _ in range(2):
        ((index, proposal),) = client.get_next_trials(1).items()
        client.complete_trial(index, {"loss": bowl(**proposal)})

    adapter = client._generation_strategy.adapter
    assert type(adapter.generator.surrogate.model) is model_class
    assert adapter.generator.surrogate.model.options["seed"] == 0
    folds = np.array(
        [(fold.predicted.means[0], fold.observed.data.means[0]) for fold in cross_validate(adapter)]
    )
    assert scores.q2(*folds.T) > 0.5
