#!/usr/bin/env bash
# Runs the solver's and the tasks' quick tests on this machine's newest Python, with the newest JAX.
# NEWEST_PYTHON names an interpreter, in place of those on PATH and of pyenv. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
oldest_minor=12 # JAX's releases after 0.10 do not install on Python 3.11
venv=.venv-newest

candidates() {
  if [[ -n ${NEWEST_PYTHON:-} ]]; then
    echo "$NEWEST_PYTHON"
    return
  fi
  compgen -c python3 | grep -E '^python3(\.[0-9]+)?$' | sort -u
  compgen -G "${PYENV_ROOT:-$HOME/.pyenv}/versions/3*/bin/python3"
}

# Prints the version and the path of an interpreter that can install and build the package.
probe='
import ensurepip, os, sys, sysconfig
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert sys.version_info >= (3, int(sys.argv[1])) and not sysconfig.get_config_var("Py_GIL_DISABLED")
assert os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
print(sys.version.split()[0], sys.executable)'

read -r version python < <(
  set +e # a pyenv shim on PATH fails unless its version is selected
  candidates | while read -r each; do "$each" -c "$probe" $oldest_minor 2> /dev/null; done \
    | sort --version-sort | tail -n 1
) || {
  echo "The newest JAX was NOT tested: it needs Python 3.$oldest_minor or later, with venv and its" \
    "C headers. Put one on PATH, install one with pyenv, or set NEWEST_PYTHON." >&2
  exit 1
}

if [[ $("$venv/bin/python" --version 2> /dev/null) != "Python $version" ]]; then
  "$python" -m venv --clear "$venv"
fi
# Python compiles the modules that the tests import, which are few of those that pip would compile.
"$venv/bin/python" -m pip install --quiet --no-compile --upgrade jax jaxlib --editable '.[test]' \
  --config-settings cmake.define.TURBOMPC_INSTRUCTION_SETS=baseline \
  --config-settings cmake.define.CMAKE_CXX_FLAGS_RELEASE=-O1 # it builds in half the time
"$venv/bin/python" -c "import jax; print('Python $version, JAX', jax.__version__)"
pytest=("$venv/bin/python" -m pytest -q -n 2 --dist loadfile)
# The solver's tests spend their time compiling, and little of it running.
# Those of the numerical methods are left out, since they use nothing of JAX's that the others do not.
export JAX_DISABLE_MOST_OPTIMIZATIONS=1
tests/quick_xla.sh "${pytest[@]}" "$@" tests/solver/{api,compiler,transcription} \
  tests/solver/nlp/test_{cases,larger_models}.py
unset JAX_DISABLE_MOST_OPTIMIZATIONS
"${pytest[@]}" "$@" tests/{common,envs}
