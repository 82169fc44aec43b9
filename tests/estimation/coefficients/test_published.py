"""Published and independently computed fits, from their own starts and from poor ones."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest

import ietdmfc as mf

pytestmark = pytest.mark.filterwarnings("ignore::ietdmfc.DataWarning")

OPTIONS = {
    "nile": {"time": "year", "state": "flow"},
    "blackmore": {"agent": "subject", "time": "age", "state": "log_exercise"},
    "anomauth": {"agent": "id", "time": "time", "state": "anomia,auth"},
    "furseal": {"time": "Time", "state": "x,y"},
    "house": {},
    "observer": {"belief": "unknown"},
}
OURS = ("house", "observer")
SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("anomauth", "furseal")]


def load(name, folder):
    """The scenario, a function that fits it or a variant, and the reference."""
    if name in OURS:
        reference = json.loads((folder / f"{name}.expected.json").read_text())["fits"][0]
    else:
        reference = json.loads((folder / f"{name}.published.json").read_text())["ours"]

    def fit(scenario):
        return mf.fit_observations(
            scenario, folder / f"{name}.csv", method="pooled", check=False, **OPTIONS[name]
        )

    return mf.load_scenario(folder / f"{name}.toml"), fit, reference


def folder_of(name, request):
    return request.getfixturevalue("cases") if name in OURS else request.getfixturevalue("shared") / "outside"


def agrees(result, reference):
    return bool(
        abs(result.llf - reference["log_likelihood"]) < 1e-3
        and (np.abs(result.params - reference["estimate"]) < 0.02 * result.bse).all()
        and (np.abs(result.bse / reference.get("std_error", result.bse) - 1) < 0.02).all()
    )


def from_poor_starts(name, folder, count):
    """How many of ``count`` starts, each up to ten times off, reach the reference, and miss it quietly."""
    scenario, fit, reference = load(name, folder)
    rng, reached, quiet = np.random.default_rng(0), 0, 0
    for _ in range(count):
        starts = reference["estimate"][-len(scenario.unknown) :] * 10 ** rng.uniform(
            -1, 1, len(scenario.unknown)
        )
        unknown = {
            key: replace(one, start=start)
            for (key, one), start in zip(scenario.unknown.items(), starts, strict=True)
        }
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            good = agrees(fit(replace(scenario, unknown=unknown)), reference)
        reached += good
        quiet += not good and not any(one.category is mf.ConvergenceWarning for one in caught)
    return reached, quiet


@pytest.mark.parametrize("name", ["nile", "blackmore", *OURS, *SLOW])
def test_from_the_starts_in_the_file(name, request):
    scenario, fit, reference = load(name, folder_of(name, request))
    result = fit(scenario)
    assert result.converged
    assert agrees(result, reference), (result.llf, result.params, result.bse)
    assert result.loglike(reference["estimate"]) == pytest.approx(reference["log_likelihood"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_from_poor_starts_and_from_none(name, request):
    folder, count = folder_of(name, request), 2 if name == "anomauth" else 6
    assert from_poor_starts(name, folder, count) == (count, 0)
    scenario, fit, reference = load(name, folder)
    unknown = {key: replace(one, start=None) for key, one in scenario.unknown.items()}
    assert agrees(fit(replace(scenario, unknown=unknown)), reference)


@pytest.mark.slow
def test_a_maximum_that_leaves_the_signal_in_the_residuals_is_not_believed(cases):
    scenario, fit, reference = load("observer", cases)
    # From here the first three climbs all end 1,560 below the highest log-likelihood.
    starts = zip(scenario.unknown.items(), (-1.791, 4.684, 0.788, 1.186), strict=True)
    unknown = {key: replace(one, start=start) for (key, one), start in starts}
    assert agrees(fit(replace(scenario, unknown=unknown)), reference)
