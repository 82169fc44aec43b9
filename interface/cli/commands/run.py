"""``ietdmfc run``."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from ietdmfc.cli import options


def _times(text: str) -> list[float]:
    from ietdmfc.base.exceptions import InputError

    try:
        return [] if text.strip().lower() in ("", "none") else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--modify-at takes times such as 0.1,1 or the word none; got {text!r}.") from None


def _comparison(result: Any) -> tuple[bool | None, str]:
    """Whether the simulated regret agrees with the forecast, and that in words."""
    from ietdmfc.base.output.rounding import significant
    from ietdmfc.controller.advice import chance_margin

    if result.replications == 1:
        return None, "One replication cannot check the forecast. Give --replications 10 or more."
    margin = float(chance_margin(result.regret_mcse, result.replications))
    gap = abs(result.regret - result.forecast.regret)
    sizes = f"They are {significant(gap, 2)} apart, and chance allows {significant(margin, 2)}."
    if gap <= margin + 1e-5 * result.forecast.regret:
        return True, f"The simulated regret agrees with the forecast. {sizes}"
    cause = (
        "The forecast is exact, so give more replications: a few misjudge a skewed regret."
        if result.forecast.exact
        else "The error set may bind, which the forecast leaves aside."
    )
    return False, f"The simulated regret differs from the forecast. {sizes} {cause}"


def run(
    scenario: options.ScenarioFile,
    estimator: Annotated[
        str, typer.Option("--estimator", metavar="NAME", help="mle (the paper's), wls, bayes or carry.")
    ] = "mle",
    replications: Annotated[
        int | None,
        typer.Option(
            "--replications", metavar="R", help="Independent populations. Default: 2 to 200, by size."
        ),
    ] = None,
    seed: options.Seed = 0,
    modify_at: Annotated[
        str | None,
        typer.Option("--modify-at", metavar="TIMES", help="Such as 0.1,1 or none. Default: the scenario's."),
    ] = None,
    plan: Annotated[
        int | None,
        typer.Option(
            "--plan", metavar="K", min=0, help="Modify at the K times that plan forecasts to be best."
        ),
    ] = None,
    complete_information: Annotated[
        bool, typer.Option("--complete-information", help="Every belief is right, and nobody modifies.")
    ] = False,
    gate: Annotated[
        float | None,
        typer.Option(
            "--gate", metavar="SE", help="Postpone a modification until its standard error is this small."
        ),
    ] = None,
    calibration: Annotated[
        Path | None,
        typer.Option(
            "--calibration", metavar="DIR", help="A coverage study that calibrates the agents' intervals."
        ),
    ] = None,
    level: options.Level = 0.95,
    plot: Annotated[
        Path | None, typer.Option("--plot", metavar="FILE", help="Draw the paths, as .png, .pdf or .svg.")
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Simulate a population under the IET-DMFC controller.

    Reports the error of the agents' estimates of the mean field, and their regret beside its forecast.
    """
    from ietdmfc.base.exceptions import InputError, ScheduleWarning
    from ietdmfc.cli.console import FIGURES, check_output, protect_inputs, report
    from ietdmfc.controller import operations
    from ietdmfc.controller.correction.gate import Gate
    from ietdmfc.readers.scenario_files import load_scenario

    if (modify_at is not None) + (plan is not None) + complete_information > 1:
        raise InputError("--modify-at, --plan and --complete-information each set the schedule. Give one.")
    if plot is not None:
        protect_inputs([plot], scenario)
        check_output("--plot", plot, FIGURES, force)
    loaded, study = load_scenario(scenario), None
    if calibration is not None:
        from ietdmfc.studies.kinds import load_study

        study = load_study(calibration)
    times = None if modify_at is None else _times(modify_at)
    if plan is not None:
        # The run gives its own advice, which it has checked against its simulation.
        with warnings.catch_warnings(action="ignore", category=ScheduleWarning):
            times = list(operations.plan(loaded, plan, estimator=estimator).modify_at)
    result = operations.run(
        loaded,
        estimator=estimator,
        modify_at=times,
        gate=None if gate is None and study is None else Gate(std_error=gate, calibration=study),
        complete_information=complete_information,
        replications=replications,
        level=level,
        seed=seed,
        progress=True,
    )
    if plot is not None:
        from ietdmfc.base.output.drawing import save_figure
        from ietdmfc.controller.run_plots import plot_coordinates

        save_figure(plot_coordinates(result), plot, overwrite=force)

    agrees, comparison = _comparison(result)
    payload = {
        "estimator": estimator,
        "agents": result.forecast.agents,
        "replications": result.replications,
        "seed": seed,
        "modifications": result.modifications.frame.to_dict("records"),
        **{name: getattr(result, name) for name in ("regret", "regret_mcse", "cost", "cost_mcse")},
        "segments": result.segments.frame.to_dict("records"),
        "forecast": {"regret": result.forecast.regret, "exact": result.forecast.exact, "agrees": agrees},
        "mean_field": {"t": result.times, "actual": result.mean_field, "equilibrium": result.equilibrium},
    }
    actual, ideal = (
        ", ".join(f"{x:.6g}" for x in path[-1]) for path in (result.mean_field, result.equilibrium)
    )
    ending = f"Mean field at T: {actual}. Under complete information: {ideal}."
    written = None if plot is None else f"Wrote {plot}."
    report(as_json, payload, result.summary(), result.segments, f"{ending}\n{comparison}", written)


def register(app: typer.Typer) -> None:
    app.command()(run)
