"""What the user left out: a covariance or a weight, or a whole tuning.

In order: the arguments as the user gave them; the defaults for one that is missing; the search by
which `OffsetFreeMPC.tuned` chooses them all; its rehearsal of the setpoints; and the result,
printed as code.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from itertools import groupby, product
from math import comb
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, null_space, solve_discrete_lyapunov
from scipy.optimize import minimize
from scipy.special import logsumexp

import _checks as checks
import plants
from _checks import as_weight
from _numerics import (
    MIN_RANK_MARGIN,
    RESPONSE_SAMPLES,
    TINY,
    Array,
    Batched,
    Failure,
    Ranges,
    ScaleHints,
    StateSpace,
    jacobian,
    join,
    linearise,
    radius,
    riccati,
    riccati_steps,
    squared,
)
from _solvers import TargetTerms, sensitivity
from plants import DisturbanceDynamics, Linearisation, Model, model_ranges

# The arguments, as the user gave them ============================================================


@dataclass(frozen=True)
class Arguments:
    """A constructor's keyword arguments, not yet checked. None leaves the choice to us."""

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    def keywords(self, constructor: Callable[..., object]) -> dict[str, Any]:
        """Those that the constructor takes, in its order, to call it with."""
        names = inspect.signature(constructor).parameters
        return {name: getattr(self, name) for name in names if name in self.names()}


@dataclass(frozen=True)
class Settings(Arguments):
    """Those of `OffsetFreeMPC`."""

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
        """Safe from what the user does later to the arrays. Functions are not copied."""
        return replace(deepcopy(replace(self, soft=())), soft=copy(self.soft))


@dataclass(frozen=True)
class EstimatorSettings(Arguments):
    """Those of `MHE` and `EKF`. The last two are the MHE's alone."""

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


# The default for a covariance or a weight ========================================================

DEFAULT_NOISE = 1e-3  # a deviation that is not given is this share of its variable's size
FAINT = 1e-3  # a faint weight, beside the heaviest, with each state in units of its size
RANK_CUTOFF = 1e-9  # a smaller share of the largest singular value is zero
OUTRANK = 1e3  # see `exact_penalty_weights`
SAME_SLOPE = 1e-7  # slopes that differ by less than this share of an equation's are equal


class EstimatorScales(NamedTuple):
    """The ranges of an estimator's joint state s = (x, m), of u and of y, and their hints."""

    s: Ranges
    u: Ranges
    y: Ranges
    hints: ScaleHints


class Covariances(NamedTuple):
    """Those of an estimator, and the sizes from which their defaults came."""

    Q: Array
    Rv: Array
    P0: Array | None
    sizes: EstimatorScales


def covariances(
    model: Model,
    x: Array,
    d: Array,
    motion: DisturbanceDynamics,
    given: EstimatorSettings,
    *,
    definite: bool,
) -> Covariances:
    """The covariances that were `given`, checked, with defaults for the others."""
    nx, nd, nm = model.nx, model.nd, motion.A_d.shape[0]
    checks.require_few_states("An estimator", nx + nm, checks.MOST_STATES)
    middle = np.mean(model.u_bounds, axis=0)  # an estimator is not told the first input
    u = np.where(np.isfinite(middle), middle, np.clip(0, *model.u_bounds))
    hints = ScaleHints()
    if given.Rv is not None:
        deviations = np.sqrt(as_weight("Rv", given.Rv, model.ny, "ny").diagonal())
        hints = ScaleHints(y=deviations / DEFAULT_NOISE)
    sizes = estimator_scales(model, x, u, d, nm, hints)
    x_scale, m_scale = np.split(sizes.s.scale, [nx])
    d_scale = m_scale[:nd] if nm else np.ones(nd)

    def given_or_default(covariance: ArrayLike | None, size: Array) -> ArrayLike:
        return (DEFAULT_NOISE * size) ** 2 if covariance is None else covariance

    # A state's size takes RESPONSE_SAMPLES samples to cover, and Qw is for one of them.
    Qw = as_weight(
        "Qw", given_or_default(given.Qw, x_scale / RESPONSE_SAMPLES), nx, "nx", definite=definite
    )
    Qd = _of_each_part("Qd", given_or_default(given.Qd, d_scale), 0, nd, nm, definite=definite)
    Rv = as_weight("Rv", given_or_default(given.Rv, sizes.y.scale), model.ny, "ny")
    to_s = block_diag(np.eye(nx), motion.from_parts)
    Q = to_s @ block_diag(Qw, Qd) @ to_s.T
    P0 = None
    if given.P0 is not None:
        of_parts = _of_each_part("P0", given.P0, nx, min(nd, nm), nm, definite=definite)
        P0 = to_s @ of_parts @ to_s.T
    return Covariances(Q, Rv, P0, sizes)


def estimator_scales(
    model: Model, x: Array, u: Array, d: Array, nm: int, hints: ScaleHints
) -> EstimatorScales:
    """About (x, u, d), for a disturbance with nm states. Each has the size of d, but no bounds."""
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


def _of_each_part(
    name: str, value: ArrayLike, nx: int, nd: int, nm: int, *, definite: bool
) -> Array:
    """The covariance of nx states and of the nm parts of the disturbance (none, if d is held).

    Either `value` lists them all, or it ends with a block for d, which then serves each part.
    """
    count = "nd" if not nx else "nx + nd" if nm else "nx"
    if nm > nd and np.shape(value)[:1] == (nx + nm,):
        return as_weight(name, value, nx + nm, count, definite=definite)
    W = as_weight(name, value, nx + nd, count, definite=definite)
    if nm <= nd:
        return W[: nx + nm, : nx + nm]
    return block_diag(W, np.kron(np.eye(nm // nd - 1), W[nx:, nx:]))


def weight_hints(model: Model, given: Settings, N: int) -> ScaleHints:
    """A weight says that a deviation of 1 / sqrt(weight) matters."""

    def deviations(name: str, weight: ArrayLike | None, n: int, count: str) -> Array | float:
        if weight is None:
            return 0
        diagonal = as_weight(name, weight, n, count, definite=name == "R").diagonal()
        return np.where(diagonal > 0, diagonal**-0.5, 0)

    x = deviations("Q", given.Q, model.nx, "nx")
    u = deviations("R", given.R, model.nu, "nu")
    return ScaleHints(x, u, samples=min(N, RESPONSE_SAMPLES))


def _without_growth(A: Array) -> Array:
    return A / max(radius(A), 1)


def regularisation_weights(
    Q: Array, linear: Linearisation, x_scale: Array, u_scale: Array
) -> Array:
    """A weight for each state that is too faint to compete with Q.

    It is faint beside Q's heaviest direction. That is not enough for a slow state, which hardly
    moves although its target may be far away: the regulator would chase that target at the
    references' expense. Such a state *lags*: from one steady state to another it moves further, in
    its sizes, than what Q weighs does. Its weight is divided by the fourth power of that ratio.
    """
    nx = len(Q)
    Q = Q * x_scale * x_scale[:, None]  # from here on, each variable is in units of its size
    heaviest = np.linalg.eigvalsh(Q).max()

    at_rest = join(linear.A_minus(1) * x_scale, linear.B * u_scale)
    at_rest /= np.linalg.norm(at_rest, axis=1, keepdims=True) + TINY
    changes = null_space(at_rest, RANK_CUTOFF)[:nx]  # of x, from one steady state to another
    per_unit_cost = np.linalg.pinv(changes.T @ Q @ changes, RANK_CUTOFF**2, hermitian=True)
    lag_squared = heaviest * squared(changes, per_unit_cost)
    return FAINT * heaviest / nx / np.maximum(lag_squared, 1) ** 2 / x_scale**2


def exact_penalty_weights(c: Batched, W: Array, ranges: Ranges) -> Array:
    """Weights with which soft limits c(x, u) <= 0 outrank the stage cost W on (x, u_prev, u).

    A limit holds exactly if its weight is more than the rest of the cost would gain from a unit of
    excess. So let every variable be off by its size. An excess as large as that makes c then costs
    OUTRANK times what the stage does.
    """
    nu = len(W) - len(ranges.scale)
    stage_cost = W.diagonal() @ join(ranges.scale, ranges.scale[-nu:]) ** 2

    # Wide differences, since c may be flat at the start.
    moves = np.multiply.outer([-1, 1], np.diag(ranges.scale / 2))
    changes = np.abs(c(ranges.clip(ranges.centre + moves)) - c(ranges.centre))
    c_scale = np.nan_to_num(changes, posinf=0).sum(axis=(0, 1))
    return OUTRANK * stage_cost / np.where(c_scale > 0, c_scale, 1)


def is_linear(model: Model, xud: Array, ranges: Ranges) -> bool:
    """Whether f has the same derivatives at (x, u, d) and a third of a size to each side."""
    aside = np.random.default_rng(0).uniform(0.2, 0.4, xud.size) * ranges.scale
    points = ranges.clip(np.array([xud, xud + aside, xud - aside]))
    J = jacobian(partial(plants.next_state_and_output, model, model.p0), points, ranges)
    terms = J[:, : model.nx] * ranges.scale
    allowed = SAME_SLOPE * np.abs(terms[0]).sum(axis=1, keepdims=True)
    return bool(np.all(np.abs(terms - terms[0]) <= allowed))


# A whole tuning ==================================================================================
#
# The model is linearised at the start. A candidate is a linear regulator and a Kalman filter, set
# by a few `TuningParameters`. Its cost is the error that steps in the load and in the setpoint leave, on the
# model and on plants that are faster and slower, plus a price on breaking these five limits.

PEAK = 1.5  # of the sensitivity and the complementary sensitivity, at the inputs
JITTER = 0.008  # the RMS move that noise may cause in an input, as a share of its range
WOBBLE = 0.2  # the RMS error that noise may cause in a reference, in tolerances
WANDER = 1 / 3  # the RMS change that noise may cause in a target input, as a share of its room
CURVATURE = 0.05  # the share by which a slope of the model may differ between x and its estimate

WILD = 3  # deviations of the noise, beyond which a lone reading is skipped


class SteadyFilter(NamedTuple):
    """The steady covariance P of a Kalman filter's prediction, and the gain L of its correction."""

    P: Array
    L: Array


class Planned(NamedTuple):
    """What a rehearsal needs to know of one sample of the real controller."""

    x: Array  # the plan
    u: Array
    u_s: Array
    reachable: bool
    is_steady: bool  # whether it holds the last input throughout
    excess: float  # the most by which its first stage passes a soft limit, in back-offs


class Planner(Protocol):
    """A controller that knows its state exactly."""

    def plan(self, x: Array, u_prev: Array, r_sp: Array) -> Planned: ...
    def move_on(self, samples: int) -> None: ...


class PaperEquations(NamedTuple):
    """The paper's equations. They stand in the modules above this one, which hand them down."""

    stage_weight: Callable[[Array, Array, Array], Array]  # W, from Q, R and S
    terminal_matrix: Callable[[Array], Array]  # P_f, from the Riccati solution P
    target_jacobians: Callable[[Model, Array, Settings], TargetTerms]  # in (x, u, d), at that point
    joint_model: Callable[[Model, EstimatorSettings, Array, Array, Array], StateSpace]  # at x, u, d
    steady_kalman: Callable[[StateSpace, Array, Array], SteadyFilter]  # from Q and Rv
    planner: Callable[[Model, Array, Settings], Planner]  # that starts at (x, u, d)


class Specification(NamedTuple):
    """What `tuned` was told."""

    model: Model
    x0: Array
    u0: Array
    tolerance: Array
    noise: Array
    speed: float
    setpoints: Array  # as rows; there may be none
    controller: Settings  # what the user gave of these two is kept
    estimator: EstimatorSettings

    @classmethod
    def checked(
        cls,
        model: Model,
        x0: ArrayLike,
        u0: ArrayLike,
        tolerance: ArrayLike,
        noise: ArrayLike,
        *,
        speed: float,
        setpoints: ArrayLike | None,
        options: Mapping[str, Any],
    ) -> Specification:
        """From the arguments of `tuned`. Each of the `options` goes to the class that takes it."""
        for_controller = set(Settings.names()) - {"u0"}
        for_estimator = set(EstimatorSettings.names()) - {"x0", "horizon", "state_only"}
        checks.require_among("tuned", options, for_controller | for_estimator)
        stated = {name for name, value in options.items() if value is not None}

        u0 = checks.as_within("u0", u0, model.u_bounds)
        periods = checks.as_periods(options["periods"] if "periods" in stated else ())
        parts = 1 + bool(options.get("ramp")) + 2 * len(periods)
        states = model.nx + parts * (model.nd or model.ny)
        checks.require_few_states("tuned", states, checks.MOST_TUNED_STATES)
        if "horizon" in stated:
            checks.as_horizon(options["horizon"], model.nx, model.nu, 0)

        waiting = plants.delayed_inputs(model)
        own_states = model.nx - len(waiting)
        if np.ndim(checks.as_floats("x0", x0)) == 0 or np.size(x0) == own_states:
            x0 = join(checks.as_vector("x0", x0, own_states, spread=True), u0[waiting])
        x0 = checks.as_within("x0", x0, model.x_bounds)
        if model.nr > model.nu:
            plants.require_valid_dimensions(model)
        return cls(
            model=model,
            x0=x0,
            u0=u0,
            tolerance=checks.as_positives("tolerance", tolerance, model.nr or model.ny),
            noise=checks.as_positives("noise", noise, model.ny, zero=True),
            speed=checks.as_positive("speed", speed),
            setpoints=np.zeros((0, model.nr))
            if setpoints is None
            else checks.as_list("setpoints", setpoints, model.nr),
            controller=Settings(u0=u0, **{key: options[key] for key in stated & for_controller}),
            estimator=EstimatorSettings(
                x0, **{key: options[key] for key in stated & for_estimator}
            ),
        )


class Choice(NamedTuple):
    """What `tuned` builds its controller from, and what it has to say of that, as code."""

    model: Model
    controller: Settings
    estimator: EstimatorSettings
    margins: str
    additions: list[str]


def tune(job: Specification, paper: PaperEquations) -> Choice:
    """Complete the model, search for the best linear loop, and rehearse the setpoints with it."""
    point = _operating_point(job)
    try:
        scaled = _Scaled(job, point, paper)
        search = _Search(scaled, job, paper)
        best = search.best(OvershootDamping())
        if len(job.setpoints):
            best = _rehearsed(best, search, job, point, paper)
    except (Failure, np.linalg.LinAlgError) as failure:
        raise ValueError(f"Cannot tune at x = {point.x}, u = {point.u}: {failure}.") from None

    controller = _controller_settings(job, best.regulator)
    estimator = _estimator_settings(job, best.filter, scaled)
    margins = _margins(scaled, best.controller)
    return Choice(point.model, controller, estimator, margins, point.additions)


def _controller_settings(job: Specification, regulator: _Regulator) -> Settings:
    """Those that the user gave, and the regulator's for the rest."""
    given = job.controller
    controller = replace(
        given,
        horizon=regulator.horizon,
        Q=_given_or_rounded(given.Q, regulator.Q),
        R=_given_or_rounded(given.R, regulator.R),
        S=_given_or_rounded(given.S, regulator.S),
        tolerance=job.tolerance if job.model.nr else None,
    )
    if job.model.nu > job.model.nr:
        controller = replace(controller, Rs=_given_or_rounded(given.Rs, regulator.Rs))
    return controller


def _estimator_settings(job: Specification, kalman: _Filter, scaled: _Scaled) -> EstimatorSettings:
    """Those that the user gave, and the filter's for the rest."""
    given = job.estimator
    return replace(
        given,
        Qw=_given_or_rounded(given.Qw, kalman.Qw),
        Qd=_given_or_rounded(given.Qd, kalman.Qd),
        Rv=_given_or_rounded(given.Rv, kalman.Rv),
        P0=_given_or_rounded(given.P0, kalman.P0),
        wild=_given_or_rounded(given.wild, WILD * scaled.y_unit),
    )


# The model, and the point at which it is tuned ---------------------------------------------------

MOST_SUBSTEPS = 1000
RK4_EDGE = 2.7  # on a real pole, RK4 is stable while |pole| * step is below 2.785
STEP_ERROR = 1e-2  # RK4 must follow a change in a state to this share of it
STEP_ERROR_OF_SIZE = 1e-6  # or to this share of the state's size
NATURAL_RANGE = 50  # an input without bounds has the range that moves r by this many tolerances
UNBOUNDED = 1000  # bounds that are this many times wider than that count as none


class _Point(NamedTuple):
    """The model with all that it lacked, where to linearise it, and what was added, as code."""

    model: Model
    x: Array
    u: Array
    d: Array
    hints: ScaleHints
    additions: list[str]


def _operating_point(job: Specification) -> _Point:
    """Give the model substeps and disturbances, and find a point at which its inputs act."""
    model, x0, u0 = job.model, job.x0, job.u0
    d = checks.as_within("d0", job.estimator.d0 if model.nd else None, model.d_bounds)
    dp = join(d, model.p0)
    hints = ScaleHints(y=job.noise / DEFAULT_NOISE)
    additions = []
    if plants.has_open_substeps(model):
        substeps = _substeps(model, x0, u0, d, hints)
        model = plants.with_substeps(model, substeps)
        if substeps > 1:
            additions.append(f"# Give from_ode substeps={substeps}.")
    plants.require_defined(model, x0, u0, dp)
    ranges = model_ranges(model, x0, u0, d, hints)
    plants.require_stable_rk4(model, x0, u0, dp, ranges)

    x, u = np.split(_responsive_point(model, x0, u0, dp, ranges), [model.nx])
    if not np.array_equal(u, u0):
        additions.append("# The inputs have no effect at the start, so it was tuned at")
        additions.append(f"# x = {as_code(x)}, u = {as_code(u)}.")
    if not model.nd:
        outputs, inputs = plants.choose_disturbances(model, x, u, hints)
        model = model.with_disturbances(outputs=outputs, inputs=inputs)
        additions.append(f"model = model.with_disturbances(outputs={outputs}, inputs={inputs})")
        d = checks.as_within("d0", job.estimator.d0, model.d_bounds)
    return _Point(model, x, u, d, hints, additions)


def _substeps(model: Model, x: Array, u: Array, d: Array, hints: ScaleHints) -> int:
    """Enough for RK4 to be stable over the inputs' range.

    They are then doubled, up to four times, until RK4 follows a change to within 1%.
    """
    dp = join(d, model.p0)
    ranges = model_ranges(model, x, u, d, hints)
    ends = np.where(np.isfinite(model.u_bounds), model.u_bounds, u)
    inputs = u + 0.9 * (np.vstack([u, ends]) - u)
    fastest = [np.abs(plants.ode_poles(model, x, other, dp, ranges)).max() for other in inputs]
    substeps = int(np.ceil(max(fastest[0] / plants.RK4_SAFE, max(fastest) / RK4_EDGE, 1)))
    if substeps > MOST_SUBSTEPS:
        raise ValueError(
            f"Cannot tune at x = {x}: the model is so stiff that RK4 needs substeps={substeps}. "
            "Take its fastest modes as settled, or give Model an f with an implicit integrator."
        )

    # Each input moves a little both ways, so that there is a change to follow even from rest.
    ranges = model_ranges(plants.with_substeps(model, substeps), x, u, d, hints)
    u_ranges = ranges[model.nx : model.nx + model.nu]
    nearby = u_ranges.clip(u + np.outer([0, -1, 1], u_ranges.scale / 20))
    states = np.tile(x, (len(nearby), 1))
    for _ in range(4):
        coarse = plants.with_substeps(model, substeps).step(states, nearby, dp)
        fine = plants.with_substeps(model, 2 * substeps).step(states, nearby, dp)
        change = np.abs(fine - x).max(axis=0)
        allowed = STEP_ERROR * change + STEP_ERROR_OF_SIZE * ranges.scale[: model.nx]
        if not np.any(np.abs(coarse - fine) > allowed):
            break
        substeps *= 2
    return substeps


def _responsive_point(model: Model, x0: Array, u0: Array, d: Array, ranges: Ranges) -> Array:
    """`plants.responsive_point`, or the reason why there is none."""
    reason = "the model is not finite there"
    with suppress(Failure):
        at_start = Linearisation(model, x0, u0, d, ranges)
        if at_start.stabilisability() >= MIN_RANK_MARGIN:
            reason = (
                "steady inputs cannot move the references independently (M1 of Lemma 1 lacks full "
                "row rank). Choose other references with g=, or another start"
            )
        else:
            reason = "no input reaches an unstable or integrating state. Add one that does"

    xu = plants.responsive_point(model, x0, u0, d, ranges)
    if plants.has_conserved_quantity(model, x0, u0, d, ranges):
        reason = f"no input reaches an unstable or integrating state: {plants.CONSERVED}"
    elif xu is not None:
        return xu
    raise ValueError(f"Cannot tune at x0 = {x0}, u0 = {u0}: {reason}.")


# The linearised model, in units that the user knows ----------------------------------------------

RESOLUTION = 1e-2  # a sensor without noise is taken to resolve this share of a tolerance
UNREACHED = 1e-14  # a state with less than this share of the largest variance is beyond the inputs
UNREACHED_UNIT = 1e-2  # such a state's unit, as a share of its size
SLOWEST_POLE = 0.95  # in `_spread`, which looks some 20 samples ahead
LEAST_DEVIATION = 1e-9  # of a state, as a share of its unit
LEAST_SLOPE = 1e-3  # a smaller slope counts as this large


class _Scaled:
    """The model, linearised, with a unit for each variable that follows from what the user said.

    r is in tolerances, u in its range and y in noises. A state's unit is how far white inputs
    spread it, and a disturbance's is the pulse that shows in y as one noise does.

    `plant` is the model from u to y in those units. `joint` is the same with the estimator's state
    s = (x, m). C_r and D_r give r in tolerances, from x and u in the user's units.
    """

    def __init__(self, job: Specification, point: _Point, paper: PaperEquations) -> None:
        model = self.model = point.model
        self.xud = join(point.x, point.u, point.d)
        dp = join(point.d, model.p0)
        ranges = model_ranges(model, point.x, point.u, point.d, point.hints)
        linear = self.linear = Linearisation(model, point.x, point.u, dp, ranges)
        periods = checks.as_periods(job.estimator.periods)
        flaw = plants.flaw(linear, np.eye(model.nx), periods)
        if flaw:
            raise Failure(flaw.rstrip("."))
        self.motion = DisturbanceDynamics.of(model.nd, bool(job.estimator.ramp), periods)

        # Zone control is tuned as if to hold the outputs on their limits.
        H_y = linear.H_y if model.nr else np.eye(model.ny)
        H_u = linear.H_u if model.nr else np.zeros_like(linear.D)
        self.tolerance = job.tolerance
        self.H_y = H_y / job.tolerance[:, None]
        self.H_u = H_u / job.tolerance[:, None]
        self.C_r = self.H_y @ linear.C
        self.D_r = self.H_y @ linear.D + self.H_u

        self.u_unit = self._input_ranges(ranges.scale[model.nx : model.nx + model.nu])
        self.x_unit = self._state_spreads(ranges.scale[: model.nx])
        self.y_unit = np.where(job.noise > 0, job.noise, self._resolutions())
        from_d = StateSpace(linear.A, linear.B_d, linear.C, linear.C_d)
        self.d_unit = _visible_pulses(from_d.scaled(self.x_unit, np.ones(model.nd), self.y_unit))
        self.s_unit = join(self.x_unit, np.resize(self.d_unit, len(self.motion.A_d)))

        from_u = StateSpace(linear.A, linear.B, linear.C, linear.D)
        self.plant = from_u.scaled(self.x_unit, self.u_unit, self.y_unit)
        joint = paper.joint_model(model, replace(job.estimator, x0=point.x), point.x, point.u, dp)
        self.joint = joint.scaled(self.s_unit, self.u_unit, self.y_unit)
        self.second_derivatives = self._second_derivatives(ranges)

    def reference(self, u: Array, y: Array) -> Array:
        """r, from u and y, all in their units."""
        return self.H_u * self.u_unit @ u + self.H_y * self.y_unit @ y

    def curvature(self, deviations: Array) -> float:
        """The largest share by which a slope of f changes when x strays by its `deviations`.

        An EKF linearises at its estimate. If that strays so far, noise leaves a bias. A slope is a
        column of [A - I, B_d], and `deviations` are those of (x, d).
        """
        x_deviations = deviations[: self.model.nx]
        row_unit = np.maximum(x_deviations, LEAST_DEVIATION * self.x_unit)[:, None]
        slopes = join(self.linear.A_minus(1), self.linear.B_d) * deviations / row_unit
        changes = self.second_derivatives * x_deviations[:, None, None] * deviations / row_unit
        change = np.linalg.norm(changes, axis=(0, 1))
        return float(np.max(change / (np.linalg.norm(slopes, axis=0) + LEAST_SLOPE)))

    def _input_ranges(self, size: Array) -> Array:
        """The width between each input's bounds, or its natural range if it has none."""
        A = _without_growth(self.linear.A)
        x = np.zeros_like(self.linear.B)  # a column for a step in each input
        largest_effect = np.zeros(self.model.nu)
        for _ in range(30 + len(A)):
            effect = np.abs(self.C_r @ x + self.D_r).max(axis=0)
            largest_effect = np.maximum(largest_effect, effect)
            x = A @ x + self.linear.B
        natural = np.where(largest_effect > 0, NATURAL_RANGE / largest_effect, size)
        low, high = self.model.u_bounds
        return np.where((low < high) & (high - low < UNBOUNDED * natural), high - low, natural)

    def _state_spreads(self, size: Array) -> Array:
        A = self.linear.A * size / size[:, None]
        B = self.linear.B * self.u_unit / size[:, None]
        variance = _spread(A, B).diagonal()
        reached = variance > UNREACHED * variance.max()
        return size * np.where(reached, np.sqrt(variance), UNREACHED_UNIT)

    def _resolutions(self) -> Array:
        """For sensors without noise: RESOLUTION of what goes, in y, with one tolerance in r."""
        xu_unit = join(self.x_unit, self.u_unit)
        r = np.linalg.norm(join(self.C_r, self.D_r) * xu_unit, axis=1).max()
        y = np.linalg.norm(join(self.linear.C, self.linear.D) * xu_unit, axis=1)
        return np.where(y * r > 0, RESOLUTION * y / r, 1)

    def _second_derivatives(self, ranges: Ranges) -> Array:
        """The derivative of [A, B_d] with respect to each state, as (nx, nx, nx + nd)."""
        model, nx = self.model, self.model.nx
        steps = 0.05 * ranges.inward(self.xud)[:nx] * np.minimum(self.x_unit, ranges.scale[:nx])
        points = self.xud + steps[:, None] * np.eye(nx, self.xud.size)
        J = jacobian(partial(plants.next_state_and_output, model, model.p0), points, ranges)
        A, _, B_d = np.split(J[:, :nx], [nx, nx + model.nu], axis=2)
        changes = join(A - self.linear.A, B_d - self.linear.B_d)
        return np.nan_to_num(changes / steps[:, None, None], posinf=0, neginf=0)


def _spread(A: Array, B: Array) -> Array:
    """The covariance of x+ = A x + B w under unit white noise, with A scaled to be stable."""
    shrink = SLOWEST_POLE / max(radius(A), SLOWEST_POLE)
    return solve_discrete_lyapunov(shrink * A, B @ B.T)


def _visible_pulses(system: StateSpace) -> Array:
    """For each input, the size of a pulse whose response has unit energy."""
    A, B, C, D = system
    energy = np.diag(B.T @ _spread(A.T, C.T) @ B + D.T @ D)
    return np.where(energy > 0, energy, 1) ** -0.5


# The candidates ----------------------------------------------------------------------------------

HORIZONS = (10, 30)  # the least and the most, beyond the dead time
LEAST_WEIGHT = 1e-6  # on each state in its unit, if the references depend on none
LARGEST_PULSE = 1e-2  # of a state that hardly shows in y, as a share of its unit
SLOPE_VARIANCE = 1e-2  # beside that of the disturbance's constant, since a slope adds up
UNSURE_OF_D = 10  # at the start, nothing is known yet of how wrong the model is


class TuningParameters(NamedTuple):
    """What the search turns. Each is log10 of a weight or a variance, in the units of `_Scaled`."""

    effort: tuple[float, ...]  # S, for each input
    pull: float  # R / S. R pulls an input toward its target, even if that is needed only later.
    d_noise: tuple[float, ...]  # the steps of each disturbance
    input_noise: tuple[float, ...]  # a white noise on each input
    state_noise: float  # one on all the states

    def as_vector(self) -> Array:
        return np.hstack(self)

    def from_vector(self, vector: Array) -> TuningParameters:
        """TuningParameters for as many inputs and disturbances as these."""
        ends = np.cumsum([np.size(dial) for dial in self])
        effort, pull, d_noise, input_noise, state_noise = np.split(vector, ends[:-1])
        return TuningParameters(
            tuple(effort), pull[0], tuple(d_noise), tuple(input_noise), state_noise[0]
        )


class OvershootDamping(NamedTuple):
    """What a rehearsal may add against overshoot."""

    damping: float = 0  # Q also weighs how far r would move in so many samples, at its present rate
    horizon: int = 0  # the least, beyond the dead time


class _Regulator(NamedTuple):
    """Its settings, and its gain in u = -K (s, u_prev), in the units of `_Scaled`."""

    horizon: int
    Q: Array
    R: Array
    S: Array
    Rs: Array
    K: Array
    setpoint_duration: float  # the RMS time of the error after a step in the setpoint: a tail shows


class _Filter(NamedTuple):
    """Its settings, and its steady gain in the units of `_Scaled`."""

    Qw: Array
    Qd: Array
    Rv: Array
    P0: Array
    L: Array


class _Regulators:
    """Makes a regulator for any dials. A weight that the user gave stays as it is."""

    def __init__(self, scaled: _Scaled, given: Settings, paper: PaperEquations) -> None:
        self.scaled, self.given, self.paper = scaled, given, paper
        model = scaled.model
        waiting = plants.delayed_inputs(model)
        self.dead_time = max(waiting.count(i) for i in range(model.nu))

        # Q weighs the references, and faintly every state, so that none is left to wander.
        Q = scaled.C_r.T @ scaled.C_r
        faint = regularisation_weights(Q, scaled.linear, scaled.x_unit, scaled.u_unit)
        Q += np.diag(faint if Q.any() else LEAST_WEIGHT / scaled.x_unit**2)
        self.Q = _given_or(given.Q, Q, "Q", "nx")

        # Spare inputs share the steady work by their ranges, whatever R the search finds.
        by_ranges = _given_or(given.R, np.diag(scaled.u_unit**-2), "R", "nu")
        self.Rs = _given_or(given.Rs, by_ranges, "Rs", "nu")

        draft = self.draft = replace(given, horizon=1, Q=self.Q, R=by_ranges, S=0, Rs=self.Rs)
        slopes = paper.target_jacobians(model, scaled.xud, draft)
        if not model.nr:  # zone control, as if the outputs were the references
            slopes = slopes._replace(
                setpoint_error=join(scaled.C_r, scaled.D_r, scaled.H_y @ scaled.linear.C_d)
            )
        xu_unit = join(scaled.x_unit, scaled.u_unit)
        self.target_gain = sensitivity(slopes, xu_unit)

        # A setpoint enters the target problem as an offset. Each step is of one tolerance.
        steps = -np.diag(scaled.tolerance if model.nr else np.ones(model.ny))
        by_setpoint = TargetTerms(
            *[join(J[:, : xu_unit.size], np.zeros(len(steps))) for J in slopes]
        )
        by_setpoint.setpoint_error[:, xu_unit.size :] = steps
        self.target_per_step = sensitivity(by_setpoint, xu_unit)

    def at(self, effort: tuple[float, ...], pull: float, brakes: OvershootDamping) -> _Regulator:
        """The regulator for these dials. Its horizon spans two of its own time constants."""
        scaled, given = self.scaled, self.given
        nx, nu = scaled.model.nx, scaled.model.nu
        rate = scaled.C_r @ scaled.linear.A_minus(1)
        Q = self.Q + brakes.damping**2 * rate.T @ rate if given.Q is None else self.Q
        on_moves = np.diag(10.0 ** np.array(effort) / scaled.u_unit**2)
        R = _given_or(given.R, 10**pull * on_moves + scaled.D_r.T @ scaled.D_r, "R", "nu")
        S = _given_or(given.S, on_moves, "S", "nu")

        W = self.paper.stage_weight(Q, R, S)
        AB = _with_u_prev(scaled.linear)
        A, B = np.split(AB, [nx + nu], axis=1)
        P, K, _ = riccati(AB, W, join(scaled.x_unit, scaled.u_unit))
        if given.horizon is None:
            time_constant = -1 / np.log(max(radius(A - B @ K), 0.1))
            N = self.dead_time + max(int(np.clip(2 * time_constant, *HORIZONS)), brakes.horizon)
        else:
            N = checks.as_count("horizon", given.horizon)

        P_f = self.paper.terminal_matrix(P)
        K = regulator_gain(scaled.linear, W, P_f, N, self.target_gain, scaled.motion.A_d)
        K_z, K_m = np.split(K, [nx + nu], axis=1)

        # After a step in the setpoint, z starts one step's change of target away from its target.
        r = join(scaled.C_r, np.zeros(nu)) - scaled.D_r @ K_z
        plain, _, late = _moments(A - B @ K_z, r, start=-self.target_per_step, count=3)
        duration = np.sqrt(late / (plain + TINY)).max()

        K = join(join(K_z[:, :nx], K_m) * scaled.s_unit, K_z[:, nx:] * scaled.u_unit)
        return _Regulator(N, Q, R, S, self.Rs, K / scaled.u_unit[:, None], duration)


def _given_or(given: ArrayLike | None, ours: Array, name: str, count: str) -> Array:
    """The user's matrix, checked, or else ours. Only R and Rv must be definite."""
    if given is None:
        return ours
    return as_weight(name, given, len(ours), count, definite=name in ("R", "Rv"))


def _with_u_prev(linear: Linearisation) -> Array:
    """[A B] for the regulator's state z = (x, u_prev)."""
    nx, nu = linear.B.shape
    x, _, u = np.split(np.eye(nx + 2 * nu), [nx, nx + nu])
    return np.vstack([linear.A @ x + linear.B @ u, u])


def regulator_gain(
    linear: Linearisation, W: Array, P_f: Array, N: int, target_gain: Array, A_d: Array
) -> Array:
    """K of the regulator without constraints, u = -K (x, u_prev, m), where m+ = A_d m.

    The target is (x_s, u_s) = `target_gain` d. With m as part of the state, each stage's distance
    from its target is linear in (state, u), so N Riccati steps back from P_f give K.
    """
    nx, nu = linear.B.shape
    nd, nm = linear.B_d.shape[1], A_d.shape[0]

    # Each name below is the matrix that maps (x, u_prev, m, u) to that signal.
    x, u_prev, m, u = np.split(np.eye(nx + nu + nm + nu), np.cumsum([nx, nu, nm]))
    d = m[:nd]
    d_before = (np.linalg.inv(A_d) @ m)[:nd]
    x_s, u_s = np.split(target_gain @ d, [nx])
    u_prev_s = target_gain[nx:] @ d_before

    AB = np.vstack([linear.A @ x + linear.B @ u + linear.B_d @ d, u, A_d @ m])
    errors = np.vstack([x - x_s, u_prev - u_prev_s, u - u_s])
    last_errors = errors[: nx + nu, :-nu]
    return riccati_steps(AB, errors.T @ W @ errors, last_errors.T @ P_f @ last_errors, N).K


class _Filters:
    """Makes a Kalman filter for any dials. A covariance that the user gave stays as it is.

    Each dial at 0 gives a noise that shows in y as much as the sensors' own noise does, but for a
    state that hardly shows, whose noise is capped.
    """

    def __init__(self, scaled: _Scaled, given: EstimatorSettings, paper: PaperEquations) -> None:
        self.scaled, self.given, self.paper = scaled, given, paper
        nx, nd, ny = scaled.model.nx, scaled.model.nd, scaled.model.ny
        self.Rv = _given_or(given.Rv, np.diag(scaled.y_unit**2), "Rv", "ny")
        self.input_pulses = scaled.linear.B * scaled.u_unit * _visible_pulses(scaled.plant)
        from_each_state = scaled.plant._replace(B=np.eye(nx), D=np.zeros((ny, nx)))
        visible = np.minimum(_visible_pulses(from_each_state), LARGEST_PULSE)
        self.state_pulses = scaled.x_unit * visible

        self.part_variances = np.ones(len(scaled.motion.A_d) // nd)
        if given.ramp:
            self.part_variances[1] = SLOPE_VARIANCE
        self.to_s = block_diag(np.eye(nx), scaled.motion.from_parts) / scaled.s_unit[:, None]
        self.from_s = np.linalg.inv(self.to_s)

    def at(
        self, d_noise: tuple[float, ...], input_noise: tuple[float, ...], state_noise: float
    ) -> _Filter:
        """The filter for these dials. P0 is its steady covariance's diagonal, enlarged for d."""
        scaled, nx, nd = self.scaled, self.scaled.model.nx, self.scaled.model.nd
        through_inputs = self.input_pulses * 10.0 ** np.array(input_noise) @ self.input_pulses.T
        on_states = np.diag(10**state_noise * self.state_pulses**2)
        Qw = _given_or(self.given.Qw, through_inputs + on_states, "Qw", "nx")
        Qd = np.diag(np.kron(self.part_variances, 10.0 ** np.array(d_noise) * scaled.d_unit**2))
        if self.given.Qd is not None:
            Qd = _of_each_part("Qd", self.given.Qd, 0, nd, len(Qd), definite=False)

        Q = self.to_s @ block_diag(Qw, Qd) @ self.to_s.T
        Rv = self.Rv / np.outer(scaled.y_unit, scaled.y_unit)
        P, L = self.paper.steady_kalman(scaled.joint, Q, Rv)
        P0 = np.abs(np.diag(self.from_s @ P @ self.from_s.T))
        P0[nx:] *= UNSURE_OF_D
        return _Filter(Qw, Qd, self.Rv, P0, L)


def _linear_controller(joint: StateSpace, K: Array, L: Array, current: bool) -> StateSpace:
    """Filter and regulator together, from y to u. If `current`, u(k) knows y(k), and D is zero."""
    A, B, C, D = joint
    n, nu = B.shape

    # Each name below is the matrix that maps (s, u_prev, y) to that signal.
    s, u_prev, y = np.split(np.eye(n + nu + len(C)), [n, n + nu])
    s_used = s + L @ (y - C @ s) if current else s
    u = -K @ np.vstack([s_used, u_prev])
    s_next = A @ (s + L @ (y - C @ s - D @ u)) + B @ u

    A_c, B_c = np.split(np.vstack([s_next, u]), [n + nu], axis=1)
    C_c, D_c = np.split(u, [n + nu], axis=1)
    return StateSpace(A_c, B_c, C_c, D_c)


# How good a loop is ------------------------------------------------------------------------------

FREQUENCIES = np.geomspace(1e-4, 1, 80) * np.pi
PACES = (1, 1.1, 1 / 1.1)  # of the plants on which a tuning is tried. The first is the model.
DOUBLINGS = 11  # each step response is followed for 2^11 samples
PRICE = 8  # where the limits cannot be kept, 1% over one of them is as bad as 8% more error
CORNER = 50  # a limit's corner is rounded over 1/50 of it, for the sake of the search
HUGE = 1e300  # stands in for a sum that has overflowed
UNSTABLE = 1e100  # a loop with a larger sum of squared errors is unstable


class _Robustness(NamedTuple):
    """The peaks of the sensitivity and the complementary sensitivity at the inputs, and noise."""

    sensitivity: float  # of all the inputs together
    complementary: float
    alone: Array  # for each input alone, the larger of the two
    jitter: Array  # each input's RMS move under the noise
    wobble: Array  # each reference's RMS error under it


class _FrequencyResponse:
    """The model's response, against which any controller's `_Robustness` is measured."""

    def __init__(self, scaled: _Scaled, frequencies: Array) -> None:
        self.scaled, self.frequencies = scaled, frequencies
        self.plant = scaled.plant.response(frequencies)

    def robustness(self, controller: StateSpace) -> _Robustness:
        """Each array here is a transfer matrix at each frequency."""
        identity = np.eye(self.scaled.model.nu)
        feedback = controller.response(self.frequencies)
        sensitivity = np.linalg.inv(identity - feedback @ self.plant).astype(complex)
        both = np.array([sensitivity, identity - sensitivity])
        together = np.linalg.norm(both, 2, axis=(2, 3)).max(axis=1)
        alone = np.abs(both.diagonal(axis1=2, axis2=3)).max(axis=(0, 1))

        u = sensitivity @ feedback  # from the noise
        move = (1 - np.exp(-1j * self.frequencies))[:, None, None] * u
        r = self.scaled.reference(u, self.plant @ u)
        return _Robustness(together[0], together[1], alone, self._rms(move), self._rms(r))

    def _rms(self, response: Array) -> Array:
        """Of each output under unit white noise, by Parseval's theorem."""
        band = np.gradient(self.frequencies) / np.pi
        return np.sqrt(band @ (np.abs(response) ** 2).sum(axis=2))


def _plants_at_paces(plant: StateSpace) -> StateSpace:
    """The plant at each of the PACES, with A and B stacked.

    After u, its inputs are steps w in all that a model can miss: an offset on each input, on each
    state's equation and on each output.
    """
    A, B, C, D = plant
    identity = np.eye(len(A))
    on_outputs = np.diag(np.linalg.norm(join(C, D), axis=1))
    B_with_w = join(B, B, identity, np.zeros_like(C.T))
    D_with_w = join(D, D, np.zeros_like(C), on_outputs)

    # Tustin's map scales the frequency of every mode, and leaves an undamped one undamped.
    rates = np.array(
        [2 * pace * np.linalg.inv(identity + A + pace * (identity - A)) for pace in PACES]
    )
    return StateSpace(identity + rates @ (A - identity), rates @ B_with_w, C, D_with_w)


def _step_errors(scaled: _Scaled, plants: StateSpace, controller: StateSpace) -> Array:
    """The sums of |r(k)|^2 and of k |r(k)|^2 in the closed loops, as (2, plants, steps w)."""
    nu, n_c = controller.C.shape
    nx = plants.C.shape[1]
    n = nx + n_c
    B, B_w = np.split(plants.B, [nu], axis=2)
    D, D_w = np.split(plants.D, [nu], axis=1)

    # Each name below is the matrix that maps (x, the controller's state c, w) to that signal.
    # Either the plant's D or the controller's is zero, so u needs no equation solved.
    x, c, w = np.split(np.eye(n + D_w.shape[1]), [nx, n])
    u = controller.C @ c + controller.D @ (plants.C @ x + D_w @ w)
    y = plants.C @ x + D @ u + D_w @ w
    c_next = controller.A @ c + controller.B @ y
    rows = np.array([np.vstack([x_next, c_next]) for x_next in plants.A @ x + B @ u + B_w @ w])
    loop, from_w = np.split(rows, [n], axis=2)
    r = scaled.reference(u, y)[:, :n]

    # Seen from where it ends, the loop starts away from rest, and then runs free.
    return _moments(loop, r, start=np.linalg.solve(loop - np.eye(n), from_w), count=2)


def _moments(loop: Array, r: Array, start: Array, count: int) -> Array:
    """The sums over k of k^j |r z(k)|^2, for j below `count`, where z+ = loop z.

    There is one for each column of `start`, and `loop` may be a stack. Each sum is a quadratic form
    in z(0). If `forms` are those of the first k samples, and `loop` takes k samples at a time, then
    the next k samples add the same forms, moved on in time by the binomial theorem.
    """
    forms = [r.T @ r] * count  # time is counted from 1
    for k in 2.0 ** np.arange(DOUBLINGS):
        later = [
            sum(comb(j, i) * k ** (j - i) * forms[i] for i in range(j + 1)) for j in range(count)
        ]
        forms = [forms[j] + loop.swapaxes(-1, -2) @ later[j] @ loop for j in range(count)]
        loop = loop @ loop
    sums = np.array([(start * (form @ start)).sum(axis=-2) for form in forms])
    return np.fmin(np.abs(sums), HUGE)


def _noise_in_target(scaled: _Scaled, L: Array, u_s_gain: Array) -> Array:
    """The RMS change that the sensors' noise causes in u_s = `u_s_gain` d, through the filter."""
    A, _, C, _ = scaled.joint
    d = np.eye(len(A))[scaled.model.nx :][: scaled.model.nd]  # picks d out of s
    (variance,) = _moments((A - A @ L @ C).T, (A @ L).T, start=(u_s_gain @ d).T, count=1)
    return np.sqrt(variance)


def _performance(errors: Array, setpoint_duration: float) -> float:
    """For each plant, log((1 + typical squared error) * (10 + its duration)^6); then the worst.

    The high power is against slow tails, which add little to the squared error. The duration
    combines the mean time of that error, after steps in the load, with `setpoint_duration`. The
    worst plant is a smooth maximum, compressed so that one which no loop can hold does not decide.
    """
    plain, timed = 1 + errors  # so an error below a tolerance hardly counts
    duration = np.hypot((timed / plain).mean(axis=1), setpoint_duration)
    by_pace = np.log(plain).mean(axis=1) + 6 * np.log(10 + duration)
    worse = logsumexp(by_pace - by_pace[0])
    return by_pace[0] + 3 * np.arcsinh(worse / 3)


def _price_of_limits(
    robustness: _Robustness, wander: Array, curvature: float, speed: float
) -> float:
    """What the search pays for passing PEAK, JITTER, WOBBLE, WANDER and CURVATURE."""

    def excess(values: Array | float, limit: float) -> Array:
        """max(0, log(values / limit)), with its corner rounded."""
        return np.logaddexp(0, CORNER * np.log(values / limit)) / CORNER

    # Loops that do not interact are tuned as if each were alone.
    peak = 1 + (PEAK - 1) * speed
    alone = excess(robustness.alone, peak)
    together = excess(max(robustness.sensitivity, robustness.complementary), peak) - alone.max()
    noise = excess(robustness.jitter, JITTER * speed).sum()
    noise += excess(robustness.wobble, WOBBLE).sum() + excess(wander, WANDER).sum()

    # Covariances far above Rv can shrink together and leave the gain as it is. So curvature is
    # cheap to avoid, and needs no high price.
    return float(PRICE / speed * (alone.mean() + together + noise) + excess(curvature, CURVATURE))


# The search --------------------------------------------------------------------------------------

TRIALS = 200  # about as many tunings are tried after the grid
DIAL_STEP = 1e-3  # for SLSQP's differences, and its tolerance on the cost
LEAST_ROOM = 5e-3  # a target input with less than this share of its range to spare is on its bound
CHASING = 2  # R chases a distant target if it adds this much cost, as 40% more duration does
NO_LOOP = 1e3  # the cost of dials that give no stable loop


class _Candidate(NamedTuple):
    regulator: _Regulator
    filter: _Filter
    controller: StateSpace  # the two together


class _Search:
    """A coarse grid treats all channels alike. From its best point, SLSQP lets each go its way."""

    def __init__(self, scaled: _Scaled, job: Specification, paper: PaperEquations) -> None:
        self.scaled, self.job = scaled, job
        regulators = _Regulators(scaled, job.controller, paper)
        self.regulator_at = cache(regulators.at)
        self.u_s_gain = regulators.target_gain[scaled.model.nx :] * scaled.d_unit
        self.room = _room_at_setpoints(scaled, job, paper, regulators.draft)
        self.filter_at = cache(_Filters(scaled, job.estimator, paper).at)
        self.response = _FrequencyResponse(scaled, FREQUENCIES)
        self.plants = _plants_at_paces(scaled.plant)

    def best(self, brakes: OvershootDamping) -> _Candidate:
        """The cheapest of all the candidates tried. SLSQP's last need not be that."""
        costs: dict[TuningParameters, float] = {}

        def cost(dials: TuningParameters) -> float:
            if dials not in costs:
                costs[dials] = self.cost(dials, brakes)
            return costs[dials]

        grid = [
            self.alike(effort, 0, d_noise, d_noise + 2, d_noise + more)
            for effort, d_noise, more in product([2.25, 3.75, 5.25], [-4, -2, 0, 2], [0, 2])
        ]
        best_three = sorted(grid, key=cost)[:3]
        without_pull = min([dials._replace(pull=-5) for dials in best_three], key=cost)
        start = best_three[0]
        if cost(start) > cost(without_pull) + CHASING:
            start = without_pull

        lowest = self.alike(1.4, -8, -12, -8, -10).as_vector()
        highest = self.alike(10, 0, 6, 6, 4).as_vector()
        minimize(
            lambda vector: cost(start.from_vector(vector)),
            start.as_vector(),
            method="SLSQP",
            bounds=np.column_stack([lowest, highest]),
            options={"maxiter": TRIALS // (lowest.size + 2), "eps": DIAL_STEP, "ftol": DIAL_STEP},
        )
        dials = min(costs, key=cost)
        if cost(dials) == NO_LOOP:
            raise Failure(
                "no stable loop was found. Check the weights and covariances that you gave"
            )
        return self.candidate(dials, brakes)

    def alike(
        self,
        effort: float,
        pull: float,
        d_noise: float,
        input_noise: float,
        state_noise: float,
    ) -> TuningParameters:
        """TuningParameters that treat every input alike, and every disturbance too."""
        nu, nd = self.scaled.model.nu, self.scaled.model.nd
        return TuningParameters(
            (effort,) * nu, pull, (d_noise,) * nd, (input_noise,) * nu, state_noise
        )

    def candidate(self, dials: TuningParameters, brakes: OvershootDamping) -> _Candidate:
        regulator = self.regulator_at(dials.effort, dials.pull, brakes)
        kalman = self.filter_at(dials.d_noise, dials.input_noise, dials.state_noise)
        current = bool(self.job.controller.current_measurement)
        controller = _linear_controller(self.scaled.joint, regulator.K, kalman.L, current)
        return _Candidate(regulator, kalman, controller)

    def cost(self, dials: TuningParameters, brakes: OvershootDamping) -> float:
        """What the search minimises: the performance, and the price of the limits."""
        try:
            regulator, kalman, controller = self.candidate(dials, brakes)
            errors = _step_errors(self.scaled, self.plants, controller)
            robustness = self.response.robustness(controller)
        except (Failure, np.linalg.LinAlgError):
            return NO_LOOP
        model = self.scaled.model
        curvature = self.scaled.curvature(np.sqrt(kalman.P0[: model.nx + model.nd]))
        wander = _noise_in_target(self.scaled, kalman.L, self.u_s_gain) / self.room
        cost = _performance(errors, regulator.setpoint_duration)
        cost += _price_of_limits(robustness, wander, curvature, self.job.speed)
        holds_the_model = errors[0, 0].max() < UNSTABLE
        return float(cost) if holds_the_model and np.isfinite(cost) else NO_LOOP


def _room_at_setpoints(
    scaled: _Scaled, job: Specification, paper: PaperEquations, draft: Settings
) -> Array:
    """How near each input's target comes to its bounds, at the setpoints that were given.

    If noise in the estimate of d carries it across, the setpoint seems unreachable, and the input
    is cut off on one side only. That leaves a bias. An input that rests on a bound is left out.
    """
    model = scaled.model
    room = np.full(model.nu, np.inf)
    if len(job.setpoints):
        planner = paper.planner(model, scaled.xud, replace(draft, soft=()))
        low, high = model.u_bounds
        for r_sp in job.setpoints:
            u_s = planner.plan(scaled.xud[: model.nx], job.u0, r_sp).u_s
            here = np.minimum(u_s - low, high - u_s)
            room = np.minimum(room, np.where(here > LEAST_ROOM * scaled.u_unit, here, np.inf))
    return room


# The rehearsal ===================================================================================
#
# The search sees only small steps. A large move meets the limits, and a loop that is sound near
# its setpoint can then arrive too fast to stop. So each move is run on the model itself.

MOST_OVERSHOOT = 0.1  # as a share of the move
SMALL_MOVE = 2  # tolerances. A reference that moves less has no overshoot to speak of.
LONGEST_REHEARSAL = 400  # plans, for one move
SETTLED_FOR = 1.5  # horizons within tolerance, after which a move has arrived
# Tried in turn: the damping as a share of the time that the move took, and the least horizon.
LADDER = [(1 / 6, 0), (1 / 3, 45), (2 / 3, 60)]


class _Outcome(NamedTuple):
    """How one move went."""

    r_sp: Array
    reachable: bool
    arrived: bool
    overshoot: float
    excess: float  # over the soft limits, in back-offs
    rise_time: int  # samples until the error first fell to a tenth

    @property
    def badness(self) -> float:
        """At most 1 for a move that went well. No tuning helps one that is unreachable."""
        if not self.reachable:
            return 0.0
        return max(self.overshoot / MOST_OVERSHOOT, self.excess) + (0 if self.arrived else 2)

    def complaint(self) -> str:
        """What went wrong, and the remedy; or nothing."""
        move = f"the move to r_sp = {self.r_sp}"
        if not self.reachable:
            return f"r_sp = {self.r_sp} is unreachable within the limits. Move it, or widen them"
        if self.overshoot > MOST_OVERSHOOT:
            return (
                f"{move} overshoots by {self.overshoot:.0%}. Ramp the setpoint, put a soft limit "
                "just beyond it, or sample less often so that the horizon sees further"
            )
        if self.excess > 1:
            return (
                f"{move} passes a soft limit by {self.excess:.2g} back-offs. Leave out its weight, "
                "ramp the setpoint, or give the inputs more room"
            )
        if not self.arrived:
            return f"{move} does not settle in its tolerance. Sample less often, or move less"
        return ""


def _rehearsed(
    first: _Candidate, search: _Search, job: Specification, point: _Point, paper: PaperEquations
) -> _Candidate:
    """The first candidate that makes every move well, with ever stronger brakes; or the best."""

    def outcomes(candidate: _Candidate) -> list[_Outcome]:
        settings = _controller_settings(job, candidate.regulator)
        return _rehearsal(job, point, settings, paper)

    def badness(outcomes: list[_Outcome]) -> float:
        return max(outcome.badness for outcome in outcomes)

    best = first
    best_outcomes = outcomes(first)
    rise_time = max(best_outcomes, key=lambda outcome: outcome.badness).rise_time
    for share, horizon in LADDER:
        if badness(best_outcomes) <= 1:
            break
        with suppress(Failure):
            candidate = search.best(OvershootDamping(share * rise_time, horizon))
            tried = outcomes(candidate)
            if badness(tried) < badness(best_outcomes):
                best, best_outcomes = candidate, tried

    complaints = [outcome.complaint() for outcome in best_outcomes if outcome.complaint()]
    if complaints:
        checks.warn(f"In tuned's rehearsal on the model, {'. Also, '.join(complaints)}.")
    return best


def _rehearsal(
    job: Specification, point: _Point, settings: Settings, paper: PaperEquations
) -> list[_Outcome]:
    """Send the model from the start to each setpoint in turn."""
    planner = paper.planner(point.model, join(job.x0, job.u0, point.d), settings)
    dp = join(point.d, point.model.p0)
    x, u = job.x0, job.u0
    outcomes = []
    for r_sp in job.setpoints:
        errors: list[Array] = []  # in tolerances
        excesses = []
        reachable = True
        arrived = False
        for _ in range(LONGEST_REHEARSAL):
            try:
                plan = planner.plan(x, u, r_sp)
            except Failure:
                break
            reachable = plan.reachable
            if not reachable:
                break

            # While the inputs are to stay put, as on their bounds, one plan serves many samples.
            N = len(plan.u)
            samples = max(N // 2, 1) if plan.is_steady else 1
            y = point.model.output(plan.x[:samples], plan.u[:samples], dp)
            errors.extend((point.model.reference(plan.u[:samples], y) - r_sp) / job.tolerance)
            excesses.append(plan.excess)
            x = plan.x[samples]
            u = plan.u[samples - 1]
            planner.move_on(samples)

            settling = int(SETTLED_FOR * N)
            arrived = len(errors) >= settling and bool(np.all(np.abs(errors[-settling:]) < 1))
            if arrived:
                break
        outcomes.append(
            _outcome(r_sp, np.array(errors), excesses, reachable=reachable, arrived=arrived)
        )
    return outcomes


def _outcome(
    r_sp: Array, errors: Array, excesses: list[float], *, reachable: bool, arrived: bool
) -> _Outcome:
    """From a move's errors in tolerances. An excess counts only beyond that at the start."""
    if not len(errors):
        return _Outcome(r_sp, reachable, arrived, overshoot=0, excess=0, rise_time=0)
    moved = np.abs(errors[0]) > SMALL_MOVE
    left = errors[:, moved] / errors[0, moved]  # the share of the move that is still to go
    risen = (np.minimum.accumulate(left) < 0.1).all(axis=1)
    return _Outcome(
        r_sp,
        reachable,
        arrived,
        overshoot=float(np.max(-left, initial=0)),
        excess=max(excesses) - max(excesses[0], 0),
        rise_time=int(np.argmax(risen)) if risen.any() else len(errors),
    )


# The tuning as code ==============================================================================

LEAST_PEAK = 1.01  # a sensitivity of 1 would bear any gain at all
LONG_RUN = 4  # so many equal entries are printed as one, with their count
STAYS_DEFINITE = 1e-6  # rounding to 7 digits changes an entry by less than this share


def _margins(scaled: _Scaled, controller: StateSpace) -> str:
    """What the loop tolerates, by the small gain theorem on each of the two sensitivities."""
    frequencies = np.geomspace(FREQUENCIES[0], np.pi, 600)
    measured = _FrequencyResponse(scaled, frequencies).robustness(controller)
    peak = max(measured.sensitivity, LEAST_PEAK)
    complementary = max(measured.complementary, 1)
    low = min(peak / (peak + 1), 1 - 1 / complementary)
    high = max(peak / (peak - 1), 1 + 1 / complementary)
    return (
        f"# The peak sensitivity is {max(peak, complementary):.2f}. Near the start, the loop is "
        "stable if the plant's gain\n"
        f"# is {np.ceil(100 * low) / 100:.2f} to {np.floor(100 * high) / 100:.2f} times the "
        f"model's, and noise moves an input by {measured.jitter.max():.2%} of its range."
    )


def _given_or_rounded(given: ArrayLike | None, ours: Array) -> ArrayLike:
    """What the user gave, or else ours to a few digits, so that what is printed is what is used.

    A matrix with cross terms keeps more digits, and its diagonal grows a little to stay definite.
    """
    if given is not None:
        return given
    digits = 4
    if ours.ndim == 2 and not _is_diagonal(ours):
        digits = 7
        ours = (ours + ours.T) / 2 + STAYS_DEFINITE * len(ours) * np.diag(ours.diagonal())
    return np.reshape([float(f"{entry:.{digits}g}") for entry in ours.ravel()], ours.shape)


def _is_diagonal(M: Array) -> bool:
    return M.ndim == 2 and np.array_equal(M, np.diag(M.diagonal()))


def as_call(constructor: Callable[..., object], first: list[str], given: Arguments) -> str:
    """The call that gives these arguments, as code, without those left at their defaults."""
    parameters = inspect.signature(constructor).parameters
    lines = [", ".join(first)]
    for name, value in given.keywords(constructor).items():
        code = "soft" if name == "soft" and value else as_code(value)
        if code != as_code(parameters[name].default):
            lines.append(f"{name}={code}")
    return f"{constructor.__name__}(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def as_code(value: object) -> str:
    """Python for a value. A diagonal matrix is a list, and a long run of one entry is a product."""
    if isinstance(value, list | tuple) or hasattr(value, "__array__"):
        array: Any = np.array(value)
        value = (array.diagonal() if _is_diagonal(array) else array).tolist()
    if not isinstance(value, list):
        return repr(value).replace("inf", 'float("inf")')

    items = []
    for item, same in groupby(map(as_code, value)):
        count = len(list(same))
        items += [f"*[{item}] * {count}"] if count >= LONG_RUN else [item] * count
    is_matrix = bool(value) and isinstance(value[0], list)
    return "[" + (",\n        " if is_matrix else ", ").join(items) + "]"
