# The Open Recon variant of the image that Dockerfile builds; docs/deployment.md has the commands.

ARG BASE=psstream
FROM $BASE
ARG LABEL
RUN test -n "$LABEL" || { echo "Give --build-arg LABEL=\$(psstream label --base64 --vendor NAME)"; exit 1; }
LABEL "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"="$LABEL"

# Open Recon expects root, and a default command that starts the server.
USER root
ENTRYPOINT []
CMD ["psstream", "serve"]

# Kernels are cached by CPU model, and the scanner's is not the builder's, so compile them for a whole
# family: x86-64-v3 is every CPU with AVX2. There is no token here, so HTTP stays inside the container.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES="" \
    PSSTREAM_HTTP_HOST=127.0.0.1
RUN python -c "from psstream.pipeline import find_chains; find_chains().default.warm_up()"
