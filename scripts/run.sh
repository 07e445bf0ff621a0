#!/usr/bin/env bash
# Runs the main job. Arguments are Hydra overrides, such as data.path=photo.png.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment
exec torchssim "$@"
