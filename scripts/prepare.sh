#!/bin/sh
# npm's "prepare" step: builds a checkout, or the temporary clone of an install from a git URL.
set -eu
cd "$(dirname "$0")/.."

# Installs the locked packages into a folder, whatever the npm that runs this script was told.
install_into() {
  npm ci --global=false --location=project --ignore-scripts --no-audit --no-fund --prefix "$@" >&2
}

# First, so that a missing clang is reported before anything is downloaded.
npm run -s build:bpf
# With -g or --omit=dev, npm leaves the compiler out.
[ -d node_modules/typescript ] || install_into . --include=dev
npm run -s build:ts

# `npm install -g GIT_URL` passes -g on to the npm that prepares the clone, and only that one has the variable
# below. It replaces the package's folder with a link to the clone, which is about to be deleted. Put the
# folder back, with its dependencies, for the first npm to unpack into.
installed=${npm_config_global_prefix:-}/lib/node_modules/quiclb-xdp
if [ -n "${_PACOTE_NO_PREPARE_:-}" ] && [ -L "$installed" ] && [ "$(realpath "$installed")" = "$(pwd -P)" ]; then
  rm "$installed"
  mkdir "$installed"
  cp package.json package-lock.json "$installed"
  # --include replaces the inherited --include=dev, which would win over --omit.
  install_into "$installed" --omit=dev --include=optional
  rm "$installed/package-lock.json"
fi
