"""The MPC policy: a pure `init` and `apply` for one lane, and `predict` on top of them."""

import dataclasses
import warnings
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from turbompc_gym.common import arguments as checks
from turbompc_gym.common.archive import FilePath
from turbompc_gym.common.forks import refuse_forked_process
from turbompc_gym.common.trees import select, strongly_typed, zeros_for
from turbompc_gym.envs.faces.wrapping import warn_of_wrappers
from turbompc_gym.envs.mpc import Inputs, Mpc, Weights
from turbompc_gym.envs.registry import TaskLike, make_task
from turbompc_gym.envs.task import Task
from turbompc_gym.policies import weights as encoding
from turbompc_gym.policies.cache import enable_compilation_cache
from turbompc_gym.policies.costs import COSTS, DiagonalCost, Parameters
from turbompc_gym.policies.files import StoredPolicy, read_policy, write_policy
from turbompc_gym.solver import Options, Solution, Status, blank_solution, solve
from turbompc_gym.solver.meshes import on_any_mesh

MAX_SEED = 2**63 - 1


class PolicyState(NamedTuple):
    """What a policy carries from one step to the next."""

    plan: Solution  # the last good plan, moved on to `observation`
    observation: jax.Array
    has_plan: jax.Array  # false until a solve of this episode succeeds
    status: jax.Array  # of the last solve
    failed: jax.Array  # the last solve failed, so the action came from an older plan


class MpcPolicy:
    """A task's MPC with learnable weights. Make one with `make_policy` or `load_policy`.

    `predict` and `save` use the attribute `parameters`; assign to it after training.
    """

    def __init__(
        self,
        task: Task,
        *,
        weights: encoding.WeightChoice = None,
        cost: str | None = None,
        options: Options | checks.Arguments | None = None,
        seed: int = 0,
        **mpc_arguments: object,
    ) -> None:
        refuse_forked_process()
        enable_compilation_cache()
        known = [*checks.keywords(task.mpc), "weights", "cost", "options", "seed"]
        checks.check_known("policy argument", mpc_arguments, known)
        self.task = task
        self.mpc = task.mpc(**mpc_arguments)
        if not isinstance(self.mpc, Mpc):
            raise ValueError(f"{type(task).__name__}.mpc must return tg.Mpc(problem, weights)")
        cost = cost or self.mpc.cost
        checks.check_choice("cost", cost, COSTS)
        changes = dataclasses.asdict(options) if isinstance(options, Options) else options or {}
        checks.check_known("solver option", changes, dataclasses.asdict(self.mpc.options))
        try:
            self.options = dataclasses.replace(self.mpc.options, **changes)
        except TypeError as error:  # to a command line or a file, a wrong type is a wrong value
            raise ValueError(f"the solver option {error}") from error
        self.arguments: dict[str, Any] = {
            "weights": weights,
            "cost": cost,
            "options": changes,
            **mpc_arguments,
        }
        self.cost = COSTS[cost](self.mpc, encoding.chosen_weights(self.mpc, weights))
        self._cost_shapes = {
            name: np.shape(w.value) for name, w in self.mpc.weights.items() if w.unit is None
        }
        self.shift_size = encoding.total_size(self._cost_shapes)
        """The number of log cost weights, and so the length of a `shift`."""
        self.parameters = self.init(jax.random.key(checks.whole_number("seed", seed, 0, MAX_SEED)))
        self._parameter_shapes = jax.tree.map(jnp.shape, self.parameters)

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, (self.task, self.arguments, jax.device_get(self.parameters))

    def init(self, key: jax.Array, *, random_weights: bool = False) -> Parameters:
        """Starting parameters. With `random_weights`, they are uniform within `bounds()`."""
        if random_weights:
            low, high = self.bounds()
            keys = dict(zip(low, jax.random.split(key, len(low)), strict=True))
            return jax.tree.map(
                lambda key, a, b: jax.random.uniform(key, a.shape, float, a, b), keys, low, high
            )
        features = jax.eval_shape(self.mpc.features, self._blank_observation())
        return self.cost.init(key, features.size)

    def bounds(self) -> tuple[Parameters, Parameters]:
        """The search range of a diagonal cost's parameters, as two pytrees like them."""
        if not isinstance(self.cost, DiagonalCost):
            raise ValueError("a neural cost's parameters have no range: use the cost 'diagonal'")
        return encoding.search_bounds(self.mpc)

    def weights(
        self, parameters: Parameters, observation: jax.Array, shift: jax.Array | None = None
    ) -> Weights:
        """The weights in physical units, after `shift` is added to the log cost weights."""
        self._check_parameters(parameters)
        encoded = self.cost(parameters, self.mpc.features(observation))
        if shift is not None:
            checks.check_shape("shift", shift, (self.shift_size,))
            for name, offset in encoding.split(jnp.asarray(shift), self._cost_shapes).items():
                encoded[name] = encoded[name] + offset
        return encoding.decode(self.mpc, encoded)

    def plan(
        self, parameters: Parameters, observation: jax.Array, guess: Solution | None = None
    ) -> Solution:
        """One differentiable solve, from `guess` as it is, or else from the MPC's cold guess."""
        inputs = self.mpc.inputs(observation, self.weights(parameters, observation))
        return self._solve(inputs, self._cold_plan(inputs) if guess is None else guess)

    def succeeded(self, solution: Solution) -> jax.Array:
        """Whether a plan is fit to play: solved, or at the limit of a real-time iteration."""
        at_limit = self.mpc.real_time & (solution.status == Status.MAX_ITERATIONS)
        return (solution.status == Status.SOLVED) | at_limit

    def initial_state(self, observation: jax.Array) -> PolicyState:
        """The state before an episode's first step, for the carry of a scan."""
        observation = jnp.asarray(observation, jnp.float64)
        weights = encoding.decode(self.mpc, jax.tree.map(jnp.asarray, self.cost.start))
        plan = self._cold_plan(self.mpc.inputs(observation, weights))
        no = jnp.zeros((), bool)
        return jax.lax.stop_gradient(PolicyState(plan, observation, no, plan.status, no))

    def apply(
        self,
        parameters: Parameters,
        observation: jax.Array,
        state: PolicyState | None = None,
        episode_start: bool | jax.Array = False,
        shift: jax.Array | None = None,
    ) -> tuple[jax.Array, PolicyState]:
        """One lane's action and next state: pure, and differentiable in all but `state`."""
        checks.check_shape("the observation", observation, self.task.observation_space.shape)
        observation = jnp.asarray(observation, jnp.float64)
        state = self.initial_state(observation) if state is None else state
        inputs = self.mpc.inputs(observation, self.weights(parameters, observation, shift))
        warm = state.has_plan & jnp.logical_not(episode_start)

        shifted = self.mpc.shift(state.plan, state.observation, observation)
        # A shift that reads a broken observation must not destroy the last good plan.
        movable = jnp.isfinite(shifted.states).all() & jnp.isfinite(shifted.controls).all()
        shifted, position = select(movable, (shifted, observation), (state.plan, state.observation))
        fallback = jax.lax.stop_gradient(select(warm, shifted, self._cold_plan(inputs)))

        solution = self._solve(inputs, self._solve_at_reset(inputs, fallback, ~warm))
        good = self.succeeded(solution)
        plan = select(good, solution, fallback)
        position = jnp.where(good | ~warm, observation, position)
        state = PolicyState(plan, position, good | warm, solution.status, ~good)
        return self._clip_to_space(self.mpc.action(plan)), jax.lax.stop_gradient(state)

    def predict(
        self,
        observation: ArrayLike,
        state: PolicyState | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, PolicyState]:
        """The action for one observation or a batch, as in Stable-Baselines3.

        Pass the returned state back in: it holds the warm start, and each lane's `status` and
        `failed`. An MPC has no noise, so `deterministic` changes nothing.
        """
        refuse_forked_process()
        observation = checks.float_array("the observation", observation, finite=False)
        shape = self.task.observation_space.shape
        lanes = observation.shape[:-1]
        if observation.shape[-1:] != shape or len(lanes) > 1 or lanes == (0,):
            raise ValueError(
                f"the observation has shape {observation.shape}; expected {shape} or a batch of it"
            )
        starts = np.asarray(False if episode_start is None else episode_start, bool)
        if starts.shape not in ((), (1,), lanes):
            raise ValueError(f"episode_start has shape {starts.shape}; expected {lanes}")
        starts = np.broadcast_to(starts if lanes else starts.reshape(()), lanes)
        if state is None:
            state = zeros_for(self._state_shapes, lanes)
        elif not isinstance(state, PolicyState) or state.failed.shape != lanes:
            raise ValueError("state must be None, or what predict returned for as many lanes")
        compiled = self._apply_batch if lanes else self._apply_one
        action, following = compiled(self.parameters, observation, state, starts)
        return np.array(action), following

    def save(self, path: FilePath) -> None:
        """Write a policy file, atomically, under exactly this name."""
        self._check_parameters(self.parameters)
        write_policy(path, self.task, self.arguments, self.parameters)

    @cached_property
    def _apply_one(self) -> jax.stages.Wrapped:
        return jax.jit(self.apply)

    @cached_property
    def _apply_batch(self) -> jax.stages.Wrapped:
        return jax.jit(jax.vmap(self.apply, in_axes=(None, 0, 0, 0)))

    @cached_property
    def _state_shapes(self) -> PolicyState:
        return jax.eval_shape(self.initial_state, self._blank_observation())

    def _check_parameters(self, parameters: Parameters) -> None:
        shapes = jax.tree.map(jnp.shape, parameters)
        if shapes != self._parameter_shapes:
            raise ValueError(
                f"the parameters have the shapes {shapes}; expected {self._parameter_shapes}"
            )

    def _blank_observation(self) -> np.ndarray:
        return np.zeros(self.task.observation_space.shape)

    def _cold_plan(self, inputs: Inputs) -> Solution:
        guess = self.mpc.cold_guess(inputs)
        plan = blank_solution(self.mpc.problem, inputs.x0, inputs.params, guess, self.options)
        return strongly_typed(plan)

    def _solve(self, inputs: Inputs, guess: Solution, **changes: Any) -> Solution:
        x0, params, u0 = inputs
        options = dataclasses.replace(self.options, **changes)
        return solve(self.mpc.problem, x0, params, guess=guess, u0=u0, options=options)

    @on_any_mesh
    def _solve_at_reset(self, inputs: Inputs, guess: Solution, cold: jax.Array) -> Solution:
        """Improve a cold guess by the MPC's `reset_solves`."""
        if not self.mpc.reset_solves:
            return guess
        inputs = jax.lax.stop_gradient(inputs)

        def improve(carry: tuple[jax.Array, Solution]) -> tuple[jax.Array, Solution]:
            left, guess = carry
            solution = self._solve(inputs, guess, **self.mpc.first_options)
            solution = solution._replace(trace=guess.trace)  # whose length follows the options
            good = self.succeeded(solution)
            return jnp.where(good, left - 1, 0), select(good, solution, guess)

        # Under vmap a cond would run at every step; a loop runs only while some lane needs it.
        solves = jnp.where(cold, self.mpc.reset_solves, 0)
        return jax.lax.while_loop(lambda carry: carry[0] > 0, improve, (solves, guess))[1]

    def _clip_to_space(self, action: jax.Array) -> jax.Array:
        """Round into the action space, which a solve may miss by its tolerance."""
        space = self.task.action_space
        checks.check_shape("the MPC's action", action, space.shape)
        action = jnp.where(jnp.isfinite(action), action, 0.0).astype(space.dtype)
        inside = jnp.clip(jax.lax.stop_gradient(action), space.low, space.high)
        # Rounding keeps the solve's derivative, which is that of the bound where one is active.
        # Real saturation, of an MPC that does not know the limits, has none.
        rounded = jnp.abs(action - inside) <= 10 * self.options.tolerance * (1 + jnp.abs(inside))
        return inside + jnp.where(rounded, action - jax.lax.stop_gradient(action), 0.0)


def _rebuild(task: Task, arguments: checks.Arguments, parameters: Parameters) -> MpcPolicy:
    policy = MpcPolicy(task, **arguments)
    policy.parameters = jax.tree.map(jnp.asarray, parameters)
    return policy


def make_policy(env: TaskLike, **arguments: Any) -> MpcPolicy:
    """The default MPC policy of a single or vector environment, a task, or a task's name.

    Args:
        weights: A preset's name, values by name, or all values in their declared order.
        cost: "diagonal" or "neural"; by default the task's choice.
        options: An `Options`, or a dict of changes to the task's own solver options.
        seed: Seeds a neural cost's first layer.
        **others: Arguments of the task's `mpc`, such as `horizon`.
    """
    warn_of_wrappers(env)
    return MpcPolicy(make_task(env), **arguments)


def load_policy(path: FilePath, env: TaskLike | None = None) -> MpcPolicy:
    """Read a policy file, or the one in a run folder.

    With `env`, the parameters drive that environment's task in place of the file's own.
    """
    stored = read_policy(path)
    warn_of_wrappers(env)
    return restore_policy(stored, stored.task() if env is None else make_task(env))


def restore_policy(stored: StoredPolicy, task: Task, **changes: Any) -> MpcPolicy:
    """The stored parameters on `task`, with changes to the stored policy's arguments."""
    try:
        policy = MpcPolicy(task, **stored.policy_arguments | changes)
        policy.parameters = stored.parameters(like=policy.parameters)
    except ValueError as error:
        before, now = stored.differences(task, changes)
        if not before:
            raise
        reason = str(error).removeprefix(f"{stored.path} does not fit this task: ")
        raise ValueError(
            f"{stored.path} was saved with {before}, and does not fit {now} ({reason})"
        ) from error
    if not stored.is_for(task):
        warnings.warn(
            f"{stored.path} was saved for {stored.task_id}, and now drives {type(task).__name__}",
            stacklevel=3,
        )
    return policy
