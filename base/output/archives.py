"""Nested plain data and arrays in one .npz file, without pickle, and the same bytes for the same data."""

import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit
from ietdmfc.base.output.files import StrPath, atomic_path

FORMAT = 1
_HEADER = "header.json"


def write_archive(path: StrPath, kind: str, content: Any, *, overwrite: bool = False) -> None:
    """Write ``content``: dicts, lists and tuples of text, whole numbers and arrays.

    In the header an array becomes ``{"array": name}`` and a dict ``{"dict": {...}}``, so no key is reserved.
    """
    arrays: dict[str, Any] = {}

    def flatten(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            name = f"{len(arrays)}.npy"
            arrays[name] = np.asarray(value, order="C")
            return {"array": name}
        if isinstance(value, Mapping):
            return {"dict": {key: flatten(item) for key, item in value.items()}}
        return [flatten(item) for item in value] if isinstance(value, list | tuple) else value

    header = json.dumps({"format": FORMAT, "kind": kind, "content": flatten(content)}, allow_nan=False)
    with atomic_path(path, overwrite=overwrite) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        # A bare ZipInfo carries a fixed date, not the present one.
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: StrPath, kind: str, remedy: str) -> Any:
    """The content of a file that `write_archive` wrote as ``kind``. Tuples come back as lists."""
    try:
        with zipfile.ZipFile(path) as archive:
            check_limit(
                "numbers in one array", sum(info.file_size for info in archive.infolist()) / 8, remedy
            )
            header = json.loads(archive.read(_HEADER))
            if header["kind"] != kind:
                raise InputError(f"{path} is a {header['kind']!r:.60} file, not a {kind}. {remedy}")
            if header["format"] != FORMAT:
                raise InputError(
                    f"{path} has format {header['format']!r:.20}, and this version reads format {FORMAT}. "
                    "Upgrade ietdmfc."
                )
            return _restore(header["content"], archive)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}. {remedy}") from None
    except (
        zipfile.BadZipFile,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        RuntimeError,
        MemoryError,
    ):
        raise InputError(f"{path} is damaged, or is not a {kind}. {remedy}") from None


def _restore(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_restore(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "dict" in value:
        return {key: _restore(item, archive) for key, item in value["dict"].items()}
    with archive.open(value["array"]) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def rebuild(template: Any, stored: Any) -> Any:
    """``stored`` with the named tuples back that ``template`` has in the same places."""
    if isinstance(template, tuple) and hasattr(template, "_make"):
        return template._make(rebuild(*pair) for pair in zip(template, stored, strict=True))
    if isinstance(template, list):
        return [rebuild(*pair) for pair in zip(template, stored, strict=True)]
    if isinstance(template, dict):
        return {key: rebuild(template.get(key), item) for key, item in stored.items()}
    return stored
