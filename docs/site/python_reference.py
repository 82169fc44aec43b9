"""A page for each public name, made from its docstring. api.md says which names and members are public."""

import inspect
import re
import shutil
import sys
from functools import cached_property
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import ietdmfc as mf

# Only the package makes these, so their constructors are not shown.
RESULTS = {
    "CoefficientFit", "CoefficientPosterior", "ErrorSet", "Estimator", "Fit", "Forecast",
    "GaussianTransitions", "MonteCarlo", "Observations", "Posterior", "Precision", "Run", "Study", "Table",
}  # fmt: skip
RETURNED = "What methods return"


def _rows(api: str) -> list[tuple[str, list[str], list[str]]]:
    """For each row of api.md: its section, the names in its first cell and the members in its last."""
    rows = []
    for section in api.split("\n## ")[1:]:
        for line in re.findall(r"^\| `.*", section, re.MULTILINE):
            cells = [re.findall(r"`([\w.]+)`", cell) for cell in line.strip("| ").split(" |")]
            has_members = len(cells) == 3 or section.startswith(RETURNED)
            rows.append((section.partition("\n")[0], cells[0], cells[-1] if has_members else []))
    return rows


def _class_entry(owner: type, module: str, members: list[str], made_by_users: bool) -> list[str]:
    lines = [
        f".. currentmodule:: {module}",
        "",
        f".. autoclass:: {owner.__name__}{'' if made_by_users else '()'}",
    ]
    if issubclass(owner, Exception):
        return [*lines, "", f"   A kind of `{owner.__base__.__name__}`."]
    for member in members:
        # Plain fields are left to the Attributes of the class's own docstring.
        thing = inspect.getattr_static(owner, member, None)
        if isinstance(thing, property | cached_property):
            lines += ["", f"   .. autoproperty:: {member}"]
        elif inspect.isfunction(thing) or isinstance(thing, classmethod | staticmethod):
            lines += ["", f"   .. automethod:: {member}"]
    return lines


def _named_page(name: str, members: list[str]) -> list[str]:
    thing = getattr(mf, name)
    if not isinstance(thing, type):
        return [f".. autofunction:: ietdmfc.{name}"]
    return _class_entry(thing, "ietdmfc", members, name not in RESULTS and not issubclass(thing, Exception))


def _returned_class(maker: str, members: list[str]) -> type | None:
    """The class without a public name that a function or method called ``maker`` is annotated to return."""
    public = [getattr(mf, name) for name in mf.__all__]
    for owner in [mf, *public]:
        function = getattr(owner, maker.rpartition(".")[2], None)
        if inspect.isfunction(function):
            annotation = function.__annotations__.get("return", "")
            for word in re.findall(r"\w+", getattr(annotation, "__name__", str(annotation))):
                found = getattr(sys.modules[function.__module__], word, None)
                ours = isinstance(found, type) and found.__module__.startswith("ietdmfc")
                if ours and found not in public and members[0] in [*dir(found), *found.__annotations__]:
                    return found
    return None


def _write(app: Sphinx) -> None:
    folder = Path(app.srcdir) / "generated" / "python"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    pages: dict[str, dict[str, list[str]]] = {}
    for section, names, members in _rows((Path(app.srcdir) / "api.md").read_text(encoding="utf-8")):
        entries = pages.setdefault(section, {})
        if section != RETURNED:
            entries |= {name: _named_page(name, members) for name in names}
        elif found := _returned_class(names[0], members):
            origin = ", ".join(f"``{name}``" for name in names)
            entry = _class_entry(found, found.__module__, members, made_by_users=False)
            entries[found.__name__] = [
                f"Returned by {origin}. The name of this type is not public.",
                "",
                *entry,
            ]

    def write(stem: str, title: str, lines: list[str]) -> None:
        text = "\n".join([title, "=" * len(title), "", *lines, ""])
        (folder / f"{stem}.rst").write_text(text, encoding="utf-8")

    for position, (section, entries) in enumerate(pages.items()):
        # `fit` and `Fit` must not share a file where names ignore letter case.
        stems = {name: f"{name}-class" if name[0].isupper() else name for name in entries}
        for name, lines in entries.items():
            write(stems[name], name, lines)
        contents = [".. toctree::", "   :titlesonly:", "", *(f"   {stem}" for stem in stems.values())]
        write(f"section-{position}", section, contents)


def _list_sections(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "api":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\ngenerated/python/section-*\n```\n"


def _keep_equations(app: Sphinx, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Show an indented paragraph of the description as it was typed, since it is an equation."""
    underlines = [k for k, line in enumerate(lines) if re.fullmatch(r"-{3,}", line)]
    for k in reversed(range(2, min(underlines, default=len(lines)))):
        after_prose = lines[k - 2][:1].strip() and not lines[k - 2].endswith("::")
        if after_prose and not lines[k - 1] and lines[k].startswith("    "):
            lines[k:k] = [".. code-block:: text", ""]


def _name_shapes(app: Sphinx, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Sphinx puts a type in brackets, and a bare shape would get a second pair."""
    lines[:] = [re.sub(r"^([\w, ]+ : )\(", r"\1shape (", line) for line in lines]


def _link_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link each `mf.name` in the manual to its page, and in api.md each name and member."""
    for literal in list(doctree.findall(nodes.literal)):
        if not isinstance(literal.parent, nodes.paragraph):
            continue
        text = literal.astext()
        if named := re.match(r"mf\.([\w.]+)", text):
            target = named[1]
        elif app.env.docname == "api" and isinstance(row := literal.parent.parent.parent, nodes.row):
            target = text if literal.parent.parent is not row[-1] else f"{row[0].astext()}.{text}"
        else:
            continue
        link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=f"ietdmfc.{target}")
        literal.replace_self(link)
        link += literal


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write)
    app.connect("source-read", _list_sections)
    # Before napoleon, which indents the sections too.
    app.connect("autodoc-process-docstring", _keep_equations, priority=400)
    app.connect("autodoc-process-docstring", _name_shapes, priority=400)
    app.connect("doctree-read", _link_names)
