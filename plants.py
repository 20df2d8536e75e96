"""Systems: the model that the controller believes, and the plant that it meets (Section 2).

    model   x+ = f(x, u, d)         y = h(x, u, d)         r = g(u, y)
    plant   x+ = f_P(x, u, w)       y = h_P(x, u, w)

The model's disturbance d is estimated. The plant's w holds all that the model does not know.

In order: `Model`, `Plant` and RK4; the linearised model (Section 7), and the disturbances that it
suggests; the paper's two systems (Section 8). Then what we add: the equations behind
`with_disturbances`, `with_delay` and moving disturbances; and the flaws that rule a model out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag, expm

import _checks as checks
from _checks import Bounds, Box, Equations, Function
from _numerics import (
    MIN_RANK_MARGIN,
    RESPONSE_SAMPLES,
    TINY,
    Array,
    Batched,
    Failure,
    Ranges,
    ScaleHints,
    broadcast_to_batch,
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

__all__ = ["Model", "Plant", "cstr", "pendulum"]


# The model and the plant (Section 2) =============================================================


class Model:
    """The controller's model: x+ = f(x, u, d), y = h(x, u, d), r = g(u, y).

    Parameters
    ----------
    f, h : callable
        Each gets 1-D float arrays, and returns nx and ny numbers.
    nx, nu, nd : int
        Numbers of states, inputs and disturbances. With nd = 0, `d` is an empty array.
    g : callable, optional
        The references, which are to reach their setpoints. By default r = y. For zone control,
        where only limits matter, return [].
    u_bounds, x_bounds, d_bounds : (low, high), optional
        `u_bounds` are hard limits everywhere. The other two are physical limits, which bind the
        estimator and the target. Operating limits belong in an `ofmpc.SoftConstraint`.
    p0 : (n_p,) array, optional
        Usual values of measured disturbances p. With it, f and h take (x, u, d, p).
    vectorized : bool, optional
        True says that f, h and g also take many samples at once, along the last axis, which is
        faster. That is tested against a loop. Otherwise they get one sample at a time.
    names : dict, optional
        Labels for plots and alerts, as lists under any of the keys "x", "u", "d", "y" and "r".
    dt : float, optional
        The sample time, for the axes of plots.

    Attributes
    ----------
    step, output, reference : callable
        f, h and g, for one sample or any stack of them, with variables last. They take no p: a
        measured disturbance is one that needs no estimate, so it is passed as the tail of d. That
        way the rest of the code reads as the paper does.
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
        self.nx = checks.as_count("nx", nx, 1, checks.MOST_VARIABLES)
        self.nu = checks.as_count("nu", nu, 1, checks.MOST_VARIABLES)
        self.nd = checks.as_count("nd", nd, 0, checks.MOST_VARIABLES)
        self.x_bounds = checks.as_bounds("x_bounds", x_bounds, nx)
        self.u_bounds = u_bounds
        self.d_bounds = checks.as_bounds("d_bounds", d_bounds, nd)
        self.p0 = np.zeros(0) if p0 is None else checks.as_vector("p0", p0)
        self.dt = None if dt is None else checks.as_positive("dt", dt)

        arguments = "x, u, d, p" if self.p0.size else "x, u, d"
        self._f = checks.as_function("f", f, arguments)
        self._h = checks.as_function("h", h, arguments)
        g = checks.as_function("g", _all_outputs if g is None else g, "u, y")
        self._said_vectorized = bool(vectorized)
        self._wrappers: tuple[Wrapper, ...] = ()  # what `with_disturbances` and `with_delay` add
        self._waiting: list[int] = []  # for each state that is dead time, its input

        # A trial call of each function shows its size, and any mistake in it.
        d_low, d_high = checks.about(np.zeros(nd), self.d_bounds)
        p_low, p_high = checks.about(self.p0)
        xud = [self.x_bounds, self.u_bounds, Box(join(d_low, p_low), join(d_high, p_high))]
        stacked = self._said_vectorized or isinstance(f, LinearMap)
        self._step = checks.tried("f", self._taking_p_in_d(f), xud, vectorized=stacked, size=nx)
        output = checks.tried("h", self._taking_p_in_d(h), xud, vectorized=stacked)
        uy = [self.u_bounds, checks.unbounded(output.size)]
        reference = checks.tried("g", g, uy, vectorized=self._said_vectorized or g is _all_outputs)

        self.step: Batched = self._step
        self.output: Batched = output
        self.reference: Batched = reference
        self.ny = output.size
        self.nr = reference.size
        self.vectorized = stacked and reference.vectorized
        self.names = _checked_names(self, {} if names is None else names)

    @property
    def u_bounds(self) -> Box:
        """These may be assigned. A controller on this model obeys them from its next sample."""
        return self._u_bounds

    @u_bounds.setter
    def u_bounds(self, bounds: object) -> None:
        self._u_bounds = checks.as_bounds("u_bounds", bounds, self.nu)

    @classmethod
    def from_ode(
        cls, F: Equations, h: Equations, *, dt: float, substeps: int | None = None, **options: Any
    ) -> Model:
        """The model of dx/dt = F(x, u, d), by `substeps` steps of RK4 in each sample time `dt`.

        By default that is one step, and `OffsetFreeMPC.tuned` raises it if one is too few. `h`
        and the `options` are those of `Model`.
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
        """x+ = A x + B u and y = C x + D u. If `continuous`, dx/dt = A x + B u, sampled exactly.

        `dt` is the sample time. The `options` are those of `Model`. With `p0` among them, the last
        columns of B and D are those of the measured disturbances.
        """
        A, B, C, D = checks.as_matrices(A, B, C, D)
        nx, columns = B.shape
        AB = np.hstack([A, B])
        if continuous:
            with_input_held = np.pad(AB, ((0, columns), (0, 0)))  # du/dt = 0 over a sample
            AB = expm(checks.as_positive("With continuous=True, dt", dt) * with_input_held)[:nx]
        n_p = 0 if options.get("p0") is None else np.size(options["p0"])
        CD = np.hstack([C, D])
        return cls(LinearMap(AB), LinearMap(CD), nx=nx, nu=columns - n_p, dt=dt, **options)

    @classmethod
    def from_state_space(cls, system: Any, *, dt: float | None = None, **options: Any) -> Model:
        """`from_matrices` for a `system` of SciPy or python-control, in state-space form.

        `dt` is the sample time, which a continuous system needs. The `options` are those of
        `Model`.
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
        """This model, which has no disturbances, with some added to outputs and inputs.

            x+ = f(x, u + d_u),    y = h(x, u + d_u) + d_y,    d = (d_y, d_u)

        List `outputs` and `inputs`, by name or by index from 0. Or give an operating point
        `at=(x, u)`, and they are chosen to make M2 (Lemma 2) invertible there; `.names["d"]` of
        the result says which they are. `d_bounds` bound d. Note that u + d_u can lie outside
        `u_bounds`.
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
            on_y, on_u = choose_disturbances(self, x, u)

        # d @ to_y is what d adds to y, and d @ to_u is what it adds to u.
        to_y = np.vstack([np.eye(self.ny)[on_y], np.zeros((len(on_u), self.ny))])
        to_u = np.vstack([np.zeros((len(on_y), self.nu)), np.eye(self.nu)[on_u]])
        model = self._wrapped(AddedDisturbances(to_u, to_y))
        model.nd = len(on_y) + len(on_u)
        model.d_bounds = checks.as_bounds("d_bounds", d_bounds, model.nd)
        labels = [self.names["y"][i] for i in on_y] + [self.names["u"][i] for i in on_u]
        model.names["d"] = [f"d on {label}" for label in labels]
        return model

    def with_delay(self, samples: ArrayLike) -> Model:
        """This model, with each input acting `samples` later: one integer, or one for each input.

        The inputs on their way become further states: those of the first input, oldest first, then
        those of the second.
        """
        delays = checks.as_delays(samples, self.nu)
        waiting = np.repeat(range(self.nu), delays).tolist()
        model = self._wrapped(DeadTime(delays))
        model.nx = self.nx + len(waiting)
        model._waiting = self._waiting + waiting
        low, high = self.x_bounds
        free = checks.unbounded(len(waiting))
        model.x_bounds = Box(join(low, free.low), join(high, free.high))
        for name, delay in zip(self.names["u"], delays, strict=True):
            model.names["x"] += [f"{name}(k-{age})" for age in range(delay, 0, -1)]
        return model

    def _wrapped(self, wrapper: Wrapper) -> Model:
        model = copy(self)
        model._wrappers = (*self._wrappers, wrapper)
        model.step = partial(wrapper.step, self.step)
        model.output = partial(wrapper.output, self.output)
        model.names = {key: list(labels) for key, labels in self.names.items()}
        return model

    def _taking_p_in_d(self, function: Equations) -> Equations:
        return partial(_split_off_p, self.p0.size, function) if self.p0.size else function

    def _step_from(self, f: Equations) -> Batched:
        """What `step` would be, had the user given this f."""
        step: Batched = replace(self._step, function=self._taking_p_in_d(f))
        for wrapper in self._wrappers:
            step = partial(wrapper.step, step)
        return step


class Plant:
    """The true system, for simulation: x+ = f(x, u, w), y = h(x, u, w).

    Its state may differ from the model's in size and in meaning. Only u and y are shared.
    """

    def __init__(self, f: Equations, h: Equations) -> None:
        self._f = checks.as_function("f", f, "x, u, w")
        self._h = checks.as_function("h", h, "x, u, w")
        self.dt = f.dt if isinstance(f, SampledODE) else None

    @classmethod
    def from_ode(cls, F: Equations, h: Equations, *, dt: float, substeps: int = 1) -> Plant:
        """The plant dx/dt = F(x, u, w), y = h(x, u, w), by `substeps` steps of RK4 in each `dt`."""
        return cls(SampledODE.checked(F, "x, u, w", dt, substeps), h)

    def with_delay(self, samples: ArrayLike) -> Plant:
        """This plant, with its inputs acting `samples` later. See `Model.with_delay`."""
        dead_time = DeadTime(checks.as_delays(samples, None))
        f = partial(_next_state, self._f)
        plant = Plant(partial(dead_time.step, f), partial(dead_time.output, self._h))
        plant.dt = self.dt
        return plant


def plant_functions(plant: Plant, nx: int, ny: int) -> tuple[Batched, Batched]:
    """f_P and h_P, held to the sizes that a simulation or an analysis expects of them."""
    return Function("the plant's f", plant._f, nx), Function("the plant's h", plant._h, ny)


MOSTLY_ERROR = 0.5  # an integration is wrong if shorter steps change this share of a state's motion
LAST_DIGITS = 1e-12  # the share of a state's value by which rounding alone may change it


def needs_more_substeps(plant: Plant, x: Array, u: Array, w: Array) -> bool:
    """Whether twice the substeps would move the plant quite differently, from these samples."""
    if not isinstance(plant._f, SampledODE) or not len(x):
        return False
    finer = replace(plant._f, substeps=2 * (plant._f.substeps or 1))

    x_next = Function("the plant's f", plant._f, x.shape[1])(x, u, w)
    x_finer = Function("the plant's f", finer, x.shape[1])(x, u, w)
    motion = np.abs(x_next - x).max(axis=0)
    error = np.abs(x_next - x_finer).max(axis=0)
    rounding = LAST_DIGITS * np.abs(x).max(axis=0)
    return bool(np.any(error > MOSTLY_ERROR * motion + rounding))


# RK4 =============================================================================================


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


@dataclass(frozen=True)
class SampledODE:
    """The f of a differential equation. `substeps` is None if the user left it open."""

    F: Equations
    dt: float
    substeps: int | None

    def __call__(self, x: Array, *held: Array) -> Array:
        F = partial(checks.call, "F", self.F, x.shape)
        return rk4(F, self.dt, self.substeps or 1, x, *held)

    @classmethod
    def checked(cls, F: object, arguments: str, dt: object, substeps: object) -> SampledODE:
        count = None
        if substeps is not None:
            count = checks.as_count("substeps", substeps, 1, checks.MOST_SUBSTEPS)
        return cls(checks.as_function("F", F, arguments), checks.as_positive("dt", dt), count)


# The linearised model (Section 7) ================================================================

ON_THE_CIRCLE = 1e-8  # a pole this near to the unit circle counts as unstable
NEAR_ONE = 1e-3  # noise splits a repeated pole at 1 by up to this much
LONGEST_WINDOW = 300  # states in all. The rank of a longer window's equations is not computed.
CLEARLY_INDEPENDENT = 1e-3  # the rank margin that an input disturbance must leave M2


class Linearisation:
    """The model about one point (x, u, d), in deviations from it:

        x+ = A x + B u + B_d d,      y = C x + D u + C_d d,      r = H_u u + H_y y

    Each test of rank returns a `rank_margin`: from 0 to 1, and below MIN_RANK_MARGIN if rank is lost.
    """

    def __init__(self, model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> None:
        nx, nu = model.nx, model.nu
        d, p = np.split(d, [model.nd])
        xud = join(x, u, d)
        size = ranges.scale_at(xud)
        value, J = linearise(partial(next_state_and_output, model, p), xud, ranges)
        noise = jacobian_noise(J, size, ranges.precision)
        J[np.abs(J) < noise] = 0
        self._noise_in_A = noise.diagonal()[:nx]
        self.A, self.B, self.B_d = np.split(J[:nx], [nx, nx + nu], axis=1)
        self.C, self.D, self.C_d = np.split(J[nx:], [nx, nx + nu], axis=1)

        y = value[nx:]
        y_terms = np.abs(J[nx:]) @ size
        self.y_scale = np.where(y_terms > 0, y_terms, 1)
        y_ranges = Ranges.unbounded(self.y_scale, y, ranges.precision)
        g = model.reference
        self.H_u = finite(jacobian(lambda u: g(u, y), u, ranges[nx : nx + nu]))
        self.H_y = finite(
            jacobian(lambda y: g(broadcast_to_batch(y.shape[:-1], u), y), y, y_ranges)
        )

    @property
    def M1(self) -> Array:
        """Lemma 1: with full row rank, a steady input reaches every nearby setpoint."""
        H_u, H_y = self.H_u, self.H_y
        return np.block([[self.A_minus(1), self.B], [H_y @ self.C, H_y @ self.D + H_u]])

    @property
    def M2(self) -> Array:
        """Lemma 2: if invertible, exactly one disturbance explains each steady (u, y)."""
        return self.M2_at(1)

    def M2_at(self, pole: complex) -> Array:
        """M2 for a disturbance d+ = pole d. The paper's is constant, and so has its pole at 1."""
        return np.block([[self.A_minus(pole), self.B_d], [self.C, self.C_d]])

    def A_minus(self, pole: complex) -> Array:
        """A - pole I, with an exact zero where the difference is only noise."""
        M = self.A - pole * np.eye(len(self.A))
        only_noise = np.abs(M.diagonal()) <= self._noise_in_A
        return np.where(np.diag(only_noise), 0, M)

    @property
    def r_jacobian(self) -> Array:
        """The derivative of r in (x, u)."""
        return self.M1[len(self.A) :]

    def visibility(self, period: float) -> float:
        """Whether every sinusoidal d of this period shows in y."""
        return rank_margin(self.M2_at(np.exp(2j * np.pi / period)))

    def stabilisability(self) -> float:
        """Hautus's test: [A - pole I, B] has full row rank at each unstable pole."""
        tests = [np.hstack([self.A_minus(pole), self.B]).T for pole in self.unstable_poles()]
        return min(map(rank_margin, tests), default=1.0)

    def detectability(self, C: Array) -> float:
        """Hautus's test: [A - pole I; C] has full column rank at each unstable pole."""
        tests = [np.vstack([self.A_minus(pole), C]) for pole in self.unstable_poles()]
        return min(map(rank_margin, tests), default=1.0)

    def unstable_poles(self) -> list[complex]:
        poles = [pole for pole in np.linalg.eigvals(self.A) if abs(pole) > 1 - ON_THE_CIRCLE]
        if any(abs(pole - 1) < NEAR_ONE for pole in poles):
            poles.append(1.0)
        return poles

    def observability(self, T: int, A_d: Array) -> float:
        """Whether T samples of y determine x and the disturbance's state m, where m+ = A_d m.

        d is the first part of m. So this is the column rank of the window's equations, whose
        unknowns are x(0..T) and m(0):

            A x(j) - x(j + 1) + B_d d(j) = 0,      C x(j) + C_d d(j) = y(j)
        """
        nx, nd = self.B_d.shape
        nm = len(A_d)
        if nm == nd:
            T = min(T, nx + nd)  # later samples add no rank
        else:
            T = min(T, max(nx + nm, LONGEST_WINDOW // nx))  # they tell a slow wave from a constant

        d_from_m0 = np.array([np.eye(nd, nm) @ np.linalg.matrix_power(A_d, j) for j in range(T)])
        now = np.eye(T, T + 1)
        after = np.eye(T, T + 1, 1)
        steps = np.kron(now, self.A) - np.kron(after, np.eye(nx))
        equations = [
            [steps, np.concatenate(self.B_d @ d_from_m0)],
            [np.kron(now, self.C), np.concatenate(self.C_d @ d_from_m0)],
        ]
        return rank_margin(np.block(equations))


class Placement(NamedTuple):
    """The indices of the outputs and of the inputs that get a disturbance."""

    outputs: list[int]
    inputs: list[int]


@quietly
def choose_disturbances(
    model: Model, x: Array, u: Array, hints: ScaleHints | None = None
) -> Placement:
    """Disturbances that make M2 invertible at (x, u), by adding the best column in turn.

    Inputs go first: a disturbance there lets the regulator act before the output has drifted.
    """
    ranges = model_ranges(model, x, u, np.zeros(0), hints)
    require_stable_rk4(model, x, u, model.p0, ranges)
    try:
        linear = Linearisation(model, x, u, model.p0, ranges)
    except Failure:
        raise ValueError(f"f and h must be finite around at=(x, u); got ({x}, {u}).") from None
    input_columns = np.vstack([linear.B, linear.D])
    output_columns = np.vstack([np.zeros((model.nx, model.ny)), np.eye(model.ny)])

    inputs = _independent_columns(linear.M2, input_columns, CLEARLY_INDEPENDENT)
    M2 = np.hstack([linear.M2, input_columns[:, inputs]])
    outputs = _independent_columns(M2, output_columns, MIN_RANK_MARGIN)
    if len(inputs) + len(outputs) < model.ny:
        raise ValueError(
            f"No disturbances on inputs and outputs make M2 invertible at x = {x}, u = {u}: the "
            "model has an integrator that no output shows or no input moves. Measure it, or take "
            "it out of the model."
        )
    return Placement(outputs, inputs)


def _independent_columns(M: Array, candidates: Array, least: float) -> list[int]:
    """As many candidates as can join M and leave it a rank margin above `least`."""
    chosen: list[int] = []
    indices = range(candidates.shape[1])

    def margin_with(j: int) -> float:  # rounded, so that the first of equals wins
        return round(rank_margin(np.hstack([M, candidates[:, [*chosen, j]]])), 7)

    for _ in indices:
        best = max(indices, key=margin_with)
        if margin_with(best) <= least:
            break
        chosen.append(best)
    return sorted(chosen)


def next_state_and_output(model: Model, p: Array, xud: Array) -> Array:
    """(x+, y) as one function of (x, u, d)."""
    x, u, d = np.split(xud, [model.nx, model.nx + model.nu], axis=-1)
    d = join(d, p)
    return join(model.step(x, u, d), model.output(x, u, d))


def model_ranges(
    model: Model, x: Array, u: Array, d: Array, hints: ScaleHints | None = None
) -> Ranges:
    """The sizes and bounds of (x, u, d) about an operating point. Here `d` leaves out p."""
    checks.require_few_states(
        "An estimator or a controller", model.nx + model.nd, checks.MOST_STATES
    )
    low, high = np.hstack([state_bounds(model), model.u_bounds, model.d_bounds])
    function = partial(next_state_and_output, model, model.p0)
    return typical_ranges(
        function, join(x, u, d), low, high, nx=model.nx, nu=model.nu, hints=hints or ScaleHints()
    )


# The paper's systems (Section 8) =================================================================


def pendulum() -> tuple[Model, Plant]:
    """The pendulum of Section 8.1, upright at angle 0. The model is one Euler step.

    The plant's w is (air resistance, error in the motor gain, torque, measurement noise).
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
    return model, Plant.from_ode(_pendulum_F, _pendulum_h_P, dt=0.1, substeps=4)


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


RICHEST_FEED = 1.05  # the CSTR's concentration cannot pass this, for any w in the paper's set
COLDEST = 1e-3  # its temperature is a divisor, and so is kept from zero


def cstr() -> tuple[Model, Plant]:
    """The stirred-tank reactor of Section 8.2, without dimensions. The model is one Euler step.

    The plant's w is the change in (feed concentration, activation energy, coolant temperature),
    and the measurement noise. That follows the paper's equations; its text numbers w otherwise.
    """
    model = Model(
        _cstr_f,
        _cstr_h,
        nx=2,
        nu=1,
        nd=1,
        u_bounds=(0, 2),
        x_bounds=([0, COLDEST], [RICHEST_FEED, np.inf]),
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
    return model, Plant.from_ode(_cstr_F, _cstr_h_P, dt=1, substeps=10)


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


# Beyond the paper: what is added to the user's equations =========================================
# None of these is a closure, so that a model can be pickled and sent to another process.


@dataclass(frozen=True)
class AddedDisturbances:
    """Wraps f and h. Of the d that they get, the first entries are added to u and y; p follows."""

    to_u: Array  # (nd, nu)
    to_y: Array  # (nd, ny)

    def step(self, f: Batched, x: Array, u: Array, d: Array) -> Array:
        nd = len(self.to_u)
        d, p = d[..., :nd], d[..., nd:]
        return f(x, u + d.dot(self.to_u), p)

    def output(self, h: Batched, x: Array, u: Array, d: Array) -> Array:
        nd = len(self.to_u)
        d, p = d[..., :nd], d[..., nd:]
        return h(x, u + d.dot(self.to_u), p) + d.dot(self.to_y)


class Queues(NamedTuple):
    """A state with dead time, taken apart at one sample."""

    x: Array  # the states of the system without dead time
    acting: Array  # the inputs that have waited long enough
    waiting: Array  # the others, with the newest ones last in their queues


@dataclass(frozen=True)
class DeadTime:
    """Wraps f and h. Each input waits in a queue, and the queues are the last entries of x."""

    delays: list[int]  # one for each input, or one for all

    def step(self, f: Equations, x: Array, u: Array, d: Array) -> Array:
        x, acting, waiting = self._queues(x, u)
        return join(f(x, acting, d), waiting)

    def output(self, h: Equations, x: Array, u: Array, d: Array) -> Array:
        x, acting, _ = self._queues(x, u)
        return h(x, acting, d)

    def _queues(self, x: Array, u: Array) -> Queues:
        """Each input joins the end of its queue, and the one at the head leaves it to act."""
        nx, nu = x.shape[-1], u.shape[-1]
        delays = self.delays * nu if len(self.delays) == 1 else self.delays
        own = nx - sum(delays)
        if own < 1 or len(delays) != nu:
            raise ValueError(
                f"With delays {self.delays}, x must end with {sum(delays)} waiting inputs, and u "
                f"have one entry for each delay; got lengths {nx} and {nu}."
            )

        heads: list[int] = []  # these are indices into (x, u)
        tails: list[int] = []
        first = own
        for i, delay in enumerate(delays):
            queue = [*range(first, first + delay), nx + i]
            heads.append(queue[0])
            tails += queue[1:]
            first += delay
        xu = join(x, u)
        return Queues(x[..., :own], xu[..., heads], xu[..., tails])


Wrapper = AddedDisturbances | DeadTime


class DisturbanceDynamics(NamedTuple):
    """How a disturbance moves: m+ = A_d m, for a state m whose first nd entries are d.

    The paper's d is constant, so m = d and A_d = I. Ours may be a sum of *parts*: a constant, a
    ramp, and a sinusoid for each period. Then m = `from_parts` times those parts' states.
    """

    A_d: Array
    from_parts: Array
    periods: tuple[float, ...]

    @classmethod
    def of(cls, nd: int, ramp: bool, periods: tuple[float, ...]) -> DisturbanceDynamics:
        """For one disturbance, the parts' states are its constant, its slope, and then a pair that
        rotates for each period. m is the same, but with the sum d in place of the constant."""
        blocks = [np.array([[1.0, 1], [0, 1]]) if ramp else np.eye(1)]
        for period in periods:
            cos = np.cos(2 * np.pi / period)
            sin = np.sin(2 * np.pi / period)
            blocks.append(np.array([[cos, sin], [-sin, cos]]))
        A_parts = block_diag(*blocks)

        from_parts = np.eye(len(A_parts))
        from_parts[0, len(blocks[0]) :: 2] = 1
        A_d = from_parts @ A_parts @ np.linalg.inv(from_parts)
        each = np.eye(nd)
        return cls(
            np.kron(A_d, each).astype(float), np.kron(from_parts, each).astype(float), periods
        )


@dataclass(frozen=True)
class LinearMap:
    """M (x, u, p): the f or the h of a linear model. It takes a stack without being told so."""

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
    """A label for every variable. A reference that is just an output takes its name."""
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


def delayed_inputs(model: Model) -> list[int]:
    """For each of the last states, which are dead time, the index of the input that it holds."""
    return model._waiting


def with_own_bounds(model: Model, u_bounds: object) -> Model:
    """The same model with these input bounds. A change to its bounds leaves the original alone."""
    other = copy(model)
    other.u_bounds = u_bounds
    other.x_bounds = deepcopy(model.x_bounds)
    other.d_bounds = deepcopy(model.d_bounds)
    return other


def state_bounds(model: Model) -> Box:
    """`x_bounds`; and a waiting input keeps its bounds, unless a disturbance is added first."""
    low, high = np.array(model.x_bounds)
    u_low, u_high = model.u_bounds
    keeps_bounds = u_low < u_high
    last = model.nx
    for wrapper in reversed(model._wrappers):  # an input meets the last wrapper first
        if isinstance(wrapper, AddedDisturbances):
            keeps_bounds &= ~wrapper.to_u.any(axis=0)
        else:
            queues = slice(last - sum(wrapper.delays), last)
            low[queues] = np.repeat(np.where(keeps_bounds, u_low, -np.inf), wrapper.delays)
            high[queues] = np.repeat(np.where(keeps_bounds, u_high, np.inf), wrapper.delays)
            last = queues.start
    return Box(low, high)


STAND_IN_STEP = 1e-6  # as a share of the stand-in, or of 1


def measured_reference(model: Model, u: Array, y: Array, x: Array, d: Array) -> Array:
    """r = g(u, y), with NaN for each reference that depends on a missing reading.

    g is not asked about NaN. The model's output at (x, d) stands in, and is then moved a little to
    see which references notice.
    """
    missing = np.isnan(y)
    if not missing.any():
        return model.reference(u, y)
    stand_in = np.where(missing, model.output(x, u, d), y)
    if missing.all() or not np.isfinite(stand_in).all():
        return np.full(model.nr, np.nan)
    moves = np.diag(STAND_IN_STEP * np.maximum(np.abs(stand_in), 1))[missing]
    r = model.reference(u, stand_in)
    moved = model.reference(np.tile(u, (len(moves), 1)), stand_in + moves)
    return np.where((moved == r).all(axis=0), r, np.nan)


def said_vectorized(model: Model) -> bool:
    """Whether the user gave `vectorized=True`, which then covers soft constraints too."""
    return model._said_vectorized


# Beyond the paper: is RK4's step short enough? ===================================================

RK4_UNSTABLE = 1.001  # a growth below this is only the error of an accurate step
RK4_SAFE = 2  # RK4 is stable on every decaying mode with |pole| * step below 2.6
POLE_STEPS = (1e-2, 1e-4)  # as shares of the sizes: see `ode_poles`


def has_open_substeps(model: Model) -> bool:
    """Whether the model is an ODE whose `substeps` the user left to us."""
    return isinstance(model._f, SampledODE) and model._f.substeps is None


def with_substeps(model: Model, substeps: int) -> Model:
    """The same ODE, integrated in so many substeps."""
    assert isinstance(model._f, SampledODE)
    changed = copy(model)
    changed._f = replace(model._f, substeps=substeps)
    changed.step = model._step_from(changed._f)
    return changed


def ode_poles(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> NDArray[np.complex128]:
    """The eigenvalues of dF/dx at a point, times the sample time; none unless it is an ODE.

    A short difference makes too much of a square root at an empty tank, and a wide one of a steep
    exponential. So both are taken, and the slower poles count.
    """
    if not isinstance(model._f, SampledODE):
        return np.zeros(0, dtype=complex)
    F = model._step_from(model._f.F)
    n = model.nx - len(model._waiting)
    slopes = []
    for step in POLE_STEPS:
        x_ranges = replace(ranges[: model.nx], precision=max(step**3, ranges.precision))
        A = jacobian(lambda x: F(x, u, d), x, x_ranges)[:n, :n]
        slopes.append(np.where(np.isfinite(A), A, 0))
    return np.linalg.eigvals(min(slopes, key=radius)).astype(complex) * model._f.dt


def rk4_growth(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> float:
    """The most by which one step of RK4 outgrows a mode of the ODE; 0 unless it is an ODE."""
    if not isinstance(model._f, SampledODE):
        return 0.0
    poles = ode_poles(model, x, u, d, ranges)
    step = 1 / (model._f.substeps or 1)
    by_rk4 = np.abs(rk4(lambda mode: poles * mode, step, 1, np.ones(poles.size)))
    exactly = np.abs(np.exp(poles * step))
    return float(np.max(by_rk4 / np.maximum(exactly, 1)))


def rk4_remedy(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> str:
    """If the model's integration is unstable at this point, what to do about it; or nothing."""
    if rk4_growth(model, x, u, d, ranges) < RK4_UNSTABLE:
        return ""
    needed = math.ceil(np.abs(ode_poles(model, x, u, d, ranges)).max() / RK4_SAFE)
    return (
        "its step is too long for the model's fastest mode. "
        f"Give from_ode substeps={needed} or more."
    )


def require_stable_rk4(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> None:
    remedy = rk4_remedy(model, x, u, d, ranges)
    if remedy:
        raise ValueError(f"RK4 is unstable at x = {x}, u = {u}: {remedy}")


# Beyond the paper: a point at which the inputs act ===============================================

INWARD = 0.4  # the share of its size by which an input is moved into its range
NUDGE = 0.05  # the share of that move by which an input is nudged, to test the slopes
MOST_GROWTH = 10  # once deviations have grown this much, a response says nothing of the slopes
FLAT = 0.05  # slopes that predict less than this share of the real response are as good as none


def moved_inward(u: Array, u_ranges: Ranges) -> Array:
    return u_ranges.clip(u + INWARD * u_ranges.scale * u_ranges.inward(u))


def responsive_point(model: Model, x0: Array, u0: Array, d: Array, ranges: Ranges) -> Array | None:
    """(x0, u0) as one vector if the inputs act there, or else a point at which they do; or None.

    They may not, as with a closed valve, a dead zone, an empty vessel or an output that is flat at
    the start. Then the inputs go further into their range. If that is not enough, the state follows
    them for a while, to where the references respond most.
    """
    u = moved_inward(u0, ranges[model.nx : model.nx + model.nu])
    for u_there in (u0, u):
        if _responsiveness(model, x0, u_there, d, ranges) > -np.inf:
            return join(x0, u_there)

    states = _held_response(model, x0, u, d, RESPONSE_SAMPLES + model.nx)
    later = states[np.unique(np.geomspace(1, len(states) - 1, 8).astype(int))]
    responsiveness = [_responsiveness(model, x, u, d, ranges) for x in later]
    return join(later[np.argmax(responsiveness)], u) if max(responsiveness) > -np.inf else None


def _responsiveness(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> float:
    """The logarithm of how far the inputs move the references, by the slopes at a point.

    It is -inf where those slopes cannot serve: if M1 lacks rank, if an unstable state is out of
    reach, or if the real response to a nudge is far more than they predict. A model that the nudge
    makes unstable responds far more too, but that is no fault of its slopes.
    """
    try:
        linear = Linearisation(model, x, u, d, ranges)
    except Failure:
        return -np.inf
    if min(linear.stabilisability(), rank_margin(linear.M1.T)) < MIN_RANK_MARGIN:
        return -np.inf

    samples = RESPONSE_SAMPLES + model.nx
    if radius(linear.A) > 1:
        samples = min(samples, model.nx + int(np.log(MOST_GROWTH) / np.log(radius(linear.A))))
    C_r, D_r = np.split(linear.r_jacobian, [model.nx], axis=1)
    effect = np.abs(D_r)
    pulse = linear.B
    for _ in range(samples):
        effect += np.abs(C_r @ pulse)
        pulse = linear.A @ pulse

    def references(states: Array, u: Array) -> Array:
        inputs = np.tile(u, (len(states), 1))
        return model.reference(inputs, model.output(states, inputs, d))

    nudge = NUDGE * (moved_inward(u, ranges[model.nx : model.nx + model.nu]) - u)
    held = _held_response(model, x, u, d, samples)
    nudged = _held_response(model, x, u + nudge, d, samples)
    predicted = effect @ np.abs(nudge)
    real = np.abs(references(nudged, u + nudge) - references(held, u))

    far_more = np.any(predicted < FLAT * real, axis=1)  # at each sample
    way_there = nudged[: np.argmax(far_more)]  # the states before the first such sample
    if far_more.any() and _growth(model, way_there, u + nudge, d, ranges) < MOST_GROWTH:
        return -np.inf
    return float(np.log(predicted + TINY).sum())


def _growth(model: Model, states: Array, u: Array, d: Array, ranges: Ranges) -> float:
    """About how much a small deviation grows along these states."""
    growth = 1.0
    for x in states:
        with suppress(Failure):
            growth *= radius(Linearisation(model, x, u, d, ranges).A)
    return growth


def _held_response(model: Model, x: Array, u: Array, d: Array, samples: int) -> Array:
    """The states from x on, while u is held."""
    states = [x]
    for _ in range(samples):
        states.append(model.step(states[-1], u, d))
    return np.array(states)


# Beyond the paper: the flaws for which a model is refused ========================================

SAME_MODEL = 1e-3  # a `disagreement` below this is rounding, or another step of integration
NEARBY = 1e-2  # two models are compared within this share of each variable's size


CONSERVED = (
    "no input changes some combination of the states, as with a conserved quantity such as the "
    "length of a unit vector q. Add a term that restores it, such as (1 - |q|^2) q, or drop a state"
)


def require_valid_dimensions(model: Model) -> None:
    """M1 and M2 can have the ranks of Lemmas 1 and 2 only if the counts allow it."""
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


def require_defined(model: Model, x: Array, u: Array, d: Array) -> None:
    """Refuse a start where the model is undefined, under `u` and under other inputs too."""
    inputs = [u, *checks.trial_points(model.u_bounds)]
    for name, function in [("f", model.step), ("h", model.output)]:
        if not any(np.isfinite(function(x, other, d)).all() for other in inputs):
            require_stable_rk4(model, x, u, d, model_ranges(model, x, u, d[: model.nd]))
            raise ValueError(
                f"{name} must be finite at x = {x}, u = {u}, d = {d}; got {function(x, u, d)}. "
                "Start where the model is defined, or guard it, as in sqrt(maximum(x, 0))."
            )


def require_no_feedthrough(model: Model, x: Array, u: Array, d: Array) -> None:
    """u(k) can depend on y(k) only if y(k) does not depend on u(k)."""
    inputs = checks.trial_points(model.u_bounds)
    for state in [x, *checks.trial_points(model.x_bounds)]:
        states = np.tile(state, (len(inputs), 1))
        change = model.output(states, inputs, d) - model.output(states, u, d)
        if np.any(np.abs(change) > 0):
            raise ValueError("With current_measurement=True, h must not depend on u; this h does.")


def disagreement(model: Model, other: Model, xud: Array, ranges: Ranges) -> float:
    """The most that two models differ near (x, u, d), as a share of how much they vary."""
    if model is other:
        return 0.0
    if (model.nx, model.nu, model.nd, model.ny) != (other.nx, other.nu, other.nd, other.ny):
        return np.inf
    shares = np.random.default_rng(0).uniform(-NEARBY, NEARBY, (8, xud.size))
    points = ranges.clip(xud + shares * ranges.scale_at(xud))
    ours = next_state_and_output(model, model.p0, points)
    theirs = next_state_and_output(other, other.p0, points)
    differences = np.abs(ours - theirs) / np.ptp(ours, axis=0)
    return float(differences[~np.isnan(differences)].max(initial=0))


def has_conserved_quantity(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> bool:
    """Whether the inputs act, but some combination of the states stays whatever they do.

    At one point, a parked car looks the same: nothing moves it sideways. But once it rolls,
    something does. So the test is repeated at a state to which the inputs have moved it.
    """
    u_inward = moved_inward(u, ranges[model.nx : model.nx + model.nu])
    x_later = model.step(x, u_inward, d)
    try:
        here = Linearisation(model, x, u, d, ranges)
        later = Linearisation(model, x_later, u, d, ranges)
    except Failure:
        return False
    margins = [rank_margin(np.hstack([at.A_minus(1), at.B]).T) for at in (here, later)]
    every_input_acts = here.B[:, np.less(*model.u_bounds)].any(axis=0).all()
    return bool(every_input_acts) and max(margins) < MIN_RANK_MARGIN


def linearisations_around(
    model: Model, x: Array, u: Array, d: Array, ranges: Ranges
) -> list[Linearisation]:
    """The model linearised at a point; then with the inputs, the states and p moved away from it.

    A point at which the model is not finite is left out.
    """
    u_inward = moved_inward(u, ranges[model.nx : model.nx + model.nu])
    x_ranges = ranges[: model.nx]
    shares = NEARBY * np.random.default_rng(0).uniform(0.5, 1, model.nx)
    x_nearby = x_ranges.clip(x + shares * x_ranges.scale * x_ranges.inward(x))
    usual_p = join(d[: model.nd], np.where(model.p0 == 0, 1, model.p0))

    linears = []
    for point in [(x, u, d), (x_nearby, u_inward, usual_p)]:
        with suppress(Failure):
            linears.append(Linearisation(model, *point, ranges))
    return linears


def flaw(linear: Linearisation, Q: Array, periods: Sequence[float]) -> str:
    """Why no estimator or no regulator can work at this point, and the remedy; or nothing."""
    if linear.detectability(linear.C) < MIN_RANK_MARGIN:
        return (
            "the model is undetectable: an unstable or integrating state does not show in y. "
            "Measure it, or take it out of the model."
        )
    if rank_margin(linear.M2) < MIN_RANK_MARGIN:
        return (
            "the model is undetectable: M2 (Lemma 2) lacks full column rank, so a steady "
            "disturbance cannot be told from the state or from another disturbance. On an "
            "integrating output, use an input disturbance instead of an output disturbance, or let "
            "with_disturbances(at=(x, u)) choose."
        )
    for period in periods:
        if linear.visibility(period) < MIN_RANK_MARGIN:
            return (
                f"the model is undetectable: a disturbance of period {period:g} does not show in "
                "y, or looks like the model's own oscillation. Take it out of periods=, or put the "
                "disturbance elsewhere, such as on an input instead of an output."
            )
    if linear.detectability(Q) < MIN_RANK_MARGIN:
        return "(A, Q) is undetectable: an unstable or integrating state is free. Weigh it in Q."
    return ""


def short_window(linear: Linearisation, T: int, A_d: Array) -> str:
    """The complaint, if T samples do not determine the estimate of an MHE without a prior."""
    if linear.observability(T, A_d) >= MIN_RANK_MARGIN:
        return ""
    unknowns = len(linear.A) + len(A_d)
    for enough in (unknowns, 2 * unknowns, 4 * unknowns, 16 * unknowns):
        if linear.observability(enough, A_d) >= MIN_RANK_MARGIN:
            return (
                f"The MHE's horizon ({T}) is too short to determine x and d, so the loop can "
                f"settle with offset. Raise it to {enough}, or give P0."
            )
    return (
        "No horizon lets the MHE determine x and d, as some of x does not show in y, so its "
        "estimate can wander. Give it P0."
    )
