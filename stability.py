"""The paper's assumptions and theorems, checked on a given design.

    `check`                     do the conditions for offset-free control hold?
    `matching_steady_state`     where will the loop settle? (Assumption 8)
    `spectral_radius`           will it settle there, and how fast?
    `mismatch_margin`           how wrong may the model be before it does not?
    `appendix_d_level`          a terminal level by the paper's Taylor bound
    `cost_decrease`, `noises`   Theorem 4 and Section 6.2, on the record of a run

All of it is local: it holds near the steady states examined. Nothing here changes a controller.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

import _checks as checks
import estimators
from _checks import as_count, as_floats, as_instance, as_list, as_positive, as_vector
from _numerics import (
    SINGULAR,
    Array,
    Failure,
    Linearisation,
    Ranges,
    Result,
    finite,
    inverse,
    jacobian,
    join,
    quietly,
    rank_margin,
    root,
    steady_kalman,
    typical_ranges,
)
from _solvers import unit_set
from closed_loop import Run
from ofmpc import (
    Design,
    OffsetFreeMPC,
    Target,
    Terminal,
    describe,
    largest_level,
    operating_points,
    raising,
    reachable_targets,
    target_problem,
    terminal_law,
)
from plants import Plant, plant_functions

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

Workers = int | Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


# The matching steady state (Assumption 8) --------------------------------------------------------


@dataclass(frozen=True)
class SteadyState(Result):
    """The plant's state x_Ps, and the model's (x_s, u_s, d_s, y_s), where the two agree."""

    x_plant: Array
    x: Array
    u: Array
    d: Array
    y: Array


class Obstacle(ValueError):
    """The loop has no offset-free steady state free of constraints. `kind` says why."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(kind, detail)
        self.kind = kind

    def __str__(self) -> str:
        return "The analysis does not apply ({}): {}.".format(*self.args)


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
    """The steady state that plant and model share at the setpoint, under the plant's `w`.

        x_P = f_P(x_P, u_s, w),    h_P(x_P, u_s, w) = y_s,    (x_s, u_s, y_s) = target(r_sp, d_s)

    `x0` is a guess of the plant's state; by default the model's target, padded with zeros.
    A ValueError says so if none is found, or if it lies on or beyond a limit.
    """
    w = as_vector("w", w)
    loop = Loop(plant, controller, r_sp, w, x0, p)
    return loop.steady_state(loop.match(w), w)


class Loop:
    """A plant and a controller at one setpoint. Its steady unknowns are v = (x_P, x, u, d)."""

    def __init__(
        self, plant: Plant, controller: OffsetFreeMPC, r_sp: Any, w: Array, x0: Any, p: Any
    ) -> None:
        as_instance("plant", plant, Plant)
        self.described = describe(controller)
        self.design, model = self.described.design, controller.model
        self.r_sp = as_vector("r_sp", r_sp, model.nr)
        d = np.clip(0, *model.d_bounds)
        try:
            target = controller.solve_target(r_sp, d, p=p)
        except RuntimeError:
            raise Obstacle("no steady state", "the model has none") from None
        self.p = target.d[model.nd :]
        x_P = _plant_guess(plant, target, w) if x0 is None else as_vector("x0", x0)
        self.f_P, self.h_P = plant_functions(plant, x_P.size, model.ny)
        self.start = join(x_P, target.x, target.u, d)
        self.cuts = np.cumsum([x_P.size, model.nx, model.nu])
        self.spare_inputs = np.less(*self.design.u_bounds).sum() > model.nr

        # Bounds keep differences where the functions are defined; `match` itself may pass them.
        on_model, free = self.design.all_ranges, np.full(x_P.size, np.inf)
        on_u = on_model[model.nx : model.nx + model.nu]
        hint = on_model.size[: model.nx] if x_P.size == model.nx else np.zeros(x_P.size)
        self.plant_ranges = on_plant = typical_ranges(
            partial(self.plant, w), join(x_P, target.u), join(-free, on_u.low),
            join(free, on_u.high), x_P.size, join(hint, on_u.size),
        )  # fmt: skip
        size = join(on_plant.size[: x_P.size], on_model.size)
        self.ranges = Ranges(
            size,
            join(-free, on_model.low),
            join(free, on_model.high),
            max(on_model.precision, on_plant.precision),
        )

    def plant(self, w: Array, xu: Array) -> Array:
        x_P, u = np.split(xu, self.cuts[:1], axis=-1)
        return join(self.f_P(x_P, u, w), self.h_P(x_P, u, w))

    def residuals(self, w: Array, v: Array) -> Array:
        """Zero at the matching steady state: the plant's equations, then the target's."""
        x_P, x, u, d = np.split(v, self.cuts, axis=-1)
        y = self.design.model.output(x, u, join(d, self.p))
        on_plant = self.plant(w, join(x_P, u)) - join(x_P, y)
        return join(on_plant, self.target_conditions(v[..., x_P.shape[-1] :]))

    def target_conditions(self, xud: Array) -> Array:
        """Zero where (x, u) is the target for d, with no limit active."""
        model, ranges = self.design.model, self.design.ranges
        xu, d = np.split(xud, [model.nx + model.nu], axis=-1)

        def problem(xu: Array) -> tuple[Array, Array]:
            r_sp = np.broadcast_to(self.r_sp, (*d.shape[:-1], model.nr))
            goals = target_problem(self.design, xu, join(r_sp, d, self.p))
            return goals.errors, join(goals.drift, goals.offset)

        errors, zero = problem(xu)
        if not self.spare_inputs:
            return zero
        # With inputs to spare, the gradient of l_s has no part along the equalities.
        J = finite(jacobian(lambda xu: join(*problem(xu)), xu, ranges)) * ranges.size
        E, M1 = np.split(J, [errors.shape[-1]], axis=-2)
        M1 = M1 / np.maximum(np.linalg.norm(M1, axis=-1, keepdims=True), 1e-300)
        along = np.eye(xu.shape[-1]) - np.linalg.pinv(M1) @ M1
        return join(zero, (errors[..., None, :] @ E @ along)[..., 0, :])

    def units(self, J: Array, size: Array) -> Array:
        """The size of each equation, from its derivatives J."""
        unit, model = np.abs(finite(J)) @ size, self.design.model
        if self.spare_inputs:  # the rows of that projected gradient share one: some are noise
            unit[-model.nx - model.nu :] = unit[-model.nx - model.nu :].max()
        return np.where(unit > 0, unit, 1)

    def solve(self, J: Array, right: Array, size: Array) -> Array:
        """The least-squares solution of J v = right, with variables and equations of size 1."""
        unit = self.units(J, size)[:, None]
        return size[:, None] * np.linalg.lstsq(J * size / unit, right / unit, rcond=1e-11)[0]

    def match(self, w: Array, v: Array | None = None) -> Array:
        """Solve `residuals` = 0 by Newton's method, from `v` or the model's own target."""
        v, residuals = self.start if v is None else v, partial(self.residuals, w)
        resolution = _resolution(self.ranges)
        with suppress(Failure):
            for _ in range(60):
                size, error = self.ranges.size_at(v), finite(residuals(v))
                J = jacobian(residuals, v, self.ranges)
                newton = partial(self.solve, J, size=size)
                step = -newton(error[:, None])[:, 0]
                length = np.linalg.norm(step / size)
                if length < resolution:  # converged, unless some equation cannot be met
                    if np.any(np.abs(error) > max(1e-6, resolution) * self.units(J, size)):
                        break
                    return v + step
                for share in 0.5 ** np.arange(14):  # until the next step would be shorter
                    error = residuals(v + share * step)[:, None]
                    if np.isfinite(error).all() and np.linalg.norm(newton(error).T / size) < length:
                        break
                else:
                    break
                v = v + share * step
        raise Obstacle(
            "no steady state",
            f"none found at which plant and model agree, for r_sp = {self.r_sp} and w = {w}. There "
            "may be too few disturbances, or x0= may be needed as a guess of the plant's state",
        )

    def room(self, v: Array) -> tuple[float, str]:
        """`_room` at a solution of `match`, with the bounds on d as well."""
        _, x, u, d = np.split(v, self.cuts)
        for_d = _room_within(d, self.ranges[self.cuts[-1] :])
        return _room(self.design, x, u, join(d, self.p), for_d)

    def steady_state(self, v: Array, w: Array) -> SteadyState:
        """The solution of `match`, if it leaves every limit inactive."""
        model, (x_P, x, u, d) = self.design.model, np.split(v, self.cuts)
        if limit := self.room(v)[1]:
            where = f"for w = {w} the steady state needs x = {x}, u = {u}, d = {d}"
            zone = "" if model.nr else f". {ZONE.capitalize()}"
            raise Obstacle(limit, f"{where}, where that constraint is active{zone}")
        return SteadyState(x_P, x, u, d, model.output(x, u, join(d, self.p)))

    def radius(self, v: Array, w: Array) -> float:
        """The spectral radius of the whole loop at the solution `v` of `match`."""
        steady = self.steady_state(v, w)
        try:
            return float(np.abs(np.linalg.eigvals(loop_matrix(self, steady, w))).max())
        except (Failure, np.linalg.LinAlgError) as failure:
            raise Obstacle("singular design", f"{failure}; see `check`") from None


ZONE = (
    "zone control rests on a limit, where the theory does not apply; to study the loop there, "
    "make the limited output a reference"
)


def _resolution(ranges: Ranges) -> float:
    """The share of its size to which a steady state is known: about 1e-8, or 1e-4 in float32."""
    return ranges.precision**0.5


def _room(design: Design, x: Array, u: Array, d: Array, for_d: float = np.inf) -> tuple[float, str]:
    """A target's least distance to a limit, as a share of the sizes; and the limit, if active."""
    nx, size = design.model.nx, design.ranges.size_at(join(x, u))
    slopes = jacobian(lambda xu: design.c(xu[..., :nx], xu[..., nx:], d), join(x, u), design.ranges)
    to_soft = -(design.c(x, u, d) + design.backoff) / (np.abs(slopes) @ size + 1e-300)
    free = np.less(*design.u_bounds)  # a locked input is a constant of the model
    room = {
        "saturated input": _room_within(u[free], design.ranges[nx:][free]),
        "state bound": _room_within(x, design.ranges[:nx]),
        "soft constraint": float(to_soft.min(initial=np.inf)),
        "disturbance bound": for_d,
    }
    active = [limit for limit, value in room.items() if not value > _resolution(design.ranges)]
    return min(room.values()), active[0] if active else ""


def _room_within(z: Array, ranges: Ranges) -> float:
    room = np.minimum(z - ranges.low, ranges.high - z) / ranges.size_at(z)
    return float(room.min(initial=np.inf))


def _plant_guess(plant: Plant, target: Target, w: Array) -> Array:
    """The model's state, padded or cut to the first length that the plant's equations accept."""
    nx, errors = target.x.size, []
    for n in [*range(nx, nx + 50), *range(nx - 1, 0, -1)]:
        x_P = np.pad(target.x, (0, n))[:n]
        try:
            for function in plant_functions(plant, n, target.y.size):
                function(x_P, target.u, w)
            return x_P
        except (IndexError, ValueError) as error:
            errors.append(error)
    raise ValueError(
        f"The plant's equations accept no state with w = {w}; with one of length {nx} they raise "
        f"{errors[0]!r}. Check the length of w, or pass the plant's state as x0=."
    ) from errors[0]


# The whole loop, linearised ----------------------------------------------------------------------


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
    """The spectral radius of plant, estimator, target and regulator, at the matching steady state.

    Below 1, the loop is locally stable and offset-free, and small errors shrink by this factor at
    each sample. A ValueError says why if there is no such steady state, or a constraint is active.
    """
    w = as_vector("w", w)
    loop = Loop(plant, _analysable(controller), r_sp, w, x0, p)
    return loop.radius(loop.match(w), w)


def _analysable(controller: OffsetFreeMPC) -> OffsetFreeMPC:
    if (estimator := describe(controller).estimator) is None:
        kind = type(controller.estimator).__name__
        raise TypeError(f"The controller's estimator must be an MHE or an EKF; got {kind}.")
    if estimator.fixed_d.size:
        raise ValueError("A state-only MHE does not estimate d, so its loop is not offset-free.")
    return controller


class LinearEstimator(NamedTuple):
    """m+ = A m + B (u, y),  (x_hat, d_hat) = C m + D y,  for a memory m."""

    A: Array
    B: Array
    C: Array
    D: Array


def loop_matrix(loop: Loop, steady: SteadyState, w: Array) -> Array:
    """The matrix that moves the deviations of (x_P, u_prev, the estimator's memory) one sample on.

    All noises and errors vanish at the steady state, so no second derivatives enter: each part
    acts as its linear-quadratic counterpart would.
    """
    design, model, n_P = loop.design, loop.design.model, steady.x_plant.size
    nx, nu, d = model.nx, model.nu, join(steady.d, loop.p)
    linear = Linearisation(model, steady.x, steady.u, d, design.all_ranges)
    J = finite(jacobian(partial(loop.plant, w), join(steady.x_plant, steady.u), loop.plant_ranges))
    (A_P, B_P), (C_P, D_P) = (np.split(rows, [n_P], axis=1) for rows in np.split(J, [n_P]))
    facts, xud = loop.described.estimator, join(steady.x, steady.u, steady.d)
    assert facts
    if checks.disagreement(model, facts.noisy.model, xud, design.all_ranges) > checks.SAME_MODEL:
        raise Failure("the estimator's model is not the controller's")
    estimator = linear_estimator(facts, linear, design.current_measurement)

    # The target moves with d as the implicit function theorem says.
    J = jacobian(loop.target_conditions, xud, design.all_ranges)
    target_gain = -loop.solve(J[:, : nx + nu], J[:, nx + nu :], design.ranges.size)

    # The regulator's gain is N Riccati steps back from P_f.
    P_f = terminal_law(design, Target(steady.x, steady.u, steady.y, loop.r_sp, d, True)).P_f
    K = linear.feedback(design.W, P_f, design.N, target_gain, facts.noisy.A_d)

    # Each name below is the matrix that maps the loop's state to that signal.
    x_P, u_prev, memory = np.split(np.eye(n_P + nu + len(estimator.A)), [n_P, n_P + nu])
    x_hat, m_hat = np.split(estimator.C @ memory + estimator.D @ (C_P @ x_P + D_P @ u_prev), [nx])
    u = -K @ np.vstack([x_hat, u_prev, m_hat])
    y = C_P @ x_P + D_P @ (u_prev if design.current_measurement else u)
    memory_next = estimator.A @ memory + estimator.B @ np.vstack([u, y])
    return np.vstack([A_P @ x_P + B_P @ u, u, memory_next])


def linear_estimator(
    estimator: estimators.Description, linear: Linearisation, current: bool
) -> LinearEstimator:
    """The estimator near a steady state, for the joint model s+ = A s + B u, y = C s + D u."""
    noisy, nu = estimator.noisy, linear.B.shape[1]
    if min(rank_margin(linear.M2), linear.detectability(linear.C)) < SINGULAR:
        raise Failure("the model is undetectable")
    # In units of each variable's size, the linear algebra below is well scaled.
    s, y = noisy.ranges.size[:, None], linear.y_size[:, None]
    A, B, C = linear.joint(noisy.A_d)
    system = A * s.T / s, B / s, C * s.T / y, linear.D / y, noisy.Q / s / s.T, noisy.Rv / y / y.T

    if estimator.window:
        if linear.observability(estimator.window, noisy.A_d) < SINGULAR:
            raise Failure("the MHE's window does not determine the state")
        scaled = _linear_mhe(*system, estimator.window, current)
    elif _excitation(estimator, linear) < SINGULAR:
        raise Failure("no noise reaches an unstable or integrating mode, so the EKF ignores it")
    else:
        scaled = _steady_kalman_filter(*system, current)
    return LinearEstimator(
        scaled.A, scaled.B / join(np.ones(nu), y[:, 0]), s * scaled.C, s * scaled.D / y.T
    )


def _excitation(estimator: estimators.Description, linear: Linearisation) -> float:
    """Hautus's test of whether the filter's gain becomes the steady one that makes it stable.

    A mode that neither Q nor P0 reaches gets no gain. On the unit circle, P0's share dies away.
    """
    A, Q, P0, margins = linear.joint(estimator.noisy.A_d)[0], estimator.noisy.Q, estimator.P0, [1.0]
    for pole in np.linalg.eigvals(A) if _semidefinite(Q) else ():
        if abs(pole) > 1 - 1e-6:
            M = A - pole * np.eye(len(A))
            M[np.diag(np.abs(M.diagonal()) < 1e-6)] = 0  # or scaling would make rank of rounding
            noise = Q + P0 if P0 is not None and abs(pole) > 1 + 1e-6 else Q
            margins.append(rank_margin(join(M, noise).T))
    return min(margins)


def _semidefinite(Q: Array) -> bool:
    return root(Q).shape[1] < len(Q)


def _steady_kalman_filter(
    A: Array, B: Array, C: Array, D: Array, Q: Array, Rv: Array, current: bool
) -> LinearEstimator:
    """What the EKF and the MHE with a prior settle into. The memory is the predicted estimate."""
    _, L = steady_kalman(A, C, Q, Rv)
    L_now = L * current
    return LinearEstimator(
        A - A @ L @ C, join(B - A @ L @ D, A @ L), np.eye(len(A)) - L_now @ C, L_now
    )


def _linear_mhe(
    A: Array, B: Array, C: Array, D: Array, Q: Array, Rv: Array, T: int, current: bool
) -> LinearEstimator:
    """Without a prior the estimate is a weighted sum of the last T pairs (u, y): the memory."""
    (n, nu), ny, m = B.shape, len(C), T + current
    I_n, I_y, kron, eye = np.eye(n), np.eye(ny), sparse.kron, sparse.eye
    # The noises are (w, v) = J s + E data, for the states s(0..T) and the pairs (u, y)(0..T).
    now, after, measured = eye(T, T + 1), eye(T, T + 1, 1), eye(m, T + 1)
    J = sparse.vstack([kron(after, I_n) - kron(now, A), kron(measured, -C)])
    E = sparse.vstack([kron(now, join(-B, np.zeros(ny))), kron(measured, join(-D, I_y))])
    W = sparse.block_diag([kron(eye(T), inverse(Q)), kron(eye(m), inverse(Rv))])
    last = np.eye((T + 1) * n, n, -T * n)
    gain = -(E.T @ (W @ (J @ splu((J.T @ W @ J).tocsc()).solve(last)))).T
    size = T * (nu + ny)
    shift, newest = np.eye(size, k=nu + ny), np.eye(size, nu + ny, nu + ny - size)
    return LinearEstimator(shift, newest, gain[:, :size], gain[:, -ny:])


# How wrong may the model be? ---------------------------------------------------------------------


class Margin(NamedTuple):
    """The interval of t, and what ends it on each side.

    A reason is "instability", "saturated input", "disturbance bound", "state bound",
    "soft constraint", "no steady state", "singular design" or "search limit".
    """

    low: float
    high: float
    low_reason: str
    high_reason: str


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
    """The interval of t around 0, up to `limit`, where w + t * direction is stable and offset-free.

    This is a local result: it says that a loop near its steady state stays there, not that it gets
    there from afar. The search goes outward in steps of half the distance covered, and then
    bisects to four digits, so it can miss a narrow band of instability.
    """
    w, limit = as_vector("w", w), as_positive("limit", limit)
    direction = as_vector("direction", direction, w.size)
    if not direction.any():
        raise ValueError("direction must have a nonzero entry; got all zeros.")
    loop = Loop(plant, _analysable(controller), r_sp, w, x0, p)
    start = loop.match(w)
    if (radius := loop.radius(start, w)) >= 1:
        raise ValueError(f"The loop must be stable at w = {w}; got a radius of {radius:.4f}.")

    def edge(sign: int) -> tuple[float, str]:
        good, bad, v, reason = 0.0, np.inf, start, "search limit"
        while good < limit and bad - good > 1e-4 * good + 1e-10 * limit:
            t = min(max(1.5 * good, 1e-4 * limit), limit) if bad == np.inf else (good + bad) / 2
            w_t = w + sign * t * direction
            try:
                v_t = loop.match(w_t, v)
                if loop.radius(v_t, w_t) < 1:
                    good, v = t, v_t
                else:
                    bad, reason = t, "instability"
            except Obstacle as obstacle:
                bad, reason = t, obstacle.kind
        return sign * good, reason

    (low, low_reason), (high, high_reason) = edge(-1), edge(+1)
    return Margin(low, high, low_reason, high_reason)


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
    """`spectral_radius` for each vector along the last axis of `w`; NaN where it does not apply.

    `workers` is a map-like function, such as a pool's `map`, or a number of processes. Other
    processes need functions that can be pickled, which lambdas cannot.
    """
    w = as_floats("w", w)
    if w.ndim < 2:
        raise ValueError(f"w must hold vectors along its last axis; got shape {w.shape}.")
    rows = as_list("w", w.reshape(-1, w.shape[-1]), w.shape[-1])
    loop = Loop(plant, _analysable(controller), r_sp, rows[0], x0, p)
    return np.reshape(_sweep(partial(_radius_or_nan, loop), rows, workers), w.shape[:-1])


@quietly
def _radius_or_nan(loop: Loop, w: Array) -> float:
    try:
        return loop.radius(loop.match(w), w)
    except Obstacle:
        return np.nan


def _sweep(function: Callable[[Any], Any], items: Iterable[Any], workers: Workers) -> list[Any]:
    if callable(workers):
        return list(workers(function, items))
    if workers == 1:
        return list(map(function, items))
    with ProcessPoolExecutor(None if workers == -1 else as_count("workers", workers)) as pool:
        return list(pool.map(function, items))


# The conditions of the theory --------------------------------------------------------------------

# For each line of a report: the condition, what its number is, and the usual remedy.
CONDITIONS = {
    "rk4": ("RK4 is stable", "growth in a step", "give from_ode more substeps"),
    "model": (
        "The estimator has the same model", "relative difference", "build both on the same model",
    ),
    "target": ("The target exists (Assumptions 3, 7)", "points without one", "move the setpoint"),
    "room": ("It has room to its limits", "least relative room", "move r_sp or u_sp"),
    "M1": (
        "M1 has full row rank (Lemma 1)", "rank margin",
        "choose references that steady inputs can move independently",
    ),
    "M2": (
        "M2 is invertible (Lemma 2)", "rank margin",
        "put the disturbances elsewhere; see Model.with_disturbances(at=)",
    ),
    "stabilisable": (
        "(A, B) is stabilisable", "rank margin", "add an input that reaches the unstable state",
    ),
    "detectable": (
        "(A, C) is detectable", "rank margin", "measure the unstable or integrating state",
    ),
    "cost": (
        "(A, Q) is detectable (Assumption 5)", "rank margin",
        "weigh the unstable or integrating state in Q",
    ),
    "periods": ("Each period shows in y", "rank margin", "take it out of periods="),
    "noise": (
        "Noise reaches each unstable mode", "rank margin",
        "give that state or disturbance a variance in Qw or Qd",
    ),
    "window": ("The MHE's window determines (x, d)", "rank margin", "give the MHE P0"),
    "terminal": (
        "Assumption 4 holds in the terminal set", "largest level / c_f",
        "take terminal_level from sampled_level",
    ),
    "matching": (
        "Plant and model match (Assumption 8)", "least relative room", "correct the model",
    ),
    "stable": (
        "The loop is locally stable", "spectral radius",
        "detune (raise R or S, lower Qd), or correct the model",
    ),
}  # fmt: skip

WIDEN = {
    "saturated input": "widen u_bounds",
    "state bound": "widen x_bounds",
    "soft constraint": "widen the soft constraint",
    "disturbance bound": "widen d_bounds",
}


class Condition(NamedTuple):
    """A line of a `Report`, with its worst `number`.

    `holds` is None if it failed nowhere but could not be tested everywhere; `remedy` then says why.
    """

    text: str
    measure: str
    number: float
    holds: bool | None
    remedy: str


@dataclass(frozen=True)
class Report:
    """The result of `check`: `conditions` by their keys, and `notes`. It prints as a table."""

    conditions: dict[str, Condition]
    points: int
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether every condition was tested and holds."""
        return all(condition.holds for condition in self.conditions.values())

    def __str__(self) -> str:
        lines = []
        for text, measure, number, holds, remedy in self.conditions.values():
            verdict = (
                "holds" if holds else f"{'not tested' if holds is None else 'FAILS'}: {remedy}"
            )
            lines.append(f"{text:<39} {measure:>19} = {number:<9.4g} {verdict}")
        return "\n".join([
            *lines,
            f"Sampled, not proved: {self.points} operating point(s), 2000 states about each.",
            "Not checked: Assumption 6 (estimator stability), which is unproved for the MHE.",
            *self.notes,
        ])  # fmt: skip


MOVING = (
    "Theorems 4 to 6 do not apply: they hold d constant over the horizon, and with ramp= or "
    "periods= it moves. The spectral radius does apply."
)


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
    """Test the paper's conditions at every listed setpoint and model disturbance d.

    Without `disturbances`, d is the current estimate. With a `plant` and its `w`, the matching
    steady state and the loop's stability are tested at each setpoint as well.
    """
    points = operating_points(controller, setpoints, disturbances)
    found = _sweep(partial(_check_design, controller, p), points, workers)
    places = [f"r_sp = {r_sp}, d = {d}" for r_sp, d in points]
    if plant is not None:
        distinct = list({r_sp.tobytes(): r_sp for r_sp, _ in points}.values())
        at_plant = partial(_check_plant, plant, controller, as_vector("w", w), x0, p)
        found += _sweep(at_plant, distinct, workers)
        places += [f"r_sp = {r_sp}" for r_sp in distinct]

    lines: dict[str, list[tuple[Finding, str]]] = {key: [] for key in CONDITIONS}
    for findings, place in zip(found, places, strict=True):
        for key, finding in findings.items():
            lines[key].append((finding, place))
    conditions = {key: _worst(key, some) for key, some in lines.items() if some}
    facts = describe(controller).estimator
    return Report(conditions, len(points), (MOVING,) if facts and _moves(facts) else ())


def _moves(estimator: estimators.Description) -> bool:
    return len(estimator.noisy.A_d) > estimator.noisy.model.nd


class Finding(NamedTuple):
    """A condition at one point. Without a `remedy` of its own, the usual one applies."""

    number: float
    holds: bool | None
    remedy: str = ""


def _worst(key: str, lines: list[tuple[Finding, str]]) -> Condition:
    """One line for all the points: the worst failure, and the first point that went untested."""
    (text, measure, usual), remarks = CONDITIONS[key], []
    sign = -1 if key in ("rk4", "model", "target", "stable") else 1  # there, less is better
    tested = [line for line in lines if line[0].holds is not None]
    skipped = [line for line in lines if line[0].holds is None]
    worst, place = min(tested or skipped, key=lambda line: (line[0].holds, sign * line[0].number))
    if tested and not worst.holds:
        remarks.append((worst.remedy or usual) + f" (at {place})" * (len(lines) > 1))
    if skipped:
        share = f" (at {len(skipped)} of {len(lines)} points, first {skipped[0][1]})"
        why = "also not tested: " * bool(remarks) + skipped[0][0].remedy
        remarks.append(why + share * (len(lines) > 1))
    number = sum(line[0].number for line in tested) if tested and key == "target" else worst.number
    holds = False if tested and not worst.holds else None if skipped else True
    return Condition(text, measure, float(number), holds, "; ".join(remarks) or usual)


@quietly
def _check_design(controller: OffsetFreeMPC, p: Any, point: Any) -> dict[str, Finding]:
    """Every condition that applies to this design, at one (r_sp, d)."""
    (design, facts, u, last_p), model, (r_sp, d) = describe(controller), controller.model, point
    d_p = join(d, last_p if p is None else as_vector("p", p))
    try:
        target = controller.solve_target(r_sp, d, p=p)
        x, u = target.x, target.u
    except RuntimeError:  # the next two tests may say why
        target, x = None, as_vector("x", controller.estimator.x)

    found, unstable = {}, checks.unstable_rk4(model, x, u, d_p).rpartition(": ")[2]
    if growth := checks.rk4_growth(model, x, u, d_p):
        found["rk4"] = Finding(growth, not unstable, unstable)
    keys = ["target", "room", "M1", "M2", "stabilisable", "detectable", "cost", "terminal"]
    if facts:
        gap = checks.disagreement(model, facts.noisy.model, join(x, u, d), design.all_ranges)
        found["model"] = Finding(gap, gap <= checks.SAME_MODEL)
        keys += ["window"] * bool(facts.window) + ["periods"] * bool(facts.periods)
        keys += ["noise"] * _semidefinite(facts.noisy.Q)

    why = "RK4 is unstable" if unstable else "the model is not finite near the target"
    if target and not unstable:
        room, limit = _room(design, x, u, d_p)
        widen = f", or {WIDEN[limit]}" if limit else ""
        found["target"] = Finding(not target.reachable, target.reachable, f"move r_sp or d{widen}")
        found["room"] = Finding(room, not limit, f"move r_sp or u_sp{widen}" if model.nr else ZONE)
        with suppress(Failure):
            found.update(_ranks(design, facts, Linearisation(model, x, u, d_p, design.all_ranges)))
            found["terminal"] = _terminal(controller, design, target, limit)
    elif not unstable:
        found["target"] = Finding(1, False, "keep r_sp and d to where the model is finite")
    return dict.fromkeys(keys, Finding(np.nan, None, why)) | found


def _ranks(
    design: Design, facts: estimators.Description | None, linear: Linearisation
) -> Iterator[tuple[str, Finding]]:
    """The conditions of Section 7, and those that the estimator adds."""
    model, noise = design.model, 10 * design.ranges.precision ** (2 / 3)  # of a derivative

    def rank(margin: float, remedy: str = "") -> Finding:
        if SINGULAR < margin < noise:
            return Finding(margin, None, "the model's rounding hides the rank; use float64")
        return Finding(margin, margin > SINGULAR, remedy)

    seen, M2 = linear.detectability(linear.C), rank_margin(linear.M2)
    yield "M1", rank(rank_margin(linear.M1.T))
    if facts and facts.fixed_d.size:
        yield "M2", rank(0, "estimate d: drop state_only")
    elif model.nd < model.ny:
        yield "M2", rank(0, "estimate one disturbance for each measurement")
    else:
        yield "M2", rank(M2)
    yield "stabilisable", rank(linear.stabilisability())
    yield "detectable", rank(seen)
    yield "cost", rank(linear.detectability(design.Q))
    if not facts:
        return
    if facts.periods:
        shows, period = min((linear.visibility(period), period) for period in facts.periods)
        yield "periods", rank(shows, f"take {period:g} out of periods=, or put d elsewhere")
        seen = min(seen, shows)
    if _semidefinite(facts.noisy.Q):
        yield "noise", rank(_excitation(facts, linear))
    if facts.window:
        window = facts.window, facts.noisy.A_d
        hidden = "first make the model detectable, as above" * (min(seen, M2) < SINGULAR)
        remedy = hidden or checks.short_window(linear, *window)
        yield "window", rank(linear.observability(*window), remedy)


def _terminal(controller: OffsetFreeMPC, design: Design, target: Target, limit: str) -> Finding:
    """The largest level at which the controller's own law meets Assumption 4, beside its c_f."""
    free = replace(design, level=None)
    try:
        law, cap = controller.terminal_ingredients(target), terminal_law(free, target).c_f
    except (RuntimeError, Failure):
        return Finding(0, False, "there is no stabilising law: see (A, B) and (A, Q) above")
    largest = largest_level(free, target, replace(law, c_f=cap))
    if largest > 0:
        ratio = 0 if law.c_f == 0 else 1 if largest == law.c_f else largest / law.c_f
        return Finding(ratio, ratio > 1 - 1e-9, f"set terminal_level to less than {largest:.3g}")
    if cap > 0:
        return Finding(0, False, "weigh every state in Q, and make the model smooth at the target")
    if limit == "soft constraint" and target.reachable:
        return Finding(0, False, "give the soft constraint a back-off (Example 2)")
    return Finding(0, False, "move the target off its limit")


@quietly
def _check_plant(
    plant: Plant, controller: OffsetFreeMPC, w: Array, x0: Any, p: Any, r_sp: Array
) -> dict[str, Finding]:
    try:
        loop = Loop(plant, controller, r_sp, w, x0, p)
        v = loop.match(w)
    except Obstacle as obstacle:
        stable = Finding(np.nan, None, "there is no matching steady state")
        return {"matching": Finding(-np.inf, False, obstacle.args[1]), "stable": stable}
    (room, limit), facts = loop.room(v), loop.described.estimator
    remedy = f"{WIDEN.get(limit)}, or correct the model" if r_sp.size else ZONE
    if limit:
        stable = Finding(np.nan, None, f"a limit is active ({limit})")
    elif not facts or facts.fixed_d.size:
        stable = Finding(np.nan, None, "it takes an MHE or an EKF that estimates d")
    else:
        short = facts.window and _moves(facts)  # which extrapolates a slope or a sinusoid wildly
        cure = "give the MHE P0 or a longer horizon, or " * bool(short) + CONDITIONS["stable"][2]
        try:
            stable = Finding(radius := loop.radius(v, w), radius < 1, cure)
        except Obstacle as obstacle:
            stable = Finding(np.nan, None, obstacle.args[1].removesuffix("; see `check`"))
    return {"matching": Finding(room, not limit, remedy), "stable": stable}


# Appendix D's terminal level ---------------------------------------------------------------------


@quietly
def appendix_d_level(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None = None,
    *,
    c_x: float | None = None,
    p: ArrayLike | None = None,
) -> float:
    """The level of Appendix D, corrected; smaller than `ofmpc.sampled_level`, and tied to units.

        c_f = min eig(P_f) s^2,   where s is the positive root of  c - a s - b s^2

    `c_x` bounds sum_i |Hessian of f_i|. With a true bound the level is proved at the listed
    targets. By default it is sampled over their terminal sets.
    """
    targets = reachable_targets(controller, setpoints, disturbances, p)
    design = replace(describe(controller).design, level=None)
    with raising():
        laws = [terminal_law(design, target) for target in targets]
        if c_x is None:
            c_x = max(map(partial(_curvature, design), targets, laws))
        else:
            c_x = as_positive("c_x", c_x)
    levels = []
    for target, law in zip(targets, laws, strict=True):
        # The Hessians are in (x, u), and |(dx, du)|^2 <= (1 + |K|^2) |dx|^2.
        remainder = c_x * (1 + np.linalg.norm(law.K, 2) ** 2)
        a, b, c, least = taylor_terms(design, target, law, remainder)
        s = 2 * c / (a + np.sqrt(a**2 + 4 * b * c))
        levels.append(min(least * s**2 if least * c > 0 else 0, law.c_f))
    return float(min(levels))


def taylor_terms(
    design: Design, target: Target, law: Terminal, c_x: float
) -> tuple[float, float, float, float]:
    """Appendix D's a, b and c, and the least eigenvalue of P_f.

    V_f(z+) - V_f(z) + l  <=  -c |dz|^2 + a |dz|^3 + b |dz|^4
    """
    n = len(law.P_f) if design.S.any() else design.model.nx  # without S, z is x alone
    closed = np.vstack([np.eye(len(law.P_f)), -law.K])[:, :n]
    A_K = design.linearise(target.x, target.u, target.d)[0][:n] @ closed
    P_f, Q_K = law.P_f[:n, :n], closed.T @ design.W @ closed
    a = 2 * c_x * np.linalg.norm(A_K.T @ P_f, 2)
    b = c_x**2 * np.linalg.norm(P_f, 2)
    c, least = (max(np.linalg.eigvalsh(M)[0], 0) for M in (Q_K, P_f))
    return float(a), float(b), c, least


def _curvature(design: Design, target: Target, law: Terminal) -> float:
    """c_x: the largest sum of the norms of the Hessians of f, on the sampled terminal set."""
    nx = design.model.nx
    level = largest_level(design, target, law)
    dz = np.sqrt(level if level < np.inf else 1) * unit_set(law.P_f, law.K, design.W, 200)
    points = design.ranges.clip(join(target.x + dz[:, :nx], target.u - dz @ law.K.T))
    wide = replace(design.ranges, size=20 * design.ranges.size)  # second differences need room

    def slopes(xu: Array) -> Array:
        J = jacobian(lambda v: design.model.step(v[..., :nx], v[..., nx:], target.d), xu, wide)
        return J.reshape(*xu.shape[:-1], -1)

    hessians = finite(jacobian(slopes, points, wide)).reshape(len(points), nx, points.shape[1], -1)
    return float(np.linalg.norm(hessians, 2, axis=(2, 3)).sum(axis=1).max())


# The theorems, on a run --------------------------------------------------------------------------


def cost_decrease(run: Run) -> tuple[Array, Array]:
    """V_N(k) - V_N(k+1), and the stage cost l(k), for each sample but the last.

    Theorem 4: with an exact model and estimate, and a constant setpoint and d, the first is at
    least the second. Under mismatch it falls short by an amount that vanishes with the `noises`.
    """
    as_instance("run", run, Run)
    return -np.diff(run.cost), run.stage_cost[:-1].copy()


@quietly
def noises(plant: Plant, controller: OffsetFreeMPC, run: Run) -> tuple[Array, Array, Array]:
    """(w, w_d, v) of Section 6.2, for each sample but the last: the mismatch, seen as noise.

        w = x+ - f(x, u, d_s),    w_d = d_s+ - d_s,    v = y - h(x, u, d_s)

    where x = x_P - (x_Ps - x_s), with the matching steady state for each sample's setpoint and w.
    They vanish as the loop settles, although the model stays wrong.
    """
    as_instance("run", run, Run)
    as_instance("controller", controller, OffsetFreeMPC)
    model = controller.model
    if run.x.shape[1] != model.nx:
        raise ValueError(f"The plant must have the model's nx = {model.nx}; got {run.x.shape[1]}.")
    steady = intended(plant, controller, run)
    x, d = run.x - (steady.x_plant - steady.x), join(steady.d, run.p)
    w = x[1:] - model.step(x, run.u, d)[:-1]
    return w, np.diff(steady.d, axis=0), (run.y - model.output(x, run.u, d))[:-1]


def intended(plant: Plant, controller: OffsetFreeMPC, run: Run) -> SteadyState:
    """The matching steady state at each sample of a run, with time first; NaN where none is."""
    found: dict[bytes, Array] = {}
    rows: list[Array] = []
    sizes = [a.shape[1] for a in (run.x, run.x_hat, run.u, run.d_hat, run.y)]
    for r_sp, w, p, x in zip(run.r_sp, run.w, run.p, run.x, strict=True):
        key = join(r_sp, w, p).tobytes()
        if key not in found:
            found[key] = np.full(sum(sizes), np.nan)
            guess = rows[-1][: x.size] if rows and np.isfinite(rows[-1]).all() else None
            with suppress(Obstacle):
                steady = matching_steady_state(plant, controller, r_sp, w, x0=guess, p=p)
                found[key] = join(*vars(steady).values())
        rows.append(found[key])
    return SteadyState(*np.split(np.array(rows), np.cumsum(sizes)[:-1], axis=1))
