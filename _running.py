"""What a running loop remembers and watches. It decides nothing about u.

In order: one sample's data and its status; what is kept for the next sample; the screening of
readings; the alerts.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from _checks import Box, as_positives
from _numerics import Array, Failure, Mask, Ranges, held, join
from _solvers import TargetSolution, Trajectory
from plants import Linearisation, Model, moved_inward

# One sample ======================================================================================


class Estimate(NamedTuple):
    """What an estimator says: x now, d, and "ok" or what failed.

    `d` has one row if it is taken to be constant. If it moves, it has a row for each sample from
    the last one to the end of the horizon.
    """

    x: Array
    d: Array
    status: str = "ok"


class Notes:
    """What went wrong in each part of a sample. As text, this is the sample's status."""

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
    """All that the controller knows at one sample.

    `r_sp` and `d` have a row for each stage, for as long as anything is known to change. Each row
    of `d` ends with p. If the estimated disturbance moves, `d_before` has the same rows, but with
    that disturbance as it was one sample earlier.
    """

    x: Array
    u_prev: Array
    r_sp: Array
    d: Array
    d_before: Array | None = None
    deadline: float = np.inf  # on the clock `time.perf_counter`
    notes: Notes = field(default_factory=Notes)

    @classmethod
    def of(
        cls, estimate: Estimate, u_prev: Array, r_sp: Array, p: Array, N: int, deadline: float
    ) -> Sample:
        """From an estimate, and the rows of r_sp and p that the user knows of."""
        moves = len(estimate.d) > 1
        d_hat = estimate.d[1:] if moves else estimate.d
        stages = min(max(len(r_sp), len(p), len(d_hat)), N + 1)
        d = join(held(d_hat, stages), held(p, stages))
        d_before = join(held(estimate.d, stages), held(p, stages)) if moves else None

        sample = cls(estimate.x, u_prev, held(r_sp, stages), d, d_before, deadline)
        sample.notes.add("estimator", estimate.status)
        return sample

    def require_finite(self) -> None:
        """Only an estimator of the user's own can fail this."""
        estimates = [self.x, self.d] if self.d_before is None else [self.x, self.d, self.d_before]
        if not all(np.isfinite(estimate).all() for estimate in estimates):
            raise Failure("estimate not finite", part="estimator")


# From one sample to the next =====================================================================


class Start(NamedTuple):
    """Where a controller began. Sizes and default weights are taken there."""

    x: Array
    u: Array
    d: Array


class InitialGuesses(NamedTuple):
    """Points (x, u) from which to seek a target, in turn; and from which to seek the nearest."""

    first: list[Array]
    if_unreachable: list[Array]


class SampledLevel(NamedTuple):
    """The level that sampling last found, and the terminal cost and the cap that it had then."""

    P_f: Array
    cap: float
    level: float


@dataclass
class WarmStarts:
    """The last solution of each problem, from which the next solve begins."""

    start: Array  # (x, u) when the controller was built, or near that where the inputs act
    has_flat_region: bool = False  # whether they did not act at the start itself
    r_sp: Array | None = None  # with a row for each of the `targets`
    targets: list[TargetSolution] = field(default_factory=list)
    P: Array | None = None  # the solution of the Riccati equation
    sampled: SampledLevel | None = None
    plan: Trajectory | None = None  # what is left of it

    def for_a_new_design(self) -> WarmStarts:
        """Only the targets still serve. They keep the loop on its branch of steady states."""
        return WarmStarts(self.start, self.has_flat_region, self.r_sp, self.targets)

    def move_on(self, samples: int) -> None:
        """Drop the plan's first stages, or the plan if it has no more."""
        plan = self.plan
        self.plan = None
        if plan is not None and len(plan.u) > samples:
            self.plan = Trajectory(plan.z[samples:], plan.u[samples:], plan.K[samples:])

    def guesses(self, sample: Sample, stages: int, ranges: Ranges) -> list[InitialGuesses]:
        """Where to seek the target of each stage."""
        present = join(sample.x, sample.u_prev)
        if not self.targets:  # u may have no effect at present, as with a closed valve
            inward = join(sample.x, moved_inward(sample.u_prev, ranges[sample.x.size :]))
            points = [present, self.start, inward] if self.has_flat_region else [present, inward]
            return [InitialGuesses(points, points)] * stages
        return [self._from_the_last(stage, sample.r_sp[stage], present) for stage in range(stages)]

    def _from_the_last(self, stage: int, r_sp: Array, present: Array) -> InitialGuesses:
        """Where to seek one stage's target, given those of the last sample."""
        assert self.r_sp is not None
        same_time = min(stage + 1, len(self.targets) - 1)  # the horizon has moved on by one
        previous = self.targets[same_time]
        if previous.feasible:
            points = [previous.z, self.start, present]
            return InitialGuesses(points, points)

        # An unreachable target may sit where two branches of steady states meet, or where the
        # inputs have no effect. A search from the start finds the way back.
        if self.has_flat_region or not np.array_equal(r_sp, self.r_sp[same_time]):
            return InitialGuesses([self.start], if_unreachable=[self.start, previous.z])
        return InitialGuesses([self.start], if_unreachable=[previous.z])


class Decision(NamedTuple):
    """What `control` knew at one sample, the input that it asked for, and its plan."""

    sample: Sample
    u_bounds: Box
    u: Array
    planned_x: Array
    planned_u: Array


@dataclass
class Memory:
    """All that a controller keeps from one sample to the next, but for its estimator."""

    u_prev: Array
    p: Array  # the last that was given
    warm: WarmStarts
    decision: Decision | None = None  # of the sample under way; None in manual operation
    validated: bool = False  # a design is validated before its first move

    def end_sample(self, u: Array, p: Array) -> None:
        """Take in the input that was applied, and move the plan on. Manual operation ends it."""
        if self.decision is None:
            self.warm.plan = None
        self.warm.move_on(1)
        self.u_prev, self.p, self.decision = u, p, None


# Screening =======================================================================================

WILD_DEVIATIONS = 3  # `wild` is taken to be this many deviations of a sensor's noise
USUAL_MISSES = 5  # a reading is suspect if it misses by `wild` plus this many usual misses
ABSURD = 1e4  # or by this many times its output's size, whatever `wild` is
FORGETTING = 0.95  # at each reading, so that about the last ten make up the usual miss


class InnovationGate(NamedTuple):
    """Tells a lone wild reading from a real step, by holding back the first of either.

    Each sensor is judged from one of its readings to the next, however many samples lie between.
    """

    wild: Array
    ranges: Ranges  # of y
    usual: Array  # the recent RMS of the innovations
    last: Array  # each sensor's last reading
    held_miss: Array  # by how much that missed its prediction, if it was held back; or else 0
    lone: Mask  # whether this sample has shown the reading before it to be wild

    @classmethod
    def opened(cls, wild: object, ranges: Ranges) -> InnovationGate:
        ny = ranges.scale.size
        wild = as_positives("wild", np.inf if wild is None else wild, ny, allow=np.inf)
        usual = np.where(wild < np.inf, wild / WILD_DEVIATIONS, 0)
        return cls(wild, ranges, usual, np.full(ny, np.nan), np.zeros(ny), np.zeros(ny, dtype=bool))

    @property
    def noise(self) -> Array:
        """Each sensor's standard deviation, as far as `wild` tells it; otherwise 0."""
        return np.where(self.wild < np.inf, self.wild / WILD_DEVIATIONS, 0)

    def screen(self, y: Array, predicted: Array) -> Screened:
        """Judge one sample's readings. NaN compares as false, so a missing one changes nothing."""
        seen = ~np.isnan(y)
        miss = np.abs(y - predicted)
        was_held = self.held_miss > 0
        limit = self.wild + USUAL_MISSES * self.usual
        size = np.minimum(self.ranges.scale_at(y), self.ranges.scale_at(predicted))
        absurd = miss > ABSURD * size
        steady = np.abs(y - self.last) < limit / 2  # then it is the prediction that is wrong
        hold = (absurd | (miss > limit) & ~steady) & ~was_held

        # A held reading is reported if it was far beyond the noise, and the next is unlike it.
        far = self.held_miss > (WILD_DEVIATIONS + USUAL_MISSES) * self.noise
        lone = far & (miss < self.held_miss / 2) & ~absurd

        counts = np.isfinite(miss) & ~absurd & ~hold
        usual = np.hypot(FORGETTING * self.usual, np.sqrt(1 - FORGETTING**2) * miss)
        gate = self._replace(
            usual=np.where(counts, usual, self.usual),
            last=np.where(seen, y, self.last),
            held_miss=np.where(seen, np.where(hold, miss, 0), self.held_miss),
            lone=lone,
        )
        return Screened(np.where(hold, np.nan, y), gate, lost=bool(np.any(absurd & was_held)))

    def alerts(self, model: Model) -> list[str]:
        text = "a wild reading was skipped. If that recurs, check the sensor"
        return [f"{model.names['y'][i]}: {text}" for i in np.flatnonzero(self.lone)]


class Screened(NamedTuple):
    y: Array  # with NaN for each reading that is held back
    gate: InnovationGate  # for the next sample
    lost: bool  # two readings in a row are absurd, so it is the estimate that is


# Alerts ==========================================================================================
#
# A loop that does what it planned is healthy, however far it has to go. So an error raises an alert
# only if it lies beyond noise and tolerance, does not go away, and was not planned; or if it runs
# away. A sensor raises one if it is missing, or stands still while the model says that it should
# have moved. Time is counted in *spans* of 15 samples, or half the horizon if that is more.

SHORTEST_SPAN = 15
REVIEW_EVERY = 5  # samples. The rules are slow ones.
LOOKS = (4, 16)  # in spans. The errors are judged over each; the longer is for slow oscillations.
SHORTEST_BLOCK = 5  # the fewest samples over which a plan is compared with what happened
EXCUSED = 0.5  # a sound model may be wrong by this share of any motion that it predicts
FED = 0.2  # the least share of an oscillating error that must be unplanned
UNPLANNED_FOR = 2  # spans. A shorter spell may be chance, or an overshoot and then a load.
NOISE_DEVIATIONS = 2  # an error must pass this many deviations of the noise
NO_ERROR = 1e-4  # and, if there is no tolerance, this share of its reference's size
SWING = 0.4  # an input swings if it is mostly this share of its range from the middle
ON_BOUND = 1e-9  # a disturbance within this share of its size from a bound is on it

DETUNE = "Detune (raise R or S, lower Qd)"
MISSING = "the measurement has long been missing. Check the sensor"
FROZEN = (
    "the reading is frozen: it stands still while the model says that it should have moved. Check "
    "the sensor, and that the inputs act"
)
STUCK = (
    "the disturbance is stuck on its bound, which leaves offset. Widen d_bounds, or correct the "
    "model"
)
GROWS = (
    "the error grows. Check the sign of the model's gain, and whether the inputs are strong "
    f"enough. {DETUNE}, unless the plant itself is unstable"
)
OUTSIDE = "it stays outside its tolerance. Check the sensor, the limits, the model and the tuning"
OFFSET = (
    "the loop does not settle: an offset stays. Check the limits, the sign of the model's gain and "
    "the disturbance model, or, if a disturbance drifts, give the estimator ramp=True"
)
OSCILLATES = (
    f"the loop does not settle: the error oscillates. {DETUNE}, or, if a disturbance does, give "
    "the estimator periods="
)
SWINGS = f"the loop does not settle: this input swings between its bounds. {DETUNE}"


class Observation(NamedTuple):
    """One sample as `observe` ends it."""

    decision: Decision | None  # None in manual operation
    u: Array  # as it was applied
    y: Array
    r: Array
    p: Array
    x_hat: Array  # the estimates for the next sample
    d_hat: Array
    noise: Array  # each sensor's standard deviation, or 0 if it was not stated


class AlertScales(NamedTuple):
    """What the alerts measure against. It is all that they know of a design."""

    horizon: int
    ranges: Ranges  # of (x, u, d)
    tolerance: Array  # of each reference, or inf
    r_scale: Array
    y_scale: Array
    r_per_y: Array  # the magnitudes of dr/dy

    @classmethod
    def of(cls, model: Model, horizon: int, ranges: Ranges, tolerance: Array) -> AlertScales:
        """From the slopes at the centre of the ranges, which is the controller's start."""
        x, u, d = np.split(ranges.centre, [model.nx, model.nx + model.nu])
        try:
            linear = Linearisation(model, x, u, join(d, model.p0), ranges)
        except Failure:
            no_slopes = np.zeros((model.nr, model.ny))
            return cls(horizon, ranges, tolerance, np.ones(model.nr), np.ones(model.ny), no_slopes)
        r_scale = np.abs(linear.r_jacobian) @ ranges.scale[: model.nx + model.nu]
        return cls(horizon, ranges, tolerance, r_scale, linear.y_scale, np.abs(linear.H_y))

    @property
    def span(self) -> int:
        return max(SHORTEST_SPAN, self.horizon // 2)


class Standing(NamedTuple):
    """An alert, and the RMS error that raised it. It stands until that error has halved."""

    text: str
    error: float


class LoopMonitor:
    """Raises the alerts, from what a real controller can see. It outlasts any change of design.

    It watches the references and then the inputs. An input's "error" is its distance from the
    middle of its range, so that one rule finds an error that oscillates and an input that swings.
    """

    def __init__(self, model: Model) -> None:
        self.sensors = [Sensor(i) for i in range(model.ny)]
        self.on_bound = np.zeros(model.nd, dtype=int)  # for how many samples each d has been
        self._start_afresh(model)

    def _start_afresh(self, model: Model) -> None:
        self.count = 0
        self.errors: deque[Array] = deque()
        self.setpoints: deque[Array] = deque()
        self.block: list[Observation] = []  # the samples since the plan that is being tested
        self.unplanned = np.zeros(model.nr + model.nu)  # how much of each error no plan foresaw
        self.unplanned_for = np.zeros(model.nr + model.nu)  # samples for which that has mattered
        self.standing: dict[int, Standing] = {}
        self.has_offset = False

    def alerts(self, model: Model, scales: AlertScales) -> list[str]:
        """Each begins with its variable's name."""
        names = model.names
        found = []
        for name, sensor in zip(names["y"], self.sensors, strict=True):
            if sensor.is_missing(scales.span):
                found.append(f"{name}: {MISSING}")
            elif sensor.frozen:
                found.append(f"{name}: {FROZEN}")
        if self.has_offset:
            stuck = np.flatnonzero(self.on_bound >= scales.span)
            found += [f"{names['d'][i]}: {STUCK}" for i in stuck]
        watched = names["r"] + names["u"]
        return found + [f"{watched[i]}: {self.standing[i].text}" for i in sorted(self.standing)]

    def record(self, model: Model, scales: AlertScales, seen: Observation) -> None:
        """Take in one sample."""
        for sensor in self.sensors:
            sensor.record(model, scales, seen)
        low, high = model.d_bounds
        room = np.minimum(seen.d_hat - low, high - seen.d_hat)
        near = room <= ON_BOUND * scales.ranges.scale[model.nx + model.nu :]
        self.on_bound = np.where(near & (low < high), self.on_bound + 1, 0)
        if seen.decision is None:
            self._start_afresh(model)
            return

        wanted = join(seen.decision.sample.r_sp[0], np.add(*seen.decision.u_bounds) / 2)
        self.errors.append(join(seen.r, seen.u) - wanted)  # not finite for an unbounded input
        self.setpoints.append(wanted)
        while len(self.errors) > max(LOOKS) * scales.span:
            self.errors.popleft()
            self.setpoints.popleft()
        self.block.append(seen)
        self.count += 1

        if len(self.block) >= min(max(scales.horizon, SHORTEST_BLOCK), scales.span):
            self._settle_block(model, scales)
        if self.count % REVIEW_EVERY == 0 and len(self.errors) >= scales.span:
            self._review(model, scales)

    def _settle_block(self, model: Model, scales: AlertScales) -> None:
        """Add what the block's first plan missed to the unplanned part of each error.

        A miss counts beyond the noise, and beyond a share of the motion that was expected. DisturbanceDynamics
        toward the setpoint that went as expected takes from that part, and so does a change of
        setpoint. So does a block that stayed well within the noise, or chance misses would add up
        for ever. No more of an error can be unplanned than there has lately been.
        """
        expected = _expected(model, self.block)
        actual = np.array([join(seen.r, seen.u) for seen in self.block])
        wanted = np.array(self.setpoints)[-len(self.block) :]
        errors = np.array(self.errors)
        noise = self._noise(model, scales, errors)
        self.block = []

        beyond_noise = _rms(actual - expected) ** 2 - (NOISE_DEVIATIONS * noise) ** 2
        miss = np.sqrt(np.maximum(beyond_noise, 0))
        to_spare = np.sqrt(np.maximum(-beyond_noise, 0))

        change = miss - EXCUSED * _rms(expected - expected[0])
        away = np.abs(expected[-1] - wanted[-1]) > np.abs(expected[0] - wanted[-1])
        change = np.where(away, np.maximum(change, 0), change)
        change -= np.ptp(wanted, axis=0) + to_spare

        lately = errors[-min(LOOKS) * scales.span :]
        largest = np.fmax.reduce(np.abs(lately), initial=0)
        self.unplanned = np.clip(self.unplanned + np.nan_to_num(change), 0, largest)

    def _noise(self, model: Model, scales: AlertScales, errors: Array) -> Array:
        """The deviation of the noise in each error: as stated, or as it looks, if that is more.

        A short look can underrate the noise by chance, and a long one misses a rise in it.
        """
        of_sensors = np.array([sensor.noise for sensor in self.sensors])
        noise = join(scales.r_per_y @ of_sensors, np.zeros(model.nu))
        for look in LOOKS:
            looked_at = errors[-look * scales.span :]
            apparent = [_white_noise(error[np.isfinite(error)]) for error in looked_at.T]
            noise = np.maximum(noise, apparent)
        return noise

    def _review(self, model: Model, scales: AlertScales) -> None:
        """End the alerts whose errors have halved, and raise those that the errors call for."""
        span, nr = scales.span, model.nr
        errors = np.array(self.errors)
        recent = _rms(errors[-2 * span :])
        self.standing = {i: old for i, old in self.standing.items() if recent[i] > old.error / 2}

        low, high = model.u_bounds
        tolerated = np.where(scales.tolerance < np.inf, scales.tolerance, NO_ERROR * scales.r_scale)
        tolerated = join(tolerated, np.where(low < high, SWING * (high - low), np.inf))
        self.has_offset = nr == 0
        if not np.any(recent > tolerated):
            self.unplanned_for[:] = 0
            return

        band = np.maximum(tolerated, NOISE_DEVIATIONS * self._noise(model, scales, errors))
        unplanned = self.unplanned > band
        self.unplanned_for = np.where(unplanned, self.unplanned_for + REVIEW_EVERY, 0)
        off = np.abs(_mean(errors[-span:])) > band
        self.has_offset |= bool(np.any((off & unplanned)[:nr]))

        def alert(i: int, count: int) -> str:
            """For variable i, over a look of so many samples."""
            error = errors[-count:, i]
            long_unplanned = self.unplanned_for[i] > UNPLANNED_FOR * span
            lasting = long_unplanned and _persists(error, band[i])
            if not _keeps_its_sign(error):  # then missed plans must feed it all the time
                lasting &= self.unplanned[i] > FED * recent[i]
            if i >= nr:  # an input may rest on a bound
                return SWINGS if lasting and not _keeps_its_sign(error) else ""

            # An error that explodes looks like noise itself, so the noise before that counts.
            first_quarter = errors[-count:][: count // 4]
            early_noise = self._noise(model, scales, first_quarter)[i]
            early_band = max(tolerated[i], NOISE_DEVIATIONS * early_noise)
            setpoint_change = np.ptp(np.array(self.setpoints)[-count:, i])
            if _diverges(error, errors[:-count, i], early_band + setpoint_change):
                return GROWS
            return _wording(error, scales.tolerance[i]) if lasting else ""

        for i in np.flatnonzero(recent > band).tolist():
            for count in [look * span for look in LOOKS if look * span <= len(errors)]:
                text = alert(i, count)
                if text:
                    self.standing[i] = Standing(text, min(recent[i], _rms(errors[-count:])[i]))
                    break


def _expected(model: Model, block: list[Observation]) -> Array:
    """The references and inputs that the controller expected over a block of samples.

    If r_sp, p and the bounds were as it had foreseen, that is its first plan. If not, it has had
    to plan anew. Then it is what the model does, from the first estimate, under the real p and the
    inputs that the controller asked for.
    """
    decisions = [seen.decision for seen in block if seen.decision is not None]
    first = decisions[0]
    count = len(block)
    d = held(first.sample.d, count)
    p = np.array([seen.p for seen in block])
    r_sp = np.array([decision.sample.r_sp[0] for decision in decisions])

    as_foreseen = (
        np.array_equal(r_sp, held(first.sample.r_sp, count))
        and np.array_equal(p, d[:, model.nd :])
        and np.array_equal(decisions[-1].u_bounds, first.u_bounds)
    )
    if as_foreseen and len(first.planned_u) >= count:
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


# The shape of one error over a look. NaN marks the samples at which it was not measured.

GROWTH = 2  # an error runs away if it grows by this factor over a look, and does not slow down
STEADY = 0.9  # one that keeps its sign, and this share of its size, does not fade
UNDAMPED = 0.7  # nor does one that changes its sign, and keeps this share
DIP = 1 / 3  # but either has gone away for a while, if it has fallen to this share
REPEATS = 0.9  # a signal repeats if it has this correlation with itself, some time later
OPPOSES = -0.3  # after it has had this one
MEDIAN_DIFFERENCE = 0.954  # the median |difference| between two draws of unit white noise


def _diverges(error: Array, earlier: Array, band: float) -> bool:
    """Whether it has grown beyond the band from quarter to quarter, by ever larger steps.

    An error that wanders does that now and then, so it must outgrow its `earlier` values too.
    """
    size = _rms(error.reshape(4, -1).T)
    steps = np.diff(size)
    speeds_up = steps[0] > 0 and np.all(steps[1:] > STEADY * steps[:-1])
    earlier = np.abs(earlier[~np.isnan(earlier)])
    usual = np.median(earlier) if earlier.size else 0
    return bool(speeds_up and size[-1] > GROWTH * max(size[0], usual) and size[0] > band)


def _persists(error: Array, band: float) -> bool:
    """Whether it is mostly beyond the band, was there from the start, and does not fade.

    The error after a step in the load rises and then fades, so it never passes. Nor do two such
    steps in a row, between which the error dips, or changes its sign once.
    """
    beyond = error[np.abs(error) > band]
    if beyond.size <= np.sum(~np.isnan(error)) / 2:
        return False
    size = _rms(error.reshape(4, -1).T)  # of each quarter
    if size.min() < DIP * size.max():
        return False
    if _keeps_its_sign(error):
        return bool(min(size[0], size[-1]) > STEADY * size.max())
    crossings = np.count_nonzero(np.diff(np.sign(beyond)))
    first_half, second_half = np.hypot(size[::2], size[1::2])
    return bool(crossings >= 2 and second_half > UNDAMPED * first_half)


def _wording(error: Array, tolerance: float) -> str:
    """The alert for an error that stays.

    Without a tolerance there is none for an error that wanders: any disturbed plant shows that.
    """
    if tolerance < np.inf:
        return OUTSIDE
    if _keeps_its_sign(error):
        return OFFSET
    return OSCILLATES if _repeats(np.nan_to_num(error)) else ""


def _keeps_its_sign(error: Array) -> bool:
    """Whether its mean is most of it."""
    return bool(np.abs(_mean(error)) > STEADY * _mean(np.abs(error)))


def _repeats(error: Array) -> bool:
    """Whether it matches itself closely at a lag after one at which it opposes itself."""
    e = error - error.mean()
    opposed = False
    for lag in range(1, 2 * len(e) // 5):
        early, late = e[:-lag], e[lag:]
        correlation = early @ late / np.sqrt((early @ early) * (late @ late))
        if opposed and correlation > REPEATS:
            return True
        opposed |= correlation < OPPOSES
    return False


def _white_noise(signal: Array) -> float:
    """The deviation of a signal's white part.

    A smooth signal has small second differences, and one that flips at nearly every sample has
    small second sums. An oscillation between the two nearly repeats or opposes itself at some short
    lag. What is left by the best of those is noise.
    """
    lags = 5
    if len(signal) < 2 * lags:
        return 0.0
    now = signal[lags:]
    earlier = np.lib.stride_tricks.sliding_window_view(signal[:-1], lags).T
    second_difference = (now - 2 * earlier[-1] + earlier[-2]) / np.sqrt(3)
    second_sum = (now + 2 * earlier[-1] + earlier[-2]) / np.sqrt(3)
    left = np.vstack([now - earlier, now + earlier, second_difference, second_sum])
    return float(np.median(np.abs(left), axis=1).min() / MEDIAN_DIFFERENCE)


def _rms(values: Array) -> Array:
    return np.sqrt(_mean(values**2))


def _mean(values: Array) -> Array:
    """Over time, without the NaNs; and NaN if there is nothing else."""
    known = ~np.isnan(values)
    return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0)


# One sensor.

KNOWN_AFTER = 3  # changes, from which on the least of them is taken for a sensor's resolution
RESOLUTIONS = 10  # a reading should have moved once the model's has, by this many resolutions
TOLERANCES = 4  # or, while that is unknown, by this many tolerances
SHARE_OF_SIZE = 0.1  # or, without a tolerance, by this share of its size
AT_REST = 1e-3  # inputs are at rest if a span adds less than this share to how far they have moved
NO_MOVE = 1e-7  # or less than this share of their sizes


@dataclass
class Prediction:
    """The model, run on without any correction since a reading began to stand still."""

    x: Array
    d: Array
    first_u: Array
    recent_u: Array  # as of the last whole span
    first_y: float | None = None
    age: int = 0


@dataclass
class Sensor:
    """Notices when one measurement is missing, or frozen."""

    index: int
    last: float = np.nan  # its last reading
    gap: int = 0  # samples since then
    last_gap: int = 0  # a slow sensor has such a gap before each reading
    still: int = 0  # samples since the reading changed
    changes: int = 0
    resolution: float = np.inf  # the least change so far
    coarse: bool = False  # it has repeated a reading, which a fast limit cycle does not
    noise: float = 0  # the deviation that was stated, or half a coarse resolution if that is more
    prediction: Prediction | None = None
    frozen: bool = False

    def is_missing(self, span: int) -> bool:
        return self.gap >= max(span, 2 * self.last_gap)

    def record(self, model: Model, scales: AlertScales, seen: Observation) -> None:
        """Take in one sample."""
        reading = seen.y[self.index]
        self.still += 1
        if np.isnan(reading):
            self.gap += 1
        else:
            if reading != self.last:
                self._note_change(abs(reading - self.last))
            elif self.changes >= KNOWN_AFTER:
                self.coarse = True
            self.last, self.last_gap, self.gap = reading, self.gap, 0

        half_step = self.resolution / 2 if self.coarse else 0
        self.noise = max(seen.noise[self.index], half_step)
        if self.still >= REVIEW_EVERY and not self.frozen:
            moved = self._predicted_move(model, scales, seen)
            if self.gap == 0 and self.still >= scales.span:
                self.frozen = moved > self._least_move(scales)

    def _note_change(self, change: float) -> None:
        self.still, self.prediction, self.frozen = 0, None, False
        if not np.isnan(change):  # as it is at the first reading
            self.changes += 1
            self.resolution = min(self.resolution, change)

    def _predicted_move(self, model: Model, scales: AlertScales, seen: Observation) -> float:
        """How far the model says that the reading has moved. This takes the prediction one on.

        An error in its first estimate would add up for ever, so while the inputs are at rest the
        prediction starts anew.
        """
        ahead = self.prediction
        if ahead is None:
            self.prediction = Prediction(seen.x_hat, seen.d_hat, seen.u, seen.u)
            return 0.0

        d = join(ahead.d, seen.p)
        y = model.output(ahead.x, seen.u, d)[self.index]
        ahead.x = model.step(ahead.x, seen.u, d)
        if seen.decision is not None:  # d moves as the estimator foresees, under ramp= or periods=
            now, then = held(seen.decision.sample.d, 2)[:, : model.nd]
            ahead.d = ahead.d + then - now
        if ahead.first_y is None:
            ahead.first_y = y

        ahead.age += 1
        if ahead.age % scales.span == 0:
            u_scale = scales.ranges.scale[model.nx : model.nx + model.nu]
            lately = np.max(np.abs(seen.u - ahead.recent_u) / u_scale)
            in_all = np.max(np.abs(seen.u - ahead.first_u) / u_scale)
            ahead.recent_u = seen.u
            if lately < max(AT_REST * in_all, NO_MOVE) or not np.isfinite(y):
                self.prediction = None
        return abs(y - ahead.first_y)

    def _least_move(self, scales: AlertScales) -> float:
        """The least move that this sensor would surely show."""
        y_scale = scales.y_scale[self.index]
        if self.changes >= KNOWN_AFTER:
            return max(RESOLUTIONS * self.resolution, self.noise, NO_ERROR * y_scale)
        tolerance = np.min(scales.tolerance / scales.r_per_y[:, self.index], initial=np.inf)
        least = TOLERANCES * tolerance if tolerance < np.inf else SHARE_OF_SIZE * y_scale
        return max(least, RESOLUTIONS * self.noise)
