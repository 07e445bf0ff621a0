#!/usr/bin/env bash
# Builds the wheel from the committed files, installs it away from the checkout, and runs the main job from an empty
# folder. The new environment borrows the dependencies of the project's own, and nothing else of it.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/source" "$work/empty"
git -C "$root" archive HEAD | tar -x -C "$work/source"
python -m pip wheel --quiet --no-deps --wheel-dir "$work" "$work/source"

(cd "$work/source" && find torchssim conf experiments -type f | sed -E 's,^(conf|experiments)/,torchssim/&,' | sort) >"$work/wanted"
python -c 'import sys, zipfile; print(*zipfile.ZipFile(sys.argv[1]).namelist(), sep="\n")' "$work"/*.whl | sort >"$work/found"
if comm -23 "$work/wanted" "$work/found" | grep .; then
    echo "The wheel lacks these files; see the packages in pyproject.toml." >&2
    exit 1
fi

packages='import sysconfig; print(sysconfig.get_path("purelib"))'
python -m venv "$work/venv"
"$work/venv/bin/python" -m pip install --quiet --no-deps "$work"/*.whl
python -c "$packages" >"$("$work/venv/bin/python" -c "$packages")/dependencies.pth"
cd "$work/empty"
"$work/venv/bin/python" -c 'import sys, torchssim; sys.exit(not torchssim.__file__.startswith(sys.prefix))'
"$work/venv/bin/torchssim" --help >/dev/null
"$work/venv/bin/torchssim" compile=false progress=false prior.weight=11 method=primal_dual hydra.run.dir=out
"$work/venv/bin/python" -c 'import json, sys; sys.exit(json.load(open("out/metrics.json"))["psnr"] < 30)'
echo "The wheel works."
