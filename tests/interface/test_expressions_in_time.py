"""Inputs in every coefficient, from a table to the fit and the states, against direct integration."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from dense_states import DenseModel
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import ietdmfc as mf
from ietdmfc.dynamics.state_space import Affine, Readout, Start

pytestmark = pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.DataWarning")

PLAIN = {
    "A": [[-1, 0.5], [0.2, -0.7]],
    "K": [["1 + w"], ["u"]],
    "b": [0, 0],
    "D": [[0.3], [0.1]],
    "H": [[1, 0.5]],
    "offset": [0],
    "noise": [[0.1]],
}
CASES = {
    "straight lines": {"b": ["2 * u + t", "u * w"]},
    "a product of two lines": {"b": ["u * t", 0]},
    "a kink and a jump": {"b": ["u > 0.2", "abs(u)"]},
    "A that steps": {"A": [["-1 - w * w", 0.5], [0.2, -0.7]]},
    "A and D that slide": {"A": [["-1 - u * u", 0.5], ["w", -0.7]], "D": [["0.3 + 0.1 * u"], ["0.1 * t"]]},
    "a sensor that changes": {"H": [["1 + u", "t"]], "offset": ["w"], "noise": [["0.1 + w * w"]]},
}


def at(written, values):
    """The entries as Python itself reads them."""
    return np.vectorize(lambda entry: float(eval(str(entry), {}, values)))(np.array(written, dtype=object))


def step(model, first, last):
    """The flow, offset, design and covariance from one row to the next, side by side."""

    def slope(t, flat):
        u = np.interp(t, [first["t"], last["t"]], [first["u"], last["u"]])
        A, K, b, D = (at(model[name], first | {"t": t, "u": u}) for name in "AKbD")
        moved = A @ flat.reshape(2, 6)
        moved[:, 2:4] += np.column_stack([b, K])
        moved[:, 4:] = moved[:, 4:] + moved[:, 4:].T + D @ D.T
        return moved.ravel()

    span = first["t"], last["t"]
    return (
        solve_ivp(slope, span, np.eye(2, 6).ravel(), "DOP853", rtol=1e-11, atol=1e-13).y[:, -1].reshape(2, 6)
    )


@pytest.mark.parametrize("case", CASES)
def test_the_fit_and_the_states_equal_direct_integration(case):
    model, rng = PLAIN | CASES[case], np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(7, 3)), columns=["x", "u", "w"])
    table["t"] = [0.5, 0.9, 1.5, 1.5, 2.0, 2.5, 3.5]
    # Row 1 has inputs alone. Row 4 is no part of the data: it is where they put the inputs at t = 2.
    table.loc[[1, 4], "x"] = np.nan
    table.loc[4, ["u", "w"]] = table.u[[3, 5]].mean(), table.w[3]
    rows = table.to_dict("records")
    steps = np.array([step(model, *pair) for pair in pairwise(rows)])
    flow, offset, design, cov = np.split(steps, [2, 3, 4], axis=-1)
    readout = Readout(*(np.array([at(model[name], row) for row in rows]) for name in Readout._fields))
    mean = Affine(np.array([table.u[0], 0.5]), np.empty((2, 0)), np.zeros((2, 1)))
    arrays = table.t.to_numpy(), flow, offset[..., 0], offset[..., :0], design, cov
    start = Start(mean, np.eye(2), np.empty((2, 0)))
    dense = DenseModel(mf.GaussianTransitions(*arrays, ("theta",), readout=readout, start=start))

    scenario = mf.Scenario(
        mf.LinearSDE(**{name: model[name] for name in "AKbD"}),
        sensor=mf.Sensor(*(model[name] for name in Readout._fields)),
        initial=mf.Initial("given", mean=["u", "t"], cov=1),
        inputs={"u": "linear", "w": "constant"},
    )
    fit, path = mf.fit_observations(scenario, table.drop(4), check=False), table[["x"]].to_numpy()
    estimate, spread, llf = dense.estimate(path)
    assert_allclose([fit.params.item(), fit.bse.item() ** 2], [estimate.item(), spread.item()], rtol=1e-7)
    assert fit.llf.item() == pytest.approx(llf, abs=1e-6)
    states = fit.states(table.t)
    assert_allclose([states.mean[0], states.std_error[0]], dense.predict(path), atol=1e-7)
