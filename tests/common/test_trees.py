import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import select


def test_flags_choose_rows_and_not_columns():
    ones, others = (np.ones(2), np.ones((2, 2))), (np.full(2, np.inf), np.full((2, 2), np.nan))
    vector, matrix = select(np.array([True, False]), ones, others)
    np.testing.assert_array_equal(vector, [1, np.inf])
    np.testing.assert_array_equal(matrix, [[1, 1], [np.nan, np.nan]])


def test_one_flag_costs_one_operation_for_each_leaf_that_differs():
    def choose(flag, shared, a, b):
        chosen = select(flag, (shared, a), (shared, b))
        assert chosen[0] is shared
        return chosen

    assert len(jax.make_jaxpr(choose)(True, *jnp.ones((3, 2, 2))).eqns) == 1
