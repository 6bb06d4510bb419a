#!/usr/bin/env bash
# Shows real QUIC connections migrating through the balancer, from a fresh clone on Debian 12 with Node 20.
# Needs root or sudo. Installs the missing Debian packages and builds, unless --no-build is given.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ "$*" != '' ] && [ "$*" != --no-build ]; then
  echo "Usage: $0 [--no-build]" >&2
  exit 2
fi
node=$(node -p 'parseInt(process.versions.node) >= 20 ? process.execPath : ""' 2>/dev/null || true)
if [ -z "$node" ]; then
  echo "The demo needs Node.js 20 or later on the PATH." >&2
  exit 1
fi

as_root=()
if [ "$(id -u)" != 0 ]; then
  echo "The demo loads a BPF program and makes network namespaces, so it uses sudo."
  as_root=(sudo)
fi

if [ $# = 0 ]; then
  bash scripts/setup.sh build demo
  if [ node_modules/.package-lock.json -nt package-lock.json ]; then
    npm run --silent build
  else
    echo "Installing this project's npm packages into ./node_modules, and building into ./dist"
    npm ci --include=dev --no-audit --no-fund --loglevel=error
  fi
fi

# The demo's namespaces and files live on mounts that only it can see, so they end with it however it ends.
# shellcheck disable=SC2016 # the inner shell expands $0
exec "${as_root[@]}" env "PATH=$PATH:/usr/sbin:/sbin" TMPDIR=/dev/shm unshare --mount --net sh -ec '
  mkdir -p /run/netns
  mount -t tmpfs demo /run/netns
  mount -t tmpfs demo /dev/shm
  exec "$0" --import tsx examples/demo.ts' "$node"
