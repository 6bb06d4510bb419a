#!/usr/bin/env bash
# Installs what one machine of the lab needs, on Debian 13. Run as root.
set -euo pipefail
cd "$(dirname "$0")/../.."

case ${1:-} in
  balancer)
    bash scripts/setup.sh lab-balancer build
    npm ci --no-audit --no-fund
    ;;
  server | client) bash scripts/setup.sh "lab-$1" ;;
  *)
    echo "Usage: $0 balancer|server|client" >&2
    exit 2
    ;;
esac
