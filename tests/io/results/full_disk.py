"""In a folder with little room, replace each kind of result by one that does not fit. Prints the errors."""

import os
import resource
import shutil
import sys

import numpy as np
import pandas as pd
import xarray as xr

import dtc
from dtc.io.provenance import stamp


def table(rows):
    return stamp(xr.Dataset({"a": ("x", np.random.default_rng(0).random(rows))}), "test", inputs=[])


os.chdir(sys.argv[1])
for limit in map(int, sys.argv[2:]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
large = table(100_000)
successors = [("out.zarr", large), ("out.zarr", large.chunk(20_000)), ("out.csv", large), ("out.nc", large)]
# Its blocks fit, and the file that is made of them does not.
successors.append(("out.nc", table(40_000).chunk(5000)))
for name, successor in successors:
    dtc.save(table(3), out := f"results/{name}")
    try:
        dtc.save(successor, out, overwrite=True)
    except dtc.InputError as error:
        print(error)
    found = pd.read_csv(out).a if name.endswith(".csv") else dtc.open_result(out)["a"]
    np.testing.assert_allclose(found, table(3).a, 1e-7)
    shutil.rmtree(f"{out}.partial", ignore_errors=True)
    dtc.save(table(4), out, overwrite=True)  # it is still known as dtc's, and is not locked
    assert set(os.listdir("results")) <= {name, f"{name}.dtc.json"}
    shutil.rmtree("results")
