"""The files of deploy/, as Kustomize, Docker and the Dask operator would read them."""

import re
import shlex
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
KUBERNETES = ROOT / "deploy/kubernetes"
OVERLAYS = ("cluster", "job")


def objects(overlay):
    """By kind and name; without the namespace and the image that Kustomize sets."""
    folder = KUBERNETES / overlay
    kustomization, found = yaml.safe_load((folder / "kustomization.yaml").read_text()), {}
    for name in kustomization["resources"]:
        if (folder / name).is_dir():
            found |= objects(f"{overlay}/{name}")
        else:
            one = yaml.safe_load((folder / name).read_text())
            found[one["kind"], one["metadata"]["name"]] = one
    for generator in kustomization.get("configMapGenerator", []):
        data, name = {file: (folder / file).read_text() for file in generator["files"]}, generator["name"]
        found["ConfigMap", name] = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": data}
    return found


def created(overlay):
    """What the operator's own code makes of them, by role."""
    from dask_kubernetes.operator.controller import controller

    (owner,) = (one for one in objects(overlay).values() if one["kind"] in ("DaskCluster", "DaskJob"))
    name, spec = owner["metadata"]["name"], owner["spec"]
    cluster = spec["cluster"]["spec"] if "job" in spec else spec
    made = {
        "service": controller.build_scheduler_service_spec(name, cluster["scheduler"]["service"], {}, {}),
        "scheduler": controller.build_scheduler_deployment_spec(name, cluster["scheduler"]["spec"], {}, {}),
        "worker": controller.build_worker_deployment_spec(
            f"{name}-default", "dtc", name, "0", cluster["worker"]["spec"], {}, {}
        ),
    }
    if "job" in spec:
        made["runner"] = controller.build_job_pod_spec(name, name, "dtc", spec["job"]["spec"], {}, {})
    return made


def pods(overlay):
    return {role: one["spec"].get("template", one) for role, one in created(overlay).items() if role != "service"}


def instructions():
    """Of the Dockerfile's stages, each as its keyword and the rest."""
    text = (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", " ")
    return [re.findall(r"^([A-Z]+) (.*)", stage, re.MULTILINE) for stage in re.split(r"(?m)^(?=FROM)", text)]


def image_environment():
    return dict(pair.split("=", 1) for word, rest in instructions()[-1] if word == "ENV" for pair in shlex.split(rest))
