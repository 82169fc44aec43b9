"""The ``ietdmfc`` command."""

from ietdmfc.cli.app import main

__all__ = ["main"]
