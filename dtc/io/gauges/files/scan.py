"""The first pass over the files: find their stations and times, and report what was read."""

import json
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from dtc.io.cf import rain_units
from dtc.io.gauges.files import batches
from dtc.io.gauges.files.batches import Piece, Skipped
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import BY_FILE, KEPT, Rows, named_after_file
from dtc.messages import Transcript, counted, listed, note, recording, warn

_AMOUNTS = "amounts"
_MOST_REMARKS = 12


class Place(NamedTuple):
    """The file and line of a row."""

    piece: Piece
    name: str
    line: int

    def __str__(self) -> str:
        return f"{self.name}, line {self.line + batches.first_line(self.piece)}"


class Clock(NamedTuple):
    """The time step of a file. All the files must share it."""

    step: int  # minutes
    phase: int
    dated: bool


@dataclass
class Survey:
    """What the first pass found in one batch. It is kept small, as there may be thousands."""

    said: Transcript
    names: bytes = b""
    facts: pd.DataFrame | None = None
    ends: list[tuple[int, Place]] = field(default_factory=list)  # the earliest and the latest row
    years: Counter[int] = field(default_factory=Counter)  # rows in each
    clocks: dict[Clock, str] = field(default_factory=dict)  # and a file that keeps it
    stamps: set[str] = field(default_factory=set)
    files: dict[str, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))  # by source
    tallies: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    screened: list[rain_units.Screened] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    rows: list[tuple[Piece, Rows]] = field(default_factory=list)  # as long as there is room for them

    @property
    def stations(self) -> list[str]:
        return list(json.loads(zlib.decompress(self.names)))

    def add(self, piece: Piece, rows: Rows) -> None:
        self.files[rows.source][rows.name] = None
        self.tallies[rows.source].update(rows.tally | Counter({_AMOUNTS: int(np.isfinite(rows.amount).sum())}))
        self.screened.append(rows.screened)
        if len(rows.minute):
            ends = rows.minute.argmin(), rows.minute.argmax()
            own = [(int(rows.minute[at]), Place(piece, rows.name, int(rows.line[at]))) for at in ends]
            self.ends = [end(self.ends + own, key=lambda pair: pair[0]) for end in (min, max)]
            years = np.bincount(np.floor(rows.minute / (365.2425 * 1440) + 1970.005).astype(int))
            self.years.update({int(year): int(years[year]) for year in np.flatnonzero(years)})
            self.clocks.setdefault(Clock(rows.step, int(rows.minute[0] % rows.step), rows.dated), rows.name)
            self.stamps |= {rows.stamps} if rows.stamps else set()


def survey(batch: Sequence[Piece], options: GaugeOptions, room: int) -> Survey:
    """Make the first pass over a batch. Its rows are kept too, if there are at most `room` of them."""
    names: set[str] = set()
    facts = []
    with recording(silent=True) as said:
        found = Survey(said)
        for piece in batch:
            for item in batches.read_piece(piece, options):
                if isinstance(item, Skipped):
                    found.skipped.append(item)
                    continue
                found.add(piece, item)
                names.update(item.station.categories)
                facts.append(item.facts)
                found.rows = [*found.rows, (piece, item)] if found.years.total() <= room else []
    found.names, found.facts = zlib.compress(json.dumps(sorted(names)).encode()), latest(facts)
    found.files, found.tallies = dict(found.files), dict(found.tallies)
    return found


def latest(facts: Sequence[pd.DataFrame | None]) -> pd.DataFrame | None:
    given = [frame for frame in facts if frame is not None and not frame.empty]
    return pd.concat(given).groupby(level=0).last() if given else None


def give_account(surveys: Sequence[Survey]) -> None:
    """Report what was read and set aside, in one note for each format and unit."""
    files: dict[str, dict[str, None]] = defaultdict(dict)
    tallies: dict[str, Counter[str]] = defaultdict(Counter)
    for found in surveys:
        for source, names in found.files.items():
            files[source] |= names
            tallies[source].update(found.tallies[source])
    for source, tally in tallies.items():
        parts = [f"{listed(files[source], 2)}: {source}", counted(tally.pop(_AMOUNTS, 0), "amount")]
        for label, kept in (("kept", True), ("set aside", False)):
            items = [f"{what} ({count:,})" for what, count in tally.items() if count > 0 and (what in KEPT) == kept]
            if items:
                parts.append(f"{label}: {', '.join(items)}")
        note("; ".join(parts) + ".")

    stems = Counter(named_after_file(name) for source, names in files.items() if BY_FILE in source for name in names)
    if shared := [stem for stem, count in stems.items() if count > 1]:
        warn(f"Several files are called {listed(shared)}, and are taken as one gauge. If they are not, rename them.")
    remarks = list(dict.fromkeys(message for found in surveys for message in found.said.messages))
    for is_warning, say in ((False, note), (True, warn)):
        own = [message for kind, message in remarks if kind == is_warning]
        for message in own[:_MOST_REMARKS]:
            say(message)
        if own[_MOST_REMARKS:]:
            say(f"There are {len(own) - _MOST_REMARKS:,} more such {'warnings' if is_warning else 'notes'}.")
    if others := [one for found in surveys for one in found.skipped if one.stations is None]:
        warn(f"Found no rain in {listed((one.name for one in others), 5)}. The first: {others[0].refusal}")
    if screened := [one for found in surveys for one in found.screened]:
        rain_units.report_screened(screened)
