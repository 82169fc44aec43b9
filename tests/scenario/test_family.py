"""Scenarios with inputs and unknowns, by both routes, against an ODE solver, scipy and closed forms."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from direct_integration import step_law
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov

import ietdmfc as mf
from ietdmfc.dynamics import sde_steps
from ietdmfc.dynamics.formulas import expression_of, is_affine

pytestmark = pytest.mark.filterwarnings("error")
STEPS = ("flow", "offset", "design", "cov")


@pytest.fixture(params=["numpy", "compiled"])
def law(request):
    """The transitions of a scenario at given values, by each of the two routes."""

    def build(scenario, times, inputs=None, values=()):
        if request.param == "numpy":
            return scenario.at(values).transitions(times, inputs=inputs)
        return scenario.family([times], inputs)(values).split()[0]

    return build


def fast(times, **coefficients):
    return mf.Scenario(mf.LinearSDE(**coefficients)).family([times])()


@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_compiled_steps_against_van_loan(n):
    rng = np.random.default_rng(n)
    A, K, D, b = (rng.standard_normal(shape) for shape in [(n, n), (n, 2), (n, 2), n])
    times = np.cumsum(rng.exponential(0.2, 300))
    model = fast(times, A=A, K=K, D=D, b=b)
    for j, h in list(enumerate(np.diff(times)))[::13]:
        block = expm(h * np.block([[-A, D @ D.T], [0 * A, A.T]]))
        forced = expm(h * np.block([[A, K, b[:, None]], [np.zeros((3, n + 3))]]))[:n]
        assert_allclose(np.column_stack([model.flow[j], model.design[j], model.offset[j]]), forced, rtol=1e-9)
        assert_allclose(model.cov[j], block[n:, n:].T @ block[:n, n:], rtol=1e-9)


@pytest.mark.parametrize("units", [1.0, 1e9])
@pytest.mark.parametrize(
    ("A", "D"),
    [
        ([[-1e7, 1e7 - 1e-3], [0, -1e-3]], np.eye(2)),
        (np.eye(4, k=1), np.eye(4)[:, -1:]),
        ([[0, 1], [-1e-8, -1e-4]], [[0], [1]]),
        ([[-1e8, 0], [0, 0]], [[1], [0]]),
        (np.zeros((2, 2)), np.zeros((2, 1))),
    ],
    ids=["stiff", "integrators", "oscillator", "constant state", "nothing"],
)
def test_compiled_steps_are_as_accurate_as_the_series(A, D, units):
    scale = np.r_[np.ones(len(A) - 1), units][:, None]
    coefficients = {"A": scale * A / scale.T, "D": scale * D, "K": np.diag(scale[:, 0]), "b": scale[:, 0]}
    times = [0, 1e-14, 1e-8, 1e-3, 1, 30, 1e3, 1e5]
    found, wanted = fast(times, **coefficients), mf.LinearSDE(**coefficients).transitions(times)
    assert_allclose(found.flow / scale * scale.T, wanted.flow / scale * scale.T, rtol=1e-11, atol=1e-15)
    for name in STEPS[1:]:
        assert_allclose(getattr(found, name), getattr(wanted, name), rtol=1e-10)


def test_compiled_steps_leave_no_residue_and_refuse_an_overflow():
    assert not fast(2 * np.pi * np.arange(4), A=[[0, 3], [-1 / 3, 0]], K=1, D=1).design.any()
    for rate in (1.0, 1e308):
        with pytest.raises(mf.NumericalError, match="and t = 2000"):
            fast([1, 2000], A=rate, D=1)


CASES = {
    "constant inputs": {"b": ["u", "k"], "K": [["u^2"], [1]]},
    "ramps": {"b": ["k * u * v - t / 2", "(v + 1) / (2 + u^2)"], "K": [["v"], ["3 - t"]]},
    "matrices by row": {"A": [["-k - u^2", 1], ["u", -1]], "D": [["u"], [1]], "b": ["v", "t"]},
    "noise by row": {"D": [[0], ["k * u"]]},
    "curved forcing": {"b": ["v * t", "sin(k * t) + v^2"]},
    "matrices within a step": {"A": [["-k - v^2", "t"], ["u", -1]], "D": [["v"], [1]]},
}


@pytest.mark.parametrize("case", CASES)
def test_inputs_against_an_ode_solver(law, case):
    written = {"A": [["-k", 1], [-2, -0.3]], "K": [[0], [1]], "D": [[0], [1]], "b": [0, 0]} | CASES[case]
    kinds = {"u": "constant", "v": "linear"}
    scenario = mf.Scenario(mf.LinearSDE(**written), inputs=kinds, unknown={"k": {}})
    times = np.array([0, 0.01, 0.5, 3, 3.2])
    u, v = np.array([[1, -2, 0.5, 1, 9], [0.3, 2, -1, 1, 0]])
    model = law(scenario, times, {"u": u, "v": v}, [0.7])
    steps = sde_steps.SDESteps(
        scenario.model.formulas(0.0), scenario.family([times], {"u": u, "v": v}).timeline, repeatedly=False
    )
    assert steps.by_exponentials == (case not in ("curved forcing", "matrices within a step"))
    for j, step in enumerate(pairwise(times)):

        def at(key, t, j=j):
            names = {"k": 0.7, "t": t, "u": u[j], "v": np.interp(t, times, v), "sin": np.sin}
            entries = np.array(written[key], dtype=object)
            return np.vectorize(lambda entry: float(eval(str(entry).replace("^", "**"), names)))(entries)

        flow, forced, cov = step_law(
            lambda t: at("A", t),
            lambda t: np.column_stack([at("K", t), at("b", t)]),
            lambda t: at("D", t),
            *step,
        )
        assert_allclose(model.flow[j], flow, rtol=1e-8, atol=1e-11)
        assert_allclose(np.column_stack([model.design[j], model.offset[j]]), forced, rtol=1e-8, atol=1e-11)
        assert_allclose(model.cov[j], cov, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("A", "K", "alone"),
    [
        (-0.5, "sin(7 * t) * v", True),
        ("-u", "exp(-t / 9) + u", True),
        (-1e4, "cos(t)", True),
        (0, "t > 3.3217", True),
        (-1, "t >= 4", True),
        (0, "20.11 < t < 20.16", True),
        (-0.1, "abs(v)", True),
        (-1e13, "cos(t)", False),
        (0, "sin(2e3 * t)", False),
    ],
)
def test_a_curved_forcing_in_a_search_is_that_of_collocation(A, K, alone, monkeypatch):
    times = np.r_[np.arange(30.0), 29.01, 32] if alone else np.array([0, 0.5])
    u, v = np.random.default_rng(0).uniform([[0], [-1]], 1, (2, len(times)))
    scenario = mf.Scenario(mf.LinearSDE(A=A, K=K, b=1, D=1), inputs={"u": "constant", "v": "linear"})
    wanted = scenario.transitions(times, inputs={"u": u, "v": v})
    if alone:
        monkeypatch.delattr(sde_steps, "separate_steps")
    found = scenario.family([times], {"u": u, "v": v})()
    assert wanted.design.any()
    for name in STEPS:
        scale = np.abs(getattr(wanted, name)).max() if name != "flow" else 1
        assert_allclose(getattr(found, name), getattr(wanted, name), rtol=0, atol=3e-8 * scale)


def test_a_stiff_state_follows_a_ramp(law):
    scenario = mf.Scenario(mf.LinearSDE(A=-1e9, b="1e9 * v", D=1), inputs={"v": "linear"})
    model = law(scenario, [0, 1, 1e4], {"v": [0, 5, -3]})
    assert_allclose(model.offset.ravel(), [5 - 5e-9, -3 + 8e-9 / 9999], rtol=1e-13)


def test_a_rate_that_differs_on_every_row(law):
    rates = np.random.default_rng(0).lognormal(0, 3, sde_steps.MOST_SYSTEMS + 50)
    scenario = mf.Scenario(mf.LinearSDE(A="-u", K=1, D=1), inputs={"u": "constant"})
    model = law(scenario, np.arange(len(rates)), {"u": rates})
    assert_allclose(model.design.ravel(), -np.expm1(-rates[:-1]) / rates[:-1], rtol=1e-13)
    assert_allclose(model.cov.ravel(), -np.expm1(-2 * rates[:-1]) / (2 * rates[:-1]), rtol=1e-13)


@pytest.mark.parametrize("b", ["v", "v^2"])
def test_agents_at_the_same_times_keep_their_own_inputs(b):
    scenario = mf.Scenario(mf.LinearSDE(A=0, b=b, D=1), inputs={"v": "linear"})
    first, lone, second = scenario.transitions_for([[0, 1], [4], [0, 1]], inputs={"v": [0, 1, 7, 0, 3]})
    wanted = [1 / 2, 3 / 2] if b == "v" else [1 / 3, 3]
    assert_allclose([first.offset.item(), second.offset.item()], wanted)
    assert not lone.offset.size


@pytest.mark.parametrize("b", ["v", "v^2"])
def test_two_noisy_readings_at_one_time_are_a_step_that_does_nothing(law, b):
    sde = mf.LinearSDE(A=-1, b=b, D=1)
    inputs = {"v": [0, 1, 5, 2]}
    model = law(mf.Scenario(sde, sensor=mf.Sensor(noise=1), inputs={"v": "linear"}), [0, 1, 1, 2], inputs)
    assert [getattr(model, name)[1].item() for name in ("flow", "offset", "cov")] == [1, 0, 0]
    with pytest.raises(mf.InputError, match="need a sensor with noise"):
        law(mf.Scenario(sde, inputs={"v": "linear"}), [0, 1, 1, 2], inputs)


@pytest.mark.parametrize(
    ("text", "affine"),
    [
        ("a * t + exp(a) * (v - 1) / a", True),
        ("-(t - 8) * (g == 't')", True),
        ("t * v", False),
        ("1 / t", False),
        ("t^1", False),
        ("2^-t", False),
        ("abs(t)", False),
        ("t > 1", False),
        ("not t", False),
        ("a and t", False),
    ],
)
def test_which_expressions_are_affine(text, affine):
    assert is_affine(expression_of(text), frozenset("tv")) == affine


@pytest.mark.parametrize("units", [1.0, 1e8])
def test_a_stationary_start_against_scipy(law, units):
    scale = np.array([[1], [units], [1 / units]])
    A, D, K = np.array([[0, 1, 0], [-4, -0.01, 1], [0, 0, -1e3]]), np.array([[0], [1], [2.0]]), np.eye(3, 2)
    sde = mf.LinearSDE(A=scale * A / scale.T, D=scale * D, K=scale * K, b=scale[:, 0])
    mean, cov, diffuse = law(mf.Scenario(sde, initial=mf.Initial("stationary")), [0, 1]).start
    assert_allclose(cov / scale / scale.T, solve_continuous_lyapunov(A, -D @ D.T), rtol=1e-8, atol=1e-9)
    assert_allclose(mean.design / scale, -np.linalg.solve(A, K), atol=1e-9)
    assert_allclose(mean.offset / scale[:, 0], -np.linalg.solve(A, np.ones(3)), atol=1e-9)
    assert not diffuse.size


def test_each_agent_settles_under_its_own_constant_input():
    scenario = mf.Scenario(
        mf.LinearSDE(A="-u", b=6, D=2), initial=mf.Initial("stationary"), inputs={"u": "constant"}
    )
    models = scenario.transitions_for([[0, 1], [0, 2]], inputs={"u": [1, 1, 2, 2]})
    assert_allclose([[m.start.mean.offset.item(), m.start.cov.item()] for m in models], [[6, 2], [3, 1]])
    with pytest.raises(mf.InputError, match="stationary, because A changes with u"):
        scenario.transitions([0, 1], inputs={"u": [1, 2]})


@pytest.mark.parametrize(
    "A", [0, 0.1, [[0, 1], [-1, 0]], [[-1, 1], [1, -1]], [[-3, 0], [0, 1e-3]], [[-0.3, 0.1], [0.3, -0.1]]]
)
def test_a_system_that_never_settles_has_no_stationary_start(A):
    with pytest.raises(mf.InputError, match=r"never decays.*diffuse"):
        mf.Scenario(mf.LinearSDE(A=A, D=1), initial=mf.Initial("stationary")).transitions([0, 1])


def test_a_sensor_and_a_start_that_differ_by_row(law):
    scenario = mf.Scenario(
        mf.LinearSDE(A=np.zeros((2, 2)), D=1),
        sensor=mf.Sensor(H=[[1, "t"]], offset="k * (group == 'b')", noise="k + u"),
        initial=mf.Initial("given", mean=["u", "t"], cov=[["k^2", "k"], ["k", 1]]),
        inputs={"group": "constant", "u": "linear"},
        unknown={"k": {}},
    )
    model = law(scenario, [1, 2], {"group": ["a", "b"], "u": [10, 20]}, [-3])
    assert [part.tolist() for part in model.readout] == [[[[1, 1]], [[1, 2]]], [[0], [-3]], [[[7]], [[17]]]]
    assert (model.start.mean.offset.tolist(), model.start.cov.tolist()) == ([10, 1], [[9, -3], [-3, 1]])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"sensor": mf.Sensor(noise="sqrt(k)")}, r"noise: 'sqrt\(k\)' is not a finite number at k = -2"),
        ({"sensor": mf.Sensor(offset="1 / (t + k)")}, r"not a finite number at .*t = 2"),
        ({"initial": mf.Initial("given", 0, [[1, "k"], ["k", 1]])}, "cov must be symmetric and positive"),
        ({"initial": mf.Initial("given", 0, [[1, "k / 9"], [0, 1]])}, "cov must be symmetric and positive"),
        ({"initial": mf.Initial("given", 0, "k")}, "cov must be symmetric and positive"),
    ],
)
def test_values_at_which_there_is_no_model(law, parts, message):
    scenario = mf.Scenario(mf.LinearSDE(A=np.zeros((2, 2)), D=1), unknown={"k": {}}, **parts)
    with pytest.raises(mf.InputError, match=message):
        law(scenario, [1, 2], values=[-2])


def decay(rate, sigma):
    return mf.LinearSDE(A=-rate, K=rate, b="u", D=sigma, parameters=["level"])


def test_a_function_of_the_unknowns_is_the_same_as_text(law):
    rest = {
        "sensor": mf.Sensor(noise="error"),
        "inputs": {"u": "linear"},
        "unknown": {name: mf.Unknown(lower=0) for name in ("sigma", "error", "rate")},
    }
    coded = mf.Scenario(decay, **rest)
    written = mf.Scenario(mf.LinearSDE(A="-rate", K="rate", b="u", D="sigma"), **rest)
    arguments = [0, 1, 3], {"u": [1, 2, 0]}
    wanted = law(written, *arguments, [2, 3, 0.5])
    for found in (law(coded, *arguments, [2, 3, 0.5]), law(coded.at({"sigma": 2}), *arguments, [3, 0.5])):
        assert found.parameters == ("level",)
        assert (found.readout.noise == 3).all()
        for name in STEPS:
            assert_allclose(getattr(found, name), getattr(wanted, name), rtol=1e-14)
    with pytest.raises(mf.InputError, match=r"scenario\.at"):
        coded.model.transitions([0, 1])
    assert coded.to_dict()["sde"]["A"] == "function decay"
    with pytest.raises(mf.InputError, match="sigma"):
        mf.Scenario(decay, unknown={"rate": {}})


def test_a_family_can_be_sent_to_a_worker(cases):
    family = mf.load_scenario(cases / "house.toml").family([[0, 1]], {"outdoor": [1, 2], "heater": 1})
    wanted = family(np.arange(1, 7))
    assert_allclose(pickle.loads(pickle.dumps(family))(np.arange(1, 7)).offset, wanted.offset)


def test_a_game_with_unknowns_is_the_game_at_their_values(cases):
    scenario = mf.load_scenario(cases / "observer.toml")
    grids = [[0, 0.5, 2], [0.3, 0.4]]
    family = scenario.family(grids, finite=7, pooled=True)
    wanted = mf.example("paper").model.transitions_for(grids, finite=7)
    for found, model in zip(family([-1, 0.5, 0.1, 1]).split(), wanted, strict=True):
        for name in (*STEPS, "belief_gain"):
            assert_allclose(getattr(found, name), getattr(model.pooled(), name), rtol=1e-9, atol=1e-13)
    # A negative cost draws a warning from Game, but none at a trial point.
    family([-1, -0.01, 0.1, 1])
    with pytest.raises(mf.RiccatiEscapeError):
        family([-1, -50, 0.1, 1])


def test_an_observer_sees_the_agent_whose_belief_is_off_by_the_hidden_state():
    scenario = mf.example("swarm")
    game, n = scenario.model, 4
    mean_error, mean_field, delta, first = np.random.default_rng(0).normal(size=(4, n))
    shared = np.r_[mean_error, mean_field]
    grids = [[0.5, 1, 2], [1.5, 2, 4]]
    observed = scenario.family(grids, observer=True)().split()
    for seen, known, grid in zip(observed, game.transitions_for(grids), grids, strict=True):
        lead = np.unique([0.5, grid[0]])
        belief = game.equilibrium(lead, mean_field + mean_error + delta)[-1]
        quiet = np.zeros((2, 2 * n, 1))
        wanted = known.pooled().drive(first[None], shared[None], belief[None], quiet[:, :n])
        found = seen.drive(np.r_[first, delta][None], shared[None], np.empty((1, 0)), quiet)
        assert_allclose(found[..., :n], wanted, rtol=1e-8)
        actual = game.actual_mean_field(np.unique([0.5, *grid]), mean_field, mean_error)[-3:]
        assert_allclose(seen.mean_field.offset + seen.mean_field.design @ shared, actual, rtol=1e-8)
        assert_allclose(seen.start.cov, np.diag([0] * n + [0.25] * n))
