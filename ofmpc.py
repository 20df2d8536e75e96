"""Offset-free model predictive control (Kuntz and Rawlings, 2024, Section 2.3).

At each sample, from the estimates (x, d) and the setpoint r_sp:

    target      the steady state (x_s, u_s) at which r = r_sp, given d        `target_problem`
    terminal    a cost V_f, a law and a level c_f about that target           `terminal_law`
    regulator   the N inputs that steer x there at least cost                 `Regulator`

and the first of those inputs is applied. Part I states these problems and the controller that
joins them. Part II solves them; nothing there changes what the answers are.

The move penalty makes the last input part of the regulator's state: z = (x, u_prev).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, lapack, solve_discrete_are
from scipy.optimize import minimize, nnls

from estimators import Estimator, has_no_prior
from plants import (
    SINGULAR,
    Array,
    Bounds,
    Equations,
    Failure,
    Function,
    Linearisation,
    Model,
    Ranges,
    Result,
    as_bounds,
    as_count,
    as_floats,
    as_function,
    as_instance,
    as_list,
    as_measured,
    as_positive,
    as_vector,
    as_weight,
    as_within,
    finite,
    inverse,
    jacobian,
    join,
    model_ranges,
    rank_margin,
    require_defined,
    squared,
    trial_points,
)

__all__ = ["Move", "OffsetFreeMPC", "Plan", "SoftConstraint", "Target", "Terminal", "sampled_level"]

MAX_VARIABLES = 2000  # horizon * (inputs + soft constraints); SLSQP's work grows as its cube


# Part I. The problems ============================================================================


class SoftConstraint:
    """Operating limits c(u, y) <= 0 (Section 2.2).

    The regulator pays `weight` * max(0, c) at each stage. The target keeps c + `backoff` <= 0:
    without that room no terminal law exists (Example 2). Each is a scalar, or one for each limit.
    """

    def __init__(self, c: Equations, *, weight: ArrayLike, backoff: ArrayLike) -> None:
        self._c = as_function("c", c, "u, y")
        self._weight, self._backoff = as_floats("weight", weight), as_floats("backoff", backoff)
        if np.any(as_vector("weight", weight) <= 0):
            raise ValueError(f"weight must be positive; got {weight!r}.")
        if np.any(as_vector("backoff", backoff) < 0):
            raise ValueError(f"backoff must not be negative; got {backoff!r}.")

    @classmethod
    def on_outputs(
        cls, model: Model, bounds: Bounds, *, weight: ArrayLike, backoff: ArrayLike
    ) -> SoftConstraint:
        """low <= y <= high, with inf for no limit. `weight` and `backoff` go by output."""
        as_instance("model", model, Model)
        low, high = as_bounds("bounds", bounds, model.ny)
        weight = as_vector("weight", weight, model.ny, spread=True)
        backoff = as_vector("backoff", backoff, model.ny, spread=True)
        if np.any(high - low < 2 * backoff) or np.isinf([low, high]).all():
            raise ValueError(
                "bounds must hold a finite limit, and leave room for the back-off on both sides; "
                f"got low = {low}, high = {high}, backoff = {backoff}."
            )
        G, b = _as_rows(np.eye(model.ny), low, high)
        return cls(partial(_output_excess, G, b), weight=abs(G) @ weight, backoff=abs(G) @ backoff)


def _as_rows(M: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """low <= M z <= high as G z <= b, without the infinite bounds."""
    G, b = np.vstack([M, -M]), join(high, -low)
    return G[np.isfinite(b)], b[np.isfinite(b)]


def _output_excess(G: Array, b: Array, u: Array, y: Array) -> Array:
    return (y.T @ G.T - b).T


@dataclass(frozen=True)
class Design:
    """All that defines the three problems, checked and in standard form."""

    model: Model
    N: int
    Q: Array
    R: Array
    S: Array
    Qs_root: Array  # Qs = Qs_root Qs_root'
    Rs_root: Array
    du_max: Array
    soft: Sequence[Function]
    soft_weight: Array
    backoff: Array
    ranges: Ranges  # of (x, u)

    def c(self, x: Array, u: Array, d: Array) -> Array:
        """The soft constraints c(u, h(x, u, d))."""
        if not self.soft:
            return x[..., :0]
        y = self.model.output(x, u, d)
        return join(*[c(u, y) for c in self.soft])

    @cached_property
    def input_limits(self) -> tuple[Array, Array]:
        """The bounds on u and on u - u_prev, as G (z, u) <= b."""
        nx, nu = self.model.nx, self.model.nu
        u, u_prev = np.eye(nu, nx + 2 * nu, nx + nu), np.eye(nu, nx + 2 * nu, nx)
        low, high = np.hstack([self.model.u_bounds, [-self.du_max, self.du_max]])
        return _as_rows(np.vstack([u, u - u_prev]), low, high)

    @cached_property
    def rate_limited(self) -> bool:
        return bool(np.isfinite(self.du_max).any())

    def clip(self, u: Array, u_prev: Array) -> Array:
        """The nearest input within the limits. If they conflict, the bounds win over the rate."""
        if self.rate_limited:
            u = np.minimum(np.maximum(u, u_prev - self.du_max), u_prev + self.du_max)
        return np.minimum(np.maximum(u, self.model.u_bounds[0]), self.model.u_bounds[1])

    @cached_property
    def W(self) -> Array:
        """The quadratic part of the stage cost, as one weight on (z - z_s, u - u_s)."""
        return block_diag(self.Q, np.block([[self.S, -self.S], [-self.S, self.R + self.S]]))

    def linearise(self, x: Array, u: Array, d: Array) -> tuple[Array, Array]:
        """The derivatives of z+ = (f(x, u, d), u) and of c, with respect to (z, u)."""
        nx, nu = self.model.nx, self.model.nu

        def both(xu: Array) -> Array:
            at = xu[..., :nx], xu[..., nx:]
            return join(self.model.step(*at, d), at[1], self.c(*at, d))

        J = finite(jacobian(both, join(x, u), self.ranges))
        J = join(J[..., :nx], np.zeros(nu), J[..., nx:])  # neither depends on u_prev
        return J[..., : nx + nu, :], J[..., nx + nu :, :]


# The steady-state target problem (Section 2.3.1) -------------------------------------------------


class Setpoint(NamedTuple):
    """s_sp = (r_sp, u_sp, y_sp). With y = None, the outputs have no auxiliary setpoint."""

    r: Array
    u: Array
    y: Array | None


@dataclass(frozen=True)
class Target(Result):
    """A steady state (x, u, y, r) of the model, under the disturbance `d` (followed by p, if any).

    If `reachable` is false, no steady state within the limits has r = r_sp; this is the nearest.
    """

    x: Array
    u: Array
    y: Array
    r: Array
    d: Array
    reachable: bool


class SteadyProblem(NamedTuple):
    """At a point (x, u) within the bounds: minimise |errors|^2, with zero = 0 and negative <= 0."""

    errors: Array
    zero: Array
    negative: Array


def target_problem(design: Design, sp: Setpoint, d: Array, x: Array, u: Array) -> SteadyProblem:
    """Minimise  l_s = |u - u_sp|^2_Rs + |y - y_sp|^2_Qs  over x in X and u in U, subject to

    x = f(x, u, d),    y = h(x, u, d),    g(u, y) = r_sp,    c(u, y) + b <= 0
    """
    f, h, g = design.model.step, design.model.output, design.model.reference
    y = h(x, u, d)
    errors = (u - sp.u) @ design.Rs_root
    if sp.y is not None:
        errors = join(errors, (y - sp.y) @ design.Qs_root)
    return SteadyProblem(
        errors=errors,
        zero=join(f(x, u, d) - x, g(u, y) - sp.r),
        negative=design.c(x, u, d) + design.backoff,
    )


def nearest_problem(
    design: Design, sp: Setpoint, d: Array, W_root: Array, x: Array, u: Array
) -> SteadyProblem:
    """Where that has no solution: minimise |g(u, y) - r_sp|^2_W under its other constraints."""
    exact = target_problem(design, sp, d, x, u)
    drift, r_error = np.split(exact.zero, [design.model.nx], axis=-1)
    return SteadyProblem(errors=r_error @ W_root, zero=drift, negative=exact.negative)


# The terminal ingredients (Assumption 4, Appendix D) ---------------------------------------------


@dataclass(frozen=True)
class Terminal(Result):
    """The terminal cost V_f = |dz|^2_{P_f}, the law u = u_s - K dz, and the set V_f <= c_f.

    dz = (x - x_s, u_prev - u_s). An infinite `c_f` means no terminal constraint.
    """

    P_f: Array
    K: Array
    c_f: float


def terminal_law(
    design: Design, target: Target, last: Terminal | None = None, c_f: float | None = None
) -> Terminal:
    """P_f = 2P and K, from the Riccati equation of the model linearised at the target.

    Doubling P leaves half of the linear decrease in V_f to absorb the nonlinearity. Unless it
    is given, c_f is the largest at which the law keeps the limits on u and the linearised c <= 0.
    """
    AB, c_slope = design.linearise(target.x, target.u, target.d)
    size = design.ranges.size_at(join(target.x, target.u))
    P, K = riccati(AB, design.W, size, guess=None if last is None else last.P_f / 2)
    if c_f is not None:
        return Terminal(2 * P, K, c_f)

    G, b = design.input_limits
    room = join(b - G @ join(target.x, target.u, target.u), -design.c(target.x, target.u, target.d))
    rows = np.vstack([G, c_slope]) @ np.vstack([np.eye(len(P)), -K])
    reach = np.linalg.norm(rows @ unit_axes(2 * P), axis=1)  # of each row, over the set V_f <= 1
    room[finite(room) < 1e-9 * np.abs(rows) @ size] = 0  # the target is on that limit
    levels = (room[reach > 0] / reach[reach > 0]) ** 2
    return Terminal(2 * P, K, float(levels.min(initial=np.inf)))


def assumption_4_holds(design: Design, target: Target, law: Terminal, dz: Array) -> bool:
    """Whether V_f(z+) - V_f(z) <= -l(z, u) under the terminal law, at each point z_s + dz."""
    f, nx = design.model.step, design.model.nx
    x = design.ranges[:nx].clip(target.x + dz[:, :nx])  # only states in X count
    dz = join(x - target.x, dz[:, nx:])
    z, u = join(target.x, target.u) + dz, target.u - dz @ law.K.T
    dz_next = join(f(x, u, target.d) - f(target.x, target.u, target.d), u - target.u)
    V_f, V_f_next = squared(dz, law.P_f), squared(dz_next, law.P_f)
    return bool(np.all(V_f_next - V_f <= -stage_cost(design, target, z, u) + 1e-9 * V_f))


def largest_level(design: Design, target: Target, law: Terminal, points: int = 2000) -> float:
    """The largest level, up to the law's own, at which Assumption 4 holds on sampled points."""
    size, dz = design.ranges.size_at(join(target.x, target.u)), unit_set(design, law, points)
    far = 1e4 * law.P_f.diagonal() @ size**2  # a set that reaches 100 times each variable's size
    high = min(law.c_f, float(far))
    if high == 0 or assumption_4_holds(design, target, law, np.sqrt(high) * dz):
        return law.c_f
    low = floor = 1e-20 * high
    while high > 1.03 * low:
        level = np.sqrt(low * high)
        if assumption_4_holds(design, target, law, np.sqrt(level) * dz):
            low = level
        else:
            high = level
    return float(low) if low > floor else 0.0


@np.errstate(all="ignore")
def sampled_level(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None = None,
    *,
    p: ArrayLike | None = None,
) -> float:
    """The largest terminal level c_f that serves every listed setpoint and disturbance.

    Within it the terminal law keeps the input limits and the soft constraints, and Assumption 4
    holds on 2000 points about each target. That is sampled, not proved: it can fail in between.
    """
    design, levels = controller._design, []
    for target in reachable_targets(controller, setpoints, disturbances, p):
        law = or_raise(terminal_law, design, target)
        levels.append(largest_level(design, target, law))
    return min(levels)


# The regulator (Section 2.3.2) -------------------------------------------------------------------


@dataclass(frozen=True)
class Plan(Result):
    """The predicted states `x` (N + 1, nx) and inputs `u` (N, nu), and their cost V_N.

    `stage_cost` is that of the first stage. `status` is "ok" if the regulator was solved as posed.
    """

    x: Array
    u: Array
    cost: float
    stage_cost: float
    status: str


def stage_cost(design: Design, target: Target, z: Array, u: Array) -> Array:
    """The stage cost of Assumption 5, with the move penalty of Section 8.

    l = |x - x_s|^2_Q + |u - u_s|^2_R + |u - u_prev|^2_S + sum_i w_i max(0, c_i)
    """
    x, u_prev = z[..., : design.model.nx], z[..., design.model.nx :]
    return (
        squared(x - target.x, design.Q)
        + squared(u - target.u, design.R)
        + squared(u - u_prev, design.S)
        + np.maximum(0, design.c(x, u, target.d)) @ design.soft_weight
    )


class Trajectory(NamedTuple):
    """States z(0..n) and inputs u(0..n-1), with gains: near them, apply u(k) - K(k) (z - z(k))."""

    z: Array
    u: Array
    K: Array


@dataclass(frozen=True)
class Regulator:
    """Minimise  V_N = sum_k l(z(k), u(k)) + V_f(z(N))  over u(0..N-1), subject to

    x(k+1) = f(x(k), u(k), d),    u(k) in U,    |u(k) - u(k-1)| <= du_max,    V_f(z(N)) <= c_f
    """

    design: Design
    target: Target
    terminal: Terminal
    z0: Array

    @cached_property
    def z_s(self) -> Array:
        return join(self.target.x, self.target.u)

    def V_f(self, path: Trajectory) -> float:
        return float(squared(path.z[-1] - self.z_s, self.terminal.P_f))

    def V_N(self, path: Trajectory) -> float:
        V = stage_cost(self.design, self.target, path.z[:-1], path.u).sum() + self.V_f(path)
        return V if np.isfinite(V) else np.inf

    def rollout(self, guide: Trajectory, *, clip: bool) -> Trajectory:
        """Single shooting: run the model from z0, with inputs from the guide and its feedback."""
        f, nx, d = self.design.model.step, self.design.model.nx, self.target.d
        z = np.tile(self.z0, (self.design.N + 1, 1))
        x, u_prev = z[:, :nx], z[:, nx:]  # views of z
        for k, (z_bar, u_bar, K) in enumerate(zip(*guide, strict=False)):
            u = u_bar - K.dot(z[k] - z_bar)
            if clip:
                u = self.design.clip(u, u_prev[k])
            x[k + 1], u_prev[k + 1] = f(x[k], u, d), u
        return Trajectory(z, u_prev[1:], guide.K)


# The controller ----------------------------------------------------------------------------------


@dataclass(frozen=True)
class Move(Result):
    """The input `u` to apply now, and how it came about.

    `status` is "ok", or says what went wrong. `u` is finite and within its limits in any case.
    `x_hat` and `d_hat` are the estimates used. What could not be computed is NaN.
    """

    u: Array
    target: Target
    plan: Plan
    x_hat: Array
    d_hat: Array
    status: str

    @property
    def ok(self) -> bool:
        """Whether every problem was solved as posed."""
        return self.status == "ok"


class OffsetFreeMPC:
    """The controller. At each sample call `control`, apply its input, then call `observe`.

    Parameters
    ----------
    model : Model
    estimator : MHE, EKF, or any object with `update(u, y)`, `x` and `d`
    horizon : int
        The regulator's N.
    Q, R, S : scalar, diagonal or matrix, optional
        Weights on x - x_s, u - u_s and u - u_prev. Q and S may be semidefinite. By default Q and R
        are the inverse squares of the variables' sizes at the start, and S = 0.
    u0 : (nu,) array, optional
        The input in force before the first move. By default the one nearest to zero.
    du_max : (nu,) array, optional
        Hard limits on |u - u_prev|.
    soft : SoftConstraint, or a list of them, optional
    u_sp, y_sp, Rs, Qs : optional
        Auxiliary setpoints and their weights, which choose among steady states when inputs
        outnumber references. By default u_sp = u0, Rs = R, Qs = 1, and y has no such setpoint.
    terminal_level : "auto", a number or None
        c_f. "auto" samples it about the target (see `AutoLevel`); None drops the constraint.
    current_measurement : bool
        Whether `control` takes y(k) as well (Section 2.3.3). Then h must not depend on u.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        model: Model,
        estimator: Any,
        *,
        horizon: int,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        S: ArrayLike = 0,
        u0: ArrayLike | None = None,
        du_max: ArrayLike = np.inf,
        soft: SoftConstraint | Sequence[SoftConstraint] = (),
        u_sp: ArrayLike | None = None,
        y_sp: ArrayLike | None = None,
        Rs: ArrayLike | None = None,
        Qs: ArrayLike = 1,
        terminal_level: str | float | None = "auto",
        current_measurement: bool = False,
    ) -> None:
        as_instance("model", model, Model)
        if not all(hasattr(estimator, name) for name in ("update", "x", "d")):
            raise TypeError(f"estimator must have update, x and d; got {type(estimator).__name__}.")
        if isinstance(estimator, Estimator) and estimator.model.nd != model.nd:
            raise ValueError(
                f"estimator must be built on the controller's model, with nd = {model.nd}; got "
                f"nd = {estimator.model.nd}. Note that with_disturbances returns a new model."
            )
        x = as_vector("estimator.x", estimator.x, model.nx)
        d = as_vector("estimator.d", estimator.d, model.nd)
        u0 = as_within("u0", u0, model.u_bounds)
        require_defined(model, x, u0, join(d, model.p0))

        self.model, self.estimator = model, estimator
        self._design, self._ranges = _as_design(
            model, (x, u0, d), horizon, Q, R, S, Rs, Qs, du_max, soft
        )
        self._u_sp = u0 if u_sp is None else as_vector("u_sp", u_sp, model.nu, spread=True)
        self._y_sp = None if y_sp is None else as_vector("y_sp", y_sp, model.ny, spread=True)
        self._level = _as_level(terminal_level)
        self._current_measurement = current_measurement
        if current_measurement:
            as_instance("With current_measurement=True, estimator", estimator, Estimator)
            _require_no_feedthrough(model, x, u0, join(d, model.p0))
        _count_disturbances(model)

        self._u_prev, self._p = u0, model.p0
        self._start = self._design.ranges.clip(join(x, u0))
        self._target: Target | None = None  # the last good ones: the next warm starts
        self._law: Terminal | None = None
        self._path: Trajectory | None = None  # what is left of the last good plan
        self._auto = AutoLevel()
        self._vetted = self._in_control = False

    @np.errstate(all="ignore")
    def control(
        self,
        r_sp: ArrayLike,
        *,
        y: ArrayLike | None = None,
        p: ArrayLike | None = None,
        u_sp: ArrayLike | None = None,
        y_sp: ArrayLike | None = None,
    ) -> Move:
        """The move for this sample.

        `y` is for `current_measurement=True`, and `p` for a model with measured disturbances.
        `u_sp` and `y_sp` replace the auxiliary setpoints for this sample.
        """
        sp, p = self._setpoint(r_sp, u_sp, y_sp), as_measured(self.model, p)
        x, d_hat, estimated = self._estimate(y, p)
        design, d, u_prev = self._design, join(d_hat, p), self._u_prev
        notes, target = {"estimator": estimated}, None
        try:
            stage = "estimator"
            if not np.isfinite(join(x, d)).all():
                raise Failure("estimate not finite")
            stage = "target"
            target = find_target(design, sp, d, self._guesses(x))
            notes[stage] = "ok" if target.reachable else "setpoint unreachable"
            if not self._vetted:
                self._vet(x, d, target)
            stage = "terminal"
            self._law = terminal = self._terminal(target, self._auto, self._law)
            stage = "regulator"
            plan, self._path = regulate(design, target, terminal, x, u_prev, self._path)
            notes[stage], self._target = plan.status, target
        except Failure as failure:
            if not self._vetted and stage == "target":
                self._vet(x, d, target)
            plan = self._fallback(str(failure))
            notes[stage] = plan.status

        u = design.clip(plan.u[0], u_prev)
        if np.any(np.abs(u - u_prev) > design.du_max * (1 + 1e-9) + 1e-12 * np.abs(u)):
            notes["input"] = "rate limit broken to return within bounds"
        self._p, self._vetted, self._in_control = p, True, True
        status = "; ".join(f"{name}: {note}" for name, note in notes.items() if note != "ok")
        shown = replace(target) if target else _no_target(self.model, d)
        return Move(u, shown, plan, x, d_hat, status or "ok")

    def observe(self, u: ArrayLike, y: ArrayLike, *, p: ArrayLike | None = None) -> None:
        """End the sample with the input really applied, and the measurement (NaN where missing).

        In manual operation, call this alone. `p` is by default the last one given.
        """
        u, y = as_vector("u", u, self.model.nu), as_vector("y", y, self.model.ny, allow=np.nan)
        p = self._p if p is None else as_measured(self.model, p)
        self.estimator.update(u.copy(), y, *([p.copy()] if p.size else []))
        path = self._path if self._in_control else None  # a plan does not outlive manual operation
        self._path = Trajectory(*[a[1:] for a in path]) if path and len(path.u) > 1 else None
        self._u_prev, self._p, self._in_control = u, p, False

    # Each problem alone, for study. These leave the controller as it is, and raise a RuntimeError
    # where `control` would fall back.

    @np.errstate(all="ignore")
    def solve_target(
        self, r_sp: ArrayLike, d: ArrayLike | None = None, *, p: ArrayLike | None = None
    ) -> Target:
        """The target for a setpoint. By default `d` is the estimate and `p` the last one given."""
        d = as_vector("d", self.estimator.d if d is None else d, self.model.nd)
        d = join(d, self._p if p is None else as_measured(self.model, p))
        guesses = self._guesses(as_vector("estimator.x", self.estimator.x))
        return or_raise(find_target, self._design, self._setpoint(r_sp), d, guesses)

    @np.errstate(all="ignore")
    def terminal_ingredients(self, target: Target) -> Terminal:
        """The terminal cost, law and level at a target."""
        as_instance("target", target, Target)
        return or_raise(self._terminal, target, AutoLevel())

    @np.errstate(all="ignore")
    def solve_regulator(self, x: ArrayLike, u_prev: ArrayLike, target: Target) -> Plan:
        """The plan from the state `x`, after the input `u_prev`."""
        x, u_prev = as_vector("x", x, self.model.nx), as_vector("u_prev", u_prev, self.model.nu)
        terminal = self.terminal_ingredients(target)
        return or_raise(regulate, self._design, target, terminal, x, u_prev, None)[0]

    def _setpoint(self, r_sp: Any, u_sp: Any = None, y_sp: Any = None) -> Setpoint:
        return Setpoint(
            as_vector("r_sp", r_sp, self.model.nr),
            self._u_sp if u_sp is None else as_vector("u_sp", u_sp, self.model.nu),
            self._y_sp if y_sp is None else as_vector("y_sp", y_sp, self.model.ny),
        )

    def _estimate(self, y: ArrayLike | None, p: Array) -> tuple[Array, Array, str]:
        if (y is not None) != self._current_measurement:
            raise ValueError(
                "control takes y exactly when current_measurement=True; got "
                f"y = {y!r} with current_measurement={self._current_measurement}."
            )
        if y is None:
            estimator, (nx, nd) = self.estimator, (self.model.nx, self.model.nd)
            x, d = as_floats("estimator.x", estimator.x), as_floats("estimator.d", estimator.d)
            status = estimator.status if isinstance(estimator, Estimator) else "ok"
            return x.reshape(nx), d.reshape(nd), status
        s, status = self.estimator._corrected(self._u_prev, y, p)
        return s[: self.model.nx], s[self.model.nx :], status

    def _vet(self, x: Array, d: Array, target: Target | None) -> None:
        """Refuse a design that cannot work at its first target.

        Where the setpoint is not reached the point may be a freak, so the estimate gets a say.
        """
        points = [(target.x, target.u)] if target else []
        points += [] if target and target.reachable else [(x, self._u_prev)]
        flaws = []
        for x, u in points:
            with suppress(Failure):
                linear = Linearisation(self.model, x, u, d, self._ranges)
                flaws.append(_flaw(linear, self._design.Q))
                _warn_of_short_window(linear, self.estimator)
        if flaws and all(flaws):
            raise ValueError(f"At x = {points[0][0]}, u = {points[0][1]}, {flaws[0]}")

    def _guesses(self, x: Array) -> list[Array]:
        """Where to look for the target: at the last one, and where the controller started.

        An unreachable target may sit where two branches of steady states meet. Looking from the
        start then finds the way back to the branch on which the plant was run.
        """
        ranges, last = self._design.ranges, self._target
        if last is not None and not last.reachable:
            return [self._start, join(last.x, last.u)]
        here = ranges.clip(join(x, self._u_prev))
        if last is not None:
            return [join(last.x, last.u), self._start, here]
        on_u, u = ranges[self.model.nx :], here[self.model.nx :]  # u may have no effect here
        step = np.where(on_u.high - u >= u - on_u.low, 0.4, -0.4) * on_u.size
        return [here, ranges.clip(here + join(np.zeros_like(x), step))]

    def _terminal(self, target: Target, auto: AutoLevel, last: Terminal | None = None) -> Terminal:
        law = terminal_law(self._design, target, last, self._level)
        return replace(law, c_f=auto(self._design, target, law)) if self._level is None else law

    def _fallback(self, reason: str) -> Plan:
        """The one policy for failure: follow the last good plan while it lasts, then hold u."""
        nx = self.model.nx
        if self._path is not None:
            status = f"{reason}, so following the last plan"
            return Plan(self._path.z[:, :nx], self._path.u, np.nan, np.nan, status)
        u = self._design.clip(self._u_prev, self._u_prev)
        status = f"{reason}, so holding the last input"
        return Plan(np.full((2, nx), np.nan), u[None], np.nan, np.nan, status)


def _no_target(model: Model, d: Array) -> Target:
    x, u, y, r = (np.full(n, np.nan) for n in (model.nx, model.nu, model.ny, model.nr))
    return Target(x, u, y, r, d, reachable=False)


def or_raise(solve: Callable[..., Any], *args: Any) -> Any:
    """`solve(*args)` outside the loop, where a failure is an error and not a status."""
    try:
        return solve(*args)
    except Failure as failure:
        raise RuntimeError(f"The problem could not be solved: {failure}.") from None


def operating_points(
    controller: OffsetFreeMPC, setpoints: Any, disturbances: Any
) -> list[tuple[Array, Array]]:
    """Every pair (r_sp, d) from two lists. Without a list of disturbances, d is the estimate."""
    as_instance("controller", controller, OffsetFreeMPC)
    model = controller.model
    disturbances = [controller.estimator.d] if disturbances is None else disturbances
    return [
        (r_sp, d)
        for r_sp in as_list("setpoints", setpoints, model.nr)
        for d in as_list("disturbances", disturbances, model.nd)
    ]


def reachable_targets(
    controller: OffsetFreeMPC, setpoints: Any, disturbances: Any, p: ArrayLike | None
) -> list[Target]:
    targets = []
    for r_sp, d in operating_points(controller, setpoints, disturbances):
        targets.append(controller.solve_target(r_sp, d, p=p))
        if not targets[-1].reachable:
            raise ValueError(f"setpoints must be reachable; r_sp = {r_sp} is not, with d = {d}.")
    return targets


def _as_design(
    model: Model, start: tuple[Array, Array, Array], horizon: Any, Q: Any, R: Any, S: Any,
    Rs: Any, Qs: Any, du_max: Any, soft: Any,
) -> tuple[Design, Ranges]:  # fmt: skip
    """The controller's arguments as a `Design`, and the ranges of (x, u, d)."""
    nx, nu = model.nx, model.nu
    if model.nr > nu:
        raise ValueError(
            f"The model must have no more references than inputs; got nr = {model.nr}, nu = {nu}. "
            "Choose what to control with Model(g=)."
        )
    du_max = as_vector("du_max", du_max, nu, spread=True, allow=np.inf)
    if np.any(du_max <= 0):
        raise ValueError(f"du_max must be positive; got {du_max}.")

    points = trial_points(model.u_bounds), trial_points(as_bounds("y", None, model.ny))
    functions, weight, backoff = [], np.zeros(0), np.zeros(0)
    for limit in soft if isinstance(soft, list | tuple) else [soft]:
        as_instance("soft", limit, SoftConstraint)
        functions.append(c := Function.tried("c", limit._c, points, model.vectorized))
        weight = join(weight, as_vector("weight", limit._weight, c.size, spread=True))
        backoff = join(backoff, as_vector("backoff", limit._backoff, c.size, spread=True))
    N = as_count("horizon", horizon)
    if N * (nu + weight.size) > MAX_VARIABLES:
        raise ValueError(
            f"horizon * (inputs + soft constraints) must be at most {MAX_VARIABLES}, as SLSQP's "
            f"work grows with its cube; got {N} * ({nu} + {weight.size}). Sample less often."
        )

    default_Q, default_R = _default_weights(model, *start, N)
    Q = as_weight("Q", default_Q if Q is None else Q, nx, "nx", definite=False)
    R = as_weight("R", default_R if R is None else R, nu, "nu")
    weights = join(Q.diagonal(), R.diagonal(), np.zeros(model.nd))
    ranges = model_ranges(model, *start, hint=np.where(weights > 0, weights**-0.5, 0))
    if not Q.any():
        raise ValueError("Q must weigh at least one state; got all zeros.")
    S = as_weight("S", S, nu, "nu", definite=False)
    Qs = as_weight("Qs", Qs, model.ny, "ny", definite=False)
    Rs = R if Rs is None else as_weight("Rs", Rs, nu, "nu", definite=False)
    design = Design(
        model, N, Q, R, S, root(Qs), root(Rs), du_max, functions, weight, backoff, ranges[: nx + nu]
    )
    return design, ranges


def _default_weights(model: Model, x: Array, u: Array, d: Array, N: int) -> tuple[Array, Array]:
    """1 / size^2. A state's size is at least how far the inputs can move it within the horizon."""
    ranges = model_ranges(model, x, u, d)
    size_x, size_u, _ = np.split(ranges.size, [model.nx, model.nx + model.nu])
    reach = np.zeros(model.nx)
    with suppress(Failure):
        linear = Linearisation(model, x, u, join(d, model.p0), ranges)
        # Growth is taken out, or an unstable state would get next to no weight.
        A, effect = linear.A / max(np.abs(np.linalg.eigvals(linear.A)).max(), 1), linear.B
        for _ in range(N):
            reach, effect = reach + np.abs(effect) @ size_u, A @ effect
    return np.maximum(size_x, reach) ** -2, size_u**-2


def _as_level(level: Any) -> float | None:
    """A fixed c_f, or None to sample it."""
    if isinstance(level, str):
        if level != "auto":
            raise ValueError(f'terminal_level must be "auto", a number or None; got {level!r}.')
        return None
    return np.inf if level is None or level == np.inf else as_positive("terminal_level", level)


def _require_no_feedthrough(model: Model, x: Array, u: Array, d: Array) -> None:
    others = trial_points(model.u_bounds)
    change = model.output(np.tile(x, (len(others), 1)), others, d) - model.output(x, u, d)
    if np.any(np.abs(change) > 0):
        raise ValueError("With current_measurement=True, h must not depend on u; this h does.")


def _flaw(linear: Linearisation, Q: Array) -> str:
    """Why no estimator or no regulator can work at this point, and the remedy; or nothing."""
    if linear.detectability(linear.C) < SINGULAR:
        return (
            "the model is undetectable: an unstable or integrating state does not show in y. "
            "Measure it, or take it out of the model."
        )
    if rank_margin(linear.M2) < SINGULAR:
        return (
            "the model is undetectable: M2 (Lemma 2) lacks full column rank, so a steady "
            "disturbance cannot be told from the state or from another disturbance. On an "
            "integrating output, use an input disturbance instead of an output disturbance, or let "
            "with_disturbances(at=(x, u)) choose."
        )
    if linear.detectability(Q) < SINGULAR:
        return "(A, Q) is undetectable: an unstable or integrating state is free. Weigh it in Q."
    return ""


def _warn_of_short_window(linear: Linearisation, estimator: Any) -> None:
    if has_no_prior(estimator) and not estimator._fixed_d.size:
        enough = sum(linear.B_d.shape)
        if linear.observability(estimator.horizon) < SINGULAR <= linear.observability(enough):
            warnings.warn(
                f"The MHE's horizon ({estimator.horizon}) is too short to determine x and d, so "
                f"the loop can settle with offset. Raise it to {enough}, or give P0.",
                stacklevel=5,
            )


def _count_disturbances(model: Model) -> None:
    if model.nd > model.ny:
        raise ValueError(
            f"The model is undetectable: it must have no more disturbances than measurements; got "
            f"nd = {model.nd}, ny = {model.ny}. Remove a disturbance, or measure more."
        )
    if model.nd < model.ny:
        warnings.warn(
            f"The model has fewer disturbances ({model.nd}) than measurements ({model.ny}), so the "
            "loop can settle with offset. Add some with Model.with_disturbances.",
            stacklevel=4,
        )


# Part II. How they are solved ====================================================================

MAX_SWEEPS = 10  # runs of SLSQP in one solve of the regulator, each after a Riccati sweep
ITERATIONS_PER_SWEEP = 15
MAX_APPROACH = 30  # cautious steps before such a run
TARGET_ITERATIONS = 50


def slsqp(
    values: Callable[[Array], Array],
    slopes: Callable[[Array], Array],
    start: Array,
    *,
    equalities: int,
    bounds: tuple[Array, Array] | None,
    tolerance: float,
    iterations: int,
) -> tuple[Array, bool]:
    """Minimise a well-scaled problem. Returns the last point, and whether it is a solution.

    `values` gives the cost, then the equalities (= 0), then the inequalities (>= 0); `slopes` gives
    their derivatives. SLSQP's exit code proves nothing either way, so the verdict is our own.
    """
    values, slopes = _remember_last(values), _remember_last(slopes)
    rows = {"eq": slice(1, 1 + equalities), "ineq": slice(1 + equalities, None)}
    constraints = [
        {"type": kind, "fun": lambda v, i=i: values(v)[i], "jac": lambda v, i=i: slopes(v)[i]}
        for kind, i in rows.items()
        if values(start)[i].size
    ]
    v = start + np.inf

    def gradient_at(iterate: Array) -> Array:
        nonlocal v
        v, before = iterate.copy(), v
        if np.abs(v - before).max() < 1e-11:  # if infeasible, SLSQP stands still to the last
            raise _Stalled
        return slopes(v)[0].copy()

    with suppress(_Stalled), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by rounding
        v = minimize(
            # SLSQP backs off from an infinite cost, but not from NaN.
            lambda v: values(v)[0] if np.isfinite(values(v)).all() else np.inf,
            start,
            jac=gradient_at,
            method="SLSQP",
            bounds=None if bounds is None else np.transpose(bounds),
            constraints=constraints,
            options={"ftol": tolerance, "maxiter": iterations},
        ).x
    if not (np.isfinite(v).all() and np.isfinite(values(v)).all()):
        return start, False
    zero, positive = values(v)[rows["eq"]], values(v)[rows["ineq"]]
    if join(np.abs(zero), -positive).max(initial=0) > 1e3 * tolerance:
        return v, False
    if equalities == v.size:  # no freedom is left
        return v, True

    # Karush-Kuhn-Tucker: along the equalities, the gradient is a positive sum of active normals.
    near, J = np.sqrt(tolerance), slopes(v)
    gradient, normals = J[0], J[rows["ineq"]][positive < near]
    if bounds is not None:
        I_v = np.eye(v.size)
        normals = np.vstack([normals, I_v[v - bounds[0] < near], -I_v[bounds[1] - v < near]])
    if equalities:
        along = np.linalg.svd(J[rows["eq"]])[2][equalities:].T
        gradient, normals = gradient @ along, normals @ along
    residual = np.linalg.norm(gradient)
    if normals.size:
        try:
            residual = nnls(normals.T, gradient, maxiter=20 * len(normals))[1]
        except (RuntimeError, np.linalg.LinAlgError):
            return v, False
    return v, bool(residual <= 100 * near + 1e-7 * np.linalg.norm(J[0]))


class _Stalled(Exception):
    pass


def _remember_last(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    cached = lru_cache(maxsize=1)(lambda key: function(np.frombuffer(key)))
    return lambda v: cached(v.tobytes())


# Solving for the target --------------------------------------------------------------------------


def find_target(design: Design, sp: Setpoint, d: Array, guesses: Sequence[Array]) -> Target:
    """The target; failing that, the best of the steady states that come nearest to the setpoint."""
    model, nx = design.model, design.model.nx

    def as_target(xu: Array, reachable: bool) -> Target:
        y = finite(model.output(xu[:nx], xu[nx:], d))
        return Target(xu[:nx], xu[nx:], y, finite(model.reference(xu[nx:], y)), d, reachable)

    exact = partial(target_problem, design, sp, d)
    with suppress(Failure):
        return as_target(solve_steady(design, exact, guesses[0]), reachable=True)

    xu = nearest_steady_state(design, sp, d, guesses)
    with suppress(Failure):  # the first guess may only have been poor
        return as_target(solve_steady(design, exact, xu), reachable=True)
    if model.nu > model.nr:  # inputs that are still free follow l_s
        with suppress(Failure):
            nearest = sp._replace(r=as_target(xu, False).r)
            xu = solve_steady(design, partial(target_problem, design, nearest, d), xu)
    return as_target(xu, reachable=False)


def nearest_steady_state(design: Design, sp: Setpoint, d: Array, guesses: Sequence[Array]) -> Array:
    """The best solution of `nearest_problem` from any guess, and of equals the first."""
    best, least, reason = None, np.inf, ""
    for guess in guesses:
        try:
            if best is None:
                W_root = root(reference_weight(design, sp, d, guess))
                problem = partial(nearest_problem, design, sp, d, W_root)
            xu = solve_steady(design, problem, guess)
        except Failure as failure:
            reason = reason or str(failure)
            continue
        distance = float(np.linalg.norm(problem(*np.split(xu, [design.model.nx])).errors))
        if distance < 0.999 * least:
            best, least = xu, distance
    if best is None:
        raise Failure(reason)
    return best


def reference_weight(design: Design, sp: Setpoint, d: Array, xu: Array) -> Array:
    """W of `nearest_problem`: |dr|^2_W is the least |dx|^2_Q + |du|^2_R that moves r by dr.

    So references give way as the user's weights say, in any units.
    """
    nx, size = design.model.nx, design.ranges.size_at(xu)
    exact = partial(target_problem, design, sp, d)
    H = jacobian(lambda xu: exact(xu[..., :nx], xu[..., nx:]).zero[..., nx:], xu, design.ranges)
    QR = block_diag(design.Q, design.R)
    weights = QR.diagonal()  # where Q is singular, a faint weight stands in
    QR = QR + np.diag(1e-9 * np.where(weights > 0, weights, weights @ size**2 / size**2))
    spread = finite(H @ inverse(QR) @ H.T)
    return inverse(spread + np.diag(np.where(spread.diagonal() > 0, 1e-12 * spread.diagonal(), 1)))


def solve_steady(design: Design, problem: Callable[..., SteadyProblem], xu: Array) -> Array:
    """Solve a `SteadyProblem` from the point (x, u), scaling it anew if the solution is far."""
    for _ in range(3):
        start, (xu, solved) = xu, _scaled_steady(design, problem, xu)
        size = design.ranges.size_at(start)
        if solved and np.all(np.abs(xu - start) <= size):
            return xu
        if np.all(np.abs(xu - start) <= 1e-6 * size):
            break
    raise Failure("no steady state found")


def _scaled_steady(
    design: Design, problem: Callable[..., SteadyProblem], start: Array
) -> tuple[Array, bool]:
    """One run of SLSQP. Its tolerance is absolute, so each variable and row is made of size 1."""
    nx, ranges = design.model.nx, design.ranges
    size = ranges.size_at(start)

    def stacked(xu: Array) -> Array:
        return join(*problem(xu[..., :nx], xu[..., nx:]))

    @_remember_last
    def at(v: Array) -> Array:
        return stacked(ranges.clip(start + size * v))

    @_remember_last
    def J_at(v: Array) -> Array:
        return finite(jacobian(stacked, ranges.clip(start + size * v), ranges)) * size

    origin = np.zeros_like(start)
    n_e, n_zero, _ = (part.size for part in problem(start[:nx], start[nx:]))
    E, rows = J_at(origin)[:n_e], J_at(origin)[n_e:]
    unit = np.abs(rows).sum(axis=1)
    unit[:nx] += 1e-3 * size[:nx]  # f - x is no more precise than x
    unit[unit == 0] = 1
    unit[n_zero:] *= -1  # SLSQP wants its inequalities positive
    _, pivots, Vt = np.linalg.svd(rows[:n_zero] / unit[:n_zero, None])
    if pivots[-1] < 1e-13:  # SLSQP cannot take dependent equalities
        raise Failure("singular linearisation")
    # Scale the cost by its least curvature along the equalities. If they leave no freedom, drop it.
    weight = 0.0
    if n_zero < size.size:
        bends = np.linalg.svd(E @ Vt[n_zero:].T, compute_uv=False)
        bends = bends[bends > max(1e-4 * bends.max(), 1e-9 * np.abs(E).max())]
        weight = bends.min(initial=np.inf) ** -2

    v, solved = slsqp(
        lambda v: np.append(weight * at(v)[:n_e] @ at(v)[:n_e] / 2, at(v)[n_e:] / unit),
        lambda v: np.vstack([weight * at(v)[:n_e] @ J_at(v)[:n_e], J_at(v)[n_e:] / unit[:, None]]),
        origin,
        equalities=n_zero,
        bounds=((ranges.low - start) / size, (ranges.high - start) / size),
        tolerance=1e-12,
        iterations=TARGET_ITERATIONS,
    )
    return ranges.clip(start + size * v), solved


# Solving for the terminal ingredients ------------------------------------------------------------


def riccati_step(AB: Array, W: Array, P: Array) -> tuple[Array, Array, Array]:
    """One step back in time, for z+ = [A B] (z, u) and the stage weight W on (z, u).

    H = R + B'PB,    K = H^-1 (N' + B'PA),    P <- Q + A'PA - K'HK
    """
    n = len(P)
    M = W + AB.T.dot(P).dot(AB)
    _, K, error = lapack.dposv(M[n:, n:], M[n:, :n])
    if error:
        raise Failure("singular linearisation")
    P = M[:n, :n] - M[:n, n:].dot(K)
    return (P + P.T) / 2, K, M[n:, n:]


def riccati(AB: Array, W: Array, size: Array, guess: Array | None) -> tuple[Array, Array]:
    """The stabilising fixed point P of `riccati_step`, and its gain K."""
    if guess is not None:  # the last P is still that, unless the linearisation has changed
        P, K, _ = riccati_step(AB, W, guess)
        if np.all((P - guess) ** 2 <= 1e-20 * np.outer(P.diagonal(), P.diagonal())):
            return P, K
    n, nu = len(AB), AB.shape[1] - len(AB)
    unit = join(size, size[-nu:])
    AB, W = AB * unit / size[:, None], W * np.outer(unit, unit)
    A, B, Q, N, R = AB[:, :n], AB[:, n:], W[:n, :n], W[:n, n:], W[n:, n:]
    try:
        shift = inverse(R) @ N.T  # u + shift z takes the cross term out of the cost
        Q = Q - N @ shift
        P = solve_discrete_are(A - B @ shift, B, (Q + Q.T) / 2, (R + R.T) / 2)
        P_back, K, _ = riccati_step(AB, W, finite(P))
        # SciPy can return a wrong P in silence.
        stable = np.abs(np.linalg.eigvals(A - B @ K)).max() < 1
        if stable and np.abs(P_back - P).max() <= 1e-6 * np.abs(P).max():
            return P_back / np.outer(size, size), K * size[-nu:, None] / size
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise Failure("no stabilising law at the target")


def _scaled_eigen(W: Array) -> tuple[Array, Array, Array]:
    """Units that give W a unit diagonal, and the nonzero eigenvalues and vectors in those units."""
    unit = np.sqrt(np.where(W.diagonal() > 0, W.diagonal(), 1))
    values, vectors = np.linalg.eigh(W / np.outer(unit, unit))
    return unit[:, None], values[values > 1e-12], vectors[:, values > 1e-12]


def root(W: Array) -> Array:
    """L with LL' = W, for a semidefinite W."""
    unit, values, vectors = _scaled_eigen(W)
    return unit * vectors * np.sqrt(values) if values.size else W


def unit_axes(P: Array) -> Array:
    """The semi-axes of the set |z|^2_P <= 1, as columns, but for those that are infinite."""
    unit, values, vectors = _scaled_eigen(P)
    return vectors / np.sqrt(values) / unit


def unit_set(design: Design, law: Terminal, points: int) -> Array:
    """Points dz with V_f <= 1, in opposite pairs, most of them on the surface. The seed is fixed.

    Assumption 4 fails first where the stage cost is small beside V_f, which can be a narrow cone.
    So half of the points are drawn towards it.
    """
    axes = unit_axes(law.P_f)
    closed = np.vstack([axes, -law.K @ axes])
    decay, directions = np.linalg.eigh(closed.T @ design.W @ closed)
    draws = np.random.default_rng(0).normal(size=(points // 2, len(decay)))
    draws[::2] /= np.sqrt(np.maximum(decay, 1e-4 * decay.max()))
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    draws[: points // 8] *= np.geomspace(0.003, 0.8, points // 8)[:, None]
    return np.vstack([draws, -draws]) @ (axes @ directions).T


class AutoLevel:
    """terminal_level="auto": half of the level that a few points find about the current target.

    The points are sampled again only once the target has moved so far that P_f has changed by a
    fifth, or the level that the limits allow by half. The factor of one half is for that drift,
    and for what few points miss. The limits themselves are respected at every sample.
    """

    def __init__(self) -> None:
        self.law: Terminal | None = None
        self.level = 0.0

    def __call__(self, design: Design, target: Target, law: Terminal) -> float:
        if self.law is None or self._has_drifted(self.law, law):
            points = 32 * len(law.P_f)
            self.level, self.law = largest_level(design, target, law, points), law
        return min(self.level / 2, law.c_f)

    @staticmethod
    def _has_drifted(old: Terminal, new: Terminal) -> bool:
        axes = unit_axes(old.P_f)
        ratios = np.linalg.eigvalsh(axes.T @ new.P_f @ axes)
        return bool(np.abs(ratios - 1).max() > 0.2 or not old.c_f / 2 <= new.c_f <= 2 * old.c_f)


# Solving the regulator ---------------------------------------------------------------------------


def regulate(
    design: Design, target: Target, terminal: Terminal, x: Array, u_prev: Array,
    last: Trajectory | None,
) -> tuple[Plan, Trajectory]:  # fmt: skip
    """Solve from the last plan; if that fails, once more from the terminal law alone."""
    low, high = design.model.u_bounds
    u_prev = np.clip(u_prev, low - design.du_max, high + design.du_max)  # so some u is feasible
    problem = Regulator(design, target, terminal, join(x, u_prev))
    results = []
    for guide in [last, None] if last else [None]:
        try:
            results.append(_solve_from(problem, _start(problem, guide), warm=guide is not None))
        except Failure:
            if guide is None and not results:
                raise
        if results and results[-1][1] == "ok":
            break
    path, status = results[-1]
    if status != "ok":
        path, status = min(results, key=lambda found: problem.V_N(found[0]))
    first = float(stage_cost(design, target, path.z[0], path.u[0]))
    u = np.clip(path.u, low, high)
    return Plan(path.z[:, : x.size], u, problem.V_N(path), first, status), path


def _start(problem: Regulator, last: Trajectory | None) -> Trajectory:
    """What is left of the last plan, followed by the terminal law, as in the proof of Theorem 4."""
    N, K = problem.design.N, problem.terminal.K
    guide = Trajectory(*[a[None].repeat(N, axis=0) for a in (problem.z_s, problem.target.u, K)])
    if last is not None:
        n = len(last.u)
        guide.z[:n], guide.u[:n], guide.K[:n] = last.z[:n], last.u, last.K
    path = problem.rollout(guide, clip=True)
    if last is None and problem.V_N(path) == np.inf:  # the law ran out of the model's domain
        guide.K[:] = 0
        path = problem.rollout(guide, clip=True)
    finite(np.array(problem.V_N(path)))
    return path


def _solve_from(problem: Regulator, start: Trajectory, *, warm: bool) -> tuple[Trajectory, str]:
    """Solve without the terminal constraint, and add it only if it is violated.

    If that second solve fails, the first stands: a failed iterate can be far worse.
    """
    path, solved = _descend(problem, start, warm)
    if not solved:
        return path, "not converged"
    if _in_terminal_set(problem, path):
        return path, "ok"
    if problem.terminal.c_f == 0:
        return path, "no terminal set at this target"
    with suppress(Failure):
        return _reach_terminal_set(problem, path), "ok"
    return path, "terminal set not reached"


def _rounding_cost(problem: Regulator) -> float:
    """The cost of errors that are only rounding."""
    size = problem.design.ranges.size_at(problem.z_s)
    return float(problem.terminal.P_f.diagonal() @ (1e-13 * size) ** 2)


def _in_terminal_set(problem: Regulator, path: Trajectory) -> bool:
    """Whether it is, to within SLSQP's tolerance and rounding. Those matter if c_f is tiny."""
    if problem.V_f(path) <= problem.terminal.c_f:
        return True
    slack = 1e-10 * np.sqrt(problem.V_N(path)) + 10 * np.sqrt(_rounding_cost(problem))
    return np.sqrt(problem.V_f(path)) <= np.sqrt(problem.terminal.c_f * (1 + 1e-4)) + slack


def _descend(problem: Regulator, best: Trajectory, warm: bool) -> tuple[Trajectory, bool]:
    """Sweep and run SLSQP until the optimum is reached. The cost never rises above the start's."""
    if warm:
        path, solved = Shooting(problem, best, screen=True).solve()
        if solved:
            return path, True
    for _ in range(MAX_SWEEPS):
        # From afar, SLSQP leaps into whichever local minimum it meets. So come near first.
        for _ in range(MAX_APPROACH):
            if (nearer := Shooting(problem, best).cautious_step()) is None:
                break
            best = nearer
        path, solved = Shooting(problem, best).solve()
        if solved:
            return path, True
        if not problem.V_N(path) < problem.V_N(best):
            break
        best = path
    return best, False


def _reach_terminal_set(problem: Regulator, path: Trajectory) -> Trajectory:
    """The same with the terminal constraint. A failure if V_f stops falling outside the set."""
    c_f, V_f, V_N = problem.terminal.c_f, problem.V_f(path), problem.V_N(path)
    if V_f < 1e-8 * V_N:
        # SLSQP cannot resolve so small a set. A heavy terminal cost gets inside, and if that costs
        # no more than the path without the constraint, it is the optimum.
        heavy = replace(problem.terminal, P_f=problem.terminal.P_f * 1e-4 * V_N / V_f)
        inside, _ = Shooting(replace(problem, terminal=heavy), path).solve()
        if _in_terminal_set(problem, inside) and problem.V_N(inside) <= V_N * (1 + 1e-7):
            return inside
    multiplier = 1.0
    for _ in range(MAX_SWEEPS):
        before = problem.V_f(path)
        multiplier *= np.sqrt(max(before / c_f, 1))  # raising P_f by m shrinks z(N) about m times
        path, solved = Shooting(problem, path, multiplier=multiplier).solve()
        if solved and _in_terminal_set(problem, path):
            return path
        if not problem.V_f(path) < max(0.8 * before, 1.1 * c_f):
            break
    raise Failure("terminal set not reached")


class Shooting:
    """The regulator, in variables that suit SLSQP near the trajectory (z_bar, u_bar).

    On an unstable plant, the raw inputs are hopeless variables: over the CSTR's horizon an error
    grows by 2e10. So one Riccati sweep gives K(k) and L(k)L(k)' = 2H(k), and SLSQP chooses v in

        u(k) = u_bar(k) - K(k) (z(k) - z_bar(k)) + L(k)^-T v(k)

    The feedback keeps each rollout tame, and the Gauss-Newton Hessian in v is the identity, from
    which SLSQP starts. Each soft constraint gets a slack variable s >= max(0, c), after the v.

    With a `multiplier` the terminal constraint is imposed, and the sweep starts from that multiple
    of P_f, as the Hessian of the Lagrangian does. `screen` leaves out constraints out of reach.
    """

    def __init__(
        self, problem: Regulator, bar: Trajectory, *, multiplier: float = 0, screen: bool = False
    ) -> None:
        design, nx = problem.design, problem.design.model.nx
        self.problem, self.constrained = problem, multiplier > 0
        linear = design.linearise(bar.z[:-1, :nx], bar.u, problem.target.d)
        P, K, H = max(multiplier, 1) * problem.terminal.P_f, np.empty_like(bar.K), []
        for k in reversed(range(design.N)):
            P, K[k], H_k = riccati_step(linear[0][k], design.W, P)
            H.append(H_k)
        self.bar = Trajectory(bar.z, bar.u, finite(K))

        # SLSQP's tolerance is absolute, so the cost is divided by its value here, and v to match.
        quadratic, limits, c = self.terms = self._terms(self.bar)
        penalty, rounding = np.maximum(c, 0).sum(), _rounding_cost(problem)
        self.scale = quadratic + penalty + rounding
        self.tolerance = 1e-10 + np.sqrt(rounding / self.scale)
        try:
            L = np.linalg.cholesky(finite(2 * np.array(H[::-1]) / self.scale))
        except np.linalg.LinAlgError:
            raise Failure("singular linearisation") from None
        self.to_u = np.linalg.inv(L).transpose(0, 2, 1)
        # SLSQP asks about each point several times, so the last one is kept, with what it gave.
        self.v: Array = np.zeros(bar.u.size)
        self.path, self.slopes = self.bar, self._term_slopes(self.bar, *linear)
        gradient, limit_slopes, c_slopes = self.slopes

        # With a unit Hessian, no point farther off than this can lower the cost.
        g = np.linalg.norm(gradient) / self.scale
        reach = 1.5 * (g + np.sqrt(g**2 + 2 * penalty / self.scale)) if screen else np.inf
        self.limit_unit = np.linalg.norm(limit_slopes, axis=1)
        c_unit = np.linalg.norm(c_slopes, axis=1)
        self.hard = limits + reach * self.limit_unit >= 0
        self.soft = (c > 0) | (c + reach * c_unit >= 0) | (not screen)
        # A slack has no curvature. A slope of 4 makes SLSQP's unit Hessian next to none, and a much
        # steeper one would cost its subproblems their precision.
        self.slack_unit = 4 * self.scale
        self.c_unit = np.hypot(c_unit[self.soft], self.slack_unit)
        self.start = join(self.v, np.maximum(c[self.soft], 0) / self.slack_unit)

    def solve(self) -> tuple[Trajectory, bool]:
        """The trajectory that SLSQP ends on, within the input limits, and whether it is optimal."""
        try:
            v, solved = slsqp(
                self._values, self._slopes, self.start, equalities=0, bounds=None,
                tolerance=self.tolerance, iterations=ITERATIONS_PER_SWEEP,
            )  # fmt: skip
        except Failure:  # SLSQP strayed to where the model has no derivatives
            return self.bar, False
        path = self._path(v)
        _, limits, c = self.terms
        if solved and np.all(limits[~self.hard] <= 0) and np.all(c[~self.soft] <= 0):
            return path, True
        return self.problem.rollout(path, clip=True), False

    def cautious_step(self) -> Trajectory | None:
        """A Gauss-Newton step, halved until the true cost falls; None if it would gain little."""
        at, J, V = self._values(self.start), self._slopes(self.start), self.problem.V_N(self.bar)
        step, _ = slsqp(
            lambda s: np.append(J[0] @ s + s @ s / 2, at[1:] + J[1:] @ s),
            lambda s: np.vstack([J[0] + s, J[1:]]),
            0 * self.start, equalities=0, bounds=None, tolerance=1e-8, iterations=3,
        )  # fmt: skip
        gain = -J[0] @ step * self.scale
        if not gain > 1e-3 * V:
            return None
        for share in 0.5 ** np.arange(20):
            path = self.problem.rollout(self._guide(share * step), clip=True)
            if self.problem.V_N(path) < V - 0.1 * share * gain:
                return path
        return None

    def _guide(self, variables: Array) -> Trajectory:
        v = variables[: self.bar.u.size].reshape(*self.bar.u.shape, 1)
        return self.bar._replace(u=self.bar.u + (self.to_u @ v)[..., 0])

    def _path(self, variables: Array) -> Trajectory:
        v = variables[: self.bar.u.size]
        if not np.array_equal(v, self.v):
            guide = self._guide(v)
            path = self.problem.rollout(guide, clip=False)
            if not np.isfinite(path.z).all():  # the model may be undefined just outside U
                path = self.problem.rollout(guide, clip=True)
            self.v, self.path, self.terms, self.slopes = v.copy(), path, self._terms(path), ()
        return self.path

    def _terms(self, path: Trajectory) -> tuple[float, Array, Array]:
        """The quadratic cost, the hard constraints (<= 0), and w * c at every stage."""
        problem, design = self.problem, self.problem.design
        zu, (G, b), V_f = join(path.z[:-1], path.u), design.input_limits, problem.V_f(path)
        cost = squared(zu - join(problem.z_s, problem.target.u), design.W).sum() + V_f
        limits = (zu @ G.T - b).ravel()
        if self.constrained:  # the square root is nearly linear in z(N)
            limits = np.append(limits, np.sqrt(V_f) - np.sqrt(problem.terminal.c_f))
        c = design.c(path.z[:-1, : design.model.nx], path.u, problem.target.d)
        return cost, limits, (c * design.soft_weight).ravel()

    def _term_slopes(self, path: Trajectory, AB: Array, c_slope: Array) -> tuple[Array, ...]:
        """The derivatives of `_terms` in v, by one forward recursion of the sensitivities."""
        problem, design, K = self.problem, self.problem.design, self.bar.K
        (N, nu), n, stage = path.u.shape, len(problem.z_s), np.arange(design.N)
        A_K = AB[..., :n] - AB[..., n:] @ K
        dz = np.zeros((N + 1, n, N, nu))
        dz[stage + 1, :, stage] = AB[..., n:] @ self.to_u
        dz = dz.reshape(N + 1, n, N * nu)
        for k in range(1, N):
            dz[k + 1] += A_K[k].dot(dz[k])
        du = -K @ dz[:-1]
        du.reshape(N, nu, N, nu)[stage, :, stage] += self.to_u
        dzu = np.concatenate([dz[:-1], du], axis=1)

        error = join(path.z[:-1], path.u) - join(problem.z_s, problem.target.u)
        dV_f = 2 * (path.z[-1] - problem.z_s) @ problem.terminal.P_f @ dz[-1]
        gradient = 2 * (error @ design.W).ravel() @ dzu.reshape(-1, N * nu) + dV_f
        limits = (design.input_limits[0] @ dzu).reshape(-1, N * nu)
        if self.constrained:
            limits = np.vstack([limits, dV_f / (2 * np.sqrt(problem.V_f(path)) + 1e-300)])
        c = ((design.soft_weight[:, None] * c_slope) @ dzu).reshape(-1, N * nu)
        return finite(gradient), limits, c

    def _values(self, variables: Array) -> Array:
        self._path(variables)
        cost, limits, c = self.terms
        s = variables[self.bar.u.size :]
        return join(
            np.array([(cost + self.slack_unit * s.sum()) / self.scale]),
            -limits[self.hard] / self.limit_unit[self.hard],
            (self.slack_unit * s - c[self.soft]) / self.c_unit,
            s,
        )

    def _slopes(self, variables: Array) -> Array:
        path, design = self._path(variables), self.problem.design
        if not self.slopes:
            linear = design.linearise(path.z[:-1, : design.model.nx], path.u, self.problem.target.d)
            self.slopes = self._term_slopes(path, *linear)
        gradient, limits, c = self.slopes
        room = -limits[self.hard] / self.limit_unit[self.hard, None]
        on_v = np.vstack([gradient / self.scale, room])
        if not self.soft.any():
            return on_v
        I_s, on_s = np.eye(self.c_unit.size), np.zeros((len(on_v), self.c_unit.size))
        on_s[0] = self.slack_unit / self.scale
        excess = join(-c[self.soft], self.slack_unit * I_s) / self.c_unit[:, None]
        return np.vstack([join(on_v, on_s), excess, join(0 * c[self.soft], I_s)])
