"""The automatic tuning behind `OffsetFreeMPC.tuned`. It calls the paper's equations directly.

In order: the search over linear closed loops by which `tuned` chooses weights and covariances; a
simulation of setpoint changes on the nominal model; warnings about the design; and its margins.
The notation is that of `_design`.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cache, partial
from itertools import compress, product
from math import comb
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.optimize import minimize
from scipy.special import logsumexp

import _checks as checks
import _design
import ofmpc
import plants
from _checks import as_weight
from _design import EstimatorSettings, Settings, as_code
from _numerics import (
    INTEGRATOR_POLE_ATOL,
    MIN_RANK_MARGIN,
    TINY,
    Array,
    CaughtErrors,
    Failure,
    Ranges,
    ScaleHints,
    StateSpace,
    exploring,
    jacobian,
    join,
    overshoot,
    radius,
    riccati,
)
from _running import Sample, Start, WarmStarts
from _solvers import MAX_REGULATOR_ITERATIONS, TargetTerms, linearise_sstp, sensitivity
from estimators import EKF, BuiltInAdapter, linear_filter, steady_kalman
from plants import DisturbanceDynamics, Linearisation, Model, model_ranges

# Automatic tuning ================================================================================
#
# The model is linearised at the initial point. Each candidate controller is an unconstrained linear
# regulator with a steady-state Kalman filter, defined by a few `TuningParameters`. A candidate's
# cost measures the tracking error after steps in the disturbances and the setpoint, on the nominal
# model and on faster and slower plants. Exceeding any of the five limits below adds a penalty.

# The limit on the peak sensitivity Ms and on the peak complementary sensitivity Mt, with the loop
# broken at the plant's inputs.
MAX_SENSITIVITY = 1.5

MAX_MOVE_NOISE = 0.008  # the RMS input move that sensor noise may cause, as a fraction of u's range

# The limit on the RMS error that sensor noise causes in a controlled variable, as a fraction of
# that variable's tolerance.
MAX_REFERENCE_NOISE = 0.2

MAX_TARGET_NOISE = 1 / 3  # the limit on (RMS noise in the target u_s) / (its distance to a bound)

# The limit on the relative change in the dynamics' Jacobian when the state estimate is off by one
# standard deviation. A large change would bias the extended Kalman filter.
MAX_JACOBIAN_CHANGE = 0.05

TUNED_OUTLIER_THRESHOLD = 3  # the estimator's `wild`, in standard deviations of the sensor noise


class Specification(NamedTuple):
    """The arguments of `OffsetFreeMPC.tuned`, validated."""

    model: Model
    x0: Array
    u0: Array
    tolerance: Array
    noise: Array
    speed: float
    setpoints: Array  # one setpoint in each row; there may be no rows
    controller: Settings  # the controller's arguments that the user fixed
    estimator: EstimatorSettings  # the estimator's arguments that the user fixed
    has_Qs: bool  # whether Qs is the user's, and not the default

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
        """Validate the arguments of `tuned`, and split `options` between controller and EKF."""
        for_controller = set(Settings.names()) - {"u0"}
        for_estimator = set(EstimatorSettings.names()) - {"x0", "horizon", "state_only"}
        checks.require_among("tuned", options, for_controller | for_estimator)
        stated = {name for name, value in options.items() if value is not None}

        u0 = checks.as_within("u0", u0, model.u_bounds)
        periods = checks.as_periods(options["periods"] if "periods" in stated else ())
        components = 1 + bool(options.get("ramp")) + 2 * len(periods)
        states = model.nx + components * (model.nd or model.ny)
        checks.require_few_states("tuned", states, checks.MAX_TUNED_STATES)
        if "horizon" in stated:
            checks.as_horizon(options["horizon"], model.nx, model.nu, 0)

        delayed = plants.delayed_inputs(model)
        own_states = model.nx - len(delayed)
        if np.ndim(checks.as_floats("x0", x0)) == 0 or np.size(x0) == own_states:
            x0 = join(checks.as_vector("x0", x0, own_states, spread=True), u0[delayed])
        x0 = checks.as_within("x0", x0, model.x_bounds)
        if model.nr > model.nu:
            _design.require_valid_dimensions(model)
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
            has_Qs="Qs" in stated,
        )


class Choice(NamedTuple):
    """The result of `tune`: the arguments for the controller and its EKF, and lines to print."""

    model: Model
    controller: Settings
    estimator: EstimatorSettings
    noise: Array  # each sensor's standard deviation, with a small one assumed in place of 0
    margins: str  # a printed comment that states the tuned loop's robustness margins
    additions: list[str]  # code and comments that state what was added to the user's model


def tune(spec: Specification) -> Choice:
    """Tune the controller and its estimator.

    Add any missing RK4 substeps, disturbances and y_sp, search for the best linear closed loop, and
    then simulate the user's setpoint changes to check for overshoot.
    """
    point = _operating_point(spec)
    try:
        with CaughtErrors() as caught:
            scaled = _Scaled(spec, point)
            spec = spec._replace(controller=_with_unique_target(spec, point, scaled))
            search, best = _search_that_rejects_loads(scaled, spec)
            if len(spec.setpoints):
                best = _with_overshoot_damping(best, search, spec, point)
    except (Failure, np.linalg.LinAlgError) as failure:
        message = f"Cannot tune at x = {point.x}, u = {point.u}: {failure}.{caught}"
        raise ValueError(message) from None

    controller = _controller_settings(spec, best.regulator, search.scaled)
    estimator = _estimator_settings(spec, best.filter, search.scaled)
    margins = _margins(scaled, best.controller)

    _warn_of_a_slow_loop(best.regulator, search.load_error(best))
    relative_gain = _largest_relative_gain(scaled, STEADY_FREQUENCY)
    at_bandwidth = _largest_relative_gain(scaled, 1 / max(best.regulator.response_time, 1))
    if min(relative_gain, at_bandwidth) > MAX_RELATIVE_GAIN:
        checks.warn(INTERACTION_WARNING.format(relative_gain))
        margins += "\n# But unequal errors in the inputs' gains can cause a huge overshoot."
    return Choice(point.model, controller, estimator, scaled.y_scale, margins, point.additions)


def _controller_settings(
    spec: Specification, regulator: _LinearRegulator, scaled: _Scaled
) -> Settings:
    """The controller's arguments: those that the user gave, and the tuned values for the rest."""
    given = spec.controller
    given_or_rounded = partial(_given_or_rounded, matrix_digits=scaled.matrix_digits)
    controller = replace(
        given,
        horizon=regulator.horizon,
        Q=given_or_rounded(given.Q, regulator.Q),
        R=given_or_rounded(given.R, regulator.R),
        S=given_or_rounded(given.S, regulator.S),
        tolerance=spec.tolerance if spec.model.nr else None,
    )
    if spec.model.nu > spec.model.nr:
        controller = replace(controller, Rs=given_or_rounded(given.Rs, regulator.Rs))
    return controller


def _estimator_settings(spec: Specification, kalman: _Filter, scaled: _Scaled) -> EstimatorSettings:
    """The estimator's arguments: those that the user gave, and the tuned values for the rest."""
    given = spec.estimator
    given_or_rounded = partial(_given_or_rounded, matrix_digits=scaled.matrix_digits)
    return replace(
        given,
        Qw=given_or_rounded(given.Qw, kalman.Qw),
        Qd=given_or_rounded(given.Qd, kalman.Qd),
        Rv=given_or_rounded(given.Rv, kalman.Rv),
        P0=given_or_rounded(given.P0, kalman.P0),
        wild=given_or_rounded(given.wild, TUNED_OUTLIER_THRESHOLD * scaled.y_scale),
    )


# Completing the model, and choosing the operating point ------------------------------------------

# An unbounded input's default range is the size of the input step that moves a controlled variable
# by this many times its tolerance.
DEFAULT_INPUT_RANGE = 50

# If u_max - u_min is at least this many times an input's default range, the input is scaled as if
# it were unbounded.
MAX_INPUT_RANGE_RATIO = 1000


class _TuningPoint(NamedTuple):
    """The point (x, u, d) at which `tuned` linearises, and the model that it linearises.

    `model` has its RK4 substeps fixed, and includes any disturbances that `tuned` added.
    `additions` describes what was added, as lines of code and comments to print.
    """

    model: Model
    x: Array
    u: Array
    d: Array
    hints: ScaleHints
    additions: list[str]


def _operating_point(spec: Specification) -> _TuningPoint:
    """Add RK4 substeps and a disturbance model if needed, and find a point where u affects r."""
    model, x0, u0 = spec.model, spec.x0, spec.u0
    d = checks.as_within("d0", spec.estimator.d0 if model.nd else None, model.d_bounds)
    dp = join(d, model.p0)
    hints = ScaleHints(y=spec.noise / _design.DEFAULT_NOISE_FRACTION)
    substeps = plants.substeps_near(model, x0, u0, dp)
    plants.share_substeps(model, substeps)
    model = plants.with_substeps(model, substeps)
    _design.require_defined(model, x0, u0, dp)
    ranges = model_ranges(model, x0, u0, d, hints)
    plants.require_stable_rk4(model, x0, u0, dp, ranges)

    x, u = np.split(_responsive_point(model, x0, u0, dp, ranges), [model.nx])
    additions = []
    if not np.array_equal(u, u0):
        additions.append("# The inputs have no effect at the start, so it was tuned at")
        additions.append(f"# x = {as_code(x)}, u = {as_code(u)}.")
    if not model.nd:
        unseen = _unseen_limits(model, x, u, ranges, ofmpc.limited_states(spec.controller))
        avoid = [j for j in range(model.nu) if unseen[j]]
        outputs, inputs = plants.choose_disturbances(model, x, u, hints, avoid)
        for j in sorted(set(inputs) & set(avoid)):
            checks.warn(UNSEEN_LIMIT_WARNING.format(model.names["u"][j], ", ".join(unseen[j])))
        model = model.with_disturbances(outputs=outputs, inputs=inputs)
        additions.append(f"model = model.with_disturbances(outputs={outputs}, inputs={inputs})")
        d = checks.as_within("d0", spec.estimator.d0, model.d_bounds)
    return _TuningPoint(model, x, u, d, hints, additions)


def _unseen_limits(
    model: Model, x: Array, u: Array, ranges: Ranges, limited: list[int]
) -> list[list[str]]:
    """For each input, the names of the `limited` states that it drives and that have no sensor.

    With a disturbance on that input, the model would drive such a state by u + d. If the real load
    acts elsewhere, the plant drives it by u alone, and nothing corrects the estimate.
    """
    C = Linearisation(model, x, u, model.p0, ranges).C
    unseen = np.isin(range(model.nx), limited) & ~C.any(axis=0)
    driven = [_design.driven_states(model, x, u, model.p0, ranges, j) for j in range(model.nu)]
    return [list(compress(model.names["x"], unseen & by_input)) for by_input in driven]


def _responsive_point(model: Model, x0: Array, u0: Array, d: Array, ranges: Ranges) -> Array:
    """A point (x, u) at which u affects the references, or else a ValueError with the reason."""
    reason = "the model is not finite there"
    with suppress(Failure):
        at_start = Linearisation(model, x0, u0, d, ranges)
        if _design.has_free_integrator(at_start):
            reason = _design.FREE_INTEGRATOR
        elif at_start.stabilisability() >= MIN_RANK_MARGIN:
            reason = (
                "steady inputs cannot move the references independently (M1 of Lemma 1 lacks full "
                "row rank). Choose other references with g=, or another start"
            )
        else:
            reason = "no input reaches an unstable or integrating state. Add one that does"

    xu = _design.responsive_point(model, x0, u0, d, ranges)
    if _design.has_conserved_quantity(model, x0, u0, d, ranges):
        remedy = _design.CONSERVED_QUANTITY_REMEDY
        reason = f"no input reaches an unstable or integrating state: {remedy}"
    elif xu is not None:
        return xu
    raise ValueError(f"Cannot tune at x0 = {x0}, u0 = {u0}: {reason}.")


@exploring
def _with_unique_target(spec: Specification, point: _TuningPoint, scaled: _Scaled) -> Settings:
    """The user's settings, with y_sp added if many steady states have the same cost.

    That is so for an integrating level that has only limits. The target could then jump between
    them, and the inputs with it. So y_sp prefers the initial outputs. Qs weighs no more of them
    than make the target unique, so that they do not compete with u_sp.
    """
    model, given = point.model, spec.controller
    start = Start(spec.x0, spec.u0, point.d)
    R = scaled.u_scale**-2 if given.R is None else given.R
    design = ofmpc.checked_design(
        model, start, replace(given, horizon=1, Q=scaled.x_scale**-2, R=R, S=0)
    )
    target = _first_target(spec, design, start)

    def is_unique(design: ofmpc.Design) -> bool:
        return target is None or ofmpc.target_uniqueness(design, target) >= MIN_RANK_MARGIN

    if is_unique(design):
        return given
    if design.y_sp is None:
        y0 = model.output(start.x, start.u, join(start.d, model.p0))
        design = replace(design, y_sp=y0)
        given = replace(given, y_sp=y0)
    if not is_unique(design):
        checks.warn(FREE_TARGET_WARNING)
        return spec.controller
    if not spec.has_Qs:
        Qs = scaled.linear.y_scale**-2
        for i in reversed(range(model.ny)):
            without = np.where(np.arange(model.ny) == i, 0, Qs)
            if is_unique(replace(design, Qs_root=np.diag(np.sqrt(without)))):
                Qs = without
        given = replace(given, Qs=_given_or_rounded(None, Qs))
    return given


def _first_target(spec: Specification, design: ofmpc.Design, start: Start) -> ofmpc.Target | None:
    """The target at the first setpoint, or else at the present r. None if there is none."""
    model = design.model
    d = join(start.d, model.p0)
    xu = ofmpc.first_warm_starts(design, start).start
    x, u = np.split(xu, [model.nx])
    r_sp = spec.setpoints[0] if len(spec.setpoints) else model.reference(u, model.output(x, u, d))
    try:
        target = ofmpc.solve_target(design, Sample(x, u, r_sp[None], d[None]), WarmStarts(xu))
    except Failure:
        return None
    return target if target.reachable else None


# The linearised model, scaled --------------------------------------------------------------------

# A sensor declared noise-free is assumed to have noise equivalent to this fraction of a controlled
# variable's tolerance.
ASSUMED_SENSOR_NOISE = 1e-2

# A state counts as uncontrollable if its diagonal entry in the controllability Gramian is at most
# this fraction of the largest diagonal entry.
GRAMIAN_RTOL = 1e-14

# An uncontrollable state gets no scale from the controllability Gramian, so tuning uses this
# fraction of the state's default scale.
UNCONTROLLABLE_SCALE = 1e-2

# Before a Gramian is computed, A is scaled down to at most this spectral radius, so that the
# Gramian is finite. The value corresponds to a time constant of 20 samples.
MAX_GRAMIAN_RADIUS = 0.95

# A state's standard deviation is floored at this fraction of its scale, to avoid division by zero.
MIN_STATE_STD = 1e-9

MIN_COLUMN_NORM = 1e-3  # added to a Jacobian column's norm, to avoid division by zero


class _Scaled:
    """The linearised model, with a scale for each variable that follows from the specification.

        r    its tolerance
        u    its range
        y    the standard deviation of its noise
        x    its standard deviation under white inputs, from the controllability Gramian
        d    1 / (the H2 norm from that disturbance to the scaled y)

    `plant` is the scaled model from u to y. `joint` is the scaled augmented model, with the
    estimator's state s = (x, m). C_r x + D_r u is r in tolerances, for unscaled x and u.

    The search tunes each column of `u_axes` and of `d_axes` on its own. These are directions in the
    scaled u and in the unscaled d: the variables themselves, unless the model is `rotated`.
    """

    def __init__(self, spec: Specification, point: _TuningPoint) -> None:
        model = self.model = point.model
        self.start = Start(point.x, point.u, point.d)
        self.xud = join(*self.start)
        dp = join(point.d, model.p0)
        ranges = self.ranges = model_ranges(model, point.x, point.u, point.d, point.hints)
        linear = self.linear = Linearisation(model, point.x, point.u, dp, ranges)
        self.integrates = radius(linear.A) > 1 - INTEGRATOR_POLE_ATOL  # or is unstable
        periods = checks.as_periods(spec.estimator.periods)
        flaw = _design.detectability_failure(linear, np.eye(model.nx), periods)
        if flaw:
            raise Failure(flaw.rstrip("."))
        self.d_dynamics = DisturbanceDynamics.of(model.nd, bool(spec.estimator.ramp), periods)

        # A zone controller (soft limits, but no setpoints) has no controlled variables r, so it is
        # tuned as if r = y.
        H_y = linear.H_y if model.nr else np.eye(model.ny)
        H_u = linear.H_u if model.nr else np.zeros_like(linear.D)
        self.tolerance = spec.tolerance
        self.H_y = H_y / spec.tolerance[:, None]
        self.H_u = H_u / spec.tolerance[:, None]
        self.C_r = self.H_y @ linear.C
        self.D_r = self.H_y @ linear.D + self.H_u

        self.u_scale = self._input_ranges(ranges.scale[model.nx : model.nx + model.nu])
        self.x_scale = self._state_scales(ranges.scale[: model.nx])
        self.y_scale = np.where(spec.noise > 0, spec.noise, self._assumed_noise())
        from_d = StateSpace(linear.A, linear.B_d, linear.C, linear.C_d)
        self.from_d = from_d.scaled(self.x_scale, np.ones(model.nd), self.y_scale)
        self.d_scale = _inverse_h2_norms(self.from_d, np.eye(model.nd))
        self.u_axes = np.eye(model.nu)
        self.d_axes = np.diag(self.d_scale)
        self.matrix_digits = MATRIX_DIGITS
        self.s_scale = join(self.x_scale, np.resize(self.d_scale, len(self.d_dynamics.A_d)))

        from_u = StateSpace(linear.A, linear.B, linear.C, linear.D)
        self.plant = from_u.scaled(self.x_scale, self.u_scale, self.y_scale)
        ekf = BuiltInAdapter(EKF(model, **replace(spec.estimator, x0=point.x).keywords(EKF)), model)
        ekf.join_controller(point.u)
        joint = ekf.described().noisy.linearised(point.x, point.u, dp)
        self.joint = joint.scaled(self.s_scale, self.u_scale, self.y_scale)
        self.second_derivatives = self._second_derivatives(ranges)

    def rotated(self) -> _Scaled:
        """A copy whose axes are the principal directions of the responses to u and to d.

        Two rotors turn a craft by their difference, and lift it by their sum. If those gains differ
        greatly, no weight or variance on each rotor alone can suit both.
        """
        rotated = copy(self)
        _, rotated.u_axes = np.linalg.eigh(_response_energy(self.plant, self.u_axes))
        _, directions = np.linalg.eigh(_response_energy(self.from_d, self.d_axes))
        d_axes = self.d_axes @ directions
        rotated.d_axes = d_axes * _inverse_h2_norms(self.from_d, d_axes)
        rotated.matrix_digits = ROTATED_MATRIX_DIGITS
        return rotated

    def reference(self, u: Array, y: Array) -> Array:
        """The controlled variables divided by their tolerances, from the scaled u and y."""
        return self.H_u * self.u_scale @ u + self.H_y * self.y_scale @ y

    def curvature(self, deviations: Array) -> float:
        """The largest relative change in a column of [A - I, B_d] that estimation error causes.

        `deviations` are the standard deviations of the estimate of (x, d). Each state in turn is
        perturbed by its standard deviation, and the resulting changes are added in quadrature. An
        extended Kalman filter linearises at its estimate, so a large result means that noise would
        bias the filter.
        """
        x_deviations = deviations[: self.model.nx]
        row_scale = np.maximum(x_deviations, MIN_STATE_STD * self.x_scale)[:, None]
        J = join(self.linear.A_minus(1), self.linear.B_d) * deviations / row_scale
        changes = self.second_derivatives * x_deviations[:, None, None] * deviations / row_scale
        change = np.linalg.norm(changes, axis=(0, 1))
        return float(np.max(change / (np.linalg.norm(J, axis=0) + MIN_COLUMN_NORM)))

    @exploring
    def nonlinear_response(self) -> Array:
        """How far the inputs move each state beyond what the linearisation predicts.

        Heat that goes with a current squared has no first-order effect at zero current. The
        temperature's scale is then tiny, and a weight of 1 / scale^2 would keep the current off.
        This is the l2 norm of the linearisation error after a pulse of half the inputs' range.
        """
        model, linear = self.model, self.linear
        x, u, d = self.start
        dp = join(d, model.p0)
        half_range = np.diag(self.u_scale / 2)
        pulses = np.clip(np.vstack([u + half_range, u - half_range]), *model.u_bounds)

        unforced = model.step(x, u, dp)
        forced = model.step(np.tile(x, (len(pulses), 1)), pulses, dp)
        predicted = (pulses - u) @ linear.B.T
        energy = np.zeros_like(predicted)
        for _ in range(model.nx + 1):  # a pulse may take nx samples to reach every state
            energy += np.nan_to_num(forced - unforced - predicted, posinf=0, neginf=0) ** 2
            unforced = model.step(unforced, u, dp)
            forced = model.step(forced, u, dp)
            predicted = predicted @ linear.A.T
        return np.sqrt(energy.max(axis=0))

    def _input_ranges(self, scale: Array) -> Array:
        """Each input's range: u_max - u_min, or a default from its step response if unbounded.

        Bounds that are far wider than the default count as none. On a chain of integrators the
        response grows without limit, so the bounds are then judged only by its first samples.
        """
        A = self.linear.A / max(radius(self.linear.A), 1)  # so that no mode grows
        x = np.zeros_like(self.linear.B)  # column j is the response to a unit step in input j
        effects = []
        for _ in range(30 + len(A)):
            effects.append(np.abs(self.C_r @ x + self.D_r).max(axis=0))
            x = A @ x + self.linear.B

        def default_range(peak_response: Array) -> Array:
            return np.where(peak_response > 0, DEFAULT_INPUT_RANGE / peak_response, scale)

        judged = effects[: len(A) + 1] if self.integrates else effects
        widest = MAX_INPUT_RANGE_RATIO * default_range(np.max(judged, axis=0))
        low, high = self.model.u_bounds
        has_range = (low < high) & (high - low < widest)
        return np.where(has_range, high - low, default_range(np.max(effects, axis=0)))

    def _state_scales(self, scale: Array) -> Array:
        """Each state's standard deviation when the scaled inputs are unit white noise."""
        A = self.linear.A * scale / scale[:, None]
        B = self.linear.B * self.u_scale / scale[:, None]
        variance = _gramian(A, B).diagonal()
        controllable = variance > GRAMIAN_RTOL * variance.max()
        return scale * np.where(controllable, np.sqrt(variance), UNCONTROLLABLE_SCALE)

    def _assumed_noise(self) -> Array:
        """The standard deviation of noise to assume for each sensor that is declared noise-free.

        It is ASSUMED_SENSOR_NOISE times the typical change in that measurement when the controlled
        variables move by one tolerance.
        """
        xu_scale = join(self.x_scale, self.u_scale)
        r = np.linalg.norm(join(self.C_r, self.D_r) * xu_scale, axis=1).max()
        y = np.linalg.norm(join(self.linear.C, self.linear.D) * xu_scale, axis=1)
        return np.where(y * r > 0, ASSUMED_SENSOR_NOISE * y / r, 1)

    def _second_derivatives(self, ranges: Ranges) -> Array:
        """The derivative of [A, B_d] with respect to each state, as (nx, nx, nx + nd)."""
        model, nx = self.model, self.model.nx
        steps = 0.05 * ranges.inward(self.xud)[:nx] * np.minimum(self.x_scale, ranges.scale[:nx])
        points = self.xud + steps[:, None] * np.eye(nx, self.xud.size)
        J = jacobian(partial(plants.next_state_and_output, model, model.p0), points, ranges)
        A, _, B_d = np.split(J[:, :nx], [nx, nx + model.nu], axis=2)
        changes = join(A - self.linear.A, B_d - self.linear.B_d)
        return np.nan_to_num(changes / steps[:, None, None], posinf=0, neginf=0)


def _gramian(A: Array, B: Array) -> Array:
    """The controllability Gramian X = A X A' + B B', with A first shrunk to make it stable."""
    shrink = MAX_GRAMIAN_RADIUS / max(radius(A), MAX_GRAMIAN_RADIUS)
    return solve_discrete_lyapunov(shrink * A, B @ B.T)


def _response_energy(system: StateSpace, axes: Array) -> Array:
    """E such that v'E v is the energy of the response to the input impulse `axes` v."""
    A, C = system.A, system.C
    B = system.B @ axes
    D = system.D @ axes
    return B.T @ _gramian(A.T, C.T) @ B + D.T @ D


def _inverse_h2_norms(system: StateSpace, axes: Array) -> Array:
    """1 / (H2 norm) from each input axis: the size of an impulse whose response has unit energy."""
    energy = _response_energy(system, axes).diagonal()
    return np.where(energy > 0, energy, 1) ** -0.5


# Candidate regulators and filters ----------------------------------------------------------------

HORIZON_RANGE = (10, 30)  # the limits on the default horizon, in samples beyond the dead time

# The weight in Q on each scaled state, used if no controlled variable depends on the state.
FALLBACK_STATE_WEIGHT = 1e-6

# The cap on the standard deviation of each scaled state's process noise, before the search
# multiplies the variance by 10^log_state_noise.
MAX_BASE_STATE_NOISE = 1e-2

# For a ramp disturbance: (noise variance of the slope) / (noise variance of the constant part). It
# is small because noise in the slope is integrated once more.
RAMP_VARIANCE_RATIO = 1e-2

# In the initial covariance P0, each disturbance's variance is this many times its steady-state
# value, because the plant-model mismatch is unknown at the start.
P0_INFLATION = 10


class TuningParameters(NamedTuple):
    """The search's decision variables: each is log10 of a scaled weight or variance."""

    log_S: tuple[float, ...]  # the move penalty S of each input
    log_R_over_S: float  # R / S, where R penalises u - u_s and S penalises the moves
    log_Qd: tuple[float, ...]  # the variance of each disturbance's random-walk increments
    log_input_noise: tuple[float, ...]  # the variance of process noise that enters at each input
    log_state_noise: float  # the variance of process noise that enters every state directly

    def as_vector(self) -> Array:
        return np.hstack(self)

    def from_vector(self, vector: Array) -> TuningParameters:
        """The inverse of `as_vector`, for the same numbers of inputs and disturbances as `self`."""
        ends = np.cumsum([np.size(field) for field in self])
        log_S, log_R_over_S, log_Qd, log_input_noise, log_state_noise = np.split(vector, ends[:-1])
        return TuningParameters(
            tuple(log_S), log_R_over_S[0], tuple(log_Qd), tuple(log_input_noise), log_state_noise[0]
        )


class OvershootDamping(NamedTuple):
    """Changes to the regulator that reduce overshoot, if a simulated setpoint change needs them."""

    # Q also penalises this time (in samples) multiplied by the controlled variables' rate of
    # change, C_r (A - I) x. The effect is like derivative action in a PID controller.
    derivative_time: float = 0
    horizon: int = 0  # the minimum horizon, in samples beyond the dead time


class _LinearRegulator(NamedTuple):
    """A regulator's horizon and weights, and its unconstrained gain K.

    In scaled variables, u = -K (s, u_prev), where s is the estimate of the state and disturbances.
    """

    horizon: int
    Q: Array
    R: Array
    S: Array
    Rs: Array
    K: Array
    # How long the error e(k) lasts after a setpoint step, in samples: sqrt(sum k^2 e^2 / sum e^2).
    setpoint_duration: float
    response_time: float  # about the number of samples before half of a setpoint step is made


class _Filter(NamedTuple):
    """A Kalman filter's covariances, and its scaled steady-state gain L."""

    Qw: Array
    Qd: Array
    Rv: Array
    P0: Array
    L: Array


class _Regulators:
    """Builds the regulator for any tuning parameters. A weight that the user gave is kept."""

    def __init__(self, scaled: _Scaled, given: Settings) -> None:
        self.scaled, self.given = scaled, given
        model = scaled.model
        delayed = plants.delayed_inputs(model)
        self.dead_time = max(delayed.count(i) for i in range(model.nu))

        # Q penalises the references, and is regularised so that every state has some weight.
        Q = scaled.C_r.T @ scaled.C_r
        regularisation = _design.regularisation_weights(
            Q, scaled.linear, scaled.x_scale, scaled.u_scale
        )
        # A state that the inputs move mainly through a nonlinearity is all but left out.
        regularisation *= np.minimum(scaled.x_scale / scaled.nonlinear_response(), 1) ** 4
        Q += np.diag(regularisation if Q.any() else FALLBACK_STATE_WEIGHT / scaled.x_scale**2)
        self.Q = _given_or(given.Q, Q, "Q", "nx")

        # With more inputs than setpoints, the target problem chooses among them by the weight Rs.
        # Unless the user gave Rs or R, Rs is diag(1 / input range^2), and so does not depend on the
        # tuned R.
        range_weights = _given_or(given.R, np.diag(scaled.u_scale**-2), "R", "nu")
        self.Rs = _given_or(given.Rs, range_weights, "Rs", "nu")

        settings = replace(given, horizon=1, Q=self.Q, R=range_weights, S=0, Rs=self.Rs)
        self.design = ofmpc.checked_design(model, scaled.start, settings)
        jacobians = _target_jacobians(self.design, scaled.xud)
        variables_per_stage = model.nu + len(jacobians.constraint_violation)
        self.longest_horizon = checks.MAX_DECISION_VARIABLES // variables_per_stage
        if not model.nr:  # zone control is tuned as if the outputs were the references
            jacobians = jacobians._replace(
                setpoint_error=join(scaled.C_r, scaled.D_r, scaled.H_y @ scaled.linear.C_d)
            )
        xu_scale = join(scaled.x_scale, scaled.u_scale)
        self.target_gain = sensitivity(jacobians, xu_scale)

        # The change in the target (x_s, u_s) when each setpoint in turn steps by its tolerance.
        steps = -np.diag(scaled.tolerance if model.nr else np.ones(model.ny))
        by_setpoint = TargetTerms(
            *[join(J[:, : xu_scale.size], np.zeros(len(steps))) for J in jacobians]
        )
        by_setpoint.setpoint_error[:, xu_scale.size :] = steps
        self.target_per_step = sensitivity(by_setpoint, xu_scale)

    def at(
        self, log_S: tuple[float, ...], log_R_over_S: float, damping: OvershootDamping
    ) -> _LinearRegulator:
        """The regulator for these tuning parameters.

        The default horizon is the dead time plus twice the LQR closed loop's slowest time constant.
        """
        scaled, given = self.scaled, self.given
        nx, nu = scaled.model.nx, scaled.model.nu
        rate = scaled.C_r @ scaled.linear.A_minus(1)
        Q = self.Q + damping.derivative_time**2 * rate.T @ rate if given.Q is None else self.Q
        to_axes = scaled.u_axes.T / scaled.u_scale
        move_weights = to_axes.T * 10.0 ** np.array(log_S) @ to_axes
        R = _given_or(
            given.R, 10**log_R_over_S * move_weights + scaled.D_r.T @ scaled.D_r, "R", "nu"
        )
        S = _given_or(given.S, move_weights, "S", "nu")

        W = ofmpc.StageCost(Q, R, S).W
        AB = _with_u_prev(scaled.linear)
        A, B = np.split(AB, [nx + nu], axis=1)
        P, K, _ = riccati(AB, W, join(scaled.x_scale, scaled.u_scale))
        if given.horizon is None:
            time_constant = -1 / np.log(max(radius(A - B @ K), 0.1))
            beyond_dead_time = max(int(np.clip(2 * time_constant, *HORIZON_RANGE)), damping.horizon)
            N = min(self.dead_time + beyond_dead_time, self.longest_horizon)
        else:
            N = checks.as_count("horizon", given.horizon)

        P_f = ofmpc.terminal_matrix(P)
        K = ofmpc.regulator_gain(scaled.linear, W, P_f, N, self.target_gain, scaled.d_dynamics.A_d)
        K_z, K_m = np.split(K, [nx + nu], axis=1)

        # Just after a setpoint step, the state z = (x, u_prev) is still at the old target, so its
        # deviation from the new target is -target_per_step.
        r = join(scaled.C_r, np.zeros(nu)) - scaled.D_r @ K_z
        moment_0, _, moment_2 = _moments(A - B @ K_z, r, start=-self.target_per_step, count=3)
        durations = np.sqrt(moment_2 / (moment_0 + TINY))
        # An error of 1 that lasts T samples has moment_0 = T and a duration of T / sqrt(3). An
        # inverse response inflates the first, and a slow tail the second, so the lesser T is taken.
        response_time = np.minimum(moment_0, np.sqrt(3) * durations).max()

        K = join(join(K_z[:, :nx], K_m) * scaled.s_scale, K_z[:, nx:] * scaled.u_scale)
        return _LinearRegulator(
            N, Q, R, S, self.Rs, K / scaled.u_scale[:, None], durations.max(), response_time
        )


def _target_jacobians(design: ofmpc.Design, xud: Array) -> TargetTerms:
    """The SSTP's Jacobians in (x, u, d), from which the target's gain in d follows."""
    model = design.model

    def sstp_terms(xud: Array) -> TargetTerms:
        xu, d = np.split(xud, [model.nx + model.nu], axis=-1)
        r_sp = np.zeros((*d.shape[:-1], model.nr))
        return ofmpc.target_problem(design, xu, join(r_sp, d, model.p0))

    _, jacobians = linearise_sstp(sstp_terms, xud, design.all_ranges)
    return jacobians


def _given_or(given: ArrayLike | None, default: Array, name: str, count: str) -> Array:
    """The user's matrix, validated, or else the default. Only R and Rv must be definite."""
    if given is None:
        return default
    return as_weight(name, given, len(default), count, definite=name in ("R", "Rv"))


def _with_u_prev(linear: Linearisation) -> Array:
    """[A B] for the regulator's state z = (x, u_prev)."""
    nx, nu = linear.B.shape
    x, _, u = np.split(np.eye(nx + 2 * nu), [nx, nx + nu])
    return np.vstack([linear.A @ x + linear.B @ u, u])


class _Filters:
    """Builds the Kalman filter for any tuning parameters. A covariance that the user gave is kept.

    Each parameter is log10(variance / base variance) for one source of noise. At the base variance,
    the H2 norm from that source to the scaled y is 1, as it is for a sensor's own noise. The base
    variance of a weakly observable state would be huge, so MAX_BASE_STATE_NOISE caps its square
    root.
    """

    def __init__(self, scaled: _Scaled, given: EstimatorSettings) -> None:
        self.scaled, self.given = scaled, given
        nx, nd, ny = scaled.model.nx, scaled.model.nd, scaled.model.ny
        self.Rv = _given_or(given.Rv, np.diag(scaled.y_scale**2), "Rv", "ny")
        along_axes = scaled.linear.B * scaled.u_scale @ scaled.u_axes
        self.noise_gain = along_axes * _inverse_h2_norms(scaled.plant, scaled.u_axes)
        from_each_state = scaled.plant._replace(B=np.eye(nx), D=np.zeros((ny, nx)))
        base_std = np.minimum(_inverse_h2_norms(from_each_state, np.eye(nx)), MAX_BASE_STATE_NOISE)
        self.state_noise_std = scaled.x_scale * base_std

        self.component_variances = np.ones(len(scaled.d_dynamics.A_d) // nd)
        if given.ramp:
            self.component_variances[1] = RAMP_VARIANCE_RATIO
        self.to_s = (
            block_diag(np.eye(nx), scaled.d_dynamics.from_components) / scaled.s_scale[:, None]
        )
        # The axes of x and of each component of the disturbance, in which P0 is diagonal.
        self.axes = block_diag(np.eye(nx), *[scaled.d_axes] * len(self.component_variances))
        self.s_to_axes = np.linalg.inv(self.to_s @ self.axes)

    def at(
        self, log_Qd: tuple[float, ...], log_input_noise: tuple[float, ...], log_state_noise: float
    ) -> _Filter:
        """The Kalman filter for these tuning parameters.

        Its initial covariance P0 is the diagonal of the steady-state covariance, with the
        disturbances' entries multiplied by P0_INFLATION.
        """
        scaled, nx, nd = self.scaled, self.scaled.model.nx, self.scaled.model.nd
        through_inputs = self.noise_gain * 10.0 ** np.array(log_input_noise) @ self.noise_gain.T
        on_states = np.diag(10**log_state_noise * self.state_noise_std**2)
        Qw = _given_or(self.given.Qw, through_inputs + on_states, "Qw", "nx")
        of_constant = scaled.d_axes * 10.0 ** np.array(log_Qd) @ scaled.d_axes.T
        Qd = np.kron(np.diag(self.component_variances), of_constant).astype(float)
        if self.given.Qd is not None:
            Qd = _design.component_covariance("Qd", self.given.Qd, 0, nd, len(Qd), definite=False)

        Q = self.to_s @ block_diag(Qw, Qd) @ self.to_s.T
        Rv = self.Rv / np.outer(scaled.y_scale, scaled.y_scale)
        P, L = steady_kalman(scaled.joint, Q, Rv)
        variances = np.abs(np.diag(self.s_to_axes @ P @ self.s_to_axes.T))
        variances[nx:] *= P0_INFLATION
        return _Filter(Qw, Qd, self.Rv, self.axes * variances @ self.axes.T, L)


def _linear_controller(joint: StateSpace, K: Array, L: Array, current: bool) -> StateSpace:
    """The filter and regulator as one linear system from y to u."""
    A_e, B_e, C_e, D_e = linear_filter(joint, L, current)
    n, nu = joint.B.shape

    # Each name below is the matrix that maps (s, u_prev, y) to that signal.
    s, u_prev, y = np.split(np.eye(n + nu + len(joint.C)), [n, n + nu])
    u = -K @ np.vstack([C_e @ s + D_e @ y, u_prev])
    s_next = A_e @ s + B_e @ np.vstack([u, y])

    A_c, B_c = np.split(np.vstack([s_next, u]), [n + nu], axis=1)
    C_c, D_c = np.split(u, [n + nu], axis=1)
    return StateSpace(A_c, B_c, C_c, D_c)


# The cost of a closed loop: performance and robustness -------------------------------------------

FREQUENCIES = np.geomspace(1e-4, 1, 80) * np.pi  # in radians per sample, up to Nyquist

# The search tests each controller on plants that run this many times as fast as the model.
TIME_SCALE_FACTORS = (1, 1.1, 1 / 1.1)

DOUBLINGS = 11  # each step response is summed over 2^11 samples, by repeated doubling

# A load of this fraction of each input's range should be within tolerance after this many samples.
SMALL_LOAD = 0.01
LOAD_SAMPLES = 200

# The weight on the penalty for exceeding a sensitivity or noise limit. Exceeding a limit by 1%
# costs about as much as an 8% rise in the integral squared error.
PENALTY_WEIGHT = 8

# The penalty max(0, log(value / limit)) is smoothed by a softplus, for SLSQP. The smoothing extends
# about 1 / SOFTPLUS_SHARPNESS (2%) to either side of the limit.
SOFTPLUS_SHARPNESS = 50

OVERFLOWED_SUM = 1e300  # replaces a sum of squared errors that has overflowed
MAX_STABLE_ISE = 1e100  # a loop whose sum of squared errors exceeds this is taken to be unstable


class _Robustness(NamedTuple):
    """A loop's sensitivity peaks, with the loop broken at the inputs, and its response to noise."""

    sensitivity: float  # Ms, the H-infinity norm of the sensitivity
    complementary: float  # Mt, the H-infinity norm of the complementary sensitivity
    loop_peaks: Array  # max(Ms, Mt) for each input, with the other loops closed
    move_noise: Array  # each input's RMS move under sensor noise, as a fraction of its range
    reference_noise: Array  # each controlled variable's (RMS error under noise) / tolerance


class _FrequencyResponse:
    """The scaled model's frequency response, for evaluating the `_Robustness` of any controller."""

    def __init__(self, scaled: _Scaled, frequencies: Array) -> None:
        self.scaled, self.frequencies = scaled, frequencies
        self.plant = scaled.plant.response(frequencies)

    def robustness(self, controller: StateSpace) -> _Robustness:
        """The loop's sensitivity peaks and its response to sensor noise.

        All follow from the input sensitivity (I - C G)^-1, for controller C and model G.
        """
        identity = np.eye(self.scaled.model.nu)
        feedback = controller.response(self.frequencies)
        sensitivity = np.linalg.inv(identity - feedback @ self.plant).astype(complex)
        both = np.array([sensitivity, identity - sensitivity])
        peaks = np.linalg.norm(both, 2, axis=(2, 3)).max(axis=1)
        along_axes = self.scaled.u_axes.T @ both @ self.scaled.u_axes
        loop_peaks = np.abs(along_axes.diagonal(axis1=2, axis2=3)).max(axis=(0, 1))

        u = sensitivity @ feedback  # the transfer matrix from sensor noise to u
        move = (1 - np.exp(-1j * self.frequencies))[:, None, None] * u
        r = self.scaled.reference(u, self.plant @ u)
        return _Robustness(peaks[0], peaks[1], loop_peaks, self._rms(move), self._rms(r))

    def _rms(self, response: Array) -> Array:
        """Each output's RMS under unit white noise: its H2 norm, by Parseval's theorem."""
        band = np.gradient(self.frequencies) / np.pi
        return np.sqrt(band @ (np.abs(response) ** 2).sum(axis=2))


def _time_scaled_plants(plant: StateSpace, u_axes: Array) -> StateSpace:
    """The plant under each of the TIME_SCALE_FACTORS, with A and B batched along their first axis.

    Its inputs are (u, w). The step disturbances w represent plant-model mismatch: one is added to
    each input axis, to each state equation and to each output.
    """
    A, B, C, D = plant
    identity = np.eye(len(A))
    on_outputs = np.diag(np.linalg.norm(join(C, D), axis=1))
    B_with_w = join(B, B @ u_axes, identity, np.zeros_like(C.T))
    D_with_w = join(D, D @ u_axes, np.zeros_like(C), on_outputs)

    # Time is scaled through the bilinear (Tustin) transform, so an undamped mode stays undamped.
    rates = np.array(
        [
            2 * factor * np.linalg.inv(identity + A + factor * (identity - A))
            for factor in TIME_SCALE_FACTORS
        ]
    )
    return StateSpace(identity + rates @ (A - identity), rates @ B_with_w, C, D_with_w)


class _StepResponses(NamedTuple):
    """Closed loops z+ = loop z, whose errors are r z. Each column of `start` is one z(1)."""

    loop: Array
    r: Array
    start: Array


def _step_responses(scaled: _Scaled, plants: StateSpace, controller: StateSpace) -> _StepResponses:
    """The closed loop on each of the `plants`, after a unit step in each disturbance w."""
    nu, n_c = controller.C.shape
    nx = plants.C.shape[1]
    n = nx + n_c
    B, B_w = np.split(plants.B, [nu], axis=2)
    D, D_w = np.split(plants.D, [nu], axis=1)

    # Each name below is the matrix that maps (x, the controller's state c, w) to that signal.
    # Either the plant's D or the controller's is zero, so there is no algebraic loop.
    x, c, w = np.split(np.eye(n + D_w.shape[1]), [nx, n])
    u = controller.C @ c + controller.D @ (plants.C @ x + D_w @ w)
    y = plants.C @ x + D @ u + D_w @ w
    c_next = controller.A @ c + controller.B @ y
    rows = np.array([np.vstack([x_next, c_next]) for x_next in plants.A @ x + B @ u + B_w @ w])
    loop, from_w = np.split(rows, [n], axis=2)
    r = scaled.reference(u, y)[:, :n]

    # Measured from its final steady state, the step response is the free response from the initial
    # state (loop - I)^-1 from_w.
    return _StepResponses(loop, r, start=np.linalg.solve(loop - np.eye(n), from_w))


def _late_error(scaled: _Scaled, responses: _StepResponses) -> float:
    """The largest error, in tolerances, that a small load leaves from LOAD_SAMPLES to twice that.

    The load is a step of up to SMALL_LOAD on each input of the nominal model, at its worst.
    """
    loop, r = responses.loop[0], responses.r
    by_input = responses.start[0, :, : scaled.model.nu] @ scaled.u_axes.T
    z = np.linalg.matrix_power(loop, LOAD_SAMPLES) @ (SMALL_LOAD * by_input)
    ten_samples = np.linalg.matrix_power(loop, 10)
    errors = []
    for _ in range(LOAD_SAMPLES // 10):
        errors.append(np.abs(r @ z).sum(axis=1))
        z = ten_samples @ z
    return float(np.max(errors))


def _moments(loop: Array, r: Array, start: Array, count: int) -> Array:
    """The time moments sum_k k^j |r z(k)|^2 for j < `count`, where z+ = loop z and z(1) = start.

    There is one for each column of `start`, and `loop` may be a batch. Each is a quadratic form
    z(1)' F_j z(1), computed by doubling. If F_j covers k samples, then that for 2k samples is

        F_j + (loop^k)' (sum_i binomial(j, i) k^(j - i) F_i) loop^k
    """
    forms = [r.T @ r] * count  # F_j for the first sample alone, at which k^j = 1
    for k in 2.0 ** np.arange(DOUBLINGS):
        later = [
            sum(comb(j, i) * k ** (j - i) * forms[i] for i in range(j + 1)) for j in range(count)
        ]
        forms = [forms[j] + loop.swapaxes(-1, -2) @ later[j] @ loop for j in range(count)]
        loop = loop @ loop
    sums = np.array([(start * (form @ start)).sum(axis=-2) for form in forms])
    return np.fmin(np.abs(sums), OVERFLOWED_SUM)


def _target_noise(scaled: _Scaled, L: Array, u_s_gain: Array) -> Array:
    """The RMS noise that the sensors cause in the target input u_s = `u_s_gain` d.

    Here d is the disturbance estimate from the Kalman filter with gain L.
    """
    A, _, C, _ = scaled.joint
    d = np.eye(len(A))[scaled.model.nx :][: scaled.model.nd]  # selects d from s = (x, m)
    (variance,) = _moments((A - A @ L @ C).T, (A @ L).T, start=(u_s_gain @ d).T, count=1)
    return np.sqrt(variance)


def _performance(errors: Array, setpoint_duration: float) -> float:
    """The performance cost, from the integral squared errors after each step disturbance.

    `errors` holds ISE = sum |r(k)|^2 and ITSE = sum k |r(k)|^2, as (2, plants, nw). For each plant,

        J = mean(log(1 + ISE)) + 6 log(10 + duration)
        duration^2 = mean((1 + ITSE) / (1 + ISE))^2 + setpoint_duration^2

    where the means are over the step disturbances. The second term of J penalises slow tails, which
    add little to the ISE. The result is a smooth maximum of J over the plants. The amount by which
    that maximum exceeds the nominal plant's J is compressed by arcsinh, so that a plant which no
    candidate stabilises cannot dominate the cost.
    """
    ise, itse = 1 + errors  # adding 1 makes errors well below a tolerance negligible
    duration = np.hypot((itse / ise).mean(axis=1), setpoint_duration)
    J = np.log(ise).mean(axis=1) + 6 * np.log(10 + duration)
    above_nominal = logsumexp(J - J[0])
    return J[0] + 3 * np.arcsinh(above_nominal / 3)


def _limit_penalty(
    robustness: _Robustness, target_noise: Array, curvature: float, speed: float
) -> float:
    """The penalty for exceeding the limits on sensitivity, on noise and on the Jacobian's change.

    A higher `speed` relaxes the limits on Ms and on the input moves, and lowers the penalty weight.
    """

    def hinge(values: Array | float, limit: float) -> Array:
        """The softplus approximation of max(0, log(values / limit))."""
        return np.logaddexp(0, SOFTPLUS_SHARPNESS * np.log(values / limit)) / SOFTPLUS_SHARPNESS

    # Each input's loop is penalised for its own sensitivity peak. The multivariable peak is
    # penalised only by the amount that its penalty exceeds the worst single loop's, so that
    # decoupled loops are tuned independently.
    peak = 1 + (MAX_SENSITIVITY - 1) * speed
    per_loop = hinge(robustness.loop_peaks, peak)
    mimo = hinge(max(robustness.sensitivity, robustness.complementary), peak) - per_loop.max()
    noise = hinge(robustness.move_noise, MAX_MOVE_NOISE * speed).sum()
    noise += (
        hinge(robustness.reference_noise, MAX_REFERENCE_NOISE).sum()
        + hinge(target_noise, MAX_TARGET_NOISE).sum()
    )

    # `curvature` measures the EKF's linearisation error, which grows with the estimate's
    # covariance. A penalty weight of 1 suffices for it: when Qw and Qd far exceed Rv, scaling both
    # down shrinks that covariance, and barely changes the Kalman gain.
    return float(
        PENALTY_WEIGHT / speed * (per_loop.mean() + mimo + noise)
        + hinge(curvature, MAX_JACOBIAN_CHANGE)
    )


# The search --------------------------------------------------------------------------------------

SEARCH_EVALUATIONS = 200  # roughly how many cost evaluations SLSQP may spend after the grid search
SEARCH_STEP = 1e-3  # SLSQP's finite-difference step in the parameters, and its cost tolerance

TARGET_ON_BOUND_RTOL = 5e-3  # a target input within this fraction of its range of a bound is on it

# The search starts from an input weight R near 0 only if that lowers its cost by more than this.
# The cost includes 6 log(10 + duration), so this is what a response 1.4 times as fast would save.
MIN_SMALL_R_SAVING = 2

UNSTABLE_COST = 1e3  # the cost assigned to tuning parameters that give no stable closed loop

# A search that must reject loads adds this weight times log(1 + 2 * `_late_error`) to the cost.
# With a weight of 1, several chains of four integrators stay outside their tolerance.
LOAD_PENALTY_WEIGHT = 3


class _Candidate(NamedTuple):
    regulator: _LinearRegulator
    filter: _Filter
    controller: StateSpace  # the regulator and the filter as one linear system from y to u


class _Search:
    """The search for the tuning parameters of lowest cost.

    First, a grid search gives all inputs the same parameters, and likewise all disturbances. Then
    SLSQP adjusts the parameters of each input and each disturbance separately.
    """

    def __init__(self, scaled: _Scaled, spec: Specification, *, must_reject_loads: bool) -> None:
        self.scaled, self.spec, self.must_reject_loads = scaled, spec, must_reject_loads
        regulators = _Regulators(scaled, spec.controller)
        self.regulator_at = cache(regulators.at)
        self.u_s_gain = regulators.target_gain[scaled.model.nx :] * scaled.d_scale
        self.slack = _target_slack(scaled, spec, replace(regulators.design, soft=[]))
        self.filter_at = cache(_Filters(scaled, spec.estimator).at)
        self.response = _FrequencyResponse(scaled, FREQUENCIES)
        self.plants = _time_scaled_plants(scaled.plant, scaled.u_axes)

    def best(self, damping: OvershootDamping) -> _Candidate:
        """Run the search, and return the lowest-cost candidate that it evaluated at any stage."""
        costs: dict[TuningParameters, float] = {}

        def cost(parameters: TuningParameters) -> float:
            if parameters not in costs:
                costs[parameters] = self.cost(parameters, damping)
            return costs[parameters]

        grid = [
            self.uniform(log_S, 0, log_Qd, log_Qd + 2, log_Qd + log_ratio)
            for log_S, log_Qd, log_ratio in product([2.25, 3.75, 5.25], [-4, -2, 0, 2], [0, 2])
        ]
        best_three = sorted(grid, key=cost)[:3]
        # The weight R pulls u towards its target u_s. That is harmful if the plant has a slow mode,
        # since the input needed now can then be far from u_s. So a start with R near zero is also
        # tried.
        small_R = min([parameters._replace(log_R_over_S=-5) for parameters in best_three], key=cost)
        start = best_three[0]
        if cost(start) > cost(small_R) + MIN_SMALL_R_SAVING:
            start = small_R

        lowest = self.uniform(1.4, -8, -12, -8, -10).as_vector()
        highest = self.uniform(10, 0, 6, 6, 4).as_vector()
        minimize(
            lambda vector: cost(start.from_vector(vector)),
            start.as_vector(),
            method="SLSQP",
            bounds=np.column_stack([lowest, highest]),
            options={
                "maxiter": SEARCH_EVALUATIONS // (lowest.size + 2),
                "eps": SEARCH_STEP,
                "ftol": SEARCH_STEP,
            },
        )
        parameters = min(costs, key=cost)
        if cost(parameters) == UNSTABLE_COST:
            raise Failure(
                "no stable loop was found. Check the weights and covariances that you gave"
            )
        return self.candidate(parameters, damping)

    def uniform(
        self,
        log_S: float,
        log_R_over_S: float,
        log_Qd: float,
        log_input_noise: float,
        log_state_noise: float,
    ) -> TuningParameters:
        """Tuning parameters with the same values for every input and for every disturbance."""
        nu, nd = self.scaled.model.nu, self.scaled.model.nd
        return TuningParameters(
            (log_S,) * nu, log_R_over_S, (log_Qd,) * nd, (log_input_noise,) * nu, log_state_noise
        )

    def candidate(self, parameters: TuningParameters, damping: OvershootDamping) -> _Candidate:
        regulator = self.regulator_at(parameters.log_S, parameters.log_R_over_S, damping)
        kalman = self.filter_at(
            parameters.log_Qd, parameters.log_input_noise, parameters.log_state_noise
        )
        current = bool(self.spec.controller.current_measurement)
        controller = _linear_controller(self.scaled.joint, regulator.K, kalman.L, current)
        return _Candidate(regulator, kalman, controller)

    def cost(self, parameters: TuningParameters, damping: OvershootDamping) -> float:
        """The search's objective: the performance cost plus the penalty on exceeded limits."""
        try:
            regulator, kalman, controller = self.candidate(parameters, damping)
            responses = _step_responses(self.scaled, self.plants, controller)
            robustness = self.response.robustness(controller)
        except (Failure, np.linalg.LinAlgError):
            return UNSTABLE_COST
        model = self.scaled.model
        curvature = self.scaled.curvature(np.sqrt(kalman.P0.diagonal()[: model.nx + model.nd]))
        target_noise = _target_noise(self.scaled, kalman.L, self.u_s_gain) / self.slack
        errors = _moments(*responses, count=2)
        cost = _performance(errors, regulator.setpoint_duration)
        cost += _limit_penalty(robustness, target_noise, curvature, self.spec.speed)
        if self.must_reject_loads:
            cost += LOAD_PENALTY_WEIGHT * np.log1p(2 * _late_error(self.scaled, responses))
        nominally_stable = errors[0, 0].max() < MAX_STABLE_ISE
        return float(cost) if nominally_stable and np.isfinite(cost) else UNSTABLE_COST

    def load_error(self, candidate: _Candidate) -> float:
        """The candidate's `_late_error`. It is 0 for a stable model, which cannot drift off."""
        if not self.scaled.integrates:
            return 0.0
        responses = _step_responses(self.scaled, self.plants, candidate.controller)
        return _late_error(self.scaled, responses)


def _search_that_rejects_loads(scaled: _Scaled, spec: Specification) -> tuple[_Search, _Candidate]:
    """A search, and its best candidate.

    On a long chain of integrators, the usual search can give up on a load to spare the sensitivity.
    It is then repeated along the principal axes, with a penalty on what a load leaves.
    """
    search = _Search(scaled, spec, must_reject_loads=False)
    best = search.best(OvershootDamping())
    if search.load_error(best) > 1:
        with suppress(Failure, np.linalg.LinAlgError):
            second = _Search(scaled.rotated(), spec, must_reject_loads=True)
            candidate = second.best(OvershootDamping())
            if second.load_error(candidate) < search.load_error(best):
                return second, candidate
    return search, best


def _target_slack(scaled: _Scaled, spec: Specification, design: ofmpc.Design) -> Array:
    """Each target input's least distance to its bounds, over the setpoints that were given.

    If noise in the estimate of d moves u_s to a bound, the setpoint appears unreachable and u_s is
    clipped on one side only, which biases r. A target input that is already on a bound is ignored.
    """
    model = scaled.model
    slack = np.full(model.nu, np.inf)
    if len(spec.setpoints):
        warm = ofmpc.first_warm_starts(design, scaled.start)
        d = join(scaled.start.d, model.p0)
        low, high = model.u_bounds
        for r_sp in spec.setpoints:
            sample = Sample(scaled.start.x, spec.u0, r_sp[None], d[None])
            u_s = ofmpc.solve_target(design, sample, warm).u
            here = np.minimum(u_s - low, high - u_s)
            slack = np.minimum(
                slack, np.where(here > TARGET_ON_BOUND_RTOL * scaled.u_scale, here, np.inf)
            )
    return slack


# Closed-loop simulation of setpoint changes on the nominal model =================================
#
# The search is linear, so it holds only for small steps. A large setpoint change saturates the
# inputs, and a loop that is well damped near its setpoint can then overshoot. So each change is
# simulated with the nonlinear, constrained regulator.

MAX_OVERSHOOT = 0.1  # the overshoot allowed, as a fraction of the setpoint change

MIN_SETPOINT_CHANGE = 2  # overshoot is ignored after a step of at most this many tolerances

# The simulation of one setpoint change gives up after this many regulator solves, or after this
# many SLSQP iterations in all of them together.
MAX_SIMULATION_SOLVES = 400
MAX_SIMULATION_ITERATIONS = 1500

CONSTANT_INPUT_RTOL = 1e-6  # a plan is constant if no input moves by this fraction of its scale

# A response has settled once its error has stayed within tolerance for this many horizon lengths.
SETTLING_HORIZONS = 1.5

# The settings tried, in order, until a simulated setpoint change is acceptable. Each damps
# overshoot more than the last, and is the pair (derivative time as a fraction of the rise time,
# minimum horizon in samples).
DAMPING_SCHEDULE = [(1 / 6, 0), (1 / 3, 45), (2 / 3, 60)]


class _SetpointResponse(NamedTuple):
    """The metrics of the simulated response to one setpoint change."""

    r_sp: Array
    reachable: bool
    settled: bool
    overshoot: float  # as a fraction of the setpoint change
    # The largest soft-constraint violation, divided by that constraint's back-off (the margin by
    # which the target is kept inside the constraint).
    violation: float
    rise_time: int  # samples until the error first fell below 10% of its initial value
    samples: int  # the length of the simulation

    @property
    def severity(self) -> float:
        """A score of the overshoot, constraint violation and settling: at most 1 is acceptable.

        An unreachable setpoint scores 0, because no tuning can make it reachable.
        """
        if not self.reachable:
            return 0.0
        return max(self.overshoot / MAX_OVERSHOOT, self.violation) + (0 if self.settled else 2)

    def problem(self) -> str:
        """A warning's text, with the fault and its remedy; empty if there is no fault."""
        move = f"the move to r_sp = {self.r_sp}"
        if not self.reachable:
            return f"r_sp = {self.r_sp} is unreachable within the limits. Move it, or widen them"
        if self.overshoot > MAX_OVERSHOOT:
            return (
                f"{move} overshoots by {self.overshoot:.0%}. Ramp the setpoint, put a soft limit "
                "just beyond it, or sample less often so that the horizon covers more time"
            )
        if self.violation > 1:
            return (
                f"{move} violates a soft limit by {self.violation:.2g} back-offs. Leave its weight "
                "at the default, ramp the setpoint, or widen the input bounds"
            )
        if not self.settled:
            return (
                f"{move} does not settle within its tolerance in {self.samples} samples, where the "
                "simulation gave up. Sample less often, or make a smaller setpoint change"
            )
        return ""


def _with_overshoot_damping(
    first: _Candidate, search: _Search, spec: Specification, point: _TuningPoint
) -> _Candidate:
    """Repeat the search with more overshoot damping until every setpoint response is acceptable.

    If no candidate achieves that, return the best, and warn.
    """

    def simulated(candidate: _Candidate) -> list[_SetpointResponse]:
        settings = _controller_settings(spec, candidate.regulator, search.scaled)
        return _simulate_setpoints(spec, point, settings)

    def severity(responses: list[_SetpointResponse]) -> float:
        return max(response.severity for response in responses)

    best = first
    best_responses = simulated(first)
    rise_time = max(best_responses, key=lambda response: response.severity).rise_time
    for fraction, horizon in DAMPING_SCHEDULE:
        if severity(best_responses) <= 1:
            break
        with suppress(Failure):
            candidate = search.best(OvershootDamping(fraction * rise_time, horizon))
            tried = simulated(candidate)
            if severity(tried) < severity(best_responses):
                best, best_responses = candidate, tried

    problems = [response.problem() for response in best_responses if response.problem()]
    if problems:
        checks.warn(f"In tuned's simulation on the model, {'. Also, '.join(problems)}.")
    return best


def _simulate_setpoints(
    spec: Specification, point: _TuningPoint, settings: Settings
) -> list[_SetpointResponse]:
    """Simulate the nominal closed loop from (x0, u0) to each setpoint in turn, with x known."""
    start = Start(spec.x0, spec.u0, point.d)
    design = ofmpc.checked_design(point.model, start, settings)
    warm = ofmpc.first_warm_starts(design, start)
    u_scale = design.ranges.scale[point.model.nx :]
    dp = join(point.d, point.model.p0)
    x, u = spec.x0, spec.u0
    responses = []
    for r_sp in spec.setpoints:
        errors: list[Array] = []  # r - r_sp at each sample, in tolerances
        violations = []
        reachable = True
        settled = False
        iterations = 0.0
        for _ in range(MAX_SIMULATION_SOLVES):
            sample = Sample(x, u, r_sp[None], dp[None])
            _, target, plan = ofmpc.control_law(design, sample, warm)
            if np.isnan(plan.cost):  # the model could not be evaluated
                break
            reachable = target.reachable
            if not reachable:
                break

            # If the planned input is constant, as in saturation, apply half of the plan before
            # solving again. That saves solves.
            N = len(plan.u)
            is_constant = np.all(np.abs(plan.u - u) < CONSTANT_INPUT_RTOL * u_scale)
            samples = max(N // 2, 1) if is_constant else 1
            y = point.model.output(plan.x[:samples], plan.u[:samples], dp)
            errors.extend((point.model.reference(plan.u[:samples], y) - r_sp) / spec.tolerance)
            in_backoffs = design.c(x, plan.u[0], dp) / design.backoff
            violations.append(float(np.max(in_backoffs, where=design.backoff > 0, initial=0)))
            x = plan.x[samples]
            u = plan.u[samples - 1]
            warm.shift(samples)

            settling = int(SETTLING_HORIZONS * N)
            settled = len(errors) >= settling and bool(np.all(np.abs(errors[-settling:]) < 1))
            iterations += MAX_REGULATOR_ITERATIONS - sample.budget.iterations
            if settled or iterations > MAX_SIMULATION_ITERATIONS:
                break
        responses.append(
            _setpoint_response(
                r_sp, np.array(errors), violations, reachable=reachable, settled=settled
            )
        )
    return responses


def _setpoint_response(
    r_sp: Array, errors: Array, violations: list[float], *, reachable: bool, settled: bool
) -> _SetpointResponse:
    """Measure the overshoot, rise time and constraint violation of one setpoint response.

    `errors` holds (r - r_sp) / tolerance at each sample. A violation that was already present at
    the first sample is subtracted from the largest violation.
    """
    if not len(errors):
        return _SetpointResponse(
            r_sp, reachable, settled, overshoot=0, violation=0, rise_time=0, samples=0
        )
    moved = np.abs(errors[0]) > MIN_SETPOINT_CHANGE
    remaining = errors[:, moved] / errors[0, moved]  # the error as a fraction of the initial error
    risen = (np.minimum.accumulate(remaining) < 0.1).all(axis=1)
    return _SetpointResponse(
        r_sp,
        reachable,
        settled,
        overshoot=overshoot(errors[:, moved], step=-errors[0, moved]),
        violation=max(violations) - max(violations[0], 0),
        rise_time=int(np.argmax(risen)) if risen.any() else len(errors),
        samples=len(errors),
    )


# Warnings about the design =======================================================================

MAX_RESPONSE_HORIZONS = 6  # a loop that needs more horizons to respond is sampled too often

MAX_RELATIVE_GAIN = 10  # the textbooks' limit, above which a plant is hard to control
STEADY_FREQUENCY = 1e-6  # in radians per sample; not 0, where an integrator's gain is infinite
INTERACTION_WARNING = (
    "The steady-state gain's relative gain array has an entry of {:.0f}, so the inputs nearly "
    "cancel each other. Errors of 20% in their gains can then cause an overshoot, or an error in "
    "another reference, as large as the step or larger. Ramp each setpoint over 30 samples or "
    "more, or give a far larger S; speed= does not help."
)
FREE_TARGET_WARNING = (
    "The target is not unique: many steady states meet the setpoints at the same cost. The target "
    "can then jump between them, and the inputs with it. Give more weights in Rs or Qs."
)
UNSEEN_LIMIT_WARNING = (
    "tuned had to put a disturbance on {}, which drives {}. That has a limit but no sensor, so it "
    "is estimated through this disturbance, and a load that acts elsewhere can break the limit "
    "unseen. Put d in f yourself, where the load acts."
)


def _warn_of_a_slow_loop(regulator: _LinearRegulator, load_error: float) -> None:
    """Warn if the loop is slow to follow a setpoint, or else if it is slow to reject a load."""
    # The horizon and the search's step responses are too short to tune so slow a loop well.
    if regulator.response_time > MAX_RESPONSE_HORIZONS * max(regulator.horizon, *HORIZON_RANGE):
        factor = regulator.response_time / max(HORIZON_RANGE)
        checks.warn(
            f"The tuned loop needs some {regulator.response_time:.0f} samples to follow a "
            "setpoint, and can need thousands to remove an offset. Sample less often, with a dt "
            f"about {factor:.0f} times as long."
        )
    elif load_error > 1:
        checks.warn(
            f"tuned found no tuning that rejects a load within {LOAD_SAMPLES} samples: one of "
            f"{SMALL_LOAD:.0%} of the inputs' range then still leaves an error of {load_error:.3g} "
            "tolerances. Measure more states, or reduce the sensors' noise."
        )


def _largest_relative_gain(scaled: _Scaled, frequency: float) -> float:
    """The largest entry of Bristol's relative gain array, G * (G^-1)' entry by entry.

    G is the gain from the free inputs to the references at this frequency. No unit affects the
    result. Interaction does harm only if it lasts up to the loop's bandwidth: two joined tanks have
    a huge relative gain at steady state, and yet each pump first moves its own tank.
    """
    model = scaled.model
    if model.nr < 2:
        return 1.0
    (to_y,) = scaled.plant.response(np.array([frequency]))
    G = scaled.reference(np.eye(model.nu), to_y)[:, np.less(*model.u_bounds)]
    return float(np.abs(G * np.linalg.pinv(G).T).max(initial=1))


# The margins and the tuned values, as printed ====================================================

MIN_REPORTED_MS = 1.01  # a floor on the peak Ms, so that the gain margin Ms / (Ms - 1) is finite
FRAGILE_SENSITIVITY = 3  # `tuned` warns if the peak sensitivity ends above this

# The significant digits of a tuned value. In a full matrix, a small eigenvalue is a difference of
# the entries. Along rotated axes, the eigenvalues can differ by a factor of 1e10.
DIAGONAL_DIGITS = 4
MATRIX_DIGITS = 7
ROTATED_MATRIX_DIGITS = 14


def _margins(scaled: _Scaled, controller: StateSpace) -> str:
    """Text, printed as a comment, that states the peak sensitivity, gain margins and input noise.

    Let Ms and Mt be the peaks of the sensitivity and complementary sensitivity. By the small-gain
    theorem, the loop is stable if (plant gain) / (model gain) is between Ms / (Ms + 1) and
    Ms / (Ms - 1), or between 1 - 1 / Mt and 1 + 1 / Mt. The union of the two intervals is reported.
    A high peak also draws a warning.
    """
    frequencies = np.geomspace(FREQUENCIES[0], np.pi, 600)
    measured = _FrequencyResponse(scaled, frequencies).robustness(controller)
    peak = max(measured.sensitivity, MIN_REPORTED_MS)
    complementary = max(measured.complementary, 1)
    if max(peak, complementary) > FRAGILE_SENSITIVITY:
        checks.warn(
            f"The tuned loop has a peak sensitivity of {max(peak, complementary):.1f}, so a small "
            "model error can make it unstable. Sample more often, give current_measurement=True, "
            "or leave more of the weights and covariances to tuned."
        )
    low = min(peak / (peak + 1), 1 - 1 / complementary)
    high = max(peak / (peak - 1), 1 + 1 / complementary)
    return (
        f"# The peak sensitivity is {max(peak, complementary):.2f}. Near the start, the loop is "
        "stable if the plant's gain\n"
        f"# is {np.ceil(100 * low) / 100:.2f} to {np.floor(100 * high) / 100:.2f} times the "
        f"model's, and noise moves an input by {measured.move_noise.max():.2%} of its range."
    )


def _given_or_rounded(
    given: ArrayLike | None, tuned: Array, matrix_digits: int = MATRIX_DIGITS
) -> ArrayLike:
    """The user's value, or else the tuned one, rounded so that the printed value is the one used.

    A non-diagonal matrix keeps more digits, and its diagonal is inflated so that it stays definite.
    """
    if given is not None:
        return given
    digits = DIAGONAL_DIGITS
    if tuned.ndim == 2 and not _design.is_diagonal(tuned):
        digits = matrix_digits
        rounding = 10.0 ** (1 - digits)
        tuned = (tuned + tuned.T) / 2 + rounding * len(tuned) * np.diag(tuned.diagonal())
    return np.reshape([float(f"{entry:.{digits}g}") for entry in tuned.ravel()], tuned.shape)
