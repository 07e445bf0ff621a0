#!/usr/bin/env bash
# Runs the contract suites on a second device: simulated (the default), or cuda. Further arguments go to pytest.
set -euo pipefail
device=${1:-simulated}
cd "$(dirname "${BASH_SOURCE[0]}")/.."
exec scripts/test.sh --device "$device" "${@:2}" tests/test_devices.py tests/test_engines.py tests/*/test_*contract.py
