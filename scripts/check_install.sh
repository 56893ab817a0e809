#!/usr/bin/env bash
# Check that the last commit installs as a wheel and from its git URL, and that each install runs
# the demo and a fit from a CSV outside the checkout, with no extras. Needs the package index.
set -euo pipefail

project=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH

# A clone keeps build products out of the checkout, and uncommitted files out of the wheel.
git clone --quiet "$project" source
cp source/constraints.txt .
cp source/rbf_torch/datasets/volcano.csv all.csv
awk 'NR == 1 || NR % 23 == 0' all.csv > heights.csv

check() {
    echo "== $1"
    rm -rf venv heights.rbf grid.csv grid.nc predicted.csv
    "${PYTHON:-python3}" -m venv venv
    # The pinned torch goes first, so that no other requirement picks a different build of it.
    venv/bin/pip install --quiet --no-compile --constraint constraints.txt torch
    venv/bin/pip install --quiet --no-compile "$1"
    venv/bin/rbf-torch --version
    venv/bin/rbf-torch demo
    venv/bin/rbf-torch fit heights.csv --value elevation -o heights.rbf
    venv/bin/rbf-torch predict heights.rbf all.csv --std -o predicted.csv
    venv/bin/rbf-torch grid heights.rbf --shape 30x20 -o grid.csv
    venv/bin/rbf-torch grid heights.rbf --shape 30x20 -o grid.nc
    test "$(wc -l < grid.csv)" -eq 601
    names_extra plot venv/bin/rbf-torch grid heights.rbf -o map.png
    names_extra tables venv/bin/rbf-torch grid heights.rbf -o grid.xlsx
}

names_extra() {
    local extra=$1 message
    shift
    if message=$("$@" 2>&1) || [[ $message != *"pip install"*"[$extra]"* ]]; then
        echo "Expected '$*' to fail and name the extra '$extra'. It printed: $message" >&2
        exit 1
    fi
    echo "The missing extra '$extra' is named."
}

"${PYTHON:-python3}" -m venv builder
builder/bin/pip wheel --quiet --no-deps --wheel-dir wheels ./source
rm -rf source builder

check wheels/rbf_torch-*.whl
check "git+file://$project"
echo "Both installs work."
