# What the scripts that work from a fresh clone share. They source it, from the top of the checkout.
# shellcheck shell=bash

export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache}

# Where Node is missing or too old, as Debian 12's own is, puts a cached one on this script's PATH.
use_node() {
  local folder
  if command -v npm >/dev/null && node -e 'process.exit(+(parseInt(process.versions.node) < 20))' 2>/dev/null; then
    return
  fi
  folder=$(bash scripts/fetch-node.sh)
  PATH=$folder/bin:$PATH
}

build_checkout() {
  if [ node_modules/.package-lock.json -nt package-lock.json ]; then
    npm run --silent build
  else
    echo "Installing this project's npm packages into ./node_modules, and building into ./dist" >&2
    npm ci --include=dev --no-audit --no-fund --loglevel=error
  fi
}

# Puts Node and the tools on the PATH, and sets `as_root` to the words that run a command as root.
# shellcheck disable=SC2034 # the caller uses as_root
prepare_to_test() {
  use_node
  export PATH=$PWD/node_modules/.bin:$PATH:/usr/sbin:/sbin
  as_root=()
  [ "$(id -u)" != 0 ] || return 0
  echo "The tests load BPF programs and make network namespaces, so they use sudo."
  sudo -v
  # sudo would drop the variables that the tests read.
  as_root=(sudo env "PATH=$PATH")
  local name
  for name in XDG_CACHE_HOME CI DEBIAN_MIRROR SCREENSHOTS "${!QUICLB_@}" "${!PROPERTY_@}" "${!SITE_@}"; do
    [ -z "${!name:-}" ] || as_root+=("$name=${!name}")
  done
}
