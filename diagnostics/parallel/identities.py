"""The names under which a checkpoint knows the package's own classes and functions.

An identity is declared once and then stays, whatever the class is called later and whatever it gains.
A checkpoint can therefore outlive the code that wrote it.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any, NamedTuple, TypeVar

Declared = TypeVar("Declared")


class Identity(NamedTuple):
    """What `identity` was told."""

    name: str
    attributes: tuple[str, ...]
    version: int
    view: Callable[[Any], Mapping[str, Any]] | None

    @property
    def label(self) -> str:
        """The name, with the version if it is not the first."""
        return self.name if self.version == 1 else f"{self.name}, version {self.version}"

    def parts(self, value: Any) -> Iterator[Any]:
        """The declared attributes of ``value``, then each other field that is in use, with its name."""
        seen_as = self.view(value) if self.view else {}

        def read(name: str) -> Any:
            return seen_as[name] if name in seen_as else getattr(value, name)

        yield from map(read, self.attributes)
        for name, default in sorted(_defaults(value).items()):
            if name not in self.attributes and not _is_default(read(name), default):
                yield name, read(name)


IDENTITIES: dict[object, Identity] = {}


def identity(
    name: str, *attributes: str, version: int = 1, view: Callable[[Any], Mapping[str, Any]] | None = None
) -> Callable[[Declared], Declared]:
    """Declare the identity of a class or a function that can be part of a design.

    Parameters
    ----------
    name : str
        Never change it once it has been released.
    *attributes : str
        The attributes that always count. Only their order and their values are stored, so they may be
        renamed. A later field of a dataclass or named tuple counts by itself, when not at its default.
    version : int
        Raise it when the same values come to mean something else. Older checkpoints are then refused.
    view : ``object -> dict``, optional
        Values that stand in for attributes, where a class now holds the same thing in another form.
    """

    def declare(declared: Declared) -> Declared:
        IDENTITIES[declared] = Identity(name, attributes, version, view)
        return declared

    return declare


def _defaults(value: Any) -> dict[str, Any]:
    """Each field's default. Fields with init=False or compare=False are derived, and left out."""
    if not is_dataclass(value):
        return {name: value._field_defaults.get(name, MISSING) for name in getattr(value, "_fields", ())}
    return {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in fields(value)
        if field.init and field.compare
    }


def _is_default(value: Any, default: Any) -> bool:
    if _is_empty(default):
        return _is_empty(value)
    return value is default or (isinstance(value, str | int | float) and (value == default) is True)


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, tuple | list | Mapping) and not value)
