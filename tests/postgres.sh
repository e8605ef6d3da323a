#!/usr/bin/env bash
# Starts and stops a throw-away PostgreSQL cluster for tests. The user and password are "tester".
#   postgres.sh start DIR PORT                 creates the cluster in DIR if need be, with a Unix socket in DIR
#   postgres.sh follow DIR PORT PRIMARY_PORT   starts a streaming standby in DIR, in place of what was there
#   postgres.sh promote DIR                    makes a standby the primary
#   postgres.sh stop DIR                       stops it as a crash would
set -euo pipefail
dir=$2
PATH=$(find /usr/lib/postgresql -maxdepth 2 -name bin 2>/dev/null | sort -V | tail -n 1):$PATH

as_owner() {
  # PostgreSQL refuses to run as root.
  if [ "$(id -u)" = 0 ]; then
    chown -R postgres . 2>/dev/null || true
    runuser -u postgres -- env PATH="$PATH" "$@"
  else
    "$@"
  fi
}

start() {
  as_owner pg_ctl start -s -w -D data -l log -o "-p $1 -h 127.0.0.1 -k '$PWD' -c max_connections=200"
}

cd "$dir"
case $1 in
start)
  if [ ! -d data ]; then
    echo tester >password
    as_owner initdb -D data -U tester --pwfile password --auth scram-sha-256 -E UTF8 --no-sync >/dev/null
  fi
  start "$3"
  ;;
follow)
  rm -rf data
  as_owner pg_basebackup -D data -R --checkpoint fast --no-sync -d "postgres://tester:tester@127.0.0.1:$4"
  start "$3"
  ;;
promote) as_owner pg_ctl promote -s -w -D data ;;
stop) if [ -f data/postmaster.pid ]; then as_owner pg_ctl stop -s -w -D data -m immediate; fi ;;
esac
