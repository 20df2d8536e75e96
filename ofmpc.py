"""Offset-free model predictive control (Kuntz and Rawlings, 2024, Section 2.2).

An estimator gives the state x and the integrating disturbance d, which provides integral action.
The references r are the controlled variables, and r_sp is their setpoint. Each sample runs

    u = controller.control(r_sp).u    # `control_law`, from the estimate of (x, d) before y is read
    y = plant.output(x_P, u, w)
    x_P = plant.step(x_P, u, w)
    controller.observe(u, y)          # the estimator takes (u, y), and u becomes the next u_prev

1.  The paper: one sample, the steady-state target problem (SSTP), the terminal ingredients, the
    regulator, and the data of those problems. A reader of the paper can stop after this part.
2.  The public classes, and how they are built.
3.  Where we depart from the paper. Part 1 comes here only by a branch marked "Departure". In the
    paper's setting none is taken: c_f is a number, the inputs have bounds but no rate limits, r_sp
    and d are constant over the horizon, and every problem has a solution.

The move penalty of Section 8 makes the last input part of the regulator's state, z = (x, u_prev).
A variable's scale is a typical change in it, and `ranges` holds the scales and the bounds. `join`
concatenates vectors, `held` repeats a last row over the horizon, and `squared(e, W)` is |e|^2_W.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag

import _checks as checks
import _design
import _running as running
import _solvers as solvers
import estimators
import plants
from _checks import Bounds, Box, Equations, Function, TerminalLevel
from _design import Settings
from _numerics import (
    Array,
    Failure,
    Inequalities,
    Ranges,
    Result,
    exploring,
    failing_in,
    finite,
    held,
    inverse,
    is_singular,
    jacobian,
    jacobian_noise,
    join,
    quietly,
    raising,
    rank_margin,
    riccati,
    riccati_steps,
    root,
    semi_axes,
    squared,
)
from _running import InitialGuesses, Sample, Start, WarmStarts
from _solvers import StageJacobians, TargetSolution, TargetTerms, Trajectory
from estimators import Estimator
from plants import Linearisation, Model

__all__ = ["Move", "OffsetFreeMPC", "Plan", "SoftConstraint", "Target", "Terminal", "sampled_level"]


# Part 1. The paper ===============================================================================

# One sample (Section 2.2) ------------------------------------------------------------------------


def control_law(design: Design, sample: Sample, warm: WarmStarts) -> tuple[Array, Target, Plan]:
    """One sample of offset-free MPC: its input u, and the target and the plan behind that.

    `design` holds the model, the weights and the constraints. `sample` holds the estimates `x` and
    `d`, the setpoint `r_sp` and the last input `u_prev`, and collects `notes` of whatever fails.
    Its `r_sp` and `d` may have a row for each stage of the horizon; in the paper they have one.
    `warm` keeps each problem's last solution, from which the next solve begins.
    """
    target = None
    try:
        sample.require_finite()
        if sample.is_constant:
            target = solve_target(design, sample, warm)
            terminal = terminal_ingredients(design, sample, target, warm)
            plan = solve_regulator(design, sample, target, terminal, warm)
        else:  # Departure 2: r_sp or d changes over the horizon.
            targets = solve_moving_targets(design, sample, warm)
            target = targets.first
            plan = follow_moving_targets(design, sample, targets, warm)
    except Failure as failure:  # Departure 5: the model cannot be evaluated.
        target = target or no_target(design.model, sample.d[0])
        plan = fallback_plan(design, sample, failure, warm)

    u = design.within_bounds(plan.u[0])  # only the plan's first input is applied
    if design.has_rate_limits:  # Departure 4
        u = rate_limited_input(design, sample, plan)
    return u, target, plan


# The steady-state target problem, SSTP (Section 2.2.1) -------------------------------------------


def target_problem(design: Design, xu: Array, beta: Array) -> TargetTerms:
    """The SSTP's terms at xu = (x, u), for the parameters beta = (r_sp, d). Over x in X, u in U:

        minimise     l_s = |u - u_sp|^2_Rs + |y - y_sp|^2_Qs,    where y = h(x, u, d)
        subject to   x = f(x, u, d),    c(u, y) + b <= 0,    g(u, y) = r_sp

    b is the back-off. l_s is the sum of the squares of `residuals`, so a further residual adds a
    term to the cost. Each array may be a batch, with the variables on the last axis. The paper's
    beta also holds u_sp and y_sp, which here are in the `design`.

    `_solvers.solve_sstp` hands this to SciPy's `minimize`, with SLSQP. Step 7 of docs/tutorial.md
    does the same in a few plain lines.
    """
    model = design.model
    f, h, g = model.step, model.output, model.reference
    x, u = xu[..., : model.nx], xu[..., model.nx :]
    r_sp, d = beta[..., : model.nr], beta[..., model.nr :]
    y = h(x, u, d)

    residuals = (u - design.u_sp) @ design.Rs_root
    if design.y_sp is not None:
        residuals = join(residuals, (y - design.y_sp) @ design.Qs_root)
    return TargetTerms(
        cost_residuals=residuals,
        steady_state_residual=f(x, u, d) - x,  # = 0
        constraint_violation=design.c(x, u, d) + design.backoff,  # <= 0
        setpoint_error=g(u, y) - r_sp,  # = 0
    )


def solve_target(design: Design, sample: Sample, warm: WarmStarts) -> Target:
    """Solve the SSTP for this sample's setpoint and disturbance."""
    beta = join(sample.r_sp[0], sample.d[0])
    (guesses,) = warm.guesses(sample, 1, design.ranges)
    warm.targets = []  # if this solve fails, the next one has a cold start
    with failing_in("target"):
        solution = optimal_steady_state(design, beta, guesses, sample.budget.deadline)
    warm.targets, warm.r_sp = [solution], sample.r_sp

    if not (solution.optimal and solution.feasible):  # Departure 1: the status says what failed.
        sample.notes.add("target", target_status([solution], sample.budget))
    return as_target(design.model, solution, sample.d[0])


def optimal_steady_state(
    design: Design, beta: Array, guesses: InitialGuesses, deadline: float
) -> TargetSolution:
    """Solve the SSTP for one beta, by SLSQP from each guess in turn."""
    problem = partial(target_problem, design, beta=beta)
    for guess in starting_points(design, beta, guesses.first):
        with suppress(Failure):  # the model may be undefined at a guess
            xu, solved = solvers.solve_sstp(problem, guess, design.ranges, deadline)
            if solved:
                return TargetSolution(xu, optimal=True)
        if solvers.is_late(deadline):
            break
    # Departure 1: no steady state meets the setpoint.
    return nearest_steady_state(design, beta, guesses.if_unreachable, deadline)


def starting_points(design: Design, beta: Array, guesses: list[Array]) -> Iterator[Array]:
    """Yield each guess, and after it a nearby point with r = r_sp, which need not be steady.

    The second point lets the search cross a fold in the curve of steady states, as from the CSTR's
    cold branch to its hot one.
    """
    for guess in map(design.ranges.clip, guesses):
        yield guess
        yield solvers.fit(
            lambda xu: target_problem(design, xu, beta).setpoint_error, guess, design.ranges
        )


@dataclass(frozen=True)
class Target(Result):
    """A steady state of the model: the solution of the steady-state target problem (SSTP).

    Attributes
    ----------
    x, u, y, r : (nx,), (nu,), (ny,) and (nr,) ndarray
        The state x_s, the input u_s, the output and the references at the steady state.
    d : (nd + n_p,) ndarray
        The integrating disturbance, followed by the measured disturbances p, if there are any.
    reachable : bool
        False if no steady state within the constraints was found with r = r_sp. The target is then
        the nearest steady state or, if there is none, the point that minimises |f(x, u, d) - x|.
    """

    x: Array
    u: Array
    y: Array
    r: Array
    d: Array
    reachable: bool


def as_target(model: Model, solution: TargetSolution, d: Array) -> Target:
    x, u = np.split(solution.z, [model.nx])  # the SSTP's variables are (x, u)
    y = model.output(x, u, d)
    return Target(x, u, y, model.reference(u, y), d, solution.feasible)


# The terminal ingredients (Assumption 4, Appendix D) ---------------------------------------------

LYAPUNOV_DECREASE_RTOL = 1e-9  # the rounding error allowed in the decrease of V_f, relative to V_f
SOFT_CONSTRAINT_RTOL = 1e-6  # in the terminal set, c may exceed 0 by this times |c| at the target


@dataclass(frozen=True)
class Terminal(Result):
    """The terminal ingredients at a target, in terms of dz = (x - x_s, u_prev - u_s).

    Attributes
    ----------
    P_f : (nx + nu, nx + nu) ndarray
        The matrix of the terminal cost, V_f = dz' P_f dz.
    K : (nu, nx + nu) ndarray
        The gain of the terminal control law, u = u_s - K dz.
    c_f : float
        The level of the terminal set, V_f <= c_f. It is inf if there is no terminal constraint.
    """

    P_f: Array
    K: Array
    c_f: float


def terminal_cost(terminal: Terminal, dz: Array) -> Array:
    """The terminal cost V_f = |dz|^2_{P_f}."""
    return squared(dz, terminal.P_f)


def terminal_matrix(P: Array) -> Array:
    """P_f, from the solution P of the discrete algebraic Riccati equation (DARE).

    On the linearised model under the LQR law, |dz|^2_P falls by exactly the stage cost at each
    step. Doubling P leaves a margin of one stage cost, to absorb the linearisation error.
    """
    return 2 * P


def terminal_ingredients(
    design: Design, sample: Sample, target: Target, warm: WarmStarts
) -> Terminal:
    """The terminal cost, law and level that the regulator is given at this target."""
    with failing_in("terminal"):
        try:
            terminal = terminal_law(design, target, warm)
        except Failure as failure:  # Departure 3: no linear law stabilises this target.
            sample.notes.add("terminal", why_no_terminal_law(design, target, failure))
            return without_terminal_law(design, target)
    if design.terminal_level == "auto":  # Departure 3: c_f follows the target.
        return replace(terminal, c_f=automatic_level(design, target, terminal, warm, sample.budget))
    return terminal


def terminal_law(design: Design, target: Target, warm: WarmStarts | None = None) -> Terminal:
    """P_f and the LQR gain K, from the DARE of the model linearised at the target.

    In the paper, c_f is one number for all targets, which is found beforehand so that Assumption 4
    holds. Here that number is the design's `terminal_level`, and None stands for inf.
    """
    jacobians = stage_jacobians(design, target.x, target.u, target.d)
    W = design.W
    if design.regularisation.any() or design.has_rate_limits:
        # Departure 3: Q is singular, or the inputs' rates are limited.
        W = weight_for_terminal_cost(design, jacobians.AB)
    scale = design.ranges.scale_at(join(target.x, target.u))
    P, K, _ = riccati(jacobians.AB, W, scale, guess=None if warm is None else warm.P)
    if warm is not None:
        warm.P = P

    P_f = terminal_matrix(P)
    if design.terminal_level is None:
        return Terminal(P_f, K, c_f=np.inf)
    if design.terminal_level == "auto":  # Departure 3: the most that the constraints allow.
        return Terminal(P_f, K, level_within_limits(design, target, P_f, K, jacobians.penalties))
    return Terminal(P_f, K, design.terminal_level)


def stage_jacobians(design: Design, x: Array, u: Array, d: Array) -> StageJacobians:
    """The Jacobians of z+ = (f(x, u, d), u) and of the soft penalties, in (x, u_prev, u)."""
    nx, nu = design.model.nx, design.model.nu

    def next_state_and_penalties(xu: Array) -> Array:
        x, u = xu[..., :nx], xu[..., nx:]
        return join(design.model.step(x, u, d), u, soft_penalties(design, x, u, d))

    xu = join(x, design.within_bounds(u))
    J = finite(jacobian(next_state_and_penalties, xu, design.ranges))
    J = join(J[..., :nx], np.zeros(nu), J[..., nx:])  # insert zero columns for u_prev
    return StageJacobians(AB=J[..., : nx + nu, :], penalties=J[..., nx + nu :, :])


def assumption_4_holds(design: Design, target: Target, terminal: Terminal, dz: Array) -> bool:
    """Whether at each point z = z_s + dz, with u from the terminal law,

        V_f(z+) - V_f(z) <= -l(z, u)      and      c(u, y) <= 0

    dz is (points, nx + nu). A point whose x lies outside X is first clipped to X. This test serves
    to choose c_f, in `sampled_level`, and does not run in a sample of the paper's controller.
    """
    f, nx = design.model.step, design.model.nx
    x_s, u_s, d = target.x, target.u, target.d
    x = design.ranges[:nx].clip(x_s + dz[:, :nx])
    dz = join(x - x_s, dz[:, nx:])
    u = design.within_bounds(u_s - dz @ terminal.K.T)
    # f(x_s, u_s, d) is subtracted in place of x_s, which cancels the SSTP's small residual.
    dz_next = join(f(x, u, d) - f(x_s, u_s, d), u - u_s)

    V_f = terminal_cost(terminal, dz)
    V_f_next = terminal_cost(terminal, dz_next)
    stage_cost = squared(join(dz, u - u_s), design.W)
    rounding_cost = cost_of_rounding(design, terminal, join(x_s, u_s))
    rounding = LYAPUNOV_DECREASE_RTOL * V_f + 2 * np.sqrt(V_f * rounding_cost)
    decreases = V_f_next - V_f <= -stage_cost + rounding

    keeps_limits = design.c(x, u, d) <= SOFT_CONSTRAINT_RTOL * np.abs(design.c(x_s, u_s, d))
    return bool(np.all(decreases) and np.all(keeps_limits))


def cost_of_rounding(design: Design, terminal: Terminal, z_s: Array) -> float:
    """The terminal cost of a deviation from z_s that is only rounding error."""
    errors = design.ranges.rounding * design.ranges.scale_at(z_s)
    return float(terminal.P_f.diagonal() @ errors**2)


# The regulator (Section 2.2.2) -------------------------------------------------------------------

LINEARITY_RTOL = 1e-9  # the rounding error allowed in the test that `StageCost.residuals` is linear


@dataclass(frozen=True)
class StageCost:
    """The stage cost of Assumption 5, with the move penalty of Section 8:

        l = |x - x_s|^2_Q + |u - u_s|^2_R + |u - u_prev|^2_S + sum_i w_i max(0, c_i)

    The quadratic part is the sum of the squares of `residuals`, and the last term comes from
    `soft_penalties`. The solver, the terminal law, the tuning and the analysis all use those two.
    """

    Q: Array
    R: Array
    S: Array

    def residuals(self, dx: Array, du_prev: Array, du: Array) -> Array:
        """dx, du_prev and du are deviations from the targets. |e root(Q)|^2 = |e|^2_Q."""
        return join(dx @ root(self.Q), du @ root(self.R), (du - du_prev) @ root(self.S))

    @cached_property
    def W(self) -> Array:
        """The quadratic part as a matrix on (dx, du_prev, du), from unit vectors' residuals."""
        nx = len(self.Q)
        nu = len(self.R)
        unit_vectors = np.eye(nx + 2 * nu)
        probe = np.linspace(-3, -2, len(unit_vectors))  # a point at which linearity is tested
        rows = np.vstack([unit_vectors, probe])
        residuals = self.residuals(*np.split(rows, [nx, nx + nu], axis=1))

        E = residuals[:-1]
        if np.any(np.abs(residuals[-1] - probe @ E) > LINEARITY_RTOL * np.abs(E).sum(axis=0)):
            raise ValueError(
                "StageCost.residuals must be linear, as Assumption 5 needs a quadratic cost."
            )
        return E @ E.T


def soft_penalties(design: Design, x: Array, u: Array, d: Array) -> Array:
    """w_i c_i for each soft constraint. The stage cost adds max(0, w_i c_i), an l1 penalty."""
    return design.soft_weight * design.c(x, u, d)


@dataclass(frozen=True)
class Regulator:
    """The regulator's optimal control problem. From z0 = (x, u_prev), over the inputs u(0..N-1):

        minimise     V_N = sum_k l(z(k), u(k)) + V_f(z(N))             `V_N`
        subject to   x(k+1) = f(x(k), u(k), d)                         `rollout`
                     u(k) in U,   |u(k) - u(k-1)| <= du_max            `input_limits`
                     V_f(z(N)) <= c_f                                  `terminal_constraint`

    `steady` holds each stage's target z_s and u_s, and the terminal law's gain. `d` has a row for
    each stage. The solver differentiates V_N by the chain rule, from `W`, `penalties` and `V_f`.

    `_solvers.shoot` hands this to SciPy's `minimize`, with SLSQP. Step 7 of docs/tutorial.md does
    the same in a few plain lines.
    """

    design: Design
    terminal: Terminal
    steady: Trajectory
    d: Array
    z0: Array

    def V_N(self, path: Trajectory, *, with_penalties: bool = True) -> float:
        """The cost of a plan. SLSQP asks for it without penalties, and adds those as slacks."""
        dz_N = path.z[-1] - self.steady.z[-1]
        return float(self.stage_costs(path, with_penalties).sum() + self.V_f(dz_N))

    def stage_costs(self, path: Trajectory, with_penalties: bool = True) -> Array:
        """l(z(k), u(k)) for k = 0..N-1.

        Change the cost in `StageCost.residuals`. The gradient would miss a term added here.
        """
        dz = path.z[:-1] - self.steady.z[:-1]
        du = path.u - self.steady.u
        quadratic = squared(join(dz, du), self.W)
        if not with_penalties:
            return quadratic
        return quadratic + np.maximum(0, self.penalties(path)).sum(axis=1)

    @property
    def W(self) -> Array:
        return self.design.W

    def penalties(self, path: Trajectory) -> Array:
        x = path.z[:-1, : self.design.model.nx]
        return soft_penalties(self.design, x, path.u, self.d)

    def V_f(self, dz: Array) -> Array:
        return terminal_cost(self.terminal, dz)

    def terminal_constraint(self, dz: Array) -> Array:
        """The terminal constraint is that this is at most 0, at dz = z(N) - z_s.

        An edit must return one number for each dz, which is least, and negative, at dz = 0. To
        impose several inequalities, return the largest of them.
        """
        return self.V_f(dz) - self.terminal.c_f

    @property
    def input_limits(self) -> Inequalities:
        return self.design.input_limits

    def rollout(self, nominal: Trajectory, *, clip: bool) -> Trajectory:
        """Single shooting: simulate the model from z0, with u = u_nominal - K (z - z_nominal).

        `nominal` is the solver's iterate. K only stabilises the simulation, and moves no optimum.
        With `clip`, the inputs are clipped to their bounds and rate limits. Without it, they are
        recorded unclipped, so that the solver sees their violations; the model still gets u in U.
        """
        design = self.design
        f, nx = design.model.step, design.model.nx
        z = np.empty((design.N + 1, self.z0.size))
        z[0] = self.z0
        x, u_prev = z[:, :nx], z[:, nx:]  # views of z: assigning to them fills it
        stages = zip(nominal.z, nominal.u, nominal.K, self.d, strict=False)
        for k, (z_nominal, u_nominal, K, d) in enumerate(stages):
            u = u_nominal - K.dot(z[k] - z_nominal)
            allowed = design.within_limits(u, u_prev[k]) if clip else design.within_bounds(u)
            x[k + 1] = f(x[k], allowed, d)
            u_prev[k + 1] = allowed if clip else u
        return Trajectory(z, u=u_prev[1:], K=nominal.K)

    # The remaining members of the protocol `_solvers.ControlProblem`.

    def linearise(self, path: Trajectory) -> StageJacobians:
        x = path.z[:-1, : self.design.model.nx]
        return stage_jacobians(self.design, x, path.u, self.d)

    @property
    def P_f(self) -> Array:
        return self.terminal.P_f

    @cached_property
    def z_scale(self) -> Array:
        return self.design.ranges.scale_at(self.steady.z[-1])

    @cached_property
    def rounding(self) -> float:
        return cost_of_rounding(self.design, self.terminal, self.steady.z[-1])


def solve_regulator(
    design: Design, sample: Sample, target: Target, terminal: Terminal, warm: WarmStarts
) -> Plan:
    """Steer to one target, which is the same at every stage of the horizon."""
    z_s = join(target.x, target.u)[None]  # at steady state, u_prev = u_s
    if not target.reachable:  # Departure 1: do not steer away from the setpoint.
        beta = join(sample.r_sp[:1], sample.d[:1])
        z_s = points_to_steer_to(design, z_s, beta, [False], sample.x)

    N, u_s = design.N, z_s[:, design.model.nx :]
    steady = Trajectory(held(z_s, N + 1), held(u_s, N), held(terminal.K[None], N))
    return optimal_plan(design, sample, steady, terminal, warm)


def optimal_plan(
    design: Design, sample: Sample, steady: Trajectory, terminal: Terminal, warm: WarmStarts
) -> Plan:
    """Pose the regulator's problem, and solve it by single shooting from the last plan."""
    u_prev = sample.u_prev
    if design.has_rate_limits:  # Departure 4
        u_prev = feasible_u_prev(design, u_prev)
    problem = Regulator(design, terminal, steady, held(sample.d, design.N), join(sample.x, u_prev))

    # Both solves are by SLSQP. The terminal constraint is seldom active, so the first leaves it
    # out, and the second runs only if that optimum violates it.
    with failing_in("regulator"):
        solution = solvers.shoot(problem, warm.plan, sample.budget)
        if solution.status == "ok":
            path = solvers.reach_terminal_set(problem, solution.path, sample.budget)
            if path is None:  # Departure 3: the terminal set is out of reach.
                solution = outside_terminal_set(problem, sample, solution)
            elif design.terminal_level == "auto" and violates_more(problem, path, solution.path):
                # Departure 3: soft constraints outrank a terminal set that we chose.
                solution = outside_terminal_set(problem, sample, solution)
            else:
                solution = solvers.RegulatorSolution(path, "ok")

    warm.plan = solution.path
    sample.notes.add("regulator", solution.status)
    x = solution.path.z[:, : design.model.nx]
    u = design.within_bounds(solution.path.u)
    first_stage_cost = float(problem.stage_costs(solution.path)[0])
    return Plan(x, u, problem.V_N(solution.path), first_stage_cost, solution.status)


@dataclass(frozen=True)
class Plan(Result):
    """The regulator's solution: an open-loop prediction over the horizon N.

    After a fallback, this is what remains of the last plan, or one stage that holds the input. It
    is then shorter, and its costs are NaN.

    Attributes
    ----------
    x : (N + 1, nx) ndarray
        The predicted states, from the present one on.
    u : (N, nu) ndarray
        The planned inputs.
    cost : float
        The objective V_N, with the terminal cost and the soft constraints' penalties.
    stage_cost : float
        The cost of the first stage.
    status : str
        "ok" if the problem was solved with all its constraints; otherwise what went wrong.
    """

    x: Array
    u: Array
    cost: float
    stage_cost: float
    status: str


# The data of these problems, with the constraints of Section 2.1 ---------------------------------


@dataclass(frozen=True)
class Design:
    """The checked data of the SSTP, the terminal ingredients and the regulator."""

    model: Model
    all_ranges: Ranges  # the scales of (x, u, d), and their bounds: the paper's X, U and D
    du_max: Array
    soft: Sequence[SoftLimit]

    u_sp: Array
    y_sp: Array | None  # None: the outputs have no auxiliary setpoint
    Rs_root: Array  # L with LL' = Rs, so that |e L|^2 = |e|^2_Rs
    Qs_root: Array

    N: int
    stage_cost: StageCost
    terminal_level: TerminalLevel
    regularisation: Array  # small weights on x for the terminal cost; 0 unless Q is singular

    current_measurement: bool  # whether y(k) corrects the estimate before u(k); in Section 8, no
    tolerance: Array
    time_limit: float

    def c(self, x: Array, u: Array, d: Array) -> Array:
        """All the soft constraints: the paper's c(u, h(x, u, d)), and any limits on x."""
        if not self.soft:
            return x[..., :0]
        u = self.within_bounds(u)
        y = self.model.output(x, u, d)
        p = d[..., self.model.nd :]
        return join(*[limit.c(x, u, y, p) for limit in self.soft])

    @cached_property
    def soft_weight(self) -> Array:
        return join(np.zeros(0), *[limit.weight for limit in self.soft])

    @cached_property
    def backoff(self) -> Array:
        return join(np.zeros(0), *[limit.backoff for limit in self.soft])

    @cached_property
    def input_limits(self) -> Inequalities:
        """The hard limits, on u and on u - u_prev, as G (x, u_prev, u) <= b."""
        nx, nu = self.model.nx, self.model.nu
        _, u_prev, u = np.split(np.eye(nx + 2 * nu), [nx, nx + nu])
        low, high = self.u_bounds
        du_max = np.where(low < high, self.du_max, np.inf)  # equal bounds need no rate limit
        rows = np.vstack([u, u - u_prev])
        return Inequalities.between(join(low, -du_max), rows, join(high, du_max))

    def within_bounds(self, u: Array) -> Array:
        """Clip u to U. The model is given no other input, as f may be undefined outside U."""
        low, high = self.u_bounds
        return np.minimum(np.maximum(u, low), high)

    def within_limits(self, u: Array, u_prev: Array) -> Array:
        """Clip u to the rate limits and then to the bounds, which win if the two conflict."""
        within_rate = np.minimum(np.maximum(u, u_prev - self.du_max), u_prev + self.du_max)
        return self.within_bounds(within_rate)

    @cached_property
    def ranges(self) -> Ranges:
        """The scales and bounds of (x, u), which are also those of z = (x, u_prev)."""
        return self.all_ranges[: self.model.nx + self.model.nu]

    @cached_property
    def estimate_ranges(self) -> Ranges:
        """The scales of (x, d), with the model's `x_bounds` and `d_bounds`."""
        model, ranges = self.model, self.all_ranges
        low, high = np.hstack([model.x_bounds, model.d_bounds])
        xd = ranges[: model.nx].followed_by(ranges[model.nx + model.nu :])
        return replace(xd, low=low, high=high)

    @cached_property
    def u_bounds(self) -> Box:
        return Box(self.ranges.low[self.model.nx :], self.ranges.high[self.model.nx :])

    @cached_property
    def W(self) -> Array:
        """The stage cost's matrix, on the deviations of (x, u_prev, u) from their targets."""
        low, high = self.u_bounds
        if np.any(low == high):  # Departure 4
            return without_locked_inputs(self.stage_cost.W, self.u_bounds)
        return self.stage_cost.W

    @cached_property
    def has_rate_limits(self) -> bool:
        return bool(np.isfinite(self.du_max).any())


class SoftLimit(NamedTuple):
    """A `SoftConstraint` checked against a model, with a weight and a back-off for each entry."""

    function: Function
    takes_p: bool
    on_states: bool
    weight: Array  # while a design is being built, NaN asks for the default
    backoff: Array

    def c(self, x: Array, u: Array, y: Array, p: Array) -> Array:
        if self.on_states:
            return self.function(u, x)
        return self.function(u, y, p) if self.takes_p else self.function(u, y)


# Part 2. The public classes, and how they are built ==============================================

ESTIMATOR_TUNING = ("Qw", "Qd", "Rv", "wild")  # the estimator's settings that `retuned` changes


class OffsetFreeMPC:
    """Offset-free MPC. At each sample call `control`, apply its input, then call `observe`.

    Parameters
    ----------
    model : Model
    estimator : MHE, EKF, or any object with `update(u, y)`, `x` and `d`
    horizon : int
        The regulator's N, in samples. N * (nu + soft constraints) may be at most 2000.
    Q, R, S : scalar, diagonal or matrix, optional
        Weights on x - x_s, u - u_s and u - u_prev. Q and S may be semidefinite. By default S = 0,
        and Q and R follow from the variables' scales: see "Defaults" in docs/tuning.md.
    u0 : (nu,) array_like, default the input nearest to zero within its bounds
        The input applied before the first move.
    du_max : scalar or (nu,) array_like, default inf
        Hard limits on |u - u_prev|, per sample.
    soft : SoftConstraint or list of them, optional
    u_sp, y_sp : (nu,) and (ny,) array_like, default u0 and no setpoint
        Auxiliary setpoints, which choose among steady states when inputs outnumber references.
    Rs, Qs : scalar, diagonal or matrix, default R and 1
        Weights on u - u_sp and y - y_sp in the steady-state target problem.
    terminal_level : "auto", float or None, default "auto"
        c_f in the terminal constraint V_f <= c_f. A number makes that a hard constraint, and None
        drops it. "auto" adapts c_f to the target, and gives way to the soft constraints.
    current_measurement : bool, default False
        Whether `control` takes y(k) too (Section 2.2.3). Needs an MHE or EKF, and no feedthrough.
    tolerance : scalar or (nr,) array_like, optional
        A reference that stays farther than this from its setpoint raises an alert.
    time_limit : float, optional
        The seconds after which each solver in `control` stops, with the status "out of time".

    Attributes
    ----------
    model, estimator
        As given. Only `estimator` can be assigned, and is then checked as it is here.
    horizon, Q, R, S, u0, du_max, soft, u_sp, y_sp, Rs, Qs
        The values in force, with any default filled in. Weights are matrices, and `soft` is a
        tuple. Each is a read-only copy, which can be given to the constructor or to `retuned`.
    terminal_level, current_measurement, tolerance, time_limit
        Likewise. `print(controller)` shows the arguments as the code that builds the controller.

    Examples
    --------
    >>> from estimators import EKF
    >>> from ofmpc import OffsetFreeMPC
    >>> from plants import Model
    >>> model = Model.from_matrices(A=0.5, B=1, C=1).with_disturbances(inputs=[0])
    >>> controller, y = OffsetFreeMPC(model, EKF(model, x0=0), horizon=5), 0.0
    >>> for k in range(30):
    ...     u = controller.control(r_sp=1).u
    ...     controller.observe(u, y)
    ...     y = 0.5 * y + 1.3 * u[0]  # the plant has 30% more gain than the model
    >>> print(f"{y:.3f}")
    1.000
    """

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
        """Compute this sample's input. A numerical failure is reported in the move's `status`.

        Parameters
        ----------
        r_sp : (nr,) or (samples, nr) array_like
            The setpoint; omitted if nr = 0. Rows preview the samples from now on, and the last
            row is held. With one variable, a 1-D array lists its values over time.
        y : (ny,) array_like, optional
            The current measurement. Give it exactly when `current_measurement=True`.
        p : (n_p,) or (samples, n_p) array_like, optional
            The measured disturbances, required if the model has any. Rows are as for `r_sp`.
        u_sp, y_sp : (nu,) and (ny,) array_like, optional
            Auxiliary setpoints for this sample alone.

        Returns
        -------
        Move
        """
        self._adopt_assigned_bounds()
        design = self._with_auxiliary_setpoints(u_sp, y_sp)
        sample = self._begin_sample(design, r_sp, y, p)  # this asks the estimator for (x, d)
        u, target, plan = control_law(design, sample, self._memory.warm)
        return self._as_move(sample, u, target, plan)

    @quietly
    def observe(self, u: ArrayLike, y: ArrayLike, *, p: ArrayLike | None = None) -> None:
        """End the sample, and update the estimator. In manual operation, call this alone.

        Parameters
        ----------
        u : (nu,) array_like
            The input that was really applied.
        y : (ny,) array_like
            This sample's measurement. NaN, or a mask, marks a missing entry.
        p : (n_p,) array_like, default the last one given
            The measured disturbances. If the model has any, the estimator gets `update(u, y, p)`.
        """
        u = checks.as_vector("u", u, self.model.nu)
        y = checks.as_measurement(y, self.model.ny)
        p = self._given_or_last(p)
        adapted = self._adapted
        x_hat, d_hat = adapted.x_and_d()
        r = plants.measured_reference(self.model, u, y, x_hat, join(d_hat, p))
        adapted.update(u, y, p)

        x_hat, d_hat = adapted.x_and_d()
        noise = self._sensor_noise
        if noise is None:
            noise = adapted.guessed_noise()
        pushed = adapted.pushed(self._design.estimate_ranges)
        seen = running.Observation(self._memory.decision, u, y, r, p, x_hat, d_hat, pushed, noise)
        self._monitor.record(self._sampled_model(), self._scales, seen)
        self._memory.end_sample(u, p)

    # The three steps of `control`, each on its own, for study. They do not change the controller,
    # and they raise a RuntimeError where `control` would use a fallback.

    @quietly
    def solve_target(
        self, r_sp: ArrayLike = (), d: ArrayLike | None = None, *, p: ArrayLike | None = None
    ) -> Target:
        """Solve the steady-state target problem (SSTP), without changing the controller.

        Parameters
        ----------
        r_sp : (nr,) array_like
            The setpoint; omitted if nr = 0.
        d : (nd,) array_like, default the current estimate
            The integrating disturbance.
        p : (n_p,) array_like, default the last one given
            The measured disturbances.

        Returns
        -------
        Target
            If the SSTP is infeasible, the nearest steady state, with `reachable` false.

        Raises
        ------
        RuntimeError
            If the model cannot be evaluated.

        Examples
        --------
        >>> from estimators import EKF
        >>> from ofmpc import OffsetFreeMPC
        >>> from plants import Model
        >>> model = Model.from_matrices(A=0.5, B=1, C=1).with_disturbances(inputs=[0])
        >>> controller = OffsetFreeMPC(model, EKF(model, x0=0), horizon=5)
        >>> target = controller.solve_target(r_sp=1, d=0.2)  # x = 0.5 x + u + d
        >>> print(target.x.round(3), target.u.round(3), target.reachable)
        [1.] [0.3] True
        """
        now = self._as_of_now()
        r_sp = checks.as_vector("r_sp", r_sp, self.model.nr)
        d = checks.as_vector("d", self.estimator.d if d is None else d, self.model.nd)
        d = join(d, self._given_or_last(p))
        x = checks.as_vector("estimator.x", self.estimator.x)
        sample = Sample(x, self._memory.u_prev, r_sp[None], d[None])
        with raising():
            return solve_target(now._design, sample, copy(now._memory.warm))

    @quietly
    def terminal_ingredients(self, target: Target) -> Terminal:
        """Compute the terminal cost, control law and level, without changing the controller.

        Parameters
        ----------
        target : Target
            The steady state at which the model is linearised, as from `solve_target`.

        Returns
        -------
        Terminal

        Raises
        ------
        RuntimeError
            If the model cannot be evaluated, or no linear law stabilises it at the target.
        """
        checks.as_instance("target", target, Target)
        design = self._as_of_now()._design
        sample = Sample(target.x, target.u, target.r[None], target.d[None])
        with raising():
            terminal = terminal_ingredients(design, sample, target, self._cold_start())
            if sample.notes.on("terminal"):
                raise Failure(sample.notes.on("terminal"))
        return terminal

    @quietly
    def solve_regulator(self, x: ArrayLike, u_prev: ArrayLike, target: Target) -> Plan:
        """Solve the regulator's problem from a cold start, without changing the controller.

        Parameters
        ----------
        x : (nx,) array_like
            The initial state.
        u_prev : (nu,) array_like
            The input of the previous sample, from which `S` and `du_max` measure the first move.
        target : Target
            The steady state to steer to, as from `solve_target`. It supplies the disturbance too.

        Returns
        -------
        Plan

        Raises
        ------
        RuntimeError
            If the model cannot be evaluated, or no linear law stabilises it at the target.
        """
        x = checks.as_vector("x", x, self.model.nx)
        u_prev = checks.as_vector("u_prev", u_prev, self.model.nu)
        terminal = self.terminal_ingredients(target)
        sample = Sample(x, u_prev, target.r[None], target.d[None])
        design = self._as_of_now()._design
        target = replace(target, reachable=True)  # so that it is tracked as it is
        with raising():
            return solve_regulator(design, sample, target, terminal, self._cold_start())

    # The rest of the class builds a controller (`__init__`, `tuned`, `retuned`, `resume`), and does
    # the bookkeeping of each sample.

    @quietly
    def __init__(
        self,
        model: Model,
        estimator: Estimator,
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
        settings = Settings(
            horizon=horizon,
            Q=Q,
            R=R,
            S=S,
            u0=u0,
            du_max=du_max,
            soft=soft,
            u_sp=u_sp,
            y_sp=y_sp,
            Rs=Rs,
            Qs=Qs,
            terminal_level=terminal_level,
            current_measurement=current_measurement,
            tolerance=tolerance,
            time_limit=time_limit,
        )
        checks.as_instance("model", model, Model)
        self._model = model
        self.estimator = estimator
        self._start = _checked_start(model, estimator, u0)
        x, u, d = self._start
        self._substeps = plants.substeps_near(model, x, u, join(d, model.p0))
        _design.require_defined(self._sampled_model(), x, u, join(d, model.p0))
        self._preamble = _Preamble(deepcopy(model.u_bounds))
        self._link: _BoundsLink | None = None  # None if `model` is the one that the user passed
        self._adopt(settings.copied())
        _check_estimator(self._design, self._start, estimator)
        _design.require_valid_dimensions(model)
        if model.nd < model.ny:
            checks.warn(_design.too_few_disturbances(model))

        plants.mark_in_use(model)
        plants.share_substeps(model, self._substeps)
        self._adapted.join_controller(self._start.u)
        self._monitor = running.LoopMonitor(model)
        self._sensor_noise: Array | None = None  # for the alerts; only `tuned` is told it
        warm = first_warm_starts(self._design, self._start)
        self._memory = running.Memory(u_prev=self._start.u, p=model.p0, warm=warm)

    @classmethod
    @quietly
    def tuned(
        cls,
        model: Model,
        *,
        x0: ArrayLike,
        u0: ArrayLike,
        tolerance: ArrayLike,
        noise: ArrayLike,
        speed: float = 1,
        setpoints: ArrayLike | None = None,
        **options: Any,
    ) -> OffsetFreeMPC:
        """Build a controller with an EKF, and choose its weights, covariances and horizon.

        The tuning is for the model linearised at (`x0`, `u0`); docs/tuning.md gives the rule. There
        is no terminal constraint unless you ask for one. Print the result to see what was chosen.

        Parameters
        ----------
        model : Model
            If it has no integrating disturbances, one is added for each measurement. It may have
            at most 200 states, counting dead time and disturbances.
        x0, u0 : (nx,) and (nu,) array_like
            The plant's initial state and input, which need not be a steady state.
        tolerance : scalar or (nr,) array_like
            The deviation that you accept in each reference, in its own units. In zone control
            (nr = 0), give one for each measurement.
        noise : scalar or (ny,) array_like
            Each sensor's standard deviation, in its own units. It may be 0.
        speed : float, default 1
            Above 1, the loop is faster, but less robust and more sensitive to noise. Below 1, it
            is the reverse.
        setpoints : (count, nr) array_like, optional
            The setpoints that the plant will be given, in order. The closed loop is simulated
            through them on the nominal model, and damping is added until the overshoot is at most
            10%. If no tuning achieves that, the best is returned with a warning.
        **options
            Any other keyword arguments of `OffsetFreeMPC` or `EKF`. They are kept as given, and
            the rest is tuned to suit them.

        Returns
        -------
        OffsetFreeMPC
            Its `model` includes any disturbances that were added.

        Raises
        ------
        ValueError
            If an argument is invalid, or the model cannot be tuned at (`x0`, `u0`).
        TypeError
            If an option is unknown.

        Warns
        -----
        UserWarning
            If the design is fragile or slow. The warning gives the cause and a remedy.

        Examples
        --------
        >>> from ofmpc import OffsetFreeMPC
        >>> from plants import Model
        >>> model = Model.from_matrices(A=0.9, B=0.1, C=1, u_bounds=(-3, 3))
        >>> controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.05, noise=0.01)
        >>> move = controller.control(r_sp=1)
        >>> print(controller.model.nd, move.status, move.target.u.round(3))
        1 ok [1.]
        """
        import _tuning  # here, since it imports this module

        checks.as_instance("model", model, Model)
        job = _tuning.Specification.checked(
            model, x0, u0, tolerance, noise, speed=speed, setpoints=setpoints, options=options
        )
        choice = _tuning.tune(job)
        own = plants.with_own_bounds(choice.model, model.u_bounds)
        estimator = estimators.EKF(own, **choice.estimator.keywords(estimators.EKF))
        controller = cls(own, estimator, **choice.controller.keywords(OffsetFreeMPC))
        plants.mark_in_use(model)
        controller._link = _BoundsLink.between(model, own)
        controller._preamble = _Preamble(deepcopy(model.u_bounds), choice.margins, choice.additions)
        controller._sensor_noise = choice.noise
        controller._memory.validated = True  # `_tuning.tune` has validated the design
        return controller

    @quietly
    def retuned(self, **changes: Any) -> OffsetFreeMPC:
        """Build a controller with new settings, which continues from this one's state.

        It starts from the same estimate, last input and alerts. The automatic tuning is not run
        again, so a new `tolerance` changes only the alerts.

        Parameters
        ----------
        **changes
            `u_bounds`, or any keyword argument of `OffsetFreeMPC` except `u0`. For an `EKF` or an
            `MHE`, also its `Qw`, `Qd`, `Rv` or `wild`; it keeps its covariance or its window.

        Returns
        -------
        OffsetFreeMPC
            It has its own copy of the model, and of the estimator. If no copy can be made that
            shares no state, it gets the estimator itself, so use only one of the controllers.
            Unless you give `u_bounds`, it still obeys those assigned to the model that you passed.

        Raises
        ------
        TypeError
            If a keyword is not among those.
        """
        allowed = {"u_bounds", *Settings.names(), *ESTIMATOR_TUNING} - {"u0"}
        checks.require_among("retuned", changes, allowed, "To change speed, call tuned again.")
        of_estimator = {name: changes.pop(name) for name in ESTIMATOR_TUNING if name in changes}
        self._follow_users_bounds()
        has_own_bounds = "u_bounds" in changes
        model = plants.with_own_bounds(self.model, changes.pop("u_bounds", self.model.u_bounds))

        new = self._with_settings(replace(self._settings, **changes).copied(), model)
        # Bounds of its own link it, and its copies, to a model that nobody else can reach.
        users = self._link.users if self._link else self.model
        new._link = _BoundsLink.between(copy(model) if has_own_bounds else users, model)
        new._preamble = self._preamble._replace(margins="")
        new._monitor = deepcopy(self._monitor)
        if "Q" in changes:
            new._memory.validated = False
        with suppress(estimators.CannotCopy):  # a running plant needs the estimator in any case
            vars(new)["estimator"] = self._adapted.independent_copy()  # it needs no second check
        if of_estimator:
            new._adapted.built_in(f"To change {', '.join(of_estimator)}").retune(of_estimator)
        return new

    @quietly
    def resume(
        self, *, x: ArrayLike, d: ArrayLike, u: ArrayLike, P: ArrayLike | None = None
    ) -> None:
        """Go on, in place, from an estimate and an input that were saved after `observe`.

        Build the controller with the very call that built the old one. Its design, with its scales
        and checks, stays that of the first start. An MHE's window, any slopes and sinusoids, the
        solvers' warm starts, and the history behind the alerts and outlier rejection start afresh.

        Parameters
        ----------
        x, d : (nx,) and (nd,) array_like
            The estimator's `x` and `d`, within the model's bounds.
        u : (nu,) array_like
            The input that was last applied. It may lie outside its bounds, as for `observe`.
        P : (nx + nd, nx + nd) array_like, default the estimator's `P0`
            The covariance of (x, d), as from `EKF.P`. An MHE without `P0` has no use for it.

        Raises
        ------
        ValueError
            If an argument is invalid. The controller is then unchanged.
        TypeError
            If the estimator is neither an MHE nor an EKF.

        Examples
        --------
        >>> from estimators import EKF
        >>> from ofmpc import OffsetFreeMPC
        >>> from plants import Model
        >>> model = Model.from_matrices(A=0.5, B=1, C=1).with_disturbances(inputs=[0])
        >>> controller = OffsetFreeMPC(model, EKF(model, x0=0), horizon=5)
        >>> controller.resume(x=[1], d=[0.2], u=[0.3])  # a steady state
        >>> print(controller.control(r_sp=1).u.round(3))
        [0.3]
        """
        adapted = self._adapted.built_in("For resume")
        u = checks.as_vector("u", u, self.model.nu)
        adapted.resume(x, d, P)

        old = self._memory.warm
        warm = WarmStarts(old.start, old.has_flat_region)
        self._memory = running.Memory(u_prev=u, p=self.model.p0, warm=warm, validated=True)
        self._monitor = running.LoopMonitor(self.model)

    @quietly
    def __str__(self) -> str:
        """The Python code that builds a controller with these settings."""
        first_bounds, margins, additions = self._preamble
        lines = [*margins.splitlines(), *additions]
        if self._adapted.described() is not None:
            lines.append(f"estimator = {self.estimator}")

        settings = self._settings
        design = self._as_of_now()._design
        low, high = design.u_bounds
        if not _same_bounds(first_bounds, Box(low, high)):
            lines.append(f"model.u_bounds = ({_design.as_code(low)}, {_design.as_code(high)})")
            settings = replace(settings, u0=np.clip(self._start.u, low, high))
        if self.model.nu > self.model.nr:  # so that a restart with another u0 keeps its target
            settings = replace(settings, u_sp=design.u_sp)
        call = _design.as_call(OffsetFreeMPC, ["model", "estimator"], settings)
        return "\n".join([*lines, f"controller = {call}"])

    @property
    def model(self) -> Model:
        """The model, with any disturbances that `tuned` added."""
        return self._model

    @property
    def _adapted(self) -> estimators.Adapter:
        return estimators.adapted(self.estimator, self._design.model)

    def __repr__(self) -> str:
        model = self.model
        estimator = type(self.estimator).__name__
        sizes = f"nx={model.nx}, nu={model.nu}, nr={model.nr}"
        return f"<{type(self).__name__}: {sizes}, horizon={self._design.N}, estimator={estimator}>"

    def __getattr__(self, name: str) -> Any:
        """The settings. Python asks here last, so a subclass's own attributes are left alone."""
        if name not in Settings.names():
            return object.__getattribute__(self, name)  # the usual AttributeError
        now = self._as_of_now()
        return getattr(_settings_in_force(now._design, now._settings, now._start).copied(), name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *Settings.names()]

    def __setattr__(self, name: str, value: Any) -> None:
        is_built = hasattr(self, "_memory")
        if is_built:
            remedy = (
                "controller.retuned(...) returns a controller with new weights, limits or "
                "covariances. Input bounds can also be assigned to controller.model.u_bounds."
            )
            fixed = ["model", "u_bounds", *Settings.names()]
            checks.require_assignable(self, name, [OffsetFreeMPC], fixed, remedy)
        if name == "estimator" and is_built:
            _require_estimator(self.model, value)
            _check_estimator(self._design, self._start, value)
            self._preamble = self._preamble._replace(margins="")  # they held for the old estimator
            estimators.adapted(value, self._design.model).join_controller(u0=None)
        super().__setattr__(name, value)

    def _sampled_model(self) -> Model:
        """The model for the solvers, whose RK4 substeps stay as they were chosen at the start."""
        return plants.with_substeps(self.model, self._substeps)

    def _adopt(self, settings: Settings) -> None:
        """Build the design from these settings, and from the model's bounds as they are now."""
        model = self._sampled_model()
        checks.as_bounds("u_bounds", model.u_bounds, model.nu)  # the user may have edited them
        x, u, d = self._start
        u = np.clip(u, *model.u_bounds)
        design = checked_design(model, Start(x, u, d), settings)
        d = join(d, model.p0)
        if design.current_measurement:
            estimators.adapted(self.estimator, model).require_suited(current_measurement=True)
            _design.require_no_feedthrough(model, x, u, d)

        self._scales = running.AlertScales.of(model, design.N, design.all_ranges, design.tolerance)
        self._design = design
        self._settings = settings

    def _with_settings(self, settings: Settings, model: Model) -> OffsetFreeMPC:
        """A shallow copy with a new design. It shares the estimator and the monitor."""
        new = copy(self)
        new._model = model
        new._adopt(settings)
        new._memory = replace(self._memory, warm=self._memory.warm.for_a_new_design())
        return new

    def _with_auxiliary_setpoints(self, u_sp: ArrayLike | None, y_sp: ArrayLike | None) -> Design:
        design = self._design
        if u_sp is not None:
            design = replace(design, u_sp=checks.as_vector("u_sp", u_sp, self.model.nu))
        if y_sp is not None:
            design = replace(design, y_sp=checks.as_vector("y_sp", y_sp, self.model.ny))
        return design

    def _begin_sample(
        self, design: Design, r_sp: ArrayLike, y: ArrayLike | None, p: ArrayLike | None
    ) -> Sample:
        """Check the arguments and get the estimate. Before the first move, validate the design."""
        deadline = time.perf_counter() + design.time_limit
        model, memory = self.model, self._memory
        if (y is not None) != design.current_measurement:
            raise ValueError(
                "control takes y exactly when current_measurement=True; got "
                f"y = {y!r} with current_measurement={design.current_measurement}."
            )
        r_sp = checks.as_preview("r_sp", r_sp, model.nr)
        p = checks.as_measured(None, model.p0) if p is None else p
        p = checks.as_preview("p", p, model.p0.size)

        now = None if y is None else estimators.CurrentMeasurement(memory.u_prev, y, p[0])
        estimate = self._adapted.estimate(design.N, now, deadline)
        sample = Sample.of(estimate, memory.u_prev, r_sp, p, design.N, deadline)
        if not memory.validated:
            _validate(design, sample, self._adapted.described(), copy(memory.warm))
        if memory.decision is not None:  # `observe` has not been called since the last `control`
            memory.note_unobserved_call(self._adapted.progress())
        return sample

    def _as_move(self, sample: Sample, u: Array, target: Target, plan: Plan) -> Move:
        """Assemble the result of `control`, and record the decision for `observe`."""
        d_hat, p = sample.d[0, : self.model.nd], sample.d[0, self.model.nd :]
        self._memory.decision = running.Decision(
            sample, self._design.u_bounds, u, plan.x.copy(), plan.u.copy()
        )
        self._memory.p = p
        self._memory.validated = True
        alerts = (*self._monitor.alerts(self.model, self._scales), *self._adapted.alerts())
        return Move(u, target, plan, sample.x, d_hat, str(sample.notes), alerts)

    def _given_or_last(self, p: ArrayLike | None) -> Array:
        return self._memory.p if p is None else checks.as_measured(p, self.model.p0)

    def _cold_start(self) -> WarmStarts:
        return WarmStarts(self._memory.warm.start)

    # Input bounds follow the user's model --------------------------------------------------------
    #
    # `tuned` and `retuned` give a controller its own copy of the model, so that bounds assigned to
    # `controller.model` leave other controllers alone. Bounds assigned to the user's model are
    # passed on to that copy. `control` then rebuilds the design for whatever bounds it has.

    def _adopt_assigned_bounds(self) -> None:
        """Obey any new `u_bounds`. Only `control` calls this, so reading changes no design."""
        now = self._as_of_now()
        self._design = now._design
        self._scales = now._scales
        self._memory = now._memory

    def _as_of_now(self) -> OffsetFreeMPC:
        """This controller, or a shallow copy with any `u_bounds` assigned since `control`."""
        self._follow_users_bounds()
        if _same_bounds(self.model.u_bounds, self._design.u_bounds):
            return self
        return self._with_settings(self._settings, self.model)

    def _follow_users_bounds(self) -> None:
        """Pass on new bounds of the user's model, unless the copy's were assigned later."""
        link = self._link
        if link is not None and link.users_bounds_have_changed():
            if not link.copy_was_assigned_later():
                link.copy.u_bounds = link.users.u_bounds
            self._link = _BoundsLink.between(link.users, link.copy)


class _BoundsLink(NamedTuple):
    """The user's model and a controller's copy of it, and their bounds when last compared."""

    users: Model
    copy: Model
    users_bounds: Box  # these show an edit in place, which gets no new serial number
    users_serial: int
    copys_serial: int

    @classmethod
    def between(cls, users: Model, copy: Model) -> _BoundsLink:
        serials = map(plants.u_bounds_serial, (users, copy))
        return cls(users, copy, deepcopy(users.u_bounds), *serials)

    def users_bounds_have_changed(self) -> bool:
        is_assigned = plants.u_bounds_serial(self.users) != self.users_serial
        return is_assigned or not _same_bounds(self.users.u_bounds, self.users_bounds)

    def copy_was_assigned_later(self) -> bool:
        """Whether both models have been assigned bounds since the comparison, the copy last."""
        users = plants.u_bounds_serial(self.users)
        copys = plants.u_bounds_serial(self.copy)
        both_are_assigned = users != self.users_serial and copys != self.copys_serial
        return both_are_assigned and copys > users


def _same_bounds(now: Box, before: Box) -> bool:
    return all(map(np.array_equal, now, before))


# The controller's result, and soft constraints ---------------------------------------------------


@dataclass(frozen=True)
class Move(Result):
    """The result of `OffsetFreeMPC.control`. Whatever could not be computed is NaN.

    Attributes
    ----------
    u : (nu,) ndarray
        The input to apply now. Whatever the status, it is finite and within `u_bounds`. It is also
        within `du_max` of the last input, unless that conflicts with the bounds.
    target : Target
        The solution of the steady-state target problem for this sample.
    plan : Plan
        The regulator's solution.
    x_hat, d_hat : (nx,) and (nd,) ndarray
        The estimates of the state and the integrating disturbance from which `u` was computed.
    status : str
        "ok", or what failed or was relaxed in this sample's solves, as "part: note" joined by "; ".
    alerts : tuple of str
        Faults of the closed loop, such as a lasting offset or a frozen sensor. docs/running.md
        lists the statuses and the alerts.
    ok : bool
        Whether `status` is "ok".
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
        """Whether `status` is "ok": every problem was solved, and none was relaxed."""
        return self.status == "ok"


class SoftConstraint:
    """Soft constraints c(u, y) <= 0, for the `soft` argument of `OffsetFreeMPC`.

    The regulator's stage cost gains the l1 penalty `weight` * max(0, c). The steady-state target
    satisfies c + `backoff` <= 0, since a target with c = 0 would have no terminal set (Example 2).

    Parameters
    ----------
    c : callable
        c(u, y), which returns m values; or c(u, y, p), for limits that depend on the measured
        disturbances. If the model has `vectorized=True`, c must be vectorized too.
    weight : scalar or (m,) array_like, optional
        The positive cost per unit of violation, at each stage. By default it is chosen large, so
        that the constraint takes priority over the setpoints.
    backoff : scalar or (m,) array_like
        The margin that the target keeps from each constraint, in the units of c. Nonnegative.

    Examples
    --------
    >>> from estimators import EKF
    >>> from ofmpc import OffsetFreeMPC, SoftConstraint
    >>> from plants import Model
    >>> model = Model.from_matrices(A=0.5, B=1, C=1).with_disturbances(inputs=[0])
    >>> at_most_2 = SoftConstraint(lambda u, y: y - 2, backoff=0.1)
    >>> controller = OffsetFreeMPC(model, EKF(model, x0=0), horizon=5, soft=at_most_2)
    >>> target = controller.solve_target(r_sp=3)
    >>> print(target.y.round(3), target.reachable)
    [1.9] False
    """

    def __init__(
        self, c: Equations, *, weight: ArrayLike | None = None, backoff: ArrayLike
    ) -> None:
        if not (callable(c) and checks.takes(c, "u, y, p")):
            checks.as_function("c", c, "u, y")
        if weight is not None:
            checks.as_positives("weight", weight, None)
        checks.as_positives("backoff", backoff, None, zero=True)
        self._c = c
        self._on_states = False  # if true, c takes (u, x)
        self._weight = None if weight is None else checks.as_floats("weight", weight)
        self._backoff = checks.as_floats("backoff", backoff)

    def __setattr__(self, name: str, value: object) -> None:
        remedy = "Build a new constraint, and give it to controller.retuned(soft=...)."
        checks.require_assignable(self, name, [SoftConstraint], [], remedy)
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        what = f"{getattr(self._c, '__name__', 'c')} <= 0"
        if isinstance(self._c, _BoxLimits):
            what = self._c.described("x" if self._on_states else "y")
        weight = "default" if self._weight is None else _design.as_code(self._weight)
        return (
            f"<SoftConstraint: {what}, backoff={_design.as_code(self._backoff)}, weight={weight}>"
        )

    @classmethod
    def on_outputs(
        cls, model: Model, bounds: Bounds, *, weight: ArrayLike | None = None, backoff: ArrayLike
    ) -> SoftConstraint:
        """Build the soft constraints low <= y <= high on a model's outputs.

        Parameters
        ----------
        model : Model
        bounds : (low, high)
            Each is a scalar or (ny,) array_like, with inf or None for no limit.
        weight : scalar or (ny,) array_like, optional
            The cost per unit of violation of each output's limits, as in `SoftConstraint`.
        backoff : scalar or (ny,) array_like
            The margin that the target keeps from each output's limits, in that output's units.

        Returns
        -------
        SoftConstraint

        Raises
        ------
        ValueError
            If no limit is finite, or high - low < 2 * backoff for some output.
        """
        checks.as_instance("model", model, Model)
        return cls._on_box(model.ny, bounds, weight, backoff)

    @classmethod
    def on_states(
        cls, model: Model, bounds: Bounds, *, weight: ArrayLike | None = None, backoff: ArrayLike
    ) -> SoftConstraint:
        """Build the soft constraints low <= x <= high on a model's states, measured or not.

        They hold for the plan that starts from the estimate of x, so a wrong model can make the
        plant violate them unseen. They go beyond the paper, whose constraints see only u and y.

        Parameters
        ----------
        model : Model
        bounds : (low, high)
            Each is a scalar or (n,) array_like, with inf or None for no limit. Here n = nx, but the
            delayed inputs that `Model.with_delay` appends to x may be left out. A scalar does not
            apply to them.
        weight : scalar or (n,) array_like, optional
            The cost per unit of violation of each state's limits, as in `SoftConstraint`.
        backoff : scalar or (n,) array_like
            The margin that the target keeps from each state's limits, in that state's units.

        Returns
        -------
        SoftConstraint

        Raises
        ------
        ValueError
            If no limit is finite, or high - low < 2 * backoff for some state.

        Examples
        --------
        An element x1 heats a room x2. Only the room has a sensor.

        >>> from ofmpc import OffsetFreeMPC, SoftConstraint
        >>> from plants import Model
        >>> model = Model.from_matrices(A=[[0.5, 0], [0.1, 0.8]], B=[1, 0], C=[0, 1])
        >>> model = model.with_disturbances(outputs=[0])
        >>> element = SoftConstraint.on_states(model, (None, [3, None]), backoff=0.2)
        >>> controller = OffsetFreeMPC.tuned(
        ...     model, x0=0, u0=0, tolerance=0.05, noise=0.01, soft=element
        ... )
        >>> target = controller.solve_target(r_sp=2)
        >>> print(target.x.round(3), target.reachable)
        [2.8 1.4] False
        """
        checks.as_instance("model", model, Model)
        low, high = checks.as_sides("bounds", bounds)
        lists_every_state = model.nx in (low.size, high.size)
        n = model.nx if lists_every_state else model.nx - len(plants.delayed_inputs(model))

        constraint = cls._on_box(n, bounds, weight, backoff)
        constraint._on_states = True
        return constraint

    @classmethod
    def _on_box(
        cls, n: int, bounds: Bounds, weight: ArrayLike | None, backoff: ArrayLike
    ) -> SoftConstraint:
        """One constraint for each finite bound on n variables: the upper bounds, then the lower."""
        low, high = checks.as_bounds("bounds", bounds, n)
        backoff = checks.as_vector("backoff", backoff, n, spread=True)
        if np.any(high - low < 2 * backoff) or np.isinf([low, high]).all():
            raise ValueError(
                "bounds must include a finite limit, and have high - low >= 2 * backoff; "
                f"got low = {low}, high = {high}, backoff = {backoff}."
            )
        limits = _BoxLimits.of(low, high)
        if weight is not None:
            weight = checks.as_vector("weight", weight, n, spread=True)[limits.index]
        return cls(limits, weight=weight, backoff=backoff[limits.index])


@dataclass(frozen=True)
class _BoxLimits:
    """c(u, v) = sign * (v[index] - bound). It is always vectorized, whether or not the model is."""

    index: NDArray[np.int_]
    sign: Array  # +1 for an upper bound, and -1 for a lower one
    bound: Array

    @classmethod
    def of(cls, low: Array, high: Array) -> _BoxLimits:
        index = np.tile(np.arange(low.size), 2)
        sign = np.repeat([1.0, -1.0], low.size)
        bound = join(high, low)
        is_limit = np.isfinite(bound)
        return cls(index[is_limit], sign[is_limit], bound[is_limit])

    def __call__(self, u: Array, v: Array) -> Array:
        return (self.sign * (v[self.index].T - self.bound)).T

    def described(self, name: str) -> str:
        limits = zip(self.index, np.where(self.sign > 0, "<=", ">="), self.bound, strict=True)
        return ", ".join(f"{name}[{i}] {relation} {bound:g}" for i, relation, bound in limits)


@quietly
def sampled_level(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None = None,
    *,
    p: ArrayLike | None = None,
) -> float:
    """Find by sampling the largest terminal level c_f that is valid at all the listed targets.

    Within that level, the terminal law satisfies the input limits and the soft constraints, and
    the decrease of Assumption 4 holds on 2000 points about each target. This is no proof: the
    decrease can fail between the points.

    Parameters
    ----------
    controller : OffsetFreeMPC
        It is not changed, and any level that it has is ignored.
    setpoints : (count, nr) array_like
    disturbances : (count, nd) array_like, default the current estimate
        Values of the integrating disturbance. Each is paired with each setpoint.
    p : (n_p,) array_like, default the last one given
        The measured disturbances.

    Returns
    -------
    float
        The level, for `terminal_level=`. It is 0 if some target has no terminal set, as when it
        lies on an input bound, and inf if nothing limits it.

    Raises
    ------
    ValueError
        If a setpoint is unreachable under one of the disturbances.
    RuntimeError
        If the model cannot be evaluated, or no linear law stabilises it at some target.

    Examples
    --------
    >>> from estimators import EKF
    >>> from ofmpc import OffsetFreeMPC, sampled_level
    >>> from plants import Model
    >>> model = Model.from_matrices(A=1, B=1, C=1, u_bounds=(-1, 1)).with_disturbances(inputs=[0])
    >>> controller = OffsetFreeMPC(model, EKF(model, x0=0), horizon=5, Q=1, R=1)
    >>> print(f"{sampled_level(controller, setpoints=[0, 1], disturbances=[0, 0.5]):.2f}")
    2.12
    """
    targets = reachable_targets(controller, setpoints, disturbances, p)
    design = replace(describe(controller).design, terminal_level="auto")
    with raising():
        levels = [largest_level(design, target, terminal_law(design, target)) for target in targets]
    return min(levels)


# From the user's arguments to a design -----------------------------------------------------------


class _Preamble(NamedTuple):
    """What `print(controller)` needs in addition to the settings."""

    first_bounds: Box  # `u_bounds` when the controller was built
    margins: str = ""  # the comment in which `tuned` reports its robustness margins
    additions: Sequence[str] = ()  # what `tuned` added to the model, as code


def checked_design(model: Model, start: Start, settings: Settings) -> Design:
    """Check the settings and build the design. Scales and defaults are computed at `start`."""
    nx, nu, ny = model.nx, model.nu, model.ny
    x, u, d = start
    soft = [_checked_soft_limit(constraint, model) for constraint in _soft_constraints(settings)]

    N = checks.as_horizon(settings.horizon, nx, nu, sum(limit.weight.size for limit in soft))

    ranges = plants.model_ranges(model, x, u, d, _design.weight_hints(model, settings, N))
    x_scale, u_scale, _ = np.split(ranges.scale, [nx, nx + nu])
    Q = _design.default_Q(model, x, u, d, settings) if settings.Q is None else settings.Q
    Q = checks.as_weight("Q", Q, nx, "nx", definite=False)
    R = checks.as_weight("R", _or(settings.R, u_scale**-2), nu, "nu")
    S = checks.as_weight("S", settings.S, nu, "nu", definite=False)
    if not Q.any():
        raise ValueError("Q must weigh at least one state; got all zeros.")
    Qs = checks.as_weight("Qs", settings.Qs, ny, "ny", definite=False)
    Rs = checks.as_weight("Rs", _or(settings.Rs, R), nu, "nu", definite=False)
    y_sp = None
    if settings.y_sp is not None:
        y_sp = checks.as_vector("y_sp", settings.y_sp, ny, spread=True)

    # A singular Q can make the terminal set unbounded. That is harmless on a linear model without
    # soft constraints. On any other, the terminal cost is regularised with small state weights.
    regularisation = np.zeros(nx)
    if is_singular(Q) and (soft or not _design.is_linear(model, join(x, u, d), ranges)):
        with suppress(Failure):
            linear = Linearisation(model, x, u, join(d, model.p0), ranges)
            regularisation = _design.regularisation_weights(Q, linear, x_scale, u_scale)

    tolerance = _or(settings.tolerance, np.inf)
    time_limit = _or(settings.time_limit, np.inf)
    design = Design(
        model=model,
        all_ranges=ranges,
        du_max=checks.as_positives("du_max", settings.du_max, nu, allow=np.inf),
        soft=soft,
        u_sp=checks.as_vector("u_sp", _or(settings.u_sp, u), nu, spread=True),
        y_sp=y_sp,
        Rs_root=root(Rs),
        Qs_root=root(Qs),
        N=N,
        stage_cost=StageCost(Q, R, S),
        terminal_level=checks.as_terminal_level(settings.terminal_level),
        regularisation=regularisation,
        current_measurement=bool(settings.current_measurement),
        tolerance=checks.as_positives("tolerance", tolerance, model.nr, allow=np.inf),
        time_limit=checks.as_positives("time_limit", time_limit, 1, allow=np.inf)[0],
    )
    return replace(
        design, soft=[_with_default_weight(limit, design, join(d, model.p0)) for limit in soft]
    )


def _with_default_weight(limit: SoftLimit, design: Design, d: Array) -> SoftLimit:
    """The soft constraint, with a weight meant to make its penalty exact if the user gave none."""
    if not np.isnan(limit.weight).any():
        return limit
    alone = replace(design, soft=[limit])

    def c(xu: Array) -> Array:
        return alone.c(xu[..., : design.model.nx], xu[..., design.model.nx :], d)

    return limit._replace(weight=_design.exact_penalty_weights(c, design.W, design.ranges))


def _or(given: ArrayLike | None, default: ArrayLike) -> ArrayLike:
    return default if given is None else given


def _soft_constraints(settings: Settings) -> list[SoftConstraint]:
    """The argument `soft`, which may be one constraint or several, as a list."""
    given: Any = settings.soft
    constraints = list(given) if isinstance(given, list | tuple) else [given]
    for constraint in constraints:
        checks.as_instance("soft", constraint, SoftConstraint)
    return constraints


def _checked_soft_limit(constraint: SoftConstraint, model: Model) -> SoftLimit:
    """Check a soft constraint by a trial call, which also shows how many entries c has."""
    takes_p = not checks.takes(constraint._c, "u, y")
    if takes_p and not model.p0.size:
        raise ValueError("c may take (u, y, p) only if the model has p0=; this one has none.")

    n = model.nx if constraint._on_states else model.ny
    if isinstance(constraint._c, _BoxLimits) and constraint._c.index.max() >= n:
        raise ValueError(
            f"soft must be built on the controller's model, which has {n} such variables; got a "
            f"limit on number {constraint._c.index.max() + 1}."
        )

    bounds = [model.u_bounds, checks.unbounded(n)]
    if takes_p:
        bounds.append(checks.bounds_around(model.p0))
    vectorized = plants.declared_vectorized(model) or isinstance(constraint._c, _BoxLimits)
    c = checks.validated_function("c", constraint._c, bounds, vectorized=vectorized)
    weight = np.full(c.size, np.nan)
    if constraint._weight is not None:
        weight = checks.as_vector("weight", constraint._weight, c.size, spread=True)
    backoff = checks.as_vector("backoff", constraint._backoff, c.size, spread=True)
    return SoftLimit(c, takes_p, constraint._on_states, weight, backoff)


def _settings_in_force(design: Design, given: Settings, start: Start) -> Settings:
    """The settings that would build this design, with every default filled in."""
    soft = [copy(constraint) for constraint in _soft_constraints(given)]
    for constraint, limit in zip(soft, design.soft, strict=True):
        constraint._weight = limit.weight
    cost = design.stage_cost
    return Settings(
        horizon=design.N,
        Q=cost.Q,
        R=cost.R,
        S=cost.S,
        u0=design.within_bounds(start.u),
        du_max=design.du_max,
        soft=tuple(soft),
        u_sp=design.u_sp,
        y_sp=design.y_sp,
        Rs=checks.as_weight("Rs", _or(given.Rs, cost.R), design.model.nu, "nu", definite=False),
        Qs=checks.as_weight("Qs", given.Qs, design.model.ny, "ny", definite=False),
        terminal_level=design.terminal_level,
        current_measurement=design.current_measurement,
        tolerance=None if given.tolerance is None else design.tolerance,
        time_limit=None if given.time_limit is None else float(design.time_limit),
    )


def _require_estimator(model: Model, estimator: Estimator) -> None:
    if not all(hasattr(estimator, name) for name in ("update", "x", "d")):
        raise TypeError(f"estimator must have update, x and d; got {type(estimator).__name__}.")
    if np.size(estimator.d) != model.nd:
        raise ValueError(
            f"estimator must be built on the controller's model, with nd = {model.nd}; got "
            f"nd = {np.size(estimator.d)}. Note that with_disturbances returns a new model."
        )
    if np.size(estimator.x) != model.nx:
        raise ValueError(f"estimator.x must have length {model.nx}; got {np.size(estimator.x)}.")


def _checked_start(model: Model, estimator: Estimator, u0: ArrayLike | None) -> Start:
    """The estimator's first (x, d), and the input before the first move."""
    _require_estimator(model, estimator)
    x = checks.as_vector("estimator.x", estimator.x, model.nx)
    d = checks.as_vector("estimator.d", estimator.d)
    u = checks.as_within("u0", u0, model.u_bounds)
    return Start(x, u, d)


def _check_estimator(design: Design, start: Start, estimator: Estimator) -> None:
    """Refuse an estimator that cannot serve this design, and warn of one with another model."""
    adapted = estimators.adapted(estimator, design.model)
    adapted.require_suited(design.current_measurement)
    if isinstance(estimator, estimators.BuiltInEstimator):
        other = plants.with_substeps(estimator.model, plants.substeps_of(design.model))
        gap = _design.disagreement(design.model, other, join(*start), design.all_ranges)
        if gap > _design.SAME_MODEL_RTOL:
            checks.warn(
                "The estimator's model differs from the controller's, so the loop can settle with "
                "offset. Build both on the same model."
            )


def first_warm_starts(design: Design, start: Start) -> WarmStarts:
    """The SSTP's first guess is the start, or a nearby point if the inputs have no effect there."""
    at_start = join(start.x, start.u)
    d = join(start.d, design.model.p0)
    xu = _design.responsive_point(design.model, start.x, start.u, d, design.all_ranges)
    if xu is None:
        return WarmStarts(at_start)
    return WarmStarts(xu, has_flat_region=not np.array_equal(xu, at_start))


def _validate(
    design: Design, sample: Sample, described: estimators.Description | None, warm: WarmStarts
) -> None:
    """Refuse unstable RK4 or an undetectable design, and warn if the MHE's horizon is too short.

    A rank test can fail at one point of a sound design, as for a vehicle that stands still or an
    input in a dead zone. So a defect is reported only if it shows at each of several points.
    """
    model, ranges, d = design.model, design.all_ranges, sample.d[0]
    try:
        sample.require_finite()
    except Failure:
        return
    x, u = sample.x, sample.u_prev
    reachable = False
    with suppress(Failure):
        target = solve_target(design, replace(sample, notes=running.Notes()), warm)
        x, u, reachable = target.x, target.u, target.reachable
    if reachable or plants.rk4_remedy(model, sample.x, sample.u_prev, d, ranges):
        plants.require_stable_rk4(model, x, u, d, ranges)

    linears = _design.linearisations_around(model, x, u, d, ranges)
    if not linears:
        return
    periods = described.periods if described else ()
    failures = [_design.detectability_failure(at, design.stage_cost.Q, periods) for at in linears]
    if all(failures):
        reason = (
            f"{_design.FREE_INTEGRATOR}."
            if _design.has_free_integrator(linears[0])
            else failures[0]
        )
        raise ValueError(f"At x = {x}, u = {u}, {reason}")
    if described and described.window:
        shortfalls = [_design.short_window(linear, described.window) for linear in linears]
        if all(shortfalls):
            checks.warn(shortfalls[0])


# The internal interface for `_tuning`, `closed_loop` and `stability` -----------------------------


class ControllerDescription(NamedTuple):
    """A controller's present design and state. `estimator` is None unless it is an MHE or EKF."""

    design: Design
    estimator: estimators.Description | None
    u_prev: Array
    p: Array
    samples: int  # how many it has observed


def describe(controller: OffsetFreeMPC) -> ControllerDescription:
    checks.as_instance("controller", controller, OffsetFreeMPC)
    design = controller._as_of_now()._design
    memory = controller._memory
    estimator = controller._adapted.described()
    return ControllerDescription(design, estimator, memory.u_prev, memory.p, memory.samples)


class OperatingPoint(NamedTuple):
    r_sp: Array
    d: Array


def operating_points(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None,
) -> list[OperatingPoint]:
    """Every pair of a setpoint and a disturbance. By default, d is the current estimate."""
    model = describe(controller).design.model
    if disturbances is None:
        disturbances = [controller.estimator.d]
    each_r_sp = checks.as_list("setpoints", setpoints, model.nr)
    each_d = checks.as_list("disturbances", disturbances, model.nd)
    return [OperatingPoint(r_sp, d) for r_sp in each_r_sp for d in each_d]


def reachable_targets(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None,
    p: ArrayLike | None,
) -> list[Target]:
    """The target at each operating point. Raises a ValueError if one is unreachable."""
    targets = []
    for r_sp, d in operating_points(controller, setpoints, disturbances):
        target = controller.solve_target(r_sp, d, p=p)
        if not target.reachable:
            raise ValueError(f"setpoints must be reachable; r_sp = {r_sp} is not, with d = {d}.")
        targets.append(target)
    return targets


def target_uniqueness(design: Design, target: Target) -> float:
    """The rank margin of the SSTP's equalities and cost residuals together, in the free variables.

    With full column rank, every change of steady state that keeps r = r_sp changes the cost.
    """
    problem = partial(target_problem, design, beta=join(target.r, target.d))
    xu = join(target.x, target.u)
    _, J = solvers.linearise_sstp(problem, xu, design.ranges)
    both = np.vstack([J.equalities(axis=-2), J.cost_residuals])
    both[np.abs(both) < jacobian_noise(both, design.ranges.scale, design.ranges.precision)] = 0
    return rank_margin(both[:, design.ranges.low < design.ranges.high])


def limited_states(settings: Settings) -> list[int]:
    """The indices of the states that have a soft limit."""
    on_states = [each._c for each in _soft_constraints(settings) if each._on_states]
    return [i for c in on_states if isinstance(c, _BoxLimits) for i in c.index]


def regulator_gain(
    linear: Linearisation, W: Array, P_f: Array, N: int, target_gain: Array, A_d: Array
) -> Array:
    """The gain of the unconstrained regulator, u = -K (x, u_prev, m), where m+ = A_d m.

    The target is (x_s, u_s) = `target_gain` d. With m as part of the state, each stage's deviation
    from its target is linear in (state, u), so N steps of the Riccati recursion from P_f give K.
    """
    nx, nu = linear.B.shape
    nd, nm = linear.B_d.shape[1], A_d.shape[0]

    # Each name below is the matrix that maps (x, u_prev, m, u) to that signal.
    x, u_prev, m, u = np.split(np.eye(nx + nu + nm + nu), np.cumsum([nx, nu, nm]))
    d = m[:nd]
    d_before = (np.linalg.inv(A_d) @ m)[:nd]
    x_s, u_s = np.split(target_gain @ d, [nx])
    u_prev_s = target_gain[nx:] @ d_before

    AB = np.vstack([linear.A @ x + linear.B @ u + linear.B_d @ d, u, A_d @ m])
    deviations = np.vstack([x - x_s, u_prev - u_prev_s, u - u_s])
    terminal = deviations[: nx + nu, :-nu]
    return riccati_steps(AB, deviations.T @ W @ deviations, terminal.T @ P_f @ terminal, N).K


# Part 3. Where we depart from the paper ==========================================================
#
# The paper assumes that every problem has a solution, and that r_sp and d are constant over the
# horizon. A running plant needs an input in any case. This part handles the other cases.
#
# Other modules affect u too. `_running` rejects outliers, and picks the SSTP's initial guesses,
# which select its branch of steady states. `estimators` restarts an estimate that has failed.

# 1. If no steady state meets the setpoint --------------------------------------------------------

# Tikhonov regularisation of the two matrices that `_reference_weight` inverts, relative to their
# diagonals. Either may be singular.
WEIGHT_REGULARISATION = 1e-9  # for diag(Q, R), as Q may be semidefinite
REFERENCE_REGULARISATION = 1e-12  # for H diag(Q, R)^-1 H', as references may be linearly dependent


@exploring
def nearest_steady_state(
    design: Design, beta: Array, guesses: list[Array], deadline: float
) -> TargetSolution:
    """Solve an infeasible SSTP by lexicographic relaxation.

    r = r_sp is relaxed first, then the soft constraints, and x = f(x, u, d) only as a last resort.
    Setpoint errors are weighted by `_reference_weight`, soft constraints' violations by their
    penalty weights, and steady-state residuals by the inverse scales of the states. The search is
    local, so the best result from all the guesses is taken. If that lies where the inputs have no
    effect, as in a dead band, the search goes on beyond that plateau.
    """
    problem = partial(target_problem, design, beta=beta)
    best: TargetSolution | None = None

    def weights_at(xu: Array) -> solvers.RelaxationWeights:
        return solvers.RelaxationWeights(
            steady_state_residual=np.diag(1 / design.ranges.scale[: design.model.nx]),
            constraint_violation=np.diag(design.soft_weight),
            setpoint_error=root(_reference_weight(design, beta, xu)),
        )

    def all_guesses() -> Iterator[Array]:
        yield from map(design.ranges.clip, guesses)
        if best is not None:
            with suppress(Failure):
                yield from solvers.beyond_plateau(
                    problem, best.z, design.ranges, weights_at(best.z)
                )

    for guess in all_guesses():
        with suppress(Failure):
            found = solvers.lexicographic_relaxation(
                problem, guess, design.ranges, weights_at(guess), deadline
            )
            if best is None or found.infeasibility.is_less_than(best.infeasibility):
                best = found
            if best.feasible or solvers.is_late(deadline):
                break
    if best is None:
        raise Failure("model not finite")
    return best


def _reference_weight(design: Design, beta: Array, xu: Array) -> Array:
    """W such that |dr|^2_W is the least |dx|^2_Q + |du|^2_R that moves r by dr = H (dx, du).

    H is the Jacobian of r, and W = (H diag(Q, R)^-1 H')^-1. So an unavoidable setpoint error goes
    mostly to the references for which Q and R make it cheapest, whatever their units.
    """
    if design.model.nr < 2:
        return np.eye(design.model.nr)
    H = jacobian(lambda xu: target_problem(design, xu, beta).setpoint_error, xu, design.ranges)
    QR = block_diag(design.stage_cost.Q, design.stage_cost.R)

    weights = QR.diagonal()
    scale = design.ranges.scale_at(xu)
    typical = np.where(weights > 0, weights, weights @ scale**2 / scale**2)
    W_inv = finite(H @ inverse(QR + np.diag(WEIGHT_REGULARISATION * typical)) @ H.T)
    shift = np.where(W_inv.diagonal() > 0, REFERENCE_REGULARISATION * W_inv.diagonal(), 1)
    return inverse(W_inv + np.diag(shift))


def target_status(solutions: list[TargetSolution], budget: solvers.Budget) -> str:
    """The status of the SSTP's solutions for all stages. The first is the present sample's."""
    now = solutions[0]
    if not now.optimal:
        return budget.failure_status()
    if now.infeasibility.steady_state_residual:
        return "setpoint unreachable, and no steady state, so taking the least drift"
    if not now.feasible:
        return "setpoint unreachable"
    if any(later.optimal and not later.feasible for later in solutions):
        return "setpoint unreachable later in the horizon"
    return "ok" if all(later.optimal for later in solutions) else budget.failure_status()


def points_to_steer_to(
    design: Design, xu: Array, beta: Array, reachable: list[bool], x: Array
) -> Array:
    """Each stage's (x_s, u_s), with the x_s of an unreachable target shifted toward the state x.

    Take a building at 20 degrees, with a setpoint of 21 and a heater that can sustain only 17. The
    target is 17, and the regulator would turn the heater off to get there sooner. So x_s is shifted
    along the line to x, as far as that reduces the setpoint error or a soft constraint's violation,
    but not so far that another violation grows. At steady state x = x_s, and nothing changes.
    """
    direction = np.zeros_like(xu)
    direction[:, : x.size] = x - xu[:, : x.size]

    # Interpolate the weighted setpoint error and the soft constraints linearly between x_s and x.
    at_target = target_problem(design, xu, beta)
    at_x = target_problem(design, xu + direction, beta)
    with failing_in("target"):
        weight = root(_reference_weight(design, beta[0], xu[0]))
    error = at_target.setpoint_error @ weight
    error_change = at_x.setpoint_error @ weight - error
    c = at_target.constraint_violation
    c_change = at_x.constraint_violation - c

    # The fractions of the way from x_s to x at which the setpoint error is least, the improving
    # constraints are all satisfied, and a worsening one is first violated.
    least_error = -(error * error_change).sum(axis=1) / (error_change**2).sum(axis=1)
    all_satisfied = np.where(c_change < 0, -c / c_change, 0).max(axis=1, initial=0)
    first_violated = np.where(c_change > 0, -c / c_change, 1).min(axis=1, initial=1)
    wanted = np.maximum(np.nan_to_num(least_error), all_satisfied)
    fraction = np.clip(np.minimum(wanted, first_violated), 0, 1)
    fraction[reachable] = 0
    return xu + fraction[:, None] * direction


# 2. If r_sp or d changes over the horizon --------------------------------------------------------


class Targets(NamedTuple):
    """The targets of all stages. Each array has a row for each stage, and the last row is held."""

    beta: Array
    xu: Array
    reachable: list[bool]
    first: Target  # the target of the present sample
    last: Target  # the target at the end of the horizon, where the terminal ingredients apply


def solve_moving_targets(design: Design, sample: Sample, warm: WarmStarts) -> Targets:
    """As `solve_target`, for each stage's row of r_sp and d."""
    beta = join(sample.r_sp, sample.d)
    guesses = warm.guesses(sample, len(beta), design.ranges)
    warm.targets = []
    with failing_in("target"):
        solutions = steady_state_of_each_stage(design, beta, guesses, sample.budget.deadline)
    warm.targets, warm.r_sp = solutions, sample.r_sp
    sample.notes.add("target", target_status(solutions, sample.budget))

    xu = np.array([solution.z for solution in solutions])
    reachable = [solution.feasible for solution in solutions]
    first = as_target(design.model, solutions[0], sample.d[0])
    last = as_target(design.model, solutions[-1], sample.d[-1])
    return Targets(beta, xu, reachable, first, last)


def steady_state_of_each_stage(
    design: Design, beta: Array, guesses: list[InitialGuesses], deadline: float
) -> list[TargetSolution]:
    """Solve the SSTP for each stage's row of beta.

    Newton's method solves them as one batch, which is far faster than SLSQP on each. SLSQP solves
    those that Newton's method cannot, as when a constraint is active or there are spare inputs.
    After the deadline, an unsolved stage keeps the target of the stage before it.
    """
    starts = design.ranges.clip(np.array([guess.first[0] for guess in guesses]))
    problem = partial(target_problem, design, beta=beta)
    xu, solved = solvers.newton(problem, starts, design.ranges, deadline)

    solutions: list[TargetSolution] = []
    for stage in range(len(beta)):
        if solved[stage]:
            solutions.append(TargetSolution(xu[stage], optimal=True))
        elif stage > 0 and np.array_equal(beta[stage], beta[stage - 1]):
            solutions.append(solutions[-1])
        elif stage > 0 and solvers.is_late(deadline):
            solutions.append(solutions[-1]._replace(optimal=False))
        else:
            solutions.append(optimal_steady_state(design, beta[stage], guesses[stage], deadline))
    return solutions


def follow_moving_targets(
    design: Design, sample: Sample, targets: Targets, warm: WarmStarts
) -> Plan:
    """As `solve_regulator`, with each stage's own target, and the last one's terminal ingredients.

    terminal_level="auto" imposes no terminal set here. The theorems do not cover this case, so the
    set would prove nothing, and as a hard constraint it could force the plan across soft limits.

    If the disturbance is forecast to vary, u_s must vary to cancel it, and the move penalty S would
    resist that and leave an error. So the target of u_prev is then the u_s for the previous
    sample's disturbance, and S weighs only the rest of the move.
    """
    terminal = terminal_ingredients(design, sample, targets.last, warm)
    if design.terminal_level == "auto":
        terminal = replace(terminal, c_f=np.inf)

    nx, N = design.model.nx, design.N
    xu = targets.xu
    if not all(targets.reachable):
        xu = points_to_steer_to(design, xu, targets.beta, targets.reachable, sample.x)
    x_s, u_s = xu[:, :nx], xu[:, nx:]

    u_prev_s = u_s
    weighs_u_prev = terminal.P_f[nx:].any()
    if sample.d_before is not None and weighs_u_prev:
        with failing_in("target"):
            u_prev_s = inputs_for_earlier_disturbance(design, sample, targets)
    steady = Trajectory(held(join(x_s, u_prev_s), N + 1), held(u_s, N), held(terminal.K[None], N))
    return optimal_plan(design, sample, steady, terminal, warm)


def inputs_for_earlier_disturbance(design: Design, sample: Sample, targets: Targets) -> Array:
    """Each stage's u_s, had the disturbance been that of the sample before.

    That is the previous stage's u_s, unless r_sp or p changes between the two. So the SSTP is
    solved only for such stages and for the first. After the deadline, those keep their own u_s.
    """
    assert sample.d_before is not None
    nx, deadline = design.model.nx, sample.budget.deadline
    beta = join(sample.r_sp, sample.d_before)
    repeats = 1 + np.flatnonzero(np.all(beta[1:] == targets.beta[:-1], axis=1))
    others = np.setdiff1d(range(len(beta)), repeats)

    xu = targets.xu.copy()
    xu[repeats] = targets.xu[repeats - 1]
    if not solvers.is_late(deadline):
        guesses = [InitialGuesses([point], [point]) for point in xu[others]]
        solutions = steady_state_of_each_stage(design, beta[others], guesses, deadline)
        xu[others] = [solution.z for solution in solutions]
    return xu[:, nx:]


# 3. The terminal ingredients, at any target ------------------------------------------------------

ACTIVE_CONSTRAINT_RTOL = 1e-9  # a constraint is active if its slack is below this times its scale
MAX_SCALED_DEVIATION = 100  # the search for c_f stops about this many scales from the target
VERIFICATION_POINTS = 2000  # `sampled_level` and `stability.check` test Assumption 4 on this many
MIN_AUTO_LEVEL_POINTS = 256  # `automatic_level` tests Assumption 4 on at least this many points
AUTO_LEVEL_POINTS_PER_STATE = 32  # `automatic_level` tests this many points for each entry of z
RESAMPLING_COST_RTOL = 0.2  # c_f is resampled once V_f changes by this fraction in some direction
RESAMPLING_CAP_RATIO = 2  # c_f is resampled once `level_within_limits` changes by this factor
PENALTY_RTOL = 1e-6  # soft penalties that differ by less than this times V_N are equal for SLSQP


def level_within_limits(
    design: Design, target: Target, P_f: Array, K: Array, penalty_jacobian: Array
) -> float:
    """The largest c_f at which the terminal law obeys the input limits and linearised soft limits.

    Under that law, each constraint reads  a'dz <= slack.  The maximum of a'dz over V_f <= c_f is
    sqrt(c_f) support, where support = |a|_{P_f^-1}. So c_f is the least (slack / support)^2.
    """
    x, u, d = target.x, target.u, target.d
    G, b = design.input_limits
    slack = join(b - G @ join(x, u, u), -soft_penalties(design, x, u, d))
    dz_to_dz_and_du = np.vstack([np.eye(len(P_f)), -K])
    a = np.vstack([G, penalty_jacobian]) @ dz_to_dz_and_du
    slack_scale = np.abs(a) @ design.ranges.scale_at(join(x, u))
    slack[finite(slack) < ACTIVE_CONSTRAINT_RTOL * slack_scale] = 0

    support = np.linalg.norm(a @ semi_axes(P_f), axis=1)
    levels = (slack[support > 0] / support[support > 0]) ** 2
    return float(levels.min(initial=np.inf))


@exploring
def largest_level(
    design: Design, target: Target, terminal: Terminal, points: int = VERIFICATION_POINTS
) -> float:
    """The largest level, up to `terminal.c_f`, at which Assumption 4 holds on sampled points."""
    if not terminal.P_f.any():  # V_f = 0 cannot fall by the stage cost
        return 0.0
    scale = design.ranges.scale_at(join(target.x, target.u))
    far = float(terminal.P_f.diagonal() @ (MAX_SCALED_DEVIATION * scale) ** 2)
    dz = solvers.unit_ellipsoid_samples(terminal.P_f, terminal.K, design.W, points)
    holds = partial(assumption_4_holds, design, target, terminal)
    return solvers.bisect_level(holds, dz, terminal.c_f, far)


def automatic_level(
    design: Design, target: Target, terminal: Terminal, warm: WarmStarts, budget: solvers.Budget
) -> float:
    """c_f for terminal_level="auto": half of the level found on a small sample at this target.

    The paper has one c_f for all targets, computed offline. Ours follows the target, and is sampled
    again only when the terminal ingredients have changed enough. The factor 1/2 is a margin for
    smaller changes, and for the small sample. `terminal.c_f` is the cap that the constraints set.
    """
    cap = terminal.c_f
    if cap == 0:
        return cap
    if warm.sampled is None or (_is_stale(warm.sampled, terminal) and not budget.is_spent()):
        points = max(AUTO_LEVEL_POINTS_PER_STATE * len(terminal.P_f), MIN_AUTO_LEVEL_POINTS)
        level = largest_level(design, target, terminal, points)
        warm.sampled = running.SampledLevel(terminal.P_f, cap, level)
    return min(warm.sampled.level / 2, cap)


def _is_stale(sampled: running.SampledLevel, terminal: Terminal) -> bool:
    """Whether V_f or the cap on c_f has changed too much since the level was sampled."""
    axes = semi_axes(sampled.P_f)
    new_over_old = np.linalg.eigvalsh(axes.T @ terminal.P_f @ axes)
    same_cost = all(np.abs(new_over_old - 1) <= RESAMPLING_COST_RTOL)
    same_cap = (
        sampled.cap / RESAMPLING_CAP_RATIO <= terminal.c_f <= RESAMPLING_CAP_RATIO * sampled.cap
    )
    return not (same_cost and same_cap)


def weight_for_terminal_cost(design: Design, AB: Array) -> Array:
    """The weight matrix for the DARE: the stage cost's W, regularised to bound the terminal set.

    Assumption 5 has a positive definite Q, and the paper has no rate limits. Along a state that Q
    does not weigh, V_f has no margin of decrease to absorb nonlinearity, so that state gets a small
    weight. Under a rate limit, u_prev must lie near the terminal law's input, so u_prev gets a
    weight even if S gives it none.
    """
    if design.terminal_level is None:
        return design.W
    nx, nu = design.model.nx, design.model.nu
    on_u_prev = np.zeros(nu)
    if design.has_rate_limits and is_singular(design.stage_cost.S):
        on_z = design.W[: nx + nu, : nx + nu]
        H = riccati_steps(AB, design.W, on_z, nx).H  # R + B'PB, the weight on u with its cost-to-go
        on_u_prev = H.diagonal()
    return design.W + np.diag(join(design.regularisation, on_u_prev, np.zeros(nu)))


def without_terminal_law(design: Design, target: Target) -> Terminal:
    """If the DARE has no stabilising solution, V_f is the N-stage LQR cost-to-go, and c_f = inf."""
    AB = stage_jacobians(design, target.x, target.u, target.d).AB
    on_z = design.W[: len(AB), : len(AB)]
    P, K, _ = riccati_steps(AB, design.W, on_z, design.N)
    return Terminal(P, K, c_f=np.inf)


def why_no_terminal_law(design: Design, target: Target, failure: Failure) -> str:
    if _design.has_conserved_quantity(
        design.model, target.x, target.u, target.d, design.all_ranges
    ):
        return f"{failure}: {_design.CONSERVED_QUANTITY_REMEDY}"
    return str(failure)


def violates_more(problem: Regulator, path: Trajectory, relaxed: Trajectory) -> bool:
    """Whether `path` has larger soft penalties than the optimum without the terminal constraint."""
    if path is relaxed:  # as in most samples, where the terminal constraint is not active
        return False
    penalty = np.maximum(0, problem.penalties(path)).sum()
    relaxed_penalty = np.maximum(0, problem.penalties(relaxed)).sum()
    return bool(penalty - relaxed_penalty > PENALTY_RTOL * problem.V_N(path))


def outside_terminal_set(
    problem: Regulator, sample: Sample, relaxed: solvers.RegulatorSolution
) -> solvers.RegulatorSolution:
    """Use the optimum without the terminal constraint, with a status that says so.

    The solver's last attempt at reaching the set can be a far worse plan.
    """
    if problem.terminal.c_f == 0:
        return solvers.RegulatorSolution(relaxed.path, "no terminal set at this target")
    if solvers.is_late(sample.budget.deadline):
        return solvers.RegulatorSolution(relaxed.path, "out of time")
    return solvers.RegulatorSolution(relaxed.path, "terminal set not reached")


# 4. Inputs that have rate limits, or are locked by equal bounds ----------------------------------

RATE_LIMIT_RTOL = 1e-9  # a move may exceed du_max by this fraction before the status reports it
INPUT_ROUNDING_RTOL = 1e-12  # the rounding error allowed in u - u_prev, relative to |u|


def without_locked_inputs(W: Array, u_bounds: Box) -> Array:
    """Zero the cross terms of W for each input with equal bounds, so that its LQR gain is zero."""
    locked = len(W) - len(u_bounds.low) + np.flatnonzero(u_bounds.low == u_bounds.high)
    separated = W.copy()
    separated[locked, :] = 0
    separated[:, locked] = 0
    separated[locked, locked] = W[locked, locked]
    return separated


def feasible_u_prev(design: Design, u_prev: Array) -> Array:
    """Clip u_prev to within du_max of U, so that the first move can satisfy both constraints."""
    low, high = design.u_bounds
    return np.clip(u_prev, low - design.du_max, high + design.du_max)


def rate_limited_input(design: Design, sample: Sample, plan: Plan) -> Array:
    """The plan's first input, clipped to the rate limits and then to the bounds, which win."""
    u = design.within_limits(plan.u[0], sample.u_prev)
    allowed = design.du_max * (1 + RATE_LIMIT_RTOL) + INPUT_ROUNDING_RTOL * np.abs(u)
    if np.any(np.abs(u - sample.u_prev) > allowed):
        sample.notes.add("input", "rate limit broken to return within bounds")
    return u


# 5. If the model cannot be evaluated -------------------------------------------------------------


def fallback_plan(design: Design, sample: Sample, failure: Failure, warm: WarmStarts) -> Plan:
    """Follow the last plan while it lasts, and then hold the input.

    `Memory.end_sample` shifts that plan by one stage at each sample, and drops it after its last.
    """
    nx = design.model.nx
    if warm.plan is not None:
        x, u = warm.plan.z[:, :nx], warm.plan.u
        status = f"{failure}, so following the last plan"
    else:
        x = np.full((2, nx), np.nan)
        u = design.within_bounds(sample.u_prev)[None]
        status = f"{failure}, so holding the last input"
    sample.notes.add(failure.part, status)
    return Plan(x, u, np.nan, np.nan, status)


def no_target(model: Model, d: Array) -> Target:
    x, u, y, r = [np.full(n, np.nan) for n in (model.nx, model.nu, model.ny, model.nr)]
    return Target(x, u, y, r, d, reachable=False)
