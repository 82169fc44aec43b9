"""The ``ietdmfc`` command: finds the subcommands, and gives every failure a sentence and an exit code."""

import io
import os
import pkgutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Annotated

import typer

from ietdmfc.base.exceptions import IetdmfcError
from ietdmfc.base.output.files import BAD_PATH
from ietdmfc.cli import commands
from ietdmfc.cli.console import collecting_warnings, tell

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

# The help lists the commands in the order in which people meet them.
_ORDER = ("demo", "init", "simulate", "fit", "predict", "precision", "run", "plan", "study", "summarize")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ietdmfc {version('ietdmfc')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Estimation, inference diagnostics and error-tolerant control for linear-quadratic mean field games."""


def build_app() -> typer.Typer:
    """The application, with every module of ``ietdmfc.cli.commands`` registered."""
    # Without markup the help needs no import of rich, and brackets in it stay brackets.
    app = typer.Typer(
        rich_markup_mode=None,
        add_completion=False,
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in sorted(names, key=lambda name: (*_ORDER, name).index(name)):
        import_module(f"{commands.__name__}.{name}").register(app)
    return app


def _run(arguments: Sequence[str] | None) -> int:
    code = 0
    try:
        with collecting_warnings():
            typer.main.get_command(build_app()).main(arguments, prog_name="ietdmfc")
    except SystemExit as ending:
        code = int(ending.code or 0)
    # A full disk or a closed pipe may show only now, when the last of the output leaves the buffer.
    if sys.stdout is not None:
        sys.stdout.flush()
    return code


def _abandon_output() -> None:
    """Drop output that cannot be written, or Python would try again, and complain, as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        # A terminal without Greek letters still gets the numbers.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return _run(arguments)
    except IetdmfcError as error:
        tell(f"Error: {error}")
        return FAILED if isinstance(error, OSError) else BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    except MemoryError:
        tell("Error: out of memory. Use fewer rows, agents, steps or replications, or split the work.")
    except BrokenPipeError:
        _abandon_output()
    except OSError as error:
        _abandon_output()
        name = error.filename2 or error.filename
        cause = f"{name}: {error.strerror}" if name else error.strerror or error
        if isinstance(error, BAD_PATH):
            tell(f"Error: {cause}. Check the path and its permissions.")
            return BAD_INPUT
        tell(f"Error: {cause}. The output is not complete.")
    return FAILED
