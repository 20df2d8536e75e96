"""What is worked out once, before a loop runs.

In order: records of the constructors' arguments, and those arguments as code; the defaults for the
weights and covariances; a point at which the inputs affect the references; and the checks that say
what is wrong with a model.

Throughout, d is the integrating disturbance, and m is the state of the disturbance model. So m = d,
unless that model also has a ramp or sinusoids.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, null_space

import _checks as checks
from _checks import as_weight
from _numerics import (
    INWARD_MOVE_FRACTION,
    MIN_RANK_MARGIN,
    RESPONSE_SAMPLES,
    TINY,
    Array,
    Batched,
    CaughtErrors,
    Failure,
    Mask,
    Ranges,
    ScaleHints,
    exploring,
    jacobian,
    join,
    linearise,
    radius,
    rank_margin,
    squared,
)
from plants import (
    DisturbanceDynamics,
    Linearisation,
    Model,
    has_added_disturbances,
    model_ranges,
    next_state_and_output,
    require_stable_rk4,
)

# The arguments, as the user gave them ============================================================


@dataclass(frozen=True)
class Arguments:
    """A constructor's keyword arguments, not yet validated. None selects the default."""

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    def keywords(self, constructor: Callable[..., object]) -> dict[str, Any]:
        """The arguments that `constructor` accepts, in the order of its signature."""
        names = inspect.signature(constructor).parameters
        return {name: getattr(self, name) for name in names if name in self.names()}


@dataclass(frozen=True)
class Settings(Arguments):
    """The keyword arguments of `OffsetFreeMPC`."""

    horizon: int | None = None
    Q: ArrayLike | None = None
    R: ArrayLike | None = None
    S: ArrayLike | None = None
    u0: ArrayLike | None = None
    du_max: ArrayLike = np.inf
    soft: object = ()
    u_sp: ArrayLike | None = None
    y_sp: ArrayLike | None = None
    Rs: ArrayLike | None = None
    Qs: ArrayLike = 1
    terminal_level: str | float | None = None
    current_measurement: bool = False
    tolerance: ArrayLike | None = None
    time_limit: float | None = None

    def copied(self) -> Settings:
        """A deep copy, safe from later changes to the user's arrays. `soft` is copied shallowly."""
        return replace(deepcopy(replace(self, soft=())), soft=copy(self.soft))


@dataclass(frozen=True)
class EstimatorSettings(Arguments):
    """The keyword arguments of `MHE` and `EKF`. Only `MHE` takes `horizon` and `state_only`."""

    x0: ArrayLike
    d0: ArrayLike | None = None
    Qw: ArrayLike | None = None
    Qd: ArrayLike | None = None
    Rv: ArrayLike | None = None
    P0: ArrayLike | None = None
    ramp: bool = False
    periods: ArrayLike = ()
    wild: ArrayLike | None = None
    horizon: int | None = None
    state_only: bool = False


MIN_FOLDED_REPEATS = 4  # this many equal entries in a row, or more, are printed as *[entry] * count


def is_diagonal(M: Array) -> bool:
    return M.ndim == 2 and np.array_equal(M, np.diag(M.diagonal()))


def as_call(constructor: Callable[..., object], first: list[str], given: Arguments) -> str:
    """Source code for the constructor's call, omitting arguments that equal their defaults."""
    parameters = inspect.signature(constructor).parameters
    lines = [", ".join(first)]
    for name, value in given.keywords(constructor).items():
        code = "soft" if name == "soft" and value else as_code(value)
        if code != as_code(parameters[name].default):
            lines.append(f"{name}={code}")
    return f"{constructor.__name__}(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def as_code(value: object) -> str:
    """Python source code for a value. A diagonal matrix is printed as its diagonal."""
    if isinstance(value, list | tuple) or hasattr(value, "__array__"):
        array: Any = np.array(value)
        value = (array.diagonal() if is_diagonal(array) else array).tolist()
    if not isinstance(value, list):
        return repr(value).replace("inf", 'float("inf")')

    items = []
    for item, same in groupby(map(as_code, value)):
        count = len(list(same))
        items += [f"*[{item}] * {count}"] if count >= MIN_FOLDED_REPEATS else [item] * count
    is_matrix = bool(value) and isinstance(value[0], list)
    return "[" + (",\n        " if is_matrix else ", ").join(items) + "]"


# Default covariances and weights =================================================================

# The defaults are part of the interface, since users' loops depend on them. A test pins them.
DEFAULT_NOISE_FRACTION = 1e-3  # a default standard deviation, as a fraction of the variable's scale

# The default Q is 1 / (how far the inputs move x in this many samples)^2. With fewer samples the
# loop tolerates less gain error, and with more it settles more slowly.
DEFAULT_Q_SAMPLES = 15

# The default weight of a state without a sensor is divided by this. A wrong model biases that
# state's estimate, and the regulator should not chase the bias.
DEFAULT_UNMEASURED_DETUNING = 25

# If Qw and Qd are both left out, Qd is multiplied by this, so that the estimator attributes a
# lasting error to d, and not to process noise. The MHE's window is short, so it needs more.
DEFAULT_EKF_QD_FACTOR = 4
DEFAULT_MHE_QD_FACTOR = 36

# The diagonal weights that make Q positive definite sum to at most this fraction of Q's largest
# eigenvalue, with the states scaled.
Q_REGULARISATION = 1e-3

STEADY_STATE_RANK_RTOL = 1e-9  # singular values below this fraction of the largest count as zero

# A soft constraint's default weight makes a typical violation cost this many times a typical stage
# cost.
EXACT_PENALTY_FACTOR = 1e3

LINEAR_MODEL_RTOL = 1e-7  # f counts as linear if its scaled Jacobian is constant to this tolerance


class EstimatorScales(NamedTuple):
    """The scales and bounds of an estimator's state s, input u and output y.

    The state s is the model's state followed by the disturbance states. `hints` holds the typical
    magnitudes from which the scales were derived.
    """

    s: Ranges
    u: Ranges
    y: Ranges
    hints: ScaleHints


class Covariances(NamedTuple):
    """An estimator's covariances, and the scales from which their defaults were derived."""

    Q: Array
    Rv: Array
    P0: Array | None
    scales: EstimatorScales
    as_arguments: dict[str, Array | None]  # Qw, Qd, Rv and P0, as the constructors take them


def covariances(
    model: Model,
    x: Array,
    d: Array,
    d_dynamics: DisturbanceDynamics,
    given: EstimatorSettings,
    *,
    definite: bool,
) -> Covariances:
    """The covariances that were `given`, validated, with defaults for the others."""
    nx, nd, nm = model.nx, model.nd, d_dynamics.A_d.shape[0]
    checks.require_few_states("An estimator", nx + nm, checks.MAX_STATES)
    # The estimator is not given u0, so the scales are computed at the middle of the input bounds.
    middle = np.mean(model.u_bounds, axis=0)
    u = np.where(np.isfinite(middle), middle, np.clip(0, *model.u_bounds))
    hints = ScaleHints()
    if given.Rv is not None:
        deviations = np.sqrt(as_weight("Rv", given.Rv, model.ny, "ny").diagonal())
        hints = ScaleHints(y=deviations / DEFAULT_NOISE_FRACTION)
    scales = estimator_scales(model, x, u, d, nm, hints)
    x_scale, m_scale = np.split(scales.s.scale, [nx])
    d_scale = m_scale[:nd] if nm else np.ones(nd)

    Qw = (DEFAULT_NOISE_FRACTION * x_scale) ** 2 if given.Qw is None else given.Qw
    Qd_factor = 1
    if given.Qw is None:
        Qd_factor = DEFAULT_EKF_QD_FACTOR if given.horizon is None else DEFAULT_MHE_QD_FACTOR
    Qd = Qd_factor * (DEFAULT_NOISE_FRACTION * d_scale) ** 2 if given.Qd is None else given.Qd
    Rv = (DEFAULT_NOISE_FRACTION * scales.y.scale) ** 2 if given.Rv is None else given.Rv
    Qw = as_weight("Qw", Qw, nx, "nx", definite=definite)
    Qd = component_covariance("Qd", Qd, 0, nd, max(nm, nd), definite=definite)
    Rv = as_weight("Rv", Rv, model.ny, "ny")
    Q = block_diag(Qw, Qd[:nm, :nm])
    # The paper's MHE has no prior. But a slope or a sinusoid that is fitted to one short window
    # extrapolates so badly that the loop can be unstable.
    P0 = None if definite and nm <= nd else Q
    if given.P0 is not None:
        P0 = component_covariance("P0", given.P0, nx, min(nd, nm), nm, definite=definite)
    as_arguments = {"Qw": Qw, "Qd": Qd, "Rv": Rv, "P0": P0}

    to_s = block_diag(np.eye(nx), d_dynamics.from_components)
    P0_of_s = None if P0 is None else to_s @ P0 @ to_s.T
    return Covariances(to_s @ Q @ to_s.T, Rv, P0_of_s, scales, as_arguments)


def estimator_scales(
    model: Model, x: Array, u: Array, d: Array, nm: int, hints: ScaleHints
) -> EstimatorScales:
    """An estimator's scales and bounds near the point (x, u, d).

    The states of a ramp or sinusoidal disturbance take the same scales as d, but have no bounds.
    """
    nx, nu = model.nx, model.nu
    dp = np.concatenate([d, model.p0])
    ranges = model_ranges(model, x, u, d, hints)
    d_ranges = ranges[nx + nu :][:nm]
    others = np.resize(d_ranges.scale, nm - len(d_ranges.scale))
    s = ranges[:nx].followed_by(d_ranges).followed_by(Ranges.unbounded(others, 0 * others))

    y, C = linearise(lambda x: model.output(x, u, dp), x, ranges[:nx])
    y_scale = np.nan_to_num(np.abs(C), posinf=0) @ ranges.scale[:nx]
    y_ranges = Ranges.unbounded(np.where(y_scale > 0, y_scale, 1), np.nan_to_num(y))
    return EstimatorScales(s, ranges[nx : nx + nu], y_ranges, hints)


def component_covariance(
    name: str, value: ArrayLike, nx: int, nd: int, nm: int, *, definite: bool
) -> Array:
    """The covariance of nx model states and nm disturbance states (nm = 0 if d is not estimated).

    `value` is either the whole covariance, or that of the model states and d alone. In the second
    case, its last nd x nd block is repeated for each component of the disturbance: the constant,
    the ramp's slope and the sinusoids' states.
    """
    count = "nd" if not nx else "nx + nd" if nm else "nx"
    if nm > nd and np.shape(value)[:1] == (nx + nm,):
        return as_weight(name, value, nx + nm, count, definite=definite)
    W = as_weight(name, value, nx + nd, count, definite=definite)
    if nm <= nd:
        return W[: nx + nm, : nx + nm]
    return block_diag(W, np.kron(np.eye(nm // nd - 1), W[nx:, nx:]))


def weight_hints(model: Model, given: Settings, N: int) -> ScaleHints:
    """Scales of x and u from the diagonals of Q and R, by Bryson's rule: 1 / sqrt(weight)."""

    def deviations(name: str, weight: ArrayLike | None, n: int, count: str) -> Array | float:
        if weight is None:
            return 0
        diagonal = as_weight(name, weight, n, count, definite=name == "R").diagonal()
        return np.where(diagonal > 0, diagonal**-0.5, 0)

    x = deviations("Q", given.Q, model.nx, "nx")
    u = deviations("R", given.R, model.nu, "nu")
    return ScaleHints(x, u, samples=min(N, RESPONSE_SAMPLES))


def default_Q(model: Model, x: Array, u: Array, d: Array, given: Settings) -> Array:
    """The diagonal of Q by Bryson's rule, 1 / scale^2, lowered for the states without a sensor.

    The scales do not depend on the horizon.
    """
    ranges = model_ranges(model, x, u, d, weight_hints(model, given, DEFAULT_Q_SAMPLES))
    x_ranges = ranges[: model.nx]
    Q = x_ranges.scale**-2

    C = jacobian(lambda x: model.output(x, u, join(d, model.p0)), x, x_ranges)
    measured = C.any(axis=0)
    Q[~measured] /= DEFAULT_UNMEASURED_DETUNING
    return Q


def regularisation_weights(
    Q: Array, linear: Linearisation, x_scale: Array, u_scale: Array
) -> Array:
    """Small diagonal weights that make Q positive definite without competing with it.

    With the states scaled, and lambda the largest eigenvalue of Q,

        weight_i = Q_REGULARISATION * lambda / (nx * max(rho_i, 1)^4)
        rho_i^2  = the maximum of lambda dx_i^2 / (dx' Q dx) over changes dx of the steady state

    A large rho_i means that the target of state i moves much further than the targets of the states
    that Q weights. Such a state gets less weight: if it is also slow, the regulator would otherwise
    hurry it to its target, at the expense of the controlled variables.
    """
    nx = len(Q)
    Q = Q * x_scale * x_scale[:, None]  # from here on, each variable is divided by its scale
    lambda_max = np.linalg.eigvalsh(Q).max()

    steady_state = join(linear.A_minus(1) * x_scale, linear.B * u_scale)
    steady_state /= np.linalg.norm(steady_state, axis=1, keepdims=True) + TINY
    # The columns of dx span the changes in x from one steady state to another.
    dx = null_space(steady_state, STEADY_STATE_RANK_RTOL)[:nx]
    inverse_cost = np.linalg.pinv(dx.T @ Q @ dx, STEADY_STATE_RANK_RTOL**2, hermitian=True)
    rho_squared = lambda_max * squared(dx, inverse_cost)
    return Q_REGULARISATION * lambda_max / nx / np.maximum(rho_squared, 1) ** 2 / x_scale**2


@exploring
def exact_penalty_weights(c: Batched, W: Array, ranges: Ranges) -> Array:
    """Exact l1 penalty weights for soft constraints c(x, u) <= 0, given W on (x, u_prev, u).

    The penalty is exact if its weight exceeds the constraint's Lagrange multiplier. That is not
    known, so weight = EXACT_PENALTY_FACTOR * stage_cost / c_scale. Here stage_cost is the sum of
    W_ii scale_i^2, and c_scale is the change in c when each variable changes by its scale.
    """
    nu = len(W) - len(ranges.scale)
    stage_cost = W.diagonal() @ join(ranges.scale, ranges.scale[-nu:]) ** 2

    # c is differenced over each variable's whole scale, rather than differentiated, because its
    # gradient may vanish at the initial point.
    perturbations = np.multiply.outer([-1, 1], np.diag(ranges.scale / 2))
    changes = np.abs(c(ranges.clip(ranges.centre + perturbations)) - c(ranges.centre))
    c_scale = np.nan_to_num(changes, posinf=0).sum(axis=(0, 1))
    return EXACT_PENALTY_FACTOR * stage_cost / np.where(c_scale > 0, c_scale, 1)


@exploring
def is_linear(model: Model, xud: Array, ranges: Ranges) -> bool:
    """Whether the dynamics f look linear: their Jacobian is the same at three points.

    The points are `xud` = (x, u, d), and `xud` plus and minus about 0.3 times each variable's
    scale.
    """
    perturbation = np.random.default_rng(0).uniform(0.2, 0.4, xud.size) * ranges.scale
    points = ranges.clip(np.array([xud, xud + perturbation, xud - perturbation]))
    J = jacobian(partial(next_state_and_output, model, model.p0), points, ranges)
    terms = J[:, : model.nx] * ranges.scale
    allowed = LINEAR_MODEL_RTOL * np.abs(terms[0]).sum(axis=1, keepdims=True)
    return bool(np.all(np.abs(terms - terms[0]) <= allowed))


# A linearisation point at which the inputs affect the references =================================

# A linearisation is tested by an input step of this fraction of the move that `moved_inward` makes.
TEST_STEP_FRACTION = 0.05
# A step response tests a linearisation only until instability has amplified deviations this much.
MAX_DEVIATION_GROWTH = 10
# A linearisation is rejected if it predicts less than this fraction of the nonlinear step response.
MIN_PREDICTED_FRACTION = 0.05


def moved_inward(u: Array, u_ranges: Ranges) -> Array:
    """u with each input moved towards its more distant bound, or upwards if there is a tie."""
    return u_ranges.clip(u + INWARD_MOVE_FRACTION * u_ranges.scale * u_ranges.inward(u))


@exploring
def responsive_point(model: Model, x0: Array, u0: Array, d: Array, ranges: Ranges) -> Array | None:
    """A point (x, u), as one vector, whose linearisation captures the inputs' effect; or None.

    (x0, u0) is tried first. It fails with a closed valve, a dead zone, an empty vessel or an output
    with zero gradient. Next the inputs are moved into their range. If that fails too, the model is
    simulated under those inputs, and the most responsive of up to eight states on the way is taken.
    """
    u = moved_inward(u0, ranges[model.nx : model.nx + model.nu])
    for u_trial in (u0, u):
        if _responsiveness(model, x0, u_trial, d, ranges) > -np.inf:
            return join(x0, u_trial)

    states = _constant_input_response(model, x0, u, d, RESPONSE_SAMPLES + model.nx)
    later = states[np.unique(np.geomspace(1, len(states) - 1, 8).astype(int))]
    responsiveness = [_responsiveness(model, x, u, d, ranges) for x in later]
    return join(later[np.argmax(responsiveness)], u) if max(responsiveness) > -np.inf else None


def _responsiveness(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> float:
    """The sum over the references of log(linearised response to a small input step) at a point.

    It is -inf if the linearisation is unusable: M1 lacks full row rank, (A, B) is not stabilisable,
    or the nonlinear step response far exceeds the linear prediction. That last test is waived if
    the step leads into an unstable region, where a large response does not discredit the Jacobians.
    """
    try:
        linear = Linearisation(model, x, u, d, ranges)
    except Failure:
        return -np.inf
    if min(linear.stabilisability(), rank_margin(linear.M1.T)) < MIN_RANK_MARGIN:
        return -np.inf

    samples = RESPONSE_SAMPLES + model.nx
    if radius(linear.A) > 1:
        samples = min(
            samples, model.nx + int(np.log(MAX_DEVIATION_GROWTH) / np.log(radius(linear.A)))
        )
    C_r, D_r = np.split(linear.r_jacobian, [model.nx], axis=1)
    gain = np.abs(D_r)
    impulse_response = linear.B
    for _ in range(samples):
        gain += np.abs(C_r @ impulse_response)
        impulse_response = linear.A @ impulse_response

    def references(states: Array, u: Array) -> Array:
        inputs = np.tile(u, (len(states), 1))
        return model.reference(inputs, model.output(states, inputs, d))

    du = TEST_STEP_FRACTION * (moved_inward(u, ranges[model.nx : model.nx + model.nu]) - u)
    x_base = _constant_input_response(model, x, u, d, samples)
    x_stepped = _constant_input_response(model, x, u + du, d, samples)
    predicted = gain @ np.abs(du)
    actual = np.abs(references(x_stepped, u + du) - references(x_base, u))

    underpredicted = np.any(predicted < MIN_PREDICTED_FRACTION * actual, axis=1)
    x_before = x_stepped[: np.argmax(underpredicted)]  # the states until the first underprediction
    if (
        underpredicted.any()
        and _deviation_growth(model, x_before, u + du, d, ranges) < MAX_DEVIATION_GROWTH
    ):
        return -np.inf
    return float(np.log(predicted + TINY).sum())


def _deviation_growth(model: Model, states: Array, u: Array, d: Array, ranges: Ranges) -> float:
    """The product of A's spectral radii along `states`: roughly, how much a deviation grows."""
    growth = 1.0
    for x in states:
        with suppress(Failure):
            growth *= radius(Linearisation(model, x, u, d, ranges).A)
    return growth


@exploring
def driven_states(model: Model, x: Array, u: Array, d: Array, ranges: Ranges, j: int) -> Mask:
    """Which states respond to a step in input j, however nonlinearly."""
    stepped = u.copy()
    stepped[j] = moved_inward(u, ranges[model.nx : model.nx + model.nu])[j]
    base = _constant_input_response(model, x, u, d, model.nx)
    return np.any(np.abs(_constant_input_response(model, x, stepped, d, model.nx) - base) > 0, 0)


def _constant_input_response(model: Model, x: Array, u: Array, d: Array, samples: int) -> Array:
    """The state trajectory from x under constant u and d, as `samples` + 1 rows."""
    states = [x]
    for _ in range(samples):
        states.append(model.step(states[-1], u, d))
    return np.array(states)


# What is wrong with a model ======================================================================

SAME_MODEL_RTOL = 1e-3  # models with a `disagreement` below this are equal, up to integration error
NEARBY_FRACTION = 1e-2  # nearby test points lie within this fraction of each variable's scale

# The diagnosis and remedy for a model that `has_conserved_quantity`, for statuses and errors.
CONSERVED_QUANTITY_REMEDY = (
    "no input changes some combination of the states, as with a conserved quantity such as the "
    "length of a unit vector q. Add a term that restores it, such as (1 - |q|^2) q, or drop a state"
)


FREE_INTEGRATOR = (
    "an integrating state has no steady state at the setpoint, like a position when only the speed "
    "has a setpoint. Leave it out of the model. If it cannot go, the realisation may not be "
    "minimal: integrators that are seen only as a sum must share one state"
)


def has_free_integrator(linear: Linearisation) -> bool:
    """Whether M1 lacks rank, and r does not depend on some integrating state.

    With a position and a speed, the only steady states have zero speed. So a setpoint on the
    speed alone cannot be met, although nothing prevents the plant from following it.
    """
    C_r = linear.r_jacobian[:, : len(linear.A)]
    unobservable = rank_margin(np.vstack([linear.A_minus(1), C_r])) < MIN_RANK_MARGIN
    singular = rank_margin(linear.M1.T) < MIN_RANK_MARGIN <= linear.stabilisability()
    return unobservable and singular


def require_valid_dimensions(model: Model) -> None:
    """Require nr <= nu and nd <= ny, which the rank conditions of Lemmas 1 and 2 need."""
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


def too_few_disturbances(model: Model) -> str:
    """The warning for nd < ny. `with_disturbances` takes only a model that has none."""
    remedy = f"Raise nd to {model.ny}, and let h add each new entry of d to an output."
    if not model.nd:
        remedy = "Add some with Model.with_disturbances."
    elif has_added_disturbances(model):
        remedy = f"List {model.ny} outputs and inputs in with_disturbances, or give it at=(x, u)."
    return (
        f"The model has fewer disturbances ({model.nd}) than measurements ({model.ny}), so the "
        f"loop can settle with offset. {remedy}"
    )


def require_defined(model: Model, x: Array, u: Array, d: Array) -> None:
    """Raise ValueError if f or h is not finite at (x, d), for `u` and for every trial input."""
    inputs = [u, *checks.trial_points(model.u_bounds)]
    for name, function in [("f", model.step), ("h", model.output)]:
        if not any(np.isfinite(function(x, other, d)).all() for other in inputs):
            require_stable_rk4(model, x, u, d, model_ranges(model, x, u, d[: model.nd]))
            with CaughtErrors() as caught:
                value = function(x, u, d)
            raise ValueError(
                f"{name} must be finite at x = {x}, u = {u}, d = {d}; got {value}.{caught} "
                "Start where the model is defined, or guard it, as in sqrt(maximum(x, 0))."
            )


def require_no_feedthrough(model: Model, x: Array, u: Array, d: Array) -> None:
    """Raise ValueError if h depends on u: computing u(k) from y(k) would be an algebraic loop."""
    inputs = checks.trial_points(model.u_bounds)
    for state in [x, *checks.trial_points(model.x_bounds)]:
        states = np.tile(state, (len(inputs), 1))
        change = model.output(states, inputs, d) - model.output(states, u, d)
        if np.any(np.abs(change) > 0):
            raise ValueError("With current_measurement=True, h must not depend on u; this h does.")


@exploring
def disagreement(model: Model, other: Model, xud: Array, ranges: Ranges) -> float:
    """The largest difference in two models' (x+, y) near `xud`, relative to its variation there."""
    if model is other:
        return 0.0
    if (model.nx, model.nu, model.nd, model.ny) != (other.nx, other.nu, other.nd, other.ny):
        return np.inf
    fractions = np.random.default_rng(0).uniform(-NEARBY_FRACTION, NEARBY_FRACTION, (8, xud.size))
    points = ranges.clip(xud + fractions * ranges.scale_at(xud))
    values = next_state_and_output(model, model.p0, points)
    other_values = next_state_and_output(other, other.p0, points)
    differences = np.abs(values - other_values) / np.ptp(values, axis=0)
    return float(differences[~np.isnan(differences)].max(initial=0))


@exploring
def has_conserved_quantity(model: Model, x: Array, u: Array, d: Array, ranges: Ranges) -> bool:
    """Whether the inputs act, but some combination of the states is conserved whatever they do.

    That is an uncontrollable mode at 1, but the Hautus test at one point is not enough: a parked
    car cannot move sideways to first order, yet its position is not conserved. So the test must
    also fail one sample later, at a state to which the inputs have moved the system.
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


@exploring
def linearisations_around(
    model: Model, x: Array, u: Array, d: Array, ranges: Ranges
) -> list[Linearisation]:
    """The model linearised at (x, u, d), and at a second point with x, u and p perturbed.

    A point at which the model is not finite is left out.
    """
    u_inward = moved_inward(u, ranges[model.nx : model.nx + model.nu])
    x_ranges = ranges[: model.nx]
    fractions = NEARBY_FRACTION * np.random.default_rng(0).uniform(0.5, 1, model.nx)
    x_nearby = x_ranges.clip(x + fractions * x_ranges.scale * x_ranges.inward(x))
    d_nonzero_p = join(d[: model.nd], np.where(model.p0 == 0, 1, model.p0))

    linears = []
    for point in [(x, u, d), (x_nearby, u_inward, d_nonzero_p)]:
        with suppress(Failure):
            linears.append(Linearisation(model, *point, ranges))
    return linears


def sinusoid_observability(linear: Linearisation, period: float) -> float:
    """Hautus (PBH) test that a sinusoidal d of this period, in samples, is observable."""
    return rank_margin(linear.M2_at(np.exp(2j * np.pi / period)))


def detectability_failure(linear: Linearisation, Q: Array, periods: Sequence[float]) -> str:
    """A message with cause and remedy if a detectability condition fails here; otherwise empty."""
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
        if sinusoid_observability(linear, period) < MIN_RANK_MARGIN:
            return (
                f"the model is undetectable: a disturbance of period {period:g} does not show in "
                "y, or looks like the model's own oscillation. Take it out of periods=, or put the "
                "disturbance elsewhere, such as on an input instead of an output."
            )
    if linear.detectability(Q) < MIN_RANK_MARGIN:
        return (
            "(A, Q) is undetectable: an unstable or integrating state has no cost. Weigh it in Q."
        )
    return ""


def observability(linear: Linearisation, T: int) -> float:
    """Rank test that T samples of y determine x and a constant d.

    The test is for full column rank of these equations over j = 0..T-1, in x(0..T) and d:

        A x(j) - x(j + 1) + B_d d = 0,      C x(j) + C_d d = y(j)
    """
    nx, nd = linear.B_d.shape
    T = min(T, nx + nd)  # later samples add no rank (Cayley-Hamilton)

    current = np.eye(T, T + 1)
    following = np.eye(T, T + 1, 1)
    dynamics = np.kron(current, linear.A) - np.kron(following, np.eye(nx))
    equations = [
        [dynamics, np.tile(linear.B_d, (T, 1))],
        [np.kron(current, linear.C), np.tile(linear.C_d, (T, 1))],
    ]
    return rank_margin(np.block(equations))


def short_window(linear: Linearisation, T: int) -> str:
    """A warning if T samples do not determine x and d in an MHE without a prior; or else empty."""
    if observability(linear, T) >= MIN_RANK_MARGIN:
        return ""
    unknowns = sum(linear.B_d.shape)
    if observability(linear, unknowns) >= MIN_RANK_MARGIN:
        return (
            f"The MHE's horizon ({T}) is too short to determine x and d, so the loop can "
            f"settle with offset. Raise it to {unknowns}, or give P0."
        )
    return (
        "No horizon lets the MHE determine x and d, as part of x is unobservable, so its "
        "estimate can drift. Give it P0."
    )
