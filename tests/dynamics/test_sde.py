"""Transitions of linear SDEs against Van Loan's method, an ODE solver and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from direct_integration import step_law
from numpy.testing import assert_allclose
from scipy.linalg import expm

from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.dynamics.integrators import collocation
from ietdmfc.dynamics.sde import LinearSDE


@pytest.fixture(params=["series", "collocation"])
def sde(request):
    """Builds an SDE for each of the two integrators: a function of time sends constants to the second."""

    def build(A, **rest):
        return LinearSDE(A=A if request.param == "series" else lambda t: A, **rest)

    return build


@pytest.mark.parametrize("noises", [1, 3, 5])
def test_against_van_loan(sde, noises):
    rng = np.random.default_rng(noises)
    A, K, D, b = (rng.standard_normal(shape) for shape in [(3, 3), (3, 2), (3, noises), 3])
    times = [-1.0, -0.99, -0.4, 1.5]
    model = sde(A, K=K, D=D, b=b).transitions(times)
    for j, h in enumerate(np.diff(times)):
        block = expm(h * np.block([[-A, D @ D.T], [0 * A, A.T]]))
        forced = expm(h * np.block([[A, K, b[:, None]], [np.zeros((3, 6))]]))[:3]
        assert_allclose(np.column_stack([model.flow[j], model.design[j], model.offset[j]]), forced, rtol=1e-9)
        assert_allclose(model.cov[j], block[3:, 3:].T @ block[:3, 3:], rtol=1e-9)
        assert np.linalg.eigvalsh(model.cov[j])[0] > 0


@pytest.mark.parametrize("rate", [1e-9, 1.0, 1e8])
@pytest.mark.parametrize("h", [1e-14, 1e-3, 30.0, 1e9])
def test_ornstein_uhlenbeck_at_any_rate_and_gap(sde, rate, h):
    model = sde(-rate, K=2, D=3).transitions([0, h])
    assert_allclose(model.flow[0], np.exp(-rate * h), rtol=1e-9, atol=1e-13)
    assert_allclose(model.design[0], -2 * np.expm1(-rate * h) / rate, rtol=1e-9)
    assert_allclose(model.cov[0], -9 * np.expm1(-2 * rate * h) / (2 * rate), rtol=1e-9)


def test_a_slow_mode_keeps_its_digits_beside_a_fast_one(sde):
    fast, slow = 1e7, 1e-3
    rates, vectors = np.array([fast, slow]), np.array([[1, 1], [0, 1.0]])
    inverse = np.linalg.inv(vectors)
    times = np.array([0, 1e-8, 1, 1e3, 1e6])
    model = sde([[-fast, fast - slow], [0, -slow]], K=1, D=1).transitions(times)
    for j, h in enumerate(np.diff(times)):
        sums = rates[:, None] + rates
        cov = vectors @ (inverse @ inverse.T * -np.expm1(-sums * h) / sums) @ vectors.T
        assert_allclose(model.flow[j], vectors * np.exp(-rates * h) @ inverse, rtol=1e-8, atol=1e-12)
        assert_allclose(model.design[j], vectors * (-np.expm1(-rates * h) / rates) @ inverse, rtol=1e-8)
        assert_allclose(model.cov[j], cov, rtol=1e-8)


@pytest.mark.parametrize("n", [2, 4])
@pytest.mark.parametrize("h", [1e-9, 1.0, 1e5])
def test_noise_reaches_every_link_of_a_chain_of_integrators(sde, n, h):
    model = sde(np.eye(n, k=1), K=1, D=np.eye(n)[:, -1:]).transitions([0, h])
    depth = np.arange(n)[::-1]
    factorials = np.array([1, 1, 2, 6])[depth]
    powers = depth[:, None] + depth + 1
    assert_allclose(model.cov[0], h**powers / powers / np.outer(factorials, factorials), rtol=1e-9)
    assert_allclose(model.noise_root[0] @ model.noise_root[0].T, model.cov[0], rtol=1e-12)


def test_many_turns_of_an_oscillator(sde):
    h = 200.0
    model = sde([[0, 1], [-1, 0]], K=1, D=1).transitions([0, h])
    assert_allclose(model.flow[0], [[np.cos(h), np.sin(h)], [-np.sin(h), np.cos(h)]], atol=1e-9)
    assert_allclose(model.cov[0], h * np.eye(2), atol=1e-9 * h)


def test_a_forcing_that_cancels_over_a_step_leaves_no_residue(sde):
    assert not sde([[0, 1], [-1, 0]], K=1, D=1).transitions(2 * np.pi * np.arange(4)).design.any()
    assert not sde([[0, 3], [-1 / 3, 0]], K=1, D=1).transitions([0, 4 * np.pi]).design.any()
    assert not LinearSDE(A=0, K=np.sin, D=1).transitions(2 * np.pi * np.arange(4)).design.any()


VARYING = {
    "A": lambda t: np.array([[-1 - t, np.sin(3 * t)], [t**2, -0.5]]),
    "K": lambda t: np.array([[1, np.cos(5 * t), 0], [t, 0, np.exp(-t)]]),
    "D": lambda t: np.array([[0.1 * t], [1 + np.sin(t)]]),
    "b": lambda t: np.array([t, 1.0]),
}


@pytest.mark.parametrize(
    "times", [[0, 0.001, 0.4, 3], np.r_[np.linspace(0, 0.5, 300), 0.6, 3]], ids=["few", "many"]
)
def test_varying_coefficients_against_an_ode_solver(times):
    model = LinearSDE(**VARYING).transitions(times)

    def forcing(t):
        return np.column_stack([VARYING["K"](t), VARYING["b"](t)])

    for j, step in list(enumerate(pairwise(times)))[-12:]:
        flow, forced, cov = step_law(VARYING["A"], forcing, VARYING["D"], *step)
        assert_allclose(model.flow[j], flow, rtol=1e-8, atol=1e-12)
        assert_allclose(np.column_stack([model.design[j], model.offset[j]]), forced, rtol=1e-8, atol=1e-12)
        assert_allclose(model.cov[j], cov, rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize("jump", [1.0, 1 + 1e-6, 1.234567, 1.999])
def test_a_jump_at_or_between_observations(jump):
    model = LinearSDE(A=0, K=lambda t: float(t >= jump), D=lambda t: 1.0 + (t >= jump)).transitions([0, 1, 2])
    assert_allclose(model.design.ravel(), [0, 2 - jump], rtol=1e-7)
    assert_allclose(model.cov.ravel(), [1, 1 + 3 * (2 - jump)], rtol=1e-8)


@pytest.mark.parametrize("steps", [1, 100, 300])
@pytest.mark.parametrize("name", "AKDb")
def test_a_switch_in_any_coefficient_joins_two_constant_models(name, steps):
    rng, times = np.random.default_rng(steps), np.arange(steps + 1.0)
    # A switch in the last hundredths of a step lies before the first collocation node.
    for share in [0.98, 0.999, 0.001, *rng.uniform(size=3)]:
        before = {key: rng.normal(size=2 if key == "b" else (2, 2)) for key in "AKDb"}
        after = before | {name: rng.normal(size=before[name].shape)}
        step = steps // 2
        switch = step + share

        def switching(t, switch=switch, before=before, after=after):
            return (before if t < switch else after)[name]

        model = LinearSDE(**before | {name: switching}).transitions(times)
        first = LinearSDE(**before).transitions([step, switch])
        second = LinearSDE(**after).transitions([switch, step + 1])
        flow = second.flow[0]
        assert_allclose(model.flow[step], flow @ first.flow[0], atol=2e-8)
        assert_allclose(model.design[step], flow @ first.design[0] + second.design[0], atol=2e-8)
        assert_allclose(model.offset[step], flow @ first.offset[0] + second.offset[0], atol=2e-8)
        assert_allclose(model.cov[step], flow @ first.cov[0] @ flow.T + second.cov[0], rtol=1e-8, atol=2e-8)


@pytest.mark.parametrize(("early", "late"), [(-0.1, -1.0), (0.0, -1e4), (-1e4, -0.1), (-2.0, 0.0)])
def test_a_rate_that_switches_just_before_each_observation(early, late):
    model = LinearSDE(A=lambda t: early if t % 1 < 0.98 else late, K=1, D=1).transitions(np.arange(101.0))
    spells = [(early, 0.98), (late, 0.02)]
    first, second = (np.expm1(rate * length) / rate if rate else length for rate, length in spells)
    assert_allclose(model.flow.ravel(), np.exp(0.98 * early + 0.02 * late), atol=1e-9)
    assert_allclose(model.design.ravel(), first * np.exp(0.02 * late) + second, rtol=1e-8)


@pytest.mark.parametrize("steps", [1, 10, 300])
def test_a_correlation_that_changes_under_constant_variances(steps):
    def cross(correlation):
        def noise(t):
            return [[1, 0], [correlation(t), np.sqrt(1 - correlation(t) ** 2)]]

        return LinearSDE(A=np.zeros((2, 2)), K=1, D=noise).transitions(np.arange(steps + 1.0)).cov[0, 0, 1]

    assert cross(lambda t: 0.9 if t < 0.3 else -0.9) == pytest.approx(0.9 * 0.3 - 0.9 * 0.7, abs=1e-8)
    assert cross(lambda t: 0.8 * np.cos(14 * np.pi * t) * (t < 1)) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("hour", "hours"), [(6, 8), (2.2, 1), (11.3, 1), (19.5, 1)])
def test_a_daily_shift_between_daily_observations(hour, hours):
    shifts = LinearSDE(A=0, K=lambda t: 1.0 + (hour <= 24 * t % 24 < hour + hours), D=1)
    assert_allclose(shifts.transitions(np.arange(261.0)).design.ravel(), 1 + hours / 24, rtol=1e-8)


def test_the_times_of_one_agent_do_not_hide_a_pulse_from_another():
    pulsed = LinearSDE(A=0, K=1, D=1, b=lambda t: 20.0 * (0.79 < t < 0.84))
    own = pulsed.transitions_for([[0, 1, 2], [5], [100, 101]])[0]
    assert_allclose(own.offset.ravel(), [1, 0], rtol=1e-7)


@pytest.mark.parametrize("start", [0.1, 0.4321, 0.77])
def test_a_pulse_of_a_hundredth_of_the_window_is_not_stepped_over(start):
    model = LinearSDE(A=0, K=lambda t: float(start < t < start + 0.01), D=1).transitions([0, 1])
    assert model.design.item() == pytest.approx(0.01, rel=1e-7)


def test_a_stiff_system_that_varies():
    # With K = −A the forced response is 1 − flow, however A varies.
    def rate(t):
        return 1e6 * (2 + np.sin(t))

    model = LinearSDE(A=lambda t: -rate(t), K=rate, D=lambda t: np.sqrt(2 * rate(t))).transitions(
        [0, 1e-7, 50]
    )
    flow = np.array([np.exp(-0.2 - 1e6 * 5e-15), 0])
    assert_allclose(model.flow.ravel(), flow, atol=1e-12)
    assert_allclose(model.design.ravel(), 1 - flow, rtol=1e-9)
    assert_allclose(model.cov.ravel(), 1 - flow**2, rtol=1e-9)


def test_times_far_from_zero(sde):
    times = np.array([0, 0.25, 1, 60])
    near, far = (sde(-0.5, K=1, D=1).transitions(origin + times) for origin in (0, 1.7e9))
    assert_allclose(far.design, near.design, rtol=1e-10)


def test_a_function_may_reuse_its_array():
    work = np.zeros((1, 1))

    def loading(t):
        work[:] = t
        return work

    assert LinearSDE(A=0, K=loading, D=1).transitions([0, 2]).design.item() == pytest.approx(2)


def test_grids_integrated_together_are_those_integrated_apart(sde):
    model, grids = sde([[-1, 2], [0, -3]], K=1, D=1, b=1), [[0, 1, 5], [2.0], [-3, 0.5]]
    for together, grid in zip(model.transitions_for(grids), grids, strict=True):
        for name in ("times", "flow", "offset", "design", "cov"):
            assert_allclose(
                getattr(together, name), getattr(model.transitions(grid), name), rtol=1e-9, atol=1e-13
            )


def test_growth_beyond_floating_point_is_refused(sde):
    assert sde(1.0, K=1, D=1).transitions([0, 100]).flow.item() == pytest.approx(np.exp(100), rel=1e-8)
    with pytest.raises(NumericalError, match="between t = 1 and t = 2000"):
        sde(1.0, K=1, D=1).transitions([0, 1, 2000])


def test_coefficients_too_rough_to_integrate_are_refused(monkeypatch):
    monkeypatch.setattr(collocation, "MOST_PIECES", 200)
    with pytest.raises(NumericalError, match="too fast, or too roughly"):
        LinearSDE(A=0, K=lambda t: np.sin(1e9 * t), D=1).transitions([0, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"T": -1}, "T must be one number above zero"),
        ({"K": [1, 2]}, "K must be a matrix"),
        ({"A": np.eye(2), "D": np.eye(3)}, "D must be a matrix"),
        ({"theta": [1, 2]}, "theta must be one number or a list of 1"),
        ({"parameters": "a"}, "1 different names"),
        ({"K": [[1, 2]], "parameters": ["a", "a"]}, "2 different names"),
        ({"K": np.ones((1, 129))}, "129 parameters is above the limit"),
        ({"A": lambda t: np.nan if 0.4 < t < 0.6 else 0}, r"A\(.*\) is not finite"),
        ({"K": lambda t: np.ones((1, 1 + (t > 0.5)))}, "Keep one shape"),
        ({"b": lambda t: None if 0.4 < t < 0.6 else 1}, "b must hold real numbers"),
        ({"D": lambda t: (0.5 - t) ** 0.5}, "D must hold real numbers"),
    ],
)
def test_bad_coefficients_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        LinearSDE(**{"A": 0, "K": 1, "D": 1} | changes).transitions([0, 1])
