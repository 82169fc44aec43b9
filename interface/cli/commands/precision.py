"""``ietdmfc precision``."""

from typing import Annotated, Any

import typer

from ietdmfc.cli import options


@options.reads_observations
def precision(
    scenario: options.ScenarioFile,
    target: Annotated[
        float | None,
        typer.Option(
            "--target", metavar="SE", help="Find the step, window and agents that give this standard error."
        ),
    ] = None,
    step: Annotated[
        float | None,
        typer.Option("--step", metavar="H", help="Time between observations. Default: the schedule's."),
    ] = None,
    window: Annotated[
        float | None, typer.Option("--window", metavar="W", help="Observe from 0 to this time. Default: T.")
    ] = None,
    like: Annotated[
        str | None,
        typer.Option("--like", metavar="DATA", help="Take the times and inputs of this table's first agent."),
    ] = None,
    as_json: options.Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Standard errors of a design, and the floor that no sampling rate can beat.

    The options that describe a table apply to that of --like.
    """
    from dataclasses import replace

    from ietdmfc.base.arrays import as_positive
    from ietdmfc.base.exceptions import DataWarning, InputError, warn
    from ietdmfc.cli.console import report
    from ietdmfc.diagnostics.exact import assessment
    from ietdmfc.readers.scenario_files import load_scenario
    from ietdmfc.scenario.schedule import Schedule
    from ietdmfc.simulations import rows_like

    if like is not None and (step is not None or window is not None):
        raise InputError("With --like the table gives the times. Leave out --step and --window.")
    if scenario == like == "-":
        raise InputError("Standard input can hold the scenario or the table, not both. Give one as a file.")
    loaded, inputs = load_scenario(scenario), None
    rows = rows_like(loaded, like, reading)
    if rows is not None:
        if len(rows.agents) > 1:
            warn(f"The table has {len(rows.agents):,} agents. The design is that of the first.", DataWarning)
        first = slice(rows.edges[1])
        times, inputs = rows.times[first], {name: column[first] for name, column in rows.inputs.items()}
    elif loaded.inputs:
        raise InputError(
            "The scenario has [inputs]. Give a table of their times and values with --like DATA."
        )
    else:
        end = loaded.model.T if window is None else as_positive("--window", window)
        if end is None:
            raise InputError("The scenario has no horizon. Add T under [sde], or give --window.")
        if step is not None:
            # A held control follows the step, so it is the scenario that changes.
            schedule = replace(loaded.schedule or Schedule(step), step=step, modify_at=())
            loaded = replace(loaded, schedule=schedule)
        times = loaded.require_schedule("Without --step, precision").times(end)
    result = assessment.precision(loaded, times, target=target, inputs=inputs)
    report(as_json, result.to_dict(), result)


def register(app: typer.Typer) -> None:
    app.command()(precision)
