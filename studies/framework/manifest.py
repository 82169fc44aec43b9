"""What a study was run on and with: enough to run it again."""

import platform
from collections.abc import Callable, Iterable, Mapping
from importlib import import_module
from importlib.metadata import version
from inspect import signature
from typing import TYPE_CHECKING, Any

from ietdmfc.base.exceptions import DataWarning, InputError, check_choice, warn
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.tables import plain
from ietdmfc.scenario.scenario import Scenario

if TYPE_CHECKING:
    from ietdmfc.studies.framework.result import Study

# The title of each kind's report. Its function, `<kind>_study`, is in `<kind>/study.py`.
KINDS = {
    "consistency": "Consistency of the estimates",
    "normality": "Normality of the estimates",
    "coverage": "Coverage of the intervals",
    "compare": "Comparison of estimators",
    "calibration": "Calibration of the posterior",
    "control": "Error-tolerant control",
}
_NOT_OPTIONS = ("scenario", "replications", "seed", "jobs", "scheduler", "checkpoint", "progress")
_PACKAGES = ("ietdmfc", "numpy", "scipy", "pandas", "statsmodels", "matplotlib", "pymc", "arviz")


def study_function(kind: str) -> Callable[..., "Study"]:
    """The function that runs a study of this ``kind``."""
    check_choice("study", kind, KINDS)
    function: Callable[..., Study] = getattr(import_module(f"ietdmfc.studies.{kind}.study"), f"{kind}_study")
    return function


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that shape a study's numbers and files."""
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def check_scenario(scenario: object) -> Scenario:
    """``scenario``, if it is one."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"A study needs a Scenario; got {scenario!r:.80}. See load_scenario and example.")
    return scenario


def make_manifest(
    kind: str,
    scenario: Scenario,
    *,
    replications: int,
    seed: int,
    options: Mapping[str, Any] | None = None,
    unstored: Iterable[str] = (),
) -> dict[str, Any]:
    """The manifest of a study. Make it before the long work, since it checks the scenario and the seed.

    Parameters
    ----------
    replications : int
        The number used, with any default filled in.
    options : mapping, optional
        The study function's other keywords that shape the results, as it takes them back from JSON.
        ``jobs``, ``scheduler``, ``checkpoint`` and ``progress`` do not belong here.
    unstored : iterable of str
        Keywords that were given as Python objects, which whoever runs the study again must supply.
    """
    check_choice("study", kind, KINDS)
    check_scenario(scenario)
    # A coefficient that is a function of time has no form in a file.
    in_code = getattr(scenario.model, "in_code", False)
    manifest: dict[str, Any] = plain(
        {
            "format": 1,
            "kind": kind,
            "scenario": None if in_code else scenario.to_dict(),
            "seed": check_count("seed", seed, least=0),
            "replications": check_count("replications", replications, least=2),
            "options": dict(options or {}),
            "unstored": ["scenario"] * in_code + list(unstored),
            "versions": versions(),
        }
    )
    return manifest


def check_manifest(manifest: Any, source: object) -> dict[str, Any]:
    """``manifest`` as read from the file ``source``, if it is one."""
    types: dict[str, Any] = {"kind": str, "scenario": dict | None, "seed": int, "replications": int}
    types |= {"options": dict, "unstored": list, "versions": dict}
    for key, expected in types.items():
        if key not in manifest or not isinstance(manifest[key], expected):
            raise InputError(f"{source} is not a study's manifest: {key!r} is missing or damaged.")
    check_choice("study", manifest["kind"], KINDS)
    return {key: value for key, value in manifest.items() if key != "files"}


def arguments_of(manifest: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords with which the study function repeats the run of ``manifest``, but for ``changes``."""
    missing = [name for name in manifest["unstored"] if name not in changes]
    if missing:
        raise InputError(
            f"This study was given Python objects, which no file holds: {', '.join(missing)}. "
            f"Run it again in Python: load_study(folder).rerun({'=..., '.join(missing)}=...)."
        )
    accepted = signature(study_function(manifest["kind"])).parameters
    for name in changes:
        check_choice("keyword", name, accepted)
    # A manifest may come from anyone, so it has no say in where the work runs or what it writes.
    for name in manifest["options"]:
        check_choice("option in the manifest,", name, [key for key in accepted if key not in _NOT_OPTIONS])
    now = versions()
    moved = [
        f"{name} {then} (now {now[name]})"
        for name, then in manifest["versions"].items()
        if now.get(name, then) != then
    ]
    if moved:
        warn(f"The study was run with {', '.join(moved)}, so its numbers may differ now.", DataWarning)
    arguments = {
        "replications": manifest["replications"],
        "seed": manifest["seed"],
        **manifest["options"],
        **changes,
    }
    if "scenario" not in arguments:
        arguments["scenario"] = Scenario.from_dict(manifest["scenario"])
    return arguments
