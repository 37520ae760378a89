import numpy as np
import pytest

import turbompc_gym as tg
from turbompc_gym.common.arguments import check_between, float_array, positive_number, whole_number


@pytest.mark.parametrize("value", [True, "3", None, [3]])
def test_a_wrong_type_is_a_type_error_in_the_solver_and_a_value_error_in_a_task(value):
    for name in ("max_iterations", "tolerance"):
        with pytest.raises(TypeError, match=name):
            tg.Options(**{name: value})
    for name in ("state_dim", "u_max"):
        with pytest.raises(ValueError, match=name):
            tg.make_task("linear", **{name: value})


def test_an_integer_may_lie_on_its_limits_and_is_no_float():
    assert [whole_number("n", np.int8(n), 2, 4) for n in (2, 4)] == [2, 4]
    for value in (1, 5, 3.0):
        with pytest.raises(ValueError, match="n must be"):
            whole_number("n", value, 2, 4)


@pytest.mark.parametrize("value", [-1e-300, np.inf, -np.inf, np.nan])
@pytest.mark.parametrize("or_zero", [False, True])
def test_a_positive_number_is_finite(value, or_zero):
    with pytest.raises(ValueError, match="0 and finite"):
        positive_number("mass", value, or_zero=or_zero)


@pytest.mark.parametrize("zero", [0, 0.0, -0.0])
def test_a_limit_is_outside_its_range_unless_it_is_asked_for(zero):
    assert positive_number("gust", zero, or_zero=True) == 0
    with pytest.raises(ValueError, match="above 0"):
        positive_number("mass", zero)
    with pytest.raises(ValueError, match="below 0"):
        check_between("share", zero, -1, 0, or_equal=True)


def test_an_array_is_checked_for_numbers_shape_and_finiteness():
    assert float_array("x", [1, np.inf], (), (2,), finite=False).tolist() == [1, np.inf]
    for value, message in (("a", "numbers"), ([1], r"\(\) or \(2,\)"), (np.nan, "not finite")):
        with pytest.raises(ValueError, match=message):
            float_array("x", value, (), (2,))
    with pytest.raises(TypeError, match="numbers"):
        tg.control_bounds("a", 1.0)


def test_an_unknown_argument_is_refused_where_none_is_known():
    with pytest.raises(ValueError, match="'mass'; there are none"):
        tg.make_task("point-mass", mass=1)
