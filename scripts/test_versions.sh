#!/usr/bin/env bash
# Runs the tests with every dependency at the lowest version that pyproject.toml allows, and then on the newest Python.
#
#     scripts/test_versions.sh [OLDEST_PYTHON [NEWEST_PYTHON]]
#
# Each is an interpreter's path, or a version for uv to fetch.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python3 -m venv "$scratch/tools"
"$scratch/tools/bin/pip" install -q uv
uv=$scratch/tools/bin/uv

python3 -c '
import tomllib
for line in tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]:
    print(line.replace(">=", "==", 1))' > "$scratch/floors.txt"

# The peers need newer libraries than lpmdp does, so their tests skip here.
run_tests() {
    "$uv" venv -q --clear --python "$1" "$scratch/venv"
    "$uv" pip install -q --python "$scratch/venv" -e . hypothesis pytest pytest-xdist odfpy xlwt "${@:2}"
    "$scratch/venv/bin/pytest" -q -n 2
}
status=0
run_tests "${1:-3.11}" -r "$scratch/floors.txt" || status=1
run_tests "${2:-3.14}" || status=1
exit $status
