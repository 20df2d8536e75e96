"""Numerical utilities: finite differences, variable scaling, Riccati equations and rank tests.

Arrays have time first and variables last. A batch is an array with leading axes, which holds many
samples of the same variables. Steps and tolerances are relative to each variable's scale (see
`Ranges`), so that they do not depend on the choice of units.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from functools import partial, wraps
from typing import ClassVar, NamedTuple, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_discrete_are

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Batched = Callable[..., Array]  # a function that takes one sample, or a batch of samples
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

FLOAT64_PRECISION = 2.16e-16  # the relative rounding error of float64: about machine epsilon
TINY = 1e-300  # guards against division by zero, when added to a divisor


# Failures ----------------------------------------------------------------------------------------


class Failure(Exception):
    """A numerical failure. A running controller reports it as a status, and does not raise it.

    `part` names the step of the control calculation that failed, such as "target" or "regulator".
    """

    def __init__(self, reason: str = "", part: str = "") -> None:
        super().__init__(reason)
        self.part = part


@contextmanager
def failing_in(part: str) -> Iterator[None]:
    """Label any `Failure` raised in the block with the step that failed, such as "target"."""
    try:
        yield
    except Failure as failure:
        failure.part = part
        raise
    except np.linalg.LinAlgError:
        raise Failure("singular linearisation", part) from None


class CaughtErrors:
    """Keeps the last error that a user's function raised within its `with` blocks.

    Such an error counts as NaN, which a solver can step back from. But if the NaN stops us, the
    user needs the error's own message, so `str` gives it as a sentence to append; or else "".
    """

    listening: ClassVar[ContextVar[CaughtErrors | None]] = ContextVar("listening", default=None)

    def __init__(self) -> None:
        self.error: Exception | None = None

    def __enter__(self) -> CaughtErrors:
        self._token = self.listening.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        self.listening.reset(self._token)

    def __str__(self) -> str:
        if self.error is None:
            return ""
        kind = type(self.error).__name__
        return f' Your function raised "{kind}: {self.error}", which counts as NaN.'

    def watching(self, function: Batched) -> Batched:
        """The function, with each of its calls in a `with` block."""

        def watched(*args: Array) -> Array:
            with self:
                return function(*args)

        return watched

    @classmethod
    def report(cls, error: Exception) -> None:
        listener = cls.listening.get()
        if listener is not None:
            listener.error = error


IS_EXPLORING: ContextVar[bool] = ContextVar("IS_EXPLORING", default=False)


def exploring(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """A decorator for a search that evaluates the model at points which the plant may never reach.

    The model need not be defined there. So during the search any ValueError from a user's function,
    as from a table of properties, counts as NaN. Elsewhere it is taken for a bug.
    """

    @wraps(function)
    def explore(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        token = IS_EXPLORING.set(True)
        try:
            return function(*args, **options)
        finally:
            IS_EXPLORING.reset(token)

    return explore


@contextmanager
def raising() -> Iterator[None]:
    """Turn a `Failure` into a RuntimeError, for calls that have no status in which to report it."""
    try:
        with CaughtErrors() as caught:
            yield
    except Failure as failure:
        raise RuntimeError(f"The problem could not be solved: {failure}.{caught}") from None


def finite(values: Array) -> Array:
    """Return the values unchanged, or raise `Failure` if one is NaN or infinite."""
    if not np.isfinite(values).all():
        raise Failure("model not finite")
    return values


def quietly(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """A decorator that suppresses NumPy's floating-point warnings.

    It replaces `@np.errstate`, which is not thread-safe as a decorator before NumPy 2.
    """

    @wraps(function)
    def quiet(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        with np.errstate(all="ignore"):
            return function(*args, **options)

    return quiet


@dataclass(frozen=True)
class Result:
    """A frozen record that copies its arrays, so that editing them leaves the originals intact."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                object.__setattr__(self, field.name, value.copy())


# Arrays and weights ------------------------------------------------------------------------------

# Once a matrix is scaled to a unit diagonal, an eigenvalue below this is treated as zero.
ZERO_EIGENVALUE_ATOL = 1e-12

CORRELATION_ROUNDING = 1e-14  # bounds the rounding error in an entry of a correlation matrix


def join(first: Array, *others: Array) -> Array:
    """Concatenate along the last axis, broadcasting the `others` to the batch shape of `first`."""
    if first.ndim > 1:
        others = tuple([broadcast_to_batch(first.shape[:-1], part) for part in others])
    return np.concatenate([first, *others], axis=-1)


def broadcast_to_batch(samples: tuple[int, ...], variables: Array) -> Array:
    """Broadcast `variables`, a vector or a batch of vectors, to the shape (*samples, n)."""
    if variables.shape[:-1] == samples:
        return variables
    batch = np.empty((*samples, variables.shape[-1]))
    batch[...] = variables
    return batch


def held(rows: Array, count: int) -> Array:
    """The first `count` rows, with the last one repeated if there are too few."""
    return rows.take(np.arange(count), axis=0, mode="clip")


class Inequalities(NamedTuple):
    """The linear inequality constraints G z <= b."""

    G: Array
    b: Array

    @classmethod
    def between(cls, low: Array, M: Array, high: Array) -> Inequalities:
        """Write low <= M z <= high as G z <= b. Omit infinite bounds, and rows with low = high."""
        G = np.vstack([M, -M])
        b = join(high, -low)
        apart = low < high
        kept = np.isfinite(b) & np.concatenate([apart, apart])
        return cls(G[kept], b[kept])


def squared(e: Array, W: Array) -> Array:
    """The squared weighted norm e'We, of one vector e or of each vector in a batch."""
    return ((e @ W) * e).sum(axis=-1)


def inverse(W: Array) -> Array:
    """The inverse of a positive definite matrix, scaled to a unit diagonal first for accuracy."""
    scale = W.diagonal() ** -0.5
    scales = scale[:, None] * scale
    try:
        return np.linalg.inv(W * scales) * scales
    except np.linalg.LinAlgError:
        raise Failure("singular linearisation") from None


def inverse_root(W: Array) -> Array:
    """L with LL' = W^-1, for each positive definite W in a batch. So |e L|^2 = |e|^2_{W^-1}."""
    try:
        return np.linalg.inv(np.linalg.cholesky(finite(W))).swapaxes(-1, -2)
    except np.linalg.LinAlgError:
        raise Failure("singular linearisation") from None


def root(W: Array) -> Array:
    """L with LL' = W, for a semidefinite W. So |e L|^2 = |e|^2_W. L has rank(W) columns."""
    scale, values, vectors = _scaled_eigen(W)
    return scale * vectors * np.sqrt(values)


def covariance_root(P: Array) -> Array:
    """The Cholesky factor L, with LL' = P, of a covariance that may be singular up to rounding.

    If huge variances are almost perfectly correlated, rounding loses what is known of their
    difference. Its variance is then raised just above the rounding error, on the safe side.
    """
    deviation = np.sqrt(np.abs(finite(P).diagonal()))
    divisor = np.where(deviation > 0, deviation, 1)
    correlation = P / divisor / divisor[:, None]
    np.fill_diagonal(correlation, 1)
    least = np.linalg.eigvalsh(correlation).min(initial=1)
    shift = max(len(P) * CORRELATION_ROUNDING - least, 0)
    return deviation[:, None] * np.linalg.cholesky(correlation + shift * np.eye(len(P)))


def covariance_inverse_root(P: Array) -> Array:
    """L with LL' = P^-1, for a covariance that is positive definite but for rounding."""
    return np.linalg.inv(covariance_root(P).T).astype(float)


def is_singular(W: Array) -> bool:
    """Whether a positive semidefinite matrix is singular, to within rounding."""
    return root(W).shape[1] < len(W)


def semi_axes(P: Array) -> Array:
    """Conjugate semi-axes of the ellipsoid z'Pz <= 1: the columns of E, with E'PE = I.

    If P is singular, the directions in which the ellipsoid is unbounded are omitted.
    """
    scale, values, vectors = _scaled_eigen(P)
    return vectors / np.sqrt(values) / scale


def _scaled_eigen(W: Array) -> tuple[Array, Array, Array]:
    """The eigendecomposition of W_ij / (s_i s_j), where s = sqrt(diag W) gives a unit diagonal.

    Returns s as a column, the nonzero eigenvalues, and their eigenvectors.
    """
    scale = np.sqrt(np.where(W.diagonal() > 0, W.diagonal(), 1))
    values, vectors = np.linalg.eigh(W / scale / scale[:, None])
    nonzero = values > ZERO_EIGENVALUE_ATOL
    return scale[:, None], values[nonzero], vectors[:, nonzero]


# Finite differences ------------------------------------------------------------------------------

# The least relative tolerance for rounding error: what a few hundred float64 operations accumulate.
MIN_ROUNDING_RTOL = 1e-13


@dataclass(frozen=True)
class Ranges:
    """The scales and bounds of some variables, from which steps and tolerances are set.

    A variable's `scale` is the size of its typical *change* about the operating point `centre`, not
    the size of its value. `precision` is the model's rounding error divided by the scale.
    """

    scale: Array
    centre: Array
    low: Array
    high: Array
    precision: float = FLOAT64_PRECISION

    @classmethod
    def unbounded(cls, scale: Array, centre: Array, precision: float = FLOAT64_PRECISION) -> Ranges:
        high = np.full(scale.shape, np.inf)
        return cls(scale, centre, -high, high, precision)

    def __getitem__(self, index: slice | list[int] | Mask) -> Ranges:
        scale, centre = self.scale[index], self.centre[index]
        return Ranges(scale, centre, self.low[index], self.high[index], self.precision)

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
        """The fraction of a variable's scale below which an error is attributed to rounding."""
        return max(MIN_ROUNDING_RTOL, 4 * self.precision)

    def scale_at(self, z: Array) -> Array:
        """The scales to use at z: max(scale, |z - centre|), as z may leave its typical range."""
        return np.maximum(self.scale, np.abs(z - self.centre))

    def clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.low), self.high)

    def inward(self, z: Array) -> Array:
        """For each variable of z, the direction (+1 or -1) toward its more distant bound."""
        return np.where(self.high - z >= z - self.low, 1.0, -1.0)


def linearise(function: Batched, z: Array, ranges: Ranges) -> tuple[Array, Array]:
    """The value (..., m) and the Jacobian (..., m, n) of `function` at each point of z (..., n).

    It uses central differences, which become one-sided at a bound or at the edge of the function's
    domain. A variable with equal bounds gets a zero column. `function` is called once, on a batch.
    """
    n = z.shape[-1]
    # A relative step of precision^(1/3) balances rounding error against truncation error.
    step = ranges.precision ** (1 / 3) * ranges.scale_at(z)
    up = np.minimum(z + step, np.maximum(ranges.high, z))
    down = np.maximum(z - step, np.minimum(ranges.low, z))

    # Stack 2n + 1 copies of z: copy i has variable i stepped up, copy n + i has variable i stepped
    # down, and the last copy is unchanged.
    moved = np.eye(n, dtype=bool).reshape(n, *[1] * (z.ndim - 1), n)
    points = np.concatenate([np.where(moved, up, z), np.where(moved, down, z), z[None]])

    values = function(points)
    values = values.transpose(*range(1, values.ndim), 0)  # (..., m, 2n + 1)
    above = values[..., :n]
    below = values[..., n:-1]
    centre = values[..., -1:]

    up = up[..., None, :]
    down = down[..., None, :]
    # Where a step leaves the function's domain, use z instead, for a one-sided difference.
    if not np.isfinite(values).all():
        up = np.where(np.isfinite(above), up, z[..., None, :])
        down = np.where(np.isfinite(below), down, z[..., None, :])
        above = np.where(np.isfinite(above), above, centre)
        below = np.where(np.isfinite(below), below, centre)
    width = np.where(up > down, up - down, np.inf)
    return centre[..., 0], (above - below) / width


def jacobian(function: Batched, z: Array, ranges: Ranges) -> Array:
    """The Jacobian (..., m, n) of `function` at z, by the finite differences of `linearise`."""
    _, J = linearise(function, z, ranges)
    return J


# The difference step of `plain_jacobian`, as a fraction of each variable's scale. It can be large,
# because a central difference has no truncation error on a quadratic.
PLAIN_JACOBIAN_STEP = 1e-4


def plain_jacobian(function: Batched, z: Array, scale: Array) -> Array:
    """The Jacobian by central differences, for a nearly quadratic function defined everywhere.

    For a function with a scalar value, this is the gradient.
    """
    n = z.shape[-1]
    step = PLAIN_JACOBIAN_STEP * scale
    moves = np.eye(n).reshape(n, *[1] * (z.ndim - 1), n) * step
    above, below = function(np.array([z + moves, z - moves]))
    change = (above - below).transpose(*range(1, above.ndim), 0)
    return change / (2 * step if change.ndim == z.ndim else 2 * step[..., None, :])


# An entry J_ij of a Jacobian is attributed to finite-difference error if |J_ij| scale_j is below
# this fraction of the row's sum, sum_k |J_ik| scale_k.
JACOBIAN_NOISE_RTOL = 1e-9


def jacobian_noise(J: Array, scale: Array, precision: float) -> Array:
    """An estimate of the error in each entry of a finite-difference Jacobian J.

    Callers set an entry of J to zero if it is below its estimated error, so that finite-difference
    noise cannot raise the rank of J.
    """
    terms = np.abs(finite(J)) @ scale
    return max(JACOBIAN_NOISE_RTOL, precision ** (2 / 3)) * terms[:, None] / scale


# Variable scaling --------------------------------------------------------------------------------

RESPONSE_SAMPLES = 20  # a state's scale is how far the inputs can move it in this many samples

# The floor on a slow response, which `_peak_gains` explains. Up to three or so lags exceed it.
SLOW_RESPONSE_FRACTION = 0.01
INTEGRATOR_POLE_ATOL = 1e-3  # finite-difference error can split a repeated pole at 1 by this much
LEAKY_INTEGRATOR_POLE = 1 - 1 / RESPONSE_SAMPLES

INWARD_MOVE_FRACTION = 0.4  # to leave a flat region, a variable moves by this fraction of its scale

# A response is flat if it is small beside those at two points further within the bounds. The near
# one is four difference steps away, so that a square on a bound has a ratio of 1/8.
NEAR_POINT_FRACTION = 0.004  # of each variable's scale; the far point's is INWARD_MOVE_FRACTION
MAX_FLAT_OVER_NEAR = 0.2
MAX_FLAT_OVER_FAR = 0.01

MAX_SCALE_OVER_HINT = 1e3  # a bounded input's scale is at most this multiple of its `ScaleHints`
INFINITE_BOUND_WIDTH = 1e12  # bounds at least this far apart are ignored when choosing scales
MIN_RELATIVE_SCALE = 1e-9  # a variable's scale is at least this fraction of its absolute value

# The model's relative rounding error is assumed to be this until it has been measured. The
# resulting finite-difference steps are long enough for a float32 model too.
SCALING_PRECISION = 1e-9

# If an unbounded variable has an all-zero Jacobian column, its finite difference is retried with a
# step this many times longer.
RETRY_SCALE_FACTOR = 1e6

# A change in a function's value is treated as zero if it is below this many units in the last place
# (ULPs) of that value.
MIN_SIGNIFICANT_ULPS = 100

# The iteration that finds the variables' scales stops once no scale changes by more than this
# fraction.
SCALE_ITERATION_RTOL = 1e-2


class ScaleHints(NamedTuple):
    """Scales of x, u and y that the user's weights or covariances imply; 0 where there is none."""

    x: Array | float = 0
    u: Array | float = 0
    y: Array | float = 0
    samples: int = RESPONSE_SAMPLES


@quietly
@exploring
def typical_ranges(
    function: Batched, z: Array, low: Array, high: Array, *, nx: int, nu: int, hints: ScaleHints
) -> Ranges:
    """The scales and bounds of z = (x, u, d) in the system (x+, y) = function(z), near this z.

    `_scales_from_jacobian` has the rule. The scales depend on the Jacobian, whose difference
    steps depend on the scales. So both are found by fixed-point iteration, starting from the widths
    of the bounds, or from 1 where there are none.

    Without real bounds on the inputs, that can give an angle a scale of 1e9. Too long a step also
    finds too small a slope, which asks for a larger scale still. So if any scale far exceeds the
    length over which the model is curved, the iteration is repeated with those lengths as caps.
    """
    width = np.where((low < high) & (high - low < INFINITE_BOUND_WIDTH), high - low, np.inf)
    least = MIN_RELATIVE_SCALE * np.abs(z)

    def with_scale(scale: Array) -> Ranges:
        return Ranges(np.maximum(scale, least), z, low, high, SCALING_PRECISION)

    def further_in(scale: Array, distances: Array) -> Array:
        """The Jacobian where each variable has moved this far toward its more distant bound."""
        ranges = with_scale(scale)
        point = ranges.clip(z + ranges.inward(z) * distances)
        return _significant_jacobian(function, replace(ranges, centre=point))

    def iterates(cap: Array) -> list[Array]:
        scale = np.maximum(np.minimum(np.where(width < np.inf, width, 1), cap), least)
        scales = []
        for attempt in range(z.size + 2):
            J = _significant_jacobian(function, with_scale(scale))
            if attempt == 0 and not J.any(axis=0).all():
                wider = np.where(J.any(axis=0) | (width < np.inf), 1, RETRY_SCALE_FACTOR) * scale
                J = _significant_jacobian(function, with_scale(np.minimum(wider, cap)))
            before = scale
            scale = _scales_from_jacobian(J, width, cap, nx, nu, hints, partial(further_in, before))
            scale = np.maximum(scale, least)
            scales.append(scale)
            if np.all(np.abs(scale - before) <= SCALE_ITERATION_RTOL * before):
                break
        return scales

    scales = iterates(cap=np.full(z.size, np.inf))
    inputs = slice(nx, nx + nu)
    if lacks_real_bounds(z[inputs], low[inputs], high[inputs]):
        largest = with_scale(np.fmax.reduce(scales))
        by_distance = [_curve_lengths(function, largest, each) for each in CURVE_TEST_DISTANCES]
        lengths = np.min(by_distance, axis=0)
        if np.any(largest.scale > MAX_SCALE_OVER_CURVE * lengths):
            scales = iterates(cap=lengths)

    ranges = with_scale(scales[-1])
    ranges = with_scale(_shrink_factor(function, ranges) * ranges.scale)
    return replace(ranges, precision=_precision(function, ranges))


def _significant_jacobian(function: Batched, ranges: Ranges) -> Array:
    """The Jacobian at `ranges.centre`, with non-finite entries and rounding noise set to zero."""
    value, J = linearise(function, ranges.centre, ranges)
    change = np.abs(J) * ranges.precision ** (1 / 3) * ranges.scale
    significant = np.isfinite(J) & (
        change > MIN_SIGNIFICANT_ULPS * FLOAT64_PRECISION * np.abs(value)[:, None]
    )
    return np.where(significant, J, 0)


def _scales_from_jacobian(
    J: Array, width: Array, cap: Array, nx: int, nu: int, hints: ScaleHints, further_in: Batched
) -> Array:
    """The scales of z = (x, u, d), from the Jacobian J of (x+, y) and the widths of the bounds.

    1. An input's scale is the width of its bounds, up to MAX_SCALE_OVER_HINT times its hint.
       Without bounds it is that hint: the smaller of `hints.u` and the least input that moves a
       state by `hints.x` or an output by `hints.y`.
    2. A state's scale is how far inputs of those scales can move it in about `hints.samples`
       samples. Behind a square or a dead band, J shows next to none of that. The Jacobian
       `further_in`, where the inputs and the states that they reach have moved, is then used.
    3. A disturbance, or a variable still without a scale, gets the least value at which it moves
       some state or output as far as the variables already scaled do.

    No scale exceeds the width of its variable's bounds, or its `cap`, and no input's scale moves a
    state beyond that state's cap. A variable to which none of this applies gets its own hint, or
    else 1.
    """
    gain = _peak_gains(J, nx, hints.samples)
    ny = len(J) - nx
    hinted = join(np.zeros(nx) + hints.x, np.zeros(ny) + hints.y)
    own_hint = join(hinted[:nx], np.zeros(nu) + hints.u, np.zeros(width.size - nx - nu))
    own_hint[own_hint == 0] = np.inf
    caps_of_x_and_y = join(cap[:nx], np.full(ny, np.inf))
    scale = np.zeros(width.size)
    # How far each entry of (x, y) can be moved by the variables that already have a scale.
    reached = np.zeros(nx + ny)

    def scale_to_move(j: int, distances: Array) -> float:
        """The least change in variable j that moves some entry i of (x, y) by distances[i]."""
        return np.min(distances / gain[:, j], where=distances * gain[:, j] > 0, initial=np.inf)

    def default_scale(j: int) -> float:
        known = min(scale_to_move(j, reached), width[j])
        if known < np.inf:
            return known
        return own_hint[j] if own_hint[j] < np.inf else 1

    for j in sorted(range(nx, nx + nu), key=lambda j: width[j] == np.inf):  # bounded inputs first
        hint = min(own_hint[j], scale_to_move(j, hinted))
        if width[j] < np.inf:
            scale[j] = min(width[j], MAX_SCALE_OVER_HINT * hint)
        else:
            scale[j] = hint if hint < np.inf else default_scale(j)
        scale[j] = min(scale[j], cap[j], scale_to_move(j, caps_of_x_and_y))
        reached += gain[:, j] * scale[j]

    # Seen from afar, an exponential looks flat too. So a nearby point must confirm it.
    inputs = slice(nx, nx + nu)
    distances = join(np.minimum(reached[:nx], width[:nx]), scale[nx:])
    near = _peak_gains(further_in(NEAR_POINT_FRACTION * distances), nx, hints.samples)
    far = _peak_gains(further_in(INWARD_MOVE_FRACTION * distances), nx, hints.samples)
    reached_near = near[:, inputs] @ scale[inputs]
    reached_far = far[:, inputs] @ scale[inputs]
    is_flat = reached <= MAX_FLAT_OVER_NEAR * reached_near
    is_flat &= reached < MAX_FLAT_OVER_FAR * reached_far
    gain[is_flat] = far[is_flat]
    reached[is_flat] = reached_far[is_flat]

    for j in range(nx):
        scale[j] = reached[j] or default_scale(j)
    scale[:nx] = np.minimum(scale[:nx], np.minimum(width, cap)[:nx])
    reached = join(scale[:nx], np.abs(J[nx:]) @ scale)

    for j in range(nx + nu, scale.size):
        scale[j] = min(default_scale(j), cap[j])
    return scale


def _peak_gains(J: Array, nx: int, samples: int) -> Array:
    """The peak-to-peak gain from each of (x, u, d) to each of (x, y), over a finite horizon.

    The gain is the l1 norm of the impulse response, truncated after about `samples` samples. An
    unstable A is first divided by its spectral radius, since a controller would not let the
    unstable modes grow.

    At the end of a long chain of lags, the response has hardly begun by then. So the gain is at
    least SLOW_RESPONSE_FRACTION of what one lag would give, with the slowest pole and the chain's
    steady-state gain. An integrator has no such gain, so it is first given a leak.
    """
    A = J[:nx, :nx]
    C = J[nx:, :nx]
    slowest = radius(A)
    A = A / max(slowest, 1)
    gain = np.abs(J)
    impulse_response = J[:nx]  # the states' response, with a column for each of (x, u, d)
    gain[:nx] = 0
    for _ in range(max(samples, nx + samples // 2)):  # dead time may last up to nx samples
        gain += np.abs(np.vstack([impulse_response, C @ impulse_response]))
        impulse_response = A @ impulse_response

    if slowest > 1 - INTEGRATOR_POLE_ATOL:
        A = LEAKY_INTEGRATOR_POLE * A
        slowest = LEAKY_INTEGRATOR_POLE
    steady = np.linalg.solve(np.eye(nx) - A, J[:nx])
    one_lag = (1 - slowest**samples) * np.abs(np.vstack([steady, C @ steady]))
    return np.maximum(gain, SLOW_RESPONSE_FRACTION * one_lag)


# Trial factors (1, 0.01, ...) by which to shrink the variables' scales, in case the
# finite-difference steps are too long to be accurate.
SHRINK_FACTORS = 0.01 ** np.arange(6)

# A finite-difference derivative counts as accurate if a shorter step changes it by at most this
# fraction.
STEP_REFINEMENT_RTOL = 1e-2

# When finite-difference steps are tested for accuracy, an entry of the scaled Jacobian is ignored
# if its magnitude is below this fraction of the row's absolute sum.
MINOR_ENTRY_RTOL = 1e-3


def _shrink_factor(function: Batched, ranges: Ranges) -> float:
    """The factor by which to shrink all the scales, so that finite differences are accurate.

    It is 1 unless the steps are too long, as when they reach past the ends of a lookup table. For
    each trial factor, the Jacobian is computed twice, the second time with steps 8 times shorter.
    The factor with the most entries in agreement is chosen, and ties go to the largest factor.
    """
    accurate_entries = []
    for factor in SHRINK_FACTORS:
        scale = factor * ranges.scale
        terms = _significant_jacobian(function, replace(ranges, scale=scale)) * scale
        finer = _significant_jacobian(function, replace(ranges, scale=scale / 8)) * scale
        major = np.abs(terms) > MINOR_ENTRY_RTOL * np.abs(terms).sum(axis=1, keepdims=True)
        same = np.abs(terms - finer) <= STEP_REFINEMENT_RTOL * np.abs(terms)
        accurate_entries.append(np.sum(same & major))
    return SHRINK_FACTORS[np.argmax(accurate_entries)]


# Input bounds stand for none if they are this many times max(|u|, 1) apart.
HUGE_BOUNDS_RATIO = 1e3

# A scale may be this multiple of the length of the model's curves. The steps that SCALING_PRECISION
# gives then have an error of 1%.
MAX_SCALE_OVER_CURVE = 100

# The curves are measured at these multiples of max(|z|, 1) from z, since one may not show at z
# itself: the heading of a parked car has no effect.
CURVE_TEST_DISTANCES = (0, 1e-5, 1e-2)

# A curve is put down to a singularity at z, as of a square root at zero, and is ignored, if its
# length is below this multiple of the distance from z.
MIN_CURVE_OVER_DISTANCE = 20

# The difference steps that measure a curve, as multiples of max(|z|, 1). From each to the next, a
# truncation error falls a hundredfold, within the limits below. Other errors do not.
CURVE_TEST_STEPS = np.geomspace(1e5, 1e-9, 15)
TRUNCATION_RATIO_RANGE = (80, 125)


def lacks_real_bounds(u: Array, low: Array, high: Array) -> bool:
    """Whether some input has no bounds, or ones so wide that they say nothing of its range."""
    return bool(np.any(high - low > HUGE_BOUNDS_RATIO * np.maximum(np.abs(u), 1)))


def _curve_lengths(function: Batched, ranges: Ranges, distance: float) -> Array:
    """The length of the function's sharpest curve in each variable, or inf if there is none.

    Once its step h is short enough, a central difference has the relative truncation error
    (h / length)^2. For a sine, the length is sqrt(6). Ever shorter steps show where that law sets
    in, and so give the length, as in Richardson extrapolation.
    """
    size = np.maximum(np.abs(ranges.centre), 1)
    z = ranges.clip(ranges.centre + distance * size * ranges.inward(ranges.centre))
    steps = np.minimum(np.outer(CURVE_TEST_STEPS, size), INWARD_MOVE_FRACTION * ranges.scale)
    with_steps = replace(ranges, scale=steps, centre=z, precision=1)
    values, J = linearise(function, np.tile(z, (len(steps), 1)), with_steps)  # a J for each step

    # A Jacobian's error is its difference from the next. These arrays are (step, output, variable).
    errors = np.abs(np.diff(J, axis=0))
    previous, error, following = errors[:-2], errors[1:-1], errors[2:]
    h = steps[1:-2, None]
    slope = np.abs(J[3:])  # from the step h / 100
    terms = np.abs(values[0, :, None]) + np.nan_to_num(slope) @ np.abs(z)[:, None]
    rounding = FLOAT64_PRECISION * terms / (h / 100)

    least, most = TRUNCATION_RATIO_RANGE
    obeys_law = (least * following < error) & (error < most * following)
    converges = (error < previous / 10) & (error < STEP_REFINEMENT_RTOL * slope)
    length = h * np.sqrt(slope / error)
    is_curve = obeys_law & converges & (following > rounding)
    is_curve &= length > MIN_CURVE_OVER_DISTANCE * distance * size
    return np.min(length, axis=(0, 1), where=is_curve, initial=np.inf)


# A model's rounding error is measured by evaluating it at 32 evenly spaced points along each of
# four short straight lines. The numbers are distances from the operating point, in units of each
# variable's scale. Two lines start near that point and two farther away, because near zero even
# float32 has a small absolute error. Each pair has a long line and a short one: curvature can mask
# the rounding error on a long line, and the rounded value may be constant on a short one.
PRECISION_SEGMENTS = np.linspace(
    [[1e-3, 0.3], [1e-3, 0.3]], [[3e-3, 0.302], [1.02e-3, 0.30002]], 32
)

# (low, high) for a model's measured relative rounding error. A value below low is ordinary float64
# rounding, and is ignored. A value above high is attributed to a kink in the model, and is reduced
# to high.
MEASURED_PRECISION_RANGE = (1e-12, 1e-5)


def _precision(function: Batched, ranges: Ranges) -> float:
    """The rounding error in the function's values, relative to their typical change.

    In float64 this is machine precision times the largest |value| / scale. A larger error, as from
    float32, is estimated from sixth-order differences of the function at evenly spaced points on
    short straight lines (Moré and Wild, 2011). The median difference is used, so that a kink in the
    function does not spoil the estimate.
    """
    z, scale = ranges.centre, ranges.scale
    direction = ranges.inward(z) * scale * np.random.default_rng(0).uniform(0.5, 1, z.size)
    # Evaluate the function along four short straight lines. The axes of `values` are: point on the
    # line, line length (long, short), line start (near z, far from z), function output.
    values = function(ranges.clip(z + PRECISION_SEGMENTS[..., None] * direction))
    terms = np.abs(_significant_jacobian(function, ranges)) @ scale
    terms = np.maximum(terms, np.abs(values[0, 0, 1] - values[0, 0, 0]))

    noise = np.median(np.abs(np.diff(values, 6, axis=0)), axis=0) / terms
    changes = np.median(np.abs(np.diff(values, axis=0)), axis=0) > 0
    noise = np.where(changes, noise, np.inf).min(axis=0)
    measured = noise[np.isfinite(noise)].max(initial=0)

    value_over_scale = join(np.abs(z) / scale, np.abs(values[0, 0, 0]) / terms)
    in_float64 = FLOAT64_PRECISION * value_over_scale[np.isfinite(value_over_scale)].max(initial=1)
    least, most = MEASURED_PRECISION_RANGE
    return float(min(max(in_float64, measured if measured > least else 0), most))


# Linear systems and Riccati equations ------------------------------------------------------------

# A solution P of the discrete algebraic Riccati equation (DARE) is judged by the fraction by which
# one Riccati step changes it.
DARE_REUSE_RTOL = 1e-10  # below this, the last solution is reused
DARE_RESIDUAL_RTOL = 1e-6  # above this, SciPy's solution is rejected

# A DARE solution counts as stabilising only if every closed-loop pole has |pole| < 1 - this.
MIN_DARE_STABILITY_MARGIN = 1e-7

MIN_DARE_EIGENVALUE_RATIO = -1e-9  # P is indefinite if min(eig P) / max(eig P) is below this


class StateSpace(NamedTuple):
    """x+ = A x + B u,  y = C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array

    def scaled(self, x: Array, u: Array, y: Array) -> StateSpace:
        """The same system in scaled variables: each of x, u and y divided by its given scale."""
        per_x = 1 / x[:, None]
        per_y = 1 / y[:, None]
        return StateSpace(
            per_x * self.A * x, per_x * self.B * u, per_y * self.C * x, per_y * self.D * u
        )

    def response(self, frequencies: Array) -> Array:
        """The transfer matrix at each frequency, in radians per sample."""
        z = np.exp(1j * frequencies)[:, None, None]
        return self.C @ np.linalg.solve(z * np.eye(len(self.A)) - self.A, self.B[None]) + self.D


HANKEL_RANK_RTOL = 1e-6  # `ho_kalman` takes smaller singular values for noise in the responses
HANKEL_NOISE_FACTOR = 3  # and likewise those below this multiple of the noise's largest


def ho_kalman(markov: Array, noise: Array) -> StateSpace:
    """A minimal state-space model with this impulse response (Ho and Kalman, 1966).

    `markov` is (D, CB, CAB, ...), with 2 m + 1 entries. The block Hankel matrix of those after D
    is the observability matrix times the controllability matrix, and its SVD gives such a pair.
    `noise` is a sample of the errors in `markov`. No mode is fitted that it could explain.
    """
    D = markov[0]
    m = len(markov) // 2
    outputs, inputs = D.shape

    def hankel(responses: Array) -> Array:
        blocks = responses[1:][np.add.outer(range(m + 1), range(m))]
        return blocks.swapaxes(1, 2).reshape((m + 1) * outputs, m * inputs)

    both = hankel(markov)
    first, shifted = both[:-outputs], both[outputs:]
    U, sigma, V = np.linalg.svd(first, full_matrices=False)
    least = max(HANKEL_RANK_RTOL * sigma[0], HANKEL_NOISE_FACTOR * np.linalg.norm(hankel(noise), 2))
    order = int(np.sum(sigma > least))
    U, V = U[:, :order], V[:order]
    root_sigma = np.sqrt(sigma[:order])
    A = U.T @ shifted @ V.T / np.outer(root_sigma, root_sigma)
    return StateSpace(A, root_sigma[:, None] * V[:, :inputs], U[:outputs] * root_sigma, D)


class Riccati(NamedTuple):
    """An LQR solution: the cost-to-go z'Pz, the optimal input u = -K z, and H = R + B'PB.

    An input that differs from the optimal one by du costs du'H du more.
    """

    P: Array
    K: Array
    H: Array


def riccati_step(AB: Array, W: Array, P: Array) -> Riccati:
    """One backward Riccati step, for z+ = [A B] (z, u) and the weight W = [[Q, N], [N', R]].

    H = R + B'PB,    K = H^-1 (N' + B'PA),    P <- Q + A'PA - K'HK
    """
    n = len(P)
    M = W + AB.T.dot(P).dot(AB)  # stage cost plus cost-to-go, as a quadratic form in (z, u)
    H = M[n:, n:]
    _, K, error = lapack.dposv(H, M[n:, :n])
    if error:
        raise Failure("singular linearisation")
    P = M[:n, :n] - M[:n, n:].dot(K)
    return Riccati((P + P.T) / 2, K, H)


def riccati_steps(AB: Array, W: Array, P: Array, count: int) -> Riccati:
    """The result of `count` backward Riccati steps from the terminal weight P."""
    step = riccati_step(AB, W, P)
    for _ in range(count - 1):
        step = riccati_step(AB, W, step.P)
    return step


def riccati(AB: Array, W: Array, z_scale: Array, guess: Array | None = None) -> Riccati:
    """The stabilising solution of the DARE, which is a fixed point of `riccati_step`.

    The equation is solved in scaled variables. The last entries of the state z are the previous
    input, so `z_scale` gives the inputs' scales too. If `guess`, an earlier P, still solves the
    equation, one Riccati step from it is returned and SciPy's solver is not called.
    """
    if guess is not None:
        step = riccati_step(AB, W, guess)
        P_scale = np.sqrt(np.outer(step.P.diagonal(), step.P.diagonal()))
        if np.all(np.abs(step.P - guess) <= DARE_REUSE_RTOL * P_scale):
            return step

    nu = AB.shape[1] - len(AB)
    u_scale = z_scale[-nu:]
    scale = join(z_scale, u_scale)
    W = W * np.outer(scale, scale)
    cost_scale = W.diagonal()[-nu:].max()  # SciPy's solver can fail if Q and R are both large
    try:
        P, K, H = _checked_riccati(AB * scale / z_scale[:, None], W / cost_scale)
    except (ValueError, np.linalg.LinAlgError, Failure):
        raise Failure("no stabilising law at the target") from None
    return Riccati(
        cost_scale * P / np.outer(z_scale, z_scale),
        K * u_scale[:, None] / z_scale,
        cost_scale * H / np.outer(u_scale, u_scale),
    )


def _checked_riccati(AB: Array, W: Array) -> Riccati:
    """Solve a well-scaled DARE with SciPy, and verify P, since SciPy can return a wrong one."""
    n = len(AB)
    A, B = np.split(AB, [n], axis=1)
    Q, N, R = W[:n, :n], W[:n, n:], W[n:, n:]

    shift = inverse(R) @ N.T  # the change of input v = u + shift z removes the cost's cross term
    Q = Q - N @ shift
    P = solve_discrete_are(A - B @ shift, B, (Q + Q.T) / 2, (R + R.T) / 2)

    step = riccati_step(AB, W, finite(P))
    eigenvalues = np.linalg.eigvalsh(step.P)
    positive = eigenvalues.min() >= MIN_DARE_EIGENVALUE_RATIO * eigenvalues.max()
    stable = radius(A - B @ step.K) < 1 - MIN_DARE_STABILITY_MARGIN
    solved = np.abs(step.P - P).max() <= DARE_RESIDUAL_RTOL * np.abs(P).max()
    if not (positive and stable and solved):
        raise Failure
    return step


def overshoot(errors: Array, step: Array | float) -> float:
    """How far the errors r - r_sp pass zero after a step of this signed size, as a share of it."""
    return max(0.0, float(np.max(errors / step, initial=0)))


def radius(A: Array) -> float:
    """The spectral radius."""
    return float(np.abs(np.linalg.eigvals(A)).max())


# Rank tests --------------------------------------------------------------------------------------

# A matrix counts as rank deficient if, after equilibration, sigma_min / sigma_max is below this.
MIN_RANK_MARGIN = 1e-6

# The singular-value cutoff for the least-squares problem that finds row and column scalings to
# equilibrate a matrix. The problem is singular, because multiplying every row by c and dividing
# every column by c changes nothing.
SCALING_FIT_RCOND = 1e-10


def rank_margin(M: Array) -> float:
    """How far M is from losing column rank, from 0 to 1, whatever the units of rows and columns.

    It is the reciprocal condition number, sigma_min / sigma_max, after equilibration.
    """
    M = M[M.any(axis=1)]
    m, n = M.shape
    if m < n or not M.any(axis=0).all():
        return 0.0

    # Curtis-Reid scaling (1972): a least-squares fit of log|M_ij| by a_i + b_j removes the units.
    pattern = (M != 0).astype(float)
    logs = np.log(np.where(M != 0, np.abs(M), 1))
    normal = np.block([[np.diag(pattern.sum(1)), pattern], [pattern.T, np.diag(pattern.sum(0))]])
    fit = np.linalg.lstsq(normal, np.append(logs.sum(1), logs.sum(0)), rcond=SCALING_FIT_RCOND)[0]
    M = M / np.exp(fit[:m, None] + fit[m:])

    # Tiny entries bias logarithmic scaling, so refine it by normalising rows and columns in turn.
    for _ in range(30):
        M = M / np.linalg.norm(M, axis=1, keepdims=True)
        M = M / np.linalg.norm(M, axis=0)
    singular_values = np.linalg.svd(M, compute_uv=False)
    return float(singular_values[-1] / singular_values[0])
