description: Your own files, through each of dtc's drivers. Copy an entry to start a catalog.

sources:
  gauge_files:
    driver: dtc_gauges
    description: Daily gauges in long CSV, NetCDF or Zarr.
    args:
      urlpath: "{{ path }}"
      stations: "{{ stations }}"
      units: "{{ unit }}"
    parameters:
      path: {description: "A path, glob or URL", type: str, default: ""}
      stations: {description: "The station table, if the files have no coordinates", type: str, default: ""}
      unit: {description: "The unit of rain, if the files state none", type: str, default: ""}

  grid_files:
    driver: dtc_grid
    description: A CF grid in NetCDF or Zarr.
    args:
      urlpath: "{{ path }}"
      variables: "{{ vars }}"
      bbox: "{{ box }}"
    parameters:
      path: {description: "A path, glob or URL", type: str, default: ""}
      vars: {description: "The variables to keep, as A,B", type: str, default: ""}
      box: {description: "The region to keep, as W,S,E,N", type: str, default: ""}

  track_files:
    driver: dtc_tracks
    description: Storm tracks in any format that dtc knows.
    args:
      urlpath: "{{ path }}"
      units: "{{ unit }}"
    parameters:
      path: {description: "A path, glob or URL", type: str, default: ""}
      unit: {description: "A plain table's units, as wind=kt", type: str, default: ""}

  point_file:
    driver: dtc_points
    description: A CSV table of stations or target points.
    args:
      urlpath: "{{ path }}"
    parameters:
      path: {description: "A path or URL", type: str, default: ""}
