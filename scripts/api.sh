#!/usr/bin/env bash
# Builds the API reference alone, with pdoc, into build/api or the folder given. site.sh builds the whole manual.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment docs
exec python "$root/scripts/api.py" "${1:-$root/build/api}"
