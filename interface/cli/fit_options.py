"""The options that choose a fit, which ``fit`` and ``predict`` share, and the fit that they ask for."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

import typer

from ietdmfc.cli import options


def _option(kind: Any, flag: str, metavar: str | None, meaning: str, **more: Any) -> Any:
    return Annotated[kind | None, typer.Option(flag, metavar=metavar, help=meaning, **more)]


_FITTING = {
    "method": _option(
        str, "--method", "NAME", "mle (the default; over the error set), wls, bayes, pooled or pooled-bayes."
    ),
    "estimate_noise": _option(
        bool,
        "--estimate-noise",
        None,
        "Also estimate one factor on D, the sensor's noise and the start's spread.",
    ),
    "finite": _option(int, "--finite", "N", "Use the exact likelihood for a game of N agents.", min=1),
    "belief": _option(
        str, "--belief", "VALUE", "One belief for all agents, instead of any column: 10 or 1,-2. Or unknown."
    ),
    "route": _option(str, "--route", "NAME", "For bayes: pymc (the default) or direct."),
    "prior_mean": _option(str, "--prior-mean", "VALUE", "For bayes: a Gaussian prior's mean. Default: 0."),
    "prior_sd": _option(
        str, "--prior-sd", "VALUE", "For bayes: its standard deviation. Default: a flat prior."
    ),
    "draws": _option(int, "--draws", "N", "For bayes: draws in each chain. For bootstrap: data sets."),
    "tune": _option(int, "--tune", "N", "For bayes: warm-up steps in each chain."),
    "seed": _option(int, "--seed", "S", "Seed of the random numbers. Default: 0.", min=0),
    "starts": _option(
        int, "--starts", "N", "With unknowns: search from so many starts. Default: as needed.", min=1
    ),
    "jobs": _option(int, "--jobs", "J", "With unknowns: local workers, for the bootstrap or many agents."),
    "scheduler": _option(str, "--scheduler", "ADDRESS", "With unknowns: use this Dask scheduler's workers."),
}


def fits_observations(command: options.Command) -> options.Command:
    """Give a command these options and the reader's. Those given arrive as ``fitting`` and ``reading``."""
    return options.reads_observations(options.with_options(command, "fitting", _FITTING))


def _check_options(scenario: str, data: str, fitting: dict[str, Any], reading: dict[str, Any]) -> None:
    from ietdmfc.base.exceptions import InputError, check_choice
    from ietdmfc.estimation.fitting import METHODS

    check_choice("--method", fitting.get("method", "mle"), METHODS)
    if "belief" in fitting and reading.get("belief"):
        raise InputError("--belief gives one belief for all agents, and --belief-columns one each. Keep one.")
    if scenario == data == "-":
        raise InputError("Standard input can hold the scenario or the data, not both. Give one as a file.")


def _check_unknowns(scenario: Any, fitting: dict[str, Any], interval: str | None, derive: bool) -> None:
    """Refuse, before any work, the options that need unknowns or that unknowns rule out."""
    from ietdmfc.base.exceptions import InputError

    given = {
        "--interval bootstrap": interval == "bootstrap",
        "--derive": derive,
        "--starts": "starts" in fitting,
    }
    given |= {"--jobs": fitting.get("jobs", 1) != 1, "--scheduler": "scheduler" in fitting}
    for flag, value in given.items():
        if value and not scenario.unknown:
            raise InputError(f"{flag} is for a scenario with an [unknown] table. Add one, or leave it out.")
    if "starts" in fitting and fitting.get("method", "").endswith("bayes"):
        raise InputError("A posterior chooses its own starts. Leave out --starts.")
    if interval == "envelope" and scenario.unknown:
        raise InputError("With unknowns there is no envelope interval. Choose profile, wald or bootstrap.")


def parse_numbers(flag: str, text: str) -> float | list[float]:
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
            owner = "--method bayes or --interval bootstrap" if name == "draws" else "--method bayes"
            raise InputError(f"--{name.replace('_', '-')} belongs to {owner}. Add that, or leave it out.")
        return {}
    if "prior_sd" in given:
        mean = as_vector("--prior-mean", parse_numbers("--prior-mean", given.pop("prior_mean", "0")), size)
        spread = as_vector("--prior-sd", parse_numbers("--prior-sd", given.pop("prior_sd")), size)
        if (spread <= 0).any():
            raise InputError(f"--prior-sd must be above zero; got {spread.min():g}.")
        given["prior"] = GaussianPrior(mean, np.diag(spread**2))
    if "prior_mean" in given:
        raise InputError("--prior-mean needs --prior-sd. Give both, or neither for a flat prior.")
    return given | {"seed": seed}


def _keywords(scenario: Any, fitting: dict[str, Any], interval: str | None) -> dict[str, Any]:
    """The options as keywords of `fit_observations`."""
    from ietdmfc.base.arrays import as_vector

    method, belief = fitting.get("method", "mle"), fitting.get("belief")
    sampling = {name: fitting.get(name) for name in ("route", "prior_mean", "prior_sd", "draws", "tune")}
    if interval == "bootstrap":
        del sampling["draws"]
    keywords = _bayes_options(method, len(scenario.parameters), fitting.get("seed", 0), sampling)
    keywords |= {name: fitting[name] for name in ("method", "finite", "estimate_noise") if name in fitting}
    if scenario.unknown:
        keywords |= {name: fitting[name] for name in ("jobs", "scheduler", "starts") if name in fitting}
        keywords["progress"] = True
        if interval == "bootstrap":
            keywords["_for_bootstrap"] = True
    if belief == "unknown":
        keywords["belief"] = belief
    elif belief is not None:
        keywords["belief"] = as_vector("--belief", parse_numbers("--belief", belief), scenario.dimension)[
            None
        ]
    return keywords


@contextmanager
def ready_to_fit(
    scenario: str,
    data: str,
    fitting: dict[str, Any],
    reading: dict[str, Any],
    *,
    interval: str | None = None,
    derive: bool = False,
    segments: bool = False,
) -> Iterator[tuple[Any, Any, Any]]:
    """Read both files, and yield them with the function that fits them. Later errors name the files."""
    from ietdmfc.base.exceptions import located
    from ietdmfc.fits import fit_observations, read_for
    from ietdmfc.readers.decoding import source_name
    from ietdmfc.readers.scenario_files import load_scenario
    from ietdmfc.segments import check_segments

    _check_options(scenario, data, fitting, reading)
    loaded = load_scenario(scenario)
    for_games = {"--belief": fitting.get("belief"), "--belief-columns": reading.get("belief")}
    for flag, given in (for_games | {"--finite": fitting.get("finite")}).items():
        if given is not None:
            with located(source_name(scenario)):
                loaded.require_game(flag)
    _check_unknowns(loaded, fitting, interval, derive)
    keywords = _keywords(loaded, fitting, interval)
    if segments:
        check_segments(loaded, believed="belief" in fitting)
    observations = read_for(loaded, data, "belief" in fitting, belief_changes=segments, **reading)
    with located(f"Fitting {source_name(scenario)} to {observations.source}"):
        # A command checks every agent, where the fit's own check would take a subset.
        yield loaded, observations, partial(fit_observations, check=False, **keywords)


@contextmanager
def fitted(
    scenario: str, data: str, fitting: dict[str, Any], reading: dict[str, Any]
) -> Iterator[tuple[Any, Any]]:
    """`ready_to_fit`, which yields the unchecked fit and the observations."""
    with ready_to_fit(scenario, data, fitting, reading) as (loaded, observations, fit):
        yield fit(loaded, observations), observations
