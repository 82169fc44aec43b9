import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from command import invoke

import ietdmfc as mf
from ietdmfc.base.exceptions import InputError, LimitError
from ietdmfc.dynamics.game.population import Population
from ietdmfc.scenario.catalogue import example_text
from ietdmfc.scenario.scenario import example
from ietdmfc.scenario.simulation import draw_simulation
from ietdmfc.simulations import rows_like, simulate


def test_the_command_writes_every_digit_of_the_frame(tmp_path):
    scenario, path = example_text("paper").encode(), tmp_path / "a.csv"
    piped = invoke("simulate", "-", "--seed", 3, stdin=scenario)
    written = invoke("simulate", "-", "--seed", 3, "--out", path, stdin=scenario)
    assert path.read_text() == piped.out
    assert "True parameters" in piped.err
    assert "True parameters" in written.out
    frame = pd.read_csv(io.StringIO(piped.out), dtype=str).astype(float)
    assert list(frame) == ["agent", "t", "x", "belief"]
    np.testing.assert_array_equal(frame, simulate(example(), seed=3))
    assert not np.array_equal(frame, simulate(example(), seed=4))


def test_the_truth_can_be_read_from_the_table():
    drawn = draw_simulation(example("swarm"), 0)
    first = drawn.to_frame().query("t == 0")
    private = first.filter(like="belief").to_numpy() - first.filter(regex="^x").to_numpy().mean(axis=0)
    np.testing.assert_allclose(drawn.theta, np.hstack([np.tile(private.mean(axis=0), (200, 1)), private]))


def test_no_agent_modifies_its_strategy():
    many = replace(example(), population=Population(agents=2000, error_mean=10))
    # The mean field at T is 3.044452 with no modification, and 1.333139 with the schedule's two.
    assert simulate(many, seed=0).query("t == 2")["x"].mean() == pytest.approx(3.044452, abs=0.02)


def test_an_sde_settles_to_its_stationary_law():
    count = 4000
    frame = simulate(replace(example("ou"), population=Population(agents=count, state_mean=-3)), seed=0)
    assert list(frame) == ["agent", "t", "x"]
    assert (frame.query("t == 0")["x"] == -3).all()
    last = (frame.query("t == 10")["x"] - 1.5) / 0.25
    assert abs(last.mean()) < 4 / count**0.5
    assert abs(last.var() - 1) < 4 * (2 / count) ** 0.5


def test_refusals(tmp_path):
    with pytest.raises(LimitError, match=r"rows.*Lower agents"):
        simulate(replace(example(), population=Population(agents=10**7)))
    with pytest.raises(InputError, match=r"\[population\]"):
        simulate(replace(example(), population=None))
    for options in (["--json"], ["--out", tmp_path / "a.xlsx"]):
        outcome = invoke("simulate", "-", *options, stdin=example_text("ou").encode())
        assert (outcome.code, ".csv" in outcome.err) == (2, True)


def within_error(sample, mean, variance):
    scaled = (np.asarray(sample) - mean) / variance**0.5
    return (
        abs(scaled.mean()) < 4 / len(scaled) ** 0.5 and abs(scaled.var() - 1) < 4 * (2 / len(scaled)) ** 0.5
    )


@pytest.mark.parametrize(
    ("initial", "mean", "variance"),
    [(None, 7, 0), (mf.Initial("stationary"), 1.5, 1), (mf.Initial("given", -1, "error^2"), -1, 0.25)],
)
def test_first_readings_follow_the_initial_law_and_the_sensor(initial, mean, variance):
    scenario = mf.Scenario(
        mf.LinearSDE(A=-2, K=2, D=2, theta=1.5, T=1),
        Population(agents=4000, state_mean=7),
        mf.Schedule(1),
        sensor=mf.Sensor(H=2, offset="1 + t", noise="error"),
        initial=initial,
        unknown={"error": mf.Unknown(start=9, truth=0.5)},
    )
    first = simulate(scenario, seed=0).query("t == 0")["x"]
    assert within_error(first, 2 * mean + 1, 4 * variance + 0.25)
    assert not within_error(first, 2 * mean + 1, 4 * variance + 0.25 + 0.2 * (4 * variance + 0.25))
    with pytest.raises(InputError, match="true value of 'error'"):
        simulate(replace(scenario, unknown={"error": mf.Unknown(start=9)}))


def test_a_table_gives_the_agents_times_and_inputs(tmp_path):
    text = 'format = 1\n[sde]\nA = 0\nD = 0\nb = "gain * u"\n'
    text += '[inputs]\nu = "linear"\n[unknown]\ngain = {truth = 2}'
    design = tmp_path / "design.csv"
    design.write_text("id,hour,u\na,0,1\nb,5,1\na,2,3\nb,6,1\nb,9,0\nc,0,1\nc,2,3\n")
    arguments = "simulate", "-", "--like", design, "--agent", "id", "--time", "hour"
    frame = pd.read_csv(io.StringIO(invoke(*arguments, stdin=text.encode()).out))
    assert frame["agent"].tolist() == list("aabbbcc")
    assert frame[["t", "u"]].to_numpy().T.tolist() == [[0, 2, 5, 6, 9, 0, 2], [1, 3, 1, 1, 0, 1, 3]]
    np.testing.assert_allclose(frame["x"], [0, 8, 0, 2, 5, 0, 8])
    written = invoke(*arguments, "--out", tmp_path / "a.csv", "--json", stdin=text.encode()).json
    assert (written["parameters"], written["truth"][1]) == (["gain"], {"agent": "b", "theta": [2]})
    assert "--like" in invoke("simulate", "-", stdin=text.encode()).err
    assert invoke(*arguments, "--out", design, "--force", stdin=text.encode()).code == 2


def test_a_game_is_read_at_each_agents_own_times():
    count, rng = 300, np.random.default_rng(0)
    scenario = replace(
        example(),
        population=Population(agents=3000, error_mean=10, error_cov=2),
        sensor=mf.Sensor(noise=0.05),
    )
    starts = np.repeat(rng.choice([0, 0.3, 0.5], count), 8)
    design = pd.DataFrame(
        {"agent": np.repeat(np.arange(count), 8), "t": starts + np.tile(np.arange(8) / 5, count)}
    )
    drawn = draw_simulation(scenario, 0, rows_like(scenario, design, {}))
    found = mf.fit_observations(scenario, drawn.to_frame(), method="wls", check=False)
    for errors in ((found.params - drawn.theta) / found.bse).T:
        assert within_error(errors, 0, 1)
    with pytest.raises(InputError, match="Raise agents"):
        simulate(example(), like=design)
