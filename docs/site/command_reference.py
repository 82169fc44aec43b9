"""The page of commands, made from their help."""

import re
from pathlib import Path
from typing import Any

import typer
from sphinx.application import Sphinx

from ietdmfc.cli.app import build_app

INTRODUCTION = """\
# Commands

This page holds what `ietdmfc COMMAND --help` prints.
The [exit codes](../formats.md#commands) and [JSON keys](../formats.md#json-keys) are listed with the formats.
"""


def _plain(text: str) -> str:
    """Help text, in which no sign is Markdown."""
    return re.sub(r"([\\`*_|<\[$])", r"\\\1", " ".join(text.split()))


def _section(name: str, command: Any) -> str:
    context = command.context_class(command, info_name=f"ietdmfc {name}")
    usage = " ".join([context.info_name, *command.collect_usage_pieces(context)])
    paragraphs = [_plain(paragraph) for paragraph in command.help.split("\n\n")]
    records = filter(None, (parameter.get_help_record(context) for parameter in command.params))
    rows = ["| `{}` | {} |".format(flag.replace("|", r"\|"), _plain(text)) for flag, text in records]
    table = "\n".join(["| Argument or option | Meaning |", "|---|---|", *rows])
    return "\n\n".join([f"## {name}", f"```text\n{usage}\n```", *paragraphs, table])


def _write(app: Sphinx) -> None:
    commands = typer.main.get_command(build_app()).commands
    sections = [_section(name, command) for name, command in commands.items()]
    page = Path(app.srcdir) / "generated" / "commands.md"
    page.parent.mkdir(exist_ok=True)
    page.write_text("\n\n".join([INTRODUCTION, *sections]) + "\n", encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write)
