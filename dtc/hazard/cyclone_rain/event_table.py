"""The event table for loss models: a row for each storm, member and place, written as it is made."""

import hashlib
import json
import shutil
from typing import IO

import numpy as np
import pandas as pd
import xarray as xr

from dtc.hazard.cyclone_rain.catalogue import Event
from dtc.io.cf.durations import duration_name
from dtc.io.provenance import COMPLETE
from dtc.io.results.outputs import Output
from dtc.io.storage.locations import PathLike
from dtc.io.tables.delimited import as_inert_text
from dtc.messages import InputError
from dtc.numerics.typing import Floats, Ints

MOST_ROWS = 50_000_000


def claim(path: PathLike, overwrite: bool) -> Output:
    try:
        return Output.at(path, (".csv",), overwrite)
    except InputError as error:
        raise type(error)(str(error).replace("--out", "--events")) from error


def event_rows(event: Event, labels: pd.DataFrame, sites: Ints, depths: Floats, least_mm: float) -> pd.DataFrame:
    """Return one storm's rows, from `depths` (duration, site, member), whose last duration is the storm total."""
    member, site = np.nonzero(((depths[-1] >= least_mm) & (depths[-1] > 0)).T)
    rate = f"{event.rate / depths.shape[2]:.9g}"
    own = {"event": as_inert_text(event.storm.id), "year": event.year, "member": member, "annual_rate": rate}
    own |= {str(name): column.to_numpy()[sites[site]] for name, column in labels.items()}
    return pd.DataFrame(own | dict(enumerate(np.roll(depths, 1, 0)[:, site, member].astype(float).round(2))))


def as_text(tables: list[pd.DataFrame]) -> bytes:
    return pd.concat(tables).to_csv(index=False, header=False, lineterminator="\n").encode() if tables else b""


class EventFile:
    def __init__(self, output: Output, scratch: IO[bytes], labels: pd.DataFrame, hours: tuple[float, ...]) -> None:
        self.location, self.scratch, self.n_rows = output.location, scratch, 0
        depths = ["total_mm", *(f"max_{duration_name(length)}_mm" for length in hours)]
        self.scratch.write(",".join(["event", "year", "member", "annual_rate", *labels, *depths]).encode() + b"\n")

    def add(self, text: bytes, share_done: float) -> None:
        """Append rows. Refuse the table as soon as its final length can be foreseen to be too great."""
        self.n_rows += text.count(b"\n")
        if self.n_rows > MOST_ROWS * max(share_done, 0.02):
            raise InputError(
                f"The event table would have about {self.n_rows / share_done:,.0f} rows, over {MOST_ROWS:,}. Raise "
                "--events-above, or ask for fewer --members, or for your own points or basins."
            )
        self.scratch.write(text)

    def save(self, provenance: xr.Dataset) -> None:
        file, partial = self.location, self.location.with_suffix(".writing")
        self.scratch.seek(0)
        attrs = provenance.attrs | {COMPLETE: 1, "sha256": hashlib.file_digest(self.scratch, "sha256").hexdigest()}  # type: ignore[call-overload]
        self.scratch.seek(0)
        with file.reporting("write it"):
            with partial.fs.open(partial.path, "wb") as stored:
                shutil.copyfileobj(self.scratch, stored)
            file.fs.mv(partial.path, file.path)
            file.with_suffix(".dtc.json").write_bytes(json.dumps(attrs, indent=1, default=str).encode())
