"""``ietdmfc summarize``."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from ietdmfc.cli import options


def _column(flag: str, meaning: str) -> Any:
    return typer.Option(flag, metavar="COL", help=meaning, show_default=False)


@options.reads_table
def summarize(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="A table with a row for each replication, or - for standard input.",
            show_default=False,
        ),
    ],
    truth: Annotated[
        str,
        typer.Option(
            "--truth",
            metavar="V",
            help="The true value or its column; for several estimates, one or one each.",
            show_default=False,
        ),
    ],
    estimate: Annotated[
        str,
        _column(
            "--estimate", "The estimates, by name or position from 1. Several, as b1,b2, make a group each."
        ),
    ],
    se: Annotated[str, _column("--se", "Their standard errors.")],
    by: Annotated[list[str] | None, _column("--by", "Summarize each value apart. May be repeated.")] = None,
    level: options.Level = 0.95,
    lower: Annotated[str | None, _column("--lower", "Lower ends, in place of estimate - z se.")] = None,
    upper: Annotated[str | None, _column("--upper", "Upper ends, in place of estimate + z se.")] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            "--reference",
            metavar="NAME",
            help="Compare with this value of the last --by, or this --estimate.",
        ),
    ] = None,
    replication: Annotated[str | None, _column("--replication", "Pairs the rows for --reference.")] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="Also write a .csv, .md, .tex or .html table."),
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Give bias, coverage and more for any table of replications.

    Every measure comes with its Monte Carlo standard error. A row with a missing or infinite number counts as
    failed.
    """
    from ietdmfc import replications
    from ietdmfc.base.output.files import check_writable
    from ietdmfc.cli.console import protect_inputs, report

    if out is not None:
        protect_inputs([out], file)
        check_writable(out, overwrite=force)
    summary = replications.summarize(
        file,
        truth=_numbers_or_names(truth),
        estimate=estimate,
        se=se,
        by=by[0] if by and len(by) == 1 else by,
        level=level,
        lower=lower,
        upper=upper,
        reference=reference,
        replication=replication,
        **reading,
    )
    if out is not None:
        summary.table().save(out, overwrite=force)
    report(as_json, summary.to_dict(), summary)


def _numbers_or_names(text: str) -> float | list[float] | str:
    if re.fullmatch(r"[-+]?[0-9]+,[0-9]+", text.strip()):
        remedy = f"write {text} with a decimal point, also if it is two values: 0.5, or 0.0,5.0."
        raise typer.BadParameter(remedy, param_hint="--truth")
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        return text
    return numbers[0] if len(numbers) == 1 else numbers


def register(app: typer.Typer) -> None:
    app.command()(summarize)
