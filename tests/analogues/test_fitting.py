import inspect
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.special import logit, ndtr

import dtc
from dtc import analogues
from dtc.analogues.data.circulation import Embedding
from dtc.analogues.data.eofs import fit_eofs
from dtc.analogues.model import default_regressions, paper_fit
from dtc.analogues.model.default_margins import Covariates
from dtc.io.grids.field_lookup import Archive
from dtc.numerics.analogues.intensity_sampler import Intensity

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged", "ignore:.*days are few")
VARIANTS = ("default", "paper")
STORED_MEANS = {"default": 1.7, "paper": 1.38}
PAPER = "analogues fit gauges.nc --fields reanalysis.nc --variant paper --chains 1 --draws 20 --eofs 3 --classes 2"


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("side", [8, 40], ids=["one pass", "subspace iteration"])
def test_eofs_are_those_of_xeofs(side, monkeypatch):
    import xeofs

    monkeypatch.setattr("dtc.io.grids.fields._VALUES_A_BLOCK", 70 * side**2)
    rng, sizes = np.random.default_rng(0), np.arange(1, 61) ** -0.8
    values = 280 + np.tensordot(rng.normal(size=(300, 60)) * sizes, rng.normal(size=(60, side, side)), 1)
    coords = {
        "time": xr.date_range("2000-01-01", periods=300),
        "lat": np.linspace(20, 70, side),
        "lon": np.arange(side),
    }
    data = xr.DataArray(values, coords, name="ta")
    field = Archive.open(data.chunk(time=33, lon=5).to_dataset(), "").field("ta")
    ours, theirs = (
        fit_eofs(field, field.time, 5),
        xeofs.single.EOF(5, use_coslat=True, solver="full").fit(data, "time"),
    )
    signs = np.sign(ours.eof @ theirs.components().values.reshape(5, -1).T).diagonal()
    np.testing.assert_allclose(ours.eof * signs[:, None], theirs.components().values.reshape(5, -1), atol=1e-4)
    np.testing.assert_allclose(ours.share, theirs.explained_variance_ratio(), rtol=1e-4)
    np.testing.assert_allclose(
        ours.loadings(values.reshape(300, -1)) * ours.scale * signs, theirs.scores().T, atol=0.02
    )


def test_lags_go_by_date_and_never_cross_a_gap():
    days = np.array(["2000-02-27", "2000-02-28", "2000-12-01", "2000-12-02"], "datetime64[s]")
    time = xr.DataArray(days, {"time": days})
    embedding, _ = Embedding.of(time, time, range(-2, 2))
    found = embedding.embed(np.arange(4.0)[:, None]).loadings[..., 0]
    assert found.tolist() == [[0, 0, 0, 1], [0, 0, 1, 1], [2, 2, 2, 3], [2, 2, 3, 3]]


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_inputs_chunks_change_no_number(winters, fit_analogues, analogue_fits, variant):
    again = fit_analogues(variant, winters.gauges.chunk(station=3), winters.reanalysis.chunk(time=37, lat=2))
    xr.testing.assert_equal(again, analogue_fits[variant])


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("count", [1, 2, 5])
def test_small_and_awkward_networks_are_fitted_stored_and_simulated(winters, fit_analogues, folder, variant, count):
    gauges = winters.gauges.isel(station=slice(count)).copy(deep=True)
    gauges.precip[0, 50:200] = np.nan
    if count == 5:
        gauges.precip[1] = gauges.precip[1].where(gauges.precip[1] > gauges.precip[1].quantile(0.95), 0.0)
        gauges = gauges.assign_coords(
            {axis: ("station", gauges[axis].values[[0, 1, 2, 3, 3]]) for axis in ("lon", "lat")}
        )
    dtc.save(fit := fit_analogues(variant, gauges), path := "fit.nc" if count == 2 else "fit.zarr")
    rain = analogues.simulate(path, winters.reanalysis, members=4).precip.compute()
    xr.testing.assert_equal(rain, analogues.simulate(fit, winters.reanalysis, members=4).precip)
    assert 0.4 < rain.mean() / gauges.precip.mean() < 2.5
    assert rain.min() == 0
    if count == 5 and variant == "default":
        np.testing.assert_allclose(
            (rain > 0).mean(("member", "time")),
            (gauges.precip > 0).sum("time") / gauges.precip.count("time"),
            atol=0.06,
        )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rain: 0 * rain, "as if stuck: G003"),
        (lambda rain: 0 * rain + 2, "as if stuck: G003"),
        (lambda rain: rain.where(rain > 0), "zeros were missing: G003"),
    ],
)
def test_a_broken_gauge_is_left_out(winters, fit_analogues, spoil, message):
    gauges = winters.gauges.isel(station=slice(3)).copy(deep=True)
    gauges.precip[2] = spoil(gauges.precip[2])
    with pytest.warns(dtc.DtcWarning, match=message):
        assert fit_analogues("paper", gauges)["observed_data"].station.values.tolist() == ["G001", "G002"]


def test_the_defaults_draws_are_as_wide_as_its_errors_and_share_them_between_gauges():
    """Two gauges have nearly the same noise, so the errors of their mean hardly cancel."""
    blocks, variances, errors = np.arange(600) // 10, np.full(4, 0.2**2), []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        terms, truth = np.column_stack([np.ones(600), rng.normal(size=(600, 4)) * (0, 0, 1, 1)]), rng.normal(0, 0.2, 5)
        noise = logit(ndtr(np.sqrt(0.9) * rng.normal(size=(600, 1)) + np.sqrt(0.1) * rng.normal(size=(600, 2))))
        rain = np.maximum((terms @ truth)[:, None] + 0.33 * noise, 0) ** (1 / 0.58)
        gauges = default_regressions.Gauges(rain * (rain > 0.01), np.ones(2), np.full(2, 0.01))
        first, _ = default_regressions.first_regressions(gauges, terms, variances)
        covariates, normals = (
            Covariates(terms, *np.zeros((2, 600, 2))),
            rng.normal(size=(100, 60 + 5 + default_regressions.EFFECTS)),
        )
        found = default_regressions.final_regressions(gauges, covariates, variances, first, blocks, normals)
        draws = np.mean([gauge.kept[:, [0, 3, 4]] for gauge in found], 0)
        errors.append((draws.mean(0) - truth[[0, 3, 4]]) / draws.std(0))
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.13)


def test_an_interrupted_fit_resumes_to_the_same_draws(cli, winter_files, monkeypatch):
    assert cli(f"{PAPER} --out whole.nc").status == 0
    sweep, calls = Intensity.sweep, []

    def counted(self, *arguments):
        calls.append(None)
        if len(calls) == 18:
            raise KeyboardInterrupt
        sweep(self, *arguments)

    monkeypatch.setattr(paper_fit, "SECONDS_BETWEEN_CHECKPOINTS", 0.0)
    monkeypatch.setattr(Intensity, "sweep", counted)
    with dask.config.set(scheduler="sync"):
        assert cli(f"{PAPER} --out fit.nc").status == 130
    assert "Use --resume" in cli(f"{PAPER} --out fit.nc").err
    assert "other inputs or settings" in cli(f"{PAPER} --out fit.nc --resume --seed 1").err
    assert cli(f"{PAPER} --out fit.nc --resume").status == 0
    assert len(calls) == 31
    assert not Path("fit.nc.checkpoints").exists()
    xr.testing.assert_equal(dtc.open_result("fit.nc"), dtc.open_result("whole.nc"))


def test_bbox_is_another_name_for_region(winters, fit_analogues):
    box = (-40, 36, -32, 48)
    xr.testing.assert_identical(fit_analogues(bbox=box), fit_analogues(region=box))
    for function in (analogues.fit, analogues.validate):
        assert "bbox" in inspect.signature(function).parameters
        with pytest.raises(dtc.InputError, match=r"two names of one setting\. Give only one"):
            function(winters.gauges, winters.reanalysis, bbox=box, region=box)


def test_the_gauges_reading_options_reach_the_reader(winters, fit_analogues, analogue_fits):
    renamed = winters.gauges.rename(precip="a").assign(b=2 * winters.gauges.precip)
    xr.testing.assert_equal(fit_analogues(gauges=renamed, variable="a"), analogue_fits["default"])


def test_short_chains_are_said_not_to_have_converged(cli, winter_files):
    summary = cli(f"{PAPER} --out fit.zarr --json").json
    assert summary["r_hat"] > 1.05
    assert "not converged" in summary["warnings"][0]


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_days_analogues_are_listed_alike_from_the_fit_and_from_fields(winters, analogue_fits, variant):
    own, given = (
        analogues.nearest(analogue_fits[variant], "1993-01-15", fields, count=6)
        for fields in (None, winters.reanalysis)
    )
    assert own.date.values.tolist() == given.date.values.tolist()
    assert (np.diff(own.distance) > 0).all()
    assert (np.abs(own.date.values.astype("datetime64[D]") - np.datetime64("1993-01-15")).astype(int) > 10).all()
    assert own.max_precip[0] == pytest.approx(winters.gauges.precip.sel(time=own.date.values[0]).max())
    novelty = analogues.simulate(analogue_fits[variant], winters.reanalysis, members=1).novelty
    assert novelty.sel(time="1993-01-15").compute().item() == pytest.approx(own.distance[0].item(), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--months 6-8", "share 0 days in Jun to Aug"),
        ("--vars z500", "Choose --vars among psl, hus850"),
        ("--levels 500", "has pressure levels"),
        ("--region 10,10,20,20", "--region"),
        ("--prior none", "choose among analogue, independence"),
        ("--eofs 0", "--eofs must be"),
    ],
)
def test_bad_settings_get_one_message_and_leave_nothing(cli, winter_files, options, message):
    outcome = cli(f"analogues fit gauges.nc --fields reanalysis.nc --out fit.zarr --quiet {options}")
    assert outcome.status == 2
    assert message in outcome.err
    assert not list(winter_files.glob("fit*"))


@pytest.mark.parametrize("variant", VARIANTS)
def test_fits_stored_in_format_1_still_give_their_rain(variant):
    fit, region = Path(__file__).parent / "stored" / f"{variant}_format_1.nc", analogues.generate(gauges=4, years=2)
    rain = analogues.simulate(fit, region.reanalysis, members=20).precip.compute()
    assert float(rain.mean()) == pytest.approx(STORED_MEANS[variant], rel=0.05)
    assert "Analogue fit" in dtc.report.render(fit)
