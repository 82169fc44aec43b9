"""``ietdmfc simulate``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ietdmfc.cli import options

SHOWN_AGENTS = 10


def simulate(
    scenario: options.ScenarioFile,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="The CSV file to write. Default: standard output."),
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Draw observations from a scenario, for fit to read.

    A game gives its whole coupled population over [0, T], with no modification. The true parameters are
    printed, so that you can check a fit.
    """
    import pandas as pd

    from ietdmfc.base.exceptions import InputError, located
    from ietdmfc.base.output.files import atomic_path, check_writable
    from ietdmfc.base.output.tables import Table
    from ietdmfc.cli.console import protect_inputs, report, tell
    from ietdmfc.readers.decoding import source_name
    from ietdmfc.readers.scenario_files import load_scenario
    from ietdmfc.scenario.simulation import draw_simulation

    out = None if out == Path("-") else out
    if out is None and as_json:
        raise InputError("With --json the observations need a file of their own. Give --out FILE.csv.")
    if out is not None:
        protect_inputs([out], scenario)
        check_writable(out, overwrite=force)
        if out.suffix.lower() not in ("", ".csv", ".txt", ".dat"):
            raise InputError(f"--out {out}: the observations are written as CSV. End the name in .csv.")
    loaded = load_scenario(scenario)
    with located(source_name(scenario)):
        drawn = draw_simulation(loaded, seed)
    agents, count, _ = drawn.paths.shape

    shown = pd.DataFrame(drawn.theta[:SHOWN_AGENTS], columns=list(loaded.parameters))
    shown.insert(0, "agent", shown.index + 1, allow_duplicates=True)
    notes = [f"The first {SHOWN_AGENTS} agents are shown; --json gives all."] if agents > SHOWN_AGENTS else []
    truth = Table(shown, "True parameters", notes)
    if out is None:
        drawn.to_frame().to_csv(sys.stdout, index=False, lineterminator="\n")
        tell(str(truth))
        return
    with atomic_path(out, overwrite=force) as scratch:
        drawn.to_frame().to_csv(scratch, index=False, lineterminator="\n")
    payload = {"parameters": loaded.parameters, "seed": seed, "rows": agents * count, "files": [str(out)]}
    if as_json:
        payload["truth"] = [{"agent": str(k), "theta": row} for k, row in enumerate(drawn.theta.tolist(), 1)]
    report(as_json, payload, f"Wrote {out}: {agents:,} agent(s) at {count:,} times, from seed {seed}.", truth)


def register(app: typer.Typer) -> None:
    app.command()(simulate)
