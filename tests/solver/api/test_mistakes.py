"""A probable mistake in a function gets one warning, and a certain one an error. Both name it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import turbompc_gym as tg
from turbompc_gym.solver import blank_solution

pytestmark = pytest.mark.filterwarnings("error")

SHORT, LONG = jnp.arange(4.0), jnp.arange(10.0)


def add(x, u, p, t):
    return x + u


def effort(x, u, p, t):
    return u @ u


def problem(**changes):
    return tg.Problem(10, 1, 1, **{"dynamics": tg.discrete(add), "cost": effort} | changes)


def trace(problem, params=None):
    """The first step of every solve, on any back end."""
    return jax.eval_shape(lambda: blank_solution(problem, 0.0, params))


def tracking(target):
    def tracks(x, u, p, t):
        return jnp.sum((u - target(x, p, t)) ** 2)

    return problem(cost=tracks)


OUT_OF_RANGE = {
    r"reads index 4 .* \(4,\) at stage 4": lambda x, p, t: SHORT[t],
    r"reads index 2 on axis 0 .* \(1,\), which": lambda x, p, t: x[2],
    r"reads index -3 ": lambda x, p, t: x[-3],
    r"reads index 10 .* at stage 9": lambda x, p, t: LONG[t + 1],
    r"reads index 4 .* at stage 8": lambda x, p, t: SHORT[t // 2],
    r"reads index 3 on axis 1 .* at stage 3": lambda x, p, t: p["table"][:, t],
    r"reads index 10 .* at stage 7": lambda x, p, t: LONG[t + p["offset"]],
    r"reads index 10 .* at stage 8": lambda x, p, t: jax.lax.dynamic_slice(LONG, (t,), (3,)),
    r"reads index 1 ": lambda x, p, t: x[np.array([0, 1])],
    r"reads index 10 .* at stage 6": lambda x, p, t: jax.vmap(lambda k: LONG[t + k])(np.arange(5)),
    r"writes index 5 ": lambda x, p, t: x.at[5].set(1.0),
    r"reads index 4 .* at stage 4,": lambda x, p, t: jax.lax.fori_loop(
        0, 2, lambda i, y: y + SHORT[t], x
    ),
    r"reads index 5 .* at stage 5": lambda x, p, t: jax.lax.cond(
        t > 4, lambda: SHORT[t], lambda: 0.0
    ),
}
IN_RANGE = [
    lambda x, p, t: LONG[t] + LONG[t - 1] + x[-1],
    lambda x, p, t: SHORT[jnp.minimum(t, 3)] + SHORT[t % 4] + jnp.take(SHORT, t, mode="clip"),
    lambda x, p, t: jax.vmap(lambda k: jnp.take(SHORT, t + k, mode="clip"))(np.arange(5)),
    lambda x, p, t: jnp.where(t < 4, SHORT[t], 0.0),
    lambda x, p, t: jax.lax.cond(t < 4, lambda: SHORT[t], lambda: 0.0),
    lambda x, p, t: jnp.interp(x, SHORT, SHORT) + jnp.interp(t, SHORT, SHORT) + jnp.sort(x),
]
PARAMS = {"table": np.ones((2, 3)), "offset": 3}


@pytest.mark.parametrize("message", OUT_OF_RANGE)
def test_an_index_out_of_range_is_told_once(message):
    faulty = tracking(OUT_OF_RANGE[message])
    with pytest.warns(UserWarning, match=rf"^cost \(tracks, test_mistakes.py:\d+\) {message}"):
        trace(faulty, PARAMS)
    trace(faulty, PARAMS | {"another": 1.0})


@pytest.mark.parametrize("target", IN_RANGE)
def test_an_index_that_stays_in_range_or_is_discarded_is_not_told(target):
    assert trace(tracking(target), PARAMS).controls.shape == (11, 1)


def rows(*arguments, **keywords):
    return {"constraints": [tg.Constraint(*arguments, **keywords)]}


def looks_up(x, u, p, t):
    return LONG[t] * u[0]


PROBABLE = {
    r"terminal_cost \(looks_up.* index 10": {"terminal_cost": looks_up},
    r"constraints\[0\] \(looks_up.* at stage 10": rows(looks_up, 0.0),
    r"dynamics.* at stage 9": {"dynamics": tg.trapezoid(lambda x, u, p, t: LONG[t] * u, 0.1)},
    r"dynamics.* at stage 4": {"dynamics": tg.rk4(add, lambda p, t: SHORT[t])},
    r"bound of constraints\[0\].* at stage 4": rows(effort, upper=lambda p, t: SHORT[t]),
    r"constraints\[0\].* returns a boolean": rows(lambda x, u, p, t: u[0] >= -0.1),
    r"\(floor\).* returns a boolean": rows(
        lambda x, u, p, t: jnp.array([x[0], u[0] >= 0]), 1.0, name="floor"
    ),
    r"only a boolean or an integer sets": rows(
        lambda x, u, p, t: 2 * jnp.where(u > 0, 1.0, 0.0) - 1, 0.0
    ),
    r"constraints\[0\] \(effort.* has no bound": rows(effort),
    r"\(state bounds\) has no bound": {"constraints": [tg.state_bounds(slack_weight=1.0)]},
    r"cost.* returns a boolean": {"cost": lambda x, u, p, t: u[0] > 0},
}


@pytest.mark.parametrize("message", PROBABLE)
def test_a_probable_mistake_is_told_at_the_line_that_solves(message):
    with pytest.warns(UserWarning, match=message) as told:
        trace(problem(**PROBABLE[message]))
    assert [warning.filename for warning in told] == [__file__]


def test_a_constraint_that_a_comparison_only_switches_is_not_told():
    def switched(x, u, p, t):
        return jnp.array([(x[0] > 0) * u[0], jnp.where(t > 3, x[0], 0.0), jax.nn.relu(u[0]), t > 3])

    assert trace(problem(**rows(switched, 0.0))).multipliers.shape == (11, 4)


def test_bounds_that_are_switched_off_and_tables_that_cover_their_stages_are_not_told():
    constraints = [tg.control_bounds(-np.inf, np.inf), tg.Constraint(looks_up, 0.0, stages=[9])]
    assert trace(problem(constraints=constraints)).multipliers.shape == (11, 2)


CERTAIN = {
    r"cost \(tracks.*jnp.asarray\(table\)\[t\]": lambda: trace(
        tracking(lambda x, p, t: np.ones(11)[t])
    ),
    r"cost \(tracks.*or a list": lambda: trace(tracking(lambda x, p, t: [1.0, 2.0][t])),
    r"cost \(tracks.*jnp.where": lambda: trace(tracking(lambda x, p, t: 1 if x[0] > 0 else 0)),
    r"cost \(tracks.*close over": lambda: jax.jit(trace)(
        tracking(lambda x, p, t: 1 if p["eco"] else 0), {"eco": True}
    ),
    r"cost \(tracks.*range": lambda: jax.jit(trace)(tracking(lambda x, p, t: sum(range(p))), 3),
    r"dt \(<lambda>.* must be a function of \(p, t\)": lambda: trace(
        problem(dynamics=tg.rk4(add, lambda t: 0.1))
    ),
    r"dt \(<lambda>.* must return one number": lambda: trace(
        problem(dynamics=tg.euler(add, lambda p, t: LONG))
    ),
    r"the dynamics \(<lambda>.* of \(x, u, p, t\)": lambda: trace(
        problem(dynamics=tg.rk4(lambda x, u: u, 0.1))
    ),
    r"coupling_cost \(effort.* of \(x, u, x_next, u_next, p, t\)": lambda: trace(
        problem(coupling_cost=effort)
    ),
    r"upper of constraints\[0\] \(add.* of \(p, t\)": lambda: trace(
        problem(**rows(effort, 0.0, add))
    ),
    r"terminal_cost \(<lambda>.* returns None": lambda: trace(
        problem(terminal_cost=lambda x, u, p, t: None)
    ),
}


@pytest.mark.parametrize("message", CERTAIN)
def test_an_error_names_the_function_and_the_cure(message):
    with pytest.raises((TypeError, ValueError), match=message):
        CERTAIN[message]()


def test_the_users_own_error_keeps_its_type_and_gains_the_functions_name():
    with pytest.raises(KeyError, match=r"raised by cost \(tracks"):
        trace(tracking(lambda x, p, t: sum(range(p["count"])) * p["typo"]), {"count": 2})


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_a_problem_too_large_to_index_is_refused_before_it_is_traced(backend):
    def never(x, u, p, t):
        raise AssertionError

    huge = tg.Problem(100_000, 1000, 1, tg.discrete(never), never)
    with pytest.raises(ValueError, match=r"horizon 100,000 and 1001 states and controls"):
        tg.solve(huge, np.zeros(1000), options=tg.Options(backend=backend))
