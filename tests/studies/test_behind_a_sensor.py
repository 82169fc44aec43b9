"""Conditions and studies behind a sensor, from an initial law, and with inputs."""

from dataclasses import replace

import numpy as np
import pytest
from verdicts import ranked, row_of

import ietdmfc as mf

TRACK = mf.Scenario(
    mf.LinearSDE(A=[[-0.5, 1], [0, -1]], K=[[0], [1]], D=[[0.1, 0], [0, 0.5]], T=10, theta=[2.0]),
    schedule=mf.Schedule(0.25),
    sensor=mf.Sensor(H=[[1, 0]], offset=3, noise=0.4),
)
STARTS = {
    "diffuse": TRACK,
    "stationary": replace(TRACK, initial=mf.Initial("stationary")),
    "given": replace(TRACK, initial=mf.Initial("given", mean=[5, -1], cov=4)),
}
GAME = replace(mf.example("paper"), schedule=mf.Schedule(0.25, [1.0]), sensor=mf.Sensor(noise=0.05))


def assert_exact(condition, method="wls", replications=3000):
    """The errors have the mean, the spread and the coverage that the fit states."""
    run = mf.monte_carlo({"one": condition}, {"fit": mf.Method(method)}, replications=replications, seed=1)
    measures = run.measures("one", "fit")
    for name, expected in (("bias", 0), ("relative_error_se", 0), ("coverage", 0.95)):
        assert (np.abs(measures[name].value - expected) < 4 * measures[name].mcse).all(), name


@pytest.mark.parametrize("scenario", STARTS.values(), ids=STARTS)
def test_a_condition_draws_the_readings_and_the_first_state(scenario):
    assert_exact(mf.Condition(scenario.transitions(), *scenario.typical()))


def test_the_first_reading_has_the_law_of_the_start_and_the_sensor():
    condition = mf.Condition(STARTS["given"].transitions(), None, 2.0)
    first = condition.draw(20_000, np.random.default_rng(0)).paths[:, 0, 0, 0]
    assert first.mean() == pytest.approx(5 + 3, abs=4 * np.sqrt(4.16 / 20_000))
    assert first.var() == pytest.approx(4 + 0.4**2, rel=4 * np.sqrt(2 / 20_000))
    with pytest.raises(mf.InputError, match="Give start"):
        mf.Condition(TRACK.transitions(), None, 2.0)


def test_inputs_go_into_a_condition_and_a_study_says_so():
    heated = mf.Scenario(
        mf.LinearSDE(A=-1, K="heater", D=1, T=5, theta=1),
        schedule=mf.Schedule(1),
        inputs={"heater": "constant"},
    )
    model = heated.transitions(inputs={"heater": [0, 1, 1, 0, 2, 0]})
    assert_exact(mf.Condition(model, *heated.typical()))
    with pytest.raises(mf.InputError, match="no data from which to take heater"):
        mf.coverage_study(heated)


@pytest.mark.parametrize("sensor", [None, GAME.sensor])
@pytest.mark.slow
def test_agents_pooled_from_one_population_have_the_exact_likelihood(sensor):
    scenario = replace(GAME, sensor=sensor)
    condition = mf.Condition(scenario.transitions(finite=4), *scenario.typical(), pooled=3, mean_field=True)
    assert_exact(condition, "pooled", replications=500)


def test_all_the_agents_of_a_population_average_to_its_mean_field():
    scenario = replace(GAME, sensor=None)
    model = scenario.transitions(finite=4)
    batch = mf.Condition(model, *scenario.typical(), pooled=4, mean_field=True).draw(
        5, np.random.default_rng(0)
    )
    np.testing.assert_allclose(batch.paths[:, :, -1, 0].mean(axis=1), batch.truth[:, -1], rtol=1e-6)
    with pytest.raises(mf.InputError, match="more than the 4 agents"):
        mf.Condition(model, *scenario.typical(), pooled=5)


def test_a_fit_that_ignores_the_sensors_noise_covers_too_rarely():
    study = mf.compare_study(STARTS["stationary"], replications=1000)
    assert row_of(study, "no sensor noise").undercovers > 0
    assert (row_of(study, "wls").undercovers, row_of(study, "wls").biased) == (0, 0)
    assert "differs" not in set(study.tables["measures"].frame.theory)


@pytest.mark.filterwarnings("ignore::ietdmfc.ModelWarning")
@pytest.mark.parametrize("scenario", [STARTS["given"], GAME], ids=["sde", "game"])
@pytest.mark.slow
def test_coverage_and_calibration_agree_with_theory(scenario):
    sizes = {"agents": [3]} if scenario is GAME else {}
    coverage = mf.coverage_study(scenario, replications=400, levels=[0.95], **sizes)
    assert set(coverage.tables["levels"].frame.theory) == {"agrees"}
    assert "failures" not in coverage.tables
    calibration = mf.calibration_study(scenario, replications=200, pymc_replications=0)
    assert ranked(calibration) == {"direct": ["no departure"]}


@pytest.mark.slow
def test_the_estimate_stays_normal_and_its_error_follows_theory():
    assert ranked(mf.normality_study(STARTS["stationary"], replications=600))["wls"] == ["no departure"]
    study = mf.consistency_study(STARTS["stationary"], replications=200)
    assert [one["theta"] for one in study.results["verdicts"].values()] == ["plateau"] + ["consistent"] * 3
    curves = study.tables["curves"].frame
    assert (np.abs(curves.rmse / curves.exact - 1) < 4.5 / np.sqrt(2 * 200)).all()


@pytest.fixture
def held(cases):
    scenario = mf.load_scenario(cases / "held.toml")
    return replace(scenario, schedule=mf.Schedule(0.1, [0.5], hold=True))


@pytest.mark.parametrize(("finite", "pooled"), [(None, None), (3, None), (3, 2)])
def test_a_condition_under_a_hold_has_the_exact_likelihood(held, finite, pooled):
    condition = mf.Condition(held.transitions(finite=finite), *held.typical(), pooled=pooled, mean_field=True)
    assert_exact(condition, "pooled" if pooled else "wls", replications=400 if pooled else 3000)


def test_a_fit_that_ignores_the_hold_is_biased(held):
    study = mf.compare_study(held, replications=300)
    assert (row_of(study, "wls").biased, row_of(study, "wls").undercovers) == (0, 0)
    assert min(row_of(study, "no hold").biased, row_of(study, "no hold").undercovers) > 0


@pytest.mark.slow
def test_the_other_studies_take_a_hold(held):
    assert ranked(mf.normality_study(held, replications=300))["wls"] == ["no departure"]
    coverage = mf.coverage_study(held, replications=200, levels=[0.95], agents=[])
    assert set(coverage.tables["levels"].frame.theory) == {"agrees"}
    verdicts = mf.consistency_study(held, replications=100, regimes=["frequency", "noise"]).results[
        "verdicts"
    ]
    assert [one["mean_error"] for one in verdicts.values()] == ["plateau", "consistent"]
    control = mf.control_study(held, replications=40, finite=10, noise=[], agents=[])
    assert set(control.tables["regret"].frame.theory) == {"agrees"}
