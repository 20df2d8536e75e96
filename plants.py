"""Systems: the model that the controller believes, and the plant that it meets (Section 2).

    model   x+ = f(x, u, d)         y = h(x, u, d)         r = g(u, y)
    plant   x+ = f_P(x, u, w)       y = h_P(x, u, w)

The model's disturbance d is estimated. The plant's w holds all that the model does not know.

In order: `Model` and `Plant`; RK4; what disturbances and dead time add; the paper's two systems.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

import _checks as checks
from _checks import Bounds, Equations, Function, call
from _numerics import Array, Ranges, Stacked, jacobian, join, quietly
from _tuning import choose_disturbances

__all__ = ["Model", "Plant", "cstr", "pendulum"]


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
        Whether f, h and g also take many samples at once, along the last axis. By default each is
        tried that way, and called that way for as long as it agrees with a loop.
    names : dict, optional
        Labels for plots and alerts, as lists under any of the keys "x", "u", "d", "y" and "r".
    dt : float, optional
        The sample time, for the axes of plots.

    Attributes
    ----------
    step, output, reference : callable
        f, h and g for one sample or any stack of them, with variables last. A measured disturbance
        is one that needs no estimate, so here it is the tail of d, and the rest of the code reads
        as the paper does.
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
        self.nx, self.nu = checks.as_count("nx", nx), checks.as_count("nu", nu)
        self.nd = checks.as_count("nd", nd, 0)
        self.x_bounds = checks.as_bounds("x_bounds", x_bounds, nx)
        self.u_bounds = checks.as_bounds("u_bounds", u_bounds, nu)
        self.d_bounds = checks.as_bounds("d_bounds", d_bounds, nd)
        self.p0 = np.zeros(0) if p0 is None else checks.as_vector("p0", p0)
        self.dt = None if dt is None else checks.as_positive("dt", dt)
        arguments = "x, u, d, p" if self.p0.size else "x, u, d"
        self._f = checks.as_function("f", f, arguments)
        self._h = checks.as_function("h", h, arguments)
        g = checks.as_function("g", _all_outputs if g is None else g, "u, y")

        self._vectorized = vectorized
        self._with_p = partial(_with_p, nd, self.p0.size)
        self._layers: tuple[Callable[..., Array], ...] = ()  # what has been added around f
        self._waiting: list[int] = []  # for each state that is dead time, its input
        d = np.hstack([checks.about(np.zeros(nd), self.d_bounds), checks.about(self.p0)])
        xud = [self.x_bounds, self.u_bounds, (d[0], d[1])]
        witness = self._with_p(f.F) if isinstance(f, RK4) else None
        self._step = Function.tried("f", self._with_p(f), xud, vectorized, size=nx, witness=witness)
        output = Function.tried("h", self._with_p(h), xud, vectorized)
        uy = [self.u_bounds, checks.as_bounds("y", None, output.size)]
        reference = Function.tried("g", g, uy, True if g is _all_outputs else vectorized)

        self.step: Stacked = self._step
        self.output: Stacked = output
        self.reference: Stacked = reference
        self.ny, self.nr = output.size, reference.size
        self.vectorized = self._step.vectorized and output.vectorized and reference.vectorized
        self.names = checks.as_names(names, self)

    @classmethod
    def from_ode(
        cls, F: Equations, h: Equations, *, dt: float, substeps: int | None = None, **options: Any
    ) -> Model:
        """The model of dx/dt = F(x, u, d), by `substeps` steps of RK4 in each sample time `dt`.

        Without `substeps` there is one, unless `OffsetFreeMPC.tuned` finds that it takes more.
        """
        arguments = "x, u, d" if options.get("p0") is None else "x, u, d, p"
        return cls(RK4.checked(F, arguments, dt, substeps), h, dt=dt, **options)

    @classmethod
    def from_matrices(
        cls, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike = 0, *,
        continuous: bool = False, dt: float | None = None, **options: Any,
    ) -> Model:  # fmt: skip
        """x+ = A x + B u and y = C x + D u. If `continuous`, dx/dt = A x + B u, sampled exactly.

        With `p0`, the last columns of B and D are those of the measured disturbances.
        """
        A, B, C, D = checks.as_matrices(A, B, C, D)
        AB, (nx, columns) = np.hstack([A, B]), B.shape
        if continuous:
            held = np.pad(AB, ((0, columns), (0, 0)))  # the input stays constant over a sample
            AB = expm(checks.as_positive("With continuous=True, dt", dt) * held)[:nx]
        nu = columns - (0 if options.get("p0") is None else np.size(options["p0"]))
        f, h = partial(_linear, AB), partial(_linear, np.hstack([C, D]))
        return cls(f, h, nx=nx, nu=nu, dt=dt, **options)

    @classmethod
    def from_state_space(cls, system: Any, *, dt: float | None = None, **options: Any) -> Model:
        """The same from a state-space object of SciPy or python-control. `dt` is the sample time,
        which a continuous one needs."""
        matrices, continuous, dt = checks.as_state_space(system, dt)
        return cls.from_matrices(*matrices, continuous=continuous, dt=dt, **options)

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
        the result says which they are. Note that u + d_u can lie outside `u_bounds`.
        """
        if self.nd:
            raise ValueError(f"with_disturbances needs a model with nd = 0; got nd = {self.nd}.")
        on_y = checks.as_indices("outputs", outputs, self.names["y"])
        on_u = checks.as_indices("inputs", inputs, self.names["u"])
        if (at is None) != bool(on_y or on_u):
            got = "neither" if at is None else "both"
            raise ValueError(f"Give either outputs= and inputs=, or at=(x, u); got {got}.")
        if at is not None:
            on_y, on_u = choose_disturbances(self, *checks.as_pair("at", at, "(x, u)"))

        nd = len(on_y) + len(on_u)
        to_y, to_u = np.zeros((nd, self.ny)), np.zeros((nd, self.nu))
        to_y[range(len(on_y)), on_y], to_u[range(len(on_y), nd), on_u] = 1, 1
        model = self._wrapped(
            partial(_disturbed_input, to_u), partial(_disturbed_output, to_u, to_y)
        )
        model.nd, model.d_bounds = nd, checks.as_bounds("d_bounds", d_bounds, nd)
        labels = [self.names["y"][i] for i in on_y] + [self.names["u"][i] for i in on_u]
        model.names["d"] = [f"d on {label}" for label in labels]
        return model

    def with_delay(self, samples: ArrayLike) -> Model:
        """This model, with each input acting `samples` later: one integer, or one for each input.

        The inputs on their way become further states: those of the first input, oldest first, then
        those of the second.
        """
        delays = checks.as_delays(samples, self.nu)
        model = self._wrapped(partial(_delayed_step, delays), partial(_delayed_output, delays))
        model.nx, free = self.nx + sum(delays), np.full(sum(delays), np.inf)
        model.x_bounds = join(self.x_bounds[0], -free), join(self.x_bounds[1], free)
        model._waiting = self._waiting + np.repeat(range(self.nu), delays).tolist()
        for name, delay in zip(self.names["u"], delays, strict=True):
            model.names["x"] += [f"{name}(k-{age})" for age in range(delay, 0, -1)]
        return model

    def _wrapped(self, around_f: Callable[..., Array], around_h: Callable[..., Array]) -> Model:
        model = copy(self)
        model._layers = (*self._layers, around_f)
        model.step, model.output = partial(around_f, self.step), partial(around_h, self.output)
        model.names = {key: list(labels) for key, labels in self.names.items()}
        return model

    def _stepping(self, f: Equations) -> Stacked:
        """`step`, with another function in place of the user's f."""
        step: Stacked = replace(self._step, function=self._with_p(f))
        for layer in self._layers:
            step = partial(layer, step)
        return step

    def _with_substeps(self, substeps: int) -> Model | None:
        """None unless this is an ODE whose substeps the user left open."""
        if not isinstance(self._f, RK4) or self._f.substeps:
            return None
        model = copy(self)
        model._f = replace(self._f, substeps=substeps)
        model.step = self._stepping(model._f)
        return model

    def _integration(self, x: Array, u: Array, d: Array) -> tuple[Any, int]:
        if not isinstance(self._f, RK4):
            return np.zeros(0), 1
        # Wide differences, since the slope of a square root at an empty tank is of no account.
        ranges = Ranges(np.where(x == 0, 1.0, 0), *self.x_bounds, precision=1e-6)
        F, n = self._stepping(self._f.F), self._step.size
        A = jacobian(lambda x: F(x, u, d), x, ranges)[:n, :n]
        return np.linalg.eigvals(np.where(np.isfinite(A), A, 0)) * self._f.dt, self._f.substeps or 1


class Plant:
    """The true system, for simulation: x+ = f(x, u, w), y = h(x, u, w).

    Its state may differ from the model's in size and in meaning. Only u and y are shared.
    """

    def __init__(self, f: Equations, h: Equations) -> None:
        self._f = checks.as_function("f", f, "x, u, w")
        self._h = checks.as_function("h", h, "x, u, w")
        self.dt = f.dt if isinstance(f, RK4) else None

    @classmethod
    def from_ode(cls, F: Equations, h: Equations, *, dt: float, substeps: int = 1) -> Plant:
        """The plant dx/dt = F(x, u, w), by `substeps` steps of RK4 in each sample time `dt`."""
        return cls(RK4.checked(F, "x, u, w", dt, substeps), h)

    def with_delay(self, samples: ArrayLike) -> Plant:
        """This plant with dead time on its inputs, and further states as `Model.with_delay` has."""
        delays = checks.as_delays(samples, None)
        f, h = partial(_delayed_step, delays, self._f), partial(_delayed_output, delays, self._h)
        plant = Plant(f, h)
        plant.dt = self.dt
        return plant


def plant_functions(plant: Plant, nx: int, ny: int) -> tuple[Stacked, Stacked]:
    """f_P and h_P, held to the sizes that a simulation or an analysis expects of them."""
    return Function("the plant's f", plant._f, nx), Function("the plant's h", plant._h, ny)


# RK4 ---------------------------------------------------------------------------------------------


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


@dataclass(frozen=True)
class RK4:
    """The f of a differential equation. `substeps` is None if the user left it open."""

    F: Equations
    dt: float
    substeps: int | None

    def __call__(self, x: Array, *held: Array) -> Array:
        return rk4(self.F, self.dt, self.substeps or 1, x, *held)

    @classmethod
    def checked(cls, F: Any, arguments: str, dt: Any, substeps: Any) -> RK4:
        substeps = None if substeps is None else checks.as_count("substeps", substeps)
        return cls(checks.as_function("F", F, arguments), checks.as_positive("dt", dt), substeps)


# What is added to the user's equations. These are no closures, so that they can be pickled --------


def _disturbed_input(to_u: Array, f: Stacked, x: Array, u: Array, d: Array) -> Array:
    return f(x, u + d[..., : len(to_u)].dot(to_u), d[..., len(to_u) :])


def _disturbed_output(to_u: Array, to_y: Array, h: Stacked, x: Array, u: Array, d: Array) -> Array:
    return _disturbed_input(to_u, h, x, u, d) + d[..., : len(to_y)].dot(to_y)


def _delayed_step(delays: list[int], f: Equations, x: Array, u: Array, d: Array) -> Array:
    x, acting, waiting = _shift(delays, x, u)
    return join(np.reshape(f(x, acting, d), x.shape), waiting)


def _delayed_output(delays: list[int], h: Equations, x: Array, u: Array, d: Array) -> Any:
    x, acting, _ = _shift(delays, x, u)
    return h(x, acting, d)


def _shift(delays: list[int], x: Array, u: Array) -> tuple[Array, Array, Array]:
    """Each input joins the end of its queue. Returns the rest of x, the heads, and the queues."""
    nx, nu = x.shape[-1], u.shape[-1]
    lengths = delays * nu if len(delays) == 1 else delays
    if nx <= sum(lengths) or len(lengths) != nu:
        raise ValueError(
            f"With delays {delays}, x must end with {sum(lengths)} waiting inputs, and u have one "
            f"entry for each delay; got lengths {nx} and {nu}."
        )
    ends, xu = list(accumulate(lengths, initial=nx - sum(lengths))), join(x, u)
    queues = [[*range(ends[i], ends[i + 1]), nx + i] for i in range(nu)]  # as indices of xu
    heads, tails = [queue[0] for queue in queues], [i for queue in queues for i in queue[1:]]
    return x[..., : ends[0]], xu[..., heads], xu[..., tails]


def _linear(M: Array, x: Array, u: Array, d: Array, *p: Array) -> Array:
    return M @ np.concatenate([x, u, *p])


def _all_outputs(u: Array, y: Array) -> Array:
    return y


def _with_p(nd: int, n_p: int, function: Equations) -> Equations:
    return partial(_split_d, nd, function) if n_p else function


def _split_d(nd: int, function: Equations, x: Array, u: Array, d: Array) -> Any:
    return function(x, u, d[:nd], d[nd:])


# The paper's systems (Section 8) -----------------------------------------------------------------


def pendulum() -> tuple[Model, Plant]:
    """The pendulum of Section 8.1, upright at angle 0. The model is one Euler step.

    The plant's w is (air resistance, error in the motor gain, torque, measurement noise).
    """
    names = {"x": ["angle", "velocity"], "u": ["voltage"], "d": ["torque"], "y": ["angle"]}
    options: dict[str, Any] = {"u_bounds": (-1, 1), "vectorized": True, "names": names, "dt": 0.1}
    model = Model(_pendulum_f, _pendulum_h, nx=2, nu=1, nd=1, **options)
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
        dt=1,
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
