"""``ietdmfc fit``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ietdmfc.cli import options
from ietdmfc.cli.fit_options import fits_observations, ready_to_fit


def _option(flag: str, metavar: str | None, meaning: str, **more: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=meaning, **more)


@fits_observations
def fit(
    scenario: options.ScenarioFile,
    data: options.DataFile,
    level: options.Level = 0.95,
    interval: Annotated[
        str | None,
        _option(
            "--interval",
            "NAME",
            "envelope (the default), wald or profile. With unknowns: profile (default), wald or bootstrap.",
        ),
    ] = None,
    derive: Annotated[
        list[str] | None,
        _option(
            "--derive", "NAME=EXPRESSION", "With unknowns: also estimate this function of them. Repeatable."
        ),
    ] = None,
    segments: Annotated[
        bool, typer.Option("--segments", help="Cut a game's log at the schedule's modifications.")
    ] = False,
    out: Annotated[
        Path | None,
        _option(
            "--out",
            "FILE",
            "Write the intervals (.csv, .md, .tex, .html), everything (.json) or draws (.nc).",
        ),
    ] = None,
    plot: Annotated[
        Path | None, _option("--plot", "FILE", "Draw the intervals or profiles (.png, .pdf, .svg).")
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
    *,
    fitting: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Fit observed paths, with intervals and model checks.

    The table has the columns agent (optional), t, x (or x1, x2, ...) and, for a game, belief (or belief1,
    ...). In a game the errors are dated at each agent's first time, and a log in which agents modify
    their beliefs needs --segments. A scenario's unknowns are estimated too: for each agent alone, or with
    --method pooled for all together.
    """
    from ietdmfc.base.exceptions import InputError, check_choice
    from ietdmfc.cli.console import protect_inputs, report
    from ietdmfc.cli.fit_report import report_of
    from ietdmfc.cli.segment_report import check_segment_outputs, review_segments
    from ietdmfc.estimation.mle.linear import INTERVALS

    method = fitting.get("method", "mle")
    check_choice("--interval", interval or "envelope", (*INTERVALS, "bootstrap"))
    if method.endswith("bayes") and interval is not None:
        raise InputError(f"--method {method} gives equal-tailed credible intervals. Leave out --interval.")
    protect_inputs([out, plot], scenario, data)
    _check_outputs(out, plot, method, force)
    intervals: dict[str, Any] = {"interval": interval} if interval else {}
    if interval == "bootstrap":
        intervals |= {"seed": 0, "progress": True}
        intervals |= {name: fitting[name] for name in ("seed", "draws") if name in fitting}

    def fit_and_report(loaded: Any, table: Any) -> Any:
        result = estimate(loaded, table)
        return report_of(result, table, level, intervals, derive or [], "estimate_noise" in fitting)

    pooled = method.startswith("pooled")
    if segments:
        check_segment_outputs(pooled, out, plot)
    asked: dict[str, Any] = {"interval": interval, "derive": bool(derive), "segments": segments}
    with ready_to_fit(scenario, data, fitting, reading, **asked) as (loaded, table, estimate):
        findings = (
            review_segments(loaded, table, pooled, fit_and_report)
            if segments
            else fit_and_report(loaded, table)
        )
    # Files come first, so that a closed pipe cannot cost them.
    files = _write(findings, out, plot, force)
    if as_json:
        report(True, findings.to_dict() | {"files": files})
    else:
        report(False, {}, *findings.texts(), f"Wrote {' and '.join(files)}." if files else None)


def _check_outputs(out: Path | None, plot: Path | None, method: str, force: bool) -> None:
    from ietdmfc.base.exceptions import InputError
    from ietdmfc.cli.console import FIGURES, TABLES, check_output

    if out is not None and out.suffix.lower() == ".nc" and not method.endswith("bayes"):
        raise InputError(f"--out {out}: netCDF holds posterior draws. Add --method bayes, or write a .csv.")
    check_output("--out", out, (*TABLES, ".nc"), force)
    check_output("--plot", plot, FIGURES, force)


def _write(findings: Any, out: Path | None, plot: Path | None, force: bool) -> list[str]:
    from ietdmfc.base.output.files import write_text
    from ietdmfc.cli.console import json_text

    result: Any = findings.result
    if plot is not None:
        from ietdmfc.base.output.drawing import save_figure

        save_figure(findings.figure(), plot, overwrite=force)
    if out is not None:
        match out.suffix.lower():
            case ".json":
                write_text(out, json_text(findings.to_dict()) + "\n", overwrite=force)
            case ".nc":
                result.save(out, overwrite=force)
            case _:
                findings.estimates().save(out, overwrite=force)
    return [str(path) for path in (out, plot) if path is not None]


def register(app: typer.Typer) -> None:
    app.command()(fit)
