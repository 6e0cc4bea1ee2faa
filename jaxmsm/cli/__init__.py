"""The `jaxmsm` command."""

from jaxmsm.cli._app import main, run

__all__ = ["main", "run"]
