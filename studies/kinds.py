"""The kinds of study by name, and a stored study read back as the kind that it is."""

from __future__ import annotations

from importlib import import_module
from pathlib import Path

from ietdmfc.base.exceptions import check_choice
from ietdmfc.base.output.files import StrPath
from ietdmfc.studies.framework.folder import MANIFEST
from ietdmfc.studies.framework.manifest import read_manifest
from ietdmfc.studies.framework.record import Study, StudyKind, read_study

#: Each is a folder here, whose ``study.py`` defines ``KIND``.
KINDS = ("consistency", "normality", "coverage", "compare", "calibration", "control")


def study_kind(name: str) -> StudyKind:
    """The kind of study that is called ``name``. Only its own modules are imported."""
    check_choice("study", name, KINDS)
    kind: StudyKind = import_module(f"ietdmfc.studies.{name}.study").KIND
    return kind


def load_study(folder: StrPath) -> Study:
    """Read a stored study.

    Parameters
    ----------
    folder : path
        What `Study.save` or ``ietdmfc study`` wrote, or any file at the top of it.

    Returns
    -------
    Study
        With every digit of its tables. It draws its figures again, and `Study.rerun` repeats it.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> import tempfile
    >>> study = mf.consistency_study(mf.example("ou"), replications=50, regimes=["noise"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report = study.save(folder)
    ...     mf.load_study(folder).finding == study.finding
    True
    """
    path = Path(folder)
    path = path.parent if path.is_file() else path
    manifest = read_manifest(path / MANIFEST)
    return read_study(path, manifest, study_kind(manifest["kind"]))
