"""A user's estimator that follows no more than the protocol, in a game that hides the mean error."""

from types import SimpleNamespace

import numpy as np
import pytest

import ietdmfc as mf

# P₁ = 1 and C = Q Γ make P₀ = P₁, so a path identifies only the private error and the mean field.
HIDDEN = mf.Scenario(
    mf.Game(A=0, B=1, R=1, Q=1, Gamma=0.5, C=0.5, Q_I_bar=1, D=0.1, T=1),
    mf.Population(agents=5, error_mean=3, error_cov=1),
    mf.Schedule(0.25, [0.5]),
)


def having(*members):
    """Least squares, whose result has only these members."""

    def estimator(model, paths, belief, rng):
        result = mf.Method("wls")(model, paths, belief, rng)
        belief[...] = np.nan
        return SimpleNamespace(**{name: getattr(result, name) for name in members})

    return estimator


BARE, WITH_COV = having("params", "bse", "conf_int"), having("params", "bse", "conf_int", "cov_params")


def test_coverage_is_that_of_least_squares_for_all_that_the_result_gives():
    own = {"bare": BARE, "with_cov": WITH_COV}
    study = mf.coverage_study(HIDDEN, replications=40, levels=[0.5], agents=[5], estimators=own)
    rows = study.summary().frame.set_index(["interval", "estimand"])[["coverage", "width"]]
    assert rows.loc["with_cov"].to_numpy() == pytest.approx(rows.loc["wald"].to_numpy())
    assert rows.loc["bare"].iloc[0].tolist() == pytest.approx(rows.loc["wald"].iloc[0].tolist())
    assert rows.loc["bare", "mean_field"].isna().all()
    assert "failures" not in study.tables
    assert "The mean field is untested for bare:" in study.finding


def test_consistency_and_the_controller_take_the_mean_field_from_what_is_identified():
    options = {"replications": 5, "regimes": ["noise"]}
    own, built_in = (mf.consistency_study(HIDDEN, estimator=one, **options) for one in (BARE, None))
    assert "failures" not in own.tables
    assert own.summary().frame.last_rmse[1:].tolist() == pytest.approx(
        built_in.summary().frame.last_rmse[1:].tolist()
    )
    own, built_in = (mf.run(HIDDEN, estimator=one, replications=2) for one in (BARE, "wls"))
    assert own.modifications.frame.state_rmse[0] == pytest.approx(built_in.modifications.frame.state_rmse[0])


def test_a_result_that_breaks_the_protocol_is_still_refused():
    with pytest.raises(mf.InputError, match="without bse"):
        mf.compare_study(HIDDEN, replications=5, estimators={"own": having("params")})
