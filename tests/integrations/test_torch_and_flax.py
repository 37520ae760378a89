"""The libraries are imported inside the tests, so that collection needs none of them."""

import copy

import jax
import numpy as np
import pytest

import turbompc_gym as tg

pytestmark = pytest.mark.integration

# u = -q x / (1 + q), within |u| <= 1.
PROBLEM = tg.Problem(
    horizon=1,
    state_dim=1,
    control_dim=1,
    dynamics=tg.discrete(lambda x, u, p, t: x + u),
    cost=lambda x, u, p, t: p["q"] * (x + u) @ (x + u) + u @ u,
    constraints=[tg.control_bounds(-1.0, 1.0)],
)
TIGHT = tg.Options(tolerance=1e-11)


def solve_all(starts, params, guess=None):
    return jax.vmap(lambda x, plan: tg.solve(PROBLEM, x, params, plan, options=TIGHT))(
        starts, guess
    )


@pytest.fixture(scope="module")
def torch():
    import torch

    return torch


@pytest.fixture(scope="module")
def layer():
    from turbompc_gym.integrations.torch import TorchFunction

    return TorchFunction(solve_all)


def tensors(torch, starts, dtype):
    return [torch.tensor(x, dtype=dtype, requires_grad=True) for x in (starts, 3.0)]


def test_their_finite_differences_agree(torch, layer):
    def outputs(x, q):
        solution = layer(x, {"q": q})
        return solution.controls, solution.states, solution.cost

    assert torch.autograd.gradcheck(outputs, tensors(torch, [[0.4], [-1.0], [5.0]], torch.float64))


def test_float32_a_saturated_lane_and_a_failed_one(torch, layer):
    x, q = tensors(torch, [[0.4], [5.0], [np.nan]], torch.float32)
    solution = layer(x, {"q": q})
    assert solution.status.tolist() == [tg.Status.SOLVED] * 2 + [tg.Status.NON_FINITE]
    assert solution.controls.dtype == torch.float32 and not solution.status.requires_grad
    with torch.no_grad():
        x.zero_()  # the backward pass must not see this
    solution.controls[:, 0].sum().backward()
    np.testing.assert_allclose(x.grad, [[-0.75], [0], [0]], atol=1e-6)
    np.testing.assert_allclose(q.grad, -0.4 / 16, atol=1e-6)


def test_a_solution_is_a_guess_and_nothing_is_traced_twice(torch):
    from turbompc_gym.integrations.torch import TorchFunction

    traces = []
    layer = TorchFunction(lambda *inputs, **named: traces.append(1) or solve_all(*inputs, **named))
    x, q = tensors(torch, [[0.4]], torch.float64)
    with torch.no_grad():
        solution = layer(x, {"q": q})
        for _ in range(3):
            solution = layer(x, {"q": q}, guess=solution)
    assert len(traces) == 2 and not solution.controls.requires_grad
    assert solution.controls[0, 0, 0] == pytest.approx(-0.3)


def test_it_is_copied_and_refuses_a_second_derivative(torch):
    from turbompc_gym.integrations.torch import TorchFunction

    x = torch.tensor(2.0, requires_grad=True)
    cube = copy.deepcopy(TorchFunction(lambda x: x**3))
    (slope,) = torch.autograd.grad(cube(x), x, retain_graph=True)
    assert slope == 12
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.grad(cube(x), x, create_graph=True)


@pytest.mark.parametrize("name", ["torch_layer.py", "flax_layer.py"])
def test_a_network_learns_through_the_mpc(run_example, name):
    first, last = run_example(name, "--steps", 100, label="loss")
    assert last < first / 30
