"""What a study was run on and with: enough to run it again."""

import platform
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from inspect import signature
from pathlib import Path
from typing import Any

from ietdmfc.base.exceptions import DataWarning, InputError, check_choice, warn
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.tables import plain
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.framework.folder import read_json

_NOT_OPTIONS = ("scenario", "replications", "seed", "jobs", "scheduler", "checkpoint", "progress")
_PACKAGES = ("ietdmfc", "numpy", "scipy", "pandas", "statsmodels", "matplotlib", "pymc", "arviz")
_TYPES: dict[str, Any] = {
    "kind": str,
    "scenario": dict | None,
    "seed": int,
    "replications": int,
    "options": dict,
    "unstored": list,
    "versions": dict,
}


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that shape a study's numbers and files."""
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def make_manifest(
    kind: str,
    scenario: Scenario,
    *,
    replications: int,
    seed: int,
    options: Mapping[str, Any],
    unstored: Iterable[str],
) -> dict[str, Any]:
    """The manifest of a study.

    Parameters
    ----------
    replications : int
        The number used, with any default filled in.
    options : mapping
        The study function's other keywords that shape the results, as it takes them back from JSON.
    unstored : iterable of str
        Keywords that were given as Python objects, which whoever runs the study again must supply.
    """
    # A coefficient that is a Python function has no form in a file.
    in_code = scenario.function is not None or getattr(scenario.model, "in_code", False)
    manifest: dict[str, Any] = plain(
        {
            "format": 1,
            "kind": kind,
            "scenario": None if in_code else scenario.to_dict(),
            "seed": check_count("seed", seed, least=0),
            "replications": check_count("replications", replications, least=2),
            "options": dict(options),
            "unstored": ["scenario", *unstored] if in_code else list(unstored),
            "versions": versions(),
        }
    )
    return manifest


def read_manifest(source: Path) -> dict[str, Any]:
    """The manifest in the file ``source``."""
    manifest = read_json(source)
    for key, expected in _TYPES.items():
        if key not in manifest or not isinstance(manifest[key], expected):
            raise InputError(f"{source} is not a study's manifest: {key!r} is missing or damaged.")
    return {key: value for key, value in manifest.items() if key != "files"}


def arguments_of(
    function: Callable[..., Any], manifest: Mapping[str, Any], changes: Mapping[str, Any]
) -> dict[str, Any]:
    """The keywords with which a study's ``function`` repeats the run of ``manifest``, but for ``changes``."""
    missing = [name for name in manifest["unstored"] if name not in changes]
    if missing:
        raise InputError(
            f"This study was given Python objects, which no file holds: {', '.join(missing)}. "
            f"Run it again in Python: load_study(folder).rerun({'=..., '.join(missing)}=...)."
        )
    accepted = signature(function).parameters
    for name in changes:
        check_choice("keyword", name, accepted)
    # A manifest may come from anyone, so it has no say in where the work runs or what it writes.
    for name in manifest["options"]:
        check_choice("option in the manifest,", name, [key for key in accepted if key not in _NOT_OPTIONS])
    _warn_of_versions(manifest["versions"])
    arguments = {
        "replications": manifest["replications"],
        "seed": manifest["seed"],
        **manifest["options"],
        **changes,
    }
    if "scenario" not in arguments:
        arguments["scenario"] = Scenario.from_dict(manifest["scenario"])
    return arguments


def _warn_of_versions(stored: Mapping[str, str]) -> None:
    now = versions()
    moved = [
        f"{name} {then} (now {now[name]})" for name, then in stored.items() if now.get(name, then) != then
    ]
    if moved:
        warn(f"The study was run with {', '.join(moved)}, so its numbers may differ now.", DataWarning)
