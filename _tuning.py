"""What the user left out: disturbances, covariances and weights, or a whole tuning."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, null_space, solve_discrete_lyapunov
from scipy.optimize import minimize
from scipy.special import logsumexp

import _checks as checks
from _checks import Equations, Function, as_vector, as_weight
from _numerics import (
    SINGULAR,
    Array,
    Failure,
    Linearisation,
    Ranges,
    System,
    finite,
    inverse,
    jacobian,
    join,
    model_ranges,
    next_state_and_output,
    quietly,
    radius,
    rank_margin,
    riccati,
    root,
    stage_weight,
    steady_kalman,
)

MAX_VARIABLES = 2000  # horizon * (inputs + soft constraints); SLSQP's work grows as its cube
FAINT = 1e-3  # beside the heaviest direction of Q, with each state in units of its size


# Disturbances and covariances ====================================================================


@quietly
def choose_disturbances(model: System, x: ArrayLike, u: ArrayLike) -> tuple[list[int], list[int]]:
    """Outputs and inputs whose disturbances make M2 invertible, by adding one column at a time.

    Inputs go first: a disturbance there lets the regulator act before the output has drifted.
    """
    nx, nu, ny = model.nx, model.nu, model.ny
    x, u = as_vector("x in at=(x, u)", x, nx), as_vector("u in at=(x, u)", u, nu)
    if complaint := checks.unstable_rk4(model, x, u, model.p0):
        raise ValueError(complaint)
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


def covariances(
    model: System, x: Array, d: Array, T: Array, given: dict[str, Any], *, definite: bool
) -> tuple[Array, Array, Array | None, Ranges, Array]:
    """An estimator's Q, Rv and P0, the ranges of its state (x, m), and the size of y.

    T turns the parts of the disturbance into m. By default each noise is 0.1% of its variable.
    """
    nx, nu, nd, nm = model.nx, model.nu, model.nd, len(T)
    middle = np.mean(model.u_bounds, axis=0)
    u = np.where(np.isfinite(middle), middle, np.clip(0, *model.u_bounds))
    ranges = model_ranges(model, x, u, d)
    size_x, _, size_d = np.split(ranges.size, [nx, nx + nu])
    C = jacobian(lambda x: model.output(x, u, join(d, model.p0)), x, ranges[:nx])
    size_y = np.nan_to_num(np.abs(C), posinf=0) @ size_x
    size_y = np.where(size_y > 0, size_y, 1)

    def or_else(name: str, size: Array) -> Any:
        return (1e-3 * size) ** 2 if given[name] is None else given[name]

    Qw = as_weight("Qw", or_else("Qw", size_x), nx, "nx", definite=definite)
    Qd = _of_parts("Qd", or_else("Qd", size_d), 0, nd, nm, "nd", definite=definite)
    Rv = as_weight("Rv", or_else("Rv", size_y), model.ny, "ny")
    Q, P0, to_s = block_diag(Qw, T @ Qd @ T.T), None, block_diag(np.eye(nx), T)
    if given["P0"] is not None:
        count = "nx + nd" if nm else "nx"
        P0 = _of_parts("P0", given["P0"], nx, min(nd, nm), nm, count, definite=definite)
        P0 = to_s @ P0 @ to_s.T

    hint = np.sqrt(join(Qw.diagonal(), np.zeros(nu), Q.diagonal()[nx : nx + nd] if nm else 0 * d))
    of_s = [*range(nx), *(nx + nu + i % nd for i in range(nm))]
    ranges = model_ranges(model, x, u, d, hint)[of_s]
    ranges.low[nx + nd :], ranges.high[nx + nd :] = -np.inf, np.inf  # only d itself has bounds
    return Q, Rv, P0, ranges, size_y + np.sqrt(Rv.diagonal())


def _of_parts(
    name: str, value: Any, nx: int, nd: int, nm: int, count: str, *, definite: bool
) -> Array:
    """The covariance of nx states and of the nm parts of the disturbance (none, if d is held).

    Either `value` lists them all, or it ends with a block for d, which then serves each part.
    """
    if nm > nd and np.shape(value)[:1] == (nx + nm,):
        return as_weight(name, value, nx + nm, count, definite=definite)
    W = as_weight(name, value, nx + nd, count, definite=definite)
    return block_diag(W, *[W[nx:, nx:]] * (nm // max(nd, 1) - 1))[: nx + nm, : nx + nm]


# The controller's arguments, checked and completed ===============================================


def design_fields(
    model: System, x: Array, u: Array, d: Array, given: dict[str, Any],
    soft: Sequence[tuple[Equations, Array, Array]],
) -> dict[str, Any]:  # fmt: skip
    """The fields of `ofmpc.Design`, for a controller that starts at (x, u, d)."""
    nx, nu, ny = model.nx, model.nu, model.ny
    functions, weight, backoff = [], np.zeros(0), np.zeros(0)
    bounds = [model.u_bounds, checks.as_bounds("y", None, ny), checks.about(model.p0)]
    for c, weights, backoffs in soft:
        if not (checks.takes(c, "u, y") or model.p0.size):
            raise ValueError("c may take (u, y, p) only if the model has p0=; this one has none.")
        count = 2 if checks.takes(c, "u, y") else 3
        functions.append(
            (tried := Function.tried("c", c, bounds[:count], model._vectorized), count)
        )
        weight = join(weight, as_vector("weight", weights, tried.size, spread=True))
        backoff = join(backoff, as_vector("backoff", backoffs, tried.size, spread=True))
    N = checks.as_count("horizon", given["horizon"])
    if N * (nu + weight.size) > MAX_VARIABLES:
        raise ValueError(
            f"horizon * (inputs + soft constraints) must be at most {MAX_VARIABLES}, as SLSQP's "
            f"work grows with its cube; got {N} * ({nu} + {weight.size}). Sample less often."
        )

    def or_else(name: str, default: Any) -> Any:
        return default if given[name] is None else given[name]

    size_x, size_u = _reach(model, x, u, d, N)
    Q = as_weight("Q", or_else("Q", size_x**-2), nx, "nx", definite=False)
    R = as_weight("R", or_else("R", size_u**-2), nu, "nu")
    S = as_weight("S", given["S"], nu, "nu", definite=False)
    if not Q.any():
        raise ValueError("Q must weigh at least one state; got all zeros.")
    Qs = as_weight("Qs", given["Qs"], ny, "ny", definite=False)
    Rs = as_weight("Rs", or_else("Rs", R), nu, "nu", definite=False)
    du_max = checks.as_sizes("du_max", given["du_max"], nu, allow=np.inf)
    weights = join(Q.diagonal(), R.diagonal(), np.zeros(model.nd))
    ranges = model_ranges(model, x, u, d, hint=np.where(weights > 0, weights**-0.5, 0))

    # Along a state that Q does not weigh, the terminal law has no decrease to spare for a
    # nonlinearity, and the terminal set has no end at a limit. There V_f gets a faint weight.
    blind = root(Q).shape[1] < nx and (soft or not _is_linear(model, join(x, u, d), ranges))
    faint = bool(blind) * FAINT * np.linalg.eigvalsh(Q * size_x * size_x[:, None])[-1] / size_x**2
    y_sp = None if given["y_sp"] is None else as_vector("y_sp", given["y_sp"], ny, spread=True)
    tolerance, time_limit = (
        checks.as_sizes(name, or_else(name, np.inf), n, allow=np.inf)
        for name, n in [("tolerance", model.nr), ("time_limit", 1)]
    )
    return {
        "N": N, "Q": Q, "R": R, "S": S, "Qs_root": root(Qs), "Rs_root": root(Rs), "faint": faint,
        "u_sp": as_vector("u_sp", or_else("u_sp", u), nu, spread=True), "y_sp": y_sp,
        "du_max": du_max, "soft": functions, "soft_weight": weight, "backoff": backoff,
        "level": checks.as_level(given["terminal_level"]), "all_ranges": ranges,
        "current_measurement": bool(given["current_measurement"]),
        "tolerance": tolerance, "time_limit": time_limit[0],
    }  # fmt: skip


def _reach(model: System, x: Array, u: Array, d: Array, N: int) -> tuple[Array, Array]:
    """The sizes of x and u. A state's is at least how far the inputs can move it in N samples."""
    ranges = model_ranges(model, x, u, d)
    size_x, size_u, _ = np.split(ranges.size, [model.nx, model.nx + model.nu])
    reach = np.zeros(model.nx)
    with suppress(Failure):
        linear = Linearisation(model, x, u, join(d, model.p0), ranges)
        # Growth is taken out, or an unstable state would get next to no weight.
        A, effect = linear.A / max(radius(linear.A), 1), linear.B
        for _ in range(N):
            reach, effect = reach + np.abs(effect) @ size_u, A @ effect
    return np.maximum(size_x, reach), size_u


def _is_linear(model: System, z: Array, ranges: Ranges) -> bool:
    """Whether f has the same derivatives at z = (x, u, d) and a third of a size to each side."""
    shares = np.random.default_rng(0).uniform(0.2, 0.4, z.size) * [[0], [1], [-1]]
    points = ranges.clip(z + shares * ranges.size)
    J = jacobian(lambda z: next_state_and_output(model, model.p0, z), points, ranges)
    terms = J[:, : model.nx] * ranges.size
    return bool(np.all(np.abs(terms - terms[0]) <= 1e-7 * np.abs(terms[0]).sum(1, keepdims=True)))


def reference_weight(H: Array, Q: Array, R: Array, size: Array) -> Array:
    """W such that |dr|^2_W is the least |dx|^2_Q + |du|^2_R that moves r by dr = H (dx, du).

    So references that cannot all be met give way as the user's weights say, in any units.
    """
    QR = block_diag(Q, R)
    weights = QR.diagonal()  # where Q is singular, a faint weight stands in
    QR = QR + np.diag(1e-9 * np.where(weights > 0, weights, weights @ size**2 / size**2))
    spread = finite(H @ inverse(QR) @ H.T)
    return inverse(spread + np.diag(np.where(spread.diagonal() > 0, 1e-12 * spread.diagonal(), 1)))


def reference_size(model: System, x: Array, u: Array, d: Array, ranges: Ranges) -> Array:
    """The size of each reference, from those of x and u."""
    with suppress(Failure):
        linear = Linearisation(model, x, u, d, ranges)
        H = join(linear.H_y @ linear.C, linear.H_y @ linear.D + linear.H_u)
        return np.abs(H) @ ranges.size[: H.shape[1]]
    return np.zeros(model.nr)


# A whole tuning ==================================================================================

PEAK = 1.5  # of the sensitivity and the complementary sensitivity, at the inputs
JITTER = 0.008  # the RMS move that noise may cause in an input, as a share of its range
WOBBLE = 0.2  # the RMS error that noise may cause in a reference, in tolerances
DOUBT = 0.05  # the share by which a slope of the model may differ between x and its estimate
PRICE = 8  # where the limits cannot be kept, 1% over one of them is as bad as 8% more error
PACES = (1, 1.1, 1 / 1.1)  # of the plants on which a tuning is tried, beside the model's
DOUBLINGS = 11  # each is followed for 2^11 samples
FREQUENCIES = np.geomspace(1e-4, 1, 80) * np.pi
TRIALS = 200  # about as many tunings are tried after the grid

Options = dict[str, Any]


def tune(
    model: Any, x0: Any, u0: Any, tolerance: Any, noise: Any, speed: Any, ekf: Options,
    own: Options, A_d: Array, T: Array,
) -> tuple[Any, Options, Options, str]:  # fmt: skip
    """The model to use, the arguments of an EKF and of a controller, and remarks on them as code.

    Among linear loops at the start, this seeks the one that best rejects steps on plants that
    differ from the model, within the four limits above. `ekf` and `own` are the arguments that
    the user gave, and A_d and T those of one disturbance.
    """
    ekf, own = _stated(ekf), _stated(own)
    u0 = checks.as_within("u0", u0, model.u_bounds)
    if np.size(x0) == model.nx - len(model._waiting):  # the inputs on their way are u0
        x0 = join(as_vector("x0", x0), u0[model._waiting])
    x0, speed = checks.as_within("x0", x0, model.x_bounds), checks.as_positive("speed", speed)
    tolerance = checks.as_sizes("tolerance", tolerance, model.nr or model.ny)
    noise = checks.as_sizes("noise", noise, model.ny, zero=True)
    if model.nr > model.nu:
        checks.count_variables(model)

    model, x, u, additions = _completed(model, x0, u0, ekf.get("d0"))
    d = checks.as_within("d0", ekf.get("d0"), model.d_bounds)
    ranges = model_ranges(model, x, u, d)
    try:
        linear = Linearisation(model, x, u, join(d, model.p0), ranges)
        if flaw := checks.flaw(linear, np.eye(model.nx), checks.as_periods(ekf.get("periods", ()))):
            raise Failure(flaw.rstrip("."))
        scaled = _Scaled(model, linear, join(x, u, d), ranges, tolerance, noise, A_d, T)
        regulator, estimator, controller = _search(scaled, ekf, own, speed)
    except (Failure, np.linalg.LinAlgError) as failure:
        raise ValueError(f"Cannot tune at x = {x}, u = {u}: {failure}.") from None

    ekf = {"x0": x0} | _rounded(estimator.options | {"wild": 3 * scaled.y}) | ekf
    # A terminal constraint would overrule calm weights whenever the horizon is too short for them.
    fixed = {"u0": u0, "terminal_level": None, "tolerance": tolerance if model.nr else None}
    remarks = "".join(f"{line}\n" for line in [_margins(scaled, controller), *additions])
    return model, ekf, _rounded(regulator.options) | fixed | own, remarks


def _stated(options: Options) -> Options:
    """None leaves the choice to us."""
    return {name: value for name, value in options.items() if value is not None}


# The model, and the point at which it is tuned ---------------------------------------------------


def _completed(model: Any, x0: Array, u0: Array, d0: Any) -> tuple[Any, Array, Array, list[str]]:
    """The model with substeps and disturbances, where to linearise it, and what was added."""
    d, additions = checks.as_within("d0", d0 if model.nd else None, model.d_bounds), []
    if model._with_substeps(1):
        model = model._with_substeps(substeps := _substeps(model, x0, u0, join(d, model.p0)))
        additions += [f"# Give from_ode substeps={substeps}."] * (substeps > 1)
    checks.require_defined(model, x0, u0, join(d, model.p0))
    if complaint := checks.unstable_rk4(model, x0, u0, join(d, model.p0)):
        raise ValueError(complaint)
    x, u = _responsive_point(model, x0, u0, d)
    if not model.nd:
        outputs, inputs = choose_disturbances(model, x, u)
        model = model.with_disturbances(outputs=outputs, inputs=inputs)
        additions += [f"model = model.with_disturbances(outputs={outputs}, inputs={inputs})"]
    return model, x, u, additions


def _substeps(model: Any, x: Array, u: Array, d: Array) -> int:
    """Enough for RK4 to be stable over the inputs' range, and to follow a change within 1%."""
    low, high = (np.where(np.isfinite(bound), bound, u) for bound in model.u_bounds)
    inputs = u + 0.9 * (np.array([u, low, high]) - u)
    rates = [np.abs(model._integration(x, other, d)[0]).max() for other in inputs]
    substeps = int(np.ceil(max(rates[0] / 2, max(rates) / 2.7, 1)))
    if substeps > 1000:
        raise ValueError(
            f"Cannot tune at x = {x}: the model is so stiff that RK4 needs substeps={substeps}. "
            "Take its fastest modes as settled, or give Model an f with an implicit integrator."
        )
    nearby = u + 0.1 * (inputs - u) + 1e-2 * np.where(low == high, np.abs(u) + (u == 0), 0)
    states, nearby = np.tile(x, (3, 1)), np.clip(nearby, *model.u_bounds)
    for _ in range(4):
        coarse, fine = (
            model._with_substeps(n).step(states, nearby, d) for n in (substeps, 2 * substeps)
        )
        error, change = np.abs(coarse - fine), np.abs(fine - x).max(axis=0)
        if not np.any(error > 1e-2 * change + 1e-6 * np.abs(x) + 1e-4 * change.max()):
            break
        substeps *= 2
    return substeps


def _responsive_point(model: System, x0: Array, u0: Array, d: Array) -> tuple[Array, Array]:
    """The start, unless the inputs have no effect there, as with a closed valve or an empty vessel.

    Then the inputs go further into their range; and if that is not enough, x follows for a while.
    """
    ranges, d = model_ranges(model, x0, u0, d), join(d, model.p0)
    on_u = ranges[model.nx : model.nx + model.nu]
    width = np.where(np.isfinite(on_u.high - on_u.low), on_u.high - on_u.low, on_u.size)
    u = on_u.clip(u0 + np.where(on_u.high - u0 >= u0 - on_u.low, 0.4, -0.4) * width)
    x = x0
    for _ in range(20):
        x = model.step(x, u, d)

    # At the end of its range, the difference of an input such as u^2 is small but not zero.
    at_an_end = np.any((u0 == on_u.low) | (u0 == on_u.high) | (u0 == 0))
    reason = _why_unresponsive(model, x0, u0, d, ranges, least=1e-4 * at_an_end)
    if not reason:
        return x0, u0
    for state in (x0, x):
        if not _why_unresponsive(model, state, u, d, ranges, least=0):
            return state, u
    raise ValueError(f"Cannot tune at x0 = {x0}, u0 = {u0}: {reason}.")


def _why_unresponsive(
    model: System, x: Array, u: Array, d: Array, ranges: Ranges, least: float
) -> str:
    """The reason and its remedy, or nothing. Some input must move x or y by `least` of its size."""
    try:
        linear = Linearisation(model, x, u, d, ranges)
    except Failure:
        return "the model is not finite there"
    if linear.stabilisability() < SINGULAR:
        return "no input reaches an unstable or integrating state. Add one that does"
    size_x, size_u, _ = np.split(ranges.size, [model.nx, model.nx + model.nu])
    effect = np.vstack([linear.B, linear.D]) * size_u / join(size_x, linear.y_size)[:, None]
    if rank_margin(linear.M1.T) < SINGULAR or np.abs(effect).max() < least:
        return (
            "steady inputs cannot move the references independently (M1 of Lemma 1 lacks full row "
            "rank). Choose other references with g=, or another start"
        )
    return ""


# The linearised model, in the user's units -------------------------------------------------------


class _Linear(NamedTuple):
    """x+ = A x + B u,  y = C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array

    def in_units(self, x: Array, u: Array, y: Array) -> _Linear:
        per_x, per_y = 1 / x[:, None], 1 / y[:, None]
        return _Linear(
            per_x * self.A * x, per_x * self.B * u, per_y * self.C * x, per_y * self.D * u
        )

    def response(self, frequencies: Array) -> Array:
        z = np.exp(1j * frequencies)[:, None, None]
        return self.C @ np.linalg.solve(z * np.eye(len(self.A)) - self.A, self.B[None]) + self.D

    def visible(self) -> Array:
        """For each input, the size of a pulse whose response has unit energy."""
        energy = np.diag(self.B.T @ _spread(self.A.T, self.C.T) @ self.B + self.D.T @ self.D)
        return np.where(energy > 0, energy, 1) ** -0.5


def _spread(A: Array, B: Array) -> Array:
    """The covariance of x+ = A x + B w under unit white noise, with the poles drawn within 0.95."""
    return solve_discrete_lyapunov(A * min(1, 0.95 / max(radius(A), 0.1)), B @ B.T)


class _Scaled:
    """A linearisation, with a unit for each variable that follows from what the user knows.

    r is in tolerances, u in its range and y in noises. A state's unit is how far white inputs
    spread it, and a disturbance's is the pulse that shows in y as one noise does.
    """

    def __init__(
        self, model: System, linear: Linearisation, z: Array, ranges: Ranges, tolerance: Array,
        noise: Array, A_d: Array, T: Array,
    ) -> None:  # fmt: skip
        A, B, C, D = plant = _Linear(linear.A, linear.B, linear.C, linear.D)
        self.model, self.linear = model, linear
        self.A_d: Array = np.kron(A_d, np.eye(model.nd)).astype(float)
        self.T = np.kron(T, np.eye(model.nd))

        # Zone control is tuned as if to hold the outputs on their limits.
        H_y, H_u = (linear.H_y, linear.H_u) if model.nr else (np.eye(model.ny), 0 * D)
        self.H_y, self.H_u = H_y / tolerance[:, None], H_u / tolerance[:, None]
        self.C_r, self.D_r = self.H_y @ C, self.H_y @ D + self.H_u

        self.u = self._input_ranges(ranges.size[model.nx : model.nx + model.nu])
        self.x = self._state_spreads(ranges.size[: model.nx])
        self.y = np.where(noise > 0, noise, self._resolutions())
        self.d = _Linear(A, linear.B_d, C, linear.C_d).in_units(self.x, ONE, self.y).visible()
        self.s = join(self.x, np.resize(self.d, len(self.T)))  # of the estimator's state (x, m)

        self.plant = plant.in_units(self.x, self.u, self.y)
        self.joint = _Linear(*linear.joint(self.A_d), D).in_units(self.s, self.u, self.y)
        self.bend = self._bend(z, ranges)

    def reference(self, u: Array, y: Array) -> Array:
        return self.H_u * self.u @ u + self.H_y * self.y @ y

    def _input_ranges(self, size: Array) -> Array:
        """An input without bounds has the range that moves a reference by 50 tolerances."""
        A, B, (low, high) = self.linear.A, self.linear.B, self.model.u_bounds
        calm, x, most = A / max(radius(A), 1), 0 * B, 0 * size
        for _ in range(30 + len(A)):  # the responses to steps
            most, x = np.maximum(most, np.abs(self.C_r @ x + self.D_r).max(axis=0)), calm @ x + B
        natural = np.where(most > 0, 50 / most, size)
        return np.where((low < high) & (high - low < 1000 * natural), high - low, natural)

    def _state_spreads(self, size: Array) -> Array:
        A, B = self.linear.A * size / size[:, None], self.linear.B * self.u / size[:, None]
        variance = _spread(A, B).diagonal()
        return size * np.sqrt(np.where(variance > 1e-14 * variance.max(), variance, 1e-4))

    def _bend(self, z: Array, ranges: Ranges) -> Array:
        """The derivative of each column of A with respect to its own state."""
        nx, each = self.model.nx, np.arange(self.model.nx)
        towards_middle = np.where(ranges.high - z >= z - ranges.low, 1, -1)[:nx]
        steps = 0.05 * towards_middle * np.minimum(self.x, ranges.size[:nx])
        points = z + steps[:, None] * np.eye(nx, z.size)
        J = jacobian(lambda z: next_state_and_output(self.model, self.model.p0, z), points, ranges)
        return np.nan_to_num((J[each, :nx, each].T - self.linear.A) / steps, posinf=0, neginf=0)

    def doubt(self, deviations: Array) -> float:
        """The largest share by which a column of A - I changes over one deviation of its state."""
        in_deviations = deviations / np.maximum(deviations, 1e-9 * self.x)[:, None]
        change, slopes = self.bend * deviations, self.linear.A_minus(1)
        change, slopes = (np.linalg.norm(M * in_deviations, axis=0) for M in (change, slopes))
        return float(np.max(change / (slopes + 1e-3)))

    def _resolutions(self) -> Array:
        """A perfect sensor is taken to resolve a hundredth of what a tolerance is to r."""
        xu = join(self.x, self.u)
        r = np.linalg.norm(join(self.C_r, self.D_r) * xu, axis=1).max()
        y = np.linalg.norm(join(self.linear.C, self.linear.D) * xu, axis=1)
        return np.where(y * r > 0, 1e-2 * y / r, 1)


ONE = np.ones(1)  # the unit of a variable that is left as it is


# The candidates ----------------------------------------------------------------------------------


class _Part(NamedTuple):
    """A regulator or an estimator: the arguments that build it, and its steady gain, scaled."""

    options: Options
    gain: Array
    doubt: float = 0  # an EKF linearises at its estimate; if that strays, noise leaves a bias


def _regulators(scaled: _Scaled, given: Options) -> Callable[..., _Part]:
    """A function from the logarithms of R and of S / R to a regulator u = -K (x, m, u_prev)."""
    model, linear, AB = scaled.model, scaled.linear, scaled.linear.AB
    nx, nu, dead_time = model.nx, model.nu, max(map(model._waiting.count, range(model.nu)))
    theirs = {
        name: as_weight(name, given[name], n, count, definite=name == "R")
        for name, n, count in [("Q", nx, "nx"), ("R", nu, "nu"), ("S", nu, "nu"), ("Rs", nu, "nu")]
        if name in given
    }
    # Q weighs the references, and faintly every state, so that none is left to wander.
    heaviest = max(np.linalg.norm(scaled.C_r * scaled.x, 2) ** 2, 1e-6)
    Q = scaled.C_r.T @ scaled.C_r + np.diag(FAINT * heaviest / nx / scaled.x**2)
    # Spare inputs share the steady work by their ranges, whatever R the search finds.
    Rs = theirs.get("Rs", theirs.get("R", np.diag(scaled.u**-2)))
    target = _target_gain(scaled, Rs, given)

    def regulator(*logs: float) -> _Part:
        R, smoothing = np.diag(10 ** np.array(logs[:nu]) / scaled.u**2), 10 ** logs[nu]
        weights = {"Q": Q, "R": R + scaled.D_r.T @ scaled.D_r, "S": smoothing * R} | theirs
        W = stage_weight(weights["Q"], weights["R"], weights["S"])
        P, K = riccati(AB, W, join(scaled.x, scaled.u))

        time_constant = -1 / np.log(max(radius(AB[:, :-nu] - AB[:, -nu:] @ K), 0.1))
        N = dead_time + int(np.clip(2 * time_constant, 10, 30))
        N = checks.as_count("horizon", given.get("horizon", N))

        K = linear.feedback(W, 2 * P, N, target, scaled.A_d) / scaled.u[:, None]
        K_x, K_u, K_m = np.split(K, [nx, nx + nu], axis=1)
        options = {"horizon": N, **weights} | ({"Rs": Rs} if nu > model.nr else {})
        return _Part(options, join(join(K_x, K_m) * scaled.s, K_u * scaled.u))

    return regulator


def _target_gain(scaled: _Scaled, Rs: Array, given: Options) -> Array:
    """How (x_s, u_s) moves with d. It solves the target problem, linearised:

    minimise |E (x, u) + E_d d|  subject to  M (x, u) + M_d d = 0
    """
    model, linear, unit = scaled.model, scaled.linear, join(scaled.x, scaled.u)
    M = np.block([[linear.A_minus(1), linear.B], [scaled.C_r, scaled.D_r]]) * unit
    M_d = np.vstack([linear.B_d, scaled.H_y @ linear.C_d])
    Qs = as_weight("Qs", given.get("Qs", 1), model.ny, "ny", definite=False) * ("y_sp" in given)
    weight = root(block_diag(Rs, Qs)).T  # on (u, y)
    E = weight @ np.block([[0 * linear.B.T, np.eye(model.nu)], [linear.C, linear.D]]) * unit
    E_d = weight[:, model.nu :] @ linear.C_d

    rows = np.linalg.norm(M, axis=1, keepdims=True) + 1e-300
    gain, free = -np.linalg.pinv(M / rows, 1e-10) @ (M_d / rows), null_space(M / rows, 1e-10)
    return unit[:, None] * (gain - free @ np.linalg.pinv(E @ free) @ (E @ gain + E_d))


def _estimators(scaled: _Scaled, given: Options) -> Callable[..., _Part]:
    """A function from logarithms of variances to a Kalman filter and its gain L.

    They are those of each disturbance's steps, of a white noise on each input, and of one on all
    the states. Each is relative to a variance that shows in y as the sensors' own noise does.
    """
    nx, nd, ny, nm = scaled.model.nx, scaled.model.nd, scaled.model.ny, len(scaled.T)
    readers: dict[str, Callable[[Any], Array]] = {
        "Qw": lambda value: as_weight("Qw", value, nx, "nx", definite=False),
        "Qd": lambda value: _of_parts("Qd", value, 0, nd, nm, "nd", definite=False),
        "Rv": lambda value: as_weight("Rv", value, ny, "ny"),
    }
    theirs = {name: read(given[name]) for name, read in readers.items() if name in given}
    B = scaled.linear.B * scaled.u * scaled.plant.visible()
    # A state that hardly shows is not to wander far for that.
    each_state = scaled.plant._replace(B=np.eye(nx), D=np.zeros((ny, nx)))
    x = scaled.x * np.minimum(each_state.visible(), 1e-2)
    parts = np.ones(nm // nd)  # the variances of a disturbance's parts, beside its level's
    parts[1 : 1 + bool(given.get("ramp"))] = 1e-2  # a slope is per sample, and adds up
    to_s = block_diag(np.eye(nx), scaled.T) / scaled.s[:, None]
    from_s = np.linalg.inv(to_s)

    def estimator(*logs: float) -> _Part:
        on_d, on_u, on_x = np.split(10 ** np.array(logs), [nd, -1])
        Qw, Qd = B * on_u @ B.T + np.diag(on_x * x**2), np.diag(np.kron(parts, on_d * scaled.d**2))
        chosen = {"Qw": Qw, "Qd": Qd, "Rv": np.diag(scaled.y**2)} | theirs
        Q = to_s @ block_diag(chosen["Qw"], chosen["Qd"]) @ to_s.T
        Rv = chosen["Rv"] / np.outer(scaled.y, scaled.y)
        P, L = steady_kalman(scaled.joint.A, scaled.joint.C, Q, Rv)
        P0 = np.abs(np.diag(from_s @ P @ from_s.T))
        P0[nx:] *= 10  # at the start nothing is known yet of how wrong the model is
        return _Part(chosen | {"P0": P0}, L, scaled.doubt(np.sqrt(P0[:nx])))

    return estimator


def _controller(scaled: _Scaled, K: Array, L: Array, current: bool) -> _Linear:
    """The two together, from y to u, with the state (s, u_prev). If `current`, u(k) knows y(k)."""
    (A, B, C, D), nu = scaled.joint, len(K)
    D_c = -K[:, :-nu] @ L * current
    C_c = -K - join(D_c @ C, np.zeros(nu))
    from_u, from_y = np.vstack([B - A @ L @ D, np.eye(nu)]), np.vstack([A @ L, 0 * D_c])
    return _Linear(np.pad(A - A @ L @ C, (0, nu)) + from_u @ C_c, from_y + from_u @ D_c, C_c, D_c)


# How good a loop is ------------------------------------------------------------------------------


class _Sensitivities(NamedTuple):
    """`S` and `T` are peaks at the inputs: first of them all together, then of each alone."""

    S: Array
    T: Array
    jitter: Array  # each input's RMS move under the noise
    wobble: Array  # each reference's RMS error under it


def _sensitivities(scaled: _Scaled, frequencies: Array) -> Callable[[_Linear], _Sensitivities]:
    I_u, plant = np.eye(scaled.model.nu), scaled.plant.response(frequencies)
    move, band = 1 - np.exp(-1j * frequencies)[:, None, None], np.gradient(frequencies) / np.pi

    def peaks(M: Array) -> Array:
        return np.c_[np.linalg.norm(M, 2, axis=(1, 2)), np.abs(M.diagonal(0, 1, 2))].max(axis=0)

    def rms(M: Array) -> Array:  # by Parseval's theorem
        return np.sqrt(band @ (np.abs(M) ** 2).sum(axis=2))

    def sensitivities(controller: _Linear) -> _Sensitivities:
        feedback = controller.response(frequencies)
        S: Any = np.linalg.inv(I_u - feedback @ plant)
        u = S @ feedback  # from the noise
        r = scaled.reference(u, plant @ u)
        return _Sensitivities(peaks(S), peaks(I_u - S), rms(move * u), rms(r))

    return sensitivities


def _at_paces(plant: _Linear) -> _Linear:
    """The plant at each of the PACES, stacked. After u, its inputs are all that a model can miss:
    an offset on each input, on each state's equation and on each output."""
    (A, B, C, D), I_x = plant, np.eye(len(plant.A))
    on_y = np.diag(np.linalg.norm(join(C, D), axis=1))
    B, D = join(B, B, I_x, 0 * C.T), join(D, D, 0 * C, on_y)
    # Tustin's map scales the frequency of every mode, and leaves an undamped one undamped.
    rate = np.array([2 * pace * np.linalg.inv(I_x + A + pace * (I_x - A)) for pace in PACES])
    return _Linear(I_x + rate @ (A - I_x), rate @ B, C, D)


def _step_errors(scaled: _Scaled, plants: _Linear, controller: _Linear) -> Array:
    """The sums of |r(k)|^2 and of k |r(k)|^2: a row for each plant, a column for each step w."""
    (A, B, C, D), (A_c, B_c, C_c, D_c) = plants, controller
    (nu, n_c), nx = C_c.shape, C.shape[1]
    (B, B_w), (D, D_w) = np.split(B, [nu], axis=2), np.split(D, [nu], axis=1)
    # Each signal is a matrix on (x, the controller's state, w). Either D or D_c is zero.
    x, c, w = np.split(np.eye(nx + n_c + D_w.shape[1]), [nx, nx + n_c])
    u = C_c @ c + D_c @ (C @ x + D_w @ w)
    y = C @ x + D @ u + D_w @ w
    rows = np.array([np.vstack([plant, A_c @ c + B_c @ y]) for plant in A @ x + B @ u + B_w @ w])
    loop, from_w = np.split(rows, [nx + n_c], axis=2)
    r = scaled.reference(u, y)[:, : nx + n_c]

    start = np.linalg.solve(loop - np.eye(nx + n_c), from_w)  # as seen from where the loop ends
    sums = np.array([r.T @ r] * 2)[:, None]
    for k in 2 ** np.arange(DOUBLINGS):  # add k more samples; `loop` takes k at a time
        later = np.array([sums[0], sums[1] + k * sums[0]])
        sums, loop = sums + loop.transpose(0, 2, 1) @ later @ loop, loop @ loop
    return np.abs((start * (sums @ start)).sum(axis=-2))


def _cost(errors: Array, measured: _Sensitivities, doubt: float, speed: float) -> Array:
    """log(typical squared error * (10 + its duration)^6), plus a price on each broken limit.

    The high power is against slow tails, which add little to the squared error.
    """
    plain, timed = 1 + np.fmin(errors, 1e300)
    costs = np.log(plain).mean(axis=1) + 6 * np.log(10 + (timed / plain).mean(axis=1))
    # The worst pace counts most, but one that no loop can hold must not decide alone.
    worse = logsumexp(costs - costs[0])
    performance = costs[0] + 3 * np.arcsinh(worse / 3)

    def excess(values: Array | float, limit: float) -> Array:
        """max(0, log(values / limit)), with its corner rounded for the sake of the search."""
        return np.logaddexp(0, 50 * np.log(values / limit)) / 50

    peaks = excess(np.maximum(measured.S, measured.T), 1 + (PEAK - 1) * speed)
    noise = join(excess(measured.jitter, JITTER * speed), excess(measured.wobble, WOBBLE))
    # Loops that do not interact are tuned as if each were alone.
    alone, together = peaks[1:].mean(), peaks[0] - peaks[1:].max()
    # Covariances far above Rv can shrink together and leave the gain as it is, so doubt is cheap.
    return performance + PRICE / speed * (alone + together + noise.sum()) + excess(doubt, DOUBT)


def _search(scaled: _Scaled, ekf: Options, own: Options, speed: float) -> list[Any]:
    """The best regulator and estimator, and the controller that they make.

    A coarse grid treats all channels alike. From its best point, SLSQP lets each go its own way.
    """
    nu, nd, current = scaled.model.nu, scaled.model.nd, bool(own.get("current_measurement"))
    regulators, estimators = cache(_regulators(scaled, own)), cache(_estimators(scaled, ekf))
    sensitivities, plants = _sensitivities(scaled, FREQUENCIES), _at_paces(scaled.plant)

    def candidate(logs: Array) -> list[Any]:
        regulator, estimator = regulators(*logs[: nu + 1]), estimators(*logs[nu + 1 :])
        return [regulator, estimator, _controller(scaled, regulator.gain, estimator.gain, current)]

    tried: dict[tuple[float, ...], float] = {}

    def cost(logs: Array) -> float:
        with suppress(Failure, np.linalg.LinAlgError):
            if tuple(logs) not in tried:
                _, estimator, controller = candidate(logs)
                errors = _step_errors(scaled, plants, controller)
                if errors[0, 0].max() < 1e100:  # or the model's own loop is unstable
                    value = _cost(errors, sensitivities(controller), estimator.doubt, speed)
                    tried[tuple(logs)] = float(finite(value))
        return tried.get(tuple(logs), 1e3)

    counts = [nu, 1, nd, nu, 1]  # R, S / R, and the noises on d, on u and on x
    bounds = np.repeat([(1.4, 9), (0, 2), (-12, 6), (-8, 6), (-10, 4)], counts, axis=0)
    grid = [
        np.repeat([effort, 1, drift, drift + 2, drift + more], counts)
        for effort, drift, more in product([1.5, 3, 4.5], [-4, -2, 0, 2], [0, 2])
    ]
    options = {"maxiter": TRIALS // (len(bounds) + 2), "eps": 1e-3, "ftol": 1e-3}
    minimize(cost, min(grid, key=cost), method="SLSQP", bounds=bounds, options=options)
    if not tried:
        raise Failure("no stable loop was found. Check the weights and covariances that you gave")
    return candidate(np.array(min(tried, key=tried.__getitem__)))


# The tuning as code ------------------------------------------------------------------------------


def _margins(scaled: _Scaled, controller: _Linear) -> str:
    """What the loop tolerates, by the small gain theorem on S and on T."""
    measured = _sensitivities(scaled, np.geomspace(FREQUENCIES[0], np.pi, 600))(controller)
    S, T = max(measured.S[0], 1.01), max(measured.T[0], 1)
    low, high = min(S / (S + 1), 1 - 1 / T), max(S / (S - 1), 1 + 1 / T)
    low, high = np.ceil(100 * low) / 100, np.floor(100 * high) / 100
    return (
        f"# The peak sensitivity is {max(S, T):.2f}. Near the start, the loop is stable if the "
        f"plant's gain\n# is {low:.2f} to {high:.2f} times the model's, and noise moves an input "
        f"by {measured.jitter.max():.2%} of its range."
    )


def _rounded(options: Options) -> Options:
    """To a few digits, so that what is printed is what is used.

    A matrix with cross terms keeps more, and its diagonal grows a little to keep it definite.
    """

    def rounded(M: Array) -> Array:
        crossed = M.ndim == 2 and np.count_nonzero(M - np.diag(M.diagonal()))
        M = (M + M.T) / 2 + 1e-6 * len(M) * np.diag(M.diagonal()) if crossed else M
        return np.reshape([float(f"{v:.{7 if crossed else 4}g}") for v in M.ravel()], M.shape)

    return {name: v if np.isscalar(v) else rounded(v) for name, v in options.items()}


def as_call(constructor: Callable[..., Any], first: list[str], given: dict[str, Any]) -> str:
    """The call that gives these arguments, as code, without those left at their defaults."""
    parameters, lines = inspect.signature(constructor).parameters, [", ".join(first)]
    for name, value in given.items():
        code = name if name == "soft" and value else _as_code(value)
        if code != _as_code(parameters[name].default):
            lines.append(f"{name}={code}")
    return f"{constructor.__name__}(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def _as_code(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic | list | tuple):
        value = np.array(value)
        diagonal = value.ndim == 2 and np.array_equal(value, np.diag(value.diagonal()))
        value = (value.diagonal() if diagonal else value).tolist()
    return repr(value).replace("inf", 'float("inf")').replace("], [", "],\n        [")
