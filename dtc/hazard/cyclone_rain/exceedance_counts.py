"""Simulate a catalogue's storms, a few batches at a time, and keep only how often each depth is exceeded."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from dtc.cluster.client import active_client
from dtc.cluster.progress import progress
from dtc.cluster.tasks import compute, task, unnamed
from dtc.cyclones.prediction.accumulations import RainModel, Sites, Window
from dtc.hazard.cyclone_rain.catalogue import Catalogue, Track
from dtc.hazard.cyclone_rain.event_table import EventFile, as_text, event_rows
from dtc.hazard.cyclone_rain.exceedance_rates import DEPTHS, Rates, add_track
from dtc.hazard.cyclone_rain.sites import SiteLayout, Tile
from dtc.io.tables.delimited import as_inert_text
from dtc.numerics.typing import Floats

_BYTES_AT_ONCE = 1e9  # of the tallies that the client gathers


@dataclass(frozen=True)
class CountSpec:
    hours: tuple[float, ...]
    members: int
    seed: int
    events_above: float | None

    @property
    def durations(self) -> tuple[float, ...]:
        return *self.hours, np.inf

    @property
    def whole_days(self) -> tuple[float, ...]:
        return tuple(hours for hours in self.hours if hours % 24 == 0)

    @property
    def windows(self) -> list[Window]:
        return [*map(Window, self.durations), *(Window(hours, fixed_days=True) for hours in self.whole_days)]


def tile_rates(
    model: RainModel, catalogue: Catalogue, layout: SiteLayout, spec: CountSpec, events: EventFile | None
) -> Iterator[tuple[Tile, Rates]]:
    """Yield each tile's exceedance rates. Batches are summed in catalogue order, whatever the number of workers."""
    in_graph, done, total = unnamed(model), 0, len(layout.tiles) * catalogue.survey.near.count
    with progress("Simulating storms", total) as advance:
        for tile in layout.tiles:
            tally = np.zeros((2, len(spec.windows), len(tile.sites), len(DEPTHS)))
            labels = layout.labels.iloc[tile.positions].map(as_inert_text)
            at_once = int(np.clip(2 * _BYTES_AT_ONCE / tally.nbytes, 1, 3 * _thread_count()))
            constants = in_graph, unnamed(tile.sites), unnamed(labels), unnamed(spec)
            for size, (part, text) in _in_waves(catalogue.batches(), at_once, constants):
                tally += part
                done += size
                if events is not None:
                    events.add(text, done / total)
                for _ in range(size):
                    advance()
            yield tile, Rates.of(tally)


def _thread_count() -> int:
    return CPU_COUNT if (client := active_client()) is None else max(sum(client.nthreads().values()), 1)


def _in_waves(
    batches: Iterator[list[Track]], at_once: int, constants: tuple[Delayed, ...]
) -> Iterator[tuple[int, tuple[Floats, bytes]]]:
    while wave := list(islice(batches, at_once)):
        results = compute([task(_simulate, unnamed(batch), *constants) for batch in wave], "")
        for batch in wave:
            yield sum(map(len, batch)), results.pop(0)


def _simulate(
    batch: list[Track], model: RainModel, sites: Sites, labels: pd.DataFrame, spec: CountSpec
) -> tuple[Floats, bytes]:
    tally, rows = np.zeros((2, len(spec.windows), len(sites), len(DEPTHS)), np.float32), []
    for track in batch:
        found = [model.depths(event.storm, sites, spec.windows, spec.members, spec.seed) for event in track]
        reached = np.unique(np.concatenate([own for own, _ in found]))
        depths = np.zeros((len(spec.windows), len(reached), len(track), spec.members), np.float32)
        for at, (event, (own, own_depths)) in enumerate(zip(track, found, strict=True)):
            depths[:, np.searchsorted(reached, own), at] = own_depths
            if spec.events_above is not None:
                rows.append(event_rows(event, labels, own, own_depths[: len(spec.durations)], spec.events_above))
        rates = np.repeat([event.rate / spec.members for event in track], spec.members)
        add_track(tally, reached, depths.reshape(*depths.shape[:2], len(rates)), rates)
    return tally, as_text(rows)
