"""The `jaxspec` command. Its modules import JAX only inside a command, so `--help` is quick."""

from jaxspec.cli.app import main

__all__ = ["main"]
