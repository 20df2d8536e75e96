"""How the problems are solved. Nothing here changes what their answers are.

    `slsqp`          SciPy's SLSQP, with a verdict that can be trusted
    `meet_goals`     equations and limits that give way in order of priority
    `shoot`          optimal control by single shooting
    `largest_level`  the largest ellipsoid in which a condition holds
    `gauss_newton`   least squares along a chain of states, within bounds

Each takes its problem as a function or by a small protocol.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack
from scipy.optimize import lsq_linear, minimize

from _numerics import (
    Array,
    Failure,
    Mask,
    Ranges,
    Stacked,
    as_rows,
    finite,
    jacobian,
    join,
    linearise,
    riccati_step,
    squared,
    unit_axes,
)

# SLSQP ===========================================================================================

Evaluation = tuple[Array, Callable[[], Array]]  # values, and their derivatives on demand


class _Stop(Exception):
    pass


def slsqp(
    evaluate: Callable[[Array], Evaluation], start: Array, *, equalities: int = 0,
    tolerance: float, iterations: int, deadline: float = np.inf,
) -> tuple[Array, bool]:  # fmt: skip
    """Minimise a well-scaled problem. Returns the last point, and whether it is a solution.

    The values are the cost, then the equalities (= 0), then the inequalities (>= 0). SLSQP's exit
    code proves nothing either way, so the verdict comes from `_is_optimal`.
    """

    v, options = start + np.inf, {"ftol": tolerance, "maxiter": iterations}

    @lru_cache(maxsize=1)  # SLSQP asks about each point several times
    def at(key: bytes) -> Evaluation:
        values, slopes = evaluate(np.frombuffer(key))
        return values, cache(slopes)

    def values(v: Array) -> Array:
        return at(v.tobytes())[0]

    def slopes(v: Array) -> Array:
        return at(v.tobytes())[1]()

    def cost(v: Array) -> float:  # SLSQP backs off from infinity, but not from NaN
        return values(v)[0] if np.isfinite(values(v)).all() else np.inf

    def gradient(iterate: Array) -> Array:
        nonlocal v
        v, before = iterate.copy(), v
        standing = np.abs(v - before).max() < 1e-11  # if infeasible, SLSQP does so to the last
        if standing or time.perf_counter() > deadline:
            raise _Stop
        g = slopes(v)[0].copy()
        if g @ g < tolerance and not equalities and np.all(values(v)[1:] >= 0):
            raise _Stop  # as SLSQP would, but only after another quadratic program
        return g

    constraints = [
        {"type": kind, "fun": lambda v, i=i: values(v)[i], "jac": lambda v, i=i: slopes(v)[i]}
        for kind, i in [("eq", slice(1, 1 + equalities)), ("ineq", slice(1 + equalities, None))]
        if values(start)[i].size
    ]
    with suppress(Failure):  # SLSQP may stray to where the model has no derivatives
        with suppress(_Stop):
            v = minimize(
                cost, start, jac=gradient, method="SLSQP", constraints=constraints, options=options
            ).x
        return v, _is_optimal(finite(values(finite(v))), slopes(v), equalities, tolerance)
    return start, False


def _is_optimal(values: Array, J: Array, equalities: int, tolerance: float) -> bool:
    """Karush-Kuhn-Tucker: along the equalities, the gradient is a positive sum of active normals.

    A cost within `tolerance` of its least leaves the point within about the root of that.
    """
    zero, positive, near = values[1 : 1 + equalities], values[1 + equalities :], tolerance**0.5
    if join(np.abs(zero), -positive).max(initial=0) > 1e3 * tolerance:
        return False
    gradient, normals = finite(J)[0], J[1 + equalities :][positive < near]
    allowed = 100 * near + 1e-7 * np.linalg.norm(gradient)  # the last for errors in differences
    if equalities:
        along = np.linalg.svd(J[1 : 1 + equalities])[2][equalities:].T
        gradient, normals = gradient @ along, normals @ along
    if normals.size and np.linalg.norm(gradient) > allowed:
        # Not `nnls`, which in some releases of SciPy stops short, or touches the warning filters.
        gradient = lsq_linear(normals.T, gradient, (0, np.inf), method="bvls", tol=1e-14).fun
    return bool(np.linalg.norm(gradient) <= allowed)


# Goals in order of priority ======================================================================

NEWTON_STEPS = 20
GOAL_ITERATIONS = 50  # of SLSQP, in one run
AT_ONCE = 64  # SLSQP takes several small problems as one, up to this many variables


class Goals(NamedTuple):
    """What is asked of a point z within its bounds, most important first.

    Minimise |errors|^2 subject to drift = 0, excess <= 0 and offset = 0. Where that is impossible,
    each gets as near to zero as those before it allow. `drift` is that of the first entries of z.
    """

    drift: Array
    excess: Array
    offset: Array
    errors: Array


class Attained(NamedTuple):
    """For each problem: its point, what it misses of the first three goals, and a verdict."""

    z: Array
    missed: Array
    converged: Mask


def meet_goals(
    goals: Callable[[Array, Array], Goals], parameters: Array, ranges: Ranges,
    guesses: Sequence[Array], weights: Callable[[Array, Array], Sequence[Array]],
    nearest_from: Sequence[Array] = (),
) -> Attained:  # fmt: skip
    """Solve `goals(z, row)` for each row of `parameters`, from the first guess that serves.

    What cannot be met in full is approached from each of `nearest_from` (by default, the guesses).
    There the matrices `weights(z, row)` multiply the first three goals.
    """
    z, missed = guesses[0].copy(), np.full((len(parameters), 3), np.inf)
    converged = np.ones(len(z), dtype=bool)

    def keep(rows: NDArray[np.intp], found: Attained) -> None:
        better = [_is_better(*pair) for pair in zip(found.missed, missed[rows], strict=True)]
        z[rows[better]], missed[rows[better]], converged[rows[better]] = (a[better] for a in found)

    for guess in guesses:
        if (rows := missed.any(axis=1)).any():
            z[rows], solved = _newton(goals, parameters[rows], guess[rows], ranges)
            missed[rows] = np.where(solved, 0, np.inf)[:, None]
    if not missed.any():
        return Attained(z, missed, converged)

    _, distinct, copies = np.unique(parameters, axis=0, return_index=True, return_inverse=True)
    for guess in nearest_from or guesses:
        left, count = distinct[missed[distinct].any(axis=1)], max(AT_ONCE // z.shape[1], 1)
        for some in [left[i : i + count] for i in range(0, left.size, count)]:
            with suppress(Failure):
                problem = _Priorities(goals, parameters[some], guess[some], ranges)
                keep(some, problem.solve(weights, hopeful=not nearest_from))
    source = distinct[copies.ravel()]
    return Attained(z[source], finite(missed[source]), converged[source])


def _is_better(missed: Array, before: Array) -> bool:
    """Whether the first goal in which the two differ by more than a thousandth is missed less."""
    differ = np.minimum(missed, before) < 0.999 * np.maximum(missed, before)
    return bool(differ.any() and (missed < before)[differ][0])


def _newton(
    goals: Callable[[Array, Array], Goals], parameters: Array, z: Array, ranges: Ranges
) -> tuple[Array, Mask]:
    """Where the equations leave no freedom, there is nothing to minimise: just solve them."""
    free, sizes = ranges.low < ranges.high, [0, 0]

    def stacked(z: Array) -> Array:
        drift, excess, offset, _ = goals(z, parameters)
        sizes[:] = drift.shape[-1] + offset.shape[-1], excess.shape[-1]
        return join(drift, offset, excess)

    z, solved, length = z.copy(), np.zeros(len(z), dtype=bool), np.full(len(z), np.inf)
    going, step = ~solved, np.zeros_like(z)
    with suppress(np.linalg.LinAlgError):  # as when the equations are too few, or dependent
        for _ in range(NEWTON_STEPS):
            value, J = linearise(stacked, z, ranges)
            n, size = sizes[0], ranges.size_at(z)
            step[:, free] = -np.linalg.solve(J[:, :n, free], value[:, :n, None])[..., 0]
            before, length = length, np.abs(step / size).max(axis=1)
            going &= length < before  # otherwise it diverges, or a bound is in the way
            z[going] = ranges.clip(z + step)[going]
            arrived = going & (length < ranges.precision**0.5)  # what is left is about its square
            room = ranges.rounding * (np.abs(J[:, n:]) @ size[..., None])[..., 0]
            solved |= arrived & np.all(value[:, n:] <= room, axis=1)
            if not (going := going & ~arrived).any():
                break
    return z, solved


class _Priorities:
    """A stack of `Goals` as one problem for SLSQP. It improves one goal at a time from `z`."""

    def __init__(
        self, goals: Callable[[Array, Array], Goals], parameters: Array, z: Array, ranges: Ranges
    ) -> None:
        self.parameters, self.ranges = parameters, ranges
        self.stacked: Stacked = lambda z: join(*goals(z, parameters))
        self.level = np.repeat(range(4), [goal.shape[-1] for goal in goals(z, parameters)])
        self.tolerance = max(1e-12, ranges.rounding)
        self._move_to(z)

    def _move_to(self, z: Array) -> None:
        """Stand at z, and take each row's unit from the size of its terms there."""
        value, J = linearise(self.stacked, z, self.ranges)
        self.z, self.value, self.J, self.size = z, finite(value), finite(J), self.ranges.size_at(z)
        unit, n = (np.abs(J) @ self.size[..., None])[..., 0], np.sum(self.level == 0)
        unit[:, :n] += 1e-3 * self.size[:, :n]  # a drift is no more precise than what drifts
        self.unit = np.where(unit > 0, unit, 1)

    def _miss(self, within: float) -> Array:
        """By how much each row is missed, with 0 for less than a share `within` of its unit."""
        miss = np.where(self.level == 1, np.maximum(self.value, 0), self.value)
        return np.where(np.abs(miss) > within * self.unit, miss, 0)

    def solve(self, weights: Callable[..., Sequence[Array]], *, hopeful: bool) -> Attained:
        """If `hopeful` and there is freedom, first try to meet all the goals in one run."""
        conceded, start, count = np.zeros_like(self.value), self.z, np.bincount(self.level, None, 4)
        freedom = np.sum(self.ranges.low < self.ranges.high) > count[0] + count[2]
        if hopeful and freedom:
            if self._improve(3, np.eye(count[3]), conceded):
                return Attained(self.z, np.zeros((len(start), 3)), np.ones(len(start), dtype=bool))
            self._move_to(start)

        # A least square is found to the root of the tolerance. As a constraint it then gets exact.
        W, near = weights(start[0], self.parameters[0]), self.tolerance**0.5
        for level, rows in enumerate(self.level == i for i in range(3)):
            if self._miss(near)[:, rows].any():
                self._improve(level, W[level], conceded)
            conceded[:, rows] = self._miss(near)[:, rows]
        converged = True
        if freedom or not conceded.any(axis=1).all():
            converged = self._improve(3, np.eye(count[3]), conceded) or not freedom
        miss = self._miss(min(1e4 * self.tolerance, near))
        missed = [np.linalg.norm(miss[:, self.level == i] @ W[i], axis=1) for i in range(3)]
        return Attained(self.z, np.transpose(missed), np.full(len(start), converged))

    def _improve(self, level: int, W: Array, conceded: Array) -> bool:
        """Minimise one goal, with those before it at what was `conceded`. Whether that was done.

        A run is scaled for where it starts, so one that goes far is followed by another.
        """
        for _ in range(8):
            z, solved, feasible = self._run(level, W, conceded)
            distance = np.abs((z - self.z) / self.size).max()
            if not feasible:
                return False
            self._move_to(z)
            if distance < (0.1 if solved else 1e-6):
                return solved
        return False

    def _run(self, level: int, W: Array, conceded: Array) -> tuple[Array, bool, bool]:
        """One run of SLSQP, in variables v in which the cost's Hessian is about the identity."""
        (count, n), ranges, kinds = self.z.shape, self.ranges, self.level
        own, zero = kinds == level, (kinds < level) & (kinds != 1)
        negative, free = (kinds == 1) & (level > 1), np.tile(ranges.low < ranges.high, count)

        def rows(value: Array) -> list[Array]:
            e, kept = value[:, own], (value - conceded) / self.unit
            e = np.maximum(e, 0) if level == 1 else e
            return [part.ravel() for part in (e @ W, kept[:, zero], kept[:, negative])]

        def slopes(value: Array, J: Array) -> list[Array]:
            E = W.T @ (J[:, own] * ((value[:, own, None] > 0) | (level != 1)))
            parts = E, (J / self.unit[..., None])[:, zero], (J / self.unit[..., None])[:, negative]
            return [_block_diagonal(part * self.size[:, None])[:, free] for part in parts]

        (e0, equal0, _), (E, Z, _) = rows(self.value), slopes(self.value, self.J)
        U, pivots, Vt = np.linalg.svd(Z) if Z.size else (np.eye(len(Z)), e0[:0], np.eye(free.sum()))
        rank = int(np.sum(pivots > 1e3 * self.tolerance))  # SLSQP fails on dependent equalities
        independent, across, along = U[:, :rank].T, Vt[:rank].T, Vt[rank:].T
        # An error that stays curves the cost by about |e| |E|. Allowing for it keeps steps short.
        curvature, axes = np.linalg.eigh(along.T @ E.T @ E @ along)
        curvature += 0.1 * (np.abs(e0) * np.linalg.norm(E, axis=1)).max(initial=0)
        curved = curvature > 1e-14 * np.sum(E**2)
        scale = curvature[curved].min(initial=np.inf)
        T = join(across, along @ axes / np.sqrt(np.where(curved, curvature / scale, 1)))
        to_z = np.eye(count * n)[:, free] @ T
        low, high = (((limit - self.z) / self.size).ravel() for limit in (ranges.low, ranges.high))
        G, b = as_rows(to_z, low, high)

        def point(v: Array) -> Array:
            return ranges.clip(self.z + self.size * (to_z @ v).reshape(count, n))

        def evaluate(v: Array) -> Evaluation:
            value = self.stacked(point(v)) if v.any() else self.value
            e, equal, excess = rows(value)

            def derivatives() -> Array:
                J = finite(jacobian(self.stacked, point(v), ranges)) if v.any() else self.J
                E, Z, C = slopes(value, J)
                return np.vstack([np.vstack([e @ E / scale, independent @ Z, -C]) @ T, -G])

            cost = (e - e0) @ (e + e0) / (2 * scale)
            return join(np.array([cost]), independent @ equal, -excess, b - G @ v), derivatives

        if not free.any():
            return self.z, True, True
        # What is tiny in SLSQP's first step would be lost in its line search. So start from there.
        step = -join(independent @ equal0 / pivots[:rank], e0 @ E @ T[:, rank:] / scale)
        start = np.where(np.abs(step) < 1e-5, step, 0)
        v, solved = slsqp(
            evaluate, start, equalities=rank, tolerance=self.tolerance, iterations=GOAL_ITERATIONS
        )
        e, equal, excess = rows(self.stacked(point(v)))
        violation = join(np.abs(equal), excess, 0 * e).max(initial=0)  # NaN if the cost is
        return point(v), solved, bool(violation <= min(1e4 * self.tolerance, self.tolerance**0.5))


def _block_diagonal(blocks: Array) -> Array:
    count, m, n = blocks.shape
    return (np.eye(count)[:, None, :, None] * blocks[:, :, None]).reshape(count * m, count * n)


# Single shooting =================================================================================

MAX_SWEEPS = 60  # Riccati sweeps in one descent, each followed by a step or by a run of SLSQP
ITERATIONS_PER_SWEEP = 15


class Trajectory(NamedTuple):
    """States z(0..n) and inputs u(0..n-1), with gains: near them, apply u(k) - K(k) (z - z(k))."""

    z: Array
    u: Array
    K: Array


class ControlProblem(Protocol):
    """Minimise  V_N = sum_k (|(z, u) - aim|^2_W + sum max(0, penalties)) + |z(N) - aim|^2_P_f

    subject to G (z, u) <= b at each stage, and to the last term being at most c_f.
    """

    @property
    def aim(self) -> Trajectory: ...
    @property
    def W(self) -> Array: ...
    @property
    def P_f(self) -> Array: ...
    @property
    def c_f(self) -> float: ...
    @property
    def limits(self) -> tuple[Array, Array]: ...
    @property
    def rounding(self) -> float:
        """The cost of errors that are only rounding."""

    def rollout(self, guide: Trajectory, *, clip: bool) -> Trajectory: ...
    def penalties(self, path: Trajectory) -> Array: ...
    def linearise(self, path: Trajectory) -> tuple[Array, Array]:
        """The derivatives of z+ and of the penalties in (z, u), at each stage."""

    def V_N(self, path: Trajectory) -> float: ...
    def V_f(self, path: Trajectory) -> float: ...


def shoot(
    problem: ControlProblem, last: Trajectory | None = None, deadline: float = np.inf
) -> tuple[Trajectory, str]:
    """The best trajectory found, within the limits, and "ok" or how it falls short.

    It starts from what is left of the `last` one, followed by the aim and its feedback, as in the
    proof of Theorem 4. Failing that it starts from the aim alone, with feedback and then without.
    """
    aim = problem.aim
    guides = [aim, aim._replace(K=0 * aim.K)]
    if last is not None:
        n = min(len(last.u), len(aim.u))
        joined = [np.concatenate([a[:n], b[n:]]) for a, b in zip(last, aim, strict=True)]
        guides.insert(0, Trajectory(*joined))
    tried = []
    for guide in guides:
        start = problem.rollout(guide, clip=True)
        if problem.V_N(start) == np.inf:
            continue
        path, status = _descend(problem, start, deadline, warm=guide is guides[0] is not aim)
        if status == "ok":
            return _reach_terminal_set(problem, path, deadline)
        tried.append((path, status))
        if guide is aim or status == "out of time":
            break
    if not tried:
        raise Failure("model not finite")
    return min(tried, key=lambda found: problem.V_N(found[0]))


def _descend(
    problem: ControlProblem, best: Trajectory, deadline: float, *, warm: bool
) -> tuple[Trajectory, str]:
    """Minimise V_N without the terminal constraint. The cost never rises above the start's."""
    for _ in range(MAX_SWEEPS):
        if time.perf_counter() > deadline:
            return best, "out of time"
        try:
            shooting = Shooting(problem, best)
            # From afar, SLSQP leaps into whichever local minimum it meets. So come near first.
            if not warm and (nearer := shooting.cautious_step()):
                best = nearer
                continue
            path, solved = shooting.solve(deadline)
        except Failure as failure:
            return best, str(failure)
        if solved:
            return path, "ok"
        late = time.perf_counter() > deadline
        if problem.V_N(path) < problem.V_N(best) and (late or not warm):
            best = path
        elif not (warm or late):
            break
        warm = False
    return best, "not converged"


def _reach_terminal_set(
    problem: ControlProblem, free: Trajectory, deadline: float
) -> tuple[Trajectory, str]:
    """Add the terminal constraint, if the optimum without it violates it.

    If that fails, that optimum stands: a failed iterate can be far worse.
    """
    c_f, V_f = problem.c_f, problem.V_f(free)
    if V_f <= c_f:
        return free, "ok"
    V_N = problem.V_N(free)
    # To within SLSQP's tolerance and rounding, which matter if c_f is tiny.
    inside = (np.sqrt(c_f * (1 + 1e-4)) + 1e-10 * V_N**0.5 + 10 * problem.rounding**0.5) ** 2
    if V_f <= inside:
        return free, "ok"
    if c_f == 0:
        return free, "no terminal set at this target"
    with suppress(Failure):
        if V_f < 1e-8 * V_N:
            # SLSQP cannot resolve so small a set. A heavy terminal cost gets inside, and if that
            # costs no more than the free optimum, it is the optimum.
            path, _ = Shooting(problem, free, heavier=1e-4 * V_N / V_f).solve(deadline)
            if problem.V_f(path) <= inside and problem.V_N(path) <= V_N * (1 + 1e-7):
                return path, "ok"
        path, multiplier = free, 1.0
        while time.perf_counter() < deadline:
            multiplier *= np.sqrt(max(V_f / c_f, 1))  # m P_f shrinks z(N) about m times
            path, solved = Shooting(problem, path, multiplier=multiplier).solve(deadline)
            before, V_f = V_f, problem.V_f(path)
            if solved and V_f <= inside:
                return path, "ok"
            if not V_f < 0.8 * before and not V_f < 1.1 * c_f <= before:  # it has stopped falling
                break
    return free, "out of time" if time.perf_counter() > deadline else "terminal set not reached"


class Shooting:
    """A `ControlProblem`, in variables that suit SLSQP near the trajectory (z_bar, u_bar).

    On an unstable plant, the raw inputs are hopeless variables: over the CSTR's horizon an error
    grows by 2e10. So one Riccati sweep gives K(k) and L(k)L(k)' = 2H(k), and SLSQP chooses v in

        u(k) = u_bar(k) - K(k) (z(k) - z_bar(k)) + L(k)^-T v(k)

    The feedback keeps each rollout tame, and the Gauss-Newton Hessian in v is the identity, from
    which SLSQP starts. Each penalty gets a slack variable s >= max(0, penalty), after the v.

    With a `multiplier` the terminal constraint is imposed, and the sweep starts from that multiple
    of P_f, as the Hessian of the Lagrangian does. `heavier` multiplies the terminal cost itself.
    With `excuse`, penalties count only from their values at z_bar, if those outweigh all else.
    """

    def __init__(
        self, problem: ControlProblem, bar: Trajectory, *, multiplier: float = 0,
        heavier: float = 1, excuse: bool = False,
    ) -> None:  # fmt: skip
        self.problem, self.multiplier, self.heavier = problem, multiplier, heavier
        AB, c_slope = problem.linearise(bar)
        W, P, K = problem.W, max(multiplier, heavier) * problem.P_f, np.empty_like(bar.K)
        H = np.empty((*bar.u.shape, bar.u.shape[1]))
        for k in reversed(range(len(K))):
            P, K[k], H[k] = riccati_step(AB[k], W, P)
        self.bar = Trajectory(bar.z, bar.u, finite(K))

        # SLSQP's tolerance is absolute, so the cost is divided by its value here, and v to match.
        self.excused: Array | float = 0
        quadratic, limits, c = self._terms(bar)
        if excuse:
            self.excused = np.where(c > quadratic, (1 + 1e-7) * c, 0)  # with room to stand in
            c = c - self.excused
        penalty = np.maximum(c, 0).sum()
        self.scale = quadratic + penalty + problem.rounding
        self.tolerance = 1e-10 + np.sqrt(problem.rounding / self.scale)
        try:
            self.to_u = np.linalg.inv(np.linalg.cholesky(finite(2 * H / self.scale))).swapaxes(1, 2)
        except np.linalg.LinAlgError:
            raise Failure("singular linearisation") from None
        gradient, limit_slopes, c_slopes = slopes = self._term_slopes(bar, AB, c_slope)
        self.at_bar = (quadratic, limits, c), slopes

        # With a unit Hessian, no point beyond `reach` lowers the cost: leave out what lies there.
        g = np.linalg.norm(gradient) / self.scale
        reach = 1e100 if multiplier else 1.5 * (g + np.sqrt(g**2 + 2 * penalty / self.scale))
        limit_unit, c_unit = np.linalg.norm(limit_slopes, axis=1), np.linalg.norm(c_slopes, axis=1)
        self.hard, self.soft = limits + reach * limit_unit >= 0, c + reach * c_unit >= 0
        # A slack has no curvature. A slope of 4 makes SLSQP's unit Hessian next to none, and a much
        # steeper one would cost its subproblems their precision.
        self.slack_unit = 4 * self.scale
        self.limit_unit = limit_unit[self.hard]
        self.c_unit = np.hypot(c_unit[self.soft], self.slack_unit)
        self.start = join(np.zeros(bar.u.size), np.maximum(c[self.soft], 0) / self.slack_unit)

    def solve(self, deadline: float = np.inf) -> tuple[Trajectory, bool]:
        """The trajectory that SLSQP ends on, within the limits, and whether it is optimal."""
        seen = {}

        def evaluate(variables: Array) -> Evaluation:
            seen[variables.tobytes()] = path = self._path(variables)
            return self.evaluate(variables, path)

        v, solved = slsqp(
            evaluate, self.start, tolerance=self.tolerance, iterations=ITERATIONS_PER_SWEEP,
            deadline=deadline,
        )  # fmt: skip
        path = seen[v.tobytes()]
        quadratic, limits, c = self._terms(path)
        if not (solved and np.all(limits[~self.hard] <= 0) and np.all(c[~self.soft] <= 0)):
            return self.problem.rollout(path, clip=True), False
        if self.scale > 1e3 * (quadratic + self.problem.rounding) and c.max(initial=0) > 0:
            # The tolerance was a share of a heavy penalty. That is now least, so solve the rest.
            if np.ndim(self.excused) == 0:
                options = {"multiplier": self.multiplier, "heavier": self.heavier}
                return Shooting(self.problem, path, excuse=True, **options).solve(deadline)
        return path, True

    def cautious_step(self) -> Trajectory | None:
        """A Gauss-Newton step, halved until the true cost falls; None if it would gain little."""
        at, slopes = self.evaluate(self.start, self.bar)
        J, V = slopes(), self.problem.V_N(self.bar)

        def quadratic_model(s: Array) -> Evaluation:
            values = np.append(J[0] @ s + s @ s / 2, at[1:] + J[1:] @ s)
            return values, lambda: np.vstack([J[0] + s, J[1:]])

        # The first step is exact, but older releases of SciPy take none if allowed only one.
        step, _ = slsqp(quadratic_model, 0 * self.start, tolerance=1e-8, iterations=2)
        gain = -J[0] @ step * self.scale
        if not gain > 1e-3 * V:
            return None
        for share in 0.5 ** np.arange(20):
            path = self._path(share * step, clip=True)
            if self.problem.V_N(path) < V - 0.1 * share * gain:  # Armijo's rule
                return path
        return None

    def evaluate(self, variables: Array, path: Trajectory) -> Evaluation:
        """What SLSQP sees at these variables, whose trajectory is `path`."""
        cost, limits, c = self.at_bar[0] if path is self.bar else self._terms(path)
        s = variables[self.bar.u.size :]
        values = join(
            np.array([(cost + self.slack_unit * s.sum()) / self.scale]),
            -limits[self.hard] / self.limit_unit,
            (self.slack_unit * s - c[self.soft]) / self.c_unit,
            s,
        )

        def slopes() -> Array:
            gradient, limits, c = (
                self.at_bar[1]
                if path is self.bar
                else self._term_slopes(path, *self.problem.linearise(path))
            )
            on_v = np.vstack([gradient / self.scale, -limits[self.hard] / self.limit_unit[:, None]])
            if not s.size:
                return on_v
            I_s, on_s = np.eye(s.size), np.zeros((len(on_v), s.size))
            on_s[0] = self.slack_unit / self.scale
            excess = join(-c[self.soft], self.slack_unit * I_s) / self.c_unit[:, None]
            return np.vstack([join(on_v, on_s), excess, join(0 * c[self.soft], I_s)])

        return values, slopes

    def _path(self, variables: Array, *, clip: bool = False) -> Trajectory:
        v = variables[: self.bar.u.size].reshape(*self.bar.u.shape, 1)
        guide = self.bar._replace(u=self.bar.u + (self.to_u @ v)[..., 0])
        return self.problem.rollout(guide, clip=clip) if v.any() else self.bar

    def _terms(self, path: Trajectory) -> tuple[float, Array, Array]:
        """The quadratic cost, the hard constraints (<= 0) and the penalties."""
        problem, zu, V_f = self.problem, join(path.z[:-1], path.u), self.problem.V_f(path)
        error, (G, b) = zu - join(problem.aim.z[:-1], problem.aim.u), problem.limits
        limits = (zu @ G.T - b).ravel()
        if self.multiplier:  # the square root is nearly linear in z(N)
            limits = np.append(limits, np.sqrt(V_f) - np.sqrt(problem.c_f))
        cost = squared(error, problem.W).sum() + self.heavier * V_f
        return cost, limits, problem.penalties(path).ravel() - self.excused

    def _term_slopes(self, path: Trajectory, AB: Array, c_slope: Array) -> tuple[Array, ...]:
        """The derivatives of `_terms` in v, by one forward recursion of the sensitivities."""
        problem, aim, K = self.problem, self.problem.aim, self.bar.K
        (N, nu, n), stage = K.shape, np.arange(len(K))
        A_K = AB[..., :n] - AB[..., n:] @ K
        dz = np.zeros((N + 1, n, N, nu))
        dz[stage + 1, :, stage] = AB[..., n:] @ self.to_u
        dz = dz.reshape(N + 1, n, N * nu)
        for A_k, now, after in zip(A_K, dz, dz[1:], strict=False):
            after += A_k.dot(now)
        du = -K @ dz[:-1]
        du.reshape(N, nu, N, nu)[stage, :, stage] += self.to_u
        dzu = np.concatenate([dz[:-1], du], axis=1)

        error = join(path.z[:-1] - aim.z[:-1], path.u - aim.u)
        dV_f = 2 * (path.z[-1] - aim.z[-1]) @ problem.P_f @ dz[-1]
        gradient = 2 * (error @ problem.W).ravel() @ dzu.reshape(-1, N * nu) + self.heavier * dV_f
        limits = (problem.limits[0] @ dzu).reshape(-1, N * nu)
        if self.multiplier:
            limits = np.vstack([limits, dV_f / (2 * np.sqrt(problem.V_f(path)) + 1e-300)])
        return finite(gradient), limits, (c_slope @ dzu).reshape(-1, N * nu)


# The largest level at which a condition holds ====================================================


def largest_level(holds: Callable[[Array], bool], points: Array, cap: float, far: float) -> float:
    """The largest level up to `cap`, to 3%, at which `holds(sqrt(level) * points)`.

    What holds at the level `far` is taken to hold everywhere.
    """
    high = min(cap, far)
    failing = [level for level in (1e-10 * high, high) if high and not holds(level**0.5 * points)]
    if not failing:
        return cap
    low = floor = 1e-20 * high
    high = failing[0]
    while high > 1.03 * low:
        level = np.sqrt(low * high)
        low, high = (level, high) if holds(np.sqrt(level) * points) else (low, level)
    return float(low) if low > floor else 0.0


def unit_set(P: Array, K: Array, W: Array, count: int) -> Array:
    """Points z with |z|^2_P <= 1, in opposite pairs. The seed is fixed.

    A decrease in |z|^2_P fails first where the cost |(z, -Kz)|^2_W is small beside it, which can
    be a narrow cone. So half of the points are drawn towards that. A quarter lie inside, over five
    decades, as a condition can fail near the centre and hold on the surface.
    """
    axes = unit_axes(P)
    closed = np.vstack([axes, -K @ axes])
    decay, directions = np.linalg.eigh(closed.T @ W @ closed)
    draws = np.random.default_rng(0).normal(size=(count // 2, len(decay)))
    draws[::2] /= np.sqrt(np.maximum(decay, 1e-4 * decay.max()))
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    draws[: count // 8] *= np.geomspace(1e-5, 0.8, count // 8)[:, None]
    return np.vstack([draws, -draws]) @ (axes @ directions).T


# Least squares ===================================================================================


def fit(misfit: Stacked, z: Array, ranges: Ranges) -> Array:
    """A point near z, within its bounds, at which `misfit` is as small as Gauss-Newton gets it."""
    for _ in range(NEWTON_STEPS):
        e, J = linearise(misfit, z, ranges)
        if not (e.size and np.isfinite(e).all() and np.isfinite(J).all()):
            break
        unit = np.linalg.norm(J * ranges.size, axis=1) + 1e-300
        step = ranges.size * np.linalg.lstsq(J * ranges.size / unit[:, None], -e / unit, 1e-8)[0]
        trials = ranges.clip(z + 0.5 ** np.arange(12)[:, None] * step)
        better = np.abs(misfit(trials) / unit).max(axis=1) < np.abs(e / unit).max()
        if not better.any():
            break
        z = trials[better][0]
    return z


MAX_ITERATIONS = 100  # of Gauss-Newton


class ChainProblem(Protocol):
    """Over states s(0..T) within `ranges`, minimise

        sum_j (|w(j)|^2_Q_inv + |v(j)|^2_R_inv(j)) + |s(0) - mean|^2_P_inv

    where w(j) = s(j + 1) - F(s(j)) and v(j) = y(j) - H(s(j)).
    """

    @property
    def ranges(self) -> Ranges: ...
    @property
    def weights(self) -> tuple[Array, Array, Array]:
        """Q_inv, R_inv and P_inv."""

    @property
    def mean(self) -> Array: ...
    def noises(self, s: Array) -> tuple[Array, Array]: ...
    def cost(self, s: Array, w: Array, v: Array) -> float: ...
    def linearise(self, s: Array) -> tuple[Array, Array]:
        """The derivatives of F and H."""


def gauss_newton(chain: ChainProblem, s: Array) -> tuple[Array, str]:
    """Minimise the chain's cost from the warm start `s`. Returns the best states and a status."""
    ranges = chain.ranges
    w, v = chain.noises(s)
    V = chain.cost(s, w, v)
    try:
        for _ in range(MAX_ITERATIONS):
            H, gradient = normal_equations(chain, s, finite(w), finite(v))
            room = (ranges.low - s).ravel(), (ranges.high - s).ravel()
            step = bounded_step(H, gradient, *room)
            decrease = -gradient @ step
            floor = H[0] @ (ranges.rounding * ranges.size_at(s).ravel()) ** 2  # rounding's cost
            rounding = finite(floor + 2 * np.sqrt(floor * V))
            if decrease <= 1e-8 * V + rounding:  # the error is then 1e-4 of the noises
                return ranges.clip(s + step.reshape(s.shape)), "ok"  # taken, or it is a dead band
            for share in 0.5 ** np.arange(30):
                trial = ranges.clip(s + share * step.reshape(s.shape))
                w, v = chain.noises(trial)
                if (V_trial := chain.cost(trial, w, v)) <= V - 0.1 * share * decrease + rounding:
                    s, V = trial, V_trial
                    break
            else:
                break
    except Failure as failure:
        return s, str(failure)
    return s, "not converged"


def normal_equations(chain: ChainProblem, s: Array, w: Array, v: Array) -> tuple[Array, Array]:
    """Half the Gauss-Newton Hessian, as a lower band, and half the gradient of the cost.

    Each state meets only its neighbours in time, so the work grows linearly with T.
    """
    T, n, m = len(w), s.shape[1], len(v)
    (Q_inv, R_inv, P_inv), (A, C) = chain.weights, chain.linearise(s)
    At_Q = A[:T].transpose(0, 2, 1) @ Q_inv
    Ct_R = C.transpose(0, 2, 1) @ R_inv

    gradient = np.zeros_like(s)
    gradient[0] = P_inv @ (s[0] - chain.mean)
    gradient[1:] += w @ Q_inv
    gradient[:T] -= (At_Q @ w[..., None])[..., 0]
    gradient[:m] -= (Ct_R @ v[..., None])[..., 0]

    columns = np.zeros((T + 1, 3 * n, n))  # each diagonal block, the block below it, and zeros
    columns[0, :n] = P_inv
    columns[1:, :n] += Q_inv
    columns[:T, :n] += At_Q @ A[:T]
    columns[:m, :n] += Ct_R @ C
    columns[:T, n : 2 * n] = -At_Q.transpose(0, 2, 1)
    below, column = np.arange(min(2 * n, s.size))[:, None], np.arange(n)
    band = columns[:, below + column, column].transpose(1, 0, 2).reshape(-1, s.size)
    return finite(band), finite(gradient.ravel())


def bounded_step(H: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Minimise step'H step / 2 + gradient'step for low <= step <= high, by an active set."""
    step, slope = np.zeros_like(gradient), gradient
    held = ((low == 0) & (slope >= 0)) | ((high == 0) & (slope <= 0))
    for _ in range(3 * step.size + 10):
        direction = _solve_free(H, -slope, ~held)
        reach = np.where(direction > 0, high - step, step - low) / np.abs(direction)
        reach[direction == 0] = np.inf
        share = min(1.0, reach.min())
        step = np.clip(step + share * direction, low, high)
        if share == 1 and not held.any():
            break
        slope = gradient + blas.dsbmv(len(H) - 1, 1.0, H, step, lower=1)
        if share < 1:  # hold the variables that met their bounds
            held |= reach <= share
            continue
        inward = np.where(high - step > step - low, -slope, slope) / np.sqrt(H[0])
        release = held & (low < high) & (inward > 1e-6 * np.sqrt(abs(gradient @ step)))
        if not release.any():
            break
        held &= ~release
    return step


def _solve_free(H: Array, right: Array, free: Mask) -> Array:
    """Solve the banded system for the free variables, with the others at zero."""
    band = H.copy()
    if not free.all():
        rows = np.arange(len(H))[:, None] + np.arange(free.size)
        band[1:] *= (free & free.take(rows, mode="clip"))[1:]
    for damping in (0, 1e-14, 1e-12, 1e-8):  # rounding can outweigh a faint prior
        band[0] = H[0] * (1 + damping)
        _, solution, error = lapack.dpbsv(band, right * free, lower=1)
        if not error:
            return finite(solution)
    raise Failure("singular linearisation")
