import numpy as np
import pytest
from scipy import stats

from dtc import DtcWarning, InputError, extremes, open_gauges
from dtc.extremes.data.peaks import find_peaks
from dtc.extremes.data.records import gather_records
from dtc.numerics.extremes.gpd_mle import fit_sites

NAN = np.nan


def peaks_of(gauges, **options):
    settings = extremes.Settings(**options)
    return find_peaks(
        gather_records(open_gauges(gauges), settings, settings.threshold)[0], settings.threshold, settings
    )


@pytest.mark.parametrize(
    ("options", "amounts"),
    [
        ({}, [12, 15, 14, 11]),
        ({"keep_ties": True}, [12, 12, 15, 14, 11]),
        ({"decluster": False}, [11, 12, 12, 15, 14, 11]),
        ({"run_length": 2}, [15, 11]),
    ],
)
def test_runs_end_at_a_day_not_above_the_threshold_or_missing(series, options, amounts):
    gauges = series([11, 12, 12, 10, 15, NAN, 14, 0, 0, 11])
    assert peaks_of(gauges, threshold=10, **options).events.amount.tolist() == amounts


def test_a_gap_in_the_time_axis_ends_a_run(series):
    assert peaks_of(series([11, 12, 0, 0, 13, 0]).isel(time=[0, 1, 4, 5]), threshold=10).events.amount.tolist() == [
        12,
        13,
    ]


def test_a_winter_is_one_year_and_a_short_year_has_no_maximum(series):
    rain = np.zeros(731)
    rain[[10, 200, 350, 380]] = 20, 99, 30, 40
    peaks = peaks_of(series(rain), threshold=10, months="12-2")
    assert peaks.events.amount.tolist() == [20, 30, 40]
    assert peaks.annual_maximum.iloc[0].fillna(-1).to_dict() == {1999: -1, 2000: 40, 2001: -1}
    assert peaks.days_per_year == 90.25


def test_months_without_data_do_not_count_in_the_year(gauges):
    summers = gauges.assign(precip=gauges.precip.where(gauges.time.dt.month.isin([6, 7, 8])))
    assert peaks_of(summers, threshold=20).days_per_year == 92
    with pytest.warns(DtcWarning, match="cover Jun to Aug"):
        assert peaks_of(summers, threshold=20, months="4-10").days_per_year == 92
    with pytest.raises(InputError, match="no data in Jan, only in Jun to Aug"):
        peaks_of(summers, threshold=20, months=1)


@pytest.mark.parametrize("threshold", [12.7, 13.97, 15.2])
def test_the_interval_likelihood_undoes_rounding_wherever_the_threshold_lies(series, threshold):
    """Many gauges, so that the errors are well under the bias of taking the amounts as exact."""
    rng = np.random.default_rng(0)
    rain = stats.genpareto.rvs(0.1, scale=8, size=(30, 30_000), random_state=rng) * (rng.random((30, 30_000)) < 0.8)
    gauges, scale = series(*(2.54 * np.round(rain / 2.54)), start="1900-01-01"), 8 + 0.1 * threshold
    peaks = peaks_of(gauges, threshold=threshold, rounding="interval", decluster=False)
    fit = fit_sites(peaks.excesses(pooled=True))
    assert fit.scale[0] == pytest.approx(scale, rel=0.012)
    assert fit.shape[0] == pytest.approx(0.1, abs=0.009)
    assert peaks.n_exceed.sum() / peaks.exposure.sum() == pytest.approx((rain > threshold).mean(), rel=0.02)
    naive = fit_sites(peaks_of(gauges, threshold=threshold, decluster=False).excesses(pooled=True))
    assert (abs(naive.scale[0] / scale - 1) > 0.1) == (threshold != 13.97)


def test_a_threshold_on_the_lattice_is_warned_of_or_moved(gauges):
    coarse = gauges.assign(precip=2.54 * np.round(gauges.precip / 2.54))
    with pytest.warns(DtcWarning, match="Use `threshold=26.67`"):
        extremes.stations(coarse, threshold=25.4)
    assert set(extremes.stations(coarse, threshold=25.4, rounding="midpoint").threshold.values) == {26.67}


@pytest.mark.filterwarnings("ignore:A threshold")
def test_every_station_gets_a_status(series):
    rng = np.random.default_rng(0)
    rows = np.zeros((6, 800))
    rows[0, ::2], rows[1] = 10 + rng.exponential(8, 400), NAN
    rows[2, :10:2], rows[3, ::2], rows[4, ::2] = (
        20,
        15,
        10 + stats.genpareto.rvs(1.5, scale=0.01, size=400, random_state=1).clip(0, 900),
    )
    fits = extremes.stations(series(*rows), threshold=10).to_dataframe()
    assert fits.status.tolist() == [
        "ok",
        "no_data",
        "too_few_exceedances",
        "failed",
        "implausible_shape",
        "too_few_exceedances",
    ]
    assert fits[["scale", "shape", "scale_se", "shape_se"]].notna().sum(axis=1).tolist() == [4, 0, 0, 0, 0, 0]
    assert set(extremes.stations(series(*rows), threshold=1500).status.values) == {"no_data", "too_few_exceedances"}


def test_a_record_without_its_dry_days_is_warned_of(gauges):
    with pytest.warns(DtcWarning, match="Almost no dry days at 12 gauges"):
        extremes.stations(gauges.assign(precip=gauges.precip.where(gauges.precip > 0)), threshold=26.67)


def test_the_chosen_threshold_clears_a_body_that_is_not_gpd(series):
    rng = np.random.default_rng(1)
    chance = rng.random((40, 15_000))
    tail = 30 + stats.genpareto.rvs(0.2, scale=10, size=chance.shape, random_state=rng)
    rain = np.select(
        [chance < 0.007, chance < 0.03, chance < 0.3],
        [tail, 30 - 10 * rng.random(chance.shape) ** 2, 20 * rng.random(chance.shape)],
    )
    found = extremes.thresholds(series(*rain, start="1950-01-01"))
    assert 30 <= found.attrs["chosen_threshold"] < 35
    above = found.sel(threshold=slice(30, None))
    assert (abs(above.regional_shape - 0.2) < 3 * above.regional_shape_se).all()
    np.testing.assert_allclose(above.regional_mean_excess, (10 + 0.2 * (above.threshold - 30)) / 0.8, rtol=0.1)
    assert float(above.modified_scale[0].median()) == pytest.approx(10 - 0.2 * 30, abs=3)
