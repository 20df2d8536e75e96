"""The state that a running controller keeps between samples, outlier rejection, and the alerts.

Two things here affect the input u:

- `WarmStarts` supplies the solvers' initial guesses. The solvers are local, so if the steady-state
  target problem (SSTP) has several branches of solutions, the guesses choose among them. It also
  keeps the last terminal level, and the last plan, which is followed if a solve fails.
- `InnovationGate` rejects outliers before the estimator sees them, which changes the estimate.

The alerts (`LoopMonitor`) only report, and never affect u.

In order: one sample's data and status; what is kept for the next sample; outlier rejection; alerts.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np

from _checks import Box, as_positives, warn
from _design import moved_inward
from _numerics import Array, Failure, Mask, Ranges, held, join
from _solvers import Budget, TargetSolution, Trajectory, regulator_budget
from plants import Linearisation, Model

# One sample ======================================================================================


class Estimate(NamedTuple):
    """An estimator's output: the state x, the integrating disturbance d, and "ok" or what failed.

    `d` has one row if it is modelled as constant. If it is forecast to vary, it has a row for each
    sample from the previous one to the end of the horizon.
    """

    x: Array
    d: Array
    status: str = "ok"


class Notes:
    """The faults of one sample, by step of the control calculation ("target", "regulator", ...).

    `str(notes)` joins them into the status that the user sees, which is "ok" if there are none.
    """

    def __init__(self) -> None:
        self._by_part: dict[str, str] = {}

    def add(self, part: str, note: str) -> None:
        if note != "ok":
            self._by_part[part] = note

    def on(self, part: str) -> str:
        return self._by_part.get(part, "")

    def __str__(self) -> str:
        return "; ".join(f"{part}: {note}" for part, note in self._by_part.items()) or "ok"


@dataclass(frozen=True)
class Sample:
    """The data from which the controller computes one sample's input.

    The setpoint `r_sp` and the disturbance `d` have a row for each stage of the horizon that a
    preview or a forecast covers. Later stages use the last row. Each row of `d` is (d_hat, p): the
    estimated disturbances, then the measured ones. If d_hat is forecast to vary, row k of
    `d_before` is (d_hat(k - 1), p(k)). Otherwise `d_before` is None.
    """

    x: Array
    u_prev: Array
    r_sp: Array
    d: Array
    d_before: Array | None = None
    budget: Budget = field(default_factory=regulator_budget)
    notes: Notes = field(default_factory=Notes)

    @classmethod
    def of(
        cls, estimate: Estimate, u_prev: Array, r_sp: Array, p: Array, N: int, deadline: float
    ) -> Sample:
        """Build a `Sample` from an estimate, the setpoints r_sp and the measured disturbances p."""
        d_varies = len(estimate.d) > 1
        d_hat = estimate.d[1:] if d_varies else estimate.d
        stages = min(max(len(r_sp), len(p), len(d_hat)), N + 1)
        d = join(held(d_hat, stages), held(p, stages))
        d_before = join(held(estimate.d, stages), held(p, stages)) if d_varies else None

        sample = cls(
            estimate.x, u_prev, held(r_sp, stages), d, d_before, regulator_budget(deadline)
        )
        sample.notes.add("estimator", estimate.status)
        return sample

    @property
    def is_constant(self) -> bool:
        """Whether r_sp and d are the same at every stage, as in the paper."""
        return bool(np.all(self.r_sp == self.r_sp[0]) and np.all(self.d == self.d[0]))

    def require_finite(self) -> None:
        """Raise `Failure` if the estimate has a NaN or inf. A user's own estimator may give one."""
        estimates = [self.x, self.d] if self.d_before is None else [self.x, self.d, self.d_before]
        if not all(np.isfinite(estimate).all() for estimate in estimates):
            raise Failure("estimate not finite", part="estimator")


# From one sample to the next =====================================================================


class Start(NamedTuple):
    """The controller's initial point, at which the scales and the default weights are computed."""

    x: Array
    u: Array
    d: Array


class InitialGuesses(NamedTuple):
    """Initial guesses (x, u) for one steady-state target problem (SSTP).

    The guesses in `first` are tried in turn. If none leads to a steady state on the setpoint, those
    in `if_unreachable` start a search for the steady state nearest to the setpoint.
    """

    first: list[Array]
    if_unreachable: list[Array]


class SampledLevel(NamedTuple):
    """The last result of testing sample points to size the terminal set V_f <= c_f."""

    P_f: Array
    cap: float  # the largest level that the constraints then allowed
    level: float  # the largest level that passed the test


@dataclass
class WarmStarts:
    """The last solution of each problem, from which the next solve begins."""

    # The fallback guess (x, u) for the target problem. It is the controller's initial point, unless
    # the inputs have no effect there, in which case another point is used.
    start: Array
    has_flat_region: bool = False  # whether the inputs had no effect at the initial (x, u)
    r_sp: Array | None = None  # the setpoints for which `targets` were solved
    targets: list[TargetSolution] = field(default_factory=list)
    P: Array | None = None  # the solution of the Riccati equation
    sampled: SampledLevel | None = None
    plan: Trajectory | None = None  # the stages of the last plan that have not yet been applied

    def for_a_new_design(self) -> WarmStarts:
        """The warm starts to keep after retuning: only those of the steady-state target problem.

        Keeping them holds the loop on its present branch of steady states.
        """
        return WarmStarts(self.start, self.has_flat_region, self.r_sp, self.targets)

    def shift(self, samples: int) -> None:
        """Drop the plan's first `samples` stages, or discard the plan if no stage would remain."""
        plan = self.plan
        self.plan = None
        if plan is not None and len(plan.u) > samples:
            self.plan = Trajectory(plan.z[samples:], plan.u[samples:], plan.K[samples:])

    def guesses(self, sample: Sample, stages: int, ranges: Ranges) -> list[InitialGuesses]:
        """The initial guesses for the steady-state target problem at each stage of the horizon."""
        present = join(sample.x, sample.u_prev)
        # With no previous target to start from, also try moving u away from its bounds. On a bound,
        # such as a closed valve, an input may have no effect, and the solver would stall.
        if not self.targets:
            inward = join(sample.x, moved_inward(sample.u_prev, ranges[sample.x.size :]))
            points = [present, self.start, inward] if self.has_flat_region else [present, inward]
            return [InitialGuesses(points, points)] * stages
        return [
            self._guesses_from_previous(stage, sample.r_sp[stage], present)
            for stage in range(stages)
        ]

    def _guesses_from_previous(self, stage: int, r_sp: Array, present: Array) -> InitialGuesses:
        """The initial guesses for one stage's SSTP, given the previous sample's targets."""
        assert self.r_sp is not None
        same_time = min(stage + 1, len(self.targets) - 1)  # the horizon has shifted by one sample
        previous = self.targets[same_time]
        if previous.feasible:
            points = [previous.z, self.start, present]
            return InitialGuesses(points, points)

        # The target for an unreachable setpoint may lie at a fold of the steady-state curve, or
        # where the inputs have no effect. A local solver can stall there, so begin at `self.start`.
        if self.has_flat_region or not np.array_equal(r_sp, self.r_sp[same_time]):
            return InitialGuesses([self.start], if_unreachable=[self.start, previous.z])
        return InitialGuesses([self.start], if_unreachable=[previous.z])


class Decision(NamedTuple):
    """A record of one call of `control`: its data, the input that it returned, and its plan."""

    sample: Sample
    u_bounds: Box
    u: Array
    planned_x: Array
    planned_u: Array


MAX_STALE_CALLS = 25  # fewer calls of `control` without `observe` may be a deliberate comparison


@dataclass
class Memory:
    """What a controller keeps from one sample to the next, besides its estimator and monitor."""

    u_prev: Array
    p: Array  # the measured disturbances that were last given
    warm: WarmStarts
    # The record of this sample's `control` call, which `observe` then clears. It stays None in
    # manual operation, when `observe` is called without `control`.
    decision: Decision | None = None
    # True once the controller has passed the design checks that precede its first move.
    validated: bool = False
    samples: int = 0  # how many have been observed since the controller was built or resumed
    # The estimate that `control` last found with no `observe` since the call before, and how many
    # calls in a row have found it.
    stale_estimate: bytes = b""
    stale_calls: int = 0

    def note_unobserved_call(self, estimate: bytes) -> None:
        """Warn once, if `control` is called many times while nothing updates the estimator."""
        if self.stale_calls == MAX_STALE_CALLS:
            return
        self.stale_calls = self.stale_calls + 1 if estimate == self.stale_estimate else 1
        self.stale_estimate = estimate
        if self.stale_calls == MAX_STALE_CALLS:
            warn(
                f"control has found the same estimate {MAX_STALE_CALLS} times in a row, so there "
                "is no feedback. Call observe(u, y) in each sample. For a what-if, call "
                "solve_target and solve_regulator instead, which change nothing."
            )

    def end_sample(self, u: Array, p: Array) -> None:
        """Record the applied input, and shift the plan by one sample.

        If `control` was not called in this sample (manual operation), the plan is discarded.
        """
        if self.decision is None:
            self.warm.plan = None
        self.warm.shift(1)
        self.u_prev, self.p, self.decision = u, p, None
        self.samples += 1
        self.stale_estimate = b""


# Outlier rejection ===============================================================================

# Where a sensor's standard deviation must be guessed, its outlier threshold is read as this many
# standard deviations: the three-sigma rule.
WILD_SIGMAS = 3

# A reading may be rejected as an outlier if |innovation| > wild + this * (recent RMS innovation),
# where `wild` is the user's outlier threshold.
GATE_RMS_FACTOR = 5

GROSS_ERROR_SCALES = 1e4  # an innovation above this multiple of its output's scale is a gross error

GATE_FORGETTING_FACTOR = 0.95  # the running RMS of the innovation remembers about ten readings


class InnovationGate(NamedTuple):
    """Rejects isolated outliers by their innovation, |y - predicted y|.

    A reading is rejected if its innovation exceeds a threshold (the gate) and the reading has also
    jumped from that sensor's previous one. It is also rejected if it is a gross error. After a
    rejection, the sensor's next reading is always accepted, however much later it comes. So a real
    step is followed one reading late.
    """

    wild: Array  # each sensor's outlier threshold, or inf to reject gross errors only
    ranges: Ranges  # the scales of the outputs y
    innovation_rms: Array  # each sensor's exponentially weighted RMS innovation
    last_reading: Array
    rejected_innovation: Array  # |innovation| of each sensor's last reading if rejected, or else 0
    # For each sensor, whether its latest reading shows that the reading before, which was rejected,
    # really was an outlier and not a step.
    outlier_confirmed: Mask

    @classmethod
    def initial(cls, wild: object, ranges: Ranges) -> InnovationGate:
        """The gate before the first reading, for the user's outlier threshold `wild`."""
        ny = ranges.scale.size
        wild = as_positives("wild", np.inf if wild is None else wild, ny, allow=np.inf)
        rms = np.where(wild < np.inf, wild / WILD_SIGMAS, 0)
        return cls(wild, ranges, rms, np.full(ny, np.nan), np.zeros(ny), np.zeros(ny, dtype=bool))

    @property
    def noise(self) -> Array:
        """Each sensor's noise standard deviation, from its outlier threshold (0 if none)."""
        return np.where(self.wild < np.inf, self.wild / WILD_SIGMAS, 0)

    def screen(self, y: Array, predicted: Array) -> Screened:
        """Reject the outliers among the readings y, and return the rest with the updated gate.

        A missing reading (NaN) leaves that sensor's history unchanged.
        """
        measured = ~np.isnan(y)
        innovation = np.abs(y - predicted)
        was_rejected = self.rejected_innovation > 0
        limit = self.wild + GATE_RMS_FACTOR * self.innovation_rms
        scale = np.minimum(self.ranges.scale_at(y), self.ranges.scale_at(predicted))
        gross = innovation > GROSS_ERROR_SCALES * scale
        # If a reading is close to the previous one, a large innovation is the prediction's fault.
        # A first reading has no previous one, so it is doubted only beyond the output's scale.
        is_first = np.isnan(self.last_reading)
        jumped = np.where(is_first, innovation > scale, np.abs(y - self.last_reading) >= limit / 2)
        reject = (gross | (innovation > limit) & jumped) & ~was_rejected

        # A rejected reading is reported as an outlier if its innovation was far beyond the noise,
        # and the next reading's innovation is less than half as large.
        far = self.rejected_innovation > (WILD_SIGMAS + GATE_RMS_FACTOR) * self.noise
        confirmed = far & (innovation < self.rejected_innovation / 2) & ~gross

        updates_rms = np.isfinite(innovation) & ~gross & ~reject
        rms = np.hypot(
            GATE_FORGETTING_FACTOR * self.innovation_rms,
            np.sqrt(1 - GATE_FORGETTING_FACTOR**2) * innovation,
        )
        gate = self._replace(
            innovation_rms=np.where(updates_rms, rms, self.innovation_rms),
            last_reading=np.where(measured, y, self.last_reading),
            rejected_innovation=np.where(
                measured, np.where(reject, innovation, 0), self.rejected_innovation
            ),
            outlier_confirmed=confirmed,
        )
        lost = bool(np.any(gross & was_rejected))
        return Screened(np.where(reject, np.nan, y), y - predicted, reject, gate, lost)

    def alerts(self, model: Model) -> list[str]:
        text = "a wild reading was skipped. If such outliers recur, check the sensor"
        return [f"{model.names['y'][i]}: {text}" for i in np.flatnonzero(self.outlier_confirmed)]


class Screened(NamedTuple):
    """The result of passing one sample's readings through the innovation gate."""

    y: Array  # the readings, with NaN for each that was rejected
    innovation: Array  # y minus its prediction, for the rejected readings too
    rejected: Mask
    gate: InnovationGate  # the updated gate, for the next sample
    # True if a sensor's reading was rejected and its next reading is also very far from the
    # prediction. The state estimate, not the sensor, is then taken to be wrong.
    lost: bool


# Alerts ==========================================================================================
#
# A loop that follows its own predictions is healthy, however large its tracking error. So an error
# raises an alert only if it exceeds both the noise and the tolerance, persists, and was not
# predicted by the regulator's plans; or if it diverges. A sensor raises one if its readings are
# missing, or stay constant while the model predicts a change. Durations are in spans: see
# `AlertScales.span`.

MIN_ALERT_SPAN = 15  # in samples
ALERT_REVIEW_INTERVAL = 5  # the tracking errors are tested for alerts once in this many samples

ALERT_WINDOWS = (4, 16)  # the lengths of two moving windows; the longer detects slow oscillations
MIN_COMPARISON_SAMPLES = 5  # predictions are compared with measurements in blocks of this or more

# The alerts excuse a prediction error of up to this fraction of the predicted change, as ordinary
# plant-model mismatch.
MODEL_ERROR_ALLOWANCE = 0.5

# An oscillating tracking error counts as persistent only if (the part of the error that the
# regulator did not predict) > this * RMS(error).
MIN_UNPREDICTED_FRACTION = 0.2

# A tracking error counts as persistent only if the regulator has failed to predict it for more than
# this many spans. A shorter spell may be chance, or an overshoot followed by a load step.
MIN_UNPREDICTED_SPANS = 2
MIN_GROWING_SPANS = 6  # the same for an error that still grows, as the response to a load step does

ALERT_NOISE_SIGMAS = 2  # an error within this many standard deviations of noise raises no alert

NEGLIGIBLE_ERROR_RTOL = 1e-4  # the alerts ignore changes below this fraction of a scale

# For the alerts, an input is near a bound if |u - (low + high) / 2| > this * (high - low).
INPUT_SWING_FRACTION = 0.4

DETUNE = "Detune (raise R or S, lower Qd)"
MISSING_ALERT = "the measurement has long been missing. Check the sensor"
FROZEN_ALERT = (
    "the reading is frozen: it stays constant although the model predicts a change. Check the "
    "sensor, and that the inputs affect the plant"
)
D_ON_BOUND_ALERT = (
    "the disturbance is stuck on its bound, which leaves offset. Widen d_bounds, or correct the "
    "model"
)
X_ON_BOUND_REMEDY = (
    "The estimate of {} is stuck on its x_bounds, which must be physical limits. Widen them, and "
    "give an operating range as a soft constraint"
)
DIVERGENCE_ALERT = (
    "the error grows. Check the sign of the model's gain, and whether the inputs are strong "
    f"enough. {DETUNE}, unless the plant itself is unstable"
)
TOLERANCE_ALERT = (
    "it stays outside its tolerance. Check the sensor, the limits, the model and the tuning"
)
OFFSET_ALERT = (
    "the loop does not settle: an offset stays. Check the limits, the sign of the model's gain and "
    "the disturbance model, or, if a disturbance drifts, give the estimator ramp=True"
)
OSCILLATION_ALERT = (
    f"the loop does not settle: the error oscillates. {DETUNE}, or, if a disturbance is periodic, "
    "give the estimator periods="
)
INPUT_SWING_ALERT = f"the loop does not settle: this input swings between its bounds. {DETUNE}"


class Observation(NamedTuple):
    """What `observe` records of one sample, for the alerts."""

    decision: Decision | None  # what `control` computed; None in manual operation
    u: Array  # the input that was actually applied
    y: Array
    r: Array
    p: Array
    x_hat: Array  # the state estimate for the next sample
    d_hat: Array
    pushed: Mask  # which entries of (x_hat, d_hat) the measurement pushed against a bound
    noise: Array  # each sensor's noise standard deviation, or 0 if the user gave none


class AlertScales(NamedTuple):
    """The horizon, scales and tolerances from which the alerts' thresholds are set."""

    horizon: int
    ranges: Ranges  # the scales and bounds of (x, u, d)
    tolerance: Array  # the tracking error accepted in each reference, or inf
    r_scale: Array
    y_scale: Array
    r_per_y: Array  # |dr/dy| entry by entry, which converts a change in y to one in r

    @classmethod
    def of(cls, model: Model, horizon: int, ranges: Ranges, tolerance: Array) -> AlertScales:
        """Take the scales of r and y from a linearisation at the controller's initial point."""
        x, u, d = np.split(ranges.centre, [model.nx, model.nx + model.nu])
        try:
            linear = Linearisation(model, x, u, join(d, model.p0), ranges)
        except Failure:
            r_per_y = np.zeros((model.nr, model.ny))
            return cls(horizon, ranges, tolerance, np.ones(model.nr), np.ones(model.ny), r_per_y)
        r_scale = np.abs(linear.r_jacobian) @ ranges.scale[: model.nx + model.nu]
        return cls(horizon, ranges, tolerance, r_scale, linear.y_scale, np.abs(linear.H_y))

    @property
    def span(self) -> int:
        """The alerts' time scale, in samples. Their windows and delays are multiples of it."""
        return max(MIN_ALERT_SPAN, self.horizon // 2)


class ActiveAlert(NamedTuple):
    """An alert, with the RMS error when it was raised."""

    text: str
    error: float


class LoopMonitor:
    """Raises the alerts, from measurements, estimates and plans. Retuning does not reset it.

    The monitored error vector is (r - r_sp, u - u_mid), where u_mid is midway between the input
    bounds. So the same test detects an oscillating controlled variable and an input that swings
    between its bounds.
    """

    def __init__(self, model: Model) -> None:
        self.sensors = [Sensor(i) for i in range(model.ny)]
        # How many measurements in a row have pushed each of (x_hat, d_hat) against a bound. An
        # estimate that only rests there, as an empty tank's level does, is not stuck.
        self.pushed_for = np.zeros(model.nx + model.nd, dtype=int)
        self._reset(model)

    def _reset(self, model: Model) -> None:
        """Forget the history of the tracking errors, and the alerts that rest on it."""
        self.count = 0
        self.errors: deque[Array] = deque()
        self.setpoints: deque[Array] = deque()
        # The latest samples, which have yet to be compared with the regulator's predictions.
        self.block: list[Observation] = []
        # For each reference and input, the part of its error that the regulator did not predict.
        self.unpredicted = np.zeros(model.nr + model.nu)
        # For how many samples in a row that part has exceeded both the noise and the tolerance.
        self.unpredicted_for = np.zeros(model.nr + model.nu)
        self.active: dict[int, ActiveAlert] = {}
        self.has_offset = False

    def alerts(self, model: Model, scales: AlertScales) -> list[str]:
        """The active alerts, each of which begins with the name of its variable."""
        names = model.names
        found = []
        for name, sensor in zip(names["y"], self.sensors, strict=True):
            if sensor.is_missing(scales.span):
                found.append(f"{name}: {MISSING_ALERT}")
            elif sensor.frozen:
                found.append(f"{name}: {FROZEN_ALERT}")

        x_is_stuck, d_is_stuck = np.split(self.pushed_for >= scales.span, [model.nx])
        if self.has_offset:
            found += [f"{name}: {D_ON_BOUND_ALERT}" for name in compress(names["d"], d_is_stuck)]

        watched = names["r"] + names["u"]
        stuck_states = ", ".join(compress(names["x"], x_is_stuck))
        for i in sorted(self.active):
            symptom, remedy = self.active[i].text.split(". ", 1)
            if stuck_states:
                remedy = X_ON_BOUND_REMEDY.format(stuck_states)
            found.append(f"{watched[i]}: {symptom}. {remedy}")
        return found

    def record(self, model: Model, scales: AlertScales, observed: Observation) -> None:
        """Record one sample, and update the alerts. Manual operation clears the error history."""
        for sensor in self.sensors:
            sensor.record(model, scales, observed)
        low, high = np.hstack([model.x_bounds, model.d_bounds])
        self.pushed_for += observed.pushed & (low < high)
        # A missing reading may be the one that would push, unless the estimate has left its bound.
        estimate = join(observed.x_hat, observed.d_hat)
        is_inside = (low < estimate) & (estimate < high)
        is_complete = not np.isnan(observed.y).any()
        self.pushed_for[~observed.pushed & (is_inside | is_complete)] = 0
        if observed.decision is None:
            self._reset(model)
            return

        # u_mid is inf or NaN for an unbounded input.
        setpoint = join(observed.decision.sample.r_sp[0], np.add(*observed.decision.u_bounds) / 2)
        self.errors.append(join(observed.r, observed.u) - setpoint)
        self.setpoints.append(setpoint)
        while len(self.errors) > max(ALERT_WINDOWS) * scales.span:
            self.errors.popleft()
            self.setpoints.popleft()
        self.block.append(observed)
        self.count += 1

        if len(self.block) >= min(max(scales.horizon, MIN_COMPARISON_SAMPLES), scales.span):
            self._update_unpredicted(model, scales)
        if self.count % ALERT_REVIEW_INTERVAL == 0 and len(self.errors) >= scales.span:
            self._review(model, scales)

    def _update_unpredicted(self, model: Model, scales: AlertScales) -> None:
        """Update the unpredicted part of each tracking error.

        That part is a cumulative sum (CUSUM) of the residual, which is (actual - predicted):

        - It rises by the RMS of the latest residuals, less allowances for noise and mismatch.
        - It falls when a move toward the setpoint goes as predicted, or the setpoint changes.
        - It falls when the residual is within the noise, so that noise does not accumulate.

        It is clipped to lie between 0 and the largest recent |tracking error|.
        """
        predicted = _predicted(model, self.block)
        actual = np.array([join(observed.r, observed.u) for observed in self.block])
        setpoint = np.array(self.setpoints)[-len(self.block) :]
        errors = np.array(self.errors)
        noise = self._noise(model, scales, errors)
        self.block = []

        beyond_noise = _rms(actual - predicted) ** 2 - (ALERT_NOISE_SIGMAS * noise) ** 2
        prediction_error = np.sqrt(np.maximum(beyond_noise, 0))
        noise_margin = np.sqrt(np.maximum(-beyond_noise, 0))

        change = prediction_error - MODEL_ERROR_ALLOWANCE * _rms(predicted - predicted[0])
        away = np.abs(predicted[-1] - setpoint[-1]) > np.abs(predicted[0] - setpoint[-1])
        change = np.where(away, np.maximum(change, 0), change)
        change -= np.ptp(setpoint, axis=0) + noise_margin

        recent = errors[-min(ALERT_WINDOWS) * scales.span :]
        largest = np.fmax.reduce(np.abs(recent), initial=0)
        self.unpredicted = np.clip(self.unpredicted + np.nan_to_num(change), 0, largest)

    def _noise(self, model: Model, scales: AlertScales, errors: Array) -> Array:
        """The standard deviation of the noise in each error.

        It is the largest of three values: the one that the sensors' known noise implies, and
        estimates from a short and a long window of past errors. The short window can underestimate
        the noise by chance, and the long one is slow to show a rise.
        """
        of_sensors = np.array([sensor.noise for sensor in self.sensors])
        noise = join(scales.r_per_y @ of_sensors, np.zeros(model.nu))
        for window in ALERT_WINDOWS:
            in_window = errors[-window * scales.span :]
            apparent = [_white_noise_std(error[np.isfinite(error)]) for error in in_window.T]
            noise = np.maximum(noise, apparent)
        return noise

    def _review(self, model: Model, scales: AlertScales) -> None:
        """Clear each alert whose cause is gone, and test the errors for new alerts."""
        span, nr = scales.span, model.nr
        errors = np.array(self.errors)
        recent = _rms(errors[-2 * span :])

        low, high = model.u_bounds
        tolerated = np.where(
            scales.tolerance < np.inf, scales.tolerance, NEGLIGIBLE_ERROR_RTOL * scales.r_scale
        )
        tolerated = join(
            tolerated, np.where(low < high, INPUT_SWING_FRACTION * (high - low), np.inf)
        )

        def still_holds(i: int, old: ActiveAlert) -> bool:
            """Until the error has halved, the tolerance covers it, or an input stops swinging."""
            if i >= nr and not _still_swings(errors[:, i], span):
                return False
            return recent[i] > old.error / 2 and max(recent[i], old.error) > tolerated[i]

        self.active = {i: old for i, old in self.active.items() if still_holds(i, old)}
        self.has_offset = nr == 0
        if not np.any(recent > tolerated):
            self.unpredicted_for[:] = 0
            return

        band = np.maximum(tolerated, ALERT_NOISE_SIGMAS * self._noise(model, scales, errors))
        exceeds = self.unpredicted > band
        self.unpredicted_for = np.where(exceeds, self.unpredicted_for + ALERT_REVIEW_INTERVAL, 0)
        off = np.abs(_mean(errors[-span:])) > band
        self.has_offset |= bool(np.any((off & exceeds)[:nr]))

        def alert(i: int, count: int) -> str:
            """The alert for variable i from its last `count` samples, or "" if there is none."""
            error = errors[-count:, i]
            long_unpredicted = self.unpredicted_for[i] > MIN_UNPREDICTED_SPANS * span
            may_grow = self.unpredicted_for[i] > MIN_GROWING_SPANS * span
            lasting = long_unpredicted and _persists(error, band[i], may_grow=may_grow)
            # An oscillating error is a fault only if enough of it was unpredicted.
            oscillates = not _keeps_its_sign(error)
            if oscillates:
                lasting &= self.unpredicted[i] > MIN_UNPREDICTED_FRACTION * recent[i]
            if i >= nr:  # an input may stay saturated; only swinging between bounds is a fault
                swings = oscillates and _still_swings(errors[:, i], span)
                return INPUT_SWING_ALERT if lasting and swings else ""

            # A diverging error inflates the noise estimate, so estimate the noise from the oldest
            # quarter of these samples only.
            first_quarter = errors[-count:][: count // 4]
            early_noise = self._noise(model, scales, first_quarter)[i]
            early_band = max(tolerated[i], ALERT_NOISE_SIGMAS * early_noise)
            setpoint_change = np.ptp(np.array(self.setpoints)[-count:, i])
            if _diverges(error, errors[:-count, i], early_band + setpoint_change):
                return DIVERGENCE_ALERT
            return _persistent_error_alert(error, scales.tolerance[i]) if lasting else ""

        for i in np.flatnonzero(recent > band).tolist():
            for count in [spans * span for spans in ALERT_WINDOWS if spans * span <= len(errors)]:
                text = alert(i, count)
                if text:
                    self.active[i] = ActiveAlert(text, min(recent[i], _rms(errors[-count:])[i]))
                    break


def _predicted(model: Model, block: list[Observation]) -> Array:
    """The controlled variables r and inputs u that were predicted for some consecutive samples.

    The prediction is the regulator's plan from the first of these samples, if that plan is long
    enough and assumed the actual setpoints, measured disturbances p and input bounds. Otherwise the
    model is simulated from the first sample's estimate, under the actual p and the inputs that
    `control` returned.
    """
    decisions = [observed.decision for observed in block if observed.decision is not None]
    first = decisions[0]
    count = len(block)
    d = held(first.sample.d, count)
    p = np.array([observed.p for observed in block])
    r_sp = np.array([decision.sample.r_sp[0] for decision in decisions])

    as_assumed = (
        np.array_equal(r_sp, held(first.sample.r_sp, count))
        and np.array_equal(p, d[:, model.nd :])
        and np.array_equal(decisions[-1].u_bounds, first.u_bounds)
    )
    if as_assumed and len(first.planned_u) >= count:
        x, u = first.planned_x[:count], first.planned_u[:count]
    else:
        u = np.array([decision.u for decision in decisions])
        d = join(d[:, : model.nd], p)
        x = held(first.sample.x[None], count)
        for k in range(count - 1):
            x[k + 1] = model.step(x[k], u[k], d[k])

    y = model.output(x, u, d)
    if not np.isfinite(y).all():
        return np.full((count, model.nr + model.nu), np.nan)
    return join(model.reference(u, y), u)


# Tests on one error signal over a window, in which NaN marks a missing measurement ---------------

DIVERGENCE_FACTOR = 2  # a diverging error's RMS grows by more than this factor over a window

# An error counts as diverging only if its growth does not level off: from one quarter of the window
# to the next, each rise in its RMS must exceed this times the previous rise.
MIN_INCREMENT_RATIO = 0.9

MIN_MEAN_RATIO = 0.9  # an error keeps its sign if |mean(error)| exceeds this times mean(|error|)

# An offset counts as persistent if its RMS in both the first and the last quarter of the window
# exceeds this times the largest RMS of any quarter.
MIN_OFFSET_RATIO = 0.9

MIN_OSCILLATION_RATIO = 0.7  # an oscillation persists if RMS(second half) > this * RMS(first half)

# An error is not persistent if its RMS in some quarter of the window is below this times the
# largest RMS of any quarter.
MIN_DIP_RATIO = 1 / 3

PERIODIC_CORRELATION = 0.9  # a periodic signal's autocorrelation exceeds this after one period

# A signal counts as periodic only if its autocorrelation drops below this at some lag shorter than
# the period.
ANTIPHASE_CORRELATION = -0.3

MEDIAN_NORMAL_DIFFERENCE = 0.954  # the median of |a - b|, for independent a and b from N(0, 1)


def _diverges(error: Array, earlier: Array, band: float) -> bool:
    """Whether the error diverges over this window of samples.

    The RMS is taken over each quarter of the window. It must start above the threshold `band`, and
    rise from quarter to quarter without levelling off. A random drift sometimes does that too, so
    the last RMS must also be well above the median |error| before the window (from `earlier`).
    """
    rms = _rms(error.reshape(4, -1).T)  # one value for each quarter of the window
    steps = np.diff(rms)
    keeps_rising = steps[0] > 0 and np.all(steps[1:] > MIN_INCREMENT_RATIO * steps[:-1])
    earlier = np.abs(earlier[~np.isnan(earlier)])
    typical = np.median(earlier) if earlier.size else 0
    return bool(
        keeps_rising and rms[-1] > DIVERGENCE_FACTOR * max(rms[0], typical) and rms[0] > band
    )


def _persists(error: Array, band: float, *, may_grow: bool = False) -> bool:
    """Whether |error| > `band` for over half of the window, and neither dips nor decays.

    The response to a load step rises and then decays, so it does not count as persistent. Nor does
    the response to two successive steps, between which the error dips or changes sign once. With
    `may_grow`, an error that is still rising does count.
    """
    beyond = error[np.abs(error) > band]
    if beyond.size <= np.sum(~np.isnan(error)) / 2:
        return False
    rms = _rms(error.reshape(4, -1).T)  # one value for each quarter of the window
    if rms.min() < MIN_DIP_RATIO * rms.max():
        return False
    if _keeps_its_sign(error):
        near_peak = rms > MIN_OFFSET_RATIO * rms.max()
        return bool(near_peak[-1] and (near_peak[0] or may_grow))
    crossings = np.count_nonzero(np.diff(np.sign(beyond)))
    first_half, second_half = np.hypot(rms[::2], rms[1::2])
    return bool(crossings >= 2 and second_half > MIN_OSCILLATION_RATIO * first_half)


def _persistent_error_alert(error: Array, tolerance: float) -> str:
    """The text of the alert for a persistent tracking error.

    If the user gave no tolerance, an error that is neither an offset nor periodic gets "" (no
    alert), since random disturbances cause such errors in any loop.
    """
    if tolerance < np.inf:
        return TOLERANCE_ALERT
    if _keeps_its_sign(error):
        return OFFSET_ALERT
    return OSCILLATION_ALERT if _is_periodic(np.nan_to_num(error)) else ""


def _keeps_its_sign(error: Array) -> bool:
    """Whether the error is mostly of one sign: |mean(error)| is close to mean(|error|)."""
    return bool(np.abs(_mean(error)) > MIN_MEAN_RATIO * _mean(np.abs(error)))


def _still_swings(error: Array, span: int) -> bool:
    """Whether the error changed sign within its last period, taken as two spans at least.

    A swing runs from one change of sign to the next, and the period is twice the longest swing.
    """
    crossings = np.flatnonzero(np.diff(np.sign(error)))
    if not crossings.size:
        return False
    longest_swing = np.diff(crossings).max(initial=span)
    return bool(len(error) - crossings[-1] <= 2 * longest_swing)


def _is_periodic(error: Array) -> bool:
    """Whether the error is periodic: its autocorrelation goes negative, and then returns near 1."""
    e = error - error.mean()
    was_negative = False
    for lag in range(1, 2 * len(e) // 5):
        early, late = e[:-lag], e[lag:]
        correlation = early @ late / np.sqrt((early @ early) * (late @ late))
        if was_negative and correlation > PERIODIC_CORRELATION:
            return True
        was_negative |= correlation < ANTIPHASE_CORRELATION
    return False


def _white_noise_std(signal: Array) -> float:
    """A robust estimate of the standard deviation of the white noise in a signal.

    Several filters are tried, each to cancel one kind of signal: the second difference (a smooth
    one), the second sum (one that alternates in sign), and s(k) +- s(k - lag) for short lags (a
    fast oscillation). All are normalised to the same noise gain, and the one with the least median
    |output| gives the estimate.
    """
    lags = 5
    if len(signal) < 2 * lags:
        return 0.0
    now = signal[lags:]
    earlier = np.lib.stride_tricks.sliding_window_view(signal[:-1], lags).T
    second_difference = (now - 2 * earlier[-1] + earlier[-2]) / np.sqrt(3)
    second_sum = (now + 2 * earlier[-1] + earlier[-2]) / np.sqrt(3)
    filtered = np.vstack([now - earlier, now + earlier, second_difference, second_sum])
    return float(np.median(np.abs(filtered), axis=1).min() / MEDIAN_NORMAL_DIFFERENCE)


def _rms(values: Array) -> Array:
    return np.sqrt(_mean(values**2))


def _mean(values: Array) -> Array:
    """The mean over time (axis 0), ignoring NaNs. A column that is all NaN gives NaN."""
    known = ~np.isnan(values)
    return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0)


# Missing and frozen sensors ----------------------------------------------------------------------

REMEMBERED_GAPS = 20  # a sensor's usual gap is the longest before this many latest readings

# Once a sensor's reading has changed this many times, the smallest change so far is taken as the
# sensor's resolution.
MIN_CHANGES_FOR_RESOLUTION = 3

# A constant reading counts as frozen only if the model predicts a change of more than this many
# times the sensor's resolution. While that is unknown, the noise standard deviation stands for it,
# and the change must also exceed a multiple of the tolerance, or else a fraction of the scale.
FROZEN_RESOLUTION_FACTOR = 10
FROZEN_TOLERANCE_FACTOR = 4
FROZEN_SCALE_FRACTION = 0.1

# The frozen-sensor test takes the inputs as steady if their change over the last span is small.
STEADY_U_RTOL = 1e-3  # as a fraction of their change since the model's simulation began
STEADY_U_ATOL = 1e-7  # as a fraction of their scales


@dataclass
class Prediction:
    """An open-loop simulation of the model, which runs while a sensor's reading stays constant."""

    x: Array
    d: Array
    first_u: Array
    recent_u: Array  # the input at the last test for steady inputs, which is made once in a span
    first_y: float | None = None
    age: int = 0


@dataclass
class Sensor:
    """Detects when one measurement is missing, or frozen at a constant value."""

    index: int
    last_reading: float = np.nan
    gap: int = 0  # samples since the last reading
    # The gaps before the latest readings. A slowly or irregularly sampled sensor has such gaps
    # routinely, so one that is not much longer is no fault.
    recent_gaps: deque[int] = field(default_factory=lambda: deque([0], maxlen=REMEMBERED_GAPS))
    unchanged_for: int = 0  # samples since the reading last changed
    changes: int = 0
    resolution: float = np.inf  # the smallest change in the reading so far
    quantised: bool = False  # a reading has repeated exactly, so the sensor is taken as quantised
    # The larger of the noise standard deviation that the user gave and half the quantisation step.
    noise: float = 0
    prediction: Prediction | None = None
    frozen: bool = False

    def is_missing(self, span: int) -> bool:
        return self.gap >= max(span, 2 * max(self.recent_gaps))

    def record(self, model: Model, scales: AlertScales, observed: Observation) -> None:
        """Record one sample, and update the tests for a missing or a frozen reading."""
        reading = observed.y[self.index]
        self.unchanged_for += 1
        if np.isnan(reading):
            self.gap += 1
        else:
            if reading != self.last_reading:
                self._note_change(abs(reading - self.last_reading))
            elif self.changes >= MIN_CHANGES_FOR_RESOLUTION:
                self.quantised = True
            self.recent_gaps.append(self.gap)
            self.last_reading, self.gap = reading, 0

        half_step = self.resolution / 2 if self.quantised else 0
        self.noise = max(observed.noise[self.index], half_step)
        # The model is simulated only once the reading has been constant for a few samples.
        if self.unchanged_for >= ALERT_REVIEW_INTERVAL and not self.frozen:
            change = self._predicted_change(model, scales, observed)
            if self.gap == 0 and self.unchanged_for >= scales.span:
                self.frozen = change > self._min_detectable_change(scales)

    def _note_change(self, change: float) -> None:
        self.unchanged_for, self.prediction, self.frozen = 0, None, False
        if not np.isnan(change):  # the change is NaN at the sensor's first reading
            self.changes += 1
            self.resolution = min(self.resolution, change)

    def _predicted_change(self, model: Model, scales: AlertScales, observed: Observation) -> float:
        """Advance the open-loop simulation by one sample, and return |y now - y at its start|.

        Here y is the simulated output for this sensor. An error in the initial state or disturbance
        estimate could make the simulation drift without limit, so it is restarted whenever the
        inputs are steady.
        """
        prediction = self.prediction
        if prediction is None:
            self.prediction = Prediction(observed.x_hat, observed.d_hat, observed.u, observed.u)
            return 0.0

        d = join(prediction.d, observed.p)
        y = model.output(prediction.x, observed.u, d)[self.index]
        prediction.x = model.step(prediction.x, observed.u, d)
        # Advance d by the change that the estimator forecasts. The change is zero unless the
        # disturbance model has ramps or sinusoids.
        if observed.decision is not None:
            d_now, d_next = held(observed.decision.sample.d, 2)[:, : model.nd]
            prediction.d = prediction.d + d_next - d_now
        if prediction.first_y is None:
            prediction.first_y = y

        prediction.age += 1
        if prediction.age % scales.span == 0:
            u_scale = scales.ranges.scale[model.nx : model.nx + model.nu]
            recent_du = np.max(np.abs(observed.u - prediction.recent_u) / u_scale)
            total_du = np.max(np.abs(observed.u - prediction.first_u) / u_scale)
            prediction.recent_u = observed.u
            if recent_du < max(STEADY_U_RTOL * total_du, STEADY_U_ATOL) or not np.isfinite(y):
                self.prediction = None
        return abs(y - prediction.first_y)

    def _min_detectable_change(self, scales: AlertScales) -> float:
        """The smallest change in the output that this sensor would certainly show if it worked."""
        y_scale = scales.y_scale[self.index]
        if self.changes >= MIN_CHANGES_FOR_RESOLUTION:
            return max(
                FROZEN_RESOLUTION_FACTOR * self.resolution,
                self.noise,
                NEGLIGIBLE_ERROR_RTOL * y_scale,
            )
        tolerance = np.min(scales.tolerance / scales.r_per_y[:, self.index], initial=np.inf)
        least = (
            FROZEN_TOLERANCE_FACTOR * tolerance
            if tolerance < np.inf
            else FROZEN_SCALE_FRACTION * y_scale
        )
        return max(least, FROZEN_RESOLUTION_FACTOR * self.noise)
