"""What is too large is refused at once, with the name of what to change."""

from unittest.mock import Mock

import numpy as np
import pytest

import ietdmfc as mf

SDE = "format = 1\n[sde]\nA = 0\nK = 1\nD = 1\n"
DEEP = ".".join("a" * 1500)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"{SDE}{DEEP} = 1", "line 6: a key is nested"),
        (f"{SDE}[{DEEP}]", "line 6: a key is nested"),
        (f"{SDE}b = {{{DEEP} = 1}}", "line 6: a key is nested"),
        (SDE + " . ".join(['"\\"x"'] * 1500) + " = 1", "nested"),
        (f"{SDE}b = {'[' * 1500}{']' * 1500}", "nested"),
        (f"{SDE}b = {'[' * 100}{']' * 100}", "'sde.b' is nested"),
        (f"{SDE}b = [0x{'f' * 5000}]", "'sde.b' holds a number that is too large"),
        (f"{SDE}b = {'9' * 5000}", "thousands of digits"),
        (f"format = 0x{'f' * 5000}", "'format' holds a number"),
        (f"{SDE}[population]\nagents = 0x{'f' * 200}", "agents is above the limit"),
    ],
    ids=lambda text: text[-20:],
)
def test_a_scenario_too_deep_or_too_long_to_show_is_an_input_error(text, said, tmp_path):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(mf.InputError, match=said):
        mf.load_scenario(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("function", "step", "limit"),
    [(mf.run, 5e-6, "173,010"), (mf.control_study, 5e-6, "173,010"), (mf.forecast, 1e-6, "347,222")],
)
def test_too_many_steps_for_the_controller_are_refused_before_any_is_integrated(
    function, step, limit, monkeypatch
):
    game = mf.Game(A=-np.eye(4), B=1, R=1, D=1, Q=1, Gamma=0.5, T=1)
    scenario = mf.Scenario(game, mf.Population(agents=10), mf.Schedule(step))
    monkeypatch.setattr(mf.Game, "segment", Mock(side_effect=AssertionError))
    with pytest.raises(mf.LimitError, match=rf"\[schedule\]: step = {step} .* {limit}\. Raise step"):
        function(scenario)
