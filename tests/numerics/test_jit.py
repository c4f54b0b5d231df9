import os
import subprocess
import sys

import pytest

FIT = """
import hashlib, warnings, dtc
warnings.simplefilter("ignore")
grid, stations = dtc.fusion.generate()
fit = dtc.fusion.fit(grid, stations, variable="t2m", variant="paper", chains=1, draws=40)
print([hashlib.sha256(draws.values.tobytes()).hexdigest() for draws in fit["posterior"].data_vars.values()])
"""


@pytest.mark.slow
def test_kernels_give_the_same_bits_newly_compiled_as_from_the_cache(tmp_path):
    """Otherwise a client's threads and its workers would differ, on the first run alone."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (subprocess.check_output([sys.executable, "-c", FIT], env=environment) for _ in range(2))
    assert cold == warm
