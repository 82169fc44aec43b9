"""The public surface as data: signatures, members, command-line options and JSON keys.

Run this file to record additions in ``surface.json``. It refuses to record a break.
"""

import inspect
import json
import os
import re
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

HERE = Path(__file__).resolve().parent
RECORD = HERE / "surface.json"

COMMANDS = {
    "init": "init paper --out paper.toml",
    "simulate": "simulate paper.toml --out paths.csv",
    "fit": "fit paper.toml paths.csv",
    "fit --estimate-noise": "fit paper.toml paths.csv --estimate-noise",
    "fit --method pooled": "fit paper.toml paths.csv --method pooled",
    "fit --method bayes": "fit paper.toml paths.csv --method bayes --route direct",
    "init --data": "init nile --out nile.toml --data nile.csv",
    "fit --derive": "fit nile.toml nile.csv --interval wald --derive sd=sqrt(level_variance)",
    "predict": "predict paper.toml paths.csv --at 0.5",
    "fit --method pooled-bayes": "fit nile.toml nile.csv --method pooled-bayes --route direct",
    "simulate --closed-loop": "simulate paper.toml --closed-loop --out log.csv",
    "fit --segments": "fit paper.toml log.csv --segments --where agent==1",
    "precision": "precision paper.toml --target 0.2",
    "run": "run paper.toml --replications 2",
    "plan": "plan paper.toml --modifications 2",
    "plan --simulate": "plan paper.toml --simulate --replications 8",
    "summarize": "summarize paths.csv --truth 1 --estimate x --se belief",
    "study": "study consistency paper.toml --replications 2 --out study",
}


def _arguments(function):
    """Each argument as ``position name=default``, where the position of a keyword is ``*``."""
    found = []
    for k, one in enumerate(p for p in inspect.signature(function).parameters.values() if p.name != "self"):
        if one.kind is not one.VAR_KEYWORD:
            default = "" if one.default is one.empty else f"={one.default!r}"
            found.append(f"{'*' if one.kind is one.KEYWORD_ONLY else k} {one.name}{default}")
    return found


def _listed():
    """The members that docs/api.md lists for each name, and which names are results."""
    text = (HERE.parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` \|[^|]*\|([^|]*)\|$", text, re.MULTILINE)
    return {name: re.findall(r"`(\w+)`", members) for name, members in rows}


def python_surface():
    import ietdmfc as mf

    results = {"Fit", "Posterior", "Precision", "MonteCarlo", "Study", "Run", "Forecast", "Observations"}
    internal_constructors = results | {
        "CoefficientFit",
        "CoefficientPosterior",
        "GaussianTransitions",
        "Table",
        "ErrorSet",
        "Estimator",
    }
    surface, listed = {}, _listed()
    for name in mf.__all__:
        thing = getattr(mf, name)
        if isinstance(thing, type) and issubclass(thing, Exception):
            surface[name] = [f"is {base.__name__}" for base in thing.__mro__[1:-2]]
        else:
            surface[name] = [] if name in internal_constructors else _arguments(thing)
        for member in listed.get(name, []):
            attribute = inspect.getattr_static(thing, member, None)
            assigned = f"self.{member}" in inspect.getsource(thing)
            assert attribute or assigned or member in thing.__dataclass_fields__, f"{name} has no {member}"
            method = inspect.isfunction(attribute) or isinstance(attribute, classmethod | staticmethod)
            surface[f"{name}.{member}"] = _arguments(getattr(thing, member)) if method else []
    return surface


def _keys(value, path=""):
    if isinstance(value, list):
        return _keys(value[0], path) if value else []
    if not isinstance(value, dict):
        return []
    return [found for key, item in value.items() for found in [path + key, *_keys(item, f"{path}{key}.")]]


def command_surface():
    import typer
    from command import invoke

    from ietdmfc.cli.app import build_app

    surface = {}
    for name, command in typer.main.get_command(build_app()).commands.items():
        flags = [flag for one in command.params for flag in [*one.opts, *one.secondary_opts]]
        surface[f"ietdmfc {name}"] = [flag for flag in flags if flag.startswith("-")]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name, line in COMMANDS.items():
            surface[f"ietdmfc {name} --json"] = _keys(invoke(*line.split(), "--json").json)
    return surface


def current():
    return python_surface() | command_surface()


def breaks(recorded, now):
    """What a program written against ``recorded`` could miss in ``now``."""
    lost = [name for name in recorded if name not in now]
    for name in recorded.keys() & now.keys():
        # An argument that was required may gain a default.
        kept = {*now[name], *(item.partition("=")[0] for item in now[name])}
        lost += [f"{name}: {item}" for item in recorded[name] if item not in kept]
        added = (item for item in now[name] if item not in recorded[name])
        lost += [f"{name}: {item} is required" for item in added if re.fullmatch(r"(\d+|\*) \w+", item)]
    return sorted(lost)


if __name__ == "__main__":
    sys.path.insert(0, os.fspath(HERE.parent))
    surface = current()
    if lost := breaks(json.loads(RECORD.read_text()), surface):
        sys.exit("These changes break released programs:\n  " + "\n  ".join(lost))
    lines = (f" {json.dumps(name)}: {json.dumps(items)}" for name, items in surface.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
