import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from planted import LeastSquares
from scipy import stats

import ietdmfc as mf

PAPER = mf.example("paper")
TIMES = np.linspace(0, 2, 11)
MODEL = PAPER.transitions(TIMES)
PLAIN = {"paper": mf.Condition(MODEL, *PAPER.typical())}
# The standard errors of the paper's example on ten steps, from its Fisher information.
EXACT = np.array([0.187500, 0.101444])


def agrees(measure, expected):
    return np.abs(measure.value - expected) < 4 * measure.mcse


def run(estimators, conditions=PLAIN, **options):
    return mf.monte_carlo(conditions, estimators, **{"replications": 600, "seed": 0} | options)


@pytest.fixture(scope="module")
def study():
    estimators = {"mle": mf.Method(), "biased": LeastSquares(bias=0.1), "narrow": LeastSquares(scale=0.8)}
    conditions = {"paper": mf.Condition(MODEL, *PAPER.typical(), mean_field=True)}
    return run(estimators, conditions, replications=40_000, levels=(0.95, 0.5))


def test_a_sound_estimator_meets_its_theory(study):
    for level in study.levels:
        found = study.measures("paper", "mle", level)
        assert agrees(found["bias"], 0).all()
        assert agrees(found["relative_error_se"], 0).all()
        assert agrees(found["coverage"], level).all()
        np.testing.assert_allclose(found["model_se"].value[:2], EXACT, rtol=1e-5)


def test_a_planted_bias_is_caught(study):
    found = study.measures("paper", "biased")
    assert not agrees(found["bias"], 0)[:2].any()
    assert agrees(found["bias"], 0.1)[:2].all()
    assert not agrees(found["coverage"], 0.95)[:2].any()
    shifted = stats.norm.cdf(1.959964 - 0.1 / EXACT) - stats.norm.cdf(-1.959964 - 0.1 / EXACT)
    assert agrees(found["coverage"], [*shifted, np.nan])[:2].all()
    assert agrees(found["bias_eliminated_coverage"], 0.95).all()
    assert agrees(study.paired("paper", "biased", "mle")["mse_difference"], 0.1**2)[:2].all()
    assert agrees(study.paired("paper", "mle", "biased")["mse_difference"], -(0.1**2))[:2].all()


def test_standard_errors_a_fifth_too_small_are_caught(study):
    found = study.measures("paper", "narrow")
    assert agrees(found["relative_error_se"], -20).all()
    assert not agrees(found["coverage"], 0.95).any()
    assert agrees(found["coverage"], 2 * stats.norm.cdf(0.8 * 1.959964) - 1).all()


def test_estimators_see_the_same_paths_and_the_mean_field_follows_from_cov_params(study):
    own, other = study.draws("paper", "mle"), study.draws("paper", "narrow")
    assert own.lower.shape == (5000, 3, 2)
    np.testing.assert_allclose(own.estimate, other.estimate, rtol=1e-9)
    np.testing.assert_allclose(0.8 * own.std_error, other.std_error, rtol=1e-9)


def test_pooling_divides_the_error_by_the_root_of_the_agents():
    conditions = {"nine": mf.Condition(MODEL, 0, [10, 7], 8, pooled=9, mean_field=True)}
    found = run({"pooled": mf.Method("pooled")}, conditions, replications=400).measures("nine", "pooled")
    assert agrees(found["bias"], 0).all()
    assert agrees(found["rmse"], [*EXACT / 3, np.nan])[:2].all()
    assert agrees(found["coverage"], 0.95).all()


def test_the_limit_model_misjudges_two_agents_and_the_finite_one_does_not():
    two = PAPER.transitions(TIMES, finite=2)
    conditions = {
        name: mf.Condition(two, *PAPER.typical(), fitted=fitted, mean_field=True)
        for name, fitted in {"limit": MODEL, "exact": None}.items()
    }
    result = run({"mle": mf.Method()}, conditions, replications=20_000)
    assert not agrees(result.measures("limit", "mle")["coverage"], 0.95).any()
    assert agrees(result.measures("exact", "mle")["coverage"], 0.95).all()


def test_a_statistic_is_kept_beside_its_own_drawn_truth():
    conditions = {"prior": mf.Condition(MODEL, 0, mf.Box(-5, 5).sized(2).sample, 0)}
    rank = {"rank": lambda result, truth, rng: stats.norm.cdf(truth, result.params, result.bse)}
    estimators = {"sound": LeastSquares(), "narrow": LeastSquares(scale=0.8)}
    result = run(estimators, conditions, replications=4000, keep=3000, block=700, statistics=rank)
    sound, narrow = (result.draws("prior", name) for name in estimators)
    np.testing.assert_allclose(sound.statistics["rank"], stats.norm.cdf(-sound.error / sound.std_error))
    assert stats.kstest(sound.statistics["rank"][:, 0], "uniform").pvalue > 0.001
    assert stats.kstest(narrow.statistics["rank"][:, 0], "uniform").pvalue < 0.001


def test_a_replication_depends_on_its_seed_condition_and_number_alone():
    def estimates(conditions=PLAIN, name="paper", **options):
        return run({"a": LeastSquares()}, conditions, block=256, **options).draws(name, "a").estimate

    both = {"other": PLAIN["paper"]} | PLAIN
    np.testing.assert_allclose(estimates(both, replications=900)[:600], estimates(), rtol=1e-12)
    assert not np.isin(estimates(both, "other"), estimates()).any()
    assert not np.isin(estimates(seed=1), estimates()).any()
    assert len(np.unique(estimates()[:, 0])) == 600


def test_replay_gives_the_very_numbers_of_the_run():
    def noisy(model, paths, belief, rng):
        return LeastSquares(bias=rng.random((len(paths), 2)))(model, paths, belief, rng)

    result = run({"noisy": noisy, "mle": mf.Method()}, block=256)
    for number in (0, 300, 599):
        again = result.replay("paper", number)
        assert (again.draws["noisy"].estimate[0] == result.draws("paper", "noisy").estimate[number]).all()
        refit = mf.fit(MODEL, again.paths, belief=again.belief)
        np.testing.assert_allclose(refit.params[0], result.draws("paper", "mle").estimate[number])
    with pytest.raises(mf.InputError, match="0 to 599"):
        result.replay("paper", 600)


def test_exactly_the_replications_that_fail_are_counted_with_their_reasons():
    def fragile(model, paths, belief, rng):
        result = LeastSquares()(model, paths, belief, rng)
        if (result.params[:, 0] > 10.35).any():
            raise ArithmeticError("no <b>convergence</b>")
        result.params[result.params[:, 0] < 9.7, 1] = np.inf
        return result

    with pytest.warns(mf.DataWarning, match="'fragile' failed in"):
        result = run({"sound": LeastSquares(), "fragile": fragile}, block=256)
    sound = result.draws("paper", "sound").estimate
    raised, infinite = sound[:, 0] > 10.35, sound[:, 0] < 9.7
    assert result.failures().to_frame()[["failed", "first", "reason"]].values.tolist() == [
        [raised.sum(), raised.argmax(), "ArithmeticError: no <b>convergence</b>"],
        [infinite.sum(), infinite.argmax(), "The estimate of private_error is not finite."],
    ]
    assert result.failed("paper", "fragile").tolist() == [raised.sum(), (raised | infinite).sum()]
    left = [sound[~raised, 0].mean() - 10, sound[~raised & ~infinite, 1].mean() - 10]
    np.testing.assert_allclose(result.measures("paper", "fragile")["bias"].value, left)
    np.testing.assert_allclose(
        result.paired("paper", "fragile", "sound")["bias_difference"].value, 0, atol=1e-12
    )
    assert "ArithmeticError" in result.replay("paper", raised.argmax()).failures["fragile"]
    assert "&lt;b&gt;convergence" in result._repr_html_()


def test_endless_reasons_are_cut_short_and_still_counted():
    def broken(model, paths, belief, rng):
        raise ValueError(f"bad value {paths[0, -1, 0]}")

    with (
        pytest.warns(mf.DataWarning, match="100 of 100"),
        pytest.warns(mf.DataWarning, match="first 100 paths"),
    ):
        result = run({"broken": broken}, replications=100, block=100)
    failures = result.failures().to_frame()
    assert (len(failures), failures["failed"].sum()) == (21, 100)
    assert np.isnan(result.measures("paper", "broken")["coverage"].value).all()


def test_an_estimator_cannot_spoil_the_paths_of_the_next():
    def vandal(model, paths, belief, rng):
        paths *= 2
        belief += 1
        return LeastSquares()(model, paths, belief, rng)

    alone, after = run({"mle": mf.Method()}), run({"vandal": vandal, "mle": mf.Method()})
    assert not after.failed("paper", "vandal").any()
    assert (alone.draws("paper", "mle").estimate == after.draws("paper", "mle").estimate).all()


def test_an_estimators_warning_is_passed_on_once_and_is_never_a_failure():
    def uneasy(*arguments):
        warnings.warn("slow convergence", RuntimeWarning, stacklevel=1)
        return LeastSquares()(*arguments)

    with pytest.warns(mf.IetdmfcWarning, match="slow convergence") as caught:
        result = run({"uneasy": uneasy}, block=100)
    assert len(caught) == 1
    assert not result.failed("paper", "uneasy").any()


def test_results_load_back_whole(study, tmp_path):
    study.save(tmp_path / "run.npz")
    loaded = mf.MonteCarlo.load(tmp_path / "run.npz")
    assert loaded.table().to_csv() == study.table().to_csv()
    assert loaded.comparison("narrow").to_csv() == study.comparison("narrow").to_csv()
    assert (loaded.draws("paper", "mle").upper == study.draws("paper", "mle").upper).all()
    assert study.seconds("paper", "mle") > 0
    with pytest.raises(mf.InputError, match="no code and no timings"):
        loaded.seconds("paper", "mle")
    with pytest.raises(mf.InputError, match="exists"):
        study.save(tmp_path / "run.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "run.npz").read_bytes()[:-100])
    for name, message in {"cut.npz": "damaged", "absent.npz": "cannot be read"}.items():
        with pytest.raises(mf.InputError, match=message):
            mf.MonteCarlo.load(tmp_path / name)


def test_a_table_puts_each_figure_in_its_row(study):
    rows = study.table().to_frame().set_index(["estimator", "estimand", "level"])
    found = study.measures("paper", "narrow", 0.5)["coverage"]
    row = rows.loc["narrow", "private_error", 0.5]
    assert (row["coverage"], row["coverage_mcse"], row["n"]) == (found.value[1], found.mcse[1], 40_000)
    assert len(study.table(["bias"]).to_frame()) == 9


def test_the_progress_bar_stays_off_standard_output(capsys):
    run({"a": LeastSquares()}, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "600 of 600" in err


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        ("mle", {}, "must be a function"),
        (mf.Method("pooled"), {}, "pooled="),
        (lambda *_: np.zeros(2), {}, "without params"),
        (lambda *_: SimpleNamespace(params=np.zeros(2), bse=1, conf_int=None), {}, r"shape \(2,\)"),
        (mf.Method(), {"levels": [95]}, "between 0 and 1"),
        (mf.Method(), {"levels": []}, "at least one"),
        (mf.Method(), {"replications": 0}, "whole number"),
        (mf.Method(), {"replications": 10**10}, "above the limit"),
        (mf.Method(), {"seed": -1}, "seed"),
        (mf.Method(), {"jobs": 0}, "jobs"),
        (mf.Method(), {"jobs": 2, "scheduler": "inproc://unused"}, "Leave out jobs"),
        (mf.Method(), {"conditions": {}}, "at least one entry"),
        (mf.Method(), {"statistics": {"one": lambda *_: 1.0}}, "600 rows"),
    ],
)
def test_a_bad_design_is_refused(estimator, options, message):
    with pytest.raises(mf.InputError, match=message):
        run({"a": estimator}, **options)
