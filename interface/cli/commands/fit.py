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
    from ietdmfc.cli.coefficient_report import review_coefficients
    from ietdmfc.cli.console import protect_inputs, report
    from ietdmfc.cli.fit_report import review
    from ietdmfc.cli.posterior_report import review_posterior
    from ietdmfc.cli.segment_report import check_segment_outputs, review_segments
    from ietdmfc.estimation.bayes.unknowns.coefficient_posterior import CoefficientPosterior
    from ietdmfc.estimation.coefficients.coefficient_fit import CoefficientFit
    from ietdmfc.estimation.mle.linear import INTERVALS

    method = fitting.get("method", "mle")
    check_choice("--interval", interval or "envelope", (*INTERVALS, "bootstrap"))
    if method.endswith("bayes") and interval is not None:
        raise InputError(f"--method {method} gives equal-tailed credible intervals. Leave out --interval.")
    protect_inputs([out, plot], scenario, data)
    _check_outputs(out, plot, method, force)
    intervals: dict[str, Any] = {"interval": interval or "profile"}
    if interval == "bootstrap":
        intervals |= {"seed": 0, "progress": True}
        intervals |= {name: fitting[name] for name in ("seed", "draws") if name in fitting}

    def reviewed_fit(loaded: Any, table: Any) -> Any:
        result = estimate(loaded, table)
        if isinstance(result, CoefficientFit):
            return review_coefficients(result, table, level, intervals, derive or [])
        if isinstance(result, CoefficientPosterior):
            return review_posterior(result, table, level, derive or [], "finite" in fitting)
        return review(result, table, level, interval or "envelope", "estimate_noise" in fitting)

    pooled = method.startswith("pooled")
    if segments:
        check_segment_outputs(pooled, out, plot)
    asked: dict[str, Any] = {"interval": interval, "derive": bool(derive), "segments": segments}
    with ready_to_fit(scenario, data, fitting, reading, **asked) as (loaded, table, estimate):
        reviewed = (
            review_segments(loaded, table, pooled, reviewed_fit) if segments else reviewed_fit(loaded, table)
        )
    # Files come first, so that a closed pipe cannot cost them.
    files = _write(reviewed, out, plot, force)
    if as_json:
        report(True, reviewed.to_dict() | {"files": files})
    else:
        report(False, {}, *reviewed.texts(), f"Wrote {' and '.join(files)}." if files else None)


def _check_outputs(out: Path | None, plot: Path | None, method: str, force: bool) -> None:
    from ietdmfc.base.exceptions import InputError
    from ietdmfc.cli.console import FIGURES, TABLES, check_output

    if out is not None and out.suffix.lower() == ".nc" and not method.endswith("bayes"):
        raise InputError(f"--out {out}: netCDF holds posterior draws. Add --method bayes, or write a .csv.")
    check_output("--out", out, (*TABLES, ".nc"), force)
    check_output("--plot", plot, FIGURES, force)


def _write(reviewed: Any, out: Path | None, plot: Path | None, force: bool) -> list[str]:
    from ietdmfc.base.output.files import write_text
    from ietdmfc.cli.console import json_text

    result: Any = reviewed.result
    if plot is not None:
        from ietdmfc.base.output.drawing import save_figure

        save_figure(reviewed.figure(), plot, overwrite=force)
    if out is not None:
        match out.suffix.lower():
            case ".json":
                write_text(out, json_text(reviewed.to_dict()) + "\n", overwrite=force)
            case ".nc":
                result.save(out, overwrite=force)
            case _:
                reviewed.estimates().save(out, overwrite=force)
    return [str(path) for path in (out, plot) if path is not None]


def register(app: typer.Typer) -> None:
    app.command()(fit)
