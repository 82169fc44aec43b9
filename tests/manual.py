"""Run the code of a page of the manual, as its reader would."""

import io
import re
import shlex
from contextlib import redirect_stdout
from pathlib import Path

from command import invoke

BLOCK = re.compile(r"^```(\S+)[^\n]*\n(.*?)^```", re.MULTILINE | re.DOTALL)


def code_of(page):
    """The language and the text of each block that a reader runs."""
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [list(block) for block in blocks if block[0] in ("python", "console", "{code-cell}")]


def run_blocks(blocks, name):
    """Run each Python block and each ``$ ietdmfc`` line in order. Return what each block printed."""
    namespace, printed = {"__name__": "__main__"}, []
    for language, text in blocks:
        with redirect_stdout(io.StringIO()) as out:
            if cell := re.match(r"%%writefile (\S+)\n", text):
                Path(cell[1]).write_text(text[cell.end() :], encoding="utf-8")
            elif language in ("python", "{code-cell}"):
                exec(compile(text, name, "exec"), namespace)
            if language == "console":
                for line in re.findall(r"^\$ ietdmfc (.*)", text.replace("\\\n", " "), re.MULTILINE):
                    result = invoke(*shlex.split(line, comments=True))
                    assert result.code == 0, f"ietdmfc {line}\n{result.err}"
                    print(result.out, end="")
        printed.append(out.getvalue())
    return printed
