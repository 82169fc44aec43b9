"""A fingerprint follows what an object means, and not the shape of its class."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import ietdmfc as mf
from ietdmfc.diagnostics.parallel.fingerprints import fingerprint
from ietdmfc.diagnostics.parallel.identities import identity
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
