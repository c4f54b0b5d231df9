import pytest

import dtc

INPUTS = "forecast.nc --var t2m --stations readings.csv --chains 2 --draws 60"


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_a_summary_says_what_the_command_printed(cli, forecast_files):
    fitted = cli(f"fusion fit {INPUTS} --out fit.nc").out.splitlines()
    assert fitted[0].startswith("Fitted 1 map of 320 cells to 80 stations. NOT converged")
    assert fitted[2].startswith("1 suspect station")
    assert dtc.summary("fit.nc").splitlines()[:3] == fitted[:3]

    mapped = cli("fusion predict fit.nc --members 2 --out maps.nc").out.splitlines()
    assert dtc.summary("maps.nc").splitlines()[0] == mapped[0] == fitted[1]

    rows = cli(f"fusion validate {INPUTS} --folds 2 --members 50 --out scores.nc --json").json["rows"]
    assert [row["crps_gap_se"] for row in rows] == [None, *(row["crps_difference_se"] for row in rows[1:])]
    lines = dtc.summary("scores.nc").splitlines()
    assert lines[2].split()[:2] == ["default", f"{rows[0]['crps']:.4g}"]
    assert lines[6].startswith("Cross-validated 80 readings")
