#!/usr/bin/env bash
# Builds the API reference from the docstrings, into build/api or the folder given.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment docs
exec python -m pdoc --docformat google --no-show-source --output-directory "${1:-$root/build/api}" torchssim torchssim.training
