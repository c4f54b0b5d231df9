"""Run a peer's script in the peers' own environment, on one thread."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
_ONE_THREAD["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
python = sys.executable


def run(script: str, arrays: dict[str, Any], *arguments: object) -> list[dict[str, Any]]:
    """Give the script these arrays in an .npz file, and return the lines of JSON that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(saved := Path(folder, "model.npz"), **arrays)
        command = [python, Path(__file__).with_name(script), saved, *map(str, arguments)]
        printed = subprocess.run(command, env=os.environ | _ONE_THREAD, stdout=subprocess.PIPE, check=True).stdout
    return [json.loads(line) for line in printed.splitlines() if line.startswith(b"{")]
