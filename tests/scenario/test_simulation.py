import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from command import invoke

from ietdmfc.base.exceptions import InputError, LimitError
from ietdmfc.dynamics.game.population import Population
from ietdmfc.scenario.catalogue import example_text
from ietdmfc.scenario.scenario import example
from ietdmfc.scenario.simulation import draw_simulation, simulate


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
