"""Offset-free model predictive control (Kuntz and Rawlings, 2024, Section 2.2).

At each sample, from the estimates (x, d) and the setpoint r_sp:

    target      the steady state (x_s, u_s) at which r = r_sp, given d        `target_problem`
    terminal    a cost V_f, a law and a level c_f about that target           `terminal_law`
    regulator   the N inputs that steer x there at least cost                 `Regulator`

and the first of those inputs is applied: see `OffsetFreeMPC.control`.

Two things go beyond the paper's notation. The move penalty makes the last input part of the
regulator's state, z = (x, u_prev). And r_sp and d have a row for each stage of the horizon, of
which the last is held; so each stage has its own target. The paper's controller has one row.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import _checks as checks
import _solvers as solvers
import _tuning as tuning
import estimators
from _checks import Bounds, Equations, Function, Sample
from _numerics import (
    Array,
    Failure,
    Ranges,
    Result,
    as_rows,
    failing_in,
    finite,
    held,
    jacobian,
    join,
    quietly,
    raising,
    riccati,
    riccati_steps,
    root,
    squared,
    stage_weight,
    unit_axes,
)
from _solvers import Goals, Trajectory
from plants import Model

__all__ = ["Move", "OffsetFreeMPC", "Plan", "SoftConstraint", "Target", "Terminal", "sampled_level"]


# The constraints (Section 2.1) -------------------------------------------------------------------


class SoftConstraint:
    """Operating limits c(u, y) <= 0, or c(u, y, p) <= 0 for limits that follow a schedule in p.

    The regulator pays `weight` * max(0, c) at each stage. The target keeps c + `backoff` <= 0:
    without that room no terminal law exists (Example 2). Each is a scalar, or one for each limit.
    """

    def __init__(self, c: Equations, *, weight: ArrayLike, backoff: ArrayLike) -> None:
        if not (callable(c) and checks.takes(c, "u, y, p")):
            checks.as_function("c", c, "u, y")
        checks.as_sizes("weight", weight, None)
        checks.as_sizes("backoff", backoff, None, zero=True)
        self._parts = c, checks.as_floats("weight", weight), checks.as_floats("backoff", backoff)

    @classmethod
    def on_outputs(
        cls, model: Model, bounds: Bounds, *, weight: ArrayLike, backoff: ArrayLike
    ) -> SoftConstraint:
        """low <= y <= high, with inf for no limit. `weight` and `backoff` go by output."""
        checks.as_instance("model", model, Model)
        G, b, weight, backoff = checks.as_output_limits(model, bounds, weight, backoff)
        return cls(partial(_output_excess, G, b), weight=weight, backoff=backoff)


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
    u_sp: Array
    y_sp: Array | None  # None: the outputs have no auxiliary setpoint
    Qs_root: Array  # Qs = Qs_root Qs_root'
    Rs_root: Array
    du_max: Array
    soft: Sequence[tuple[Function, int]]  # each c, and how many of (u, y, p) it takes
    soft_weight: Array
    backoff: Array
    level: float | None  # c_f, or None to sample it
    faint: Array  # weights on x, for the terminal cost alone
    all_ranges: Ranges  # of (x, u, d)
    current_measurement: bool
    tolerance: Array
    time_limit: float

    @cached_property
    def ranges(self) -> Ranges:
        """Those of (x, u), and so of z."""
        return self.all_ranges[: self.model.nx + self.model.nu]

    @cached_property
    def u_bounds(self) -> tuple[Array, Array]:
        return self.ranges.low[self.model.nx :], self.ranges.high[self.model.nx :]

    def within_bounds(self, u: Array) -> Array:
        """The model is never called with another input: it may not be defined there."""
        return np.minimum(np.maximum(u, self.u_bounds[0]), self.u_bounds[1])

    def within_limits(self, u: Array, u_prev: Array) -> Array:
        """The nearest input within bounds and rate limits. If they conflict, the bounds win."""
        rated = np.minimum(np.maximum(u, u_prev - self.du_max), u_prev + self.du_max)
        return self.within_bounds(rated)

    @cached_property
    def input_limits(self) -> tuple[Array, Array]:
        """The bounds on u and on u - u_prev, as G (z, u) <= b."""
        nx, nu, (low, high) = self.model.nx, self.model.nu, self.u_bounds
        u, u_prev = np.eye(nu, nx + 2 * nu, nx + nu), np.eye(nu, nx + 2 * nu, nx)
        du_max = np.where(low < high, self.du_max, np.inf)
        return as_rows(np.vstack([u, u - u_prev]), join(low, -du_max), join(high, du_max))

    def c(self, x: Array, u: Array, d: Array) -> Array:
        """The soft constraints c(u, h(x, u, d))."""
        if not self.soft:
            return x[..., :0]
        u = self.within_bounds(u)
        y, p = self.model.output(x, u, d), d[..., self.model.nd :]
        return join(*[c(*(u, y, p)[:count]) for c, count in self.soft])

    @cached_property
    def W(self) -> Array:
        """The quadratic part of the stage cost, as one weight on (z - z_s, u - u_s)."""
        W, (low, high) = stage_weight(self.Q, self.R, self.S), self.u_bounds
        locked = np.flatnonzero(low == high) + self.ranges.size.size
        W[locked], W[:, locked] = 0, 0  # such an input is on its target, and nothing moves it
        W[locked, locked] = self.R.diagonal()[low == high]
        return W

    def terminal_weight(self, AB: Array) -> Array:
        """W for the terminal cost, with a little more where the terminal set would have no end.

        That is along states that Q leaves out, and along u_prev under a rate limit without S.
        """
        if self.level == np.inf:
            return self.W
        on_u = np.zeros(self.model.nu)
        if np.isfinite(self.du_max).any() and root(self.S).shape[1] < on_u.size:
            _, _, H = riccati_steps(AB, self.W, self.W[: len(AB), : len(AB)], self.model.nx)
            on_u = H.diagonal()  # the cost of an input, with its consequences
        return self.W + np.diag(join(self.faint, on_u, 0 * on_u))

    def linearise(self, x: Array, u: Array, d: Array) -> tuple[Array, Array]:
        """The derivatives of z+ = (f(x, u, d), u) and of c, with respect to (z, u)."""
        nx, nu = self.model.nx, self.model.nu

        def both(xu: Array) -> Array:
            at = xu[..., :nx], xu[..., nx:]
            return join(self.model.step(*at, d), at[1], self.c(*at, d))

        J = finite(jacobian(both, join(x, self.within_bounds(u)), self.ranges))
        J = join(J[..., :nx], np.zeros(nu), J[..., nx:])  # neither depends on u_prev
        return J[..., : nx + nu, :], J[..., nx + nu :, :]


# The steady-state target problem (Section 2.2.1) -------------------------------------------------


@dataclass(frozen=True)
class Target(Result):
    """A steady state (x, u, y, r) of the model, under the disturbance `d` (followed by p, if any).

    If `reachable` is false, no steady state within the limits has r = r_sp. This is then the
    nearest; or, if there is none at all, the point that drifts least.
    """

    x: Array
    u: Array
    y: Array
    r: Array
    d: Array
    reachable: bool


def target_problem(design: Design, xu: Array, beta: Array) -> Goals:
    """For beta = (r_sp, d), minimise  l_s = |u - u_sp|^2_Rs + |y - y_sp|^2_Qs  subject to

        x = f(x, u, d),    c(u, y) + b <= 0,    g(u, y) = r_sp,    where y = h(x, u, d)

    over x in X and u in U. If these cannot all hold, the last gives way first.
    """
    model, f, h, g = design.model, design.model.step, design.model.output, design.model.reference
    x, u = xu[..., : model.nx], xu[..., model.nx :]
    r_sp, d = beta[..., : model.nr], beta[..., model.nr :]
    y = h(x, u, d)
    errors = (u - design.u_sp) @ design.Rs_root
    if design.y_sp is not None:
        errors = join(errors, (y - design.y_sp) @ design.Qs_root)
    return Goals(
        drift=f(x, u, d) - x,
        excess=design.c(x, u, d) + design.backoff,
        offset=g(u, y) - r_sp,
        errors=errors,
    )


class Targets(NamedTuple):
    """The solutions of that problem, with one row for each stage."""

    design: Design
    beta: Array
    xu: Array
    missed: Array  # how far the drift, the excess and the offset are from zero
    converged: Any

    @classmethod
    def solved(
        cls, design: Design, beta: Array, guesses: Sequence[Array], nearest: Sequence[Array] = ()
    ) -> Targets:
        problem, nx = partial(target_problem, design), design.model.nx

        def weights(xu: Array, beta: Array) -> list[Array]:
            """Among misses of one kind: drifts count by size, limits and references by weight."""
            size, W = design.ranges.size_at(xu), np.eye(design.model.nr)
            if len(W) > 1:
                H = jacobian(lambda xu: problem(xu, beta).offset, xu, design.ranges)
                W = root(tuning.reference_weight(H, design.Q, design.R, size))
            return [np.diag(1 / design.ranges.size[:nx]), np.diag(design.soft_weight), W]

        guesses, nearest = ([held(xu, len(beta)) for xu in some] for some in (guesses, nearest))
        with failing_in("target"):
            found = solvers.meet_goals(problem, beta, design.ranges, guesses, weights, nearest)
        return cls(design, beta, *found)

    def at(self, stage: int) -> Target:
        model, reachable = self.design.model, not self.missed[stage].any()
        x, u = self.xu[stage, : model.nx], self.xu[stage, model.nx :]
        d = self.beta[stage, model.nr :]
        y = model.output(x, u, d)
        return Target(x, u, y, model.reference(u, y), d, reachable)

    @property
    def status(self) -> str:
        if self.missed[0].any():
            drifts = ", and no steady state, so taking the least drift" * bool(self.missed[0, 0])
            return f"setpoint unreachable{drifts}"
        if self.missed.any():
            return "setpoint unreachable later in the horizon"
        return "ok" if self.converged.all() else "not converged"

    def aims(self, x: Array) -> Array:
        """The targets; but one that falls short moves towards x, as far as that does it good.

        A room that must cool, because the heater is too weak, should not be steered down to the
        temperature at which it will end. At that temperature this changes nothing.
        """
        if not self.missed[:, 1:].any():
            return self.xu
        way = np.zeros_like(self.xu)
        way[:, : x.size] = x - self.xu[:, : x.size]
        _, excess, offset, _ = target_problem(self.design, self.xu + [0 * way, way], self.beta)
        rise, change = excess[1] - excess[0], offset[1] - offset[0]  # both taken to be linear
        for_offset = np.nan_to_num(-(offset[0] * change).sum(axis=1) / (change**2).sum(axis=1))
        for_limits = np.where(rise < 0, excess[0] / -rise, 0).max(axis=1, initial=0)
        allowed = np.where(rise > 0, -excess[0] / rise, 1).min(axis=1, initial=1)
        share = np.clip(np.minimum(np.maximum(for_offset, for_limits), allowed), 0, 1)
        return self.xu + (share * self.missed[:, 1:].any(axis=1))[:, None] * way


# The terminal ingredients (Assumption 4, Appendix D) ---------------------------------------------


@dataclass(frozen=True)
class Terminal(Result):
    """The terminal cost V_f = |dz|^2_{P_f}, the law u = u_s - K dz, and the set V_f <= c_f.

    dz = (x - x_s, u_prev - u_s). An infinite `c_f` means no terminal constraint.
    """

    P_f: Array
    K: Array
    c_f: float


def terminal_law(design: Design, target: Target, last: Terminal | None = None) -> Terminal:
    """P_f = 2P and K, from the Riccati equation of the model linearised at the target.

    Doubling P leaves half of the linear decrease in V_f to absorb the nonlinearity. Unless the
    design fixes c_f, it is the largest at which the law keeps the limits on u and the linearised c.
    """
    AB, c_slope = design.linearise(target.x, target.u, target.d)
    size, W = design.ranges.size_at(join(target.x, target.u)), design.terminal_weight(AB)
    P, K = riccati(AB, W, size, guess=None if last is None else last.P_f / 2)
    if design.level is not None:
        return Terminal(2 * P, K, design.level)

    G, b = design.input_limits
    room = join(b - G @ join(target.x, target.u, target.u), -design.c(target.x, target.u, target.d))
    rows = np.vstack([G, c_slope]) @ np.vstack([np.eye(len(P)), -K])
    reach = np.linalg.norm(rows @ unit_axes(2 * P), axis=1)  # of each row, over the set V_f <= 1
    room[finite(room) < 1e-9 * np.abs(rows) @ size] = 0  # the target is on that limit
    levels = (room[reach > 0] / reach[reach > 0]) ** 2
    return Terminal(2 * P, K, float(levels.min(initial=np.inf)))


def assumption_4_holds(design: Design, target: Target, law: Terminal, dz: Array) -> bool:
    """Whether, at each point z_s + dz, the law keeps c <= 0 and V_f(z+) - V_f(z) <= -l(z, u)."""
    f, nx, d, z_s = design.model.step, design.model.nx, target.d, join(target.x, target.u)
    x = design.ranges[:nx].clip(target.x + dz[:, :nx])  # only states in X count
    dz = join(x - target.x, dz[:, nx:])
    u = design.within_bounds(target.u - dz @ law.K.T)
    dz_next = join(f(x, u, d) - f(target.x, target.u, d), u - target.u)
    V_f, V_f_next = squared(dz, law.P_f), squared(dz_next, law.P_f)
    decrease = V_f - V_f_next - squared(join(dz, u - target.u), design.W)
    rounding = 1e-9 * V_f + 2 * np.sqrt(V_f * _rounding_cost(design, law.P_f, z_s))
    within = design.c(x, u, d) <= 1e-6 * np.abs(design.c(target.x, target.u, d))
    return bool(np.all(decrease >= -rounding) and np.all(within))


def largest_level(design: Design, target: Target, law: Terminal, points: int = 2000) -> float:
    """The level, up to the law's own, at which Assumption 4 first fails on sampled points."""
    size = design.ranges.size_at(join(target.x, target.u))
    far = float(law.P_f.diagonal() @ (100 * size) ** 2)  # no variable gets to 100 times its size
    dz = solvers.unit_set(law.P_f, law.K, design.W, points)
    return solvers.largest_level(partial(assumption_4_holds, design, target, law), dz, law.c_f, far)


@quietly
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
    targets = reachable_targets(controller, setpoints, disturbances, p)
    design = replace(describe(controller).design, level=None)
    with raising():
        return min(largest_level(design, at, terminal_law(design, at)) for at in targets)


def _rounding_cost(design: Design, P_f: Array, z: Array) -> float:
    """The cost of errors that are only rounding."""
    return float(P_f.diagonal() @ (design.ranges.rounding * design.ranges.size_at(z)) ** 2)


# The regulator (Section 2.2.2) -------------------------------------------------------------------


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


@dataclass(frozen=True)
class Regulator:
    """Minimise  V_N = sum_k l(z(k), u(k)) + V_f(z(N))  over u(0..N-1), subject to

        x(k+1) = f(x(k), u(k), d),    u(k) in U,    |u(k) - u(k-1)| <= du_max,    V_f(z(N)) <= c_f

    Here z = (x, u_prev). `aim` holds each stage's z_s and u_s, and the terminal law's gain. `d` has
    a row for each stage.
    """

    design: Design
    aim: Trajectory
    d: Array
    P_f: Array
    c_f: float
    z0: Array

    def stage_costs(self, path: Trajectory) -> Array:
        """The stage cost of Assumption 5, with the move penalty of Section 8.

        l = |x - x_s|^2_Q + |u - u_s|^2_R + |u - u_prev|^2_S + sum_i w_i max(0, c_i)
        """
        design, dz, du = self.design, (path.z - self.aim.z)[:-1], path.u - self.aim.u
        dx, du_prev = dz[:, : design.model.nx], dz[:, design.model.nx :]
        return (
            squared(dx, design.Q)
            + squared(du, design.R)
            + squared(du - du_prev, design.S)
            + np.maximum(0, self.penalties(path)).sum(axis=1)
        )

    def penalties(self, path: Trajectory) -> Array:
        x = path.z[:-1, : self.design.model.nx]
        return self.design.soft_weight * self.design.c(x, path.u, self.d)

    def V_f(self, path: Trajectory) -> float:
        return float(squared(path.z[-1] - self.aim.z[-1], self.P_f))

    def V_N(self, path: Trajectory) -> float:
        V = self.stage_costs(path).sum() + self.V_f(path)
        return V if np.isfinite(V) else np.inf

    def rollout(self, guide: Trajectory, *, clip: bool) -> Trajectory:
        """Single shooting: run the model from z0, with inputs from the guide and its feedback."""
        design, f, nx = self.design, self.design.model.step, self.design.model.nx
        z = held(self.z0[None], design.N + 1)
        x, u_prev = z[:, :nx], z[:, nx:]  # views of z
        for k, (z_bar, u_bar, K, d) in enumerate(zip(*guide, self.d, strict=False)):
            u = u_bar - K.dot(z[k] - z_bar)
            allowed = design.within_limits(u, u_prev[k]) if clip else design.within_bounds(u)
            x[k + 1], u_prev[k + 1] = f(x[k], allowed, d), allowed if clip else u
        return Trajectory(z, u_prev[1:], guide.K)

    # What else `_solvers.shoot` asks of its problem.

    def linearise(self, path: Trajectory) -> tuple[Array, Array]:
        AB, c_slope = self.design.linearise(path.z[:-1, : self.design.model.nx], path.u, self.d)
        return AB, self.design.soft_weight[:, None] * c_slope

    @property
    def W(self) -> Array:
        return self.design.W

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.design.input_limits

    @cached_property
    def rounding(self) -> float:
        return _rounding_cost(self.design, self.P_f, self.aim.z[-1])


def regulator_problem(
    design: Design, xu_s: Array, moves: Any, d: Array, terminal: Terminal, x: Array, u_prev: Array
) -> Regulator:
    """The regulator for these stages' targets. S does not weigh their `moves`."""
    N, nx, (low, high) = design.N, design.model.nx, design.u_bounds
    z_s = join(xu_s[:, :nx], xu_s[:, nx:] - moves)
    aim = Trajectory(held(z_s, N + 1), held(xu_s[:, nx:], N), held(terminal.K[None], N))
    u_prev = np.clip(u_prev, low - design.du_max, high + design.du_max)  # so some u is feasible
    return Regulator(design, aim, held(d, N), terminal.P_f, terminal.c_f, join(x, u_prev))


# The controller ----------------------------------------------------------------------------------


@dataclass(frozen=True)
class Move(Result):
    """The input `u` to apply now, and how it came about.

    `status` is "ok", or says what went wrong in the solves. `u` is finite and within its limits in
    any case. `alerts` say what is wrong with the loop. `x_hat` and `d_hat` are the estimates used.
    What could not be computed is NaN.
    """

    u: Array
    target: Target
    plan: Plan
    x_hat: Array
    d_hat: Array
    status: str
    alerts: tuple[str, ...] = ()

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
        c_f. "auto" samples it about the target (see `Solver.terminal`); None drops the constraint.
    current_measurement : bool
        Whether `control` takes y(k) as well (Section 2.2.3). Then h must not depend on u.
    tolerance : scalar or (nr,) array, optional
        A reference that stays farther than this from its setpoint raises an alert.
    time_limit : float, optional
        The seconds after which `control` settles for the best plan so far, and flags it.
    """

    @quietly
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
        tolerance: ArrayLike | None = None,
        time_limit: float | None = None,
    ) -> None:
        given = checks.arguments(locals(), "model", "estimator")
        checks.as_instance("model", model, Model)
        self.model, self.estimator = model, estimator
        x, u, d = self._start = checks.as_start(model, estimator, u0)
        self._adopt(given)
        if facts := estimators.describe(estimator):
            checks.compare_models(model, facts.noisy.model, join(x, u, d), self._design.all_ranges)
        checks.count_variables(model)

        self._u_prev, self._p, self._vetted, self._remarks = u, model.p0, False, ""
        self._r_sp: Array | None = None  # of this sample; None in manual operation
        self._solver = Solver(home=join(x, u))

    @quietly
    def control(
        self,
        r_sp: ArrayLike = (),
        *,
        y: ArrayLike | None = None,
        p: ArrayLike | None = None,
        u_sp: ArrayLike | None = None,
        y_sp: ArrayLike | None = None,
    ) -> Move:
        """The move for this sample.

        `y` is for `current_measurement=True`, and `p` for a model with measured disturbances.
        `r_sp` and `p` may have one row for each sample from now on; the last row is held.
        `u_sp` and `y_sp` replace the auxiliary setpoints for this sample.
        """
        sample, solve, targets = self._begin(r_sp, y, p, u_sp, y_sp), self._solver, None
        try:
            x, d = sample.estimate()
            targets = solve.targets(sample, x, d)
            terminal = solve.terminal(sample, targets.at(-1))
            plan = solve.regulator(sample, x, d, targets, terminal)
        except Failure as failure:
            plan = solve.fallback(sample, failure)
        u = sample.design.within_limits(plan.u[0], sample.u_prev)
        return self._finish(sample, u, targets, plan)

    @quietly
    def observe(self, u: ArrayLike, y: ArrayLike, *, p: ArrayLike | None = None) -> None:
        """End the sample with the input really applied, and the measurement (NaN where missing).

        In manual operation, call this alone. `p` is by default the last one given.
        """
        u = checks.as_vector("u", u, self.model.nu)
        y = checks.as_vector("y", y, self.model.ny, allow=np.nan)
        p = self._p if p is None else checks.as_measured(self.model, p)
        self.estimator.update(u.copy(), y.copy(), *([p.copy()] if p.size else []))
        self._watch.record(u, y, np.ravel(self.estimator.d), p, self._r_sp, self._design.u_bounds)
        self._solver.next_sample(manual=self._r_sp is None)
        self._u_prev, self._p, self._r_sp = u, p, None

    @classmethod
    @quietly
    def tuned(
        cls, model: Model, *, x0: ArrayLike, u0: ArrayLike, tolerance: ArrayLike, noise: ArrayLike,
        speed: float = 1, **options: Any,
    ) -> OffsetFreeMPC:  # fmt: skip
        """A whole controller, with disturbances and an EKF, for a plant that starts at (x0, u0).

        `tolerance` is the deviation that you accept in each reference, and `noise` each sensor's
        standard deviation. A `speed` above 1 is faster and less tolerant; below 1, calmer. The
        `options` are any arguments of this class or of `EKF`, and are kept as given. Print the
        result to see what was chosen.
        """
        checks.as_instance("model", model, Model)
        ekf, own = checks.split_options(options, estimators.EKF, cls)
        A_d, T = estimators.motion(bool(ekf.get("ramp")), checks.as_periods(ekf.get("periods", ())))
        model, ekf, own, remarks = tuning.tune(
            model, x0, u0, tolerance, noise, speed, ekf, own, A_d, T
        )
        controller = cls(model, estimators.EKF(model, **ekf), **own)
        controller._remarks = remarks
        return controller

    @quietly
    def retuned(self, **changes: Any) -> OffsetFreeMPC:
        """A new controller that goes on from this one's estimate and last input.

        The `changes` are to `u_bounds`, or to any keyword argument of this class but `u0`.
        """
        checks.require_among("retuned", changes, [*self._given.keys() - {"u0"}, "u_bounds"])
        new, model, estimator = copy(self), self.model, self.estimator
        if "u_bounds" in changes:
            model = copy(model)
            model.u_bounds = changes.pop("u_bounds")
        with suppress(TypeError):  # an estimator that cannot be copied is shared
            estimator = (copy if estimators.describe(estimator) else deepcopy)(estimator)
        vars(new).update(model=model, estimator=estimator, _remarks="", _vetted=False)
        new._solver = Solver(self._solver.home, self._solver.last)
        new._adopt(self._given | checks.arguments(changes))
        return new

    # Each problem alone, for study. These leave the controller as it is, and raise a RuntimeError
    # where `control` would fall back.

    @quietly
    def solve_target(
        self, r_sp: ArrayLike = (), d: ArrayLike | None = None, *, p: ArrayLike | None = None
    ) -> Target:
        """The target for a setpoint. By default `d` is the estimate and `p` the last one given."""
        model, sample = self.model, self._sample()
        d = checks.as_vector("d", self.estimator.d if d is None else d, model.nd)
        d = join(d, self._p if p is None else checks.as_measured(model, p))
        sample.r_sp = checks.as_vector("r_sp", r_sp, model.nr)[None]
        x = checks.as_vector("estimator.x", self.estimator.x)
        with raising():
            return copy(self._solver).targets(sample, x, d[None]).at(0)

    @quietly
    def terminal_ingredients(self, target: Target) -> Terminal:
        """The terminal cost, law and level at a target."""
        checks.as_instance("target", target, Target)
        sample = self._sample()
        with raising():
            terminal = Solver(self._solver.home).terminal(sample, target)
            if sample.notes:
                raise Failure(sample.notes["terminal"])
        return terminal

    @quietly
    def solve_regulator(self, x: ArrayLike, u_prev: ArrayLike, target: Target) -> Plan:
        """The plan from the state `x`, after the input `u_prev`."""
        x = checks.as_vector("x", x, self.model.nx)
        u_prev = checks.as_vector("u_prev", u_prev, self.model.nu)
        terminal, xu_s = self.terminal_ingredients(target), join(target.x, target.u)[None]
        problem = regulator_problem(self._design, xu_s, 0, target.d[None], terminal, x, u_prev)
        with raising():
            return _as_plan(problem, *solvers.shoot(problem))

    # The paper ends here. What follows keeps the books from one sample to the next.

    def _adopt(self, given: dict[str, Any]) -> None:
        """Build the design from these arguments, and from the model's bounds as they are now."""
        model, (x, u, d) = self.model, self._start
        model.u_bounds = checks.as_bounds("u_bounds", model.u_bounds, model.nu)
        soft = given["soft"] if isinstance(given["soft"], list | tuple) else [given["soft"]]
        for limit in soft:
            checks.as_instance("soft", limit, SoftConstraint)
        u = np.clip(u, *model.u_bounds)
        fields = tuning.design_fields(model, x, u, d, given, [c._parts for c in soft])
        design, d = Design(model, **fields), join(d, model.p0)
        if design.current_measurement:
            name = "With current_measurement=True, estimator"
            checks.as_instance(name, self.estimator, estimators.Estimator)
            checks.require_no_feedthrough(model, x, u, d)
        r_size = tuning.reference_size(model, x, u, d, design.all_ranges)
        before = vars(self).get("_watch")
        self._watch = checks.Watch(model, design.N, r_size, design.tolerance, before)
        self._design, self._given, self._bounds = design, given, checks.bounds_of(model)

    def _sample(self) -> Sample:
        if checks.bounds_changed(self.model, self._bounds):  # new u_bounds are obeyed in full
            self._adopt(self._given)
            self._solver = Solver(self._solver.home, self._solver.last)
        return Sample(self._design, self._u_prev)

    def _begin(self, r_sp: Any, y: Any, p: Any, u_sp: Any, y_sp: Any) -> Sample:
        """Check the arguments, ask the estimator, and before the first move vet the design."""
        sample = self._sample().given(r_sp, y, p, u_sp, y_sp)
        now = None if y is None else (self._u_prev, y, sample.p[0])
        sample.learn(*estimators.estimate(self.estimator, self.model, sample.design.N, now))
        if not self._vetted:
            self._vet(sample)
        return sample

    def _vet(self, sample: Sample) -> None:
        """Refuse a design that cannot work at its first target, nor, if that is missed, here."""
        points, facts = [(sample.x, self._u_prev)], estimators.describe(self.estimator)
        with suppress(Failure):
            x, d = sample.estimate()
            with suppress(Failure):
                target = copy(self._solver).targets(sample, x, d).at(0)
                points = [(target.x, target.u), *points * (not target.reachable)]
            moving = (facts.periods, facts.window, facts.noisy.A_d) if facts else ((), None, d[:0])
            checks.vet(self.model, points, d[0], sample.design.all_ranges, sample.design.Q, *moving)

    def _finish(self, sample: Sample, u: Array, targets: Targets | None, plan: Plan) -> Move:
        model, d_hat = self.model, sample.d[0]
        if targets is None:
            x_s, u_s, y, r = (np.full(n, np.nan) for n in (model.nx, model.nu, model.ny, model.nr))
            target = Target(x_s, u_s, y, r, join(d_hat, sample.p[0]), reachable=False)
        else:
            target = targets.at(0)
        self._r_sp, self._p, self._vetted = sample.r_sp[0], sample.p[0], True
        alerts = (*self._watch.alerts(), *estimators.sensor_alerts(self.estimator))
        return Move(u, target, plan, sample.x, d_hat, sample.status(u), alerts)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_solver" in vars(self) and name in (*self._given, "N", "u_bounds", "model"):
            checks.warn(f"Assigning {name} changes nothing. Use controller.retuned(...) instead.")
        else:
            super().__setattr__(name, value)

    def __str__(self) -> str:
        """The calls that build such a controller."""
        estimator = f"estimator = {self.estimator}\n" * bool(estimators.describe(self.estimator))
        call = tuning.as_call(OffsetFreeMPC, ["model", "estimator"], self._given)
        return f"{self._remarks}{estimator}controller = {call}"


@dataclass
class Solver:
    """Solves each problem from its last solution, and falls back where that fails."""

    home: Array  # (x, u) at the start
    last: Targets | None = None
    law: Terminal | None = None
    sampled: tuple[Terminal, float] | None = None  # the law when its level was last sampled
    path: Trajectory | None = None  # what is left of the last plan

    def targets(self, sample: Sample, x: Array, d: Array) -> Targets:
        design, last = sample.design, self.last
        beta, clip = join(held(sample.r_sp, len(d)), d), design.ranges.clip
        beta = beta[:1] if np.all(beta == beta[0]) else beta
        home, here, nearest = clip(self.home)[None], clip(join(x, sample.u_prev))[None], []
        if last is None:  # u may have no effect here, so the second guess is nearer mid-range
            on_u, u = design.ranges[x.size :], here[0, x.size :]
            nudge = np.where(on_u.high - u >= u - on_u.low, 0.4, -0.4) * on_u.size
            guesses = [here, clip(here + join(0 * x, nudge))]
        else:
            shifted = clip(last.xu[min(1, len(last.xu) - 1) :])
            guesses = [shifted, home, here]
            if last.missed.any():
                # It may sit where two branches of steady states meet. From home, one finds the
                # way back to the branch on which the plant was run.
                same = np.array_equal(last.beta[0, : design.model.nr], sample.r_sp[0])
                guesses, nearest = [home, shifted], [shifted] * same
        self.last = None  # if this fails, start afresh
        self.last = targets = Targets.solved(design, beta, guesses, nearest)
        sample.notes["target"] = targets.status
        return targets

    def terminal(self, sample: Sample, target: Target) -> Terminal:
        """With terminal_level="auto", c_f is half of the level that a few points find.

        They are sampled again once P_f has changed by a fifth, or the level that the limits allow
        by half. The factor of one half is for that drift, and for what few points miss.
        """
        design = sample.design
        try:
            self.law = law = terminal_law(design, target, self.law)
        except Failure as failure:
            with failing_in("terminal"):  # without a law, V_f is the cost of N more stages
                AB, _ = design.linearise(target.x, target.u, target.d)
                P, K, _ = riccati_steps(AB, design.W, design.W[: len(AB), : len(AB)], design.N)
            sample.notes["terminal"] = str(failure)
            return Terminal(P, K, np.inf)
        if design.level is not None or law.c_f == 0:
            return law
        if self.sampled is None or _has_drifted(self.sampled[0], law):
            self.sampled = law, largest_level(design, target, law, max(32 * len(law.P_f), 256))
        return replace(law, c_f=min(self.sampled[1] / 2, law.c_f))

    def regulator(
        self, sample: Sample, x: Array, d: Array, targets: Targets, terminal: Terminal
    ) -> Plan:
        design, moves = sample.design, np.zeros(1)
        if len(targets.xu) > 1 and len(sample.d) > 1 and terminal.P_f[x.size :].any():
            # S would fight a moving disturbance, so it spares the moves that d alone asks for:
            # those from each stage's target under the d of one sample before.
            nr, beta = design.model.nr, targets.beta.copy()
            beta[:, nr : nr + design.model.nd] = np.vstack([sample.d_before, sample.d])[: len(beta)]
            moves = (targets.xu - Targets.solved(design, beta, [targets.xu]).xu)[:, x.size :]
        if len(targets.xu) > 1 and design.level is None:
            # While targets move no theorem needs the set, and it would outrank the soft limits.
            terminal = replace(terminal, c_f=np.inf)
        problem = regulator_problem(design, targets.aims(x), moves, d, terminal, x, sample.u_prev)
        with failing_in("regulator"):
            self.path, status = solvers.shoot(problem, self.path, sample.deadline)
        sample.notes["regulator"] = status
        return _as_plan(problem, self.path, status)

    def fallback(self, sample: Sample, failure: Failure) -> Plan:
        """If the model cannot be evaluated, follow the last plan while it lasts, then hold u."""
        (reason, part), nx = failure.args, sample.design.model.nx
        if self.path is not None:
            x, u, action = self.path.z[:, :nx], self.path.u, "following the last plan"
        else:
            u = sample.design.within_bounds(sample.u_prev)[None]
            x, action = np.full((2, nx), np.nan), "holding the last input"
        sample.notes[part] = status = f"{reason}, so {action}"
        return Plan(x, u, np.nan, np.nan, status)

    def next_sample(self, *, manual: bool) -> None:
        path = None if manual else self.path  # a plan does not outlive manual operation
        self.path = Trajectory(*[a[1:] for a in path]) if path and len(path.u) > 1 else None


def _has_drifted(old: Terminal, new: Terminal) -> bool:
    axes = unit_axes(old.P_f)
    ratios = np.linalg.eigvalsh(axes.T @ new.P_f @ axes)
    return bool(np.abs(ratios - 1).max() > 0.2 or not old.c_f / 2 <= new.c_f <= 2 * old.c_f)


def _as_plan(problem: Regulator, path: Trajectory, status: str) -> Plan:
    design, costs = problem.design, problem.stage_costs(path)
    x, u = path.z[:, : design.model.nx], design.within_bounds(path.u)
    return Plan(x, u, float(costs.sum()) + problem.V_f(path), float(costs[0]), status)


# What `closed_loop` and `stability` work from ----------------------------------------------------


class Description(NamedTuple):
    """A controller as it stands. `estimator` is None if that is the user's own."""

    design: Design
    estimator: estimators.Description | None
    u_prev: Array
    p: Array


def describe(controller: OffsetFreeMPC) -> Description:
    checks.as_instance("controller", controller, OffsetFreeMPC)
    design, facts = controller._sample().design, estimators.describe(controller.estimator)
    return Description(design, facts, controller._u_prev, controller._p)


def operating_points(
    controller: OffsetFreeMPC, setpoints: Any, disturbances: Any
) -> list[tuple[Array, Array]]:
    """Every pair (r_sp, d) from two lists. Without a list of disturbances, d is the estimate."""
    model = describe(controller).design.model
    disturbances = [controller.estimator.d] if disturbances is None else disturbances
    return [
        (r_sp, d)
        for r_sp in checks.as_list("setpoints", setpoints, model.nr)
        for d in checks.as_list("disturbances", disturbances, model.nd)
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
