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
    closed_loop: Annotated[
        bool, typer.Option("--closed-loop", help="A game's agents modify their beliefs, as they do in run.")
    ] = False,
    force: options.Force = False,
    as_json: options.Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Draw observations from a scenario, for fit to read.

    A game gives its whole coupled population over [0, T], with no modification unless you give
    --closed-loop. The true parameters are printed, so that you can check a fit. The options that describe a
    table apply to that of --like.
    """
    import numpy as np
    import pandas as pd

    from ietdmfc.base.exceptions import InputError, located
    from ietdmfc.base.output.files import atomic_path, check_writable
    from ietdmfc.base.output.tables import Table
    from ietdmfc.cli.console import protect_inputs, report, tell
    from ietdmfc.controller.logs import draw_log
    from ietdmfc.readers.decoding import source_name
    from ietdmfc.readers.scenario_files import load_scenario
    from ietdmfc.scenario.simulation import draw_simulation
    from ietdmfc.simulations import check_closed_loop, rows_like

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
    check_closed_loop(closed_loop, like)
    loaded = load_scenario(scenario)
    rows = rows_like(loaded, like, reading)
    with located(source_name(scenario)):
        drawn = draw_log(loaded, seed) if closed_loop else draw_simulation(loaded, seed, rows)
    frame, (keys, theta) = drawn.to_frame(), _truths(drawn)
    parameters = (*loaded.parameters, *loaded.unknown)
    values = np.hstack([theta, np.tile([one.truth for one in loaded.unknown.values()], (len(theta), 1))])
    agents = keys["agent"].nunique()

    listed = len(keys) // agents * SHOWN_AGENTS
    shown = pd.concat([keys[:listed], pd.DataFrame(values[:listed], columns=list(parameters))], axis=1)
    notes = [f"The first {SHOWN_AGENTS} agents are shown; --json gives all."] if agents > SHOWN_AGENTS else []
    truth = Table(shown, "True parameters", notes) if parameters else None
    if out is None:
        frame.to_csv(sys.stdout, index=False, lineterminator="\n")
        if truth is not None:
            tell(str(truth))
        return
    with atomic_path(out, overwrite=force) as scratch:
        frame.to_csv(scratch, index=False, lineterminator="\n")
    payload = {"parameters": parameters, "seed": seed, "rows": len(frame), "files": [str(out)]}
    if as_json:
        pairs = zip(keys.astype({"agent": str}).to_dict("records"), values.tolist(), strict=True)
        payload["truth"] = [key | {"theta": row} for key, row in pairs]
    written = f"Wrote {out}: {len(frame):,} rows for {agents:,} agent(s), from seed {seed}."
    report(as_json, payload, written, truth)


def _truths(drawn: Any) -> tuple[Any, Any]:
    """A table that names each true θ by its agent, and in a closed loop by its segment, and those θ."""
    import numpy as np
    import pandas as pd

    from ietdmfc.controller.logs import RunLog

    if not isinstance(drawn, RunLog):
        return pd.DataFrame({"agent": drawn.rows.agents}), drawn.theta
    agents, segments, _ = drawn.theta.shape
    edges = drawn.times[drawn.edges]
    keys = {
        "agent": np.repeat(np.arange(1, agents + 1), segments),
        "start": np.tile(edges[:-1], agents),
        "end": np.tile(edges[1:], agents),
    }
    return pd.DataFrame(keys), drawn.theta.reshape(agents * segments, -1)


def register(app: typer.Typer) -> None:
    app.command()(simulate)
