#!/usr/bin/env bash
# Runs the checks, from a fresh clone on Debian 12. Needs root or sudo.
# Installs the missing Debian packages, and caches Debian roots and kernels in ~/.cache/quiclb-xdp.
set -euo pipefail
cd "$(dirname "$0")/.."
. scripts/checkout.sh

if [ $# -gt 0 ]; then
  echo "$0 takes no arguments. scripts/long-run.sh lists the other tests." >&2
  exit 2
fi
prepare_to_test

logs=$(mktemp -d)
declare -A running=()
failed=()
# shellcheck disable=SC2046 # a list of process ids
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$logs"' EXIT

announce() { printf '\n== %s (at %d:%02d)\n' "$1" $((SECONDS / 60)) $((SECONDS % 60)); }

# check NAME COMMAND...: a failure is remembered, so that one run reports them all.
check() {
  announce "$1"
  "${@:2}" 2>&1 | tee "$logs/$1" || failed+=("$1")
}

# start NAME COMMAND... runs in the background, until finish NAME shows its output.
start() {
  "${@:2}" >"$logs/$1" 2>&1 &
  running[$1]=$!
}

finish() {
  announce "$1"
  wait "${running[$1]}" || failed+=("$1")
  cat "$logs/$1"
}

# Mocha's list of failures, or else the end of the output.
repeat_failure() {
  announce "Failed: $1"
  if grep -q '^  [0-9]* failing' "$logs/$1"; then
    sed -n '/^  [0-9]* failing/,$p' "$logs/$1" | grep -v '^ *at .*node:'
  else
    tail -n 40 "$logs/$1"
  fi
}

announce 'Debian packages'
bash scripts/setup.sh build test vm guide page
start 'Debian 13 root' bash scripts/fetch-debian.sh trixie

announce 'Install and build'
build_checkout

finish 'Debian 13 root'
# Fetching mostly waits, and these are needed late.
# shellcheck disable=SC2016 # the inner shell expands it
start 'Roots for the .deb and the guide' "${as_root[@]}" bash -ec \
  'for root in bare-12 bare-13 host-bookworm host-trixie; do nice bash scripts/fetch-debian.sh $root; done'

# An emulator takes all the CPU that it can get, so it gives way to the tests that run beside it.
older_kernels_and_join() {
  local status=0 vm=(nice tsx scripts/vm/main.ts --kernel)
  "${vm[@]}" 5.10 test/packet/{every-feature,direct-return}.test.ts || status=1
  "${vm[@]}" 6.1 test/vm/retry-bond.test.ts || status=1
  "${vm[@]}" 6.12 test/packet/every-feature.test.ts || status=1
  "${mocha[@]}" test/network/join-*.test.ts || status=1
  return $status
}

# The network tests spend much of their time waiting, so the other checks run beside them.
mocha=("${as_root[@]}" mocha --forbid-only --exit --fgrep '(long)' --invert)
start 'Network tests' "${mocha[@]}" --ignore 'test/network/join-*' test/network
start 'Older kernels, and then the network tests of join' older_kernels_and_join
check ESLint eslint .
check Prettier prettier --check --log-level warn .
check 'Types outside src' tsc --project tsconfig.tools.json
check 'Other tests' "${mocha[@]}" --ignore 'test/vm/**' --ignore 'test/network/**' test
finish 'Roots for the .deb and the guide'
check 'The .deb' "${mocha[@]}" test/package/deb.ts
check 'The status page in Chromium' "${mocha[@]}" test/page/browser.ts
check 'The guide' "${mocha[@]}" test/guide/guide.ts
finish 'Older kernels, and then the network tests of join'
finish 'Network tests'
# Last, since its clients and servers need both cores.
check 'A busy site' "${as_root[@]}" tsx test/site/main.ts 0.5 1 nat

if [ ${#failed[@]} -gt 0 ]; then
  for name in "${failed[@]}"; do repeat_failure "$name"; done
  exit 1
fi
announce 'Everything passed'
