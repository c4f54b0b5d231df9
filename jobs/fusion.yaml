description: Where ERA5's mean summer rain is wrong in Colorado, by GHCN-Daily. Needs the extras s3, parquet and gcs.

parameters:
  box: -109,37,-102,41
  years: 2011-2020
  least_years: 10
  months: 6-8

out: results/fusion

inputs:
  gauges:
    catalog: ghcn_daily
    box: $box
    years: $years
    least_years: $least_years
    frozen: true  # the archive changes daily, so without this every run would repeat every step
  model:
    catalog: era5_weatherbench
    grid: 1440x721
    vars: total_precipitation_6hr
    box: $box
    years: $years

steps:
  gauges:
    command: ingest gauges
    gauges: inputs.gauges
    out: gauges.zarr

  model:
    command: ingest grid
    files: inputs.model
    out: era5.zarr

  fit:
    command: fusion fit
    <<: &comparison
      grid: steps.model
      var: total_precipitation_6hr
      gauges: steps.gauges
      average: true
      months: $months
    out: fit.zarr

  maps:
    command: fusion predict
    fit: steps.fit
    out: maps.nc

  scores:
    command: fusion validate
    <<: *comparison
    out: scores.zarr

  report:
    command: report
    stores: [steps.fit, steps.maps, steps.scores]
    out: report.html
