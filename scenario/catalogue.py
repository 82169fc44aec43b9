"""The example scenarios, as commented text."""

from importlib.resources import files

from ietdmfc.base.exceptions import check_choice

EXAMPLES = ("paper", "swarm", "loads", "ou", "singular", "nile", "house", "observer")


def example_text(name: str) -> str:
    """The file of the example called ``name``."""
    check_choice("example", name, EXAMPLES)
    return (files("ietdmfc.scenario") / "examples" / f"{name}.toml").read_text(encoding="utf-8")
