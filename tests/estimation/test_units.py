"""No result depends on the units of the state, of time or of the parameters."""

import warnings

import numpy as np
from games import random_game
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.sets.error_sets import Box, Ellipsoid, Polytope

UNIT = st.one_of(st.sampled_from([-6, 6]), st.floats(-6, 6)).map(lambda power: 10.0**power)
TIMES = np.linspace(0, 1, 25)
A, D = np.array([[-1, 2], [-1, -0.5]]), np.array([[0.3, 0], [0.1, 0.2]])
LOADINGS = {
    "identified": np.array([[1, 0.5], [-1, 1]]),
    "collinear": np.array([[1, 2], [-1, -2]]),
    "inert": np.array([[1, 0], [-1, 0]]),
}
GAME = random_game(3, 2, 1)


def units(count):
    return st.lists(UNIT, min_size=count, max_size=count).map(np.array)


def error_set(kind, unit):
    count = len(unit)
    return {
        "none": None,
        "box": Box(-unit, unit),
        "ellipsoid": Ellipsoid(count * np.diag(unit**2)),
        "polytope": Polytope(np.vstack([np.ones(count), -np.eye(count)]) / unit, count),
    }[kind]


def with_gaps(paths):
    paths = paths.copy()
    paths[1, [0, 5, 6, 6], [1, 0, 0, 1]] = np.nan
    return paths


def outcome(model, paths, state, unit, **options):
    """Every number of a fit in the original units, and the kinds of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = fit(model, paths * state, **options)
        checks = result.check()
    counted = 0 if result.sample.single else np.isfinite(paths[:, 1:]).sum(axis=1) @ np.log(state)
    numbers = [result.params / unit, result.bse / unit, result.active, result.noise_scale]
    numbers += [result.conf_int(interval=kind) / unit[:, None] for kind in ("envelope", "profile")]
    numbers.append(list(checks.pvalues.values()))
    if not result.sample.single:
        numbers.append((result.llf + counted)[0])
    if result.identified.all():
        numbers += [result.lr_test(value=0.9 * unit).pvalue, result.conf_region().contains(unit)]
    return result, numbers, [warning.category for warning in caught]


def assert_same(ours, theirs):
    assert ours[2] == theirs[2]
    for mine, other in zip(ours[1], theirs[1], strict=True):
        assert_allclose(np.asarray(mine, float), np.asarray(other, float), rtol=1e-5, atol=1e-6)


KINDS = st.sampled_from(["none", "box", "ellipsoid", "polytope"])


@settings(max_examples=25)
@given(units(2), UNIT, units(2), st.sampled_from(list(LOADINGS)), KINDS, st.booleans())
def test_the_fit_of_an_sde_is_free_of_units(state, time, unit, loading, kind, estimate_noise):
    def run(state, time, unit):
        rows = state[:, None]
        sde = LinearSDE(A=rows * A / state / time, K=rows * K / unit / time, D=rows * D / np.sqrt(time))
        options = {"error_set": error_set(kind, unit), "estimate_noise": estimate_noise}
        result, numbers, caught = outcome(sde.transitions(TIMES * time), paths, state, unit, **options)
        return result, [*numbers, result.estimable().conf_int()[:, 0] / unit[0]], caught

    K = LOADINGS[loading]
    paths = with_gaps(LinearSDE(A=A, K=K, D=D).transitions(TIMES).simulate(1, 1, agents=2, seed=0))
    assert_same(run(state, time, unit), run(np.ones(2), 1.0, np.ones(2)))


def rescaled(game, state, time):
    """The same game when the numbers for the state and for time are multiplied by these factors."""
    rows, area = state[:, None], np.outer(state, state)
    changes = {name: rows * getattr(game, name) / state / time for name in ("A", "C")}
    changes |= {name: rows * getattr(game, name) / time for name in ("B", "F")}
    changes |= {name: rows * getattr(game, name) / state for name in ("Gamma", "Gamma_bar")}
    changes |= {name: getattr(game, name) / area / time for name in ("Q", "Q_I")}
    changes |= {name: getattr(game, name) / area for name in ("Q_bar", "Q_I_bar")}
    changes |= {name: getattr(game, name) * state for name in ("s", "eta", "s_bar", "eta_bar")}
    return Game(**changes, D=rows * game.D / np.sqrt(time), R=game.R / time, T=game.T * time)


@settings(max_examples=12)
@given(units(2), UNIT, KINDS, st.sampled_from([("mle", None), ("mle", 5), ("pooled", None)]))
def test_the_fit_of_a_game_is_free_of_units(state, time, kind, choice):
    def run(state, time):
        unit, model = np.tile(state, 2), rescaled(GAME, state, time).transitions(TIMES * time, finite=finite)
        options = {"belief": state, "error_set": error_set(kind, unit), "method": method}
        result, numbers, caught = outcome(model, paths, state, unit, **options)
        return result, [*numbers, result.mean_field().conf_int() / state[:, None]], caught

    method, finite = choice
    paths = with_gaps(GAME.transitions(TIMES).simulate(0, 1, belief=1, agents=2, seed=1))
    assert_same(run(state, time), run(np.ones(2), 1.0))


@given(units(2), units(2))
def test_a_single_path_through_statsmodels_is_free_of_units(state, unit):
    rows, K = state[:, None], LOADINGS["identified"]
    plain = LinearSDE(A=A, K=K, D=D).transitions(TIMES)
    model = LinearSDE(A=rows * A / state, K=rows * K / unit, D=rows * D).transitions(TIMES)
    path = plain.simulate(1, 1, seed=2)
    with warnings.catch_warnings(action="error"):
        result = fit(model, path * state)
        for ours in (result, result.statsmodels()):
            assert_allclose(ours.conf_int() / unit[:, None], fit(plain, path).conf_int(), rtol=1e-8)
