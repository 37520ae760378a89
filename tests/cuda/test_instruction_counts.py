"""The fused kernel's PTX, interpreted: its answer, and the float64 instructions that it issues."""

import pytest
from gpu_counts import checked_run, warm_qp
from ptx.block import total
from ptx.fused import FusedKernel

pytestmark = pytest.mark.cuda

# Half of what the kernel issued with linalg/cholesky.hpp, at commit 21b0851.
MOST_FLOAT64, MOST_CONTRACTED = 13_049, 8_854


def test_a_warm_linear_qp_has_the_cpus_answer_within_its_float64_budget():
    case = warm_qp("linear")
    counts = total(checked_run(FusedKernel(), case, threads=32).counts.values())
    pivots = (case.layout.horizon + 1) * case.layout.variables - case.layout.pinned
    assert pivots <= counts.divisions < counts.contracted
    assert counts.float64 <= MOST_FLOAT64
    assert counts.contracted <= MOST_CONTRACTED
