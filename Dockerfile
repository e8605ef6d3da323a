FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# curl is for the health check, and the certificates for an OIDC issuer.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 -m 0700 /data
COPY --from=build /src/target/release/policy-keys /usr/local/bin/
USER 10001:10001
ENV POLICY_KEYS_LISTEN=0.0.0.0:8080 POLICY_KEYS_DATA_DIR=/data
EXPOSE 8080
ENTRYPOINT ["policy-keys"]
