#!/usr/bin/env bash
# Reruns every benchmark, one after another. Arguments go to each, such as --device cuda. It takes about an hour.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment benchmarks
failed=()
for script in "$root"/scripts/benchmark_*.py; do
    printf '\n== %s\n' "$(basename "$script")"
    python "$script" "$@" || failed+=("$(basename "$script")")
done
if ((${#failed[@]})); then
    echo "These failed: ${failed[*]}" >&2
    exit 1
fi
