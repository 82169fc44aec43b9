"""Plans and advice where the error set binds, and the forecast is only that of least squares."""

import warnings
from itertools import combinations

import pytest
from closed_loop import paper
from command import invoke

import ietdmfc as mf
from ietdmfc.controller.planning.descent import descend, spread_out


def test_the_search_finds_the_least_of_a_function_with_a_narrow_valley():
    def loss(indices):
        return (indices[0] - 37) ** 2 + 1000 * (indices[1] - indices[0] - 3) ** 2

    assert descend((2, 5), 100, lambda schedules: min(schedules, key=loss)) == (37, 40)


@pytest.mark.parametrize(("count", "steps"), [(1, 3), (2, 60), (5, 1000), (8, 10)])
def test_the_search_starts_from_schedules_on_the_grid(count, steps):
    for indices in spread_out(count, steps):
        assert len(indices) == count
        assert list(indices) == sorted(set(indices) & set(range(1, steps)))


@pytest.mark.slow
def test_a_simulated_plan_is_as_good_as_the_best_exact_one():
    scenario = paper(20, step=0.2, modify_at=(), D=0.3)
    plan = mf.plan(scenario, 2, estimator="carry", simulate=True, replications=100)
    with warnings.catch_warnings(action="ignore"):
        regrets = {
            pair: mf.forecast(scenario, estimator="carry", modify_at=pair).regret
            for pair in combinations(scenario.times[2:-1].tolist(), 2)
        }
    assert regrets[plan.modify_at] < 1.002 * min(regrets.values())
    assert abs(plan.regret - regrets[plan.modify_at]) < 4 * plan.regret_mcse
    assert not plan.exact


@pytest.mark.slow
def test_workers_do_not_change_a_simulated_plan():
    scenario = paper(10, step=0.25, modify_at=(), error_set=mf.Box(-12, 12))
    alone, shared = (mf.plan(scenario, 1, simulate=True, replications=16, jobs=jobs) for jobs in (1, 2))
    assert (alone.modify_at, alone.regret) == (shared.modify_at, shared.regret)


@pytest.mark.slow
def test_a_simulated_plan_gains_a_fifth_among_twelve_bayesian_agents(reports):
    scenario = mf.load_scenario(reports / "twelve.toml")
    plan = mf.plan(scenario, 2, estimator="bayes", simulate=True, replications=64)
    assert mf.run(scenario, estimator="bayes", modify_at=plan.modify_at, replications=600).regret <= 0.118


def test_advice_from_least_squares_says_so_and_a_run_that_refutes_it_is_silent(reports):
    scenario, options = (
        mf.load_scenario(reports / "twelve.toml"),
        {"estimator": "bayes", "modify_at": [0.15, 0.3]},
    )
    with pytest.warns(mf.ScheduleWarning, match="not exact.*plan --simulate"):
        expected = mf.forecast(scenario, **options)
    assert "not exact" in repr(expected)
    with warnings.catch_warnings(action="error"):
        run = mf.run(scenario, replications=40, **options)
    assert run.regret < mf.forecast(scenario, modify_at=[]).regret < expected.regret


def test_a_planned_run_gives_no_advice_but_that_of_its_simulation(reports):
    scenario = reports / "twelve.toml"
    planned = invoke("plan", scenario, "--modifications", 2, "--json").json
    assert any("forecast to do worse" in text for text in planned["warnings"])
    run = invoke("run", scenario, "--plan", 2, "--replications", 20, "--json").json
    assert not any("forecast to do worse" in text for text in run["warnings"])


def test_a_run_warns_of_harm_that_only_its_simulation_shows():
    def stubborn(model, paths, belief, rng):
        return mf.Method("wls")(model, paths, belief - 8, rng)

    with pytest.warns(mf.ScheduleWarning, match="did worse than never modifying"):
        run = mf.run(paper(20), estimator=stubborn, modify_at=[0.1, 0.2, 0.3], replications=10)
    assert run.forecast.regret < mf.forecast(paper(20), modify_at=[]).regret < run.regret


def test_a_run_does_not_call_intervals_too_narrow_that_cover():
    scenario = paper(100, T=10, step=0.1, modify_at=[4.0])

    def exact(model, paths, belief, rng):
        return mf.Method("wls")(scenario.transitions(model.times, finite=100), paths, belief, rng)

    with warnings.catch_warnings(action="ignore", category=mf.ScheduleWarning):
        warnings.simplefilter("error", mf.ModelWarning)
        mf.run(scenario, estimator=exact, replications=60)
        with pytest.raises(mf.ModelWarning, match="too small"):
            mf.run(scenario, estimator=mf.Method("wls"), replications=60)


def test_the_command(reports, tmp_path):
    path = tmp_path / "coarse.toml"
    path.write_text((reports / "twelve.toml").read_text().replace("step = 0.05", "step = 0.3"))
    found = invoke("plan", path, "--modifications", 1, "--simulate", "--replications", 8, "--json").json
    plan = mf.plan(mf.load_scenario(path), 1, simulate=True, replications=8)
    assert (found["modify_at"], found["regret"]) == (list(plan.modify_at), plan.regret)
    assert found["regret_mcse"] == plan.regret_mcse > 0
    for options in (["--simulate", "--limit"], ["--jobs", 2], ["--simulate", "--replications", 1]):
        assert invoke("plan", path, *options).code == 2
