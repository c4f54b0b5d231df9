description: Your own files, through each of dtc's drivers. Copy an entry to start a catalog.

sources:
  gauge_files:
    driver: dtc_gauges
    description: Gauges in any format that dtc reads.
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
    description: Storm tracks in any format that dtc reads.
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

  merra2_files:
    driver: dtc_grid
    description: Your own MERRA-2 files, one a day, anywhere under a folder.
    args:
      urlpath: "{% if root %}{{ root }}/**/MERRA2_???.{{ collection }}.{year}????*.nc*{% endif %}"
      variables: "{{ vars }}"
      bbox: "{{ box }}"
      years: "{{ years }}"
      expected: {H500: m, SLP: Pa, T2M: K, PRECTOT: kg m-2 s-1, PRECTOTCORR: kg m-2 s-1}
    parameters:
      root: {description: "The folder", type: str, default: ""}
      collection: {description: "The MERRA-2 collection. For rain, use tavg1_2d_flx_Nx", type: str, default: tavg1_2d_slv_Nx}
      vars: {description: "The variables to keep, as SLP,H500", type: str, default: ""}
      box: {description: "The region to keep, as W,S,E,N", type: str, default: ""}
      years: {description: "A year or a span, such as 2017 or 1981-2010", type: str, default: ""}

  wrf_files:
    driver: dtc_grid
    description: Your own wrfout files of one domain.
    args:
      urlpath: "{% if root %}{{ root }}/wrfout_d{{ '%02d' % domain }}_*{% endif %}"
    parameters:
      root: {description: "The folder", type: str, default: ""}
      domain: {description: "The number of the nested domain", type: int, default: 1, min: 1}
