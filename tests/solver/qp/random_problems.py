"""Random problems of the whole class, and their dense forms for an independent check."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import piqp
from hypothesis import strategies as st

import turbompc_gym as tg


@dataclass(frozen=True)
class Structure:
    horizon: int
    states: int
    controls: int
    rows: int
    batch: int
    implicit: bool = False
    coupled: bool = False
    varying: bool = False
    pinned: bool = False
    scaled: bool = False
    curved: bool = False
    seed: int = 0


def structures(**fixed):
    drawn = {
        "horizon": st.sampled_from([7, 1, 2, 3, 12]),
        "states": st.sampled_from([3, 1, 2, 5, 9, 17]),
        "controls": st.sampled_from([2, 1, 3, 6]),
        "rows": st.sampled_from([2, 0, 1, 5]),
        "batch": st.sampled_from([5, 1, 2, 3, 9, 19]),
        "seed": st.integers(0, 2**16),
    }
    drawn |= dict.fromkeys(["implicit", "coupled", "varying", "pinned", "scaled"], st.booleans())
    return st.builds(Structure, **drawn | {name: st.just(value) for name, value in fixed.items()})


class RandomProblem:
    """Each lane has its own data, and limits that lie round a trajectory, so it is feasible."""

    def __init__(self, structure):
        self.structure = s = structure
        random = np.random.default_rng(s.seed)
        self.scale = 4.0 ** random.integers(-2, 3, s.states + s.controls) if s.scaled else None
        lanes = [self._draw(random) for _ in range(s.batch)]
        self.x0, self.u0, self.params = jax.tree.map(lambda *each: np.stack(each), *lanes)
        self.problem = tg.Problem(
            s.horizon,
            s.states,
            s.controls,
            tg.implicit(self._residual) if s.implicit else tg.discrete(self._step),
            self._cost,
            self._cost,
            self._coupling if s.coupled else None,
            [
                tg.control_bounds(lambda p, t: -p["reach"], lambda p, t: p["reach"]),
                tg.Constraint(
                    self._rows,
                    lambda p, t: p["lower"][t],
                    lambda p, t: p["upper"][t],
                    slack_weight=lambda p, t: p["weight"],
                ),
            ],
            *(np.split(self.scale, [s.states]) if s.scaled else ()),
        )

    def solver(self, **options):
        def solve(x0, u0, params):
            u0 = u0 if self.structure.pinned else None
            return tg.solve(self.problem, x0, params, u0=u0, options=tg.Options(**options))

        return jax.jit(jax.vmap(solve))

    def solve(self, **options):
        return jax.device_get(self.solver(**options)(self.x0, self.u0, self.params))

    def lane(self, index):
        return jax.tree.map(lambda array: array[index], (self.x0, self.u0, self.params))

    def _draw(self, random):
        s = self.structure
        n, stages = s.states + s.controls, s.horizon + 1 if s.varying else 1

        def matrices(rows, columns, size):
            return size * random.standard_normal((stages, rows, columns)) / np.sqrt(columns)

        p = {
            "root": matrices(n, n, 1.0),
            "slope": matrices(1, n, 4.0),
            "cross": matrices(n, 2 * n, 1.0),
            "step": matrices(s.states, n, 0.8),
            "next": matrices(s.states, s.controls, 0.3 * s.implicit),
            "rows": matrices(s.rows, n, 1.0),
            "reach": random.uniform(0.5, 1.5, s.controls),
            "weight": random.choice([np.inf, 10.0], s.rows),
        }
        controls = random.uniform(-0.5, 0.5, (s.horizon + 1, s.controls))
        states = [random.standard_normal(s.states)]
        for t in range(s.horizon):
            pushed = self._at(p["next"], t) @ controls[t + 1]
            states.append(self._step(states[t], controls[t], p, t, np) + pushed)
        values = np.array([self._rows(x, controls[t], p, t, np) for t, x in enumerate(states)])
        gaps = random.choice([0.1, 0.5, np.inf], (2, *values.shape))
        if s.rows and s.controls > 1 and not s.curved:
            gaps[:, -1, 0] = 0.0  # one equality
        return states[0], controls[0], p | {"lower": values - gaps[0], "upper": values + gaps[1]}

    def _at(self, matrices, t):
        return matrices[t if self.structure.varying else 0]

    def _bent(self, values, m):
        return values + 0.3 * m.sin(values) if self.structure.curved else values

    def _step(self, x, u, p, t, m=jnp):
        return self._bent(self._at(p["step"], t) @ m.concatenate([x, u]), m)

    def _residual(self, x, u, x_next, u_next, p, t):
        return self._step(x, u, p, t) + self._at(p["next"], t) @ u_next - x_next

    def _rows(self, x, u, p, t, m=jnp):
        return self._bent(self._at(p["rows"], t) @ m.concatenate([x, u]), m)

    def _cost(self, x, u, p, t):
        z = jnp.concatenate([x, u])
        squares = jnp.sum(self._bent(self._at(p["root"], t) @ z, jnp) ** 2)
        return squares + 0.1 * z @ z + self._at(p["slope"], t)[0] @ z

    def _coupling(self, x, u, x_next, u_next, p, t):
        return jnp.sum((self._at(p["cross"], t) @ jnp.concatenate([x, u, x_next, u_next])) ** 2)

    def whole(self, z, p):
        """The cost, the dynamics' defects and the rows of a plan, straight from the functions."""
        s = self.structure
        x, u, t = z[:, : s.states], z[:, s.states :], jnp.arange(s.horizon + 1)
        nodes, intervals = (x, u, p, t), (x[:-1], u[:-1], x[1:], u[1:], p, t[:-1])

        def over(function, arguments):
            return jax.vmap(function, (0,) * (len(arguments) - 2) + (None, 0))(*arguments)

        cost = over(self._cost, nodes).sum() + s.coupled * over(self._coupling, intervals).sum()
        return cost, over(self._residual, intervals), jnp.hstack([u, over(self._rows, nodes)])

    def limits(self, p):
        """The lower and upper bounds and the softness of the rows of `whole`."""
        s = self.structure
        reach = np.tile(p["reach"], (s.horizon + 1, 1))
        softness = np.tile(np.append(np.zeros(s.controls), 1 / p["weight"]), (s.horizon + 1, 1))
        return np.hstack([-reach, p["lower"]]), np.hstack([reach, p["upper"]]), softness

    def piqp(self, index):
        """PIQP's status, plan and cost for one lane of a convex problem, from dense matrices."""
        s, (x0, u0, p) = self.structure, self.lane(index)
        n, nodes = s.states + s.controls, s.horizon + 1
        size = n * nodes
        lower, upper, softness = (array.ravel() for array in self.limits(p))
        soft = np.flatnonzero(softness)
        pick = np.eye(size, size + len(soft)).reshape(nodes, n, -1)
        hessian = np.diag(np.concatenate([np.full(size, 0.2), 1 / softness[soft]]))
        gradient, rows = np.zeros(len(hessian)), []
        given = np.concatenate([x0, u0]) if s.pinned else x0
        equalities = [pick[0, : len(given)]]
        for t in range(nodes):
            roots = [self._at(p["root"], t) @ pick[t]]
            gradient += self._at(p["slope"], t)[0] @ pick[t]
            rows += [pick[t, s.states :], self._at(p["rows"], t) @ pick[t]]
            if t < s.horizon:
                x_next, u_next = np.split(pick[t + 1], [s.states])
                pushed = self._at(p["step"], t) @ pick[t] + self._at(p["next"], t) @ u_next
                equalities.append(pushed - x_next)
                roots += [self._at(p["cross"], t) @ np.vstack(pick[t : t + 2])] * s.coupled
            hessian += 2 * np.vstack(roots).T @ np.vstack(roots)
        rows = np.vstack(rows)
        rows[soft, size + np.arange(len(soft))] = 1.0
        tight, free = lower == upper, np.isinf(lower) & np.isinf(upper)
        right = np.concatenate([given, np.zeros(s.horizon * s.states), lower[tight]])
        solver, loose = piqp.DenseSolver(), ~tight & ~free
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, 1e-11)
        equalities = np.vstack([*equalities, rows[tight]])
        solver.setup(hessian, gradient, equalities, right, rows[loose], lower[loose], upper[loose])
        status = solver.solve()
        return status, solver.result.x[:size].reshape(nodes, n), solver.result.info.primal_obj
