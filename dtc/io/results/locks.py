"""One run at a time for an output, on a disk or an object store.

A run claims an output by creating the next numbered file in a hidden folder beside it, and renews that file while it
lives. The highest number holds the lock, so taking over from a dead run is as exclusive as the first claim.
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
from dtc.io.storage.locations import LOCK_SUFFIX, Location
from dtc.messages import InputError, note

RENEWAL_S, LEASE_S = 2.0, 30.0
_CLOCKS_AGREE_S = 3600.0  # a claim this old by its own stamp is not watched for a lease
_ATTEMPTS = 5
_held: weakref.WeakValueDictionary[tuple[str, int], "Lock"] = weakref.WeakValueDictionary()
_withdrawn: set[object] = set()  # the tokens of claims that storage would not let this process remove


class Lock:
    """Held until it is released, the enclosing `connect` ends, or nothing refers to it."""

    def __init__(self, output: Location) -> None:
        self._claim = claim = _Claim(output)
        self.release = weakref.finalize(self, claim.withdraw)
        try:
            with output.reporting("write it"):
                claim.stake()
        except BaseException:
            self.release()
            raise
        threading.Thread(target=claim.keep_renewing, name="dtc-lock", daemon=True).start()
        when_the_work_ends(self.release)

    @classmethod
    def on(cls, output: Location) -> "Lock":
        """A thread that already holds it gets the same one."""
        lock = _held.get(key := (output.url, threading.get_ident()))
        if lock is None or not lock.release.alive:
            _held[key] = lock = cls(output)
        return lock

    def confirm(self) -> None:
        """Before a step that would harm a successor: a run that stood still for a lease may have been given up on."""
        if not self._claim.stands():
            raise RunFailure(f"Another run has taken over {self._claim.output.name}, so this one has stopped.")


class _Claim:
    def __init__(self, output: Location) -> None:
        self.output, self.folder, self.number = output, output.hidden(LOCK_SUFFIX), 0
        self.facts = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid(), "since": time.time()}
        self.facts |= {"machine": _machine(), "born": _birth(os.getpid())}
        self.new_folders = (
            [one for one in Path(self.folder.path).parents if not one.exists()] if output.is_local else []
        )
        self.ended, self.busy = threading.Event(), threading.RLock()
        self.owner, self.is_left_to_the_renewer = threading.current_thread(), False

    def _file(self, number: int) -> Location:
        return self.folder.with_suffix(f"/{number}")

    def _numbers(self) -> list[int]:
        names = (path.rsplit("/", 1)[-1] for path in self.folder.fs.find(self.folder.path))
        return sorted(int(name) for name in names if name.isdecimal())

    def _read(self, number: int) -> dict[str, Any] | None:
        try:
            return dict(json.loads(self.folder.fs.cat_file(self._file(number).path)))
        except FileNotFoundError:
            return None
        except (ValueError, TypeError):
            return {}

    def _text(self) -> bytes:
        return json.dumps(self.facts | {"renewed": time.time()}).encode()

    def stake(self) -> None:
        for _ in range(_ATTEMPTS):
            dead = self._numbers()
            if dead:
                self._require_dead(dead[-1])
            self.number = max(dead, default=0) + 1
            if self.output.is_local:
                os.makedirs(self.folder.path, exist_ok=True)
            with suppress(*[FileNotFoundError] * self.output.is_local):  # a run that ended took the folder away
                self._file(self.number).create(self._text())
            # Listed again, for a store that ignores the condition, and for a claim made since the first listing.
            if set(self._numbers()) - set(dead) == {self.number} and self._is_mine():
                for number in dead:
                    self._file(number).unlink()
                return
            self._remove_own()
        raise InputError(f"Other runs keep claiming {self.output.name}. Let them finish, or change --out.")

    def _require_dead(self, number: int) -> None:
        """A process on this machine is looked up. A silent one, or one elsewhere, is watched: no clocks need agree."""
        if (holder := self._read(number)) is None:
            return
        if holder.get("machine") == self.facts["machine"]:
            if _birth(holder["pid"]) != holder["born"] or holder["token"] in _withdrawn:
                return
            if time.time() - holder["renewed"] < LEASE_S:
                raise self._refusal(holder)
        if time.time() - holder.get("renewed", time.time()) > _CLOCKS_AGREE_S:
            return
        start, has_said = time.monotonic(), False
        while (waited := time.monotonic() - start) < LEASE_S:
            if waited > 2 * RENEWAL_S and not has_said:
                note(f"The run that locked {self.output.name} is silent. Taking over in {LEASE_S - waited:.0f} s.")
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

    def stands(self) -> bool:
        return max(self._numbers(), default=0) == self.number and self._is_mine()

    def keep_renewing(self) -> None:
        while not self.ended.wait(RENEWAL_S):
            with self.busy, suppress(Exception):  # storage that fails for long fails the run's own writes too
                if self.ended.is_set() or not self.stands():
                    break
                self._file(self.number).write_bytes(self._text())
        if self.is_left_to_the_renewer:
            self._clear()

    def _remove_own(self) -> None:
        if self.number and self._is_mine():
            self._file(self.number).unlink()

    def withdraw(self) -> None:
        """Garbage may be collected in any thread, also one that a request to an object store would wait for."""
        is_foreign = threading.current_thread() not in (self.owner, threading.main_thread())
        self.is_left_to_the_renewer = is_foreign and not self.output.is_local
        _withdrawn.add(self.facts["token"])
        self.ended.set()
        if not self.is_left_to_the_renewer:
            self._clear()

    def _clear(self) -> None:
        with self.busy, suppress(Exception):  # a claim that stays behind is a dead one
            self._remove_own()
            _withdrawn.remove(self.facts["token"])
        for folder in (Path(self.folder.path), *self.new_folders) if self.output.is_local else ():
            with suppress(OSError):
                folder.rmdir()


def _machine() -> str:
    """Equal for processes that know each other by their numbers, which those in two containers do not."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode()}"


def _birth(pid: int) -> float | None:
    """Which tells a process from a later one of the same number; None if it is dead."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        with suppress(OSError):  # in ticks since the boot, which setting the clock leaves alone
            return float(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19])
        return float(process.create_time())
    except psutil.Error:
        return None
