import json

import numpy as np
import pytest
from command import invoke
from direct_integration import Paper, joint_law
from games import paper_game, random_game
from numpy.testing import assert_allclose

import ietdmfc as mf

SINGULAR = mf.LinearSDE(A=[[0, 1], [0, 0]], D=[[0], [1]], K=1.0, T=1)


@pytest.fixture(scope="module")
def game():
    return paper_game()


@pytest.fixture
def paper(tmp_path):
    assert invoke("init", "paper", "--out", tmp_path / "paper.toml").code == 0
    return tmp_path / "paper.toml"


def errors(result):
    return np.r_[result.std_error, result.mean_field.std_error]


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (2, [0.454409, 0.194170]),
        (5, [0.220659, 0.108280]),
        (10, [0.187500, 0.101444]),
        (100, [0.176595, 0.099613]),
        (1000, [0.176486, 0.099596]),
    ],
)
def test_the_papers_example(game, steps, expected):
    result = mf.precision(game, np.linspace(0, 2, steps + 1))
    assert_allclose(result.std_error, expected, atol=6e-7, rtol=0)
    assert_allclose(result.floor, [0.176485, 0.099596], atol=6e-7, rtol=0)
    assert_allclose(result.share, (np.array([0.176485, 0.099596]) / expected) ** 2, rtol=3e-5)


def test_information_against_the_joint_law_of_the_papers_equations():
    game, times, zero = random_game(2, 2, 2), np.array([0.1, 0.25, 0.7, 0.9]), np.zeros(2)
    paper, thetas = Paper(game), np.eye(5, 4, -1)
    laws = [joint_law(zero, *paper.private_steps(times, zero, theta)) for theta in thetas]
    design = np.array([(mean - laws[0][0])[1:].ravel() for mean, _ in laws[1:]]).T
    information = design.T @ np.linalg.solve(laws[0][1][1:, :, 1:].reshape(6, 6), design)
    fields = np.hstack([paper.actual(times[0], -theta[2:], theta[:2])[0](times[-1]) for theta in thetas])
    weights = fields[:, 1:] - fields[:, :1]

    result = mf.precision(game, times)
    assert_allclose(result.information, information, rtol=1e-6)
    assert_allclose(
        result.mean_field.std_error**2, np.diag(weights @ np.linalg.solve(information, weights.T)), rtol=1e-5
    )
    assert (result.mean_field.floor < result.mean_field.std_error).all()


def test_the_mean_field_tends_to_its_floor(game):
    field = mf.precision(game, np.linspace(0, 1, 2001)).mean_field
    assert_allclose(field.std_error, field.floor, rtol=1e-5)


def test_ornstein_uhlenbeck_share():
    result = mf.precision(mf.LinearSDE(A=-2.0, K=2.0, D=0.5), np.arange(11.0))
    assert_allclose(result.share, [np.tanh(1.0)], rtol=1e-12)
    assert result.mean_field is None


def test_singular_example_and_its_plan():
    result = mf.precision(SINGULAR, np.linspace(0, 1, 11), target=1e-3)
    assert_allclose(result.std_error, [0.1 / 12**0.5, 1], rtol=1e-10)
    assert_allclose(result.share, [0, 1], rtol=1e-10, atol=0)
    first, second = result.needed.values()
    assert first[:3] == pytest.approx((1 / 289, 833.4, 834))
    assert second[:3] == pytest.approx((None, 1e6, 10**6))
    assert "No step is enough" in second.remark


def test_a_target_on_the_floor_is_reached_if_the_grid_attains_it():
    assert mf.precision(SINGULAR, [0, 0.5, 1], target=1).needed["theta2"][:3] == (1, 1, 1)


@pytest.mark.parametrize("target", [0.05, 0.101, 0.18, 0.6])
def test_each_need_is_enough_and_less_is_not(game, target):
    times = np.linspace(0, 1, 26)
    result = mf.precision(game, times, target=target)
    floors = np.r_[result.floor, result.mean_field.floor]

    def error(steps, end, k):
        return errors(mf.precision(game, np.linspace(0, end, steps + 1)))[k] if steps > 1 else np.inf

    for k, need in enumerate(result.needed.values()):
        assert (need.step is None) == (floors[k] > target)
        if need.step:
            steps = round(1 / need.step)
            assert error(steps, 1, k) <= target < error(steps - 1, 1, k)
        if need.window:
            steps = round(need.window / 0.04)
            assert error(steps, need.window, k) <= target < error(steps - 1, need.window - 0.04, k)
        else:
            assert error(50, 2, k) > target
        assert errors(result)[k] ** 2 > (need.agents - 1) * target**2


def test_the_agents_needed_reach_the_target_in_a_pooled_fit(game):
    times = np.linspace(0, 2, 11)
    agents, model = (
        mf.precision(game, times, target=0.03).needed["private_error"].agents,
        game.transitions(times),
    )
    paths = model.simulate(0, [1, 1], belief=1, agents=agents, seed=0)
    enough, fewer = (
        mf.fit(model, part, belief=1, method="pooled", check=False).bse[1] for part in (paths, paths[1:])
    )
    assert enough <= 0.03 < fewer


def test_the_search_says_where_it_ends(monkeypatch, game):
    monkeypatch.setattr("ietdmfc.diagnostics.exact.targets.MOST_STEPS", 16)
    need = mf.precision(game, np.linspace(0, 2, 5), target=0.1765).needed["mean_error"]
    assert need.step is None
    assert "more than 16 steps" in need.remark


def test_a_varying_sde_is_not_evaluated_beyond_its_horizon():
    sde = mf.LinearSDE(A=0.0, K=lambda t: np.sqrt(2 - t), D=1.0, T=2)
    assert mf.precision(sde, [0, 0.25, 0.5], target=0.82).needed["theta"].window == 1
    assert "No window up to t = 2" in mf.precision(sde, [0, 0.25, 0.5], target=0.1).needed["theta"].remark


def test_what_is_not_identified_is_named():
    sde = mf.LinearSDE(A=0.0, K=[[1, 2, 0], [0, 0, 1]], D=1.0, parameters=["a", "b", "c"])
    with pytest.warns(mf.IdentificationWarning, match=r"any sampling rate: a, b\. .*a \+ 2 b|0\.5 a \+ b"):
        result = mf.precision(sde, [0, 4], target=0.1)
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert stored["std_error"] == pytest.approx([None, None, 0.5])
    assert stored["floor"] == pytest.approx([None, None, 0.5])
    assert stored["not_identified"] == ["a", "b"]
    assert result.needed["a"][:3] == (None, None, None)


def test_one_step_is_too_few_but_the_floor_stands(game):
    with pytest.warns(mf.IdentificationWarning, match="on this grid"):
        result = mf.precision(game, [0, 2], target=0.5)
    assert np.isinf(result.std_error).all()
    assert result.needed["mean_error"][:3] == (1, None, None)


def test_an_unknown_floor_leaves_the_standard_errors():
    with pytest.warns(mf.ModelWarning, match="floor is not known"):
        result = mf.precision(mf.LinearSDE(A=0.0, K=1.0, D=lambda t: 1e-300 + t**0.5), [0, 1])
    assert_allclose(result.std_error, [0.5**0.5], rtol=1e-6)
    assert np.isnan(result.floor).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": SINGULAR}, "Give times"),
        ({"scenario": "paper.toml"}, "load_scenario"),
        ({"scenario": SINGULAR, "times": [0.0]}, "two times"),
        ({"scenario": SINGULAR, "times": [0, 1], "target": 0}, "above zero"),
        ({"scenario": mf.LinearSDE(A=0, K=1, D=[[0], [1]]), "times": [0, 1]}, "no noise"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(mf.InputError, match=message):
        mf.precision(**arguments)


def test_command_on_the_reference_case(cases):
    found = invoke("precision", cases / "paper.toml", "--json").json
    expected = json.loads((cases / "paper.expected.json").read_text())
    assert found["parameters"] == ["mean_error", "private_error"]
    assert_allclose(found["floor"], expected["floor"], rtol=1e-8)
    assert_allclose(found["std_error"], expected["fits"][0]["std_error"], rtol=1e-8)


def test_command_with_a_target(paper):
    text = " ".join(invoke("precision", paper, "--target", 0.01).out.split())
    assert "mean_error: No step is enough, since the floor is 0.176485." in text
    assert "312 are more than the scenario's 100" in text


def test_command_with_another_grid(paper):
    found = invoke("precision", paper, "--step", 1, "--window", 1, "--json").json
    assert found["std_error"] == [None, None]
    assert "mean_error, private_error" in found["warnings"][0]


@pytest.mark.parametrize(
    "option", [("--window", 3), ("--window", "nan"), ("--step", 0), ("--step", 1e-12), ("--target", -1)]
)
def test_command_refuses(paper, option):
    outcome = invoke("precision", paper, *option)
    assert (outcome.code, outcome.out) == (2, "")


def test_the_floor_sees_a_pulse_that_fills_one_step():
    sde = mf.LinearSDE(A=0, K=lambda t: 1 + 99.0 * (50.3 <= t < 50.4), D=1, T=100)
    result = mf.precision(sde, np.linspace(0, 100, 1001))
    assert_allclose([result.floor, result.std_error], (99.9 + 0.1 * 100**2) ** -0.5, rtol=1e-9)
    assert result.share <= 1


def test_the_floor_sees_an_hour_of_each_day_for_a_year():
    sde = mf.LinearSDE(A=0, K=lambda t: float(7 <= t % 24 < 8), D=1)
    result = mf.precision(sde, 24.0 * np.arange(366))
    assert_allclose([*result.floor, *result.share], [365**-0.5, 1 / 24], rtol=1e-7)


@pytest.mark.parametrize("wrong", [1.001, np.inf])
def test_a_floor_above_the_standard_error_is_not_reported(monkeypatch, wrong):
    monkeypatch.setattr("ietdmfc.diagnostics.exact.assessment.floor_errors", lambda *_: np.array([wrong]))
    with pytest.warns(mf.ModelWarning, match="floor is not known.*above"):
        result = mf.precision(mf.LinearSDE(A=0, K=1, D=1), [0, 1], target=1)
    assert np.isnan([result.floor, result.share]).all()
    assert result.needed["theta"].step == 1


@pytest.mark.parametrize(
    ("K", "end", "target", "steps"),
    [(lambda t: float(t % 24 < 12), 120, 0.13, 10), (lambda t: float(t < 1 / 3), 1, 1.74, 3)],
)
def test_the_step_is_the_longest_though_some_shorter_ones_fall_short(K, end, target, steps):
    # Only steps that end where K jumps come so near to the floor.
    result = mf.precision(mf.LinearSDE(A=0, K=K, D=1, T=end), np.linspace(0, end, 121), target=target)
    assert result.needed["theta"].step == pytest.approx(end / steps)
