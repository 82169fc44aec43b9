"""A fingerprint follows what an object means, and not the shape of its class."""

import pickle
from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import ietdmfc as mf
from ietdmfc.diagnostics.parallel import fingerprints
from ietdmfc.diagnostics.parallel.fingerprints import fingerprint
from ietdmfc.diagnostics.parallel.identities import IDENTITIES, identity
from ietdmfc.dynamics.state_space import Readout


@identity("Step", "size")
@dataclass
class Before:
    __module__ = "ietdmfc.example"
    size: float


@identity("Step", "length")
@dataclass
class After:
    __module__ = "ietdmfc.example"
    length: float
    hold: bool = False
    inputs: dict = field(default_factory=dict)
    weights: np.ndarray | None = None
    cache: list = field(default_factory=lambda: [1], init=False)


@identity("Step", "size", version=2)
class Redefined(Before):
    __module__ = "ietdmfc.example"


def test_new_names_and_unused_fields_change_nothing():
    assert fingerprint(Before(1.0)) == fingerprint(After(1.0))


def test_a_field_in_use_and_a_new_version_count():
    changed = [After(1.0, hold=True), After(1.0, inputs={"u": 1}), After(1.0, weights=np.zeros(1))]
    changed += [After(1.0), After(2.0), Redefined(1.0)]
    assert len(set(map(fingerprint, changed))) == len(changed)


@pytest.mark.parametrize("finite", [None, 3])
def test_each_addition_to_a_model_counts(finite):
    model = mf.example("paper").transitions([0, 1], finite=finite)
    sensor = Readout(np.ones((2, 1, 1)), np.zeros((2, 1)), np.ones((2, 1, 1)))
    changed = [model, model.observed(sensor), replace(model, start=model.full_start())]
    changed.append(replace(model, states=("height",)))
    if finite:
        changed.append(replace(model, population=model.population._replace(agents=4)))
        changed.append(replace(model, mean_field_loading=2 * model.mean_field_loading))
    assert len(set(map(fingerprint, changed))) == len(changed)


def measured(**changes):
    parts = {
        "model": mf.LinearSDE(A="-rate", b="heater", D=1),
        "schedule": mf.Schedule(1),
        "sensor": mf.Sensor(noise="0.1 * rate"),
        "initial": mf.Initial("given", mean="rate", cov=1),
        "inputs": {"heater": "constant"},
        "unknown": {"rate": mf.Unknown(truth=1)},
    }
    return mf.Scenario(**parts | changes)


def family_of(scenario, heater=1):
    return scenario.family([[0, 1, 2]], {"heater": [0, heater, 0]})


def test_each_table_of_a_scenario_counts_and_no_cache_does():
    changes = [
        {},
        {"model": mf.LinearSDE(A="-2 * rate", b="heater", D=1)},
        {"sensor": mf.Sensor(noise="0.2 * rate")},
        {"initial": mf.Initial("given", mean="-rate", cov=1)},
        {"initial": None},
        {"inputs": {"heater": "linear"}},
    ]
    scenarios = [measured(**change) for change in changes]
    families = [*map(family_of, scenarios), family_of(scenarios[0], heater=2)]
    scenarios.append(measured(unknown={"rate": mf.Unknown(truth=2)}))
    objects = [*scenarios, *families, mf.Schedule(1), mf.Schedule(1, hold=True)]
    assert len(set(map(fingerprint, objects))) == len(objects)
    before = fingerprint(families[0])
    families[0]([1.0])
    assert fingerprint(families[0]) == fingerprint(pickle.loads(pickle.dumps(families[0]))) == before


def test_all_that_a_scenario_is_made_of_has_a_declared_identity(monkeypatch):
    met, parts = set(), fingerprints._parts
    monkeypatch.setattr(fingerprints, "_parts", lambda value: met.add(type(value)) or parts(value))
    held = replace(mf.example("paper"), schedule=mf.Schedule(0.5, hold=True), sensor=mf.Sensor(noise=0.1))
    fingerprint([measured(), family_of(measured()), held, held.transitions(finite=3)])
    assert mf.Sensor in met
    assert {kind for kind in met if kind.__module__.startswith("ietdmfc")} <= IDENTITIES.keys()
