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
            help="The games paper, swarm (planar) and loads (electric); the SDEs ou and singular; "
            "and, with unknown coefficients, nile, house and observer.",
        ),
    ] = "paper",
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="Write the scenario here instead of printing it."),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option("--data", metavar="FILE", help="Also write observations for it, as CSV."),
    ] = None,
    seed: options.Seed = 0,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Print or write a commented scenario to start from, and data to fit it to.

    The data of nile are measured. All others are simulated, from --seed.
    """
    from ietdmfc.base.exceptions import InputError
    from ietdmfc.base.output.files import check_writable, write_text
    from ietdmfc.cli.console import report, tell
    from ietdmfc.scenario.catalogue import example_text

    text = example_text(example)
    if data is not None and data.suffix.lower() != ".csv":
        raise InputError(f"--data {data}: the observations are written as CSV. End the name in .csv.")
    if data is not None and out is not None and data.expanduser().resolve() == out.expanduser().resolve():
        raise InputError("--out and --data name one file. Give the scenario and the data one each.")
    files = [path for path in (out, data) if path is not None]
    for path in files:
        check_writable(path, overwrite=force)
    if data is not None:
        from ietdmfc.scenario.example_data import example_data

        table = example_data(example, seed=seed)
        write_text(data, table.to_csv(index=False, lineterminator="\n"), overwrite=force)
    if out is not None:
        write_text(out, text, overwrite=force)
    wrote = f"Wrote {' and '.join(map(str, files))}."
    payload = {"example": example, "text": text, "files": list(map(str, files))}
    report(as_json, payload, text if out is None else wrote)
    if out is None and files and not as_json:
        tell(wrote)


def register(app: typer.Typer) -> None:
    app.command()(init)
