#!/usr/bin/env bash
# Runs the tests. Arguments go to pytest, such as -m slow or --device cuda.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment test
cd "$root"
# The tests' tensors are small: two processes with one thread each beat one process with two.
OMP_NUM_THREADS=1 exec python -m pytest --numprocesses 2 --dist worksteal "$@"
