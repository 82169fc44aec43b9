"""Store small studies, finished and interrupted, with whichever version of ietdmfc is installed.

Run it once for each release, with a new folder: python tests/public/record_studies.py FOLDER

Each zip holds ``finished/``, ``interrupted/``, the ``source`` that the command was given, and
``design.npy``: every float that the checkpoints' fingerprints were made from, in order.
"""

import io
import json
import sys
import tempfile
import zipfile
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy
import scipy.linalg

import ietdmfc as mf
from ietdmfc.cli import main

GAME = (Path(__file__).parent / "format-1" / "scenario.toml").read_text(encoding="utf-8")
SDE = """format = 1

[sde]
A = -0.5
K = 1
D = 0.5
T = 2
theta = 1

[schedule]
step = 0.25

[error_set]
kind = "ball"
radius = 2
"""
# For each sample: the kind of study, its scenario, and options, which only a manifest can give the command.
STUDIES = {
    "calibration": ("calibration", GAME, {"pymc_replications": 0}),
    "calibration-pymc": ("calibration", SDE, {"pymc_replications": 2}),
    "compare": ("compare", GAME, None),
    "compare-sde": ("compare", SDE, None),
    "consistency": ("consistency", GAME, {"regimes": ["noise", "agents"]}),
    "consistency-sde": ("consistency", SDE, None),
    "control": ("control", GAME, {"noise": [0.5], "agents": [4]}),
    "coverage": ("coverage", GAME, {"levels": [0.95], "agents": [3]}),
    "normality": ("normality", GAME, None),
}
REPLICATIONS = 40
# What a user's own estimator or condition may hold.
OBJECTS = [
    "mf.example('paper')",
    "mf.example('ou')",
    "mf.example('swarm').transitions([0, 0.5, 1], finite=3)",
    "mf.example('paper').transitions([0, 0.5, 1]).pooled()",
    "mf.Method('bayes', mf.Polytope([[1, 0], [0, 1], [-1, -1]], [1, 1, 1]))",
    "[mf.Box(-1, 2).sized(2).sample, mf.Ball(2), mf.Ellipsoid([[2, 0], [0, 1]]), mf.GaussianPrior(0, 1)]",
    "[mf.Method, mf.Condition, mf.fit, mf.fit_observations, mf.simulate, mf.example, mf.load_scenario]",
    "[mf.precision, mf.run, mf.forecast, mf.plan, mf.monte_carlo, mf.read_observations, mf.summarize]",
    "[mf.Game.transitions, mf.Scenario.transitions, mf.GaussianTransitions.simulate]",
]


def machinery(name):
    """A module of the engine, which version 0.1 kept one folder higher."""
    try:
        return import_module(f"ietdmfc.diagnostics.parallel.{name}")
    except ImportError:
        return import_module(f"ietdmfc.diagnostics.{name}")


def arithmetic():
    """The libraries' versions and some last digits, which tell whether two machines round alike."""
    matrix = np.sin(np.arange(1.0, 82.0) ** 2).reshape(9, 9)
    results = (scipy.linalg.expm(matrix), np.linalg.solve(matrix, matrix.T), np.exp(matrix) @ matrix)
    return [np.__version__, scipy.__version__, *(float(result.sum()).hex() for result in results)]


@contextmanager
def each_float(visit):
    """Pass every float, or array of them, through ``visit`` on its way into a fingerprint."""
    fingerprints = machinery("fingerprints")
    digest = fingerprints._digest

    def visiting(value, known):
        if isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
            value = visit(value)
        # With nothing remembered, the order does not depend on which objects happen to be shared.
        return digest(value, {})

    with patch.object(fingerprints, "_digest", visiting):
        yield


@contextmanager
def blocks_run(stop_at=None):
    """List the blocks that are run, and press Ctrl-C before the one numbered ``stop_at``."""
    workers, blocks = machinery("workers"), []
    perform = workers.perform

    def counting(function, arguments):
        if len(blocks) == stop_at:
            raise KeyboardInterrupt
        blocks.extend(arguments)
        return perform(function, arguments)

    with patch.object(workers, "perform", counting):
        yield blocks


def command(kind, source, out):
    return ["study", kind, str(source), "--out", str(out), "--replications", str(REPLICATIONS), "--seed", "3"]


def _record_study(name, work, archive):
    kind, text, options = STUDIES[name]
    source = work / "source.toml"
    source.write_text(text, encoding="utf-8")
    if options:
        manifest = {"format": 1, "kind": kind, "scenario": mf.load_scenario(source).to_dict(), "seed": 0}
        manifest |= {"replications": 2, "options": options, "unstored": [], "versions": {}}
        source = work / "source.json"
        source.write_text(json.dumps(manifest), encoding="utf-8")
    floats = []
    with each_float(lambda value: floats.append(np.ravel(value)) or value), blocks_run() as blocks:
        assert main(command(kind, source, work / "finished")) == 0
    # PyMC's draws differ between its versions, so that study is stopped only as it saves.
    stop_at = None if "pymc" in name else len(blocks) - 1
    with blocks_run(stop_at), patch.object(mf.Study, "save", side_effect=KeyboardInterrupt):
        assert main(command(kind, source, work / "interrupted")) == 130
    np.save(work / "design.npy", np.concatenate(floats))
    kept = [source, work / "design.npy", *work.glob("finished/*.json"), *work.glob("interrupted/**/*.*")]
    for path in sorted(filter(Path.is_file, kept)):
        archive.write(path, path.relative_to(work))


def record(folder):
    folder.mkdir()
    objects = {}
    for code in OBJECTS:
        value, floats = eval(code), []
        with each_float(lambda part, floats=floats: floats.extend(np.ravel(part).tolist()) or part):
            objects[code] = {"fingerprint": machinery("fingerprints").fingerprint(value), "floats": floats}
    (folder / "fingerprints.json").write_text(json.dumps({"arithmetic": arithmetic(), "objects": objects}))
    for name in STUDIES:
        with (
            tempfile.TemporaryDirectory() as work,
            zipfile.ZipFile(folder / f"{name}.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive,
            redirect_stdout(io.StringIO()),
        ):
            _record_study(name, Path(work), archive)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
