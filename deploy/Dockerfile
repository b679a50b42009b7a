# From the repository's root: docker build -f deploy/Dockerfile -t regimewatch:0.1.0 .
FROM python:3.11-slim AS build
# "[deep]" adds PyTorch, which only the training of itime needs.
ARG EXTRAS=""
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY api api
COPY schemas schemas
COPY pipeline pipeline
COPY agents agents
COPY deploy deploy
COPY console console
RUN python -m venv /opt/regimewatch \
    && /opt/regimewatch/bin/pip install --no-cache-dir --constraint constraints.txt ".${EXTRAS}"

FROM python:3.11-slim
COPY --from=build /opt/regimewatch /opt/regimewatch
# numba needs a folder to write its compiled kernels to; nothing else is written.
ENV PATH="/opt/regimewatch/bin:$PATH" NUMBA_CACHE_DIR=/tmp/numba PYTHONUNBUFFERED=1
WORKDIR /etc/regimewatch
USER 10001:10001
EXPOSE 9464
ENTRYPOINT ["regimewatch"]
CMD ["run", "--listen", "0.0.0.0:9464"]
