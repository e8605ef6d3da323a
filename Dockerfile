# The two bases are arguments so that a mirror, or images of your own, can stand in.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-bookworm
ARG RUN_IMAGE=docker.io/library/debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --profile dist --locked && strip target/dist/policy-keys

# The image gets only what the binary needs: its libraries, the public authorities and a data dir.
# A PKCS#11 module needs more, so copy the binary into an image that has the module.
FROM ${RUN_IMAGE} AS gather
COPY --from=build /src/target/dist/policy-keys /image/usr/local/bin/
COPY --from=build /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/
RUN ldd /image/usr/local/bin/policy-keys | grep -o '/[^ ]*' | xargs cp --parents --dereference -t /image \
    && install -d -o 10001 -g 10001 -m 0700 /image/data

FROM scratch
COPY --from=gather /image /
USER 10001:10001
ENV PATH=/usr/local/bin POLICY_KEYS_LISTEN=0.0.0.0:8080 POLICY_KEYS_DATA_DIR=/data
EXPOSE 8080
HEALTHCHECK --interval=5s --timeout=4s --start-period=10s CMD ["policy-keys", "health"]
ENTRYPOINT ["policy-keys"]
