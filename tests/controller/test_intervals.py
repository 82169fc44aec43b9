"""The agents' intervals and the gate among N agents, on segments so long that the limit gets them wrong."""

import warnings

import numpy as np
import pytest
from closed_loop import matrix, paper

import ietdmfc as mf
from ietdmfc.diagnostics.exact.mismatch import error_law

pytestmark = [
    pytest.mark.filterwarnings("ignore:This schedule is forecast to do worse"),
    pytest.mark.filterwarnings("error::ietdmfc.base.exceptions.ModelWarning"),
]

WIDE = mf.Box(-50, 50)


def long(agents=100, at=4.0, error_set=WIDE):
    return paper(agents, T=10, step=0.1, modify_at=[at], error_set=error_set)


def interval(scenario, **options):
    """That of an agent who stays at 0 until the first modification."""
    agent = mf.Agent(scenario.model, 0.0, scenario.schedule.modify_at, **options)
    for time in scenario.times[: scenario.schedule.indices(scenario.model.T)[0] + 1]:
        event = agent.observe(time, 0.0)
    return np.array([event.lower, event.upper])


@pytest.mark.parametrize("estimator", ["wls", "mle", "bayes"])
@pytest.mark.parametrize("scenario", [long(), long(2, 6.0), matrix(3, modify_at=[0.9])])
def test_the_width_is_that_of_the_exact_error(scenario, estimator):
    agents, n = scenario.population.agents, scenario.model.dimension
    times = scenario.times[: scenario.schedule.indices(scenario.model.T)[0] + 1]
    law = error_law(
        scenario.transitions(times, finite=agents), scenario.transitions(times), *scenario.typical()
    )
    lower, upper = interval(scenario, estimator=estimator, error_set=mf.Box(-1e4, 1e4), agents=agents)
    assert (upper - lower) / (2 * 1.959964) == pytest.approx(law.spread[-n:], rel=1e-3)


@pytest.mark.parametrize("estimator", ["wls", "mle", "bayes"])
def test_intervals_cover_on_a_long_segment(estimator):
    # With this Λ the mean field's own noise is wider than all that θ can do to it by t = 6.
    scenario, allowed = long(5, 6.0, mf.Box(-20, 20)), 4 * np.sqrt(0.95 * 0.05 / 1000)
    run = mf.run(scenario, estimator=estimator, replications=1000)
    assert abs(run.modifications.frame.coverage[0] - 0.95) < allowed
    with pytest.warns(mf.ModelWarning, match="too small"):
        limit = mf.run(scenario, estimator=estimator, gate=mf.Gate(calibration=1), replications=1000)
    assert limit.modifications.frame.coverage[0] < 0.5
    assert limit.regret == run.regret


@pytest.mark.parametrize("gate", [None, mf.Gate(calibration=1.1)])
@pytest.mark.parametrize("estimator", ["mle", "bayes"])
def test_an_error_set_does_not_confine_the_noise_of_the_mean_field(estimator, gate):
    game = paper().model
    scenario = mf.Scenario(game, mf.Population(agents=3), mf.Schedule(0.1, [0.5]), mf.Box(-1e-3, 1e-3))
    run = mf.run(scenario, estimator=estimator, gate=gate, replications=1000)
    assert run.modifications.frame.coverage[0] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 1000)


@pytest.mark.parametrize("estimator", ["mle", "bayes"])
def test_the_interval_of_a_crowd_is_that_of_the_limit_where_the_error_set_binds(estimator):
    options = {"estimator": estimator, "error_set": mf.Box(-0.5, 0.5)}
    np.testing.assert_allclose(
        interval(paper(), agents=10**7, **options), interval(paper(), **options), atol=1e-3
    )


def test_the_gate_admits_only_what_is_as_precise_as_it_demands():
    scenario = long(at=1.0)
    with pytest.warns(mf.ScheduleWarning, match="never as precise"):
        assert mf.forecast(scenario, gate=mf.Gate(std_error=0.001)).modify_at == ()
    assert mf.forecast(scenario, gate=mf.Gate(std_error=0.001), limit=True).modify_at == (4.3,)
    waited = mf.forecast(scenario, gate=mf.Gate(std_error=0.004))
    sooner = mf.forecast(scenario, modify_at=[waited.modify_at[0] - 0.1])
    assert waited.state_rmse[0] <= 0.004 < sooner.state_rmse[0]


def test_a_calibration_scales_the_limit_and_is_warned_of_if_it_falls_short():
    scenario, gate = long(), mf.Gate(calibration=3)
    assert np.ptp(interval(scenario, agents=100, gate=gate)) == pytest.approx(3 * np.ptp(interval(scenario)))
    with pytest.warns(mf.ModelWarning, match="t = 0 to 4 .* too small .* calibration"):
        interval(scenario, agents=100, gate=mf.Gate(calibration=2))


def test_a_function_keeps_its_own_intervals_with_a_warning_where_they_fall_short():
    with pytest.warns(mf.ModelWarning, match="too small .* function"):
        own = interval(long(), agents=100, estimator=mf.Method())
    np.testing.assert_allclose(own, interval(long()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mf.ModelWarning)
        mf.run(long(), estimator=mf.Method(), modify_at=[1, 5, 9], replications=2)
    assert sum(one.category is mf.ModelWarning for one in caught) == 1
    mf.run(paper(), estimator=mf.Method(), replications=2)
