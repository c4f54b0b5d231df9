"""Fuse the steps that lead to a single block into one task, so that Dask cannot move the block between them.

Dask's own optimiser is not used, because it would also copy a tile's task into each of the tile's variables.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import GraphNode, Task, TaskRef


class TaskFuser:
    """A fuser for Dask arrays whose blocks are each needed by exactly one final task."""

    def __init__(self, arrays: list[Any]) -> None:
        self._graph = HighLevelGraph.merge(*(array.dask for array in arrays))
        self._wanted = Counter(array.name for array in arrays)
        ends = [name for name, count in self._wanted.items() if count == 1 and not self._graph.dependents[name]]
        self._joined = {name for end in ends for name in self._private_layers(end)}

    def block(self, key: Any) -> GraphNode | TaskRef:
        """Return a block as an argument of its final task: the fused steps, or a reference to its key."""
        return Task.fuse(*self._steps(key)) if key[0] in self._joined else TaskRef(key)

    def ending_in(self, name: str, tasks: dict[Any, Any]) -> HighLevelGraph:
        """Return the graph without the fused layers, and with the final `tasks` as the layer `name`."""
        graph = self._graph
        needs = {layer: own for layer, own in graph.dependencies.items() if layer not in self._joined}
        layers = {layer: graph.layers[layer] for layer in needs} | {name: tasks}
        last = set(self._wanted).union(*(graph.dependencies[layer] for layer in self._joined)) - self._joined
        return HighLevelGraph(layers, needs | {name: last})

    def _steps(self, key: Any) -> Iterator[Task]:
        step = self._graph.layers[key[0]][key]
        yield step
        for source in step.dependencies:
            if _layer_of(source) in self._joined:
                yield from self._steps(source)

    def _private_layers(self, name: str) -> Iterator[str]:
        """Yield this layer if it consists of plain tasks, and the layers that feed only it, block for block."""
        layer = self._graph.layers[name]
        if layer.annotations or not all(_is_plain(name, key, step) for key, step in layer.items()):
            return
        yield name
        for source in self._graph.dependencies[name]:
            if source in self._wanted or self._graph.dependents[source] != {name}:
                continue
            taken = [[key for key in step.dependencies if _layer_of(key) == source] for step in layer.values()]
            if all(len(own) == 1 for own in taken) and len({own[0] for own in taken}) == len(taken):
                yield from self._private_layers(source)


def _layer_of(key: Any) -> Any:
    return key[0] if isinstance(key, tuple) else None


def _is_plain(layer: str, key: Any, step: Any) -> bool:
    is_task = isinstance(step, Task) and step.key == key and _layer_of(key) == layer
    return is_task and layer not in map(_layer_of, step.dependencies)
