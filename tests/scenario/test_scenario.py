import json
import tomllib
from dataclasses import fields

import numpy as np
import pytest

from ietdmfc.base.exceptions import InputError
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.scenario.catalogue import EXAMPLES, example_text
from ietdmfc.scenario.keys import keys_of
from ietdmfc.scenario.scenario import Scenario, example
from ietdmfc.scenario.schedule import Schedule

pytestmark = pytest.mark.filterwarnings("error")


def covariance(model):
    return np.linalg.inv(np.einsum("jap,jaq->pq", model.design, np.linalg.solve(model.cov, model.design)))


@pytest.mark.parametrize(
    ("table", "kind"),
    [("game", Game), ("sde", LinearSDE), ("population", Population), ("schedule", Schedule)],
)
def test_the_file_has_a_key_for_every_argument(table, kind):
    assert set(keys_of(table)) == {field.name for field in fields(kind)}


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_survive_a_round_trip(name):
    scenario = example(name)
    again = Scenario.from_dict(json.loads(json.dumps(scenario.to_dict())))
    assert again.to_dict() == scenario.to_dict()
    inputs = dict.fromkeys(scenario.inputs, 1)
    first, second = (
        one.at(np.full(len(one.unknown), 0.5)).transitions([0, 1], inputs=inputs) for one in (scenario, again)
    )
    for part in ("offset", "design", "cov"):
        np.testing.assert_array_equal(getattr(first, part), getattr(second, part))


@pytest.mark.parametrize(
    ("table", "inside", "outside"),
    [
        ({"kind": "box", "lower": [-1, -2], "upper": 2}, [-1, -2], [-2, -1]),
        ({"kind": "ball", "radius": 1, "center": [3, 0]}, [3.9, 0], [0, 0]),
        ({"kind": "ellipsoid", "shape": [[4, 0], [0, 1]]}, [1.9, 0], [0, 1.9]),
        ({"kind": "polytope", "A": [[1, 1], [-1, 0], [0, -1]], "b": [1, 1, 1]}, [1.5, -1], [1, 1]),
    ],
)
def test_every_kind_of_error_set(table, inside, outside):
    first = Scenario.from_dict({"format": 1, "sde": {"A": 0, "K": [[1, 2]], "D": 1}, "error_set": table})
    for scenario in (first, Scenario.from_dict(first.to_dict())):
        assert scenario.error_set.contains(np.array([inside, outside])).tolist() == [True, False]


def test_the_paper_example_is_the_reference_case(cases):
    assert tomllib.loads(example_text("paper")) == tomllib.loads((cases / "paper.toml").read_text())


def test_the_paper_example_has_its_known_precision_and_names_our_assumption():
    np.testing.assert_allclose(
        np.diag(covariance(example().transitions())) ** 0.5, [0.176595, 0.099613], 1e-5
    )
    assert "D = 0.1 is our assumption" in example_text("paper")


@pytest.mark.parametrize("name", ["swarm", "loads"])
def test_illustrative_games_identify_their_errors_in_time(name):
    scenario = example(name)
    theta = scenario.typical()[1]
    assert "illustrative" in example_text(name)
    assert scenario.error_set.contains(theta)
    assert (np.diag(covariance(scenario.transitions())) ** 0.5 < np.abs(theta) / 8).all()
    first = scenario.transitions(scenario.times[: scenario.schedule.indices(scenario.model.T)[0] + 1])
    correction = first.mean_field.design[-1]
    left = np.trace(correction @ covariance(first) @ correction.T) ** 0.5
    assert left < np.linalg.norm(correction @ theta) / 10


def test_the_singular_example_does_what_its_comment_says():
    found = np.diag(covariance(example("singular").transitions())) ** 0.5
    np.testing.assert_allclose(found, [0.02 / 12**0.5, 1], 1e-8)


def test_the_typical_agent():
    game = Scenario(example().model, Population(agents=5, state_mean=2, error_mean=3))
    assert [part.tolist() for part in game.typical()] == [[2], [3, 3], [5]]
    start, theta, belief = example("singular").typical()
    assert (start.tolist(), theta.tolist(), belief) == ([0, 0], [0.5, -1], None)


def test_what_is_missing_is_named():
    bare = Scenario(LinearSDE(A=-1, K=1, D=1))
    for use, message in [
        (lambda: bare.times, r"T under \[sde\]"),
        (bare.typical, r"theta under \[sde\]"),
        (bare.require_game, r"\[game\]"),
        (bare.require_population, r"\[population\]"),
        (bare.require_schedule, r"\[schedule\]"),
        (bare.require_error_set, r"\[error_set\]"),
        (lambda: bare.transitions([0, 1], finite=5), "finite population needs a"),
        (lambda: Scenario("paper"), "Game or a LinearSDE"),
        (lambda: Scenario(bare.model, Schedule(0.1)), "population must be"),
    ]:
        with pytest.raises(InputError, match=message):
            use()


def test_a_function_of_time_is_described_but_not_read_back():
    scenario = Scenario(LinearSDE(A=-1, K=np.cos, D=1, T=1), schedule=Schedule(0.5))
    assert scenario.parameters == ("theta",)
    assert "cos" in scenario.to_dict()["sde"]["K"]
    with pytest.raises(InputError, match="not a number"):
        Scenario.from_dict(scenario.to_dict())


def test_a_coefficient_that_is_undefined_at_zero_is_explained():
    with pytest.raises(InputError, match=r"at t = 0.*ZeroDivisionError"):
        _ = Scenario(LinearSDE(A=-1, K=lambda t: 1 / t, D=1)).dimension
