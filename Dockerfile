ARG BASE=debian:trixie-slim
# The wheel of DOLFINx exists for x86-64 alone. An ARM host emulates it.
ARG PLATFORM=linux/amd64
FROM --platform=${PLATFORM} ${BASE}

# The compiler stays in the image: forms are compiled when a kind of cell is first used.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
        libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1 \
    && rm -rf /var/lib/apt/lists/*

COPY requirements/run.txt /tmp/requirements.txt
RUN python3 -m venv /opt/rimwave \
    && /opt/rimwave/bin/pip install --no-cache-dir --no-deps -r /tmp/requirements.txt

COPY pyproject.toml README.md LICENSE /tmp/rimwave/
COPY configs /tmp/rimwave/configs
COPY meshes /tmp/rimwave/meshes
COPY solver /tmp/rimwave/solver
RUN /opt/rimwave/bin/pip install --no-cache-dir --no-deps --no-build-isolation /tmp/rimwave \
    && rm -r /tmp/rimwave /tmp/requirements.txt \
    && (getent passwd 1000 || useradd --uid 1000 --no-create-home rimwave) \
    && install -d -o 1000 /work

# With --user the caller has no home in the image, and caches need a place that anyone can write.
ENV PATH=/opt/rimwave/bin:$PATH HOME=/tmp
USER 1000
WORKDIR /work
ENTRYPOINT ["rimwave"]
CMD ["--help"]
