"""Held controls: the transitions, the population and the stepper, against a separate fine simulation."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from closed_loop import matrix, paper
from held_loop import POSITION, TALL, device, fine_loop
from numpy.testing import assert_allclose

import ietdmfc as mf
from ietdmfc.dynamics.game.motion import motion_of
from ietdmfc.dynamics.game.population import draw_readings
from ietdmfc.scenario.holding import readout_at

STATES, BELIEFS = np.random.default_rng(0).normal(0, 2, (2, 3, 2))
ERRORS = BELIEFS - STATES.mean(axis=0)
THETAS = np.hstack([np.tile(ERRORS.mean(axis=0), (3, 1)), ERRORS])
SCENARIO = device(matrix(3, noise=0.5, step=0.25, modify_at=()), TALL)


@pytest.fixture(scope="module")
def law():
    """The mean and covariance of all readings (agent, time, reading), and the mean of the mean field."""
    found = []
    for pieces in (12, 24):
        fine = fine_loop(SCENARIO, pieces, STATES, BELIEFS)
        readings = fine.readings.swapaxes(0, 1)
        effects = readings[..., 1:].reshape(45, -1)
        found.append((readings[..., 0], effects @ effects.T, fine.mean_field[..., 0]))
    # The midpoint rule errs by the square of a piece, which two sizes remove.
    return [(4 * finer - coarser) / 3 for coarser, finer in zip(*found, strict=True)]


def reading_cov(model, start_cov, step_cov):
    """The covariance of all the readings of ``model``, for other covariances of its noises."""
    size, count = model.size, len(model.times)
    effects = [np.eye(size, size * count)]
    for j, flow in enumerate(model.flow, 1):
        effects.append(flow @ effects[-1] + np.eye(size, size * count, size * j))
    read = (model.readout.H @ effects).reshape(-1, count, size)
    return np.einsum("ajs,jst,bjt->ab", read, [start_cov, *step_cov], read)


def reading_mean(model, start, theta, belief):
    states = model.drive(start[None], theta[None], belief[None], np.zeros((*model.offset.shape, 1)))[0]
    return (model.readout.H @ states[..., None])[..., 0] + model.readout.offset


@pytest.mark.parametrize("kept", [[0, 1, 2, 3, 4], [0, 3, 4]], ids=["every reading", "some readings"])
def test_the_transitions_among_three_agents_have_the_law_of_a_fine_simulation(law, kept):
    mean, cov, mean_field = law
    model = SCENARIO.transitions(SCENARIO.times[kept], finite=3)
    assert_allclose(reading_mean(model, STATES[0], THETAS[0], BELIEFS[0]), mean[0, kept], atol=1e-6)
    assert_allclose(model.mean_field.columns() @ np.r_[1, BELIEFS[0], THETAS[0]], mean_field[kept], atol=1e-6)
    rows = np.arange(15).reshape(5, 3)[kept].ravel()
    own, cross = cov[np.ix_(rows, rows)], cov[np.ix_(rows, 15 + rows)]
    assert_allclose(reading_cov(model, model.start.cov, model.cov), own, atol=1e-8)
    _, private_cov, private_start_cov = model.population
    assert_allclose(reading_cov(model, private_start_cov, private_cov), own - cross, atol=1e-8)
    limit = SCENARIO.transitions(SCENARIO.times[kept])
    assert_allclose(reading_cov(limit, limit.start.cov, limit.cov), own - cross, atol=1e-8)
    # Continuous feedback is another law.
    continuous = device(SCENARIO, TALL, hold=False).transitions(SCENARIO.times[kept])
    assert np.abs(reading_mean(continuous, STATES[0], THETAS[0], BELIEFS[0]) - mean[0, kept]).max() > 0.01


def test_an_agent_first_seen_later_shares_the_pooled_parameters(law):
    mean, _, mean_field = law
    late = SCENARIO.transitions_for([SCENARIO.times, SCENARIO.times[2:]])[1].pooled()
    state = np.linalg.pinv(TALL.H) @ (mean[1, 2] - TALL.offset)
    belief = SCENARIO.model.equilibrium([0, 0.5], BELIEFS[1])[-1]
    shared = np.r_[ERRORS.mean(axis=0), STATES.mean(axis=0)]
    assert_allclose(reading_mean(late, state, shared, belief), mean[1, 2:], atol=1e-6)
    assert_allclose(late.mean_field.columns() @ np.r_[1, belief, shared], mean_field[2:], atol=1e-6)


def assert_law(draws, mean, cov):
    draws, count = draws.reshape(len(draws), -1), len(draws)
    variance = np.diagonal(cov)
    assert (np.abs(draws.mean(axis=0) - mean.ravel()) < 4.5 * np.sqrt(variance / count)).all()
    assert (
        np.abs(np.cov(draws.T) - cov) < 4.5 * np.sqrt((np.outer(variance, variance) + cov**2) / count)
    ).all()


def test_the_simulated_population_has_that_law(law):
    times = SCENARIO.times
    motion = motion_of(SCENARIO.model, times, readout_at(SCENARIO.sensor_formulas, times), hold=True)
    many = (np.tile(part, (20_000, 1, 1)) for part in (STATES, BELIEFS))
    assert_law(draw_readings(motion, *many, np.random.default_rng(0))[0], *law[:2])


def test_the_stepper_has_the_law_of_the_joint_linear_system():
    game, rng = SCENARIO.model, np.random.default_rng(1)
    own, mean = np.eye(3), np.full((3, 3), 1 / 3)
    joint = mf.LinearSDE(
        A=np.kron(own, game.A) + np.kron(mean, game.C),
        K=np.kron(own, game.B) + np.kron(mean, game.F),
        D=np.kron(own, game.D),
    ).transitions([0, 0.9])
    draws = np.array([mf.advance(game, STATES, BELIEFS, 0.9, seed=rng) for _ in range(4000)])
    assert_law(draws, joint.flow[0] @ STATES.ravel() + joint.design[0] @ BELIEFS.ravel(), joint.cov[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SCENARIO, STATES, BELIEFS, 1), "must be a Game"),
        ((replace(SCENARIO.model, C="pull"), STATES, BELIEFS, 1), "pull"),
        ((SCENARIO.model, STATES, BELIEFS[:2], 1), "Give one each"),
        ((SCENARIO.model, STATES, BELIEFS, 0), "above zero"),
        ((SCENARIO.model, STATES, BELIEFS * np.nan, 1), "finite"),
    ],
)
def test_a_bad_step_is_refused(arguments, message):
    with pytest.raises(mf.InputError, match=message):
        mf.advance(*arguments)


def test_the_reference_case(cases):
    fit = mf.fit_observations(mf.load_scenario(cases / "held.toml"), cases / "held.csv")
    wanted = json.loads((cases / "held.expected.json").read_text())["fits"]
    assert np.abs((fit.params - [one["estimate"] for one in wanted]) / fit.bse).max() < 1e-6
    assert_allclose(fit.bse, [one["std_error"] for one in wanted], rtol=1e-8)
    assert_allclose(fit.llf, [one["log_likelihood"] for one in wanted], atol=1e-6)


def std_errors(scenario):
    model = scenario.transitions()
    return mf.Method("wls")(model, np.zeros((1, len(model.times), model.dimension)), 0.0, None).bse[0]


@pytest.mark.parametrize(
    ("noise", "continuous", "held"),
    [
        (0, (0.176595, 0.099613), (0.171603, 0.099543)),
        (0.02, (0.190014, 0.104739), (0.185151, 0.104768)),
        (0.1, (0.265012, 0.142048), (0.262651, 0.143719)),
    ],
)
def test_the_reference_standard_errors(noise, continuous, held):
    assert_allclose(std_errors(device(paper(), noise, hold=False)), continuous, atol=6e-7)
    assert_allclose(std_errors(device(paper(), noise)), held, atol=6e-7)


def test_the_held_model_tends_to_the_continuous_one_as_the_step_shrinks():
    scenario, times = matrix(3, noise=0.5, modify_at=()), [0.2, 0.6, 1.0]
    continuous, gaps = scenario.transitions(times, finite=3), []
    for step in (0.02, 0.002, 0.0002):
        held = replace(scenario, schedule=mf.Schedule(step, hold=True)).transitions(times, finite=3)
        names = ("flow", "offset", "belief_gain", "design", "cov")
        gaps.append([np.abs(getattr(held, name) - getattr(continuous, name)).max() for name in names])
    assert_allclose(np.divide(gaps[:-1], gaps[1:]), 10, rtol=0.05)


def test_a_missed_reading_is_the_same_as_a_row_left_out():
    scenario = device(paper(4), 0.02)
    table = mf.simulate(scenario, seed=0)
    missed = (np.random.default_rng(0).random(len(table)) < 0.4) & (table.t > 0) & (table.t < 2)
    short = mf.fit_observations(scenario, table[~missed], finite=4)
    paths = table.x.mask(missed).to_numpy().reshape(4, -1, 1)
    whole = mf.fit(scenario.transitions(finite=4), paths, belief=table.belief[table.t == 0].to_numpy())
    for name in ("params", "bse", "llf"):
        assert_allclose(getattr(short, name), getattr(whole, name), rtol=1e-8)


def test_a_held_population_is_fitted_at_its_level_and_not_if_the_hold_is_ignored():
    scenario = device(paper(4000))
    table = mf.simulate(scenario, seed=0)
    first = table[table.t == 0]
    truth = (first.belief - first.x.mean()).mean()

    def coverage(fitted):
        ends = mf.fit_observations(fitted, table, check=False).conf_int()[:, 0]
        return np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]))

    assert coverage(scenario) == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 4000))
    assert coverage(device(scenario, hold=False)) == pytest.approx(0.13, abs=0.03)


def test_without_coupling_the_errors_have_no_effect_at_all():
    assert not device(paper(C=0, F=0), 0.02).transitions().design.any()


def test_the_scenario_keeps_its_hold_and_says_nothing_of_none():
    assert mf.Scenario.from_dict(SCENARIO.to_dict()).schedule.hold
    assert "hold" not in paper().to_dict()["schedule"]


def test_what_a_hold_cannot_serve_is_refused():
    with pytest.raises(mf.InputError, match="shows 1 of its 2 directions"):
        device(SCENARIO, POSITION)
    with pytest.raises(mf.InputError, match="shows 1 of its 2 directions"):
        device(SCENARIO, mf.Sensor(H=[[1, 2], [2, 4]], noise=1))
    assert device(SCENARIO, mf.Sensor(H=[[1e-9, 2e-9], [0, 1e9]])).hold
    with pytest.raises(mf.InputError, match=r"an \[sde\] has none"):
        device(mf.example("ou"))
    with pytest.raises(mf.InputError, match="true or false"):
        mf.Schedule(0.1, hold="false")
    with pytest.raises(mf.InputError, match=r"0\.3 is not on the grid .* 0\.25"):
        SCENARIO.transitions([0, 0.3])
    with pytest.raises(mf.InputError, match=r"two readings at t = 0\.25"):
        SCENARIO.transitions([0, 0.25, 0.25])


@pytest.mark.parametrize("use", [mf.Scenario.transitions, mf.simulate, mf.forecast])
def test_a_hold_that_makes_the_loop_unstable_draws_a_warning(use):
    def regulator(step):
        game = mf.Game(A=0, B=1, C=-1, R=1, D=0.1, Q_I=100, T=2)
        return mf.Scenario(game, mf.Population(agents=2), mf.Schedule(step, hold=True))

    with pytest.warns(mf.ScheduleWarning, match="unstable"):
        use(regulator(0.25))
    with warnings.catch_warnings(action="error"):
        use(regulator(0.1))
        # The paper's own loop grows towards the horizon, with a hold or without.
        use(device(paper(step=0.5, modify_at=())))


def test_an_unstable_hold_draws_a_warning_in_a_fit_with_unknowns_too():
    game = mf.Game(A=0, B=1, C=-1, R=1, D="size", Q_I=100, T=2)
    unknown = {"size": mf.Unknown(start=0.2, lower=0, truth=0.1)}
    scenario = mf.Scenario(game, mf.Population(agents=5), mf.Schedule(0.25, hold=True), unknown=unknown)
    with pytest.warns(mf.ScheduleWarning, match="unstable"):
        table = mf.simulate(scenario, seed=0)
    with pytest.warns(mf.ScheduleWarning, match="unstable"):
        mf.fit_observations(scenario, table, method="pooled", finite=5, check=False)
