import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.packaging
def test_a_core_install_runs_the_demo_outside_the_checkout(folder):
    def run(*words):
        done = subprocess.run([str(word) for word in words], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    run(sys.executable, "-m", "venv", "env")
    run("env/bin/python", "-m", "pip", "install", "--quiet", "-c", ROOT / "constraints.txt", ROOT)
    assert "gauge_files" in run("env/bin/dtc", "catalog", "list").stdout
    demo = run("env/bin/dtc", "demo")
    assert "warning" not in demo.stderr
    assert "Generated data." in Path(demo.stdout.splitlines()[-1]).read_text()
