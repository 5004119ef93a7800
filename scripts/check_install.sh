#!/usr/bin/env bash
# Installs copjm from a wheel, an sdist and git in turn, and runs each in an empty folder outside the checkout.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m build --outdir "$scratch/dist" "$checkout" > "$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
"$python" -m venv "$scratch/venv"
pip=("$scratch/venv/bin/python" -m pip --quiet --disable-pip-version-check)
copjm=$scratch/venv/bin/copjm
export COPJM_CACHE=$scratch/cache

for source in "$scratch"/dist/*.whl "$scratch"/dist/*.tar.gz "git+file://$checkout"; do
    "${pip[@]}" install "$source"
    cd "$(mktemp -d "$scratch/empty.XXXXXX")"
    for name in study pbc; do
        "$copjm" init "$name"
        "$copjm" run "$name.yaml" > "$name.txt"
        test -s "$name.txt"
        test -s "results/$name/report.html"
        test -s "results/$name/figures/tau.pdf"
    done
    echo "$("$copjm" --version) runs from $(basename "$source")."
    "${pip[@]}" uninstall --yes copjm
done
