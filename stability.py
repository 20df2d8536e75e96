"""The paper's assumptions and theorems, checked on a given design.

1.  The paper. A reader of the paper can stop after this part.
        `appendix_d_level`          a terminal level by the paper's Taylor bound (Assumption 4)
        `cost_decrease`, `noises`   Theorem 4 and Section 6.2, on the record of a run
        `matching_steady_state`     where will the loop settle? (Assumption 8)
        `spectral_radius`           will it settle there, and how fast? (Theorem 6)
2.  Margins, and the report on a design.
        `mismatch_margin`           how wrong may the model be before the loop does not settle?
        `radius_map`                the spectral radius, for many plants at once
        `check`                     do the conditions for offset-free control hold?
3.  A user's own estimator, linearised by experiment.

Every result is local: it holds near the steady states examined. Nothing here changes a controller.

A target is a solution of the steady-state target problem (SSTP). An argument `w` is the paper's
w_P, which holds the plant's disturbances and its mismatch. The model's functions take the
integrating disturbance d followed by the measured disturbances p; together they are called `dp`.
"""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.linalg import splu

import _design
import estimators
import plants
from _checks import as_count, as_floats, as_instance, as_list, as_positive, as_vector, warn
from _numerics import (
    MIN_RANK_MARGIN,
    TINY,
    Array,
    CaughtErrors,
    Failure,
    Mask,
    Ranges,
    Result,
    ScaleHints,
    StateSpace,
    finite,
    ho_kalman,
    is_singular,
    jacobian,
    join,
    linearise,
    quietly,
    radius,
    raising,
    rank_margin,
    typical_ranges,
)
from _solvers import unit_ellipsoid_samples
from closed_loop import Run
from estimators import Adapter, Estimator, linear_filter
from ofmpc import (
    VERIFICATION_POINTS,
    Design,
    OffsetFreeMPC,
    OperatingPoint,
    Target,
    Terminal,
    describe,
    largest_level,
    operating_points,
    reachable_targets,
    regulator_gain,
    stage_jacobians,
    target_problem,
    target_uniqueness,
    terminal_law,
)
from plants import Linearisation, Plant, explaining_lengths, plant_functions

__all__ = [
    "Condition",
    "Margin",
    "Report",
    "SteadyState",
    "appendix_d_level",
    "check",
    "cost_decrease",
    "matching_steady_state",
    "mismatch_margin",
    "noises",
    "radius_map",
    "spectral_radius",
]

# How a sweep is run in parallel: a number of processes, or a function like `map`.
Workers = int | Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
Item = TypeVar("Item")
Answer = TypeVar("Answer")


# Part 1. The paper ===============================================================================

# Appendix D's terminal level (Assumption 4) ------------------------------------------------------


@quietly
def appendix_d_level(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None = None,
    *,
    c_x: float | None = None,
    p: ArrayLike | None = None,
) -> float:
    """The terminal level c_f from the Taylor bound of Appendix D, corrected.

        c_f = min eig(P_f) s^2,   where s is the positive root of  c - a s - b s^2

    It is more conservative than `ofmpc.sampled_level`, and depends on the variables' units. The
    paper prints the polynomial with a and b exchanged. Its bound also leaves out the input's part
    of the Taylor remainder, and the constraints that the terminal law must satisfy.

    Parameters
    ----------
    controller : OffsetFreeMPC
        It supplies the model, the weights and the constraints.
    setpoints : iterable of (nr,) array_like
        The setpoints r_sp.
    disturbances : iterable of (nd,) array_like, optional
        Values of the model's d, each paired with every setpoint; by default the current estimate.
    c_x : float, optional
        A bound on sum_i |Hessian of f_i| in (x, u), in the spectral norm. With a true bound, the
        level is proved at the listed targets. By default it is sampled over their terminal sets.
    p : (n_p,) array_like, optional
        The measured disturbances; by default the last that the controller was given.

    Returns
    -------
    float
        The smallest level over all the targets.

    Raises
    ------
    ValueError
        If a setpoint is unreachable.
    RuntimeError
        If a target or its terminal law cannot be computed.
    """
    targets = reachable_targets(controller, setpoints, disturbances, p)
    design = replace(describe(controller).design, terminal_level="auto")
    with raising():
        laws = [terminal_law(design, target) for target in targets]
        if c_x is None:
            c_x = max(map(partial(_sampled_c_x, design), targets, laws))
        else:
            c_x = as_positive("c_x", c_x)

    levels = []
    for target, law in zip(targets, laws, strict=True):
        # The Hessians are in (x, u), and |(dx, du)|^2 <= (1 + |K|^2) |dz|^2.
        remainder = c_x * (1 + np.linalg.norm(law.K, 2) ** 2)
        a, b, c, min_eig_P_f = taylor_terms(design, target, law, remainder)

        # This form of the quadratic formula also holds for a linear model: a = b = 0 gives s = inf.
        s = 2 * c / (a + np.sqrt(a**2 + 4 * b * c))
        level = min_eig_P_f * s**2 if min_eig_P_f * c > 0 else 0
        levels.append(min(level, law.c_f))  # law.c_f is the most that the constraints allow.
    return float(min(levels))


class TaylorTerms(NamedTuple):
    """Under the terminal law,  V_f(z+) - V_f(z) + l  <=  -c |dz|^2 + a |dz|^3 + b |dz|^4."""

    a: float
    b: float
    c: float
    min_eig_P_f: float


def taylor_terms(design: Design, target: Target, law: Terminal, c_x: float) -> TaylorTerms:
    """Appendix D's terms, for a model that is within c_x |dz|^2 of its linearisation."""
    nz = len(law.P_f)
    # Without a move penalty S, the regulator's state z is x alone, and not (x, u_prev).
    n = nz if design.W[design.model.nx : nz].any() else design.model.nx
    P_f = law.P_f[:n, :n]
    AB = stage_jacobians(design, target.x, target.u, target.d).AB

    under_law = np.vstack([np.eye(nz), -law.K])[:, :n]  # (dz, du) = under_law dz
    A_K = AB[:n] @ under_law  # A - BK
    Q_K = under_law.T @ design.W @ under_law  # Q + K'RK, with the move penalty if there is one
    return TaylorTerms(
        a=float(2 * c_x * np.linalg.norm(A_K.T @ P_f, 2)),
        b=float(c_x**2 * np.linalg.norm(P_f, 2)),
        c=max(np.linalg.eigvalsh(Q_K).min(), 0),
        min_eig_P_f=max(np.linalg.eigvalsh(P_f).min(), 0),
    )


HESSIAN_SAMPLES = 200  # Points sampled for the bound c_x; few, as each needs every Hessian of f.

# The Hessians' difference steps are this multiple of a Jacobian's, since second differences amplify
# rounding error more.
HESSIAN_STEP_FACTOR = 20


def _sampled_c_x(design: Design, target: Target, law: Terminal) -> float:
    """The largest sum of the norms of the Hessians of f, on the sampled terminal set."""
    nx, nu = design.model.nx, design.model.nu
    level = largest_level(design, target, law)
    if level == np.inf:
        level = 1  # Only a bounded set can be sampled.
    dz = np.sqrt(level) * unit_ellipsoid_samples(law.P_f, law.K, design.W, HESSIAN_SAMPLES)
    x = target.x + dz[:, :nx]
    u = target.u - dz @ law.K.T
    points = design.ranges.clip(join(x, u))

    wide = replace(design.ranges, scale=HESSIAN_STEP_FACTOR * design.ranges.scale)

    def f(xu: Array) -> Array:
        return design.model.step(xu[..., :nx], xu[..., nx:], target.d)

    def gradients(xu: Array) -> Array:
        return jacobian(f, xu, wide).reshape(*xu.shape[:-1], -1)

    hessians = finite(jacobian(gradients, points, wide))
    hessians = hessians.reshape(len(points), nx, nx + nu, nx + nu)
    norms = np.linalg.norm(hessians, 2, axis=(2, 3))  # (points, nx)
    return float(norms.sum(axis=1).max())


# The theorems, on a run (Theorem 4, Section 6.2) -------------------------------------------------


def cost_decrease(run: Run) -> tuple[Array, Array]:
    """The decrease of the regulator's cost at each sample, and the stage cost (Theorem 4).

    The proof of Theorem 4 shows that the decrease is at least the stage cost, given an exact model
    and estimate, and a constant setpoint and d. Under mismatch it may fall short, by an amount that
    vanishes with the `noises`.

    Parameters
    ----------
    run : Run
        A record of n samples, from `simulate`.

    Returns
    -------
    decrease : (n - 1,) ndarray
        V_N(k) - V_N(k+1), for each sample but the last.
    stage_cost : (n - 1,) ndarray
        The stage cost l(k) at the same samples.
    """
    as_instance("run", run, Run)
    return -np.diff(run.cost), run.stage_cost[:-1].copy()


@quietly
def noises(plant: Plant, controller: OffsetFreeMPC, run: Run) -> tuple[Array, Array, Array]:
    """The plant-model mismatch in a run, expressed as the model's noises (Section 6.2).

        w = x+ - f(x, u, d_s),    w_d = d_s+ - d_s,    v = y - h(x, u, d_s)

    Here x = x_P - (x_Ps - x_s), with the matching steady state for each sample's setpoint and w_P.
    The noises vanish as the loop settles, although the model stays wrong. They are NaN where there
    is no matching steady state, or a constraint is active at it.

    Parameters
    ----------
    plant : Plant
        The true system. It must have as many states as the model.
    controller : OffsetFreeMPC
        It supplies the model and the SSTP.
    run : Run
        A record of n samples, from `simulate` with this plant and this controller.

    Returns
    -------
    w : (n - 1, nx) ndarray
        The process noise, for each sample but the last.
    w_d : (n - 1, nd) ndarray
        The increments of the integrating disturbance.
    v : (n - 1, ny) ndarray
        The measurement noise.

    Raises
    ------
    ValueError
        If the plant and the model have different numbers of states.
    """
    as_instance("run", run, Run)
    model = describe(controller).design.model
    if run.x.shape[1] != model.nx:
        raise ValueError(f"The plant must have the model's nx = {model.nx}; got {run.x.shape[1]}.")

    steady = matching_steady_states(plant, controller, run)
    x = run.x - (steady.x_plant - steady.x)
    dp = join(steady.d, run.p)

    w = x[1:] - model.step(x, run.u, dp)[:-1]
    w_d = np.diff(steady.d, axis=0)
    v = run.y[:-1] - model.output(x, run.u, dp)[:-1]
    return w, w_d, v


@quietly
def matching_steady_states(plant: Plant, controller: OffsetFreeMPC, run: Run) -> SteadyState:
    """The matching steady state at each sample of a run, with time first; NaN if there is none."""
    signals = [run.x, run.x_hat, run.u, run.d_hat, run.y]
    missing = SteadyState(*[np.full(signal.shape[1], np.nan) for signal in signals])

    x0 = None if run.x.shape == run.x_hat.shape else run.x[0]
    loop: Loop | None = None
    solution: Unknowns | None = None

    def steady_state(r_sp: Array, w: Array, p: Array) -> SteadyState:
        """Warm-start from the last solution if possible, since building a `Loop` is slow."""
        nonlocal loop, solution
        if loop is not None:
            loop.r_sp, loop.p = r_sp, p
            with suppress(NotApplicable):
                solution = loop.match(w, guess=solution)
                return loop.steady_state(solution, w)
        try:
            loop = Loop(plant, controller, r_sp, w, x0=x0, p=p)
            solution = loop.match(w)
            return loop.steady_state(solution, w)
        except NotApplicable:
            return missing

    # A cache, as most samples repeat an earlier (r_sp, w, p).
    solved: dict[bytes, SteadyState] = {}
    states = []
    for r_sp, w, p in zip(run.r_sp, run.w, run.p, strict=True):
        key = join(r_sp, w, p).tobytes()
        if key not in solved:
            solved[key] = steady_state(r_sp, w, p)
        states.append(solved[key])

    return SteadyState(
        x_plant=np.array([steady.x_plant for steady in states]),
        x=np.array([steady.x for steady in states]),
        u=np.array([steady.u for steady in states]),
        d=np.array([steady.d for steady in states]),
        y=np.array([steady.y for steady in states]),
    )


# The matching steady state (Assumption 8) --------------------------------------------------------


@quietly
def matching_steady_state(
    plant: Plant,
    controller: OffsetFreeMPC,
    r_sp: ArrayLike,
    w: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    p: ArrayLike | None = None,
) -> SteadyState:
    """The offset-free steady state at which plant and model agree (Assumption 8).

    It solves for the plant's state x_P and the model's disturbance d_s in

        x_P = f_P(x_P, u_s, w),    h_P(x_P, u_s, w) = y_s,    (x_s, u_s, y_s) = target(r_sp, d_s)

    Parameters
    ----------
    plant : Plant
        The true system.
    controller : OffsetFreeMPC
        It supplies the model and the SSTP.
    r_sp : (nr,) array_like
        The setpoint.
    w : (nw,) array_like
        The plant's disturbance and mismatch.
    x0 : (n_P,) array_like, optional
        A guess of the plant's steady state, needed if its states differ in meaning from the
        model's. By default it is the model's target, cut or zero-padded to the plant's length.
    p : (n_p,) array_like, optional
        The measured disturbances; by default the last that the controller was given.

    Returns
    -------
    SteadyState

    Raises
    ------
    ValueError
        If no steady state is found, or if a constraint is active or violated there. A spare input
        may rest on its bound, as long as the others can meet the setpoint.

    Examples
    --------
    The plant's gain is 25% higher than the model's, and d makes up the difference.

    >>> from estimators import EKF
    >>> from ofmpc import OffsetFreeMPC
    >>> from plants import Model, Plant
    >>> from stability import matching_steady_state
    >>> model = Model.from_matrices(0.9, 0.1, 1).with_disturbances(inputs=[0])
    >>> estimator = EKF(model, x0=0, Qw=0.01, Qd=1, Rv=0.01)
    >>> controller = OffsetFreeMPC(model, estimator, horizon=5, Q=1, R=0.1)
    >>> plant = Plant(lambda x, u, w: 0.9 * x + 0.1 * w * u, lambda x, u, w: x)
    >>> steady = matching_steady_state(plant, controller, r_sp=1, w=[1.25])
    >>> print(steady.u.round(3), steady.d.round(3))
    [0.8] [0.2]
    """
    w = as_vector("w", w)
    loop, solution = _match_with_saturation(plant, controller, r_sp, w, x0=x0, p=p)
    return loop.steady_state(solution, w)


def _match_with_saturation(
    plant: Plant,
    controller: OffsetFreeMPC,
    r_sp: ArrayLike,
    w: Array,
    *,
    x0: ArrayLike | None,
    p: ArrayLike | None,
) -> tuple[Loop, Unknowns]:
    """The matching steady state, where spare inputs may rest on their bounds, and its `Loop`.

    This is an active-set method. The inputs that the SSTP saturates at the latest d are locked, and
    the equations are solved again, until their solution is the SSTP's own. If that fails, the
    result is the solution that ignores the bounds.
    """
    loop = Loop(plant, controller, r_sp, w, x0=x0, p=p)
    unconstrained = solution = loop.match(w)
    if not loop.has_spare_inputs:
        return loop, unconstrained

    tolerance = SAME_TARGET_RTOL * loop.design.ranges.scale[controller.model.nx :]
    locked_loop = loop
    with suppress(RuntimeError, NotApplicable):
        for _ in range(2 * controller.model.nu):
            target = controller.solve_target(r_sp, solution.d, p=p)
            if np.all(np.abs(target.u - solution.u) <= tolerance):
                return locked_loop, solution
            locked = _with_saturated_inputs_locked(controller, target)
            if locked is None:
                break
            locked_loop = Loop(plant, locked, r_sp, w, x0=solution.x_P, p=p)
            solution = locked_loop.match(w, solution._replace(x=target.x, u=target.u))
    return loop, unconstrained


def _with_saturated_inputs_locked(
    controller: OffsetFreeMPC, target: Target
) -> OffsetFreeMPC | None:
    """A copy of the controller, with equal bounds on each input that the target holds on a bound.

    None if there is no such input, or if too few would remain to meet the setpoint.
    """
    design = describe(controller).design
    low, high = design.u_bounds
    tolerance = _steady_state_rtol(design.ranges) * design.ranges.scale[design.model.nx :]
    on_bound = np.minimum(target.u - low, high - target.u) <= tolerance
    saturated = on_bound & _free_inputs(design)
    if not (target.reachable and saturated.any() and np.sum(~on_bound) >= max(design.model.nr, 1)):
        return None
    u_bounds = tuple(np.where(saturated, target.u, [low, high]))
    return controller.retuned(u_bounds=u_bounds, Q=design.stage_cost.Q, R=design.stage_cost.R)


@dataclass(frozen=True)
class SteadyState(Result):
    """A steady state at which plant and model have the same input and output.

    Attributes
    ----------
    x_plant : (n_P,) ndarray
        The plant's state, x_Ps in the paper.
    x : (nx,) ndarray
        The model's state x_s.
    u : (nu,) ndarray
        The input u_s.
    d : (nd,) ndarray
        The model's integrating disturbance d_s.
    y : (ny,) ndarray
        The output y_s.
    """

    x_plant: Array
    x: Array
    u: Array
    d: Array
    y: Array


class NotApplicable(ValueError):
    """The local analysis does not apply. `kind` says why, and serves as the reason in a `Margin`.

    There is no matching steady state, a constraint is active at it, or the design is singular.
    """

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(kind, detail)
        self.kind = kind
        self.detail = detail

    def __str__(self) -> str:
        return f"The analysis does not apply ({self.kind}): {self.detail}."


class Unknowns(NamedTuple):
    """The parts of the vector v that `Loop.match` solves for."""

    x_P: Array  # (n_P,), where the plant's n_P need not be the model's nx
    x: Array  # (nx,)
    u: Array  # (nu,)
    d: Array  # (nd,)


MAX_MATCHING_EVALUATIONS = 200  # of the residuals, in one search for a matching steady state

# The `gtol` of `least_squares`. It is tight because a slow plant's equations are ill-conditioned.
MATCHING_GRADIENT_ATOL = 1e-13

# A matching steady state is accepted if each residual is within this fraction of its equation's
# scale. A larger residual at convergence means that the equations are inconsistent.
MATCHING_RESIDUAL_RTOL = 1e-6

# Singular values of the steady-state Jacobian below this fraction of the largest count as zero,
# since they are within the error of a central difference.
MATCHING_RANK_RTOL = 1e-11

SAME_TARGET_RTOL = 1e-5  # two target inputs are equal if they differ by less than this * u's scale

# The plant's state dimension is found by trial, below nx plus this. A larger plant needs `x0`.
MAX_EXTRA_STATES = 50


class Loop:
    """A plant and a controller at one setpoint, and the equations of their matching steady state.

    Assumption 8 asks for a d at which the plant, under the target's input, has a steady state with
    the target's output. The target itself solves the SSTP for that d. While no inequality
    constraint is active, the SSTP can be replaced by its first-order optimality conditions. That
    leaves one system of equations in v = (x_P, x, u, d), with y = h(x, u, d):

        f_P(x_P, u, w) - x_P = 0      n_P rows        the plant is at steady state
        h_P(x_P, u, w) - y   = 0      ny rows         its output is the model's
        f(x, u, d) - x       = 0      nx rows         the model is at steady state
        g(u, y) - r_sp       = 0      nr rows         the references are on their setpoints
        Z E' e               = 0      nx + nu rows    the SSTP's cost l_s = |e|^2 is stationary

    The first four are a square system if nd = ny and nu = nr. The last, the projected gradient, is
    added only if there are more free inputs than references. In it, E is the Jacobian of the cost
    residuals e in (x, u), so E' e is half the gradient of l_s. The third and fourth equations have
    the Jacobian M1 of Lemma 1, and Z = I - pinv(M1) M1 projects onto its null space. Only nu - nr
    of the last rows are independent, so the system is solved by least squares. The inequality
    constraints are tested afterwards.
    """

    def __init__(
        self,
        plant: Plant,
        controller: OffsetFreeMPC,
        r_sp: ArrayLike,
        w: Array,
        *,
        x0: ArrayLike | None,
        p: ArrayLike | None,
    ) -> None:
        as_instance("plant", plant, Plant)
        described = describe(controller)
        plants.require_same_sample_time(described.design.model, plant)
        self.design = described.design
        self.estimator = described.estimator
        self.black_box = controller.estimator  # used unless the description says it all
        model = self.design.model
        self.r_sp = as_vector("r_sp", r_sp, model.nr)
        self.has_spare_inputs = _has_spare_inputs(self.design)

        # The initial guess is the model's target for d = 0, with d clipped to its bounds.
        d = np.clip(0, *model.d_bounds)
        try:
            target = controller.solve_target(r_sp, d, p=p)
        except RuntimeError:
            raise NotApplicable("no steady state", "the model has none") from None
        self.p = target.d[model.nd :]
        with explaining_lengths(plant, "x0", x0, "w", w):
            x_P = _guess_plant_state(plant, target, w) if x0 is None else as_vector("x0", x0)
            self.start = Unknowns(x_P, target.x, target.u, d)
            self.n_P = x_P.size
            self.f_P, self.h_P = plant_functions(plant, self.n_P, model.ny)
            self.plant_response(w, join(x_P, target.u))  # a wrong length raises here
        self.plant_ranges = self._ranges_of_plant(w)
        self.ranges = self.plant_ranges[: self.n_P].followed_by(self.design.all_ranges)  # of v

    def match(self, w: Array, guess: Unknowns | None = None) -> Unknowns:
        """Solve for the matching steady state, from `guess` or else from the model's target."""
        v = join(*(self.start if guess is None else guess))
        try:
            with CaughtErrors() as caught:
                return self.split(self._root(w, v))
        except Failure:
            raise NotApplicable(
                "no steady state",
                f"none found at which plant and model agree, for r_sp = {self.r_sp} and w = {w}. "
                "There may be too few disturbances, or x0= may be needed as a guess of the plant's "
                f"state.{caught}".removesuffix("."),
            ) from None

    def steady_state(self, solution: Unknowns, w: Array) -> SteadyState:
        """A solution of `match` with its output. Raises if a constraint is active there."""
        model = self.design.model
        x, u, d = solution.x, solution.u, solution.d
        active = self.slack(solution).active
        if active:
            detail = (
                f"for w = {w} the steady state needs x = {x}, u = {u}, d = {d}, "
                "where that constraint is active"
            )
            if model.nr == 0:
                detail += f". {ZONE_REMEDY.capitalize()}"
            raise NotApplicable(active.name, detail)
        return SteadyState(solution.x_P, x, u, d, model.output(x, u, join(d, self.p)))

    def slack(self, solution: Unknowns, *, backed_off: bool = True) -> Slack:
        """The slack of a solution of `match` in the SSTP's constraints and the bounds on d."""
        model = self.design.model
        d_ranges = self.design.all_ranges[model.nx + model.nu :]
        d_slack = _slack_to_bounds(solution.d, d_ranges)
        dp = join(solution.d, self.p)
        return _slack(self.design, solution.x, solution.u, dp, d_slack, backed_off=backed_off)

    # The steady-state equations. Each takes one point or a batch of points, as `jacobian` requires.

    def split(self, v: Array) -> Unknowns:
        model = self.design.model
        ends = np.cumsum([self.n_P, model.nx, model.nu])
        return Unknowns(*np.split(v, ends, axis=-1))

    def residuals(self, w: Array, v: Array) -> Array:
        """The left-hand sides of the steady-state equations, in the class docstring's order."""
        x_P, x, u, d = self.split(v)
        y = self.design.model.output(x, u, join(d, self.p))
        of_plant = self.plant_response(w, join(x_P, u)) - join(x_P, y)
        return join(of_plant, self.target_residuals(join(x, u, d)))

    def plant_response(self, w: Array, xu: Array) -> Array:
        """The plant's next state and its output, at xu = (x_P, u)."""
        x_P, u = np.split(xu, [self.n_P], axis=-1)
        return join(self.f_P(x_P, u, w), self.h_P(x_P, u, w))

    def target_residuals(self, xud: Array) -> Array:
        """The SSTP's optimality conditions: zero at d's target, if no inequality is active."""
        model, ranges = self.design.model, self.design.ranges
        xu, d = np.split(xud, [model.nx + model.nu], axis=-1)
        r_sp = np.broadcast_to(self.r_sp, (*d.shape[:-1], model.nr))
        beta = join(r_sp, d, self.p)

        terms = target_problem(self.design, xu, beta)
        equalities = terms.equalities()
        if not self.has_spare_inputs:
            return equalities

        def cost_and_equality_residuals(xu: Array) -> Array:
            nearby = target_problem(self.design, xu, beta)
            return join(nearby.cost_residuals, nearby.equalities())

        # The columns and the rows are scaled, so that the projection does not depend on units.
        J = finite(jacobian(cost_and_equality_residuals, xu, ranges)) * ranges.scale
        E, M1 = np.split(J, [terms.cost_residuals.shape[-1]], axis=-2)
        M1 = M1 / np.maximum(np.linalg.norm(M1, axis=-1, keepdims=True), TINY)
        Z = np.eye(model.nx + model.nu) - np.linalg.pinv(M1) @ M1
        gradient = terms.cost_residuals[..., None, :] @ E @ Z  # Z E' e, as a row
        return join(equalities, gradient[..., 0, :])

    # Solving the equations, with every variable and every equation scaled.

    def _root(self, w: Array, guess: Array) -> Array:
        """A zero of `residuals` near the guess, by `least_squares`. A `Failure` if none is found.

        That routine stalls from a start near zero, so its scaled variables z start at 1.
        """
        residuals = partial(self.residuals, w)
        scale = self.ranges.scale_at(guess)
        at_guess, J = linearise(residuals, guess, self.ranges)
        finite(at_guess)
        row_scale = self._equation_scales(J, scale)

        def point(z: Array) -> Array:
            return guess + scale * (z - 1)

        def scaled_jacobian(z: Array) -> Array:
            return finite(jacobian(residuals, point(z), self.ranges)) * scale / row_scale[:, None]

        rtol = _steady_state_rtol(self.ranges)
        result = least_squares(
            lambda z: residuals(point(z)) / row_scale,
            x0=np.ones(guess.size),
            jac=scaled_jacobian,
            xtol=rtol,
            gtol=MATCHING_GRADIENT_ATOL,
            max_nfev=MAX_MATCHING_EVALUATIONS,
        )
        if np.abs(result.fun).max() > max(MATCHING_RESIDUAL_RTOL, rtol):
            raise Failure("the equations cannot all be met")
        return point(result.x)

    def solve(self, J: Array, rhs: Array, scale: Array) -> Array:
        """The least-squares solution X of J X = rhs, for variables of the given `scale`."""
        row_scale = self._equation_scales(J, scale)[:, None]
        scaled, *_ = np.linalg.lstsq(
            J * scale / row_scale, rhs / row_scale, rcond=MATCHING_RANK_RTOL
        )
        return scale[:, None] * scaled

    def _equation_scales(self, J: Array, scale: Array) -> Array:
        """The scale of each equation: |J| scale, its change if each variable moves by its scale."""
        row_scale = np.abs(finite(J)) @ scale
        if self.has_spare_inputs:
            # The rows of the projected gradient Z E' e get one common scale. Some are only rounding
            # error, which scaling row by row would magnify.
            count = self.design.model.nx + self.design.model.nu
            row_scale[-count:] = row_scale[-count:].max()
        return np.where(row_scale > 0, row_scale, 1)

    # Scales and bounds. The bounds only keep finite differences where the functions are defined.
    # The solver may cross them, so that a steady state beyond a bound is found and reported.

    def _ranges_of_plant(self, w: Array) -> Ranges:
        """The scales and bounds of (x_P, u). If n_P = nx, the model's scales are a hint for x_P."""
        nx = self.design.model.nx
        x_ranges = self.design.ranges[:nx]
        u_ranges = self.design.ranges[nx:]
        x_hint = x_ranges.scale if self.n_P == nx else np.zeros(self.n_P)
        unbounded = np.full(self.n_P, np.inf)
        return typical_ranges(
            partial(self.plant_response, w),
            join(self.start.x_P, self.start.u),
            low=join(-unbounded, u_ranges.low),
            high=join(unbounded, u_ranges.high),
            nx=self.n_P,
            nu=u_ranges.scale.size,
            hints=ScaleHints(x=x_hint, u=u_ranges.scale),
        )


def _guess_plant_state(plant: Plant, target: Target, w: Array) -> Array:
    """The model's state, padded or cut to the first length that the plant's equations accept."""
    nx = target.x.size
    errors = []
    for n_P in [*range(nx, nx + MAX_EXTRA_STATES), *range(nx - 1, 0, -1)]:
        x_P = np.pad(target.x, (0, n_P))[:n_P]
        try:
            f_P, h_P = plant_functions(plant, n_P, target.y.size)
            f_P(x_P, target.u, w)
            h_P(x_P, target.u, w)
            return x_P
        except (IndexError, ValueError) as error:
            errors.append(error)
    raise ValueError(
        f"The plant's equations accept no state with w = {w}; with one of length {nx} they raise "
        f"{errors[0]!r}. Check the length of w, or pass the plant's state as x0=."
    ) from errors[0]


class ConstraintKind(NamedTuple):
    """A kind of constraint that can be active at a steady state, and how to relieve it."""

    name: str
    remedy: str


INPUT_BOUND = ConstraintKind("saturated input", "widen u_bounds")
STATE_BOUND = ConstraintKind("state bound", "widen x_bounds")
SOFT_CONSTRAINT = ConstraintKind("soft constraint", "widen the soft constraint")
DISTURBANCE_BOUND = ConstraintKind("disturbance bound", "widen d_bounds")


class Slack(NamedTuple):
    """The distance of a steady state from its constraints, relative to the variables' scales."""

    least: float  # the smallest relative slack; negative if a constraint is violated
    active: ConstraintKind | None  # the first kind of constraint that is active or violated


def _slack(
    design: Design,
    x: Array,
    u: Array,
    dp: Array,
    d_slack: float = np.inf,
    *,
    backed_off: bool = True,
) -> Slack:
    """The slack at the target (x, u). If d is solved for, `d_slack` is the slack in d_bounds.

    With `backed_off`, the soft constraints are tightened by their back-offs, as in the SSTP.
    """
    nx = design.model.nx
    backoff = design.backoff if backed_off else 0
    free = _free_inputs(design)
    slacks = {
        INPUT_BOUND: _slack_to_bounds(u[free], design.ranges[nx:][free]),
        STATE_BOUND: _slack_to_bounds(x, design.ranges[:nx]),
        SOFT_CONSTRAINT: _slack_to_soft_constraints(design, x, u, dp, backoff),
        DISTURBANCE_BOUND: d_slack,
    }
    least = min(slacks.values())
    for kind, slack in slacks.items():
        if np.isnan(slack) or slack <= _steady_state_rtol(design.ranges):
            return Slack(least, kind)
    return Slack(least, None)


def _slack_to_bounds(values: Array, ranges: Ranges) -> float:
    distance = np.minimum(values - ranges.low, ranges.high - values)
    return float((distance / ranges.scale_at(values)).min(initial=np.inf))


def _slack_to_soft_constraints(
    design: Design, x: Array, u: Array, dp: Array, backoff: Array | float
) -> float:
    """The least slack in c + backoff <= 0, over c's change if x and u move by their scales."""
    nx = design.model.nx
    xu = join(x, u)
    J = jacobian(lambda xu: design.c(xu[..., :nx], xu[..., nx:], dp), xu, design.ranges)
    c_scale = np.abs(J) @ design.ranges.scale_at(xu)
    slack = -(design.c(x, u, dp) + backoff)
    return float((slack / (c_scale + TINY)).min(initial=np.inf))


def _free_inputs(design: Design) -> Mask:
    """Which inputs can move. One with equal bounds counts as a constant, and not as saturated."""
    low, high = design.u_bounds
    return low < high


def _has_spare_inputs(design: Design) -> bool:
    return bool(_free_inputs(design).sum() > design.model.nr)


def _steady_state_rtol(ranges: Ranges) -> float:
    """The relative accuracy of a computed steady state: about 1e-8, or 1e-4 in float32."""
    return ranges.precision**0.5


# The linearised closed loop (Theorem 6) ----------------------------------------------------------


@quietly
def spectral_radius(
    plant: Plant,
    controller: OffsetFreeMPC,
    r_sp: ArrayLike,
    w: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    p: ArrayLike | None = None,
) -> float:
    """Spectral radius of the closed loop, linearised about its matching steady state.

    The loop consists of the plant, the estimator, the SSTP and the regulator. Below 1, it is
    locally stable and offset-free, and its slowest mode decays by this factor at each sample.

    Parameters
    ----------
    plant : Plant
        The true system.
    controller : OffsetFreeMPC
        Its estimator must estimate d. Your own is linearised by experiments on copies of it.
    r_sp : (nr,) array_like
        The setpoint.
    w : (nw,) array_like
        The plant's disturbance and mismatch.
    x0 : (n_P,) array_like, optional
        A guess of the plant's steady state, as in `matching_steady_state`.
    p : (n_p,) array_like, optional
        The measured disturbances; by default the last that the controller was given.

    Returns
    -------
    float

    Raises
    ------
    ValueError
        If there is no matching steady state, a constraint is active there, the design is singular
        (see `check`), or the MHE is state-only. Also if your own estimator cannot be copied, is
        random, does not settle at that steady state, or is too slow or too rough to identify. The
        message says which.

    Examples
    --------
    The paper's pendulum, held horizontal, with air resistance, a gain error and a torque:

    >>> from estimators import MHE
    >>> from ofmpc import OffsetFreeMPC
    >>> from plants import pendulum
    >>> from stability import spectral_radius
    >>> model, plant = pendulum()
    >>> estimator = MHE(model, x0=[0, 0], horizon=5, Qw=[1e-3, 1e-6], Qd=1, Rv=1)
    >>> controller = OffsetFreeMPC(model, estimator, horizon=20, Q=1, R=1e-2, S=1e2)
    >>> print(f"{spectral_radius(plant, controller, r_sp=1.5708, w=[1, 2, 3, 0]):.3f}")
    0.937
    """
    w = as_vector("w", w)
    _require_estimate_of_d(controller)
    loop = Loop(plant, controller, r_sp, w, x0=x0, p=p)
    return _radius_at(loop, loop.match(w), w)


def _require_estimate_of_d(controller: OffsetFreeMPC) -> None:
    estimator = describe(controller).estimator
    if estimator is not None and estimator.fixed_d.size:
        raise ValueError("A state-only MHE does not estimate d, so its loop is not offset-free.")


def _radius_at(loop: Loop, solution: Unknowns, w: Array) -> float:
    steady = loop.steady_state(solution, w)
    try:
        return radius(loop_matrix(loop, loop.design, steady, w))
    except (Failure, np.linalg.LinAlgError) as failure:
        raise NotApplicable("singular design", f"{failure}; see `check`") from None


def loop_matrix(loop: Loop, design: Design, steady: SteadyState, w: Array) -> Array:
    """The state transition matrix of the linearised closed loop, on (x_P, u_prev, memory).

    Every signal here is a deviation from the matching steady state. There the residuals of the
    estimator's and the regulator's costs are zero, so the second derivatives of f and h drop out,
    and each acts as its linear-quadratic counterpart. `memory` is the estimator's internal state.

        estimate      (x_hat, m_hat) = C_e memory + D_e (C_P x_P + D_P u_prev)
        regulator     u       = -K (x_hat, u_prev, m_hat)
        measurement   y       = C_P x_P + D_P u
        plant         x_P+    = A_P x_P + B_P u
        last input    u_prev+ = u
        estimator     memory+ = A_e memory + B_e (u, y)

    m is the state of the disturbance model, of length n_m; in the paper it is d itself. K, of shape
    (nu, nx + nu + n_m), includes the target's response to d. D_e is zero unless the controller
    takes the current measurement; y is then read before u is applied, so it sees u_prev instead.
    (A_e, B_e, C_e, D_e) is the model from `linear_estimator` or `BlackBox`, of order n_e.

    Substituting each line into those below it gives a square matrix of order n_P + nu + n_e.
    `design` is the regulator's. It is `loop.design`, or the same with no inputs locked.
    """
    model, estimator = design.model, loop.estimator
    nx, nu, n_P = model.nx, model.nu, loop.n_P
    dp = join(steady.d, loop.p)
    xud = join(steady.x, steady.u, steady.d)
    linear = Linearisation(model, steady.x, steady.u, dp, design.all_ranges)

    plant_point = join(steady.x_plant, steady.u)
    J_P = finite(jacobian(partial(loop.plant_response, w), plant_point, loop.plant_ranges))
    A_P, B_P = np.split(J_P[:n_P], [n_P], axis=1)
    C_P, D_P = np.split(J_P[n_P:], [n_P], axis=1)

    if estimator is None or estimator.is_overridden:
        box = BlackBox(design, loop.black_box, steady, loop.p)
        A_e, B_e, C_e, D_e = box.identified()
        A_d = box.forecast_dynamics()
    else:
        difference = _design.disagreement(model, estimator.noisy.model, xud, design.all_ranges)
        if difference > _design.SAME_MODEL_RTOL:
            raise Failure("the estimator's model is not the controller's")
        current, A_d = design.current_measurement, estimator.noisy.A_d
        A_e, B_e, C_e, D_e = linear_estimator(estimator, linear, steady, loop.p, current)

    # The target's sensitivity to d, by the implicit function theorem: J_xu (x_s, u_s) + J_d d = 0.
    J = jacobian(loop.target_residuals, xud, loop.design.all_ranges)
    J_xu, J_d = np.split(J, [nx + nu], axis=1)
    target_gain = -loop.solve(J_xu, J_d, design.ranges.scale)  # (nx + nu, nd)

    # The regulator's gain is that of the finite-horizon LQR: N Riccati steps back from P_f.
    target = Target(steady.x, steady.u, steady.y, loop.r_sp, dp, reachable=True)
    P_f = terminal_law(design, target).P_f
    K = regulator_gain(linear, design.W, P_f, design.N, target_gain, A_d)

    # Each name below is the matrix that maps the loop's state to that signal.
    x_P, u_prev, memory = np.split(np.eye(n_P + nu + len(A_e)), [n_P, n_P + nu])
    y_before_move = C_P @ x_P + D_P @ u_prev
    x_hat, m_hat = np.split(C_e @ memory + D_e @ y_before_move, [nx])
    u = -K @ np.vstack([x_hat, u_prev, m_hat])
    y = y_before_move if design.current_measurement else C_P @ x_P + D_P @ u
    x_P_next = A_P @ x_P + B_P @ u
    memory_next = A_e @ memory + B_e @ np.vstack([u, y])
    return np.vstack([x_P_next, u, memory_next])


def linear_estimator(
    estimator: estimators.Description,
    linear: Linearisation,
    steady: SteadyState,
    p: Array,
    current: bool,
) -> StateSpace:
    """The estimator, linearised about a steady state, as a state-space model.

        memory+ = A memory + B (u, y),    (x_hat, m_hat) = C memory + D y

    m is the state of the disturbance model. D is zero unless the estimate uses the `current` y(k).
    """
    noisy = estimator.noisy
    if min(rank_margin(linear.M2), linear.detectability(linear.C)) < MIN_RANK_MARGIN:
        raise Failure("the model is undetectable")
    if estimator.window:
        if _design.observability(linear, estimator.window) < MIN_RANK_MARGIN:
            raise Failure("the MHE's window does not determine the state")
        y_ranges = Ranges.unbounded(linear.y_scale, steady.y)
        return _linear_mhe(noisy, steady, p, y_ranges, estimator.window, current)

    joint = noisy.linearised(steady.x, steady.u, join(steady.d, p))
    if _noise_stabilisability(estimator, joint.A) < MIN_RANK_MARGIN:
        raise Failure("no noise reaches an unstable or integrating mode, so the EKF ignores it")

    # The EKF and the MHE with an arrival cost converge to the steady-state Kalman filter, whose
    # state is its one-step prediction. The variables are scaled to condition its Riccati equation.
    s_scale, y_scale = noisy.ranges.scale, linear.y_scale
    scaled = joint.scaled(s_scale, np.ones(steady.u.size), y_scale)
    Q = noisy.Q / np.outer(s_scale, s_scale)
    Rv = noisy.Rv / np.outer(y_scale, y_scale)
    L = s_scale[:, None] * estimators.steady_kalman(scaled, Q, Rv).L / y_scale
    return linear_filter(joint, L, current)


def _linear_mhe(
    noisy: estimators.NoisyModel,
    steady: SteadyState,
    p: Array,
    y_ranges: Ranges,
    T: int,
    current: bool,
) -> StateSpace:
    """The linearised MHE without an arrival cost: an FIR filter on the last T pairs (u, y).

    To first order, the residuals of the MHE's `Window` are  J s + E data,  for the joint states
    s(0..T) and the pairs (u, y)(0..T). The least-squares solution is  s = -(J'J)^-1 J'E data.
    """
    s = noisy.joint_state(steady.x, steady.d)
    n, nu, ny = s.size, steady.u.size, steady.y.size
    measurements = T + 1 if current else T
    data = noisy.data(steady.u, p, steady.y).repeated(measurements)

    def residuals(variables: Array, *, process: bool) -> Array:
        s_now, s_next, u, y = np.split(variables, np.cumsum([n, n, nu]), axis=-1)
        window = estimators.Window(noisy, data._replace(u=u, y=y), s, np.zeros((n, 0)))
        return (
            window.process_residuals(s_now, s_next)
            if process
            else window.measurement_residuals(s_now)
        )

    # The residuals of sample k depend on (s(k), s(k+1), u(k), y(k)), and row k of `indices` locates
    # those in (s, data). Sample T has only measurement residuals, which do not depend on s(k+1), so
    # s(0) is a placeholder for its next state.
    point = join(s, s, steady.u, steady.y)
    ranges = (
        noisy.ranges.followed_by(noisy.ranges).followed_by(noisy.u_ranges).followed_by(y_ranges)
    )
    states = np.arange((T + 2) * n).reshape(T + 2, n) % ((T + 1) * n)
    pairs = (T + 1) * n + np.arange((T + 1) * (nu + ny)).reshape(T + 1, nu + ny)
    indices = np.hstack([states[:-1], states[1:], pairs])
    identity = sparse.identity(pairs.max() + 1, format="csr")

    rows = []
    for process, count in [(True, T), (False, measurements)]:
        blocks = jacobian(partial(residuals, process=process), np.tile(point, (count, 1)), ranges)
        diagonal = sparse.block_diag([sparse.csr_matrix(block) for block in finite(blocks)])
        rows.append(diagonal @ identity[indices[:count].ravel()])
    both = sparse.vstack(rows).tocsc()
    J = both[:, : (T + 1) * n] @ sparse.diags(np.tile(noisy.ranges.scale, T + 1))  # column scaling
    E = both[:, (T + 1) * n :]

    last_state = np.eye((T + 1) * n, n, -T * n) * noisy.ranges.scale
    gain = -(E.T @ (J @ splu((J.T @ J).tocsc()).solve(last_state))).T

    n_e = T * (nu + ny)
    shift = np.eye(n_e, k=nu + ny)
    newest = np.eye(n_e, nu + ny, nu + ny - n_e)
    return StateSpace(shift, newest, gain[:, :n_e], gain[:, -ny:])


POLE_ATOL = 1e-6  # Eigenvalues of a finite-difference Jacobian that are this close count as equal.


def _noise_stabilisability(estimator: estimators.Description, A: Array) -> float:
    """The rank margin by which process noise reaches every mode on or outside the unit circle.

    This is the Hautus (PBH) test on [A - pole I, Q], for the A of the state and the disturbance
    model together. If it fails, the filter's gain on such a mode is zero or tends to zero, so the
    filter does not converge to the stabilising Kalman filter. For a mode outside the unit circle
    the initial covariance P0 serves as well as Q; on the circle, the gain due to P0 decays.
    """
    Q = estimator.noisy.Q
    if not is_singular(Q):
        return 1.0

    margin = 1.0
    for pole in np.linalg.eigvals(A):
        if abs(pole) <= 1 - POLE_ATOL:
            continue
        covariance = Q
        if estimator.P0 is not None and abs(pole) > 1 + POLE_ATOL:
            covariance = Q + estimator.P0

        # Zero the diagonal entries that are only rounding error: `rank_margin` rescales rows and
        # columns, and would count them towards the rank.
        shifted = A - pole * np.eye(len(A))
        shifted[np.diag(np.abs(shifted.diagonal()) < POLE_ATOL)] = 0
        margin = min(margin, rank_margin(join(shifted, covariance).T))
    return margin


# Part 2. Margins, and the report on a design =====================================================

# Robustness to plant-model mismatch --------------------------------------------------------------


@quietly
def mismatch_margin(
    plant: Plant,
    controller: OffsetFreeMPC,
    r_sp: ArrayLike,
    w: ArrayLike,
    direction: ArrayLike,
    *,
    limit: float = 100,
    x0: ArrayLike | None = None,
    p: ArrayLike | None = None,
) -> Margin:
    """The interval of t around 0 in which the loop with w + t * direction is locally stable.

    The result is local: a loop that starts near its offset-free steady state converges to it, but
    one that starts far away may not. The search increases |t| by half at each step and then bisects
    to four digits, so it can step over a narrow band of instability.

    Parameters
    ----------
    plant, controller, r_sp, x0, p
        As for `spectral_radius`.
    w : (nw,) array_like
        The plant's disturbance and mismatch at t = 0, where the loop must be stable.
    direction : (nw,) array_like
        The change in w for each unit of t. It must not be zero.
    limit : float, default 100
        The largest |t| that is tried.

    Returns
    -------
    Margin
        The two ends of the interval, and the reason for each.

    Raises
    ------
    ValueError
        If the loop is unstable at `w`, or `spectral_radius` does not apply there.

    Examples
    --------
    The range of errors in the motor gain (nominally 5) that the upright pendulum's loop tolerates:

    >>> from estimators import MHE
    >>> from ofmpc import OffsetFreeMPC
    >>> from plants import pendulum
    >>> from stability import mismatch_margin
    >>> model, plant = pendulum()
    >>> estimator = MHE(model, x0=[0, 0], horizon=5, Qw=[1e-3, 1e-6], Qd=1, Rv=1)
    >>> controller = OffsetFreeMPC(model, estimator, horizon=20, Q=1, R=1e-2, S=1e2)
    >>> margin = mismatch_margin(plant, controller, 0, w=[0, 0, 0, 0], direction=[0, 1, 0, 0])
    >>> print(f"{margin.low:.2f} to {margin.high:.2f}, ended by {margin.high_reason}")
    -2.84 to 5.56, ended by instability
    """
    w = as_vector("w", w)
    t_max = as_positive("limit", limit)
    direction = as_vector("direction", direction, w.size)
    if not direction.any():
        raise ValueError("direction must have a nonzero entry; got all zeros.")
    _require_estimate_of_d(controller)

    loop = Loop(plant, controller, r_sp, w, x0=x0, p=p)
    solution = loop.match(w)
    rho = _radius_at(loop, solution, w)
    if rho >= 1:
        raise ValueError(f"The loop must be stable at w = {w}; got a radius of {rho:.4f}.")

    backward = _find_boundary(loop, solution, w, -direction, t_max)
    forward = _find_boundary(loop, solution, w, direction, t_max)
    return Margin(-backward.t, forward.t, backward.reason, forward.reason)


class Margin(NamedTuple):
    """The result of `mismatch_margin`: an interval of t, and what ends it on each side.

    Attributes
    ----------
    low, high : float
        The last values of t at which the loop was found stable, with low <= 0 <= high.
    low_reason, high_reason : str
        Each is "instability", "saturated input", "disturbance bound", "state bound",
        "soft constraint", "no steady state", "singular design" or "search limit". With your own
        estimator, it may also begin with "estimator", and say why that could not be identified.
    """

    low: float
    high: float
    low_reason: str
    high_reason: str


class Boundary(NamedTuple):
    """The last t at which the loop was found stable, and what goes wrong beyond it."""

    t: float
    reason: str


# The margin's search starts at this fraction of the search limit, as the margin's scale is unknown.
FIRST_MISMATCH_FRACTION = 1e-4

# The mismatch t grows by this factor at each step: slowly enough that each steady state is a good
# warm start for the next.
MISMATCH_GROWTH_FACTOR = 1.5

BISECTION_RTOL = 1e-4  # The margin is found to four digits, which is ample for a local result.
BISECTION_ATOL = 1e-10  # This fraction of the search limit ends the bisection for a margin of zero.


def _find_boundary(
    loop: Loop, solution: Unknowns, w: Array, direction: Array, t_max: float
) -> Boundary:
    """Follow the steady state from t = 0 by continuation, and bisect for the end of stability."""
    t_good = 0.0
    t_bad = np.inf
    reason = "search limit"
    while t_good < t_max and t_bad - t_good > BISECTION_RTOL * t_good + BISECTION_ATOL * t_max:
        if t_bad == np.inf:
            t = max(MISMATCH_GROWTH_FACTOR * t_good, FIRST_MISMATCH_FRACTION * t_max)
            t = min(t, t_max)
        else:
            t = (t_good + t_bad) / 2

        w_t = w + t * direction
        try:
            trial = loop.match(w_t, solution)
            rho = _radius_at(loop, trial, w_t)
        except NotApplicable as error:
            t_bad, reason = t, error.kind
            continue

        if rho < 1:
            t_good, solution = t, trial
        else:
            t_bad, reason = t, "instability"
    return Boundary(t_good, reason)


@quietly
def radius_map(
    plant: Plant,
    controller: OffsetFreeMPC,
    r_sp: ArrayLike,
    w: ArrayLike,
    *,
    workers: Workers = map,
    x0: ArrayLike | None = None,
    p: ArrayLike | None = None,
) -> Array:
    """The `spectral_radius` for each of many values of the plant's w.

    Parameters
    ----------
    plant, controller, r_sp, x0, p
        As for `spectral_radius`.
    w : (..., nw) array_like
        The plant's disturbance and mismatch, as vectors along the last of at least two axes.
    workers : int or map-like callable, default map
        A number of processes (-1 for one on each core), or a function such as a pool's `map`.
        Other processes need functions that can be pickled, so no lambdas. They may import your
        script, which must therefore do its work under ``if __name__ == "__main__":``.

    Returns
    -------
    (...) ndarray
        The radii. NaN marks a w with no matching steady state, an active constraint or a singular
        design. It also marks, with a warning, a w at which your own estimator was not identified.

    Raises
    ------
    ValueError
        If `w` has fewer than two axes, the model has no target, or the MHE is state-only. Also if
        no radius is found, and your own estimator is a reason.
    """
    w = as_floats("w", w)
    if w.ndim < 2:
        raise ValueError(f"w must hold vectors along its last axis; got shape {w.shape}.")
    vectors = as_list("w", w.reshape(-1, w.shape[-1]), w.shape[-1])
    _require_estimate_of_d(controller)

    loop = Loop(plant, controller, r_sp, vectors[0], x0=x0, p=p)
    found = _sweep(partial(_radius_or_reason, loop), vectors, workers)
    radii = np.array([np.nan if isinstance(one, NotApplicable) else one for one in found])
    unidentified = [one for one in found if isinstance(one, Unidentified)]
    if unidentified and np.isnan(radii).all():
        raise unidentified[0]
    if unidentified:
        warn(f"{len(unidentified)} of {radii.size} radii are NaN. {unidentified[0]}")
    return radii.reshape(w.shape[:-1])


@quietly
def _radius_or_reason(loop: Loop, w: Array) -> float | NotApplicable:
    try:
        return _radius_at(loop, loop.match(w), w)
    except NotApplicable as reason:
        return reason


# The conditions of the theory --------------------------------------------------------------------


def check(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None = None,
    *,
    plant: Plant | None = None,
    w: ArrayLike = (),
    workers: Workers = map,
    x0: ArrayLike | None = None,
    p: ArrayLike | None = None,
) -> Report:
    """Test the paper's conditions for offset-free control at a set of operating points.

    Parameters
    ----------
    controller : OffsetFreeMPC
        The design to test.
    setpoints : iterable of (nr,) array_like
        The setpoints r_sp.
    disturbances : iterable of (nd,) array_like, optional
        Values of the model's d, each paired with every setpoint; by default the current estimate.
    plant : Plant, optional
        If given, the matching steady state and local stability are tested at each setpoint too.
        Only then is your own estimator tested, by experiments on copies of it.
    w : (nw,) array_like, default ()
        The plant's disturbance and mismatch. Give it only with `plant`, and likewise `x0`.
    workers : int or map-like callable, default map
        Parallel processes, as for `radius_map`.
    x0 : (n_P,) array_like, optional
        A guess of the plant's steady state, as in `matching_steady_state`.
    p : (n_p,) array_like, optional
        The measured disturbances; by default the last that the controller was given.

    Returns
    -------
    Report
        One `Condition` for each test. A condition that fails does not raise an error.

    Raises
    ------
    ValueError
        If an argument is invalid, or an update of a copy of your estimator moves the original.

    Examples
    --------
    The plant's gain is w times the model's. The loop is stable at w = 1.2, but not at w = 5.

    >>> from estimators import EKF
    >>> from ofmpc import OffsetFreeMPC
    >>> from plants import Model, Plant
    >>> from stability import check
    >>> model = Model.from_matrices(0.9, 0.1, 1).with_disturbances(inputs=[0])
    >>> estimator = EKF(model, x0=0, Qw=0.01, Qd=1, Rv=0.01)
    >>> controller = OffsetFreeMPC(model, estimator, horizon=5, Q=1, R=0.1)
    >>> plant = Plant(lambda x, u, w: 0.9 * x + 0.1 * w * u, lambda x, u, w: x)
    >>> check(controller, [0, 1], plant=plant, w=[1.2]).ok
    True
    >>> report = check(controller, [1], plant=plant, w=[5])
    >>> [key for key, condition in report.conditions.items() if not condition.holds]
    ['stable']
    """
    if plant is None and (np.size(w) or x0 is not None):
        raise ValueError(f"w and x0 need plant=; got w = {w!r} and x0 = {x0!r} without one.")
    points = operating_points(controller, setpoints, disturbances)
    check_design = partial(_check_design, controller, p=p, may_experiment=plant is not None)
    results = _sweep(check_design, points, workers)
    places = [f"r_sp = {point.r_sp}, d = {point.d}" for point in points]

    if plant is not None:
        # The plant determines d, so each setpoint is tested only once.
        distinct = list({point.r_sp.tobytes(): point.r_sp for point in points}.values())
        check_plant = partial(_check_plant, plant, controller, w=as_vector("w", w), x0=x0, p=p)
        results += _sweep(check_plant, distinct, workers)
        places += [f"r_sp = {r_sp}" for r_sp in distinct]

    design, estimator, *_ = describe(controller)
    criteria = CONDITIONS
    if design.terminal_level is None:
        criteria = CONDITIONS | {"terminal": WITHOUT_TERMINAL_SET}

    conditions = {}
    for key, criterion in criteria.items():
        findings = [
            result[key]._replace(place=place)
            for result, place in zip(results, places, strict=True)
            if key in result
        ]
        if findings:
            conditions[key] = _summarise(criterion, findings)

    notes = _notes(conditions, design, estimator)
    if any("saturated" in result for result in results):
        notes += (SATURATED_INPUT_NOTE,)
    if plant is None and _is_black_box(estimator):
        notes += (NO_EXPERIMENT_NOTE,)
    reasons = [result["unidentified"].remedy for result in results if "unidentified" in result]
    if reasons:
        where = f"at {len(reasons)} of {len(points)} points"
        notes += (f"Not checked {where}: Assumption 6 (estimator stability). {reasons[0]}",)
    return Report(conditions, len(points), notes)


def _notes(
    conditions: dict[str, Condition], design: Design, estimator: estimators.Description | None
) -> tuple[str, ...]:
    """The remarks that are printed beneath the report's table."""
    notes = []
    if design.terminal_level is None and conditions["terminal"].holds:
        notes.append(
            "There is no terminal constraint, so the theorems are not proved. Theorem 4's decrease "
            f"still holds for a plan that ends with V_f <= {conditions['terminal'].number:.3g}."
        )
    beyond_the_paper = {
        'terminal_level="auto"': design.terminal_level == "auto",
        "du_max": np.isfinite(design.du_max).any(),
        "a singular Q": is_singular(design.stage_cost.Q),
        "a limit on a state": any(limit.on_states for limit in design.soft),
    }
    used = [feature for feature, is_used in beyond_the_paper.items() if is_used]
    if used:
        notes.append(f"Theorems 4 to 6 do not cover this design, as it has {' and '.join(used)}.")
    if "stable" in conditions and 0 < conditions["stable"].number < 1:
        samples = np.log(0.5) / np.log(conditions["stable"].number)
        time = f" ({samples * design.model.dt:.3g} in the units of dt)" if design.model.dt else ""
        notes.append(
            f"The loop's slowest errors halve in {samples:.{int(samples < 10)}f} samples{time}."
        )
    if estimator is not None and estimator.d_varies:
        notes.append(DISTURBANCE_DYNAMICS_NOTE)
    return tuple(notes)


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `check`. It prints as a table, and is true only if it is `ok`.

    Attributes
    ----------
    conditions : dict of str to Condition
        The conditions that apply to the design, under these keys.

        Always:

        - "target": the setpoint is reachable (Assumption 7a).
        - "room": no constraint is active at the target. Its number is the least relative slack.
        - "M1", "M2": the rank conditions of Lemmas 1 and 2.
        - "stabilisable", "detectable", "cost": Hautus tests of (A, B), (A, C) and (A, Q).
        - "terminal": Assumption 4 holds on sampled points of the terminal set.

        Where they apply:

        - "unique", with spare inputs: the SSTP's cost is positive definite on the steady states
          that meet the setpoint.
        - "rk4", for a model of an ODE: its integration is stable.
        - "model", for an MHE or an EKF: the estimator has the controller's model.
        - "estimator", if d is estimated: the error converges locally (Assumption 6). For your own
          estimator this needs a plant, and if it cannot be identified, a note says why.
        - "periods", if an MHE or an EKF has any: each sinusoidal disturbance is observable.
        - "noise", for a singular `Qw` or `Qd`: process noise reaches each unstable mode.
        - "window", for an MHE without `P0`: (x, d) is observable over its horizon.
        - "matching", given a plant: there is a matching steady state (Assumption 8).
        - "stable", given a plant: the spectral radius of the closed loop is below 1.
    points : int
        The number of pairs of a setpoint and a disturbance that were tested.
    notes : tuple of str
        Remarks that are printed beneath the table.
    ok : bool
        Whether every condition was tested and holds.
    """

    conditions: dict[str, Condition]
    points: int
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether every condition was tested and holds."""
        return all(condition.holds for condition in self.conditions.values())

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [
            *map(_table_row, self.conditions.values()),
            f"Sampled, not proved: {self.points} operating point(s), "
            f"{VERIFICATION_POINTS} states about each.",
            *self.notes,
        ]
        return "\n".join(lines)


class Condition(NamedTuple):
    """One line of a `Report`: a condition, over all the operating points.

    Attributes
    ----------
    text : str
        What is tested.
    measure : str
        What `number` is, such as "rank margin" or "spectral radius".
    number : float
        The worst value over the points; for "target", the number of unreachable points.
    holds : bool or None
        None if the condition failed nowhere, but could not be tested everywhere.
    remedy : str
        What to change if the condition fails. If `holds` is None, why it was not tested.
    """

    text: str
    measure: str
    number: float
    holds: bool | None
    remedy: str


def _table_row(condition: Condition) -> str:
    if condition.holds is None:
        verdict = f"not tested: {condition.remedy}"
    else:
        verdict = "holds" if condition.holds else f"FAILS: {condition.remedy}"
    return f"{condition.text:<42} {condition.measure:>20} = {condition.number:<9.4g} {verdict}"


class Criterion(NamedTuple):
    """What a line of the report says, and how its numbers from several points combine."""

    text: str
    remedy: str  # the default advice on failure, which a `Finding` may override
    measure: str = "rank margin"  # the name of the reported number
    larger_is_worse: bool = False
    summed: bool = False  # report the sum over the operating points, and not the worst value


CONDITIONS = {
    "rk4": Criterion(
        "RK4 is stable",
        remedy="give from_ode more substeps",
        measure="growth (at most 1)",
        larger_is_worse=True,
    ),
    "model": Criterion(
        "The estimator has the same model",
        remedy="build both on the same model",
        measure="relative difference",
        larger_is_worse=True,
    ),
    "target": Criterion(
        "The setpoint is reachable (Assumption 7a)",
        remedy="move the setpoint",
        measure="unreachable points",
        larger_is_worse=True,
        summed=True,
    ),
    "room": Criterion(
        "No constraint is active at the target",
        remedy="move r_sp or u_sp",
        measure="least relative slack",
    ),
    "M1": Criterion(
        "M1 has full row rank (Lemma 1)",
        remedy="choose references that steady inputs can move independently",
    ),
    "unique": Criterion(
        "The target is unique (Lemmas 1f and 2d)",
        remedy="weigh the spare inputs in Rs, or give y_sp",
    ),
    "M2": Criterion(
        "M2 is invertible (Lemma 2)",
        remedy="put the disturbances elsewhere; see Model.with_disturbances(at=)",
    ),
    "stabilisable": Criterion(
        "(A, B) is stabilisable", remedy="add an input that reaches the unstable state"
    ),
    "detectable": Criterion(
        "(A, C) is detectable", remedy="measure the unstable or integrating state"
    ),
    "cost": Criterion(
        "(A, Q) is detectable (Appendix D)", remedy="weigh the unstable or integrating state in Q"
    ),
    "periods": Criterion("Each period is observable in y", remedy="take it out of periods="),
    "noise": Criterion(
        "Noise reaches each unstable mode",
        remedy="give that state or disturbance a variance in Qw or Qd",
    ),
    "window": Criterion("The MHE's window determines (x, d)", remedy="give the MHE P0"),
    "estimator": Criterion(
        "Estimates converge locally (Assumption 6)",
        remedy="give the estimator more noise in Qw or Qd",
        measure="spectral radius",
        larger_is_worse=True,
    ),
    "terminal": Criterion(
        "Assumption 4 holds in the terminal set",
        remedy="take terminal_level from sampled_level",
        measure="largest level / c_f",
    ),
    "matching": Criterion(
        "Plant and model match (Assumption 8)",
        remedy="correct the model",
        measure="least relative slack",
    ),
    "stable": Criterion(
        "The loop is locally stable",
        remedy="check the sign of the model's gain, and the plant's substeps; if both are right, "
        "detune (raise R or S, lower Qd), or correct the model",
        measure="spectral radius",
        larger_is_worse=True,
    ),
}

WITHOUT_TERMINAL_SET = Criterion(
    "Assumption 4 holds near the target", remedy="weigh every state in Q", measure="up to the level"
)

DISTURBANCE_DYNAMICS_NOTE = (
    "Theorems 4 to 6 do not apply: they hold d constant over the horizon, and with ramp= or "
    "periods= it varies. The spectral radius does apply."
)
SATURATED_INPUT_NOTE = (
    "The target holds a spare input on its bound, so the conditions are tested with that input "
    "locked. The loop's spectral radius is the worse of two: with the input locked, and with the "
    "regulator free to move it. Switching between those two is not tested."
)
NO_EXPERIMENT_NOTE = (
    "Not checked: Assumption 6 (estimator stability). That takes experiments on copies of your "
    "estimator, which are run only if you give plant=."
)
ZONE_REMEDY = (
    "zone control rests on a limit, where the loop is not linear; to study the loop there, "
    "make the limited output a reference"
)

TERMINAL_LEVEL_RTOL = 1e-9  # Two computations of one terminal level may differ by this fraction.

# A rank test passes only if its margin is this multiple of the finite-difference Jacobian's error.
RANK_SAFETY_FACTOR = 10


class Finding(NamedTuple):
    """One condition at one operating point. An empty `remedy` selects that of its `Criterion`."""

    number: float
    holds: bool | None  # None if the condition could not be tested; `remedy` then says why
    remedy: str = ""
    place: str = ""  # the operating point, as the report prints it


def _untested(why: str) -> Finding:
    return Finding(np.nan, None, why)


def _summarise(criterion: Criterion, findings: list[Finding]) -> Condition:
    """Merge a condition's findings into one line: the worst result and the first untested point."""
    untested = [finding for finding in findings if finding.holds is None]
    tested = [finding for finding in findings if finding.holds is not None]
    failed = [finding for finding in tested if not finding.holds]

    worst_of = max if criterion.larger_is_worse else min
    worst = worst_of(failed or tested or untested, key=lambda finding: finding.number)
    number = worst.number
    if criterion.summed and tested:
        number = sum(finding.number for finding in tested)

    remarks = []
    if failed:
        remark = worst.remedy or criterion.remedy
        if len(findings) > 1:
            remark += f" (at {worst.place})"
        remarks.append(remark)
    if untested:
        first = untested[0]
        remark = f"also not tested: {first.remedy}" if failed else first.remedy
        if len(findings) > 1:
            remark += f" (at {len(untested)} of {len(findings)} points, first {first.place})"
        remarks.append(remark)
    remedy = "; ".join(remarks) or criterion.remedy

    holds = None if untested and not failed else not failed
    return Condition(criterion.text, criterion.measure, float(number), holds, remedy)


@quietly
def _check_design(
    controller: OffsetFreeMPC, point: OperatingPoint, *, p: ArrayLike | None, may_experiment: bool
) -> dict[str, Finding]:
    """Every condition that applies to this design, at one operating point."""
    described = describe(controller)
    design, estimator = described.design, described.estimator
    own_estimator = controller.estimator
    dp = join(point.d, described.p if p is None else as_vector("p", p))

    try:
        target = controller.solve_target(point.r_sp, point.d, p=p)
        x, u = target.x, target.u
    except RuntimeError:
        # The SSTP failed. Test the model at the current estimate instead, which may show why.
        target = None
        x = as_vector("x", controller.estimator.x)
        u = described.u_prev

    findings = {}
    rk4 = _check_rk4(design, x, u, dp)
    if rk4 is not None:
        findings["rk4"] = rk4
    if estimator is not None:
        xud = join(x, u, point.d)
        gap = _design.disagreement(design.model, estimator.noisy.model, xud, design.all_ranges)
        findings["model"] = Finding(gap, gap <= _design.SAME_MODEL_RTOL)

    # If RK4 is unstable, the remaining tests are meaningless and their remedies would mislead.
    if rk4 is not None and not rk4.holds:
        return _all_untested(estimator, "RK4 is unstable") | findings

    if target is None:
        findings["target"] = Finding(1, False, "keep r_sp and d to where the model is finite")
    else:
        # With a terminal constraint, a saturated input is a real fault: it leaves no terminal set.
        locked = _with_saturated_inputs_locked(controller, target)
        if locked is not None and design.terminal_level is None:
            findings["saturated"] = Finding(0, True)
            controller = locked
        findings |= _check_target(controller, target, dp)
        if may_experiment and _is_black_box(estimator):
            with suppress(Failure):
                findings |= _check_black_box(design, own_estimator, target)
    return _all_untested(estimator, "the model is not finite near the target") | findings


def _all_untested(estimator: estimators.Description | None, why: str) -> dict[str, Finding]:
    """Mark every condition of `_check_target` as untested, so that the report still lists it."""
    keys = ["target", "room", "M1", "M2", "stabilisable", "detectable", "cost", "terminal"]
    if estimator is not None:
        if not (estimator.fixed_d.size or estimator.is_overridden):
            keys.append("estimator")
        if estimator.periods:
            keys.append("periods")
        if is_singular(estimator.noisy.Q):
            keys.append("noise")
        if estimator.window:
            keys.append("window")
    return dict.fromkeys(keys, _untested(why))


def _check_rk4(design: Design, x: Array, u: Array, dp: Array) -> Finding | None:
    """Whether the model's integration is stable at this point, or None if it has no ODE."""
    growth = plants.rk4_growth(design.model, x, u, dp, design.all_ranges)
    if growth == 0:
        return None
    remedy = plants.rk4_remedy(design.model, x, u, dp, design.all_ranges)
    return Finding(growth, not remedy, remedy)


def _check_target(controller: OffsetFreeMPC, target: Target, dp: Array) -> dict[str, Finding]:
    """The conditions at a target. Any for which the model returns NaN or inf are left out."""
    design, estimator, *_ = describe(controller)

    # The slack is measured without back-offs. A target on a tightened soft constraint still lies
    # strictly inside the original constraint, which is what the theory needs (Example 2).
    slack = _slack(design, target.x, target.u, dp, backed_off=False)
    blocking = _slack(design, target.x, target.u, dp).active
    or_widen = f", or {blocking.remedy}" if blocking else ""
    slack_remedy = f"move r_sp or u_sp{or_widen}"
    if slack.active == SOFT_CONSTRAINT and target.reachable:
        slack_remedy = "give the soft constraint a back-off (Example 2)"
    unreachable = 0 if target.reachable else 1
    findings = {
        "target": Finding(unreachable, target.reachable, f"move r_sp or d{or_widen}"),
        "room": Finding(slack.least, slack.active is None, slack_remedy),
    }

    with suppress(Failure):
        linear = Linearisation(design.model, target.x, target.u, dp, design.all_ranges)
        findings |= _check_ranks(design, estimator, linear, target)
        if estimator and not (estimator.is_overridden or estimator.fixed_d.size):
            findings["estimator"] = _check_estimator_poles(estimator, linear, target)
        findings["terminal"] = _check_terminal(controller, design, target, slack)
    return findings


def _check_estimator_poles(
    estimator: estimators.Description, linear: Linearisation, target: Target
) -> Finding:
    """Assumption 6 for the linearised estimator: without noise, its error converges to zero.

    The paper assumes global convergence, which is unproved for the MHE. An MHE without an arrival
    cost is deadbeat: its estimate is exact once its window is full, so its spectral radius is 0.
    """
    d, p = np.split(target.d, [estimator.noisy.model.nd])
    steady = SteadyState(target.x, target.x, target.u, d, target.y)
    try:
        rho = radius(linear_estimator(estimator, linear, steady, p, current=False).A)
    except (Failure, np.linalg.LinAlgError) as failure:
        return Finding(np.inf, False, f"{failure}: see above")
    return Finding(rho, rho < 1)


def _check_black_box(design: Design, estimator: Estimator, target: Target) -> dict[str, Finding]:
    """Assumption 6 for a user's own estimator. If that cannot be identified, a note says why."""
    d, p = np.split(target.d, [design.model.nd])
    try:
        box = BlackBox(design, estimator, SteadyState(target.x, target.x, target.u, d, target.y), p)
        system = box.identified()
        is_observer = box.is_observer(system)
    except Runaway as reason:
        return {"estimator": Finding(np.inf, False, reason.detail)}
    except (Unidentified, np.linalg.LinAlgError) as reason:
        return {"unidentified": _untested(str(reason))}
    rho = radius(system.A)
    if not is_observer:
        remedy = "a moving input causes errors even without noise; predict x by the model alone"
        return {"estimator": Finding(rho, False, remedy)}
    return {"estimator": Finding(rho, rho < 1, "lower its gain, or check that gain's sign")}


def _check_ranks(
    design: Design, estimator: estimators.Description | None, linear: Linearisation, target: Target
) -> dict[str, Finding]:
    """The rank conditions of Section 7 and Appendix D, and those that the estimator adds."""
    derivative_error = design.ranges.precision ** (2 / 3)  # relative, for central differences

    def judge(margin: float, remedy: str = "") -> Finding:
        if MIN_RANK_MARGIN < margin < RANK_SAFETY_FACTOR * derivative_error:
            return Finding(margin, None, "the model's rounding hides the rank; use float64")
        return Finding(margin, margin > MIN_RANK_MARGIN, remedy)

    M1_remedy = _design.FREE_INTEGRATOR if _design.has_free_integrator(linear) else ""
    M2_margin = rank_margin(linear.M2)
    detectability = linear.detectability(linear.C)
    findings = {
        "M1": judge(rank_margin(linear.M1.T), M1_remedy),
        "M2": judge(M2_margin),
        "stabilisable": judge(linear.stabilisability()),
        "detectable": judge(detectability),
        "cost": judge(linear.detectability(design.stage_cost.Q)),
    }
    if estimator is not None and estimator.fixed_d.size:
        findings["M2"] = judge(0, "estimate d: drop state_only")
    elif design.model.nd < design.model.ny:
        findings["M2"] = judge(0, "estimate one disturbance for each measurement")
    if _has_spare_inputs(design):
        findings["unique"] = judge(target_uniqueness(design, target))
    if estimator is None:
        return findings

    if estimator.periods:
        period = min(sorted(estimator.periods), key=partial(_design.sinusoid_observability, linear))
        visibility = _design.sinusoid_observability(linear, period)
        remedy = f"take {period:g} out of periods=, or put d elsewhere"
        findings["periods"] = judge(visibility, remedy)
        detectability = min(detectability, visibility)

    if is_singular(estimator.noisy.Q):
        joint = estimator.noisy.linearised(target.x, target.u, target.d)
        findings["noise"] = judge(_noise_stabilisability(estimator, joint.A))

    if estimator.window:
        if min(detectability, M2_margin) < MIN_RANK_MARGIN:
            remedy = "first make the model detectable, as above"
        else:
            remedy = _design.short_window(linear, estimator.window)
        findings["window"] = judge(_design.observability(linear, estimator.window), remedy)
    return findings


def _check_terminal(
    controller: OffsetFreeMPC, design: Design, target: Target, slack: Slack
) -> Finding:
    """The largest level at which the terminal law satisfies Assumption 4, divided by c_f.

    Without a terminal constraint the number is the level itself, and any positive level passes.
    """
    has_terminal_set = design.terminal_level is not None
    # With "auto", c_f is the most that the constraints allow.
    design = replace(design, terminal_level="auto")
    try:
        law = controller.terminal_ingredients(target)
        allowed = terminal_law(design, target).c_f
    except (RuntimeError, Failure):
        conserved = _design.has_conserved_quantity(
            design.model, target.x, target.u, target.d, design.all_ranges
        )
        why = _design.CONSERVED_QUANTITY_REMEDY if conserved else "see (A, B) and (A, Q) above"
        return Finding(0, False, f"there is no stabilising law: {why}")

    largest = largest_level(design, target, replace(law, c_f=allowed))
    if largest > 0 and not has_terminal_set:
        return Finding(largest, True)
    if largest > 0:
        if law.c_f == 0:
            ratio = 0.0
        elif law.c_f == largest:  # Avoid inf / inf when both levels are infinite.
            ratio = 1.0
        else:
            ratio = largest / law.c_f
        remedy = f"set terminal_level to less than {largest:.3g}"
        return Finding(ratio, ratio > 1 - TERMINAL_LEVEL_RTOL, remedy)

    # Assumption 4 fails at every level: V_f does not decrease, or a constraint is active.
    if allowed > 0:
        return Finding(0, False, "weigh every state in Q, and make the model smooth at the target")
    if slack.active == SOFT_CONSTRAINT and target.reachable:
        return Finding(0, False, "give the soft constraint a back-off (Example 2)")
    return Finding(0, False, "move the target off its limit")


@quietly
def _check_plant(
    plant: Plant,
    controller: OffsetFreeMPC,
    r_sp: Array,
    *,
    w: Array,
    x0: ArrayLike | None,
    p: ArrayLike | None,
) -> dict[str, Finding]:
    """Test the matching steady state and the closed loop's local stability, at one setpoint."""
    try:
        loop, solution = _match_with_saturation(plant, controller, r_sp, w, x0=x0, p=p)
    except NotApplicable as error:
        return {
            "matching": Finding(-np.inf, False, error.detail),
            "stable": _untested("there is no matching steady state"),
        }

    slack = loop.slack(solution)
    if not slack.active:
        findings = {"matching": Finding(slack.least, True)}
        regulators = [loop.design]
        design = describe(controller).design
        if not np.array_equal(loop.design.u_bounds, design.u_bounds):
            findings["saturated"] = Finding(0, True)
            regulators.append(design)
        return findings | {"stable": _check_stability(loop, solution, w, regulators)}

    matching = Finding(slack.least, False, f"{slack.active.remedy}, or correct the model")
    slack_without_backoff = loop.slack(solution, backed_off=False)
    on_boundary = slack.least > -_steady_state_rtol(loop.design.ranges)
    if slack.active == SOFT_CONSTRAINT and on_boundary and not slack_without_backoff.active:
        matching = Finding(slack_without_backoff.least, True)
    elif slack.active == SOFT_CONSTRAINT and loop.has_spare_inputs:
        matching = _untested(
            "a soft constraint is active at the target, which `matching_steady_state` ignores"
        )
    return {"matching": matching, "stable": _untested(f"a limit is active ({slack.active.name})")}


def _check_stability(loop: Loop, solution: Unknowns, w: Array, regulators: list[Design]) -> Finding:
    """The largest spectral radius at a matching steady state, under each of the `regulators`."""
    estimator = loop.estimator
    if estimator is not None and estimator.fixed_d.size:
        return _untested("it takes an estimator that estimates d")

    steady = loop.steady_state(solution, w)
    try:
        rho = max(radius(loop_matrix(loop, design, steady, w)) for design in regulators)
    except (Failure, np.linalg.LinAlgError) as failure:
        return _untested(str(failure))
    except Unidentified as reason:
        return _untested(f"{reason.kind}: {reason.detail}")
    return Finding(rho, rho < 1)


def _sweep(
    function: Callable[[Item], Answer], items: Iterable[Item], workers: Workers
) -> list[Answer]:
    """Map a function over the items, in parallel if asked. `workers=-1` uses every core."""
    if callable(workers):
        return list(workers(function, items))
    if workers == 1:
        return list(map(function, items))
    processes = None if workers == -1 else as_count("workers", workers)
    try:
        with ProcessPoolExecutor(processes) as pool:
            try:
                answers = pool.map(function, items)  # this starts the workers
            except (ConnectionError, EOFError) as error:
                raise BrokenProcessPool from error
            return list(answers)  # this raises the function's own errors
    except BrokenProcessPool as error:
        raise RuntimeError(
            "A worker process died. Each one may import your script, so put the script's work "
            'under `if __name__ == "__main__":`, or leave out workers=.'
        ) from error


# Part 3. Any estimator, linearised from outside ==================================================

IMPULSE_HEIGHT = 1e-6  # as a fraction of the scale of u or y: small, but far above rounding error
SECOND_IMPULSE_RATIO = 1.7  # not a power of 2, which could repeat the rounding errors
SLOW_POLE = 0.99  # a slower mode is not identified well enough to confirm its steady-state gain
SETTLED_RTOL = 1e-5  # an estimate has settled within this many scales of the matching steady state
RUNAWAY_SCALES = 1e6  # an estimate that is this many scales away has diverged
RUNAWAY_GROWTH = 10  # so has one whose error grows this much in the last half of the longest wait
RESPONSE_RTOL = 1e-3  # two responses agree if they differ by less than this fraction
STEADY_GAIN_RTOL = 1e-2  # the same at steady state, where a slow pole magnifies any error

FIRST_RESPONSE_SAMPLES = 40  # an impulse response this long is tried first, and is then doubled
MAX_RESPONSE_SAMPLES = 640  # enough for an estimator that remembers 320 samples exactly
MAX_SETTLING_SAMPLES = 40_000

CAUSES_OF_BIAS = (
    "It rests there. Its d may leak, it may lack the controller's model, or it may be biased on a "
    "curved model, as an unscented filter is. If it has found another steady state, start it nearer"
)
CAUSES_OF_MOTION = "It keeps moving, so it may chatter, as with a switch, or its gain be too high"


class Unidentified(NotApplicable):
    """An estimator cannot be linearised from outside. `kind` says why."""


class Runaway(Unidentified):
    """An estimate was seen to diverge, under constant data."""


class BlackBox:
    """An estimator that is known only by what the controller reads from it, near a steady state.

    Its input is (u, y), and its output is the estimate of x and the forecast of d. Both are
    deviations from the steady state, divided by their scales. Every experiment is on a copy.
    """

    def __init__(self, design: Design, estimator: Estimator, steady: SteadyState, p: Array) -> None:
        model, ranges = design.model, design.all_ranges
        self.design, self.p = design, p
        self.original = estimators.adapted(estimator, model)
        self.original_progress = self.original.progress()
        self.linear = Linearisation(model, steady.x, steady.u, join(steady.d, p), ranges)
        scale = ranges.scale_at(join(steady.x, steady.u, steady.d))
        x_scale, u_scale, d_scale = np.split(scale, [model.nx, model.nx + model.nu])

        first = _copy_of(self.original).estimate(design.N, None, np.inf)
        self.rows = len(first.d)  # 1, or N + 2 if the estimator forecasts d
        self.steady_input = join(steady.u, steady.y)
        self.steady_output = join(steady.x, np.tile(steady.d, self.rows))
        self.input_scale = join(u_scale, self.linear.y_scale)
        self.output_scale = join(x_scale, np.tile(d_scale, self.rows))
        self.can_move = np.append(_free_inputs(design), [1] * model.ny)  # a locked input stays put

    def identified(self) -> StateSpace:
        """The estimator as a state-space model, in the form that `linear_estimator` returns.

        Copies are held at the steady state for longer and longer, until the estimate has settled.
        Then the Ho-Kalman method realises the oldest copy's impulse responses. The model must
        predict another response, twice as long, of a copy that is half as old. So it is accepted
        only if the estimator's gain has settled too.
        """
        age = samples = FIRST_RESPONSE_SAMPLES
        young = self.held(self.original, age)
        while True:
            old = self.held(young, age)
            age *= 2
            is_last = age > MAX_SETTLING_SAMPLES
            if self.has_settled(young, old, is_last):
                inputs, outputs = self.test_response(young, 2 * samples)
                system = self.realised(old, samples + 1)
                if _agree(_simulated(system, inputs), outputs, RESPONSE_RTOL):
                    return self.unscaled(system)
                samples = min(2 * samples, MAX_RESPONSE_SAMPLES)
            if is_last:
                raise Unidentified(
                    "estimator too slow",
                    f"after {age} samples at the steady state, its gain still changes, or it "
                    f"remembers more than {MAX_RESPONSE_SAMPLES // 2} samples",
                )
            young = old

    def realised(self, estimator: Adapter, samples: int) -> StateSpace:
        """A model of the impulse responses. Those at a second height show their rounding noise."""
        responses = self.impulse_responses(estimator, samples, height=1)
        others = self.impulse_responses(estimator, samples, height=SECOND_IMPULSE_RATIO)
        return ho_kalman(responses, noise=responses - others)

    def output(self, estimator: Adapter, y: Array) -> Array:
        """x and the rows of d that the controller would read now, with d(-1) moved to the end."""
        design = self.design
        now = None
        if design.current_measurement:
            now = estimators.CurrentMeasurement(self.steady_input[: design.model.nu], y, self.p)
        x, d, _ = estimator.estimate(design.N, now, np.inf)
        return (join(x, np.roll(d, -1, axis=0).ravel()) - self.steady_output) / self.output_scale

    def update(self, estimator: Adapter, u: Array, y: Array) -> None:
        """Update a copy, and stop everything if that has moved the original."""
        try:
            estimator.update(u, y, self.p)
        except Exception as error:
            detail = f"a copy that is given u = {u} and y = {y} raises {error!r}"
            raise Unidentified("estimator fails", detail) from error
        finally:
            if self.original.progress() != self.original_progress:
                raise ValueError(
                    "The estimator shares state with its copies, so the analysis has stopped. One "
                    f"false sample, u = {u} and y = {y}, has reached the original and moved its "
                    "estimate. Keep all of its state in attributes of the object."
                )

    def held(self, estimator: Adapter, samples: int) -> Adapter:
        """A copy that has been given the steady (u, y) for this many samples."""
        estimator = _copy_of(estimator)
        u, y = np.split(self.steady_input, [self.design.model.nu])
        for _ in range(samples):
            self.update(estimator, u, y)
        return estimator

    def response(self, estimator: Adapter, inputs: Array) -> Array:
        """A copy's output at each sample, for inputs in units of IMPULSE_HEIGHT."""
        estimator = _copy_of(estimator)
        nu = self.design.model.nu
        outputs = []
        for uy in self.steady_input + IMPULSE_HEIGHT * self.input_scale * self.can_move * inputs:
            outputs.append(self.output(estimator, uy[nu:]))
            self.update(estimator, uy[:nu], uy[nu:])
        return np.array(outputs) / IMPULSE_HEIGHT

    def impulse_responses(self, estimator: Adapter, samples: int, height: float) -> Array:
        """The Markov parameters, (samples, outputs, inputs), by central differences."""
        columns = []
        for entry in height * np.eye(self.input_scale.size):
            impulse = np.outer(np.arange(samples) == 0, entry)
            columns.append(self.response(estimator, impulse) - self.response(estimator, -impulse))
        return np.stack(columns, axis=-1) / (2 * height)

    def test_response(self, estimator: Adapter, samples: int) -> tuple[Array, Array]:
        """Random inputs, and the outputs that they cause. Raises if that relation is not linear."""
        inputs = np.random.default_rng(0).uniform(-0.5, 1, (samples, self.input_scale.size))
        unforced = self.response(estimator, 0 * inputs)
        outputs = self.response(estimator, inputs) - unforced
        reversed_outputs = self.response(estimator, -2 * inputs) - unforced
        if not _agree(reversed_outputs, -2 * outputs, RESPONSE_RTOL):
            self.require_deterministic(estimator)
            raise Unidentified(
                "estimator too rough",
                f"its response to changes of {IMPULSE_HEIGHT:g} scales in u and y is not linear, "
                "as with a switch, a rounded value or float32",
            )
        return inputs, outputs

    def has_settled(self, young: Adapter, old: Adapter, is_last: bool) -> bool:
        """Whether both copies estimate the steady state. Raises if it is clear that none will."""
        y = self.steady_input[self.design.model.nu :]
        before, after = (np.abs(self.output(copy, y)).max() for copy in (young, old))
        if max(before, after) < SETTLED_RTOL:
            return True
        has_stopped = abs(after - before) < RESPONSE_RTOL * SETTLED_RTOL
        if after < RUNAWAY_SCALES and not (has_stopped or is_last):
            return False

        self.require_deterministic(old)
        if after < (1 - RESPONSE_RTOL) * before:
            detail = f"it is still {after:.2g} scales away after {MAX_SETTLING_SAMPLES} samples"
            raise Unidentified("estimator too slow", detail)
        seen = f"under the matching steady state's u and y, it ends {after:.2g} scales away"
        if not after < RUNAWAY_SCALES or (is_last and after > RUNAWAY_GROWTH * before):
            remedy = "It runs away: lower its gain, or check that gain's sign"
            raise Runaway("estimator does not settle", f"{seen}. {remedy}")
        next_sample = self.output(self.held(old, 1), y)
        has_stopped = np.abs(next_sample - self.output(old, y)).max() < RESPONSE_RTOL * after
        causes = CAUSES_OF_BIAS if has_stopped else CAUSES_OF_MOTION
        raise Unidentified("estimator does not settle", f"{seen}. {causes}")

    def require_deterministic(self, estimator: Adapter) -> None:
        """Two copies must respond alike. Each would have a copy of any generator of its own."""
        parts = {id(shared): shared for shared in estimator.constants()}
        deepcopy(estimator.estimator, parts)  # this lists each of its parts
        generators = (np.random.Generator, np.random.RandomState, random.Random)
        still = np.zeros((FIRST_RESPONSE_SAMPLES, self.input_scale.size))
        first, second = (self.response(estimator, still) for _ in range(2))
        has_generator = any(isinstance(part, generators) for part in parts.values())
        if has_generator or not np.array_equal(first, second, equal_nan=True):
            raise Unidentified(
                "estimator is random",
                "it draws random numbers, or shares state with its copies. Simulate instead",
            )

    def unscaled(self, system: StateSpace) -> StateSpace:
        """The system in the variables' own units. Raises unless it is offset-free.

        With nd = ny, each steady (u, y) must give the (x, d) that Lemma 2's M2 gives.
        """
        A, B, C, D = system.scaled(
            np.ones(len(system.A)), 1 / self.input_scale, 1 / self.output_scale
        )
        linear, model = self.linear, self.design.model
        if model.nd == model.ny:
            by_u = -np.vstack([linear.B, linear.D])
            by_y = np.eye(model.nx + model.ny)[:, model.nx :]
            n = model.nx + model.nd
            to_scaled = self.input_scale * self.can_move / self.output_scale[:n, None]
            expected = np.linalg.solve(linear.M2, join(by_u, by_y)) * to_scaled
            gain = (C @ np.linalg.solve(np.eye(len(A)) - A, B) + D)[:n] * to_scaled
            if not _agree(gain, expected, STEADY_GAIN_RTOL):
                if SLOW_POLE < radius(A):
                    detail = (
                        f"with a pole near {radius(A):.3f}, it is not clear whether its estimate "
                        "settles on the model's steady state"
                    )
                    raise Unidentified("estimator too slow", detail)
                raise Unidentified(
                    "estimator does not settle",
                    "under a slightly different steady u and y, its estimate is not the model's "
                    "steady state, so the loop is not offset-free. Check that d integrates",
                )
        return StateSpace(A, B, C, D[:, model.nu :])

    def is_observer(self, system: StateSpace) -> bool:
        """Whether a moving input causes no error in the estimate, if the plant is the model."""
        linear, nu = self.linear, self.design.model.nu
        frequencies = np.array([0.1, 1])  # in radians per sample
        nx = len(linear.A)
        x = StateSpace(linear.A, linear.B, np.eye(nx), np.zeros((nx, nu))).response(frequencies)
        uy = np.hstack([np.tile(np.eye(nu), (2, 1, 1)), linear.C @ x + linear.D])
        D = join(np.zeros((len(system.D), nu)), system.D)
        estimate = system._replace(D=D).response(frequencies) @ uy
        truth = np.pad(x, ((0, 0), (0, len(D) - nx), (0, 0)))
        to_scaled = (self.input_scale * self.can_move)[:nu] / self.output_scale[:, None]
        return _agree(estimate * to_scaled, truth * to_scaled, STEADY_GAIN_RTOL)

    def forecast_dynamics(self) -> Array:
        """A_d for m = (d(0), ..., d(N), d(-1)): each stage shifts the forecast by one row."""
        nd = self.design.model.nd
        return np.roll(np.eye(self.rows * nd), -nd, axis=0)


def _copy_of(estimator: Adapter) -> Adapter:
    try:
        return replace(estimator, estimator=estimator.independent_copy())
    except estimators.CannotCopy as error:
        raise Unidentified(
            "estimator cannot be copied",
            f"{error}. Make it a class with update as a method, that copy.deepcopy can copy. If it "
            "only adds logging to a filter, analyse the plain filter",
        ) from error


def _simulated(system: StateSpace, inputs: Array) -> Array:
    """The output at each sample, from a state of zero."""
    state = np.zeros(len(system.A))
    outputs = []
    for u in inputs:
        outputs.append(system.C @ state + system.D @ u)
        state = system.A @ state + system.B @ u
    return np.array(outputs)


def _agree(found: Any, expected: Any, rtol: float) -> bool:
    return bool(np.linalg.norm(found - expected) <= rtol * np.linalg.norm(expected))


def _is_black_box(estimator: estimators.Description | None) -> bool:
    return estimator is None or estimator.is_overridden
