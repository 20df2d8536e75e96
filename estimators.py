"""Estimates of the state and the disturbance from past data (Section 2.3.3).

Both estimators explain the data by the noisy model

    x+ = f(x, u, d) + w,        d+ = d + w_d,        y = h(x, u, d) + v

where w, w_d and v have covariances Qw, Qd and Rv. In the code s = (x, d) is the joint state, and
w stands for (w, w_d), with covariance Q = diag(Qw, Qd).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import blas, block_diag, solveh_banded

from plants import (
    Array,
    Failure,
    Model,
    Ranges,
    as_count,
    as_instance,
    as_measured,
    as_vector,
    as_weight,
    as_within,
    finite,
    inverse,
    jacobian,
    join,
    model_ranges,
    squared,
)

__all__ = ["EKF", "MHE"]

MAX_ITERATIONS = 100  # of Gauss-Newton, in one sample
PULL = 1e-13  # the weight, relative to Q^-1, that stands in for a prior when there is none


class Data(NamedTuple):
    """One sample, or a stack of them. A missing measurement is 0 in `y` and has no weight."""

    u: Array
    known: Array  # the part of the model's (d, p) that is not estimated
    y: Array
    Rv_inv: Array


class Prior(NamedTuple):
    """What earlier data say of a joint state: its mean and covariance."""

    s: Array
    P: Array


@dataclass(frozen=True)
class NoisyModel:
    """The model above, in terms of the joint state."""

    model: Model
    Q: Array
    Rv: Array
    ranges: Ranges

    @cached_property
    def Q_inv(self) -> Array:
        return inverse(self.Q)

    @cached_property
    def Rv_inv(self) -> Array:
        return inverse(self.Rv)

    def advance(self, s: Array, data: Data) -> Array:
        """s+ = (f(x, u, d), d)."""
        x, d = s[..., : self.model.nx], s[..., self.model.nx :]
        return join(self.model.step(x, data.u, join(d, data.known)), d)

    def measure(self, s: Array, data: Data) -> Array:
        """y = h(x, u, d)."""
        x, d = s[..., : self.model.nx], s[..., self.model.nx :]
        return self.model.output(x, data.u, join(d, data.known))

    def linearise(self, s: Array, data: Data) -> tuple[Array, Array]:
        """A = ds+/ds and C = dy/ds."""
        J = jacobian(lambda s: join(self.advance(s, data), self.measure(s, data)), s, self.ranges)
        return J[..., : len(self.Q), :], J[..., len(self.Q) :, :]


class Estimator:
    """What the MHE and the EKF share: their arguments, their data, and their results."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        model: Model,
        x0: ArrayLike,
        d0: ArrayLike | None,
        Qw: ArrayLike | None,
        Qd: ArrayLike | None,
        Rv: ArrayLike | None,
        *,
        definite: bool,
        state_only: bool = False,
    ) -> None:
        as_instance("model", model, Model)
        nx, nu, nd = model.nx, model.nu, model.nd
        x0, d0 = as_within("x0", x0, model.x_bounds), as_within("d0", d0, model.d_bounds)
        middle = np.mean(model.u_bounds, axis=0)
        u = np.where(np.isfinite(middle), middle, np.clip(0, *model.u_bounds))
        defaults = _default_covariances(model, x0, u, d0)
        Qw = as_weight("Qw", defaults[0] if Qw is None else Qw, nx, "nx", definite=definite)
        Qd = as_weight("Qd", defaults[1] if Qd is None else Qd, nd, "nd", definite=definite)
        Rv = as_weight("Rv", defaults[2] if Rv is None else Rv, model.ny, "ny")
        hint = join(Qw.diagonal(), np.zeros(nu), Qd.diagonal()) ** 0.5
        ranges = model_ranges(model, x0, u, d0, hint)

        n = nx if state_only else nx + nd
        Q = block_diag(Qw, Qd)[:n, :n]
        joint = np.r_[:nx, nx + nu : nu + n]
        self.model = model
        self.status = "ok"
        self._noisy = NoisyModel(model, Q, Rv, ranges[joint])
        self._s, self._fixed_d = np.split(join(x0, d0), [n])

    @property
    def x(self) -> Array:
        """The estimate of the state now, from the data up to the last sample."""
        return self._s[: self.model.nx].copy()

    @property
    def d(self) -> Array:
        """The estimate of the disturbance."""
        return join(self._s[self.model.nx :], self._fixed_d)

    @np.errstate(all="ignore")
    def update(self, u: ArrayLike, y: ArrayLike, p: ArrayLike | None = None) -> None:
        """Take in u(k) and y(k), and move the estimate on to sample k + 1.

        NaN in `y` marks a missing measurement. A numerical failure shows in `.status`.
        """
        self._advance(self._data(u, y, p))

    @np.errstate(all="ignore")
    def _corrected(self, u: ArrayLike, y: ArrayLike, p: ArrayLike | None) -> tuple[Array, str]:
        """(x, d) given y(k) as well, and a status. The estimator stays as it is."""
        s, status = self._correct(self._data(u, y, p))
        return join(s, self._fixed_d), status

    def _advance(self, data: Data) -> None:
        raise NotImplementedError

    def _correct(self, data: Data) -> tuple[Array, str]:
        raise NotImplementedError

    def _data(self, u: ArrayLike, y: ArrayLike, p: ArrayLike | None) -> Data:
        u, y = as_vector("u", u, self.model.nu), as_vector("y", y, self.model.ny, allow=np.nan)
        Rv_inv, missing = self._noisy.Rv_inv, np.isnan(y)
        if missing.any():
            seen, Rv_inv = np.ix_(~missing, ~missing), np.zeros_like(Rv_inv)
            Rv_inv[seen], y[missing] = inverse(self._noisy.Rv[seen]), 0
        return Data(u, join(self._fixed_d, as_measured(self.model, p)), y, Rv_inv)


def _default_covariances(model: Model, x: Array, u: Array, d: Array) -> list[Array]:
    """Qw, Qd and Rv for noises of 0.1% of each variable's size."""
    ranges = model_ranges(model, x, u, d)
    size_x, _, size_d = np.split(ranges.size, [model.nx, model.nx + model.nu])
    C = jacobian(lambda x: model.output(x, u, join(d, model.p0)), x, ranges[: model.nx])
    size_y = np.nan_to_num(np.abs(C), posinf=0) @ size_x
    return [(1e-3 * size) ** 2 for size in (size_x, size_d, np.where(size_y > 0, size_y, 1))]


# Moving horizon estimation -----------------------------------------------------------------------


@dataclass(frozen=True)
class Window:
    """The MHE's problem (Section 8): over the joint states s(0..T) within their bounds, minimise

        V = sum_j (|w(j)|^2_{Qw^-1} + |w_d(j)|^2_{Qd^-1} + |v(j)|^2_{Rv^-1}) + |s(0) - m|^2_{P^-1}

    The paper's has no last term, the prior with `mean` m. `data` holds T samples, or T + 1 if y
    is known at the last state.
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
    ) -> None:
        super().__init__(model, x0, d0, Qw, Qd, Rv, definite=True, state_only=state_only)
        self.horizon = as_count("horizon", horizon)
        n, count = self._s.size, "nx" if state_only else "nx + nd"
        self._prior = None if P0 is None else Prior(self._s, as_weight("P0", P0, n, count))
        self._states = self._s[None]
        self._past: Data | None = None

    def _advance(self, data: Data) -> None:
        past, s, prior = self._with(data), self._states, self._prior
        predicted = self._noisy.advance(s[-1], data)
        predicted = np.where(np.isfinite(predicted), predicted, s[-1])
        s = np.vstack([s, self._noisy.ranges.clip(predicted)])
        lost = "ok"
        if len(past.y) > self.horizon:
            if prior is not None:  # the arrival cost: a Kalman step on the sample that leaves
                prior, lost = kalman_step(self._noisy, prior, Data(*[a[0] for a in past]), s[0])
                prior = prior if lost == "ok" else prior._replace(s=s[1])
            past, s = Data(*[a[1:] for a in past]), s[1:]
        s, status = self._solve(past, s, prior)
        self._past, self._states, self._prior, self._s = past, s, prior, s[-1]
        self.status = lost if status == "ok" else status

    def _correct(self, data: Data) -> tuple[Array, str]:
        s, status = self._solve(self._with(data), self._states, self._prior)
        return s[-1], status

    def _with(self, data: Data) -> Data:
        if self._past is None:
            return Data(*[new[None] for new in data])
        return Data(*[np.concatenate([a, b[None]]) for a, b in zip(self._past, data, strict=True)])

    def _solve(self, data: Data, s: Array, prior: Prior | None) -> tuple[Array, str]:
        if prior is None:
            # A short window leaves s undetermined. A faint pull selects the solution nearest to
            # the warm start, and leaves no offset, since it moves with the warm start.
            return gauss_newton(Window(self._noisy, data, s[0], PULL * self._noisy.Q_inv), s)
        return gauss_newton(Window(self._noisy, data, prior.s, inverse(prior.P)), s)


def has_no_prior(estimator: object) -> bool:
    """Whether this is the paper's MHE, whose window alone must determine the estimate."""
    return isinstance(estimator, MHE) and estimator._prior is None


# The extended Kalman filter ----------------------------------------------------------------------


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
    ) -> None:
        super().__init__(model, x0, d0, Qw, Qd, Rv, definite=False)
        P0 = self._noisy.Q if P0 is None else P0
        self._P = as_weight("P0", P0, self._s.size, "nx + nd", definite=False)

    def _advance(self, data: Data) -> None:
        (s, self._P), self.status = kalman_step(self._noisy, Prior(self._s, self._P), data)
        self._s = self._noisy.ranges.clip(s)

    def _correct(self, data: Data) -> tuple[Array, str]:
        try:
            s, _ = kalman_correction(self._noisy, Prior(self._s, self._P), data, self._s)
        except Failure as failure:
            return self._s, str(failure)
        return self._noisy.ranges.clip(s), "ok"


def kalman_correction(noisy: NoisyModel, prior: Prior, data: Data, about: Array) -> Prior:
    """The prior corrected by y, with h linearised at the joint state `about`."""
    s, P = prior
    seen = data.Rv_inv.diagonal() > 0
    Rv = noisy.Rv[np.ix_(seen, seen)]
    C = finite(jacobian(lambda s: noisy.measure(s, data), about, noisy.ranges))[seen]
    innovation = (data.y - noisy.measure(about, data))[seen] - C @ (s - about)
    try:
        L = P @ C.T @ inverse(C @ P @ C.T + Rv)
    except np.linalg.LinAlgError:
        raise Failure("singular linearisation") from None
    I_LC = np.eye(s.size) - L @ C
    # Joseph's form keeps the covariance positive under rounding.
    return Prior(finite(s + L @ innovation), finite(I_LC @ P @ I_LC.T + L @ Rv @ L.T))


def kalman_step(
    noisy: NoisyModel, prior: Prior, data: Data, about: Array | None = None
) -> tuple[Prior, str]:
    """The prior one sample on, and a status. The model is linearised at `about`, if given.

    After a failure the mean stays where the last good half of the step left it.
    """
    s, P = prior
    try:
        s, P = kalman_correction(noisy, prior, data, s if about is None else about)
        if about is None:
            s = about = noisy.ranges.clip(s)
        A = jacobian(lambda s: noisy.advance(s, data), about, noisy.ranges)
        s_next = finite(noisy.advance(about, data) + A @ (s - about))
        return Prior(s_next, finite(A @ P @ A.T + noisy.Q)), "ok"
    except Failure as failure:
        return Prior(s, P + noisy.Q), str(failure)


# How a window is solved --------------------------------------------------------------------------


def gauss_newton(window: Window, s: Array) -> tuple[Array, str]:
    """Minimise the window's cost from the warm start `s`. Returns the best states and a status."""
    ranges = window.noisy.ranges
    w, v = window.noises(s)
    V = window.cost(s, w, v)
    try:
        for _ in range(MAX_ITERATIONS):
            H, gradient = normal_equations(window, s, finite(w), finite(v))
            room = (ranges.low - s).ravel(), (ranges.high - s).ravel()
            step = bounded_step(H, gradient, *room)
            decrease = -gradient @ step
            floor = H[0] @ (1e-13 * ranges.size_at(s).ravel()) ** 2  # the cost of rounding alone
            rounding = finite(floor + 2 * np.sqrt(floor * V))
            if decrease <= 1e-8 * V + rounding:
                return ranges.clip(s + step.reshape(s.shape)), "ok"  # taken, or it is a dead band
            for share in 0.5 ** np.arange(30):
                trial = ranges.clip(s + share * step.reshape(s.shape))
                w, v = window.noises(trial)
                if (V_trial := window.cost(trial, w, v)) <= V - 0.1 * share * decrease + rounding:
                    s, V = trial, V_trial
                    break
            else:
                break
    except Failure as failure:
        return s, str(failure)
    return s, "not converged"


def normal_equations(window: Window, s: Array, w: Array, v: Array) -> tuple[Array, Array]:
    """Half the Gauss-Newton Hessian, as a lower band, and half the gradient of the cost.

    Each state meets only its neighbours in time, so the work grows linearly with the window.
    """
    T, n, m = len(w), s.shape[1], len(v)
    Q_inv = window.noisy.Q_inv
    A, C = window.noisy.linearise(s[:m], window.data)
    At_Q = A[:T].transpose(0, 2, 1) @ Q_inv
    Ct_R = C.transpose(0, 2, 1) @ window.data.Rv_inv

    gradient = np.zeros_like(s)
    gradient[0] = window.P_inv @ (s[0] - window.mean)
    gradient[1:] += w @ Q_inv
    gradient[:T] -= (At_Q @ w[..., None])[..., 0]
    gradient[:m] -= (Ct_R @ v[..., None])[..., 0]

    columns = np.zeros((T + 1, 3 * n, n))  # each diagonal block, the block below it, and zeros
    columns[0, :n] = window.P_inv
    columns[1:, :n] += Q_inv
    columns[:T, :n] += At_Q @ A[:T]
    columns[:m, :n] += Ct_R @ C
    columns[:T, n : 2 * n] = -At_Q.transpose(0, 2, 1)
    below, column = np.arange(min(2 * n, s.size))[:, None], np.arange(n)
    band = columns[:, below + column, column].transpose(1, 0, 2).reshape(-1, s.size)
    return finite(band), finite(gradient.ravel())


def bounded_step(H: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Minimise step'H step / 2 + gradient'step for low <= step <= high, by an active set."""
    step, slope = np.zeros_like(gradient), gradient
    held = ((low == 0) & (slope >= 0)) | ((high == 0) & (slope <= 0))
    for _ in range(3 * step.size + 10):
        direction = _solve_free(H, -slope, ~held)
        reach = np.where(direction > 0, high - step, step - low) / np.abs(direction)
        reach[direction == 0] = np.inf
        share = min(1.0, reach.min())
        step = np.clip(step + share * direction, low, high)
        if share == 1 and not held.any():
            break
        slope = gradient + blas.dsbmv(len(H) - 1, 1.0, H, step, lower=1)
        if share < 1:  # hold the variables that met their bounds
            held |= reach <= share
            continue
        inward = np.where(high - step > step - low, -slope, slope) / np.sqrt(H[0])
        release = held & (low < high) & (inward > 1e-6 * np.sqrt(abs(gradient @ step)))
        if not release.any():
            break
        held &= ~release
    return step


def _solve_free(H: Array, right: Array, free: NDArray[np.bool_]) -> Array:
    """Solve the banded system for the free variables, with the others at zero."""
    band = H.copy()
    if not free.all():
        rows = np.arange(len(H))[:, None] + np.arange(free.size)
        band[1:] *= (free & free.take(rows, mode="clip"))[1:]
    for damping in (0, 1e-14, 1e-12, 1e-8):  # rounding can outweigh the pull
        band[0] = H[0] * (1 + damping)
        try:
            return finite(solveh_banded(band, right * free, lower=True, check_finite=False))
        except np.linalg.LinAlgError:
            continue
    raise Failure("singular linearisation")
