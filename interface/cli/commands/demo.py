"""``ietdmfc demo``."""

from pathlib import Path
from typing import Annotated

import typer

from ietdmfc.cli import options


def demo(
    out: Annotated[
        Path, typer.Option("--out", metavar="DIR", help="The folder for figures and tables.")
    ] = Path("demo-output"),
    seed: options.Seed = 0,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Reproduce the paper's simulation section.

    Draws its three figures, with confidence bands added, and compares its controller with our variants.
    """
    from ietdmfc.base.output.drawing import save_figure
    from ietdmfc.base.output.files import check_writable
    from ietdmfc.cli.console import report
    from ietdmfc.studies.demo import reproduction
    from ietdmfc.studies.demo.figures import FIGURES

    out = out.expanduser()
    figures = [out / f"{name}{suffix}" for name in FIGURES for suffix in (".png", ".pdf")]
    table_files = [out / "intervals.csv", out / "comparison.csv"]
    for path in figures + table_files:
        check_writable(path, overwrite=force)
    out.mkdir(parents=True, exist_ok=True)

    result = reproduction.demo(seed)
    drawn = {name: draw(result) for name, draw in FIGURES.items()}
    tables = [result.intervals(), result.comparison()]
    for path in figures:
        save_figure(drawn[path.stem], path, overwrite=force)
    for table, path in zip(tables, table_files, strict=True):
        table.save(path, overwrite=force)

    files = [str(path) for path in figures + table_files]
    payload = {
        path.stem: table.frame.to_dict("records") for table, path in zip(tables, table_files, strict=True)
    }
    report(
        as_json,
        {"assumption": reproduction.ASSUMPTION, **payload, "files": files},
        *tables,
        "\n  ".join(["Wrote:", *files]),
    )


def register(app: typer.Typer) -> None:
    app.command()(demo)
