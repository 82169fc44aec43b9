"""Studies of models with unknown coefficients."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from games import euler_transitions
from scipy import stats
from typesetting import assert_fits_the_page, needs_latex
from verdicts import ranked, row_of

import ietdmfc as mf
from ietdmfc.diagnostics.montecarlo.measures import Draws, quantile
from ietdmfc.diagnostics.montecarlo.quantiles import (
    ERROR_QUANTILE,
    error_correlation,
    error_ratio,
    quantile_measures,
)
from ietdmfc.diagnostics.montecarlo.trials import Trial
from ietdmfc.diagnostics.verdicts.rates import fit_rate
from ietdmfc.studies.compare.shortcuts import shortcuts_of
from ietdmfc.studies.consistency.unknown_designs import designs_of, has_floor
from ietdmfc.studies.framework.experiment import Experiment


def reverting(T, step):
    """An Ornstein–Uhlenbeck process that starts at its mean, with all three coefficients unknown."""
    return mf.Scenario(
        mf.LinearSDE(A="-kappa", b="kappa * mu", D="sigma", T=T),
        mf.Population(agents=1, state_mean=2),
        mf.Schedule(step),
        unknown={
            "kappa": mf.Unknown(start=0.5, lower=0, truth=1),
            "mu": mf.Unknown(start=0, truth=2),
            "sigma": mf.Unknown(start=1, lower=0, truth=0.5),
        },
    )


def walk(steps, noise=None, **bounds):
    """A Brownian motion with an unknown σ = 1 on [0, 1], behind a sensor if there is ``noise``."""
    return mf.Scenario(
        mf.LinearSDE(A=0, D="sigma", T=1),
        schedule=mf.Schedule(1 / steps),
        sensor=None if noise is None else mf.Sensor(noise=noise),
        unknown={"sigma": mf.Unknown(start=2, truth=1, **{"lower": 0} | bounds)},
    )


def realised(model, paths, belief, rng):
    """σ from the sum of squared increments, with its exact chi-square interval."""
    steps = len(model.times) - 1
    sigma = np.sqrt((np.diff(paths[..., 0]) ** 2).sum(axis=1, keepdims=True))

    def conf_int(alpha):
        return sigma[..., None] * np.sqrt(steps / stats.chi2.isf([alpha / 2, 1 - alpha / 2], steps))

    return SimpleNamespace(params=sigma, bse=sigma / np.sqrt(2 * steps), conf_int=conf_int)


def test_a_failed_fit_is_an_infinite_error_and_a_miss():
    estimate = np.r_[np.linspace(-1, 1, 90), np.full(10, np.nan)][:, None]
    ends = estimate[..., None] - np.inf, estimate[..., None] + 2
    measures = quantile_measures(Draws(np.zeros((100, 1)), estimate, np.nan * estimate, *ends), 0)
    assert measures["coverage"].value == 0.9
    assert measures["error_quantile"].value == pytest.approx(80 / 90, abs=0.02)


def test_errors_with_no_mean_have_a_ratio_whose_mcse_is_its_spread():
    rng = np.random.default_rng(0)
    reference = rng.standard_cauchy((60, 400))
    own = 0.6 * reference + 1.4 * rng.standard_cauchy(reference.shape)
    ratios, mcse = np.array([*map(error_ratio, own, reference)]).T
    assert np.median(ratios) == pytest.approx(2, abs=4 * 1.25 * mcse.mean() / np.sqrt(60))
    assert ratios.std() == pytest.approx(mcse.mean(), rel=3 / np.sqrt(2 * 60))


def test_a_rate_from_shared_paths_has_an_interval_that_covers():
    rng, sizes, hits = np.random.default_rng(1), 4.0 ** np.arange(4), []
    for _ in range(300):
        errors = (rng.standard_t(2, 200) + 0.3 * rng.standard_normal((4, 200))) * sizes[:, None] ** -0.25
        error, mcse = np.array([quantile(np.abs(row), ERROR_QUANTILE) for row in errors]).T
        shared, apart = (fit_rate(sizes, error, mcse, tie) for tie in (error_correlation(errors), None))
        hits.append(
            (shared.lower < -0.25 < shared.upper, (shared.upper - shared.value) / (apart.upper - apart.value))
        )
    coverage, narrowing = np.mean(hits, axis=0)
    assert coverage > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300)
    assert narrowing < 0.7


def test_an_estimator_is_never_told_the_truth_and_may_be_the_users_own():
    def curious(model, paths, belief, rng):
        assert (model.unknown["sigma"].truth, model.unknown["sigma"].start) == (None, 2)
        return realised(model, paths, belief, rng)

    study = mf.compare_study(walk(40), replications=20, estimators={"realised": curious})
    assert "failures" not in study.tables
    assert row_of(study, "realised").error_ratio == pytest.approx(1, abs=1e-3)
    rows = study.tables["measures"].frame.query("estimator == 'mle'")
    assert list(rows.cramer_rao) == pytest.approx(1 / np.sqrt(2 * np.array([40, 10])), rel=1e-4)


@pytest.mark.slow
def test_an_estimator_of_theta_alone_is_scored_on_theta():
    scenario = replace(walk(20), model=mf.LinearSDE(A=0, K=1, D="sigma", T=1, theta=3))

    def slope(model, paths, belief, rng):
        return SimpleNamespace(params=paths[:, -1] - paths[:, 0])

    study = mf.compare_study(scenario, replications=20, estimators={"slope": slope})
    rows = study.tables["measures"].frame.query("estimator == 'slope' and grid == 'fine'")
    assert rows[["n", "failed"]].to_numpy().tolist() == [[20, 0], [0, 0]]
    assert row_of(study, "slope")[["verdict", "out_of"]].tolist() == ["no difference shown", 2]


@pytest.mark.slow
def test_fits_that_fail_or_end_at_a_bound_are_counted_and_stay_in():
    def fragile(model, paths, belief, rng):
        if paths[0, -1, 0] > 0:
            raise RuntimeError("lost")
        return realised(model, paths, belief, rng)

    with pytest.warns(mf.DataWarning, match="lost"):
        study = mf.coverage_study(walk(10, lower=0.9), replications=80, estimators={"fragile": fragile})
    rows = study.summary().frame.set_index("interval")
    chance = stats.chi2.cdf(10 * 0.9**2, 10)
    assert rows.at_bound["wald"] == pytest.approx(80 * chance, abs=4 * np.sqrt(80 * chance * (1 - chance)))
    assert rows.failed["fragile"] == study.tables["failures"].frame.failed.sum() > 20
    assert rows.coverage["fragile"] <= 1 - rows.failed["fragile"] / 80
    assert ranked(study)["fragile"] == ["too low"]
    assert f"ended at a bound: {rows.at_bound['wald']} of 80 for wald" in study.finding


@pytest.mark.slow
def test_an_estimator_that_fails_too_often_is_worse_and_not_untested():
    def fragile(model, paths, belief, rng):
        return SimpleNamespace(params=np.where(paths[:, -1] > 0, np.nan, 1.0))

    with pytest.warns(mf.DataWarning, match=r"replications\. The first reason"):
        study = mf.compare_study(walk(10), replications=30, estimators={"fragile": fragile})
    assert ranked(study)["fragile"] == ["worse"]


@pytest.mark.slow
def test_an_estimate_on_a_curved_edge_is_at_a_bound():
    model = mf.LinearSDE(A=np.zeros((2, 2)), K=np.eye(2), D=[["sigma", 0], [0, "sigma"]], T=1, theta=[0, 0])
    study = mf.compare_study(replace(walk(20), model=model, error_set=mf.Ball(1)), replications=40)
    rows = study.summary().frame.query("estimator == 'mle' and estimand != 'sigma'")
    # The free estimate is N(0, I), which lies outside the unit circle with the chance exp(−1/2).
    assert list(rows.at_bound / 40) == pytest.approx([np.exp(-0.5)] * 4, abs=4 * 0.5 / np.sqrt(40))


@pytest.mark.filterwarnings("ignore::ietdmfc.DataWarning")
def test_what_is_not_identified_is_named_in_the_finding():
    unknown = {"a": mf.Unknown(start=1, truth=1), "b": mf.Unknown(start=1, truth=2), **walk(10).unknown}
    product = replace(walk(10), model=mf.LinearSDE(A=0, b="a * b", D="sigma", T=1), unknown=unknown)
    assert "does not identify a and b" in mf.compare_study(product, replications=2).finding


def test_an_unstable_model_gets_no_window_on_which_it_explodes():
    growing = replace(walk(20), model=mf.LinearSDE(A=5, D="sigma", T=1))
    windows = mf.normality_study(growing, replications=2).tables["windows"].frame.window
    assert list(windows) == pytest.approx([0.5, 1.0, 4.0])


def test_the_euler_family_is_the_euler_model_at_each_value():
    scenario = replace(
        reverting(1, 0.25),
        sensor=mf.Sensor(noise="error"),
        unknown={**reverting(1, 0.25).unknown, "error": mf.Unknown(truth=0.1)},
    )
    shortcuts = shortcuts_of(Experiment(scenario))
    found = shortcuts["euler"].with_unknowns(scenario.times).family(np.array([2.0, 3.0, 0.7, 0.2]))
    expected = euler_transitions(mf.LinearSDE(A=-2, b=6, D=0.7), scenario.times)
    for name in ("flow", "offset", "cov"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name))
    np.testing.assert_allclose(found.readout.noise, 0.2)
    assert shortcuts["no sensor noise"].with_unknowns(scenario.times).parameters == ("kappa", "mu", "sigma")


@pytest.mark.slow
def test_ignoring_a_sensors_noise_inflates_the_diffusion():
    study = mf.compare_study(walk(200, noise=0.1), replications=30)
    assert ranked(study)["no sensor noise"] == ["worse"]
    row = study.summary().frame.query("estimator == 'no sensor noise' and grid == 'fine'").iloc[0]
    # Each squared increment gains twice the sensor's variance.
    assert 1 + row.bias == pytest.approx(np.sqrt(1 + 2 * 200 * 0.1**2), abs=4 * row.bias_mcse)


@pytest.mark.slow
def test_an_interrupted_study_resumes_and_stores_whole(tmp_path, monkeypatch):
    whole = mf.compare_study(walk(20, noise=0.1), replications=20)
    work, blocks = Trial.__call__, []

    def stopping(self, block):
        blocks.append(block)
        if len(blocks) == 3:
            raise KeyboardInterrupt
        return work(self, block)

    monkeypatch.setattr(Trial, "__call__", stopping)
    monkeypatch.setattr(mf.Study, "figures", lambda _: {})
    with pytest.raises(KeyboardInterrupt):
        whole.rerun(checkpoint=tmp_path / "work")
    stored = mf.load_study(whole.rerun(checkpoint=tmp_path / "work").save(tmp_path / "out"))
    assert len(blocks) == 5
    assert stored.summary().to_csv() == whole.summary().to_csv()
    assert str(stored.summary()) == str(whole.summary())


@pytest.mark.parametrize(
    ("function", "scenario", "options", "message"),
    [
        (
            mf.compare_study,
            replace(walk(5), unknown={"sigma": mf.Unknown(start=1)}),
            {},
            "true value of 'sigma'",
        ),
        (mf.consistency_study, walk(5), {"regimes": ["noise"]}, "Choose from frequency"),
        (mf.coverage_study, mf.example("ou"), {"bootstrap": 5}, "Leave out bootstrap"),
        (mf.calibration_study, walk(5), {}, "needs a proper prior"),
        (
            mf.calibration_study,
            replace(
                walk(5),
                model=mf.LinearSDE(A="rate", D=1, T=10),
                unknown={"rate": mf.Unknown(prior="Normal(0, 10)")},
            ),
            {},
            "at rate = .* which the priors drew",
        ),
        (mf.normality_study, walk(5).at_truth(), {}, "nothing to estimate"),
    ],
)
def test_refusals(function, scenario, options, message):
    with pytest.raises(mf.InputError, match=message):
        function(scenario, **options)


@pytest.mark.slow
def test_workers_change_no_number():
    alone, shared = (mf.compare_study(walk(20, noise=0.1), replications=20, jobs=jobs) for jobs in (1, 2))
    assert alone.summary().to_csv() == shared.summary().to_csv()


@pytest.mark.slow
def test_a_game_with_an_unknown_is_studied_among_its_agents():
    paper = mf.example("paper")
    scenario = replace(
        paper,
        model=replace(paper.model, D="sigma"),
        schedule=mf.Schedule(0.05),
        unknown={"sigma": mf.Unknown(start=0.3, lower=0, truth=0.1)},
    )
    study = mf.coverage_study(scenario, replications=20, finite=5)
    assert list(study.summary().frame.estimand) == ["mean_error", "private_error", "sigma"] * 2
    assert ranked(study).keys() == {"wald", "profile"}
    assert (study.summary().frame.coverage >= 0.75).all()


@pytest.mark.slow
def test_the_bootstrap_is_studied_when_asked():
    rows = mf.coverage_study(walk(5), replications=4, levels=[0.8], bootstrap=2).tables["levels"].frame
    assert dict(zip(rows.interval, rows.n, strict=True)) == {"wald": 4, "profile": 4, "bootstrap": 2}
    assert rows.coverage.notna().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ietdmfc.DataWarning")
def test_faster_sampling_finds_the_diffusion_and_a_longer_window_finds_all():
    study = mf.consistency_study(reverting(10, 0.25), replications=100, regimes=["frequency", "window"])
    frequency, window = study.results["verdicts"].values()
    assert frequency == {"kappa": "plateau", "mu": "plateau", "sigma": "consistent"}
    assert set(window.values()) == {"consistent"}
    assert list(study.figures()) == ["parameters"]


@pytest.mark.parametrize(("T", "step"), [(10, 0.05), (10, 0.001), (1000, 0.1)])
def test_the_designs_resolve_the_time_constant_whatever_the_schedule(T, step):
    experiment = Experiment(reverting(T, step))
    designs = designs_of(experiment, ["frequency", "window", "agents"])
    assert has_floor(experiment).tolist() == [True, True, False]
    assert max(one.model.times[1] for one in designs["frequency"].values()) < 0.3
    assert max(designs["window"]) > 100
    assert max(one.model.times[1] for one in designs["agents"].values()) < 1.5


def test_precision_tells_a_rate_that_has_levelled_off_from_a_diffusion_that_needs_more_steps():
    needed = mf.precision(reverting(10, 0.05), target=1e-3).needed
    assert "levelled off" in needed["kappa"].remark
    assert "more than" in needed["sigma"].remark


def test_behind_a_sensor_the_diffusion_has_no_floor():
    assert not has_floor(Experiment(walk(100, noise=0.1))).any()


@pytest.mark.slow
def test_behind_a_sensor_the_diffusion_is_found_at_the_fourth_root():
    row = mf.consistency_study(walk(100, noise=0.1), replications=300, regimes=["frequency"]).summary().frame
    assert row.verdict[0] == "consistent"
    assert row.rate[0] == pytest.approx(-0.25, abs=2 * (row.rate_upper[0] - row.rate[0]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ietdmfc.DataWarning")
def test_the_bias_and_the_skew_of_a_rate_fade_with_the_window():
    study = mf.normality_study(reverting(10, 0.05), replications=150)
    rows = study.tables["windows"].frame.query("estimand == 'kappa'")
    assert list(rows.window) == pytest.approx([10, 40, 160])
    # From 40,000 paths of 200 steps, the mean of the estimate is 1.48 κ at κT = 10.
    assert rows.bias.iloc[0] == pytest.approx(0.48, abs=4 * rows.bias_mcse.iloc[0])
    assert rows.bias.is_monotonic_decreasing
    assert rows.skewness.iloc[0] > rows.skewness.iloc[-1]
    assert list(study.figures()) == ["fading", "windows"]


@pytest.mark.slow
@needs_latex
@pytest.mark.parametrize("kind", ["compare", "coverage", "consistency", "normality", "calibration"])
def test_every_table_fits_a_page_and_the_report_is_written(kind, tmp_path):
    study = getattr(mf, f"{kind}_study")(walk(40, noise=0.1, upper=3), replications=20)
    assert_fits_the_page(study.tables.values(), tmp_path)
    assert "<img" in study.save(tmp_path / "out").read_text(encoding="utf-8")
