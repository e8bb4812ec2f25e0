# A driver for the in-process engine. Build it in the repository's root:
#   docker build -f conf/Dockerfile -t capclust .
# For Spark, also install openjdk-17-jre-headless and the extra `spark`.
FROM python:3.11-slim-bookworm
COPY pyproject.toml setup.py README.md LICENSE /src/
COPY capclust /src/capclust
# Installing compiles the solver. `warm` makes sure of that, for the Numba that is in the image.
RUN pip install --no-cache-dir "/src[delta,cloud]" && capclust warm && \
    useradd --create-home --uid 1000 job
USER 1000
ENTRYPOINT ["capclust"]
