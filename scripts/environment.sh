# Sourced by the other scripts. `use_environment [extras]` makes or reuses the virtual environment, installs the
# project into it with those extras, and puts it first on PATH.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
    local candidate
    for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11 python3.14 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "torchssim needs Python 3.11 or later; set PYTHON to such an interpreter." >&2
    return 1
}

use_environment() {
    local extras=${1:-} venv=${TORCHSSIM_VENV:-$root/.venv} python
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        echo "Making a virtual environment in $venv" >&2
        "$python" -m venv "$venv"
    fi
    venv=$(cd "$venv" && pwd)

    # The stamp says which checkout is installed, with which requirements, and then lists the sets of extras.
    local stamp=$venv/.torchssim-installed identity
    identity="$root $(cksum <"$root/pyproject.toml")"
    if [ "$(head -n 1 "$stamp" 2>/dev/null)" != "$identity" ]; then
        echo "$identity" >"$stamp"
    fi
    if ! tail -n +2 "$stamp" | grep -q "^installed .*$extras"; then
        echo "Installing torchssim${extras:+ with the extras $extras}; the first time takes a few minutes." >&2
        "$venv/bin/python" -m pip install --quiet --editable "$root${extras:+[$extras]}" >&2
        echo "installed $extras" >>"$stamp"
    fi
    export PATH=$venv/bin:$PATH
}
