"""Store a sample of each kind of file that a release adds, and the code of its manual.

List what is new below, then run this once with a new folder: python tests/public/record_release.py FOLDER

Each zip in ``studies/`` holds ``finished/``, ``interrupted/``, the ``source`` that the command was given, and
``design.npy``: every float that the checkpoints' fingerprints were made from, in order.
"""

import io
import json
import shlex
import sys
import tempfile
import zipfile
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy
import scipy.linalg

import ietdmfc as mf
from ietdmfc.cli import main
from ietdmfc.diagnostics.parallel import fingerprints, workers

ROOT = Path(__file__).resolve().parents[2]

GAME = (Path(__file__).parent / "format-1" / "scenario.toml").read_text(encoding="utf-8")
HELD = GAME.replace("[schedule]", "[sensor]\nnoise = 0.02\n\n[schedule]\nhold = true")
UNKNOWN = """format = 1

[sde]
A = "-rate"
D = "sigma"
T = 20

[initial]
kind = "stationary"

[unknown]
rate = { start = 0.5, lower = 0, truth = 1, prior = "LogNormal(0, 0.5)" }
sigma = { start = 1, lower = 0, truth = 0.5, prior = "LogNormal(-1, 0.5)" }

[schedule]
step = 0.25
"""
# Commands that write the samples. Those whose output is JSON must keep giving its numbers.
COMMANDS = [
    "init house --out house.toml --data house.csv",
    "fit house.toml house.csv --interval wald --derive wall=R_out*C_wall --out house-fit.json",
    "predict house.toml house.csv --at 1,2.5 --out house-states.json",
    "simulate held.toml --closed-loop --seed 1 --out closed-loop.csv",
    "fit held.toml closed-loop.csv --segments --where 'agent <= 2' --out segments.json",
    "simulate unknown.toml --seed 1 --out unknown.csv",
    "fit unknown.toml unknown.csv --out profile.json",
    "fit unknown.toml unknown.csv --method pooled-bayes --draws 25 --tune 200 --out posterior.nc",
]
# For each sample: the kind of study, its scenario, and options, which only a manifest can give the command.
STUDIES = {
    "compare-finite": ("compare", GAME, {"finite": 4}),
    "compare-unknown": ("compare", UNKNOWN, None),
    "consistency-unknown": ("consistency", UNKNOWN, {"regimes": ["window"]}),
    "control-held": ("control", HELD, {"noise": [0.5], "agents": [4]}),
    "coverage-held": ("coverage", HELD, {"levels": [0.95], "agents": [3]}),
    "coverage-unknown": ("coverage", UNKNOWN, {"levels": [0.95]}),
    "normality-unknown": ("normality", UNKNOWN, None),
}
REPLICATIONS = 40
# What a user's own estimator or condition may hold.
OBJECTS = [
    "[mf.example('nile'), mf.example('house'), mf.example('observer')]",
    "[mf.Sensor(H=[[1, 0]], offset=1, noise=0.5), mf.Initial('given', 1, 2), mf.Unknown(1, 0, 2)]",
    "mf.example('nile').at([1, 4]).transitions([0, 1, 3])",
    "mf.Schedule(0.25, [0.5], hold=True)",
    "[mf.advance, mf.example_data, mf.side_by_side, mf.Scenario.at]",
]


def arithmetic():
    """The libraries' versions and some last digits, which tell whether two machines round alike."""
    matrix = np.sin(np.arange(1.0, 82.0) ** 2).reshape(9, 9)
    results = (scipy.linalg.expm(matrix), np.linalg.solve(matrix, matrix.T), np.exp(matrix) @ matrix)
    found = [np.__version__, scipy.__version__, *(float(result.sum()).hex() for result in results)]
    # NumPy's own functions, such as cos and power, round differently where it has AVX-512.
    extensions = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    return found + [name for name in extensions if name.startswith(("AVX512", "X86_V4"))]


@contextmanager
def each_float(visit):
    """Pass every float, or array of them, through ``visit`` on its way into a fingerprint."""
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
    perform, blocks = workers.perform, []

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
    with blocks_run(stop_at=len(blocks) - 1):
        assert main(command(kind, source, work / "interrupted")) == 130
    np.save(work / "design.npy", np.concatenate(floats))
    kept = [source, work / "design.npy", *work.glob("finished/*.json"), *work.glob("interrupted/**/*.*")]
    for path in sorted(filter(Path.is_file, kept)):
        archive.write(path, path.relative_to(work))


def record_studies(folder):
    folder.mkdir()
    objects = {}
    for code in OBJECTS:
        value, floats = eval(code), []
        with each_float(lambda part, floats=floats: floats.extend(np.ravel(part).tolist()) or part):
            objects[code] = {"fingerprint": fingerprints.fingerprint(value), "floats": floats}
    (folder / "fingerprints.json").write_text(json.dumps({"arithmetic": arithmetic(), "objects": objects}))
    for name in STUDIES:
        with (
            tempfile.TemporaryDirectory() as work,
            zipfile.ZipFile(folder / f"{name}.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive,
            redirect_stdout(io.StringIO()),
        ):
            _record_study(name, Path(work), archive)


def record_files(folder):
    with chdir(folder), redirect_stdout(io.StringIO()):
        Path("held.toml").write_text(HELD, encoding="utf-8")
        Path("unknown.toml").write_text(UNKNOWN, encoding="utf-8")
        Path("commands.txt").write_text("\n".join(COMMANDS) + "\n", encoding="utf-8")
        for line in COMMANDS:
            assert main(shlex.split(line)) == 0, line


def record_manual(folder):
    from manual import code_of

    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/tutorials/*.md"))]
    code = {page.relative_to(ROOT).as_posix(): code_of(page) for page in pages if page.name != "index.md"}
    text = json.dumps({name: blocks for name, blocks in code.items() if blocks}, indent=1, ensure_ascii=False)
    (folder / "manual.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "tests"))
    target = Path(sys.argv[1])
    target.mkdir()
    record_files(target)
    record_manual(target)
    record_studies(target / "studies")
