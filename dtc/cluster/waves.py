"""Run very many independent tasks a few thousand at a time.

Before Dask starts a graph it orders it, in a time that can grow with the square of the number of tasks.
"""

from collections.abc import Callable, Sequence
from typing import Any

from dask.core import istask
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import Task

from dtc.cluster.client import active_client
from dtc.cluster.tasks import run
from dtc.messages import note

WAVE_TASKS = 2000
_TASKS_A_THREAD = 20  # in a wave on a large cluster, so that few threads are idle while it ends
_MOST_SHARED_TASKS = 100  # each wave computes these again
_SLOW_TO_ORDER = 20_000


def run_in_waves(
    graph: HighLevelGraph,
    layer: str,
    keys: Sequence[Any],
    task_of: Callable[[Any], Task],
    label: str,
    receive: Callable[[dict[Any, Any]], None],
) -> None:
    """Add the task of each key to the graph's last `layer`, and `run` them. Tasks that share much work run together."""
    shared = dict(graph) if len(keys) > WAVE_TASKS else {}
    if len(keys) <= WAVE_TASKS or sum(map(istask, shared.values())) > _MOST_SHARED_TASKS:
        if len(keys) > _SLOW_TO_ORDER:
            note(f"Dask must put {len(keys):,} blocks in order before it starts, which may take minutes.")
        tasks = dict(graph.layers[layer]) | {key: task_of(key) for key in keys}
        run(HighLevelGraph({**graph.layers, layer: tasks}, graph.dependencies), keys, label, receive)
        return
    first = 0
    while first < len(keys):
        client = active_client()
        size = max(WAVE_TASKS, _TASKS_A_THREAD * sum(client.nthreads().values()) if client else 0)
        wave = list(keys[first : first + size])
        shared.update({key: task_of(key) for key in wave})
        needed = cull(shared, wave)[0]
        for key in wave:
            del shared[key]
        span = f"{first + 1:,} to {first + len(wave):,} of {len(keys):,}"
        run(HighLevelGraph({layer: needed}, {layer: set()}), wave, f"{label} {span}", receive)
        first += size
