"""What the user left out: disturbances, covariances and weights, or a whole tuning."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, solve_discrete_lyapunov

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

    def covariance(name: str, size: Array, count: str, definite: bool = definite) -> Array:
        value = (1e-3 * size) ** 2 if given[name] is None else given[name]
        return as_weight(name, value, size.size, count, definite=definite)

    def joint(name: str, before: int, count: str) -> Array:
        """A covariance that ends with d's, or lists all the parts of the disturbance."""
        if nm > nd and np.shape(given[name])[:1] == (before + nm,):
            W = covariance(name, np.ones(before + nm), count)
        else:
            W = covariance(
                name, join(size_x[:before], size_d[: nd if nm or not before else 0]), count
            )
            W = block_diag(W, *[W[before:, before:]] * (nm // max(nd, 1) - 1))
        to_m = block_diag(np.eye(before), T)
        return to_m @ W[: len(to_m), : len(to_m)] @ to_m.T

    Q = block_diag(covariance("Qw", size_x, "nx"), joint("Qd", 0, "nd"))
    Rv = covariance("Rv", size_y, "ny", definite=True)
    P0 = None if given["P0"] is None else joint("P0", nx, "nx + nd" if nm else "nx")

    hint = np.insert(np.pad(Q.diagonal(), (0, nd))[: nx + nd], nx, np.zeros(nu)) ** 0.5
    ranges = model_ranges(model, x, u, d, hint)[
        np.r_[:nx, nx + nu + np.resize(range(nd), nm)].astype(int)
    ]
    ranges.low[nx + nd :], ranges.high[nx + nd :] = -np.inf, np.inf  # only d itself has bounds
    return Q, Rv, P0, ranges, size_y + np.sqrt(Rv.diagonal())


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
    return {
        "N": N, "Q": Q, "R": R, "S": S, "Qs_root": root(Qs), "Rs_root": root(Rs), "faint": faint,
        "u_sp": as_vector("u_sp", or_else("u_sp", u), nu, spread=True),
        "y_sp": None if given["y_sp"] is None else as_vector("y_sp", given["y_sp"], ny, spread=True),
        "du_max": du_max, "soft": functions, "soft_weight": weight, "backoff": backoff,
        "level": checks.as_level(given["terminal_level"]), "all_ranges": ranges,
        "current_measurement": bool(given["current_measurement"]),
        "tolerance": checks.as_sizes("tolerance", or_else("tolerance", np.inf), model.nr, allow=np.inf),
        "time_limit": checks.as_sizes("time_limit", or_else("time_limit", np.inf), 1, allow=np.inf)[0],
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
    """Whether f has the same derivatives at z = (x, u, d) and at two points a third of a size off."""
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

PEAK = 1.6  # of the sensitivity and the complementary sensitivity, at the inputs
JITTER = 0.01  # the RMS move that noise may cause, as a share of an input's range
EFFORTS = 25 * 10 ** (np.arange(-1, 9) * 2 / 3)  # R, with inputs in ranges and errors in tolerances
DRIFTS = np.geomspace(1e-5, 1e3, 13)  # the variance of d's steps as y shows it, in sensor noises
FREQUENCIES = np.geomspace(1e-4, 1, 100) * np.pi


def tune(
    model: Any, x0: Any, u0: Any, tolerance: Any, noise: Any, speed: Any, ekf: dict[str, Any],
    own: dict[str, Any], A_d: Array, T: Array,
) -> tuple[Any, dict[str, Any], dict[str, Any], str]:  # fmt: skip
    """The model to use, the arguments of an EKF and of a controller, and remarks on them as code.

    Of some 260 linear loops at the start, this takes the one that best rejects a step at the
    inputs, among those that keep the noise out of the inputs and tolerate a wrong model. `ekf` and
    `own` are the arguments that the user gave, and A_d and T those of one disturbance.
    """
    u0 = checks.as_within("u0", u0, model.u_bounds)
    if np.size(x0) == model.nx - len(model._waiting):  # the inputs on their way are u0
        x0 = join(as_vector("x0", x0), u0[model._waiting])
    x0, speed = checks.as_within("x0", x0, model.x_bounds), checks.as_positive("speed", speed)
    tolerance = checks.as_sizes("tolerance", tolerance, model.nr or model.ny)
    noise = checks.as_sizes("noise", noise, model.ny, zero=True)
    ekf, own = (
        {name: v for name, v in some.items() if v is not None}
        | {name: None for name in some if name == "terminal_level" and some[name] is None}
        for some in (ekf, own)
    )

    remarks, d0 = [], checks.as_within("d0", ekf.get("d0"), model.d_bounds) if model.nd else x0[:0]
    if model._with_substeps(1):
        model = model._with_substeps(substeps := _substeps(model, x0, u0, join(d0, model.p0)))
        remarks += [f"# Give from_ode substeps={substeps}."] * (substeps > 1)
    checks.require_defined(model, x0, u0, join(d0, model.p0))
    x, u = _responsive_point(model, x0, u0, d0)
    if not model.nd:
        outputs, inputs = choose_disturbances(model, x, u)
        model, d0 = model.with_disturbances(outputs=outputs, inputs=inputs), np.zeros(model.ny)
        remarks += [f"model = model.with_disturbances(outputs={outputs}, inputs={inputs})"]

    ranges = model_ranges(model, x, u, d0)
    linear = Linearisation(model, x, u, join(d0, model.p0), ranges)
    if flaw := checks.flaw(linear, np.eye(model.nx), checks.as_periods(ekf.get("periods", ()))):
        raise ValueError(f"Cannot tune at x = {x}, u = {u}: {flaw}")
    loops = _Loops(model, linear, ranges, tolerance, noise, A_d, T)
    regulators, filters = (
        loops.regulators(own),
        loops.filters(ekf, bool(own.get("current_measurement"))),
    )
    if not (regulators and filters):
        lacking = "filter" if regulators else "regulator"
        raise ValueError(f"Cannot tune at x = {x}, u = {u}: no {lacking} is stable there.")
    scores = np.array([loops.scores(K, [F for _, F in filters]) for _, K in regulators])
    best = _best(*scores.transpose(1, 0, 2).reshape(4, -1), speed)
    i, j = np.unravel_index(best, (len(regulators), len(filters)))

    jitter, S, T_peak, _ = scores[i, :, j]
    low, high = min(S / (S + 1), 1 - 1 / T_peak), max(S / max(S - 1, 1e-2), 1 + 1 / T_peak)
    remarks[:0] = [
        f"# The peak sensitivity is {max(S, T_peak):.2f}. Near the start, the loop is stable if the "
        f"plant's gain\n# is {max(low, 0):.2f} to {high:.2f} times the model's, and noise moves an "
        f"input by {jitter:.2%} of its range."
    ]
    ekf = {"x0": x0, **filters[j][0], "wild": _rounded(3 * loops.y)} | ekf
    own = {**regulators[i][0], "u0": u0, "tolerance": tolerance if model.nr else None} | own
    return model, ekf, own, "".join(f"{line}\n" for line in remarks)


def _best(jitter: Array, S: Array, T: Array, error: Array, speed: float) -> int:
    """Each limit gives way, to a quarter above the least, where no loop can keep it."""
    allowed = np.isfinite(jitter + S + T + error)
    for value, limit in [(jitter, JITTER * speed), (np.maximum(S, T), 1 + (PEAK - 1) * speed)]:
        least = value[allowed].min()
        allowed &= value <= (limit if least < limit / 1.1 else max(limit, 1.25 * least))
    return int(np.argmin(np.where(allowed, error, np.inf)))


def _substeps(model: Any, x: Array, u: Array, d: Array) -> int:
    """Enough for RK4 to be stable over the inputs' range, and to follow a change within 1%."""
    low, high = (np.where(np.isfinite(bound), bound, u) for bound in model.u_bounds)
    inputs = u + 0.9 * (np.array([u, low, high]) - u)
    rates = [np.abs(model._integration(x, other, d)[0]).max() for other in inputs]
    substeps = int(np.ceil(max(rates[0] / 2, max(rates) / 2.7, 1)))
    if substeps > 1000:
        raise ValueError(
            f"Cannot tune at x = {x}: the model is so stiff that RK4 needs substeps={substeps}. Take "
            "its fastest modes as settled, or give Model an f with an implicit integrator."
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


def _responsive_point(model: System, x: Array, u: Array, d: Array) -> tuple[Array, Array]:
    """The start, unless the inputs have no effect there, as with a closed valve or an empty vessel.

    Then a point that the model reaches with its inputs further into their range.
    """
    ranges = model_ranges(model, x, u, d)
    on_u, d = ranges[model.nx : model.nx + model.nu], join(d, model.p0)
    inside = on_u.clip(
        u
        + np.where(on_u.high - u >= u - on_u.low, 0.4, -0.4)
        * np.where(np.isfinite(on_u.high - on_u.low), on_u.high - on_u.low, on_u.size)
    )
    later = x
    for _ in range(20):
        later = model.step(later, inside, d)
    reasons = []
    for point in [(x, u), (x, inside), (later, inside)]:
        try:
            linear = Linearisation(model, *point, d, ranges)
        except Failure:
            reasons.append("the model is not finite there")
            continue
        # At a bound, the difference of u^2 is small but not zero.
        effect = np.abs(linear.B * on_u.size / ranges.size[: model.nx, None]).max()
        effect = max(effect, np.abs(linear.D * on_u.size / linear.y_size[:, None]).max())
        if linear.stabilisability() < SINGULAR:
            reasons.append("no input reaches an unstable or integrating state. Add one that does")
        elif rank_margin(linear.M1.T) < SINGULAR or (
            effect < 1e-4 and point[1] is u and _on(on_u, u)
        ):
            reasons.append(
                "steady inputs cannot move the references independently (M1 of Lemma 1 lacks full "
                "row rank). Choose other references with g=, or another start"
            )
        else:
            return point
    raise ValueError(f"Cannot tune at x0 = {x}, u0 = {u}: {reasons[0]}.")


def _on(ranges: Ranges, u: Array) -> bool:
    return bool(np.any((u == ranges.low) | (u == ranges.high) | (u == 0)))


class _Loops:
    """Linear loops about one point, in units that the user knows.

    r is measured in tolerances, y in noises, u in its range, and x by how far u spreads it.
    """

    def __init__(
        self, model: System, linear: Linearisation, ranges: Ranges, tolerance: Array, noise: Array,
        A_d: Array, T: Array,
    ) -> None:  # fmt: skip
        nx, nu, nd = model.nx, model.nu, model.nd
        self.model, self.linear, self.parts = model, linear, len(A_d)
        self.A_d, self.T = np.kron(A_d, np.eye(nd)), np.kron(T, np.eye(nd))
        H_y, H_u = (linear.H_y, linear.H_u) if model.nr else (np.eye(model.ny), 0 * linear.D)
        self.C_r = H_y @ linear.C / tolerance[:, None]
        self.D_r = (H_y @ linear.D + H_u) / tolerance[:, None]

        # An input without bounds has the range that moves a reference by 50 tolerances.
        calm, effect, response = linear.A / max(radius(linear.A), 1), linear.B, self.D_r
        most = np.abs(response).max(axis=0)
        for _ in range(30 + nx):
            response, effect = response + self.C_r @ effect, calm @ effect
            most = np.maximum(most, np.abs(response).max(axis=0))
        natural = np.where(most > 0, 50 / most, ranges.size[nx : nx + nu])
        width = model.u_bounds[1] - model.u_bounds[0]
        self.u = np.where((width > 0) & (width < 1000 * natural), width, natural)

        B, fading = linear.B * self.u, linear.A * min(1, 0.95 / max(radius(linear.A), 0.1))
        unit = ranges.size[:nx, None]
        spread = solve_discrete_lyapunov(fading * unit.T / unit, B @ B.T / unit / unit.T)
        self.x = unit[:, 0] * np.sqrt(
            np.where(spread.diagonal() > 1e-14 * spread.max(), spread.diagonal(), 1e-4)
        )
        # A perfect sensor is taken to resolve a hundredth of what a tolerance is to a reference.
        r_spread = np.linalg.norm(join(self.C_r * self.x, self.D_r * self.u), axis=1).max()
        y_spread = np.linalg.norm(join(linear.C * self.x, linear.D * self.u), axis=1)
        self.y = np.where(noise > 0, noise, np.where(y_spread > 0, 1e-2 * y_spread / r_spread, 1))
        # A disturbance is as large as moves x as an input does, or shows in y as a state does.
        self.B, self.gain = (
            B / self.x[:, None],
            _norm(join(linear.C * self.x, linear.D * self.u), self.y),
        )
        in_x = np.linalg.norm(linear.B_d / self.x[:, None], axis=0) / max(
            np.linalg.norm(self.B, axis=0).max(), 1e-300
        )
        in_y = np.linalg.norm(linear.C_d / self.y[:, None], axis=0) / self.gain
        self.d = 1 / np.maximum(in_x, in_y)

        self.z = np.exp(1j * FREQUENCIES)[:, None, None]
        to_x = np.linalg.solve(self.z * np.eye(nx) - linear.A, B + 0 * self.z)
        self.to_y = (linear.C @ to_x + linear.D * self.u) / self.y[:, None]
        self.to_r = self.C_r @ to_x + self.D_r * self.u

    def regulators(self, given: dict[str, Any]) -> list[tuple[dict[str, Any], Array]]:
        """Candidate weights, each with its gain from (x, u_prev, m) to u, in u's range."""
        model, linear, found = self.model, self.linear, []
        nx, nu, on_r = model.nx, model.nu, self.C_r.T @ self.C_r
        heaviest = max(np.linalg.norm(self.C_r * self.x, 2) ** 2, 1e-6)
        Q = _rounded(on_r + np.diag(FAINT * heaviest / nx / self.x**2))
        for effort in EFFORTS:
            R = np.diag(effort / self.u**2)
            weights = {"Q": Q, "R": _rounded(R + self.D_r.T @ self.D_r), "S": _rounded(10 * R)}
            Q_, R_, S_ = (
                as_weight(name, given.get(name, weights[name]), n, count, definite=name == "R")
                for name, n, count in [("Q", nx, "nx"), ("R", nu, "nu"), ("S", nu, "nu")]
            )
            Rs = as_weight("Rs", given.get("Rs", R_), nu, "nu", definite=False)
            with suppress(Failure):
                W = stage_weight(Q_, R_, S_)
                P, K = riccati(linear.AB, W, join(self.x, self.u))
                slowest = radius(linear.AB[:, : nx + nu] - linear.AB[:, nx + nu :] @ K)
                N = int(np.clip(-2 / np.log(max(slowest, 0.1)), 10, 30))
                N += max(map(model._waiting.count, range(nu)))
                N = checks.as_count("horizon", given.get("horizon", N))
                K = linear.feedback(W, 2 * P, N, self._target_gain(Rs), self.A_d)
                found.append(({"horizon": N, **weights}, K / self.u[:, None]))
        return found

    def _target_gain(self, Rs: Array) -> Array:
        """How (x_s, u_s) moves with d. Under zone control, as if to hold a limit."""
        linear, size, nx = self.linear, join(self.x, self.u), self.model.nx
        H_d = linear.H_y if self.model.nr else np.eye(self.model.ny)
        H_u = linear.H_u if self.model.nr else 0
        M = np.block([[linear.A_minus(1), linear.B], [H_d @ linear.C, H_d @ linear.D + H_u]]) * size
        unit = np.linalg.norm(M, axis=1, keepdims=True) + 1e-300
        U, pivots, Vt = np.linalg.svd(M / unit)
        rank = np.sum(pivots > 1e-10)
        gain = (
            -Vt[:rank].T
            / pivots[:rank]
            @ U[:, :rank].T
            @ (np.vstack([linear.B_d, H_d @ linear.C_d]) / unit)
        )
        errors, along = root(Rs).T * self.u, Vt[rank:].T
        gain -= along @ np.linalg.pinv(errors @ along[nx:]) @ errors @ gain[nx:]
        return size[:, None] * gain

    def filters(self, given: dict[str, Any], current: bool) -> list[tuple[dict[str, Any], Array]]:
        """Candidate covariances, each with its response from (u, y), in their units, to (x, m)."""
        nx, nd, found = self.model.nx, self.model.nd, []
        # A slope or a sinusoid changes more slowly than a level.
        parts = np.r_[1, [1e-3] * bool(given.get("ramp")), [3e-2] * self.parts][: self.parts]
        to_s, s = block_diag(np.eye(nx), self.T), join(self.x, np.tile(self.d, self.parts))[:, None]
        A, B, C = self.linear.joint(self.A_d)
        A, B, C = A * s.T / s, B * self.u / s, C * s.T / self.y[:, None]
        D = self.linear.D * self.u / self.y[:, None]
        stirred = (self.B @ self.B.T + 0.01 * np.eye(nx)) * self.x * self.x[:, None]
        for drift, share in [
            (drift, share) for drift in DRIFTS / self.gain**2 for share in (1, 100)
        ]:
            chosen = {
                "Qw": drift * share * stirred,
                "Qd": drift * np.kron(parts, self.d**2),
                "Rv": self.y**2,
            }
            chosen = {name: _rounded(value) for name, value in chosen.items()}
            Qw, Qd, Rv = (given.get(name, value) for name, value in chosen.items())
            whole = np.shape(Qd)[:1] == (len(self.T),)
            Qd = as_weight("Qd", Qd, len(self.T) if whole else nd, "nd", definite=False)
            Qd = Qd if whole else np.kron(np.eye(self.parts), Qd)
            Q = to_s @ block_diag(as_weight("Qw", Qw, nx, "nx", definite=False), Qd) @ to_s.T
            Rv = as_weight("Rv", Rv, self.model.ny, "ny") / self.y / self.y[:, None]
            with suppress(Failure):
                P, L = steady_kalman(A, C, Q / s / s.T, Rv)
                inputs = join(B - A @ L @ D, A @ L) + 0 * self.z
                response = np.linalg.solve(self.z * np.eye(len(A)) - A + A @ L @ C, inputs)
                if current:
                    response = response - L @ C @ response + join(0 * B, L)
                from_s = np.linalg.inv(to_s) * s.T
                found.append(
                    (chosen | {"P0": _rounded(np.diag(from_s @ P @ from_s.T))}, s * response)
                )
        return found

    def scores(self, K: Array, filters: list[Array]) -> list[Array]:
        """With each filter: the jitter, both peaks, and the squared error after a step in u."""
        nx, nu, I_u = self.model.nx, self.model.nu, np.eye(self.model.nu)
        law = np.delete(K, np.s_[nx : nx + nu], axis=1) @ np.array(filters)
        on_u = I_u + K[:, nx : nx + nu] * self.u / self.z + law[..., :nu]
        controller = np.linalg.solve(on_u, law[..., nu:])  # u = -controller y
        S = np.linalg.inv(I_u + controller @ self.to_y)
        band = np.gradient(FREQUENCIES)[:, None, None] / np.pi  # Parseval's theorem
        moves = np.abs((1 - 1 / self.z) * (S @ controller)) ** 2 * band
        errors = np.abs(self.to_r @ S / (1 - 1 / self.z)) ** 2 * band
        peaks = [np.linalg.norm(M, 2, axis=(2, 3)).max(axis=1) for M in (S, I_u - S)]
        return [np.sqrt(moves.sum(axis=(1, 3)).max(axis=1)), *peaks, errors.sum(axis=(1, 2, 3))]


def _norm(M: Array, unit: Array) -> float:
    return float(np.linalg.norm(M / unit[:, None], 2))


def _rounded(values: Array) -> Array:
    """To seven digits, so that what is printed is what is used."""
    return np.array([float(f"{value:.7g}") for value in values.ravel()]).reshape(values.shape)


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
