#!/usr/bin/env bash
# Runs a Python with XLA's older CPU emitters, which compile in two thirds of the time.
# It is for tests of our own code; training runs, the hunt and the other libraries get XLA's defaults.
#     tests/quick_xla.sh PYTHON ARGUMENTS...
set -euo pipefail
flags="--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
if XLA_FLAGS=$flags JAX_PLATFORMS=cpu "$1" -c "import jax; jax.devices()" 2> /dev/null; then
  export XLA_FLAGS="$flags ${XLA_FLAGS:-}"
else
  echo "This XLA has no $flags, so the tests take longer" >&2
fi
exec "$@"
