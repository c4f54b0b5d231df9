# The study that the DaskJob runs. Replace it with yours, whose inputs must be URLs or catalog entries.
name: front-range

parameters:
  box: -106,37,-104,41

inputs:
  gauges:
    catalog: ghcn_daily
    box: $box
    years: 1961-2020
    least_years: 30
    frozen: true

steps:
  gauges:
    command: ingest gauges
    gauges: inputs.gauges
    out: gauges.zarr

  fit:
    command: extremes fit
    gauges: steps.gauges
    months: 4-10
    out: fit.zarr

  levels:
    command: extremes predict
    fit: steps.fit
    at: $box
    resolution: 0.1
    periods: [25, 100]
    out: levels.zarr

  report:
    command: report
    stores: steps.levels
    out: report.html
