import pytest
from ax.adapter.cross_validation import cross_validate
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationStep
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig

from torchshp.integrations.ax import SingleTaskSHP

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning")
QUICK = {"model_gen_options": {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 15}}}}


def client_of(emulator, *more):
    client = Client(random_seed=0)
    ranges = [RangeParameterConfig(name=name, bounds=(0.0, 10.0), parameter_type="float") for name in "ab"]
    client.configure_experiment([*ranges, *more])
    config = ModelConfig(botorch_model_class=SingleTaskSHP, model_options={"emulator": emulator})
    options = {"surrogate_spec": SurrogateSpec(model_configs=[config])}
    model = GenerationStep(Generators.BOTORCH_MODULAR, -1, generator_kwargs=options, generator_gen_kwargs=QUICK)
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationStep(Generators.SOBOL, 10), model]))
    return client


def run(client, count, simulator):
    results = []
    for _ in range(count):
        for index, point in client.get_next_trials(1).items():
            results.append(simulator(point))
            client.complete_trial(index, results[-1])
    return results


def bowl(point):
    return (point["a"] - 3) ** 2 + (point["b"] - 6) ** 2


def test_ax_optimises_cross_validates_and_saves_exact_runs(tmp_path):
    client = client_of("emulate")
    client.configure_optimization(objective="-y")
    assert min(each["y"][0] for each in run(client, 12, lambda point: {"y": (bowl(point), 0.0)})[10:]) < 0.5
    adapter = client._generation_strategy.adapter
    assert not adapter.generator.surrogate.model.emulator.runs.noise.is_present
    misses = [
        abs(each.predicted.means[0] - each.observed.data.means[0])
        for each in cross_validate(adapter, folds=3, untransform=True)
    ]
    assert sorted(misses)[len(misses) // 2] < 3
    client.save_to_json_file(str(tmp_path / "ax.json"))
    assert Client.load_from_json_file(str(tmp_path / "ax.json")).get_next_trials(1)


def test_ax_respects_a_constraint_with_a_choice_among_the_inputs():
    choice = ChoiceParameterConfig(name="c", values=["x", "y", "z"], parameter_type="str", is_ordered=False)
    client = client_of("shp", choice)
    client.configure_optimization(objective="-y", outcome_constraints=["size >= 5"])
    last = run(client, 11, lambda point: {"y": bowl(point) + (point["c"] == "x"), "size": point["a"]})[-1]
    assert last["size"] > 4.5
