"""One run at a time for an output, on a disk or an object store.

A run claims an output by creating the next numbered file in a hidden folder beside it, and renews that file, as a
lease, while it lives. The highest number holds the lock, so a takeover is as exclusive as the first claim.
"""

import json
import os
import socket
import threading
import time
import uuid
import weakref
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import psutil

from dtc.cluster.client import when_the_work_ends
from dtc.cluster.failures import RunFailure
from dtc.io.storage.disk import make_folders, patiently
from dtc.io.storage.locations import LOCK_SUFFIX, Location
from dtc.messages import InputError, note

RENEWAL_S, LEASE_S = 2.0, 30.0
_CLOCKS_AGREE_S = 3600.0  # a claim whose own timestamp is this old is taken over at once
_ATTEMPTS = 5
_held: weakref.WeakValueDictionary[tuple[str, int], "Lock"] = weakref.WeakValueDictionary()
_withdrawn: set[object] = set()  # the tokens of claims that this process gave up but could not delete


class Lock:
    """A lock on an output, held until it is released, the enclosing `connect` ends, or nothing refers to it."""

    def __init__(self, output: Location) -> None:
        self._claim = claim = _Claim(output)
        self.release = weakref.finalize(self, claim.withdraw)
        try:
            with output.reporting("write it"):
                claim.acquire()
        except BaseException:
            self.release()
            raise
        threading.Thread(target=claim.keep_renewing, name="dtc-lock", daemon=True).start()
        when_the_work_ends(self.release)

    @classmethod
    def on(cls, output: Location) -> "Lock":
        """Lock an output. A thread that already holds the lock gets the same one."""
        key = output.url, threading.get_ident()
        lock = _held.get(key)
        if lock is None or not lock.release.alive:
            _held[key] = lock = cls(output)
        return lock

    def confirm(self) -> None:
        """Raise if the lock was lost, as it is when a run stalls for a whole lease. Call this before a write."""
        if not self._claim.is_current():
            raise RunFailure(f"Another run has taken over {self._claim.output.name}, so this one has stopped.")


class _Claim:
    def __init__(self, output: Location) -> None:
        self.output, self.folder, self.number = output, output.hidden(LOCK_SUFFIX), 0
        self.facts = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid(), "since": time.time()}
        self.facts |= {"machine": _machine(), "born": _start_time(os.getpid())}
        parents = Path(self.folder.path).parents if output.is_local else ()
        self.new_folders = [folder for folder in parents if not folder.exists()]
        self.ended, self.busy = threading.Event(), threading.RLock()
        self.owner, self.is_left_to_the_renewer = threading.current_thread(), False

    def _file(self, number: int) -> Location:
        return self.folder.with_suffix(f"/{number}")

    def _numbers(self) -> list[int]:
        return sorted(int(key[1:]) for key in self.folder.listing() if key[1:].isdecimal())

    def _read(self, number: int) -> dict[str, Any] | None:
        try:
            return dict(json.loads(patiently(self.folder.fs.cat_file, self._file(number).path)))
        except FileNotFoundError:
            return None
        except (ValueError, TypeError):
            return {}

    def _text(self) -> bytes:
        return json.dumps(self.facts | {"renewed": time.time()}).encode()

    def acquire(self) -> None:
        for _ in range(_ATTEMPTS):
            dead = self._numbers()
            if dead:
                self._require_dead(dead[-1])
            self.number = max(dead, default=0) + 1
            if self.output.is_local:
                make_folders(self.folder.path)
            with suppress(*[FileNotFoundError] * self.output.is_local):  # a finished run removed the folder
                self._file(self.number).create(self._text(), durable=False)
            # List again: the store may ignore the condition, or another claim may have come since the first listing.
            if set(self._numbers()) - set(dead) == {self.number} and self._is_mine():
                for number in dead:
                    self._file(number).unlink()
                return
            self._remove_own()
        raise InputError(f"Other runs keep claiming {self.output.name}. Let them finish, or change --out.")

    def _require_dead(self, number: int) -> None:
        """Refuse unless the holder of this claim has died.

        A process on this machine is looked up. One that is elsewhere or not responding is watched for the length of a
        lease, so the two machines' clocks need not agree.
        """
        if (holder := self._read(number)) is None:
            return
        if holder.get("machine") == self.facts["machine"]:
            if _start_time(holder["pid"]) != holder["born"] or holder["token"] in _withdrawn:
                return
            if time.time() - holder["renewed"] < LEASE_S:
                raise self._refusal(holder)
        if time.time() - holder.get("renewed", time.time()) > _CLOCKS_AGREE_S:
            return
        start, has_said = time.monotonic(), False
        while (waited := time.monotonic() - start) < LEASE_S:
            if waited > 2 * RENEWAL_S and not has_said:
                note(f"The run that locked {self.output.name} has stalled. Taking over in {LEASE_S - waited:.0f} s.")
                has_said = True
            time.sleep(RENEWAL_S / 8)
            if (now := self._read(number)) is None:
                return
            if now != holder:
                raise self._refusal(now)

    def _refusal(self, holder: dict[str, Any]) -> InputError:
        since = datetime.fromtimestamp(holder.get("since", 0), UTC).strftime("%Y-%m-%d %H:%M UTC")
        return InputError(
            f"{self.output.name} is being written by another run: process {holder.get('pid')} on {holder.get('host')}, "
            f"since {since}. Let it finish, stop it, or change --out."
        )

    def _is_mine(self) -> bool:
        return (self._read(self.number) or {}).get("token") == self.facts["token"]

    def is_current(self) -> bool:
        return max(self._numbers(), default=0) == self.number and self._is_mine()

    def keep_renewing(self) -> None:
        while not self.ended.wait(RENEWAL_S):
            with self.busy, suppress(Exception):  # a lasting failure of storage also stops the run's own writes
                if self.ended.is_set() or not self.is_current():
                    break
                self._file(self.number).write_bytes(self._text(), durable=False)
        if self.is_left_to_the_renewer:
            self._clear()

    def _remove_own(self) -> None:
        if self.number and self._is_mine():
            self._file(self.number).unlink()

    def withdraw(self) -> None:
        """Give up the claim.

        Garbage collection can call this in any thread, including the one that serves requests to an object store. A
        request from there would deadlock, so the renewing thread deletes the file instead.
        """
        is_foreign = threading.current_thread() not in (self.owner, threading.main_thread())
        self.is_left_to_the_renewer = is_foreign and not self.output.is_local
        _withdrawn.add(self.facts["token"])
        self.ended.set()
        if not self.is_left_to_the_renewer:
            self._clear()

    def _clear(self) -> None:
        with self.busy, suppress(Exception):  # a claim that is left behind counts as dead
            self._remove_own()
            _withdrawn.remove(self.facts["token"])
        for folder in (Path(self.folder.path), *self.new_folders) if self.output.is_local else ():
            with suppress(OSError):
                folder.rmdir()


def _machine() -> str:
    """Return a name shared by processes that can look each other up by id. Two containers get different names."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode()}"


def _start_time(pid: int) -> float | None:
    """Return when a process started, which tells it from a later one with the same id, or None if it is dead."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        with suppress(OSError):  # Linux gives ticks since boot, which a change of the clock does not affect
            return float(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19])
        return float(process.create_time())
    except psutil.Error:
        return None
