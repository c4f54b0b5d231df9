"""Cut a simulation into tasks: one for each run, block of days and block of members."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from dtc.analogues.data.circulation import Embedding
from dtc.analogues.model.interface import Member, Model, RainSimulator, Weather
from dtc.analogues.prediction.places import Places
from dtc.cluster.tasks import shared
from dtc.cluster.threads import serial_blas_for_task
from dtc.numerics.gp.vecchia import Ordering
from dtc.numerics.typing import Bools, Floats, Ints

_VALUES_A_FIELD, _VALUES_A_TASK = 1_500_000, 6_000_000
_MOST_DAYS, _MOST_MEMBERS = 4096, 25


@dataclass(frozen=True)
class SimulationSpec:
    """`model` and `generator` are tasks; `identity` names the fit and the places, for a result that can resume."""

    model: Delayed
    generator: Delayed
    places: Places
    identity: str
    members: int
    seed: int


def generator_at(model: Model, points: Floats, gauges: int) -> RainSimulator:
    return model.at(Ordering.of(points, gauges))


def members_of(generator: RainSimulator, places: Places, weather: Weather, members: list[Member]) -> Floats:
    """(member, day, output). Given the gauges, a gauge that reported has what it reported."""
    out = np.empty((len(members), len(weather.days.numbers), places.width), np.float32)
    for row, member in enumerate(members):
        rain = generator.rain(weather, member)
        if (seen := weather.observed) is not None:
            np.copyto(rain[: len(seen)], seen, where=np.isfinite(seen))
        out[row] = places.outputs(rain)
    return out


def given_gauges(weather: Weather, fitted_dates: Ints, rain: Floats) -> Weather:
    fitted = np.searchsorted(fitted_dates, weather.days.dates)
    return weather._replace(fitted=fitted, observed=np.ascontiguousarray(rain[fitted].T))


def ensemble(
    job: SimulationSpec, loadings: da.Array, embedding: Embedding, runs: list[str], observed: Floats | None = None
) -> tuple[da.Array, da.Array]:
    """The outputs (run, member, day, output), and the novelty (run, day)."""
    count = len(embedding.positions)
    length = min(max(_VALUES_A_FIELD // len(job.places.points), 16), _MOST_DAYS)
    length = -(-count // -(-count // length))
    group = int(np.clip(_VALUES_A_TASK // (length * job.places.width), 1, _MOST_MEMBERS))
    index, members = da.from_array(np.arange(count), length), da.from_array(np.arange(job.members), group)
    calendar = shared(embedding, embedding.positions, embedding.days.numbers, embedding.days.fractions)
    gauges = None if observed is None else shared(observed, job.identity, "observed")
    # A block of this array is one object, which every block of members takes whole.
    weather = da.blockwise(
        _weather, "rt", loadings, "rdk", index, "t", calendar, None, job.model, None, gauges, None,
        concatenate=True, align_arrays=False, meta=np.empty((0, 0), object),
    )  # fmt: skip
    novelty = da.blockwise(_novelty, "rt", weather, "rt", meta=np.empty((0, 0), np.float32))
    places = shared(job.places, job.identity)
    outputs = da.blockwise(
        _outputs, "rmto", weather, "rt", da.from_array(np.arange(len(runs)), 1), "r", members, "m",
        job.generator, None, places, None, tuple(runs), None, job.seed, None,
        new_axes={"o": job.places.width}, align_arrays=False, meta=np.empty((0,) * 4, np.float32),
    )  # fmt: skip
    return outputs, novelty


@dataclass(frozen=True)
class _Block:
    complete: Bools  # the days that have their fields
    weather: Weather | None  # of those


def _weather(loadings: Floats, index: Ints, embedding: Embedding, model: Model, observed: Floats | None) -> _Block:
    days = embedding.embed(loadings[0], index)
    if not days.complete.any():
        return _Block(days.complete, None)
    with serial_blas_for_task():
        weather = model.weather(days.take(days.complete))
    return _Block(days.complete, weather if observed is None else given_gauges(weather, model.library.date, observed))


def _novelty(block: _Block) -> Floats:
    out = np.full((1, len(block.complete)), np.nan, np.float32)
    if block.weather is not None:
        out[0, block.complete] = block.weather.analogues.novelty
    return out


def _outputs(
    block: _Block, run: Ints, numbers: Ints, generator: RainSimulator, places: Places, runs: tuple[str, ...], seed: int
) -> Floats:
    out = np.full((1, len(numbers), len(block.complete), places.width), np.nan, np.float32)
    if block.weather is not None:
        members = [Member(seed, runs[run[0]], int(number)) for number in numbers]
        with serial_blas_for_task():
            out[0][:, block.complete] = members_of(generator, places, block.weather, members)
    return out
