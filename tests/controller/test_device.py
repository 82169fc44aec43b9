"""An agent on a device: its hold, its sensor, the controls that were applied, and its warnings."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from closed_loop import matrix, mean_and_mcse, paper
from held_loop import POSITION, TALL, device
from numpy.testing import assert_allclose

import ietdmfc as mf
from ietdmfc.controller.correction import updates
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.controller.correction.updates import Update
from ietdmfc.controller.correction.waiting import Wait
from ietdmfc.controller.operations import sample_game

pytestmark = [
    pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.ScheduleWarning"),
    pytest.mark.filterwarnings("error::ietdmfc.base.exceptions.ModelWarning"),
]

DEVICES = [(None, False), (None, True), (TALL, True), (TALL, False), (POSITION, False)]


@pytest.mark.parametrize("estimator", ["mle", "carry"])
@pytest.mark.parametrize(("sensor", "hold"), DEVICES[1:])
def test_an_agent_behind_a_gate_does_what_the_loop_does(sensor, hold, estimator):
    scenario = device(matrix(4, modify_at=(0.05, 0.85), error_set=mf.Box(-3, 3)), sensor, hold)
    gate = mf.Gate(std_error=mf.forecast(scenario, modify_at=[0.6]).state_rmse[0])
    run = mf.run(scenario, estimator=estimator, gate=gate, replications=1)
    options = {"estimator": estimator, "error_set": scenario.error_set, "gate": gate, "agents": 4}
    agent = mf.Agent(
        scenario.model, run.trace.predictions[2, 0], (0.05, 0.85), hold=hold, sensor=sensor, **options
    )
    for time, reading in zip(run.times, run.trace.readings[2], strict=True):
        agent.observe(time, reading)
    made = [event for event in agent.history if event.outcome == "modified"]
    assert tuple(event.t for event in made) == run.forecast.modify_at
    assert 0.3 < made[0].t <= 0.6
    assert_allclose([event.upper for event in made], run.trace.upper[2], atol=1e-7)
    assert_allclose(agent.prediction(1.0), run.trace.predictions[2, -1], atol=1e-7)


@pytest.mark.parametrize("carried", [False, True])
@pytest.mark.parametrize(("sensor", "hold"), DEVICES)
def test_a_wait_follows_the_standard_errors_of_the_fit(sensor, hold, carried):
    motion = sample_game(device(matrix(3, noise=0.3, modify_at=(), step=0.04), sensor, hold))[0].motion
    strategy = Strategy(matrix(3, noise=0.3).model, "carry" if carried else "wls", gate=mf.Gate(), agents=3)
    before = Update(strategy, motion.window(0, 12), None).after
    wait = Wait(strategy, motion.window(12, 13), before)
    for first, last in ((12, 13), (13, 22), (22, 23), (23, 25)):
        obstacle = list(wait.extend(motion.window(first, last)))[-1]
        update = Update(strategy, motion.window(12, last), before)
        assert (obstacle or "modified") == update.outcome
        if obstacle is None:
            assert_allclose(wait.std_errors(update.correction)[1], update.std_error, rtol=1e-6)
    assert obstacle is None


@pytest.mark.parametrize("changes", [{}, {"C": 0, "F": 0}], ids=["imprecise", "unidentified"])
@pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.IdentificationWarning")
def test_a_shut_gate_fits_its_segment_only_once(changes):
    scenario = paper(10, T=10, step=0.1, modify_at=[k / 10 for k in range(5, 100)], **changes)
    # The floor of ten agents keeps the gate shut, although the limit's standard error falls below it.
    gate = mf.Gate(std_error=0.005)
    agent = mf.Agent(scenario.model, 0.0, [0.5], gate=gate, agents=10)
    with patch.object(updates, "design_of", wraps=updates.design_of) as designs:
        assert mf.forecast(scenario, gate=gate).modify_at == ()
        for time in scenario.times:
            agent.observe(time, 0.0)
    assert {event.outcome for event in agent.history} == {"unidentified" if changes else "imprecise"}
    assert {len(call.args[0].times) for call in designs.call_args_list} == {6}


def drive(game, count, step, end, rng, *, every=1, limit=None, told=True, noise=0.0, **options):
    """The first modifications of a population under held controls, and its mean field then."""
    states = rng.normal(0, 0.3, (count, 1))
    sensor = mf.Sensor(noise=noise) if noise else None
    agents = [mf.Agent(game, rng.normal(10, 1.4), [end], sensor=sensor, **options) for _ in range(count)]
    applied = [None] * count
    for j in range(round(end / step) + 1):
        mean_field = states.mean()
        if j % every == 0:
            for agent, state, control in zip(agents, states, applied, strict=True):
                agent.observe(j * step, state + noise * rng.standard_normal(), applied=control)
        controls = np.array(
            [agent.control(j * step, state) for agent, state in zip(agents, states, strict=True)]
        )
        if limit is not None:
            # Opposite disturbances leave the mean control that of the feedback law, as agents assume.
            half = np.clip(controls[::2], -limit, limit) - controls[::2]
            controls += np.stack([half, -half], axis=1).reshape(count, 1)
            applied = controls if told else applied
        states = mf.advance(game, states, controls, step, seed=rng)
    return [agent.history[0] for agent in agents], mean_field


def test_an_agent_that_is_told_its_applied_control_is_not_misled_by_it():
    def errors(**options):
        events, mean_field = drive(
            paper().model, 6, 0.05, 0.5, np.random.default_rng(0), hold=True, **options
        )
        return np.array([(one.estimate - mean_field) / (one.upper - one.lower) for one in events])

    free = errors(noise=0.02)
    assert_allclose(errors(noise=0.02, limit=5), free, atol=1e-7)
    assert np.abs(errors(noise=0.02, limit=5, told=False) - free).max() > 1


def test_a_held_control_is_the_feedback_of_the_least_squares_state():
    game, state, belief = matrix(1).model, np.array([0.3, -1]), np.array([1.0, 2])
    agent = mf.Agent(game, belief, hold=True, sensor=TALL)
    # The last term is orthogonal to the columns of H, so least squares ignores it.
    agent.observe(0.2, TALL.H @ state + TALL.offset + np.cross(*np.transpose(TALL.H)))
    for time in (0.2, 0.7):
        assert_allclose(agent.control(time), game.control(0.2, state, belief))


@pytest.mark.parametrize(("step", "every", "size"), [(0.02, 1, 3), (0.01, 2, 1)])
def test_controls_too_far_apart_for_continuous_feedback_draw_a_warning(step, every, size):
    # Held so, the 95% interval of the mean error covers 13% and 66%: biases of 3.1 and 1.5 standard errors.
    with pytest.warns(mf.ModelWarning, match=f"{step} apart.* more than {size} standard .*hold=True"):
        drive(paper().model, 1, step, 1.9, np.random.default_rng(0), every=every)


def test_the_warning_depends_on_the_bias_and_not_on_the_step():
    drive(paper().model, 2, 0.001, 0.2, np.random.default_rng(0), every=20)
    drive(paper(D=5).model, 2, 0.02, 1.0, np.random.default_rng(0))
    with pytest.warns(mf.ModelWarning, match="hold=True"):
        drive(paper(D=0.005).model, 2, 0.001, 0.2, np.random.default_rng(0), every=20)


def test_a_control_asked_for_before_its_observation_draws_a_warning():
    agent = mf.Agent(paper().model, 1.0, hold=True)
    agent.observe(0, 0.0)
    # An integrator may ask again at the end of its step.
    agent.control(0), agent.control(0.1)
    agent.observe(0.1, 0.0)
    agent.control(0.2)
    with pytest.warns(mf.ModelWarning, match="Call observe first"):
        agent.observe(0.2, 0.0)


def test_an_agent_warns_of_an_unstable_hold():
    agent = mf.Agent(mf.Game(A=0, B=1, C=-1, R=1, D=0.1, Q_I=100, T=2), 1.0, [1], hold=True)
    agent.observe(0, 0.0), agent.observe(0.5, 0.0)
    with warnings.catch_warnings(action="error"), pytest.raises(mf.ScheduleWarning, match="unstable"):
        agent.observe(1, 0.0)


def test_what_a_device_cannot_do_is_refused():
    game = matrix(1).model
    with pytest.raises(mf.InputError, match="must show the whole state"):
        mf.Agent(game, 0, hold=True, sensor=POSITION)
    with pytest.raises(mf.InputError, match="True or False"):
        mf.Agent(game, 0, hold=0.02)
    with pytest.raises(mf.InputError, match="Sensor"):
        mf.Agent(game, 0, sensor=0.02)
    with pytest.raises(mf.InputError, match="before the first observation"):
        mf.Agent(game, 0, hold=True).observe(0, 0, applied=1)
    continuous = mf.Agent(game, 0)
    continuous.observe(0, 0)
    with pytest.raises(mf.InputError, match="Give hold=True"):
        continuous.observe(0.1, 0, applied=1)
    with pytest.raises(mf.InputError, match="Give state"):
        continuous.control(0.1)


def test_a_study_of_another_device_does_not_calibrate():
    scenario = device(paper(2, step=0.5, modify_at=[1]), 0.05)
    with pytest.warns(mf.ModelWarning, match="The study is for infinitely many agents"):
        study = mf.coverage_study(scenario, replications=5, levels=[0.95], agents=[2])
    gate = mf.Gate(calibration=study)
    exact, calibrated = (mf.run(scenario, gate=one, replications=1).trace.upper for one in (None, gate))
    assert_allclose(calibrated, exact)
    with pytest.raises(mf.InputError, match="another sensor"):
        mf.forecast(replace(scenario, sensor=None), gate=gate)
    with pytest.raises(mf.InputError, match="another hold"):
        mf.Agent(scenario.model, 0.0, sensor=scenario.sensor, gate=gate)


@pytest.mark.slow
def test_the_manuals_example_keeps_its_level_and_needs_its_options():
    page = (Path(__file__).parents[2] / "docs" / "controller.md").read_text(encoding="utf-8")
    example = next(block for block in re.findall(r"```python\n(.*?)```", page, re.S) if "mf.advance" in block)

    def coverage(code, populations):
        covered = []
        for seed in range(populations):
            names = {"mf": mf, "np": np, "scenario": paper(), "print": lambda *_: None}
            exec(code.replace("default_rng(0)", f"default_rng({seed})"), names)
            events = [event for agent in names["agents"] for event in agent.history]
            covered.append(np.mean([one.lower <= names["mean_field"][one.t] <= one.upper for one in events]))
        return mean_and_mcse(covered)

    mean, mcse = coverage(example, 60)
    assert abs(mean - 0.95) < 3 * mcse < 0.025
    # Agents that are told nothing of their device take it for the paper's.
    untold = example.replace('"hold": True, "sensor": mf.Sensor(noise=0.02), ', "")
    untold = untold.replace(
        "control(t) for agent in agents", "control(t, x) for agent, x in zip(agents, states)"
    )
    with pytest.warns(mf.ModelWarning, match="hold=True"):
        mean, mcse = coverage(untold, 20)
    assert mean < 0.95 - 3 * mcse
