"""Numerical groundwork on plain arrays and functions: differences, sizes, Riccati equations, ranks.

Arrays have time first and variables last. A *stack* is an array with leading axes: many samples
of the same variables. Nothing here depends on the units of a variable.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_discrete_are

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Batched = Callable[..., Array]  # a function that takes one sample, or any stack of samples
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

DOUBLE = 2.16e-16  # the relative rounding error of float64
TINY = 1e-300  # added to a divisor that may be zero


# Failures ----------------------------------------------------------------------------------------


class Failure(Exception):
    """A numerical failure. In a running loop it becomes a status, and never an exception.

    `part` is the part of the sample in which it arose, such as "target".
    """

    def __init__(self, reason: str = "", part: str = "") -> None:
        super().__init__(reason)
        self.part = part


@contextmanager
def failing_in(part: str) -> Iterator[None]:
    """Name the part of the sample for any `Failure` that arises within."""
    try:
        yield
    except Failure as failure:
        failure.part = part
        raise


@contextmanager
def raising() -> Iterator[None]:
    """Outside the loop, a failure is an error and not a status."""
    try:
        yield
    except Failure as failure:
        raise RuntimeError(f"The problem could not be solved: {failure}.") from None


def finite(values: Array) -> Array:
    """The values, unless one is NaN or infinite."""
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


@dataclass(frozen=True)
class Result:
    """A frozen record that owns its arrays, so that a user who changes one changes nothing else."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                object.__setattr__(self, field.name, value.copy())


# Arrays and weights ------------------------------------------------------------------------------

ZERO_EIGENVALUE = 1e-12  # in a matrix with a unit diagonal, a smaller one is only rounding


def join(first: Array, *others: Array) -> Array:
    """Concatenate variables. Those after the first are repeated for each of its samples."""
    if first.ndim > 1:
        others = tuple([broadcast_to_batch(first.shape[:-1], part) for part in others])
    return np.concatenate([first, *others], axis=-1)


def broadcast_to_batch(samples: tuple[int, ...], variables: Array) -> Array:
    """The variables, repeated to make a stack whose leading axes have the shape `samples`."""
    if variables.shape[:-1] == samples:
        return variables
    stack = np.empty((*samples, variables.shape[-1]))
    stack[...] = variables
    return stack


def held(rows: Array, count: int) -> Array:
    """The first `count` rows, with the last one repeated if there are too few."""
    return rows.take(np.arange(count), axis=0, mode="clip")


class Inequalities(NamedTuple):
    """G z <= b."""

    G: Array
    b: Array

    @classmethod
    def between(cls, low: Array, M: Array, high: Array) -> Inequalities:
        """low <= M z <= high, without the bounds that are infinite or equal."""
        G = np.vstack([M, -M])
        b = join(high, -low)
        apart = low < high
        kept = np.isfinite(b) & np.concatenate([apart, apart])
        return cls(G[kept], b[kept])


def squared(e: Array, W: Array) -> Array:
    """|e|^2_W = e'We, for each sample of e."""
    return ((e @ W) * e).sum(axis=-1)


def inverse(W: Array) -> Array:
    """The inverse of a positive definite matrix, as accurate in any units."""
    scale = W.diagonal() ** -0.5
    scales = scale[:, None] * scale
    try:
        return np.linalg.inv(W * scales) * scales
    except np.linalg.LinAlgError:
        raise Failure("singular linearisation") from None


def inverse_root(W: Array) -> Array:
    """L with LL' = W^-1, for each positive definite W of a stack. So |e L|^2 = |e|^2_{W^-1}."""
    try:
        return np.linalg.inv(np.linalg.cholesky(finite(W))).swapaxes(-1, -2)
    except np.linalg.LinAlgError:
        raise Failure("singular linearisation") from None


def root(W: Array) -> Array:
    """L with LL' = W, for a semidefinite W. So |e L|^2 = |e|^2_W. L has rank(W) columns."""
    unit, values, vectors = _scaled_eigen(W)
    return unit * vectors * np.sqrt(values)


def is_singular(W: Array) -> bool:
    """Whether a semidefinite matrix fails to be definite."""
    return root(W).shape[1] < len(W)


def semi_axes(P: Array) -> Array:
    """The semi-axes of the set |z|^2_P <= 1, as columns, but for those that are infinite."""
    unit, values, vectors = _scaled_eigen(P)
    return vectors / np.sqrt(values) / unit


def _scaled_eigen(W: Array) -> tuple[Array, Array, Array]:
    """Units that give W a unit diagonal, and in them its nonzero eigenvalues and their vectors."""
    unit = np.sqrt(np.where(W.diagonal() > 0, W.diagonal(), 1))
    values, vectors = np.linalg.eigh(W / unit / unit[:, None])
    nonzero = values > ZERO_EIGENVALUE
    return unit[:, None], values[nonzero], vectors[:, nonzero]


# Differences -------------------------------------------------------------------------------------

LEAST_ROUNDING = 1e-13  # what some hundreds of operations leave of float64's precision


@dataclass(frozen=True)
class Ranges:
    """The size and the bounds of some variables: all that the numerics know of their units.

    A size is a typical *change* in a variable, near the point `centre`. It says nothing of how far
    that lies from zero. `precision` is the model's rounding error, as a share of the sizes.
    """

    scale: Array
    centre: Array
    low: Array
    high: Array
    precision: float = DOUBLE

    @classmethod
    def unbounded(cls, size: Array, centre: Array, precision: float = DOUBLE) -> Ranges:
        high = np.full(size.shape, np.inf)
        return cls(size, centre, -high, high, precision)

    def __getitem__(self, index: slice | list[int] | Mask) -> Ranges:
        size, centre = self.scale[index], self.centre[index]
        return Ranges(size, centre, self.low[index], self.high[index], self.precision)

    def followed_by(self, other: Ranges) -> Ranges:
        return Ranges(
            join(self.scale, other.scale),
            join(self.centre, other.centre),
            join(self.low, other.low),
            join(self.high, other.high),
            max(self.precision, other.precision),
        )

    @property
    def rounding(self) -> float:
        """The share of a size below which an error means nothing, even after some arithmetic."""
        return max(LEAST_ROUNDING, 4 * self.precision)

    def scale_at(self, z: Array) -> Array:
        """A variable that has moved by more than its size has shown that it is larger."""
        return np.maximum(self.scale, np.abs(z - self.centre))

    def clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.low), self.high)

    def inward(self, z: Array) -> Array:
        """For each variable, +1 or -1: the direction in which z has more room."""
        return np.where(self.high - z >= z - self.low, 1.0, -1.0)


def linearise(function: Batched, z: Array, ranges: Ranges) -> tuple[Array, Array]:
    """The value (..., m) and the derivative (..., m, n) of `function` at each point of z (..., n).

    Differences are central, but one-sided at a bound or where the function ends. A variable with
    equal bounds has no effect. `function` gets all the points in one call.
    """
    n = z.shape[-1]
    step = ranges.precision ** (1 / 3) * ranges.scale_at(z)  # it balances rounding and curvature
    up = np.minimum(z + step, np.maximum(ranges.high, z))
    down = np.maximum(z - step, np.minimum(ranges.low, z))

    # Point i has variable i moved up, point n + i has it moved down, and the last point is z.
    moved = np.eye(n, dtype=bool).reshape(n, *[1] * (z.ndim - 1), n)
    points = np.concatenate([np.where(moved, up, z), np.where(moved, down, z), z[None]])

    values = function(points)
    values = values.transpose(*range(1, values.ndim), 0)  # (..., m, 2n + 1)
    above = values[..., :n]
    below = values[..., n:-1]
    centre = values[..., -1:]

    up = up[..., None, :]
    down = down[..., None, :]
    if not np.isfinite(values).all():  # where the function ends, z stands in for the neighbour
        up = np.where(np.isfinite(above), up, z[..., None, :])
        down = np.where(np.isfinite(below), down, z[..., None, :])
        above = np.where(np.isfinite(above), above, centre)
        below = np.where(np.isfinite(below), below, centre)
    width = np.where(up > down, up - down, np.inf)
    return centre[..., 0], (above - below) / width


def jacobian(function: Batched, z: Array, ranges: Ranges) -> Array:
    """The derivative that `linearise` finds."""
    _, J = linearise(function, z, ranges)
    return J


WIDE_STEP = 1e-4  # as a share of each size. On a quadratic, any central difference is exact.


def plain_jacobian(function: Batched, z: Array, size: Array) -> Array:
    """`jacobian` for a function of ours, which is defined everywhere and is as good as quadratic.

    For a function with a scalar value, this is the gradient.
    """
    n = z.shape[-1]
    step = WIDE_STEP * size
    moves = np.eye(n).reshape(n, *[1] * (z.ndim - 1), n) * step
    above, below = function(np.array([z + moves, z - moves]))
    change = (above - below).transpose(*range(1, above.ndim), 0)
    return change / (2 * step if change.ndim == z.ndim else 2 * step[..., None, :])


LEAST_SLOPE = 1e-9  # a derivative is noise if it adds less than this share to its equation's terms


def jacobian_noise(J: Array, size: Array, precision: float) -> Array:
    """For each entry of a derivative J by differences, how much of it may be rounding.

    Where a derivative is really zero, a test of rank would make something of that noise.
    """
    terms = np.abs(finite(J)) @ size
    return max(LEAST_SLOPE, precision ** (2 / 3)) * terms[:, None] / size


# Sizes -------------------------------------------------------------------------------------------

RESPONSE_SAMPLES = 20  # samples over which an input's effect is summed, beyond any dead time
LEEWAY = 1e3  # bounds may make an input's size this many times what a hint says, and no more
NO_BOUND = 1e12  # bounds this far apart were meant as infinite
FINEST = 1e-9  # a smaller share of its own value is too little for a variable to move by
COARSE = 1e-9  # sizes are found with differences as for this precision, which suits float32 too
WIDE_PROBE = 1e6  # the size at which a variable is tried again if it had no effect at size 1
LOST = 100  # a change of fewer rounding errors than this is no effect
SETTLED = 1e-2  # sizes are found again until they change by less than this share


class ScaleHints(NamedTuple):
    """What weights or covariances say of the sizes of x, u and y: 0 where they say nothing."""

    x: Array | float = 0
    u: Array | float = 0
    y: Array | float = 0
    samples: int = (
        RESPONSE_SAMPLES  # over which the inputs' effect is summed; a horizon may be shorter
    )


@quietly
def typical_ranges(
    function: Batched, z: Array, low: Array, high: Array, *, nx: int, nu: int, hints: ScaleHints
) -> Ranges:
    """The ranges of z = (x, u, d) in a system (x+, y) = function(z), near the given point.

    An input's size is the width of its bounds, and a state's is how far those inputs can move it.
    `_sizes` has the whole rule. It uses slopes, and slopes need steps that suit the sizes. So the
    two are found in turn, from a guess of 1, until they settle.
    """
    width = np.where((low < high) & (high - low < NO_BOUND), high - low, np.inf)
    least = FINEST * np.abs(z)
    ranges = Ranges(np.maximum(np.where(width < np.inf, width, 1), least), z, low, high, COARSE)
    for attempt in range(z.size + 2):
        J = _significant_slopes(function, ranges)
        if attempt == 0 and not J.any(axis=0).all():
            wider = np.where(J.any(axis=0) | (width < np.inf), 1, WIDE_PROBE) * ranges.scale
            J = _significant_slopes(function, replace(ranges, scale=wider))
        before = ranges.scale
        ranges = replace(ranges, scale=np.maximum(_sizes(J, width, nx, nu, hints), least))
        if np.all(np.abs(ranges.scale - before) <= SETTLED * before):
            break

    ranges = replace(ranges, scale=np.maximum(_shrinkage(function, ranges) * ranges.scale, least))
    return replace(ranges, precision=_precision(function, ranges))


def _significant_slopes(function: Batched, ranges: Ranges) -> Array:
    """The derivative at the centre, with 0 for what is not finite or is lost in rounding."""
    value, J = linearise(function, ranges.centre, ranges)
    change = np.abs(J) * ranges.precision ** (1 / 3) * ranges.scale
    significant = np.isfinite(J) & (change > LOST * DOUBLE * np.abs(value)[:, None])
    return np.where(significant, J, 0)


def _sizes(J: Array, width: Array, nx: int, nu: int, hints: ScaleHints) -> Array:
    """The sizes of z = (x, u, d), from the derivative J of (x+, y) and the widths of the bounds.

    1. An input has the width of its bounds. Without bounds it has the least of its own hint, and
       of what would move a hinted state or output by that hint.
    2. A state has the distance by which those inputs can move it in about RESPONSE_SAMPLES samples.
    3. A disturbance has the size at which it would do as much as they. So has a state beyond
       their reach, unless it has a hint.

    No size is more than its width. One of which nothing at all is known is 1.
    """
    effect = _effects(J, nx, hints.samples)
    ny = len(J) - nx
    hinted = join(np.zeros(nx) + hints.x, np.zeros(ny) + hints.y)
    own_hint = join(hinted[:nx], np.zeros(nu) + hints.u, np.zeros(width.size - nx - nu))
    own_hint[own_hint == 0] = np.inf
    size = np.zeros(width.size)
    reached = np.zeros(nx + ny)  # how far the variables with a size can move (x, y)

    def matching(j: int, distances: Array) -> float:
        """The least size at which variable j moves some state or output by its distance."""
        return np.min(distances / effect[:, j], where=distances * effect[:, j] > 0, initial=np.inf)

    def otherwise(j: int) -> float:
        known = min(matching(j, reached), width[j])
        return known if known < np.inf else 1

    for j in sorted(range(nx, nx + nu), key=lambda j: width[j] == np.inf):  # bounded ones first
        hint = min(own_hint[j], matching(j, hinted))
        if width[j] < np.inf:
            size[j] = min(width[j], LEEWAY * hint)
        else:
            size[j] = hint if hint < np.inf else otherwise(j)
        reached += effect[:, j] * size[j]

    for j in range(nx):
        size[j] = reached[j] or (own_hint[j] if own_hint[j] < np.inf else otherwise(j))
    size[:nx] = np.minimum(size[:nx], width[:nx])
    reached = join(size[:nx], np.abs(J[nx:]) @ size)

    for j in range(nx + nu, size.size):
        size[j] = otherwise(j)
    return size


def _effects(J: Array, nx: int, samples: int) -> Array:
    """For each variable, how far it can move (x, y) if it stays within 1 for some `samples`.

    The growth of unstable modes is taken out: a controller would not let them grow.
    """
    A = J[:nx, :nx]
    C = J[nx:, :nx]
    A = A / max(radius(A), 1)
    effect = np.abs(J)
    pulse = J[:nx]  # where x is, some samples after a pulse in each variable
    effect[:nx] = 0
    for _ in range(max(samples, nx + samples // 2)):  # a pulse may take nx samples to get through
        effect += np.abs(np.vstack([pulse, C @ pulse]))
        pulse = A @ pulse
    return effect


SHRINKAGES = 0.01 ** np.arange(6)
SAME_SLOPE = 1e-2  # the share by which a slope may change when a coarse step is made shorter
MINOR_TERM = 1e-3  # a term below this share of its equation's does not count


def _shrinkage(function: Batched, ranges: Ranges) -> float:
    """1, unless the sizes are so large that differences step over the function's features.

    That happens under bounds such as 1e9 that are meant as none. All sizes then shrink alike, by
    the first factor at which the most slopes come out the same with a shorter step.
    """
    resolved = []
    for factor in SHRINKAGES:
        size = factor * ranges.scale
        terms = _significant_slopes(function, replace(ranges, scale=size)) * size
        finer = _significant_slopes(function, replace(ranges, scale=size / 8)) * size
        major = np.abs(terms) > MINOR_TERM * np.abs(terms).sum(axis=1, keepdims=True)
        same = np.abs(terms - finer) <= SAME_SLOPE * np.abs(terms)
        resolved.append(np.sum(same & major))
    return SHRINKAGES[np.argmax(resolved)]


# Short lines, in sizes: from near the centre and from well away, as near zero even float32 is
# precise. There are two lengths, as a long line shows curvature and a short one may show no change.
LINES = np.linspace([[1e-3, 0.3], [1e-3, 0.3]], [[3e-3, 0.302], [1.02e-3, 0.30002]], 32)
NOISY = (1e-12, 1e-5)  # a measured precision is float64's below this range, and a kink above it


def _precision(function: Batched, ranges: Ranges) -> float:
    """The function's rounding error, as a share of the sizes.

    In float64 that follows from how many sizes each value lies from zero. Any more is measured: it
    is what is left in the sixth differences along short lines (Moré and Wild, 2011). The median
    passes over a kink on a line.
    """
    z, size = ranges.centre, ranges.scale
    direction = ranges.inward(z) * size * np.random.default_rng(0).uniform(0.5, 1, z.size)
    values = function(ranges.clip(z + LINES[..., None] * direction))  # (32, length, start, rows)
    terms = np.abs(_significant_slopes(function, ranges)) @ size
    terms = np.maximum(terms, np.abs(values[0, 0, 1] - values[0, 0, 0]))

    noise = np.median(np.abs(np.diff(values, 6, axis=0)), axis=0) / terms
    changes = np.median(np.abs(np.diff(values, axis=0)), axis=0) > 0
    noise = np.where(changes, noise, np.inf).min(axis=0)
    measured = noise[np.isfinite(noise)].max(initial=0)

    sizes_from_zero = join(np.abs(z) / size, np.abs(values[0, 0, 0]) / terms)
    in_double = DOUBLE * sizes_from_zero[np.isfinite(sizes_from_zero)].max(initial=1)
    least, most = NOISY
    return float(min(max(in_double, measured if measured > least else 0), most))


# Linear systems and Riccati equations ------------------------------------------------------------

SAME_SOLUTION = 1e-10  # a P that one Riccati step changes by less than this share is the solution
UNMOVED_POLE = 1e-7  # a closed-loop pole this near to the unit circle is one that no input reaches
NEGATIVE = -1e-9  # P is indefinite if its least eigenvalue is below this share of its largest
RICCATI_RESIDUAL = 1e-6  # SciPy's P is refused if one step changes it by more than this share


class StateSpace(NamedTuple):
    """x+ = A x + B u,  y = C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array

    def scaled(self, x: Array, u: Array, y: Array) -> StateSpace:
        """The same system, for variables that are measured in the given units."""
        per_x = 1 / x[:, None]
        per_y = 1 / y[:, None]
        return StateSpace(
            per_x * self.A * x, per_x * self.B * u, per_y * self.C * x, per_y * self.D * u
        )

    def response(self, frequencies: Array) -> Array:
        """The transfer matrix at each frequency, in radians per sample."""
        z = np.exp(1j * frequencies)[:, None, None]
        return self.C @ np.linalg.solve(z * np.eye(len(self.A)) - self.A, self.B[None]) + self.D


class Riccati(NamedTuple):
    """The cost to go |z|^2_P, the best input u = -K z, and the cost |du|^2_H of another input."""

    P: Array
    K: Array
    H: Array


def riccati_step(AB: Array, W: Array, P: Array) -> Riccati:
    """One step back in time, for z+ = [A B] (z, u) and the weight W = [[Q, N], [N', R]] on (z, u).

    H = R + B'PB,    K = H^-1 (N' + B'PA),    P <- Q + A'PA - K'HK
    """
    n = len(P)
    M = W + AB.T.dot(P).dot(AB)  # the cost of this stage and all later ones, on (z, u)
    H = M[n:, n:]
    _, K, error = lapack.dposv(H, M[n:, :n])
    if error:
        raise Failure("singular linearisation")
    P = M[:n, :n] - M[:n, n:].dot(K)
    return Riccati((P + P.T) / 2, K, H)


def riccati_steps(AB: Array, W: Array, P: Array, count: int) -> Riccati:
    """The last of `count` such steps."""
    step = riccati_step(AB, W, P)
    for _ in range(count - 1):
        step = riccati_step(AB, W, step.P)
    return step


def riccati(AB: Array, W: Array, size: Array, guess: Array | None = None) -> Riccati:
    """The stabilising fixed point of `riccati_step`. `size` is that of z, which ends with u_prev.

    If `guess` still solves the equation, as it does while a linearisation stays, that is all.
    """
    if guess is not None:
        step = riccati_step(AB, W, guess)
        scale = np.sqrt(np.outer(step.P.diagonal(), step.P.diagonal()))
        if np.all(np.abs(step.P - guess) <= SAME_SOLUTION * scale):
            return step

    nu = AB.shape[1] - len(AB)
    u_scale = size[-nu:]
    unit = join(size, u_scale)
    try:
        P, K, H = _checked_riccati(AB * unit / size[:, None], W * np.outer(unit, unit))
    except (ValueError, np.linalg.LinAlgError, Failure):
        raise Failure("no stabilising law at the target") from None
    return Riccati(
        P / np.outer(size, size), K * u_scale[:, None] / size, H / np.outer(u_scale, u_scale)
    )


def _checked_riccati(AB: Array, W: Array) -> Riccati:
    """SciPy's solution of a well-scaled equation. It can be wrong in silence, so it is checked."""
    n = len(AB)
    A, B = np.split(AB, [n], axis=1)
    Q, N, R = W[:n, :n], W[:n, n:], W[n:, n:]

    shift = inverse(R) @ N.T  # in terms of u + shift z, the cost has no cross term
    Q = Q - N @ shift
    P = solve_discrete_are(A - B @ shift, B, (Q + Q.T) / 2, (R + R.T) / 2)

    step = riccati_step(AB, W, finite(P))
    eigenvalues = np.linalg.eigvalsh(step.P)
    positive = eigenvalues.min() >= NEGATIVE * eigenvalues.max()
    stable = radius(A - B @ step.K) < 1 - UNMOVED_POLE
    solved = np.abs(step.P - P).max() <= RICCATI_RESIDUAL * np.abs(P).max()
    if not (positive and stable and solved):
        raise Failure
    return step


def radius(A: Array) -> float:
    """The spectral radius."""
    return float(np.abs(np.linalg.eigvals(A)).max())


# Ranks -------------------------------------------------------------------------------------------

MIN_RANK_MARGIN = 1e-6  # a `rank_margin` below this means that rank is lost
FIT_CUTOFF = 1e-10  # the fit of units is singular: rows can be scaled up if columns are scaled down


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
    logs = np.log(np.where(M != 0, np.abs(M), 1))
    normal = np.block([[np.diag(pattern.sum(1)), pattern], [pattern.T, np.diag(pattern.sum(0))]])
    fit = np.linalg.lstsq(normal, np.append(logs.sum(1), logs.sum(0)), rcond=FIT_CUTOFF)[0]
    M = M / np.exp(fit[:m, None] + fit[m:])

    # Very small entries pull on that fit. Equal norms undo their pull.
    for _ in range(30):
        M = M / np.linalg.norm(M, axis=1, keepdims=True)
        M = M / np.linalg.norm(M, axis=0)
    singular_values = np.linalg.svd(M, compute_uv=False)
    return float(singular_values[-1] / singular_values[0])
