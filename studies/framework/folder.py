"""A study's folder: which files are the study's own, and how they are written and read back."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.files import StrPath, atomic_path
from ietdmfc.base.output.tables import plain

MANIFEST, TIMINGS = "manifest.json", "timings.json"
NAME = r"[a-z0-9][a-z0-9_-]*"
_FILES = (MANIFEST, TIMINGS, "report.html", "summary.csv", "summary.tex", "study.json", "plot_data.json")
_FOLDERS = ("tables", "figures")
FORCE = "Choose another folder, or pass --force (overwrite=True in Python)."


def to_json(content: Mapping[str, Any], *, compact: bool = False) -> bytes:
    """``content`` as a stored file."""
    text = json.dumps({"format": 1, **content}, indent=None if compact else 1, allow_nan=False)
    return f"{text}\n".encode()


def read_json(path: Path) -> dict[str, Any]:
    """The content of a stored file."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give a folder that a study was saved in."
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}. Run the study again.") from None
    if not isinstance(content, dict) or content.get("format") != 1:
        raise InputError(f"{path} is not a study's file of format 1, which is what this version reads.")
    return content


def encode_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """``frame`` as strict JSON from which `decode_frame` gives back every digit."""
    levels = 0 if frame.index.names == [None] and frame.index.dtype.kind == "i" else frame.index.nlevels
    columns = [frame.index.get_level_values(k) for k in range(levels)] + [part for _, part in frame.items()]

    def values(column: Any) -> Any:
        # JSON has no infinity, and null already stands for a missing value.
        cells = [None if x is pd.NA else x for x in column.tolist()]
        return plain([str(x) if column.dtype.kind == "f" and x in (np.inf, -np.inf) else x for x in cells])

    return {
        "index": levels,
        "columns": [{"name": plain(c.name), "type": str(c.dtype), "values": values(c)} for c in columns],
    }


def decode_frame(stored: Mapping[str, Any]) -> pd.DataFrame:
    """The frame that `encode_frame` stored."""
    columns = [
        pd.Series(column["values"], dtype=object, name=column["name"]).astype(column["type"])
        for column in stored["columns"]
    ]
    levels = stored["index"]
    frame = pd.concat(columns[levels:], axis=1) if columns[levels:] else pd.DataFrame()
    return frame.set_index(columns[:levels]) if levels else frame


def files_at_risk(folder: Path) -> list[Path]:
    """The files in ``folder`` that a study, whose tables and figures are not yet known, could replace."""
    inner = [path for name in _FOLDERS for path in sorted((folder / name).glob("*"))]
    found = [folder / name for name in _FILES] + inner
    return [path for path in found if path.is_file() and _ours(path.relative_to(folder).as_posix())]


def check_folder(folder: Path, *, overwrite: bool = False) -> None:
    """Refuse, before any long work, a folder in which a study's files would replace others."""
    _check_shape(folder)
    if not overwrite:
        if _listed(folder):
            raise InputError(f"{folder} already holds a finished study. {FORCE}")
        if taken := files_at_risk(folder):
            raise InputError(f"{taken[0]} exists, and a study's files could replace it. {FORCE}")


def _ours(name: str) -> bool:
    return name in _FILES or bool(re.fullmatch(rf"tables/{NAME}\.(csv|tex)|figures/{NAME}\.(png|pdf)", name))


def _check_shape(folder: Path) -> None:
    for path in (*folder.parents, folder, *(folder / name for name in _FOLDERS)):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, where the study needs a folder. Choose another folder.")
    for name in _FILES:
        if (folder / name).is_dir():
            raise InputError(
                f"{folder / name} is a folder, where the study writes a file. Choose another folder."
            )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _listed(folder: Path) -> dict[str, str]:
    """The files that the manifest in ``folder`` claims, with their digests. Only a study's names count."""
    try:
        files = dict(read_json(folder / MANIFEST)["files"])
    except (KeyError, TypeError, ValueError):
        return {}
    return {name: digest for name, digest in files.items() if _ours(name)}


def write_folder(
    folder: StrPath,
    manifest: Mapping[str, Any],
    files: Mapping[str, bytes],
    timings: bytes,
    *,
    overwrite: bool,
) -> None:
    """Write a study's ``files``, or none of them if one would replace a different file unasked."""
    target = Path(folder)
    _check_shape(target)
    listing = to_json({**manifest, "files": {name: _digest(content) for name, content in files.items()}})
    wanted = {MANIFEST: listing, **files, TIMINGS: timings}
    present = {name: (target / name).read_bytes() for name in wanted if (target / name).is_file()}
    # Saving the same study again changes nothing but its run times, so an interrupted save can be finished.
    same_study = present.get(MANIFEST) == listing
    for name, content in present.items():
        if content != wanted[name] and not overwrite and not (same_study and name == TIMINGS):
            raise InputError(f"{target / name} exists, and is not this study's. {FORCE}")
    # An earlier study's figure must not pass for one of this study's. A file edited since is the user's.
    for name, digest in _listed(target).items():
        if (
            name not in wanted
            and (target / name).is_file()
            and _digest((target / name).read_bytes()) == digest
        ):
            (target / name).unlink()
    for name, content in wanted.items():
        if present.get(name) != content:
            with atomic_path(target / name, overwrite=True) as scratch:
                scratch.write_bytes(content)


def read_folder(folder: Path) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The study, its plot data and its run times as stored, if they are what the manifest lists."""
    listed, parts = _listed(folder), []
    for name in ("study.json", "plot_data.json"):
        parts.append(read_json(folder / name))
        if listed.get(name) != _digest((folder / name).read_bytes()):
            raise InputError(f"{folder / name} is not the file that {MANIFEST} lists. Run the study again.")
    # Whoever archives a study may well leave out the one file that changes from run to run.
    return parts[0], parts[1], read_json(folder / TIMINGS) if (folder / TIMINGS).exists() else {}
