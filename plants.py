"""Systems: the model that the controller believes, and the plant that it meets (Section 2).

    model   x+ = f(x, u, d)         y = h(x, u, d)         r = g(u, y)
    plant   x+ = f_P(x, u, w)       y = h_P(x, u, w)

The model's disturbance d is estimated. The plant's w holds all that the model does not know.

In order: `Model` and `Plant`; the paper's two systems; RK4 and finite differences; the linearised
model of Section 7; the checks of what users pass in. Arrays have time first and variables last.
"""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["Model", "Plant", "cstr", "pendulum"]

Array = NDArray[np.float64]
Equations = Callable[..., Any]
Bounds = tuple[ArrayLike, ArrayLike]


class Model:
    """The controller's model: x+ = f(x, u, d), y = h(x, u, d), r = g(u, y).

    Parameters
    ----------
    f, h : callable
        Each gets 1-D float arrays, and returns nx and ny numbers.
    nx, nu, nd : int
        Numbers of states, inputs and disturbances. With nd = 0, `d` is an empty array.
    g : callable, optional
        The references, which are to reach their setpoints. By default r = y.
    u_bounds, x_bounds, d_bounds : (low, high), optional
        `u_bounds` are hard limits everywhere. The other two are physical limits, which bind the
        estimator and the target. Operating limits belong in an `ofmpc.SoftConstraint`.
    p0 : (n_p,) array, optional
        Usual values of measured disturbances p. With it, f and h take (x, u, d, p).
    vectorized : bool
        Whether f, h and g also take many samples at once, along the last axis.
    names : dict, optional
        Labels for plots, as lists under any of the keys "x", "u", "d", "y" and "r".
    """

    def __init__(
        self,
        f: Equations,
        h: Equations,
        *,
        nx: int,
        nu: int,
        nd: int = 0,
        g: Equations | None = None,
        u_bounds: Bounds | None = None,
        x_bounds: Bounds | None = None,
        d_bounds: Bounds | None = None,
        p0: ArrayLike | None = None,
        vectorized: bool = False,
        names: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.nx, self.nu, self.nd = as_count("nx", nx), as_count("nu", nu), as_count("nd", nd, 0)
        self.x_bounds = as_bounds("x_bounds", x_bounds, nx)
        self.u_bounds = as_bounds("u_bounds", u_bounds, nu)
        self.d_bounds = as_bounds("d_bounds", d_bounds, nd)
        self.p0 = np.zeros(0) if p0 is None else as_vector("p0", p0)
        self.vectorized = vectorized
        arguments = "x, u, d, p" if self.p0.size else "x, u, d"
        self._f, self._h = as_function("f", f, arguments), as_function("h", h, arguments)
        self._g = as_function("g", _all_outputs if g is None else g, "u, y")

        # A measured disturbance is one that needs no estimate. From here on it is the tail of d,
        # so the rest of the code reads as the paper does.
        if self.p0.size:
            f, h = partial(_with_p, f, nd), partial(_with_p, h, nd)
        x, u, d = (trial_points(b) for b in (self.x_bounds, self.u_bounds, self.d_bounds))
        d = np.hstack([d, np.tile(self.p0, (len(d), 1))])
        self.step = Function.tried("f", f, (x, u, d), vectorized, size=nx)
        self.output = Function.tried("h", h, (x, u, d), vectorized)
        self.ny = self.output.size
        y = trial_points(as_bounds("y", None, self.ny))
        self.reference = Function.tried("g", self._g, (u, y), vectorized)
        self.nr = self.reference.size

        counts = {"x": nx, "u": nu, "d": nd, "y": self.ny, "r": self.nr}
        self.names = as_names(names, counts)
        if "r" not in (names or {}):  # a reference that is just an output takes its name
            with np.errstate(all="ignore"):
                same = (self.reference(u, y)[:, :, None] == y[:, None]).all(axis=0)
            for i, j in np.argwhere(same):
                self.names["r"][i] = self.names["y"][j]

    @classmethod
    def from_ode(
        cls, F: Equations, h: Equations, *, dt: float, substeps: int = 1, **options: Any
    ) -> Model:
        """The model of dx/dt = F(x, u, d), by `substeps` steps of RK4 in each sample time `dt`."""
        measured = options.get("p0") is not None
        F = as_function("F", F, "x, u, d, p" if measured else "x, u, d")
        return cls(_sampled(F, dt, substeps), h, **options)

    def with_disturbances(
        self,
        *,
        outputs: Sequence[int | str] = (),
        inputs: Sequence[int | str] = (),
        at: tuple[ArrayLike, ArrayLike] | None = None,
        d_bounds: Bounds | None = None,
    ) -> Model:
        """This model, which has no disturbances, with some added to outputs and inputs.

            x+ = f(x, u + d_u),    y = h(x, u + d_u) + d_y,    d = (d_y, d_u)

        List `outputs` and `inputs`, by name or by index from 0. Or give an operating point
        `at=(x, u)`, and they are chosen to make M2 (Lemma 2) invertible there; `.names["d"]` of
        the result says which they are.
        """
        if self.nd:
            raise ValueError(f"with_disturbances needs a model with nd = 0; got nd = {self.nd}.")
        on_y = as_indices("outputs", outputs, self.names["y"])
        on_u = as_indices("inputs", inputs, self.names["u"])
        if (at is None) != bool(on_y or on_u):
            got = "neither" if at is None else "both"
            raise ValueError(f"Give either outputs= and inputs=, or at=(x, u); got {got}.")
        if at is not None:
            on_y, on_u = _choose_disturbances(self, *as_pair("at", at, "(x, u)"))

        nd = len(on_y) + len(on_u)
        to_y, to_u = np.zeros((self.ny, nd)), np.zeros((self.nu, nd))
        to_y[on_y, range(len(on_y))] = 1
        to_u[on_u, range(len(on_y), nd)] = 1
        labels = [self.names["y"][i] for i in on_y] + [self.names["u"][i] for i in on_u]
        return Model(
            partial(_disturbed, "f", self._f, to_u, np.zeros((self.nx, nd))),
            partial(_disturbed, "h", self._h, to_u, to_y),
            nx=self.nx,
            nu=self.nu,
            nd=nd,
            g=self._g,
            u_bounds=self.u_bounds,
            x_bounds=self.x_bounds,
            d_bounds=d_bounds,
            p0=self.p0 if self.p0.size else None,
            vectorized=self.vectorized,
            names={**self.names, "d": [f"d on {label}" for label in labels]},
        )


class Plant:
    """The true system, for simulation: x+ = f(x, u, w), y = h(x, u, w).

    Its state may differ from the model's in size and in meaning. Only u and y are shared.
    """

    def __init__(self, f: Equations, h: Equations) -> None:
        self._f, self._h = as_function("f", f, "x, u, w"), as_function("h", h, "x, u, w")

    @classmethod
    def from_ode(cls, F: Equations, h: Equations, *, dt: float, substeps: int = 1) -> Plant:
        """The plant dx/dt = F(x, u, w), by `substeps` steps of RK4 in each sample time `dt`."""
        return cls(_sampled(as_function("F", F, "x, u, w"), dt, substeps), h)

    def _functions(self, nx: int, ny: int) -> tuple[Function, Function]:
        """f and h, held to the sizes that a simulation or an analysis expects of them."""
        return Function("the plant's f", self._f, nx), Function("the plant's h", self._h, ny)


def _all_outputs(u: Array, y: Array) -> Array:
    return y


def _with_p(function: Equations, nd: int, x: Array, u: Array, d: Array) -> Any:
    return function(x, u, d[:nd], d[nd:])


def _disturbed(
    name: str, function: Equations, to_u: Array, to_out: Array, x: Array, u: Array, d: Array,
    *p: Array,
) -> Array:  # fmt: skip
    shift = to_out @ d
    return call(name, function, shift.shape, x, u + to_u @ d, d[:0], *p) + shift


# The paper's systems (Section 8) -----------------------------------------------------------------


def pendulum() -> tuple[Model, Plant]:
    """The pendulum of Section 8.1, upright at angle 0. The model is one Euler step.

    The plant's w is (air resistance, error in the motor gain, torque, measurement noise).
    """
    names = {"x": ["angle", "velocity"], "u": ["voltage"], "d": ["torque"], "y": ["angle"]}
    model = Model(
        _pendulum_f, _pendulum_h, nx=2, nu=1, nd=1, u_bounds=(-1, 1), vectorized=True, names=names
    )
    return model, Plant.from_ode(_pendulum_F, _pendulum_h_P, dt=0.1, substeps=4)


def _pendulum_F(x: Array, u: Array, w: Any) -> Array:
    return np.array([x[1], np.sin(x[0]) - w[0] ** 2 * x[1] + (5 + w[1]) * u[0] + w[2]])


def _pendulum_f(x: Array, u: Array, d: Array) -> Array:
    return x + 0.1 * _pendulum_F(x, u, (0, 0, d[0]))


def _pendulum_h(x: Array, u: Array, d: Array) -> Array:
    return x[:1]


def _pendulum_h_P(x: Array, u: Array, w: Array) -> Array:
    return x[:1] + w[3]


def cstr() -> tuple[Model, Plant]:
    """The stirred-tank reactor of Section 8.2, without dimensions. The model is one Euler step.

    The plant's w is the change in (feed concentration, activation energy, coolant temperature),
    and the measurement noise.
    """
    model = Model(
        _cstr_f,
        _cstr_h,
        nx=2,
        nu=1,
        nd=1,
        u_bounds=(0, 2),
        x_bounds=([0, 1e-3], [1.05, np.inf]),  # 1.05 is the richest feed; x2 is a divisor
        d_bounds=(-0.1, 0.1),
        vectorized=True,
        names={
            "x": ["concentration", "temperature"],
            "u": ["coolant flow"],
            "d": ["coolant offset"],
            "y": ["temperature"],
        },
    )
    return model, Plant.from_ode(_cstr_F, _cstr_h_P, dt=1, substeps=10)


def _cstr_F(x: Array, u: Array, w: Any) -> Array:
    theta, k, M, x_f, x_c, gamma = 20, 300, 5, 0.3947, 0.3816, 0.117
    x1, x2 = x[0], x[1]
    reaction = k * np.exp((w[1] - M) / x2) * x1
    cooling = gamma * u[0] * (x2 - x_c - w[2])
    return np.array([(1 + w[0] - x1) / theta - reaction, (x_f - x2) / theta + reaction - cooling])


def _cstr_f(x: Array, u: Array, d: Array) -> Array:
    return x + _cstr_F(x, u, (0, 0, d[0]))


def _cstr_h(x: Array, u: Array, d: Array) -> Array:
    return x[1:]


def _cstr_h_P(x: Array, u: Array, w: Array) -> Array:
    return x[1:] + w[3]


# RK4 and finite differences ----------------------------------------------------------------------


def rk4(F: Equations, dt: float, substeps: int, x: Array, *held: Array) -> Array:
    """Integrate dx/dt = F(x, *held) over `dt`, by the classical Runge-Kutta method."""
    h = dt / substeps
    slope = partial(call, "F", F, x.shape)
    for _ in range(substeps):
        k1 = slope(x, *held)
        k2 = slope(x + h / 2 * k1, *held)
        k3 = slope(x + h / 2 * k2, *held)
        k4 = slope(x + h * k3, *held)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


def _sampled(F: Equations, dt: float, substeps: int) -> Equations:
    return partial(rk4, F, as_positive("dt", dt), as_count("substeps", substeps))


@dataclass(frozen=True)
class Ranges:
    """The typical size and the bounds of some variables: all that the numerics know of units."""

    size: Array
    low: Array
    high: Array

    def __getitem__(self, index: Any) -> Ranges:
        return Ranges(self.size[index], self.low[index], self.high[index])

    def size_at(self, z: Array) -> Array:
        return np.maximum(self.size, np.abs(z))

    def clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.low), self.high)


def jacobian(function: Callable[[Array], Array], z: Array, ranges: Ranges) -> Array:
    """The derivative (..., m, n) of `function` at each point of z (..., n).

    Differences are central, but one-sided at a bound, past which a model may be undefined.
    `function` gets all the displaced points in one call.
    """
    n = z.shape[-1]
    step = 6e-6 * ranges.size_at(z)  # the cube root of the rounding unit
    down = np.where(z - step < ranges.low, z, z - step)
    up = np.where((z + step > ranges.high) & (down < z), z, z + step)
    moved = np.eye(n, dtype=bool).reshape(n, *[1] * (z.ndim - 1), n)
    values = function(np.where(moved, np.array([up, down])[:, None], z))
    differences = (values[0] - values[1]).transpose(*range(1, z.ndim + 1), 0)
    return differences / (up - down)[..., None, :]


@np.errstate(all="ignore")
def typical_ranges(
    function: Callable[[Array], Array], z: Array, low: Array, high: Array, nx: int, hint: Array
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
    return Ranges(np.where(size > 0, size, np.minimum(1, limit)), low, high)


def model_ranges(model: Model, x: Array, u: Array, d: Array, hint: Array | float = 0) -> Ranges:
    """The ranges of (x, u, d) about an operating point. `d` leaves out p here."""
    z = np.concatenate([x, u, d])
    low, high = np.hstack([model.x_bounds, model.u_bounds, model.d_bounds])
    function = partial(_next_state_and_output, model, model.p0)
    return typical_ranges(function, z, low, high, model.nx, np.zeros(z.size) + hint)


def _next_state_and_output(model: Model, p: Array, z: Array) -> Array:
    x, u, d = np.split(z, [model.nx, model.nx + model.nu], axis=-1)
    d = join(d, p)
    return join(model.step(x, u, d), model.output(x, u, d))


def join(first: Array, *others: Array) -> Array:
    """Concatenate variables. One that is the same for all samples may come as a 1-D array."""
    if first.ndim > 1:
        others = tuple(_for_each(first.shape[:-1], part) for part in others)
    return np.concatenate([first, *others], axis=-1)


def _for_each(samples: tuple[int, ...], part: Array) -> Array:
    if part.shape[:-1] == samples:
        return part
    copies = np.empty((*samples, part.shape[-1]))
    copies[...] = part
    return copies


def squared(e: Array, W: Array) -> Array:
    """|e|^2_W = e'We, for each sample of e."""
    return ((e @ W) * e).sum(axis=-1)


def inverse(W: Array) -> Array:
    """The inverse of a positive definite matrix, as accurate in any units."""
    units = np.outer(W.diagonal() ** -0.5, W.diagonal() ** -0.5)
    return np.linalg.inv(W * units) * units


class Result:
    """A frozen dataclass that owns its arrays."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, value.copy())


class Failure(Exception):
    """A numerical failure. It never reaches the user as an exception: it becomes a status."""


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise Failure("model not finite")
    return values


# The linearised model (Section 7) ----------------------------------------------------------------

SINGULAR = 1e-6  # a `rank_margin` below this means that rank is lost


class Linearisation:
    """x+ = A x + B u + B_d d,  y = C x + D u + C_d d,  r = H_u u + H_y y,  about one point.

    Each test of rank returns a `rank_margin`.
    """

    def __init__(self, model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> None:
        nx, nu, nd = model.nx, model.nu, model.nd
        z = np.concatenate([x, u, d[:nd]])
        J = finite(jacobian(partial(_next_state_and_output, model, d[nd:]), z, ranges))
        size = ranges.size_at(z)
        terms = np.abs(J) @ size
        # Rounding leaves noise where a derivative is zero, and scaling would make rank of it.
        noise = 1e-9 * terms[:, None] / size
        J[np.abs(J) < noise] = 0
        self._noise = noise.diagonal()[:nx]
        self.A, self.B, self.B_d = np.split(J[:nx], [nx, nx + nu], axis=1)
        self.C, self.D, self.C_d = np.split(J[nx:], [nx, nx + nu], axis=1)
        self.y_size = np.where(terms[nx:] > 0, terms[nx:], 1)

        free = np.full(model.ny, np.inf)
        on_u = ranges[nx : nx + nu]
        on_uy = Ranges(join(on_u.size, self.y_size), join(on_u.low, -free), join(on_u.high, free))
        uy = join(u, model.output(x, u, d))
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

    def stabilisability(self) -> float:
        """Hautus's test: [A - sI, B] has full row rank at each unstable pole s."""
        tests = [np.hstack([self.A_minus(s), self.B]).T for s in self._unstable_poles()]
        return min(map(rank_margin, tests), default=1.0)

    def detectability(self, C: Array) -> float:
        """Hautus's test: [A - sI; C] has full column rank at each unstable pole s."""
        tests = [np.vstack([self.A_minus(s), C]) for s in self._unstable_poles()]
        return min(map(rank_margin, tests), default=1.0)

    def observability(self, T: int) -> float:
        """Whether T samples of y determine (x, d): the rank of the window's equations in them."""
        nx, T = len(self.A), min(T, sum(self.B_d.shape))  # later samples add no rank
        now, after = np.eye(T, T + 1), np.eye(T, T + 1, 1)
        dynamics = [np.kron(now, self.A) - np.kron(after, np.eye(nx)), np.tile(self.B_d, (T, 1))]
        return rank_margin(np.block([dynamics, [np.kron(now, self.C), np.tile(self.C_d, (T, 1))]]))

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


@np.errstate(all="ignore")
def _choose_disturbances(model: Model, x: ArrayLike, u: ArrayLike) -> tuple[list[int], list[int]]:
    """Outputs and inputs whose disturbances make M2 invertible, by adding one column at a time.

    Inputs go first: a disturbance there lets the regulator act before the output has drifted.
    """
    nx, nu, ny = model.nx, model.nu, model.ny
    x, u = as_vector("x in at=(x, u)", x, nx), as_vector("u in at=(x, u)", u, nu)
    try:
        linear = Linearisation(model, x, u, model.p0, model_ranges(model, x, u, np.zeros(0)))
    except Failure:
        raise ValueError(f"f and h must be finite around at=(x, u); got ({x}, {u}).") from None
    columns = np.block([[linear.B, np.zeros((nx, ny))], [linear.D, np.eye(ny)]])
    chosen: list[int] = []

    def margin_with(j: int) -> float:
        return round(rank_margin(np.hstack([linear.M2, columns[:, [*chosen, j]]])), 7)

    for group, least in [(range(nu), 1e-3), (range(nu, nu + ny), SINGULAR)]:
        for _ in group:
            if margin_with(best := max(group, key=margin_with)) > least:
                chosen.append(best)
    if len(chosen) < ny:
        raise ValueError(
            f"No disturbances on inputs and outputs make M2 invertible at x = {x}, u = {u}: the "
            "model has an integrator that no output shows or no input moves. Measure it, or take "
            "it out of the model."
        )
    return sorted(j - nu for j in chosen if j >= nu), sorted(j for j in chosen if j < nu)


# What users pass in ------------------------------------------------------------------------------

# What `math` raises, in the wording of different Pythons, where NumPy would return NaN.
_DOMAIN_ERROR = re.compile(r"math domain error|expected a (nonnegative|positive|finite) input")


def call(name: str, function: Equations, shape: tuple[int, ...] | None, *args: Array) -> Array:
    """Call a user's function on copies, and check the shape of its result (None: any vector).

    An overflow or a domain error gives NaN. Any other exception is a bug, and passes through.
    """
    try:
        result = function(*map(np.ndarray.copy, args))
    except (OverflowError, FloatingPointError, ValueError) as error:
        if isinstance(error, ValueError) and not _DOMAIN_ERROR.match(str(error)):
            raise
        return np.full(shape or 0, np.nan)
    if isinstance(result, np.ndarray) and result.shape == shape and result.dtype == float:
        return result.copy()
    values = as_floats(f"What {name} returns", result)
    if values.shape == shape:
        return values
    shape = shape or (values.size,)
    if values.squeeze().shape != tuple(n for n in shape if n != 1):
        raise ValueError(f"{name} must return an array of shape {shape}; got shape {values.shape}.")
    return values.reshape(shape)


@dataclass(frozen=True)
class Function:
    """A user's function, which takes one sample, or any stack of samples with variables last."""

    name: str
    function: Equations
    size: int
    vectorized: bool = False

    def __call__(self, *args: Array) -> Array:
        if args[0].ndim == 1:
            return call(self.name, self.function, (self.size,), *args)
        samples = args[0].shape[:-1]
        count = math.prod(samples)
        rows = [_for_each(samples, arg).reshape(count, arg.shape[-1]) for arg in args]
        if self.vectorized and count:
            values = call(self.name, self.function, (self.size, count), *[a.T for a in rows]).T
        else:
            values = np.array([self(*row) for row in zip(*rows, strict=True)])
        return values.reshape(*samples, self.size)

    @classmethod
    @np.errstate(all="ignore")
    def tried(
        cls, name: str, function: Any, points: Sequence[Array], vectorized: bool, size: int = 0
    ) -> Function:
        """Call `function` at trial points, to learn its size and to test `vectorized`."""
        rows = zip(*points, strict=True)
        size = size or max(call(name, function, None, *row).size for row in rows)
        if not size:
            raise ValueError(
                f"{name} must return at least one number; got none at any trial point. If it is "
                "undefined for some arguments, give bounds that exclude them."
            )
        looped = cls(name, function, size)(*points)
        if not vectorized:
            return cls(name, function, size)

        at_once = cls(name, function, size, vectorized=True)
        claim = f"vectorized=True needs {name} to take samples along the last axis, but"
        defined = np.isfinite(looped).all(axis=1)
        try:
            values = at_once(*[p[defined] for p in points])
            at_once(*[p[defined][1:] for p in points])  # one count could fit a shape by chance
        except Exception as error:
            raise ValueError(f"{claim} that raised {error!r}.") from error
        slack = 1e-9 * np.abs(looped[defined]) + 1e-13 * np.abs(looped[defined]).max(0, initial=0)
        if not np.all(np.abs(values - looped[defined]) <= slack):
            raise ValueError(f"{claim} its values then differ from those of a loop.")
        return at_once


def trial_points(bounds: tuple[Array, Array]) -> Array:
    """Six unremarkable points within the bounds, some of size 1 and some of size 300."""
    low, high = bounds
    share = np.random.default_rng(0).uniform(0.3, 0.7, (6, low.size))
    reach = np.array([1, 1, 1, 1, 600, 600])[:, None]
    start = np.where(np.isfinite(low) & (low > 0), low, np.minimum(0, high - reach))
    start = np.maximum(start, low)
    return start + share * np.minimum(high - start, reach)


def require_defined(model: Model, x: Array, u: Array, d: Array) -> None:
    """Refuse a start where the model is undefined, under `u` and under other inputs too."""
    inputs = [u, *trial_points(model.u_bounds)]
    for function in (model.step, model.output):
        if not any(np.isfinite(function(x, other, d)).all() for other in inputs):
            values = function(x, u, d)
            raise ValueError(
                f"{function.name} must be finite at x = {x}, u = {u}, d = {d}; got {values}. Start "
                "where the model is defined, or guard it, as in sqrt(maximum(x, 0))."
            )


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


def as_measured(model: Model, p: Any) -> Array:
    """The measured disturbances of one sample: required if the model has any, else refused."""
    if p is None and model.p0.size:
        raise ValueError(f"p must give the {model.p0.size} measured disturbance(s); got None.")
    return model.p0 if p is None else as_vector("p", p, model.p0.size)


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


def as_function(name: str, value: Any, arguments: str) -> Equations:
    if not callable(value):
        raise TypeError(f"{name} must be a function of ({arguments}); got {value!r}.")
    with suppress(ValueError):  # a compiled function may not tell its signature
        signature = inspect.signature(value, follow_wrapped=False)
        try:
            signature.bind(*arguments.split())
        except TypeError:
            raise TypeError(f"{name} must take ({arguments}); it takes {signature}.") from None
    return value


def as_instance(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be of type {kind.__name__}; got {type(value).__name__}.")


def as_names(value: Any, counts: dict[str, int]) -> dict[str, list[str]]:
    names = {key: [f"{key}{i + 1}" for i in range(n)] for key, n in counts.items()}
    as_instance("names", {} if value is None else value, Mapping)
    for key, labels in (value or {}).items():
        if key not in counts:
            raise ValueError(f"names must have keys among {list(counts)}; got {key!r}.")
        names[key] = [str(label) for label in np.atleast_1d(labels)]
        if len(names[key]) != counts[key]:
            raise ValueError(f"names[{key!r}] must list {counts[key]} names; got {labels!r}.")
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
