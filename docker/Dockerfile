# From the root of the checkout: docker build -f docker/Dockerfile -t rxdsp .
FROM python:3.11-slim

COPY pyproject.toml README.md /source/
COPY rxdsp /source/rxdsp
RUN pip install --no-cache-dir "/source[all]" \
    && useradd --create-home --uid 10001 rxdsp \
    && install -d -o rxdsp -g rxdsp /data

USER 10001
WORKDIR /data
# The installed package is read-only, so compiled kernels are kept with the data.
ENV NUMBA_CACHE_DIR=/data/cache/numba XDG_CACHE_HOME=/data/cache PYTHONUNBUFFERED=1
ENTRYPOINT ["rxdsp"]
CMD ["--help"]
