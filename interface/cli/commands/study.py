"""``ietdmfc study``: run a ready-made simulation study and write its report."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ietdmfc.cli.options import Force, Json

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


def _arguments(kind: str, source: str, given: dict[str, int]) -> dict[str, Any]:
    """The keywords of the study's function that shape its results."""
    from ietdmfc.base.exceptions import InputError
    from ietdmfc.readers.scenario_files import load_scenario
    from ietdmfc.studies.framework.folder import MANIFEST, read_json
    from ietdmfc.studies.framework.manifest import arguments_of, check_manifest

    path = Path(source).expanduser()
    if (path / MANIFEST).is_file():
        path = path / MANIFEST
    if path.suffix.lower() != ".json":
        return {"scenario": load_scenario(source), "seed": 0, **given}
    manifest = check_manifest(read_json(path), path)
    if manifest["kind"] != kind:
        raise InputError(f"{path} is of a {manifest['kind']} study. Run `ietdmfc study {manifest['kind']}`.")
    return arguments_of(manifest, given)


def study(
    kind: Kind,
    scenario: Source,
    out: Out,
    replications: Replications = None,
    seed: Seed = None,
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
    from ietdmfc.studies.framework.manifest import study_function
    from ietdmfc.studies.framework.resuming import resumable

    function = study_function(kind)
    given = {
        key: value for key, value in {"replications": replications, "seed": seed}.items() if value is not None
    }
    arguments = _arguments(kind, scenario, given)
    request = {"kind": kind, **arguments, "scenario": arguments["scenario"].to_dict(), "versions": numerics()}
    out = out.expanduser()
    # A manifest may be run again in place; a scenario under the name of an output may not be lost.
    protect_inputs([path for path in files_at_risk(out) if path.name != MANIFEST], scenario)
    try:
        with resumable(out, request, overwrite=force) as checkpoint:
            result = function(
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
        **result.results,
    }
    report(as_json, payload, result, f"Report: {page}")


def register(app: typer.Typer) -> None:
    """Add the command to ``app``."""
    app.command()(study)
