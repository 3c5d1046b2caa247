# The image itself is untested. Its install steps have been run in a clean environment.
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY reopt reopt
COPY registration registration
COPY service/reopt_service service/reopt_service
RUN python -m venv /opt/reopt && /opt/reopt/bin/pip install --no-cache-dir '.[node,postgres,verify]'

FROM python:3.11-slim
RUN useradd --create-home reopt && install -d -o reopt /store
COPY --from=build /opt/reopt /opt/reopt
USER reopt
ENV PATH=/opt/reopt/bin:$PATH REOPT_STORE=/store NUMBA_CACHE_DIR=/home/reopt/kernels
# Kernels are kept for this kind of processor. On another, the first start compiles them again.
RUN ["python", "-m", "reopt_service.serve.warm_up"]
VOLUME /store
EXPOSE 50051 9464
HEALTHCHECK --start-period=180s CMD ["python", "-m", "reopt_service.serve.probe"]
ENTRYPOINT ["reopt"]
CMD ["serve"]
