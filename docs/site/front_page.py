"""The site's front page is the README, and its menu is the README's list of pages."""

import re
from pathlib import Path

from sphinx.application import Sphinx

LINK = re.compile(r"\]\((?!https?:|#)([^)\s]+)\)")


def _from_docs(link: re.Match[str]) -> str:
    target = link[1]
    return f"]({target.removeprefix('docs/') if target.startswith('docs/') else '../' + target})"


def _menu(readme: str) -> str:
    """A hidden table of contents for each table under "The manual", named by its first header."""
    manual = readme.partition("\n## The manual\n")[2].partition("\n## ")[0]
    parts = []
    for table in re.findall(r"(?:^\|.*\n)+", manual, re.MULTILINE):
        caption = table.split("|")[1].strip()
        pages = re.findall(r"^\| \[.*?\]\(docs/(\S+)\.md\)", table, re.MULTILINE)
        if "api" in pages:
            pages.insert(pages.index("api") + 1, "generated/commands")
        parts.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]))
    return "\n\n".join(parts)


def _write(app: Sphinx) -> None:
    readme = (Path(app.srcdir).parent / "README.md").read_text(encoding="utf-8")
    page = f"{LINK.sub(_from_docs, readme)}\n{_menu(readme)}\n"
    (Path(app.srcdir) / "index.md").write_text(page, encoding="utf-8")


def _point_at_front_page(app: Sphinx, name: str, source: list[str]) -> None:
    source[0] = source[0].replace("../README.md", "index.md")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write)
    app.connect("source-read", _point_at_front_page)
