"""A checkpoint inside a study's own folder, so that the same command resumes and another one is refused."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.archives import read_archive
from ietdmfc.base.output.files import StrPath, atomic_path, remove_partial_files
from ietdmfc.base.output.tables import plain
from ietdmfc.studies.framework.folder import FORCE, check_folder, read_json, to_json

CHECKPOINT = ".ietdmfc-checkpoint"


def checkpoint_file(folder: StrPath | None, name: str) -> Path | None:
    """The file for one run of the engine, inside a study's checkpoint folder."""
    if folder is not None and Path(folder).is_file():
        raise InputError(f"{folder} is a file, but this study keeps its checkpoint in a folder. Give one.")
    return None if folder is None else Path(folder) / f"{name}.npz"


@contextmanager
def resumable(folder: Path, request: Mapping[str, Any], *, overwrite: bool) -> Iterator[Path]:
    """Claim ``folder`` for the run that ``request`` describes, and yield the path for its checkpoint.

    The checkpoint is removed if the block ends without an error, and kept otherwise. Another run's, which
    ``overwrite`` replaces, is only set aside, and comes back if this run ends with nothing simulated.
    """
    root = folder / CHECKPOINT
    claim = root / "request.json"
    work, aside = root / "work", root / "replaced"
    wanted = to_json(plain(dict(sorted(request.items()))))
    resumed = claim.is_file() and claim.read_bytes() == wanted
    # A run that was stopped while it saved has left files that are its own; saving checks each of them.
    check_folder(folder, overwrite=overwrite or resumed)
    if resumed:
        for place in (root, work, folder, folder / "tables", folder / "figures"):
            remove_partial_files(place)
    replacing = not resumed and _holds_work(work)
    if replacing:
        if not overwrite:
            raise InputError(
                f"{folder} holds an unfinished run{_difference(claim, request)}. To resume it, repeat its "
                f"command. {FORCE}"
            )
        _discard(aside)
        aside.mkdir()
        _move([work, claim], aside)
    made = [path for path in (root, folder, *folder.parents) if not path.exists()]
    remove_partial_files(claim)
    try:
        with atomic_path(claim, overwrite=True) as scratch:
            scratch.write_bytes(wanted)
        yield work
    except BaseException:
        # A run that was refused at its start leaves the folder as it was.
        if not resumed and not _has_begun(work):
            _release(claim, work, made)
            if replacing:
                _move([aside / claim.name, aside / work.name], root)
        _discard(aside)
        raise
    _discard(aside)
    _release(claim, work, [root])


def _move(paths: list[Path], folder: Path) -> None:
    for path in paths:
        if path.exists():
            path.rename(folder / path.name)


def _has_begun(work: Path) -> bool:
    """Whether a block is done. A checkpoint is first written empty, when input can still be refused."""
    files = filter(Path.is_file, (work, *work.rglob("*")))
    try:
        return any(read_archive(path, "checkpoint", "")["blocks"] for path in files)
    except InputError:
        return True


def _holds_work(work: Path) -> bool:
    return work.is_file() or any(path.is_file() for path in work.rglob("*"))


def _difference(claim: Path, request: Mapping[str, Any]) -> str:
    with suppress(InputError):
        before, now = read_json(claim), {"format": 1, **plain(request)}
        changed = [key for key in {**before, **now} if before.get(key) != now.get(key)]
        return f" that differs from this one in: {', '.join(changed)}"
    return ""


def _discard(work: Path) -> None:
    if work.is_dir() and not work.is_symlink():
        shutil.rmtree(work)
    else:
        work.unlink(missing_ok=True)


def _release(claim: Path, work: Path, folders: list[Path]) -> None:
    _discard(work)
    claim.unlink(missing_ok=True)
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
