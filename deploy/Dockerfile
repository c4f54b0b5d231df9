# One image for the scheduler, the workers and the client. From the repository's root:
#   docker build -f deploy/Dockerfile -t dtc .
ARG BASE=python:3.11.14-slim-bookworm

FROM ${BASE} AS build
WORKDIR /src
COPY LICENSE README.md constraints.txt pyproject.toml ./
COPY catalogs catalogs
COPY dtc dtc
RUN python -m venv /opt/build \
    && /opt/build/bin/pip install --no-cache-dir -c constraints.txt hatchling==1.33.0 \
    && /opt/build/bin/hatchling build -t wheel \
    && python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --only-binary :all: -c constraints.txt \
        "$(echo dist/*.whl)[s3,gcs,http,parquet,grib]"

FROM ${BASE}
RUN useradd --uid 10001 --user-group --home-dir /nonexistent --no-create-home dtc
COPY --from=build /opt/venv /opt/venv
COPY jobs /opt/dtc/jobs
# Nothing but /tmp is written to.
ENV PATH=/opt/venv/bin:$PATH \
    HOME=/nonexistent \
    TMPDIR=/tmp \
    XDG_CACHE_HOME=/tmp/cache \
    NUMBA_CACHE_DIR=/tmp/cache/numba \
    MPLCONFIGDIR=/tmp/cache/matplotlib \
    DASK_TEMPORARY_DIRECTORY=/tmp \
    PYTHONDONTWRITEBYTECODE=1 \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /tmp
CMD ["dtc", "--help"]
