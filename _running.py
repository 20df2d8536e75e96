"""What a running loop remembers and watches. It decides nothing about u.

In order: one sample's data and its status; what is kept for the next sample; the screening of
readings; the alerts.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from _checks import as_sizes
from _numerics import Array, Failure, Mask, Ranges, held, join
from _solvers import Attained, Trajectory
from plants import Model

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

INWARD = 0.4  # the share of its size by which an input is moved, if it may have no effect


class Start(NamedTuple):
    """Where a controller began. Sizes and default weights are taken there."""

    x: Array
    u: Array
    d: Array


class Guesses(NamedTuple):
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

    start: Array  # (x, u) when the controller was built
    r_sp: Array | None = None  # with a row for each of the `targets`
    targets: list[Attained] = field(default_factory=list)
    P: Array | None = None  # the solution of the Riccati equation
    sampled: SampledLevel | None = None
    plan: Trajectory | None = None  # what is left of it

    def for_a_new_design(self) -> WarmStarts:
        """Only the targets still serve. They keep the loop on its branch of steady states."""
        return WarmStarts(self.start, self.r_sp, self.targets)

    def guesses(self, sample: Sample, stages: int, ranges: Ranges) -> list[Guesses]:
        """Where to seek the target of each stage."""
        present = ranges.clip(join(sample.x, sample.u_prev))
        if not self.targets:  # u may have no effect at present, as with a closed valve
            step = INWARD * ranges.size * ranges.inward(present)
            step[: sample.x.size] = 0
            points = [present, ranges.clip(present + step)]
            return [Guesses(points, points)] * stages
        return [self._from_the_last(stage, sample.r_sp[stage], present) for stage in range(stages)]

    def _from_the_last(self, stage: int, r_sp: Array, present: Array) -> Guesses:
        assert self.r_sp is not None
        same_time = min(stage + 1, len(self.targets) - 1)  # the horizon has moved on by one
        previous = self.targets[same_time]
        if previous.feasible:
            points = [previous.z, self.start, present]
            return Guesses(points, points)

        # An unreachable target may sit where two branches of steady states meet. A search from
        # the start finds the branch on which the plant was run.
        if np.array_equal(r_sp, self.r_sp[same_time]):
            return Guesses([self.start], if_unreachable=[previous.z])
        return Guesses([self.start], if_unreachable=[self.start, previous.z])


@dataclass
class Memory:
    """All that a controller keeps from one sample to the next, but for its estimator."""

    u_prev: Array
    p: Array  # the last that was given
    warm: WarmStarts
    r_sp: Array | None = None  # of the sample under way; None in manual operation
    has_moved: bool = False  # the design is vetted before its first move

    def end_sample(self, u: Array, p: Array) -> None:
        """Take in the input that was applied, and move the plan on. Manual operation ends it."""
        plan = self.warm.plan
        if plan is None or len(plan.u) == 1 or self.r_sp is None:
            self.warm.plan = None
        else:
            self.warm.plan = Trajectory(plan.z[1:], plan.u[1:], plan.K[1:])
        self.u_prev, self.p, self.r_sp = u, p, None


# Screening and alerts ============================================================================


class Screened(NamedTuple):
    gate: Gate
    lost: bool  # two readings in a row are absurd, so it is the estimate that is


class Gate(NamedTuple):
    """Tells a lone wild reading from a real step, by holding back the first of either."""

    wild: Array
    size: Array  # of y at the start
    usual: Array  # the recent RMS of the innovations
    last: Array  # the last readings
    skipped: Mask  # those of them that were held back
    lone: Mask  # those held back before, which the last readings did not bear out

    @classmethod
    def opened(cls, wild: Any, size: Array) -> Gate:
        wild = as_sizes("wild", np.inf if wild is None else wild, size.size, allow=np.inf)
        usual = np.where(wild < np.inf, wild / 3, 0)
        return cls(wild, size, usual, np.nan * size, size < 0, size < 0)

    def screen(self, y: Array, predicted: Array) -> Screened:
        miss, limit = np.abs(y - predicted), self.wild + 5 * self.usual
        absurd = miss > 1e4 * (self.size + np.minimum(np.abs(y), np.abs(predicted)))
        # If a reading is close to the last one, it is the prediction that is wrong.
        far, close = absurd | (miss > limit), np.abs(y - self.last) < limit / 2
        skipped = (absurd | far & ~close) & ~self.skipped
        lone = self.skipped & ~far & (~close | np.isinf(limit))
        usual = np.hypot(0.95 * self.usual, 0.3 * miss)  # about the last ten samples count
        usual = np.where(np.isfinite(miss) & ~absurd & ~skipped, usual, self.usual)
        gate = Gate(self.wild, self.size, usual, y.copy(), skipped, lone)
        return Screened(gate, bool((absurd & self.skipped).any()))

    def alerts(self, model: Model) -> list[str]:
        text = "a wild reading was skipped. If that recurs, check the sensor"
        return [f"{name}: {text}" for name in _named(model.names["y"], self.lone)]


class Watch:
    """Alerts, from what a real controller can see. Each rule looks back over one or four spans.

    An error counts only beyond how far its setpoint has moved meanwhile, and beyond a ten
    thousandth of the reference's size. Once a rule has found one, its alert stands until the error
    has halved, so that noise does not make it flicker.
    """

    def __init__(
        self, model: Model, horizon: int, r_size: Array, tolerance: Array, before: Watch | None
    ) -> None:
        self.model, self.r_size, self.tolerance = model, r_size, tolerance
        self.span = max(15, horizon // 2)
        # For how many samples in a row. These outlast a change of tuning, which the rest judges.
        self.missing: Any = before.missing if before else np.zeros(model.ny, dtype=int)
        self.pinned: Any = before.pinned if before else np.zeros(model.nd, dtype=int)
        self.history: deque[Array] = deque(maxlen=16 * self.span)  # of (r - r_sp, r_sp, u, p)
        self.count = 0
        self.standing: dict[str, tuple[str, float]] = {}  # by variable: an alert, and its error
        self.off = False

    def record(
        self, u: Array, y: Array, d: Array, p: Array, r_sp: Array | None, bounds: Any
    ) -> None:
        """Take in one sample. `r_sp` is None in manual operation, and `bounds` are those of u."""
        low, high = self.model.d_bounds
        on_bound = (low < high) & (np.minimum(d - low, high - d) <= 1e-9 * np.abs(d))
        self.missing, self.pinned = (self.missing + 1) * np.isnan(y), (self.pinned + 1) * on_bound
        if r_sp is None:
            self.history.clear()
            self.standing, self.off = {}, False
        elif np.isfinite(error := self.model.reference(u, y) - r_sp).all():
            self.history.append(join(error, r_sp, u, p))
            self.count += 1
            if self.count % 5 == 0 and len(self.history) >= self.span:  # the rules are slow ones
                self._review(bounds[1] - bounds[0])

    def alerts(self) -> list[str]:
        names = self.model.names
        return [
            *(
                f"{name}: the measurement has long been missing. Check the sensor"
                for name in _named(names["y"], self.missing >= self.span)
            ),
            *(
                f"{name}: the disturbance is stuck on its bound, which leaves offset. Widen "
                "d_bounds, or correct the model"
                for name in _named(names["d"], (self.pinned >= self.span) & self.off)
            ),
            *(f"{name}: {alert}" for name, (alert, _) in self.standing.items()),
        ]

    def _review(self, u_range: Array) -> None:
        nr, span, standing = self.model.nr, self.span, {}
        error, r_sp, u, p = np.split(np.array(self.history), np.cumsum([nr, nr, len(u_range)]), 1)
        floor = 1e-4 * np.maximum(self.r_size, np.abs(r_sp[-1]))
        floor = np.where(np.isfinite(self.tolerance), 0.1 * self.tolerance, floor)
        recent = error[-span:]
        self.off = not nr or bool(np.any(np.abs(recent.mean(0)) > floor + 2 * recent.std(0)))
        for i, name in enumerate(self.model.names["r"]):
            size, found = _rms(recent[:, i]), ""
            for n in (4 * span, 16 * span):  # the longer look is for slow oscillations
                if len(error) >= n and size > floor[i] + np.ptp(r_sp[-n:, i]):
                    found = found or _diagnose(error[-n:, i], self.tolerance[i], _still(p[-n:]))
            if found:
                standing[name] = found, size
            elif name in self.standing and size > self.standing[name][1] / 2:
                standing[name] = self.standing[name]
        if len(u) >= 4 * span and _still(join(r_sp, p)[-4 * span :]):
            swings = np.ptp(u[-4 * span :].reshape(4, span, -1), axis=1).min(axis=0)
            for name in _named(self.model.names["u"], (swings > 0.8 * u_range) & (u_range > 0)):
                standing[name] = _SWINGS, np.inf
        self.standing = standing


_DETUNE = "Detune (raise R or S, lower Qd)"
_SWINGS = f"the loop does not settle: this input swings between its bounds. {_DETUNE}"


def _diagnose(error: Array, tolerance: float, undisturbed: bool) -> str:
    """What is wrong with one reference's error, judged by its four quarters; or nothing."""
    quarters = error.reshape(4, -1)
    size, mean = _rms(quarters), quarters.mean(axis=1)
    lasting = np.mean(quarters[:, 1:] * quarters[:, :-1], axis=1)  # white noise adds nothing
    begun = abs(lasting[1]) > 0.7 * size[1] ** 2  # or it is only noise, followed by a step
    tolerated = size[-1] < tolerance < np.inf
    if begun and not tolerated and np.all(size[1:] > 1.3 * size[:-1]) and size[-1] > 3 * size[0]:
        return (
            "the error grows. Check the sign of the model's gain, and whether the inputs are "
            f"strong enough. {_DETUNE}, unless the plant itself is unstable"
        )
    if np.all(lasting > tolerance**2) and size[-1] > 0.5 * size.max():
        return "it stays outside its tolerance. Check the limits, the model and the tuning"
    level = size[-1] > 0.98 * size.max() and size.min() > 0.3 * size.max()
    if level and np.all(mean * np.sign(mean[-1]) > 2 * quarters.std(axis=1)):
        return (
            "the loop does not settle: an offset stays. Check the limits and the disturbance "
            "model, or, if a disturbance drifts, give the estimator ramp=True"
        )
    if undisturbed and _rms(quarters[2:].ravel()) > 0.9 * _rms(quarters[:2].ravel()):
        if _repeats(error):
            return (
                f"the loop does not settle: the error oscillates. {_DETUNE}, or, if a disturbance "
                "does, give the estimator periods="
            )
    return ""


def _repeats(signal: Array) -> bool:
    """Whether it matches itself closely at a lag after one at which it opposes itself."""
    e, n = signal - signal.mean(), len(signal)
    energy, lags = np.cumsum(e**2), np.arange(1, 2 * n // 5)
    overlap = np.sqrt(energy[n - 1 - lags] * (energy[-1] - energy[lags - 1]))
    match = np.correlate(e, e, "full")[n - 1 + lags] / overlap
    return bool(np.any((match > 0.9) & (np.minimum.accumulate(match) < -0.3)))


def _rms(values: Array) -> Any:
    return np.sqrt(np.mean(values**2, axis=-1))


def _still(rows: Array) -> bool:
    return bool(np.all(rows == rows[0]))


def _named(names: list[str], which: Mask) -> list[str]:
    return [name for name, chosen in zip(names, which, strict=True) if chosen]
