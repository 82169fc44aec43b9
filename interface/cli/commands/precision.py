"""``ietdmfc precision``."""

from typing import Annotated

import typer

from ietdmfc.cli import options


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
    as_json: options.Json = False,
) -> None:
    """Standard errors of a design, and the floor that no sampling rate can beat."""
    from ietdmfc.base.arrays import as_positive
    from ietdmfc.base.exceptions import InputError
    from ietdmfc.cli.console import report
    from ietdmfc.diagnostics.exact import assessment as design
    from ietdmfc.readers.scenario_files import load_scenario
    from ietdmfc.scenario.schedule import Schedule

    loaded = load_scenario(scenario)
    end = loaded.model.T if window is None else as_positive("--window", window)
    if end is None:
        raise InputError("The scenario has no horizon. Add T under [sde], or give --window.")
    schedule = loaded.require_schedule("Without --step, precision") if step is None else Schedule(step)
    result = design.precision(loaded, schedule.times(end), target=target)
    report(as_json, result.to_dict(), result)


def register(app: typer.Typer) -> None:
    app.command()(precision)
