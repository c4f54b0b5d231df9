"""What a job costs its workers, its scheduler and its client, and what follows for a cluster that was not measured."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from distributed import Client, SchedulerPlugin

from benchmarks.targets import Figure

PROJECTED_WORKERS = 100


class _Timer(SchedulerPlugin):
    """Notes when each task ran, by graph. dtc sends one graph at a time, and waits for it."""

    name = "timer"

    def __init__(self) -> None:
        self.graphs: list[list[tuple[float, float]]] = []

    def update_graph(self, *_: Any, **__: Any) -> None:
        self.graphs.append([])

    def transition(self, key: Any, start: str, finish: str, *_: Any, **facts: Any) -> None:
        if (start, finish) == ("processing", "memory"):
            spans = facts.get("startstops", ())
            self.graphs[-1] += [(one["start"], one["stop"]) for one in spans if one["action"] == "compute"]


class Costs(NamedTuple):
    seconds: float  # of wall time
    graphs: list[np.ndarray]  # (task, 2): when it began and ended
    scheduling: float  # CPU seconds of the event loop, which the scheduler shares with the client and the nannies
    moved: float  # bytes read from storage or written to it

    def figures(self, name: str) -> Iterator[Figure]:
        """Each graph takes the longest of its shared work, its scheduling and its longest task; the rest stays."""
        durations = [np.diff(graph).ravel() for graph in self.graphs]
        tasks, work = sum(map(len, durations)), sum(map(np.sum, durations))
        each = self.scheduling / tasks
        shares = {"the client's own steps": self.seconds - sum(np.ptp(graph) for graph in self.graphs)}
        for own in durations:
            bounds = {
                "the workers": own.sum() / PROJECTED_WORKERS,
                "the scheduler": len(own) * each,
                "single tasks": own.max(),
            }
            limit = max(bounds, key=bounds.__getitem__)
            shares[limit] = shares.get(limit, 0.0) + bounds[limit]
        total, ranked = sum(shares.values()), sorted(shares.items(), key=lambda share: -share[1])
        waits = ", ".join(f"{limit} {seconds:.1f} s" for limit, seconds in ranked)
        yield Figure(
            f"{name}, measured",
            f"{tasks:,} tasks in {len(durations)} graphs; {1e3 * work / tasks:.0f} ms of work and {1e3 * each:.1f} ms "
            f"of scheduling per task, so one scheduler can keep {work / self.scheduling:.0f} workers busy",
        )
        yield Figure(
            f"{name}, PROJECTED for {PROJECTED_WORKERS} workers",
            f"{total:.1f} s, {self.seconds / total:.0f} times as fast as two, if storage gives "
            f"{self.moved / total / 1e9:.1f} GB/s; waiting for {waits}",
        )


def measured(client: Client, job: Callable[[], object], moved: float = 0.0) -> Costs:
    client.register_plugin(_Timer())
    start, loop_start = time.perf_counter(), client.run_on_scheduler(time.thread_time)
    job()
    seconds, scheduling = time.perf_counter() - start, client.run_on_scheduler(time.thread_time) - loop_start
    graphs = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.plugins[_Timer.name].graphs)
    client.unregister_scheduler_plugin(_Timer.name)
    return Costs(seconds, [np.array(graph) for graph in graphs if graph], scheduling, moved)
