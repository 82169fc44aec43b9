"""Arguments and options that several commands share. Give each its default in the command's signature."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer


def _level(value: float) -> float:
    if not 0 < value < 1:
        raise typer.BadParameter(f"{value:g} is not strictly between 0 and 1. For 95%, give 0.95.")
    return value


ScenarioFile = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO", help="A scenario file; `ietdmfc init` writes one.", show_default=False
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Seed = Annotated[int, typer.Option("--seed", min=0, metavar="S", help="Seed of the random numbers.")]
Force = Annotated[bool, typer.Option("--force", help="Replace output that exists.")]
Level = Annotated[
    float, typer.Option("--level", metavar="P", callback=_level, help="Level of the intervals.")
]

DataFile = Annotated[
    str,
    typer.Argument(
        metavar="DATA",
        help="The observations: text, xlsx, Stata or Parquet, or - for standard input.",
        show_default=False,
    ),
]


def _option(kind: Any, flag: str, metavar: str | None, meaning: str) -> Any:
    return Annotated[kind | None, typer.Option(flag, metavar=metavar, help=meaning, show_default=False)]


# Each is keyed by the reader's keyword. These say how any table is saved, and which of its cells count.
_TABLE = {
    "where": _option(str, "--where", "EXPRESSION", 'Read only the rows for which it holds: "EVID == 0".'),
    "missing": _option(list[str], "--missing", "CODE", "A code for a missing value. May be repeated."),
    "delimiter": _option(
        str, "--delimiter", "NAME", "comma, semicolon, tab, space or bar. Default: detected."
    ),
    "decimal": _option(str, "--decimal", "NAME", "point or comma. Default: detected."),
    "encoding": _option(str, "--encoding", "NAME", "Such as cp1251 or gbk. Default: detected."),
    "header": _option(int, "--header", "LINE", "The line of column names, or 0 for none. Default: detected."),
    "sheet": _option(str, "--sheet", "NAME", "A workbook's sheet, by title or position."),
}
# These say how a table holds paths.
_PATHS = {
    "time": _option(str, "--time", "COL", "The time, by name or position from 1."),
    "state": _option(list[str], "--state", "COLS", "The state, such as lon,lat."),
    "agent": _option(str, "--agent", "COL", "The agent's id."),
    "belief": _option(list[str], "--belief-columns", "COLS", "The agent's belief at its first time."),
    "wide": _option(bool, "--wide", None, "The table has one column for each agent."),
    "times_across": _option(bool, "--times-across", None, "The table has one column for each time."),
    "repeats": _option(str, "--repeats", "RULE", "What to keep of rows at one time: first, last or mean."),
    "time_unit": _option(
        str, "--time-unit", "UNIT", "The model's unit, if the times are dates: hours, calendar-months, ..."
    ),
    "origin": _option(
        str, "--origin", "TIME", "The number or date that is t = 0. Default: 0, or the first date."
    ),
    "day_first": _option(
        bool, "--day-first/--month-first", None, "How to read 01/02/2024. Default: detected."
    ),
    "date_format": _option(
        str, "--date-format", "FORMAT", 'As for strptime: "%y/%m/%d %H:%M". Default: detected.'
    ),
}

Command = Callable[..., None]


def reads_observations(command: Command) -> Command:
    """Give a command every option of `read_observations` that describes a table.

    The command declares the keyword-only parameter ``reading``. It receives there a dict of the options
    that were given, by the reader's keywords, so that ``--belief-columns`` is ``reading["belief"]``.
    """
    return with_options(command, "reading", _PATHS | _TABLE)


def reads_table(command: Command) -> Command:
    """As `reads_observations`, with only the options that any table has."""
    return with_options(command, "reading", _TABLE)


def with_options(command: Command, group: str, added: dict[str, Any]) -> Command:
    """Give a command the options ``added``. It receives those given as a dict, in its parameter ``group``."""
    # The prefix keeps these apart from the command's own parameters, such as its `belief`.
    prefix = f"{group}_"

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {keyword: arguments.pop(prefix + keyword, None) for keyword in added}
        given = {keyword: value for keyword, value in given.items() if value is not None}
        for keyword in given.keys() & {"state", "belief"}:
            if isinstance(given[keyword], list):
                given[keyword] = ",".join(given[keyword])
        command(**arguments, **{group: given})

    # typer finds a command's options in its signature and annotations.
    parameters = [one for one in inspect.signature(command).parameters.values() if one.name != group]
    parameters += [
        inspect.Parameter(prefix + keyword, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
        for keyword, option in added.items()
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in parameters}
    return run
