"""The package's exceptions and warnings."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class IetdmfcError(Exception):
    """Base of every exception that this package raises on purpose."""


class InputError(IetdmfcError, ValueError):
    """An argument, a scenario or a file cannot be used. The message gives the cause and the remedy."""


class LimitError(InputError):
    """A problem is larger than the package's stated limits."""


class NotIdentifiedError(InputError):
    """The observations carry no information about what was asked for."""


class NumericalError(IetdmfcError, ArithmeticError):
    """A computation cannot reach its tolerance in double precision."""


class RiccatiEscapeError(NumericalError):
    """A Riccati solution becomes infinite at ``time``, so the game has no solution on its horizon."""

    def __init__(self, message: str, time: float) -> None:
        super().__init__(message, time)
        self.time = time

    def __str__(self) -> str:
        return str(self.args[0])


class IetdmfcWarning(UserWarning):
    """Base of every warning that this package gives."""


class DataWarning(IetdmfcWarning):
    """Part of the input was left out, or was read under an assumption."""


class IdentificationWarning(IetdmfcWarning):
    """Some parameters are not identified, or only barely."""


class ErrorSetWarning(IetdmfcWarning):
    """The observations contradict the error set."""


class ModelWarning(IetdmfcWarning):
    """The observations contradict the model, or the model's assumptions do not hold."""


class ConvergenceWarning(IetdmfcWarning):
    """A search for unknown coefficients found no maximum, or more than one."""


class SamplerWarning(IetdmfcWarning):
    """Posterior draws are too poor to be relied on."""


class ScheduleWarning(IetdmfcWarning):
    """A schedule of modifications does harm, or cannot be followed."""


def warn(message: str, category: type[IetdmfcWarning]) -> None:
    """Warn from the first caller outside this package, however deep the cause lies."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] == "ietdmfc":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for a name that is not among ``choices``: the nearest one, or else all of them."""
    folded = {choice.casefold(): choice for choice in choices}
    near = get_close_matches(str(word).casefold(), folded, n=1)
    return f"Did you mean {folded[near[0]]!r}?" if near else f"Choose from {', '.join(folded.values())}."


def check_choice(what: str, word: str, choices: Iterable[str]) -> None:
    """Refuse a ``word`` that is not among ``choices``."""
    choices = tuple(choices)
    if word not in choices:
        raise InputError(f"Unknown {what} {word!r}. {suggest(word, choices)}")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put ``place`` in front of the message of any of our errors, which keeps its type."""
    try:
        yield
    except IetdmfcError as error:
        message = str(error)
        error.args = (f"{place}{', ' if message.startswith('[') else ': '}{message}", *error.args[1:])
        raise
