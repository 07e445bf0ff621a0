#!/usr/bin/env bash
# Builds the manual, the tutorials and the API reference as a site, into build/site or the folder given.
# It fails on a broken link or reference.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment docs
site=${1:-$root/build/site}
# Sphinx warns only of the pages that it reads, so it gets no cache.
cache=$(mktemp -d)
trap 'rm -rf "$cache"' EXIT
python -m sphinx --quiet --fail-on-warning --conf-dir "$root/docs/site" --doctree-dir "$cache" "$root" "$site"
echo "Open $site/index.html"
