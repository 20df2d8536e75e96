"""How the problems are solved. The problems themselves stand in `ofmpc` and `estimators`.

    `slsqp`           SciPy's SLSQP, with a verdict that can be trusted
    `solve_sstp`      the target problem, by SLSQP; `lexicographic_relaxation` if it is infeasible
    `shoot`           the regulator, by single shooting and SLSQP
    `largest_level`   the largest ellipsoid in which a condition holds
    `gauss_newton`    the MHE: least squares along a chain of states, within bounds

Each takes its problem as a function or by a small protocol. None decides what to do if a problem
has no solution: it says so, and leaves that to its caller.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas, lapack, null_space
from scipy.optimize import lsq_linear, minimize

from _numerics import (
    TINY,
    Array,
    Batched,
    Failure,
    Inequalities,
    Mask,
    Ranges,
    finite,
    inverse_root,
    join,
    linearise,
    plain_jacobian,
    riccati_step,
    semi_axes,
    squared,
)

ARMIJO = 0.1  # a step must gain this share of what its slope promised, or it is halved


def is_late(deadline: float) -> bool:
    return deadline < np.inf and time.perf_counter() > deadline


# SLSQP ===========================================================================================

STANDING_STILL = 1e-11  # on an infeasible problem, SLSQP takes steps this short to its last one
VIOLATION = 1e3  # a solution may break a constraint by this many tolerances
STATIONARY = 100  # and leave a gradient of this many roots of the tolerance
DIFFERENCE_ERROR = 1e-7  # the share of a gradient that may be an error of the differences
EXACT = 1e-14  # the tolerance for the multipliers' own small problem


class Derivatives(NamedTuple):
    """The derivatives of an `Evaluation`: (n,), (equalities, n) and (inequalities, n)."""

    cost: Array
    zero: Array
    positive: Array


class Evaluation(NamedTuple):
    """At one point: the cost, what must be zero, what must not be negative, and their slopes."""

    cost: float
    zero: Array
    positive: Array
    derivatives: Callable[[], Derivatives]  # called only where they are needed

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.cost + self.zero.sum() + self.positive.sum()))


class _Stop(Exception):
    """Ends a run of SLSQP at the point that it has reached."""


def slsqp(
    evaluate: Callable[[Array], Evaluation],
    start: Array,
    *,
    tolerance: float,
    iterations: int,
    deadline: float = np.inf,
) -> tuple[Array, bool]:
    """Minimise a well-scaled problem. Returns the last point, and whether it is a solution.

    SLSQP's tolerance is absolute, and it starts from the identity as its Hessian, so the caller
    must scale to suit. Its exit code proves nothing either way: the verdict is `_is_optimal`'s.
    """
    reached = start + np.inf  # the last iterate. There is none yet.

    @lru_cache(maxsize=1)  # SLSQP asks about each point several times
    def remembered(point: bytes) -> Evaluation:
        found = evaluate(np.frombuffer(point))
        return found._replace(derivatives=cache(found.derivatives))

    def at(v: Array) -> Evaluation:
        return remembered(v.tobytes())

    def cost(v: Array) -> float:
        return at(v).cost if at(v).is_finite() else np.inf  # SLSQP backs off from inf, but not NaN

    def gradient(v: Array) -> Array:
        """SLSQP asks for this once at each iterate, so here is the place to stop it."""
        nonlocal reached
        step = np.abs(v - reached).max()
        reached = v.copy()
        if step < STANDING_STILL or is_late(deadline):
            raise _Stop
        if _is_plainly_optimal(at(v), tolerance):
            raise _Stop  # SLSQP would stop too, but only after another quadratic program
        return at(v).derivatives().cost.copy()

    constraints = []
    if at(start).zero.size:
        zero = {"fun": lambda v: at(v).zero, "jac": lambda v: at(v).derivatives().zero}
        constraints.append({"type": "eq", **zero})
    if at(start).positive.size:
        positive = {"fun": lambda v: at(v).positive, "jac": lambda v: at(v).derivatives().positive}
        constraints.append({"type": "ineq", **positive})
    options = {"ftol": tolerance, "maxiter": iterations}

    try:
        with suppress(_Stop):
            reached = minimize(
                cost, start, jac=gradient, method="SLSQP", constraints=constraints, options=options
            ).x
        if at(finite(reached)).is_finite():
            return reached, _is_optimal(at(reached), tolerance)
    except Failure:  # the model has no derivatives there, or `evaluate` gave up
        pass
    return start, False


def _is_plainly_optimal(point: Evaluation, tolerance: float) -> bool:
    """Whether the point is feasible, and either the equalities fix it or the cost is flat there."""
    if np.abs(point.zero).sum() > tolerance or not np.all(point.positive >= 0):
        return False
    gradient = point.derivatives().cost
    return point.zero.size == gradient.size or bool(gradient @ gradient < tolerance)


def _is_optimal(point: Evaluation, tolerance: float) -> bool:
    """Karush-Kuhn-Tucker: along the equalities, the gradient is a positive sum of active normals.

    A cost within `tolerance` of its least leaves the point within about the root of that.
    """
    violation = join(np.abs(point.zero), -point.positive).max(initial=0)
    if violation > VIOLATION * tolerance:
        return False
    if _is_plainly_optimal(point, tolerance):
        return True

    near = np.sqrt(tolerance)
    slopes = point.derivatives()
    gradient = finite(slopes.cost)
    normals = finite(slopes.positive)[point.positive < near]
    allowed = STATIONARY * near + DIFFERENCE_ERROR * np.linalg.norm(gradient)
    if point.zero.size:
        _, _, directions = np.linalg.svd(finite(slopes.zero))
        along = directions[point.zero.size :].T
        gradient = gradient @ along
        normals = normals @ along

    unexplained = gradient
    if normals.size and np.linalg.norm(gradient) > allowed:
        # Not `nnls`, which in some releases of SciPy stops short, or touches the warning filters.
        unexplained = lsq_linear(normals.T, gradient, (0, np.inf), method="bvls", tol=EXACT).fun
    return bool(np.linalg.norm(unexplained) <= allowed)


# The target problem ==============================================================================

GOAL_TOLERANCE = 1e-12  # SLSQP's. What a target misses stays in the loop as offset.
GOAL_ITERATIONS = 20  # of SLSQP, in one run
SSTP_RUNS = 8  # the most runs of SLSQP on one problem
MET = 1e4  # a goal is met if it is missed by less than this many tolerances
FAR = 0.1  # after a run that moves a variable by this share of its size, the scaling is stale
NO_PROGRESS = 1e-6  # after a failed run that moves less, another would do no better
DRIFT_FLOOR = 1e-3  # x+ - x is no more precise than x, so its unit is at least this share of x's
DEPENDENT = 1e3  # an equality with a pivot below this many tolerances repeats the others
FLAT = 1e-14  # a curvature below this share of the total is only rounding
SHORT_STEP = 1e-2  # in sizes. Over such a step, the equalities are as good as linear.
TINY_STEP = 1e-5  # a step this short changes the cost by less than SLSQP can tell
SAME_MISS = 0.999  # two misses are equal if their ratio is above this
NEWTON_STEPS = 20
RANK_CUTOFF = 1e-10  # in a matrix with rows of length 1, a smaller singular value is zero


class TargetTerms(NamedTuple):
    """What is asked of a point z = (x, ...) within its bounds:

        minimise |errors|^2   subject to   drift = 0,   excess <= 0,   offset = 0

    Each field is a vector, or a stack of them. `drift` has one entry for each entry of x, or none.
    """

    cost_residuals: Array
    steady_state_residual: Array
    constraint_violation: Array
    setpoint_error: Array


TargetProblem = Callable[[Array], TargetTerms]  # the goals at a point z, or at each of a stack


class Infeasibility(NamedTuple):
    """By how much a point misses each constraint of its `TargetTerms`, most important first."""

    steady_state_residual: float = 0
    constraint_violation: float = 0
    setpoint_error: float = 0

    def is_less_than(self, other: Infeasibility) -> bool:
        """The first constraint in which the two differ decides."""
        for ours, theirs in zip(self, other, strict=True):
            if min(ours, theirs) < SAME_MISS * max(ours, theirs):
                return ours < theirs
        return False


class TargetSolution(NamedTuple):
    """A target: the point, whether its cost is verified to be least, and what it misses."""

    z: Array
    optimal: bool
    infeasibility: Infeasibility = Infeasibility()

    @property
    def feasible(self) -> bool:
        return not any(self.infeasibility)


def solve_sstp(goals: TargetProblem, z: Array, ranges: Ranges) -> tuple[Array, bool]:
    """Solve the problem as posed, by SLSQP from z. Returns a point, and whether it is a solution.

    A run is scaled for the place where it starts, so one that goes far is followed by another. A
    run that ends where the constraints do not hold is undone.
    """
    if np.all(ranges.low == ranges.high):
        return z, _Tangent(goals, z, ranges).holds_at(z)
    for _ in range(SSTP_RUNS):
        tangent = _Tangent(goals, z, ranges)
        scaled = _ScaledGoals(tangent)
        try:
            end, optimal = scaled.solve()
        except Failure:
            break
        verified = optimal and scaled.sees_every_equality
        if not (verified or tangent.holds_at(end)):
            break
        distance = np.abs((end - z) / tangent.size).max()
        z = end
        if distance < (FAR if optimal else NO_PROGRESS):
            return z, optimal
    return z, False


class _Tangent:
    """`TargetTerms` near a point z: their values, their slopes, and a unit for each constraint.

    A constraint's unit is the size of its terms: how much it would change if each variable moved
    by its size. So the same tolerance serves in any units.
    """

    def __init__(self, goals: TargetProblem, z: Array, ranges: Ranges) -> None:
        self.goals, self.z, self.ranges = goals, z, ranges
        self.size = ranges.scale_at(z)
        self.tolerance = max(GOAL_TOLERANCE, ranges.rounding)

        self.value, self.slope = linearise_sstp(goals, z, ranges)
        unit = TargetTerms(*[np.abs(finite(J)) @ self.size for J in self.slope])
        finite(join(*self.value))
        unit.steady_state_residual[:] += DRIFT_FLOOR * self.size[: unit.steady_state_residual.size]
        self.unit = TargetTerms(*[np.where(terms > 0, terms, 1) for terms in unit])

    def misses(self, value: TargetTerms, share: float) -> TargetTerms:
        """What `value` misses of each constraint, with 0 for less than a `share` of its unit."""
        missed = value._replace(constraint_violation=np.maximum(value.constraint_violation, 0))
        pairs = zip(missed, self.unit, strict=True)
        return TargetTerms(
            *[np.where(np.abs(miss) <= share * unit, 0, miss) for miss, unit in pairs]
        )

    @property
    def met(self) -> float:
        """The share of its unit by which a constraint may be missed, and still count as met."""
        return min(MET * self.tolerance, np.sqrt(self.tolerance))

    def holds_at(self, z: Array) -> bool:
        """Whether the cost is finite at z, and every constraint is met."""
        missed = self.misses(self.goals(z), self.met)
        broken = join(
            missed.steady_state_residual, missed.constraint_violation, missed.setpoint_error
        ).any()
        return bool(np.isfinite(missed.cost_residuals).all() and not broken)


def linearise_sstp(
    goals: TargetProblem, z: Array, ranges: Ranges
) -> tuple[TargetTerms, TargetTerms]:
    """The values (..., m) and the derivatives (..., m, n) of each kind of goal, at z (..., n)."""
    kinds: list[slice] = []

    def joined(points: Array) -> Array:
        values = goals(points)
        end = 0
        for kind in values:
            kinds.append(slice(end, end + kind.shape[-1]))
            end += kind.shape[-1]
        return join(*values)

    value, J = linearise(joined, z, ranges)
    return TargetTerms(*[value[..., kind] for kind in kinds]), TargetTerms(
        *[J[..., kind, :] for kind in kinds]
    )


class _ScaledGoals:
    """`TargetTerms` in variables v that suit SLSQP near a point z0:   z = z0 + to_z v.

    Let Z be the slopes of the equalities and E those of the errors, with each variable in units of
    its size. The singular values of Z split the directions in two:

        across   (n, rank)       these change the equalities
        along    (n, n - rank)   these keep them, and so are free to lower the cost

    SLSQP fails on dependent equalities, so it sees only `rank` independent combinations. Along
    them, the cost's Hessian is about E'E. Those directions are stretched to make it the identity,
    from which SLSQP starts: a weight of 1e9 on one input then does not hide the others.
    """

    def __init__(self, tangent: _Tangent) -> None:
        self.tangent = tangent
        z0, ranges, slope = tangent.z, tangent.ranges, tangent.slope
        self.zero_unit = join(tangent.unit.steady_state_residual, tangent.unit.setpoint_error)
        in_sizes = np.diag(tangent.size)[:, ranges.low < ranges.high]  # a locked variable stays

        Z = (
            np.vstack([slope.steady_state_residual, slope.setpoint_error])
            @ in_sizes
            / self.zero_unit[:, None]
        )
        combinations, pivots, directions = np.linalg.svd(Z)
        rank = int(np.sum(pivots > DEPENDENT * tangent.tolerance))
        self.sees_every_equality = rank == len(Z)
        self.pivots = pivots[:rank]
        self.independent = combinations[:, :rank].T
        across = in_sizes @ directions[:rank].T
        along = in_sizes @ directions[rank:].T

        # An error that stays curves the cost by about |e| |E| more. Allowing for that keeps the
        # steps short.
        E = slope.cost_residuals @ in_sizes
        E_along = slope.cost_residuals @ along
        curvature, axes = np.linalg.eigh(E_along.T @ E_along)
        curvature += 0.1 * (np.abs(tangent.value.cost_residuals) * np.linalg.norm(E, axis=1)).max(
            initial=0
        )
        curved = curvature > FLAT * np.sum(E**2)
        self.cost_unit = curvature[curved].min(initial=np.inf)
        stretch = np.where(curved, curvature / self.cost_unit, 1) ** -0.5
        self.to_z = join(across, along @ axes * stretch)

        below = (ranges.low - z0) / tangent.size
        above = (ranges.high - z0) / tangent.size
        self.bounds = Inequalities.between(below, self.to_z / tangent.size[:, None], above)

    def solve(self) -> tuple[Array, bool]:
        """One run of SLSQP. Returns the point z at which it ends, and whether that is optimal.

        Its first step is known in advance, so it starts with two parts of that taken. A short step
        across the equalities needs no line search. A tiny one along them would be lost in it.
        """
        rank = len(self.pivots)
        here = self.evaluate(np.zeros(self.to_z.shape[1]))
        across = -here.zero / self.pivots
        along = -here.derivatives().cost[rank:]
        start = join(
            np.where(np.abs(across) < SHORT_STEP, across, 0),
            np.where(np.abs(along) < TINY_STEP, along, 0),
        )
        tolerance = self.tangent.tolerance
        v, optimal = slsqp(self.evaluate, start, tolerance=tolerance, iterations=GOAL_ITERATIONS)
        return self.point(v), optimal

    def point(self, v: Array) -> Array:
        return self.tangent.ranges.clip(self.tangent.z + self.to_z @ v)

    def evaluate(self, v: Array) -> Evaluation:
        """What SLSQP sees at v. The cost is counted from its value at z0, to keep its digits."""
        tangent, (G, b) = self.tangent, self.bounds
        value, slope = tangent.value, tangent.slope
        if v.any():
            value, slope = linearise_sstp(tangent.goals, self.point(v), tangent.ranges)

        e, e0 = value.cost_residuals, tangent.value.cost_residuals
        cost = float((e - e0) @ (e + e0) / (2 * self.cost_unit))
        zero = self.independent @ (
            join(value.steady_state_residual, value.setpoint_error) / self.zero_unit
        )
        positive = join(-value.constraint_violation / tangent.unit.constraint_violation, b - G @ v)

        def slopes() -> Derivatives:
            """Those of the three values above."""
            Z = (
                np.vstack([slope.steady_state_residual, slope.setpoint_error])
                / self.zero_unit[:, None]
            )
            C = slope.constraint_violation / tangent.unit.constraint_violation[:, None]
            found = Derivatives(
                cost=finite(e @ slope.cost_residuals) @ self.to_z / self.cost_unit,
                zero=self.independent @ finite(Z) @ self.to_z,
                positive=np.vstack([-finite(C) @ self.to_z, -G]),
            )
            if _looks_infeasible(zero, positive, found, np.sqrt(tangent.tolerance)):
                raise Failure("infeasible")  # SLSQP would wander on for hundreds of calls
            return found

        return Evaluation(cost, zero, positive, slopes)


def _looks_infeasible(zero: Array, positive: Array, slopes: Derivatives, near: float) -> bool:
    """Whether the constraints are broken, and no step meets them even once they are linearised."""
    if join(np.abs(zero), -positive).max(initial=0) <= near:
        return False
    step = -np.linalg.lstsq(slopes.zero, zero, rcond=None)[0]  # it meets the equalities
    after_step = positive + slopes.positive @ step
    if np.all(after_step >= -near):
        return False

    # Seek a further step w along the equalities, and a room s >= 0 in each inequality.
    along = slopes.positive @ null_space(slopes.zero) if zero.size else slopes.positive
    w_and_s = join(-along, np.eye(positive.size))
    least = join(np.full(along.shape[1], -np.inf), np.zeros(positive.size))
    unmet = lsq_linear(w_and_s, after_step, (least, np.inf), method="bvls").fun
    return bool(np.abs(unmet).max() > near)


class RelaxationWeights(NamedTuple):
    """Among misses of one kind, these matrices say which count most: a miss e costs |e W|^2."""

    steady_state_residual: Array
    constraint_violation: Array
    setpoint_error: Array


def lexicographic_relaxation(
    goals: TargetProblem, z: Array, ranges: Ranges, weights: RelaxationWeights
) -> TargetSolution:
    """The point that comes nearest to `TargetTerms` that cannot all be met.

    It solves four problems in turn, each from the solution of the last. What one has to miss is
    conceded, and those after it may miss that much and no more:

        1.  minimise |drift|^2
        2.  minimise |max(0, excess)|^2   keeping the drift
        3.  minimise |offset|^2           keeping the drift and the excess
        4.  minimise |errors|^2           keeping all three

    If nothing is conceded, the fourth is the problem as posed. Only its solution is verified. Each
    search is local, and stays at a start where the miss has no slope: so try several starts.
    """

    # A least square is found only to the root of the tolerance, so a smaller miss is not conceded.
    # As a constraint of the next problem, that goal is then met exactly.
    at = _Tangent(goals, z, ranges)
    near = np.sqrt(at.tolerance)

    def improved(problem: TargetProblem) -> _Tangent:
        z, _ = solve_sstp(problem, at.z, ranges)
        return _Tangent(goals, z, ranges)

    def least_drift(z: Array) -> TargetTerms:
        none = z[..., :0]
        return TargetTerms(
            goals(z).steady_state_residual @ weights.steady_state_residual, none, none, none
        )

    if at.misses(at.value, near).steady_state_residual.any():
        at = improved(least_drift)
    drift = at.misses(at.value, near).steady_state_residual

    def least_excess(z: Array) -> TargetTerms:
        value = goals(z)
        none = z[..., :0]
        return TargetTerms(
            np.maximum(value.constraint_violation, 0) @ weights.constraint_violation,
            value.steady_state_residual - drift,
            none,
            none,
        )

    if at.misses(at.value, near).constraint_violation.any():
        at = improved(least_excess)
    excess = at.misses(at.value, near).constraint_violation

    def least_offset(z: Array) -> TargetTerms:
        value = goals(z)
        errors = value.setpoint_error @ weights.setpoint_error
        return TargetTerms(
            errors,
            value.steady_state_residual - drift,
            value.constraint_violation - excess,
            z[..., :0],
        )

    if at.misses(at.value, near).setpoint_error.any():
        at = improved(least_offset)
    offset = at.misses(at.value, near).setpoint_error

    def least_cost(z: Array) -> TargetTerms:
        value = goals(z)
        return TargetTerms(
            value.cost_residuals,
            value.steady_state_residual - drift,
            value.constraint_violation - excess,
            value.setpoint_error - offset,
        )

    z, optimal = at.z, True
    if np.sum(ranges.low < ranges.high) > drift.size + offset.size:  # there is freedom left
        z, optimal = solve_sstp(least_cost, z, ranges)
    elif not join(drift, excess, offset).any():
        z, _ = solve_sstp(least_cost, z, ranges)

    missed = at.misses(goals(z), at.met)
    infeasibility = Infeasibility(
        steady_state_residual=float(
            np.linalg.norm(missed.steady_state_residual @ weights.steady_state_residual)
        ),
        constraint_violation=float(
            np.linalg.norm(missed.constraint_violation @ weights.constraint_violation)
        ),
        setpoint_error=float(np.linalg.norm(missed.setpoint_error @ weights.setpoint_error)),
    )
    return TargetSolution(z, optimal, infeasibility)


def newton(goals: TargetProblem, z: Array, ranges: Ranges) -> tuple[Array, Mask]:
    """Many problems at once, from the points z (count, n). Returns the points, and which solve.

    Where there are as many equalities as free variables, nothing is left to minimise, and Newton's
    method finds the solution in one stacked call for each step. Any other problem stays unsolved.
    """
    free = ranges.low < ranges.high
    z = z.copy()
    solved = np.zeros(len(z), dtype=bool)
    going = np.ones(len(z), dtype=bool)
    last_length = np.full(len(z), np.inf)

    for _ in range(NEWTON_STEPS):
        value, slope = linearise_sstp(goals, z, ranges)
        residual = join(value.steady_state_residual, value.setpoint_error)
        J = np.concatenate([slope.steady_state_residual, slope.setpoint_error], axis=1)
        step = np.zeros_like(z)
        try:
            step[:, free] = -np.linalg.solve(J[..., free], residual[..., None])[..., 0]
        except np.linalg.LinAlgError:  # the equalities are too few, or dependent
            break

        size = ranges.scale_at(z)
        length = np.abs(step / size).max(axis=1)
        going &= length < last_length  # otherwise it diverges, or a bound is in the way
        last_length = length
        z[going] = ranges.clip(z + step)[going]

        arrived = going & (length < np.sqrt(ranges.precision))  # about its square is left
        rounding = ranges.rounding * (np.abs(slope.constraint_violation) @ size[..., None])[..., 0]
        solved |= arrived & np.all(value.constraint_violation <= rounding, axis=1)
        going &= ~arrived
        if not going.any():
            break
    return z, solved


def sensitivity(slope: TargetTerms, size: Array) -> Array:
    """How the solution z moves with parameters q, if no limit is active: dz = gain dq.

    `slope` has the derivatives in (z, q), and `size` is that of z. To first order the problem is

        minimise |E dz + E_q dq|^2   subject to   M dz + M_q dq = 0
    """
    E, E_q = np.split(slope.cost_residuals, [size.size], axis=1)
    M, M_q = np.split(
        np.vstack([slope.steady_state_residual, slope.setpoint_error]), [size.size], axis=1
    )
    E = E * size
    M = M * size
    row_unit = np.linalg.norm(M, axis=1, keepdims=True) + TINY

    across = -np.linalg.pinv(M / row_unit, RANK_CUTOFF) @ (M_q / row_unit)
    free = null_space(M / row_unit, RANK_CUTOFF)
    along = -free @ np.linalg.pinv(E @ free) @ (E @ across + E_q)
    return size[:, None] * (across + along)


# The regulator ===================================================================================

MAX_SWEEPS = 60  # Riccati sweeps in one descent, each followed by a step or by a run of SLSQP
ITERATIONS_PER_SWEEP = 15  # of SLSQP. By then its variables no longer suit the trajectory.
COST_TOLERANCE = 1e-10  # SLSQP's, as a share of V_N. The inputs are found to about its root.
WORTH_A_STEP = 1e-3  # the share of V_N that a cautious step must promise to gain
STEP_TOLERANCE = 1e-8  # SLSQP's, for the quadratic program of a cautious step
TERMINAL_SLACK = 1e-4  # the share by which V_f may exceed c_f, as SLSQP meets it only so well
UNRESOLVED_V_F = 1e-8  # SLSQP does not notice a terminal cost below this share of V_N
RESOLVED_V_F = 1e-4  # but it does notice this share
SAME_COST = 1e-7  # two plans whose costs differ by less than this share are equally good
SLACK_SLOPE = 4  # see `Shooting`
SWAMPED = 1e3  # a penalty this many times the rest of V_N takes up SLSQP's whole tolerance
FOOTHOLD = 1e-7  # the share of an unavoidable penalty that is added to it, to stay feasible


class Trajectory(NamedTuple):
    """States z (N + 1, n) and inputs u (N, nu), with gains K (N, nu, n) to follow them by:

    near them, apply u(k) - K(k) (z - z(k)).
    """

    z: Array
    u: Array
    K: Array


class StageJacobians(NamedTuple):
    """The derivatives in (z, u), at one stage or at each: of z+, as [A B], and of the penalties."""

    AB: Array
    penalties: Array


class ControlProblem(Protocol):
    """Over the inputs, with dz and du the distances of z and u from the trajectory `steady`:

    minimise     V_N = sum_k (|(dz, du)|^2_W + sum max(0, penalties)) + V_f(dz(N))
    subject to   G (z, u) <= b at each stage,   terminal_constraint(dz(N)) <= 0
    """

    @property
    def steady(self) -> Trajectory: ...
    @property
    def W(self) -> Array: ...
    @property
    def input_limits(self) -> Inequalities: ...
    @property
    def P_f(self) -> Array:
        """Half the Hessian of V_f. It only shapes the solver's variables."""

    @property
    def z_scale(self) -> Array: ...
    @property
    def rounding(self) -> float:
        """The cost of errors that are only rounding."""

    def rollout(self, guide: Trajectory, *, clip: bool) -> Trajectory: ...
    def penalties(self, path: Trajectory) -> Array: ...
    def V_f(self, dz: Array) -> Array: ...
    def terminal_constraint(self, dz: Array) -> Array: ...
    def linearise(self, path: Trajectory) -> StageJacobians: ...


class Costs(NamedTuple):
    """The terms of V_N along a trajectory: (N,), (N, limits) with their signs, and a number."""

    quadratic: Array
    penalties: Array
    V_f: float

    @classmethod
    def of(cls, problem: ControlProblem, path: Trajectory) -> Costs:
        dz = path.z - problem.steady.z
        du = path.u - problem.steady.u
        quadratic = squared(join(dz[:-1], du), problem.W)
        return cls(quadratic, problem.penalties(path), float(problem.V_f(dz[-1])))

    @property
    def stages(self) -> Array:
        return self.quadratic + np.maximum(0, self.penalties).sum(axis=1)

    @property
    def V_N(self) -> float:
        total = float(self.stages.sum()) + self.V_f
        return total if np.isfinite(total) else np.inf


class RegulatorSolution(NamedTuple):
    """A trajectory within the input limits, and "ok" or why it may not be the best."""

    path: Trajectory
    status: str


def shoot(problem: ControlProblem, last: Trajectory | None, deadline: float) -> RegulatorSolution:
    """Minimise V_N without the terminal constraint.

    The warm start is what is left of the `last` plan, followed by the terminal law, as in the proof
    of Theorem 4. If that fails, or there is none, the cold start is the terminal law alone.
    """
    steady = problem.steady
    shots = []
    if last is not None:
        warm_start = _first_finite(problem, [_continued(last, steady)])
        if warm_start is not None:
            shots.append(_descend(problem, warm_start, deadline, warm=True))
            if shots[-1].status in ("ok", "out of time"):
                return shots[-1]

    without_feedback = steady._replace(K=np.zeros_like(steady.K))
    cold_start = _first_finite(problem, [steady, without_feedback])
    if cold_start is not None:
        shots.append(_descend(problem, cold_start, deadline, warm=False))
        if shots[-1].status == "ok":
            return shots[-1]

    if not shots:
        raise Failure("model not finite")
    return min(shots, key=lambda shot: Costs.of(problem, shot.path).V_N)


def _continued(first: Trajectory, then: Trajectory) -> Trajectory:
    """`first` for as long as it lasts, and from there on `then`."""
    n = min(len(first.u), len(then.u))
    pairs = zip(first, then, strict=True)
    return Trajectory(*[np.concatenate([early[:n], late[n:]]) for early, late in pairs])


def _first_finite(problem: ControlProblem, guides: list[Trajectory]) -> Trajectory | None:
    """The rollout of the first guide along which the model can be evaluated."""
    for guide in guides:
        path = problem.rollout(guide, clip=True)
        if Costs.of(problem, path).V_N < np.inf:
            return path
    return None


def _descend(
    problem: ControlProblem, best: Trajectory, deadline: float, *, warm: bool
) -> RegulatorSolution:
    """Improve on `best` until it is optimal. The cost never rises above the start's.

    From afar, SLSQP leaps into whichever local minimum it meets. So unless the start is `warm`,
    cautious steps come first. A warm start from which SLSQP fails was not so near after all.
    """
    for _ in range(MAX_SWEEPS):
        if is_late(deadline):
            return RegulatorSolution(best, "out of time")
        try:
            shooting = Shooting(problem, best)
            nearer = None if warm else shooting.gauss_newton_step()
            if nearer is not None:
                best = nearer
                continue
            path, optimal = shooting.solve(deadline)
        except Failure as failure:
            return RegulatorSolution(best, str(failure))
        if optimal:
            return RegulatorSolution(path, "ok")

        improved = Costs.of(problem, path).V_N < Costs.of(problem, best).V_N
        if is_late(deadline):
            return RegulatorSolution(path if improved else best, "out of time")
        if warm:
            warm = False
        elif improved:
            best = path
        else:
            break
    return RegulatorSolution(best, "not converged")


def reach_terminal_set(
    problem: ControlProblem, free: Trajectory, deadline: float
) -> Trajectory | None:
    """The optimum with the terminal constraint, from the `free` one without it; None if not found.

    Mostly the free optimum ends in the set, and so is the answer. If not, each run of SLSQP starts
    from a better guess of the constraint's multiplier, for as long as z(N) keeps coming nearer.
    """
    distance, radius = _terminal_distance(problem, free)
    if distance <= radius:
        return free

    # A tiny set is reached only to within SLSQP's tolerance and rounding.
    V_N = Costs.of(problem, free).V_N
    unresolved = COST_TOLERANCE * np.sqrt(V_N) + 10 * np.sqrt(problem.rounding)
    inside = radius * np.sqrt(1 + TERMINAL_SLACK) + unresolved
    if distance <= inside:
        return free

    # SLSQP cannot resolve a constraint on so small a part of the cost, as at the CSTR's printed
    # level. A heavier terminal cost gets inside. If V_N is no higher there, that is the optimum.
    V_f = Costs.of(problem, free).V_f
    if radius > 0 and V_f < UNRESOLVED_V_F * V_N:
        with suppress(Failure):
            path, _ = Shooting(problem, free, V_f_factor=RESOLVED_V_F * V_N / V_f).solve(deadline)
            no_dearer = Costs.of(problem, path).V_N <= (1 + SAME_COST) * V_N
            if no_dearer and _terminal_distance(problem, path)[0] <= inside:
                return path

    path, multiplier = free, 1.0
    while radius > 0 and not is_late(deadline):
        multiplier *= max(distance / radius, 1)  # m times the terminal cost shrinks dz(N) m times
        try:
            path, optimal = Shooting(problem, path, multiplier=multiplier).solve(deadline)
        except Failure:
            break
        before = distance
        distance, _ = _terminal_distance(problem, path)
        if optimal and distance <= inside:
            return path

        much_nearer = distance < 0.9 * before
        just_arrived = distance < 1.05 * radius <= before
        if not (much_nearer or just_arrived):
            break
    return None


def _terminal_distance(problem: ControlProblem, path: Trajectory) -> tuple[float, float]:
    """The terminal constraint as distance <= radius. For V_f <= c_f these are the two roots.

    In that form it is nearly linear in z(N), which suits SLSQP.
    """
    dz = path.z[-1] - problem.steady.z[-1]
    room = -problem.terminal_constraint(np.zeros_like(dz))
    if room == np.inf:
        return 0.0, np.inf
    used = problem.terminal_constraint(dz) + room
    return float(np.sqrt(np.maximum(used, 0))), float(np.sqrt(room))


class _Terms(NamedTuple):
    """What `Shooting` needs along a trajectory, or the derivatives of that in v."""

    smooth: Array  # V_N without the penalties
    limits: Array  # the hard constraints of all stages, each <= 0
    penalties: Array  # those of all stages, with their signs


class Shooting:
    """A `ControlProblem`, in variables that suit SLSQP near a trajectory `base`.

    The variables. On an unstable plant the raw inputs are hopeless: over the CSTR's horizon, a
    change in the first input grows by 2e10. So linearise along the base, and sweep the Riccati
    equation back from P_f. That gives gains K(k), and completes the square in the cost:

        V_N  =  a constant  +  a linear term  +  sum_k |du(k) + K(k) dz(k)|^2_H(k)

    where dz and du are changes from the base. SLSQP chooses v (N, nu), in

        du(k) = -K(k) dz(k) + to_u(k) v(k),    where    to_u(k)' H(k) to_u(k) = I scale / 2

    The feedback keeps each rollout tame. And the Hessian of V_N / scale in v is nearly the
    identity, from which SLSQP starts, so its first step is a Gauss-Newton step. Every sequence of
    inputs has exactly one v, so the optimum is unchanged.

    The penalties. max(0, penalty) has a kink, so each becomes a slack variable s, after the v:

        minimise  (smooth part of V_N) / scale + SLACK_SLOPE sum(s)
        where     s >= 0   and   s >= penalty / (SLACK_SLOPE scale)

    A slack has no curvature, but SLSQP starts by giving it one of 1. The slope makes that count
    for little. A much steeper one would cost SLSQP's quadratic programs their precision.

    With a `multiplier`, the terminal constraint is imposed too. The sweep then starts from that
    multiple of P_f, as the Hessian of the Lagrangian does. `V_f_factor` multiplies the terminal
    cost itself. Penalties count only beyond what is `unavoidable`: see `solve`.
    """

    def __init__(
        self,
        problem: ControlProblem,
        base: Trajectory,
        *,
        multiplier: float = 0,
        V_f_factor: float = 1,
        unavoidable: Array | None = None,
    ) -> None:
        self.problem, self.multiplier, self.unavoidable = problem, multiplier, unavoidable
        self.V_f_factor = V_f_factor
        stage_jacobians = problem.linearise(base)

        N, nu = base.u.shape
        K = np.empty_like(base.K)
        H = np.empty((N, nu, nu))
        P = max(multiplier, V_f_factor) * problem.P_f
        W = problem.W
        for k in reversed(range(N)):
            P, K[k], H[k] = riccati_step(stage_jacobians.AB[k], W, P)
        self.base = Trajectory(base.z, base.u, finite(K))

        # SLSQP's tolerance is absolute, so the cost is divided by its value at the base.
        self.at_base = self._terms(self.base)
        penalty = np.maximum(self.at_base.penalties, 0).sum()
        self.scale = float(self.at_base.smooth + penalty + problem.rounding)
        self.tolerance = COST_TOLERANCE + np.sqrt(problem.rounding / self.scale)
        self.to_u = inverse_root(2 * H / self.scale)
        self.slopes_at_base = self._term_slopes(self.base, stage_jacobians)

        # With a unit Hessian, a step of length t changes the cost by at least t^2 / 2 - slope t,
        # less the penalties that it may remove. So the optimum lies within `reach`, which has half
        # as much again to spare. Leaving out the constraints beyond it saves most of SLSQP's work.
        slope = np.linalg.norm(self.slopes_at_base.smooth) / self.scale
        reach = 1.5 * (slope + np.sqrt(slope**2 + 2 * penalty / self.scale))
        if multiplier:
            reach = 1 / TINY  # to meet the terminal constraint, the cost must rise
        limit_slopes = np.linalg.norm(self.slopes_at_base.limits, axis=1)
        penalty_slopes = np.linalg.norm(self.slopes_at_base.penalties, axis=1)
        self.near_limits = self.at_base.limits + reach * limit_slopes >= 0
        self.near_penalties = self.at_base.penalties + reach * penalty_slopes >= 0

        # Each constraint is divided by the length of its gradient.
        self.slack_unit = SLACK_SLOPE * self.scale
        self.limit_unit = limit_slopes[self.near_limits]
        self.penalty_unit = np.hypot(penalty_slopes[self.near_penalties], self.slack_unit)

        slacks = np.maximum(self.at_base.penalties[self.near_penalties], 0) / self.slack_unit
        self.start = join(np.zeros(N * nu), slacks)

    def solve(self, deadline: float) -> tuple[Trajectory, bool]:
        """The trajectory that SLSQP ends on, within the limits, and whether it is optimal."""
        paths: dict[bytes, Trajectory] = {}

        def evaluate(variables: Array) -> Evaluation:
            path = paths[variables.tobytes()] = self.path(variables)
            return self.evaluate(variables, path)

        end, optimal = slsqp(
            evaluate,
            self.start,
            tolerance=self.tolerance,
            iterations=ITERATIONS_PER_SWEEP,
            deadline=deadline,
        )
        path = paths[end.tobytes()]
        terms = self._terms(path)
        left_out = join(terms.limits[~self.near_limits], terms.penalties[~self.near_penalties])
        if not (optimal and np.all(left_out <= 0)):
            return self.problem.rollout(path, clip=True), False

        # If a heavy penalty cannot be avoided, the tolerance was a share of it, and too coarse for
        # the rest of the cost. That penalty is now least, so solve again without counting it.
        heavy = terms.penalties > terms.smooth
        swamped = self.scale > SWAMPED * (terms.smooth + self.problem.rounding)
        if swamped and np.any(terms.penalties > 0) and self.unavoidable is None:
            unavoidable = np.where(heavy, (1 + FOOTHOLD) * terms.penalties, 0)
            rest = Shooting(
                self.problem,
                path,
                multiplier=self.multiplier,
                V_f_factor=self.V_f_factor,
                unavoidable=unavoidable,
            )
            return rest.solve(deadline)
        return path, True

    def gauss_newton_step(self) -> Trajectory | None:
        """A Gauss-Newton step, halved until the true cost falls; None if it would gain little."""
        here = self.evaluate(self.start, self.base)
        slopes = here.derivatives()

        def quadratic_model(step: Array) -> Evaluation:
            return Evaluation(
                cost=float(slopes.cost @ step + step @ step / 2),
                zero=here.zero,
                positive=here.positive + slopes.positive @ step,
                derivatives=lambda: slopes._replace(cost=slopes.cost + step),
            )

        # The first iteration is exact, but older releases of SciPy take none if allowed only one.
        no_step = np.zeros_like(self.start)
        step, _ = slsqp(quadratic_model, no_step, tolerance=STEP_TOLERANCE, iterations=2)
        promised = -slopes.cost @ step * self.scale
        V_N = Costs.of(self.problem, self.base).V_N
        if not promised > WORTH_A_STEP * V_N:
            return None

        for share in 0.5 ** np.arange(20):
            path = self.path(share * step, clip=True)
            if Costs.of(self.problem, path).V_N < V_N - ARMIJO * share * promised:
                return path
        return None

    def path(self, variables: Array, *, clip: bool = False) -> Trajectory:
        """The trajectory that SLSQP's variables stand for."""
        N, nu = self.base.u.shape
        v = variables[: N * nu].reshape(N, nu, 1)
        if not v.any():
            return self.base
        guide = self.base._replace(u=self.base.u + (self.to_u @ v)[..., 0])
        return self.problem.rollout(guide, clip=clip)

    def evaluate(self, variables: Array, path: Trajectory) -> Evaluation:
        """What SLSQP sees at these variables, whose trajectory is `path`."""
        terms = self.at_base if path is self.base else self._terms(path)
        slacks = variables[self.base.u.size :]
        limits = terms.limits[self.near_limits] / self.limit_unit
        uncovered = terms.penalties[self.near_penalties] - self.slack_unit * slacks
        return Evaluation(
            cost=float(terms.smooth / self.scale + SLACK_SLOPE * slacks.sum()),
            zero=np.zeros(0),
            positive=join(-limits, -uncovered / self.penalty_unit, slacks),
            derivatives=partial(self._slopes, path),
        )

    def _slopes(self, path: Trajectory) -> Derivatives:
        """The derivatives of `evaluate`. In each, the columns are v and then the slacks."""
        slopes = self.slopes_at_base
        if path is not self.base:
            slopes = self._term_slopes(path, self.problem.linearise(path))
        cost = slopes.smooth / self.scale
        positive = -slopes.limits[self.near_limits] / self.limit_unit[:, None]

        count = len(self.penalty_unit)
        if count:
            penalties = slopes.penalties[self.near_penalties]
            covered = join(-penalties, self.slack_unit * np.eye(count)) / self.penalty_unit[:, None]
            slacks = join(np.zeros_like(penalties), np.eye(count))
            cost = join(cost, np.full(count, float(SLACK_SLOPE)))
            positive = np.vstack([join(positive, np.zeros(count)), covered, slacks])
        return Derivatives(cost, zero=np.zeros((0, cost.size)), positive=positive)

    def _terms(self, path: Trajectory) -> _Terms:
        """The cost and the constraints along a trajectory."""
        costs = Costs.of(self.problem, path)
        penalties = costs.penalties.ravel()
        if self.unavoidable is not None:
            penalties = penalties - self.unavoidable

        G, b = self.problem.input_limits
        limits = (join(path.z[:-1], path.u) @ G.T - b).ravel()
        if self.multiplier:
            distance, radius = _terminal_distance(self.problem, path)
            limits = np.append(limits, distance - radius)
        return _Terms(costs.quadratic.sum() + self.V_f_factor * costs.V_f, limits, penalties)

    def _term_slopes(self, path: Trajectory, stage_jacobians: StageJacobians) -> _Terms:
        """The derivatives of `_terms` in v, by the chain rule. Each has N nu columns."""
        problem, columns = self.problem, self.base.u.size
        z_by_v, u_by_v = self._sensitivities(stage_jacobians.AB)
        zu_by_v = np.concatenate([z_by_v[:-1], u_by_v], axis=1)  # (N, n + nu, N nu)

        dz = path.z - problem.steady.z
        du = path.u - problem.steady.u
        stage_gradients = 2 * join(dz[:-1], du) @ problem.W  # (N, n + nu)
        smooth = stage_gradients.ravel() @ zu_by_v.reshape(-1, columns)
        V_f_gradient = plain_jacobian(problem.V_f, dz[-1], problem.z_scale)
        smooth += self.V_f_factor * V_f_gradient @ z_by_v[-1]

        limits = (problem.input_limits.G @ zu_by_v).reshape(-1, columns)
        if self.multiplier:
            distance, _ = _terminal_distance(problem, path)
            gradient = plain_jacobian(problem.terminal_constraint, dz[-1], problem.z_scale)
            limits = np.vstack([limits, gradient @ z_by_v[-1] / (2 * distance + TINY)])

        penalties = (stage_jacobians.penalties @ zu_by_v).reshape(-1, columns)
        return _Terms(finite(smooth), limits, penalties)

    def _sensitivities(self, AB: Array) -> tuple[Array, Array]:
        """How z (N + 1, n, N nu) and u (N, nu, N nu) move with v. From dz(0) = 0 onward,

        dz(k + 1) = (A - B K) dz(k) + B to_u v(k),     du(k) = -K dz(k) + to_u v(k)
        """
        K = self.base.K
        N, nu, n = K.shape
        A, B = AB[..., :n], AB[..., n:]
        A_K = A - B @ K
        stage = np.arange(N)

        z_by_v = np.zeros((N + 1, n, N, nu))
        z_by_v[stage + 1, :, stage] = B @ self.to_u
        z_by_v = z_by_v.reshape(N + 1, n, N * nu)
        for k in range(N):
            z_by_v[k + 1] += A_K[k].dot(z_by_v[k])

        u_by_v = (-K @ z_by_v[:-1]).reshape(N, nu, N, nu)
        u_by_v[stage, :, stage] += self.to_u
        return z_by_v, u_by_v.reshape(N, nu, N * nu)


# The largest level at which a condition holds ====================================================

NEAR_THE_CENTRE = 1e-10  # of the highest level. A condition can fail here, and hold further out.
NO_LEVEL = 1e-20  # a share of the highest level that counts as zero
LEVEL_RESOLUTION = 1.03  # bisection ends when its two levels are within this factor
NARROWEST_CONE = 1e-4  # how small a decrease, beside the largest, still draws more points to it
INNERMOST = 1e-5  # the least radius of a point in the unit set


def largest_level(holds: Callable[[Array], bool], points: Array, cap: float, far: float) -> float:
    """The largest level up to `cap` at which `holds(sqrt(level) * points)`, by bisection.

    What holds at the level `far` is taken to hold everywhere.
    """

    def holds_at(level: float) -> bool:
        return holds(np.sqrt(level) * points)

    highest = min(cap, far)
    if highest == 0:
        return cap
    if not holds_at(NEAR_THE_CENTRE * highest):
        fails = NEAR_THE_CENTRE * highest
    elif not holds_at(highest):
        fails = highest
    else:
        return cap

    floor = NO_LEVEL * highest
    passes = floor
    while fails > LEVEL_RESOLUTION * passes:
        level = np.sqrt(passes * fails)
        if holds_at(level):
            passes = level
        else:
            fails = level
    return float(passes) if passes > floor else 0.0


def unit_ellipsoid_samples(P: Array, K: Array, W: Array, count: int) -> Array:
    """Points z with |z|^2_P <= 1, in opposite pairs. The seed is fixed.

    A decrease in |z|^2_P fails first where the cost |(z, -Kz)|^2_W is small beside it, which can
    be a narrow cone. So half of the points are drawn towards that. A quarter lie inside, over five
    decades, as a condition can fail near the centre and hold on the surface.
    """
    axes = semi_axes(P)
    under_the_law = np.vstack([axes, -K @ axes])
    decrease, directions = np.linalg.eigh(under_the_law.T @ W @ under_the_law)

    draws = np.random.default_rng(0).normal(size=(count // 2, len(decrease)))
    draws[::2] /= np.sqrt(np.maximum(decrease, NARROWEST_CONE * decrease.max()))
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    draws[: count // 8] *= np.geomspace(INNERMOST, 0.8, count // 8)[:, None]
    return np.vstack([draws, -draws]) @ (axes @ directions).T


# The MHE =========================================================================================

MAX_ITERATIONS = 100  # of Gauss-Newton
CONVERGED = 1e-8  # stop at a step that gains this share of V: it changes the errors by about 1e-4
WORTH_RELEASING = 1e-6  # a variable leaves its bound if it adds this share to the step's length
DAMPINGS = (0, 1e-14, 1e-12, 1e-8)  # added to the diagonal in turn, if rounding makes it indefinite
FIT_CUTOFF = 1e-8  # `fit` ignores directions with a smaller share of the largest singular value


class ChainProblem(Protocol):
    """Over the states s (T + 1, n) within `ranges`, minimise the sum of the squares of

    process_residuals(s[:-1], s[1:])    (T, ...)   row j depends on s(j) and s(j + 1) alone
    measurement_residuals(s[:m])        (m, ...)   row j depends on s(j) alone; m is T or T + 1
    prior_residuals(s[0])
    """

    @property
    def ranges(self) -> Ranges: ...
    @property
    def measured(self) -> int:
        """m."""

    def process_residuals(self, s: Array, s_next: Array) -> Array: ...
    def measurement_residuals(self, s: Array) -> Array: ...
    def prior_residuals(self, s_first: Array) -> Array: ...


def chain_cost(chain: ChainProblem, s: Array) -> float:
    process = chain.process_residuals(s[:-1], s[1:])
    measurement = chain.measurement_residuals(s[: chain.measured])
    prior = chain.prior_residuals(s[0])
    return float(np.vdot(process, process) + np.vdot(measurement, measurement) + prior @ prior)


class NormalEquations(NamedTuple):
    """For the errors e with derivative J: the cost e'e, the gradient J'e and the Hessian J'J.

    Each state meets only its neighbours in time, so J'J is banded. `band[i, j]` is the entry that
    lies i below the diagonal in column j.
    """

    cost: float
    gradient: Array
    band: Array


def gauss_newton(chain: ChainProblem, s: Array) -> tuple[Array, str]:
    """Minimise the chain's cost from the warm start `s`. Returns the best states and a status."""
    ranges = chain.ranges
    try:
        for _ in range(MAX_ITERATIONS):
            V, gradient, band = normal_equations(chain, s)
            step = bounded_step(band, gradient, (ranges.low - s).ravel(), (ranges.high - s).ravel())
            promised = -gradient @ step
            step = step.reshape(s.shape)

            cost_of_rounding = band[0] @ (ranges.rounding * ranges.scale_at(s).ravel()) ** 2
            unresolved = finite(cost_of_rounding + 2 * np.sqrt(cost_of_rounding * V))
            if promised <= CONVERGED * V + unresolved:
                return ranges.clip(s + step), "ok"  # without this last step there is a dead band

            for share in 0.5 ** np.arange(30):
                trial = ranges.clip(s + share * step)
                if chain_cost(chain, trial) <= V - ARMIJO * share * promised + unresolved:
                    s = trial
                    break
            else:
                break
    except Failure as failure:
        return s, str(failure)
    return s, "not converged"


def normal_equations(chain: ChainProblem, s: Array) -> NormalEquations:
    """The chain's cost to second order about s. The work grows only linearly with T."""
    T = len(s) - 1
    n = s.shape[1]
    m = chain.measured
    now, after, ranges = s[:-1], s[1:], chain.ranges
    size = ranges.scale_at(s)

    # Each e is some errors (rows, count), and each J their derivatives (rows, count, n).
    e_w, J_now = linearise(lambda now: chain.process_residuals(now, after), now, ranges)
    J_after = plain_jacobian(partial(chain.process_residuals, now), after, size[1:])
    e_v, J_v = linearise(chain.measurement_residuals, s[:m], ranges)
    e_0 = chain.prior_residuals(s[0])
    J_0 = plain_jacobian(chain.prior_residuals, s[0], size[0])
    cost = np.vdot(e_w, e_w) + np.vdot(e_v, e_v) + e_0 @ e_0

    gradient = np.zeros_like(s)
    gradient[0] += e_0 @ J_0
    gradient[:T] += np.einsum("ji,jik->jk", e_w, J_now)
    gradient[1:] += np.einsum("ji,jik->jk", e_w, J_after)
    gradient[:m] += np.einsum("ji,jik->jk", e_v, J_v)

    # For each state: the block of J'J on the diagonal, the block below it, and zeros below that.
    blocks = np.zeros((T + 1, 3 * n, n))
    diagonal = blocks[:, :n]
    below = blocks[:, n : 2 * n]
    diagonal[0] += J_0.T @ J_0
    diagonal[:T] += J_now.swapaxes(1, 2) @ J_now
    diagonal[1:] += J_after.swapaxes(1, 2) @ J_after
    diagonal[:m] += J_v.swapaxes(1, 2) @ J_v
    below[:T] = J_after.swapaxes(1, 2) @ J_now

    depth = np.arange(min(2 * n, s.size))[:, None]
    column = np.arange(n)
    band = blocks[:, depth + column, column].swapaxes(0, 1).reshape(-1, s.size)
    return NormalEquations(float(cost), finite(gradient.ravel()), finite(band))


def bounded_step(band: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Minimise step'H step / 2 + gradient'step for low <= step <= high, where H is a `band`.

    This is an active-set method. It heads for the minimum in the free variables, and holds each
    one that meets a bound on the way. At that minimum, it releases those that pull inward.
    """
    step = np.zeros_like(gradient)
    slope = gradient
    on_bound = ((low == 0) & (slope >= 0)) | ((high == 0) & (slope <= 0))
    for _ in range(3 * step.size + 10):
        direction = _solve_free(band, -slope, ~on_bound)
        room = np.where(direction > 0, high - step, step - low)
        share_to_bound = np.where(direction == 0, np.inf, room / np.abs(direction))
        share = min(1.0, share_to_bound.min())
        step = np.clip(step + share * direction, low, high)
        if share == 1 and not on_bound.any():
            break

        slope = gradient + blas.dsbmv(len(band) - 1, 1.0, band, step, lower=1)
        if share < 1:
            on_bound |= share_to_bound <= share
            continue

        inward_pull = np.where(high - step > step - low, -slope, slope) / np.sqrt(band[0])
        length = np.sqrt(abs(gradient @ step))
        released = on_bound & (low < high) & (inward_pull > WORTH_RELEASING * length)
        if not released.any():
            break
        on_bound &= ~released
    return step


def _solve_free(band: Array, right: Array, free: Mask) -> Array:
    """Solve the banded system for the free variables, with the others at zero."""
    reduced = band.copy()
    if not free.all():
        rows = np.arange(len(band))[:, None] + np.arange(free.size)
        both_free = free & free.take(rows, mode="clip")
        reduced[1:] *= both_free[1:]
    for damping in DAMPINGS:
        reduced[0] = band[0] * (1 + damping)
        _, solution, error = lapack.dpbsv(reduced, right * free, lower=1)
        if not error:
            return finite(solution)
    raise Failure("singular linearisation")


def fit(misfit: Batched, z: Array, ranges: Ranges) -> Array:
    """A point near z, within its bounds, at which `misfit` is as small as Gauss-Newton gets it."""
    for _ in range(NEWTON_STEPS):
        e, J = linearise(misfit, z, ranges)
        if not (e.size and np.isfinite(e).all() and np.isfinite(J).all()):
            break
        J = J * ranges.scale
        unit = np.linalg.norm(J, axis=1) + TINY
        step = ranges.scale * np.linalg.lstsq(J / unit[:, None], -e / unit, FIT_CUTOFF)[0]
        if np.abs(step / ranges.scale).max() < NO_PROGRESS:
            break

        trials = ranges.clip(z + 0.5 ** np.arange(12)[:, None] * step)
        better = np.abs(misfit(trials) / unit).max(axis=1) < np.abs(e / unit).max()
        if not better.any():
            break
        z = trials[better][0]
    return z
