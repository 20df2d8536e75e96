"""Estimates of the state and the disturbance from past data (Section 2.2.3).

Both estimators explain the data by the noisy model

    x+ = f(x, u, d) + w,        d+ = d + w_d,        y = h(x, u, d) + v

where w, w_d and v have covariances Qw, Qd and Rv. In the code s = (x, d) is the joint state, and
w stands for (w, w_d), with covariance Q = diag(Qw, Qd).

In order: that model; the MHE's problem (`Window`) and the MHE; the Kalman filter's equations and
the EKF. After those comes what we add: how both take in data, and come back from bad data.
"""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_are

import _checks as checks
import _tuning as tuning
from _numerics import (
    Array,
    Failure,
    Mask,
    Ranges,
    ScaleHints,
    StateSpace,
    broadcast_to_batch,
    finite,
    inverse,
    inverse_root,
    jacobian,
    jacobian_noise,
    join,
    linearise,
    quietly,
    radius,
)
from _running import Estimate, InnovationGate, Screened
from _solvers import chain_cost, fit, gauss_newton
from _tuning import EstimatorSettings, SteadyFilter
from plants import DisturbanceDynamics, Model, delayed_inputs

__all__ = ["EKF", "MHE"]


# The noisy model =================================================================================


class Data(NamedTuple):
    """One sample, or a stack of them. A missing measurement is 0 in `y`, and has no weight."""

    u: Array
    known: Array  # what the model's d needs beside the estimate: p, and a d that is held fixed
    y: Array
    seen: Mask  # which entries of y are not missing
    Rv_inv_root: Array  # L with LL' = Rv^-1, for those entries

    def at(self, samples: int | slice) -> Data:
        return Data._make(field[samples] for field in self)

    def repeated(self, count: int) -> Data:
        """One sample, as a stack of so many."""
        return Data._make(field[None].repeat(count, axis=0) for field in self)


@dataclass(frozen=True)
class NoisyModel:
    """The model above, in terms of the joint state s.

    In general s = (x, m), where m+ = A_d m and m begins with d. In the paper m = d and A_d = I;
    `plants.DisturbanceDynamics` has the others.
    """

    model: Model
    A_d: Array
    Q: Array
    Rv: Array
    ranges: Ranges  # of s
    u_ranges: Ranges

    def advance(self, s: Array, u: Array, known: Array) -> Array:
        """s+ = (f(x, u, d), A_d m), but for the noise w."""
        x, m = s[..., : self.model.nx], s[..., self.model.nx :]
        d = join(m[..., : self.model.nd], known)
        return join(self.model.step(x, u, d), m.dot(self.A_d.T))

    def measure(self, s: Array, u: Array, known: Array) -> Array:
        """y = h(x, u, d), but for the noise v."""
        x, m = s[..., : self.model.nx], s[..., self.model.nx :]
        d = join(m[..., : self.model.nd], known)
        return self.model.output(x, u, d)

    @cached_property
    def Q_inv_root(self) -> Array:
        return inverse_root(self.Q)

    @cached_property
    def Rv_inv_root(self) -> Array:
        return inverse_root(self.Rv)

    def joint_state(self, x: Array, d: Array) -> Array:
        """s for a constant d, which has no slope and no sinusoid."""
        return join(x, d, np.zeros(len(self.A_d) - d.size))

    def data(self, u: Array, known: Array, y: Array) -> Data:
        """One sample, from a y that has NaN where a measurement is missing."""
        seen = ~np.isnan(y)
        if seen.all():
            return Data(u, known, y, seen, self.Rv_inv_root)
        both_seen = np.ix_(seen, seen)
        Rv_inv_root = np.zeros_like(self.Rv)
        Rv_inv_root[both_seen] = inverse_root(self.Rv[both_seen])
        return Data(u, known, np.where(seen, y, 0), seen, Rv_inv_root)

    def linearised(self, x: Array, u: Array, d: Array) -> StateSpace:
        """s+ = A s + B u and y = C s + D u, about a constant d (followed by p)."""
        d, known = np.split(d, [min(self.model.nd, len(self.A_d))])
        s = self.joint_state(x, d)
        n = s.size

        def equations(su: Array) -> Array:
            s, u = su[..., :n], su[..., n:]
            return join(self.advance(s, u, known), self.measure(s, u, known))

        ranges = self.ranges.followed_by(self.u_ranges)
        J = jacobian(equations, join(s, u), ranges)
        J[np.abs(J) < jacobian_noise(J, ranges.scale_at(join(s, u)), ranges.precision)] = 0
        return StateSpace(A=J[:n, :n], B=J[:n, n:], C=J[n:, :n], D=J[n:, n:])


class Prior(NamedTuple):
    """What earlier data say of a joint state: its mean and its covariance."""

    s: Array
    P: Array


class Past(NamedTuple):
    """All that an estimator keeps of the past."""

    states: Array  # the estimates over the window, of which the last is for now. The EKF has one.
    data: Data | None  # the window's. The EKF has none.
    prior: Prior | None  # of the first state. The paper's MHE has none.


# The moving horizon estimator (Section 8) ========================================================


@dataclass(frozen=True)
class Window:
    """The MHE's problem: over the joint states s(0..T) within their bounds, minimise

        V = sum_j |w(j)|^2_{Q^-1}  +  sum_j |v(j)|^2_{Rv^-1}  +  |s(0) - mean|^2_{P^-1}

    The paper's has no last term, the prior. Each term is the squared length of one of the three
    kinds of error below. The solver sums and differentiates those, so to change V, change them.

    `data` holds T samples, or T + 1 if y is known at the last state.
    """

    noisy: NoisyModel
    data: Data
    mean: Array
    P_inv_root: Array

    def process_residuals(self, s: Array, s_next: Array) -> Array:
        """For the states s(0..T-1) and s(1..T)."""
        T = s.shape[-2]
        w = s_next - self.noisy.advance(s, self.data.u[..., :T, :], self.data.known[:T])
        return w @ self.noisy.Q_inv_root

    def measurement_residuals(self, s: Array) -> Array:
        """For the states that have data. Each has its own weight, as any y may be missing."""
        v = self.data.y - self.noisy.measure(s, self.data.u, self.data.known)
        return np.einsum("...i,...ij->...j", v, self.data.Rv_inv_root)

    def prior_residuals(self, s_first: Array) -> Array:
        return (s_first - self.mean) @ self.P_inv_root

    # What else `_solvers.gauss_newton` asks of its problem.

    @property
    def measured(self) -> int:
        return len(self.data.y)

    @property
    def ranges(self) -> Ranges:
        return self.noisy.ranges


FAINT_PRIOR = 1e-13  # the weight, relative to Q^-1, that stands in for a prior when there is none
DECIDING_PRIOR = 1e-10  # the same if it must decide among exact fits, and so outweigh rounding


class _MovingHorizon(NamedTuple):
    """The MHE's recursion. `m0` is the disturbance's state at the start."""

    noisy: NoisyModel
    T: int
    m0: Array

    def advance(self, past: Past, new: Data) -> tuple[Past, str]:
        """Slide the window on by the `new` sample, and solve its problem."""
        data = _appended(past.data, new)
        predicted = self.noisy.advance(past.states[-1], new.u, new.known)
        predicted = np.where(np.isfinite(predicted), predicted, past.states[-1])
        warm_start = np.vstack([past.states, self.noisy.ranges.clip(predicted)])

        prior, prior_failure = past.prior, ""
        while len(data.y) > self.T:
            if prior is not None:  # the arrival cost: a Kalman step on the sample that leaves
                try:
                    prior = kalman_correction(self.noisy, prior, data.at(0), about=warm_start[0])
                    prior = kalman_prediction(self.noisy, prior, data.at(0), about=warm_start[0])
                except Failure as failure:
                    prior = Prior(warm_start[1], prior.P + self.noisy.Q)
                    prior_failure = str(failure)
            data = data.at(slice(1, None))
            warm_start = warm_start[1:]

        states, status = self.solve(data, prior, warm_start)
        return Past(states, data, prior), prior_failure or status

    def correct(self, past: Past, new: Data) -> tuple[Array, str]:
        """The joint state now, given this sample's y as well."""
        states, status = self.solve(_appended(past.data, new), past.prior, past.states)
        return states[-1], status

    def solve(self, data: Data, prior: Prior | None, warm_start: Array) -> tuple[Array, str]:
        """The states that solve the window's problem, and a status.

        This is least squares, but not by SciPy's `least_squares`: the normal equations are banded,
        and on the CSTR's window of 150 samples a dense solver is over 14 times slower.
        """
        if prior is not None:
            try:
                window = Window(self.noisy, data, prior.s, inverse_root(prior.P))
            except Failure as failure:
                return warm_start, str(failure)
            return gauss_newton(window, warm_start)

        # A short window leaves s undetermined. A faint prior selects the solution nearest to the
        # warm start, and leaves no offset, since it moves with the warm start.
        too_few_readings = data.seen.sum() < warm_start.shape[1]
        weight = DECIDING_PRIOR if too_few_readings else FAINT_PRIOR
        faint = np.sqrt(weight) * self.noisy.Q_inv_root
        window = Window(self.noisy, data, warm_start[0], faint)
        states, status = gauss_newton(window, warm_start)
        return _solution_before_a_mirror(window, warm_start, states, self.m0) or (states, status)


def _appended(data: Data | None, new: Data) -> Data:
    if data is None:
        return new.repeated(1)
    return Data._make(np.concatenate([old, [last]]) for old, last in zip(data, new, strict=True))


# The Kalman filter ===============================================================================

UNMEASURED_SPREAD = 100  # in sizes. A deviation grows no further while readings are missing.


def kalman_gain(P: Array, C: Array, Rv: Array) -> Array:
    """L, for a state of covariance P and a measurement y = C s + v."""
    return P @ C.T @ inverse(C @ P @ C.T + Rv)


def corrected_covariance(P: Array, L: Array, C: Array, Rv: Array) -> Array:
    """Joseph's form, which holds for any gain L, and stays positive under rounding."""
    I_LC = np.eye(len(P)) - L @ C
    return I_LC @ P @ I_LC.T + L @ Rv @ L.T


def kalman_correction(noisy: NoisyModel, prior: Prior, data: Data, about: Array) -> Prior:
    """The prior corrected by y, with h linearised at the joint state `about`."""
    s, P = prior
    y, C = linearise(lambda s: noisy.measure(s, data.u, data.known), about, noisy.ranges)
    C = finite(C[data.seen])
    Rv = noisy.Rv[data.seen][:, data.seen]

    innovation = (data.y - y)[data.seen] - C @ (s - about)
    L = kalman_gain(P, C, Rv)
    return Prior(finite(s + L @ innovation), finite(corrected_covariance(P, L, C, Rv)))


def kalman_prediction(noisy: NoisyModel, prior: Prior, data: Data, about: Array) -> Prior:
    """The prior one sample on, with f linearised at the joint state `about`."""
    s_next, A = linearise(lambda s: noisy.advance(s, data.u, data.known), about, noisy.ranges)
    s = finite(s_next + A @ (prior.s - about))
    P = finite(A @ prior.P @ A.T + noisy.Q)

    if not data.seen.all():
        # Unmeasured, an unstable mode's variance would outgrow the precision of all the others.
        most = np.maximum(prior.P.diagonal(), (UNMEASURED_SPREAD * noisy.ranges.scale) ** 2)
        shrink = np.sqrt(most / np.maximum(P.diagonal(), most))
        P = P * shrink * shrink[:, None]
    return Prior(s, P)


class _ExtendedKalman(NamedTuple):
    """The EKF's recursion: correct by y(k), then predict sample k + 1."""

    noisy: NoisyModel

    def advance(self, past: Past, new: Data) -> tuple[Past, str]:
        clip = self.noisy.ranges.clip
        try:
            corrected = self.corrected(past, new)
            predicted = kalman_prediction(self.noisy, corrected, new, about=clip(corrected.s))
        except Failure as failure:
            return past, str(failure)
        return Past(clip(predicted.s)[None], None, predicted), "ok"

    def correct(self, past: Past, new: Data) -> tuple[Array, str]:
        """The joint state now, given this sample's y as well."""
        try:
            return self.noisy.ranges.clip(self.corrected(past, new).s), "ok"
        except Failure as failure:
            return past.states[-1], str(failure)

    def corrected(self, past: Past, new: Data) -> Prior:
        """The Kalman correction, with d kept within its bounds.

        The filter's own mean of x may pass its bounds: clipping it would hide from the innovations
        how wrong d is. While d is clipped, its slope and sinusoids keep the values that they had
        before the correction, or they would wind up.
        """
        assert past.prior is not None
        model = self.noisy.model
        s, P = kalman_correction(self.noisy, past.prior, new, about=past.states[-1])
        end_of_d = model.nx + model.nd
        x, d, other_parts = s[: model.nx], s[model.nx : end_of_d], s[end_of_d:]

        d_within = np.clip(d, *model.d_bounds)
        clipped = np.resize(d_within != d, other_parts.size)
        other_parts = np.where(clipped, past.prior.s[end_of_d:], other_parts)
        return Prior(join(x, d_within, other_parts), P)


SETTLED = 1e-6  # the share by which a steady covariance may still change in a step
MARGINAL = 1e-9  # a steady filter may keep a pole on the unit circle, to within this


def steady_kalman(joint: StateSpace, Q: Array, Rv: Array) -> SteadyFilter:
    """What the filter settles into on a linear model.

    SciPy's Riccati solution is only the first guess. The filter's own steps then confirm it, or
    correct it, as SciPy can be wrong in silence.
    """
    A, C = joint.A, joint.C
    try:
        P = solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, (Rv + Rv.T) / 2)
        for _ in range(1000):
            L = kalman_gain(P, C, Rv)
            P_next = A @ corrected_covariance(P, L, C, Rv) @ A.T + Q
            if np.abs(P_next - P).max() <= SETTLED * np.abs(P).max():
                break
            P = P_next
        if radius(A - A @ L @ C) < 1 + MARGINAL:
            return SteadyFilter(P, L)
    except (ValueError, np.linalg.LinAlgError):
        pass
    raise Failure("the Kalman filter has no steady gain")


# The estimators, as the user meets them ==========================================================

USABLE = ("ok", "not converged")  # with these statuses, there is an estimate that fits the data


class Estimator:
    """What the MHE and the EKF share: their arguments, and how they come back from bad data.

    `definite` is true for the MHE: its covariances must be positive definite, and without P0 it
    has no prior. The EKF's may be semidefinite, and its P0 is Q by default.
    """

    @quietly
    def __init__(self, model: Model, settings: EstimatorSettings, *, definite: bool) -> None:
        checks.as_instance("model", model, Model)
        x0 = checks.as_within("x0", settings.x0, model.x_bounds)
        d0 = checks.as_within("d0", settings.d0, model.d_bounds)
        estimated = 0 if settings.state_only else model.nd
        motion = DisturbanceDynamics.of(
            estimated, bool(settings.ramp), checks.as_periods(settings.periods)
        )
        if (settings.ramp or motion.periods) and not estimated:
            raise ValueError("ramp and periods need disturbances to estimate; got none.")
        noise = tuning.covariances(model, x0, d0, motion, settings, definite=definite)

        self.model = model
        self.status = "ok"
        sizes = noise.sizes
        self._noisy = NoisyModel(model, motion.A_d, noise.Q, noise.Rv, sizes.s, sizes.u)
        self._periods = motion.periods
        self._s0 = self._noisy.joint_state(x0, d0[:estimated])
        self._fixed_d = d0[estimated:]
        self._P0 = noise.Q if noise.P0 is None and not definite else noise.P0
        self._past = self._starting_at(self._s0)
        self._gate = InnovationGate.opened(settings.wild, self._with_noise(sizes.y))
        self._hints: ScaleHints | None = sizes.hints  # kept until the first input is known
        self._settings = deepcopy(settings)

    @property
    def x(self) -> Array:
        """The estimate of the state now, from the data up to the last sample."""
        return self._past.states[-1, : self.model.nx].copy()

    @property
    def d(self) -> Array:
        """The estimate of the disturbance that acts now."""
        m = self._past.states[-1, self.model.nx :]
        return join(m[: self.model.nd], self._fixed_d)

    def d_forecast(self, samples: ArrayLike) -> Array:
        """The disturbance so many `samples` from now, as one row for each."""
        samples = checks.as_integers("samples", samples)
        first = int(samples.min())
        return self._forecast(self._past.states[-1], first, int(samples.max()))[samples - first]

    @quietly
    def update(self, u: ArrayLike, y: ArrayLike, p: ArrayLike | None = None) -> None:
        """Take in u(k), y(k) and any measured disturbances `p`, and move on to sample k + 1.

        NaN in `y` marks a missing measurement. A numerical failure shows in `.status`.
        """
        data, screened = self._screened(u, y, p)
        self._fit_ranges_to(data.u)
        past, status = self._recursion().advance(self._past, data)
        if screened.lost:
            status = "estimate far from the measurements"
        if status not in USABLE:
            past, status = self._recovered(data, status, screened.lost) or (past, status)
        self._past, self.status = past, status
        self._gate = screened.gate._replace(ranges=self._gate.ranges)

    def _recursion(self) -> _MovingHorizon | _ExtendedKalman:
        raise NotImplementedError

    def _fit_ranges_to(self, u: Array) -> None:
        """Ranges are first taken in the middle of `u_bounds`. The real inputs may correct that.

        Without bounds, the sizes are taken again at the first input. And an input beyond its
        bounds, as in manual operation, widens those of the states in which it then waits.
        """
        model, noisy = self.model, self._noisy
        if self._hints is not None and not np.isfinite(model.u_bounds).all():
            sizes = tuning.estimator_scales(model, self.x, u, self.d, len(noisy.A_d), self._hints)
            noisy = self._noisy = replace(noisy, ranges=sizes.s, u_ranges=sizes.u)
            self._gate = self._gate._replace(ranges=self._with_noise(sizes.y))
        self._hints = None

        waiting = delayed_inputs(model)
        if waiting:
            s = self._past.states[-1].copy()
            s[model.nx - len(waiting) : model.nx] = u[waiting]
            low = np.minimum(noisy.ranges.low, np.minimum(s, self._past.states[-1]))
            high = np.maximum(noisy.ranges.high, np.maximum(s, self._past.states[-1]))
            self._noisy = replace(noisy, ranges=replace(noisy.ranges, low=low, high=high))

    def _with_noise(self, y_ranges: Ranges) -> Ranges:
        return replace(y_ranges, scale=y_ranges.scale + np.sqrt(self._noisy.Rv.diagonal()))

    def _starting_at(self, s: Array) -> Past:
        return Past(s[None], None, None if self._P0 is None else Prior(s, self._P0))

    def _screened(self, u: ArrayLike, y: ArrayLike, p: ArrayLike | None) -> tuple[Data, Screened]:
        """One sample's data, checked, and without the readings that the gate holds back."""
        u = checks.as_vector("u", u, self.model.nu)
        y = checks.as_vector("y", y, self.model.ny, allow=np.nan)
        known = join(self._fixed_d, checks.as_measured(p, self.model.p0))
        screened = self._gate.screen(y, self._noisy.measure(self._past.states[-1], u, known))
        return self._noisy.data(u, known, screened.y), screened

    def _recovered(self, data: Data, why: str, lost: bool) -> tuple[Past, str] | None:
        """After a failed update, the past to go on with and a status; None if all fails.

        If all was well until this reading came, it is blamed and skipped. Otherwise the estimator
        starts again. So it does if it is `lost`: two readings in a row lie absurdly far from it.
        """
        noisy = self._noisy
        recursion = self._recursion()
        unread = noisy.data(data.u, data.known, np.full_like(data.y, np.nan))
        if self.status in USABLE and not lost:
            past, status = recursion.advance(self._past, unread)
            if status in USABLE:
                return past, f"{why}, so the reading was skipped"

        x0, m0 = np.split(self._s0, [self.model.nx])

        def misfit(x: Array) -> Array:
            return (noisy.measure(join(x, m0), data.u, data.known) - data.y)[..., data.seen]

        # Start from a state that fits the reading. The reading itself is left out of the update,
        # since it may be one that no state fits.
        x = fit(misfit, x0, noisy.ranges[: x0.size])
        past, status = recursion.advance(self._starting_at(join(x, m0)), unread)
        return (past, f"{why}, so it was restarted") if status in USABLE else None

    def _forecast(self, s: Array, first: int, last: int) -> Array:
        """d from `first` to `last` samples after the joint state s."""
        A_d = self._noisy.A_d
        m = [np.linalg.matrix_power(A_d, first) @ s[self.model.nx :]]
        for _ in range(first, last):
            m.append(A_d.dot(m[-1]))
        d = join(np.array(m)[:, : self.model.nd], self._fixed_d)
        return np.clip(d, *self.model.d_bounds)

    def __setattr__(self, name: str, value: object) -> None:
        fixed = name == "model" or (name != "horizon" and name in EstimatorSettings.names())
        if fixed and hasattr(self, "_settings"):
            checks.warn(f"Assigning {name} does not change a running estimator. Build a new one.")
        else:
            super().__setattr__(name, value)

    def __str__(self) -> str:
        return tuning.as_call(type(self), ["model"], self._settings)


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
        Positive definite covariances. By default d and y deviate by 0.1% of their sizes, and x by
        a twentieth of that in each sample.
    P0 : scalar, diagonal or matrix, optional
        The covariance of (x0, d0). With it, data that leave the window live on in an arrival cost,
        and on a linear model the MHE is the Kalman filter. With None it is the paper's.
    state_only : bool
        Hold d at `d0`, as the paper's tracking MPC does. The loop is then not offset-free.
    ramp, periods : bool, and a list of numbers of samples
        Each disturbance also has a slope, and a sinusoid of each period. `Qd` and the d block of
        `P0` apply to each added state, unless they list them all: the constants, the slopes, then
        two for each period.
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
        settings = EstimatorSettings(
            x0, d0, Qw, Qd, Rv, P0, ramp, periods, wild, horizon, state_only
        )
        super().__init__(model, settings, definite=True)

    def _recursion(self) -> _MovingHorizon:
        return _MovingHorizon(self._noisy, self.horizon, self._s0[self.model.nx :])


class EKF(Estimator):
    """The extended Kalman filter on the joint state. Its estimates are clipped to their bounds.

    `model`, `x0`, `d0`, `Rv`, `ramp`, `periods` and `wild` are as for `MHE`. So are `Qw`, `Qd` and
    `P0`, but they may be semidefinite, and `P0` is diag(Qw, Qd) by default.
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
        settings = EstimatorSettings(x0, d0, Qw, Qd, Rv, P0, ramp, periods, wild)
        super().__init__(model, settings, definite=False)

    def _recursion(self) -> _ExtendedKalman:
        return _ExtendedKalman(self._noisy)


# A mirror solution of the MHE ====================================================================

LEAP = 1e-2  # a change in d of this share of its size, in one sample, may be one to a mirror
AS_GOOD = 1e-3  # a cost within this share of another fits the data as well
NO_COST = 1e-6  # so does one within this of it: a thousandth of one deviation of noise


def _solution_before_a_mirror(
    window: Window, warm_start: Array, states: Array, m0: Array
) -> tuple[Array, str] | None:
    """If `states` are a mirror solution, the one that they mirror, and its status. Otherwise None.

    Under a thrust (u + d)^2, two values of d fit the data equally well, and with one of them the
    input acts in reverse. Without a prior, one false reading can throw the MHE there for good. So
    after a leap in d that reverses an input, the problem is solved again from the first d, `m0`.
    """
    noisy, nx = window.noisy, window.noisy.model.nx
    leap = np.abs(states[-1] - warm_start[-1]) / noisy.ranges.scale
    if not np.any(leap[nx:] > LEAP):
        return None
    with_first_d = join(states[:, :nx], m0)
    if not _an_input_reverses(window, states[-1], with_first_d[-1]):
        return None

    other, status = gauss_newton(window, with_first_d)
    fits_as_well = chain_cost(window, other) < (1 + AS_GOOD) * chain_cost(window, states) + NO_COST
    if fits_as_well and _an_input_reverses(window, states[-1], other[-1]):
        return other, status
    return None


def _an_input_reverses(window: Window, s: Array, other: Array) -> bool:
    """Whether some input moves the state in opposite directions at these two joint states."""
    noisy = window.noisy
    last = window.data.at(-1)

    def effect_at(s: Array) -> Array:
        def advance(u: Array) -> Array:
            return (
                noisy.advance(broadcast_to_batch(u.shape[:-1], s), u, last.known)
                / noisy.ranges.scale
            )

        return jacobian(advance, last.u, noisy.u_ranges)

    return bool(np.any((effect_at(s) * effect_at(other)).sum(axis=0) < 0))


# What the controller and the analysis ask of any estimator, ours or the user's ===================


class AnyEstimator(Protocol):
    """The user's own may be any object with these. It may have `d_forecast` too."""

    @property
    def x(self) -> ArrayLike: ...
    @property
    def d(self) -> ArrayLike: ...
    @property
    def update(self) -> checks.Equations:
        """A function of (u, y), or of (u, y, p) if the model has measured disturbances."""


class Reading(NamedTuple):
    """This sample's y, for `current_measurement=True`, with a u and a p at which to evaluate h."""

    u: Array
    y: ArrayLike
    p: Array


def estimate(estimator: AnyEstimator, model: Model, N: int, now: Reading | None) -> Estimate:
    """The estimate, with its forecast over a horizon N. It changes nothing in the estimator."""
    if not isinstance(estimator, Estimator):
        return _users_estimate(estimator, model, N)

    s, status = estimator._past.states[-1], estimator.status
    if now is not None:
        data, _ = estimator._screened(now.u, now.y, now.p)
        s, correction_status = estimator._recursion().correct(estimator._past, data)
        if correction_status != "ok":
            status = correction_status

    x, m = s[: model.nx], s[model.nx :]
    if m.size > model.nd:  # the disturbance moves
        return Estimate(x, estimator._forecast(s, -1, N), status)
    return Estimate(x, join(m, estimator._fixed_d)[None], status)


def _users_estimate(estimator: AnyEstimator, model: Model, N: int) -> Estimate:
    x = checks.as_floats("estimator.x", estimator.x).reshape(model.nx)
    if not hasattr(estimator, "d_forecast"):
        return Estimate(x, checks.as_forecast("estimator.d", estimator.d, 1, model.nd))
    forecast = estimator.d_forecast(np.arange(-1, N + 1))
    name = "What estimator.d_forecast returns"
    return Estimate(x, checks.as_forecast(name, forecast, N + 2, model.nd))


@dataclass(frozen=True)
class Description:
    """An MHE or an EKF, as far as the controller's checks and the analysis need to know it."""

    noisy: NoisyModel
    P0: Array | None
    window: int | None  # the horizon of an MHE without a prior; None for any other estimator
    periods: tuple[float, ...]
    fixed_d: Array  # the disturbance of a state-only estimator


def describe(estimator: AnyEstimator) -> Description | None:
    """None for an estimator of the user's own."""
    if not isinstance(estimator, Estimator):
        return None
    window = estimator.horizon if isinstance(estimator, MHE) and estimator._P0 is None else None
    return Description(
        estimator._noisy, estimator._P0, window, estimator._periods, estimator._fixed_d
    )


def joint_model(
    model: Model, settings: EstimatorSettings, x: Array, u: Array, d: Array
) -> StateSpace:
    """The noisy model of an EKF with these settings, linearised at a point."""
    estimator = Estimator(model, settings, definite=False)
    tell_first_input(estimator, u)
    return estimator._noisy.linearised(x, u, d)


def tell_first_input(estimator: AnyEstimator, u: Array) -> None:
    """So that the analysis has the right sizes even before the first update."""
    if isinstance(estimator, Estimator):
        estimator._fit_ranges_to(u)


def stated_noise(estimator: AnyEstimator, ny: int) -> Array:
    """Each sensor's deviation, as `wild` states it. Rv will not do: it is often only a weight."""
    return estimator._gate.noise if isinstance(estimator, Estimator) else np.zeros(ny)


def sensor_alerts(estimator: AnyEstimator) -> list[str]:
    return estimator._gate.alerts(estimator.model) if isinstance(estimator, Estimator) else []
