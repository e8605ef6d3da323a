#!/usr/bin/env bash
# Builds the Dockerfile with buildah, and runs the image against PostgreSQL to a verified token.
# It pulls no image: both bases are made here, from Debian's packages and the Rust that is installed.
# Run it as root on Debian, with buildah, mmdebstrap, postgresql, curl, and PyJWT for python3.
# It takes a build of the `dist` profile and about two minutes more.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
cluster=$(mktemp -d)
server=
image_root=

clean_up() {
  if [ -n "$server" ]; then kill "$server" && wait "$server" || true; fi
  if mountpoint -q "$image_root"; then umount "$image_root"; fi
  tests/postgres.sh stop "$cluster"
  rm -rf "$scratch" "$cluster"
}
trap clean_up EXIT

buildah() { command buildah --root "$scratch/storage" --runroot "$scratch/run" --storage-driver vfs "$@"; }
free_port() { python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }

# buildah asks for higher limits than some machines allow.
UNPRIVILEGED=(--isolation chroot --ulimit "nofile=$(ulimit -Hn)" --ulimit nproc=4096)

# make_base NAME PACKAGES gives a container of Debian with those packages.
make_base() {
  mmdebstrap --quiet --variant=essential --include="$2" bookworm "$scratch/$1.tar"
  buildah from --quiet --name "$1" scratch >/dev/null
  buildah add --quiet "$1" "$scratch/$1.tar" /
}

echo "== base images"
make_base run base-files
buildah commit --quiet --rm run localhost/run-base >/dev/null
make_base build gcc,libc6-dev,ca-certificates
toolchain=$(rustc --print sysroot)
for part in bin lib; do buildah add --quiet build "$toolchain/$part" "/usr/local/$part"; done
buildah config --env CARGO_HOME=/cargo --env CARGO_NET_OFFLINE=true build
buildah commit --quiet --rm build localhost/build-base >/dev/null

echo "== the image"
# The build takes its crates from this machine's cache.
cargo fetch --quiet --locked
buildah build "${UNPRIVILEGED[@]}" --format docker --pull-never --tag policy-keys \
  --volume "${CARGO_HOME:-$HOME/.cargo}/registry:/cargo/registry" \
  --build-arg BUILD_IMAGE=localhost/build-base --build-arg RUN_IMAGE=localhost/run-base .
buildah images localhost/policy-keys

echo "== running it"
database_port=$(free_port)
port=$(free_port)
tests/postgres.sh start "$cluster" "$database_port"
image_root=$(buildah mount "$(buildah from --pull-never policy-keys)")
# A container runtime would supply this file.
echo "127.0.0.1 localhost" >"$image_root/etc/hosts"
mount --bind -o ro "$image_root" "$image_root"

# `buildah run` needs to write to the root, so chroot takes its place, with the image's user and variables.
from_the_image() { buildah inspect --type image --format "$1" policy-keys; }
mapfile -t variables < <(from_the_image '{{range .Docker.Config.Env}}{{println .}}{{end}}' | grep .)
INSIDE=(
  env -i "${variables[@]}"
  "POLICY_KEYS_LISTEN=127.0.0.1:$port"
  "POLICY_KEYS_SEALING_KEY=$(openssl rand -hex 32)"
  "POLICY_KEYS_DATABASE_URL=postgres://tester:tester@localhost:$database_port/postgres"
  "$(command -v chroot)" --userspec "$(from_the_image '{{.Docker.Config.User}}')" "$image_root" policy-keys
)
inside() { "${INSIDE[@]}" "$@"; }

inside --version
if inside health 2>/dev/null; then echo "The health check passes without a server." && exit 1; fi

# Not through the function, so that $! is the server itself.
"${INSIDE[@]}" serve &
server=$!
until inside health 2>/dev/null; do
  # This ends the script if the server has ended.
  kill -0 "$server"
  sleep 0.2
done
[ "$(ps -o uid= -p "$server")" -eq 10001 ]
# Its own data dir is the one place where its user could otherwise write.
{ inside backup /data/backup 2>&1 || true; } | grep 'Read-only file system'

master_key=$(inside recover)
curl -sS --fail-with-body -H "api-key: $master_key" -d '{"claims": {"sub": "ada"}}' \
  "http://127.0.0.1:$port/v1/keysets/default/sign" | python3 -c '
import json, sys, jwt
issuer, token = sys.argv[1], json.load(sys.stdin)["token"]
key = jwt.PyJWKClient(f"{issuer}/.well-known/jwks.json").get_signing_key_from_jwt(token)
print("verified:", jwt.decode(token, key, issuer=issuer))' "http://127.0.0.1:$port/oidc/default"
