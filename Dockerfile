# PyTorch's default Linux wheel brings its own CUDA libraries, so one image serves both cases:
# it uses the GPU under `docker run --gpus all`, and the CPU otherwise. See docs/docker.md.
ARG BASE=python:3.11-slim
FROM ${BASE}

# Triton builds its launchers with a C compiler, against the Python headers that the base image has.
# The GDAL in rasterio's wheel needs the system's libexpat, which a slim base lacks.
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev libexpat1 \
    && rm -rf /var/lib/apt/lists/*

RUN useradd --uid 1000 --create-home rbf && install --directory --owner rbf /data
RUN python -m venv /opt/rbf-torch/venv
ENV PATH=/opt/rbf-torch/venv/bin:$PATH PIP_NO_CACHE_DIR=1
WORKDIR /opt/rbf-torch/source

# PyTorch has its own layer, which a change to the source leaves cached.
# PyTorch's index of CPU wheels here makes a small image without the CUDA libraries.
# Another TORCH_VERSION brings its own Triton. On PyPI, those from 2.6 to 2.10 are built for CUDA 12.
ARG TORCH_INDEX_URL=""
ARG TORCH_VERSION=""
COPY constraints.txt ./
RUN if [ -n "$TORCH_VERSION" ]; then \
        sed -i -e "s/^torch==.*/torch==$TORCH_VERSION/" -e "/^triton==/d" -e "/^sympy==/d" constraints.txt; \
    fi
RUN pip install --no-deps --constraint constraints.txt ${TORCH_INDEX_URL:+--index-url "$TORCH_INDEX_URL"} torch \
    && pip install --constraint constraints.txt torch

ARG EXTRAS=all
COPY pyproject.toml README.md LICENSE ./
COPY rbf_torch rbf_torch
RUN pip install --constraint constraints.txt ".[${EXTRAS}]"
COPY experiments /opt/rbf-torch/modules/experiments

# Compiled code goes where any user can write, and a volume on /cache keeps it from run to run.
RUN install --directory --mode 1777 /cache
ENV NUMBA_CACHE_DIR=/cache/numba TRITON_CACHE_DIR=/cache/triton

# HOME and USER serve `--user` with an id that the image does not know: other caches need both.
ENV PYTHONPATH=/opt/rbf-torch/modules HOME=/tmp USER=rbf
USER 1000
WORKDIR /data
ENTRYPOINT ["rbf-torch"]
CMD ["demo"]
