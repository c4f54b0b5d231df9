"""What all commands share: groups of options, where the work runs, and how results and errors are shown."""

import dataclasses
import inspect
import json
import logging
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import typer

from dtc.messages import DtcWarning, InputError, log


class Summary(NamedTuple):
    """What a command prints: `text` for people, or `facts` with --json."""

    text: str
    facts: dict[str, Any]


@dataclass
class Display:
    quiet: Annotated[bool, typer.Option("--quiet", help="Hide notes and progress, but not warnings.")] = False
    json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False


@dataclass
class Cluster:
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Run in N worker processes here, not in threads on all cores.")
    ] = None
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://host:8786.")
    ] = None


Command = Callable[..., Summary]
_PATHS = (
    "out",
    "gauges",
    "stations",
    "files",
    "fit",
    "fits",
    "stores",
    "at",
    "rain",
    "tracks",
    "totals",
    "sites",
    "fields",
    "historical",
    "basins",
    "grid",
)


def group(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
    )


def command(app: typer.Typer, name: str | None = None, computes: bool = True) -> Callable[[Command], Command]:
    """Register a command. An argument that is a dataclass stands for the options that are its fields."""

    def register(function: Command) -> Command:
        own = inspect.signature(function).parameters
        groups: dict[str, Any] = {
            key: item.annotation for key, item in own.items() if dataclasses.is_dataclass(item.annotation)
        }
        groups |= {"cluster": Cluster} if computes else {}
        groups |= {"display": Display}

        def run(**values: Any) -> None:
            paths = {key: values[key] for key in _PATHS if values.get(key)}
            for key, kind in groups.items():
                values[key] = kind(**{field.name: values.pop(field.name) for field in dataclasses.fields(kind)})
            _run(function, values.pop("display"), values.pop("cluster", Cluster()), paths, values)

        parameters = [item for key, item in own.items() if key not in groups]
        parameters += [item for kind in groups.values() for item in inspect.signature(kind).parameters.values()]
        flat = inspect.Signature([item.replace(kind=inspect.Parameter.KEYWORD_ONLY) for item in parameters])
        vars(run)["__signature__"] = flat
        run.__annotations__ = {item.name: item.annotation for item in parameters}
        app.command(name or function.__name__, help=inspect.getdoc(function))(run)
        return function

    return register


def _run(function: Command, display: Display, cluster: Cluster, paths: dict[str, Any], values: dict[str, Any]) -> None:
    from dtc.cluster.client import connect

    try:
        _protect_inputs(paths)
        with _messages_on_stderr(display.quiet) as warned, connect(**vars(cluster)):
            summary = function(**values)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        print(
            "Interrupted. Earlier results are whole; --resume continues an unfinished map, ensemble or chain.",
            file=sys.stderr,
        )
        raise typer.Exit(130) from None
    if display.json:
        print(json.dumps(_plain(summary.facts | {"warnings": warned}), indent=1))
    else:
        print(summary.text)


def _protect_inputs(paths: dict[str, Any]) -> None:
    """Even --overwrite must not turn a fit into its own map."""

    def resolved(path: Any) -> str:
        return str(path).rstrip("/") if "://" in str(path) else os.path.realpath(path)

    out = paths.pop("out", None)
    inputs = [path for value in paths.values() for path in (value if isinstance(value, list) else [value])]
    if out and resolved(out) in map(resolved, inputs):
        raise InputError("--out names one of this command's inputs. Save the result under another name.")


@contextmanager
def _messages_on_stderr(quiet: bool) -> Iterator[list[str]]:
    warned: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in warned:
            warned.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            print(record.getMessage(), file=sys.stderr)  # looked up each time: a progress bar swaps it

    handler, level = Notes(), log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DtcWarning)
            warnings.showwarning = show
            yield warned
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _plain(value: Any) -> Any:
    """As strict JSON takes it: Python's own types, and null for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
