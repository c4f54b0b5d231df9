"""Record what users of a release rely on: its commands, job keys, entry points, catalog and Python API.

    PYTHONPATH=CHECKOUT python tools/record_surface.py tests/released/surface_COMMIT.json

The file has a line for each parameter, under the name of what takes it. `tests/released/test_surface.py` holds later
code to every such file. Commands and jobs are examined from outside, so that any checkout will do.
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import io
import json
import pkgutil
import re
import sys
import tempfile
import tomllib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, get_type_hints

import typer

import dtc
import dtc.cli

Parameters = dict[str, dict[str, Any]]  # the facts of each parameter, by its name
Surface = dict[str, Parameters]
_JOB_KEYS = ("name", "description", "parameters", "out", "catalog", "mirror", "inputs", "steps")
_NO_KEY = "zzzz"
# The dataclasses whose fields a function took through `**options`, before signatures showed them.
_HIDDEN = {
    "dtc.extremes": ["dtc.extremes:Settings"],
    "dtc.cyclones": ["dtc.cyclones:Settings"],
    "dtc.analogues": ["dtc.analogues:Settings"],
    "dtc.fusion": ["dtc.fusion:Settings", "dtc.fusion.reading:Reading"],
    "dtc.hazard": ["dtc.hazard.stack:Scenario"],
}


def surface() -> Surface:
    """Describe the dtc that is imported."""
    root = typer.main.get_command(dtc.cli.app)
    commands = dict(_commands(root, "dtc"))
    found = {f"command {words}": _options(command) for words, command in commands.items()}
    found |= _job_keys(root, commands) | _catalog(root) | _entry_points() | dict(_public_names(dtc))
    return json.loads(json.dumps(found, default=str))


def _commands(command: Any, words: str) -> Iterator[tuple[str, Any]]:
    yield words, command
    for name, inner in getattr(command, "commands", {}).items():
        yield from _commands(inner, f"{words} {name}")


def _options(command: Any) -> Parameters:
    found: Parameters = {}
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    for one in command.params:
        words = re.findall(r"\w+", str(get_type_hints(command.callback)[one.name]))
        kind = next((kind for kind in ("bool", "int", "float") if kind in words), "text")
        facts: dict[str, Any] = {"kind": f"list of {kind}" if one.multiple or one.nargs == -1 else kind}
        facts |= {"required": True} if one.required else {"default": one.default}
        facts |= {"environment": one.envvar} if one.envvar else {}
        if one in arguments:
            found[f"argument {arguments.index(one) + 1}"] = facts
        else:
            found[one.opts[0]] = {"spellings": [*one.opts, *one.secondary_opts]} | facts
    return found


def _printed(root: Any, *words: str) -> str:
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
        root.main(list(words), "dtc", standalone_mode=False)
    return text.getvalue()


def _job_keys(root: Any, commands: dict[str, Any]) -> Surface:
    """Find the keys that a job takes by trying them. Each job ends with an unknown key, so none is ever planned."""

    def refused(step: str | None, keys: list[str]) -> str:
        job: dict[str, Any] = dict.fromkeys([*keys, _NO_KEY], "x")
        if step:
            job = {"steps": {"trial": {"command": step, "out": "x.zarr"} | job}}
        file.write_text(json.dumps(job))
        blamed = re.search(r"line 1: ([\w.]+): ", message := _printed(root, "run", str(file), "--dry-run"))
        if not blamed:
            raise RuntimeError(f"The message does not name the key that was refused: {message}")
        return blamed[1].rpartition(".")[2]

    def accepted(step: str | None, candidates: Iterable[str]) -> Parameters:
        together, alone = list(dict.fromkeys(candidates)), []
        while (key := refused(step, together)) != _NO_KEY:  # two spellings of one option cannot go together
            together.remove(key)
            alone.append(key)
        return {key: {} for key in sorted(together + [key for key in alone if refused(step, [key]) == _NO_KEY])}

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "job.yaml")
        found = {"job": accepted(None, _JOB_KEYS)}
        for words, command in commands.items():
            step = words.removeprefix("dtc ")
            if refused(step, []) != "command":
                spellings = (spelling for one in command.params for spelling in one.opts)
                found[f"job step {step}"] = accepted(step, (one.lstrip("-").replace("-", "_") for one in spellings))
    return found


def _catalog(root: Any) -> Surface:
    """Describe the built-in entries. No archive is opened."""
    found = {}
    for entry in json.loads(_printed(root, "catalog", "list", "--json"))["entries"]:
        found[f"catalog {entry['kind']} {entry['name']}"] = {
            one["name"]: {"kind": one["type"]} | {key: one[key] for key in ("default", "allowed") if key in one}
            for one in entry["parameters"]
        }
    return found


def _entry_points() -> Surface:
    """Describe the entry points, and the driver classes that users' catalogs may name."""
    checkout = Path(dtc.__file__).parents[1]
    project = tomllib.loads((checkout / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    groups = {"console_scripts": project["scripts"]} | project["entry-points"]
    found: Surface = {
        f"entry points {group}": {name: {"target": target} for name, target in points.items()}
        for group, points in groups.items()
    }
    found["extras"] = {name: {} for name in project["optional-dependencies"]}
    catalogs = "".join(file.read_text(encoding="utf-8") for file in sorted(checkout.glob("catalogs/*.yaml")))
    named = [*groups["intake.drivers"].values(), *re.findall(r"driver: (dtc\.[\w.]+)", catalogs)]
    for name in sorted({one.replace(":", ".") for one in named}):
        found[f"driver {name}"] = _driver_arguments(pkgutil.resolve_name(name))
    return found


def _driver_arguments(driver: Any) -> Parameters:
    found: Parameters = {}
    for parent in reversed(driver.__mro__):
        if parent.__module__.startswith("dtc.") and "__init__" in vars(parent):
            own = _parameters(functools.partial(parent.__init__, None))
            found |= {name: {key: one for key, one in own[name].items() if key != "position"} for name in own}
    # Drivers of gauges also hand the options of `open_gauges` on.
    for name, facts in _parameters(dtc.open_gauges).items():
        if name not in found and "default" in facts:
            with contextlib.suppress(TypeError):
                driver("gauges.csv", **{name: facts["default"]})
                found[name] = {}
    return found


def _public_names(package: Any) -> Iterator[tuple[str, Parameters]]:
    for name in package.__all__:
        value = getattr(package, name)
        if inspect.ismodule(value):
            yield from _public_names(importlib.import_module(value.__name__))
        elif callable(value) and not (isinstance(value, type) and issubclass(value, BaseException)):
            yield f"python {package.__name__}.{name}", _hidden_keywords(value, package.__name__) | _parameters(value)
        else:
            yield f"python {package.__name__}.{name}", {}


def _parameters(function: Callable[..., Any]) -> Parameters:
    fields = dataclasses.fields(function) if dataclasses.is_dataclass(function) else ()
    made = {one.name: one.default_factory() for one in fields if one.default_factory is not dataclasses.MISSING}
    found: Parameters = {}
    for position, one in enumerate(inspect.signature(function).parameters.values(), 1):
        if one.kind is one.VAR_POSITIONAL:
            found["*"] = {"position": position}
        elif one.kind is not one.VAR_KEYWORD:
            facts: dict[str, Any] = {} if one.kind is one.KEYWORD_ONLY else {"position": position}
            facts |= {} if one.kind is one.POSITIONAL_ONLY else {"keyword": True}
            facts |= {"required": True} if one.default is one.empty else {"default": made.get(one.name, one.default)}
            found[one.name] = facts
    return found


def _hidden_keywords(function: Callable[..., Any], package: str) -> Parameters:
    if all(one.kind is not one.VAR_KEYWORD for one in inspect.signature(function).parameters.values()):
        return {}
    found = {
        name: {"keyword": True, "default": facts["default"]}
        for group in _HIDDEN[package]
        for name, facts in _parameters(pkgutil.resolve_name(group)).items()
    }
    return found | ({"bbox": found["region"]} if package == "dtc.analogues" else {})


def as_text(found: Surface) -> str:
    """Write JSON with one line for each parameter."""
    blocks = []
    for owner, parameters in found.items():
        lines = ",".join(f"\n  {json.dumps(name)}: {json.dumps(facts)}" for name, facts in parameters.items())
        blocks.append(f"{json.dumps(owner)}: {{{lines}\n}}")
    return "{\n" + ",\n".join(blocks) + "\n}\n"


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    if (out := Path(sys.argv[1])).exists():
        sys.exit(f"{out} exists. The record of a release is never made again: give a new name.")
    out.write_text(as_text(surface()), encoding="utf-8")
