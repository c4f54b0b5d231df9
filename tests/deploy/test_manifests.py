import functools
import importlib.metadata
import ipaddress
import json
import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from dask.utils import parse_bytes

from tests.deploy.manifests import KUBERNETES, OVERLAYS, ROOT, created, instructions, objects, pods

CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
KUBERNETES_VERSION = "1.32"
each_overlay = pytest.mark.parametrize("overlay", OVERLAYS)


def closed(schema):
    """A CRD's schema lets unknown keys pass."""
    if "properties" in schema:
        inner = {name: closed(one) for name, one in schema["properties"].items()}
        return {"additionalProperties": False} | schema | {"properties": inner}
    return schema | {"items": closed(schema["items"])} if "items" in schema else schema


@functools.cache
def definition(kind):
    file = importlib.metadata.distribution("dask-kubernetes").locate_file(f"{CRDS}/{kind.lower()}.yaml")
    crd = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = crd["versions"]
    own = {"apiVersion": {"enum": [f"{crd['group']}/{version['name']}"]}, "kind": {"enum": [crd["names"]["kind"]]}}
    own["metadata"] = {"properties": {"name": {"type": "string"}, "namespace": {"type": "string"}}}
    own["spec"] = version["schema"]["openAPIV3Schema"]["properties"]["spec"]
    return jsonschema.Draft4Validator(closed({"properties": own, "required": list(own)}))


def validate(one):
    if one["kind"].startswith("Dask"):
        definition(one["kind"]).validate(one)
    else:
        kubernetes_validate.validate(one, KUBERNETES_VERSION, strict=True)


@each_overlay
def test_the_manifests_and_what_the_operator_makes_of_them_are_valid(overlay):
    for one in (*objects(overlay).values(), *created(overlay).values()):
        validate(one)


@pytest.mark.parametrize(
    ("kind", "name", "old", "new"),
    [
        ("DaskCluster", "dtc", "readOnlyRootFilesystem", "readOnlyRootFileSystem"),
        ("DaskCluster", "dtc", "replicas", "replica"),
        ("DaskCluster", "dtc", '"cpu": "2"', '"cpu": 2'),
        ("DaskCluster", "dtc", "dask.org/v1", "dask.org/v2"),
        ("DaskAutoscaler", "dtc", "maximum", "max"),
        ("DaskJob", "dtc-job", "secretRef", "secretRefs"),
        ("DaskJob", "dtc-job", "restartPolicy", "restartpolicy"),
        ("NetworkPolicy", "dtc", "except", "excepts"),
    ],
)
def test_a_misspelt_key_fails(kind, name, old, new):
    text = json.dumps((objects("cluster") | objects("job"))[kind, name])
    with pytest.raises((jsonschema.ValidationError, kubernetes_validate.ValidationError)):
        validate(json.loads(text.replace(old, new)))


@each_overlay
def test_every_container_is_confined_and_finds_what_it_names(overlay):
    user = dict(instructions()[-1])["USER"]
    for role, pod in pods(overlay).items():
        spec = pod["spec"]
        assert "{runAsUser}:{runAsGroup}".format(**spec["securityContext"]) == user != "0:0"
        assert (spec["securityContext"]["runAsNonRoot"], spec["automountServiceAccountToken"]) == (True, False)
        assert spec["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        volumes = {volume["name"]: volume for volume in spec["volumes"]}
        for container in spec["containers"] + spec.get("initContainers", []):
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }
            assert [set(one) for one in container["resources"].values()] == [{"cpu", "memory"}] * 2
            sources = [volumes[mount["name"]] for mount in container["volumeMounts"]] + container.get("envFrom", [])
            maps = [one[key]["name"] for one in sources for key in ("configMap", "configMapRef") if key in one]
            assert {("ConfigMap", name) for name in maps} <= objects(overlay).keys()
            has_secret = any("secretRef" in one for one in sources)
            assert has_secret == (role != "scheduler" and container in spec["containers"])


def test_no_secret_is_written_down():
    for file in KUBERNETES.rglob("*.yaml"):
        assert not re.search(r"kind: Secret|secretGenerator|ACCESS_KEY|TOKEN", file.read_text()), file


def test_a_worker_keeps_within_its_pod():
    (worker,) = pods("cluster")["worker"]["spec"]["containers"]
    flags, limits = dict(one.split("=") for one in worker["command"] if "=" in one), worker["resources"]["limits"]
    assert flags["--nthreads"] == limits["cpu"]
    assert 0.8 < parse_bytes(flags["--memory-limit"]) / parse_bytes(limits["memory"] + "B") < 0.95


def test_the_job_has_the_standing_clusters_pods():
    standing, own = objects("cluster")["DaskCluster", "dtc"], objects("job")["DaskJob", "dtc-job"]
    assert json.loads(json.dumps(own["spec"]["cluster"]["spec"]).replace("dtc-job", "dtc")) == standing["spec"]
    scaling = objects("cluster")["DaskAutoscaler", "dtc"]["spec"]
    assert scaling["cluster"] == standing["metadata"]["name"]
    assert 1 <= scaling["minimum"] <= standing["spec"]["worker"]["replicas"] <= scaling["maximum"]


@each_overlay
def test_the_service_and_the_network_policy_select_the_operators_pods(overlay):
    service, own = created(overlay)["service"]["spec"], pods(overlay)
    served = [role for role, pod in own.items() if service["selector"].items() <= pod["metadata"]["labels"].items()]
    assert (served, service["type"]) == (["scheduler"], "ClusterIP")
    offered = {(port["name"], port["containerPort"]) for port in own["scheduler"]["spec"]["containers"][0]["ports"]}
    assert {(port["targetPort"], port["port"]) for port in service["ports"]} == offered

    policy = objects(overlay)["NetworkPolicy", "dtc"]["spec"]
    (selector,) = policy["podSelector"]["matchExpressions"]
    assert all(pod["metadata"]["labels"][selector["key"]] in selector["values"] for pod in own.values())
    assert all(rule["from"] and all("podSelector" in peer for peer in rule["from"]) for rule in policy["ingress"])
    (outside,) = (peer["ipBlock"] for rule in policy["egress"] for peer in rule["to"] if "ipBlock" in peer)
    assert any(ipaddress.ip_network(block).is_link_local for block in outside["except"])


@each_overlay
def test_kustomize_builds_the_same_objects(overlay):
    if not (kubectl := shutil.which("kubectl")):
        pytest.skip("no kubectl; the other tests read the manifests themselves")
    # Google's kubectl is a dispatcher, which would ask a server which of these to run.
    binary = max(Path(kubectl).resolve().parent.glob("kubectl.1.*"), default=kubectl)
    built = subprocess.check_output(
        [binary, "kustomize", KUBERNETES / overlay], env={"KUBECONFIG": os.devnull}, text=True
    )
    assert "image: dtc" not in built
    found = list(yaml.safe_load_all(re.sub(r"image: \S+", "image: dtc", built)))
    assert {one["metadata"].pop("namespace", None) for one in found if one["kind"] != "Namespace"} == {"dtc"}
    assert {(one["kind"], one["metadata"]["name"]): one for one in found} == objects(overlay)


def test_the_image_is_pinned_and_copies_what_it_needs():
    head, build, final = instructions()
    assert re.fullmatch(r"BASE=python:3\.11\.\d+-slim-\w+", dict(head)["ARG"])
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    extras = re.search(r"\.whl\)\[(.*)\]", dict(build)["RUN"])[1].split(",")
    wanted = project["project"]["dependencies"]
    wanted += [one for extra in extras for one in project["project"]["optional-dependencies"][extra]]
    pinned = set(re.findall(r"(?m)^([\w-]+)==", (ROOT / "constraints.txt").read_text()))
    assert {re.match(r"[\w-]+", one)[0] for one in wanted} <= pinned

    copied = {
        one for word, rest in build + final if word == "COPY" and "--from" not in rest for one in rest.split()[:-1]
    }
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    assert {project["project"]["readme"], *wheel["packages"], *wheel["force-include"]} <= copied
    admitted = re.findall(r"(?m)^!(.*)", (ROOT / ".dockerignore").read_text())
    assert {pattern.partition("/")[0] for pattern in admitted if any(ROOT.glob(pattern))} == copied
