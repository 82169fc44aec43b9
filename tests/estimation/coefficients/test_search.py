"""The search: closed forms, units, bounds, ridges, failures and rival maxima."""

import autoregression as ar
import numpy as np
import pandas as pd
import pytest
from autoregression import POSITIVE, quiet_fit

import ietdmfc as mf
from ietdmfc.estimation.coefficients import ascent

pytestmark = pytest.mark.filterwarnings("ignore:The window is short")

TABLE = ar.draw(np.random.default_rng(0), window=60)
ESTIMATE, LLF = ar.regression(TABLE)


def test_even_steps_give_the_autoregression():
    result = quiet_fit(ar.scenario(), TABLE)
    assert result.parameters == ("kappa", "mu", "sigma")
    np.testing.assert_allclose(result.params, ESTIMATE, rtol=1e-6)
    assert result.llf == pytest.approx(LLF, abs=1e-9)
    assert (result.aic, result.bic) == pytest.approx((6 - 2 * LLF, 3 * np.log(200) - 2 * LLF))
    # The slope's variance is that of least squares, and κ = −log(slope) / step.
    x, slope = TABLE["x"].to_numpy(), np.exp(-0.3 * ESTIMATE[0])
    variance = np.var(x[1:] - slope * x[:-1]) / (200 * np.var(x[:-1]))
    assert result.bse[0] == pytest.approx(np.sqrt(variance) / slope / 0.3, rel=1e-3)


def test_a_linear_parameter_has_the_joint_information_of_an_unknown():
    linear = quiet_fit(ar.scenario(b=0, K="kappa", parameters=["mu"], unknown={"mu": None}), TABLE)
    searched, order = quiet_fit(ar.scenario(), TABLE), [1, 0, 2]
    assert linear.parameters == ("mu", "kappa", "sigma")
    np.testing.assert_allclose(linear.params[order], ESTIMATE, rtol=1e-6)
    np.testing.assert_allclose(linear.cov_params()[np.ix_(order, order)], searched.cov_params(), atol=1e-5)
    # In b = κμ, most of the uncertainty is that of κ, which a fit at a fixed κ leaves out.
    drift = quiet_fit(ar.scenario(b=0, K=1, unknown={"mu": None}), TABLE)
    assert drift.bse[0] == pytest.approx(searched.derive("kappa * mu").bse[0], rel=1e-3)


@pytest.mark.parametrize("start", [1, None])
@pytest.mark.parametrize(("length", "time"), [(1e6, 1e-5), (1e-7, 1e6)])
def test_units_do_not_matter_even_where_the_starts_ignore_them(length, time, start):
    unknown = dict.fromkeys(("kappa", "sigma"), mf.Unknown(start, lower=0))
    result = quiet_fit(ar.scenario(unknown=unknown), TABLE * [time, length])
    np.testing.assert_allclose(result.params, ESTIMATE * [1 / time, length, length / time**0.5], rtol=1e-4)


@pytest.mark.slow
def test_it_steps_back_from_where_a_stationary_start_does_not_exist():
    def fit(start):
        unknown = {"a": mf.Unknown(start), "mu": mf.Unknown(), "sigma": POSITIVE}
        model = mf.LinearSDE(A="a", b="-a * mu", D="sigma")
        return quiet_fit(mf.Scenario(model, initial=mf.Initial("stationary"), unknown=unknown), TABLE)

    from statsmodels.tsa.arima.model import ARIMA

    reference = ARIMA(TABLE["x"].to_numpy(), order=(1, 0, 0)).fit().llf
    assert [fit(start).llf for start in (-30, 2, None)] == pytest.approx([reference] * 3, abs=1e-5)


def test_a_model_that_exists_nowhere_is_refused_with_its_reason():
    with pytest.raises(mf.InputError, match=r"exists neither at the starts.*singular"):
        quiet_fit(ar.scenario(D="0 * sigma"), TABLE)


def test_a_model_may_be_a_python_function():
    def model(kappa, mu, sigma):
        return mf.LinearSDE(A=-kappa, b=kappa * mu, D=sigma)

    result = quiet_fit(mf.Scenario(model, unknown=ar.scenario().unknown), TABLE)
    np.testing.assert_allclose(result.params, ESTIMATE, rtol=1e-6)


def smooth_table():
    """Successive shocks are alike, which noise in the sensor would only make less so."""
    return TABLE.assign(x=TABLE["x"].rolling(2, min_periods=1).mean())


@pytest.mark.parametrize("error", [POSITIVE, mf.Unknown(1)], ids=["bounded", "unbounded"])
@pytest.mark.parametrize("noise", ["error", "sqrt(error)"])
def test_a_variance_of_zero_is_reported_as_that(noise, error):
    scenario = ar.scenario(sensor=mf.Sensor(noise=noise), unknown={"error": error})
    result = quiet_fit(scenario, smooth_table())
    assert result.at_bound.tolist() == [False, False, False, True]
    np.testing.assert_allclose(result.params, [*ar.regression(smooth_table())[0], 0], rtol=1e-5)
    assert np.isnan(result.bse).tolist() == result.at_bound.tolist()
    lower, upper = result.conf_int(interval="wald")[3]
    assert lower == 0
    assert 2 * (result.llf - quiet_fit(scenario.at({"error": upper}), smooth_table()).llf) == pytest.approx(
        3.8415, abs=0.01
    )
    assert "error is at its bound" in result.notes()[-1]


def test_an_upper_bound_and_the_error_set_hold_the_estimate():
    result = quiet_fit(ar.scenario(unknown={"kappa": mf.Unknown(lower=0, upper=0.5)}), TABLE)
    np.testing.assert_allclose(result.params, ar.regression(TABLE, slope=np.exp(-0.15))[0], rtol=1e-5)
    assert (result.at_bound[0], result.conf_int()[0, 1]) == (True, 0.5)

    scenario = ar.scenario(mf.Box(0, ESTIMATE[1] - 0.1), b=0, K="kappa", unknown={"mu": None})
    confined, (held, llf) = quiet_fit(scenario, TABLE), ar.regression(TABLE, mean=ESTIMATE[1] - 0.1)
    np.testing.assert_allclose(confined.params, held[[1, 0, 2]], rtol=1e-3)
    assert confined.active.any()
    lower, upper = confined.conf_int()[0]
    assert upper == pytest.approx(held[1])
    assert 2 * (llf - ar.regression(TABLE, mean=lower)[1]) == pytest.approx(3.8415, abs=0.01)
    assert quiet_fit(scenario, TABLE, method="wls").llf == pytest.approx([LLF])
    with pytest.warns(mf.ErrorSetWarning):
        quiet_fit(scenario, TABLE, error_set=mf.Box(-2, 1))


@pytest.mark.parametrize(
    ("rate", "named"),
    [("a * b", r"only a \* b\."), ("a / b^2", r"only a / b\^2\."), ("a + 2 * b", r"only a \+ 2 b\.")],
)
def test_what_cannot_be_told_apart_gets_no_number_and_is_named(rate, named):
    scenario = ar.scenario(
        A=f"-({rate})", b=f"({rate}) * mu", unknown={"kappa": None, "a": POSITIVE, "b": POSITIVE}
    )
    with pytest.warns(mf.IdentificationWarning, match=f"do not identify a, b.*{named}"):
        result = quiet_fit(scenario, TABLE)
    whole = quiet_fit(ar.scenario(), TABLE)
    assert np.isnan([*result.params[2:], *result.bse[2:], *result.conf_int()[2:].ravel()]).all()
    np.testing.assert_allclose(result.bse[:2], whole.bse[1:], rtol=1e-3)
    assert result.aic == pytest.approx(whole.aic)
    derived = result.derive(rate, "a - b")
    np.testing.assert_allclose(derived.conf_int(), [whole.conf_int()[0], [np.nan, np.nan]], rtol=1e-3)


def test_an_unknown_that_only_repeats_theta_takes_theta_with_it():
    with pytest.warns(mf.IdentificationWarning, match=r"only theta \+ mu\."):
        result = quiet_fit(ar.scenario(K=1, b="mu"), TABLE)
    assert result.identified.tolist() == [False, True, False, True]


def test_a_likelihood_that_rises_for_ever_gives_no_estimate():
    # With κ ≥ 0 the best account of an explosive path is a drift: κ → 0 and μ → ∞.
    table = TABLE.assign(x=TABLE["x"] + np.exp(TABLE["t"] / 15))
    with pytest.warns(mf.IetdmfcWarning, match="did not converge|do not identify kappa, mu"):
        result = quiet_fit(ar.scenario(), table, starts=2)
    assert np.isnan(result.params[:2]).all()


def test_a_search_that_is_cut_short_never_looks_converged(monkeypatch):
    monkeypatch.setattr(ascent, "MOST_STEPS", 1)
    with pytest.warns(mf.ConvergenceWarning, match="did not converge.*It stopped at kappa = .*other starts"):
        result = quiet_fit(ar.scenario(), TABLE)
    assert not result.converged
    assert np.isnan([result.llf, result.aic, *result.params, *result.bse, *result.conf_int().ravel()]).all()
    assert "did not converge" in str(result.summary())
    with pytest.raises(mf.NumericalError, match="did not converge"):
        result.states()


def test_the_time_of_a_step_is_not_searched_for():
    unknown = {"when": mf.Unknown(31, lower=0, upper=60), "size": mf.Unknown(1)}
    scenario = ar.scenario(sensor=mf.Sensor(offset="size * (t > when)"), unknown=unknown)
    with pytest.warns(mf.ConvergenceWarning, match="changes with when only in jumps"):
        result = quiet_fit(scenario, TABLE.assign(x=TABLE["x"] + 4 * (TABLE["t"] > 20)), starts=1)
    assert np.isnan(result.params).all()


def test_a_mirror_image_is_reported():
    with pytest.warns(mf.ConvergenceWarning, match="equally high maximum"):
        result = quiet_fit(ar.scenario(unknown={"sigma": mf.Unknown(-1)}), TABLE, starts=4)
    assert abs(result.params[2]) == pytest.approx(ESTIMATE[2])


def test_a_poor_local_maximum_is_left_and_listed():
    t = np.sort(np.random.default_rng(1).uniform(0, 12, 120))
    table = pd.DataFrame({"t": t, "x": np.sin(2 * t) + 0.1 * np.random.default_rng(2).standard_normal(120)})
    sensor = mf.Sensor(H=0, offset="sin(frequency * t)", noise="error")
    unknown = {"frequency": mf.Unknown(0.6, lower=0), "error": POSITIVE}
    scenario = mf.Scenario(mf.LinearSDE(A=-1, D=1), sensor=sensor, unknown=unknown)
    assert abs(quiet_fit(scenario, table, starts=1).params[0] - 2) > 0.5
    result = quiet_fit(scenario, table)
    assert result.params[0] == pytest.approx(2, abs=0.01)
    assert any(note.startswith("Another maximum") for note in result.notes())


def test_a_higher_maximum_on_a_bound_is_found():
    model = mf.LinearSDE(A=[["-rate", 0], [0, 0]], D=[["fast", 0], [0, "slow"]])
    unknown = {"rate": 4, "fast": 1.6, "slow": 0.8}
    unknown = {name: mf.Unknown(start, lower=0) for name, start in unknown.items()}
    scenario, rng = (
        mf.Scenario(model, sensor=mf.Sensor(H=[[1, 1]]), unknown=unknown),
        np.random.default_rng(10),
    )
    times = rng.uniform(0.05, 0.45, 50).cumsum()
    path = scenario.at([3, 2, 0.5]).transitions(times).simulate(np.zeros(2), [], seed=rng)
    table = pd.DataFrame({"t": times, "x": path[:, 0]})
    with pytest.warns(mf.ConvergenceWarning, match="another maximum, 0.59"):
        result = quiet_fit(scenario, table)
    assert result.llf == pytest.approx(quiet_fit(scenario.at({"slow": 0}), table).llf)


def test_a_coupling_of_zero_that_hides_a_state_is_not_compared_with_the_rest():
    model = mf.LinearSDE(A=[[-1, "c"], [0, -0.1]], D=[["sigma", 0], [0, 1]])
    table = TABLE.assign(x=TABLE["x"] + 0.3 * np.random.default_rng(1).standard_normal(201).cumsum())

    def fit(start):
        unknown = {"c": mf.Unknown(start), "sigma": POSITIVE}
        return quiet_fit(mf.Scenario(model, sensor=mf.Sensor(H=[[1, 0]]), unknown=unknown), table, starts=1)

    hidden, revealed = fit(0), fit(1)
    assert (hidden.nobs, hidden.llf) == pytest.approx((199, revealed.llf))
    with pytest.raises(mf.NumericalError, match="cannot be compared"):
        revealed.loglike([0, 1])


def test_each_agent_alone_and_the_pointer_to_pooling():
    rng = np.random.default_rng(3)
    tables = [ar.draw(rng, 20, steps).assign(agent=f"a{k}") for k, steps in enumerate((60, 2, 80))]
    with pytest.warns(mf.IdentificationWarning, match="No estimate for agent a1: 2 observation"):
        result = mf.fit_observations(ar.scenario(), pd.concat(tables), check=False)
    expected = [ar.regression(tables[0])[0], [np.nan] * 3, ar.regression(tables[2])[0]]
    np.testing.assert_allclose(result.params, expected, rtol=1e-5)
    assert result.converged.tolist() == [True, False, True]
    assert result.loglike(expected[2], agent="a2") == pytest.approx(result.llf[2])

    noise = mf.Scenario(mf.LinearSDE(A=0, D="sigma"), unknown={"sigma": POSITIVE})
    short = pd.concat([ar.draw(rng, 1, 5).assign(agent=k) for k in range(6)])
    with pytest.warns(mf.IdentificationWarning, match="--method pooled"):
        mf.fit_observations(noise, short, check=False)
    with pytest.raises(mf.NotIdentifiedError, match="--method pooled"):
        mf.fit_observations(ar.scenario(), short[short["t"] < 0.5])
