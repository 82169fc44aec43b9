"""The posterior by the direct route: its numbers, its calibration, and what it refuses."""

import numpy as np
import pytest
from posteriors import CASES, SETS, around, bayes, case, integrate, moments, unconstrained
from scipy import stats

import ietdmfc as mf

pytestmark = pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.ErrorSetWarning")
TIMES = np.linspace(0, 1, 11)


def direct(name, error_set, agents=None, **options):
    return bayes(name, error_set, agents, route="direct", **options)


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("name", CASES)
def test_moments_and_intervals_equal_a_product_rule(name, kind):
    result, free = direct(name, SETS[kind]), unconstrained(name)
    window = around(result)
    nodes, weights = integrate(SETS[kind], free.params, free.cov_params(), window)
    mean, cov = moments(nodes, weights)
    tolerance = 1e-4 + result.numerical_error
    assert tolerance < 1e-3
    assert np.abs((result.params - mean) / result.bse).max() < tolerance
    assert np.abs((result.cov_params() - cov) / np.outer(result.bse, result.bse)).max() < tolerance
    for end, probability in zip(result.conf_int(0.07)[0], (0.035, 0.965), strict=True):
        assert weights[nodes[:, 0] <= end].sum() == pytest.approx(probability, abs=0.01)
    np.testing.assert_allclose(result.cdf(result.conf_int()[:, 1]), 0.975, atol=1e-5)
    assert result.route == "direct"
    assert "direct route" in str(result.summary())


def test_the_hard_cases_are_hard():
    five, far = unconstrained("five"), unconstrained("far")
    assert five.cov_params()[0, 1] / five.bse.prod() < -0.97
    for error_set in SETS.values():
        assert 2 * (far.llf - unconstrained("far", error_set=error_set).llf) > 20**2


@pytest.mark.parametrize("error_set", [None, mf.Box(-500, 500), mf.Ball(500)])
def test_out_of_reach_of_the_edge_it_is_the_gaussian(error_set):
    result, free = direct("five", error_set), unconstrained("five")
    np.testing.assert_allclose(result.conf_int(), free.conf_int(), rtol=1e-8)
    np.testing.assert_allclose(
        result.mean_field(0.06).conf_int(0.3), free.mean_field(0.06).conf_int(0.3), rtol=1e-7
    )
    assert result.llf == pytest.approx(free.llf)


def test_a_gaussian_prior_adds_its_information():
    free, prior = unconstrained("five"), mf.GaussianPrior([8, 11], [[2, 0.5], [0.5, 1]])
    informations = np.linalg.inv([free.cov_params(), prior.cov])
    cov = np.linalg.inv(informations.sum(axis=0))
    mean = cov @ (informations[0] @ free.params + informations[1] @ prior.mean)
    np.testing.assert_allclose(direct("five", None, prior=prior).params, mean)
    result = direct("five", SETS["ball"], prior=prior)
    expected = moments(*integrate(SETS["ball"], mean, cov, around(result)))
    np.testing.assert_allclose(result.params, expected[0], atol=1e-4)
    np.testing.assert_allclose(result.cov_params(), expected[1], atol=1e-4)


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("size", [2, 3])
def test_it_is_calibrated_and_the_untruncated_gaussian_is_not(kind, size):
    error_set = {
        "box": mf.Box(-1, 2),
        "ball": mf.Ball(1),
        "ellipsoid": mf.Ellipsoid(np.eye(size) + 0.8),
        "polytope": mf.Polytope(np.vstack([-np.eye(size), np.ones(size)]), 1),
    }[kind].sized(size)
    model = mf.LinearSDE(A=-np.eye(size), K=np.tri(size), D=2).transitions(TIMES)
    theta = error_set.sample(3000 if size == 2 else 300, 1)
    paths = model.simulate(0.0, theta, seed=2)

    above = mf.fit(model, paths).params > error_set.interior

    def least_p_value(error_set):
        ranks = mf.fit(model, paths, method="bayes", route="direct", error_set=error_set, seed=3).cdf(theta)
        # A posterior's ranks are uniform given any fact about the data; the Gaussian's only on average.
        halves = [ranks[above[:, k] == side, k] for k in range(size) for side in (True, False)]
        return min(stats.kstest(half, "uniform").pvalue for half in halves)

    assert least_p_value(error_set) > 1e-4 > least_p_value(None)


def test_the_mean_field_is_the_image_of_the_draws():
    result = direct("five", SETS["polytope"])
    offset, belief_gain, weights = (part[-1] for part in case("five")[0].mean_field)
    values = offset + 10 * belief_gain[0] + result.draws(20_000, seed=0) @ weights[0]
    field = result.mean_field()
    assert abs(field.params[0] - values.mean()) < 4 * field.bse[0] / np.sqrt(len(values))
    assert (values < field.conf_int()[0, 0]).mean() == pytest.approx(
        0.025, abs=4 * np.sqrt(0.025 / len(values))
    )


def test_a_finite_population_adds_its_own_noise_to_the_mean_field():
    model = mf.example("paper").transitions(2 * TIMES, finite=2)
    path = model.simulate(0.0, [10, 10], belief=10.0, seed=0)
    free = mf.fit(model, path, belief=10.0).mean_field()

    def field(error_set):
        options = {"method": "bayes", "route": "direct", "seed": 0}
        return mf.fit(model, path, belief=10.0, error_set=error_set, **options).mean_field()

    np.testing.assert_allclose(field(mf.Box(-50, 50)).conf_int(), free.conf_int(), rtol=1e-7)
    # With θ all but known, that noise is what is left.
    assert 1e-2 < field(mf.Box(10 - 1e-6, 10 + 1e-6)).bse[0] < free.bse[0]


@pytest.mark.parametrize("prior", [None, mf.GaussianPrior(0, 1)])
@pytest.mark.parametrize("error_set", [None, mf.Box(-1, 1), mf.Ball(1)])
def test_what_the_data_do_not_identify_gets_no_number(error_set, prior):
    model = mf.LinearSDE(A=-1, K=[[1, 2]], D=0.01).transitions(TIMES)
    path = model.simulate(0.0, [0.1, 0.2], seed=0)
    with pytest.warns(mf.IdentificationWarning):
        result = mf.fit(model, path, method="bayes", route="direct", error_set=error_set, prior=prior)
    for numbers in (result.params, result.bse, result.conf_int(), result.cdf(0), result.draws(5)):
        assert np.isnan(numbers).all()
    total = result.linear([1, 2])
    assert total.bse[0] == pytest.approx(0.01, rel=0.01)
    assert abs(total.params[0] - 0.5) < 4 * total.bse[0]
    with pytest.raises(mf.NotIdentifiedError):
        result.linear([1, 0])


def test_agents_with_their_own_data_keep_their_places():
    model, paths = case("five", 4)
    paths = paths.copy()
    paths[1, 2], paths[2, 1:] = np.nan, np.nan
    options = {"belief": 10.0, "method": "bayes", "route": "direct", "error_set": SETS["box"]}
    with pytest.warns(mf.IdentificationWarning):
        result = mf.fit(model, paths, **options)
    values = 8.0 + np.arange(8).reshape(4, 2) / 2
    for k in (0, 1, 3):
        alone = mf.fit(model, paths[k], **options)
        np.testing.assert_allclose(result.conf_int()[k], alone.conf_int())
        np.testing.assert_allclose(result.cdf(values)[k], alone.cdf(values[k]))
    assert list(result.failures) == ["3"]
    assert np.isnan(result.params[2]).all()
    assert np.isnan(result.r_hat).all()
    assert "No estimate for agent 3" in str(result.summary())


def test_a_constant_is_certain():
    constant = direct("five", SETS["box"]).linear([[0, 0], [1, 0]], offset=3)
    assert constant.conf_int()[0].tolist() == [3, 3]
    assert constant.bse[0] == 0 < constant.bse[1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"route": "drect"}, "Did you mean 'direct'"),
        ({"drawz": 10}, "Did you mean 'draws'"),
        ({"draws": 0}, "at least 10"),
        ({"draws": 10**12}, "above the limit"),
        ({"prior": "flat"}, "GaussianPrior"),
        ({"prior": mf.GaussianPrior([0, 0, 0], 1)}, "list of 2"),
        ({"route": "direct", "estimate_noise": True}, 'route="pymc"'),
        ({"route": "direct", "chains": 2}, 'route="pymc"'),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(mf.InputError, match=cause):
        bayes("five", SETS["box"], **options)


def test_bad_questions_are_refused():
    result = direct("five", SETS["box"], agents=3)
    for question, cause in [
        (lambda: mf.GaussianPrior(0, 0), "positive definite"),
        (lambda: result.cdf([1, 2, 3]), "values must have shape"),
        (result.predict, "Say whose"),
        (lambda: result.predict(3), "no fitted agent"),
        (lambda: result.plot_trace(0), "keeps no chains"),
        (lambda: result.plot_joint(0, ["mean_error"]), "two different"),
    ]:
        with pytest.raises(mf.InputError, match=cause):
            question()


def test_predictive_checks_pass_the_model_and_catch_faults():
    model, paths = case("far", 60)
    options = {"belief": 10.0, "method": "bayes", "route": "direct", "check": False}
    shares = mf.fit(model, paths, **options).predictive_check(seed=0).to_frame()
    for name in ("size", "autocorrelation", "outlier"):
        assert stats.kstest(shares[name], "uniform").pvalue > 1e-3
    jolted = paths[0] + 0.1 * (np.arange(101) == 50)[:, None]
    assert mf.fit(model, jolted, **options).predictive_check(seed=0).to_frame()["outlier"][0] < 0.01
    quiet = mf.fit(model, case("quiet far")[1], **options).predictive_check(seed=0).to_frame()
    assert quiet["size"][0] > 0.99


def test_the_drawn_edge_encloses_a_posterior_that_hugs_it():
    from matplotlib.path import Path

    close = direct("quiet far", SETS["ellipsoid"]).plot_joint().axes[1]
    lines = {line.get_label(): line.get_xydata() for line in close.lines}
    assert Path(lines["error set Λ"]).contains_points(lines["posterior draws"]).mean() > 0.99


def test_predictions_spread_as_the_model_and_the_posterior_say():
    result, model = direct("five", SETS["box"]), case("five")[0]
    first = result.predict(count=4000, seed=0)[:, 1, 0]
    weights = model.design[0, 0]
    variance = model.cov[0, 0, 0] + weights @ result.cov_params() @ weights
    mean = model.offset[0, 0] + 10 * model.belief_gain[0, 0, 0] + weights @ result.params
    assert abs(first.mean() - mean) < 4 * np.sqrt(variance / 4000)
    assert first.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 4000))
