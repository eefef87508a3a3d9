# From the top of the repository: docker build -f deploy/Dockerfile -t spancast:0.1.0 .

FROM rust:1-slim-bookworm AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
COPY src src
RUN cargo build --locked --profile dist

FROM debian:bookworm-slim
# The certificates are for https origins. A new named volume takes its owner from the folder that it is mounted on.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 65532 -g 65532 /var/cache/spancast /var/lib/spancast
COPY LICENSE-APACHE LICENSE-MIT /usr/share/doc/spancast/
COPY --from=build /build/target/dist/spancast /usr/local/bin/spancast
USER 65532:65532
EXPOSE 8080 9080 7080 7080/udp 9000
ENTRYPOINT ["spancast"]
CMD ["--help"]
