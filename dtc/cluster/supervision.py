"""Run a graph on a Dask cluster, and say clearly why when the cluster cannot go on."""

import asyncio
import concurrent.futures
import queue
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from dask.core import flatten
from dask.task_spec import Task
from dask.utils import key_split
from distributed import Client, KilledWorker, LocalCluster

from dtc.cluster import file_shipping
from dtc.cluster.failures import RESUME, RunFailure, UnfitCluster
from dtc.cluster.worker_checks import WorkerChecks
from dtc.messages import counted, log

WAIT_FOR_WORKERS_S = 600.0
_BATCH_S, _POLL_S, _QUIET_S = 0.25, 1.0, 3.0
Results = dict[Any, Any]


def get(client: Client, graph: Any, keys: Any, **options: Any) -> Any:
    """Compute `keys` under supervision. With the client bound to it, this is a Dask scheduler function."""
    found: Results = {}
    Supervisor(client).run(graph, list(flatten([keys])), found.update, **options)

    def nested(key: Any) -> Any:
        return [nested(one) for one in key] if isinstance(key, list) else found[key]

    return nested(keys)


class Supervisor:
    def __init__(self, client: Any) -> None:
        self.client, self.checks = client, WorkerChecks(client)
        self._last_worker_seen, self._has_warned = time.monotonic(), False

    def run(
        self,
        graph: Any,
        keys: Sequence[Any],
        receive: Callable[[Results], None],
        watch: Collection[Any] = (),
        **options: Any,
    ) -> None:
        """Pass the keys' results to `receive` as they finish, with None for keys that are only in `watch`.

        No result is passed on until every worker that may have contributed to it has been checked.
        """
        with self._with_files(graph) as graph, self.checks.guarded():
            wanted, ended = set(keys), queue.SimpleQueue[Any]()
            everything = list(dict.fromkeys([*keys, *watch]))
            futures = self.client.get(graph, everything, sync=False, **options)
            try:
                for future in futures:
                    future.add_done_callback(ended.put)
                left = len(futures)
                while left:
                    batch = _next_batch(ended, left)
                    self._count_workers()
                    failed = [one for one in batch if one.status in ("error", "cancelled")]
                    done = [one for one in batch if one not in failed]
                    receive({one.key: None for one in done} | self._gather([one for one in done if one.key in wanted]))
                    self._gather(failed[:1])
                    for future in batch:
                        future.release()
                    left -= len(batch)
            finally:
                for future in futures:
                    future.release()  # cancels the tasks that have not begun, unless another client wants them

    def unable(self, test: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Run `test` on each worker, and return the answers that are not empty. An empty cluster first gets a task."""
        if not self._count_workers():
            key = f"wake-{uuid.uuid4().hex}"
            self.run({key: Task(key, int)}, [key], lambda _: None)
        answers = self.checks.on_workers(_in_a_thread, test, *arguments)
        return {address: answer for address, answer in answers.items() if answer}

    @contextmanager
    def _with_files(self, graph: Any) -> Iterator[Any]:
        graph, files = (graph, []) if isinstance(self.client.cluster, LocalCluster) else file_shipping.portable(graph)
        unseen = self.unable(file_shipping.unseen, files) if files else {}
        if not unseen:
            yield graph
            return
        if errors := [answer for answer in unseen.values() if isinstance(answer, Exception)]:
            raise errors[0]
        plugin = file_shipping.FileCopyPlugin(
            sorted({file for own in unseen.values() for file in own}), self.checks.named(unseen)
        )
        with ExitStack() as stack:
            try:
                stack.enter_context(self.checks.registered(plugin))
            except RunFailure:
                raise
            except Exception as error:
                raise UnfitCluster(f"Could not send {plugin.names} to the workers ({error}).") from error
            yield graph

    def _count_workers(self) -> int:
        """Check the cluster and return the number of active workers. Warn, and then give up, if there are none."""
        if workers := self.checks.check():
            self._last_worker_seen, self._has_warned = time.monotonic(), False
        waited, address = time.monotonic() - self._last_worker_seen, self.checks.address
        if waited > WAIT_FOR_WORKERS_S:
            raise RunFailure(
                f"No worker has taken tasks at {address} for {WAIT_FOR_WORKERS_S:g} s. Start one with `dask worker`, "
                f"or give more memory to those that have paused for lack of it. {RESUME}"
            )
        if waited > _QUIET_S and not self._has_warned:
            log.warning("No worker takes tasks at %s. Waiting up to %g s for one.", address, WAIT_FOR_WORKERS_S)
            self._has_warned = True
        return workers

    def _gather(self, futures: list[Any]) -> Results:
        """Fetch results while checking the cluster, as a result that was lost with its worker must be recomputed."""

        async def gathered() -> Any:
            try:
                return await self.client.gather(futures, asynchronous=True)
            except asyncio.CancelledError as error:
                raise concurrent.futures.CancelledError from error

        if not futures:
            return {}
        request = asyncio.run_coroutine_threadsafe(gathered(), self.checks.ask(_running_loop))
        try:
            while not concurrent.futures.wait([request], _POLL_S).done:
                self._count_workers()
            return dict(zip((one.key for one in futures), request.result(), strict=True))
        except KilledWorker as error:
            self.checks.check()
            raise RunFailure(
                f"{counted(error.allowed_failures + 1, 'worker')} died while running {key_split(error.task)}, the last "
                f"at {error.last_worker.address}. Most often they ran out of memory: give each more memory or "
                f"fewer threads. {RESUME}"
            ) from error
        except (concurrent.futures.CancelledError, asyncio.CancelledError) as error:
            self.checks.check()  # losing the scheduler also cancels the work
            raise RunFailure(f"The work was cancelled at {self.checks.address}. {RESUME}") from error
        except OSError:
            self.checks.check()
            raise
        finally:
            request.cancel()


def _next_batch(ended: queue.SimpleQueue[Any], most: int) -> list[Any]:
    """Return the next future to end and those that end just after it, or none if none ends soon."""
    batch: list[Any] = []
    with suppress(queue.Empty):
        batch.append(ended.get(timeout=_POLL_S))
        deadline = time.monotonic() + _BATCH_S
        while len(batch) < most:
            batch.append(ended.get(timeout=max(deadline - time.monotonic(), 0)))
    return batch


async def _running_loop() -> asyncio.AbstractEventLoop:
    return asyncio.get_running_loop()


async def _in_a_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a function in a thread, so that slow storage does not block a worker's event loop."""
    return await asyncio.to_thread(function, *arguments)
