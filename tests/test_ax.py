"""The models inside Ax's client."""

import subprocess
import sys

import numpy as np
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

from tests.support import MODELS, points
from torchkrig import AdaptiveKriging, BayesianKPLS, KPLSPrior, scores

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Optimization failed"),
]


def bowl(x, y):
    return (x - 2) ** 2 + 3 * (y - 6) ** 2


@pytest.mark.parametrize("name", MODELS)
def test_a_client_proposes_and_cross_validates(name):
    model_class = getattr(MODELS[name], "func", MODELS[name])
    options = {"seed": 0} | getattr(MODELS[name], "keywords", {})
    if name == "RelaxedGP":
        options["maximize"] = False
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


EFFECTS = {"steel": 20.0, "brass": 0.0, "tin": 50.0, "zinc": 35.0}


def mixed_client(config, generator=Generators.BO_MIXED):
    search = {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 32}}
    options = {"surrogate_spec": SurrogateSpec([config])}
    spec = GeneratorSpec(generator, options, {"model_gen_options": search})
    client = Client(random_seed=0)
    alloy = ChoiceParameterConfig("alloy", list(EFFECTS), "str", is_ordered=False)
    client.configure_experiment([RangeParameterConfig("x", (0.0, 10.0), "float"), alloy])
    client.configure_optimization(objective="-loss")
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("torchkrig", [spec])]))
    for x, alloy in zip((10 * points(16)).tolist(), list(EFFECTS) * 4, strict=True):
        trial = client.attach_trial({"x": x, "alloy": alloy})
        client.complete_trial(trial, {"loss": (x - 2) ** 2 + EFFECTS[alloy]})
    return client


@pytest.mark.parametrize(
    ("generator", "sizes"), [(Generators.BO_MIXED, [4]), (Generators.BOTORCH_MODULAR, [])]
)
def test_choice_parameters_work_as_categories_or_as_one_hot_columns(generator, sizes):
    client = mixed_client(ModelConfig(AdaptiveKriging, {"seed": 0}), generator)
    (proposal,) = client.get_next_trials(1).values()
    assert proposal["alloy"] == "brass" and abs(proposal["x"] - 2) < 0.5
    adapter = client._generation_strategy.adapter
    categories = adapter.generator.surrogate.model.categories
    assert [len(options) for options in categories.values()] == sizes
    folds = [(f.predicted.means[0], f.observed.data.means[0]) for f in cross_validate(adapter)]
    assert scores.q2(*np.array(folds).T) > 0.99


LOAD = """
import sys, {}
client = ax.api.client.Client.load_from_json_file(sys.argv[1])
(spec,) = client._generation_strategy._nodes[0].generator_specs
(config,) = spec.generator_kwargs["surrogate_spec"].model_configs
assert config.botorch_model_class is torchkrig.BayesianKPLS
assert config.model_options["prior"] == torchkrig.KPLSPrior(log_theta_mean=[-2.0])
assert len(client.get_next_trials(1)) == 1
assert not [finder for finder in sys.meta_path if "torchkrig" in type(finder).__module__]
"""


@pytest.mark.parametrize("imports", ["torchkrig, ax.api.client", "ax.api.client, torchkrig"])
def test_a_saved_client_goes_on_in_another_process(imports, tmp_path):
    options = {"prior": KPLSPrior(log_theta_mean=[-2.0]), "inference": "map"}
    client = mixed_client(ModelConfig(BayesianKPLS, options))
    path = str(tmp_path / "client.json")
    client.get_next_trials(1)
    client.save_to_json_file(path)
    program = LOAD.format(imports)
    subprocess.run([sys.executable, "-c", program, path], check=True)
