#!/usr/bin/env bash
# Fetches parts of other Debian releases for the tests, once, and prints the folder that holds them.
#
#   fetch-debian.sh linux-5.10|linux-6.1|linux-6.12   a kernel and its modules, unpacked
#   fetch-debian.sh trixie                            a Debian 13 root with HTTP/3 peers (uses sudo)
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

# Asks apt, with lists of its own, so that the release's signature is checked.
fetch_kernel() {
  local suite=$1 state=$work/apt package
  mkdir -p "$state/lists/partial"
  echo "deb [arch=amd64 signed-by=$keyring] $mirror $suite main" >"$state/sources.list"
  local options=(-o "Dir::Etc::SourceList=$state/sources.list" -o Dir::Etc::SourceParts=-
    -o "Dir::State::Lists=$state/lists" -o Dir::State::Status=/dev/null -o "Dir::Cache=$state"
    -o Acquire::Languages=none -o Acquire::Retries=3 -o "APT::Sandbox::User=$(id -un)")
  apt-get "${options[@]}" -qq update --error-on=any
  package=$(apt-cache "${options[@]}" depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2 }')
  (cd "$state" && apt-get "${options[@]}" -qq download "$package")

  # Graphics, sound and the other hardware drivers are most of the package, and no VM here has that hardware.
  dpkg-deb --fsys-tarfile "$state"/*.deb |
    tar -x -C "$work" --wildcards --exclude='*/kernel/sound' --exclude='*/drivers/gpu' \
      --exclude='*/drivers/media' --exclude='*/net/wireless' --exclude='*/net/ethernet' --exclude='./usr/share'
  rm -r "$state"
  [ -e "$work/lib" ] || ln -s usr/lib "$work/lib"
  depmod --basedir "$work" "${package#linux-image-}"
}

fetch_trixie() {
  # Its own mount namespace leaves no /proc mounted in the cache if debootstrap is interrupted.
  unshare --mount debootstrap --variant=minbase --keyring="$keyring" \
    --include=nginx,curl,ngtcp2-client,ngtcp2-server,iproute2,openssl trixie "$work" "$mirror" >"$work.log" 2>&1 ||
    fail "debootstrap failed: $(tail -n 20 "$work.log")"
  rm -f "$work.log" "$work"/var/cache/apt/archives/*.deb
}

case ${1:-} in
  linux-5.10) fetch=(fetch_kernel bullseye) ;;
  linux-6.1) fetch=(fetch_kernel bookworm) ;;
  linux-6.12) fetch=(fetch_kernel trixie) ;;
  trixie) fetch=(fetch_trixie) ;;
  *)
    echo "Usage: $0 linux-5.10|linux-6.1|linux-6.12|trixie" >&2
    exit 2
    ;;
esac

target=$cache/$1
work=$target.partial
if [ ! -d "$target" ]; then
  mkdir -p "$cache"
  if [ "$1" = trixie ] && [ "$(id -u)" != 0 ]; then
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
