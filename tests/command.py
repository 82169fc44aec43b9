"""Run the command line inside the test's own process."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from unittest.mock import patch

from ietdmfc.cli import main


def _refuse(constant):
    raise AssertionError(f"{constant} is not strict JSON")


@dataclass(frozen=True)
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        """Standard output, which must be one strict JSON object from a command that succeeded."""
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=_refuse)


def invoke(*arguments, stdin=b""):
    """The exit code and the output of ``ietdmfc ARGUMENTS``, with ``stdin`` piped in."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), patch("sys.stdin", io.TextIOWrapper(io.BytesIO(stdin))):
        code = main([str(argument) for argument in arguments])
    return Outcome(code, out.getvalue(), err.getvalue())
