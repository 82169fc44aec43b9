"""The keys of a scenario file and the types of their values. The models check what the values mean."""

from collections.abc import Callable, Mapping
from math import inf, isfinite
from numbers import Real
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError

from ietdmfc.base.exceptions import InputError, suggest
from ietdmfc.base.limits import check_parsed
from ietdmfc.dynamics.formulas import expression_of

FORMAT = 1


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        quoted = " with a decimal point and no quotation marks" if isinstance(value, str) else ""
        raise ValueError(f"{value!r:.40} is not a number. Write a number{quoted}, such as 0.5.")
    if (isinstance(value, int) and value.bit_length() > 1023) or not isfinite(value):
        raise ValueError(f"{value!r:.40} is not finite. Write a finite number.")
    return float(value)


def _entry(value: Any) -> float | str:
    if not isinstance(value, str):
        return _number(value)
    try:
        expression_of(value)
    except InputError as error:
        raise ValueError(f"the text is not a number or an expression. {error}") from None
    return value


def _bound(value: Any) -> float:
    return value if isinstance(value, float) and abs(value) == inf else _number(value)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("the value is not text. Put it in quotation marks.")
    return value


def _nested(entry: Callable[[Any], Any], value: Any, depth: int = 0) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        return entry(value)
    if depth == 2:
        raise ValueError("the lists are nested too deeply. Write a matrix as a list of rows.")
    return [_nested(entry, part, depth + 1) for part in value]


def _count(value: Any) -> int:
    if not _number(value).is_integer():
        raise ValueError("the value is not a whole number. Write one, such as 100.")
    return int(value)


def _names(value: Any) -> list[str]:
    if not isinstance(value, list | tuple) or not all(
        isinstance(name, str) and name.strip() for name in value
    ):
        raise ValueError('the value is not a list of names. Write one such as ["drift", "level"].')
    return list(value)


Number = Annotated[Any, PlainValidator(_number)]
Numbers = Annotated[Any, PlainValidator(lambda value: _nested(_number, value))]
# These may be expressions with no names, such as "2 * pi".
Constant = Annotated[Any, PlainValidator(_entry)]
Constants = Annotated[Any, PlainValidator(lambda value: _nested(_entry, value))]
# These may use names.
_WITH_NAMES = PlainValidator(lambda value: _nested(_entry, value))
Entries = Annotated[Any, _WITH_NAMES]


class _Keys(BaseModel):
    """A table of the file. A key that is left out takes the default of the object that the table makes."""

    model_config = ConfigDict(extra="forbid", defer_build=True)


class _Game(_Keys):
    T: Constant
    A: Entries
    B: Entries
    C: Entries = None
    F: Entries = None
    D: Entries
    R: Entries
    Q_I: Entries = None
    s: Entries = None
    Q: Entries = None
    Gamma: Entries = None
    eta: Entries = None
    Q_I_bar: Entries = None
    s_bar: Entries = None
    Q_bar: Entries = None
    Gamma_bar: Entries = None
    eta_bar: Entries = None


class _SDE(_Keys):
    T: Constant = None
    A: Entries
    b: Entries = None
    K: Entries = None
    D: Entries
    parameters: Annotated[Any, PlainValidator(_names)] = None
    theta: Constants = None
    states: Annotated[Any, PlainValidator(_names)] = None


class _Sensor(_Keys):
    H: Entries = None
    offset: Entries = None
    noise: Entries = None


class _Initial(_Keys):
    kind: Annotated[Any, PlainValidator(_text)] = None
    mean: Entries = None
    cov: Entries = None


class _Unknown(_Keys):
    start: Number = None
    lower: Annotated[Any, PlainValidator(_bound)] = None
    upper: Annotated[Any, PlainValidator(_bound)] = None
    truth: Number = None
    prior: Annotated[Any, PlainValidator(_text)] = None


class _Population(_Keys):
    agents: Annotated[Any, PlainValidator(_count)]
    state_mean: Entries = None
    state_cov: Entries = None
    error_mean: Entries = None
    error_cov: Entries = None


class _Schedule(_Keys):
    step: Number
    modify_at: Numbers = None
    hold: Any = False


class _Box(_Keys):
    lower: Numbers
    upper: Numbers


class _Ball(_Keys):
    radius: Number
    center: Numbers = None


class _Ellipsoid(_Keys):
    shape: Numbers
    center: Numbers = None


class _Polytope(_Keys):
    A: Numbers
    b: Numbers


_TABLES: dict[str, type[_Keys]] = {
    "game": _Game,
    "sde": _SDE,
    "population": _Population,
    "schedule": _Schedule,
    "sensor": _Sensor,
    "initial": _Initial,
}
_KINDS: dict[str, type[_Keys]] = {"box": _Box, "ball": _Ball, "ellipsoid": _Ellipsoid, "polytope": _Polytope}
_TOP = ("format", *_TABLES, "error_set", "inputs", "unknown")
UNKNOWN_KEYS = tuple(_Unknown.model_fields)


def keys_of(table: str) -> tuple[str, ...]:
    """The keys of a table that has fixed keys, in the order in which they are written."""
    return tuple(_TABLES[table].model_fields)


def expression_keys(table: str) -> tuple[str, ...]:
    """Those keys of a table whose entries may use names."""
    return tuple(key for key, field in _TABLES[table].model_fields.items() if _WITH_NAMES in field.metadata)


def _misplaced(key: str, value: Any, known: tuple[str, ...], present: Mapping[str, Any]) -> str:
    """The refusal of a key, which may be misspelt or may stand under the wrong heading."""
    homes = [f"under [{name}]" for name in _TABLES if key in keys_of(name) and name in present]
    homes = homes or [
        f"under [{name}]" for name in ("population", "schedule", "sensor", "initial") if key in keys_of(name)
    ]
    homes += [
        f'under [error_set] with kind = "{kind}"' for kind in _KINDS if key in _KINDS[kind].model_fields
    ]
    advice = suggest(key, known)
    if key == "format":
        advice = "It belongs at the top of the file, above the first table."
    elif key.casefold() not in map(str.casefold, known):
        if homes and (len(key) > 1 or known == _TOP):
            advice = f"It belongs {homes[0]}."
        elif known == _TOP and key in keys_of("game") + keys_of("sde"):
            advice = "It belongs under [game] or [sde]."
    shown = f"table {key!r:.60}" if isinstance(value, Mapping) else f"key {key!r:.60} (= {value!r:.40})"
    return f"unknown {shown}. {advice}"


def _checked(
    name: str, keys: type[_Keys], table: Mapping[str, Any], data: Mapping[str, Any]
) -> dict[str, Any]:
    known = tuple(keys.model_fields)
    # A misspelt key is also a missing one, and the spelling is the cause.
    for key, value in table.items():
        if key not in known:
            raise InputError(f"[{name}]: {_misplaced(str(key), value, known, data)}")
    try:
        checked = keys.model_validate(dict(table))
    except ValidationError as error:
        fault = error.errors()[0]
        key = str(fault["loc"][0])
        if fault["type"] == "missing":
            needed = ", ".join(key for key, field in keys.model_fields.items() if field.is_required())
            raise InputError(f"[{name}]: the key {key!r} is missing. Add it (required: {needed}).") from None
        raise InputError(f"[{name}]: in {key} = {table[key]!r:.60}, {fault['ctx']['error']}") from None
    return {key: getattr(checked, key) for key in table}


def _check_format(data: Mapping[str, Any]) -> None:
    if "format" not in data:
        raise InputError(f"the key 'format' is missing. Write format = {FORMAT} above the first table.")
    version = data["format"]
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"format = {version} is newer than this version of ietdmfc, which reads format = {FORMAT}. "
            "Upgrade ietdmfc."
        )
    if isinstance(version, bool) or version != FORMAT:
        raise InputError(f"format = {version!r:.40} is not a version of the format. Write format = {FORMAT}.")


def _error_set(table: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, Any]:
    kind = table.get("kind")
    if kind is None:
        raise InputError(f"[error_set]: the key 'kind' is missing. Add it, with one of {', '.join(_KINDS)}.")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"[error_set]: kind = {kind!r:.40} is unknown. {suggest(kind, _KINDS)}")
    rest = {key: value for key, value in table.items() if key != "kind"}
    return {"kind": kind, **_checked("error_set", _KINDS[kind], rest, data)}


def _unknowns(table: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, Any]:
    for name, keys in table.items():
        if not isinstance(keys, Mapping):
            raise InputError(
                f"[unknown]: {name} = {keys!r:.40} is not a table. Write {name} = {{ start = 1 }}, "
                f"with any of {', '.join(UNKNOWN_KEYS)}."
            )
    return {name: _checked(f"unknown.{name}", _Unknown, keys, data) for name, keys in table.items()}


def checked_tables(data: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The tables of a scenario, with every key known and every value of the right type."""
    if not isinstance(data, Mapping):
        raise InputError(f"A scenario is a mapping of tables; got {type(data).__name__}.")
    check_parsed(data)
    # A newer format may have keys that we do not know, so its version is the first thing to report.
    if "format" in data:
        _check_format(data)
    tables = {}
    for name, table in data.items():
        if name not in _TOP:
            raise InputError(_misplaced(str(name), table, _TOP, data))
        if name == "format":
            continue
        if not isinstance(table, Mapping):
            raise InputError(f"{name} = {table!r:.40} is not a table. Write [{name}], and its keys below.")
        if name in _TABLES:
            tables[name] = _checked(name, _TABLES[name], table, data)
        elif name == "inputs":
            tables[name] = dict(table)
        else:
            tables[name] = _unknowns(table, data) if name == "unknown" else _error_set(table, data)
    _check_format(data)
    if ("game" in tables) == ("sde" in tables):
        found = "both [game] and [sde]" if "game" in tables else "neither [game] nor [sde]"
        raise InputError(f"there is {found}. Give one of them; `ietdmfc init` prints an example.")
    return tables
