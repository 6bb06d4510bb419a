#!/usr/bin/env bash
# Builds quiclb-xdp_VERSION_ARCHITECTURE.deb from a fresh clone, and prints its path. Either architecture can be built
# on either. Installs the missing Debian packages and compiles, unless --no-build is given.
#
# OUTPUT names another folder than the checkout's. REVISION is added to the version, as in REVISION=+site1.
# DEBFULLNAME and DEBEMAIL name the maintainer, as for Debian's own tools. The project itself has no mail address.
set -euo pipefail
umask 022
output=$(realpath -m "${OUTPUT:-$(dirname "$0")/../..}")
# scripts/build-bpf.sh reads it too, and would put its objects there in place of dist/bpf.
unset OUTPUT
cd "$(dirname "$0")/../.."
. scripts/checkout.sh

if ! command -v dpkg-deb >/dev/null; then
  echo "Building a .deb needs dpkg-deb. Build it on Debian or Ubuntu." >&2
  exit 1
fi
architecture=$(dpkg --print-architecture)
build=true
for word; do
  case $word in
    amd64 | arm64) architecture=$word ;;
    --no-build) build=false ;;
    *) echo "Usage: $0 [amd64|arm64] [--no-build]" >&2 && exit 2 ;;
  esac
done
cpu=${architecture/amd64/x64}

use_node
if $build; then
  bash scripts/setup.sh build >&2
  build_checkout >&2
fi
node_folder=$(bash scripts/fetch-node.sh "$architecture")
version=$(node -p 'require("./package.json").version')${REVISION:-}
# One commit gives the same file, whenever it is built.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
lib=$root/usr/lib/quiclb-xdp
share=$root/usr/share
doc=$share/doc/quiclb-xdp

add_program() {
  mkdir -p "$lib" "$root/usr/bin"
  # By the sources' names, because tsc leaves the output of a deleted one in dist.
  { find src -name '*.ts' -printf 'dist/%P\n' | sed 's/ts$/js/' && find bpf -name '*.bpf.c' -printf 'dist/bpf/%f\n' | sed 's/c$/o/'; } |
    xargs cp --parents -t "$lib"
  cp -r package.json schema "$lib"
  cp "$node_folder/bin/node" "$lib"
  # Debian's tools would take its #! line for a need of Debian's Node.
  sed -i '1c//' "$lib/dist/cli/main.js"
  cp packaging/deb/quiclb-xdp "$root/usr/bin"
}

add_dependencies() {
  cp package-lock.json "$lib"
  # --cpu chooses koffi's binary.
  npm ci --prefix "$lib" --omit=dev --include=optional --os=linux --cpu="$cpu" --ignore-scripts --no-bin-links \
    --prefer-offline --no-audit --no-fund --loglevel=error >&2
  rm "$lib/package-lock.json"
  # npm passes over an optional package that it cannot fetch.
  if [ ! -f "$lib/node_modules/@koromix/koffi-linux-$cpu/linux_$cpu/koffi.node" ]; then
    echo "npm did not install @koromix/koffi-linux-$cpu. That needs the registry, and npm 10.2 or later." >&2
    exit 1
  fi
}

# Leaves of the dependencies only what Node loads. Their licences are in the copyright file.
trim_dependencies() {
  rm -r "$lib"/node_modules/@koromix/*/musl_* "$lib"/node_modules/koffi/{cnoke.cjs,src/koffi/src/trampolines.cjs}
  find "$lib/node_modules" -type f \( -name '.*' -o ! -regex '.*\.\([cm]?js\|json\|node\)' \) -delete
  find "$lib/node_modules" -type d -empty -delete
}

add_units() {
  mkdir -p "$root/usr/lib/systemd" "$root/etc/quiclb-xdp"
  cp -r systemd "$root/usr/lib/systemd/system"
  local fork
  for fork in angie openresty; do
    mkdir "$root/usr/lib/systemd/system/$fork.service.d"
    ln -s ../nginx.service.d/quiclb-xdp-stamp.conf "$root/usr/lib/systemd/system/$fork.service.d/"
  done
  install -D packaging/deb/default "$root/etc/default/quiclb-xdp"
}

add_manual() {
  mkdir -p "$doc" "$share"/{quiclb-xdp,man/man8,bash-completion/completions,zsh/vendor-completions}
  cp -r README.md CHANGELOG.md docs examples "$doc"
  cp -r --parents packaging/{container,kubernetes} "$doc"
  mv "$doc/examples/monitoring" "$share/quiclb-xdp"
  ln -s ../../../quiclb-xdp/monitoring "$doc/examples/monitoring"
  ln -s ../../../lib/quiclb-xdp/schema "$doc/schema"
  ln -s copyright "$doc/LICENSE"
  node --import tsx packaging/man-page.ts | gzip -9n >"$share/man/man8/quiclb-xdp.8.gz"
  SHELL=bash node dist/cli/main.js completion >"$share/bash-completion/completions/quiclb-xdp"
  # yargs' script is for .zshrc. As an autoloaded function it must also answer the call that loads it.
  { SHELL=zsh node dist/cli/main.js completion && echo '_quiclb-xdp_yargs_completions "$@"'; } \
    >"$share/zsh/vendor-completions/_quiclb-xdp"
}

add_copyright() {
  local manifest
  {
    cat LICENSE
    printf '\nOn Debian, the text of the GPL is in /usr/share/common-licenses/GPL-2.\n'
    printf '\n\n==== Node.js, in /usr/lib/quiclb-xdp/node\n\n'
    cat "$node_folder/LICENSE"
    find "$lib/node_modules" -regex '.*/node_modules/\(@[^/]*/\)?[^/]*/package.json' | LC_ALL=C sort | while read -r manifest; do
      # shellcheck disable=SC2016 # JavaScript
      node -p 'const { name, version, license } = require(process.argv[1]); `\n\n==== ${name} ${version}: ${license}\n`' "$manifest"
      find "$(dirname "$manifest")" -maxdepth 1 -iname 'licen[cs]e*' -exec cat {} +
    done
  } >"$doc/copyright"
}

add_control() {
  local maintainer=${DEBFULLNAME:-The quiclb-xdp authors}
  printf 'quiclb-xdp (%s) stable; urgency=medium\n\n  * %s\n\n -- %s <%s>  %s\n' "$version" \
    'What an upgrade needs is in CHANGELOG.md.' "$maintainer" "${DEBEMAIL:-}" "$(date -uR -d "@$SOURCE_DATE_EPOCH")" |
    gzip -9n >"$doc/changelog.gz"
  install -D packaging/deb/lintian-overrides "$share/lintian/overrides/quiclb-xdp"

  mkdir "$root/DEBIAN"
  cp packaging/deb/{postinst,prerm,postrm} "$root/DEBIAN"
  sed -e "s/@VERSION@/$version/; s/@ARCHITECTURE@/$architecture/" \
    -e "s/@SIZE@/$(find "$root/usr" -type f -printf '%k\n' | awk '{ sum += $1 } END { print sum }')/" \
    packaging/deb/control >"$root/DEBIAN/control"
  echo "Maintainer: $maintainer${DEBEMAIL:+ <$DEBEMAIL>}" >>"$root/DEBIAN/control"
  echo /etc/default/quiclb-xdp >"$root/DEBIAN/conffiles"
  (cd "$root" && find usr -type f -print0 | LC_ALL=C sort -z | xargs -0 md5sum >DEBIAN/md5sums)
}

set_modes() {
  chmod -R a-x,u=rwX,go=rX "$root"
  chmod +x "$lib/node" "$root/usr/bin/quiclb-xdp" "$root"/DEBIAN/{postinst,prerm,postrm}
}

add_program
add_dependencies
add_units
add_manual
add_copyright
trim_dependencies
add_control
set_modes

file=$output/quiclb-xdp_${version}_$architecture.deb
mkdir -p "$output"
# Higher levels take minutes over Node, and save a few megabytes.
DPKG_DEB_COMPRESSOR_LEVEL=${DPKG_DEB_COMPRESSOR_LEVEL:-1} dpkg-deb --root-owner-group -Zxz --build "$root" "$file" >/dev/null
echo "$file"
