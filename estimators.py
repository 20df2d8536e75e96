"""Estimates of the state and the disturbance from past data (Section 2.2.3).

Both estimators explain the data by the noisy model

    x+ = f(x, u, d) + w,        d+ = d + w_d,        y = h(x, u, d) + v

where w, w_d and v have covariances Qw, Qd and Rv. In the code s = (x, d) is the joint state, and
w stands for (w, w_d), with covariance Q = diag(Qw, Qd).

In order: that model, the MHE's problem (`Window`), the Kalman filter's equations, and the classes
that apply them sample by sample.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

import _checks as checks
from _checks import Gate, Screened
from _numerics import (
    Array,
    Failure,
    Ranges,
    finite,
    for_each,
    inverse,
    join,
    linearise,
    quietly,
    squared,
)
from _solvers import fit, gauss_newton
from _tuning import as_call, covariances
from plants import Model

__all__ = ["EKF", "MHE"]

PULL = 1e-13  # the weight, relative to Q^-1, that stands in for a prior when there is none


class Data(NamedTuple):
    """One sample, or a stack of them. A missing measurement is 0 in `y` and has no weight."""

    u: Array
    known: Array  # the part of the model's (d, p) that is not estimated
    y: Array
    Rv_inv: Array


@dataclass(frozen=True)
class NoisyModel:
    """The model above, in terms of the joint state.

    If the disturbance moves, s = (x, m) with m+ = A_d m, and m begins with d. The paper's A_d is I.
    """

    model: Model
    Q: Array
    Rv: Array
    A_d: Array
    ranges: Ranges

    def advance(self, s: Array, data: Data) -> Array:
        """s+ = (f(x, u, d), A_d m)."""
        x, m = s[..., : self.model.nx], s[..., self.model.nx :]
        d = join(m[..., : self.model.nd], data.known)
        return join(self.model.step(x, data.u, d), m.dot(self.A_d.T))

    def measure(self, s: Array, data: Data) -> Array:
        """y = h(x, u, d)."""
        x, m = s[..., : self.model.nx], s[..., self.model.nx :]
        return self.model.output(x, data.u, join(m[..., : self.model.nd], data.known))

    def opposed(self, s: Array, other: Array, data: Data) -> bool:
        """Whether some input moves the state in opposite directions at two joint states."""
        both, u = np.array([s, other]), np.array([data.u, data.u])

        def advance(u: Array) -> Array:
            return self.advance(for_each(u.shape[:-1], both), data._replace(u=u)) / self.ranges.size

        _, B = linearise(advance, u, Ranges(np.ones(len(data.u)), *self.model.u_bounds, 1e-9))
        return bool(np.any((B[0] * B[1]).sum(axis=0) < 0))

    @cached_property
    def Q_inv(self) -> Array:
        return inverse(self.Q)

    @cached_property
    def Rv_inv(self) -> Array:
        return inverse(self.Rv)


def motion(ramp: bool, periods: tuple[float, ...]) -> tuple[Array, Array]:
    """A_d for one disturbance that is a level, with a slope if `ramp`, plus sinusoids.

    Also T, which turns those parts into m by putting their sum, d, in place of the level.
    """
    angles = 2 * np.pi / np.array(periods)
    rotations = [[[c, s], [-s, c]] for c, s in zip(np.cos(angles), np.sin(angles), strict=True)]
    A = block_diag([[1.0, 1], [0, 1]] if ramp else [[1.0]], *rotations)
    T = np.eye(len(A))
    T[0, 1 + ramp :: 2] = 1
    return T @ A @ np.linalg.inv(T), T


# The MHE's problem -------------------------------------------------------------------------------


@dataclass(frozen=True)
class Window:
    """The MHE's problem (Section 8): over the joint states s(0..T) within their bounds, minimise

        V = sum_j (|w(j)|^2_{Qw^-1} + |w_d(j)|^2_{Qd^-1} + |v(j)|^2_{Rv^-1})
            + |s(0) - mean|^2_{P^-1}

    The paper's has no last term, the prior. `data` holds T samples, or T + 1 if y is known at the
    last state.
    """

    noisy: NoisyModel
    data: Data
    mean: Array
    P_inv: Array

    def noises(self, s: Array) -> tuple[Array, Array]:
        """w = s+ - (f(x, u, d), d) and v = y - h(x, u, d)."""
        sampled = s[: len(self.data.y)]
        w = s[1:] - self.noisy.advance(sampled, self.data)[: len(s) - 1]
        return w, self.data.y - self.noisy.measure(sampled, self.data)

    def cost(self, s: Array, w: Array, v: Array) -> float:
        process = squared(w, self.noisy.Q_inv).sum()
        measurement = np.einsum("ji,jik,jk", v, self.data.Rv_inv, v)
        return float(process + measurement + squared(s[0] - self.mean, self.P_inv))

    # What else `_solvers.gauss_newton` asks of its problem.

    def linearise(self, s: Array) -> tuple[Array, Array]:
        def both(s: Array) -> Array:
            return join(self.noisy.advance(s, self.data), self.noisy.measure(s, self.data))

        _, J = linearise(both, s[: len(self.data.y)], self.ranges)
        return J[:, : s.shape[1]], J[:, s.shape[1] :]

    @property
    def weights(self) -> tuple[Array, Array, Array]:
        return self.noisy.Q_inv, self.data.Rv_inv, self.P_inv

    @property
    def ranges(self) -> Ranges:
        return self.noisy.ranges


# The Kalman filter's equations -------------------------------------------------------------------


class Prior(NamedTuple):
    """What earlier data say of a joint state: its mean and covariance."""

    s: Array
    P: Array


def kalman_correction(noisy: NoisyModel, prior: Prior, data: Data, about: Array) -> Prior:
    """The prior corrected by y, with h linearised at the joint state `about`."""
    s, P = prior
    seen = data.Rv_inv.diagonal() > 0
    y, C = linearise(lambda s: noisy.measure(s, data), about, noisy.ranges)
    C, Rv = finite(C[seen]), noisy.Rv[seen][:, seen]
    innovation = (data.y - y)[seen] - C @ (s - about)
    L = P @ C.T @ inverse(C @ P @ C.T + Rv)
    I_LC = np.eye(s.size) - L @ C
    # Joseph's form keeps the covariance positive under rounding.
    return Prior(finite(s + L @ innovation), finite(I_LC @ P @ I_LC.T + L @ Rv @ L.T))


def kalman_prediction(noisy: NoisyModel, prior: Prior, data: Data, about: Array) -> Prior:
    """The prior one sample on, with f linearised at `about`."""
    s, A = linearise(lambda s: noisy.advance(s, data), about, noisy.ranges)
    P = finite(A @ prior.P @ A.T + noisy.Q)
    if not data.Rv_inv.diagonal().all():
        # Unmeasured, an unstable mode's variance would outgrow the precision of all the others.
        most = np.maximum(prior.P.diagonal(), (100 * noisy.ranges.size) ** 2)
        shrink = np.sqrt(most / np.maximum(P.diagonal(), most))
        P = P * shrink * shrink[:, None]
    return Prior(finite(s + A @ (prior.s - about)), P)


# The estimators ----------------------------------------------------------------------------------


class Memory(NamedTuple):
    """All that an estimator keeps of the past. The EKF's is its prior alone."""

    states: Array  # the estimates over the window, of which the last is for now
    data: Data | None
    prior: Prior | None  # of the first state


class Estimate(NamedTuple):
    """x now, d from the last sample to the end of the horizon (one row if constant), a status."""

    x: Array
    d: Array
    status: str


@dataclass(frozen=True)
class Description:
    """What the controller and the analysis need to know of an estimator."""

    noisy: NoisyModel
    P0: Array | None
    window: int | None  # the MHE's horizon, if that alone must determine the estimate
    periods: tuple[float, ...]
    fixed_d: Array  # the disturbance of a state-only estimator


class Estimator:
    """What the MHE and the EKF share: their arguments, and how they come back from bad data."""

    @quietly
    def __init__(self, model: Model, given: dict[str, Any], *, definite: bool) -> None:
        checks.as_instance("model", model, Model)
        self._given, nx, periods = given, model.nx, checks.as_periods(given["periods"])
        x0 = checks.as_within("x0", given["x0"], model.x_bounds)
        d0 = checks.as_within("d0", given["d0"], model.d_bounds)
        nd = 0 if given.get("state_only") else model.nd
        A_d, T = (
            np.kron(M, np.eye(nd)).astype(float) for M in motion(bool(given["ramp"]), periods)
        )
        if (given["ramp"] or periods) and not nd:
            raise ValueError("ramp and periods need disturbances to estimate; got none.")
        Q, Rv, P0, ranges, y_size = covariances(model, x0, d0, T, given, definite=definite)

        self.model, self.status = model, "ok"
        self._noisy, self._periods = NoisyModel(model, Q, Rv, A_d, ranges), periods
        self._s0, self._fixed_d = join(x0, d0[:nd], np.zeros(len(Q) - nx - nd)), d0[nd:]
        self._P0 = Q if P0 is None and not definite else P0
        self._memory = self._fresh(self._s0)
        self._gate = Gate.opened(given["wild"], y_size)

    @property
    def x(self) -> Array:
        """The estimate of the state now, from the data up to the last sample."""
        return self._memory.states[-1, : self.model.nx].copy()

    @property
    def d(self) -> Array:
        """The estimate of the disturbance that acts now."""
        return join(self._memory.states[-1, self.model.nx :][: self.model.nd], self._fixed_d)

    def d_forecast(self, samples: ArrayLike) -> Array:
        """The disturbance so many samples from now, as one row for each."""
        samples = checks.as_integers("samples", samples)
        first, last = samples.min(), samples.max()
        return self._forecast(self._memory.states[-1], first, last)[samples - first]

    @quietly
    def update(self, u: ArrayLike, y: ArrayLike, p: ArrayLike | None = None) -> None:
        """Take in u(k) and y(k), and move the estimate on to sample k + 1.

        NaN in `y` marks a missing measurement. A numerical failure shows in `.status`.
        """
        data, screened = self._data(u, y, p)
        memory, status = self._advance(self._memory, data)
        if screened.lost:
            status = "estimate far from the measurements"
        if status not in SOLVED:
            memory, status = self._recover(data, screened.lost, memory, status)
        self._memory, self._gate, self.status = memory, screened.gate, status

    def _recover(self, data: Data, lost: bool, failed: Memory, why: str) -> tuple[Memory, str]:
        """Blame the reading, if all was well until it came. Otherwise blame the estimate."""
        unread = data._replace(Rv_inv=0 * data.Rv_inv)
        if self.status in SOLVED and not lost:
            memory, status = self._advance(self._memory, unread)
            if status in SOLVED:
                return memory, f"{why}, so the reading was skipped"
        noisy, nx = self._noisy, self.model.nx
        seen, m = data.Rv_inv.diagonal() > 0, self._s0[nx:]

        def misfit(x: Array) -> Array:
            return (noisy.measure(join(x, m), data) - data.y)[..., seen]

        # The reading only places the new start. If no state fits it, it must not enter the prior.
        start = join(fit(misfit, self._s0[:nx], noisy.ranges[:nx]), m)
        memory, status = self._advance(self._fresh(start), unread)
        return (memory, f"{why}, so it was restarted") if status in SOLVED else (failed, why)

    def _fresh(self, s: Array) -> Memory:
        return Memory(s[None], None, None if self._P0 is None else Prior(s, self._P0))

    def _advance(self, memory: Memory, data: Data) -> tuple[Memory, str]:
        raise NotImplementedError

    def _correct(self, memory: Memory, data: Data) -> tuple[Array, str]:
        """The joint state now, given y(k) as well."""
        raise NotImplementedError

    def _data(self, u: Any, y: Any, p: Any) -> tuple[Data, Screened]:
        model, noisy = self.model, self._noisy
        u, y = checks.as_vector("u", u, model.nu), checks.as_vector("y", y, model.ny, allow=np.nan)
        data = Data(u, join(self._fixed_d, checks.as_measured(model, p)), y, noisy.Rv_inv)
        screened = self._gate.screen(y, noisy.measure(self._memory.states[-1], data))
        if (missing := np.isnan(y) | screened.gate.skipped).any():
            seen, Rv_inv = np.ix_(~missing, ~missing), np.zeros_like(noisy.Rv)
            Rv_inv[seen], y[missing] = inverse(noisy.Rv[seen]), 0
            data = data._replace(Rv_inv=Rv_inv)
        return data, screened

    def _forecast(self, s: Array, first: int, last: int) -> Array:
        A_d = self._noisy.A_d
        rows = [np.linalg.matrix_power(A_d, first) @ s[self.model.nx :]]
        for _ in range(first, last):
            rows.append(A_d.dot(rows[-1]))
        d = join(np.array(rows)[:, : self.model.nd], self._fixed_d)
        return np.clip(d, *self.model.d_bounds)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "horizon" and hasattr(self, "_gate") and name in (*self._given, "model"):
            checks.warn(f"Assigning {name} does not change a running estimator. Build a new one.")
        else:
            super().__setattr__(name, value)

    def __str__(self) -> str:
        return as_call(type(self), ["model"], self._given)


SOLVED = ("ok", "not converged")  # with these statuses, there is an estimate that fits the data


class MHE(Estimator):
    """The moving horizon estimator: it solves the problem of `Window` at each sample.

    Parameters
    ----------
    model : Model
    x0, d0 : (nx,) and (nd,) arrays
        The first estimates. `d0` is 0 by default.
    horizon : int
        The number of samples T to which the window grows.
    Qw, Qd, Rv : scalar, diagonal or matrix, optional
        Positive definite covariances. By default each deviation is 0.1% of its variable's size.
    P0 : scalar, diagonal or matrix, optional
        The covariance of (x0, d0). With it, data that leave the window live on in an arrival cost,
        and on a linear model the MHE is the Kalman filter. With None it is the paper's.
    state_only : bool
        Hold d at `d0`, as the paper's tracking MPC does. The loop is then not offset-free.
    ramp, periods : bool, and a list of numbers of samples
        Each disturbance also has a slope, and a sinusoid of each period. `Qd` and the d block of
        `P0` apply to each added state, unless they list them all: levels, slopes, then two for
        each period.
    wild : scalar or (ny,) array, optional
        Skip a lone reading that misses its prediction by this much, beyond five times the usual
        miss. If the next one does so too, it is a real step, and is followed.
    """

    def __init__(
        self,
        model: Model,
        *,
        x0: ArrayLike,
        horizon: int,
        d0: ArrayLike | None = None,
        Qw: ArrayLike | None = None,
        Qd: ArrayLike | None = None,
        Rv: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        state_only: bool = False,
        ramp: bool = False,
        periods: ArrayLike = (),
        wild: ArrayLike | None = None,
    ) -> None:
        self.horizon = checks.as_count("horizon", horizon)
        super().__init__(model, checks.arguments(locals(), "model"), definite=True)

    def _advance(self, memory: Memory, data: Data) -> tuple[Memory, str]:
        noisy, (s, past, prior) = self._noisy, memory
        past = _appended(past, data)
        predicted = noisy.advance(s[-1], data)
        s = np.vstack([s, noisy.ranges.clip(np.where(np.isfinite(predicted), predicted, s[-1]))])
        lost = ""
        while len(past.y) > self.horizon:
            if prior is not None:  # the arrival cost: a Kalman step on the sample that leaves
                leaving = Data(*[a[0] for a in past])
                try:
                    prior = kalman_correction(noisy, prior, leaving, s[0])
                    prior = kalman_prediction(noisy, prior, leaving, s[0])
                except Failure as failure:
                    prior, lost = Prior(s[1], prior.P + noisy.Q), str(failure)
            past, s = Data(*[a[1:] for a in past]), s[1:]
        s, status = self._solve(past, s, prior)
        return Memory(s, past, prior), lost or status

    def _correct(self, memory: Memory, data: Data) -> tuple[Array, str]:
        s, status = self._solve(_appended(memory.data, data), memory.states, memory.prior)
        return s[-1], status

    def _solve(self, data: Data, s: Array, prior: Prior | None) -> tuple[Array, str]:
        if prior is not None:
            try:
                return gauss_newton(Window(self._noisy, data, prior.s, inverse(prior.P)), s)
            except Failure as failure:
                return s, str(failure)
        # A short window leaves s undetermined. A faint pull selects the solution nearest to the
        # warm start, and leaves no offset, since it moves with the warm start.
        window = Window(self._noisy, data, s[0], PULL * self._noisy.Q_inv)
        before, (s, status) = s[-1], gauss_newton(window, s)
        # Under a thrust (u + d)^2, two values of d fit equally well, and one reverses the input.
        # After a leap to that one, try again from d0.
        nx = self.model.nx
        if not np.any(np.abs(s[-1] - before)[nx:] > 1e-2 * self._noisy.ranges.size[nx:]):
            return s, status
        home, last = join(s[:, :nx], self._s0[nx:]), Data(*[a[-1] for a in data])
        if self._noisy.opposed(s[-1], home[-1], last):
            other = gauss_newton(window, home)
            V, V_other = (window.cost(z, *window.noises(z)) for z in (s, other[0]))
            if V_other < 1.001 * V + 1e-6 and self._noisy.opposed(s[-1], other[0][-1], last):
                return other
        return s, status


def _appended(past: Data | None, data: Data) -> Data:
    if past is None:
        return Data(*[new[None] for new in data])
    return Data(*[np.concatenate([a, b[None]]) for a, b in zip(past, data, strict=True)])


class EKF(Estimator):
    """The extended Kalman filter on the joint state. Its estimates are clipped to their bounds.

    The arguments are those of `MHE`, but `Qw`, `Qd` and `P0` may be semidefinite, and `P0` is
    diag(Qw, Qd) by default.
    """

    def __init__(
        self,
        model: Model,
        *,
        x0: ArrayLike,
        d0: ArrayLike | None = None,
        Qw: ArrayLike | None = None,
        Qd: ArrayLike | None = None,
        Rv: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        ramp: bool = False,
        periods: ArrayLike = (),
        wild: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, checks.arguments(locals(), "model"), definite=False)

    def _advance(self, memory: Memory, data: Data) -> tuple[Memory, str]:
        clip = self._noisy.ranges.clip
        try:
            prior = self._corrected(memory, data)
            prior = kalman_prediction(self._noisy, prior, data, about=clip(prior.s))
        except Failure as failure:
            return memory, str(failure)
        return Memory(clip(prior.s)[None], None, prior), "ok"

    def _correct(self, memory: Memory, data: Data) -> tuple[Array, str]:
        try:
            return self._noisy.ranges.clip(self._corrected(memory, data).s), "ok"
        except Failure as failure:
            return memory.states[-1], str(failure)

    def _corrected(self, memory: Memory, data: Data) -> Prior:
        """The filter's own mean of x may pass its bounds, where the model goes on linearly.

        Clipping it would hide from the innovations how wrong d is. But d is clipped, and while it
        is, its slope and sinusoids are not corrected, or they would wind up.
        """
        assert memory.prior is not None
        s, P = kalman_correction(self._noisy, memory.prior, data, about=memory.states[-1])
        nx, nd = self.model.nx, self.model.nd
        d = np.clip(s[nx : nx + nd], *self.model.d_bounds)
        stuck = np.resize(d != s[nx : nx + nd], s.size - nx - nd)
        rest = np.where(stuck, memory.prior.s[nx + nd :], s[nx + nd :])
        return Prior(join(s[:nx], d, rest), P)


# What the controller asks of any estimator, ours or the user's -----------------------------------


def estimate(estimator: Any, model: Model, N: int, now: tuple[Any, ...] | None) -> Estimate:
    """The estimate and its forecast. `now` is (u, y, p) if this sample's y is to be used."""
    if not isinstance(estimator, Estimator):
        x, d = checks.as_floats("estimator.x", estimator.x), estimator.d
        rows = N + 2 if hasattr(estimator, "d_forecast") else 1
        d = estimator.d_forecast(np.arange(-1, N + 1)) if rows > 1 else d
        return Estimate(x.reshape(model.nx), checks.as_forecast(d, rows, model.nd), "ok")
    s, status = estimator._memory.states[-1], estimator.status
    if now is not None:
        s, corrected = estimator._correct(estimator._memory, estimator._data(*now)[0])
        status = status if corrected == "ok" else corrected
    if len(s) > model.nx + model.nd:
        return Estimate(s[: model.nx], estimator._forecast(s, -1, N), status)
    return Estimate(s[: model.nx], join(s[model.nx :], estimator._fixed_d)[None], status)


def describe(estimator: Any) -> Description | None:
    """None for an estimator of the user's own."""
    if not isinstance(estimator, Estimator):
        return None
    window = estimator.horizon if isinstance(estimator, MHE) and estimator._P0 is None else None
    return Description(
        estimator._noisy, estimator._P0, window, estimator._periods, estimator._fixed_d
    )


def sensor_alerts(estimator: Any) -> list[str]:
    return estimator._gate.alerts(estimator.model) if isinstance(estimator, Estimator) else []
