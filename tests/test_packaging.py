import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.packaging


def run(*words):
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def pip(*words):
    return run("env/bin/python", "-m", "pip", *words, "--quiet")


def installed():
    (package,) = Path("env/lib").glob("*/site-packages/dtc")
    files = (path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(package): path.read_bytes() for path in files}


def test_a_wheel_runs_the_demo_on_core_dependencies_and_git_installs_the_same(folder, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    run(sys.executable, "-m", "venv", "env")
    pip("wheel", "--no-deps", "--wheel-dir", "wheels", ROOT)
    pip("install", "-c", ROOT / "constraints.txt", *Path("wheels").iterdir())
    assert "gauge_files" in run("env/bin/dtc", "catalog", "list").stdout
    demo = run("env/bin/dtc", "demo")
    assert "warning" not in demo.stderr
    page = Path(demo.stdout.splitlines()[-1]).read_text()
    assert all(words in page for words in ("Generated data.", "Design depths"))
    assert "dtc hazard table" in Path("dtc-demo/GENERATED.txt").read_text()

    if not (ROOT / ".git").exists() or run("git", "-C", ROOT, "status", "--porcelain", "dtc", "catalogs").stdout:
        pytest.skip("the wheel passed; a git URL would install the last commit, which is not this tree")
    from_wheel = installed()
    pip(
        "install",
        "--no-deps",
        "--force-reinstall",
        f"git+{ROOT.as_uri()}@{run('git', '-C', ROOT, 'rev-parse', 'HEAD').stdout.strip()}",
    )
    assert installed() == from_wheel  # byte for byte, so its demo is the one that has just run
    assert "gauge_files" in run("env/bin/dtc", "catalog", "list").stdout
