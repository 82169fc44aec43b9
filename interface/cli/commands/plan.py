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
            help="How many times to choose. Default: forecast the scenario's, or with --simulate as many.",
        ),
    ] = None,
    estimator: Annotated[
        str, typer.Option("--estimator", metavar="NAME", help="mle (the paper's), wls, bayes or carry.")
    ] = "mle",
    limit: Annotated[bool, typer.Option("--limit", help="Forecast for infinitely many agents.")] = False,
    simulate: Annotated[
        bool,
        typer.Option("--simulate", help="Choose by simulation, which is right where the error set binds."),
    ] = False,
    replications: Annotated[
        int | None,
        typer.Option("--replications", metavar="R", help="With --simulate: populations for each schedule."),
    ] = None,
    seed: options.Seed = 0,
    jobs: Annotated[int, typer.Option("--jobs", metavar="J", help="With --simulate: local workers.")] = 1,
    scheduler: Annotated[
        str | None,
        typer.Option("--scheduler", metavar="ADDRESS", help="With --simulate: a Dask scheduler's workers."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Choose the best modification times.

    The forecast of state error and regret is exact for least squares and for carried information. For an
    estimator that uses an error set which binds, give --simulate.
    """
    from ietdmfc.base.exceptions import InputError
    from ietdmfc.cli.console import report
    from ietdmfc.controller import operations
    from ietdmfc.readers.scenario_files import load_scenario

    loaded = load_scenario(scenario)
    if simulate and modifications is None:
        modifications = len(loaded.require_schedule("A plan").modify_at)
        if not modifications:
            raise InputError("--simulate needs a number of times to choose. Give --modifications K.")
    if modifications is None:
        if replications is not None or jobs != 1 or scheduler is not None:
            raise InputError("Replications and workers serve a simulation. Add --simulate.")
        result = operations.forecast(loaded, estimator=estimator, limit=limit)
    else:
        result = operations.plan(
            loaded,
            modifications,
            estimator=estimator,
            limit=limit,
            simulate=simulate,
            replications=replications,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            progress=True,
        )
    never = operations.forecast(loaded, modify_at=[], limit=limit).regret
    payload = {
        "estimator": estimator,
        "agents": result.agents,
        "modify_at": result.modify_at,
        "state_rmse": result.state_rmse,
        "regret": result.regret,
        "exact": result.exact,
        "regret_without_modification": never,
    }
    if simulate:
        payload["regret_mcse"] = result.regret_mcse
    report(as_json, payload, f"{result.summary()}\nWithout modification: {never:.6g}.")


def register(app: typer.Typer) -> None:
    app.command()(plan)
