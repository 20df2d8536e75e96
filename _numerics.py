"""Numerical groundwork: differences, sizes, Riccati equations and ranks.

Arrays have time first and variables last. Nothing here depends on the units of a variable.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any, ParamSpec, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, lapack, solve_discrete_are

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Stacked = Callable[..., Array]  # takes one sample, or any stack of samples
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

DOUBLE = 6e-6**3  # the relative rounding error of float64


class Failure(Exception):
    """A numerical failure. It never reaches the user as an exception: it becomes a status."""


@contextmanager
def failing_in(part: str) -> Iterator[None]:
    """Name the part of the sample in which a failure arose."""
    try:
        yield
    except Failure as failure:
        raise Failure(str(failure), part) from None


@contextmanager
def raising() -> Iterator[None]:
    """Outside the loop, a failure is an error and not a status."""
    try:
        yield
    except Failure as failure:
        raise RuntimeError(f"The problem could not be solved: {failure.args[0]}.") from None


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise Failure("model not finite")
    return values


def quietly(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Without floating-point warnings. Before NumPy 2, `@np.errstate` mixes up threads."""

    @wraps(function)
    def quiet(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        with np.errstate(all="ignore"):
            return function(*args, **options)

    return quiet


class Result:
    """A frozen dataclass that owns its arrays."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, value.copy())


# Arrays and weights ------------------------------------------------------------------------------


def join(first: Array, *others: Array) -> Array:
    """Concatenate variables. Those after the first are repeated for each of its samples."""
    if first.ndim > 1:
        others = tuple([for_each(first.shape[:-1], part) for part in others])
    return np.concatenate([first, *others], axis=-1)


def for_each(samples: tuple[int, ...], part: Array) -> Array:
    if part.shape[:-1] == samples:
        return part
    copies = np.empty((*samples, part.shape[-1]))
    copies[...] = part
    return copies


def held(rows: Array, count: int) -> Array:
    """The first `count` rows, with the last one repeated if there are too few."""
    return rows.take(np.arange(count), axis=0, mode="clip")


def as_rows(M: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """low <= M z <= high as G z <= b, without the bounds that are infinite or equal."""
    G, b, apart = np.vstack([M, -M]), join(high, -low), np.tile(low < high, 2)
    return G[np.isfinite(b) & apart], b[np.isfinite(b) & apart]


def squared(e: Array, W: Array) -> Array:
    """|e|^2_W = e'We, for each sample of e."""
    return ((e @ W) * e).sum(axis=-1)


def inverse(W: Array) -> Array:
    """The inverse of a positive definite matrix, as accurate in any units."""
    unit = W.diagonal() ** -0.5
    units = unit[:, None] * unit
    try:
        return np.linalg.inv(W * units) * units
    except np.linalg.LinAlgError:
        raise Failure("singular linearisation") from None


def root(W: Array) -> Array:
    """L with LL' = W and as many columns as W has rank, for a semidefinite W."""
    unit, values, vectors = _scaled_eigen(W)
    return unit * vectors * np.sqrt(values)


def unit_axes(P: Array) -> Array:
    """The semi-axes of the set |z|^2_P <= 1, as columns, but for those that are infinite."""
    unit, values, vectors = _scaled_eigen(P)
    return vectors / np.sqrt(values) / unit


def _scaled_eigen(W: Array) -> tuple[Array, Array, Array]:
    """Units that give W a unit diagonal, and its eigenvalues above rounding in those units."""
    unit = np.sqrt(np.where(W.diagonal() > 0, W.diagonal(), 1))
    values, vectors = np.linalg.eigh(W / unit / unit[:, None])
    return unit[:, None], values[values > 1e-12], vectors[:, values > 1e-12]


# Differences and sizes ---------------------------------------------------------------------------


@dataclass(frozen=True)
class Ranges:
    """The typical size and the bounds of some variables: all that the numerics know of units.

    `precision` is the relative rounding error of the model in which they appear.
    """

    size: Array
    low: Array
    high: Array
    precision: float = DOUBLE

    def __getitem__(self, index: Any) -> Ranges:
        return Ranges(self.size[index], self.low[index], self.high[index], self.precision)

    @property
    def rounding(self) -> float:
        """The share of a size below which an error means nothing, even after some arithmetic."""
        return max(1e-13, 4 * self.precision)

    def size_at(self, z: Array) -> Array:
        return np.maximum(self.size, np.abs(z))

    def clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.low), self.high)


def linearise(function: Stacked, z: Array, ranges: Ranges) -> tuple[Array, Array]:
    """The value (..., m) and the derivative (..., m, n) of `function` at each point of z (..., n).

    Differences are central, but one-sided at a bound or where the function ends. A variable with
    equal bounds has no effect. `function` gets all the points in one call.
    """
    n, step = z.shape[-1], ranges.precision ** (1 / 3) * ranges.size_at(z)
    up = np.minimum(z + step, np.maximum(ranges.high, z))
    down = np.maximum(z - step, np.minimum(ranges.low, z))
    points, each = for_each((2 * n + 1, *z.shape[:-1]), z), np.arange(n)
    points[each, ..., each], points[n + each, ..., each] = _last_first(up), _last_first(down)
    values = function(points)
    values = values.transpose(*range(1, values.ndim), 0)
    value, above, below = values[..., -1:], values[..., :n], values[..., n:-1]
    up, down = up[..., None, :], down[..., None, :]
    if not np.isfinite(values).all():
        (up, above), (down, below) = (
            (
                np.where(np.isfinite(end), at, z[..., None, :]),
                np.where(np.isfinite(end), end, value),
            )
            for at, end in [(up, above), (down, below)]
        )
    return value[..., 0], (above - below) / np.where(up > down, up - down, np.inf)


def jacobian(function: Stacked, z: Array, ranges: Ranges) -> Array:
    return linearise(function, z, ranges)[1]


def _last_first(a: Array) -> Array:
    return a.transpose(-1, *range(a.ndim - 1))


@quietly
def typical_ranges(
    function: Stacked, z: Array, low: Array, high: Array, nx: int, hint: Array
) -> Ranges:
    """Sizes for the variables z = (x, ...) of a system (x+, y) = function(z), in their own units.

    A variable's size is its `hint` (which comes from a weight; 0 for none), kept within a factor
    of 1000 above its value. One with neither takes the size at which it would match the other
    terms of some equation.
    """
    value = np.where(np.abs(z) > 1e-12 * np.where(hint > 0, hint, 1), np.abs(z), 0)
    limit = np.where(high > low, np.maximum(high - low, value), np.inf)
    size = np.minimum(np.where(value > 0, np.clip(hint, value, 1e3 * value), hint), limit)
    if not size.any():  # at the origin, start from the first input
        size[nx] = limit[nx] if limit[nx] < 1e12 else 1

    probe = np.minimum(1, limit)
    for _ in range(z.size + 2):
        J = np.abs(jacobian(function, z, Ranges(np.where(size > 0, size, probe), low, high)))
        J[~np.isfinite(J)] = 0
        J[range(nx), range(nx)] = np.maximum(J.diagonal()[:nx], 1)  # x+ is a term as well
        terms = J @ size
        match = np.where(J * terms[:, None] > 0, terms[:, None] / J, np.inf).min(axis=0)
        match[np.isinf(match)] = 0
        grown = np.where(size > 0, np.maximum(size, 1e-3 * match), match)
        grown[:nx] = np.maximum(grown[:nx], 1e-3 * terms[:nx])
        grown = np.minimum(grown, limit)
        if grown.all() and np.all(grown <= 2 * size):
            break
        size = grown
        probe = np.where(J.any(axis=0), probe, np.minimum(1e6, limit))  # lost in rounding?
    ranges = Ranges(np.where(size > 0, size, np.minimum(1, limit)), low, high)
    return replace(ranges, precision=_precision(function, z, ranges))


def _precision(function: Stacked, z: Array, ranges: Ranges) -> float:
    """The function's rounding error: what is left in its sixth differences along short lines.

    The idea is Moré and Wild's (2011). The median passes over a kink on a line. One line lies well
    away from z, since near the origin even float32 is precise.
    """
    size = ranges.size_at(z)
    inward = np.where(ranges.high - z >= z - ranges.low, 1, -1)
    direction = inward * size * np.random.default_rng(0).uniform(0.5, 1, z.size)
    shares = np.linspace([1e-3, 0.3], [3e-3, 0.302], 32)[..., None]
    values = function(ranges.clip(z + shares * direction))
    terms = np.abs(values).max(axis=0) + np.abs(jacobian(function, z, ranges)) @ size
    noise = np.median(np.abs(np.diff(values, 6, axis=0)), axis=0) / terms
    noise = noise[np.isfinite(noise)].max(initial=0)
    return DOUBLE if noise < 1e-12 else float(np.clip(noise, 1e-12, 1e-5))


class System(Protocol):
    """A model x+ = step(x, u, d), y = output(x, u, d), r = reference(u, y), where d ends with p."""

    nx: int
    nu: int
    nd: int
    ny: int
    nr: int
    x_bounds: tuple[Array, Array]
    u_bounds: tuple[Array, Array]
    d_bounds: tuple[Array, Array]
    p0: Array
    step: Stacked
    output: Stacked
    reference: Stacked
    names: dict[str, list[str]]
    _vectorized: bool | None  # as the user gave it
    _waiting: list[int]

    def _integration(self, x: Array, u: Array, d: Array) -> tuple[Any, int]:
        """If it is an ODE, its poles at a point times the sample time, and RK4's substeps."""


def model_ranges(model: System, x: Array, u: Array, d: Array, hint: Array | float = 0) -> Ranges:
    """The ranges of (x, u, d) about an operating point. `d` leaves out p here."""
    z = np.concatenate([x, u, d])
    low, high = np.hstack([model.x_bounds, model.u_bounds, model.d_bounds])
    function = partial(next_state_and_output, model, model.p0)
    return typical_ranges(function, z, low, high, model.nx, np.zeros(z.size) + hint)


def next_state_and_output(model: System, p: Array, z: Array) -> Array:
    x, u, d = np.split(z, [model.nx, model.nx + model.nu], axis=-1)
    d = join(d, p)
    return join(model.step(x, u, d), model.output(x, u, d))


# Riccati equations -------------------------------------------------------------------------------


def stage_weight(Q: Array, R: Array, S: Array) -> Array:
    """|x|^2_Q + |u|^2_R + |u - u_prev|^2_S, as one weight on (x, u_prev, u)."""
    return block_diag(Q, np.block([[S, -S], [-S, R + S]]))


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


def riccati_steps(AB: Array, W: Array, P: Array, count: int) -> tuple[Array, Array, Array]:
    """The last of `count` such steps."""
    for _ in range(count):
        P, K, H = riccati_step(AB, W, P)
    return P, K, H


def riccati(AB: Array, W: Array, size: Array, guess: Array | None = None) -> tuple[Array, Array]:
    """The stabilising fixed point P of `riccati_step`, and its gain K. `size` is that of z."""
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
        if radius(A - B @ K) < 1 and np.abs(P_back - P).max() <= 1e-6 * np.abs(P).max():
            return P_back / np.outer(size, size), K * size[-nu:, None] / size
    except (np.linalg.LinAlgError, ValueError, Failure):
        pass
    raise Failure("no stabilising law at the target")


def steady_kalman(A: Array, C: Array, Q: Array, Rv: Array) -> tuple[Array, Array]:
    """The steady covariance P of the prediction, and the gain L of the correction."""
    try:
        P = solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, (Rv + Rv.T) / 2)
        L = P @ C.T @ inverse(C @ P @ C.T + Rv)
        if radius(A - A @ L @ C) < 1 + 1e-9:
            return P, L
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise Failure("the Kalman filter has no steady gain")


def radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


# The linearised model (Section 7) ----------------------------------------------------------------

SINGULAR = 1e-6  # a `rank_margin` below this means that rank is lost


class Linearisation:
    """x+ = A x + B u + B_d d,  y = C x + D u + C_d d,  r = H_u u + H_y y,  about one point.

    Each test of rank returns a `rank_margin`. An argument `A_d` says how the disturbance moves:
    m+ = A_d m, for a state m that begins with d.
    """

    def __init__(self, model: System, x: Array, u: Array, d: Array, ranges: Ranges) -> None:
        nx, nu, nd = model.nx, model.nu, model.nd
        z = np.concatenate([x, u, d[:nd]])
        value, J = linearise(partial(next_state_and_output, model, d[nd:]), z, ranges)
        size = ranges.size_at(z)
        terms = np.abs(finite(J)) @ size
        # Rounding leaves noise where a derivative is zero, and scaling would make rank of it.
        noise = max(1e-9, ranges.precision ** (2 / 3)) * terms[:, None] / size
        J[np.abs(J) < noise] = 0
        self._noise = noise.diagonal()[:nx]
        self.A, self.B, self.B_d = np.split(J[:nx], [nx, nx + nu], axis=1)
        self.C, self.D, self.C_d = np.split(J[nx:], [nx, nx + nu], axis=1)
        self.y_size = np.where(terms[nx:] > 0, terms[nx:], 1)

        free, on_u = np.full(model.ny, np.inf), ranges[nx : nx + nu]
        size, low, high = join(on_u.size, self.y_size), join(on_u.low, -free), join(on_u.high, free)
        uy, on_uy = join(u, value[nx:]), Ranges(size, low, high, ranges.precision)
        H = finite(jacobian(lambda v: model.reference(v[..., :nu], v[..., nu:]), uy, on_uy))
        self.H_u, self.H_y = np.split(H, [nu], axis=1)

    def A_minus(self, pole: complex) -> Array:
        """A - pole I, with an exact zero where the difference is only noise."""
        M = self.A - pole * np.eye(len(self.A))
        return np.where(np.diag(abs(M.diagonal()) <= self._noise), 0, M)

    @property
    def M1(self) -> Array:
        """Lemma 1: with full row rank, a steady input reaches every nearby setpoint."""
        H_u, H_y = self.H_u, self.H_y
        return np.block([[self.A_minus(1), self.B], [H_y @ self.C, H_y @ self.D + H_u]])

    @property
    def M2(self) -> Array:
        """Lemma 2: if invertible, exactly one disturbance explains each steady (u, y)."""
        return np.block([[self.A_minus(1), self.B_d], [self.C, self.C_d]])

    def visibility(self, period: float) -> float:
        """The same for a sinusoid: whether every d of this period shows in y."""
        A_s = self.A_minus(np.exp(2j * np.pi / period))
        return rank_margin(np.block([[A_s, self.B_d], [self.C, self.C_d]]))

    def stabilisability(self) -> float:
        """Hautus's test: [A - sI, B] has full row rank at each unstable pole s."""
        tests = [np.hstack([self.A_minus(s), self.B]).T for s in self._unstable_poles()]
        return min(map(rank_margin, tests), default=1.0)

    def detectability(self, C: Array) -> float:
        """Hautus's test: [A - sI; C] has full column rank at each unstable pole s."""
        tests = [np.vstack([self.A_minus(s), C]) for s in self._unstable_poles()]
        return min(map(rank_margin, tests), default=1.0)

    def observability(self, T: int, A_d: Array) -> float:
        """Whether T samples of y determine (x, m): the rank of the window's equations in them."""
        (nx, nd), powers = self.B_d.shape, [np.eye(self.B_d.shape[1], len(A_d))]
        # Later samples add no rank to a constant d, but they tell a slow sinusoid from a constant.
        T = min(T, nx + nd if len(A_d) == nd else max(nx + len(A_d), 300 // nx))
        for _ in range(T - 1):
            powers.append(powers[-1] @ A_d)
        now, after, d = np.eye(T, T + 1), np.eye(T, T + 1, 1), np.array(powers)
        B_m, C_m = np.concatenate(self.B_d @ d), np.concatenate(self.C_d @ d)
        dynamics = [np.kron(now, self.A) - np.kron(after, np.eye(nx)), B_m]
        return rank_margin(np.block([dynamics, [np.kron(now, self.C), C_m]]))

    def joint(self, A_d: Array) -> tuple[Array, Array, Array]:
        """A, B and C for the estimator's state s = (x, m)."""
        d = np.eye(self.B_d.shape[1], len(A_d))
        A = np.block([[self.A, self.B_d @ d], [np.zeros((len(A_d), len(self.A))), A_d]])
        return A, np.pad(self.B, ((0, len(A_d)), (0, 0))), join(self.C, self.C_d @ d)

    @property
    def AB(self) -> Array:
        """[A B] for the regulator's state z = (x, u_prev)."""
        nx, nu = self.B.shape
        return np.vstack([join(self.A, 0 * self.B, self.B), np.eye(nu, nx + 2 * nu, nx + nu)])

    def feedback(self, W: Array, P_f: Array, N: int, target: Array, A_d: Array) -> Array:
        """K of the unconstrained regulator u = -K (x, u_prev, m), if (x_s, u_s) = `target` d.

        With m as part of the state, each stage's cost is that of its distance from its target.
        """
        (nx, nu), n, AB = self.B.shape, len(P_f), self.AB
        d = np.eye(self.B_d.shape[1], len(A_d))
        x_s, u_s = np.split(target @ d, [nx])
        z_s = np.vstack([x_s, u_s @ np.linalg.inv(A_d)])  # u_prev's target is one sample back
        on_d = np.pad(self.B_d @ d, ((0, nu), (0, 0)))
        moving = join(np.zeros((len(A_d), n)), A_d, np.zeros(nu))
        AB = np.vstack([join(AB[:, :n], on_d, AB[:, n:]), moving])
        dz, du = join(np.eye(n), -z_s, np.zeros(nu)), join(np.zeros((nu, n)), -u_s, np.eye(nu))
        error, last = np.vstack([dz, du]), dz[:, :-nu]
        return riccati_steps(AB, error.T @ W @ error, last.T @ P_f @ last, N)[1]

    def _unstable_poles(self) -> list[complex]:
        poles = [s for s in np.linalg.eigvals(self.A) if abs(s) > 1 - 1e-8]
        # Noise splits a repeated pole at 1 by much more than its own size, so test 1 as well.
        return poles + [1.0] * any(abs(s - 1) < 1e-3 for s in poles)


def rank_margin(M: Array) -> float:
    """How far M is from losing column rank, from 0 to 1, whatever the units of rows and columns.

    It is the ratio of the extreme singular values, once rows and columns are balanced.
    """
    M = M[M.any(axis=1)]
    m, n = M.shape
    if m < n or not M.any(axis=0).all():
        return 0.0
    # Fitting log|M_ij| by a_i + b_j removes the units exactly (Curtis and Reid, 1972).
    pattern = (M != 0).astype(float)
    normal = np.block([[np.diag(pattern.sum(1)), pattern], [pattern.T, np.diag(pattern.sum(0))]])
    logs = np.log(np.where(M != 0, np.abs(M), 1))
    fit = np.linalg.lstsq(normal, np.append(logs.sum(1), logs.sum(0)), rcond=1e-10)[0]
    M = M / np.exp(fit[:m, None] + fit[m:])
    for _ in range(30):  # then equal norms undo the pull of very small entries on that fit
        M = M / np.linalg.norm(M, axis=1, keepdims=True)
        M = M / np.linalg.norm(M, axis=0)
    singular_values = np.linalg.svd(M, compute_uv=False)
    return float(singular_values[-1] / singular_values[0])
