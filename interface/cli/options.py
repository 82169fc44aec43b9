"""Arguments and options that several commands share. Give each its default in the command's signature."""

from typing import Annotated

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

Delimiter = Annotated[
    str | None,
    typer.Option(
        "--delimiter", metavar="NAME", help="comma, semicolon, tab, space or bar. Default: detected."
    ),
]
Decimal = Annotated[
    str | None, typer.Option("--decimal", metavar="NAME", help="point or comma. Default: detected.")
]
Encoding = Annotated[
    str | None, typer.Option("--encoding", metavar="NAME", help="Such as cp1251 or gbk. Default: detected.")
]
Header = Annotated[
    int | None,
    typer.Option(
        "--header", metavar="LINE", help="The line of column names, or 0 for none. Default: detected."
    ),
]
Sheet = Annotated[
    str | None, typer.Option("--sheet", metavar="NAME", help="A workbook's sheet, by title or position.")
]
