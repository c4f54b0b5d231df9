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
    """With the client bound, a scheduler in Dask's sense."""
    found: Results = {}
    Supervisor(client).run(graph, list(flatten([keys])), found.update, **options)

    def nested(key: Any) -> Any:
        return [nested(one) for one in key] if isinstance(key, list) else found[key]

    return nested(keys)


class Supervisor:
    def __init__(self, client: Any) -> None:
        self.client, self.roster = client, WorkerChecks(client)
        self._staffed_at, self._has_said = time.monotonic(), False

    def run(
        self,
        graph: Any,
        keys: Sequence[Any],
        receive: Callable[[Results], None],
        watch: Collection[Any] = (),
        **options: Any,
    ) -> None:
        """Hand the keys' results to `receive` as they come, and None for those that are only in `watch`.

        Nothing is handed over before every worker that may have had a part in it has been looked over.
        """
        with self._with_files(graph) as graph, self.roster.guarded():
            wanted, ended = set(keys), queue.SimpleQueue[Any]()
            everything = list(dict.fromkeys([*keys, *watch]))
            futures = self.client.get(graph, everything, sync=False, **options)
            try:
                for future in futures:
                    future.add_done_callback(ended.put)
                left = len(futures)
                while left:
                    batch = _next_batch(ended, left)
                    self._look()
                    failed = [one for one in batch if one.status in ("error", "cancelled")]
                    done = [one for one in batch if one not in failed]
                    receive({one.key: None for one in done} | self._gather([one for one in done if one.key in wanted]))
                    self._gather(failed[:1])
                    for future in batch:
                        future.release()
                    left -= len(batch)
            finally:
                for future in futures:
                    future.release()  # which cancels what has not begun, unless another client wants it

    def unable(self, test: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """What `test` says on each worker where it says anything. An empty cluster is first woken by a task."""
        if not self._look():
            self.run({(key := f"wake-{uuid.uuid4().hex}"): Task(key, int)}, [key], lambda _: None)
        answers = self.roster.on_workers(_in_a_thread, test, *arguments)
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
        parcel = file_shipping.FileCopyPlugin(
            sorted({file for own in unseen.values() for file in own}), self.roster.named(unseen)
        )
        with ExitStack() as stack:
            try:
                stack.enter_context(self.roster.plugged(parcel))
            except RunFailure:
                raise
            except Exception as error:
                raise UnfitCluster(f"Could not send {parcel.names} to the workers ({error}).") from error
            yield graph

    def _look(self) -> int:
        if workers := self.roster.check():
            self._staffed_at, self._has_said = time.monotonic(), False
        waited, address = time.monotonic() - self._staffed_at, self.roster.address
        if waited > WAIT_FOR_WORKERS_S:
            raise RunFailure(
                f"No worker has taken tasks at {address} for {WAIT_FOR_WORKERS_S:g} s. Start one with `dask worker`, "
                f"or give more memory to those that have paused for lack of it. {RESUME}"
            )
        if waited > _QUIET_S and not self._has_said:
            log.warning("No worker takes tasks at %s. Waiting up to %g s for one.", address, WAIT_FOR_WORKERS_S)
            self._has_said = True
        return workers

    def _gather(self, futures: list[Any]) -> Results:
        """A result that was lost with its worker is computed again, so this too can wait for long."""

        async def gathered() -> Any:
            try:
                return await self.client.gather(futures, asynchronous=True)
            except asyncio.CancelledError as error:
                raise concurrent.futures.CancelledError from error

        if not futures:
            return {}
        request = asyncio.run_coroutine_threadsafe(gathered(), self.client.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([request], _POLL_S).done:
                self._look()
            return dict(zip((one.key for one in futures), request.result(), strict=True))
        except KilledWorker as error:
            self.roster.check()
            raise RunFailure(
                f"{counted(error.allowed_failures + 1, 'worker')} died while running {key_split(error.task)}, the last "
                f"at {error.last_worker.address}. Most often they ran out of memory: give each more, or fewer threads. "
                f"{RESUME}"
            ) from error
        except (concurrent.futures.CancelledError, asyncio.CancelledError) as error:
            if getattr(error, "reason", "") == "scheduler-connection-lost" or self.client.status != "running":
                raise self.roster.lost() from error
            raise RunFailure(f"The work was cancelled at {self.roster.address}. {RESUME}") from error
        except OSError:
            self.roster.check()
            raise
        finally:
            request.cancel()


def _next_batch(ended: queue.SimpleQueue[Any], most: int) -> list[Any]:
    """The futures that end within a moment of the next one; none if that takes long."""
    batch: list[Any] = []
    with suppress(queue.Empty):
        batch.append(ended.get(timeout=_POLL_S))
        deadline = time.monotonic() + _BATCH_S
        while len(batch) < most:
            batch.append(ended.get(timeout=max(deadline - time.monotonic(), 0)))
    return batch


async def _in_a_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """Slow storage must not hold up a worker's event loop."""
    return await asyncio.to_thread(function, *arguments)
