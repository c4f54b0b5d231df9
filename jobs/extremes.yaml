description: Return levels of daily summer rain on Colorado's Front Range, from GHCN-Daily. Needs the extras s3 and parquet.

parameters:
  box: -106,37,-104,41
  years: 1961-2020
  least_years: 30
  months: 4-10
  resolution: 0.05

out: results/extremes

inputs:
  gauges:
    catalog: ghcn_daily
    box: $box
    years: $years
    least_years: $least_years
    frozen: true  # the archive changes daily, and without this every step would be rerun

steps:
  gauges:
    command: ingest gauges
    gauges: inputs.gauges
    out: gauges.zarr

  # In mountains, use elevation as a covariate: add `space: elev_m` here and in `scores`,
  # and give `levels` a grid that has elev_m.
  fit:
    command: extremes fit
    gauges: steps.gauges
    months: $months
    out: fit.zarr

  levels:
    command: extremes predict
    fit: steps.fit
    at: $box
    resolution: $resolution
    periods: [10, 25, 100]
    out: levels.zarr

  scores:
    command: extremes validate
    gauges: steps.gauges
    months: $months
    folds: 5
    draws: 500
    out: scores.zarr

  report:
    command: report
    stores: [steps.fit, steps.levels, steps.scores]
    out: report.html
