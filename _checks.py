"""Input validation: first of the user's arguments, then of the user's functions.

Input is validated once, by these functions, where it enters the public interface. Internal code
assumes that it is valid. An error names the argument, what was expected and what was received.
"""

from __future__ import annotations

import inspect
import math
import re
import traceback
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _numerics import IS_EXPLORING, Array, CaughtErrors, StateSpace, broadcast_to_batch, quietly

Equations = Callable[..., Any]  # a user's function, which may return anything
Bounds = tuple[ArrayLike, ArrayLike]  # (low, high) as the user gives them, before validation
TerminalLevel = float | Literal["auto"] | None  # c_f; None for no terminal constraint


class Box(NamedTuple):
    """Validated bounds: low <= z <= high."""

    low: Array
    high: Array


LIBRARY_MODULES = {
    *("_checks", "_design", "_numerics", "_running", "_tuning"),
    *("plants", "estimators", "ofmpc", "closed_loop", "stability"),
}


def warn(message: str) -> None:
    """Issue a warning that is attributed to the user's calling line, and not to library code."""
    frame = inspect.currentframe()
    depth = 1
    while frame and frame.f_globals.get("__name__") in LIBRARY_MODULES:
        frame = frame.f_back
        depth += 1
    warnings.warn(message, stacklevel=depth)


# Limits on problem size ==========================================================================
# A larger problem would run for hours or exhaust the memory, so it is refused at once. Most
# problems are slow well before they reach these limits.

MAX_VARIABLES = 100_000  # the limit on each of nx, nu and nd, and on a dead time in samples

# The most states, counting disturbance states, in an estimator or controller. The work is cubic.
MAX_STATES = 1000

# The most states, counting disturbance states, for `tuned`, which solves many Riccati equations.
MAX_TUNED_STATES = 200

MAX_DECISION_VARIABLES = 2000  # horizon * (inputs + soft constraints); SLSQP's work is cubic in it
MAX_SENSITIVITY_ENTRIES = 200_000_000  # horizon^2 * nu * nx: the regulator's largest array
MAX_SUBSTEPS = 100_000  # RK4 steps in one sample
MAX_PERIODS = 100  # sinusoids in the disturbance model
MAX_STEPS = 10_000_000  # samples in a simulation, or in a disturbance forecast

DIFFERENCE_ARRAYS = 6  # the regulator's peak memory, in arrays of all its finite-difference points


def require_few_states(user: str, states: int, most: int) -> None:
    if states > most:
        raise ValueError(
            f"{user} takes at most {most} states, counting dead time and disturbances; got "
            f"{states}. Reduce the model, or sample less often."
        )


def as_horizon(value: object, nx: int, nu: int, soft_constraints: int) -> int:
    """The regulator's horizon N, which is refused if it makes the problem too large."""
    N = as_count("horizon", value)
    if N * (nu + soft_constraints) > MAX_DECISION_VARIABLES:
        raise ValueError(
            f"horizon * (inputs + soft constraints) must be at most {MAX_DECISION_VARIABLES}, as "
            f"SLSQP's work grows with its cube; got {N} * ({nu} + {soft_constraints}). Sample less "
            "often."
        )
    if N**2 * nu * nx > MAX_SENSITIVITY_ENTRIES:
        raise ValueError(
            f"horizon^2 * inputs * states must be at most {MAX_SENSITIVITY_ENTRIES}, to fit in "
            f"memory; got {N}^2 * {nu} * {nx}. Shorten the horizon."
        )

    # The regulator's finite differences take 2 n + 1 points of n variables at each stage.
    n = nx + nu
    entries = DIFFERENCE_ARRAYS * N * (2 * n + 1) * n
    try:
        np.empty(entries)  # this only reserves the memory, and releases it at once
    except MemoryError:
        gigabytes = entries * np.dtype(float).itemsize / 10**9
        raise ValueError(
            f"horizon * states^2 must be small enough to fit in memory; got {N} * {nx}^2, which "
            f"needs about {gigabytes:.1f} GB. Shorten the horizon, or sample less often."
        ) from None
    return N


# Numbers and vectors =============================================================================


def as_floats(name: str, value: object) -> Array:
    """Copy the value into a float array. Raise ValueError unless it holds only real numbers."""
    try:
        array = np.array(_unmasked(value))
    except ValueError:  # a ragged list
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be real numbers in a regular array; got {value!r}.")
    return array.astype(float, copy=False)


def _unmasked(value: object) -> object:
    """The value, with NaN for each masked entry. `np.array` would drop the mask."""
    if isinstance(value, list | tuple):
        return [_unmasked(entry) for entry in value]
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return value


def as_vector(
    name: str, value: object, n: int | None = None, *, spread: bool = False, allow: float = 0
) -> Array:
    """A vector of n finite numbers, or of any length if n is None.

    With `spread`, a scalar is repeated n times. Pass `allow=np.nan` to accept NaN entries too, or
    `allow=np.inf` to accept infinite ones.
    """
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


def as_samples(name: str, value: object, n: int) -> Array:
    """One sample of n variables, or a batch with a row for each. A scalar is repeated n times."""
    if type(value) is np.ndarray and value.dtype == float and value.shape[-1:] == (n,):
        return value  # the solvers call this in their inner loops
    array = as_floats(name, () if value is None else value)
    if array.ndim == 0:
        return np.full(n, array)
    if array.shape[-1] != n:
        raise ValueError(f"{name} must have length {n}, or rows of that; got shape {array.shape}.")
    return array


def as_positives(
    name: str, value: object, n: int | None, *, zero: bool = False, allow: float = 0
) -> Array:
    """A vector of n positive numbers, from a scalar or a vector. `zero` accepts zeros too."""
    vector = as_vector(name, value, n, spread=True, allow=allow)
    if zero and np.any(vector < 0):
        raise ValueError(f"{name} must not be negative; got {vector}.")
    if not zero and np.any(vector <= 0):
        raise ValueError(f"{name} must be positive; got {vector}.")
    return vector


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
    if np.abs(numbers).max() > MAX_STEPS:
        raise ValueError(f"Each of {name} must be at most {MAX_STEPS} in magnitude; got {value!r}.")
    return numbers.astype(int)


def as_list(name: str, value: object, n: int) -> Array:
    """One or more vectors of length n, as rows. If n = 1, a flat list gives a row per entry."""
    if isinstance(value, Iterable) and not hasattr(value, "__getitem__"):  # a generator or a set
        value = list(value)
    array = as_floats(name, value)
    rows = array.reshape(-1, 1) if n == 1 and array.ndim < 2 else np.atleast_2d(array)
    if not len(rows):
        raise ValueError(f"{name} must list at least one value; got none.")
    return np.array([as_vector(f"Each of {name}", row, n) for row in rows])


def as_preview(name: str, value: object, n: int) -> Array:
    """A signal as rows of length n: its present value, then any future values (a preview)."""
    array = as_floats(name, () if value is None else value)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; got {array}.")
    rows = array[:, None] if n == 1 and array.ndim == 1 else array
    if rows.ndim == 2 and rows.shape[1] == n and len(rows):
        return rows
    if array.size == n:
        return as_vector(name, array, n)[None]
    raise ValueError(
        f"{name} must be a vector of length {n}; got shape {array.shape}. For a preview of future "
        "values, give one such row for each sample."
    )


def as_measurement(y: object, ny: int) -> Array:
    """The measurement y, in which NaN or a mask marks a missing entry."""
    if any(entry is None for entry in np.array(y, dtype=object).ravel()):
        raise ValueError(f"y must be real numbers, with NaN for a missing measurement; got {y!r}.")
    return as_vector("y", y, ny, allow=np.nan)


def as_measured(p: object, p0: Array) -> Array:
    """Validate one sample's measured disturbances p. None is accepted if the model has none."""
    if p is not None:
        return as_vector("p", p, p0.size)
    if p0.size:
        raise ValueError(f"p must give the {p0.size} measured disturbance(s); got None.")
    return p0


def as_forecast(name: str, value: object, rows: int, nd: int) -> Array:
    """Reshape a user-supplied estimator's forecast of d to (rows, nd). NaN and inf are accepted."""
    d = as_floats(name, value)
    if d.size != rows * nd or (rows > 1 and len(d) != rows):
        raise ValueError(f"{name} must have {rows} row(s) of length {nd}; got shape {d.shape}.")
    return d.reshape(rows, nd)


def as_delays(value: object, nu: int | None) -> list[int]:
    """The inputs' dead times in samples, from one integer for all inputs or one for each.

    `nu` is None if the number of inputs is unknown, as for a `Plant`. Any length is then accepted.
    """
    each = np.array(value, dtype=object).ravel().tolist()
    each = [int(n) if isinstance(n, float) and n.is_integer() else n for n in each]  # as from round
    delays = [as_count("Each of samples", delay, 0, MAX_VARIABLES) for delay in each]
    if nu is None or len(delays) == nu:
        return delays
    if len(delays) == 1:
        return delays * nu
    raise ValueError(f"samples must be one integer, or {nu} (one for each input); got {value!r}.")


def as_periods(value: object) -> tuple[float, ...]:
    """The periods of the sinusoids in the disturbance model, in samples."""
    periods = as_vector("periods", value)
    if periods.size > MAX_PERIODS:
        raise ValueError(f"periods must list at most {MAX_PERIODS}; got {periods.size}.")
    if np.any(periods <= 2) or np.unique(periods).size < periods.size:
        raise ValueError(
            "periods must be distinct and longer than 2 samples (the Nyquist limit); got "
            f"{periods}. Give them in samples, or sample more often."
        )
    return tuple(periods.tolist())


def as_terminal_level(value: object) -> TerminalLevel:
    """The level c_f of the terminal constraint V_f <= c_f. An infinite one is no constraint."""
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f'terminal_level must be "auto", a number or None; got {value!r}.')
        return "auto"
    if value is None or value == np.inf:
        return None
    return as_positive("terminal_level", value)


# Bounds and matrices =============================================================================

# Tolerances for a weight or covariance W, after it is scaled to a unit diagonal.
WEIGHT_SYMMETRY_ATOL = 1e-8  # on |W - W'|; it allows for rounding in a product such as C'QC
MIN_DEFINITE_EIGENVALUE = 1e-13  # a positive definite W has no eigenvalue below this
MIN_SEMIDEFINITE_EIGENVALUE = -1e-10  # negative, to allow for rounding


def as_pair(name: str, value: Any, form: str) -> tuple[ArrayLike, ArrayLike]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair {form}; got {value!r}.") from None
    return first, second


def as_bounds(name: str, value: object, n: int) -> Box:
    """Bounds on n variables, from (low, high). None, for the pair or any part, means no limit."""
    low, high = as_sides(name, value)
    low = as_vector(f"{name}[0]", low, n, spread=True, allow=np.inf)
    high = as_vector(f"{name}[1]", high, n, spread=True, allow=np.inf)
    if n == 2 and _may_mean_pairs(value, low, high):
        (a, b), (c, d) = low.tolist(), high.tolist()
        raise ValueError(
            f"{name} must be (all the lows, all the highs), not a pair for each variable as in "
            f"SciPy; got {value!r}. For the ranges {a} to {b} and {c} to {d}, write ([{a}, {c}], "
            f"[{b}, {d}]). For the lows {a} and {b}, write ([{a}, {b}], [{c}, {d}])."
        )
    if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
        raise ValueError(f"{name} must have low <= high; got low = {low}, high = {high}.")
    return Box(low, high)


def _may_mean_pairs(bounds: Any, low: Array, high: Array) -> bool:
    """Whether bounds on two variables are likely to be SciPy's [(low1, high1), (low2, high2)].

    They must make sense as such, and be a list of tuples, or else leave a variable no room.
    """
    if bounds is None or any(np.shape(side) != (2,) for side in bounds):
        return False
    has_tuples = all(isinstance(side, tuple) for side in bounds)
    if isinstance(bounds, tuple) and not has_tuples:
        return False  # a tuple of two lists, or of two arrays, is always lows and highs
    makes_sense = all(first is None or last is None or first <= last for first, last in bounds)
    readings_differ = low[1] != high[0]
    is_list_of_tuples = isinstance(bounds, list) and has_tuples
    return bool(makes_sense and readings_differ and (is_list_of_tuples or np.any(low >= high)))


def as_sides(name: str, value: object) -> tuple[Array, Array]:
    """The two sides of (low, high) as arrays of any shape, with -inf and inf in place of None."""
    first, second = (None, None) if value is None else as_pair(name, value, "(low, high)")
    low = as_floats(f"{name}[0]", _none_as(-np.inf, first))
    high = as_floats(f"{name}[1]", _none_as(np.inf, second))
    return low, high


def _none_as(number: float, value: object) -> object:
    """The value, with this number in place of None, or in place of each entry that is None."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_none_as(number, entry) for entry in value]
    return number if value is None else value


def unbounded(n: int) -> Box:
    return Box(np.full(n, -np.inf), np.full(n, np.inf))


def as_within(name: str, value: object, bounds: Box) -> Array:
    """An initial value, which must lie within the bounds. None gives the point nearest to zero."""
    low, high = bounds
    if value is None:
        return np.clip(0, low, high)
    vector = as_vector(name, value, low.size, spread=True)
    if np.any(vector < low) or np.any(vector > high):
        raise ValueError(f"{name} must lie within its bounds, {low} to {high}; got {vector}.")
    return vector


def as_weight(
    name: str,
    value: object,
    n: int,
    count: str,
    *,
    definite: bool = True,
    rounding: Array | float = 0,
) -> Array:
    """A symmetric n x n weight or covariance, from a scalar, a diagonal or a matrix.

    It must be positive definite, or semidefinite if `definite` is false. `count` is the name of n
    in error messages, such as "nx". `rounding` is the error allowed in each diagonal entry.
    """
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

    raised = W + np.eye(n) * rounding
    unweighted = raised.diagonal() == 0
    scale = np.sqrt(np.where(unweighted, 1, np.abs(raised.diagonal())))
    scaled = raised / np.outer(scale, scale)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=WEIGHT_SYMMETRY_ATOL):
        raise ValueError(f"{name} must be symmetric; got {W.tolist()}.")

    least = np.linalg.eigvalsh(scaled).min(initial=1)
    if (
        least < (MIN_DEFINITE_EIGENVALUE if definite else MIN_SEMIDEFINITE_EIGENVALUE)
        or W[unweighted].any()
    ):
        kind = "definite" if definite else "semidefinite"
        raise ValueError(
            f"{name} must be positive {kind}; got eigenvalues {np.linalg.eigvalsh(W)}."
        )
    return (W + W.T) / 2


def as_matrices(A: object, B: object, C: object, D: object) -> StateSpace:
    """The matrices of a linear model. A 1-D B is read as a column, and a 1-D C or D as a row."""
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
    """Whether a SciPy or python-control system is continuous, and the sample time to use."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise TypeError(
            f"system must be a state-space object, with A, B, C, D and dt; got "
            f"{type(system).__name__}. Convert a transfer function with to_ss() or control.ss()."
        )
    if system.dt is True:  # a discrete system with an unspecified sample time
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


def require_assignable(
    owner: object, name: str, ours: Collection[type], fixed: Collection[str], remedy: str
) -> None:
    """Refuse an assignment that would have no effect, once the constructor has run.

    That is one to a `fixed` attribute, or to a new public name, unless the class is a user's own.
    """
    is_new = type(owner) in ours and not name.startswith("_") and not hasattr(type(owner), name)
    if name in fixed or (is_new and name not in vars(owner)):
        raise AttributeError(f"{type(owner).__name__}.{name} cannot be assigned. {remedy}")


def require_among(
    name: str, given: Collection[str], allowed: Collection[str], remedy: str = ""
) -> None:
    """Refuse a keyword argument that the function `name` does not take."""
    unknown = sorted(set(given) - set(allowed))
    if unknown:
        names = ", ".join(sorted(allowed))
        raise TypeError(f"{name} takes any of {names}; got {unknown[0]}. {remedy}".strip())


def as_indices(name: str, value: Any, labels: list[str]) -> list[int]:
    """The indices of distinct variables, each given by its index or by its name in `labels`."""
    items: list[Any] = [value] if np.isscalar(value) else list(value)
    indices = [labels.index(item) if item in labels else item for item in items]
    if not set(indices) <= set(range(len(labels))) or len(set(indices)) < len(indices):
        raise ValueError(
            f"{name} must list distinct names from {labels} or indices from 0 to "
            f"{len(labels) - 1}; got {value!r}."
        )
    return [int(i) for i in indices]


# The user's functions ============================================================================

# A ValueError counts as a NaN result if it means "argument outside the function's domain". That is
# assumed of any that is raised inside these SciPy packages: the interpolators and the root finders.
DOMAIN_ERROR_PACKAGES = ("scipy.interpolate", "scipy.optimize._zeros_py")

# The functions of `math` leave no frame in a traceback, so their domain errors are recognised by
# the message, whose wording varies with Python's version.
MATH_DOMAIN_ERROR = re.compile(
    r"math domain error|^expected (a (nonnegative|positive|finite|number|noninteger)|argument )"
)

VECTORIZED_FLOAT64_RTOL = 1e-9  # how far a batched call may differ from a loop, in float64
VECTORIZED_FLOAT32_RTOL = 1e-5  # how far a batched call may differ from a loop, in float32

# A batched call must match a loop of single calls to within rtol * (|output| + this * largest
# |output|). The second term keeps the tolerance from vanishing for an output near zero.
VECTORIZED_SCALE_FLOOR = 1e-3

# Trial calls of a user's function near a given value stay within value +- this * max(|value|, 1).
TRIAL_HALF_WIDTH = 1e-4


def as_function(name: str, value: object, arguments: str) -> Equations:
    """Require a callable that accepts these positional `arguments`, such as "x, u, d"."""
    if not callable(value):
        raise TypeError(f"{name} must be a function of ({arguments}); got {value!r}.")
    if not takes(value, arguments):
        signature = inspect.signature(value, follow_wrapped=False)
        raise TypeError(f"{name} must take ({arguments}); it takes {signature}.")
    return value


def takes(function: Equations, arguments: str) -> bool:
    try:
        with suppress(ValueError):  # a compiled function may have no signature to inspect
            inspect.signature(function, follow_wrapped=False).bind(*arguments.split())
    except TypeError:
        return False
    return True


def _is_domain_error(error: Exception) -> bool:
    if isinstance(error, ArithmeticError | np.linalg.LinAlgError):
        return True
    *_, (innermost, _) = traceback.walk_tb(error.__traceback__)
    raised_in = innermost.f_globals.get("__name__", "")
    return raised_in.startswith(DOMAIN_ERROR_PACKAGES) or bool(MATH_DOMAIN_ERROR.search(str(error)))


def call(name: str, function: Equations, shape: tuple[int, ...] | None, *args: Array) -> Array:
    """Call a user's function on copies of `args`, and check that the result has this `shape`.

    If `shape` is None, any vector is accepted. The result is NaN if the function raises an
    arithmetic, linear-algebra or domain error, or raises any ValueError when its first argument is
    not finite or a search is `exploring`. Any other exception is taken to be a bug, and propagates.
    """
    try:
        result = function(*map(np.ndarray.copy, args))
    except (ArithmeticError, ValueError, np.linalg.LinAlgError) as error:
        if np.isfinite(args[0]).all():  # otherwise the error only follows from an earlier one
            if not (_is_domain_error(error) or IS_EXPLORING.get()):
                raise
            CaughtErrors.report(error)
        return np.full(shape or (), np.nan)

    try:
        values = np.array(_unmasked(result))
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
    """A user's function, wrapped to take one sample or a batch of samples, with variables last.

    By default, the user's function is called once for each sample. If it is `vectorized`, it is
    called once for the whole batch, on arrays of shape (variables, samples).
    """

    name: str
    function: Equations
    size: int  # the length of the vector that the function returns
    vectorized: bool = False

    def __call__(self, *args: Array) -> Array:
        """Evaluate the function, broadcasting every argument to the batch shape of the first."""
        if args[0].ndim == 1 and self.size:
            return call(self.name, self.function, (self.size,), *args)
        samples = args[0].shape[:-1]
        count = math.prod(samples)
        if self.size == 0 or count == 0:
            return np.empty((*samples, self.size))

        rows = [broadcast_to_batch(samples, arg).reshape(count, arg.shape[-1]) for arg in args]
        if self.vectorized and count > 1:
            values = self.call_batched(rows)
            # A domain error at one sample makes the whole batch NaN. If so, use the loop below.
            if not np.isnan(values).all():
                return values.reshape(*samples, self.size)
        return self.call_in_loop(rows).reshape(*samples, self.size)

    def call_batched(self, rows: Sequence[Array]) -> Array:
        columns = [arg.T for arg in rows]
        return call(self.name, self.function, (self.size, len(rows[0])), *columns).T

    def call_in_loop(self, rows: Sequence[Array]) -> Array:
        return np.array([self(*sample) for sample in zip(*rows, strict=True)])


@quietly
def validated_function(
    name: str,
    function: Equations,
    bounds: Sequence[Box],
    *,
    vectorized: bool,
    size: int | None = None,
) -> Function:
    """Wrap a user's function, after trial calls within the `bounds` of its arguments.

    The trial calls find the length of the function's result, and expose a wrong shape or a bug
    before the control loop runs. If the function is declared `vectorized`, batched calls are also
    compared with single ones.
    """
    points = [trial_points(box) for box in bounds]
    caught = CaughtErrors()
    for sample in zip(*points, strict=True):
        with caught:
            result = call(name, function, None if size is None else (size,), *sample)
        if result.ndim:
            size = result.size
        if np.isfinite(result).all():
            break
    if size is None or (size == 0 and name != "g"):
        raise ValueError(
            f"{name} must return at least one number; got none at any trial point. If it is "
            f"undefined for some arguments, give bounds that exclude them.{caught}"
        )

    checked = Function(name, function, size, vectorized)
    if vectorized and size:
        _require_vectorized(checked, points)
    return checked


def _require_vectorized(function: Function, points: list[Array]) -> None:
    """Raise ValueError unless one call on a batch of points agrees with a call on each point.

    Two batch sizes are tried, because a function that mixes up its axes can still return the right
    shape when the batch size happens to equal the number of variables.
    """
    needs = f"vectorized=True needs {function.name} to take samples along the last axis"
    looped = function.call_in_loop(points)
    defined = np.flatnonzero(np.isfinite(looped).all(axis=1))
    for rows in filter(len, (defined, defined[1:])):
        try:
            batched = function.call_batched([arg[rows] for arg in points])
        except Exception as error:
            raise ValueError(f"{needs}, but that raised {error!r}.") from None

        is_float32 = np.array_equal(batched, batched.astype(np.float32))
        rtol = VECTORIZED_FLOAT32_RTOL if is_float32 else VECTORIZED_FLOAT64_RTOL
        scale = np.abs(looped[rows])
        scale += VECTORIZED_SCALE_FLOOR * scale.max(axis=1, keepdims=True)
        if not np.all(np.abs(batched - looped[rows]) <= rtol * scale):
            raise ValueError(f"{needs}, but its values then differ from those of a loop.")


def trial_points(bounds: Box) -> Array:
    """Six fixed pseudo-random points within the bounds, at which to try a user's function.

    As far as the bounds allow, four points have entries near 0.5. The other two have entries near
    300, in case the function expects a temperature in kelvin.
    """
    low, high = bounds
    fraction = np.random.default_rng(0).uniform(0.3, 0.7, (6, low.size))
    width = np.array([1, 1, 1, 1, 600, 600])[:, None]
    start = np.maximum(low, np.minimum(0, high - width))
    return start + fraction * np.minimum(high - start, width)


def bounds_around(value: Array, bounds: Box | None = None) -> Box:
    """Narrow bounds around a value, within which to make trial calls of a user's function.

    They are narrow because the function may be defined only nearby, as with a lookup table.
    """
    low, high = bounds or unbounded(value.size)
    value = np.clip(value, low, high)
    width = TRIAL_HALF_WIDTH * np.maximum(np.abs(value), 1)
    return Box(np.maximum(value - width, low), np.minimum(value + width, high))
