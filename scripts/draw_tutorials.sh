#!/usr/bin/env bash
# Redraws the pictures of the tutorials that are named, such as photograph, or of all. A palette keeps the files small.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment arviz
tutorials=$root/docs/tutorials
(($#)) || set -- $(basename -s .py "$tutorials"/*.py)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
shrink='import sys, PIL.Image; PIL.Image.open(sys.argv[1]).convert("RGB").quantize(method=1).save(sys.argv[2], optimize=True)'
for name in "$@"; do
    python "$tutorials/$name.py"
    python -c "$shrink" "$name.png" "$tutorials/$name.png"
done
