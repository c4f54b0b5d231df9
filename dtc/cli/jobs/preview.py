"""Describe a dry run: what would run and why, and how large it is. Each figure is marked with how far it is known."""

import math
from typing import Any, NamedTuple

from dask.utils import format_bytes

from dtc.cli.jobs.estimates import ESTIMATES, Estimate, Known, chains_of
from dtc.cli.jobs.execution import JobRun, outcome_of
from dtc.cli.jobs.planning import Action
from dtc.cli.jobs.rehearsal import Rehearsal, rehearse, scratch_folder
from dtc.cli.jobs.sources import Source
from dtc.cli.jobs.steps import Job
from dtc.io.drivers import GridSource
from dtc.io.grids.reader import read_parts
from dtc.io.storage.chunking import STORED
from dtc.messages import InputError, counted

_MARKS = {"exact": "{}", "estimate": "~{}", "at least": "{}+", "unknown": "?"}
_READ_BACK = ("ingest gauges",)  # these read their result back, which takes more tasks
_LEGEND = "~ marks an estimate, + a lower bound, and ? what cannot be known until a step has run."


class Figure(NamedTuple):
    value: int | None = None
    basis: str = "unknown"

    @classmethod
    def of(cls, value: int | None, basis: str) -> "Figure":
        return cls() if value is None else cls(int(value), basis)

    @classmethod
    def total(cls, parts: list["Figure"]) -> "Figure":
        bases, value = {part.basis for part in parts}, sum(part.value or 0 for part in parts)
        if bases & {"unknown", "at least"}:
            return cls(value, "at least") if value else cls()
        return cls(value, "estimate" if "estimate" in bases else "exact")

    def text(self, in_bytes: bool = False) -> str:
        return _MARKS[self.basis].format((format_bytes if in_bytes else "{:,}".format)(self.value or 0))


class Sizes(NamedTuple):
    input_bytes: Figure
    output_bytes: Figure
    tasks: Figure
    chunk_bytes: Figure  # the size of the stored chunks that hold its grids
    outline: str | None = None


def describe(job: Job, actions: list[Action]) -> JobRun:
    sizes: dict[str, Sizes] = {}
    with scratch_folder() as folder:
        for action in actions:
            with action.step.node.blamed():
                sizes[action.step.name] = _sizes(action, job, sizes, folder)
    table, remarks, outcomes = [("step", "command", "input", "output", "tasks", "would")], [], []
    for action, own in zip(actions, sizes.values(), strict=True):
        step, idle = action.step, action.verb == "skip"
        figures = ("-" if idle else own.input_bytes.text(True), own.output_bytes.text(True), own.tasks.text())
        table.append((step.name, step.words, *figures, f"{action.verb}: {action.reason}"))
        if (own.chunk_bytes.value or 0) > 2 * (own.input_bytes.value or 0):
            remarks.append(f"{step.name} must fetch whole stored chunks, which hold {own.chunk_bytes.text(True)}.")
        shown = {name: one._asdict() for name, one in own._asdict().items() if isinstance(one, Figure)}
        outcomes.append(outcome_of(action, shown))
    to_run = sum(action.verb != "skip" for action in actions)
    tasks = Figure.total([own.tasks for own in sizes.values()])
    ending = f"Would run {counted(to_run, 'step')}, in {tasks.text()} tasks, and skip {len(actions) - to_run}."
    lines = [*_aligned(table), "", *remarks, *([_LEGEND] if to_run else []), f"{ending} Nothing was written."]
    return JobRun.of(job, outcomes, lines, dry_run=True, tasks=tasks._asdict())


def _aligned(table: list[Any]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>><", widths, strict=True)).rstrip()
        for row in table
    ]


def _sizes(action: Action, job: Job, before: dict[str, Sizes], folder: str) -> Sizes:
    step, nothing = action.step, Figure(0, "exact")
    if action.verb == "skip":
        assert action.earlier
        return Sizes(nothing, Figure(action.earlier.output.size, "exact"), nothing, nothing, step.out)
    volumes = [_volume(source) for source in action.sources.values()]
    inputs = Figure.total([size for size, _ in volumes] + [before[name].output_bytes for name in step.needs])
    chunks = Figure.of(sum(held for _, held in volumes) or None, "estimate")
    if step.suffix == ".html":
        return Sizes(inputs, Figure(), nothing, chunks)

    outlines = {job.steps[name].out: before[name].outline for name in step.needs}
    instead = {text: outline for text, outline in outlines.items() if outline}
    is_real = all(text == outline for text, outline in outlines.items())
    try:
        found = rehearse(step, folder, instead) if len(instead) == len(outlines) else Rehearsal(0)
    except InputError:
        if is_real:
            raise
        found = Rehearsal(0)  # an outline has no values, which is not a fault of the job
    if found.size is not None:
        basis = "exact" if is_real and action.verb == "run" else "estimate"
        basis = "at least" if basis == "exact" and step.words in _READ_BACK else basis
        return Sizes(inputs, Figure(found.size, "estimate"), Figure(found.tasks, basis), chunks, found.outline)

    estimate = Estimate()
    if step.words in ESTIMATES:
        lacking = [name for name, group in step.inputs.items() if any(not outlines.get(one.text, "-") for one in group)]
        values = {name: value for name, value in step.values(instead).items() if name not in lacking}
        estimate = ESTIMATES[step.words](Known(step, job, values, folder))
    least = Figure.of(max(found.tasks, chains_of(step)) or None, "at least")
    tasks = least if estimate.tasks is None else Figure(estimate.tasks, "estimate")
    return Sizes(inputs, Figure.of(estimate.size, "estimate"), tasks, chunks)


def _volume(source: Source) -> tuple[Figure, int]:
    """Return an input's size and, for part of a grid, the size of the stored chunks that must be decoded to get it."""
    if isinstance(source.driver, GridSource):
        parts = source.driver.parts()
    elif source.size is None:
        parts = read_parts(source.files) if source.driver is None else []
    else:
        return Figure(source.size, "exact"), 0
    variables, held = [one for part in parts for one in part.data_vars.values()], 0
    for one in variables:
        stored = one.encoding.get(STORED, {})
        count = math.prod(-(-size // stored.get(dim, 1)) for dim, size in one.sizes.items())
        held += count * math.prod(stored.values()) * one.dtype.itemsize
    return Figure.of(sum(one.nbytes for one in variables) or None, "estimate"), held
