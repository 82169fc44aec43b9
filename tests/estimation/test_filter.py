"""The filter behind a sensor, against a dense joint Gaussian, statsmodels and closed forms."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from dense_states import DenseModel, random_model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ietdmfc as mf
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.state_space import Affine, Readout, Start
from ietdmfc.estimation.likelihood.joint import Readings, joint_evidence

NOISES = [(None, None), (1, None), (0, None), (None, 1), (None, 0)]
cases = st.tuples(
    st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.sampled_from(["diffuse", "given"])
)


def drawn(seed, n, p, start, noises=(None, None), count=9, gaps=0.2):
    rng = np.random.default_rng(seed)
    # Readings without noise of their own must not outnumber the noises of a step.
    p = min(p, n) if noises[1] is not None else p
    model = random_model(rng, n, p, count, start=start, noises=noises[0], sensor_noises=noises[1])
    path = model.simulate(rng.normal(size=n), [1, -1], belief=0.5, seed=rng)
    path[(rng.random(path.shape) < gaps) & (np.arange(count) < count - 6)[:, None]] = np.nan
    return model, path


def constant(times, flow, cov, H, noise, start_cov=None):
    """A model with nothing to estimate and the same matrices at every step."""
    steps, n, (p, r) = len(times) - 1, len(flow), np.shape(noise)
    nothing = np.zeros((steps, n, 0))
    mean = Affine(np.zeros(n), nothing[0], nothing[0])
    return mf.GaussianTransitions(
        np.asarray(times, dtype=float),
        np.tile(np.asarray(flow, dtype=float), (steps, 1, 1)),
        np.zeros((steps, n)),
        nothing,
        nothing,
        np.tile(np.asarray(cov, dtype=float), (steps, 1, 1)),
        (),
        readout=Readout(
            np.broadcast_to(H, (steps + 1, p, n)),
            np.zeros((steps + 1, p)),
            np.broadcast_to(noise, (steps + 1, p, r)),
        ),
        start=None
        if start_cov is None
        else Start(mean, np.asarray(start_cov, dtype=float), np.empty((n, 0))),
    )


@settings(max_examples=60)
@given(cases, st.sampled_from(NOISES), st.sampled_from([0, 0.4]))
def test_a_fit_equals_the_dense_one(case, noises, gaps):
    model, path = drawn(*case, noises, gaps=gaps)
    estimate, cov, llf = DenseModel(model, 0.5).estimate(path)
    fit = mf.fit(model, path[None], belief=0.5, check=False)
    assert_allclose((fit.params[0] - estimate) / fit.bse[0], 0, atol=1e-6)
    assert_allclose(fit.cov_params()[0], cov, rtol=1e-6)
    assert fit.llf[0] == pytest.approx(llf, abs=1e-6)


@given(cases)
def test_results_do_not_change_with_the_units(case):
    model, path = drawn(*case)
    rng = np.random.default_rng(case[0])
    x, y = 10.0 ** rng.integers(-7, 8, model.size), 10.0 ** rng.integers(-7, 8, model.dimension)
    H, offset, noise = model.readout
    start = model.start and Start(
        Affine(x * model.start.mean.offset, *(x[:, None] * part for part in model.start.mean[1:])),
        model.start.cov * np.outer(x, x),
        model.start.diffuse,
    )
    scaled = replace(
        model,
        flow=model.flow * np.outer(x, 1 / x),
        offset=model.offset * x,
        belief_gain=model.belief_gain * x[:, None],
        design=model.design * x[:, None],
        cov=model.cov * np.outer(x, x),
        readout=Readout(H * np.outer(y, 1 / x), offset * y, noise * y[:, None]),
        start=start,
    )
    one, other = (mf.fit(*given, belief=0.5, check=False) for given in ((model, path), (scaled, path * y)))
    assert_allclose((other.params - one.params) / one.bse, 0, atol=1e-7)
    assert_allclose(other.bse, one.bse, rtol=1e-7)
    one, other = one.states(), other.states()
    assert_allclose((other.mean / x - one.mean) / one.std_error, 0, atol=1e-6)
    assert_allclose(other.std_error / x, one.std_error, rtol=1e-6)


def test_agents_with_their_own_times_equal_their_own_fits_and_add_up():
    pairs = [drawn(seed, 2, 2, "given", count=8 + seed % 5) for seed in range(30)]
    models, paths = zip(*pairs, *pairs[:3], strict=True)
    beliefs = np.linspace(0, 1, len(models))
    batch = mf.fit(list(models), paths, belief=beliefs, check=False)
    laws = [DenseModel(*given).regression(path) for *given, path in zip(models, beliefs, paths, strict=True)]
    for k in (0, 7, 31):
        assert_allclose(batch.params[k], DenseModel(models[k], beliefs[k]).estimate(paths[k])[0], rtol=1e-7)

    information = sum(X.T @ np.linalg.solve(cov, X) for _, X, cov in laws)
    estimate = np.linalg.solve(information, sum(X.T @ np.linalg.solve(cov, y) for y, X, cov in laws))
    pooled = mf.fit(list(models), paths, belief=beliefs, method="pooled", check=False)
    edges = np.cumsum([0, *map(len, paths)])
    readings = Readings(np.concatenate(paths), edges, np.arange(33) % 30, beliefs[:, None])
    joint = joint_evidence(Stack.of(models[:30]), readings)
    assert_allclose([pooled.params, joint.estimate[0]], [estimate, estimate], rtol=1e-8)
    llf = -(joint.rows * np.log(2 * np.pi) + joint.log_det + joint.rss[0]) / 2
    assert llf == pytest.approx(pooled.llf, abs=1e-8)


@pytest.mark.slow
def test_the_unrolled_loops_agree_with_the_general_ones():
    times = np.arange(1200.0)
    model = constant(times, [[0.9, 0.2], [-0.3, 0.8]], [[0.1, 0.05], [0.05, 0.2]], [[1.0, 0]], [[0.3]])
    path = model.simulate([0, 0], [], seed=1)
    joint = joint_evidence(
        Stack.of([model]), Readings(path, np.array([0, 1200]), np.zeros(1, int), np.empty((1, 0)))
    )
    assert_allclose(joint.response, mf.fit(model, path, check=False).innovations()[2:, 0], atol=1e-12)


def test_statsmodels_exact_diffuse_filter_and_smoother_agree():
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    flow, cov, H = (
        np.array([[1, 1, 0], [0, 1, 0], [0, 0, 0.7]]),
        np.diag([0.1, 0.01, 1]),
        np.array([[1.0, 0, 1]]),
    )
    model = constant(np.arange(40), flow, cov, H, [[0.5]])
    path = model.simulate([3, 1, 0], [], seed=2)
    path[[1, 9, 10, 39]] = np.nan
    theirs = KalmanSmoother(
        1, 3, design=H, obs_cov=[[0.25]], transition=flow, selection=np.eye(3), state_cov=cov
    )
    theirs.bind(path.copy())
    theirs.initialize_diffuse()
    theirs = theirs.smooth()
    fit = mf.fit(model, path, check=False)
    assert fit.llf == pytest.approx(theirs.llf_obs[theirs.nobs_diffuse :].sum(), abs=1e-9)
    smoothed, filtered = fit.states(), fit.states(filtered=True)
    assert_allclose(smoothed.mean, theirs.smoothed_state.T, atol=1e-8)
    assert_allclose(smoothed.std_error**2, np.diagonal(theirs.smoothed_state_cov), atol=1e-8)
    assert_allclose(filtered.mean[3:], theirs.filtered_state.T[3:], atol=1e-8)
    assert np.isnan(filtered.mean[:3]).all()


def exact_innovations(model, path):
    """The textbook filter in rational arithmetic, for one reading and a given start at zero."""
    exact = np.vectorize(Fraction, otypes=[object])
    (H, _, noise), cov = model.readout, exact(model.start.cov)
    mean, found = exact(np.zeros(model.size)), []
    for j, reading in enumerate(exact(path[:, 0])):
        if j:
            flow = exact(model.flow[j - 1])
            mean, cov = flow @ mean, flow @ cov @ flow.T + exact(model.cov[j - 1])
        h = exact(H[j, 0])
        error, variance = reading - h @ mean, h @ cov @ h + Fraction(noise[j, 0, 0]) ** 2
        mean, cov = mean + cov @ h * error / variance, cov - np.outer(cov @ h, cov @ h) / variance
        found.append(float(error) / float(variance) ** 0.5)
    return found


@pytest.mark.parametrize(("wide", "noise"), [(1e16, 1e-2), (1e10, 1e-6), (1.0, 1e-9)])
def test_a_very_wide_start_and_a_very_small_noise_cost_no_digits(wide, noise):
    flow = [[1, 0.3, 0.045], [0, 1, 0.3], [0, 0, 0.9]]
    model = constant(
        np.arange(12), flow, np.diag([0, 0, noise**2]), [[1, 0.5, 0]], [[noise]], wide * np.eye(3)
    )
    path = model.simulate(np.array([1, 2, 3]) * noise, [], seed=3)
    assert_allclose(
        mf.fit(model, path, check=False).innovations()[:, 0], exact_innovations(model, path), atol=1e-7
    )


@pytest.mark.slow
def test_a_million_readings_of_a_constant_give_their_mean():
    count = 10**6
    path = 5 + np.random.default_rng(0).normal(size=(count, 1))
    fit = mf.fit(constant(np.arange(count), [[1]], [[0]], [[1.0]], [[1.0]]), path, check=False)
    squares = ((path - path.mean()) ** 2).sum()
    assert fit.llf == pytest.approx(
        -((count - 1) * np.log(2 * np.pi) + np.log(count) + squares) / 2, abs=1e-5
    )
    states = fit.states([0, count - 1])
    assert_allclose(states.mean, path.mean(), rtol=1e-12)
    assert_allclose(states.std_error, 1e-3, rtol=1e-9)


@pytest.mark.parametrize("H", [[[1.0, 0]], [[0.3, 0.7]]])
def test_a_reading_that_earlier_ones_fix_is_refused(H):
    model = constant(np.arange(4), np.eye(2), np.zeros((2, 2)), H, [[0.0]], [[2, 0.3], [0.3, 1]])
    with pytest.raises(mf.InputError, match=r"t = 1 has no variance"):
        mf.fit(model, np.ones(4))


def test_a_parameter_that_a_diffuse_state_absorbs_gets_no_number():
    # A constant push on the position cannot be told from the unknown velocity.
    model = mf.LinearSDE(A=[[0, 1], [0, 0]], K=np.eye(2), D=[[0], [1]]).transitions(
        np.cumsum(np.arange(9) / 7)
    )
    model = model.observed(Readout(np.tile([1.0, 0], (9, 1, 1)), np.zeros((9, 1)), np.full((9, 1, 1), 0.1)))
    with pytest.warns(mf.IdentificationWarning, match="theta1"):
        fit = mf.fit(model, model.simulate([0, 1], [1, 1], seed=1))
    assert fit.identified.tolist() == [False, True]
    assert np.isfinite(fit.states().mean).all(axis=0).tolist() == [True, False]
    with pytest.raises(mf.NotIdentifiedError, match="unknown start"):
        mf.fit(replace(model, design=model.design[..., :1], parameters=("push",)), np.arange(9.0))
