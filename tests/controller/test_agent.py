"""The agent: against the paper's equations, inside a plain simulator, and equal to the vectorised loop."""

from types import SimpleNamespace

import numpy as np
import pytest
from closed_loop import matrix, paper
from direct_integration import Paper
from scipy.stats import binom

import ietdmfc as mf

pytestmark = pytest.mark.filterwarnings(
    "ignore::ietdmfc.base.exceptions.IdentificationWarning", "ignore::ietdmfc.base.exceptions.ScheduleWarning"
)


def shrunk(model, paths, belief, rng):
    """A user's estimator that knows nothing of mean fields."""
    return SimpleNamespace(params=0.9 * mf.Method("wls")(model, paths, belief, rng).params)


def replay(scenario, run, k, **options):
    """A separate agent that is shown the path of agent ``k``, and its prediction after each observation."""
    agent = mf.Agent(
        scenario.model,
        run.trace.predictions[k, 0],
        scenario.schedule.modify_at,
        error_set=scenario.error_set,
        agents=scenario.population.agents,
        **options,
    )
    predictions = []
    for time, state in zip(run.times, run.trace.paths[k], strict=True):
        agent.observe(time, state)
        predictions.append(agent.prediction(time))
    return agent, np.array(predictions)


def assert_same(scenario, which, **options):
    run = mf.run(scenario, replications=2, keep=scenario.population.agents, **options)
    for k in which:
        agent, predictions = replay(scenario, run, k, **options)
        np.testing.assert_allclose(predictions, run.trace.predictions[k], atol=1e-6)
        made = [event for event in agent.history if event.outcome == "modified"]
        assert tuple(event.t for event in made) == run.forecast.modify_at
        np.testing.assert_allclose([event.lower for event in made], run.trace.lower[k], atol=1e-6)
        np.testing.assert_allclose([event.upper for event in made], run.trace.upper[k], atol=1e-6)
    return run


ESTIMATORS = {
    "mle": ("mle", None),
    "box": ("mle", mf.Box(-2.5, 2.5)),
    "ball": ("mle", mf.Ball(4)),
    "wls": ("wls", mf.Box(-2.5, 2.5)),
    "carry": ("carry", None),
    "own": (shrunk, None),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_loop_equals_separate_agents_through_an_unidentified_segment(name):
    estimator, error_set = ESTIMATORS[name]
    scenario = matrix(5, modify_at=(0.05, 0.3, 0.35, 0.7), error_set=error_set)
    run = assert_same(scenario, (0, 4), estimator=estimator)
    # One step cannot tell two errors apart, unless what came before is carried.
    third = "modified" if name == "carry" else "unidentified"
    assert list(run.modifications.frame.outcome) == ["unidentified", "modified", third, "modified"]


@pytest.mark.parametrize("name", ["box", "wls", "carry", "own"])
def test_the_loop_equals_separate_agents_behind_a_gate(name):
    estimator, error_set = ESTIMATORS[name]
    scenario = matrix(4, n=3, step=0.1, modify_at=(0.1, 0.2, 0.8), error_set=error_set)
    reached = mf.forecast(scenario, modify_at=[0.4]).state_rmse[0]
    run = assert_same(scenario, (3,), estimator=estimator, gate=mf.Gate(std_error=reached, calibration=1.2))
    assert run.forecast.modify_at[0] > 0.2


def test_the_loop_equals_separate_bayesian_agents():
    scenario = paper(4, error_set=mf.Box(-14, 14), step=0.05)
    run = assert_same(scenario, (0, 3), estimator="bayes")
    plain = mf.run(scenario, estimator="wls", replications=2)
    assert np.abs(run.trace.predictions - plain.trace.predictions).max() > 0.1


def test_the_loop_equals_separate_agents_in_every_block():
    assert_same(matrix(12_000, modify_at=(0.5, 0.8)), (0, 11_999), estimator="carry")


@pytest.mark.parametrize("error_set", [None, mf.Box(-5, 5), mf.Ball(5.5)])
def test_a_modification_is_the_fit_of_its_segment(error_set):
    scenario = matrix(100, error_set=error_set, modify_at=[0.3])
    trace = mf.run(scenario, replications=1, level=0.8).trace
    model, paths, beliefs = (
        scenario.transitions(scenario.times[:7]),
        trace.paths[:, :7],
        trace.predictions[:, 0],
    )
    if error_set is not None:
        free = mf.Method("wls")(model, paths, beliefs, None).params
        assert 5 < scenario.error_set.contains(free).sum() < 95
    fit = mf.Method("mle", error_set)(model, paths, beliefs, None).mean_field()
    np.testing.assert_allclose(trace.predictions[:, 6], fit.params, atol=1e-8)
    # The fit is for N → ∞, and so are the intervals of an agent who is not told N.
    for path, belief, wanted in zip(paths, beliefs, fit.conf_int(0.2), strict=True):
        agent = mf.Agent(scenario.model, belief, [0.3], error_set=error_set, level=0.8)
        event = [agent.observe(*pair) for pair in zip(model.times, path, strict=True)][-1]
        np.testing.assert_allclose([event.lower, event.upper], wanted.T, atol=1e-8)


def test_the_control_is_the_papers_feedback_before_and_after_a_modification():
    game = matrix(1, n=3).model
    exact, state, belief = Paper(game), np.array([0.3, -1, 2]), np.array([1.0, 2, -1])
    agent = mf.Agent(game, belief, [0.4])

    def check(start, belief, times):
        z, g = exact.plans(start, belief[:, None])
        for t in times:
            np.testing.assert_allclose(agent.prediction(t), z(t)[:, 0], atol=1e-7)
            wanted = -exact.S @ (exact.P1(t) @ state + g(t)[:, 0])
            np.testing.assert_allclose(agent.control(t, state), wanted, atol=1e-7)

    agent.observe(0.1, state)
    check(0.1, belief, (0.1, 0.237, 1.0))
    assert agent.observe(0.27, 0.9 * state) is None
    event = agent.observe(0.43, 0.8 * state)
    assert (event.t, event.scheduled, event.outcome) == (0.43, 0.4, "modified")
    check(0.43, event.estimate, (0.43, 0.777, 1.0))


def euler(game, agents, states, rng):
    """The mean field of (1) every 0.05, as a user's own simulator would make it."""
    h, field = 0.005, []
    for j in range(round(game.T / h) + 1):
        if j % 10 == 0:
            field.append(states.mean(axis=0))
            for agent, state in zip(agents, states, strict=True):
                agent.observe(j * h, state)
        u = np.array([agent.control(j * h, state) for agent, state in zip(agents, states, strict=True)])
        drift = states @ game.A.T + u @ game.B.T + game.C @ states.mean(axis=0) + game.F @ u.mean(axis=0)
        states = states + h * drift + np.sqrt(h) * rng.standard_normal(states.shape) @ game.D.T
    return np.array(field)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This agent assumes continuous feedback")
def test_agents_in_a_plain_simulator_do_as_forecast():
    count, rng = 30, np.random.default_rng(0)
    scenario = paper(count, T=1, step=0.05, modify_at=(0.3, 0.7))
    game, states, errors = scenario.model, *rng.standard_normal((2, count, 1))
    # Centring leaves the noise of the motion as the only randomness in the mean field.
    states, errors = 0.3 * (states - states.mean()), 10 + np.sqrt(2) * (errors - errors.mean())
    agents = [mf.Agent(game, error, (0.3, 0.7), estimator="carry", agents=count) for error in errors]
    field = euler(game, agents, states, rng)

    expected = mf.forecast(scenario, estimator="carry")
    # A generous bound on the noise of the mean field, which starts at 0: that of 4 standard deviations
    # of a free random walk, and as much again for the mean of the estimates.
    allowed = 8 * 0.1 / np.sqrt(count)
    assert np.abs(field - expected.mean_field).max() < allowed
    assert np.abs(field - mf.forecast(scenario, modify_at=[]).mean_field).max() > 3 * allowed
    for k, j in enumerate((6, 14)):
        events = [agent.history[k] for agent in agents]
        assert sum(event.lower <= field[j] <= event.upper for event in events) >= binom.ppf(1e-4, count, 0.95)
        rmse = np.sqrt(np.mean([(event.estimate - field[j]) ** 2 for event in events]))
        assert rmse == pytest.approx(expected.state_rmse[k], rel=4 / np.sqrt(2 * count))


def test_an_agent_that_cannot_identify_keeps_its_belief_and_says_so():
    game = paper(C=0, F=0).model
    agent = mf.Agent(game, 3.0, [0.2])
    agent.observe(0, 0.0), agent.observe(0.1, 0.2)
    before = agent.prediction(0.2)
    with pytest.warns(mf.IdentificationWarning, match="belief is kept"):
        event = agent.observe(0.2, 0.1)
    assert (event.outcome, event.lower) == ("unidentified", None)
    np.testing.assert_allclose([event.estimate, agent.prediction(0.2)], [before, before], rtol=1e-8)


def test_a_failing_estimator_leaves_the_agent_as_it_was():
    calls = []

    def flaky(*arguments):
        calls.append(None)
        return SimpleNamespace(params=np.full((1, 2), np.nan)) if len(calls) == 1 else shrunk(*arguments)

    agent = mf.Agent(paper().model, 3.0, [0.2], estimator=flaky)
    agent.observe(0, 0.0), agent.observe(0.1, 0.2)
    with pytest.raises(mf.NumericalError, match="no finite mean field"):
        agent.observe(0.2, 0.1)
    assert not agent.history
    assert agent.observe(0.2, 0.1).outcome == "modified"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"game": paper()}, "must be a Game"),
        ({"belief": [1, 2]}, "belief must be"),
        ({"belief": np.nan}, "finite"),
        ({"modify_at": [0]}, "strictly between"),
        ({"modify_at": [2]}, "strictly between"),
        ({"estimator": "cary"}, "Did you mean 'carry'"),
        ({"estimator": "bayes"}, "needs an error set"),
        ({"error_set": (-1, 1)}, "must be a Box"),
        ({"gate": 0.5}, "must be a Gate"),
        ({"gate": mf.Gate(std_error=[1, 2])}, "std_error must be one number"),
        ({"agents": 0}, "whole number"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_a_bad_agent_is_refused(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.Agent(**{"game": paper().model, "belief": 1.0} | options)


def test_bad_observations_are_refused():
    agent = mf.Agent(paper().model, 1.0)
    with pytest.raises(mf.InputError, match="Call observe"):
        agent.control(0, 0.0)
    agent.observe(0.5, 0.0)
    refused = {"must advance": (0.5, 0), "horizon": (3, 0), "finite": (1, np.nan), "one number": ([1, 2], 0)}
    for message, arguments in refused.items():
        with pytest.raises(mf.InputError, match=message):
            agent.observe(*arguments)
    with pytest.raises(mf.InputError, match="starts at"):
        agent.prediction(0.2)
