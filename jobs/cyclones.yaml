description: The rain that Ike's track could have brought, from Stage IV's rain of other Gulf storms. Needs the extra http.

parameters:
  past_storms: [Katrina 2005, Rita 2005, Gustav 2008, Isaac 2012, Harvey 2017, Michael 2018, Laura 2020, Ida 2021]
  storm: Ike 2008
  box: -98,26,-90,33
  resolution: 0.1
  members: 100

out: results/cyclones

# Both archives keep growing, but these storms do not change. `frozen` stops that growth from rerunning the steps.
inputs:
  tracks:
    catalog: ibtracs
    subset: NA
    frozen: true
  rain:
    catalog: stage_iv
    frozen: true

steps:
  tracks:
    command: ingest tracks
    files: inputs.tracks
    storm: [$past_storms, $storm]
    out: tracks.zarr

  fit:
    command: cyclones fit
    rain: inputs.rain
    tracks: steps.tracks
    storm: $past_storms
    out: fit.zarr

  hours:
    command: cyclones simulate
    <<: &ensemble
      fit: steps.fit
      tracks: steps.tracks
      storm: $storm
      at: $box
      resolution: $resolution
      members: $members
    out: hours.zarr

  warmer:
    command: cyclones simulate
    <<: *ensemble
    total: true
    warming: 2
    out: totals_2_degrees_warmer.zarr

  report:
    command: report
    stores: [steps.fit, steps.hours, steps.warmer]
    out: report.html
