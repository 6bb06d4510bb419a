#!/usr/bin/env bash
# Installs the Debian packages that the named groups need, where they are missing. Starts and enables no service.
set -euo pipefail

declare -A packages=(
  [run]='libbpf1'
  [build]='clang libbpf-dev libbpf1 libc6-dev'
  [demo]='iproute2 ethtool openssl ngtcp2-client debootstrap debian-archive-keyring'
  [npm]='npm ca-certificates'
  [bootstrap]='debootstrap debian-archive-keyring'
  [packages]='iproute2 ethtool openssl ngtcp2-client ngtcp2-server debootstrap debian-archive-keyring lintian podman runc
    podman-compose catatonit'
  [fleet]='iproute2 ethtool openssl bird2'
  [test]='iproute2 ethtool openssl procps tcpdump nftables netbase bpftool ngtcp2-client ngtcp2-server bird2 prometheus
    systemd debootstrap debian-archive-keyring tshark git curl dnsmasq-base'
  [vm]='qemu-system-x86 busybox-static cpio kmod xz-utils debian-archive-keyring iproute2 ethtool openssl
    nftables netbase ngtcp2-client ngtcp2-server curl'
  [vm-arm64]='qemu-system-arm'
  [bench]='iproute2 ethtool procps tcpdump nftables netbase bpftool openssl ngtcp2-client debootstrap debian-archive-keyring'
  [compat]='iproute2 ethtool openssl tcpdump tshark nftables netbase debootstrap debian-archive-keyring chromium
    firefox-esr libnss3-tools curl'
  [discovery]='dnsmasq-base'
  [guide]='iproute2 ethtool openssl debootstrap debian-archive-keyring systemd-container'
  [page]='iproute2 ethtool chromium fonts-dejavu-core'
  # The machines of the Vagrantfile, which run Debian 13.
  [lab-balancer]='iproute2 nodejs npm'
  [lab-server]='iproute2 nginx openssl'
  [lab-client]='iproute2 curl'
)

usage() {
  echo "Usage: $0 GROUP...    (groups: ${!packages[*]})" >&2
  exit 2
}

[ $# -gt 0 ] || usage
wanted=()
for group; do
  [ -n "${packages[${group:-?}]:-}" ] || usage
  # shellcheck disable=SC2206 # a list of words
  wanted+=(${packages[$group]})
done

if ! command -v dpkg-query >/dev/null; then
  echo "This is not Debian, so nothing is installed. You need the equivalents of: ${wanted[*]}" >&2
  exit 0
fi

mapfile -t missing < <(comm -23 <(printf '%s\n' "${wanted[@]}" | sort -u) \
  <(dpkg-query -W -f '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p' | sort -u))
[ ${#missing[@]} -gt 0 ] || exit 0

if [ "$(id -u)" != 0 ]; then
  command -v sudo >/dev/null || {
    echo "Installing ${missing[*]} needs root, and there is no sudo. Run this as root." >&2
    exit 1
  }
  exec sudo bash "$0" "$@"
fi

echo "Installing with apt-get: ${missing[*]}" >&2
export DEBIAN_FRONTEND=noninteractive
apt=(apt-get -qq -o DPkg::Lock::Timeout=300 -o Acquire::Retries=3 -o Dpkg::Use-Pty=0)
# An unreachable third-party source must not stop an install that does not need it.
"${apt[@]}" update || true

# A package enables its services, sockets and timers by making these links, with or without systemctl.
boot_links() {
  find /etc/systemd/system /etc/systemd/user /etc/rc?.d -type l ! -lname /dev/null ! -name 'K[0-9][0-9]*' 2>/dev/null | sort || true
}
links_before=$(boot_links)

# It also starts them at once, unless this program forbids it. The host's own, if it has one, may not.
policy=/usr/sbin/policy-rc.d
own_policy=$policy.before-quiclb-xdp

restore_host() {
  comm -13 <(echo "$links_before") <(boot_links) | xargs -r -d '\n' rm -f
  rm -f $policy
  [ ! -e $own_policy ] || mv $own_policy $policy
}

[ ! -e $policy ] || [ -e $own_policy ] || mv $policy $own_policy
trap restore_host EXIT
printf '#!/bin/sh\nexit 101\n' >$policy
chmod +x $policy
"${apt[@]}" install -y --no-install-recommends --no-remove "${missing[@]}" >/dev/null
