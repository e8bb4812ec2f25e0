# A driver for the in-process engine. Build it in the repository's root:
#   docker build -f conf/Dockerfile -t capclust .
# For Spark, also install openjdk-17-jre-headless and the extra `spark`.
FROM python:3.11-slim-bookworm
COPY pyproject.toml README.md LICENSE /src/
COPY capclust /src/capclust
RUN pip install --no-cache-dir "/src[delta,cloud]" && useradd --create-home --uid 1000 job
USER 1000
# Compile the solver now, and not every night.
ENV NUMBA_CACHE_DIR=/home/job/kernels
RUN python -c "import numpy, capclust; capclust.CapacitatedKMeans().fit(numpy.random.rand(2000, 2))"
ENTRYPOINT ["capclust"]
