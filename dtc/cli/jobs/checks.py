"""Refuse now what a step would refuse when its turn came, as far as that can be told without its data."""

import dataclasses
import functools
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

import dtc
from dtc.checks import number_within, numbers, whole_number
from dtc.cli.jobs.rehearsal import Stop, scratch_folder
from dtc.cli.jobs.sources import Source
from dtc.cli.jobs.steps import Job, Step
from dtc.hazard.design.points import refuse_box
from dtc.io import catalog
from dtc.io.cf.calendars import _date_bound, period_bounds
from dtc.io.cf.durations import parse_durations
from dtc.io.cf.rain_units import rain_unit
from dtc.io.drivers import GridSource
from dtc.io.grids.rain import RainOptions
from dtc.io.grids.reader import parse_bbox
from dtc.io.places.targets import open_target
from dtc.io.results.outputs import ARRAYS, open_fit
from dtc.io.storage.locations import find_one
from dtc.io.tables.dates import _Order
from dtc.io.tracks.tabular import parse_units
from dtc.messages import InputError, recording
from dtc.verify.folds import assign_folds

Check = Callable[[str, Any], object]
_MOST_OPENED = 100  # files of a grid entry, whose variables, years and members are then checked
_KINDS = {"tracks": ("tracks",), "gauges": ("gauges", "grid")} | dict.fromkeys(("fields", "historical"), ("grid",))


def _whole(least: int, most: float = np.inf) -> Check:
    return functools.partial(whole_number, least=least, most=most)


def _within(least: float, most: float) -> Check:
    return functools.partial(number_within, least=least, most=most)


def _above(least: float) -> Check:
    return lambda name, value: numbers(f"--{name}", value, above=least)


def _folds(name: str, value: int) -> object:
    return value == 0 or assign_folds(2, value, 0)


def _divides_a_day(name: str, value: int) -> None:
    if 24 % whole_number(name, value, 1):
        raise InputError(f"--step {value}: give hours that divide a day, such as 1, 3, 6 or 24.")


def _day(name: str, value: str) -> None:
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", value):
        raise InputError(f"--date {value}: give a day as YYYY-MM-DD.")


# What commands check only once they have read their inputs. A test holds each limit to the command's own.
_EVERYWHERE: dict[str, Check] = {
    "seed": _whole(0),
    "day_starts": _whole(0, 23),
    "bbox": lambda _, value: parse_bbox(value),
    "date_order": lambda _, value: _Order.of(value),
    "track_units": lambda _, value: parse_units(value),
}
LIMITS: dict[str, dict[str, Check]] = {
    "extremes thresholds": {"thresholds": _above(0)},
    "extremes predict": {"periods": _above(0), "draws": _whole(20)},
    "extremes validate": {"periods": _above(1), "folds": _whole(2)},
    "extremes compare": {"folds": _folds},
    "extremes sensitivity": {"thresholds": _above(0), "period": _above(0)},
    "cyclones simulate": {
        "members": _whole(1, 1_000_000),
        "step": _divides_a_day,
        "warming": _within(-10, 10),
        "warming_rate": _within(-20, 30),
    },
    "cyclones validate": {"members": _whole(2, 2000), "folds": _whole(2)},
    "cyclones track": {"level": _within(300, 1050), "bandwidth": _within(1, 200), "smoothing": _within(0, 48)},
    "analogues simulate": {"members": _whole(1, 100_000), "resolution": _within(1e-4, 10)},
    "analogues validate": {"members": _whole(2, 10_000), "holdout": _within(0.01, 0.9), "folds": _folds},
    "analogues nearest": {"count": _whole(1), "date": _day},
    "fusion predict": {"members": _whole(1, 100_000)},
    "fusion validate": {"members": _whole(20, 100_000), "folds": _whole(2)},
    "extremes fit": {"durations": lambda _, value: parse_durations(value)},
    "hazard table": {"draws": _whole(20)},
    "hazard levels": {"draws": _whole(20)},
    "hazard rarity": {"draws": _whole(20), "duration": lambda _, value: parse_durations(value, "--duration")},
    "hazard split": {"radius": _within(10, 2000), "margin": _within(0, 120)},
}


def check_values(step: Step, job: Job) -> None:
    """Reads nothing."""
    with step.blamed(), recording(silent=True):
        for name, check in (_EVERYWHERE | LIMITS.get(step.words, {})).items():
            if name in step.settings:
                check(name, step.settings[name])
        if {"year", "warming"} <= step.settings.keys():
            raise InputError("--warming and --year each choose the climate. Give only one.")
        _check_period(step)
        _check_target(step)
        _check_rain(step)
        _check_model(step)
        _start_without_inputs(step)
    _check_kinds(step, job)


def _check_period(step: Step) -> None:
    start, end = step.settings.get("start"), step.settings.get("end")
    if step.words.startswith("cyclones"):
        period_bounds(start, end)
    else:
        first, last = _date_bound("--start", start or "0001", False), _date_bound("--end", end or "9999", True)
        if first > last:
            raise InputError(f"--start {start} is after --end {end}. Change one.")


def _check_target(step: Step) -> None:
    resolution = step.settings.get("resolution")
    if "at" in step.settings:
        if "resolution" not in step.command.parameters:
            refuse_box(step.settings["at"])
        open_target(step.settings["at"], resolution)
    elif "at" in step.inputs and resolution is not None:
        open_target("a file", resolution)
    elif resolution is not None and "at" in step.command.parameters and "basins" not in step.inputs:
        raise InputError("--resolution goes with a box, as in `at: -106,37,-104,41`. Add one, or leave it out.")


def _check_rain(step: Step) -> None:
    RainOptions(stamps=step.settings.get("stamps"))
    if "units" in step.settings and step.words.split()[0] in ("ingest", "extremes", "cyclones", "analogues"):
        rain_unit(None, step.settings["units"], "")


def _check_model(step: Step) -> None:
    """A group of options whose values are all among a model's settings makes those."""
    model = step.words.split()[0]
    if (settings := getattr(getattr(dtc, model, None), "Settings", None)) is None:
        return
    names = {field.name for field in dataclasses.fields(settings)}
    for group in filter(dataclasses.is_dataclass, step.command.arguments(step.values()).values()):
        changes = getattr(group, "changes", lambda group=group: vars(group))()
        if changes.keys() <= names:
            settings(**changes)


def _start_without_inputs(step: Step) -> None:
    """The command makes its own first checks, such as of the output's format, and stops at its first input."""
    with scratch_folder() as folder, suppress(Stop):
        absent = {one.text: f"{folder}/{uuid.uuid4().hex}" for group in step.inputs.values() for one in group}
        out = f"{folder}/{step.output.name.rpartition('/')[2]}"
        try:
            if absent:
                step.command.call(step.values(absent, out=out, catalog=None))
        except InputError as error:
            if not any(path in str(error) for path in absent.values()):
                raise InputError(str(error).replace(f"{folder}/", "")) from error


def _check_kinds(step: Step, job: Job) -> None:
    for name, group in step.inputs.items():
        for one in group:
            if catalog.is_entry(one.text) and name in _KINDS:
                with one.node.blamed():
                    catalog.source_of(one.text, step.catalog, _KINDS[name])
            if not one.step:
                continue
            maker = job.steps[one.step]
            if (wanted := _maker(step, name)) and maker.words != wanted:
                raise one.node.error(f"steps.{maker.name} is `{maker.words}`. Name a step that is `{wanted}`.")
            if maker.suffix == ".html" or ((wanted or name == "stores") and maker.suffix not in ARRAYS):
                raise one.node.error(f"`{step.words}` cannot read {maker.output.name}. Give a result in .zarr or .nc.")
            if name == "stores" and maker.words.startswith("ingest"):
                raise one.node.error(f"steps.{maker.name} is `{maker.words}`. Report on a model's fit or results.")


def _maker(step: Step, name: str) -> str | None:
    """The command whose result this input must be."""
    model, _, verb = step.words.partition(" ")
    if name in ("fit", "fits"):
        model = {"cyclones": "cyclones", "change": "analogues"}.get(verb, "extremes") if model == "hazard" else model
        return f"{model} fit"
    return f"hazard {name}" if model == "hazard" and name in ("cyclones", "change") else None


def check_inputs(step: Step, sources: dict[str, Source]) -> None:
    """Of a step that is to run. Reads listings and headers."""
    for name, group in step.inputs.items():
        for one in (one for one in group if not one.step):
            source = sources[one.text]
            with one.node.blamed(), recording(silent=True):
                if len(source.files) <= _MOST_OPENED and isinstance(source.driver, GridSource):
                    source.driver.parts()
                if (maker := _maker(step, name)) and maker.endswith(" fit"):
                    open_fit(one.text, maker.replace(" ", "_"))
                elif source.driver is None and not step.command.parameters[name].many:
                    find_one(one.text)
