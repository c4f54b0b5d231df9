"""A catalog or a Zarr store runs no code. Each attempt here would only create the file `ran` in the test's folder."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

import dtc
from dtc import InputError
from dtc.io import catalog
from dtc.io.storage.locations import Location

ROOT = Path(__file__).parents[2]
PARAMETERS = {
    "year": {"description": "", "type": "int", "default": 2000, "min": 1990},
    "name": {"description": "", "type": "str", "default": "Ebro"},
    "day": {"description": "", "type": "datetime", "default": "2001-02-03"},
}


@pytest.fixture(autouse=True)
def nothing_runs(folder, monkeypatch):
    Path("planted.py").write_text("open('ran', 'w').close()\nclass Source: pass\n")
    monkeypatch.syspath_prepend(folder)
    yield
    assert not Path("ran").exists()
    assert "planted" not in sys.modules


def write(urlpath="a.csv", top=None, parameters=PARAMETERS, driver="dtc_points", **arguments):
    entry = {"driver": driver, "args": {"urlpath": urlpath} | arguments, "parameters": parameters}
    Path("ours.yaml").write_text(yaml.safe_dump({"sources": {"n": entry}} | (top or {})))


def source(query=""):
    return catalog.source_of(f"catalog:n{query}", "ours.yaml")[0]


@pytest.mark.filterwarnings("ignore:.*getshell")
@pytest.mark.parametrize(
    "template",
    [
        "{{ CATALOG_DIR }}{{ year }}/{{name}}.csv",
        "{{ env(BASIN) }}-{{ env('BASIN') }}-{{ env(UNSET, 'x') }}",
        "{{ '%05d' % year }}{{ '%s_%d' | format(name, year) }}{{ '{:06.1f}'.format(year) }}",
        "{{ name | lower }}{{ name.upper() }}{{ name[:2] ~ (year + 1) }}{{ name | replace('E', 'e') }}",
        "{% if year > 2005 %}a{% elif name in ['Ebro'] and not other %}b{% else %}c{% endif %}",
        "{{ day.strftime('%Y%m%d') }}-{{ day.year }}-{{ other | default('z') }}-{{ year // 10 * 10 }}",
        "{{ {'Ebro': 1}[name] }}{{ 'x' if year == 1 }}{{ (year | string).zfill(6) }}{# remark #}{year}",
    ],
)
def test_ordinary_templates_give_what_intake_gives(template, monkeypatch):
    from intake.catalog.local import YAMLFileCatalog

    monkeypatch.setenv("BASIN", "duero")
    write(template)
    theirs = YAMLFileCatalog(str(Path("ours.yaml").resolve())).walk()["n"](year="2001")
    assert source("?year=2001").arguments == theirs.arguments


@pytest.mark.filterwarnings("ignore:.*getshell")
def test_the_shipped_entries_get_the_arguments_that_intake_gave():
    """A job's digests are made from them."""
    from intake.catalog.local import YAMLFileCatalog

    for file in (ROOT / "catalogs").glob("*.yaml"):
        for name, make in YAMLFileCatalog(str(file)).walk().items():
            values = {"root": "mirror"} if "root" in catalog.entries()[name].parameters else {}
            ours = catalog.source_of(catalog.reference_to(name, values), None)[0].arguments
            assert repr(sorted(ours.items())) == repr(sorted(make(**values).arguments.items()))


def test_shared_parameters_and_defaults_from_the_environment(monkeypatch):
    monkeypatch.setenv("BASIN", "duero")
    write("{{ root }}/a.csv", {"metadata": {"parameters": {"root": {"type": "str", "default": "env(BASIN)"}}}})
    assert (source().paths(), source("?root=tajo").paths()) == (["duero/a.csv"], ["tajo/a.csv"])


@pytest.mark.parametrize(
    ("template", "message"),
    [
        ("{{ cycler.__init__.__globals__.os.mkdir('ran') }}", "uses a call of mkdir, and dtc runs no code"),
        ("{{ name.__class__ }}", "the attribute __class__"),
        ("{{ name['__class__'] }}", "does not suit"),
        ("{{ name | attr('__class__') }}", "the filter attr"),
        ("{{ '{0.__class__}'.format(name) }}", "a format other than"),
        ("{{ shell('touch ran') }}", "a call of shell"),
        ("{% for one in name %}x{% endfor %}", "Jinja's `for`"),
        ("{% import 'planted' as one %}", "Jinja's `import`"),
        ("{{ 9 ** 9 ** 9 }}", "Jinja's `pow`"),
        ("{{ name * 10000000000 }}", "a product"),
        ("{{ '%9999999999d' % 1 }}", "width over 99"),
        ("{{ name" + " | replace('', 'xxxxxxxxx')" * 12 + " }}", "over 20,000 characters"),
        ("{{ yaer }}", "yaer, which is not a parameter"),
        ("{{ year", "malformed"),
        ("reference://a.json", "cannot use the protocol reference"),
        ("zip://a.csv::dask://b.zip", "cannot use the protocol zip"),
    ],
)
def test_anything_else_is_refused_even_in_a_dry_run(cli, template, message):
    write(template, driver="dtc_gauges")
    step = "{command: ingest gauges, gauges: 'catalog:n', out: g.zarr}"
    Path("job.yaml").write_text(f"catalog: ours.yaml\nsteps: {{one: {step}}}")
    outcome = cli("run job.yaml --dry-run")
    assert outcome.status == 2
    assert message in outcome.err


def test_a_value_is_never_a_template():
    attempt = "{{ cycler.__init__.__globals__.os.mkdir('ran') }}"
    write("{{ name }}", parameters={"name": {"type": "str", "default": attempt}})
    assert source().paths() == source(f"?name={attempt}").paths() == [attempt]
    write("{{ name }}", parameters={"name": {"type": "str", "default": "shell(touch ran)"}})
    with pytest.raises(InputError, match=r"name asks for shell\(...\)"):
        source()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sources: {n: {driver: planted.Source}}", "has the driver planted.Source, but dtc_gauges"),
        ("sources: {n: {driver: [planted.Source]}}", "has the driver of several classes"),
        ("sources: {n: {cls: planted.Source, kwargs: {}}}", "has the driver planted.Source"),
        ("sources: {n: {driver: yaml_file_cat, args: {path: b.yaml}}}", "has the driver yaml_file_cat"),
        ("plugins: {source: [{module: planted}]}\nsources: {n: {driver: theirs}}", "has the driver theirs"),
        ("sources: !!python/object/apply:os.mkdir [ran]", "line 1 has a YAML tag"),
        ("version: 2\nentries: {n: {reader: 'planted:Source'}}", "not in version 1"),
        ("sources: {n: {driver: dtc_grid, args: {urlpath: a, storage_options: {protocol: dask}}}}", "option protocol"),
        ("sources: {n: {driver: dtc_grid, args: {urlpath: a, colour: red}}}", "cannot take urlpath, colour"),
        ("sources: {n: {driver: a}, n: {driver: b}}", "n is given twice"),
        ("sources: &a {n: *a}", "repeats itself without end"),
        ("sources: {n: {driver: a, args: {day: 2001-13-45}}}", "malformed date"),
        ("[" * 5000, "nests or repeats"),
    ],
    ids=lambda text: text[:40],
)
def test_nothing_that_a_catalog_names_is_imported(text, message):
    Path("ours.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        source()


@pytest.mark.parametrize("command", ["catalog list --catalog ours.yaml", "run ours.yaml"])
@pytest.mark.parametrize("form", ["[{}]", "{{<<: [{}]}}"])
def test_aliases_nested_ten_deep_are_refused(cli, command, form):
    levels = [f"a{n + 1}: &a{n + 1} " + form.format(", ".join([f"*a{n}"] * 10)) for n in range(10)]
    Path("ours.yaml").write_text("\n".join(["a0: &a0 {x: y}", *levels, "sources: {}"]))
    assert "repeats itself without end" in cli(command).err


def test_a_job_cannot_multiply_its_parameters(cli):
    Path("job.yaml").write_text(f"parameters: {{a: [{'x,' * 500}]}}\nsteps: {{one: {{fit: [{'$a,' * 500}]}}}}")
    assert "repeats its parameters too often" in cli("run job.yaml").err


def test_a_reference_file_is_refused():
    with pytest.raises(InputError, match="a reference file can run code"):
        dtc.open_grid("reference::file://references.json")


class Planted:
    def __reduce__(self):
        return open, ("ran", "w")


@pytest.mark.parametrize("opener", [dtc.open_grid, dtc.open_gauges, dtc.open_result])
@pytest.mark.parametrize("layout", ["filters", "compressor", "consolidated", "format 3"])
def test_a_pickled_chunk_is_never_decoded(opener, layout):
    is_new = layout == "format 3"
    data = xr.Dataset(coords={"x": np.arange(3.0)})
    data.to_zarr("a.zarr", zarr_format=2 + is_new, consolidated=layout == "consolidated")
    file = Path("a.zarr", {"consolidated": ".zmetadata", "format 3": "x/zarr.json"}.get(layout, "x/.zarray"))
    document = json.loads(file.read_text())
    array = document["metadata"]["x/.zarray"] if layout == "consolidated" else document
    if is_new:
        array["codecs"][1:] = [{"name": "numcodecs.zlib", "configuration": {"id": "pickle"}}]
    else:
        pickled = {"id": "pickle"}
        array |= {"compressor": pickled} if layout == "compressor" else {"compressor": None, "filters": [pickled]}
    file.write_text(json.dumps(document))
    Path("a.zarr/x", "c/0" if is_new else "0").write_bytes(pickle.dumps(Planted()))
    with pytest.raises(InputError, match=r"a\.zarr.* names the codec pickle, which could run code"):
        opener("a.zarr")


def test_a_users_endpoint_serves_their_buckets_but_not_the_public_ones(monkeypatch):
    """Only the clients' configuration is read. No request is made."""
    pytest.importorskip("s3fs")
    own = "http://127.0.0.1:1"
    variables = {"ENDPOINT_URL": own, "ENDPOINT_URL_S3": own, "DEFAULT_REGION": "ours", "EC2_METADATA_DISABLED": "true"}
    for name, value in (variables | {"ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)

    def endpoint(reference):
        driver = catalog.source_of(reference, None)[0]
        options = driver.storage_options | {"skip_instance_cache": True}
        return Location.of(driver.patterns[0], options).fs.s3.meta.endpoint_url

    for name in ("aorc", "ghcn_daily", "cesm_lens", "cmip6?anonymous=no"):
        assert endpoint(f"catalog:{name}").endswith(".amazonaws.com")
    assert endpoint("catalog:aorc?root=s3://mirror") == own
    google = catalog.source_of("catalog:era5_arco", None)[0].storage_options
    assert google == {"token": "anon", "endpoint_url": "https://storage.googleapis.com"}
