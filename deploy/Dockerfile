# From the repository's root: docker build -f deploy/Dockerfile -t regimewatch:0.1.0 .
FROM python:3.11-slim AS build
# "[deep]" adds PyTorch, which only the training of itime needs.
ARG EXTRAS=""
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY wheel_build wheel_build
COPY api api
COPY schemas schemas
COPY pipeline pipeline
COPY agents agents
COPY deploy deploy
COPY console console
# The kernels are compiled in place, and not in the wheel's build, so that they are for the pinned numba.
RUN python -m venv /opt/regimewatch \
    && /opt/regimewatch/bin/pip install --no-cache-dir --constraint constraints.txt \
        --config-settings precompile=no ".${EXTRAS}" \
    && /opt/regimewatch/bin/python -m regimewatch.pipeline.precompile

FROM python:3.11-slim
COPY --from=build /opt/regimewatch /opt/regimewatch
# The optional detectors' kernels are compiled on first use, and kept here. Nothing else is written.
ENV PATH="/opt/regimewatch/bin:$PATH" NUMBA_CACHE_DIR=/tmp/numba PYTHONUNBUFFERED=1
WORKDIR /etc/regimewatch
USER 10001:10001
EXPOSE 9464
ENTRYPOINT ["regimewatch"]
CMD ["run", "--listen", "0.0.0.0:9464"]
