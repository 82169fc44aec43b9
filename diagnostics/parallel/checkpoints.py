"""The state of an unfinished run on disk, tied to the design that produced it."""

import time
from collections.abc import Mapping
from typing import Any

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.archives import read_archive, rebuild, write_archive
from ietdmfc.base.output.files import BAD_PATH, StrPath, WriteError, check_writable, remove_partial_files
from ietdmfc.diagnostics.parallel.workers import versions

_KIND = "checkpoint"
_REMEDY = "Delete it to start afresh, or give the checkpoint another name."
# Writes are this many seconds apart, or further if they would otherwise take over a twentieth of the run.
_INTERVAL = 1.0
# Raise this only in a release that corrects simulated results, so that wrong blocks are not mixed with right.
_REVISION = 1


def numerics() -> dict[str, object]:
    """What decides a run's numbers besides its design. A new release of this package alone does not."""
    return {**versions(), "ietdmfc": _REVISION}


class Checkpoint:
    """A file that holds how many blocks are done, and the state that they gave.

    ``design`` names each thing that the results depend on, so that a refusal can say which has changed.
    """

    def __init__(self, path: StrPath, design: Mapping[str, object]) -> None:
        # This imports all that a design can hold, which a worker has no need of.
        from ietdmfc.diagnostics.parallel.fingerprints import fingerprint

        self.path = check_writable(path, overwrite=True)
        self.design = {name: fingerprint(part) for name, part in {**design, "versions": numerics()}.items()}
        self._due = 0.0

    def resume(self, empty: Any) -> tuple[int, Any]:
        """The number of blocks done and their state, which is ``empty`` if there is no file yet."""
        remove_partial_files(self.path)
        if not self.path.exists():
            # A place that cannot be written to is better found now than after the first hour.
            self.write(0, empty)
            return 0, empty
        stored = read_archive(self.path, _KIND, _REMEDY)
        if not isinstance(stored, dict) or stored.keys() != {"design", "blocks", "state"}:
            raise InputError(f"{self.path} is damaged. {_REMEDY}")
        old = stored["design"]
        changed = [name for name in {**self.design, **old} if old.get(name) != self.design.get(name)]
        if changed:
            raise InputError(
                f"The checkpoint {self.path} belongs to another design (changed: {', '.join(changed)}), "
                f"and the two cannot be mixed. {_REMEDY}"
            )
        return stored["blocks"], rebuild(empty, stored["state"])

    @property
    def due(self) -> bool:
        """Whether it is time to write again."""
        return time.monotonic() >= self._due

    def write(self, blocks: int, state: Any) -> None:
        """Replace the file, whole or not at all."""
        began = time.monotonic()
        content = {"design": self.design, "blocks": blocks, "state": state}
        try:
            write_archive(self.path, _KIND, content, overwrite=True)
        except OSError as error:
            cause = f"The checkpoint {self.path} cannot be written: {error.strerror or error}."
            if not blocks and isinstance(error, BAD_PATH):
                raise InputError(f"{cause} Choose another place.") from None
            raise WriteError(f"{cause} Mend that, and run again to resume from the last write.") from None
        ended = time.monotonic()
        self._due = ended + max(_INTERVAL, 20 * (ended - began))
