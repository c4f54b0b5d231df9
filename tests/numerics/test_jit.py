import os
import subprocess
import sys

import pytest

FIT = """
import hashlib, warnings, dtc
warnings.simplefilter("ignore")
case = dtc.fusion.generate(side=16, stations=20)
fit = dtc.fusion.fit(case.grid, case.stations, variant="paper", chains=1, draws=40)
print(hashlib.sha256(fit["posterior"].to_dataset().map(lambda x: x.sum()).to_dataarray().values).hexdigest())
"""


@pytest.mark.slow
def test_kernels_give_the_same_bits_newly_compiled_as_from_the_cache(tmp_path):
    """Otherwise a client's threads and its workers would differ, on the first run alone."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (subprocess.check_output([sys.executable, "-c", FIT], env=environment) for _ in range(2))
    assert cold == warm
