"""Start a command with its output in memory, and stop it where it would hand out its first tasks."""

import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import xarray as xr
from dask.task_spec import Task
from dask.utils import key_split

from dtc.cli.jobs.steps import Step
from dtc.io.results.outputs import open_result
from dtc.io.storage.locations import Location
from dtc.io.storage.zarr_stores import remove_folder, set_complete
from dtc.messages import recording

_MOST_INCIDENTAL_TASKS = 200  # xarray's own, as when it loads coordinates


@dataclass(frozen=True)
class Rehearsal:
    tasks: int
    size: int | None = None  # of the result, in bytes before compression. With it, those tasks are all that there are
    outline: str | None = None  # a store with the result's coordinates and shapes, and perhaps none of its values


class Stop(BaseException):
    """No `except Exception` on the way may take it for a failure."""

    def __init__(self, tasks: int, writes: bool) -> None:
        self.tasks, self.writes = tasks, writes


@contextmanager
def scratch_folder() -> Iterator[str]:
    """In memory. Meanwhile, Dask does no work."""
    folder = Location.of(f"memory://dtc-{uuid.uuid4().hex}")
    try:
        with dask.config.set(scheduler=_count), recording(silent=True), warnings.catch_warnings(action="ignore"):
            yield folder.url
    finally:
        remove_folder(folder)


def _count(graph: Any, keys: Any, **options: Any) -> Any:
    tasks = dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)
    own = [key for key, one in tasks.items() if isinstance(one, Task) and _is_dtcs(one.func)]
    if not own and len(tasks) <= _MOST_INCIDENTAL_TASKS:
        return dask.get(tasks, keys)
    writes = [key for key in own if key_split(key) == "write_block"]
    raise Stop(len(writes or own or tasks), bool(writes))


def _is_dtcs(function: object) -> bool:
    return str(getattr(function, "__module__", "")).startswith("dtc.")


def rehearse(step: Step, folder: str, instead: dict[str, str], **changes: Any) -> Rehearsal:
    """Within `scratch_folder`."""
    out, tasks = f"{folder}/{step.name}.zarr", 0
    changes |= {"units": "mm"} if step.words == "hazard levels" else {}  # as a store of levels must be
    try:
        step.command.call(step.values(instead, out=out, **changes))
    except Stop as stop:
        if not stop.writes:
            return Rehearsal(stop.tasks)
        tasks = stop.tasks
        set_complete(Location.of(out), True)
    result = open_result(out)
    return Rehearsal(tasks, result.nbytes, out if isinstance(result, xr.Dataset) else None)
