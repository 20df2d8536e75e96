"""The numerical solvers. The problems that they solve are stated in `ofmpc` and `estimators`.

Read step 7 of docs/tutorial.md first. It solves the same problems in plain SciPy: the steady-state
target problem (SSTP) and single shooting by SLSQP, with finite differences, the discrete algebraic
Riccati equation (DARE) and least-squares moving horizon estimation (MHE). This module is the
hardened version. It adds scaling, tests of optimality, and support for infeasible targets and
unstable plants. Its finite differences and Riccati equations come from `_numerics`.

    `slsqp`                      SciPy's SLSQP, with a test of the KKT conditions at its result
    `solve_sstp`                 the SSTP, by SLSQP in scaled variables
    `lexicographic_relaxation`   the nearest steady state, if the SSTP is infeasible
    `shoot`                      the regulator, by pre-stabilised single shooting and SLSQP
    `bisect_level`               the largest ellipsoid on which a condition holds, by bisection
    `gauss_newton`               the MHE, by bound-constrained Gauss-Newton with a banded Hessian

Each takes its problem as a function or through a small protocol. A solver reports a failure, and
its caller decides what to do about it.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas, lapack, null_space
from scipy.optimize import brentq, lsq_linear, minimize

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
)

# Armijo backtracking halves a step until the cost falls by this fraction of the predicted decrease.
ARMIJO_FRACTION = 0.1


def is_late(deadline: float) -> bool:
    return deadline < np.inf and time.perf_counter() > deadline


@dataclass
class Budget:
    """The time and the SLSQP iterations that a solver has left.

    Every loop tests its budget or its deadline only after an iteration, so it always takes a step.
    """

    deadline: float = np.inf  # a value of `time.perf_counter`
    iterations: float = np.inf

    def is_spent(self) -> bool:
        return self.iterations <= 0 or is_late(self.deadline)

    def failure_status(self) -> str:
        """The status of a solve that has stopped without a solution."""
        return "out of time" if is_late(self.deadline) else "not converged"


# SLSQP ===========================================================================================

MIN_SLSQP_STEP = 1e-11  # a shorter step means that SLSQP has stalled, as on an infeasible problem

# A KKT point may violate a constraint by at most this factor times the `tolerance` of `slsqp`.
KKT_FEASIBILITY_FACTOR = 1e3

# A point is stationary if the gradient of the Lagrangian has a norm below about this factor times
# sqrt(tolerance), where `tolerance` is SLSQP's.
STATIONARITY_FACTOR = 100

GRADIENT_RTOL = 1e-7  # the relative error that the KKT test allows in a finite-difference gradient

BVLS_TOLERANCE = 1e-14  # bounded-variable least squares is exact, so this only allows for rounding


class Derivatives(NamedTuple):
    """The derivatives of a nonlinear program in its n variables.

    `cost` is the cost's gradient (n,). `zero` is the Jacobian of the equality constraints
    (equalities, n), and `positive` is that of the inequality constraints (inequalities, n).
    """

    cost: Array
    zero: Array
    positive: Array


class Evaluation(NamedTuple):
    """A nonlinear program at one point: minimise `cost` subject to `zero` = 0, `positive` >= 0."""

    cost: float
    zero: Array
    positive: Array
    derivatives: Callable[[], Derivatives]  # lazy, since SLSQP's line search needs no derivatives

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.cost + self.zero.sum() + self.positive.sum()))


class _Stop(Exception):
    """Raised from a callback, to stop SLSQP at its current iterate."""


def slsqp(
    evaluate: Callable[[Array], Evaluation],
    start: Array,
    *,
    tolerance: float,
    iterations: int,
    budget: Budget,
    allowance: float = 0,
) -> tuple[Array, bool]:
    """Minimise a well-scaled nonlinear program. Returns a point, and whether it is a KKT point.

    SLSQP's tolerance is absolute, and its BFGS Hessian starts as the identity, so the caller must
    scale the problem to suit. SLSQP can report a false success or a false failure, so
    `_is_kkt_point` judges the last iterate instead. If the problem cannot be evaluated there, the
    point returned is `start`. An `allowance` lets a KKT point violate its constraints by more.
    """
    iterate = start + np.inf  # the latest iterate; infinite until SLSQP has one

    @lru_cache(maxsize=1)  # SLSQP asks for the cost and each kind of constraint in separate calls
    def cached(point: bytes) -> Evaluation:
        found = evaluate(np.frombuffer(point))
        return found._replace(derivatives=cache(found.derivatives))

    def at(v: Array) -> Evaluation:
        return cached(v.tobytes())

    def cost(v: Array) -> float:
        """SLSQP's line search backtracks from an infinite cost, but not from NaN."""
        return at(v).cost if at(v).is_finite() else np.inf

    def gradient(v: Array) -> Array:
        """The cost's gradient. SLSQP calls this once per iterate, so it also tests for a stop."""
        nonlocal iterate
        step = np.abs(v - iterate).max()
        iterate = v.copy()
        if step < np.inf:  # an iteration has just ended
            budget.iterations -= 1
            if step < MIN_SLSQP_STEP or budget.is_spent():
                raise _Stop
        if _is_trivially_optimal(at(v), tolerance):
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
            iterate = minimize(
                cost, start, jac=gradient, method="SLSQP", constraints=constraints, options=options
            ).x
        if at(finite(iterate)).is_finite():
            return iterate, _is_kkt_point(at(iterate), tolerance, allowance)
    except (Failure, np.linalg.LinAlgError):  # the problem overflows, or looks infeasible
        pass
    return start, False


def _is_trivially_optimal(point: Evaluation, tolerance: float) -> bool:
    """Whether the point is feasible, and has no degrees of freedom or a vanishing gradient."""
    if np.abs(point.zero).sum() > tolerance or not np.all(point.positive >= 0):
        return False
    gradient = point.derivatives().cost
    return point.zero.size == gradient.size or bool(gradient @ gradient < tolerance)


def _is_kkt_point(point: Evaluation, tolerance: float, allowance: float = 0) -> bool:
    """Whether the point satisfies the Karush-Kuhn-Tucker (KKT) conditions.

    It must be feasible. And in the null space of the equalities, the cost's gradient must be a
    nonnegative combination of the gradients of the active inequalities. `tolerance` bounds an error
    in the cost, which is locally quadratic, so the point's accuracy is about sqrt(tolerance).
    """
    violation = join(np.abs(point.zero), -point.positive).max(initial=0)
    if violation > KKT_FEASIBILITY_FACTOR * tolerance + allowance:
        return False
    if _is_trivially_optimal(point, tolerance):
        return True

    accuracy = np.sqrt(tolerance)
    derivatives = point.derivatives()
    gradient = finite(derivatives.cost)
    normals = finite(derivatives.positive)[point.positive < accuracy]
    allowed = STATIONARITY_FACTOR * accuracy + GRADIENT_RTOL * np.linalg.norm(gradient)
    if point.zero.size:
        _, _, directions = np.linalg.svd(finite(derivatives.zero))
        null_basis = directions[point.zero.size :].T
        gradient = gradient @ null_basis
        # An inequality that depends on the equalities leaves only noise in the null space, as a
        # limit does that coincides with the setpoint. Noise must not cancel the gradient.
        noise = GRADIENT_RTOL * np.linalg.norm(normals, axis=1)
        normals = normals @ null_basis
        normals = normals[np.linalg.norm(normals, axis=1) > noise]

    kkt_residual = gradient
    if normals.size and np.linalg.norm(gradient) > allowed:
        # This is nonnegative least squares for the multipliers. SciPy's `nnls` is avoided, since in
        # some releases it stops early or changes the warning filters.
        kkt_residual = lsq_linear(
            normals.T, gradient, (0, np.inf), method="bvls", tol=BVLS_TOLERANCE
        ).fun
    return bool(np.linalg.norm(kkt_residual) <= allowed)


# The steady-state target problem (SSTP) ==========================================================

# SLSQP's tolerance on the steady-state target problem. It is tight, because any error in the target
# becomes a steady-state offset.
SSTP_TOLERANCE = 1e-12

MAX_SSTP_ITERATIONS = 20  # the iteration limit of one SLSQP run on the SSTP
MAX_SSTP_RUNS = 8  # the most SLSQP runs on one SSTP; each starts with a new scaling

# An SSTP constraint counts as satisfied if its scaled violation is at most this factor times
# SLSQP's tolerance.
SSTP_FEASIBILITY_FACTOR = 1e4

# SLSQP is run again, with a new scaling, if its last run moved any variable by at least this
# fraction of that variable's scale.
RESCALING_DISTANCE = 0.1

MIN_PROGRESS = 1e-6  # an iteration has stalled if no variable moves by this fraction of its scale
INFEASIBILITY_TIE_RATIO = 0.999  # two violations count as equal if smaller / larger is above this
MAX_NEWTON_STEPS = 20  # the iteration limit of `newton` and `fit`

# This fraction of the scale of x is added to the scale of the steady-state residual f(x, u, d) - x.
# However small the residual's Jacobian is, its rounding error is at least that of x.
MIN_STEADY_STATE_SCALE = 1e-3

# The SSTP's equalities count as linearly dependent if their scaled Jacobian has a singular value
# below this multiple of SLSQP's tolerance.
EQUALITY_RANK_FACTOR = 1e3
CURVATURE_RTOL = 1e-14  # a Hessian's eigenvalue below this fraction of its trace counts as zero
SENSITIVITY_RANK_RTOL = 1e-10  # `sensitivity` drops singular values below this times the largest


class TargetTerms(NamedTuple):
    """The cost and the constraints of the SSTP at a point z = (x, ...). Within the bounds on z,

        minimise     |cost_residuals|^2
        subject to   steady_state_residual = 0,   constraint_violation <= 0,   setpoint_error = 0

    Each field is a vector, or a batch of vectors. `steady_state_residual` has one entry for each
    state, or is empty. The same record also holds the Jacobians or the scales of these four terms.
    """

    cost_residuals: Array
    steady_state_residual: Array
    constraint_violation: Array
    setpoint_error: Array

    def equalities(self, axis: int = -1) -> Array:
        """Both kinds of equality constraint in one array. For Jacobians, `axis` is -2."""
        return np.concatenate([self.steady_state_residual, self.setpoint_error], axis=axis)

    def constraints(self) -> list[Array]:
        """The three kinds of constraint, in order of priority."""
        return [self.steady_state_residual, self.constraint_violation, self.setpoint_error]

    def violations(self) -> list[Array]:
        """The `constraints`, with 0 for each inequality that is satisfied."""
        excess = np.maximum(self.constraint_violation, 0)
        return [self.steady_state_residual, excess, self.setpoint_error]


TargetProblem = Callable[[Array], TargetTerms]  # evaluates an SSTP at one point z, or at a batch


class Infeasibility(NamedTuple):
    """How infeasible a target is: one weighted norm of the violations per kind of constraint.

    The fields are in order of priority, highest first.
    """

    steady_state_residual: float = 0
    constraint_violation: float = 0
    setpoint_error: float = 0

    def is_less_than(self, other: Infeasibility) -> bool:
        """Compare lexicographically: the first field that is not a tie decides."""
        for ours, theirs in zip(self, other, strict=True):
            if min(ours, theirs) < INFEASIBILITY_TIE_RATIO * max(ours, theirs):
                return ours < theirs
        return False


class TargetSolution(NamedTuple):
    """A solution z of the SSTP or of its relaxation. `optimal` is false if SLSQP failed.

    If z violates a constraint and is `optimal`, no nearby point violates it less, so the setpoint
    is unreachable from here. If SLSQP failed, a violation proves nothing.
    """

    z: Array
    optimal: bool
    infeasibility: Infeasibility = Infeasibility()

    @property
    def feasible(self) -> bool:
        return not any(self.infeasibility)


def solve_sstp(
    problem: TargetProblem, z: Array, ranges: Ranges, deadline: float, *, relaxed: bool = False
) -> tuple[Array, bool]:
    """Solve the SSTP by SLSQP from the guess z. Returns a point, and whether it is a solution.

    Each run of SLSQP is scaled at its starting point, so a run that moves far is followed by
    another, with a new scaling. A run that ends at an infeasible point is discarded, so the
    `deadline` is tested only between runs. `relaxed` marks a step of `lexicographic_relaxation`.
    """
    if np.all(ranges.low == ranges.high):
        return z, _LinearisedSSTP(problem, z, ranges).is_feasible(z)
    for _ in range(MAX_SSTP_RUNS):
        linear = _LinearisedSSTP(problem, z, ranges)
        margin = RELAXATION_MARGIN * linear.feasibility_rtol if relaxed else 0
        scaled = _ScaledSSTP(linear, margin)
        try:
            end, optimal = scaled.solve()
            if relaxed and not (optimal or linear.is_feasible(end)):
                # SLSQP can stall just off a curved constraint (the Maratos effect). A second-order
                # correction returns to that constraint, and the next run goes on from there.
                no_cost = _LinearisedSSTP(partial(_without_cost, problem), end, ranges)
                end, _ = _ScaledSSTP(no_cost, margin).solve()
        except Failure:
            break
        verified = optimal and scaled.has_full_rank
        if not (verified or linear.is_feasible(end)):
            break
        distance = np.abs((end - z) / linear.z_scale).max()
        z = end
        if distance < (RESCALING_DISTANCE if optimal else MIN_PROGRESS) or is_late(deadline):
            return z, optimal
    return z, False


class _LinearisedSSTP:
    """The SSTP's terms at a point z: their `value`, their `jacobian` and their `scales`.

    A term with Jacobian J has the scale |J| z_scale, which is how much the term can change when
    each variable moves by its own scale. Tolerances are relative to these scales, so they do not
    depend on units.
    """

    def __init__(self, problem: TargetProblem, z: Array, ranges: Ranges) -> None:
        self.problem, self.z, self.ranges = problem, z, ranges
        self.z_scale = ranges.scale_at(z)
        self.tolerance = max(SSTP_TOLERANCE, ranges.rounding)

        self.value, self.jacobian = linearise_sstp(problem, z, ranges)
        scales = TargetTerms(*[np.abs(finite(J)) @ self.z_scale for J in self.jacobian])
        finite(join(*self.value))
        x_scale = self.z_scale[: scales.steady_state_residual.size]
        scales.steady_state_residual[:] += MIN_STEADY_STATE_SCALE * x_scale
        self.scales = TargetTerms(*[np.where(scale > 0, scale, 1) for scale in scales])

    def violations(self, value: TargetTerms, rtol: float) -> list[Array]:
        """The violations in `value`. Any violation up to `rtol` times its scale is set to 0."""
        pairs = zip(value.violations(), self.scales.constraints(), strict=True)
        return [np.where(np.abs(e) <= rtol * scale, 0, e) for e, scale in pairs]

    @property
    def feasibility_rtol(self) -> float:
        """A constraint counts as satisfied if violation / scale is at most this tolerance."""
        return min(SSTP_FEASIBILITY_FACTOR * self.tolerance, np.sqrt(self.tolerance))

    def rests_on_a_limit(self) -> bool:
        """Whether a soft constraint, or the bound of a variable that can move, is active."""
        low, high = self.ranges.low, self.ranges.high
        to_bounds = np.minimum(self.z - low, high - self.z) / self.z_scale
        to_limits = -self.value.constraint_violation / self.scales.constraint_violation
        return bool(np.any(join(to_bounds[low < high], to_limits) < np.sqrt(self.tolerance)))

    def is_feasible(self, z: Array) -> bool:
        """Whether every constraint is satisfied at z, and the cost is finite there."""
        value = self.problem(z)
        violated = join(*self.violations(value, self.feasibility_rtol)).any()
        return bool(np.isfinite(value.cost_residuals).all() and not violated)


def linearise_sstp(
    problem: TargetProblem, z: Array, ranges: Ranges
) -> tuple[TargetTerms, TargetTerms]:
    """The values (..., m) and the Jacobians (..., m, n) of the SSTP's terms, at z (..., n)."""
    slices: list[slice] = []

    def joined(points: Array) -> Array:
        values = problem(points)
        end = 0
        for part in values:
            slices.append(slice(end, end + part.shape[-1]))
            end += part.shape[-1]
        return join(*values)

    value, J = linearise(joined, z, ranges)
    return (
        TargetTerms(*[value[..., part] for part in slices]),
        TargetTerms(*[J[..., part, :] for part in slices]),
    )


class _ScaledSSTP:
    """The SSTP in variables v that are well scaled for SLSQP near a point z0:   z = z0 + to_z v.

    Let Z be the Jacobian of the equalities and E that of the cost residuals, with each variable
    divided by its scale. As in a null-space method, the SVD of Z gives two sets of directions:

        normal       (n, rank)       the row space of Z, which changes the equalities
        tangential   (n, n - rank)   the null space of Z, which is free to lower the cost

    SLSQP fails on linearly dependent equalities, so it is given `rank` independent combinations.
    The tangential directions are scaled to make the reduced Gauss-Newton Hessian (E'E on the null
    space) about the identity, which is SLSQP's initial Hessian. A weight of 1e9 on one input then
    does not keep the other inputs from converging.
    """

    def __init__(self, linear: _LinearisedSSTP, margin: float = 0) -> None:
        self.linear, self.margin = linear, margin
        z0, ranges, jacobian = linear.z, linear.ranges, linear.jacobian
        self.equality_scale = linear.scales.equalities()
        scaling = np.diag(linear.z_scale)[:, ranges.low < ranges.high]  # omits fixed variables

        Z = jacobian.equalities(axis=-2) @ scaling / self.equality_scale[:, None]
        combinations, singular_values, directions = np.linalg.svd(Z)
        rank = int(np.sum(singular_values > EQUALITY_RANK_FACTOR * linear.tolerance))
        self.has_full_rank = rank == len(Z)
        self.independent = combinations[:, :rank].T
        normal = scaling @ directions[:rank].T
        tangential = scaling @ directions[rank:].T

        # The Gauss-Newton Hessian E'E omits the second-order term sum_i e_i Hessian(e_i), where e
        # holds the cost residuals. That term is estimated as 0.1 max_i |e_i| |E_i| and added to
        # each eigenvalue, which keeps the steps short when the residuals are large.
        E = jacobian.cost_residuals @ scaling
        E_tangential = jacobian.cost_residuals @ tangential
        curvature, axes = np.linalg.eigh(E_tangential.T @ E_tangential)
        omitted = np.abs(linear.value.cost_residuals) * np.linalg.norm(E, axis=1)
        curvature += 0.1 * omitted.max(initial=0)
        curved = curvature > CURVATURE_RTOL * np.sum(E**2)
        self.cost_scale = curvature[curved].min(initial=np.inf)
        stretch = np.where(curved, curvature / self.cost_scale, 1) ** -0.5
        self.to_z = join(normal, tangential @ axes * stretch)

        # The bounds are widened by the tolerance, and `point` clips the result. Otherwise rounding
        # could block every step while the equalities hold a state exactly on its bound.
        rounding = np.where(ranges.low < ranges.high, linear.tolerance, 0)
        below = (ranges.low - z0) / linear.z_scale - rounding
        above = (ranges.high - z0) / linear.z_scale + rounding
        self.bounds = Inequalities.between(below, self.to_z / linear.z_scale[:, None], above)

    def solve(self) -> tuple[Array, bool]:
        """Run SLSQP once, from z0. Returns the last point z, and whether it is a KKT point."""
        v, optimal = slsqp(
            self.evaluate,
            start=np.zeros(self.to_z.shape[1]),
            tolerance=self.linear.tolerance,
            iterations=MAX_SSTP_ITERATIONS,
            budget=Budget(),
        )
        return self.point(v), optimal

    def point(self, v: Array) -> Array:
        return self.linear.ranges.clip(self.linear.z + self.to_z @ v)

    def evaluate(self, v: Array) -> Evaluation:
        """The scaled SSTP at v. Its cost is measured from that at v = 0, to keep precision."""
        linear, (G, b) = self.linear, self.bounds
        value, jacobian = linear.value, linear.jacobian
        if v.any():
            value, jacobian = linearise_sstp(linear.problem, self.point(v), linear.ranges)

        e, e0 = value.cost_residuals, linear.value.cost_residuals
        cost = float((e - e0) @ (e + e0) / (2 * self.cost_scale))
        zero = self.independent @ (value.equalities() / self.equality_scale)
        positive = join(-value.constraint_violation / linear.scales.constraint_violation, b - G @ v)
        positive += self.margin

        def derivatives() -> Derivatives:
            """The derivatives in v of `cost`, `zero` and `positive`."""
            Z = jacobian.equalities(axis=-2) / self.equality_scale[:, None]
            C = jacobian.constraint_violation / linear.scales.constraint_violation[:, None]
            found = Derivatives(
                cost=finite(e @ jacobian.cost_residuals) @ self.to_z / self.cost_scale,
                zero=self.independent @ finite(Z) @ self.to_z,
                positive=np.vstack([-finite(C) @ self.to_z, -G]),
            )
            if _looks_infeasible(zero, positive, found, np.sqrt(linear.tolerance)):
                raise Failure("infeasible")  # SLSQP would take hundreds of evaluations to give up
            return found

        return Evaluation(cost, zero, positive, derivatives)


def _looks_infeasible(
    zero: Array, positive: Array, derivatives: Derivatives, tolerance: float
) -> bool:
    """Whether the point is infeasible, and the constraints linearised there are inconsistent."""
    if join(np.abs(zero), -positive).max(initial=0) <= tolerance:
        return False
    step = -np.linalg.lstsq(derivatives.zero, zero, rcond=None)[0]  # Newton, on the equalities
    after_step = positive + derivatives.positive @ step
    if np.all(after_step >= -tolerance):
        return False

    # Minimise the violation of the linearised inequalities, over a further step w in the null space
    # of the equalities and a slack s >= 0 for each inequality.
    along = derivatives.positive
    if zero.size:
        along = along @ null_space(derivatives.zero)
    w_and_s = join(-along, np.eye(positive.size))
    lower = join(np.full(along.shape[1], -np.inf), np.zeros(positive.size))
    violation = lsq_linear(finite(w_and_s), finite(after_step), (lower, np.inf), method="bvls").fun
    return bool(np.abs(violation).max() > tolerance)


# SLSQP often stalls about 1e-8 outside an active inequality. That is close enough to show that a
# setpoint is unreachable, so the relaxation's KKT test has this looser tolerance.
RELAXATION_KKT_TOLERANCE = 1e-9

# A violation is least where a bound or a limit stops it. So to keep it at that value leaves those
# inequalities no interior, and noise in the Jacobians could then block every step. They are
# therefore widened, by this fraction of the violation that still counts as feasible.
RELAXATION_MARGIN = 0.1

# The longest step, in scales, that may remove a tiny violation. A longer one has followed noise in
# the Jacobians, as along an integrator's state.
MAX_CORRECTION = 1e-2


class RelaxationWeights(NamedTuple):
    """A matrix W for each kind of SSTP constraint. When relaxed, a violation e costs |e W|^2."""

    steady_state_residual: Array
    constraint_violation: Array
    setpoint_error: Array


def lexicographic_relaxation(
    problem: TargetProblem, z: Array, ranges: Ranges, weights: RelaxationWeights, deadline: float
) -> TargetSolution:
    """Relax the constraints of an infeasible SSTP in order of priority.

    Four problems are solved in turn, each from the solution of the one before. Each keeps the
    earlier terms at the best values that were found for them:

        1.  minimise |steady_state_residual|^2
        2.  minimise |max(0, constraint_violation)|^2   keeping the result of 1
        3.  minimise |setpoint_error|^2                 keeping the results of 1 and 2
        4.  minimise |cost_residuals|^2                 keeping the results of 1, 2 and 3

    The first three norms use the `weights`. If all three reach zero, the fourth problem is the
    original SSTP. The values that are kept were all attained, so each problem starts from a
    feasible point. Each search is local, and cannot leave a point at which its gradient is zero, so
    the caller should try several guesses.
    """
    at = _LinearisedSSTP(problem, z, ranges)
    accuracy = np.sqrt(at.tolerance)  # of a violation that is found by minimising its square
    solve = partial(solve_sstp, ranges=ranges, deadline=deadline, relaxed=True)
    kept: list[Array] = []
    converged = True

    for kind, W in enumerate(weights):
        if at.violations(at.value, accuracy)[kind].any():
            least_violation = _subproblem(problem, partial(_weighted_violation, kind, W), kept)
            z, optimal = solve(least_violation, z)
            converged &= optimal or _is_nearly_optimal(least_violation, z, ranges)
            at = _LinearisedSSTP(problem, z, ranges)

        # What is left below that accuracy may be an error, or may be real. It is an error if a
        # small correction to z removes it.
        rounded = at.violations(at.value, accuracy)[kind]
        if np.any(rounded != at.violations(at.value, at.tolerance)[kind]):
            imposed = _subproblem(problem, _cost, [*kept, rounded])
            corrected, _ = solve(partial(_without_cost, imposed), z)
            if np.all(np.abs(corrected - z) < MAX_CORRECTION * at.z_scale):
                z = corrected
                at = _LinearisedSSTP(problem, z, ranges)
        kept = at.violations(at.value, at.tolerance)[: kind + 1]

    optimal = True
    # Minimise the cost only if there are more free variables than equality constraints.
    if np.sum(ranges.low < ranges.high) > at.value.equalities().size:
        z, optimal = solve(_subproblem(problem, _cost, kept), z)

    # An integrator at rest on an input bound drifts by any error in the estimate of d, however
    # small. So a drift counts only from `accuracy` on.
    value = problem(z)
    drift, _, _ = at.violations(value, accuracy)
    _, excess, error = at.violations(value, at.feasibility_rtol)
    pairs = zip([drift, excess, error], weights, strict=True)
    infeasibility = Infeasibility(*[float(np.linalg.norm(e @ W)) for e, W in pairs])
    return TargetSolution(z, converged if any(infeasibility) else optimal, infeasibility)


def _subproblem(
    problem: TargetProblem, cost: Callable[[TargetTerms], Array], kept: list[Array]
) -> TargetProblem:
    """Minimise |cost|^2, subject only to the first kinds of constraint, at their `kept` values."""

    def terms(z: Array) -> TargetTerms:
        value = problem(z)
        constraints = [z[..., :0]] * len(value.constraints())
        for kind, best in enumerate(kept):
            constraints[kind] = value.constraints()[kind] - best
        return TargetTerms(cost(value), *constraints)

    return terms


def _weighted_violation(kind: int, W: Array, value: TargetTerms) -> Array:
    return value.violations()[kind] @ W


def _cost(value: TargetTerms) -> Array:
    return value.cost_residuals


def _without_cost(problem: TargetProblem, z: Array) -> TargetTerms:
    return problem(z)._replace(cost_residuals=z[..., :0])


def _is_nearly_optimal(problem: TargetProblem, z: Array, ranges: Ranges) -> bool:
    """Whether z passes the KKT test at the looser `RELAXATION_KKT_TOLERANCE`."""
    try:
        scaled = _ScaledSSTP(_LinearisedSSTP(problem, z, ranges))
        at_z = scaled.evaluate(np.zeros(scaled.to_z.shape[1]))
        return _is_kkt_point(at_z, RELAXATION_KKT_TOLERANCE)
    except (Failure, np.linalg.LinAlgError):
        return False


def beyond_plateau(
    problem: TargetProblem, z: Array, ranges: Ranges, weights: RelaxationWeights
) -> Iterator[Array]:
    """Yield new guesses (x, u), if the relaxation may have stalled at z for want of a gradient.

    Inside a dead band the input has no effect, so a local search sees no way to the setpoint. Each
    input in turn is therefore tried at each of its bounds. If the error has changed sign there, the
    setpoint is bracketed, and Brent's method finds it. If it has only shrunk, the bound is a guess.
    """
    at = _LinearisedSSTP(problem, z, ranges)
    if at.rests_on_a_limit() and _ScaledSSTP(at).has_full_rank:
        return  # the inputs do act, and it is that limit which keeps them from the setpoint
    nx = at.value.steady_state_residual.size

    def steady_state(j: int, value: float) -> Array:
        """The steady state that has this value in entry j, and otherwise the inputs of z."""
        u = np.where(np.arange(z.size) == j, value, z)[nx:]
        x = fit(lambda x: problem(join(x, u)).steady_state_residual, z[:nx], ranges[:nx])
        return join(x, u)

    def error(xu: Array) -> Array:
        terms = problem(xu)
        drift = terms.steady_state_residual @ weights.steady_state_residual
        return join(drift, terms.setpoint_error @ weights.setpoint_error)

    stalled = error(z)

    def remaining(value: float, j: int) -> float:
        """The fraction of the error at z that is left, at the steady state with this input."""
        return finite(error(steady_state(j, value)) @ stalled / (stalled @ stalled)).item()

    for j in range(nx, z.size):
        for bound in filter(np.isfinite, [ranges.low[j], ranges.high[j]]):
            with suppress(Failure):  # the model may be undefined there
                at_bound = remaining(bound, j)
                if at_bound < 0 < remaining(z[j], j):
                    accuracy = MIN_PROGRESS * ranges.scale[j]
                    root = brentq(remaining, z[j], bound, args=(j,), xtol=accuracy, disp=False)
                    yield steady_state(j, root)
                elif at_bound < INFEASIBILITY_TIE_RATIO:
                    yield steady_state(j, bound)


def newton(problem: TargetProblem, z: Array, ranges: Ranges, deadline: float) -> tuple[Array, Mask]:
    """Newton's method on a batch of SSTPs, from z (count, n). Returns z, and which are solved.

    With as many equalities as free variables, nothing is left to minimise, and each Newton step
    takes one batched evaluation. A problem is left unsolved if its Jacobian is not square and
    nonsingular, if the steps do not converge, or if its root violates an inequality.
    """
    free = ranges.low < ranges.high
    z = z.copy()
    solved = np.zeros(len(z), dtype=bool)
    iterating = np.ones(len(z), dtype=bool)
    last_length = np.full(len(z), np.inf)

    for _ in range(MAX_NEWTON_STEPS):
        value, jacobian = linearise_sstp(problem, z, ranges)
        residual = value.equalities()
        J = jacobian.equalities(axis=-2)
        step = np.zeros_like(z)
        try:
            step[:, free] = -np.linalg.solve(J[..., free], residual[..., None])[..., 0]
        except np.linalg.LinAlgError:  # the Jacobian is not square, or is singular
            break

        scale = ranges.scale_at(z)
        length = np.abs(step / scale).max(axis=1)
        # Give up on a problem whose step did not shrink: it is diverging, or is stuck at a bound.
        iterating &= length < last_length
        last_length = length
        z[iterating] = ranges.clip(z + step)[iterating]

        # Convergence is quadratic, so the error that is left after a step is about length^2.
        converged = iterating & (length < np.sqrt(ranges.precision))
        c_scale = (np.abs(jacobian.constraint_violation) @ scale[..., None])[..., 0]
        rounding = ranges.rounding * c_scale
        solved |= converged & np.all(value.constraint_violation <= rounding, axis=1)
        iterating &= ~converged
        if not iterating.any() or is_late(deadline):
            break
    return z, solved


def sensitivity(jacobian: TargetTerms, scale: Array) -> Array:
    """The derivative dz/dq of the SSTP's solution z in parameters q, if no inequality is active.

    `jacobian` has the derivatives of the terms in (z, q), and `scale` is the scale of z. With E for
    the cost residuals and M for the equalities, the linearised problem is

        minimise |E dz + E_q dq|^2   subject to   M dz + M_q dq = 0
    """
    E, E_q = np.split(jacobian.cost_residuals, [scale.size], axis=1)
    M, M_q = np.split(jacobian.equalities(axis=-2), [scale.size], axis=1)
    E = E * scale
    M = M * scale
    row_norms = np.linalg.norm(M, axis=1, keepdims=True) + TINY

    normal = -np.linalg.pinv(M / row_norms, SENSITIVITY_RANK_RTOL) @ (M_q / row_norms)
    null_basis = null_space(M / row_norms, SENSITIVITY_RANK_RTOL)
    tangential = -null_basis @ np.linalg.pinv(E @ null_basis) @ (E @ normal + E_q)
    return scale[:, None] * (normal + tangential)


# The regulator ===================================================================================

# The regulator's budget of SLSQP iterations in one sample. A Gauss-Newton step counts as one.
MAX_REGULATOR_ITERATIONS = 100

# After this many SLSQP iterations, the regulator's problem is linearised and preconditioned again,
# about the latest trajectory.
MAX_ITERATIONS_PER_SWEEP = 15

# SLSQP's tolerance on the regulator's cost V_N, relative to V_N. The inputs then have a relative
# accuracy of about sqrt(REGULATOR_COST_RTOL).
REGULATOR_COST_RTOL = 1e-10

# A Gauss-Newton step is taken only if it is predicted to lower the cost V_N by more than this
# fraction. Otherwise SLSQP takes over. A failed run of SLSQP is repeated only if it gained as much.
MIN_COST_DECREASE = 1e-3

STEP_QP_TOLERANCE = 1e-8  # SLSQP's tolerance on the quadratic program of a Gauss-Newton step

# The terminal constraint V_f <= c_f is accepted up to V_f = (1 + this tolerance) c_f, because SLSQP
# does not satisfy constraints exactly.
TERMINAL_CONSTRAINT_RTOL = 1e-3

UNRESOLVED_V_F_FRACTION = 1e-8  # SLSQP cannot resolve a terminal cost below this fraction of V_N

# If the terminal cost V_f is too small for SLSQP to resolve, its weight is raised until it is this
# fraction of the total cost V_N.
RESOLVED_V_F_FRACTION = 1e-4

PLAN_COST_RTOL = 1e-7  # two plans are equally good if their costs differ by less than this fraction

# The regulator's scaled cost includes this weight times the sum of the soft constraints' slack
# variables. `Shooting` explains the value.
SLACK_WEIGHT = 4

NEAR_LIMIT_SCALES = 3  # at first, SLSQP is given only the soft constraints within this many scales

# If the soft constraints' penalties make the cost V_N more than this many times its smooth
# (penalty-free) part, SLSQP's relative tolerance is too coarse to minimise the smooth part.
# `Shooting.solve` then subtracts the penalties that no input can avoid, and solves again.
MAX_PENALTY_RATIO = 1e3

# That second solve requires slack >= penalty - (unavoidable penalty). The unavoidable penalty is
# enlarged by this fraction, so that the first solution satisfies that strictly, with a zero slack.
UNAVOIDABLE_PENALTY_RTOL = 1e-7


def regulator_budget(deadline: float = np.inf) -> Budget:
    return Budget(deadline, MAX_REGULATOR_ITERATIONS)


class Trajectory(NamedTuple):
    """States z (N + 1, n) and inputs u (N, nu), with feedback gains K (N, nu, n).

    To track the trajectory from a state z at stage k, apply u(k) - K(k) (z - z(k)).
    """

    z: Array
    u: Array
    K: Array


class StageJacobians(NamedTuple):
    """The Jacobians with respect to the state z and the input u, at one stage or at every stage.

    `AB` is [A B], the Jacobian of the dynamics. `penalties` is that of the weighted soft
    constraints.
    """

    AB: Array
    penalties: Array


class ControlProblem(Protocol):
    """An optimal control problem in the inputs. dz and du are deviations from `steady`:

        minimise     V_N = sum_k (|(dz, du)|^2_W + sum max(0, penalties)) + V_f(dz(N))
        subject to   G (z, u) <= b at each stage,   terminal_constraint(dz(N)) <= 0

    (G, b) are the `input_limits`, and `rollout` simulates the dynamics. See `ofmpc.Regulator`.
    """

    @property
    def steady(self) -> Trajectory: ...
    @property
    def W(self) -> Array: ...
    @property
    def input_limits(self) -> Inequalities: ...
    @property
    def P_f(self) -> Array:
        """Half the Hessian of V_f. It preconditions the solver, and does not affect the optimum."""

    @property
    def z_scale(self) -> Array: ...
    @property
    def rounding(self) -> float:
        """The cost that rounding errors in the state alone would cause."""

    def rollout(self, nominal: Trajectory, *, clip: bool) -> Trajectory: ...
    def V_N(self, path: Trajectory, *, with_penalties: bool = True) -> float: ...
    def penalties(self, path: Trajectory) -> Array: ...
    def V_f(self, dz: Array) -> Array: ...
    def terminal_constraint(self, dz: Array) -> Array: ...
    def linearise(self, path: Trajectory) -> StageJacobians: ...


def cost_of(problem: ControlProblem, path: Trajectory) -> float:
    """V_N, with inf in place of NaN, so that a plan that is not finite loses every comparison."""
    V_N = problem.V_N(path)
    return V_N if np.isfinite(V_N) else np.inf


def _terminal_cost(problem: ControlProblem, path: Trajectory) -> float:
    return float(problem.V_f(path.z[-1] - problem.steady.z[-1]))


class RegulatorSolution(NamedTuple):
    """A trajectory within the input limits, and a status: "ok", or why it may not be optimal."""

    path: Trajectory
    status: str


def shoot(problem: ControlProblem, last: Trajectory | None, budget: Budget) -> RegulatorSolution:
    """Minimise V_N without the terminal constraint.

    The warm start is the tail of the `last` plan, extended by the terminal control law, as in the
    proof of the paper's Theorem 4. If there is no last plan, or the warm-started solve fails, a
    cold start applies the terminal law at every stage. If neither solve converges, the result with
    the lower cost is returned.
    """
    steady = problem.steady
    solutions = []
    if last is not None:
        warm_start = _first_finite(problem, [_continued(last, steady)])
        if warm_start is not None:
            solutions.append(_descend(problem, warm_start, budget, warm=True))
            if solutions[-1].status == "ok" or budget.is_spent():
                return solutions[-1]

    without_feedback = steady._replace(K=np.zeros_like(steady.K))
    cold_start = _first_finite(problem, [steady, without_feedback])
    if cold_start is not None:
        solutions.append(_descend(problem, cold_start, budget, warm=False))
        if solutions[-1].status == "ok":
            return solutions[-1]

    if not solutions:
        raise Failure("model not finite")
    return min(solutions, key=lambda solution: cost_of(problem, solution.path))


def _continued(first: Trajectory, then: Trajectory) -> Trajectory:
    """The stages of `first`, followed by the later stages of `then`."""
    n = min(len(first.u), len(then.u))
    pairs = zip(first, then, strict=True)
    return Trajectory(*[np.concatenate([early[:n], late[n:]]) for early, late in pairs])


def _first_finite(problem: ControlProblem, nominals: list[Trajectory]) -> Trajectory | None:
    """Simulate each nominal trajectory in turn, and return the first rollout with a finite cost."""
    for nominal in nominals:
        path = problem.rollout(nominal, clip=True)
        if cost_of(problem, path) < np.inf:
            return path
    return None


def _descend(
    problem: ControlProblem, best: Trajectory, budget: Budget, *, warm: bool
) -> RegulatorSolution:
    """Minimise V_N from the trajectory `best`. An unconverged result is no worse than that start.

    Far from a solution, SLSQP's long steps can land in any local minimum. So unless the start is
    `warm`, Gauss-Newton steps with a backtracking line search come first. They also follow any
    failed run of SLSQP. If SLSQP fails after them and gains little, as on a model with a kink,
    further runs would be wasted.
    """
    while True:
        try:
            shooting = Shooting(problem, best)
            stepped = None if warm else shooting.gauss_newton_step()
            path, optimal = shooting.solve(budget) if stepped is None else (stepped, False)
        except Failure as failure:
            return RegulatorSolution(best, str(failure))
        if optimal:
            return RegulatorSolution(path, "ok")

        budget.iterations -= 1
        gain = 1 - np.divide(cost_of(problem, path), cost_of(problem, best))
        if gain > 0:
            best = path
        stalled = not warm and stepped is None and not gain > MIN_COST_DECREASE
        if stalled or budget.is_spent():
            return RegulatorSolution(best, budget.failure_status())
        warm = False


def reach_terminal_set(
    problem: ControlProblem, relaxed: Trajectory, budget: Budget
) -> Trajectory | None:
    """Minimise V_N with the terminal constraint, given the optimum without it, `relaxed`.

    Usually `relaxed` ends in the terminal set, and so is the answer. Otherwise SLSQP is run with
    the constraint, each time with a new estimate of its Lagrange multiplier, for as long as z(N)
    approaches the set. Returns None if no solution is found.
    """
    distance, radius = _terminal_distance(problem, relaxed)
    if distance <= radius:
        return relaxed

    # Enlarge the terminal set's radius to allow for SLSQP's tolerance and for rounding errors. Both
    # matter when the set is tiny.
    V_N = cost_of(problem, relaxed)
    resolution = REGULATOR_COST_RTOL * np.sqrt(V_N) + 10 * np.sqrt(problem.rounding)
    accepted_radius = radius * np.sqrt(1 + TERMINAL_CONSTRAINT_RTOL) + resolution
    if distance <= accepted_radius:
        return relaxed

    # SLSQP cannot resolve the terminal constraint if V_f is a tiny fraction of V_N, as in the
    # paper's stirred-tank reactor. So drop the constraint and weight V_f more heavily instead. The
    # result solves the constrained problem if it ends in the terminal set and its true V_N is no
    # higher than that of `relaxed`.
    V_f = _terminal_cost(problem, relaxed)
    if radius > 0 and V_f < UNRESOLVED_V_F_FRACTION * V_N and not budget.is_spent():
        with suppress(Failure):
            factor = RESOLVED_V_F_FRACTION * V_N / V_f
            path, _ = Shooting(problem, relaxed, V_f_factor=factor).solve(budget)
            no_worse = cost_of(problem, path) <= (1 + PLAN_COST_RTOL) * V_N
            if no_worse and _terminal_distance(problem, path)[0] <= accepted_radius:
                return path

    path, multiplier = relaxed, 1.0
    while radius > 0 and not budget.is_spent():
        # Estimate the terminal constraint's Lagrange multiplier. Weighting the terminal cost m
        # times more brings the final state z(N) about m times closer to the target.
        multiplier *= max(distance / radius, 1)
        try:
            path, optimal = Shooting(problem, path, multiplier=multiplier).solve(budget)
        except Failure:
            break
        before = distance
        distance, _ = _terminal_distance(problem, path)
        if optimal and distance <= accepted_radius:
            return path

        much_nearer = distance < 0.9 * before
        just_reached = distance < 1.05 * radius <= before
        if not (much_nearer or just_reached):
            break
    return None


def _terminal_distance(problem: ControlProblem, path: Trajectory) -> tuple[float, float]:
    """Returns (distance, radius), such that the terminal constraint is distance <= radius.

    For the constraint V_f <= c_f, they are sqrt(V_f) and sqrt(c_f). Unlike V_f, the distance grows
    linearly along each ray from the target, which suits SLSQP.
    """
    dz = path.z[-1] - problem.steady.z[-1]
    level = -problem.terminal_constraint(np.zeros_like(dz))
    if level == np.inf:
        return 0.0, np.inf
    value = problem.terminal_constraint(dz) + level
    return float(np.sqrt(np.maximum(value, 0))), float(np.sqrt(level))


class _Terms(NamedTuple):
    """The regulator's cost and constraints along a trajectory.

    The same record also holds their derivatives with respect to SLSQP's scaled input variables v.
    """

    smooth: Array  # V_N without the soft constraints' penalties
    limits: Array  # the hard constraints of all stages, each <= 0
    # weight times c, for each soft constraint c <= 0 at each stage; may be negative
    penalties: Array


class Shooting:
    """Pre-stabilised single shooting: a `ControlProblem` posed for SLSQP near a trajectory `base`.

    The variables. On an unstable plant, plain single shooting is ill-conditioned: over the CSTR's
    horizon, a change in the first input is amplified by 2e10. So the model is linearised along the
    base, and a backward Riccati recursion (a "sweep") from P_f gives the time-varying LQR gains
    K(k). It also completes the square in the smooth part of the cost. On the linearised model,

        V_N  =  a constant  +  a linear term  +  sum_k |du(k) + K(k) dz(k)|^2_H(k)

    where dz and du are deviations from the base, and H = R + B'PB. SLSQP chooses v (N, nu), in

        du(k) = -K(k) dz(k) + to_u(k) v(k),    where    to_u(k)' H(k) to_u(k) = I scale / 2

    and `scale` is the cost at the base. The feedback stabilises each rollout. The Hessian of
    V_N / scale in v is nearly the identity, SLSQP's initial Hessian, so its first step is a
    Gauss-Newton step. Each input sequence has exactly one v, so the optimum is unchanged.

    The soft constraints. The l1 penalty max(0, penalty) is not differentiable, so each is replaced
    by a slack variable s. The slacks follow v in SLSQP's vector of variables:

        minimise     (smooth part of V_N) / scale + SLACK_WEIGHT sum(s)
        subject to   s >= 0   and   s >= penalty / (SLACK_WEIGHT scale)

    The cost is linear in s, but SLSQP's initial Hessian gives s a curvature of 1. A SLACK_WEIGHT
    above 1 keeps s small, so that this false curvature matters little. A much larger one would
    make SLSQP's quadratic programs lose precision.

    A positive `multiplier` imposes the terminal constraint. The sweep then starts from that
    multiple of P_f, to match the Hessian of the Lagrangian. `V_f_factor` multiplies the terminal
    cost itself. `unavoidable` is subtracted from the penalties (see `solve`).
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
        self.tolerance = REGULATOR_COST_RTOL + np.sqrt(problem.rounding / self.scale)
        self.to_u = inverse_root(2 * H / self.scale)
        self.base_derivatives = self._term_derivatives(self.base, stage_jacobians)

        # Constraints that are unlikely to become active are left out, which saves most of SLSQP's
        # work. With an identity Hessian, a step of length t changes the scaled cost by at least
        # t^2 / 2 - gradient_norm t - penalty / scale. So the optimal step is no longer than the
        # positive root t of that expression, and `step_bound` is 1.5 times that root.
        gradient_norm = np.linalg.norm(self.base_derivatives.smooth) / self.scale
        step_bound = 1.5 * (gradient_norm + np.sqrt(gradient_norm**2 + 2 * penalty / self.scale))
        self.limit_norms = np.linalg.norm(self.base_derivatives.limits, axis=1)
        self.penalty_norms = np.linalg.norm(self.base_derivatives.penalties, axis=1)
        limit_reach = step_bound * self.limit_norms
        penalty_reach = step_bound * self.penalty_norms
        if multiplier:  # the terminal constraint can force a longer step, so keep every hard limit
            limit_reach = self.limit_norms / TINY

        # A soft constraint costs a slack variable too, so it must also lie within a few scales.
        zu_scale = join(problem.z_scale, problem.z_scale[-nu:])
        typical_change = (np.abs(stage_jacobians.penalties) @ zu_scale).ravel()
        penalty_reach = np.minimum(penalty_reach, NEAR_LIMIT_SCALES * typical_change)

        self.slack_scale = SLACK_WEIGHT * self.scale
        self._keep(
            self.at_base.limits + limit_reach >= 0, self.at_base.penalties + penalty_reach >= 0
        )

    def _keep(self, limits: Mask, penalties: Mask) -> None:
        """Pose the problem with these constraints, each scaled by its gradient's norm in (v, s)."""
        self.kept_limits, self.kept_penalties = limits, penalties
        self.limit_scale = self.limit_norms[limits]
        self.penalty_scale = np.hypot(self.penalty_norms[penalties], self.slack_scale)
        slacks = np.maximum(self.at_base.penalties[penalties], 0) / self.slack_scale
        self.start = join(np.zeros(self.base.u.size), slacks)

    def solve(self, budget: Budget) -> tuple[Trajectory, bool]:
        """Run SLSQP. Returns a trajectory within the input limits, and whether it is optimal."""
        paths: dict[bytes, Trajectory] = {}

        def evaluate(variables: Array) -> Evaluation:
            path = paths[variables.tobytes()] = self.path(variables)
            return self.evaluate(variables, path)

        # SLSQP often stalls just outside the terminal set, whose edge is curved. Within the
        # accuracy of v, that is a solution. `reach_terminal_set` then judges what is left.
        allowance = np.sqrt(self.tolerance) if self.multiplier else 0
        end, optimal = slsqp(
            evaluate,
            self.start,
            tolerance=self.tolerance,
            iterations=MAX_ITERATIONS_PER_SWEEP,
            budget=budget,
            allowance=allowance,
        )
        path = paths[end.tobytes()]
        terms = self._terms(path)

        # Constraint generation: if one that was left out is violated, add it and solve again.
        missed_limits = ~self.kept_limits & (terms.limits > 0)
        missed_penalties = ~self.kept_penalties & (terms.penalties > 0)
        missed = missed_limits.any() or missed_penalties.any()
        if missed and not budget.is_spent():
            self._keep(self.kept_limits | missed_limits, self.kept_penalties | missed_penalties)
            return self.solve(budget)
        if missed or not optimal:
            return self.problem.rollout(path, clip=True), False

        # SLSQP's tolerance is relative to the whole cost. So if a soft constraint's penalty is
        # large even at the optimum, the smooth part of the cost is minimised only roughly. In that
        # case, subtract the penalty, which is now at its minimum, and solve again.
        heavy = terms.penalties > terms.smooth
        penalty_dominates = self.scale > MAX_PENALTY_RATIO * (terms.smooth + self.problem.rounding)
        if penalty_dominates and np.any(terms.penalties > 0) and self.unavoidable is None:
            if budget.is_spent():
                return path, False
            unavoidable = np.where(heavy, (1 + UNAVOIDABLE_PENALTY_RTOL) * terms.penalties, 0)
            rest = Shooting(
                self.problem,
                path,
                multiplier=self.multiplier,
                V_f_factor=self.V_f_factor,
                unavoidable=unavoidable,
            )
            return rest.solve(budget)
        return path, True

    def gauss_newton_step(self) -> Trajectory | None:
        """A Gauss-Newton step with Armijo backtracking. None if it would barely lower V_N."""
        here = self.evaluate(self.start, self.base)
        derivatives = here.derivatives()

        def quadratic_model(step: Array) -> Evaluation:
            return Evaluation(
                cost=float(derivatives.cost @ step + step @ step / 2),
                zero=here.zero,
                positive=here.positive + derivatives.positive @ step,
                derivatives=lambda: derivatives._replace(cost=derivatives.cost + step),
            )

        # One SLSQP iteration solves this quadratic program. Two are allowed, because older versions
        # of SciPy take no step if maxiter is 1.
        no_step = np.zeros_like(self.start)
        step, _ = slsqp(
            quadratic_model,
            no_step,
            tolerance=STEP_QP_TOLERANCE,
            iterations=2,
            budget=Budget(iterations=1),
        )
        predicted = -derivatives.cost @ step * self.scale
        V_N = cost_of(self.problem, self.base)

        alpha = 1.0
        while alpha * finite(predicted) > MIN_COST_DECREASE * self.scale:
            path = self.path(alpha * step, clip=True)
            if cost_of(self.problem, path) < V_N - ARMIJO_FRACTION * alpha * predicted:
                return path
            alpha /= 2
        return None

    def path(self, variables: Array, *, clip: bool = False) -> Trajectory:
        """Simulate the model under the inputs that SLSQP's variables define."""
        N, nu = self.base.u.shape
        v = variables[: N * nu].reshape(N, nu, 1)
        if not v.any():
            return self.base
        nominal = self.base._replace(u=self.base.u + (self.to_u @ v)[..., 0])
        return self.problem.rollout(nominal, clip=clip)

    def evaluate(self, variables: Array, path: Trajectory) -> Evaluation:
        """The scaled cost and constraints at SLSQP's `variables`, whose trajectory is `path`."""
        terms = self.at_base if path is self.base else self._terms(path)
        slacks = variables[self.base.u.size :]
        limits = terms.limits[self.kept_limits] / self.limit_scale
        above_slack = terms.penalties[self.kept_penalties] - self.slack_scale * slacks
        return Evaluation(
            cost=float(terms.smooth / self.scale + SLACK_WEIGHT * slacks.sum()),
            zero=np.zeros(0),
            positive=join(-limits, -above_slack / self.penalty_scale, slacks),
            derivatives=partial(self._derivatives, path),
        )

    def _derivatives(self, path: Trajectory) -> Derivatives:
        """The derivatives of the scaled cost and constraints, with respect to (v, slacks)."""
        derivatives = self.base_derivatives
        if path is not self.base:
            derivatives = self._term_derivatives(path, self.problem.linearise(path))
        cost = derivatives.smooth / self.scale
        positive = -derivatives.limits[self.kept_limits] / self.limit_scale[:, None]

        count = len(self.penalty_scale)
        if count:
            penalties = derivatives.penalties[self.kept_penalties]
            slack_rows = (
                join(-penalties, self.slack_scale * np.eye(count)) / self.penalty_scale[:, None]
            )
            slacks = join(np.zeros_like(penalties), np.eye(count))
            cost = join(cost, np.full(count, float(SLACK_WEIGHT)))
            positive = np.vstack([join(positive, np.zeros(count)), slack_rows, slacks])
        return Derivatives(cost, zero=np.zeros((0, cost.size)), positive=positive)

    def _terms(self, path: Trajectory) -> _Terms:
        """The cost and the constraints along a trajectory."""
        smooth = self.problem.V_N(path, with_penalties=False)
        if self.V_f_factor != 1:
            smooth += (self.V_f_factor - 1) * _terminal_cost(self.problem, path)

        penalties = self.problem.penalties(path).ravel()
        if self.unavoidable is not None:
            penalties = penalties - self.unavoidable

        G, b = self.problem.input_limits
        limits = (join(path.z[:-1], path.u) @ G.T - b).ravel()
        if self.multiplier:
            distance, radius = _terminal_distance(self.problem, path)
            limits = np.append(limits, distance - radius)
        return _Terms(np.asarray(smooth), limits, penalties)

    def _term_derivatives(self, path: Trajectory, stage_jacobians: StageJacobians) -> _Terms:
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
        """The sensitivities dz/dv (N + 1, n, N nu) and du/dv (N, nu, N nu), by forward recursion.

        dz(k + 1) = (A - B K) dz(k) + B to_u v(k),   du(k) = -K dz(k) + to_u v(k),   dz(0) = 0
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


# The terminal level: the largest ellipsoid on which a condition holds ============================

# `bisect_level` first tests its condition at this fraction of the highest level to be searched,
# since a condition can fail near the centre of the ellipsoid and yet hold further out.
INNER_LEVEL_FRACTION = 1e-10

# `bisect_level` returns 0 if it finds no passing level above this fraction of the highest level
# searched.
MIN_LEVEL_FRACTION = 1e-20

# The bisection on the ellipsoid's level stops once (lowest level that fails) / (highest level that
# passes) is at most this ratio.
LEVEL_BISECTION_RATIO = 1.03

MIN_SAMPLE_RADIUS = 1e-5  # the radius of the innermost sample, in an ellipsoid of radius 1

# The Lyapunov decrease is sampled most densely in the directions where the ratio (stage cost) /
# (terminal cost) is small. To limit that bias, the ratio is floored at this fraction of its maximum
# over all directions.
MIN_DECREASE_RATIO = 1e-4


def bisect_level(holds: Callable[[Array], bool], points: Array, cap: float, far: float) -> float:
    """The largest level up to `cap` at which `holds(sqrt(level) * points)` is true.

    The search is a bisection on log(level). No level above `far` is tested: a condition that holds
    there is assumed to hold up to `cap`, which may be infinite.
    """

    def holds_at(level: float) -> bool:
        return holds(np.sqrt(level) * points)

    highest = min(cap, far)
    if highest == 0:
        return cap
    if not holds_at(INNER_LEVEL_FRACTION * highest):
        fails = INNER_LEVEL_FRACTION * highest
    elif not holds_at(highest):
        fails = highest
    else:
        return cap

    floor = MIN_LEVEL_FRACTION * highest
    passes = floor
    while fails > LEVEL_BISECTION_RATIO * passes:
        level = np.sqrt(passes * fails)
        if holds_at(level):
            passes = level
        else:
            fails = level
    return float(passes) if passes > floor else 0.0


def unit_ellipsoid_samples(P: Array, K: Array, W: Array, count: int) -> Array:
    """Random points z with |z|^2_P <= 1, in pairs (z, -z), for testing a Lyapunov decrease.

    The decrease of |z|^2_P under u = -Kz fails first where the stage cost |(z, -Kz)|^2_W is small
    relative to |z|^2_P. That can be a narrow cone, so half of the points are biased toward it. A
    quarter lie in the interior, at radii that span five decades, since the decrease can fail near
    the centre and yet hold on the boundary. The seed is fixed.
    """
    axes = semi_axes(P)
    z_and_u = np.vstack([axes, -K @ axes])
    decrease, directions = np.linalg.eigh(z_and_u.T @ W @ z_and_u)

    draws = np.random.default_rng(0).normal(size=(count // 2, len(decrease)))
    draws[::2] /= np.sqrt(np.maximum(decrease, MIN_DECREASE_RATIO * decrease.max(initial=0)))
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    draws[: count // 8] *= np.geomspace(MIN_SAMPLE_RADIUS, 0.8, count // 8)[:, None]
    return np.vstack([draws, -draws]) @ (axes @ directions).T


# Moving horizon estimation (MHE) =================================================================

MAX_MHE_ITERATIONS = 100  # the iteration limit of `gauss_newton`

# Gauss-Newton has converged once the predicted decrease is below this fraction of the cost. Such a
# step changes the residuals by about 1e-4 of their norm.
MHE_DECREASE_RTOL = 1e-8

# The active-set QP solver `bounded_step` releases a variable from its bound if, once freed, that
# variable alone would move inward by more than this fraction of |step|. Here `step` is the QP step
# accumulated over the active-set iterations. Both lengths are measured in the Hessian's norm.
BOUND_RELEASE_RTOL = 1e-6

# Tikhonov regularisation: if rounding makes the Cholesky factorisation of the Gauss-Newton Hessian
# fail, the Hessian's diagonal is multiplied by 1 + shift, for each of these shifts in turn.
CHOLESKY_SHIFTS = (0, 1e-14, 1e-12, 1e-8)


class ChainProblem(Protocol):
    """A least-squares problem in a sequence of states s (T + 1, n), within the bounds in `ranges`.

    The cost is the sum of the squares of

        process_residuals(s[:-1], s[1:])    (T, ...)   row j depends on s(j) and s(j + 1) alone
        measurement_residuals(s[:m])        (m, ...)   row j depends on s(j) alone
        prior_residuals(s[0])                          the arrival cost
    """

    @property
    def ranges(self) -> Ranges: ...
    @property
    def measured(self) -> int:
        """How many of the window's T + 1 states have a measurement: the first T, or all."""

    def process_residuals(self, s: Array, s_next: Array) -> Array: ...
    def measurement_residuals(self, s: Array) -> Array: ...
    def prior_residuals(self, s_first: Array) -> Array: ...


def chain_cost(chain: ChainProblem, s: Array) -> float:
    """The sum of the squares of all the residuals, at the states s."""
    process = chain.process_residuals(s[:-1], s[1:])
    measurement = chain.measurement_residuals(s[: chain.measured])
    prior = chain.prior_residuals(s[0])
    return float(np.vdot(process, process) + np.vdot(measurement, measurement) + prior @ prior)


class NormalEquations(NamedTuple):
    """For residuals e with Jacobian J: the cost e'e, and J'e and J'J of the normal equations.

    Each state is coupled only to its neighbours in time, so J'J is block tridiagonal. It is in
    LAPACK's lower band storage: `band[i, j]` is the entry i rows below the diagonal in column j.
    """

    cost: float
    gradient: Array
    band: Array


def gauss_newton(chain: ChainProblem, s: Array, deadline: float) -> tuple[Array, str]:
    """Minimise `chain_cost` from the warm start s, by Gauss-Newton with Armijo backtracking.

    Returns the best states found, and a status that is "ok" if they have converged.
    """
    ranges = chain.ranges
    try:
        for _ in range(MAX_MHE_ITERATIONS):
            V, gradient, band = normal_equations(chain, s)
            step = bounded_step(band, gradient, (ranges.low - s).ravel(), (ranges.high - s).ravel())
            predicted = -gradient @ step
            step = step.reshape(s.shape)

            # A change in the cost V below `cost_noise` could be due to rounding in the states.
            cost_of_rounding = band[0] @ (ranges.rounding * ranges.scale_at(s).ravel()) ** 2
            cost_noise = finite(cost_of_rounding + 2 * np.sqrt(cost_of_rounding * V))
            if predicted <= MHE_DECREASE_RTOL * V + cost_noise:
                # Take this last, small step too. Otherwise a measurement close to its prediction
                # would not move the estimate at all.
                return ranges.clip(s + step), "ok"

            for alpha in 0.5 ** np.arange(30):
                trial = ranges.clip(s + alpha * step)
                if chain_cost(chain, trial) <= V - ARMIJO_FRACTION * alpha * predicted + cost_noise:
                    s = trial
                    break
            else:
                break
            if is_late(deadline):
                return s, "out of time"
    except Failure as failure:
        return s, str(failure)
    return s, "not converged"


def normal_equations(chain: ChainProblem, s: Array) -> NormalEquations:
    """The Gauss-Newton normal equations at the states s. The work is linear in the horizon T."""
    T = len(s) - 1
    n = s.shape[1]
    m = chain.measured
    now, after, ranges = s[:-1], s[1:], chain.ranges
    scale = ranges.scale_at(s)

    # Each e_* holds residuals (stages, count), and each J_* their Jacobians (stages, count, n). The
    # suffixes are w for the process noise, v for the measurement noise and 0 for the prior, which
    # has no stage axis. J_now and J_after differentiate e_w with respect to s(j) and s(j + 1).
    e_w, J_now = linearise(lambda now: chain.process_residuals(now, after), now, ranges)
    J_after = plain_jacobian(partial(chain.process_residuals, now), after, scale[1:])
    e_v, J_v = linearise(chain.measurement_residuals, s[:m], ranges)
    e_0 = chain.prior_residuals(s[0])
    J_0 = plain_jacobian(chain.prior_residuals, s[0], scale[0])
    cost = np.vdot(e_w, e_w) + np.vdot(e_v, e_v) + e_0 @ e_0

    gradient = np.zeros_like(s)
    gradient[0] += e_0 @ J_0
    gradient[:T] += np.einsum("ji,jik->jk", e_w, J_now)
    gradient[1:] += np.einsum("ji,jik->jk", e_w, J_after)
    gradient[:m] += np.einsum("ji,jik->jk", e_v, J_v)

    # blocks[j] is block column j of the Hessian J'J, from the diagonal down: the n x n diagonal
    # block, the block below it, and a block of zeros that pads the band storage.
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
    """Minimise step'H step / 2 + gradient'step for low <= step <= high, with H stored as a `band`.

    This is a primal active-set method. It moves toward the minimum over the free variables, and
    fixes each variable that reaches a bound. At that minimum, it releases the bounds whose Lagrange
    multipliers have the wrong sign.
    """
    step = np.zeros_like(gradient)
    qp_gradient = gradient
    active = ((low == 0) & (qp_gradient >= 0)) | ((high == 0) & (qp_gradient <= 0))
    for _ in range(3 * step.size + 10):
        direction = _solve_free(band, -qp_gradient, ~active)
        to_bound = np.where(direction > 0, high - step, step - low)
        alpha_to_bound = np.where(direction == 0, np.inf, to_bound / np.abs(direction))
        alpha = min(1.0, alpha_to_bound.min())
        step = np.clip(step + alpha * direction, low, high)
        if alpha == 1 and not active.any():
            break

        qp_gradient = gradient + blas.dsbmv(len(band) - 1, 1.0, band, step, lower=1)
        if alpha < 1:
            active |= alpha_to_bound <= alpha
            continue

        descent = np.where(high - step > step - low, -qp_gradient, qp_gradient) / np.sqrt(band[0])
        length = np.sqrt(abs(gradient @ step))
        released = active & (low < high) & (descent > BOUND_RELEASE_RTOL * length)
        if not released.any():
            break
        active &= ~released
    return step


def pull_of_last_measurement(chain: ChainProblem, s: Array) -> Array:
    """The step in the last measured state that its residual alone calls for, ignoring bounds.

    It corresponds to a Kalman filter's gain times the innovation.
    """
    last = chain.measured - 1
    e_v, J_v = linearise(chain.measurement_residuals, s[: chain.measured], chain.ranges)
    gradient = np.zeros_like(s)
    gradient[last] = e_v[last] @ J_v[last]
    band = normal_equations(chain, s).band
    step = _solve_free(band, -gradient.ravel(), free=np.ones(s.size, dtype=bool))
    return step.reshape(s.shape)[last]


def _solve_free(band: Array, right: Array, free: Mask) -> Array:
    """Solve the banded system by Cholesky for the `free` variables, with the others at zero."""
    reduced = band.copy()
    if not free.all():
        rows = np.arange(len(band))[:, None] + np.arange(free.size)
        both_free = free & free.take(rows, mode="clip")
        reduced[1:] *= both_free[1:]
    for shift in CHOLESKY_SHIFTS:
        reduced[0] = band[0] * (1 + shift)
        _, solution, error = lapack.dpbsv(reduced, right * free, lower=1)
        if not error:
            return finite(solution)
    raise Failure("singular linearisation")


def least_norm(M: Array, low: Array, high: Array) -> Array:
    """Minimise |M z|^2 for low <= z <= high, by bounded-variable least squares (BVLS)."""
    # SciPy's tolerance is absolute, so z is measured in units of the largest violation at z = 0.
    violations = np.abs(np.clip(0, low, high))
    unit = finite(violations.max() + TINY)
    low = low / unit
    high = high / unit
    high = np.maximum(high, np.nextafter(low, np.inf))  # SciPy refuses equal bounds
    return unit * lsq_linear(M, np.zeros(len(M)), (low, high), method="bvls", tol=BVLS_TOLERANCE).x


# A starting point for the SSTP or for an estimator ===============================================

FIT_RANK_RTOL = 1e-8  # `fit` ignores singular values below this fraction of the largest


def fit(residuals: Batched, z: Array, ranges: Ranges) -> Array:
    """A point near z, within its bounds, that makes the `residuals` small.

    This is projected Gauss-Newton, with minimum-norm steps and a backtracking line search. SciPy's
    `least_squares` takes several times as long, and refuses a variable with equal bounds.
    """
    for _ in range(MAX_NEWTON_STEPS):
        e, J = linearise(residuals, z, ranges)
        J = J * ranges.scale
        e_scale = np.linalg.norm(J, axis=1) + TINY
        scaled_e = e / e_scale
        if not (e.size and np.isfinite(scaled_e).all() and np.isfinite(J).all()):
            break
        step = ranges.scale * np.linalg.lstsq(J / e_scale[:, None], -scaled_e, FIT_RANK_RTOL)[0]
        if np.abs(step / ranges.scale).max() < MIN_PROGRESS:
            break

        trials = ranges.clip(z + 0.5 ** np.arange(12)[:, None] * step)
        better = np.abs(residuals(trials) / e_scale).max(axis=1) < np.abs(scaled_e).max()
        if not better.any():
            break
        z = trials[better][0]
    return z
