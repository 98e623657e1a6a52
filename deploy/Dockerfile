# From the repository's root: docker build -f deploy/Dockerfile -t regrow:local .
ARG BUILD_BASE=rust:1.95-trixie
ARG RUNTIME_BASE=gcr.io/distroless/cc-debian13

FROM ${BUILD_BASE} AS build
WORKDIR /src
# The etcd client's build needs protoc.
RUN command -v protoc \
    || (apt-get update && apt-get install -y --no-install-recommends protobuf-compiler libprotobuf-dev)
COPY . .
ARG CARGO_PROFILE=release
ARG CARGO_FLAGS=""
# Cargo puts the dev profile's output in "debug". The build's own files are not kept in the layer.
RUN export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-target}" \
    && cargo build --locked --workspace --bins --features etcd --profile "${CARGO_PROFILE}" ${CARGO_FLAGS} \
    && mkdir -p /out/empty \
    && strip -o /out/regrow "${CARGO_TARGET_DIR}/$(echo "${CARGO_PROFILE}" | sed 's/^dev$/debug/')/regrow" \
    && rm -rf "${CARGO_TARGET_DIR}"

FROM ${RUNTIME_BASE}
COPY --from=build /out/regrow /usr/local/bin/regrow
# A new volume takes the owner of the folder that it is mounted on.
COPY --from=build --chown=65532:65532 /out/empty /data
COPY --from=build --chown=65532:65532 /out/empty /secrets
USER 65532:65532
WORKDIR /data
EXPOSE 7400 7401 7480
ENTRYPOINT ["/usr/local/bin/regrow"]
CMD ["--help"]
