#!/usr/bin/env bash
# Installs the last commit from its git URL, as a user would, and trains outside the checkout.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$checkout/.venv/bin/python" -m venv plain

git clone --quiet -c core.symlinks=false "$checkout" without-symlinks
if "$checkout/.venv/bin/cmake" -S without-symlinks/native -B refused > refusal 2>&1 \
  || ! grep --quiet "core.symlinks=true" refusal; then
  echo "A checkout without symlinks must be refused, with the cure" >&2
  exit 1
fi

plain/bin/python -m pip wheel --quiet --no-deps "git+file://$checkout" \
  --config-settings cmake.define.TURBOMPC_INSTRUCTION_SETS=baseline \
  --config-settings cmake.define.CMAKE_CXX_FLAGS_RELEASE=-O1 # it builds in half the time
plain/bin/python -m pip install --quiet --no-compile turbompc_gym-*.whl
plain/bin/python -c "import importlib.resources as r; r.files('turbompc_gym').joinpath('py.typed').read_bytes()"
export XDG_CACHE_HOME=$scratch/cache
plain/bin/turbompc-gym train point-mass --steps 20 --out run
plain/bin/turbompc-gym eval run
plain/bin/turbompc-gym export run --out controller
c++ -std=c++17 -fsyntax-only controller/*.cpp
plain/bin/python -c "from turbompc_gym.solver.compiler.gpu import images; images._headers()"
