"""``ietdmfc simulate``."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ietdmfc.cli import options

SHOWN_AGENTS = 10


@options.reads_observations
def simulate(
    scenario: options.ScenarioFile,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="The CSV file to write. Default: standard output."),
    ] = None,
    like: Annotated[
        str | None,
        typer.Option("--like", metavar="DATA", help="Simulate on this table's agents, times and inputs."),
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Draw observations from a scenario, for fit to read.

    A game gives its whole coupled population over [0, T], with no modification. The true parameters are
    printed, so that you can check a fit. The options that describe a table apply to that of --like.
    """
    import numpy as np
    import pandas as pd

    from ietdmfc.base.exceptions import InputError, located
    from ietdmfc.base.output.files import atomic_path, check_writable
    from ietdmfc.base.output.tables import Table
    from ietdmfc.cli.console import protect_inputs, report, tell
    from ietdmfc.readers.decoding import source_name
    from ietdmfc.readers.scenario_files import load_scenario
    from ietdmfc.scenario.simulation import draw_simulation
    from ietdmfc.simulations import rows_like

    out = None if out == Path("-") else out
    if out is None and as_json:
        raise InputError("With --json the observations need a file of their own. Give --out FILE.csv.")
    if scenario == like == "-":
        raise InputError("Standard input can hold the scenario or the table, not both. Give one as a file.")
    if out is not None:
        protect_inputs([out], scenario, *([] if like is None else [like]))
        check_writable(out, overwrite=force)
        if out.suffix.lower() not in ("", ".csv", ".txt", ".dat"):
            raise InputError(f"--out {out}: the observations are written as CSV. End the name in .csv.")
    loaded = load_scenario(scenario)
    rows = rows_like(loaded, like, reading)
    with located(source_name(scenario)):
        drawn = draw_simulation(loaded, seed, rows)
    labels = drawn.rows.agents
    agents = len(labels)
    count = len(drawn.readings)
    parameters = (*loaded.parameters, *loaded.unknown)
    values = np.hstack([drawn.theta, np.tile([one.truth for one in loaded.unknown.values()], (agents, 1))])

    shown = pd.DataFrame(values[:SHOWN_AGENTS], columns=list(parameters))
    shown.insert(0, "agent", labels[:SHOWN_AGENTS], allow_duplicates=True)
    notes = [f"The first {SHOWN_AGENTS} agents are shown; --json gives all."] if agents > SHOWN_AGENTS else []
    truth = Table(shown, "True parameters", notes) if parameters else None
    if out is None:
        drawn.to_frame().to_csv(sys.stdout, index=False, lineterminator="\n")
        if truth is not None:
            tell(str(truth))
        return
    with atomic_path(out, overwrite=force) as scratch:
        drawn.to_frame().to_csv(scratch, index=False, lineterminator="\n")
    payload = {"parameters": parameters, "seed": seed, "rows": count, "files": [str(out)]}
    if as_json:
        payload["truth"] = [
            {"agent": str(k), "theta": row} for k, row in zip(labels, values.tolist(), strict=True)
        ]
    report(as_json, payload, f"Wrote {out}: {count:,} rows for {agents:,} agent(s), from seed {seed}.", truth)


def register(app: typer.Typer) -> None:
    app.command()(simulate)
