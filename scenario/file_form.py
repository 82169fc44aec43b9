"""From the tables of a scenario file to the parts of a scenario, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ietdmfc.base.exceptions import located
from ietdmfc.dynamics.formulas import texts_in
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.initial import Initial
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.sensor import Sensor
from ietdmfc.estimation.sets.error_sets import Ball, Box, Ellipsoid, Polytope
from ietdmfc.scenario.keys import FORMAT, UNKNOWN_KEYS, checked_tables, expression_keys, keys_of
from ietdmfc.scenario.schedule import Schedule

_ERROR_SETS: dict[str, Any] = {"box": Box, "ball": Ball, "ellipsoid": Ellipsoid, "polytope": Polytope}
_MAKERS: dict[str, Any] = {
    "game": Game,
    "sde": LinearSDE,
    "population": Population,
    "schedule": Schedule,
    "sensor": Sensor,
    "initial": Initial,
    "error_set": lambda kind, **keys: _ERROR_SETS[kind](**keys),
}


def parts_from(data: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of the `Scenario` that has these tables."""
    parts = {}
    for name, table in checked_tables(data).items():
        with located(f"[{name}]"):
            part = _MAKERS[name](**table) if name in _MAKERS else table
        parts["model" if name in ("game", "sde") else name] = part
    return parts


def tables_of(parts: Mapping[str, Any]) -> dict[str, Any]:
    """The tables of the `Scenario` that has these arguments."""
    model = "game" if isinstance(parts["model"], Game) else "sde"
    data: dict[str, Any] = {"format": FORMAT, model: _table(parts["model"], keys_of(model))}
    if parts["function"] is not None:
        data[model] |= {
            key: _written(parts["function"]) for key in expression_keys(model) if key in data[model]
        }
    for name in ("population", "schedule", "sensor", "initial"):
        if parts[name] is not None:
            data[name] = _table(parts[name], keys_of(name))
    if parts["error_set"] is not None:
        data["error_set"] = parts["error_set"].to_dict()
    if parts["inputs"]:
        data["inputs"] = dict(parts["inputs"])
    if parts["unknown"]:
        data["unknown"] = {name: _table(one, UNKNOWN_KEYS) for name, one in parts["unknown"].items()}
    return data


def _table(part: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    values = {key: getattr(part, key) for key in keys}
    # A switch that is off is left out, so that a scenario which does not use it reads as it always did.
    return {key: _written(value) for key, value in values.items() if value is not None and value is not False}


def _written(value: Any) -> Any:
    if callable(value):
        name = getattr(value, "__name__", type(value).__name__)
        return f"function {getattr(value, '__qualname__', name)}"
    if isinstance(value, list | tuple) and texts_in(value):
        return [_written(entry) for entry in value]
    return np.asarray(value).tolist()
