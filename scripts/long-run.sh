#!/usr/bin/env bash
# Lists the tests that are too long for scripts/test.sh, or runs one by name. Like that script, it installs what is
# missing, builds, and needs Debian 12 with root or sudo.
set -euo pipefail
cd "$(dirname "$0")/.."
. scripts/checkout.sh

names=()
declare -A arguments groups summaries commands

# define 'NAME [ARGUMENTS]' 'GROUPS of setup.sh' SUMMARY COMMAND. The command gets the user's arguments as "$@".
define() {
  local name=${1%% *}
  names+=("$name")
  arguments[$name]=${1#"$name"} groups[$name]=$2 summaries[$name]=$3 commands[$name]=$4
}

# shellcheck disable=SC2016 # the commands are expanded when they run
{
  define 'site [MINUTES] [SEED] [nat|l2|join]' test \
    "A busy site's clients, while servers die, the file is reloaded and another balancer takes over" \
    'tsx test/site/main.ts "$@"'
  define 'sabotage [SEED] [nat|l2]' test \
    "The busy site fails when one connection in a thousand is broken during a server's death or a takeover" \
    'tsx test/site/sabotage.ts "$@"'
  define 'soak [MINUTES] [SEED]' test \
    'Transfers survive migrations, reloads, Retry switches, agent kills and link flaps, and nothing leaks' \
    'tsx test/soak/main.ts "$@"'
  define 'capacity [churn|concurrent] [CONNECTIONS] [RATE]' test \
    'Two million short connections, and a million open ones, through one server' \
    'tsx test/capacity/main.ts "$@"'
  define 'cold-move [FLOWS] [RATE]' test \
    'Under join, 100,000 idle connections move to a cold balancer after the pool has doubled' \
    'tsx test/capacity/cold-move.ts "$@"'
  define 'discovery [nat|l2]' 'test discovery' \
    'The busy site, while DNS takes it from 2 servers to 20, dies for a minute, and then names 3' \
    'mocha --exit test/discovery/stamp.ts && tsx test/discovery/site.ts "$@"'
  define 'kubernetes' test \
    'Two controllers through outages, and a rolling update of 20 pods under load. Needs micromamba' \
    'mocha --exit test/kubernetes/full.ts test/kubernetes/rolling.ts "$@"'
  define 'slow' test \
    'The tests whose title ends in "(long)"' \
    'mocha --exit --fgrep "(long)" --ignore "test/vm/**" test "$@"'
  define 'properties' test \
    'A million random frames against a model, and random input to the parsers. Set PROPERTY_SEED or PROPERTY_RUNS' \
    'PROPERTY_RUNS=${PROPERTY_RUNS:-10000} mocha --exit test/model test/quic test/config/properties.test.ts \
      test/agent/retry-responder.test.ts "$@"'
  define 'fuzz [MINUTES] [SEED]' '' \
    'The reader of ClientHellos keeps within its time and memory' \
    'tsx test/names/fuzz.ts "$@"'
  define 'stamp' test \
    'Every case of stamp, with stock nginx' \
    'mocha --exit test/stamp/full.ts "$@"'
  define 'search' 'test compat' \
    'Migrations with five stock stacks behind nat and under join: with loss, with 64 servers, and in floods' \
    'mocha --exit test/search/full.ts "$@"'
  define 'doctor' test \
    'doctor on every sound and broken site, and beside a million connections' \
    'mocha --exit test/doctor/full.ts "$@"'
  define 'names' 'test compat' \
    'Chromium, Firefox, curl and ngtcp2 each reach two nginx by name, 50 times' \
    'mocha --exit test/names/full.ts "$@"'
  define 'names-loss' 'test compat' \
    'The same four clients with their first, second or third datagram lost, and at 10% loss, beside a control' \
    'mocha --exit test/names/losses-full.ts "$@"'
  define 'tcp' 'test compat' \
    'curl over TCP with 100 MB, or QUICLB_TEST_MEGABYTES, and Chromium with Alt-Svc' \
    'QUICLB_TEST_MEGABYTES=${QUICLB_TEST_MEGABYTES:-100} mocha --exit test/tcp/traffic.test.ts test/tcp/alt-svc.ts "$@"'
  define 'tcp-names' 'test compat' \
    'Three clients reach two nginx by TCP and then by Alt-Svc; 100 MB at 2% loss; nginx and HAProxy read PROXY headers' \
    'mocha --exit test/tcp/spliced.ts test/network/tcp-names.test.ts "$@"'
  define 'paths' test \
    'TCP each way in every mode, with a narrow link at each place in turn, with and without ICMP, beside a control' \
    'mocha --exit test/paths/full.ts "$@"'
  define 'dns' test \
    'A million queries to dnsmasq, or QUICLB_TEST_QUERIES, through a drain' \
    'QUICLB_TEST_QUERIES=${QUICLB_TEST_QUERIES:-1000000} mocha --exit test/network/dns.test.ts "$@"'
  define 'compat [OPTIONS]' compat \
    'Each client with each server. It rewrites the table of docs/reference/compatibility.md' \
    'tsx test/compat/main.ts "$@"'
  define 'page' page \
    'The status page in Chromium. Set SCREENSHOTS to a folder for pictures' \
    'mocha --exit test/page/browser.ts "$@"'
  define 'guide' guide \
    'docs/guide.md on five new machines; then migrations, a failover, an upgrade and a power cut' \
    'mocha --exit test/guide/guide.ts "$@"'
  define 'recipes' 'test guide' \
    'Each recipe of docs/tasks as written, on five new machines or in a cluster' \
    'mocha --exit test/guide/recipes.ts test/kubernetes/recipe.ts "$@"'
  define 'packages' packages \
    'Each .deb passes lintian, one installs in a bare Debian 12 and 13, and the image carries a download' \
    'mocha --exit test/package/deb.ts test/package/container.ts "$@"'
  define 'vm [OPTIONS] [FILES]' vm \
    'test/packet and test/vm, or other tests, under Linux 5.10, 6.1 and 6.12 in QEMU' \
    'tsx scripts/vm/main.ts "$@"'
  define 'vm-cards' vm \
    'Downloads with Retry through the igb, vmxnet3 and e1000e drivers and a bond, on four CPUs' \
    'tsx scripts/vm/main.ts --kernel 6.12 --cpus 4 --card igb --card igb --card vmxnet3 --card e1000e \
      test/vm/cards.ts "$@"'
  define 'vm-races' vm \
    'Four CPUs create, renew and reclaim the same entries' \
    'tsx scripts/vm/main.ts --kernel 6.12 --cpus 4 test/packet/races.test.ts "$@"'
  define 'vm-arm64' 'vm vm-arm64' \
    'The packet tests and a download on arm64, with pages of 4 and 16 KiB' \
    'tsx scripts/vm/main.ts --kernel arm64 --kernel arm64-16k test/packet test/vm/lab.test.ts "$@"'
  define 'vm-tcp' vm \
    'The TCP transfers under Linux 5.10' \
    'QUICLB_TEST_MEGABYTES=${QUICLB_TEST_MEGABYTES:-100} tsx scripts/vm/main.ts --kernel 5.10 test/tcp/vm.ts "$@"'
  define 'vm-join' vm \
    'Stock nginx, Caddy and Traefik see their clients under join and Linux 5.10' \
    'tsx scripts/vm/main.ts --kernel 5.10 --grep stock test/network/join-stock.test.ts "$@"'
  define 'vm-upgrade' 'vm guide' \
    'Under systemd and Linux 6.1, the .deb is upgraded during a download' \
    'bash scripts/test-upgrade-in-vm.sh'
}

list() {
  printf 'Usage: %s NAME [ARGUMENTS]\n\n' "$0"
  for name in "${names[@]}"; do printf '%s%s\n    %s.\n' "$name" "${arguments[$name]}" "${summaries[$name]}"; done
}

case ${1:-} in '' | -h | --help) list && exit ;; esac
name=$1
shift
if [ -z "${commands[$name]:-}" ]; then
  echo "No long run is named \"$name\". The names are: ${names[*]}" >&2
  exit 2
fi

prepare_to_test
# shellcheck disable=SC2086 # a list of words
bash scripts/setup.sh build ${groups[$name]}
build_checkout
exec "${as_root[@]}" bash -c "${commands[$name]}" "$name" "$@"
