# From the root of the checkout: docker build -f deploy/Dockerfile -t waterops .

# This stage has a compiler, for platforms on which a dependency has no wheel.
FROM python:3.11-bookworm AS build
# "[dask]" gives an image for a cluster's scheduler and workers, and for a service that uses them.
ARG EXTRAS=""
WORKDIR /source
COPY . .
RUN python -m venv /opt/waterops \
    && /opt/waterops/bin/pip install --no-cache-dir --constraint constraints.txt ".${EXTRAS}"

FROM python:3.11-slim-bookworm
RUN groupadd --gid 10001 waterops \
    && useradd --uid 10001 --gid 10001 --home-dir /var/lib/waterops --shell /usr/sbin/nologin waterops \
    && install -d -o waterops -g waterops -m 0750 /var/lib/waterops
COPY --from=build /opt/waterops /opt/waterops
ENV PATH=/opt/waterops/bin:$PATH PYTHONUNBUFFERED=1 MPLCONFIGDIR=/tmp/matplotlib OPENBLAS_NUM_THREADS=1
USER 10001:10001
WORKDIR /var/lib/waterops
VOLUME /var/lib/waterops
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8080, 5); c.request('GET', '/api/v1/health'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["waterops"]
CMD ["serve", "/etc/waterops/site.toml", "--host", "0.0.0.0", "--port", "8080", "--data-dir", "/var/lib/waterops"]
