#!/usr/bin/env bash
# Makes the table of docs/compatibility.md, after `npm ci`. Installs the missing Debian packages; needs root or sudo.
set -euo pipefail
cd "$(dirname "$0")/.."
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache}
export PATH=$PWD/node_modules/.bin:$PATH:/usr/sbin:/sbin

bash scripts/setup.sh build compat
npm run --silent build

[ "$(id -u)" != 0 ] || exec tsx test/compat/main.ts "$@"
exec sudo env "PATH=$PATH" "XDG_CACHE_HOME=$XDG_CACHE_HOME" tsx test/compat/main.ts "$@"
