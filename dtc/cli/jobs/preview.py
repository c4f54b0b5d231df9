"""--dry-run: what would run and why, and how large it is. Each figure says how far it can be trusted."""

import math
from typing import Any, NamedTuple

from dask.utils import format_bytes

from dtc.cli.commands import Summary
from dtc.cli.jobs.estimates import ESTIMATES, Estimate, Setting, chains_of
from dtc.cli.jobs.execution import facts_of
from dtc.cli.jobs.planning import Action
from dtc.cli.jobs.rehearsal import Rehearsal, rehearse, scratch_folder
from dtc.cli.jobs.sources import Source
from dtc.cli.jobs.steps import Job
from dtc.io.drivers import GridSource
from dtc.io.grids.reader import read_parts
from dtc.io.storage.chunking import STORED
from dtc.messages import InputError, counted

_MARKS = {"exact": "{}", "estimate": "~{}", "at least": "{}+", "unknown": "?"}
_READ_BACK = ("ingest gauges",)  # which has more tasks once its result is written
_LEGEND = "~ is an estimate; + is at least, as the rest depends on what is not yet computed; ? is not yet known."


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
    chunk_bytes: Figure  # of the stored chunks that its grids lie in
    outline: str | None = None


def describe(job: Job, actions: list[Action]) -> Summary:
    sizes: dict[str, Sizes] = {}
    with scratch_folder() as folder:
        for action in actions:
            with action.step.node.blamed():
                sizes[action.step.name] = _sizes(action, job, sizes, folder)
    table, remarks, rows = [("step", "command", "input", "output", "tasks", "would")], [], []
    for action, own in zip(actions, sizes.values(), strict=True):
        step, idle = action.step, action.verb == "skip"
        figures = ("-" if idle else own.input_bytes.text(True), own.output_bytes.text(True), own.tasks.text())
        table.append((step.name, step.words, *figures, f"{action.verb}: {action.reason}"))
        if (own.chunk_bytes.value or 0) > 2 * (own.input_bytes.value or 0):
            remarks.append(f"{step.name} takes its input from stored chunks that hold {own.chunk_bytes.text(True)}.")
        shown = {name: one._asdict() for name, one in own._asdict().items() if isinstance(one, Figure)}
        rows.append(facts_of(action) | shown)
    to_run = sum(action.verb != "skip" for action in actions)
    tasks = Figure.total([own.tasks for own in sizes.values()])
    ending = f"Would run {counted(to_run, 'step')}, in {tasks.text()} tasks, and skip {len(actions) - to_run}."
    lines = [*_aligned(table), "", *remarks, *[_LEGEND] * bool(to_run), f"{ending} Nothing was written."]
    facts: dict[str, Any] = {"job": job.file.name, "dry_run": True, "steps": rows, "tasks": tasks._asdict()}
    return Summary("\n".join(lines), facts)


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
    found = Rehearsal(0)
    if is_real:
        found = rehearse(step, folder, instead)
    elif len(instead) == len(outlines):
        try:
            found = rehearse(step, folder, instead)
        except InputError:  # an outline lacks its values, which is no fault of the job's
            found = Rehearsal(0)
    if found.size is not None:
        basis = "exact" if is_real and action.verb == "run" else "estimate"
        basis = "at least" if basis == "exact" and step.words in _READ_BACK else basis
        return Sizes(inputs, Figure(found.size, "estimate"), Figure(found.tasks, basis), chunks, found.outline)

    estimate = Estimate()
    if step.words in ESTIMATES:
        lacking = [name for name, group in step.inputs.items() if any(not outlines.get(one.text, "-") for one in group)]
        values = {name: value for name, value in step.values(instead).items() if name not in lacking}
        estimate = ESTIMATES[step.words](Setting(step, job, values, folder))
    least = Figure.of(max(found.tasks, chains_of(step)) or None, "at least")
    tasks = least if estimate.tasks is None else Figure(estimate.tasks, "estimate")
    return Sizes(inputs, Figure.of(estimate.size, "estimate"), tasks, chunks)


def _volume(source: Source) -> tuple[Figure, int]:
    """Its size, and for a part of a grid that of the stored chunks which must be decoded to get it."""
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
