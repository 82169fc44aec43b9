"""``ietdmfc plan``."""

from typing import Annotated

import typer

from ietdmfc.cli import options


def plan(
    scenario: options.ScenarioFile,
    modifications: Annotated[
        int | None,
        typer.Option(
            "--modifications",
            metavar="K",
            min=0,
            help="How many times to choose. Default: forecast the scenario's.",
        ),
    ] = None,
    estimator: Annotated[
        str, typer.Option("--estimator", metavar="NAME", help="mle (the paper's), wls, bayes or carry.")
    ] = "mle",
    limit: Annotated[bool, typer.Option("--limit", help="Forecast for infinitely many agents.")] = False,
    as_json: options.Json = False,
) -> None:
    """Choose the best modification times, without simulating.

    The forecast of state error and regret is exact for least squares and for carried information.
    """
    from ietdmfc.cli.console import report
    from ietdmfc.controller import scenarios as control
    from ietdmfc.readers.scenario_files import load_scenario

    loaded = load_scenario(scenario)
    if modifications is None:
        result = control.forecast(loaded, estimator=estimator, limit=limit)
    else:
        result = control.plan(loaded, modifications, estimator=estimator, limit=limit)
    never = control.forecast(loaded, modify_at=[], limit=limit).regret
    payload = {
        "estimator": estimator,
        "agents": result.agents,
        "modify_at": result.modify_at,
        "state_rmse": result.state_rmse,
        "regret": result.regret,
        "exact": result.exact,
        "regret_without_modification": never,
    }
    report(as_json, payload, f"{result.summary()}\nWithout modification: {never:.6g}.")


def register(app: typer.Typer) -> None:
    app.command()(plan)
