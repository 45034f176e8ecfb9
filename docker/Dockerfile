# Build from the top of the checkout: docker build -f docker/Dockerfile -t psstream .

FROM debian:bookworm-slim AS system
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*


FROM system AS build
RUN apt-get update && apt-get install --yes --no-install-recommends python3-pip python3-venv
COPY pyproject.toml README.md /source/
COPY psstream /source/psstream
COPY gadgets /source/gadgets
ARG EXTRAS=zfp
# The libraries' own test suites are dead weight, except NumPy's, parts of which it imports.
RUN python3 -m venv --without-pip /opt/psstream \
    && python3 -m pip --python /opt/psstream/bin/python install --no-cache-dir "/source[$EXTRAS]" \
    && find /opt/psstream -type d -name tests -not -path "*/numpy/*" -prune -exec rm -r {} +


FROM system
COPY --from=build /opt/psstream /opt/psstream
RUN useradd --uid 10001 --user-group --home-dir /var/lib/psstream psstream \
    && install -d -o psstream -g psstream \
        /var/cache/psstream /var/lib/psstream /var/lib/psstream/noise /var/lib/psstream/recordings
# ZeroMQ has no token, so it stays inside the container unless asked for.
ENV PATH=/opt/psstream/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/psstream \
    PSSTREAM_HOST=0.0.0.0 \
    PSSTREAM_ZMQ_HOST=127.0.0.1 \
    PSSTREAM_NOISE_DIR=/var/lib/psstream/noise
WORKDIR /var/lib/psstream
COPY docker/healthcheck.py /opt/psstream/healthcheck.py
HEALTHCHECK --interval=15s --timeout=10s --start-period=30s CMD ["python3", "-I", "/opt/psstream/healthcheck.py"]
USER 10001:10001
RUN python -c "from psstream.pipeline import find_chains; find_chains().default.warm_up()"
EXPOSE 9002 8080
ENTRYPOINT ["psstream"]
CMD ["serve"]
