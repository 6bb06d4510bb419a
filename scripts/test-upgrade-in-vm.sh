#!/usr/bin/env bash
# scripts/long-run.sh vm-upgrade: the VM has no network, so this makes ready what its test needs.
set -euo pipefail
cd "$(dirname "$0")/.."

bash scripts/setup.sh guide
bash scripts/fetch-debian.sh host-bookworm >/dev/null
rm -rf .cache/packages
OUTPUT=.cache/packages/first bash packaging/deb/build.sh amd64 --no-build
OUTPUT=.cache/packages/next REVISION=+next bash packaging/deb/build.sh amd64 --no-build
exec node_modules/.bin/tsx scripts/vm/main.ts --kernel 6.1 test/package/upgrade-in-vm.ts
