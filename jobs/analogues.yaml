description: Daily spring rain in Pennsylvania from the circulation, with held-out scores. Needs the extras s3, parquet and http.

parameters:
  box: -79,39.5,-74.5,43  # the area of the gauges: west, south, east, north
  region: -100,25,-60,55  # the area of the predictor fields
  years: 1986-2015
  least_years: 25
  months: 4-6
  members: 50

out: results/analogues

inputs:
  gauges:
    catalog: ghcn_daily
    box: $box
    years: $years
    least_years: $least_years
    frozen: true  # the archive changes daily, which would otherwise rerun every step
  height:
    catalog: ncep
    vars: hgt
    levels: 500
    box: $region
    years: $years
  pressure:
    catalog: ncep
    vars: slp
    box: $region
    years: $years

steps:
  gauges:
    command: ingest gauges
    gauges: inputs.gauges
    out: gauges.zarr

  fields:
    command: ingest grid
    files: [inputs.height, inputs.pressure]
    out: fields.zarr

  fit:
    command: analogues fit
    <<: &model
      gauges: steps.gauges
      fields: steps.fields
      months: $months
    out: fit.zarr

  rain:
    command: analogues simulate
    fit: steps.fit
    fields: steps.fields
    at: $box
    resolution: 0.25
    members: $members
    out: rain.zarr

  scores:
    command: analogues validate
    <<: *model
    members: $members
    out: scores.zarr

  report:
    command: report
    stores: [steps.fit, steps.rain, steps.scores]
    out: report.html
