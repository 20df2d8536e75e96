"""What is refused or warned of, and why: arguments, functions, designs and running loops.

Input is checked once, at the public edge, by the functions here. The code within trusts it.
"""

from __future__ import annotations

import inspect
import math
import re
import time
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _numerics import (
    SINGULAR,
    Array,
    Failure,
    Linearisation,
    Mask,
    Ranges,
    System,
    for_each,
    held,
    join,
    next_state_and_output,
    quietly,
    rank_margin,
)

Equations = Callable[..., Any]
Bounds = tuple[ArrayLike, ArrayLike]


def warn(message: str) -> None:
    """A warning that points at the user's line, however deep it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__") in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


_OURS = {"_checks", "_numerics", "_tuning", "plants", "estimators", "ofmpc", "closed_loop"}


# Arguments =======================================================================================


def arguments(local: dict[str, Any], *others: str) -> dict[str, Any]:
    """A constructor's arguments from its `locals()`, as copies, without `self` and the `others`."""
    given = {name: v for name, v in local.items() if name not in ("self", "__class__", *others)}
    return {name: copy(v) if name == "soft" else deepcopy(v) for name, v in given.items()}


def as_floats(name: str, value: Any) -> Array:
    """A new float array, from real numbers only."""
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be real numbers in a regular array; got {value!r}.")
    return array.astype(float, copy=False)


def as_vector(
    name: str, value: Any, n: int | None = None, *, spread: bool = False, allow: float = 0
) -> Array:
    """n finite numbers. `spread` repeats a scalar; `allow` is np.nan or np.inf, to let those in."""
    array = as_floats(name, value)
    n = array.size if n is None else n
    if spread and array.ndim == 0:
        array = np.full(n, array)
    if array.size != n or array.squeeze().ndim > 1:
        raise ValueError(f"{name} must be a vector of length {n}; got shape {array.shape}.")
    if not np.isfinite(array).all():
        if np.isnan(array).any() > math.isnan(allow) or np.isinf(array).any() > math.isinf(allow):
            others = f" or {allow}" if allow else ""
            raise ValueError(f"{name} must be finite{others}; got {array.ravel()}.")
    return array.ravel()


def as_list(name: str, value: Any, n: int) -> Array:
    """One or more vectors of length n, as rows. With n = 1, plain numbers will do."""
    array = as_floats(name, value)
    rows = array.reshape(-1, 1) if n == 1 and array.ndim < 2 else np.atleast_2d(array)
    if not len(rows):
        raise ValueError(f"{name} must list at least one value; got none.")
    return np.array([as_vector(f"Each of {name}", row, n) for row in rows])


def as_within(name: str, value: Any, bounds: tuple[Array, Array]) -> Array:
    """A starting value within its bounds. By default, the one nearest to zero."""
    low, high = bounds
    if value is None:
        return np.clip(0, low, high)
    vector = as_vector(name, value, low.size, spread=True)
    if np.any(vector < low) or np.any(vector > high):
        raise ValueError(f"{name} must lie within its bounds, {low} to {high}; got {vector}.")
    return vector


def as_measured(model: System, p: Any) -> Array:
    """The measured disturbances of one sample: required if the model has any, else refused."""
    if p is None and model.p0.size:
        raise ValueError(f"p must give the {model.p0.size} measured disturbance(s); got None.")
    return model.p0 if p is None else as_vector("p", p, model.p0.size)


def as_coming(name: str, value: Any, n: int) -> Array:
    """A vector of length n, or one such row for each sample from now on."""
    array = as_floats(name, () if value is None else value)
    rows = array[:, None] if n == 1 and array.ndim == 1 else array
    if rows.ndim == 2 and rows.shape[1] == n and len(rows) and np.isfinite(rows).all():
        return rows
    if array.size == n:
        return as_vector(name, array, n)[None]
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; got {array}.")
    raise ValueError(
        f"{name} must be a vector of length {n}; got shape {array.shape}. To say what is coming, "
        "give one such row for each sample."
    )


def as_weight(name: str, value: Any, n: int, count: str, *, definite: bool = True) -> Array:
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
    units = np.sqrt(np.where(W.diagonal() == 0, 1, np.abs(W.diagonal())))
    scaled = W / np.outer(units, units)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-8):
        raise ValueError(f"{name} must be symmetric; got {W.tolist()}.")
    least = np.linalg.eigvalsh(scaled).min(initial=1)
    if least < (1e-13 if definite else -1e-10) or W[W.diagonal() == 0].any():
        kind, found = "definite" if definite else "semidefinite", np.linalg.eigvalsh(W)
        raise ValueError(f"{name} must be positive {kind}; got eigenvalues {found}.")
    return (W + W.T) / 2


def as_bounds(name: str, value: Any, n: int) -> tuple[Array, Array]:
    low, high = (None, None) if value is None else as_pair(name, value, "(low, high)")
    low = as_vector(f"{name}[0]", -np.inf if low is None else low, n, spread=True, allow=np.inf)
    high = as_vector(f"{name}[1]", np.inf if high is None else high, n, spread=True, allow=np.inf)
    if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
        raise ValueError(f"{name} must have low <= high; got low = {low}, high = {high}.")
    return low, high


def as_pair(name: str, value: Any, form: str) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair {form}; got {value!r}.") from None
    return first, second


def as_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer, at least {least}; got {value!r}.")
    return int(value)


def as_positive(name: str, value: Any) -> float:
    number = float(as_vector(name, value, 1)[0])
    if number <= 0:
        raise ValueError(f"{name} must be positive; got {value!r}.")
    return number


def as_sizes(
    name: str, value: Any, n: int | None, *, zero: bool = False, allow: float = 0
) -> Array:
    """n positive numbers, from one or n. `zero` lets zeros in."""
    sizes = as_vector(name, value, n, spread=True, allow=allow)
    if np.any(sizes < 0 if zero else sizes <= 0):
        raise ValueError(
            f"{name} must {'not be negative' if zero else 'be positive'}; got {sizes}."
        )
    return sizes


def as_integers(name: str, value: Any) -> Any:
    numbers = as_vector(name, value)
    if not numbers.size or np.any(numbers % 1):
        raise ValueError(f"{name} must list at least one integer; got {value!r}.")
    return numbers.astype(int)


def as_forecast(value: Any, rows: int, nd: int) -> Array:
    """What an estimator of the user's own says of d. It may not be finite."""
    name = "estimator.d" if rows == 1 else "What estimator.d_forecast returns"
    d = as_floats(name, value)
    if d.size != rows * nd or (rows > 1 and len(d) != rows):
        raise ValueError(f"{name} must have {rows} row(s) of length {nd}; got shape {d.shape}.")
    return d.reshape(rows, nd)


def as_delays(value: Any, n: int | None) -> list[int]:
    """Dead times: one for all inputs, or one for each."""
    delays = [as_count("Each of samples", k, 0) for k in np.array(value, dtype=object).ravel()]
    if n is not None and len(delays) not in (1, n):
        raise ValueError(
            f"samples must be one integer, or {n} (one for each input); got {value!r}."
        )
    return delays * (n if n and len(delays) == 1 else 1)


def as_periods(value: Any) -> tuple[float, ...]:
    periods = as_vector("periods", value)
    if np.any(periods <= 2) or np.unique(periods).size < periods.size:
        raise ValueError(
            "periods must be distinct and longer than 2 samples, or sampling cannot show them; got "
            f"{periods}. Give them in samples, or sample more often."
        )
    return tuple(periods.tolist())


def as_matrices(A: Any, B: Any, C: Any, D: Any) -> list[Array]:
    """The matrices of a linear model. A vector is one input's column, or one output's row."""
    A, B, C, D = (as_floats(name, M) for name, M in zip("ABCD", (A, B, C, D), strict=True))
    A, B, C = np.atleast_2d(A), B if B.ndim > 1 else B.reshape(-1, 1), np.atleast_2d(C)
    nx, nu, ny = len(A), B.shape[1], len(C)
    D = np.zeros((ny, nu)) if not D.ndim and not D else np.atleast_2d(D)
    shapes = {"A": (nx, nx), "B": (nx, nu), "C": (ny, nx), "D": (ny, nu)}
    for (name, shape), M in zip(shapes.items(), (A, B, C, D), strict=True):
        if M.shape != shape or not np.isfinite(M).all():
            raise ValueError(f"{name} must be finite, of shape {shape}; got {M.tolist()}.")
    return [A, B, C, D]


def as_state_space(system: Any, dt: Any) -> tuple[list[Any], bool, Any]:
    """Its matrices, whether it is continuous, and the sample time."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise TypeError(
            f"system must be a state-space object, with A, B, C, D and dt; got "
            f"{type(system).__name__}. Convert a transfer function with to_ss() or control.ss()."
        )
    own = None if not system.dt or system.dt is True else system.dt  # True: discrete, time unknown
    if (dt is None and not system.dt) or (own and dt is not None and not np.isclose(dt, own)):
        expected = f"the system's own, {own}" if own else "given for a continuous system"
        raise ValueError(f"dt must be {expected}; got {dt}.")
    return [system.A, system.B, system.C, system.D], not system.dt, own or dt


def as_output_limits(model: System, bounds: Any, weight: Any, backoff: Any) -> tuple[Array, ...]:
    """low <= y <= high as G y <= b, with the weight and the back-off of each row."""
    low, high = as_bounds("bounds", bounds, model.ny)
    weight = as_vector("weight", weight, model.ny, spread=True)
    backoff = as_vector("backoff", backoff, model.ny, spread=True)
    if np.any(high - low < 2 * backoff) or np.isinf([low, high]).all():
        raise ValueError(
            "bounds must hold a finite limit, and leave room for the back-off on both sides; "
            f"got low = {low}, high = {high}, backoff = {backoff}."
        )
    G, b = np.vstack([np.eye(model.ny), -np.eye(model.ny)]), join(high, -low)
    G = G[np.isfinite(b)]
    return G, b[np.isfinite(b)], abs(G) @ weight, abs(G) @ backoff


def as_start(model: System, estimator: Any, u0: Any) -> tuple[Array, Array, Array]:
    """A controller's first (x, u, d)."""
    if not all(hasattr(estimator, name) for name in ("update", "x", "d")):
        raise TypeError(f"estimator must have update, x and d; got {type(estimator).__name__}.")
    if np.size(estimator.d) != model.nd:
        raise ValueError(
            f"estimator must be built on the controller's model, with nd = {model.nd}; got "
            f"nd = {np.size(estimator.d)}. Note that with_disturbances returns a new model."
        )
    x, d = as_vector("estimator.x", estimator.x, model.nx), as_vector("estimator.d", estimator.d)
    u = as_within("u0", u0, as_bounds("u_bounds", model.u_bounds, model.nu))
    require_defined(model, x, u, join(d, model.p0))
    return x, u, d


def require_among(name: str, options: Mapping[str, Any], allowed: Sequence[str]) -> None:
    if unknown := sorted(set(options) - set(allowed)):
        raise TypeError(f"{name} takes any of {', '.join(sorted(allowed))}; got {unknown[0]}.")


def split_options(options: dict[str, Any], *constructors: Any) -> list[dict[str, Any]]:
    """The options that each constructor takes."""
    names = [list(inspect.signature(c).parameters) for c in constructors]
    require_among("tuned", options, [*set(sum(names, [])) - {"model", "estimator", "x0", "u0"}])
    return [{name: value for name, value in options.items() if name in some} for some in names]


def bounds_of(model: System) -> list[Any]:
    return deepcopy([model.u_bounds, model.x_bounds, model.d_bounds])


def bounds_changed(model: System, before: list[Any]) -> bool:
    """Whether `u_bounds` have. The estimator relies on the others, so a change there is undone."""
    changed = [
        not (isinstance(now, tuple) and all(map(np.array_equal, now, old)))
        for now, old in zip([model.u_bounds, model.x_bounds, model.d_bounds], before, strict=True)
    ]
    if any(changed[1:]):
        model.x_bounds, model.d_bounds = deepcopy(before[1:])
        warn(
            "x_bounds and d_bounds cannot change under a controller, so they were put back. Build "
            "a new model for that; controller.retuned(...) changes the rest."
        )
    return changed[0]


def as_level(level: Any) -> float | None:
    """A fixed terminal level, or None to sample it."""
    if isinstance(level, str):
        if level != "auto":
            raise ValueError(f'terminal_level must be "auto", a number or None; got {level!r}.')
        return None
    return np.inf if level is None or level == np.inf else as_positive("terminal_level", level)


def as_function(name: str, value: Any, arguments: str) -> Equations:
    if not callable(value):
        raise TypeError(f"{name} must be a function of ({arguments}); got {value!r}.")
    if not takes(value, arguments):
        signature = inspect.signature(value, follow_wrapped=False)
        raise TypeError(f"{name} must take ({arguments}); it takes {signature}.")
    return value


def takes(function: Any, arguments: str) -> bool:
    try:
        with suppress(ValueError):  # a compiled function may not tell its signature
            inspect.signature(function, follow_wrapped=False).bind(*arguments.split())
    except TypeError:
        return False
    return True


def as_instance(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be of type {kind.__name__}; got {type(value).__name__}.")


def as_names(value: Any, model: System) -> dict[str, list[str]]:
    counts = {key: getattr(model, f"n{key}") for key in "xudyr"}
    names = {key: [f"{key}{i + 1}" for i in range(n)] for key, n in counts.items()}
    as_instance("names", {} if value is None else value, Mapping)
    for key, labels in (value or {}).items():
        if key not in counts:
            raise ValueError(f"names must have keys among {list(counts)}; got {key!r}.")
        names[key] = [str(label) for label in np.atleast_1d(labels)]
        if len(names[key]) != counts[key]:
            raise ValueError(f"names[{key!r}] must list {counts[key]} names; got {labels!r}.")
    if "r" not in (value or {}):  # a reference that is just an output takes its name
        u, y = trial_points(model.u_bounds), trial_points(as_bounds("y", None, model.ny))
        for i, j in np.argwhere((model.reference(u, y)[:, :, None] == y[:, None]).all(axis=0)):
            names["r"][i] = names["y"][j]
    return names


def as_indices(name: str, value: Any, labels: list[str]) -> list[int]:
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
_OUTSIDE_THE_DOMAIN = re.compile(
    r"math domain error|^expected (a (nonnegative|positive|finite|number|noninteger)|argument )"
    r"|the interpolation range|out of bounds in dimension|must have different signs"
)


def call(name: str, function: Equations, shape: tuple[int, ...] | None, *args: Array) -> Array:
    """Call a user's function on copies, and check the shape of its result (None: any vector).

    An arithmetic or a domain error gives NaN. Any other exception is a bug, and passes through.
    """
    try:
        result = function(*map(np.ndarray.copy, args))
    except (ArithmeticError, ValueError) as error:
        numerical = isinstance(error, ArithmeticError | np.linalg.LinAlgError)
        if numerical or _OUTSIDE_THE_DOMAIN.search(str(error)) or not np.isfinite(args[0]).all():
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


@dataclass
class Function:
    """A user's function, which takes one sample, or any stack of samples with variables last.

    If we only guess that it is `vectorized`, each stack's last sample goes through `witness` alone
    as well, and one disagreement ends the guess. The witness is the function itself, or the
    differential equation that it integrates.
    """

    name: str
    function: Equations
    size: int
    vectorized: bool = False
    witness: Equations | None = None

    def __call__(self, *args: Array) -> Array:
        if args[0].ndim == 1 and self.size:
            return call(self.name, self.function, (self.size,), *args)
        samples = args[0].shape[:-1]
        count = math.prod(samples)
        if not self.size * count:
            return np.empty((*samples, self.size))
        rows = [for_each(samples, arg).reshape(count, arg.shape[-1]) for arg in args]
        values = self._at_once(rows) if self.vectorized and count > 2 else None
        if values is None:
            values = np.array([self(*row) for row in zip(*rows, strict=True)])
        return values.reshape(*samples, self.size)

    def _at_once(self, rows: Sequence[Array]) -> Array | None:
        def stack(function: Equations) -> Array:
            return call(self.name, function, (self.size, len(rows[0])), *[a.T for a in rows]).T

        if self.witness is None:
            values = stack(self.function)
            return None if np.isnan(values).all() else values  # one sample's error spoils them all
        with suppress(Exception):  # if that is a bug, the loop will raise it again
            values = stack(self.function)
            together = values if self.witness is self.function else stack(self.witness)
            if np.isnan(values).all():
                return None
            alone = call(self.name, self.witness, (self.size,), *[a[-1] for a in rows])
            if _agree(together[-1], alone, 1e-9):
                return values
        self.vectorized = False
        return None

    @classmethod
    @quietly
    def tried(
        cls, name: str, function: Equations, bounds: Sequence[tuple[Array, Array]],
        vectorized: bool | None, *, size: int | None = None, witness: Equations | None = None,
    ) -> Function:  # fmt: skip
        """Call `function` within the `bounds` of its arguments, to learn its size and whether it is
        vectorized. If the user says that it is, that is tested, and then trusted."""
        points, witness = [trial_points(b) for b in bounds], witness or function
        if size is None:
            results = [call(name, function, None, *row) for row in zip(*points, strict=True)]
            size = max((result.size for result in results if result.ndim), default=None)
        if size is None or (size == 0 and name != "g"):
            raise ValueError(
                f"{name} must return at least one number; got none at any trial point. If it is "
                "undefined for some arguments, give bounds that exclude them."
            )
        cls(name, function, size)(*points)  # a wrong shape or a bug shows now
        if vectorized is None:
            extremes = [np.vstack([trial_points(b), _extreme_points(b)]) for b in bounds]
            guess = not _why_not_vectorized(name, witness, size, extremes, _Unmixed)
            return cls(name, function, size, guess, witness)
        if vectorized and size and (reason := _why_not_vectorized(name, witness, size, points)):
            raise ValueError(
                f"vectorized=True needs {name} to take samples along the last axis, but {reason}."
            )
        return cls(name, function, size, vectorized)


class _Unmixed(np.ndarray):
    """Samples that refuse to be reduced to one number, as by `sum`, `max` or `if any(x > 50)`."""

    def __array_finalize__(self, source: Any) -> None:
        if not self.ndim:
            raise TypeError("samples are mixed")


def _why_not_vectorized(
    name: str, function: Equations, size: int, points: list[Array], kind: type = np.ndarray
) -> str:
    looped = np.full((len(points[0]), size), np.nan)
    for i, row in enumerate(zip(*points, strict=True)):
        with suppress(Exception):  # at an extreme point, it may refuse as it likes
            looped[i] = call(name, function, (size,), *row)
    defined = np.flatnonzero(np.isfinite(looped).all(axis=1))
    for rows in (defined, defined[1:]):  # one count could fit a shape by chance
        try:
            stacks: list[Array] = [a[rows].T.view(kind) for a in points]
            values = call(name, function, (size, rows.size), *stacks).T
        except Exception as error:
            return f"that raised {error!r}"
        single = np.array_equal(values, values.astype(np.float32))
        if not _agree(values, looped[rows], 1e-5 if single else 1e-9):
            return "its values then differ from those of a loop"
    return ""


def _agree(values: Array, expected: Array, share: float) -> bool:
    """To within a share of each value, or rounding in the largest of its sample."""
    if values.tobytes() == expected.tobytes():
        return True
    size = np.abs(expected)
    slack = share * (size + 1e-3 * size.max(axis=-1, keepdims=True, initial=0))
    return bool(np.all((np.abs(values - expected) <= slack) | ~np.isfinite(expected)))


def trial_points(bounds: tuple[Array, Array]) -> Array:
    """Six unremarkable points within the bounds, some of size 1 and some of size 300."""
    low, high = bounds
    share = np.random.default_rng(0).uniform(0.3, 0.7, (6, low.size))
    reach = np.array([1, 1, 1, 1, 600, 600])[:, None]
    start = np.where(np.isfinite(low) & (low > 0), low, np.minimum(0, high - reach))
    start = np.maximum(start, low)
    return start + share * np.minimum(high - start, reach)


def _extreme_points(bounds: tuple[Array, Array]) -> Array:
    """Four points within the bounds, at which a guard such as `if any(x > 50)` would act."""
    low, high = np.maximum(bounds[0], np.minimum(bounds[1], 0) - 1e6), np.minimum(bounds[1], 1e6)
    high = np.maximum(high, low)
    shares = np.array([[0.01], [0.99]])
    return np.vstack([low + shares * (high - low), np.clip([[-1e-3], [-3]], low, high)])


def about(value: Array, bounds: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
    """Narrow bounds for trial calls, as a disturbance of any size could leave a table's range."""
    low, high = bounds or (-np.inf, np.inf)
    value, width = np.clip(value, low, high), 1e-4 * np.maximum(np.abs(value), 1)
    return np.maximum(value - width, low), np.minimum(value + width, high)


# Designs =========================================================================================


def require_defined(model: System, x: Array, u: Array, d: Array) -> None:
    """Refuse a start where the model is undefined, under `u` and under other inputs too."""
    inputs = [u, *trial_points(model.u_bounds)]
    for name, function in [("f", model.step), ("h", model.output)]:
        if not any(np.isfinite(function(x, other, d)).all() for other in inputs):
            raise ValueError(
                unstable_rk4(model, x, u, d)
                or f"{name} must be finite at x = {x}, u = {u}, d = {d}; got {function(x, u, d)}. "
                "Start where the model is defined, or guard it, as in sqrt(maximum(x, 0))."
            )


def require_no_feedthrough(model: System, x: Array, u: Array, d: Array) -> None:
    states = np.vstack([x, trial_points(model.x_bounds)])
    others = trial_points(model.u_bounds)
    for state in (for_each(others.shape[:1], state) for state in states):
        if np.any(np.abs(model.output(state, others, d) - model.output(state, u, d)) > 0):
            raise ValueError("With current_measurement=True, h must not depend on u; this h does.")


def count_variables(model: System) -> None:
    if model.nr > model.nu:
        raise ValueError(
            f"The model must have no more references than inputs; got nr = {model.nr}, "
            f"nu = {model.nu}. Choose what to control with Model(g=)."
        )
    if model.nd > model.ny:
        raise ValueError(
            f"The model is undetectable: it must have no more disturbances than measurements; got "
            f"nd = {model.nd}, ny = {model.ny}. Remove a disturbance, or measure more."
        )
    if model.nd < model.ny:
        warn(
            f"The model has fewer disturbances ({model.nd}) than measurements ({model.ny}), so the "
            "loop can settle with offset. Add some with Model.with_disturbances."
        )


def disagreement(model: System, other: System, z: Array, ranges: Ranges) -> float:
    """The most that two models differ near z = (x, u, d), as a share of how much they vary."""
    if model is other:
        return 0.0
    if any(getattr(model, n) != getattr(other, n) for n in ("nx", "nu", "nd", "ny")):
        return np.inf
    shares = np.random.default_rng(0).uniform(-1e-2, 1e-2, (8, z.size))
    points = ranges.clip(z + shares * ranges.size_at(z))
    ours, theirs = (next_state_and_output(m, m.p0, points) for m in (model, other))
    differences = np.abs(ours - theirs) / np.ptp(ours, axis=0)
    return float(differences[~np.isnan(differences)].max(initial=0))


SAME_MODEL = 1e-3  # a `disagreement` below this is rounding, or another step of integration


def compare_models(model: System, estimators: System, z: Array, ranges: Ranges) -> None:
    if disagreement(model, estimators, z, ranges) > SAME_MODEL:
        warn(
            "The estimator's model differs from the controller's, so the loop can settle with "
            "offset. Build both on the same model."
        )


def rk4_growth(model: System, x: Array, u: Array, d: Array) -> float:
    """The most by which one step of RK4 outgrows a mode of the ODE. Above 1 it is unstable."""
    poles, substeps = model._integration(x, u, d)
    s = poles / substeps
    step = 1 + s + s**2 / 2 + s**3 / 6 + s**4 / 24
    return float((np.abs(step) / np.maximum(np.abs(np.exp(s)), 1)).max(initial=0))


RK4_UNSTABLE = 1.001  # below this, `rk4_growth` is only the error of an accurate step


def unstable_rk4(model: System, x: Array, u: Array, d: Array) -> str:
    """The complaint, if the model's integration is unstable at this point; or nothing."""
    if rk4_growth(model, x, u, d) < RK4_UNSTABLE:
        return ""
    needed = math.ceil(np.abs(model._integration(x, u, d)[0]).max() / 2)  # 2.6 is always stable
    return (
        f"RK4 is unstable at x = {x}, u = {u}: its step is too long for the model's fastest mode. "
        f"Give from_ode substeps={needed} or more."
    )


def flaw(linear: Linearisation, Q: Array, periods: Sequence[float]) -> str:
    """Why no estimator or no regulator can work at this point, and the remedy; or nothing."""
    if linear.detectability(linear.C) < SINGULAR:
        return (
            "the model is undetectable: an unstable or integrating state does not show in y. "
            "Measure it, or take it out of the model."
        )
    if rank_margin(linear.M2) < SINGULAR:
        return (
            "the model is undetectable: M2 (Lemma 2) lacks full column rank, so a steady "
            "disturbance cannot be told from the state or from another disturbance. On an "
            "integrating output, use an input disturbance instead of an output disturbance, or let "
            "with_disturbances(at=(x, u)) choose."
        )
    for period in periods:
        if linear.visibility(period) < SINGULAR:
            return (
                f"the model is undetectable: a disturbance of period {period:g} does not show in "
                "y, or looks like the model's own oscillation. Take it out of periods=, or put the "
                "disturbance elsewhere, such as on an input instead of an output."
            )
    if linear.detectability(Q) < SINGULAR:
        return "(A, Q) is undetectable: an unstable or integrating state is free. Weigh it in Q."
    return ""


def short_window(linear: Linearisation, T: int, A_d: Array) -> str:
    """The complaint, if T samples do not determine the estimate of an MHE without a prior."""
    if linear.observability(T, A_d) >= SINGULAR:
        return ""
    least = len(linear.A) + len(A_d)
    for enough in (least, 2 * least, 4 * least, 16 * least):
        if linear.observability(enough, A_d) >= SINGULAR:
            return (
                f"The MHE's horizon ({T}) is too short to determine x and d, so the loop can "
                f"settle with offset. Raise it to {enough}, or give P0."
            )
    return (
        "No horizon lets the MHE determine x and d, as some of x does not show in y, so its "
        "estimate can wander. Give it P0."
    )


def vet(
    model: System, points: Sequence[tuple[Array, Array]], d: Array, ranges: Ranges, Q: Array,
    periods: Sequence[float], window: int | None, A_d: Array,
) -> None:  # fmt: skip
    """Refuse a design that is flawed at all the points (x, u). One alone may be a freak."""
    if all(complaints := [unstable_rk4(model, x, u, d) for x, u in points]):
        raise ValueError(complaints[0])
    flaws, doubts = [], []
    for x, u in points:
        with suppress(Failure):
            linear = Linearisation(model, x, u, d, ranges)
            flaws.append(flaw(linear, Q, periods))
            doubts.append(short_window(linear, window, A_d) if window else "")
    if flaws and all(flaws):
        raise ValueError(f"At x = {points[0][0]}, u = {points[0][1]}, {flaws[0]}")
    if doubts and all(doubts):
        warn(doubts[0])
    elif window and window < max(periods, default=0):
        warn(
            f"The MHE's horizon ({window}) is too short for a period of {max(periods):g}: part of "
            "a cycle looks like a drift, so any error is amplified. Give P0, or a whole period."
        )


# The running loop ================================================================================


class Sample:
    """What one call of `control` was given, under an `ofmpc.Design`, and notes for its status."""

    def __init__(self, design: Any, u_prev: Array) -> None:
        self.design, self.u_prev = design, u_prev
        self.deadline = time.perf_counter() + design.time_limit
        self.notes: dict[str, str] = {}

    def given(self, r_sp: Any, y: Any, p: Any, u_sp: Any, y_sp: Any) -> Sample:
        model, current = self.design.model, self.design.current_measurement
        if (y is not None) != current:
            raise ValueError(
                "control takes y exactly when current_measurement=True; got "
                f"y = {y!r} with current_measurement={current}."
            )
        self.r_sp = as_coming("r_sp", r_sp, model.nr)
        self.p = as_coming("p", as_measured(model, p) if p is None else p, model.p0.size)
        if u_sp is not None:
            self.design = replace(self.design, u_sp=as_vector("u_sp", u_sp, model.nu))
        if y_sp is not None:
            self.design = replace(self.design, y_sp=as_vector("y_sp", y_sp, model.ny))
        return self

    def learn(self, x: Array, d: Array, status: str) -> None:
        """Take in the estimate. If d moves, its first row is for one sample back."""
        self.x, self.notes["estimator"] = x, status
        self.d_before, self.d = d[:1], d[1:] if len(d) > 1 else d

    def estimate(self) -> tuple[Array, Array]:
        """x, and (d, p) for as many stages as anything is known to change."""
        if not np.isfinite(join(self.x, self.d.ravel(), self.d_before[0])).all():
            raise Failure("estimate not finite", "estimator")
        stages = min(max(len(self.r_sp), len(self.p), len(self.d)), self.design.N + 1)
        return self.x, join(held(self.d, stages), held(self.p, stages))

    def status(self, u: Array) -> str:
        if np.any(np.abs(u - self.u_prev) > self.design.du_max * (1 + 1e-9) + 1e-12 * np.abs(u)):
            self.notes["input"] = "rate limit broken to return within bounds"
        return "; ".join(f"{part}: {n}" for part, n in self.notes.items() if n != "ok") or "ok"


class Screened(NamedTuple):
    gate: Gate
    lost: bool  # two readings in a row are absurd, so it is the estimate that is


class Gate(NamedTuple):
    """Tells a lone wild reading from a real step, by holding back the first of either."""

    wild: Array
    size: Array  # of y at the start
    usual: Array  # the recent RMS of the innovations
    last: Array  # the last readings
    skipped: Mask  # those of them that were held back
    lone: Mask  # those held back before, which the last readings did not bear out

    @classmethod
    def opened(cls, wild: Any, size: Array) -> Gate:
        wild = as_sizes("wild", np.inf if wild is None else wild, size.size, allow=np.inf)
        usual = np.where(wild < np.inf, wild / 3, 0)
        return cls(wild, size, usual, np.nan * size, size < 0, size < 0)

    def screen(self, y: Array, predicted: Array) -> Screened:
        miss, limit = np.abs(y - predicted), self.wild + 5 * self.usual
        absurd = miss > 1e4 * (self.size + np.minimum(np.abs(y), np.abs(predicted)))
        # If a reading is close to the last one, it is the prediction that is wrong.
        far, close = absurd | (miss > limit), np.abs(y - self.last) < limit / 2
        skipped = (absurd | far & ~close) & ~self.skipped
        lone = self.skipped & ~far & (~close | np.isinf(limit))
        usual = np.hypot(0.95 * self.usual, 0.3 * miss)  # about the last ten samples count
        usual = np.where(np.isfinite(miss) & ~absurd & ~skipped, usual, self.usual)
        gate = Gate(self.wild, self.size, usual, y.copy(), skipped, lone)
        return Screened(gate, bool((absurd & self.skipped).any()))

    def alerts(self, model: System) -> list[str]:
        text = "a wild reading was skipped. If that recurs, check the sensor"
        return [f"{name}: {text}" for name in _named(model.names["y"], self.lone)]


class Watch:
    """Alerts, from what a real controller can see. Each rule looks back over one or four spans.

    An error counts only beyond how far its setpoint has moved meanwhile, and beyond a ten
    thousandth of the reference's size. Once a rule has found one, its alert stands until the error
    has halved, so that noise does not make it flicker.
    """

    def __init__(
        self, model: System, horizon: int, r_size: Array, tolerance: Array, before: Watch | None
    ) -> None:
        self.model, self.r_size, self.tolerance = model, r_size, tolerance
        self.span = max(15, horizon // 2)
        # For how many samples in a row. These outlast a change of tuning, which the rest judges.
        self.missing: Any = before.missing if before else np.zeros(model.ny, dtype=int)
        self.pinned: Any = before.pinned if before else np.zeros(model.nd, dtype=int)
        self.history: deque[Array] = deque(maxlen=16 * self.span)  # of (r - r_sp, r_sp, u, p)
        self.count = 0
        self.standing: dict[str, tuple[str, float]] = {}  # by variable: an alert, and its error
        self.off = False

    def record(
        self, u: Array, y: Array, d: Array, p: Array, r_sp: Array | None, bounds: Any
    ) -> None:
        """Take in one sample. `r_sp` is None in manual operation, and `bounds` are those of u."""
        low, high = self.model.d_bounds
        on_bound = (low < high) & (np.minimum(d - low, high - d) <= 1e-9 * np.abs(d))
        self.missing, self.pinned = (self.missing + 1) * np.isnan(y), (self.pinned + 1) * on_bound
        if r_sp is None:
            self.history.clear()
            self.standing, self.off = {}, False
        elif np.isfinite(error := self.model.reference(u, y) - r_sp).all():
            self.history.append(join(error, r_sp, u, p))
            self.count += 1
            if self.count % 5 == 0 and len(self.history) >= self.span:  # the rules are slow ones
                self._review(bounds[1] - bounds[0])

    def alerts(self) -> list[str]:
        names = self.model.names
        return [
            *(
                f"{name}: the measurement has long been missing. Check the sensor"
                for name in _named(names["y"], self.missing >= self.span)
            ),
            *(
                f"{name}: the disturbance is stuck on its bound, which leaves offset. Widen "
                "d_bounds, or correct the model"
                for name in _named(names["d"], (self.pinned >= self.span) & self.off)
            ),
            *(f"{name}: {alert}" for name, (alert, _) in self.standing.items()),
        ]

    def _review(self, u_range: Array) -> None:
        nr, span, standing = self.model.nr, self.span, {}
        error, r_sp, u, p = np.split(np.array(self.history), np.cumsum([nr, nr, len(u_range)]), 1)
        floor = 1e-4 * np.maximum(self.r_size, np.abs(r_sp[-1]))
        floor = np.where(np.isfinite(self.tolerance), 0.1 * self.tolerance, floor)
        recent = error[-span:]
        self.off = not nr or bool(np.any(np.abs(recent.mean(0)) > floor + 2 * recent.std(0)))
        for i, name in enumerate(self.model.names["r"]):
            size, found = _rms(recent[:, i]), ""
            for n in (4 * span, 16 * span):  # the longer look is for slow oscillations
                if len(error) >= n and size > floor[i] + np.ptp(r_sp[-n:, i]):
                    found = found or _diagnose(error[-n:, i], self.tolerance[i], _still(p[-n:]))
            if found:
                standing[name] = found, size
            elif name in self.standing and size > self.standing[name][1] / 2:
                standing[name] = self.standing[name]
        if len(u) >= 4 * span and _still(join(r_sp, p)[-4 * span :]):
            swings = np.ptp(u[-4 * span :].reshape(4, span, -1), axis=1).min(axis=0)
            for name in _named(self.model.names["u"], (swings > 0.8 * u_range) & (u_range > 0)):
                standing[name] = _SWINGS, np.inf
        self.standing = standing


_DETUNE = "Detune (raise R or S, lower Qd)"
_SWINGS = f"the loop does not settle: this input swings between its bounds. {_DETUNE}"


def _diagnose(error: Array, tolerance: float, undisturbed: bool) -> str:
    """What is wrong with one reference's error, judged by its four quarters; or nothing."""
    quarters = error.reshape(4, -1)
    size, mean = _rms(quarters), quarters.mean(axis=1)
    lasting = np.mean(quarters[:, 1:] * quarters[:, :-1], axis=1)  # white noise adds nothing
    begun = abs(lasting[1]) > 0.7 * size[1] ** 2  # or it is only noise, followed by a step
    tolerated = size[-1] < tolerance < np.inf
    if begun and not tolerated and np.all(size[1:] > 1.3 * size[:-1]) and size[-1] > 3 * size[0]:
        return (
            "the error grows. Check the sign of the model's gain, and whether the inputs are "
            f"strong enough. {_DETUNE}, unless the plant itself is unstable"
        )
    if np.all(lasting > tolerance**2) and size[-1] > 0.5 * size.max():
        return "it stays outside its tolerance. Check the limits, the model and the tuning"
    level = size[-1] > 0.98 * size.max() and size.min() > 0.3 * size.max()
    if level and np.all(mean * np.sign(mean[-1]) > 2 * quarters.std(axis=1)):
        return (
            "the loop does not settle: an offset stays. Check the limits and the disturbance "
            "model, or, if a disturbance drifts, give the estimator ramp=True"
        )
    if undisturbed and _rms(quarters[2:].ravel()) > 0.9 * _rms(quarters[:2].ravel()):
        if _repeats(error):
            return (
                f"the loop does not settle: the error oscillates. {_DETUNE}, or, if a disturbance "
                "does, give the estimator periods="
            )
    return ""


def _repeats(signal: Array) -> bool:
    """Whether it matches itself closely at a lag after one at which it opposes itself."""
    e, n = signal - signal.mean(), len(signal)
    energy, lags = np.cumsum(e**2), np.arange(1, 2 * n // 5)
    overlap = np.sqrt(energy[n - 1 - lags] * (energy[-1] - energy[lags - 1]))
    match = np.correlate(e, e, "full")[n - 1 + lags] / overlap
    return bool(np.any((match > 0.9) & (np.minimum.accumulate(match) < -0.3)))


def _rms(values: Array) -> Any:
    return np.sqrt(np.mean(values**2, axis=-1))


def _still(rows: Array) -> bool:
    return bool(np.all(rows == rows[0]))


def _named(names: list[str], which: Mask) -> list[str]:
    return [name for name, chosen in zip(names, which, strict=True) if chosen]
