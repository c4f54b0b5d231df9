"""The manifests' and the batch script's own commands and environment, as processes on loopback."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
import xarray as xr

import dtc
from dtc.numerics.compiled.cache import FOLDER as KERNELS
from tests.cli.jobs import replicas
from tests.deploy.manifests import ROOT, created, image_environment, objects, pods

pytestmark = pytest.mark.cluster
LOOPBACK, PATIENCE_S = "127.0.0.1", 400
BIN = Path(sys.executable).parent
# This checkout in place of the image's, and what this machine's BLAS may need.
MACHINE = {key: one for key, one in os.environ.items() if key in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")}
MACHINE["PYTHONPATH"] = str(ROOT)


@pytest.fixture
def start(folder):
    """Starts a process in a group of its own, which ends with the test. Its output goes to NAME.log."""

    def stop(process):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def start(name, words, environment, cwd=None):
        with Path(f"{name}.log").open("w") as log:
            process = subprocess.Popen(words, env=environment, cwd=cwd, stdout=log, stderr=log, start_new_session=True)
        running.callback(stop, process)
        return process

    with ExitStack() as running:
        yield start


def output_of(name, process):
    status, log = process.wait(PATIENCE_S), Path(f"{name}.log").read_text()
    assert status == 0, log
    return log


def free_ports(count):
    with ExitStack() as held:
        sockets = [held.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [str(one.getsockname()[1]) for one in sockets]


class Node:
    """Runs containers as a kubelet would. Only addresses, ports and mount paths differ."""

    def __init__(self, start, overlay, secret, addresses):
        self.start, self.objects, self.secret = start, objects(overlay), secret
        self.ports = dict(zip(("8786", "8787"), free_ports(2), strict=True))
        service = created(overlay)["service"]["metadata"]["name"]
        self.hosts = (f"{service}.dtc.svc.cluster.local", service, "0.0.0.0")
        self.addresses = addresses
        Path("image").touch()  # nothing can be made beneath a file, even by root

    def run(self, name, pod, container):
        mounts = {one["mountPath"]: self.volume(name, pod, one["name"]) for one in container["volumeMounts"]}

        def here(text):
            for host in self.hosts:
                text = text.replace(host, LOOPBACK)
            text = re.sub(r"\b878[67]\b", lambda port: self.ports[port[0]], text)
            mount = next((path for path in mounts if f"{text}/".startswith(f"{path}/")), None)
            return (
                str(mounts[mount]) + text.removeprefix(mount) if mount else re.sub("^/", f"{Path.cwd()}/image/", text)
            )

        environment = image_environment()
        for source in container.get("envFrom", []):
            is_secret = "secretRef" in source
            environment |= (
                self.secret if is_secret else self.objects["ConfigMap", source["configMapRef"]["name"]]["data"]
            )
        for one in container.get("env", []):
            assert "value" in one or one["valueFrom"] == {"fieldRef": {"fieldPath": "status.podIP"}}
            environment[one["name"]] = self.addresses.get(one["name"], one.get("value", LOOPBACK))
        environment = {key: here(value) for key, value in environment.items()} | {"PATH": str(BIN)} | MACHINE
        words = [re.sub(r"\$\((\w+)\)", lambda name: environment[name[1]], here(one)) for one in container["command"]]
        if container["name"] == "runner":
            assert {key: environment[key] for key in self.addresses} == self.addresses  # never the real archive
        if Path(KERNELS).is_dir():  # to spare each pod its minutes of compiling
            cache = Path(environment["NUMBA_CACHE_DIR"], "dtc", Path(KERNELS).name)
            shutil.copytree(KERNELS, cache, dirs_exist_ok=True)
        return self.start(name, words, environment, cwd=mounts["/tmp"])

    def volume(self, pod_name, pod, name):
        (folder := Path(pod_name, name).resolve()).mkdir(parents=True, exist_ok=True)
        (volume,) = (one for one in pod["spec"]["volumes"] if one["name"] == name)
        if "configMap" in volume:
            for file, text in self.objects["ConfigMap", volume["configMap"]["name"]]["data"].items():
                (folder / file).write_text(text)
        return folder

    def ask(self, path):
        address = f"http://{LOOPBACK}:{self.ports['8787']}{path}"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address, timeout=60) as answer:
            return answer.read()


def test_the_dask_job(start, s3):
    """Its scheduler and worker are the standing cluster's too, as test_manifests shows."""
    gauges, _ = dtc.extremes.generate(stations=4, years=31, resolution=1)
    replicas.ghcn("mirror", "USC", gauges.assign_coords(lon=-106 + gauges.lon / 1.5, lat=38 + gauges.lat))
    s3.put("mirror", "bucket/mirror", recursive=True)
    secret = {key: os.environ[key] for key in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_ENDPOINT_URL")}
    addresses = {"DTC_OUT": "s3://bucket/results", "DTC_MIRROR": "s3://bucket/mirror?anonymous=no"}
    node, own = Node(start, "job", secret, addresses), pods("job")
    containers = {role: pod["spec"]["containers"][0] for role, pod in own.items()}

    waiting = node.run("init", own["runner"], *own["runner"]["spec"]["initContainers"])
    time.sleep(1)
    assert waiting.poll() is None
    node.run("scheduler", own["scheduler"], containers["scheduler"])
    node.run("worker", own["worker"], containers["worker"])
    output_of("init", waiting)
    assert node.ask(containers["scheduler"]["readinessProbe"]["httpGet"]["path"]) == b"ok"

    log = output_of("runner", node.run("runner", own["runner"], containers["runner"]))
    assert (log.count("Joined tcp://"), "Ran 4 steps" in log, "warning" in log.lower()) == (1, True, False), log
    assert b"</html>" in s3.cat("bucket/results/report.html")
    levels = dtc.open_result("s3://bucket/results/levels.zarr").return_level.values
    assert (levels.shape, (levels[1] > levels[0]).all()) == ((2, 41, 21), True)

    # What the operator asks, to scale down.
    assert [one["name"] for one in json.loads(node.ask("/api/v1/get_workers"))["workers"]] == [
        "dtc-job-default-worker-0"
    ]
    assert json.loads(node.ask("/api/v1/adaptive_target")) == {"workers": 0}
    assert not re.search(
        "Traceback|Not a directory", Path("worker.log").read_text() + Path("scheduler.log").read_text()
    )


@pytest.mark.skipif(not shutil.which("openssl"), reason="the batch script needs openssl")
def test_the_batch_script(start, grid):
    """With a stand-in for srun, which starts its one task here."""
    script = ROOT / "deploy/slurm/run.sbatch"
    asked = dict(re.findall(r"(?m)^#SBATCH --([\w-]+)=(\w+)", script.read_text()))
    Path("srun").write_text('#!/bin/sh\nshift\nexec "$@"\n')
    Path("srun").chmod(0o755)
    dtc.save(grid, "grid.zarr")
    Path("job.yaml").write_text("steps: {copy: {command: ingest grid, files: grid.zarr, out: copy.zarr}}")
    slurm = {
        "SLURMD_NODENAME": LOOPBACK,
        "SLURM_CPUS_PER_TASK": asked["cpus-per-task"],
        "SLURM_MEM_PER_CPU": str(1024 * int(asked["mem-per-cpu"].removesuffix("G"))),
        "PATH": os.pathsep.join([str(Path.cwd()), str(BIN), os.environ["PATH"]]),
    }
    process = start("batch", [script, "job.yaml", "--out", "results"], os.environ | MACHINE | slurm)
    log = output_of("batch", process)
    assert (f"Joined tls://{LOOPBACK}" in log, "Ran 1 step" in log) == (True, True), log
    xr.testing.assert_equal(dtc.open_result("results/copy.zarr").elev_m, grid.elev_m)
    assert not list(Path().glob(".dtc-cluster-*"))
