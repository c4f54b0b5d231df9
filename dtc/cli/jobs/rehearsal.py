"""Rehearse a command: start it with its output in memory, and stop it just before it hands out its first tasks."""

import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import xarray as xr
from dask.task_spec import DataNode, Task

from dtc.cli.jobs.steps import Step
from dtc.io.results.outputs import open_result
from dtc.io.results.zarr_chunks import Writer
from dtc.io.storage.locations import Location
from dtc.io.storage.zarr_stores import remove_folder, set_complete
from dtc.messages import recording

_MOST_INCIDENTAL_TASKS = 200  # xarray's own, as when it loads coordinates


@dataclass(frozen=True)
class Rehearsal:
    tasks: int
    size: int | None = None  # the result's bytes before compression; if it is known, `tasks` is the full count
    outline: str | None = None  # a store with the result's coordinates and shapes, but perhaps none of its values


class Stop(BaseException):
    """Ends a rehearsal. It is not an Exception, so that nothing on the way mistakes it for a failure."""

    def __init__(self, tasks: int, writes: bool) -> None:
        self.tasks, self.writes = tasks, writes


@contextmanager
def scratch_folder() -> Iterator[str]:
    """Yield a folder in memory. Within the block, Dask counts dtc's tasks instead of running them."""
    folder = Location.of(f"memory://dtc-{uuid.uuid4().hex}")
    try:
        with dask.config.set(scheduler=_count), recording(silent=True), warnings.catch_warnings(action="ignore"):
            yield folder.url
    finally:
        remove_folder(folder)


def _count(graph: Any, keys: Any, **options: Any) -> Any:
    tasks = dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)
    functions = [one.func for one in tasks.values() if isinstance(one, Task)]
    own = [one for one in functions if str(getattr(one, "__module__", "")).startswith("dtc.")]
    if not own and len(tasks) <= _MOST_INCIDENTAL_TASKS:
        return dask.get(tasks, keys)
    data = [one.value for one in tasks.values() if isinstance(one, DataNode)]
    writes = next((one.n_blocks for one in data if isinstance(one, Writer)), 0)
    raise Stop(writes or len(own or tasks), writes > 0)


def rehearse(step: Step, folder: str, instead: dict[str, str], **changes: Any) -> Rehearsal:
    """Rehearse a step. Call this within `scratch_folder`."""
    out, tasks = f"{folder}/{step.name}.zarr", 0
    changes |= {"units": "mm"} if step.words == "hazard levels" else {}  # a store of levels is always in mm
    try:
        step.command.call(step.values(instead, out=out, **changes))
    except Stop as stop:
        if not stop.writes:
            return Rehearsal(stop.tasks)
        tasks = stop.tasks
        set_complete(Location.of(out), True)
    result = open_result(out)
    return Rehearsal(tasks, result.nbytes, out if isinstance(result, xr.Dataset) else None)
