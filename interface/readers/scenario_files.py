"""Scenario files as people save them."""

from __future__ import annotations

import re
import tomllib

from ietdmfc.base.exceptions import InputError, located
from ietdmfc.base.limits import DEEPEST
from ietdmfc.readers.decoding import Source, read_text, source_name
from ietdmfc.scenario.scenario import Scenario

# What people type into TOML out of habits from elsewhere, and the remedy for each.
_HABITS = (
    (r"=\s*(True|False|TRUE|FALSE)\s*$", "Write true or false in small letters."),
    (r"[“”‘’]", 'Use straight quotation marks (").'),
    (r"[−–]", "Use the keyboard's minus sign (-)."),
    (r"=\s*[-+]?\d+,\d+\s*$", "Use a decimal point, not a comma."),
    (r"(?<!\d)\.\d|\d\.(?!\d)", "Write a digit on each side of a decimal point: 0.5 and 1.0."),
    (r"\[.*(;|\d\s+[-\d])", "Put commas between numbers, and write a matrix as rows: [[1, 0], [0, 1]]."),
    (r"=\s*[^\W\d]+\s*$", 'Put a word in quotation marks, as in kind = "box"; a number needs digits.'),
    (r"\d\s*[*/^]", 'TOML does no arithmetic. Write the number, or quote the expression: "1 / 3".'),
    (r"=[^\"']*[^\W\d_eE]", 'Put each expression in quotation marks: "-rate", or [["-rate", 1], [0, 0]].'),
    (r"^[^=\[]*[,;\t][^=]*$", "This looks like data. Give the scenario first; `ietdmfc init` writes one."),
)
# The parser's time and memory grow with the square of a dotted key's length, so a long one is never given it.
_KEY_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+"""
_DEEP_KEY = re.compile(r"(?:^|[{,])[ \t\[]*+" + f"(?:{_KEY_PART}){{{DEEPEST}}}", re.MULTILINE)


def _syntax_error(name: str, text: str, error: Exception) -> InputError:
    found = re.fullmatch(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", str(error), re.DOTALL)
    if isinstance(error, RecursionError):
        return InputError(f"{name} has brackets nested more than {DEEPEST} deep. A matrix needs two.")
    if not isinstance(error, tomllib.TOMLDecodeError):
        return InputError(f"{name} holds a number of thousands of digits. Use one below 1e307.")
    if found is None:
        return InputError(f"{name} is not valid TOML: {error}. `ietdmfc init` prints an example.")
    lines = text.rstrip().split("\n")
    number = min(int(found[2] or len(lines)), len(lines))
    line = lines[number - 1].strip()
    remedies = (remedy for pattern, remedy in _HABITS if re.search(pattern, line[:1000].partition("#")[0]))
    remedy = next(remedies, "A scenario has lines of key = value; `ietdmfc init` prints an example.")
    if found[1].startswith("Cannot"):
        remedy = "Give each key and each table once."
    return InputError(f"{name}, line {number}: {line[:80]!r} is not valid TOML ({found[1]}). {remedy}")


def load_scenario(source: Source) -> Scenario:
    """Read a scenario from a TOML file.

    Parameters
    ----------
    source : path or "-"
        UTF-8 or UTF-16, with any line ends. ``"-"`` is standard input.

    Returns
    -------
    Scenario

    Raises
    ------
    InputError
        If the file cannot be used. The message gives the line or the key, the value and the remedy.
    RiccatiEscapeError
        If its game has no equilibrium on [0, T].

    Examples
    --------
    >>> import ietdmfc as mf
    >>> import pathlib, tempfile
    >>> lines = ["format = 1", "[sde]", "A = -0.5", "K = 1", "D = 0.3", 'parameters = ["inflow"]']
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tank.toml")
    ...     _ = path.write_text("\\n".join(lines))
    ...     scenario = mf.load_scenario(path)
    >>> scenario.parameters
    ('inflow',)
    """
    text = read_text(source)
    name = source_name(source)
    # Text copied from a manual or a web page may bring its code fence and no-break spaces along.
    text = re.sub(r"^```\w*$", "", text.replace("\N{NO-BREAK SPACE}", " "), flags=re.MULTILINE)
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise InputError(f"{name}, line {line}: a key is nested more than {DEEPEST} deep. Write key = value.")
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(name, text, error) from None
    with located(name):
        return Scenario.from_dict(data)
