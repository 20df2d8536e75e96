"""The controller's model, and the plant that it controls (Section 2).

    model   x+ = f(x, u, d)         y = h(x, u, d)         r = g(u, y)
    plant   x+ = f_P(x, u, w)       y = h_P(x, u, w)

The references r are the controlled variables. d is the integrating disturbance: it is estimated,
and gives integral action. The plant's w holds the true disturbances, parameter errors and noise.

Part 1 is the paper: RK4, its two systems (Section 8), and the linearised model with the matrices M1
and M2 (Section 7). A reader of the paper can stop there. Part 2 has the classes `Model` and
`Plant`, and part 3 what we add: disturbance models, dead time and the number of RK4 steps.

For part 1, it is enough to know that the two classes hold the functions above and check their
arguments. `step` is f or f_P, `output` is h or h_P, and `reference` is g, with r = y by default.
`from_ode` makes f from a differential equation, by `rk4`. The methods take a batch with a row for
each sample, and transpose it, so that in the functions below x[0] is always the first state.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy, deepcopy
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, expm

import _checks as checks
from _checks import Bounds, Box, Equations, Function
from _numerics import (
    INTEGRATOR_POLE_ATOL,
    MIN_RANK_MARGIN,
    SCALING_PRECISION,
    Array,
    Batched,
    CaughtErrors,
    Failure,
    Ranges,
    Result,
    ScaleHints,
    broadcast_to_batch,
    exploring,
    finite,
    jacobian,
    jacobian_noise,
    join,
    linearise,
    quietly,
    radius,
    rank_margin,
    typical_ranges,
)
from _solvers import fit

__all__ = ["Model", "Plant", "cstr", "pendulum"]


# Part 1. The paper ===============================================================================


def rk4(F: Equations, dt: float, substeps: int, x: Array, *held: Array) -> Array:
    """Integrate dx/dt = F(x, *held) over `dt`, by the classical Runge-Kutta method."""
    h = dt / substeps
    for _ in range(substeps):
        k1 = F(x, *held)
        k2 = F(x + h / 2 * k1, *held)
        k3 = F(x + h / 2 * k2, *held)
        k4 = F(x + h * k3, *held)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


# The paper's systems (Section 8) -----------------------------------------------------------------


def pendulum() -> tuple[Model, Plant]:
    """Build the model and the plant of the paper's pendulum (Section 8.1).

    x is (angle, angular velocity), with the angle in radians from upright. The motor voltage u lies
    in [-1, 1], r = y, and the sample time is 0.1. The plant is

        dx1/dt = x2,    dx2/dt = sin(x1) - w1^2 x2 + (5 + w2) u + w3,    y = x1 + w4

    Returns
    -------
    model : Model
        One Euler step of those equations, with w = (0, 0, d, 0).
    plant : Plant
        Four RK4 steps in each sample. Its w is (air resistance, error in the motor gain, torque,
        measurement noise). That follows the paper's equations, with their fifth entry fixed at 1.

    Examples
    --------
    >>> from plants import pendulum
    >>> model, plant = pendulum()
    >>> model.names["x"], model.names["d"], plant.dt
    (['angle', 'velocity'], ['torque'], 0.1)
    """
    model = Model(
        _pendulum_f,
        _pendulum_h,
        nx=2,
        nu=1,
        nd=1,
        u_bounds=(-1, 1),
        vectorized=True,
        dt=0.1,
        names={"x": ["angle", "velocity"], "u": ["voltage"], "d": ["torque"], "y": ["angle"]},
    )
    plant = Plant.from_ode(_pendulum_F, _pendulum_h_P, dt=0.1, substeps=4)
    plant._x_entries = model.names["x"]
    plant._w_entries = ["air resistance", "gain error", "torque", "noise"]
    return model, plant


def _pendulum_F(x: Array, u: Array, w: Array | Sequence[Any]) -> Array:
    angle, velocity = x[0], x[1]
    air_resistance, gain_error, torque = w[0], w[1], w[2]
    acceleration = np.sin(angle) - air_resistance**2 * velocity + (5 + gain_error) * u[0] + torque
    return np.array([velocity, acceleration])


def _pendulum_f(x: Array, u: Array, d: Array) -> Array:
    return x + 0.1 * _pendulum_F(x, u, (0, 0, d[0]))


def _pendulum_h(x: Array, u: Array, d: Array) -> Array:
    return x[:1]


def _pendulum_h_P(x: Array, u: Array, w: Array) -> Array:
    return x[:1] + w[3]


CSTR_MAX_CONCENTRATION = 1.05  # the highest feed concentration for any w in the paper's set
CSTR_MIN_TEMPERATURE = 1e-3  # positive, as the Arrhenius term divides by the temperature


def cstr() -> tuple[Model, Plant]:
    """Build the model and the plant of the paper's continuous stirred-tank reactor (Section 8.2).

    All variables are dimensionless. x is (concentration, temperature), the coolant flow u lies in
    [0, 2], r = y, and the sample time is 1. With rate = 300 exp(-(5 - w2) / x2) x1, the plant is

        dx1/dt = (1 + w1 - x1) / 20 - rate
        dx2/dt = (0.3947 - x2) / 20 + rate - 0.117 u (x2 - 0.3816 - w3),    y = x2 + w4

    Returns
    -------
    model : Model
        One Euler step of those equations, with w = (0, 0, d, 0). Its bounds are |d| <= 0.1,
        0 <= x1 <= 1.05 and x2 >= 0.001.
    plant : Plant
        Ten RK4 steps in each sample. Its w is (rise in feed concentration, fall in activation
        energy, rise in coolant temperature, measurement noise). That follows the paper's equations;
        its text numbers w otherwise.
    """
    model = Model(
        _cstr_f,
        _cstr_h,
        nx=2,
        nu=1,
        nd=1,
        u_bounds=(0, 2),
        x_bounds=([0, CSTR_MIN_TEMPERATURE], [CSTR_MAX_CONCENTRATION, np.inf]),
        d_bounds=(-0.1, 0.1),
        vectorized=True,
        dt=1,
        names={
            "x": ["concentration", "temperature"],
            "u": ["coolant flow"],
            "d": ["coolant offset"],
            "y": ["temperature"],
        },
    )
    plant = Plant.from_ode(_cstr_F, _cstr_h_P, dt=1, substeps=10)
    plant._x_entries = model.names["x"]
    plant._w_entries = ["feed concentration", "activation energy", "coolant temperature", "noise"]
    return model, plant


def _cstr_F(x: Array, u: Array, w: Array | Sequence[Any]) -> Array:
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


# The linearised model (Section 7) ----------------------------------------------------------------

MARGINAL_POLE_ATOL = 1e-8  # a pole this close to the unit circle counts as unstable


class Linearisation:
    """The model linearised at (x, u, d) by finite differences, in deviation variables:

        x+ = A x + B u + B_d d,      y = C x + D u + C_d d,      r = H_u u + H_y y

    Entries of A, B, B_d, C, D and C_d that lie within the finite-difference error are set to zero.
    Each rank test returns a `rank_margin` from 0 to 1. Below MIN_RANK_MARGIN, the test fails.
    """

    def __init__(self, model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> None:
        nx, nu = model.nx, model.nu
        d, p = np.split(d, [model.nd])
        xud = join(x, u, d)
        scale = ranges.scale_at(xud)
        value, J = linearise(partial(next_state_and_output, model, p), xud, ranges)
        J_error = jacobian_noise(J, scale, ranges.precision)
        J[np.abs(J) < J_error] = 0
        self._A_diagonal_error = J_error.diagonal()[:nx]
        self.A, self.B, self.B_d = np.split(J[:nx], [nx, nx + nu], axis=1)
        self.C, self.D, self.C_d = np.split(J[nx:], [nx, nx + nu], axis=1)

        y = value[nx:]
        y_terms = np.abs(J[nx:]) @ scale
        self.y_scale = np.where(y_terms > 0, y_terms, 1)
        y_ranges = Ranges.unbounded(self.y_scale, y, ranges.precision)
        g = model.reference
        self.H_u = finite(jacobian(lambda u: g(u, y), u, ranges[nx : nx + nu]))
        self.H_y = finite(
            jacobian(lambda y: g(broadcast_to_batch(y.shape[:-1], u), y), y, y_ranges)
        )

    @property
    def M1(self) -> Array:
        """Lemma 1's matrix. With full row rank, every nearby setpoint has a steady state."""
        H_u, H_y = self.H_u, self.H_y
        return np.block([[self.A_minus(1), self.B], [H_y @ self.C, H_y @ self.D + H_u]])

    @property
    def M2(self) -> Array:
        """Lemma 2's matrix. If it is invertible, each steady (u, y) determines a unique (x, d)."""
        return self.M2_at(1)

    def M2_at(self, pole: complex) -> Array:
        """M2 for a disturbance d+ = pole d. The paper's is constant, and so has its pole at 1."""
        return np.block([[self.A_minus(pole), self.B_d], [self.C, self.C_d]])

    def A_minus(self, pole: complex) -> Array:
        """A - pole I, with diagonal entries within the finite-difference error set to zero."""
        M = self.A - pole * np.eye(len(self.A))
        negligible = np.abs(M.diagonal()) <= self._A_diagonal_error
        return np.where(np.diag(negligible), 0, M)

    @property
    def r_jacobian(self) -> Array:
        """The Jacobian of the references r with respect to (x, u)."""
        return self.M1[len(self.A) :]

    def stabilisability(self) -> float:
        """Hautus (PBH) test: [A - pole I, B] has full row rank at each unstable pole."""
        tests = [np.hstack([self.A_minus(pole), self.B]).T for pole in self.unstable_poles()]
        return min(map(rank_margin, tests), default=1.0)

    def detectability(self, C: Array) -> float:
        """Hautus (PBH) test: [A - pole I; C] has full column rank at each unstable pole."""
        tests = [np.vstack([self.A_minus(pole), C]) for pole in self.unstable_poles()]
        return min(map(rank_margin, tests), default=1.0)

    def unstable_poles(self) -> list[complex]:
        """The eigenvalues of A on or outside the unit circle, and exactly 1 if any is near it."""
        poles = [pole for pole in np.linalg.eigvals(self.A) if abs(pole) > 1 - MARGINAL_POLE_ATOL]
        if any(abs(pole - 1) < INTEGRATOR_POLE_ATOL for pole in poles):
            poles.append(1.0)
        return poles


def next_state_and_output(model: Model, p: Array, xud: Array) -> Array:
    """(x+, y) as one function of (x, u, d)."""
    x, u, d = np.split(xud, [model.nx, model.nx + model.nu], axis=-1)
    d = join(d, p)
    return join(model.step(x, u, d), model.output(x, u, d))


# Part 2. The model and the plant =================================================================

_SERIAL_NUMBERS = itertools.count()  # these tell which of two assignments of u_bounds came later


class Model:
    """The controller's discrete-time model: x+ = f(x, u, d), y = h(x, u, d), r = g(u, y).

    d is the integrating disturbance, and the references r are the controlled variables. f, h and g
    are tried at once, at points within the bounds, to find ny and nr and to expose mistakes.

    Parameters
    ----------
    f, h : callable
        ``f(x, u, d)`` returns the next state, (nx,), and ``h(x, u, d)`` the measured outputs,
        (ny,). Their arguments are 1-D float arrays.
    nx, nu : int
        The numbers of states and inputs, each from 1 to 100,000.
    nd : int, default 0
        The number of integrating disturbances, at most 100,000. With 0, d is an empty array;
        `with_disturbances` can then add some.
    g : callable, optional
        ``g(u, y)`` returns the references, (nr,). By default r = y. For zone control, which has
        constraints but no setpoints, return [].
    u_bounds : (low, high), optional
        Hard input constraints. Each side is a scalar or an (nu,) array_like, with inf or None for
        no bound. By default there are none.
    x_bounds, d_bounds : (low, high), optional
        Physical bounds on x and d, in the same form. They constrain the estimates, and `x_bounds`
        also the steady-state target problem (SSTP), but not the regulator's predictions. Operating
        limits belong in `ofmpc.SoftConstraint.on_states`.
    p0 : (n_p,) array_like, optional
        Nominal values of the measured disturbances p. If given, f and h take (x, u, d, p).
    vectorized : bool, optional
        True declares that f, h, g and any soft constraint also accept a batch, with samples along
        the last axis, as in x of shape (nx, n). That is faster, and is checked against a loop. By
        default they get one sample at a time.
    names : dict, optional
        Labels for plots and alerts, as lists under any of the keys "x", "u", "d", "y" and "r". The
        defaults are "x1", "x2" and so on; a reference that equals an output takes its label.
    dt : float, optional
        The sample time, in any unit, for the time axis of plots.

    Attributes
    ----------
    nx, nu, nd, ny, nr : int
        The numbers of states, inputs, integrating disturbances, outputs and references.
    u_bounds, x_bounds, d_bounds : (low, high)
        Pairs of (nu,), (nx,) and (nd,) arrays, with -inf or inf where there is no bound. Only
        these can be assigned, and only `u_bounds` once an estimator or a controller uses the model.
    p0 : (n_p,) ndarray
        The nominal measured disturbances; empty if there are none.
    vectorized : bool
        Whether f, h and g are all evaluated on a whole batch in one call.
    names : dict
        A list of labels under each of the keys "x", "u", "d", "y" and "r".
    dt : float or None
        The sample time.

    Raises
    ------
    TypeError
        If f, h or g is not a function of the arguments above.
    ValueError
        If an argument is invalid, a function returns the wrong shape, or `vectorized` is True but a
        batched call fails or differs from a loop.

    Examples
    --------
    >>> import numpy as np
    >>> from plants import Model
    >>> model = Model(
    ...     lambda x, u, d: 0.9 * x + 0.1 * (u + d), lambda x, u, d: x, nx=1, nu=1, nd=1
    ... )
    >>> model.ny, model.nr
    (1, 1)
    >>> print(model.step(np.array([1.0]), np.array([2.0]), np.array([0.5])).round(3))
    [1.15]
    """

    @quietly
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
        vectorized: bool | None = None,
        names: Mapping[str, Sequence[str]] | None = None,
        dt: float | None = None,
    ) -> None:
        self.nx = checks.as_count("nx", nx, 1, checks.MAX_VARIABLES)
        self.nu = checks.as_count("nu", nu, 1, checks.MAX_VARIABLES)
        self.nd = checks.as_count("nd", nd, 0, checks.MAX_VARIABLES)
        self.x_bounds = checks.as_bounds("x_bounds", x_bounds, nx)
        self.u_bounds = u_bounds
        self.d_bounds = checks.as_bounds("d_bounds", d_bounds, nd)
        self.p0 = np.zeros(0) if p0 is None else checks.as_vector("p0", p0)
        self.dt = None if dt is None else checks.as_positive("dt", dt)

        arguments = "x, u, d, p" if self.p0.size else "x, u, d"
        self._f = checks.as_function("f", f, arguments)
        self._h = checks.as_function("h", h, arguments)
        g = checks.as_function("g", _all_outputs if g is None else g, "u, y")
        self._declared_vectorized = bool(vectorized)
        self._wrappers: tuple[Wrapper, ...] = ()  # added by `with_disturbances` and `with_delay`
        self._delayed_inputs: list[int] = []  # the index of the input that each delay state stores

        # Trial calls of f, h and g find ny and nr, and expose a wrong shape or a bug at once.
        d_low, d_high = checks.bounds_around(np.zeros(nd), self.d_bounds)
        p_low, p_high = checks.bounds_around(self.p0)
        xud = [self.x_bounds, self.u_bounds, Box(join(d_low, p_low), join(d_high, p_high))]
        batched = self._declared_vectorized or isinstance(f, LinearMap)
        # One RK4 step is enough to try an ODE, which may be stiff at these arbitrary points.
        trial_f = replace(f, substeps=f.substeps or 1) if isinstance(f, SampledODE) else f
        self._step = checks.validated_function(
            "f", self._with_p_appended_to_d(trial_f), xud, vectorized=batched, size=nx
        )
        output = checks.validated_function(
            "h", self._with_p_appended_to_d(h), xud, vectorized=batched
        )
        uy = [self.u_bounds, checks.unbounded(output.size)]
        reference = checks.validated_function(
            "g", g, uy, vectorized=self._declared_vectorized or g is _all_outputs
        )

        self._batched_f: Batched = self._step_from(f)
        self._batched_h: Batched = output
        self._batched_g: Batched = reference
        self.ny = output.size
        self.nr = reference.size
        self.vectorized = batched and reference.vectorized
        self.names = _checked_names(self, {} if names is None else names)
        self._in_use = False  # see `mark_in_use`

    def step(self, x: ArrayLike, u: ArrayLike, d: ArrayLike) -> Array:
        """The next state, f(x, u, d).

        Parameters
        ----------
        x, u, d : (..., nx), (..., nu) and (..., nd + n_p) array_like
            One sample, or a batch with a row for each. Append any measured disturbances p to d.

        Returns
        -------
        (..., nx) ndarray
        """
        return self._batched_f(*self._checked(x, u, d))

    def output(self, x: ArrayLike, u: ArrayLike, d: ArrayLike) -> Array:
        """The output, h(x, u, d).

        Parameters
        ----------
        x, u, d : (..., nx), (..., nu) and (..., nd + n_p) array_like
            One sample, or a batch with a row for each. Append any measured disturbances p to d.

        Returns
        -------
        (..., ny) ndarray
        """
        return self._batched_h(*self._checked(x, u, d))

    def reference(self, u: ArrayLike, y: ArrayLike) -> Array:
        """The references (controlled variables), g(u, y).

        Parameters
        ----------
        u, y : (..., nu) and (..., ny) array_like
            One sample, or a batch with a row for each.

        Returns
        -------
        (..., nr) ndarray
        """
        u = checks.as_samples("u", u, self.nu)
        y = checks.as_samples("y", y, self.ny)
        return self._batched_g(u, y)

    @quietly
    def linearised(
        self, x: ArrayLike, u: ArrayLike, d: ArrayLike | None = None, p: ArrayLike | None = None
    ) -> LinearModel:
        """Linearise the model at a point by finite differences, as in Section 7:

            x+ = A x + B u + B_d d,      y = C x + D u + C_d d,      r = H_u u + H_y y

        Each variable there is a deviation from the point, which need not be a steady state.

        Parameters
        ----------
        x, u : (nx,) and (nu,) array_like
        d : (nd,) array_like, default 0, clipped to `d_bounds`
        p : (n_p,) array_like, default `p0`

        Returns
        -------
        LinearModel
            It has the eight matrices above, Lemma 1's `M1` and Lemma 2's `M2`.

        Raises
        ------
        ValueError
            If an argument has the wrong length, or the model is too stiff or not finite there.

        Examples
        --------
        >>> from plants import pendulum
        >>> linear = pendulum()[0].linearised(x=[0, 0], u=0)
        >>> print(linear.A.round(3).tolist(), linear.B.round(3).tolist())
        [[1.0, 0.1], [0.1, 1.0]] [[0.0], [0.5]]
        """
        x = checks.as_vector("x", x, self.nx)
        u = checks.as_vector("u", u, self.nu)
        d = np.clip(0, *self.d_bounds) if d is None else checks.as_vector("d", d, self.nd)
        p = self.p0 if p is None else checks.as_measured(p, self.p0)
        model = with_substeps(self, substeps_near(self, x, u, join(d, p)))
        try:
            with CaughtErrors() as caught:
                linear = Linearisation(model, x, u, join(d, p), model_ranges(model, x, u, d))
        except Failure:
            message = f"f, h and g must be finite around x = {x}, u = {u}, d = {d}.{caught}"
            raise ValueError(message) from None
        return LinearModel(*[getattr(linear, field.name) for field in fields(LinearModel)])

    def __repr__(self) -> str:
        def listed(labels: list[str]) -> str:
            shown = (
                labels if len(labels) <= 4 else [labels[0], f"{len(labels) - 2} more", labels[-1]]
            )
            return f"({', '.join(shown)})"

        parts = [f"{key}={listed(labels)}" for key, labels in self.names.items()]
        if self.p0.size:
            parts.append(f"{self.p0.size} measured disturbance(s)")
        if self.dt:
            parts.append(f"dt={self.dt:g}")
        return f"<{type(self).__name__}: {', '.join(parts)}>"

    def _checked(self, x: ArrayLike, u: ArrayLike, d: ArrayLike) -> tuple[Array, Array, Array]:
        return (
            checks.as_samples("x", x, self.nx),
            checks.as_samples("u", u, self.nu),
            checks.as_samples("d", d, self.nd + self.p0.size),
        )

    def __setattr__(self, name: str, value: object) -> None:
        if hasattr(self, "_in_use"):  # otherwise the constructor is running
            fixed = {"nx", "nu", "nd", "ny", "nr", "p0", "vectorized", "names", "dt"}
            if self._in_use:
                fixed |= {"x_bounds", "d_bounds"}
            remedy = "Build a new model with it, and a new estimator and controller on that."
            checks.require_assignable(self, name, [Model], fixed, remedy)
            if name in ("x_bounds", "d_bounds"):
                value = checks.as_bounds(name, value, self.nx if name == "x_bounds" else self.nd)
        super().__setattr__(name, value)

    @property
    def u_bounds(self) -> Box:
        """The input bounds (low, high). A controller obeys assigned ones from its next sample."""
        return self._u_bounds

    @u_bounds.setter
    def u_bounds(self, bounds: object) -> None:
        self._u_bounds = checks.as_bounds("u_bounds", bounds, self.nu)
        self._u_bounds_serial = next(_SERIAL_NUMBERS)

    @classmethod
    def from_ode(
        cls, F: Equations, h: Equations, *, dt: float, substeps: int | None = None, **options: Any
    ) -> Model:
        """Discretise dx/dt = F(x, u, d) by the classical Runge-Kutta method (RK4).

        u and d are held constant over each sample.

        Parameters
        ----------
        F : callable
            ``F(x, u, d)`` returns dx/dt, (nx,). If `p0` is given, F and h take (x, u, d, p).
        h : callable
            ``h(x, u, d)`` returns the measured outputs, (ny,).
        dt : float
            The sample time, in the time unit of F.
        substeps : int, optional
            The number of RK4 steps in each sample, at most 100,000. By default, a controller or
            an estimator chooses enough for an error of 1% near its start, and keeps that number.
            If 1,024 steps are not stable there, it raises a ValueError. Until a controller has
            chosen, `step` chooses anew at each call, as for a `Plant`.
        **options
            The other keyword arguments of `Model`. `nx` and `nu` are required.

        Returns
        -------
        Model

        Raises
        ------
        TypeError, ValueError
            As for `Model`, or if `dt` or `substeps` is not positive.

        Examples
        --------
        >>> import numpy as np
        >>> from plants import Model
        >>> lag = Model.from_ode(lambda x, u, d: u - x, lambda x, u, d: x, dt=0.1, nx=1, nu=1)
        >>> print(lag.step(np.zeros(1), np.ones(1), np.zeros(0)).round(5))  # 1 - exp(-0.1)
        [0.09516]
        """
        arguments = "x, u, d" if options.get("p0") is None else "x, u, d, p"
        return cls(SampledODE.checked(F, arguments, dt, substeps), h, dt=dt, **options)

    @classmethod
    def from_matrices(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike = 0,
        *,
        continuous: bool = False,
        dt: float | None = None,
        **options: Any,
    ) -> Model:
        """Build the linear model x+ = A x + B u, y = C x + D u.

        Add integrating disturbances to the result by `with_disturbances`.

        Parameters
        ----------
        A : (nx, nx) array_like
            The state matrix.
        B : (nx, nu) array_like
            The input matrix. A vector is the column of a single input.
        C : (ny, nx) array_like
            The output matrix. A vector is the row of a single output.
        D : (ny, nu) array_like, default 0
            The feedthrough matrix.
        continuous : bool, default False
            If True, dx/dt = A x + B u, which is discretised exactly with a zero-order hold.
        dt : float, optional
            The sample time. It is required if `continuous`, in the time unit of A and B.
        **options
            The keyword arguments of `Model`, except `nx` and `nu`. If `p0` is given, B and D have
            nu + n_p columns, of which the last n_p multiply the measured disturbances.

        Returns
        -------
        Model

        Raises
        ------
        ValueError
            If a matrix is not finite, the shapes do not agree, or `continuous` lacks a `dt`.
        """
        A, B, C, D = checks.as_matrices(A, B, C, D)
        nx, columns = B.shape
        AB = np.hstack([A, B])
        if continuous:
            augmented = np.pad(AB, ((0, columns), (0, 0)))  # zero-order hold: du/dt = 0
            AB = expm(checks.as_positive("With continuous=True, dt", dt) * augmented)[:nx]
        n_p = 0 if options.get("p0") is None else np.size(options["p0"])
        CD = np.hstack([C, D])
        return cls(LinearMap(AB), LinearMap(CD), nx=nx, nu=columns - n_p, dt=dt, **options)

    @classmethod
    def from_state_space(cls, system: Any, *, dt: float | None = None, **options: Any) -> Model:
        """Build a linear model from a state-space object of SciPy or python-control.

        Parameters
        ----------
        system : scipy.signal.StateSpace or control.StateSpace
            A continuous-time system is discretised exactly with a zero-order hold.
        dt : float, optional
            The sample time, which a continuous-time system requires. By default it is that of the
            discrete-time system.
        **options
            The keyword arguments of `Model`, as for `from_matrices`.

        Returns
        -------
        Model

        Raises
        ------
        TypeError
            If `system` is not in state-space form, such as a transfer function.
        ValueError
            If `dt` is missing for a continuous-time system or differs from a discrete-time
            system's, or if a python-control system leaves its time base unspecified.
        """
        continuous, dt = checks.as_time_base(system, dt)
        A, B, C, D = system.A, system.B, system.C, system.D
        return cls.from_matrices(A, B, C, D, continuous=continuous, dt=dt, **options)

    def with_disturbances(
        self,
        *,
        outputs: Sequence[int | str] = (),
        inputs: Sequence[int | str] = (),
        at: tuple[ArrayLike, ArrayLike] | None = None,
        d_bounds: Bounds | None = None,
    ) -> Model:
        """Return a copy of this model with integrating disturbances on outputs and inputs.

            x+ = f(x, u + d_u),    y = h(x, u + d_u) + d_y,    d = (d_y, d_u)

        Give either `outputs` and/or `inputs`, or `at`. f and h must accept u + d_u, which can lie
        outside `u_bounds`.

        Parameters
        ----------
        outputs, inputs : sequence of int or str, default ()
            The outputs and the inputs that get a disturbance, by name or by index from 0.
        at : (x, u), optional
            An operating point, as (nx,) and (nu,) array_like. Then ny disturbances are chosen, so
            that M2 = [[A - I, B_d], [C, C_d]] (Lemma 2) is invertible there. Inputs are preferred
            to outputs, except for an input whose effect on a stable model is strongly curved.
        d_bounds : (low, high), optional
            Bounds on the new d, each a scalar or an (nd,) array_like. By default there are none.

        Returns
        -------
        Model
            Its ``names["d"]`` says where each disturbance acts.

        Raises
        ------
        ValueError
            If this model has disturbances already, both or neither way of choosing is used, or a
            name or index is unknown or repeated. With `at`, also if no choice makes M2 invertible,
            or if the model is not finite or its RK4 step is unstable there.

        Examples
        --------
        >>> from plants import Model
        >>> tank = Model.from_matrices(1, 0.1, 1, names={"u": ["inflow"], "y": ["level"]})
        >>> tank.with_disturbances(inputs=["inflow"]).nd
        1
        >>> tank.with_disturbances(at=(0, 0)).names["d"]
        ['d on inflow']
        """
        if self.nd:
            raise ValueError(f"with_disturbances needs a model with nd = 0; got nd = {self.nd}.")
        on_y = checks.as_indices("outputs", outputs, self.names["y"])
        on_u = checks.as_indices("inputs", inputs, self.names["u"])
        if (at is None) != bool(on_y or on_u):
            got = "neither" if at is None else "both"
            raise ValueError(f"Give either outputs= and inputs=, or at=(x, u); got {got}.")
        if at is not None:
            x, u = checks.as_pair("at", at, "(x, u)")
            x = checks.as_vector("x in at=(x, u)", x, self.nx)
            u = checks.as_vector("u in at=(x, u)", u, self.nu)
            sampled = with_substeps(self, substeps_near(self, x, u, self.p0))
            on_y, on_u = choose_disturbances(sampled, x, u)

        # d @ to_y is what d adds to y, and d @ to_u is what it adds to u.
        to_y = np.vstack([np.eye(self.ny)[on_y], np.zeros((len(on_u), self.ny))])
        to_u = np.vstack([np.zeros((len(on_y), self.nu)), np.eye(self.nu)[on_u]])
        model = self._wrapped(AddedDisturbances(to_u, to_y), nd=len(on_y) + len(on_u))
        model.d_bounds = checks.as_bounds("d_bounds", d_bounds, model.nd)
        labels = [self.names["y"][i] for i in on_y] + [self.names["u"][i] for i in on_u]
        model.names["d"] = [f"d on {label}" for label in labels]
        return model

    def with_delay(self, samples: ArrayLike) -> Model:
        """Return a copy of this model with dead time on its inputs.

        Parameters
        ----------
        samples : int or (nu,) array_like of int
            The dead time in samples, from 0 to 100,000: one for all inputs, or one for each.

        Returns
        -------
        Model
            Its state is x followed by the delayed inputs: input by input, oldest first.

        Raises
        ------
        ValueError
            If a dead time is not an integer in that range, or there are neither 1 nor nu of them.

        Examples
        --------
        >>> from plants import Model
        >>> Model.from_matrices(0.9, 0.1, 1).with_delay(2).names["x"]
        ['x1', 'u1(k-2)', 'u1(k-1)']
        """
        delays = checks.as_delays(samples, self.nu)
        delayed = np.repeat(range(self.nu), delays).tolist()
        model = self._wrapped(DeadTime(delays), nx=self.nx + len(delayed))
        model._delayed_inputs = self._delayed_inputs + delayed
        low, high = self.x_bounds
        unbounded = checks.unbounded(len(delayed))
        model.x_bounds = Box(join(low, unbounded.low), join(high, unbounded.high))
        for name, delay in zip(self.names["u"], delays, strict=True):
            model.names["x"] += [f"{name}(k-{age})" for age in range(delay, 0, -1)]
        return model

    def _wrapped(self, wrapper: Wrapper, **sizes: int) -> Model:
        """A new model with this wrapper around f and h, and with new sizes."""
        model = copy(self)
        editable = ("names", "p0", "x_bounds", "_u_bounds", "d_bounds")
        copies = {name: deepcopy(getattr(self, name)) for name in editable}
        vars(model).update(copies | sizes, _in_use=False)
        model._wrappers = (*self._wrappers, wrapper)
        model._batched_f = partial(wrapper.step, self._batched_f)
        model._batched_h = partial(wrapper.output, self._batched_h)
        return model

    def _with_p_appended_to_d(self, function: Equations) -> Equations:
        """f or h as a function of (x, u, d), where d ends with the measured disturbances p.

        The rest of the code then needs no argument p, and reads as the paper does.
        """
        return partial(_split_off_p, self.p0.size, function) if self.p0.size else function

    def _step_from(self, f: Equations) -> Batched:
        """Build `step` from another f, with this model's added disturbances and dead time."""
        step: Batched = replace(self._step, function=self._with_p_appended_to_d(f))
        for wrapper in self._wrappers:
            step = partial(wrapper.step, step)
        return step


@dataclass(frozen=True)
class LinearModel(Result):
    """The result of `Model.linearised`: the matrices of Section 7, and of its Lemmas 1 and 2."""

    A: Array
    B: Array
    B_d: Array
    C: Array
    D: Array
    C_d: Array
    H_u: Array
    H_y: Array
    M1: Array
    M2: Array


class Plant:
    """The true system, for simulation: x+ = f(x, u, w), y = h(x, u, w).

    Its state may differ from the model's in dimension and in meaning. Only u and y are common to
    both. w holds whatever disturbances, parameter errors and noise a simulation is to apply.

    Parameters
    ----------
    f, h : callable
        ``f(x, u, w)`` returns the plant's next state, and ``h(x, u, w)`` the measured outputs,
        (ny,). Their arguments are 1-D float arrays.

    Attributes
    ----------
    dt : float or None
        The sample time of a plant built by `from_ode`; otherwise None.

    Raises
    ------
    TypeError
        If f or h is not a function of (x, u, w).

    Examples
    --------
    The controller removes the offset from a gain error and a load that its model lacks.

    >>> from closed_loop import simulate
    >>> from estimators import EKF
    >>> from ofmpc import OffsetFreeMPC
    >>> from plants import Model, Plant
    >>> plant = Plant(lambda x, u, w: 0.5 * x + 0.6 * u + w, lambda x, u, w: x)
    >>> model = Model.from_matrices(0.5, 0.5, 1).with_disturbances(inputs=[0])
    >>> controller = OffsetFreeMPC(model, EKF(model, x0=0), horizon=3, Q=1, R=1)
    >>> run = simulate(plant, controller, x0=0, steps=20, setpoint=1, disturbance=0.2)
    >>> print(run.y[-1].round(2), run.u[-1].round(2))
    [1.] [0.5]
    """

    # The names of the entries of x and w, which only the paper's two plants know.
    _x_entries: Sequence[str] = ()
    _w_entries: Sequence[str] = ()

    def __init__(self, f: Equations, h: Equations) -> None:
        self._f = checks.as_function("f", f, "x, u, w")
        self._h = checks.as_function("h", h, "x, u, w")
        self._ny: int | None = None  # the number of outputs, once h has returned some
        self._dt = f.dt if isinstance(f, SampledODE) else None

    @property
    def dt(self) -> float | None:
        """The sample time of a plant built by `from_ode`; otherwise None."""
        return self._dt

    def __setattr__(self, name: str, value: object) -> None:
        checks.require_assignable(self, name, [Plant], ["dt"], "Build a new plant with it.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        parts = ["x+ = f(x, u, w)", "y = h(x, u, w)"]
        if isinstance(self._f, SampledODE):
            steps = self._f.substeps or "enough"
            parts[0] = f"dx/dt = F(x, u, w) by {steps} RK4 step(s) a sample"
        if self.dt:
            parts.append(f"dt={self.dt:g}")
        for name, entries in [("x", self._x_entries), ("w", self._w_entries)]:
            if entries:
                parts.append(f"{name}=({', '.join(entries)})")
        return f"<{type(self).__name__}: {', '.join(parts)}>"

    def step(self, x: ArrayLike, u: ArrayLike, w: ArrayLike) -> Array:
        """The plant's next state, f(x, u, w).

        Parameters
        ----------
        x, u, w : 1-D array_like
            One sample's state, input and disturbance. Give ``w=[]`` if the plant has none.

        Returns
        -------
        ndarray of the shape of x

        Examples
        --------
        >>> from plants import Plant
        >>> plant = Plant(lambda x, u, w: 0.5 * x + u, lambda x, u, w: 10 * x)
        >>> x = plant.step([2], [0.5], [])
        >>> print(x, plant.output(x, [0.5], []))
        [1.5] [15.]
        """
        with explaining_lengths(self, "x", x, "w", w):
            return _next_state(self._f, *_one_sample(x, u, w))

    def output(self, x: ArrayLike, u: ArrayLike, w: ArrayLike) -> Array:
        """The plant's measured outputs, h(x, u, w).

        Parameters
        ----------
        x, u, w : 1-D array_like
            As for `step`.

        Returns
        -------
        (ny,) ndarray
            All NaN if h raises an arithmetic or a domain error.
        """
        x, u, w = _one_sample(x, u, w)
        with explaining_lengths(self, "x", x, "w", w):
            y = checks.call("the plant's h", self._h, None, x, u, w)
        if y.ndim:
            self._ny = y.size
            return y

        # h has raised. If it has never returned, other states show how many outputs it has.
        others = checks.trial_points(checks.unbounded(x.size))
        sizes = (checks.call("the plant's h", self._h, None, other, u, w).size for other in others)
        return np.full(self._ny or max(sizes), np.nan)

    @classmethod
    def from_ode(
        cls, F: Equations, h: Equations, *, dt: float, substeps: int | None = None
    ) -> Plant:
        """Discretise dx/dt = F(x, u, w) by the classical Runge-Kutta method (RK4).

        u and w are held constant over each sample.

        Parameters
        ----------
        F, h : callable
            ``F(x, u, w)`` returns dx/dt, and ``h(x, u, w)`` the measured outputs, (ny,).
        dt : float
            The sample time, in the time unit of F.
        substeps : int, optional
            The number of RK4 steps in each sample, at most 100,000. By default, each sample takes
            enough for an error of 0.1% of each state's change. If the plant is so stiff that 1,024
            are too few, that step raises a ValueError.

        Returns
        -------
        Plant

        Raises
        ------
        TypeError
            If F or h is not a function of (x, u, w).
        ValueError
            If `dt` is not positive, or `substeps` is not an integer from 1 to 100,000.
        """
        return cls(SampledODE.checked(F, "x, u, w", dt, substeps), h)

    def with_delay(self, samples: ArrayLike) -> Plant:
        """Return a copy of this plant with dead time on its inputs.

        Parameters
        ----------
        samples : int or (nu,) array_like of int
            The dead time in samples, from 0 to 100,000: one for all inputs, or one for each.

        Returns
        -------
        Plant
            Its state is x followed by the delayed inputs: input by input, oldest first. The `x0` of
            a simulation must list them too.

        Raises
        ------
        ValueError
            If a dead time is not an integer in that range.
        """
        dead_time = DeadTime(checks.as_delays(samples, None))
        f = partial(_next_state, self._f)
        plant = Plant(partial(dead_time.step, f), partial(dead_time.output, self._h))
        plant._dt, plant._w_entries = self.dt, self._w_entries
        return plant


def _one_sample(x: ArrayLike, u: ArrayLike, w: ArrayLike) -> tuple[Array, Array, Array]:
    """A plant's arguments as vectors. NaN in x or w is allowed, as it may model a fault."""
    return (
        checks.as_vector("x", x, allow=np.nan),
        checks.as_vector("u", u),
        checks.as_vector("w", w, allow=np.nan),
    )


@contextmanager
def explaining_lengths(plant: Plant, x_name: str, x: Any, w_name: str, w: Any) -> Iterator[None]:
    """If one of the paper's plants fails on an x or w of the wrong length, name that argument."""
    try:
        yield
    except (IndexError, ValueError) as error:
        if np.size(w) < len(plant._w_entries):
            name, entries, got = w_name, plant._w_entries, np.size(w)
        elif x is not None and plant._x_entries and np.size(x) != len(plant._x_entries):
            name, entries, got = x_name, plant._x_entries, np.size(x)
        else:
            raise
        expected = f"{len(entries)} entries ({', '.join(entries)})"
        raise ValueError(f"For this plant, {name} must have {expected}; got {got}.") from error


def plant_functions(plant: Plant, nx: int, ny: int) -> tuple[Batched, Batched]:
    """The plant's f and h as batched functions, which check that they return nx and ny values."""
    return Function("the plant's f", plant._f, nx), Function("the plant's h", plant._h, ny)


@dataclass
class SampledODE:
    """The discrete-time f of dx/dt = F, by RK4. Part 3 chooses the `substeps` if they are None."""

    F: Equations
    dt: float
    substeps: int | None
    shared_substeps: int | None = None  # what controllers have chosen: see `share_substeps`

    def __call__(self, x: Array, *held: Array) -> Array:
        F = partial(checks.call, "F", self.F, x.shape)
        substeps = self.substeps or self.shared_substeps
        if substeps is not None:
            return rk4(F, self.dt, substeps, x, *held)
        if x.ndim == 1:
            return rk4_by_step_doubling(F, self.dt, x, *held)
        samples = zip(x.T, *map(np.transpose, held), strict=True)  # a batch has one in each column
        return np.column_stack([self(*sample) for sample in samples])

    @classmethod
    def checked(cls, F: object, arguments: str, dt: object, substeps: object) -> SampledODE:
        count = None
        if substeps is not None:
            count = checks.as_count("substeps", substeps, 1, checks.MAX_SUBSTEPS)
        return cls(checks.as_function("F", F, arguments), checks.as_positive("dt", dt), count)


def model_ranges(
    model: Model, x: Array, u: Array, d: Array, hints: ScaleHints | None = None
) -> Ranges:
    """The scales and bounds of (x, u, d) about an operating point. Here `d` does not include p."""
    checks.require_few_states(
        "An estimator or a controller", model.nx + model.nd, checks.MAX_STATES
    )
    low, high = np.hstack([state_bounds(model), model.u_bounds, model.d_bounds])
    function = partial(next_state_and_output, model, model.p0)
    return typical_ranges(
        function, join(x, u, d), low, high, nx=model.nx, nu=model.nu, hints=hints or ScaleHints()
    )


@dataclass(frozen=True)
class LinearMap:
    """The f or h of a linear model: the matrix M times (x, u, p). It is always vectorized."""

    M: Array

    def __call__(self, x: Array, u: Array, d: Array, *p: Array) -> Array:
        return self.M @ np.concatenate([x, u, *p])


def _next_state(f: Equations, x: Array, u: Array, w: Array) -> Array:
    return checks.call("the plant's f", f, x.shape, x, u, w)


def _all_outputs(u: Array, y: Array) -> Array:
    return y


def _split_off_p(n_p: int, function: Callable[..., Array], x: Array, u: Array, d: Array) -> Array:
    return function(x, u, d[:-n_p], d[-n_p:])


def _checked_names(model: Model, given: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """Check the given labels, and add defaults. A reference equal to an output takes its label."""
    checks.as_instance("names", given, Mapping)
    counts = {"x": model.nx, "u": model.nu, "d": model.nd, "y": model.ny, "r": model.nr}
    names = {key: [f"{key}{i + 1}" for i in range(n)] for key, n in counts.items()}
    for key, labels in given.items():
        if key not in counts:
            raise ValueError(f"names must have keys among {list(counts)}; got {key!r}.")
        names[key] = [str(label) for label in np.atleast_1d(labels)]
        if len(names[key]) != counts[key]:
            raise ValueError(f"names[{key!r}] must list {counts[key]} names; got {labels!r}.")

    if "r" not in given:
        y = checks.trial_points(checks.unbounded(model.ny))
        r = model.reference(checks.trial_points(model.u_bounds), y)
        always_equal = (r[:, :, None] == y[:, None, :]).all(axis=0)
        for i, j in np.argwhere(always_equal):
            names["r"][i] = names["y"][j]
    return names


def with_own_bounds(model: Model, u_bounds: object) -> Model:
    """A copy of the model with these input bounds."""
    other = copy(model)
    other.u_bounds = u_bounds
    return other


def u_bounds_serial(model: Model) -> int:
    """A number that is larger, the later the model's `u_bounds` were assigned."""
    return model._u_bounds_serial


def mark_in_use(model: Model) -> None:
    """Fix `x_bounds`, `d_bounds` and `p0`, which an estimator or a controller now relies on."""
    model._in_use = True
    for array in (*model.x_bounds, *model.d_bounds, model.p0):
        array.flags.writeable = False


SAMPLE_TIME_RTOL = 1e-9  # sample times this close differ only by rounding, as 0.3 / 3 and 0.1 do


def require_same_sample_time(model: Model, plant: Plant) -> None:
    if model.dt and plant.dt and abs(model.dt / plant.dt - 1) > SAMPLE_TIME_RTOL:
        raise ValueError(f"The plant must have the model's dt = {model.dt}; got dt = {plant.dt}.")


# To find which references depend on a missing output y_i, it is perturbed by this * max(|y_i|, 1).
MISSING_OUTPUT_STEP = 1e-6


def measured_reference(model: Model, u: Array, y: Array, x: Array, d: Array) -> Array:
    """r = g(u, y), with NaN for each reference that depends on a missing measurement.

    g is never called with NaN. Each missing entry of y is filled with the model's output at
    (x, u, d), and is then perturbed to find which references depend on it.
    """
    missing = np.isnan(y)
    if not missing.any():
        return model.reference(u, y)
    y_filled = np.where(missing, model.output(x, u, d), y)
    if missing.all() or not np.isfinite(y_filled).all():
        return np.full(model.nr, np.nan)
    steps = np.diag(MISSING_OUTPUT_STEP * np.maximum(np.abs(y_filled), 1))[missing]
    r = model.reference(u, y_filled)
    r_perturbed = model.reference(np.tile(u, (len(steps), 1)), y_filled + steps)
    return np.where((r_perturbed == r).all(axis=0), r, np.nan)


def declared_vectorized(model: Model) -> bool:
    """Whether the user gave `vectorized=True`, which then covers soft constraints too."""
    return model._declared_vectorized


# Part 3. Beyond the paper ========================================================================

# Where to put the disturbances -------------------------------------------------------------------

MIN_INPUT_DISTURBANCE_MARGIN = 1e-3  # M2's rank margin must exceed this to add an input disturbance

# An input's effect is curved if its slope somewhere falls below MIN_SLOPE_RATIO of that at the
# start. It is tried at these fractions of the way through its bounds, which u + d may leave.
MIN_SLOPE_RATIO = 0.3
SLOPE_TEST_FRACTIONS = np.linspace(-0.25, 1.25, 31)


class DisturbancePlacement(NamedTuple):
    """The indices of the outputs and of the inputs that get a disturbance."""

    outputs: list[int]
    inputs: list[int]


@quietly
def choose_disturbances(
    model: Model, x: Array, u: Array, hints: ScaleHints | None = None, avoid: Sequence[int] = ()
) -> DisturbancePlacement:
    """Choose disturbances that make M2 invertible at (x, u), by greedy column selection.

    Input disturbances come first, as they let the regulator counter a load where it enters. But an
    input to `avoid`, or one whose effect is curved, gets a disturbance only if no output can take
    it: u + d could come to lie where the model has no gain, or a gain of the wrong sign. An
    unstable model is exempt, since an output disturbance would leave its loop fragile.
    """
    ranges = model_ranges(model, x, u, np.zeros(0), hints)
    require_stable_rk4(model, x, u, model.p0, ranges)
    try:
        with CaughtErrors() as caught:
            linear = Linearisation(model, x, u, model.p0, ranges)
    except Failure:
        message = f"f and h must be finite around at=(x, u); got ({x}, {u}).{caught}"
        raise ValueError(message) from None

    # The columns of M2 are numbered: one for each input's disturbance, then for each output's.
    inputs = list(range(model.nu))
    outputs = list(range(model.nu, model.nu + model.ny))
    avoided = []
    if radius(linear.A) < 1 + INTEGRATOR_POLE_ATOL:
        avoided = [j for j in inputs if j in avoid or _is_curved(model, x, u, ranges, j)]
    preferred = [j for j in inputs if j not in avoided]

    chosen = _with_independent_columns([], preferred, [linear], MIN_INPUT_DISTURBANCE_MARGIN)
    if avoided:
        # A level can look self-regulating while it moves, so test at a steady state too.
        with suppress(Failure):
            both = [linear, _at_nearest_steady_state(model, x, u, ranges)]
            chosen = _with_independent_columns(chosen, outputs, both, MIN_RANK_MARGIN)
        chosen = _with_independent_columns(chosen, avoided, [linear], MIN_INPUT_DISTURBANCE_MARGIN)
    chosen = _with_independent_columns(chosen, outputs, [linear], MIN_RANK_MARGIN)
    if len(chosen) < model.ny:
        raise ValueError(
            f"No disturbances on inputs and outputs make M2 invertible at x = {x}, u = {u}: the "
            "model has an unobservable or uncontrollable mode at 1 (an integrator that no output "
            "shows or no input moves). Measure it, or take it out of the model."
        )
    return DisturbancePlacement(
        outputs=[j - model.nu for j in outputs if j in chosen],
        inputs=[j for j in inputs if j in chosen],
    )


def _with_independent_columns(
    chosen: list[int], candidates: list[int], linears: list[Linearisation], min_margin: float
) -> list[int]:
    """Greedily add candidates to the `chosen` columns, while each M2 keeps this rank margin."""

    def M2(linear: Linearisation, columns: list[int]) -> Array:
        ny, nx = linear.C.shape
        all_columns = np.block([[linear.B, np.zeros((nx, ny))], [linear.D, np.eye(ny)]])
        return np.hstack([linear.M2, all_columns[:, columns]])

    def margin_with(j: int) -> float:  # rounded, so that ties go to the lowest index
        return round(min(rank_margin(M2(linear, [*chosen, j])) for linear in linears), 7)

    for _ in candidates:
        best = max(candidates, key=margin_with)
        if margin_with(best) <= min_margin:
            break
        chosen = [*chosen, best]
    return chosen


@exploring
def _is_curved(model: Model, x: Array, u: Array, ranges: Ranges, j: int) -> bool:
    """Whether the slope of F (or f) in input j is somewhere undefined, or far less than at u."""
    n = model.nx - len(model._delayed_inputs)
    equations = model._f.F if isinstance(model._f, SampledODE) else model._f
    without_delays = replace(model._step, function=model._with_p_appended_to_d(equations))

    low, high = np.where(np.isfinite(model.u_bounds), model.u_bounds, u)[:, j]
    values = join(u[[j]], low + SLOPE_TEST_FRACTIONS * (high - low))

    def scaled_equations(u_j: Array) -> Array:
        inputs = np.where(np.arange(model.nu) == j, u_j, u)
        states = broadcast_to_batch(u_j.shape[:-1], x[:n])
        return without_delays(states, inputs, model.p0) / ranges.scale[:n]

    u_ranges = Ranges.unbounded(ranges.scale[[model.nx + j]], u[[j]], ranges.precision)
    try:
        slopes = jacobian(scaled_equations, values[:, None], u_ranges)[..., 0]
    except (LookupError, AssertionError):  # as from a table that ends at the bounds
        return True
    at_u = slopes[0]
    return not np.all(slopes @ at_u >= MIN_SLOPE_RATIO * (at_u @ at_u))


@exploring
def _at_nearest_steady_state(model: Model, x: Array, u: Array, ranges: Ranges) -> Linearisation:
    def drift(xu: Array) -> Array:
        x, u = np.split(xu, [model.nx], axis=-1)
        return model.step(x, u, model.p0) - x

    x, u = np.split(fit(drift, join(x, u), ranges), [model.nx])
    # `fit` is not exact, so an integrator's pole is at 1 only to a lower precision.
    rough = replace(ranges, precision=max(SCALING_PRECISION, ranges.precision))
    return Linearisation(model, x, u, model.p0, rough)


# Added disturbances, dead time and disturbance dynamics ------------------------------------------
# The wrappers of f and h are not closures, so that a model can be pickled for another process.


@dataclass(frozen=True)
class AddedDisturbances:
    """Wraps f and h to add d to u and y. The argument `d` is those nd disturbances, then p."""

    to_u: Array  # (nd, nu): d @ to_u is added to u
    to_y: Array  # (nd, ny): d @ to_y is added to y

    def step(self, f: Batched, x: Array, u: Array, d: Array) -> Array:
        nd = len(self.to_u)
        d, p = d[..., :nd], d[..., nd:]
        return f(x, u + d.dot(self.to_u), p)

    def output(self, h: Batched, x: Array, u: Array, d: Array) -> Array:
        nd = len(self.to_u)
        d, p = d[..., :nd], d[..., nd:]
        return h(x, u + d.dot(self.to_u), p) + d.dot(self.to_y)


class DelayedSignals(NamedTuple):
    """The state and input of a system with dead time, after one shift of its delay registers."""

    x: Array  # the states of the system without dead time
    u_delayed: Array  # the inputs that reach the system now: u_i(k - delay_i)
    registers: Array  # the delay states at the next sample: input by input, oldest first


@dataclass(frozen=True)
class DeadTime:
    """Wraps f and h to delay each input by a shift register, stored in the last entries of x."""

    delays: list[int]  # the dead times in samples: one for each input, or one for all inputs

    def step(self, f: Equations, x: Array, u: Array, d: Array) -> Array:
        x, u_delayed, registers = self._shift(x, u)
        return join(f(x, u_delayed, d), registers)

    def output(self, h: Equations, x: Array, u: Array, d: Array) -> Array:
        x, u_delayed, _ = self._shift(x, u)
        return h(x, u_delayed, d)

    def _shift(self, x: Array, u: Array) -> DelayedSignals:
        """Shift each input into its register, and the oldest value out of it."""
        nx, nu = x.shape[-1], u.shape[-1]
        delays = self.delays * nu if len(self.delays) == 1 else self.delays
        nx_undelayed = nx - sum(delays)
        if nx_undelayed < 1 or len(delays) != nu:
            raise ValueError(
                f"With delays {self.delays}, x must end with {sum(delays)} delayed inputs, and u "
                f"have one entry for each delay; got lengths {nx} and {nu}."
            )

        oldest: list[int] = []  # the index in (x, u) of each register's oldest value
        remaining: list[int] = []  # the indices in (x, u) of the values that stay in the registers
        first = nx_undelayed
        for i, delay in enumerate(delays):
            register = [*range(first, first + delay), nx + i]
            oldest.append(register[0])
            remaining += register[1:]
            first += delay
        xu = join(x, u)
        return DelayedSignals(x[..., :nx_undelayed], xu[..., oldest], xu[..., remaining])


Wrapper = AddedDisturbances | DeadTime


class DisturbanceDynamics(NamedTuple):
    """The disturbance model m+ = A_d m, for a state m whose first nd entries are d.

    The paper's d is constant, so m = d and A_d = I. Here d may also be a sum of components: a
    constant, a ramp, and a sinusoid of each period. `from_components` maps their states to m.
    """

    A_d: Array
    from_components: Array
    periods: tuple[float, ...]

    @classmethod
    def of(cls, nd: int, ramp: bool, periods: tuple[float, ...]) -> DisturbanceDynamics:
        """Build the model for nd disturbances, with an optional ramp and sinusoids of `periods`.

        For one disturbance, the components' states are the constant, the ramp's slope, and two
        oscillator states for each period. m is the same, with the sum d in place of the constant.
        """
        blocks = [np.array([[1.0, 1], [0, 1]]) if ramp else np.eye(1)]
        for period in periods:
            cos = np.cos(2 * np.pi / period)
            sin = np.sin(2 * np.pi / period)
            blocks.append(np.array([[cos, sin], [-sin, cos]]))
        A_components = block_diag(*blocks)

        from_components = np.eye(len(A_components))
        from_components[0, len(blocks[0]) :: 2] = 1
        A_d = from_components @ A_components @ np.linalg.inv(from_components)
        identity = np.eye(nd)
        return cls(
            np.kron(A_d, identity).astype(float),
            np.kron(from_components, identity).astype(float),
            periods,
        )


def has_added_disturbances(model: Model) -> bool:
    return any(isinstance(wrapper, AddedDisturbances) for wrapper in model._wrappers)


def delayed_inputs(model: Model) -> list[int]:
    """The index of the input that each delay state stores. The delay states come last in x."""
    return model._delayed_inputs


def state_bounds(model: Model) -> Box:
    """`x_bounds`, with each delay state bounded like the input that it stores.

    A delay state is left unbounded if it stores u + d_u, or if its input's bounds are equal.
    """
    low, high = np.array(model.x_bounds)
    u_low, u_high = model.u_bounds
    keeps_bounds = u_low < u_high
    last = model.nx
    for wrapper in reversed(model._wrappers):  # u passes through the outermost wrapper first
        if isinstance(wrapper, AddedDisturbances):
            keeps_bounds &= ~wrapper.to_u.any(axis=0)
        else:
            registers = slice(last - sum(wrapper.delays), last)
            low[registers] = np.repeat(np.where(keeps_bounds, u_low, -np.inf), wrapper.delays)
            high[registers] = np.repeat(np.where(keeps_bounds, u_high, np.inf), wrapper.delays)
            last = registers.start
    return Box(low, high)


# The number of RK4 steps -------------------------------------------------------------------------
# If the user gives none, a plant chooses it anew in each sample. A model keeps one number, because
# a solver needs a smooth f.

MAX_CHOSEN_SUBSTEPS = 1024  # an ODE that needs more RK4 steps in a sample is refused as stiff
STIFFNESS_ERROR = (
    "The ODE is too stiff at x = {x}: RK4 needs more than {most} substeps. Put its fastest modes "
    "at quasi-steady state, write f with an implicit integrator, or give substeps yourself."
)

# The RK4 errors allowed in one sample, as fractions of each state's change in that sample.
PLANT_RTOL = 1e-3
MODEL_RTOL = 1e-2
GIVEN_SUBSTEPS_RTOL = 0.5  # beyond this, a run's warning blames the substeps that the user gave

STATE_ROUNDING_RTOL = 1e-12  # a change in x below this fraction of |x| is only rounding error
MODEL_ATOL = 1e-6  # a model's RK4 error below this fraction of a state's scale is negligible
MAX_MODEL_DOUBLINGS = 4  # from the least stable substeps, these cut the error 65,000-fold

MAX_RK4_GROWTH = 1.001  # `rk4_growth` below this is truncation error, not numerical instability
# The |pole| * step to aim for: RK4 is stable on every decaying mode up to 2.6.
RK4_SAFE_POLE_STEP = 2
RK4_REAL_AXIS_LIMIT = 2.7  # on a real pole, RK4 is stable while |pole| * step is below 2.785
ODE_JACOBIAN_STEPS = (1e-2, 1e-4)  # finite-difference steps for dF/dx, as fractions of x's scale

MAX_PLANT_POLE = MAX_CHOSEN_SUBSTEPS / 4  # RK4 can follow an oscillation of this many rad / sample
# A mode may become fast only once x has moved, so stiffness is tested after each of 20 growing RK4
# steps. These are the first and the last, as fractions of the sample, and their number.
STIFFNESS_TEST_STEPS = (1e-9, 1e-3, 20)


@quietly
def rk4_by_step_doubling(F: Equations, dt: float, x: Array, *held: Array) -> Array:
    """RK4 with the fewest of 1, 2, 4, ... substeps whose result more substeps confirm.

    Two finer results must confirm it, since two unstable ones can agree by chance: one step and two
    steps do so at a pole of -11 per sample. If none is confirmed, and stiffness is not the cause,
    the finest result stands.
    """

    @cache
    @exploring  # too few substeps can throw x out of F's domain
    def after(substeps: int) -> Array:
        return rk4(F, dt, substeps, x, *held)

    slope = F(x, *held)
    if not np.isfinite(slope).all():
        return after(1)

    # A state at rest, such as a velocity, still changes by the rounding errors in the others.
    x_rounded = x * (1 - STATE_ROUNDING_RTOL)
    slope_rounding = np.nan_to_num(np.abs(F(x_rounded, *held) - slope))
    rounding = np.abs(x_rounded - x) + dt * slope_rounding

    def agree(coarse: Array, fine: Array) -> bool:
        allowed = PLANT_RTOL * np.abs(fine - x) + rounding
        return bool(np.isfinite(fine).all() and np.all(np.abs(coarse - fine) <= allowed))

    n = 1
    while n < MAX_CHOSEN_SUBSTEPS:
        if agree(after(n), after(2 * n)) and agree(after(n), after(4 * n)):
            return after(n)
        n *= 2
    if not agree(after(n), after(2 * n)) and _is_stiff(F, dt, x, *held):
        raise ValueError(STIFFNESS_ERROR.format(x=x, most=MAX_CHOSEN_SUBSTEPS))
    return after(2 * n)


@exploring
def _is_stiff(F: Equations, dt: float, x: Array, *held: Array) -> bool:
    """Whether it is a fast mode, early in the sample, that keeps RK4's results from agreeing.

    There are two other causes. F may jump, as dry friction does, and its slope then depends on the
    difference step. Or x may run away to infinity, and the fastest mode then grows.
    """

    def fastest_pole(x: Array, step: float) -> complex:
        ranges = Ranges.unbounded(np.maximum(np.abs(x), 1), x, precision=step**3)
        A = jacobian(lambda x: Function("F", F, x.shape[-1])(x, *held), x, ranges)
        return max(np.linalg.eigvals(np.where(np.isfinite(A), A * dt, 0)), key=abs)

    for h in dt * np.geomspace(*STIFFNESS_TEST_STEPS):
        x = rk4(F, h, 1, x, *held)
        by_long_step, pole = [fastest_pole(x, step) for step in ODE_JACOBIAN_STEPS]
        is_smooth = abs(pole) < 2 * abs(by_long_step) < 4 * abs(pole)
        grows = pole.real > abs(pole) / 2
        if abs(pole) > MAX_PLANT_POLE and is_smooth and not grows:
            return True
    return False


def needs_more_substeps(plant: Plant, x: Array, u: Array, w: Array) -> bool:
    """Whether the substeps that the user gave a plant are far too few at these samples."""
    if not (isinstance(plant._f, SampledODE) and plant._f.substeps and len(x)):
        return False
    finer = replace(plant._f, substeps=2 * plant._f.substeps)

    x_next = Function("the plant's f", plant._f, x.shape[1])(x, u, w)
    x_finer = Function("the plant's f", finer, x.shape[1])(x, u, w)
    rounding = STATE_ROUNDING_RTOL * np.abs(x).max(axis=0)
    return _is_too_coarse(x, x_next, x_finer, GIVEN_SUBSTEPS_RTOL, rounding)


def _is_too_coarse(x: Array, coarse: Array, fine: Array, rtol: float, atol: Array) -> bool:
    """Whether the `coarse` x+ from each row of x is off by more than rtol |x+ - x| + atol."""
    error = np.abs(coarse - fine).max(axis=0)
    change = np.abs(fine - x).max(axis=0)
    return bool(np.any(error > rtol * change + atol))


@quietly
@exploring
def substeps_near(model: Model, x: Array, u: Array, d: Array) -> int | None:
    """How many RK4 steps make the model accurate near a point. None unless that is left to us.

    Start with enough for RK4 to be stable over the range of the inputs. Then double the number,
    until both a step in the inputs and a step in each state are integrated to MODEL_RTOL.
    """
    if not isinstance(model._f, SampledODE) or model._f.substeps:
        return None
    nx = model.nx

    def ranges_with(substeps: int) -> Ranges:
        return model_ranges(with_substeps(model, substeps), x, u, d[: model.nd])

    ranges = ranges_with(1)
    least = math.ceil(radius(ode_jacobian(model, x, u, d, ranges)) / RK4_SAFE_POLE_STEP)
    if least > MAX_CHOSEN_SUBSTEPS:
        raise ValueError(STIFFNESS_ERROR.format(x=x, most=MAX_CHOSEN_SUBSTEPS))
    substeps = max(least, 1)
    for bound in np.where(np.isfinite(model.u_bounds), model.u_bounds, u):
        A = ode_jacobian(model, x, u + 0.9 * (bound - u), d, ranges)
        needed = math.ceil(radius(A) / RK4_REAL_AXIS_LIMIT)
        if needed <= MAX_CHOSEN_SUBSTEPS:  # otherwise the bound is taken to be out of reach
            substeps = max(substeps, needed)

    if substeps > 1:
        ranges = ranges_with(substeps)
    u_ranges = ranges[nx : nx + model.nu]
    inputs = u_ranges.clip(u + np.outer([0, -1, 1], u_ranges.scale / 20))
    states = np.tile(x, (len(inputs), 1))
    atol = MODEL_ATOL * ranges.scale[:nx]

    # The steps in the states are taken on the linearised ODE, dx/dt = A x, with one in each row.
    A = ode_jacobian(model, x, u, d, ranges)
    dx = np.diag(ranges.scale[: len(A)])
    dx_exact = dx @ expm(A.T)

    def is_too_coarse(substeps: int) -> bool:
        coarse = with_substeps(model, substeps).step(states, inputs, d)
        fine = with_substeps(model, 2 * substeps).step(states, inputs, d)
        dx_coarse = rk4(lambda dx: dx @ A.T, 1, substeps, dx)
        for_inputs = _is_too_coarse(states, coarse, fine, MODEL_RTOL, atol)
        for_states = _is_too_coarse(dx, dx_coarse, dx_exact, MODEL_RTOL, atol[: len(A)])
        return for_inputs or for_states

    for _ in range(MAX_MODEL_DOUBLINGS):
        if not is_too_coarse(substeps):
            break
        substeps *= 2
    return substeps


def substeps_of(model: Model) -> int | None:
    return model._f.substeps if isinstance(model._f, SampledODE) else None


def with_substeps(model: Model, substeps: int | None) -> Model:
    """The model with this number of RK4 steps, as a copy; or itself, if it has no such choice."""
    if substeps is None or not isinstance(model._f, SampledODE) or model._f.substeps:
        return model
    changed = copy(model)
    changed._f = replace(model._f, substeps=substeps)
    changed._batched_f = model._step_from(changed._f)
    return changed


def share_substeps(model: Model, substeps: int | None) -> None:
    """Let the user's own calls of `model.step` take a controller's number of RK4 steps.

    A user's estimator then has the controller's f, and is as smooth. If several controllers use the
    model, each keeps its own number, and `model.step` takes the largest.
    """
    if substeps is not None and isinstance(model._f, SampledODE):
        model._f.shared_substeps = max(model._f.shared_substeps or 1, substeps)


def ode_jacobian(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> Array:
    """dF/dx at a point, times the sample time, for a model of an ODE. Delay states are left out.

    A short finite-difference step overestimates the derivative of a square root near zero, and a
    long one that of a steep exponential. So both are tried, and the Jacobian with the smaller
    spectral radius is used.
    """
    assert isinstance(model._f, SampledODE)
    F = model._step_from(model._f.F)
    n = model.nx - len(model._delayed_inputs)
    jacobians = []
    for step in ODE_JACOBIAN_STEPS:
        x_ranges = replace(ranges[: model.nx], precision=max(step**3, ranges.precision))
        A = jacobian(lambda x: F(x, u, d), x, x_ranges)[:n, :n]
        jacobians.append(np.where(np.isfinite(A), A, 0))
    return min(jacobians, key=radius) * model._f.dt


def rk4_growth(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> float:
    """The largest ratio of a mode's growth over one RK4 step to max(its exact growth, 1).

    Above 1, RK4 amplifies a mode more than the ODE does. It is 0 if the model is not an ODE.
    """
    if not isinstance(model._f, SampledODE):
        return 0.0
    poles = np.linalg.eigvals(ode_jacobian(model, x, u, d, ranges))
    step = 1 / (model._f.substeps or 1)
    rk4_factor = np.abs(rk4(lambda mode: poles * mode, step, 1, np.ones(poles.size)))
    exact_factor = np.abs(np.exp(poles * step))
    return float(np.max(rk4_factor / np.maximum(exact_factor, 1)))


def rk4_remedy(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> str:
    """A message with the substeps needed if RK4 is unstable at this point; otherwise empty."""
    if rk4_growth(model, x, u, d, ranges) < MAX_RK4_GROWTH:
        return ""
    needed = math.ceil(radius(ode_jacobian(model, x, u, d, ranges)) / RK4_SAFE_POLE_STEP)
    return (
        "its step is too long for the model's fastest mode. "
        f"Give from_ode substeps={needed} or more."
    )


def require_stable_rk4(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> None:
    remedy = rk4_remedy(model, x, u, d, ranges)
    if remedy:
        raise ValueError(f"RK4 is unstable at x = {x}, u = {u}: {remedy}")
