"""Estimation of the state x and the integrating disturbance d from past data (Section 2.2.3).

The moving horizon estimator (MHE) and the extended Kalman filter (EKF) both use the noisy model

    x+ = f(x, u, d) + w,        d+ = d + w_d,        y = h(x, u, d) + v

where w, w_d and v have covariances Qw, Qd and Rv. In the code s = (x, d) is the joint (augmented)
state, and w stands for (w, w_d), with covariance Q = diag(Qw, Qd).

Part 1 has that model, the MHE's problem (`Window`) and recursion, and then the Kalman filter's. A
reader of the paper can stop after the MHE: the paper's has no prior, and so needs no Kalman step.
At each sample `MHE.update(u, y)` calls `_MovingHorizon.advance`, and the last joint state of the
window is the estimate (x, d) for the next sample.

Part 2 has the public classes, which check their arguments and reject outliers. Part 3 has the
interface through which the library uses any estimator, ours or a user's own. Part 4 has recovery
from failure, and from a long outage.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, solve_discrete_are

import _checks as checks
import _design
from _design import EstimatorSettings
from _numerics import (
    INTEGRATOR_POLE_ATOL,
    Array,
    Failure,
    Mask,
    Ranges,
    ScaleHints,
    StateSpace,
    broadcast_to_batch,
    covariance_inverse_root,
    covariance_root,
    exploring,
    finite,
    inverse_root,
    jacobian,
    jacobian_noise,
    join,
    lacks_real_bounds,
    linearise,
    quietly,
    radius,
)
from _running import Estimate, InnovationGate, Screened
from _solvers import chain_cost, fit, gauss_newton, least_norm, pull_of_last_measurement
from plants import (
    DisturbanceDynamics,
    Model,
    delayed_inputs,
    mark_in_use,
    substeps_near,
    substeps_of,
    with_substeps,
)

__all__ = ["EKF", "MHE"]


# Part 1. The paper ===============================================================================

# The noisy model (Section 2.2.3) -----------------------------------------------------------------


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
    prior: Prior | None  # the prior on the first row of `states`; None for the paper's MHE
    unprojected: Array | None = None  # the EKF's last corrected s, before it was put within bounds

    @classmethod
    def initial(cls, s: Array, P0: Array | None) -> Past:
        return cls(s[None], None, None if P0 is None else Prior(s, P0))


# The moving horizon estimator (Section 8) --------------------------------------------------------


@dataclass(frozen=True)
class Window:
    """The MHE's problem: over the joint states s(0..T) within their bounds, minimise

        V = sum_j |w(j)|^2_{Q^-1}  +  sum_j |v(j)|^2_{Rv^-1}  +  |s(0) - mean|^2_{P^-1}

    The last term is the prior, or arrival cost, which the paper omits. Each term is the squared
    norm of one of the three weighted residuals below. The solver evaluates and differentiates only
    those, so to change V, change them.

    `data` holds T samples, or T + 1 if y is known at the last state.

    `_solvers.gauss_newton` solves this. docs/tutorial.md does the same with SciPy's
    `least_squares`, and its step 7 closes the loop.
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
# If d changes by more than this fraction of its scale in one sample, the MHE may have jumped to a
# symmetric local minimum.
MIN_DISTURBANCE_JUMP = 1e-2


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
        return Past(states, data, prior), prior_failure or status

    def correct(self, past: Past, new: Data, deadline: float) -> tuple[Array, str]:
        """The filtered estimate s(k|k), for `current_measurement=True` only, and a status."""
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
            window = Window(self.noisy, data, prior.s, covariance_inverse_root(prior.P))
            return gauss_newton(window, warm_start, deadline)

        # Without a prior, a short window leaves s undetermined. Tikhonov regularisation selects the
        # s(0) nearest to the warm start. It causes no offset, as its centre follows the estimates.
        underdetermined = data.seen.sum() < warm_start.shape[1]
        weight = UNDERDETERMINED_MHE_REGULARISATION if underdetermined else MHE_REGULARISATION
        P_inv_root = np.sqrt(weight) * self.noisy.Q_inv_root
        window = Window(self.noisy, data, warm_start[0], P_inv_root)
        states, status = gauss_newton(window, warm_start, deadline)

        jump = np.abs(states[-1] - warm_start[-1]) / self.noisy.ranges.scale
        if np.any(jump[self.noisy.model.nx :] > MIN_DISTURBANCE_JUMP):
            # Beyond the paper: d may have jumped to a mirror image, as -d is in a force of d^2.
            escaped = _escape_symmetric_minimum(window, states, self.m0, deadline)
            return escaped or (states, status)
        return states, status


def _appended(data: Data | None, new: Data) -> Data:
    if data is None:
        return new.repeated(1)
    return Data._make(np.concatenate([old, [last]]) for old, last in zip(data, new, strict=True))


# The Kalman filter -------------------------------------------------------------------------------

# P may be singular, so `projected` raises its correlation matrix's eigenvalues to at least this.
MIN_CORRELATION_EIGENVALUE = 1e-10


def kalman_gain(P: Array, C: Array, Rv: Array) -> Array:
    """The Kalman gain L = P C' (C P C' + Rv)^-1, for a state of covariance P and y = C s + v.

    The inverse is applied as W W', which stays accurate if two sensors share a huge variance.
    """
    W = covariance_inverse_root(C @ P @ C.T + Rv)
    return P @ C.T @ W @ W.T


def corrected_covariance(P: Array, L: Array, C: Array, Rv: Array) -> Array:
    """The Joseph form (I - LC) P (I - LC)' + L Rv L', which holds for any gain L.

    Its first term is formed from a square root of P, and so is semidefinite even if P is huge.
    """
    I_LC = np.eye(len(P)) - L @ C
    factor = I_LC @ covariance_root(P)
    return factor @ factor.T + L @ Rv @ L.T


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
    Q = noisy.Q
    if not data.seen.all() and radius(finite(A)) > 1 + INTEGRATOR_POLE_ATOL:  # an outage: part 4
        Q = Q + _linearisation_error(noisy, prior.P, data, about, A)
        A = _with_growth_capped(A, prior.P, noisy.ranges.scale)
    s = finite(s_next + A @ (prior.s - about))
    P = finite(A @ prior.P @ A.T + Q)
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
        return Past(predicted.s[None], None, predicted, unbounded.s), "ok"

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


class SteadyFilter(NamedTuple):
    """A steady-state Kalman filter: the covariance P of its prediction, and its filter gain L."""

    P: Array
    L: Array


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


def linear_filter(joint: StateSpace, L: Array, current: bool) -> StateSpace:
    """The steady-state Kalman filter, whose state is its prediction s of the joint state.

        s+ = A_e s + B_e (u, y),      estimate = C_e s + D_e y

    If `current`, the estimate uses y(k), and the model must have no feedthrough (D = 0).
    """
    A, B, C, D = joint
    L_now = L if current else np.zeros_like(L)
    return StateSpace(A - A @ L @ C, join(B - A @ L @ D, A @ L), np.eye(len(A)) - L_now @ C, L_now)


# Part 2. The public estimators ===================================================================

USABLE_STATUSES = ("ok", "not converged")  # an update with any other status has failed

# A saved variance may be off by this fraction of its variable's scale squared. Without process
# noise, the EKF's variances decay until only rounding error is left.
SAVED_VARIANCE_RTOL = 1e-12


class BuiltInEstimator:
    """The base of `MHE` and `EKF`: argument checks, outlier rejection and recovery from failure.

    `definite` is true for the MHE: its covariances must be positive definite, and it may have no
    prior. The EKF's Qw, Qd and P0 may be semidefinite, and its P0 is Q by default.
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
        # The RK4 substeps are chosen again once u is known: see `_adapt_to_first_input`.
        substeps = substeps_near(model, x0, np.clip(0, *model.u_bounds), join(d0, model.p0))
        sampled = with_substeps(model, substeps)
        noise = _design.covariances(sampled, x0, d0, d_dynamics, settings, definite=definite)

        self.model = model
        self.status = "ok"
        scales = noise.scales
        self._noisy = NoisyModel(model, d_dynamics.A_d, noise.Q, noise.Rv, scales.s, scales.u)
        self._periods = d_dynamics.periods
        self._definite = definite
        self._s0 = self._noisy.joint_state(x0, d0[:nd_estimated])
        self._fixed_d = d0[nd_estimated:]
        self._P0 = noise.P0
        self._past = Past.initial(self._s0, self._P0)
        self._gate = InnovationGate.initial(settings.wild, self._ranges_with_noise(scales.y))
        self._hints: ScaleHints | None = scales.hints  # for rescaling at the first input
        self._updates = 0
        self._readable = _no_reading(model.ny) | noise.as_arguments
        self._readable |= {
            "x0": x0,
            "d0": d0,
            "ramp": bool(settings.ramp),
            "periods": self._periods,
            "wild": None if settings.wild is None else self._gate.wild,
        }
        self._settings = deepcopy(settings)
        mark_in_use(model)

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
            The measurement at sample k, with NaN or a mask for each missing entry.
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
        skipped = screened.rejected
        if status not in USABLE_STATUSES:
            skipped = skipped | data.seen
            may_skip = self.status in USABLE_STATUSES and not screened.lost
            before = self._past if may_skip else None
            recovered = _recovered(self._recursion(), before, data, status, self._s0, self._P0)
            past, status = recovered or (past, status)
        self._past, self.status = past, status
        self._updates += 1
        self._gate = screened.gate._replace(ranges=self._gate.ranges)
        self._readable = self._readable | {"innovation": screened.innovation, "skipped": skipped}

    def _recursion(self) -> _MovingHorizon | _ExtendedKalman:
        raise NotImplementedError

    def _unbounded_fit(self) -> Array:
        """Where the last measurement would have put s, but for its bounds."""
        past = self._past
        return past.states[-1] if past.unprojected is None else past.unprojected

    def _update_ranges(self, u: Array) -> None:
        """Adapt what was first computed without knowing u to the applied input.

        If u violates its bounds, as in manual operation, the bounds of the delay states that store
        it are widened.
        """
        if self._hints is not None:
            self._adapt_to_first_input(u, self._hints)
            self._hints = None

        model, noisy = self.model, self._noisy
        delayed = delayed_inputs(model)
        if delayed:
            s = self._past.states[-1].copy()
            s[model.nx - len(delayed) : model.nx] = u[delayed]
            low = np.minimum(noisy.ranges.low, np.minimum(s, self._past.states[-1]))
            high = np.maximum(noisy.ranges.high, np.maximum(s, self._past.states[-1]))
            self._noisy = replace(noisy, ranges=replace(noisy.ranges, low=low, high=high))

    def _adapt_to_first_input(self, u: Array, hints: ScaleHints) -> None:
        """Fix any RK4 substeps that are still open, and the scales if u has no real bounds."""
        x, d = self.x, self.d
        self._use_substeps(substeps_near(self._noisy.model, x, u, join(d, self.model.p0)))
        if lacks_real_bounds(u, *self.model.u_bounds):
            noisy = self._noisy
            scales = _design.estimator_scales(noisy.model, x, u, d, len(noisy.A_d), hints)
            self._noisy = replace(noisy, ranges=scales.s, u_ranges=scales.u)
            self._gate = self._gate._replace(ranges=self._ranges_with_noise(scales.y))

    def _ranges_with_noise(self, y_ranges: Ranges) -> Ranges:
        """The ranges of y, with the standard deviations that Rv implies added to their scales."""
        return replace(y_ranges, scale=y_ranges.scale + np.sqrt(self._noisy.Rv.diagonal()))

    def _screened(self, u: ArrayLike, y: ArrayLike, p: ArrayLike | None) -> tuple[Data, Screened]:
        """Check one sample's data, and treat outliers found by the innovation gate as missing."""
        u = checks.as_vector("u", u, self.model.nu)
        y = checks.as_measurement(y, self.model.ny)
        known = join(self._fixed_d, checks.as_measured(p, self.model.p0))
        screened = self._gate.screen(y, self._noisy.measure(self._past.states[-1], u, known))
        return self._noisy.data(u, known, screened.y), screened

    def _forecast(self, s: Array, first: int, last: int) -> Array:
        """Predict d from `first` to `last` samples after the joint state s, within `d_bounds`."""
        A_d = self._noisy.A_d
        m = [np.linalg.matrix_power(A_d, first) @ s[self.model.nx :]]
        for _ in range(first, last):
            m.append(A_d.dot(m[-1]))
        d = join(np.array(m)[:, : self.model.nd], self._fixed_d)
        return np.clip(d, *self.model.d_bounds)

    def __getattr__(self, name: str) -> Any:
        """The settings, `innovation` and `skipped`, unless a subclass has its own."""
        if name in vars(self).get("_readable", ()):
            return copy(self._readable[name])
        return object.__getattribute__(self, name)  # the usual AttributeError

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._readable]

    def __setattr__(self, name: str, value: object) -> None:
        if hasattr(self, "_settings"):  # otherwise the constructor is running
            # A subclass may have an attribute of its own by any name but that of a setting.
            settings = set(EstimatorSettings.names()) & set(self._readable)
            fixed = {"model", *settings - set(vars(self))}
            remedy = "Use controller.retuned(...) for Qw, Qd, Rv or wild, or build a new estimator."
            checks.require_assignable(self, name, [EKF, MHE], fixed, remedy)
        super().__setattr__(name, value)

    def __str__(self) -> str:
        settings = replace(self._settings, horizon=getattr(self, "horizon", None))
        return _design.as_call(type(self), ["model"], settings)

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=6, linewidth=200):
            return f"<{type(self).__name__}: x={self.x}, d={self.d}, status={self.status!r}>"

    def _use_substeps(self, substeps: int | None) -> None:
        """Fix the number of RK4 steps, unless the user gave one."""
        if substeps is not None:
            self._noisy = replace(self._noisy, model=with_substeps(self.model, substeps))

    def _retune(self, changes: dict[str, Any]) -> None:
        """Take new values of Qw, Qd, Rv or wild, and keep the estimate and the other settings."""
        in_force: dict[str, Any] = {name: self._readable[name] for name in ("Qw", "Qd", "Rv", "P0")}
        settings = replace(self._settings, **in_force | changes)
        new = BuiltInEstimator(self._noisy.model, settings, definite=self._definite)

        gate = self._gate
        y_scale = gate.ranges.scale - np.sqrt(self._noisy.Rv.diagonal())
        self._noisy = replace(self._noisy, Q=new._noisy.Q, Rv=new._noisy.Rv)
        y_ranges = self._ranges_with_noise(replace(gate.ranges, scale=y_scale))
        self._gate = gate._replace(wild=new._gate.wild, ranges=y_ranges)
        self._readable = self._readable | {name: new._readable[name] for name in changes}
        self._settings = new._settings

        data = self._past.data
        if data is not None:  # each sample of an MHE's window holds its weight
            readings = zip(data.u, data.known, np.where(data.seen, data.y, np.nan), strict=True)
            weights = [self._noisy.data(*reading).Rv_inv_root for reading in readings]
            self._past = self._past._replace(data=data._replace(Rv_inv_root=np.array(weights)))

    def _resume(self, x: ArrayLike, d: ArrayLike, P: ArrayLike | None) -> None:
        """Replace the estimate by saved numbers, once all of them have passed their checks."""
        model, noisy = self.model, self._noisy
        x = checks.as_within("x", checks.as_vector("x", x, model.nx), model.x_bounds)
        d = checks.as_within("d", checks.as_vector("d", d, model.nd), model.d_bounds)
        d, fixed_d = np.split(d, [model.nd - self._fixed_d.size])

        P0 = self._P0
        if P is not None:
            n = x.size + d.size
            rounding = 0 if self._definite else SAVED_VARIANCE_RTOL * noisy.ranges.scale[:n] ** 2
            P = checks.as_weight("P", P, n, "nx + nd", definite=self._definite, rounding=rounding)
            if P0 is not None:  # any slopes and sinusoids keep their first covariance
                P0 = block_diag(P, P0[n:, n:])

        self._past = Past.initial(noisy.joint_state(x, d), P0)
        self._fixed_d = fixed_d
        self._gate = InnovationGate.initial(self._gate.wild, self._gate.ranges)
        self._readable = self._readable | _no_reading(model.ny)
        self.status = "ok"


def _no_reading(ny: int) -> dict[str, Any]:
    return {"innovation": np.full(ny, np.nan), "skipped": np.zeros(ny, dtype=bool)}


class MHE(BuiltInEstimator):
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
        is then the Kalman filter. By default there is no arrival cost, as in the paper; but with
        `ramp` or `periods`, the default is diag(Qw, Qd).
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
    innovation : (ny,) ndarray
        The last `update`'s y minus the y that was predicted for it. It is NaN where y was missing,
        and before the first update.
    skipped : (ny,) ndarray of bool
        Which of those readings were rejected, as outliers or because the update failed.
    x0, d0, Qw, Qd, Rv, P0, state_only, ramp, periods, wild
        Read-only copies of the settings in force, which the constructor takes. Covariances are
        matrices, and `P0` is None without an arrival cost. `OffsetFreeMPC.retuned` changes `Qw`,
        `Qd`, `Rv` and `wild`.
    model : Model
        The model. To change it, build a new estimator.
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
        self.horizon = horizon
        settings = EstimatorSettings(
            x0, d0, Qw, Qd, Rv, P0, ramp, periods, wild, horizon, state_only
        )
        super().__init__(model, settings, definite=True)
        self._readable["state_only"] = bool(state_only)

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, checks.as_count(name, value) if name == "horizon" else value)

    def _recursion(self) -> _MovingHorizon:
        return _MovingHorizon(self._noisy, self.horizon, self._s0[self.model.nx :])

    def _unbounded_fit(self) -> Array:
        noisy, (states, data, prior, _) = self._noisy, self._past
        if data is None:
            return states[-1]
        s = states[-2]  # the last state that has a measurement
        on_bound = (s == noisy.ranges.low) | (s == noisy.ranges.high)
        if on_bound.any():
            with suppress(Failure):
                weight = np.zeros((s.size, s.size))
                if prior is not None:
                    weight = covariance_inverse_root(prior.P)
                return s + on_bound * pull_of_last_measurement(
                    Window(noisy, data, s, weight), states
                )
        return s


class EKF(BuiltInEstimator):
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
    innovation : (ny,) ndarray
        The last `update`'s y minus the y that was predicted for it. It is NaN where y was missing,
        and before the first update.
    skipped : (ny,) ndarray of bool
        Which of those readings were rejected, as outliers or because the update failed.
    x0, d0, Qw, Qd, Rv, P0, ramp, periods, wild
        Read-only copies of the settings in force, as for `MHE`.
    model : Model
        The model. To change it, build a new estimator.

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


# Part 3. The interface to any estimator ==========================================================


class Estimator(Protocol):
    """What any estimator provides (Definition 1). The library asks no more of a user's own.

    One that predicts a varying d also has `d_forecast`, as `BuiltInEstimator.d_forecast` is.
    """

    @property
    def x(self) -> ArrayLike:
        """The state estimate, (nx,), for sample k + 1 once `update` has taken in sample k."""

    @property
    def d(self) -> ArrayLike:
        """The disturbance estimate, (nd,), for that sample."""

    @property
    def update(self) -> Callable[..., object]:
        """The method update(u, y), or update(u, y, p) if the model has measured disturbances."""


MIN_PUSH = 1e-9  # a push against a bound below this fraction of the scale may be rounding error
ON_BOUND_RTOL = 1e-6  # a user's solver may keep an estimate this many scales inside its bound


class CurrentMeasurement(NamedTuple):
    """The current y, for `current_measurement=True`, and the u and p at which to evaluate h."""

    u: Array
    y: ArrayLike
    p: Array


@dataclass(frozen=True)
class Description:
    """The settings of an MHE or an EKF that the controller's checks and the analysis need."""

    noisy: NoisyModel
    P0: Array | None
    window: int | None  # the horizon of an MHE without a prior; None for any other estimator
    periods: tuple[float, ...]
    d_varies: bool  # whether d has a ramp or a sinusoid; the paper's is constant
    fixed_d: Array  # the value at which a state-only MHE holds d; otherwise empty
    is_overridden: bool  # whether a subclass has its own `update`, `x`, `d` or `d_forecast`


def adapted(estimator: Estimator, model: Model) -> Adapter:
    """The one way in to an estimator, for the controller and the analysis."""
    if isinstance(estimator, BuiltInEstimator):
        return BuiltInAdapter(estimator, model)
    return Adapter(estimator, model)


@dataclass(frozen=True)
class Adapter:
    """What the controller and the analysis need of an estimator, from its `Estimator` members."""

    estimator: Estimator
    model: Model  # the controller's

    def x_and_d(self) -> tuple[Array, Array]:
        """The estimate, as the user reads it. It may hold NaN."""
        x = checks.as_floats("estimator.x", self.estimator.x).reshape(self.model.nx)
        (d,) = checks.as_forecast("estimator.d", self.estimator.d, 1, self.model.nd)
        return x, d

    def estimate(self, N: int, now: CurrentMeasurement | None, deadline: float) -> Estimate:
        """x, and d over a horizon N."""
        x, d = self.x_and_d()
        d_forecast = self.d_forecast()
        if d_forecast is None:
            return Estimate(x, d[None])
        name = "What estimator.d_forecast returns"
        forecast = d_forecast(np.arange(-1, N + 1))
        return Estimate(x, checks.as_forecast(name, forecast, N + 2, self.model.nd))

    def d_forecast(self) -> Callable[[ArrayLike], ArrayLike] | None:
        """The estimator's `d_forecast`, or None if it takes d to be constant."""
        return getattr(self.estimator, "d_forecast", None)

    def update(self, u: Array, y: Array, p: Array) -> None:
        data = [u, y, p] if p.size else [u, y]
        self.estimator.update(*map(np.copy, data))

    def progress(self) -> bytes:
        """A value that changes if the estimator is seen to have been updated."""
        return join(*self.x_and_d()).tobytes()

    def require_suited(self, current_measurement: bool) -> None:
        """Raise TypeError if the controller's options would not honour this estimator."""
        if current_measurement:
            self.built_in("With current_measurement=True")

    def built_in(self, purpose: str) -> BuiltInAdapter:
        kind = type(self.estimator).__name__
        raise TypeError(f"{purpose}, the estimator must be an MHE or an EKF; got {kind}.")

    def described(self) -> Description | None:
        return None

    def join_controller(self, u0: Array | None) -> None:
        """Take the controller's RK4 substeps and, if it is given, its first input."""

    def guessed_noise(self) -> Array:
        """Each sensor's standard deviation, or 0 if that is unknown."""
        return np.zeros(self.model.ny)

    def alerts(self) -> list[str]:
        return []

    def pushed(self, ranges: Ranges) -> Mask:
        """Which entries of (x, d) the last reading pushed against a bound, or may have."""
        xd = join(*self.x_and_d())
        slack = np.minimum(xd - ranges.low, ranges.high - xd)
        return slack <= ON_BOUND_RTOL * ranges.scale

    def independent_copy(self) -> Estimator:
        """A deep copy that shares no state with the estimator. Raises `CannotCopy` if it would."""
        original = self.estimator
        memo = {id(shared): shared for shared in self.constants()}
        try:
            duplicate = deepcopy(original, memo)
            for name, value in _class_data(type(original)).items():
                if getattr(duplicate, name) is value:
                    with suppress(TypeError):  # a lock or a file in the class is no estimate
                        vars(duplicate)[name] = deepcopy(value, memo)
        except Exception as error:
            raise CannotCopy(str(error)) from error
        if duplicate.update is original.update or _has_closure_over_itself(original):
            raise CannotCopy("it is updated by a plain function, which a copy would share")
        return duplicate

    def constants(self) -> list[object]:
        """What a copy may share, because no update changes it."""
        return [self.model]


@dataclass(frozen=True)
class BuiltInAdapter(Adapter):
    """An `Adapter` for an MHE, an EKF or a subclass of one, which can tell more."""

    estimator: BuiltInEstimator

    def estimate(self, N: int, now: CurrentMeasurement | None, deadline: float) -> Estimate:
        """x, and d over a horizon N, corrected by the measurement `now` if that is given."""
        ours = self.estimator
        if now is None:
            return super().estimate(N, now, deadline)._replace(status=ours.status)

        data, _ = ours._screened(now.u, now.y, now.p)
        s, status = ours._recursion().correct(ours._past, data, deadline)
        x, m = np.split(s, [self.model.nx])
        d = ours._forecast(s, -1, N) if self.d_varies() else join(m, ours._fixed_d)[None]
        return Estimate(x, d, ours.status if status == "ok" else status)

    def d_varies(self) -> bool:
        return len(self.estimator._noisy.A_d) > self.model.nd

    def d_forecast(self) -> Callable[[ArrayLike], ArrayLike] | None:
        return super().d_forecast() if self.d_varies() or self.overrides("d_forecast") else None

    def overrides(self, *names: str) -> bool:
        """Whether a subclass, or the object itself, has its own version of any of these."""
        ours = self.estimator
        return any(
            name in vars(ours) or getattr(type(ours), name) is not getattr(BuiltInEstimator, name)
            for name in names
        )

    def progress(self) -> bytes:
        return super().progress() + str(self.estimator._updates).encode()

    def require_suited(self, current_measurement: bool) -> None:
        kind = type(self.estimator).__name__
        if current_measurement and self.overrides("x", "d", "d_forecast"):
            raise TypeError(
                "With current_measurement=True, the estimator must not override x, d or "
                f"d_forecast, since the corrected estimate would bypass them; {kind} does."
            )
        if self.d_varies() and self.overrides("d") and not self.overrides("d_forecast"):
            raise TypeError(
                "With ramp or periods, the controller reads d_forecast, so an estimator that "
                f"overrides d must override that too; {kind} does not."
            )

    def built_in(self, purpose: str) -> BuiltInAdapter:
        return self

    def described(self) -> Description:
        ours = self.estimator
        window = ours.horizon if isinstance(ours, MHE) and ours._P0 is None else None
        is_overridden = self.overrides("update", "x", "d", "d_forecast")
        return Description(
            ours._noisy,
            ours._P0,
            window,
            ours._periods,
            self.d_varies(),
            ours._fixed_d,
            is_overridden,
        )

    def join_controller(self, u0: Array | None) -> None:
        self.estimator._use_substeps(substeps_of(self.model))
        if u0 is not None:
            self.estimator._update_ranges(u0)

    def guessed_noise(self) -> Array:
        return self.estimator._gate.noise  # from `wild`, since Rv is often only a weight

    def alerts(self) -> list[str]:
        return self.estimator._gate.alerts(self.estimator.model)

    def pushed(self, ranges: Ranges) -> Mask:
        ours = self.estimator
        s = ours._unbounded_fit()
        own = ours._noisy.ranges
        pushed = np.abs(s - own.clip(s)) > MIN_PUSH * own.scale
        return np.append(pushed, np.zeros(ours._fixed_d.size, dtype=bool))[: ranges.scale.size]

    def constants(self) -> list[object]:
        return [self.model, self.estimator.model, self.estimator._noisy]

    def resume(self, x: ArrayLike, d: ArrayLike, P: ArrayLike | None) -> None:
        self.estimator._resume(x, d, P)

    def retune(self, changes: dict[str, Any]) -> None:
        self.estimator._retune(changes)


class CannotCopy(Exception):
    """No copy of an estimator can be made that shares no state with it."""


def _class_data(kind: type) -> dict[str, object]:
    """The data that a class holds for all its objects, which `deepcopy` leaves shared."""
    members = {name: inspect.getattr_static(kind, name) for name in dir(kind) if name[:2] != "__"}
    return {
        name: value
        for name, value in members.items()
        if not (callable(value) or hasattr(value, "__get__") or np.isscalar(value))
    }


def _has_closure_over_itself(estimator: Estimator) -> bool:
    """Whether it holds a function that refers to it. In a copy, that would act on the original."""
    functions = filter(inspect.isfunction, getattr(estimator, "__dict__", {}).values())
    captured = [inspect.getclosurevars(function).nonlocals for function in functions]
    return any(value is estimator for names in captured for value in names.values())


# Part 4. Recovery from failure ===================================================================


def _recovered(
    recursion: _MovingHorizon | _ExtendedKalman,
    before: Past | None,
    data: Data,
    reason: str,
    s0: Array,
    P0: Array | None,
) -> tuple[Past, str] | None:
    """Recover from a failed update. Returns the new `Past` and a status, or None on failure.

    The update is retried from `before` without its measurement, and if that fails, the estimator
    restarts from (s0, P0). `before` is None if it must restart at once: when the previous update
    failed too, or the innovation gate found a gross error right after rejecting a measurement.
    """
    noisy = recursion.noisy
    without_y = noisy.data(data.u, data.known, np.full_like(data.y, np.nan))
    if before is not None:
        past, status = recursion.advance(before, without_y)
        if status in USABLE_STATUSES:
            return past, f"{reason}, so the reading was skipped"

    x0, m0 = np.split(s0, [noisy.model.nx])

    def output_residual(x: Array) -> Array:
        return (noisy.measure(join(x, m0), data.u, data.known) - data.y)[..., data.seen]

    # Restart from the x that best fits this measurement. The measurement is left out of the
    # update itself, since it may be an outlier that no state fits.
    x = fit(output_residual, x0, noisy.ranges[: x0.size])
    past, status = recursion.advance(Past.initial(join(x, m0), P0), without_y)
    return (past, f"{reason}, so it was restarted") if status in USABLE_STATUSES else None


# An unstable model without readings --------------------------------------------------------------

# The standard deviations stop growing at this many scales. With a cap of 100, the estimate can be
# far off when the readings return.
MAX_UNMEASURED_STD = 1e4


@exploring
def _linearisation_error(noisy: NoisyModel, P: Array, data: Data, s: Array, A: Array) -> Array:
    """The covariance of what A misses of f, over one scale of each state that is that uncertain.

    It is zero for a linear model. Without it, P would claim that a lost pendulum's angle fixes its
    velocity. When the readings return, the filter would then blame d for the wrong velocity.
    """
    ranges = noisy.ranges
    is_lost = P.diagonal() > ranges.scale**2
    points = ranges.clip(s + np.diag(ranges.inward(s) * ranges.scale)[is_lost])
    change = noisy.advance(points, data.u, data.known) - noisy.advance(s, data.u, data.known)
    errors = np.nan_to_num(change - (points - s) @ A.T, posinf=0, neginf=0)
    errors = np.clip(errors, -ranges.scale, ranges.scale)
    return errors.T @ errors


def _with_growth_capped(A: Array, P: Array, scale: Array) -> Array:
    """A, with each row scaled down that would take a standard deviation beyond its cap.

    An unstable mode that no reading corrects would otherwise grow until P overflows. The cap acts
    on A, and not on P, so that the mean of an MHE's prior stays consistent with its covariance.
    """
    variance = (A @ P @ A.T).diagonal()
    max_variance = np.maximum(P.diagonal(), (MAX_UNMEASURED_STD * scale) ** 2)
    shrink = np.sqrt(max_variance / np.maximum(variance, max_variance))
    return shrink[:, None] * A


# Symmetric local minima of the MHE ---------------------------------------------------------------

MHE_COST_RTOL = 1e-3  # MHE costs that differ by less than this fraction count as equal
MHE_COST_ATOL = 1e-6  # MHE costs this close are equal: a residual of 0.001 standard deviations


def _escape_symmetric_minimum(
    window: Window, states: Array, m0: Array, deadline: float
) -> tuple[Array, str] | None:
    """If `states` is a symmetric local minimum, the original minimum and its status; or else None.

    With a thrust (u + d)^2, two values of d fit the data equally well, and the input gain has
    opposite signs at the two. Without a prior, one outlier can move the MHE to the wrong one for
    good. So after a jump in d that reverses an input gain, the problem is solved again from the
    initial disturbance state `m0`. That solution is taken if it fits as well and restores the sign.
    """
    nx = window.noisy.model.nx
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
