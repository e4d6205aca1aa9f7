# Any Debian from 12 on, or an image built on one.
ARG BASE=docker.io/library/debian:12-slim

FROM ${BASE} AS python
# Debian keeps only the latest version of a package, so a pin would soon break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates python3-venv \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY protocol protocol
COPY service service
RUN python3 -m venv /opt/shadowgram && /opt/shadowgram/bin/pip install --no-cache-dir .

FROM python
RUN useradd --uid 10001 --create-home --home-dir /var/lib/shadowgram shadowgram \
    && install --directory --owner shadowgram /run/shadowgram
COPY --from=build /opt/shadowgram /opt/shadowgram
ENV PATH=/opt/shadowgram/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/shadowgram/cache \
    SHADOWGRAM_CACHE=/var/lib/shadowgram/cache \
    SHADOWGRAM_STATE_DIR=/var/lib/shadowgram \
    SHADOWGRAM_HTTP=7413
USER 10001
WORKDIR /var/lib/shadowgram
VOLUME /var/lib/shadowgram
EXPOSE 7410 7411 7412 7413
# http.client, unlike urllib, never goes through a proxy.
HEALTHCHECK --interval=10s --start-period=120s CMD ["python3", "-c", \
    "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['SHADOWGRAM_HTTP'].split(':')[-1])); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["shadowgram"]
CMD ["serve", "--instrument", "hete-wxm"]
