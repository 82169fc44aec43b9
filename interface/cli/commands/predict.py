"""``ietdmfc predict``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ietdmfc.cli import options
from ietdmfc.cli.fit_options import fits_observations, fitted, parse_numbers


@fits_observations
def predict(
    scenario: options.ScenarioFile,
    data: options.DataFile,
    at: Annotated[
        str | None,
        typer.Option(
            "--at",
            metavar="T1,T2,...",
            help="Numbers in the model's unit, not dates: see --origin. Default: the data's times.",
        ),
    ] = None,
    filtered: Annotated[
        bool, typer.Option("--filtered", help="Use only the readings up to each time, not all of them.")
    ] = False,
    level: options.Level = 0.95,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="Write the states (.csv, .md, .tex, .html, .json)."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            "--plot", metavar="FILE", help="Draw the readings, the path and its band (.png, .pdf, .svg)."
        ),
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
    *,
    fitting: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Estimate the state behind the readings: smooth, filter, interpolate or forecast.

    The data are fitted as by fit. The intervals count the uncertainty of what was estimated. A state that
    the readings do not identify gets no number.
    """
    from ietdmfc.base.output.files import write_text
    from ietdmfc.cli.console import FIGURES, TABLES, check_output, json_text, protect_inputs, report
    from ietdmfc.estimation.states.path import without_gaps

    times = None if at is None else parse_numbers("--at", at)
    protect_inputs([out, plot], scenario, data)
    check_output("--out", out, TABLES, force)
    check_output("--plot", plot, FIGURES, force)
    with fitted(scenario, data, fitting, reading) as (result, _):
        result.check()
        states = result.states(times, filtered=filtered, alpha=1 - level)
        drawn = states
        if plot is not None and times is None and not isinstance(states.times, list):
            filled = without_gaps(states.times)
            if len(filled) != len(states.times):
                drawn = result.states(filled, filtered=filtered, alpha=1 - level)

    as_file = out is not None and out.suffix.lower() == ".json"
    payload = {"format": 1, **states.to_dict(), "level": level} if as_json or as_file else {}
    # Files come first, so that a closed pipe cannot cost them.
    if plot is not None:
        from ietdmfc.base.output.drawing import save_figure

        save_figure(drawn.plot(), plot, overwrite=force)
    if out is not None and as_file:
        write_text(out, json_text(payload) + "\n", overwrite=force)
    elif out is not None:
        states.table().save(out, overwrite=force)
    files = [str(path) for path in (out, plot) if path is not None]
    texts = [] if as_json else [repr(states), f"Wrote {' and '.join(files)}." if files else None]
    report(as_json, payload | {"files": files}, *texts)


def register(app: typer.Typer) -> None:
    app.command()(predict)
