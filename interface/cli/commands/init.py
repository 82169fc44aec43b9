"""``ietdmfc init``."""

from pathlib import Path
from typing import Annotated

import typer

from ietdmfc.cli import options


def init(
    example: Annotated[
        str,
        typer.Argument(
            metavar="[EXAMPLE]",
            help="The games paper, swarm (planar) and loads (electric); the SDEs ou and singular.",
        ),
    ] = "paper",
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="Write the scenario here instead of printing it."),
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Print or write a commented scenario to start from."""
    from ietdmfc.base.output.files import write_text
    from ietdmfc.cli.console import report
    from ietdmfc.scenario.catalogue import example_text

    text = example_text(example)
    if out is not None:
        write_text(out, text, overwrite=force)
    payload = {"example": example, "text": text, "files": [] if out is None else [str(out)]}
    report(as_json, payload, text if out is None else f"Wrote {out}.")


def register(app: typer.Typer) -> None:
    app.command()(init)
