"""The program that the nonlinear benchmark gives its peers is the problem that we solve."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import turbompc_gym as tg


@pytest.mark.slow
def test_the_peers_reach_our_cost(tmp_path):
    from nonlinear_peers import SETTINGS, StagewiseProgram

    problem = tg.Problem(
        horizon=5,
        state_dim=2,
        control_dim=1,
        dynamics=tg.euler(lambda x, u, p, t: jnp.array([x[1], u[0] - jnp.sin(x[0])]), 0.3),
        cost=lambda x, u, p, t: (x[0] - p["reference"][t]) ** 2 + 0.01 * u @ u,
        terminal_cost=lambda x, u, p, t: x @ x + u @ u,
        constraints=[tg.control_bounds(-1.0, 1.0), tg.state_bounds(upper=0.4, slack_weight=10.0)],
    )
    inputs = tg.Inputs(np.zeros(2), {"reference": np.linspace(0.0, 2.0, 6)})
    ours = tg.solve(problem, inputs.x0, inputs.params)
    assert ours.status == tg.Status.SOLVED and ours.slacks.any()

    program = StagewiseProgram(problem, inputs.params)
    arguments = program.arguments(inputs, tg.Guess(np.zeros((6, 2)), np.zeros((6, 1))))
    for name, (settings, *_) in SETTINGS.items():
        peer = program.solver(name, settings, tmp_path / "stages.so")
        assert_allclose(float(peer(**arguments)["f"]), ours.cost, rtol=1e-5)
