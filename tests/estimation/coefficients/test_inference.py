"""What follows from a fit with unknowns: profiles, derived quantities, tests, checks and states."""

import pickle
from dataclasses import replace

import autoregression as ar
import numpy as np
import pandas as pd
import pytest
from autoregression import POSITIVE, quiet_fit
from scipy.optimize import minimize
from scipy.stats import binom, chi2
from statsmodels.tools.numdiff import approx_hess3

import ietdmfc as mf
from ietdmfc.estimation.coefficients.unknown_transitions import UnknownTransitions

pytestmark = pytest.mark.filterwarnings("ignore:The window is short")

TABLE = ar.draw(np.random.default_rng(0), window=60)
ESTIMATE, LLF = ar.regression(TABLE)


@pytest.fixture(scope="module")
def result():
    return quiet_fit(ar.scenario(), TABLE)


@pytest.mark.parametrize("alpha", [0.05, 0.001])
def test_profile_ends_have_the_critical_likelihood_ratio(result, alpha):
    kappa, mu, _ = result.conf_int(alpha)
    held = [{"slope": np.exp(-0.3 * end)} for end in kappa] + [{"mean": end} for end in mu]
    roots = [np.sqrt(2 * (LLF - ar.regression(TABLE, **one)[1])) for one in held]
    np.testing.assert_allclose(roots, np.sqrt(chi2.isf(alpha, 1)), atol=2e-3)


def test_the_profile_table_and_its_plot(result):
    frame = result.profile("kappa").frame
    expected = [ar.regression(TABLE, slope=np.exp(-0.3 * value))[1] for value in frame["value"]]
    np.testing.assert_allclose(frame["log_likelihood"], expected, atol=1e-3)
    assert frame["value"].min() < result.conf_int()[0, 0] < result.conf_int()[0, 1] < frame["value"].max()
    assert [ax.get_xlabel() for ax in result.plot_profiles().axes] == ["kappa", "mu", "sigma"]


def test_a_profile_does_not_depend_on_how_the_model_is_written(result):
    drift = quiet_fit(ar.scenario(b=0, K=1, unknown={"mu": None}), TABLE)
    np.testing.assert_allclose(drift.derive("theta / kappa").conf_int()[0], result.conf_int()[1], rtol=2e-4)
    np.testing.assert_allclose(drift.conf_int()[0], result.derive("kappa * mu").conf_int()[0], rtol=1e-3)
    spread = quiet_fit(ar.scenario(D="sigma * sqrt(2 * kappa)"), TABLE)
    derived = result.derive(sd="sigma / sqrt(2 * kappa)")
    np.testing.assert_allclose(derived.conf_int()[0], spread.conf_int()[2], rtol=1e-3)
    assert derived.bse[0] == pytest.approx(spread.bse[2], rel=1e-3)


def test_a_short_window_leaves_the_half_life_and_the_mean_open():
    table = ar.draw(np.random.default_rng(0), window=2)
    assert ar.signed_roots(table["x"].to_numpy(), 1.0) < 1.96
    with pytest.warns(mf.ModelWarning, match="--interval bootstrap"):
        short = quiet_fit(ar.scenario(), table)
    (lower, upper), mean, _ = short.conf_int()
    half_life = short.derive("half_life = log(2) / kappa")
    assert (lower, half_life.parameters) == (0, ("half_life",))
    np.testing.assert_allclose(half_life.conf_int()[0], [np.log(2) / upper, np.inf])
    assert half_life.bse[0] == pytest.approx(np.log(2) * short.bse[0] / short.params[0] ** 2, rel=1e-6)
    for end, side in zip(mean, (-1, 1), strict=True):
        ratio = 2 * (short.llf - ar.regression(table, mean=end if np.isfinite(end) else side * 1e5)[1])
        assert ratio == pytest.approx(3.8415, abs=0.01) if np.isfinite(end) else ratio < 3.8415


def test_a_steep_profile_is_not_taken_for_an_edge():
    rng = np.random.default_rng(0)
    table = [ar.draw(rng, 1) for _ in range(7)][-1]
    lower = quiet_fit(ar.scenario(), table).derive("sigma / sqrt(2 * kappa)").conf_int()[0, 0]
    direct = quiet_fit(ar.scenario(D="sigma * sqrt(2 * kappa)"), table).conf_int()[2, 0]
    assert lower == pytest.approx(direct, rel=1e-3)


@pytest.mark.parametrize("shift", [3, 3.027])
def test_a_ratio_whose_denominator_may_be_zero(shift):
    centred = quiet_fit(ar.scenario(), TABLE.assign(x=TABLE["x"] - shift))
    with pytest.warns(mf.ConvergenceWarning, match="denominator may be 0"):
        ends = centred.derive("1 / mu", "sigma / mu").conf_int()
    reciprocals = centred.derive("mu", "mu / sigma").conf_int()[:, 1]
    np.testing.assert_allclose(ends, [[1 / end, np.inf] for end in reciprocals], rtol=1e-3)


def test_a_rate_of_zero_has_an_infinite_half_life_with_a_lower_limit():
    rising = quiet_fit(
        ar.scenario(b=0, K=1, unknown={"mu": None}), TABLE.assign(x=np.exp(TABLE["t"] / 15) + TABLE["x"])
    )
    assert rising.at_bound.tolist() == [False, True, False]
    derived = rising.derive("log(2) / kappa", "sigma / kappa")
    assert derived.params.tolist() == [np.inf, np.inf]
    reciprocals = rising.derive("kappa / log(2)", "kappa / sigma").conf_int()[:, 1]
    np.testing.assert_allclose(derived.conf_int(), [[1 / end, np.inf] for end in reciprocals], rtol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("window", "steps"), [(200, 400), (100, 60)])
def test_a_long_window_draws_no_warning_however_sparse(window, steps):
    assert mf.fit_observations(
        ar.scenario(), ar.draw(np.random.default_rng(0), window, steps)
    ).converged.all()


def test_the_likelihood_ratio_of_nested_fits(result):
    test = result.lr_test(quiet_fit(ar.scenario().at({"mu": 2.8}), TABLE))
    statistic = 2 * (LLF - ar.regression(TABLE, mean=2.8)[1])
    assert (test.statistic, test.pvalue, test.df) == pytest.approx((statistic, chi2.sf(statistic, 1), 1))
    known = quiet_fit(ar.scenario().at([1, 3, 1]), TABLE)
    assert (result.lr_test(known).statistic, result.lr_test(known).df) == pytest.approx(
        (2 * (LLF - result.loglike([1, 3, 1])), 3)
    )
    with pytest.raises(mf.InputError, match="not of the same observations"):
        result.lr_test(quiet_fit(ar.scenario().at({"mu": 3}), TABLE * 2))
    with pytest.raises(mf.InputError, match="on the larger model"):
        quiet_fit(ar.scenario().at({"mu": 3}), TABLE).lr_test(result)


def test_loglike_takes_names_and_a_fit_can_be_pickled(result):
    copy = pickle.loads(pickle.dumps(result))
    assert copy.loglike({"sigma": ESTIMATE[2], "kappa": ESTIMATE[0], "mu": ESTIMATE[1]}) == pytest.approx(LLF)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.derive("h=log(2)/kapa"), "Did you mean 'kappa'"),
        (lambda result: result.derive("two=2"), "uses none of the parameters"),
        (lambda result: result.derive("a=mu", a="sigma"), "a name of its own"),
        (lambda result: result.conf_int(interval="envelope"), "Choose from profile, wald, bootstrap"),
        (lambda result: result.conf_int(interval="bootstrap", draws=20), "at least 39 draws"),
        (lambda result: result.mean_field(), "Only a game"),
        (lambda _: quiet_fit(ar.scenario(), TABLE, estimate_noise=True), "write the noise as one of them"),
        (lambda _: quiet_fit(ar.scenario(), TABLE, interval="wald"), "Ask the result"),
        (lambda _: quiet_fit(ar.scenario(), TABLE, start=3), "Did you mean 'starts'"),
    ],
)
def test_refusals(result, call, message):
    with pytest.raises(mf.InputError, match=message):
        call(result)


def test_a_forecast_counts_the_unknowns(result):
    kappa, mu, sigma = result.params
    decay, gap = np.exp(-2 * kappa), TABLE["x"].iloc[-1] - mu
    gradient = np.array([-2 * decay * gap, 1 - decay, 0])
    variance = sigma**2 * (1 - decay**2) / (2 * kappa) + gradient @ result.cov_params() @ gradient
    states = result.states([62])
    assert states.mean.item() == pytest.approx(mu + decay * gap)
    assert states.std_error.item() == pytest.approx(np.sqrt(variance), rel=1e-5)
    assert states.upper.item() == pytest.approx(states.mean.item() + 1.959964 * np.sqrt(variance), rel=1e-5)


def test_a_state_whose_scale_is_not_identified_gets_no_number():
    scenario = ar.scenario(sensor=mf.Sensor(H="gain", noise=0.01), unknown={"gain": POSITIVE})
    with pytest.warns(mf.IdentificationWarning):
        assert np.isnan(quiet_fit(scenario, TABLE).states([10, 20]).mean).all()


def test_the_checks_reject_a_missing_sensor():
    rng = np.random.default_rng(0)
    table = ar.draw(rng, 40, 800)
    table["x"] += 0.4 * rng.standard_normal(len(table))
    with pytest.warns(mf.ModelWarning, match="reject the model"):
        mf.fit_observations(ar.scenario(), table)
    noisy = ar.scenario(sensor=mf.Sensor(noise="error"), unknown={"error": POSITIVE})
    assert not quiet_fit(noisy, table).check().rejected


def test_the_size_of_the_residuals_is_tested_only_if_the_fit_did_not_choose_it(result):
    assert "chi-square" not in result.check().pvalues
    too_quiet = ar.scenario().at({"sigma": ESTIMATE[-1] / 2})
    assert quiet_fit(too_quiet, TABLE).check().pvalues["chi-square"] < 1e-6


@pytest.mark.slow
def test_the_checks_keep_their_false_alarm_rate():
    rng = np.random.default_rng(0)
    alarms = sum(quiet_fit(ar.scenario(), ar.draw(rng, 20, 100)).run_checks(0.1).rejected for _ in range(150))
    assert alarms <= binom.ppf(0.995, 150, 0.1)


@pytest.mark.filterwarnings("error")
def test_the_estimator_for_loops_is_quiet():
    scenario, rng = ar.scenario(), np.random.default_rng(1)
    tables = [ar.draw(rng, 5, 50) for _ in range(2)]
    times = tables[0]["t"].to_numpy()
    model = UnknownTransitions(scenario.family([times]), scenario.unknown, times, tuple(scenario.unknown), 1)
    paths = np.stack([table[["x"]].to_numpy() for table in tables])
    estimate = mf.Method("mle", interval="wald")(model, paths, None, rng)
    np.testing.assert_allclose(estimate.params, [ar.regression(table)[0] for table in tables], rtol=1e-4)
    np.testing.assert_allclose(estimate.conf_int()[..., 1], estimate.params + 1.959964 * estimate.bse)
    assert mf.Method("pooled")(model, paths, None, rng).params.shape == (3,)


@pytest.fixture(scope="module")
def observer(cases):
    return mf.load_scenario(cases / "observer.toml"), pd.read_csv(cases / "observer.csv")


@pytest.mark.slow
def test_the_costs_of_a_game_are_identified_only_up_to_their_scale(observer):
    scenario, table = observer
    scenario = scenario.at({"coupling": -1, "sigma": 0.1, "spread": 1.4})
    costs = {name: f"{getattr(scenario.model, name).item()} * cost" for name in ("Q", "Q_I_bar", "Q_bar")}
    scaled = replace(
        scenario,
        model=replace(scenario.model, R="cost", **costs),
        unknown={**scenario.unknown, "cost": POSITIVE},
    )
    with pytest.warns(mf.IdentificationWarning, match=r"do not identify weight, cost.*only weight / cost\."):
        result = quiet_fit(scaled, table, belief="unknown")
    np.testing.assert_allclose(
        result.params[:2], quiet_fit(scenario, table, belief="unknown").params[:2], rtol=1e-4
    )


def test_the_mean_field_counts_the_unknowns(observer):
    scenario, table = observer
    result = quiet_fit(scenario, table, belief="unknown")

    def mean_field(params):
        offset, _, design = scenario.family([[0, 1.0]], observer=True)(params[2:]).mean_field
        return (offset[1] + design[1] @ params[:2]).item()

    steps = 1e-3 * np.diag(result.bse)
    gradient = np.array(
        [mean_field(result.params + step) - mean_field(result.params - step) for step in steps]
    ) / (2e-3 * result.bse)
    estimate = result.mean_field(1.0)
    assert estimate.params.item() == pytest.approx(mean_field(result.params))
    assert estimate.bse.item() == pytest.approx(np.sqrt(gradient @ result.cov_params() @ gradient), rel=1e-3)


@pytest.mark.slow
def test_a_finite_population_tends_to_the_limit(observer):
    limit, many, few = (quiet_fit(*observer, belief="unknown", finite=size) for size in (None, 10**7, 60))
    np.testing.assert_allclose(many.params, limit.params, rtol=1e-3)
    # If these 60 are everyone, the mean error is their own, and no spread of a sample's mean is in it.
    assert few.converged
    assert not np.allclose(few.bse[:2], limit.bse[:2], rtol=0.05)


@pytest.mark.slow
def test_one_agent_of_a_game_against_a_general_optimiser():
    paper = mf.example("paper")
    unknown = {"sigma": POSITIVE, "coupling": mf.Unknown(-0.5, upper=0)}
    scenario = replace(paper, model=replace(paper.model, D="sigma", C="coupling"), unknown=unknown)
    result = mf.fit_observations(scenario, mf.simulate(paper, seed=1).query("agent == 2"), check=False)
    params, errors = result.params[0], result.bse[0]
    axes = np.linalg.cholesky(result.cov_params()[0])
    hessian = approx_hess3(np.zeros(4), lambda move: result.loglike(params + axes @ move), 2e-4)
    np.testing.assert_allclose(-hessian, np.eye(4), atol=0.03)

    def loss(move, mean_error):
        return 2 * (result.llf[0] - result.loglike([mean_error, *(params + errors * np.append(0, move))[1:]]))

    for end in result.conf_int()[0, 0]:
        best = minimize(loss, np.zeros(3), (end,), bounds=[(-9, 9), (-5, 5), (-5, 2.5)])
        assert best.fun == pytest.approx(3.8415, abs=0.02)
