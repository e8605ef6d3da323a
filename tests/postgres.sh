#!/usr/bin/env bash
# Starts and stops a throw-away PostgreSQL cluster for tests.
#   postgres.sh start DIR PORT   creates the cluster in DIR if need be; user and password are "tester"
#   postgres.sh stop DIR         stops it as a crash would
set -euo pipefail
dir=$2
PATH=$(find /usr/lib/postgresql -maxdepth 2 -name bin 2>/dev/null | sort -V | tail -n 1):$PATH

as_owner() {
  # PostgreSQL refuses to run as root.
  if [ "$(id -u)" = 0 ]; then runuser -u postgres -- env PATH="$PATH" "$@"; else "$@"; fi
}

cd "$dir"
case $1 in
start)
  if [ ! -d data ]; then
    echo tester >password
    if [ "$(id -u)" = 0 ]; then chown -R postgres .; fi
    as_owner initdb -D data -U tester --pwfile password --auth scram-sha-256 -E UTF8 --no-sync >/dev/null
  fi
  as_owner pg_ctl start -s -w -D data -l log -o "-p $3 -h 127.0.0.1 -k '' -c max_connections=200"
  ;;
stop) as_owner pg_ctl stop -s -w -D data -m immediate ;;
esac
