import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from turbompc_gym.envs.racing.reference import reference
from turbompc_gym.envs.racing.simulator import advance
from turbompc_gym.envs.racing.track import oval
from turbompc_gym.envs.racing.vehicle import CONTROL_LOWER, CONTROL_UPPER, Control, Motion, rates

OVAL = oval()


@jax.jit
def derivative(x, u, curvature, front, rear):
    motion, progress = rates(Motion(*x), Control(*u), curvature, front, rear)
    return jnp.stack([*motion, progress])


@jax.jit
def period(*arguments):
    return advance(OVAL, *arguments)


@pytest.mark.parametrize(
    ("x", "u", "road", "expected", "progress"),
    [
        (
            [0.45, 14, 0.02, 39.5, 300, 0.5, 0.03, 0],
            [0.12, 600, 0],
            [0.04, 1.02, 1.08],
            [0.2789732, 1.125899, -0.05050078, -53.90573, 686.1058, 0.419937, -0.1716722],
            14.27929,
        ),
        (
            [0.1, 20, -0.01, 54, -1400, -1, -0.05, 0],
            [0.05, -900, -2500],
            [0.01, 1.02, 1.08],
            [0.8992929, -5.735508, 0.1143907, 100.5282, -5520.376, -0.9995834, 0.01661837],
            19.77723,
        ),
        (
            [0.8, 12, -0.35, 45, 500, 2, 0.2, 0],
            [-0.2, 2500, -500],
            [0.04, 0.7, 0.7],
            [0.08577635, 0.2228826, -0.3114095, 99.5771, 2840.574, 2.384032, -0.02274861],
            12.78348,
        ),
    ],
    ids=["cornering", "braking", "drifting"],
)
def test_dynamics_match_the_check_values(x, u, road, expected, progress):
    found = derivative(np.array(x), np.array(u), *road)
    np.testing.assert_allclose(found, [*expected, 1, progress], rtol=5e-7)


def test_reference_matches_the_check_values():
    states, controls = reference(OVAL)
    speed = states[:, 1]
    np.testing.assert_allclose([speed.min(), speed.max()], [11.85402, 21.66643], rtol=5e-7)
    assert speed[:180].argmax() == 147
    assert np.sum(1 / speed) == pytest.approx(24.67589, rel=5e-7)
    expected = [
        [0.3440633, 12.32086, 0.02045626, 34.82246, 539.9003, 0.09401209, 1226.776, 0],
        [0, 17.46948, 0, 48.02867, -1393.728, 0, -849.1681, -1981.392],
    ]
    found = np.hstack([states[:, :5], controls])[[80, 170]]
    np.testing.assert_allclose(found, expected, rtol=5e-7, atol=1e-12)


@pytest.mark.parametrize("speed", [6.0, 35.0], ids=["stiff wheel", "beyond the ramp"])
def test_a_period_matches_an_implicit_integrator(speed):
    x = np.array([0.1, speed, 0.01, speed / 0.36, 0, 0.5, 0.02, 0])
    start, control, target = 359.7, np.array([0.0, 200, -100]), np.array([0.05, 1200, 0])

    def applied(position):
        share = min((position - start) / 3, 1)
        return np.clip(control + share * (target - control), CONTROL_LOWER, CONTROL_UPPER)

    def slope(_, y):
        curvature = np.interp(y[8], np.arange(360), OVAL.curvature, period=360)
        return np.asarray(derivative(y[:8], applied(y[8]), curvature, 0.9, 0.9))

    exact = solve_ivp(slope, (0, 0.1), [*x, start], "Radau", rtol=1e-10, atol=1e-10).y[:, -1]
    reached, position, held = period(x, start, control, target, 0.9)
    np.testing.assert_allclose([*reached, position], exact, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(held, applied(exact[8]), rtol=1e-6)
