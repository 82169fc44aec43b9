"""``ietdmfc fit``."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ietdmfc.cli import options

if TYPE_CHECKING:
    from ietdmfc.cli.coefficient_report import CoefficientReport
    from ietdmfc.cli.fit_report import FitReport

_TABLES = (".csv", ".md", ".tex", ".html", ".txt", ".json")
_FIGURES = (".png", ".pdf", ".svg")


def _option(flag: str, metavar: str | None, meaning: str, **more: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=meaning, **more)


@options.reads_observations
def fit(
    scenario: options.ScenarioFile,
    data: options.DataFile,
    method: Annotated[
        str, _option("--method", "NAME", "mle (over the error set), wls (ignoring it), bayes or pooled.")
    ] = "mle",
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
    starts: Annotated[
        int | None,
        _option("--starts", "N", "With unknowns: search from so many starts. Default: as needed.", min=1),
    ] = None,
    estimate_noise: Annotated[bool, _option("--estimate-noise", None, "Estimate a factor on D too.")] = False,
    finite: Annotated[
        int | None, _option("--finite", "N", "Use the exact likelihood for a game of N agents.", min=1)
    ] = None,
    belief: Annotated[
        str | None,
        _option(
            "--belief", "VALUE", "One belief for all agents, instead of any column: 10 or 1,-2. Or unknown."
        ),
    ] = None,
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
    route: Annotated[
        str | None, _option("--route", "NAME", "For bayes: pymc (the default) or direct.")
    ] = None,
    prior_mean: Annotated[
        str | None, _option("--prior-mean", "VALUE", "For bayes: a Gaussian prior's mean. Default: 0.")
    ] = None,
    prior_sd: Annotated[
        str | None,
        _option("--prior-sd", "VALUE", "For bayes: its standard deviation. Default: a flat prior."),
    ] = None,
    draws: Annotated[
        int | None, _option("--draws", "N", "For bayes: draws in each chain. For bootstrap: data sets.")
    ] = None,
    tune: Annotated[int | None, _option("--tune", "N", "For bayes: warm-up steps in each chain.")] = None,
    seed: options.Seed = 0,
    jobs: Annotated[
        int, _option("--jobs", "J", "With unknowns: local workers, for the bootstrap or many agents.")
    ] = 1,
    scheduler: Annotated[
        str | None, _option("--scheduler", "ADDRESS", "With unknowns: use this Dask scheduler's workers.")
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit observed paths, with intervals and model checks.

    The table has the columns agent (optional), t, x (or x1, x2, ...) and, for a game, belief (or belief1,
    ...). In a game the errors are dated at each agent's first time, and the agents must not have modified
    their strategies within the data. A scenario's unknowns are estimated too: for each agent alone, or with
    --method pooled for all together.
    """
    from ietdmfc.base.arrays import as_vector
    from ietdmfc.base.exceptions import InputError, check_choice, located
    from ietdmfc.cli.coefficient_report import review_coefficients
    from ietdmfc.cli.console import protect_inputs, report
    from ietdmfc.cli.fit_report import review
    from ietdmfc.estimation.coefficients.coefficient_fit import CoefficientFit
    from ietdmfc.estimation.mle.linear import INTERVALS
    from ietdmfc.fits import fit_observations, read_for
    from ietdmfc.readers.decoding import source_name
    from ietdmfc.readers.scenario_files import load_scenario
    from ietdmfc.unknown_fits import METHODS

    check_choice("--method", method, METHODS)
    check_choice("--interval", interval or "envelope", (*INTERVALS, "bootstrap"))
    if method.endswith("bayes") and interval is not None:
        raise InputError(f"--method {method} gives equal-tailed credible intervals. Leave out --interval.")
    belief_columns = reading.get("belief")
    if belief is not None and belief_columns:
        raise InputError("--belief gives one belief for all agents, and --belief-columns one each. Keep one.")
    if scenario == data == "-":
        raise InputError("Standard input can hold the scenario or the data, not both. Give one as a file.")
    protect_inputs([out, plot], scenario, data)
    _check_outputs(out, plot, method, force)

    loaded = load_scenario(scenario)
    for flag, given in (("--belief", belief), ("--belief-columns", belief_columns), ("--finite", finite)):
        if given is not None:
            with located(source_name(scenario)):
                loaded.require_game(flag)
    _check_unknowns(loaded, interval, derive, starts, jobs != 1, scheduler)
    intervals: dict[str, Any] = {"interval": interval or "profile"}
    if interval == "bootstrap":
        intervals |= {"seed": seed, "progress": True} | ({} if draws is None else {"draws": draws})
        draws = None
    sampling = {"route": route, "prior_mean": prior_mean, "prior_sd": prior_sd, "draws": draws, "tune": tune}
    more = _bayes_options(method, len(loaded.parameters), seed, sampling)
    if loaded.unknown:
        more |= {"jobs": jobs, "scheduler": scheduler, "starts": starts, "progress": True}
        more["interval"] = intervals["interval"]
    if belief == "unknown":
        more["belief"] = belief
    elif belief is not None:
        more["belief"] = as_vector("--belief", _numbers("--belief", belief), loaded.dimension)[None]
    observations = read_for(loaded, data, belief is not None, **reading)
    with located(f"Fitting {source_name(scenario)} to {observations.source}"):
        # The review checks every agent, where the fit's own check would take a subset.
        result: Any = fit_observations(
            loaded,
            observations,
            method=method,
            finite=finite,
            estimate_noise=estimate_noise,
            check=False,
            **more,
        )
        reviewed: FitReport | CoefficientReport
        if isinstance(result, CoefficientFit):
            reviewed = review_coefficients(result, observations, level, intervals, derive or [])
        else:
            reviewed = review(result, observations, level, interval or "envelope", estimate_noise)
    # Files come first, so that a closed pipe cannot cost them.
    files = _write(reviewed, out, plot, force)
    if as_json:
        report(True, reviewed.to_dict() | {"files": files})
    else:
        report(False, {}, *reviewed.texts(), f"Wrote {' and '.join(files)}." if files else None)


def _check_unknowns(
    scenario: Any,
    interval: str | None,
    derive: list[str] | None,
    starts: int | None,
    jobs: bool,
    scheduler: str | None,
) -> None:
    """Refuse, before any work, the options that need unknowns or that unknowns rule out."""
    from ietdmfc.base.exceptions import InputError

    given = {"--interval bootstrap": interval == "bootstrap", "--derive": derive, "--starts": starts}
    for flag, value in (given | {"--jobs": jobs, "--scheduler": scheduler}).items():
        if value and not scenario.unknown:
            raise InputError(f"{flag} is for a scenario with an [unknown] table. Add one, or leave it out.")
    if interval == "envelope" and scenario.unknown:
        raise InputError("With unknowns there is no envelope interval. Choose profile, wald or bootstrap.")


def _numbers(flag: str, text: str) -> float | list[float]:
    try:
        values = [float(word) for word in text.strip("[]() ").replace(",", " ").split()]
    except ValueError:
        values = []
    if not values or not all(map(math.isfinite, values)):
        raise typer.BadParameter(f"{text!r} is not a number, or a list such as 1.5,-2.", param_hint=flag)
    return values[0] if len(values) == 1 else values


def _bayes_options(method: str, size: int, seed: int, given: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from ietdmfc.base.arrays import as_vector
    from ietdmfc.base.exceptions import InputError
    from ietdmfc.estimation.bayes.priors import GaussianPrior

    given = {name: value for name, value in given.items() if value is not None}
    if not method.endswith("bayes"):
        for name in given:
            raise InputError(
                f"--{name.replace('_', '-')} belongs to --method bayes. Add that, or leave it out."
            )
        return {}
    if "prior_sd" in given:
        mean = as_vector("--prior-mean", _numbers("--prior-mean", given.pop("prior_mean", "0")), size)
        spread = as_vector("--prior-sd", _numbers("--prior-sd", given.pop("prior_sd")), size)
        if (spread <= 0).any():
            raise InputError(f"--prior-sd must be above zero; got {spread.min():g}.")
        given["prior"] = GaussianPrior(mean, np.diag(spread**2))
    if "prior_mean" in given:
        raise InputError("--prior-mean needs --prior-sd. Give both, or neither for a flat prior.")
    return given | {"seed": seed}


def _check_outputs(out: Path | None, plot: Path | None, method: str, force: bool) -> None:
    from ietdmfc.base.exceptions import InputError
    from ietdmfc.base.output.files import check_writable

    if out is not None and out.suffix.lower() == ".nc" and not method.endswith("bayes"):
        raise InputError(f"--out {out}: netCDF holds posterior draws. Add --method bayes, or write a .csv.")
    for flag, path, suffixes in (("--out", out, (*_TABLES, ".nc")), ("--plot", plot, _FIGURES)):
        if path is not None:
            check_writable(path, overwrite=force)
            if path.suffix.lower() not in suffixes:
                raise InputError(
                    f"{flag} {path}: the suffix chooses the form. Use one of {', '.join(suffixes)}."
                )


def _write(
    reviewed: "FitReport | CoefficientReport", out: Path | None, plot: Path | None, force: bool
) -> list[str]:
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
