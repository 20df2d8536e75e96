"""What users pass in, and why it is refused: first their arguments, then their functions.

Input is checked once, at the public edge, by the functions here. The code within trusts it. An
error names the argument, what was expected and what came.
"""

from __future__ import annotations

import inspect
import math
import re
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _numerics import Array, StateSpace, broadcast_to_batch, quietly

Equations = Callable[..., Any]  # a user's function, which may return anything
Bounds = tuple[ArrayLike, ArrayLike]  # as the user gives them


class Box(NamedTuple):
    """Bounds, checked: low <= z <= high."""

    low: Array
    high: Array


OUR_MODULES = {
    *("_checks", "_numerics", "_running", "_tuning"),
    *("plants", "estimators", "ofmpc", "closed_loop"),
}


def warn(message: str) -> None:
    """A warning that points at the user's line, however deep it arises."""
    frame = inspect.currentframe()
    depth = 1
    while frame and frame.f_globals.get("__name__") in OUR_MODULES:
        frame = frame.f_back
        depth += 1
    warnings.warn(message, stacklevel=depth)


# Limits ==========================================================================================
# Beyond these, a call would run for hours or exhaust the memory, so it is refused at once.

MOST_VARIABLES = 100_000  # of each kind in a model, and samples of dead time
MOST_STATES = 1000  # under an estimator or a controller, whose work grows as their cube
MOST_TUNED_STATES = 200  # under `tuned`, which solves some hundreds of Riccati equations
MOST_DECISIONS = 2000  # horizon * (inputs + soft constraints); SLSQP's work grows as its cube
MOST_SENSITIVITIES = 200_000_000  # horizon^2 * inputs * states: the regulator's largest array
MOST_SUBSTEPS = 100_000
MOST_PERIODS = 100
MOST_STEPS = 10_000_000  # of a simulation, or of a forecast


def require_few_states(user: str, states: int, most: int) -> None:
    if states > most:
        raise ValueError(
            f"{user} takes at most {most} states, counting dead time and disturbances; got "
            f"{states}. Reduce the model, or sample less often."
        )


def as_horizon(value: object, nx: int, nu: int, soft_limits: int) -> int:
    """The regulator's N."""
    N = as_count("horizon", value)
    if N * (nu + soft_limits) > MOST_DECISIONS:
        raise ValueError(
            f"horizon * (inputs + soft constraints) must be at most {MOST_DECISIONS}, as SLSQP's "
            f"work grows with its cube; got {N} * ({nu} + {soft_limits}). Sample less often."
        )
    if N**2 * nu * nx > MOST_SENSITIVITIES:
        raise ValueError(
            f"horizon^2 * inputs * states must be at most {MOST_SENSITIVITIES}, to fit in memory; "
            f"got {N}^2 * {nu} * {nx}. Shorten the horizon."
        )
    return N


# Numbers and vectors =============================================================================


def as_floats(name: str, value: object) -> Array:
    """A new float array, from real numbers only."""
    try:
        array = np.array(value)
    except ValueError:  # a ragged list
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be real numbers in a regular array; got {value!r}.")
    return array.astype(float, copy=False)


def as_vector(
    name: str, value: object, n: int | None = None, *, spread: bool = False, allow: float = 0
) -> Array:
    """n finite numbers. `spread` repeats a scalar; `allow` is np.nan or np.inf, to let those in."""
    array = as_floats(name, value)
    n = array.size if n is None else n
    if spread and array.ndim == 0:
        array = np.full(n, array)
    if array.size != n or array.squeeze().ndim > 1:
        raise ValueError(f"{name} must be a vector of length {n}; got shape {array.shape}.")

    vector = array.ravel()
    accepted = np.isfinite(vector)
    if allow:
        accepted |= np.isnan(vector) if math.isnan(allow) else np.isinf(vector)
    if not accepted.all():
        expected = f"finite or {allow}" if allow else "finite"
        raise ValueError(f"{name} must be {expected}; got {vector}.")
    return vector


def as_positives(
    name: str, value: object, n: int | None, *, zero: bool = False, allow: float = 0
) -> Array:
    """n positive numbers, from one or n. `zero` lets zeros in."""
    sizes = as_vector(name, value, n, spread=True, allow=allow)
    if zero and np.any(sizes < 0):
        raise ValueError(f"{name} must not be negative; got {sizes}.")
    if not zero and np.any(sizes <= 0):
        raise ValueError(f"{name} must be positive; got {sizes}.")
    return sizes


def as_positive(name: str, value: object) -> float:
    number = float(as_vector(name, value, 1)[0])
    if number <= 0:
        raise ValueError(f"{name} must be positive; got {value!r}.")
    return number


def as_count(name: str, value: object, least: int = 1, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer, at least {least}; got {value!r}.")
    if value > most:
        raise ValueError(f"{name} must be at most {most}; got {value!r}.")
    return int(value)


def as_integers(name: str, value: object) -> NDArray[np.int_]:
    numbers = as_vector(name, value)
    if not numbers.size or np.any(numbers % 1):
        raise ValueError(f"{name} must list at least one integer; got {value!r}.")
    if np.abs(numbers).max() > MOST_STEPS:
        raise ValueError(f"Each of {name} must be at most {MOST_STEPS} in size; got {value!r}.")
    return numbers.astype(int)


def as_list(name: str, value: object, n: int) -> Array:
    """One or more vectors of length n, as rows. With n = 1, plain numbers will do."""
    array = as_floats(name, value)
    rows = array.reshape(-1, 1) if n == 1 and array.ndim < 2 else np.atleast_2d(array)
    if not len(rows):
        raise ValueError(f"{name} must list at least one value; got none.")
    return np.array([as_vector(f"Each of {name}", row, n) for row in rows])


def as_coming(name: str, value: object, n: int) -> Array:
    """A vector of length n, or one such row for each sample from now on. Returns rows."""
    array = as_floats(name, () if value is None else value)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; got {array}.")
    rows = array[:, None] if n == 1 and array.ndim == 1 else array
    if rows.ndim == 2 and rows.shape[1] == n and len(rows):
        return rows
    if array.size == n:
        return as_vector(name, array, n)[None]
    raise ValueError(
        f"{name} must be a vector of length {n}; got shape {array.shape}. To say what is coming, "
        "give one such row for each sample."
    )


def as_measured(p: object, p0: Array) -> Array:
    """The measured disturbances of one sample: required if the model has any, else refused."""
    if p is not None:
        return as_vector("p", p, p0.size)
    if p0.size:
        raise ValueError(f"p must give the {p0.size} measured disturbance(s); got None.")
    return p0


def as_forecast(name: str, value: object, rows: int, nd: int) -> Array:
    """What an estimator of the user's own says of d. It need not be finite."""
    d = as_floats(name, value)
    if d.size != rows * nd or (rows > 1 and len(d) != rows):
        raise ValueError(f"{name} must have {rows} row(s) of length {nd}; got shape {d.shape}.")
    return d.reshape(rows, nd)


def as_delays(value: object, nu: int | None) -> list[int]:
    """Dead times: one for all inputs, or one for each. A plant does not know its `nu`."""
    each = np.array(value, dtype=object).ravel()
    delays = [as_count("Each of samples", delay, 0, MOST_VARIABLES) for delay in each]
    if nu is None or len(delays) == nu:
        return delays
    if len(delays) == 1:
        return delays * nu
    raise ValueError(f"samples must be one integer, or {nu} (one for each input); got {value!r}.")


def as_periods(value: object) -> tuple[float, ...]:
    """The periods of the disturbance's sinusoids, in samples."""
    periods = as_vector("periods", value)
    if periods.size > MOST_PERIODS:
        raise ValueError(f"periods must list at most {MOST_PERIODS}; got {periods.size}.")
    if np.any(periods <= 2) or np.unique(periods).size < periods.size:
        raise ValueError(
            "periods must be distinct and longer than 2 samples, or sampling cannot show them; got "
            f"{periods}. Give them in samples, or sample more often."
        )
    return tuple(periods.tolist())


def as_terminal_level(value: object) -> float | None:
    """A fixed c_f, which is infinite for no terminal constraint; or None to sample it."""
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f'terminal_level must be "auto", a number or None; got {value!r}.')
        return None
    if value is None or value == np.inf:
        return np.inf
    return as_positive("terminal_level", value)


# Bounds and matrices =============================================================================

# These three apply once a matrix is scaled to a unit diagonal.
ASYMMETRY = 1e-8  # what rounding leaves in a product such as C'WC
DEFINITE = 1e-13  # the least eigenvalue of a definite matrix
SEMIDEFINITE = -1e-10  # and that of a semidefinite one, after rounding


def as_pair(name: str, value: Any, form: str) -> tuple[ArrayLike, ArrayLike]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair {form}; got {value!r}.") from None
    return first, second


def as_bounds(name: str, value: object, n: int) -> Box:
    """From (low, high), where the pair or either half may be None for no limit."""
    first, second = (None, None) if value is None else as_pair(name, value, "(low, high)")
    low = as_vector(f"{name}[0]", -np.inf if first is None else first, n, spread=True, allow=np.inf)
    high = as_vector(
        f"{name}[1]", np.inf if second is None else second, n, spread=True, allow=np.inf
    )
    if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
        raise ValueError(f"{name} must have low <= high; got low = {low}, high = {high}.")
    return Box(low, high)


def unbounded(n: int) -> Box:
    return Box(np.full(n, -np.inf), np.full(n, np.inf))


def as_within(name: str, value: object, bounds: Box) -> Array:
    """A starting value within its bounds. By default, the one nearest to zero."""
    low, high = bounds
    if value is None:
        return np.clip(0, low, high)
    vector = as_vector(name, value, low.size, spread=True)
    if np.any(vector < low) or np.any(vector > high):
        raise ValueError(f"{name} must lie within its bounds, {low} to {high}; got {vector}.")
    return vector


def as_weight(name: str, value: object, n: int, count: str, *, definite: bool = True) -> Array:
    """A symmetric n x n matrix, from a scalar, a diagonal or a matrix. `count` is n's name."""
    W = as_floats(name, value)
    if W.ndim == 0 or (W.size == n and W.squeeze().ndim <= 1):
        W = np.diag(np.zeros(n) + W.ravel())
    if W.shape != (n, n):
        raise ValueError(
            f"{name} must be a scalar, {n} diagonal entries or a {n}x{n} matrix ({count} = {n}); "
            f"got shape {W.shape}."
        )
    if not np.isfinite(W).all():
        raise ValueError(f"{name} must be finite; got {W.tolist()}.")

    unweighted = W.diagonal() == 0
    units = np.sqrt(np.where(unweighted, 1, np.abs(W.diagonal())))
    scaled = W / np.outer(units, units)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=ASYMMETRY):
        raise ValueError(f"{name} must be symmetric; got {W.tolist()}.")

    least = np.linalg.eigvalsh(scaled).min(initial=1)
    if least < (DEFINITE if definite else SEMIDEFINITE) or W[unweighted].any():
        kind = "definite" if definite else "semidefinite"
        raise ValueError(
            f"{name} must be positive {kind}; got eigenvalues {np.linalg.eigvalsh(W)}."
        )
    return (W + W.T) / 2


def as_matrices(A: object, B: object, C: object, D: object) -> StateSpace:
    """The matrices of a linear model. A vector is one input's column, or one output's row."""
    A = np.atleast_2d(as_floats("A", A))
    B = as_floats("B", B)
    if B.ndim < 2:
        B = B.reshape(-1, 1)
    C = np.atleast_2d(as_floats("C", C))
    nx, nu, ny = A.shape[0], B.shape[1], C.shape[0]
    D = as_floats("D", D)
    if D.ndim == 0 and D == 0:
        D = np.zeros((ny, nu))

    system = StateSpace(A, B, C, np.atleast_2d(D))
    shapes = [(nx, nx), (nx, nu), (ny, nx), (ny, nu)]
    for name, M, shape in zip("ABCD", system, shapes, strict=True):
        if M.shape != shape or not np.isfinite(M).all():
            raise ValueError(f"{name} must be finite, of shape {shape}; got {M.tolist()}.")
    return system


class TimeBase(NamedTuple):
    continuous: bool
    dt: float | None


def as_time_base(system: Any, dt: float | None) -> TimeBase:
    """That of a state-space object of SciPy or python-control, given the user's `dt`."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise TypeError(
            f"system must be a state-space object, with A, B, C, D and dt; got "
            f"{type(system).__name__}. Convert a transfer function with to_ss() or control.ss()."
        )
    if system.dt is True:  # discrete, with a sample time that the system does not know
        return TimeBase(False, dt)
    from_scipy = any(kind.__module__.startswith("scipy.") for kind in type(system).__mro__)
    if system.dt is None and not from_scipy:  # in SciPy, None means continuous
        raise ValueError(
            "system.dt must say whether the system is continuous or discrete; got None, which "
            "python-control leaves open. Which is meant? Build it with dt=0 if it is continuous, "
            "or with its sample time."
        )
    if not system.dt:
        if dt is None:
            raise ValueError("dt must be given for a continuous system; got None.")
        return TimeBase(True, dt)
    if dt is not None and not np.isclose(dt, system.dt):
        raise ValueError(f"dt must be the system's own, {system.dt}; got {dt}.")
    return TimeBase(False, system.dt)


# Objects and names ===============================================================================


def as_instance(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be of type {kind.__name__}; got {type(value).__name__}.")


def require_among(
    name: str, given: Collection[str], allowed: Collection[str], remedy: str = ""
) -> None:
    """Refuse a keyword argument that the function `name` does not take."""
    unknown = sorted(set(given) - set(allowed))
    if unknown:
        names = ", ".join(sorted(allowed))
        raise TypeError(f"{name} takes any of {names}; got {unknown[0]}. {remedy}".strip())


def as_indices(name: str, value: Any, labels: list[str]) -> list[int]:
    """Some of the variables that have these labels, from their names or their indices."""
    items: list[Any] = [value] if np.isscalar(value) else list(value)
    indices = [labels.index(item) if item in labels else item for item in items]
    if not set(indices) <= set(range(len(labels))) or len(set(indices)) < len(indices):
        raise ValueError(
            f"{name} must list distinct names from {labels} or indices from 0 to "
            f"{len(labels) - 1}; got {value!r}."
        )
    return [int(i) for i in indices]


# The user's functions ============================================================================

# What is raised, where NumPy would return NaN, by `math` in the wording of any Python, and by
# SciPy's tables and root finders.
OUTSIDE_THE_DOMAIN = re.compile(
    r"math domain error|^expected (a (nonnegative|positive|finite|number|noninteger)|argument )"
    r"|the interpolation range|out of bounds in dimension|must have different signs"
)
SAME_IN_DOUBLE = 1e-9  # the share by which a stacked call may differ from a loop, in float64
SAME_IN_SINGLE = 1e-5  # and in float32
SMALL_ENTRY = 1e-3  # an entry below this share of its sample's largest has that one's rounding
NARROW = 1e-4  # the relative width of the bounds that `about` gives


def as_function(name: str, value: object, arguments: str) -> Equations:
    """A function that takes these `arguments`, such as "x, u, d"."""
    if not callable(value):
        raise TypeError(f"{name} must be a function of ({arguments}); got {value!r}.")
    if not takes(value, arguments):
        signature = inspect.signature(value, follow_wrapped=False)
        raise TypeError(f"{name} must take ({arguments}); it takes {signature}.")
    return value


def takes(function: Equations, arguments: str) -> bool:
    try:
        with suppress(ValueError):  # a compiled function may not tell its signature
            inspect.signature(function, follow_wrapped=False).bind(*arguments.split())
    except TypeError:
        return False
    return True


def call(name: str, function: Equations, shape: tuple[int, ...] | None, *args: Array) -> Array:
    """Call a user's function on copies, and check the shape of its result (None: any vector).

    An arithmetic or a domain error gives NaN. Any other exception is a bug, and passes through.
    """
    try:
        result = function(*map(np.ndarray.copy, args))
    except (ArithmeticError, np.linalg.LinAlgError):
        return np.full(shape or (), np.nan)
    except ValueError as error:
        if OUTSIDE_THE_DOMAIN.search(str(error)) or not np.isfinite(args[0]).all():
            return np.full(shape or (), np.nan)
        raise

    try:
        values = np.array(result)
        if values.shape == shape and values.dtype == float:
            return values
    except ValueError:  # a ragged list, such as [x[1], u - x[0]] or [x[1], 0]
        with suppress(ValueError):
            result = [np.broadcast_to(np.squeeze(entry), args[0].shape[1:]) for entry in result]

    values = as_floats(f"What {name} returns", result)
    shape = shape or (values.size,)
    if values.squeeze().shape != tuple(n for n in shape if n != 1):
        raise ValueError(f"{name} must return an array of shape {shape}; got shape {values.shape}.")
    return values.reshape(shape)


@dataclass(frozen=True)
class Function:
    """A user's function, made to take one sample or any stack of samples, with variables last.

    It is called once for each sample. If the user says that it is `vectorized`, it is called once
    for the whole stack, with the samples along the last axis.
    """

    name: str
    function: Equations
    size: int  # of its result
    vectorized: bool = False

    def __call__(self, *args: Array) -> Array:
        """The first argument sets the shape of the stack. The others are repeated to match."""
        if args[0].ndim == 1 and self.size:
            return call(self.name, self.function, (self.size,), *args)
        samples = args[0].shape[:-1]
        count = math.prod(samples)
        if self.size == 0 or count == 0:
            return np.empty((*samples, self.size))

        rows = [broadcast_to_batch(samples, arg).reshape(count, arg.shape[-1]) for arg in args]
        if self.vectorized and count > 1:
            values = self.at_once(rows)
            if not np.isnan(values).all():  # a domain error in one sample spoils them all
                return values.reshape(*samples, self.size)
        return self.one_by_one(rows).reshape(*samples, self.size)

    def at_once(self, rows: Sequence[Array]) -> Array:
        columns = [arg.T for arg in rows]
        return call(self.name, self.function, (self.size, len(rows[0])), *columns).T

    def one_by_one(self, rows: Sequence[Array]) -> Array:
        return np.array([self(*sample) for sample in zip(*rows, strict=True)])


@quietly
def tried(
    name: str,
    function: Equations,
    bounds: Sequence[Box],
    *,
    vectorized: bool,
    size: int | None = None,
) -> Function:
    """The user's function, once a call within the `bounds` of its arguments has shown its size.

    A wrong shape or a bug shows now. If it is said to be `vectorized`, that is tested as well.
    """
    points = [trial_points(box) for box in bounds]
    for sample in zip(*points, strict=True):
        result = call(name, function, None if size is None else (size,), *sample)
        if result.ndim:
            size = result.size
        if np.isfinite(result).all():
            break
    if size is None or (size == 0 and name != "g"):
        raise ValueError(
            f"{name} must return at least one number; got none at any trial point. If it is "
            "undefined for some arguments, give bounds that exclude them."
        )

    checked = Function(name, function, size, vectorized)
    if vectorized and size:
        _require_vectorized(checked, points)
    return checked


def _require_vectorized(function: Function, points: list[Array]) -> None:
    """Compare stacked calls with a loop. There are two, as one count could fit a shape by luck."""
    needs = f"vectorized=True needs {function.name} to take samples along the last axis"
    looped = function.one_by_one(points)
    defined = np.flatnonzero(np.isfinite(looped).all(axis=1))
    for rows in (defined, defined[1:]):
        try:
            stacked = function.at_once([arg[rows] for arg in points])
        except Exception as error:
            raise ValueError(f"{needs}, but that raised {error!r}.") from None

        in_single = np.array_equal(stacked, stacked.astype(np.float32))
        share = SAME_IN_SINGLE if in_single else SAME_IN_DOUBLE
        size = np.abs(looped[rows])
        size += SMALL_ENTRY * size.max(axis=1, keepdims=True)
        if not np.all(np.abs(stacked - looped[rows]) <= share * size):
            raise ValueError(f"{needs}, but its values then differ from those of a loop.")


def trial_points(bounds: Box) -> Array:
    """Six unremarkable points within the bounds: four of size 1, and two of size 300, as in K."""
    low, high = bounds
    share = np.random.default_rng(0).uniform(0.3, 0.7, (6, low.size))
    reach = np.array([1, 1, 1, 1, 600, 600])[:, None]
    start = np.maximum(low, np.minimum(0, high - reach))
    return start + share * np.minimum(high - start, reach)


def about(value: Array, bounds: Box | None = None) -> Box:
    """Narrow bounds for trial calls, as a disturbance of any size could leave a table's range."""
    low, high = bounds or unbounded(value.size)
    value = np.clip(value, low, high)
    width = NARROW * np.maximum(np.abs(value), 1)
    return Box(np.maximum(value - width, low), np.minimum(value + width, high))
