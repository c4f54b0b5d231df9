import os
import platform
import subprocess
import sys

import pytest

FAULTS = """
import resource
from dtc.cluster.heap import reuse_freed_memory
reuse_freed_memory()
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for size in range(1_000_000, 1_000_100):
    b"x" * size
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_dasks_setting_gives_way_and_a_users_stands():
    def faults(threshold):
        environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": threshold}
        return int(subprocess.check_output([sys.executable, "-c", FAULTS], env=environment))

    assert 10 * faults("65536") < faults("0")
