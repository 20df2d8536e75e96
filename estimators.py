"""Estimation of the state x and the integrating disturbance d from past data (Section 2.2.3).

The moving horizon estimator (MHE) and the extended Kalman filter (EKF) both use the noisy model

    x+ = f(x, u, d) + w,        d+ = d + w_d,        y = h(x, u, d) + v

where w, w_d and v have covariances Qw, Qd and Rv. In the code s = (x, d) is the joint (augmented)
state, and w stands for (w, w_d), with covariance Q = diag(Qw, Qd).

In order: that model; the MHE's problem (`Window`) and recursion; the Kalman filter's equations and
the EKF's recursion. Then the public classes, which add outlier rejection and recovery from failure.

A controller also accepts a custom estimator: see `AnyEstimator`.
"""

from __future__ import annotations

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, solve_discrete_are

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
from _solvers import chain_cost, fit, gauss_newton, least_norm, pull_of_last_measurement
from _tuning import EstimatorSettings, SteadyFilter
from plants import DisturbanceDynamics, Model, delayed_inputs

__all__ = ["EKF", "MHE"]


# The noisy model =================================================================================


class Data(NamedTuple):
    """The data of one sample or of a batch. A missing measurement is 0 in `y`, with zero weight."""

    u: Array
    known: Array  # the disturbances that are not estimated: any fixed d, then the measured p
    y: Array
    seen: Mask  # which entries of y are not missing
    Rv_inv_root: Array  # L with LL' = Rv^-1 over the measured entries of y, and 0 elsewhere

    def at(self, samples: int | slice) -> Data:
        return Data._make(field[samples] for field in self)

    def repeated(self, count: int) -> Data:
        """This one sample, as a batch of `count` copies."""
        return Data._make(field[None].repeat(count, axis=0) for field in self)


@dataclass(frozen=True)
class NoisyModel:
    """The estimators' model s+ = advance(s, u) + w, y = measure(s, u) + v, for the joint state s.

    In general s = (x, m), where the disturbance state m begins with d, and m+ = A_d m. In the paper
    m = d and A_d = I; `plants.DisturbanceDynamics` adds ramps and sinusoids.
    """

    model: Model
    A_d: Array
    Q: Array
    Rv: Array
    ranges: Ranges  # the scales and bounds of the joint state s
    u_ranges: Ranges

    def advance(self, s: Array, u: Array, known: Array) -> Array:
        """The noise-free next joint state, s+ = (f(x, u, d), A_d m)."""
        x, m = s[..., : self.model.nx], s[..., self.model.nx :]
        d = join(m[..., : self.model.nd], known)
        return join(self.model.step(x, u, d), m.dot(self.A_d.T))

    def measure(self, s: Array, u: Array, known: Array) -> Array:
        """The noise-free output, y = h(x, u, d)."""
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
        """The joint state s for a constant d: any ramp and sinusoid states are zero."""
        return join(x, d, np.zeros(len(self.A_d) - d.size))

    def data(self, u: Array, known: Array, y: Array) -> Data:
        """Build one sample's `Data` from a y that has NaN where a measurement is missing."""
        seen = ~np.isnan(y)
        if seen.all():
            return Data(u, known, y, seen, self.Rv_inv_root)
        both_seen = np.ix_(seen, seen)
        Rv_inv_root = np.zeros_like(self.Rv)
        Rv_inv_root[both_seen] = inverse_root(self.Rv[both_seen])
        return Data(u, known, np.where(seen, y, 0), seen, Rv_inv_root)

    def linearised(self, x: Array, u: Array, d: Array) -> StateSpace:
        """s+ = A s + B u and y = C s + D u, linearised at a constant d. `d` ends with any p."""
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
    """The mean s and covariance P of a joint state, given earlier data."""

    s: Array
    P: Array


class Past(NamedTuple):
    """All that an estimator carries from one sample to the next, apart from its innovation gate."""

    states: Array  # the estimates of s over the window, the current one last; one row for the EKF
    data: Data | None  # the samples in the MHE's window; None at the start, and for the EKF
    prior: Prior | None  # the prior on the first row of `states`; None for an MHE without P0
    pushed: Mask  # which entries of s the last measurement pushed against a bound


# The moving horizon estimator (Section 8) ========================================================


@dataclass(frozen=True)
class Window:
    """The MHE's problem: over the joint states s(0..T) within their bounds, minimise

        V = sum_j |w(j)|^2_{Q^-1}  +  sum_j |v(j)|^2_{Rv^-1}  +  |s(0) - mean|^2_{P^-1}

    The last term is the prior, or arrival cost, which the paper omits. Each term is the squared
    norm of one of the three weighted residuals below. The solver evaluates and differentiates only
    those, so to change V, change them.

    `data` holds T samples, or T + 1 if y is known at the last state.
    """

    noisy: NoisyModel
    data: Data
    mean: Array
    P_inv_root: Array

    def process_residuals(self, s: Array, s_next: Array) -> Array:
        """The weighted process noise w(0..T-1), from s = s(0..T-1) and s_next = s(1..T)."""
        T = s.shape[-2]
        w = s_next - self.noisy.advance(s, self.data.u[..., :T, :], self.data.known[:T])
        return w @ self.noisy.Q_inv_root

    def measurement_residuals(self, s: Array) -> Array:
        """The weighted measurement noise. Weights vary by sample, as any y may be missing."""
        v = self.data.y - self.noisy.measure(s, self.data.u, self.data.known)
        return np.einsum("...i,...ij->...j", v, self.data.Rv_inv_root)

    def prior_residuals(self, s_first: Array) -> Array:
        """The weighted deviation of s(0) from the prior mean."""
        return (s_first - self.mean) @ self.P_inv_root

    # `_solvers.gauss_newton` also needs the number of measured states, and their scales and bounds.

    @property
    def measured(self) -> int:
        return len(self.data.y)

    @property
    def ranges(self) -> Ranges:
        return self.noisy.ranges


# An MHE without a prior is regularised by this multiple of Q^-1 on its first state.
MHE_REGULARISATION = 1e-13
# With fewer measurements than entries of s, many trajectories fit exactly and only the MHE's
# regularisation selects one. So it is raised to this multiple of Q^-1, to dominate rounding error.
UNDERDETERMINED_MHE_REGULARISATION = 1e-10


class _MovingHorizon(NamedTuple):
    """The MHE's recursion, with horizon T. `m0` is the disturbance state's initial estimate."""

    noisy: NoisyModel
    T: int
    m0: Array

    def advance(self, past: Past, new: Data) -> tuple[Past, str]:
        """Append the `new` sample to the window, keep the last T, and solve the MHE problem."""
        data = _appended(past.data, new)
        predicted = self.noisy.advance(past.states[-1], new.u, new.known)
        predicted = np.where(np.isfinite(predicted), predicted, past.states[-1])
        warm_start = np.vstack([past.states, self.noisy.ranges.clip(predicted)])

        prior, prior_failure = past.prior, ""
        while len(data.y) > self.T:
            if prior is not None:  # update the arrival cost by an EKF step on the oldest sample
                try:
                    prior = kalman_correction(self.noisy, prior, data.at(0), about=warm_start[0])
                    prior = projected(prior, self.noisy.ranges)
                    prior = kalman_prediction(self.noisy, prior, data.at(0), about=warm_start[0])
                except Failure as failure:
                    prior = Prior(warm_start[1], prior.P + self.noisy.Q)
                    prior_failure = str(failure)
            data = data.at(slice(1, None))
            warm_start = warm_start[1:]

        states, status = self.solve(data, prior, warm_start, deadline=np.inf)
        pushed = _pushed_in_window(self.noisy, data, prior, states)
        return Past(states, data, prior, pushed), prior_failure or status

    def correct(self, past: Past, new: Data, deadline: float) -> tuple[Array, str]:
        """The filtered estimate s(k|k), which also uses the current measurement, and a status."""
        states, status = self.solve(_appended(past.data, new), past.prior, past.states, deadline)
        return states[-1], status

    def solve(
        self, data: Data, prior: Prior | None, warm_start: Array, deadline: float
    ) -> tuple[Array, str]:
        """Solve the MHE problem by Gauss-Newton. Returns the joint states and a status.

        SciPy's `least_squares` is not used because the normal equations are banded: on the CSTR's
        window of 150 samples, a dense solver is over 14 times slower.
        """
        if prior is not None:
            try:
                window = Window(self.noisy, data, prior.s, inverse_root(prior.P))
            except Failure as failure:
                return warm_start, str(failure)
            return gauss_newton(window, warm_start, deadline)

        # Without a prior, a short window leaves s undetermined. Tikhonov regularisation selects the
        # s(0) nearest to the warm start. It causes no offset, as its centre follows the estimates.
        underdetermined = data.seen.sum() < warm_start.shape[1]
        weight = UNDERDETERMINED_MHE_REGULARISATION if underdetermined else MHE_REGULARISATION
        P_inv_root = np.sqrt(weight) * self.noisy.Q_inv_root
        window = Window(self.noisy, data, warm_start[0], P_inv_root)
        states, status = gauss_newton(window, warm_start, deadline)
        escaped = _escape_symmetric_minimum(window, warm_start, states, self.m0, deadline)
        return escaped or (states, status)


def _appended(data: Data | None, new: Data) -> Data:
    if data is None:
        return new.repeated(1)
    return Data._make(np.concatenate([old, [last]]) for old, last in zip(data, new, strict=True))


# The Kalman filter ===============================================================================

# P may be singular, so `projected` raises its correlation matrix's eigenvalues to at least this.
MIN_CORRELATION_EIGENVALUE = 1e-10


def kalman_gain(P: Array, C: Array, Rv: Array) -> Array:
    """The Kalman gain L, for a state of covariance P and a measurement y = C s + v."""
    return P @ C.T @ inverse(C @ P @ C.T + Rv)


def corrected_covariance(P: Array, L: Array, C: Array, Rv: Array) -> Array:
    """The Joseph form, which holds for any gain L and keeps P semidefinite under rounding."""
    I_LC = np.eye(len(P)) - L @ C
    return I_LC @ P @ I_LC.T + L @ Rv @ L.T


def kalman_correction(noisy: NoisyModel, prior: Prior, data: Data, about: Array) -> Prior:
    """The EKF's measurement update of the prior by y, with h linearised at the state `about`."""
    s, P = prior
    y, C = linearise(lambda s: noisy.measure(s, data.u, data.known), about, noisy.ranges)
    C = finite(C[data.seen])
    Rv = noisy.Rv[data.seen][:, data.seen]

    innovation = (data.y - y)[data.seen] - C @ (s - about)
    L = kalman_gain(P, C, Rv)
    s = finite(s + L @ innovation)
    P = finite(corrected_covariance(P, L, C, Rv))
    return Prior(s, P)


def projected(estimate: Prior, ranges: Ranges) -> Prior:
    """Estimate projection (Simon, 2010): the most likely joint state within the bounds,

        minimise   |z - s|^2_{P^-1}    subject to   low <= z <= high

    Every state that is correlated with a violated bound moves too, which clipping would not do.
    """
    s, P = estimate
    if np.array_equal(ranges.clip(s), s):
        return estimate

    # With z = s + deviation * step, the weight on the step is the inverse correlation matrix.
    deviation = np.where(P.diagonal() > 0, np.sqrt(P.diagonal()), ranges.scale)
    correlation = P / deviation / deviation[:, None]
    np.fill_diagonal(correlation, 1)
    variances, axes = np.linalg.eigh(finite(correlation))
    whitening = axes.T / np.sqrt(np.maximum(variances, MIN_CORRELATION_EIGENVALUE))[:, None]

    low = (ranges.low - s) / deviation
    high = (ranges.high - s) / deviation
    step = least_norm(whitening, low, high)
    return Prior(ranges.clip(finite(s + deviation * step)), P)


def kalman_prediction(noisy: NoisyModel, prior: Prior, data: Data, about: Array) -> Prior:
    """The EKF's time update of the prior by one sample, with f linearised at the state `about`."""
    s_next, A = linearise(lambda s: noisy.advance(s, data.u, data.known), about, noisy.ranges)
    s = finite(s_next + A @ (prior.s - about))
    P = finite(A @ prior.P @ A.T + noisy.Q)
    return Prior(s, P)


class _ExtendedKalman(NamedTuple):
    """The EKF's recursion: correct by y(k), then predict sample k + 1."""

    noisy: NoisyModel

    def advance(self, past: Past, new: Data) -> tuple[Past, str]:
        assert past.prior is not None
        noisy = self.noisy
        try:
            unbounded = kalman_correction(noisy, past.prior, new, about=past.prior.s)
            corrected = projected(unbounded, noisy.ranges)
            predicted = kalman_prediction(noisy, corrected, new, about=corrected.s)
            predicted = projected(predicted, noisy.ranges)
        except Failure as failure:
            return past, str(failure)
        return Past(predicted.s[None], None, predicted, _beyond(unbounded.s, noisy.ranges)), "ok"

    def correct(self, past: Past, new: Data, deadline: float) -> tuple[Array, str]:
        """The filtered estimate s(k|k), which also uses the current measurement, and a status."""
        assert past.prior is not None
        try:
            unbounded = kalman_correction(self.noisy, past.prior, new, about=past.prior.s)
            return projected(unbounded, self.noisy.ranges).s, "ok"
        except Failure as failure:
            return past.states[-1], str(failure)


# The filter's covariance P has converged once a Riccati step changes it by at most this * |P|.
STEADY_COVARIANCE_RTOL = 1e-6
FILTER_POLE_ATOL = 1e-9  # a steady-state filter's poles may lie this far outside the unit circle


def steady_kalman(joint: StateSpace, Q: Array, Rv: Array) -> SteadyFilter:
    """The steady-state Kalman filter of a linear model: its prediction covariance P and gain L.

    SciPy's DARE solver can return a wrong P without an error. So its solution is only the starting
    point of the Riccati recursion, which confirms or corrects it.
    """
    A, C = joint.A, joint.C
    try:
        P = solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, (Rv + Rv.T) / 2)
        for _ in range(1000):
            L = kalman_gain(P, C, Rv)
            P_next = A @ corrected_covariance(P, L, C, Rv) @ A.T + Q
            if np.abs(P_next - P).max() <= STEADY_COVARIANCE_RTOL * np.abs(P).max():
                break
            P = P_next
        if radius(A - A @ L @ C) < 1 + FILTER_POLE_ATOL:
            return SteadyFilter(P, L)
    except (ValueError, np.linalg.LinAlgError):
        pass
    raise Failure("the Kalman filter has no steady gain")


# The public estimators: input checks, outlier rejection and recovery from failure ================

USABLE_STATUSES = ("ok", "not converged")  # an update with any other status has failed


class Estimator:
    """The base of `MHE` and `EKF`: argument checks, outlier rejection and recovery from failure.

    `definite` is true for the MHE: its covariances must be positive definite, and without P0 it
    has no prior. The EKF's Qw, Qd and P0 may be semidefinite, and its P0 is Q by default.
    """

    @quietly
    def __init__(self, model: Model, settings: EstimatorSettings, *, definite: bool) -> None:
        checks.as_instance("model", model, Model)
        x0 = checks.as_within("x0", settings.x0, model.x_bounds)
        d0 = checks.as_within("d0", settings.d0, model.d_bounds)
        nd_estimated = 0 if settings.state_only else model.nd
        d_dynamics = DisturbanceDynamics.of(
            nd_estimated, bool(settings.ramp), checks.as_periods(settings.periods)
        )
        if (settings.ramp or d_dynamics.periods) and not nd_estimated:
            raise ValueError("ramp and periods need disturbances to estimate; got none.")
        noise = tuning.covariances(model, x0, d0, d_dynamics, settings, definite=definite)

        self.model = model
        self.status = "ok"
        scales = noise.scales
        self._noisy = NoisyModel(model, d_dynamics.A_d, noise.Q, noise.Rv, scales.s, scales.u)
        self._periods = d_dynamics.periods
        self._s0 = self._noisy.joint_state(x0, d0[:nd_estimated])
        self._fixed_d = d0[nd_estimated:]
        self._P0 = noise.Q if noise.P0 is None and not definite else noise.P0
        self._past = self._initial_past(self._s0)
        self._gate = InnovationGate.initial(settings.wild, self._ranges_with_noise(scales.y))
        self._hints: ScaleHints | None = scales.hints  # for rescaling at the first input
        self._settings = deepcopy(settings)

    @property
    def x(self) -> Array:
        """The state estimate, (nx,), for sample k + 1 once `update` has taken in sample k."""
        return self._past.states[-1, : self.model.nx].copy()

    @property
    def d(self) -> Array:
        """The disturbance estimate, (nd,), for sample k + 1 once `update` has taken in sample k."""
        m = self._past.states[-1, self.model.nx :]
        return join(m[: self.model.nd], self._fixed_d)

    def d_forecast(self, samples: ArrayLike) -> Array:
        """Predict the integrating disturbance d, which varies only with `ramp` or `periods`.

        Parameters
        ----------
        samples : (n,) array_like of int
            How many samples ahead to predict, each at most 10,000,000 in magnitude. 0 is the sample
            of the estimate `d`, and negative values lie before it.

        Returns
        -------
        (n, nd) ndarray
            One row for each entry of `samples`, clipped to the model's `d_bounds`.

        Raises
        ------
        ValueError
            If `samples` is empty, or has an entry that is not an integer in that range.
        """
        samples = checks.as_integers("samples", samples)
        first = int(samples.min())
        return self._forecast(self._past.states[-1], first, int(samples.max()))[samples - first]

    @quietly
    def update(self, u: ArrayLike, y: ArrayLike, p: ArrayLike | None = None) -> None:
        """Take in the data of sample k, and advance the estimates `x` and `d` to sample k + 1.

        A numerical failure raises nothing, and is reported in `status`. The estimator then skips
        the measurement, or restarts from `d0` and a state that fits the measurement.

        Parameters
        ----------
        u : (nu,) array_like
            The input that was applied at sample k.
        y : (ny,) array_like
            The measurement at sample k, with NaN for each missing entry.
        p : (n_p,) array_like, optional
            The measured disturbances at sample k. Required if the model has any.

        Raises
        ------
        ValueError
            If an argument has the wrong length or is not finite (other than NaN in `y`), or if a
            required `p` is missing. The estimator is then unchanged.
        """
        data, screened = self._screened(u, y, p)
        self._update_ranges(data.u)
        past, status = self._recursion().advance(self._past, data)
        if screened.lost:
            status = "estimate far from the measurements"
        if status not in USABLE_STATUSES:
            past, status = self._recovered(data, status, screened.lost) or (past, status)
        self._past, self.status = past, status
        self._gate = screened.gate._replace(ranges=self._gate.ranges)

    def _recursion(self) -> _MovingHorizon | _ExtendedKalman:
        raise NotImplementedError

    def _update_ranges(self, u: Array) -> None:
        """Adapt the scales and bounds of s, first computed without knowing u, to the applied input.

        If an input lacks a bound, the scales are recomputed at the first u. And if u violates its
        bounds, as in manual operation, the bounds of the delay states that store it are widened.
        """
        model, noisy = self.model, self._noisy
        if self._hints is not None and not np.isfinite(model.u_bounds).all():
            scales = tuning.estimator_scales(model, self.x, u, self.d, len(noisy.A_d), self._hints)
            noisy = self._noisy = replace(noisy, ranges=scales.s, u_ranges=scales.u)
            self._gate = self._gate._replace(ranges=self._ranges_with_noise(scales.y))
        self._hints = None

        delayed = delayed_inputs(model)
        if delayed:
            s = self._past.states[-1].copy()
            s[model.nx - len(delayed) : model.nx] = u[delayed]
            low = np.minimum(noisy.ranges.low, np.minimum(s, self._past.states[-1]))
            high = np.maximum(noisy.ranges.high, np.maximum(s, self._past.states[-1]))
            self._noisy = replace(noisy, ranges=replace(noisy.ranges, low=low, high=high))

    def _ranges_with_noise(self, y_ranges: Ranges) -> Ranges:
        """The ranges of y, with the standard deviations that Rv implies added to their scales."""
        return replace(y_ranges, scale=y_ranges.scale + np.sqrt(self._noisy.Rv.diagonal()))

    def _initial_past(self, s: Array) -> Past:
        prior = None if self._P0 is None else Prior(s, self._P0)
        return Past(s[None], None, prior, pushed=np.zeros(s.size, dtype=bool))

    def _screened(self, u: ArrayLike, y: ArrayLike, p: ArrayLike | None) -> tuple[Data, Screened]:
        """Check one sample's data, and treat outliers found by the innovation gate as missing."""
        u = checks.as_vector("u", u, self.model.nu)
        y = checks.as_measurement(y, self.model.ny)
        known = join(self._fixed_d, checks.as_measured(p, self.model.p0))
        screened = self._gate.screen(y, self._noisy.measure(self._past.states[-1], u, known))
        return self._noisy.data(u, known, screened.y), screened

    def _recovered(self, data: Data, reason: str, lost: bool) -> tuple[Past, str] | None:
        """Recover from a failed update. Returns the new `Past` and a status, or None on failure.

        If the previous update succeeded, this one is retried without its measurement. Otherwise, or
        if that fails, the estimator restarts. It restarts at once if `lost`, which means that the
        innovation gate found a gross error in the prediction right after rejecting a measurement.
        """
        noisy = self._noisy
        recursion = self._recursion()
        without_y = noisy.data(data.u, data.known, np.full_like(data.y, np.nan))
        if self.status in USABLE_STATUSES and not lost:
            past, status = recursion.advance(self._past, without_y)
            if status in USABLE_STATUSES:
                return past, f"{reason}, so the reading was skipped"

        x0, m0 = np.split(self._s0, [self.model.nx])

        def output_residual(x: Array) -> Array:
            return (noisy.measure(join(x, m0), data.u, data.known) - data.y)[..., data.seen]

        # Restart from the x that best fits this measurement. The measurement is left out of the
        # update itself, since it may be an outlier that no state fits.
        x = fit(output_residual, x0, noisy.ranges[: x0.size])
        past, status = recursion.advance(self._initial_past(join(x, m0)), without_y)
        return (past, f"{reason}, so it was restarted") if status in USABLE_STATUSES else None

    def _forecast(self, s: Array, first: int, last: int) -> Array:
        """Predict d from `first` to `last` samples after the joint state s, within `d_bounds`."""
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
    """Moving horizon estimator of the state x and the integrating disturbance d.

    The model is x+ = f(x, u, d) + w, d+ = d + w_d, y = h(x, u, d) + v. At each sample it minimises

        sum_j |w(j)|^2_{Qw^-1} + |w_d(j)|^2_{Qd^-1} + |v(j)|^2_{Rv^-1}

    over the last `horizon` samples, subject to the model's `x_bounds` and `d_bounds`.

    Parameters
    ----------
    model : Model
        It may have at most 1,000 states, counting dead time and disturbance states.
    x0 : (nx,) array_like
        The initial state estimate, within `x_bounds`.
    horizon : int
        The number of samples T to which the window grows.
    d0 : (nd,) array_like, optional
        The initial disturbance estimate, within `d_bounds`. By default 0, clipped to them.
    Qw, Qd, Rv : scalar, (n,) diagonal or (n, n) array_like, optional
        The positive definite covariances of w, w_d and v, with n = nx, nd and ny. By default the
        standard deviations are 0.1% of the scales (typical changes) of x, d and y. If `Qw` and
        `Qd` are both left out, that of d is 0.6%.
    P0 : scalar, (nx + nd,) diagonal or (nx + nd, nx + nd) array_like, optional
        The positive definite covariance of (x0, d0), or of x0 alone if `state_only`. It adds an
        arrival cost, updated by the EKF recursion; on a linear model with no active bound, the MHE
        is then the Kalman filter. By default there is no arrival cost, as in the paper.
    state_only : bool, default False
        Hold d at `d0`, as the paper's tracking MPC does. The loop is then not offset-free.
    ramp : bool, default False
        Add a ramp to each disturbance, and estimate its slope.
    periods : sequence of float, default ()
        Add a sinusoid of each period to each disturbance. The periods are in samples, distinct,
        above 2, and at most 100 in number. With `ramp` or `periods`, `Qd` and the d block of `P0`
        apply to each added block of nd states, unless they list all the blocks: the constants, the
        slopes, then two blocks for each period.
    wild : float or (ny,) array_like, optional
        The outlier threshold, in the units of y. A measurement is skipped if it has jumped from the
        sensor's last one, and its innovation exceeds ``wild + 5 * (recent RMS innovation)``. If
        the next one is as far off, it is taken for a real step, and is followed. By default only
        a measurement whose innovation exceeds 10,000 times the scale of y is skipped.

    Attributes
    ----------
    x, d : (nx,) and (nd,) ndarray
        The estimates for sample k + 1, once `update` has taken in sample k.
    status : str
        "ok", or what failed in the last `update` and how the estimator recovered.
    model : Model
        The model. To change it or a covariance, build a new estimator.
    horizon : int
        The number of samples T to which the window grows. It may be assigned.

    Raises
    ------
    TypeError
        If `model` is not a `Model`.
    ValueError
        If an argument has the wrong shape or is out of range, a covariance is not symmetric and
        positive definite, or `ramp` or `periods` is given with no disturbance to estimate.

    Examples
    --------
    A steady output of 1 under zero input is explained by an input disturbance of 1.

    >>> from estimators import MHE
    >>> from plants import Model
    >>> model = Model.from_matrices(0.5, 0.5, 1).with_disturbances(inputs=[0])
    >>> mhe = MHE(model, x0=0, horizon=5, Qw=0.01, Qd=1, Rv=1)
    >>> for _ in range(5):
    ...     mhe.update(u=0, y=1)
    >>> print(mhe.x.round(3), mhe.d.round(3), mhe.status)
    [1.] [1.] ok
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
    """Extended Kalman filter for the state x and the integrating disturbance d.

    The model is x+ = f(x, u, d) + w, d+ = d + w_d, y = h(x, u, d) + v. An estimate beyond the
    model's `x_bounds` or `d_bounds` is projected onto them, in the metric of the inverse of `P`.

    Parameters
    ----------
    model : Model
        It may have at most 1,000 states, counting dead time and disturbance states.
    x0 : (nx,) array_like
        The initial state estimate, within `x_bounds`.
    d0 : (nd,) array_like, optional
        The initial disturbance estimate, within `d_bounds`. By default 0, clipped to them.
    Qw, Qd, Rv : scalar, (n,) diagonal or (n, n) array_like, optional
        The covariances of w, w_d and v, with n = nx, nd and ny. `Qw` and `Qd` may be semidefinite;
        `Rv` must be positive definite. By default the standard deviations are 0.1% of the scales
        (typical changes) of x, d and y. If `Qw` and `Qd` are both left out, that of d is 0.2%.
    P0 : scalar, (nx + nd,) diagonal or (nx + nd, nx + nd) array_like, default diag(Qw, Qd)
        The covariance of (x0, d0). It may be semidefinite.
    ramp : bool, default False
        Add a ramp to each disturbance, and estimate its slope.
    periods : sequence of float, default ()
        Add a sinusoid of each period, in samples, to each disturbance. `MHE` gives the limits, and
        how `Qd` and `P0` apply to the added states.
    wild : float or (ny,) array_like, optional
        The outlier threshold on the innovation, in the units of y, as for `MHE`.

    Attributes
    ----------
    x, d : (nx,) and (nd,) ndarray
        The estimates for sample k + 1, once `update` has taken in sample k.
    P : (nx + nd, nx + nd) ndarray
        A copy of their covariance, for `OffsetFreeMPC.resume` or as the `P0` of a new filter.
    status : str
        "ok", or what failed in the last `update` and how the estimator recovered.
    model : Model
        The model. To change it or a covariance, build a new estimator.

    Raises
    ------
    TypeError
        If `model` is not a `Model`.
    ValueError
        If an argument has the wrong shape or is out of range, a covariance is not symmetric and
        (semi)definite, or `ramp` or `periods` is given with no disturbance to estimate.

    Examples
    --------
    With ``ramp=True``, the filter extrapolates an output disturbance that rises by 0.1 a sample.

    >>> from estimators import EKF
    >>> from plants import Model
    >>> model = Model.from_matrices(0.5, 0.5, 1).with_disturbances(outputs=[0])
    >>> ekf = EKF(model, x0=0, Qw=0, Qd=1, Rv=1, ramp=True)
    >>> for k in range(20):
    ...     ekf.update(u=0, y=0.1 * k)
    >>> print(ekf.d.round(3), ekf.d_forecast([1, 10])[:, 0].round(3))
    [2.] [2.1 3. ]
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

    @property
    def P(self) -> Array:
        """The covariance of the estimate (`x`, `d`), (nx + nd, nx + nd), in the form of `P0`."""
        assert self._past.prior is not None
        n = self.model.nx + self.model.nd
        P = self._past.prior.P[:n, :n]
        return (P + P.T) / 2

    def _recursion(self) -> _ExtendedKalman:
        return _ExtendedKalman(self._noisy)


# Whether the data push an estimate against its bound, for the alerts =============================

MIN_PUSH = 1e-9  # as a fraction of the variable's scale; a smaller push may be rounding error


def _beyond(s: Array, ranges: Ranges) -> Mask:
    return np.abs(s - ranges.clip(s)) > MIN_PUSH * ranges.scale


def _pushed_in_window(noisy: NoisyModel, data: Data, prior: Prior | None, states: Array) -> Mask:
    """Which entries of the MHE's last measured state would cross a bound to fit its measurement."""
    s, ranges = states[-2], noisy.ranges
    on_bound = (s == ranges.low) | (s == ranges.high)
    with suppress(Failure):
        if on_bound.any():
            window = Window(noisy, data, states[0], P_inv_root=np.zeros((s.size, s.size)))
            if prior is not None:
                window = Window(noisy, data, prior.s, inverse_root(prior.P))
            return on_bound & _beyond(s + pull_of_last_measurement(window, states), ranges)
    return on_bound


# Symmetric local minima of the MHE ===============================================================

# If d changes by more than this fraction of its scale in one sample, the MHE may have jumped to a
# symmetric local minimum.
MIN_DISTURBANCE_JUMP = 1e-2
MHE_COST_RTOL = 1e-3  # MHE costs that differ by less than this fraction count as equal
MHE_COST_ATOL = 1e-6  # MHE costs this close are equal: a residual of 0.001 standard deviations


def _escape_symmetric_minimum(
    window: Window, warm_start: Array, states: Array, m0: Array, deadline: float
) -> tuple[Array, str] | None:
    """If `states` is a symmetric local minimum, the original minimum and its status; or else None.

    With a thrust (u + d)^2, two values of d fit the data equally well, and the input gain has
    opposite signs at the two. Without a prior, one outlier can move the MHE to the wrong one for
    good. So after a jump in d that reverses an input gain, the problem is solved again from the
    initial disturbance state `m0`. That solution is taken if it fits as well and restores the sign.
    """
    noisy, nx = window.noisy, window.noisy.model.nx
    jump = np.abs(states[-1] - warm_start[-1]) / noisy.ranges.scale
    if not np.any(jump[nx:] > MIN_DISTURBANCE_JUMP):
        return None
    with_initial_d = join(states[:, :nx], m0)
    if not _input_gain_reverses(window, states[-1], with_initial_d[-1]):
        return None

    other, status = gauss_newton(window, with_initial_d, deadline)
    fits_as_well = (
        chain_cost(window, other) < (1 + MHE_COST_RTOL) * chain_cost(window, states) + MHE_COST_ATOL
    )
    if fits_as_well and _input_gain_reverses(window, states[-1], other[-1]):
        return other, status
    return None


def _input_gain_reverses(window: Window, s: Array, other: Array) -> bool:
    """Whether some column of ds+/du, scaled, points in opposing directions at `s` and `other`."""
    noisy = window.noisy
    last = window.data.at(-1)

    def input_jacobian(s: Array) -> Array:
        def advance(u: Array) -> Array:
            return (
                noisy.advance(broadcast_to_batch(u.shape[:-1], s), u, last.known)
                / noisy.ranges.scale
            )

        return jacobian(advance, last.u, noisy.u_ranges)

    return bool(np.any((input_jacobian(s) * input_jacobian(other)).sum(axis=0) < 0))


# The controller's and the analysis's interface to any estimator, built in or custom ==============


class AnyEstimator(Protocol):
    """What a controller needs of an estimator. Any object with `x`, `d` and `update` will do.

    If it also has `d_forecast`, that is called at each sample with the integers from -1 to the
    controller's horizon, and must return one row of d for each.
    """

    @property
    def x(self) -> ArrayLike: ...
    @property
    def d(self) -> ArrayLike: ...
    @property
    def update(self) -> checks.Equations:
        """A function of (u, y), or of (u, y, p) if the model has measured disturbances."""


class CurrentMeasurement(NamedTuple):
    """The current y, for `current_measurement=True`, and the u and p at which to evaluate h."""

    u: Array
    y: ArrayLike
    p: Array


def estimate(
    estimator: AnyEstimator, model: Model, N: int, now: CurrentMeasurement | None, deadline: float
) -> Estimate:
    """The estimate of x, and the forecast of d over a horizon N. The estimator is not changed.

    If `now` is given, an MHE or EKF corrects the estimate by that current measurement.
    """
    if not isinstance(estimator, Estimator):
        return _custom_estimate(estimator, model, N)

    s, status = estimator._past.states[-1], estimator.status
    if now is not None:
        data, _ = estimator._screened(now.u, now.y, now.p)
        s, correction_status = estimator._recursion().correct(estimator._past, data, deadline)
        if correction_status != "ok":
            status = correction_status

    x, m = s[: model.nx], s[model.nx :]
    if m.size > model.nd:  # d has a ramp or sinusoids, so it varies over the horizon
        return Estimate(x, estimator._forecast(s, -1, N), status)
    return Estimate(x, join(m, estimator._fixed_d)[None], status)


def _custom_estimate(estimator: AnyEstimator, model: Model, N: int) -> Estimate:
    """Read x and the forecast of d from a custom estimator, and check their shapes."""
    x = checks.as_floats("estimator.x", estimator.x).reshape(model.nx)
    if not hasattr(estimator, "d_forecast"):
        return Estimate(x, checks.as_forecast("estimator.d", estimator.d, 1, model.nd))
    forecast = estimator.d_forecast(np.arange(-1, N + 1))
    name = "What estimator.d_forecast returns"
    return Estimate(x, checks.as_forecast(name, forecast, N + 2, model.nd))


@dataclass(frozen=True)
class Description:
    """The settings of an MHE or an EKF that the controller's checks and the analysis need."""

    noisy: NoisyModel
    P0: Array | None
    window: int | None  # the horizon of an MHE without a prior; None for any other estimator
    periods: tuple[float, ...]
    fixed_d: Array  # the value at which a state-only MHE holds d; otherwise empty


def describe(estimator: AnyEstimator) -> Description | None:
    """The `Description` of an MHE or an EKF; None for a custom estimator."""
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
    """Give an MHE or EKF the initial input, so that its scales are right before any update."""
    if isinstance(estimator, Estimator):
        estimator._update_ranges(u)


def require_built_in(purpose: str, estimator: AnyEstimator) -> None:
    if not isinstance(estimator, Estimator):
        kind = type(estimator).__name__
        raise TypeError(f"{purpose}, the estimator must be an MHE or an EKF; got {kind}.")


# A saved variance may be off by this fraction of its variable's scale squared. Without process
# noise, the EKF's variances decay until only rounding error is left.
SAVED_VARIANCE_RTOL = 1e-12


def resume(estimator: Estimator, x: ArrayLike, d: ArrayLike, P: ArrayLike | None) -> None:
    """Replace the estimate by saved numbers, once all of them have passed their checks."""
    model, noisy = estimator.model, estimator._noisy
    x = checks.as_within("x", checks.as_vector("x", x, model.nx), model.x_bounds)
    d = checks.as_within("d", checks.as_vector("d", d, model.nd), model.d_bounds)
    d, fixed_d = np.split(d, [model.nd - estimator._fixed_d.size])
    past = estimator._initial_past(noisy.joint_state(x, d))

    if P is not None:
        n = x.size + d.size
        is_mhe = isinstance(estimator, MHE)  # its arrival cost needs the inverse of P
        rounding = 0 if is_mhe else SAVED_VARIANCE_RTOL * noisy.ranges.scale[:n] ** 2
        P = checks.as_weight("P", P, n, "nx + nd", definite=is_mhe, rounding=rounding)
        if past.prior is not None:  # any slopes and sinusoids keep their first covariance
            past = past._replace(prior=Prior(past.prior.s, block_diag(P, past.prior.P[n:, n:])))

    estimator._past = past
    estimator._fixed_d = fixed_d
    estimator._gate = InnovationGate.initial(estimator._gate.wild, estimator._gate.ranges)
    estimator.status = "ok"


def guessed_noise(estimator: AnyEstimator, ny: int) -> Array:
    """A guess at each sensor's standard deviation from its outlier threshold `wild`, or else 0.

    Rv is not used, since it is often only a tuning weight.
    """
    return estimator._gate.noise if isinstance(estimator, Estimator) else np.zeros(ny)


def pushed_against_bounds(estimator: AnyEstimator, model: Model, xd: Array) -> Mask:
    """Which entries of the estimate `xd` = (x, d) the last measurement pushed against a bound.

    A custom estimator does not say, so each entry that lies on its bound counts.
    """
    if isinstance(estimator, Estimator):
        held = np.zeros(estimator._fixed_d.size, dtype=bool)
        return np.append(estimator._past.pushed, held)[: xd.size]
    low, high = np.hstack([model.x_bounds, model.d_bounds])
    return (xd <= low) | (xd >= high)


def sensor_alerts(estimator: AnyEstimator) -> list[str]:
    """The alerts about outliers that an MHE or EKF has skipped; none for a custom estimator."""
    return estimator._gate.alerts(estimator.model) if isinstance(estimator, Estimator) else []
