#!/usr/bin/env bash
# Fetches parts of other Debian releases for the tests, once, and prints the folder that holds them.
#
#   fetch-debian.sh linux-5.10|linux-6.1|linux-6.12   a kernel and its modules, unpacked
#   fetch-debian.sh linux-arm64|linux-arm64-16k       the same of Debian 13 for arm64, with pages of 4 or 16 KiB
#   fetch-debian.sh root-arm64                        Debian 13's programs for arm64, unpacked
#   fetch-debian.sh qemu|podman-compose               a newer one, unpacked, which uses what the installed one depends on
#   fetch-debian.sh nginx                             Debian 12's, with its stream module, unpacked
#   fetch-debian.sh trixie                            a Debian 13 root with HTTP/3 peers (uses sudo)
#   fetch-debian.sh trixie-compat                     a copy of it with the further servers of test/compat
#   fetch-debian.sh trixie-systemd                    a copy of it with systemd and libbpf
#   fetch-debian.sh bare-12|bare-13                   the least that is a Debian root: no Node, compiler or libbpf (uses sudo)
#   fetch-debian.sh host-bookworm|host-trixie         a bare Debian 12 or 13 that boots with systemd (uses sudo)
#
# Nothing is installed on this machine. DEBIAN_MIRROR overrides the mirror in apt's settings.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

cache=${XDG_CACHE_HOME:-$HOME/.cache}/quiclb-xdp
keyring=/usr/share/keyrings/debian-archive-keyring.gpg

fail() {
  echo "$*" >&2
  exit 1
}

find_mirror() {
  # shellcheck disable=SC2016 # apt expands the field
  mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
  # Debian's cloud images name a file that lists the mirrors.
  case $mirror in mirror+file:*) mirror=$(awk '/^[a-z]/ { print $1; exit }' "$(realpath -m "${mirror#*:}")") ;; esac
  [ -n "$mirror" ] || fail "apt knows no Debian mirror. Run apt-get update, or set DEBIAN_MIRROR."
}

# Gives apt lists of its own, so that the release's signature is checked. Sets `state` and `options`.
prepare_apt() {
  local suite=$1 architecture=$2 installed=$3
  state=$work/apt
  mkdir -p "$state/lists/partial" "$state/archives/partial"
  echo "deb [arch=$architecture signed-by=$keyring] $mirror $suite main" >"$state/sources.list"
  options=(-o "Dir::Etc::SourceList=$state/sources.list" -o Dir::Etc::SourceParts=-
    -o "Dir::State::Lists=$state/lists" -o "Dir::State::Status=$installed" -o "Dir::Cache=$state"
    -o "APT::Architecture=$architecture" -o "APT::Architectures=$architecture"
    -o Acquire::Languages=none -o Acquire::Retries=3 -o "APT::Sandbox::User=$(id -un)")
  apt-get "${options[@]}" -qq update --error-on=any
}

fetch_kernel() {
  local suite=$1 flavour=$2 package
  prepare_apt "$suite" "${flavour%-16k}" /dev/null
  package=$(apt-cache "${options[@]}" depends "linux-image-$flavour" | awk '/Depends: linux-image/ { print $2 }')
  (cd "$state" && apt-get "${options[@]}" -qq download "$package")

  # Graphics, sound and the other hardware drivers are most of the package, and no VM here has that hardware.
  dpkg-deb --fsys-tarfile "$state"/*.deb |
    tar -x -C "$work" --wildcards --exclude='*/kernel/sound' --exclude='*/drivers/gpu' \
      --exclude='*/drivers/media' --exclude='*/net/wireless' --exclude='./usr/share'
  rm -r "$state"
  find "$work" -path '*/net/ethernet/*' -type f ! -name 'igb.ko*' ! -name 'e1000e.ko*' -delete
  [ -e "$work/lib" ] || ln -s usr/lib "$work/lib"
  depmod --basedir "$work" "${package#linux-image-}"
}

# For where Debian 12's own will not do: its QEMU has no igb, and its podman-compose no host network.
# And for nginx, whose package would add a service to this machine.
fetch_package() {
  prepare_apt "$1" amd64 /dev/null
  (cd "$state" && apt-get "${options[@]}" -qq download "${@:2}")
  for package in "$state"/*.deb; do dpkg-deb --extract "$package" "$work"; done
  rm -r "$state"
}

# Unpacked only, since this machine cannot run the packages' scripts. So it makes the little that they would.
fetch_root_arm64() {
  prepare_apt trixie arm64 /dev/null
  apt-get "${options[@]}" -qq install --download-only --no-install-recommends base-files base-passwd bash dash \
    busybox-static coreutils diffutils sed util-linux mount kmod nodejs libbpf1 iproute2 ethtool tcpdump openssl nginx curl
  for package in "$state"/archives/base-files_*.deb "$state"/archives/*.deb; do
    dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$work"
  done
  rm -r "$state"
  for file in passwd group; do cp "$work/usr/share/base-passwd/$file.master" "$work/etc/$file"; done
}

bootstrap() {
  local suite=$1 packages=$2
  # Its own mount namespace leaves no /proc mounted in the cache if debootstrap is interrupted.
  unshare --mount debootstrap --variant=minbase --keyring="$keyring" --include="$packages" \
    "$suite" "$work" "$mirror" >"$work.log" 2>&1 ||
    fail "debootstrap failed: $(tail -n 20 "$work.log")"
  rm -f "$work.log" "$work"/var/cache/apt/archives/*.deb
}

# Its tests have no way out, so what they install with apt waits in its cache.
fetch_host() {
  bootstrap "$1" systemd-sysv,dbus,sudo,openssh-server,iproute2,procps,ca-certificates
  chroot "$work" apt-get -qq update --error-on=any
  chroot "$work" apt-get -qq install --download-only libbpf1 bash-completion keepalived nginx curl ngtcp2-client
}

# Copies the Debian 13 root, and downloads what it lacks for these packages into $state/archives.
extend_trixie() {
  cp -a --one-file-system "$(bash "$0" trixie)/." "$work"
  prepare_apt trixie "$(dpkg --print-architecture)" "$work/var/lib/dpkg/status"
  apt-get "${options[@]}" -qq install --download-only --no-install-recommends "$@"
}

fetch_trixie_systemd() {
  extend_trixie systemd libbpf1
  # The first pass unpacks all and configures what it can; systemd must wait for what it pre-depends on.
  unshare --mount --net chroot "$work" sh -ec '
    mount -t proc proc /proc
    install() { dpkg --install --skip-same-version /apt/archives/*.deb; }
    install || install' >"$work.log" 2>&1 || fail "dpkg failed: $(tail -n 20 "$work.log")"
  rm -r "$state" "$work.log"
}

fetch_trixie_compat() {
  extend_trixie haproxy knot knot-dnsutils python3-aioquic golang-go golang-github-lucas-clemente-quic-go-dev
  # Unpacked only: the programs need no set-up, and their packages' scripts would start daemons.
  for package in "$state"/archives/*.deb; do
    dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$work"
    dpkg-deb --show "$package" >>"$work/unpacked-packages"
  done
  ldconfig -r "$work"
  rm -r "$state"
}

case ${1:-} in
  linux-5.10) fetch=(fetch_kernel bullseye amd64) ;;
  linux-6.1) fetch=(fetch_kernel bookworm amd64) ;;
  linux-6.12) fetch=(fetch_kernel trixie amd64) ;;
  linux-arm64 | linux-arm64-16k) fetch=(fetch_kernel trixie "${1#linux-}") ;;
  root-arm64) fetch=(fetch_root_arm64) ;;
  qemu) fetch=(fetch_package bookworm-backports qemu-system-x86) ;;
  nginx) fetch=(fetch_package bookworm nginx libnginx-mod-stream) ;;
  podman-compose) fetch=(fetch_package trixie podman-compose) ;;
  trixie) fetch=(bootstrap trixie 'nginx,curl,ngtcp2-client,ngtcp2-server,iproute2,openssl') ;;
  host-bookworm | host-trixie) fetch=(fetch_host "${1#host-}") ;;
  trixie-compat) fetch=(fetch_trixie_compat) ;;
  trixie-systemd) fetch=(fetch_trixie_systemd) ;;
  bare-12) fetch=(bootstrap bookworm apt) ;;
  bare-13) fetch=(bootstrap trixie apt) ;;
  *)
    echo "Usage: $0 linux-5.10|linux-6.1|linux-6.12|linux-arm64|linux-arm64-16k|root-arm64|qemu|podman-compose|nginx|trixie|trixie-compat|trixie-systemd|bare-12|bare-13|host-bookworm|host-trixie" >&2
    exit 2
    ;;
esac

target=$cache/$1
work=$target.partial
if [ ! -d "$target" ]; then
  mkdir -p "$cache"
  if [[ $1 = trixie* || $1 = bare-* || $1 = host-* ]] && [ "$(id -u)" != 0 ]; then
    exec sudo env "XDG_CACHE_HOME=$(dirname "$cache")" "DEBIAN_MIRROR=${DEBIAN_MIRROR:-}" bash "$0" "$1"
  fi
  exec 9>>"$target.lock"
  flock 9
fi
# Another run may have made it while this one waited for the lock.
if [ ! -d "$target" ]; then
  echo "Fetching Debian's $1 into $target" >&2
  find_mirror
  rm -rf --one-file-system "$work"
  mkdir "$work"
  "${fetch[@]}" >&2
  mv "$work" "$target"
fi
echo "$target"
