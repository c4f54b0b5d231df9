"""The `dtc` command: parse, call the library, print. Commands import lazily, so that help appears at once."""

import gc
import io
import os
import sys
import threading
from typing import Annotated

import typer

from dtc.cli import analogues, catalog, cyclones, demo, extremes, fusion, hazard, ingest, report, run, screen, verify
from dtc.cli.commands import group
from dtc.cluster import TASK_THREADS
from dtc.version import __version__

app = group("Rainfall hazard with honest uncertainty. Try `dtc demo`.")
for module in (demo, report, run, screen, verify):
    app.add_typer(module.app)
for module in (extremes, cyclones, analogues, fusion, hazard, ingest, catalog):
    app.add_typer(module.app, name=module.__name__.rpartition(".")[2])


def _show_version(asked: bool) -> None:
    if asked:
        print(f"dtc {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the terminal cannot encode
    gc.set_threshold(50_000)  # imports make a million lasting objects, which each collection would visit
    try:
        app(prog_name="dtc", windows_expand_args=False)  # dtc expands globs itself, so that one stays with its option
    except SystemExit as stop:
        # After Ctrl-C, Python would otherwise wait for every running chain.
        if stop.code == 130 and any(thread.name.startswith(TASK_THREADS) for thread in threading.enumerate()):
            sys.stderr.flush()
            os._exit(130)
        raise
    finally:
        gc.freeze()  # skips the garbage collections at exit
