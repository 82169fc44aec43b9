"""``ietdmfc study``: run a ready-made simulation study and write its report."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ietdmfc.base.exceptions import InputError
from ietdmfc.cli.options import Force, Json

if TYPE_CHECKING:
    from ietdmfc.studies.framework.record import StudyKind

Kind = Annotated[
    str,
    typer.Argument(metavar="KIND", help="consistency, normality, coverage, compare, calibration or control."),
]
Source = Annotated[
    str,
    typer.Argument(metavar="SCENARIO", help="A scenario file, or a study's manifest.json to run it again."),
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the report and its files.")]
Replications = Annotated[
    int | None, typer.Option("--replications", min=2, metavar="R", help="Default: the study's own.")
]
Seed = Annotated[
    int | None, typer.Option("--seed", min=0, metavar="S", help="Default: 0, or the manifest's seed.")
]
Jobs = Annotated[
    int, typer.Option("--jobs", metavar="J", help="Local workers. The results do not depend on their number.")
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Finite = Annotated[
    int | None,
    typer.Option(
        "--finite", min=1, metavar="N", help="Simulate a game among N agents. Default: infinitely many."
    ),
]
Agents = Annotated[
    str | None, typer.Option("--agents", metavar="N1,N2,…", help="control and coverage: population sizes.")
]
Bootstrap = Annotated[
    int | None,
    typer.Option(
        "--bootstrap",
        min=0,
        metavar="R",
        help="coverage with unknowns: replications with bootstrap intervals.",
    ),
]
Noise = Annotated[str | None, typer.Option("--noise", metavar="F1,F2,…", help="control: factors on D.")]
Strategies = Annotated[
    str | None,
    typer.Option(
        "--strategies",
        metavar="A,B,…",
        help="control: from complete information, no modification, paper, Bayesian, carried and planned.",
    ),
]


def _listed(flag: str, text: str | None, convert: Callable[[str], Any]) -> list[Any] | None:
    """The values between the commas of an option. An empty text gives none."""
    if text is None:
        return None
    try:
        return [convert(part.strip()) for part in text.split(",") if part.strip()]
    except ValueError:
        raise InputError(f"{flag} takes numbers between commas, such as 4,30; got {text!r:.60}.") from None


def _arguments(kind: "StudyKind", source: str, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of the study's function that shape its results. An option that is None was not given."""
    from inspect import signature

    from ietdmfc.readers.scenario_files import load_scenario
    from ietdmfc.studies.framework.folder import MANIFEST
    from ietdmfc.studies.framework.manifest import arguments_of, read_manifest

    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in signature(kind.function).parameters:
            raise InputError(f"The {kind.name} study has no use for --{name}. Leave it out.")
    path = Path(source).expanduser()
    if (path / MANIFEST).is_file():
        path = path / MANIFEST
    if path.suffix.lower() != ".json":
        return {"scenario": load_scenario(source), "seed": 0, **given}
    manifest = read_manifest(path)
    if manifest["kind"] != kind.name:
        raise InputError(f"{path} is of a {manifest['kind']} study. Run `ietdmfc study {manifest['kind']}`.")
    return arguments_of(kind.function, manifest, given)


def study(
    kind: Kind,
    scenario: Source,
    out: Out,
    replications: Replications = None,
    seed: Seed = None,
    finite: Finite = None,
    agents: Agents = None,
    noise: Noise = None,
    strategies: Strategies = None,
    bootstrap: Bootstrap = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a simulation study, and write its report, figures and tables.

    After Ctrl-C or a kill, the same command resumes where it stopped.
    """
    from ietdmfc.cli.console import protect_inputs, report, tell
    from ietdmfc.diagnostics.parallel.checkpoints import numerics
    from ietdmfc.studies.framework.folder import MANIFEST, files_at_risk
    from ietdmfc.studies.framework.resuming import resumable
    from ietdmfc.studies.kinds import study_kind

    definition = study_kind(kind)
    options = {
        "replications": replications,
        "seed": seed,
        "finite": finite,
        "bootstrap": bootstrap,
        "agents": _listed("--agents", agents, int),
        "noise": _listed("--noise", noise, float),
        "strategies": _listed("--strategies", strategies, str),
    }
    arguments = _arguments(definition, scenario, options)
    request = {"kind": kind, **arguments, "scenario": arguments["scenario"].to_dict(), "versions": numerics()}
    out = out.expanduser()
    # A manifest may be run again in place; a scenario under the name of an output may not be lost.
    protect_inputs([path for path in files_at_risk(out) if path.name != MANIFEST], scenario)
    try:
        with resumable(out, request, overwrite=force) as checkpoint:
            result = definition.function(
                **arguments, jobs=jobs, scheduler=scheduler, checkpoint=checkpoint, progress=True
            )
            page = result.save(out, overwrite=force)
    except KeyboardInterrupt:
        tell("Stopped. The same command resumes the study.")
        raise
    payload = {
        "kind": kind,
        "finding": result.finding,
        "report": str(page),
        "replications": result.manifest["replications"],
        "seed": result.manifest["seed"],
        "summary": result.summary().frame.to_dict("records"),
        "ranking": result.tables["ranking"].frame.to_dict("records"),
        **result.results,
    }
    report(as_json, payload, result, f"Report: {page}")


def register(app: typer.Typer) -> None:
    """Add the command to ``app``."""
    app.command()(study)
