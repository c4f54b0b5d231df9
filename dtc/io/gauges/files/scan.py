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
from dtc.io.cf.accumulation import DAY
from dtc.io.gauges.files import batches
from dtc.io.gauges.files.batches import Piece, Skipped
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import BY_FILE, KEPT, SYNOPTIC, Pace, Rows, Sparseness, named_after_file
from dtc.messages import Transcript, counted, listed, note, recording, warn

_AMOUNTS = "amounts"
_MOST_REMARKS = 12
_STEADY_SHARE = 0.8


class Place(NamedTuple):
    """The file and line of a row."""

    piece: Piece
    name: str
    line: int

    def __str__(self) -> str:
        return f"{self.name}, line {self.line + batches.first_line(self.piece)}"


@dataclass
class Survey:
    """What the first pass found in one batch. It is kept small, as there may be thousands."""

    said: Transcript
    names: bytes = b""
    facts: pd.DataFrame | None = None
    ends: list[tuple[int, Place]] = field(default_factory=list)  # the earliest and the latest row
    years: Counter[int] = field(default_factory=Counter)  # rows in each
    paces: set[Pace | None] = field(default_factory=set)
    dated: dict[bool, str] = field(default_factory=dict)  # and a file that is so
    stamps: set[str] = field(default_factory=set)
    hints_at_end: bool = False
    sparseness: Sparseness = field(default_factory=Sparseness)
    beyond_step: int = 0  # amounts that are impossible in their regular step
    offsets: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))  # from UTC, by station
    day_ends: Counter[tuple[str, float]] = field(default_factory=Counter)  # rows, by station and hour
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
        if not len(minute := rows.minute):
            return
        ends = minute.argmin(), minute.argmax()
        own = [(int(minute[at]), Place(piece, rows.name, int(rows.line[at]))) for at in ends]
        self.ends = [end(self.ends + own, key=lambda pair: pair[0]) for end in (min, max)]
        years = np.bincount(np.floor(minute / (365.2425 * 1440) + 1970.005).astype(int))
        self.years.update({int(year): int(years[year]) for year in np.flatnonzero(years)})
        self.paces.add(rows.pace)
        self.dated.setdefault(rows.rule.dated, rows.name)
        self.hints_at_end |= rows.hints_at_end
        if stamps := rows.rule.stamps or ("end" if rows.hints_at_end else None):
            self.stamps.add(stamps)
        self.sparseness = Sparseness(*np.add(self.sparseness, rows.sparseness).tolist())
        if rows.pace and (rows.pace.step < DAY or rows.rule.is_rate):
            share = rows.pace.step / DAY if rows.rule.is_rate else 1
            self.beyond_step += int((rows.amount * share > rain_units.most_mm(rows.pace.step)).sum())
        names, codes = rows.station.categories, rows.station.codes
        if rows.offsets is not None:
            least = pd.Series(rows.offsets, dtype=float).groupby(codes).min()
            self.offsets = pd.concat([self.offsets, least.set_axis(names[least.index])])
        if rows.day_ends is not None:
            index, hours = pd.factorize(rows.day_ends)
            keys, counts = np.unique((codes.astype(np.int64) * len(hours) + index)[index >= 0], return_counts=True)
            stations, index = np.divmod(keys, max(len(hours), 1))
            self.day_ends.update(
                dict(zip(zip(names[stations], hours[index], strict=True), counts.tolist(), strict=True))
            )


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


def usual_day_ends(surveys: Sequence[Survey]) -> pd.Series:
    """Return the hour at which each station's day ends in most of its rows, and name those where that varies."""
    rows = Counter[tuple[str, float]]()
    for found in surveys:
        rows.update(found.day_ends)
    table = pd.DataFrame([(*key, count) for key, count in sorted(rows.items())], columns=["station", "hour", "rows"])
    usual = table.sort_values("rows", kind="stable").groupby("station").last()
    if len(varying := usual.index[usual["rows"] < _STEADY_SHARE * table.groupby("station")["rows"].sum()]):
        note(f"The hour of observation changes at {listed(varying, 5)}. The most frequent is kept as the day's end.")
    return usual["hour"].astype(float)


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
    if synoptic := sum(tally[SYNOPTIC] for tally in tallies.values()):
        warn(
            f"Kept {counted(synoptic, 'amount')} with GHCN-Daily's source flag S. NOAA made them from synoptic "
            "reports, and warns that their rain can differ greatly from the true daily total. Check the extremes."
        )
