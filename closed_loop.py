"""Run a controller on a plant, and keep the record as arrays, as CSV and as a plot.

Sample k goes as in Section 2:

    u(k) = control(r_sp(k)),    y(k) = h_P(x(k), u(k), w(k)),    x(k+1) = f_P(x(k), u(k), w(k))

and then the estimator takes in (u(k), y(k)).

In order: the loop, its record, the signals that drive it, what it tells the user, the summary that
a run prints, and the plot.
"""

from __future__ import annotations

import csv
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _checks import MOST_STEPS, as_count, as_floats, as_instance, as_positives, as_vector, warn
from _numerics import Array, Mask, Result, join
from ofmpc import Design, Move, OffsetFreeMPC, describe
from plants import Model, Plant, measured_reference, needs_more_substeps, plant_functions

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Run", "simulate"]

Signal = ArrayLike | Callable[[int], ArrayLike]


# The loop ----------------------------------------------------------------------------------------


def simulate(
    plant: Plant,
    controller: OffsetFreeMPC,
    *,
    x0: ArrayLike,
    steps: int,
    setpoint: Signal = (),
    disturbance: Signal | None = None,
    measured: Signal | None = None,
    preview: bool = False,
    noise: ArrayLike = 0,
    seed: int = 0,
) -> Run:
    """Close the loop for `steps` samples from the plant's state `x0`.

    The controller goes on from where it stands, and is left where the run ends. `disturbance` is
    the plant's w (empty by default), and `measured` the model's p. Each signal is a constant, an
    array with one row for each sample, or a function of k.

    With `preview`, the controller sees the coming rows of `setpoint` and `measured`. A function is
    asked beyond the run's end, and an array may have more than `steps` rows; its last is held.

    `noise` is the standard deviation, for all sensors or for each, of Gaussian noise that is added
    to the plant's y. The same `seed` gives the same noise.

    One warning counts flags and alerts. If the plant blows up, the run ends there, and warns.
    """
    as_instance("plant", plant, Plant)
    description = describe(controller)
    design = description.design
    model = controller.model

    x = as_vector("x0", x0)
    u = description.u_prev
    steps = as_count("steps", steps, 1, MOST_STEPS)
    ahead = _samples_ahead(preview, design.N)
    r_sp = _as_signal("setpoint", setpoint, steps, model.nr, ahead)
    w = _as_signal("disturbance", () if disturbance is None else disturbance, steps, None)
    p = _as_measured(measured, model, steps, ahead)
    v = _sensor_noise(noise, seed, steps, model.ny)
    _compare_sample_times(model, plant)
    f_P, h_P = plant_functions(plant, x.size, model.ny)

    samples: list[_Sample] = []
    with np.errstate(all="ignore"), _progress(steps) as show_progress:
        # These two calls show a result of the wrong shape before the controller has moved.
        with _missing_disturbance_named(disturbance):
            f_P(x, u, w[0])
            h_P(x, u, w[0])

        for k in range(steps):
            if not np.isfinite(x).all():
                break
            in_view = slice(k, k + 1 + ahead)
            stopwatch = _Stopwatch()

            y = None
            if design.current_measurement:  # y(k) is read first, as it does not depend on u(k)
                y_clean = h_P(x, u, w[k])
                y = y_clean + v[k]
                if np.isinf(y).any():  # NaN is only a missing reading, so the run goes on
                    break

            with stopwatch:
                move = controller.control(r_sp[in_view], y=y, p=p[in_view])
            u = move.u

            if y is None:  # the paper's order: y(k) is read once u(k) is applied
                y_clean = h_P(x, u, w[k])
                y = y_clean + v[k]
                if np.isinf(y).any():
                    break

            with stopwatch:
                controller.observe(u, y)

            samples.append(_Sample.of(model, move, x, y, y_clean, stopwatch.seconds))
            show_progress(k + 1)
            x = f_P(x, u, w[k])

        run = _as_run(samples, design, r_sp=r_sp, w=w, p=p, nx=x.size, dt=plant.dt or model.dt)

    _warn_of_trouble(run, steps, plant)
    return run


# The record --------------------------------------------------------------------------------------

CSV_COLUMNS = ["r_sp", "r", "y", "u", "x", "x_hat", "d_hat", "p", "ok", "status"]
CSV_EXTRAS = ["w", "r_clean", "y_clean", "cost", "stage_cost", "seconds", "alerts"]


@dataclass(frozen=True, repr=False)
class Run(Result):
    """The record of a closed loop: one row of each array for each sample.

    `y` is what the sensors read, and r = g(u, y); `y_clean` and `r_clean` are the same before
    `simulate` adds its `noise`. `x` is the plant's state, `w` its disturbance, and `p` what the
    controller was told of that. `cost` is the regulator's V_N and `stage_cost` its first term; both
    are NaN after a fallback. `seconds` is the time spent in `control` and `observe`. `dt` is the
    sample time, if the plant or the model knows it. `r_sp` is the setpoint; `u`, `x_hat`, `d_hat`,
    `status` and `alerts` are those of each `Move`; and `names` are the model's.

    `print(run)` sums it up in a few lines.
    """

    r_sp: Array
    r: Array
    y: Array
    u: Array
    x: Array
    x_hat: Array
    d_hat: Array
    p: Array
    w: Array
    cost: Array
    stage_cost: Array
    status: tuple[str, ...]
    names: dict[str, list[str]]
    alerts: tuple[tuple[str, ...], ...] = ()
    r_clean: Array = field(default_factory=partial(np.empty, 0))
    y_clean: Array = field(default_factory=partial(np.empty, 0))
    seconds: Array = field(default_factory=partial(np.empty, 0))
    dt: float | None = None
    _limits: _Limits = field(default_factory=lambda: _Limits())

    def __repr__(self) -> str:
        return _summary(self)

    @property
    def ok(self) -> NDArray[np.bool_]:
        """For each sample, whether every problem was solved as posed."""
        return np.array([status == "ok" for status in self.status], dtype=bool)

    def to_csv(self, path: str | os.PathLike[str], *, extra: Sequence[str] = ()) -> None:
        """Write to `path` a header, and a line for each sample with every digit of each number.

        `extra` appends any of w, r_clean, y_clean, cost, stage_cost, seconds and alerts.
        """
        columns: dict[str, Sequence[object]] = {"k": range(len(self.u))}
        for name in CSV_COLUMNS + _as_choice("extra", extra, CSV_EXTRAS):
            columns |= _csv_columns(self, name)

        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(columns.keys())
            writer.writerows(zip(*columns.values(), strict=True))

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, panels: Sequence[str] | None = None
    ) -> Figure:
        """Draw the run with its limits. Flagged samples are shaded, and alerts marked at the top.

        `panels` lists the names of variables, or whole groups: "r", "y", "u", "x" and "d". By
        default all are drawn, but of more than eight y, x or d only five, evenly spaced.

        With a `path`, the figure is saved there. Without, `matplotlib.pyplot.show()` shows it.
        """
        from matplotlib import pyplot
        from matplotlib.figure import Figure

        shown = _default_panels(self) if panels is None else _requested_panels(self, panels)

        # pyplot keeps a figure until it is closed, so it gets only one that is to be shown.
        new_figure = pyplot.figure if path is None else Figure
        figure = new_figure(figsize=_figure_size(shown))
        _draw_run(figure, self, shown)
        if path is not None:
            figure.savefig(path, dpi=120)
        return figure


def _csv_columns(run: Run, name: str) -> dict[str, Sequence[object]]:
    """The columns for one attribute of the run, by heading: "x" gives x1, x2 and so on."""
    if name == "ok":
        return {name: run.ok.astype(int).tolist()}
    if name == "status":
        return {name: run.status}
    if name == "alerts":
        return {name: [_as_text("; ".join(alerts)) for alerts in run.alerts]}

    array = getattr(run, name)
    if array.ndim == 1:
        return {name: array.tolist()}
    return {f"{name}{i}": column.tolist() for i, column in enumerate(array.T, start=1)}


def _as_text(cell: str) -> str:
    """An alert begins with the user's name for a variable. A spreadsheet must not run that."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _as_choice(name: str, value: Any, allowed: list[str]) -> list[str]:
    """The user's choice among the `allowed` names, which may be one name or several."""
    several = np.iterable(value) and not isinstance(value, str)
    chosen = list(value) if several else [value]
    if not all(isinstance(item, str) and item in allowed for item in chosen):
        raise ValueError(f"{name} must list any of {', '.join(allowed)}; got {value!r}.")
    return chosen


class _Sample(NamedTuple):
    """One row of a `Run`, without the signals that were known in advance."""

    r: Array
    r_clean: Array
    y: Array
    y_clean: Array
    u: Array
    x: Array
    x_hat: Array
    d_hat: Array
    cost: float
    stage_cost: float
    status: str
    alerts: tuple[str, ...]
    seconds: float

    @classmethod
    def of(
        cls, model: Model, move: Move, x: Array, y: Array, y_clean: Array, seconds: float
    ) -> _Sample:
        """The move itself is not kept, since its whole plan would fill the memory in a long run."""
        return cls(
            r=measured_reference(model, move.u, y, move.x_hat, move.target.d),
            r_clean=measured_reference(model, move.u, y_clean, move.x_hat, move.target.d),
            y=y,
            y_clean=y_clean,
            u=move.u,
            x=x,
            x_hat=move.x_hat,
            d_hat=move.d_hat,
            cost=move.plan.cost,
            stage_cost=move.plan.stage_cost,
            status=move.status,
            alerts=move.alerts,
            seconds=seconds,
        )


def _as_run(
    samples: list[_Sample],
    design: Design,
    *,
    r_sp: Array,
    w: Array,
    p: Array,
    nx: int,
    dt: float | None,
) -> Run:
    """Stack the samples, and cut the signals to the same length. `nx` is the plant's."""
    model = design.model
    count = len(samples)

    def stack(rows: list[Array], width: int) -> Array:
        """The width is stated because a run may end before its first sample."""
        return np.array(rows, dtype=float).reshape(count, width)

    u = stack([sample.u for sample in samples], model.nu)
    y = stack([sample.y for sample in samples], model.ny)
    y_clean = stack([sample.y_clean for sample in samples], model.ny)
    return Run(
        r_sp=r_sp[:count],
        r=stack([sample.r for sample in samples], model.nr),
        y=y,
        u=u,
        x=stack([sample.x for sample in samples], nx),
        x_hat=stack([sample.x_hat for sample in samples], model.nx),
        d_hat=stack([sample.d_hat for sample in samples], model.nd),
        p=p[:count],
        w=w[:count],
        cost=np.array([sample.cost for sample in samples], dtype=float),
        stage_cost=np.array([sample.stage_cost for sample in samples], dtype=float),
        status=tuple(sample.status for sample in samples),
        names={group: list(names) for group, names in model.names.items()},
        alerts=tuple(sample.alerts for sample in samples),
        r_clean=stack([sample.r_clean for sample in samples], model.nr),
        y_clean=y_clean,
        seconds=np.array([sample.seconds for sample in samples], dtype=float),
        dt=dt,
        _limits=_find_limits(design, u, y, y_clean, p[:count]),
    )


class _Stopwatch:
    """Adds up the time that is spent inside its `with` blocks."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def __enter__(self) -> None:
        self.started = time.perf_counter()

    def __exit__(self, *exception: object) -> None:
        self.seconds += time.perf_counter() - self.started


# The signals -------------------------------------------------------------------------------------

# A longer vector of unknown width is far more likely a series of the wrong length than a constant.
LONGEST_CONSTANT = 20


def _as_signal(name: str, signal: Signal, steps: int, width: int | None, ahead: int = 0) -> Array:
    """A constant, a series or a function of k, as an array with one row for each sample.

    With a `width` of None, any will do. To look `ahead`, there may be more than `steps` rows.
    """
    if callable(signal):
        return _tabulate(name, signal, steps, width, ahead)

    array = as_floats(name, signal)
    if _is_series(array, steps, width, ahead):
        return np.array([as_vector(f"{name}[{k}]", row, width) for k, row in enumerate(array)])
    if _is_constant(array, width):
        return np.tile(as_vector(name, array), (steps, 1))

    length = f"at most {LONGEST_CONSTANT}" if width is None else width
    got = f"shape {array.shape}" if array.size else "none"
    raise ValueError(
        f"{name} must be a constant of length {length}, an array with {steps} rows or a "
        f"function of k; got {got}."
    )


def _tabulate(
    name: str, function: Callable[[int], ArrayLike], steps: int, width: int | None, ahead: int
) -> Array:
    """A function of k at each sample, and at up to `ahead` samples beyond the run."""
    first = as_vector(f"{name}(0)", function(0), width)
    rows = [first]
    for k in range(1, steps):
        rows.append(as_vector(f"{name}({k})", function(k), first.size))

    with suppress(LookupError, ValueError):  # the function need not be defined beyond the run
        for k in range(steps, steps + ahead):
            rows.append(as_vector(name, function(k), first.size))
    return np.array(rows)


def _is_series(array: Array, steps: int, width: int | None, ahead: int) -> bool:
    """Whether the array has a row for each sample. A row of width 1 may be a plain number."""
    if array.ndim not in (1, 2):
        return False
    if width not in (None, 1) and array.shape[1:] != (width,):
        return False
    return len(array) >= steps if ahead else len(array) == steps


def _is_constant(array: Array, width: int | None) -> bool:
    if array.squeeze().ndim > 1:
        return False
    return array.size <= LONGEST_CONSTANT if width is None else array.size == width


def _as_measured(measured: Signal | None, model: Model, steps: int, ahead: int) -> Array:
    """The signal p, which is required if the model has measured disturbances and refused if not."""
    given = measured is not None
    needed = model.p0.size > 0
    if given != needed:
        raise ValueError(
            "measured must be given exactly when the model has p0=; got "
            f"{'one' if given else 'none'} for a model with p0 = {model.p0}."
        )
    return _as_signal("measured", () if measured is None else measured, steps, model.p0.size, ahead)


def _samples_ahead(preview: bool, horizon: int) -> int:
    """How many of the coming rows of r_sp and p the controller is shown."""
    if not isinstance(preview, bool | np.bool_):
        raise TypeError(f"preview must be True or False; got {preview!r}.")
    return horizon if preview else 0


def _sensor_noise(noise: ArrayLike, seed: int, steps: int, ny: int) -> Array:
    rng = np.random.default_rng(as_count("seed", seed, 0))
    deviation = as_positives("noise", noise, ny, zero=True)
    return deviation * rng.normal(size=(steps, ny))


# What the user is told ---------------------------------------------------------------------------

SAME_SAMPLE_TIME = 1e-9  # a smaller relative difference is rounding, as between 0.3 / 3 and 0.1
PROGRESS_DELAY = 2  # seconds; nobody waits for a shorter run, so it stays silent
PROGRESS_INTERVAL = 0.2  # seconds; a line that changed faster could not be read


def _compare_sample_times(model: Model, plant: Plant) -> None:
    if model.dt and plant.dt and abs(model.dt / plant.dt - 1) > SAME_SAMPLE_TIME:
        warn(f"The model has dt = {model.dt} and the plant dt = {plant.dt}. Give both the same.")


@contextmanager
def _missing_disturbance_named(disturbance: Signal | None) -> Iterator[None]:
    """A plant that reads its w, when none was given, would raise a bare IndexError."""
    try:
        yield
    except IndexError as error:
        if disturbance is not None:
            raise
        raise ValueError(
            f"The plant's equations raise {error!r}. If they read w, give it as disturbance=; got "
            "none. If not, check the length of x0."
        ) from error


@contextmanager
def _progress(steps: int) -> Iterator[Callable[[int], None]]:
    """On a terminal, count the samples of a long run in one line, and erase it at the end."""
    on_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    due = time.monotonic() + PROGRESS_DELAY
    line = ""

    def show(done: int) -> None:
        nonlocal due, line
        if on_terminal and time.monotonic() > due:
            due = time.monotonic() + PROGRESS_INTERVAL
            line = f"simulate: {done} of {steps} samples"
            print(line, end="\r", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if line:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)


FIRST_SAMPLES = 5  # by then an unstable integration has shown itself, and has not yet overflowed


def _warn_of_trouble(run: Run, steps: int, plant: Plant) -> None:
    """One warning for the whole run: an early end, flags, alerts, and whether the plant is why."""
    count = len(run.status)
    flags = Counter(status for status in run.status if status != "ok")
    alerts = Counter(alert for of_sample in run.alerts for alert in of_sample)
    how_many_flagged = f"{flags.total()} of {count} samples are flagged"

    sentences = []
    if count < steps:
        sentences.append(f"The plant is not finite at k = {count}, so the run ends there.")
    if flags:
        sentences.append(
            f'{how_many_flagged}, most often with "{_most_common(flags)}". See run.status.'
        )
    if alerts:
        opening = "Also," if flags else f"{how_many_flagged}, but"
        sentences.append(
            f"{opening} {has_alerts(run).sum()} have alerts, most often "
            f'"{_most_common(alerts)}". See run.alerts.'
        )
    if not sentences:
        return

    first = slice(FIRST_SAMPLES)
    with np.errstate(all="ignore"):
        if needs_more_substeps(plant, run.x[first], run.u[first], run.w[first]):
            sentences.append("The plant's own RK4 steps are too long: give it more substeps.")
    warn(" ".join(sentences))


def _most_common(counts: Counter[str]) -> str:
    return max(counts, key=lambda text: counts[text])


def has_alerts(run: Run) -> Mask:
    """For each sample, whether it has any alert."""
    return np.array([bool(alerts) for alerts in run.alerts], dtype=bool)


# The summary -------------------------------------------------------------------------------------

SETTLED = 0.02  # without a tolerance, a reference has settled within this share of its worst error
ON_BOUND = 1e-6  # an input this near a bound, as a share of its range, is on it
MOST_KINDS = 6  # of flags, and of alerts, that are listed


def _summary(run: Run) -> str:
    """What an engineer asks first. References and soft limits are judged before the noise."""
    if not run.status:
        return "A run of 0 samples."
    lines = [f"A run of {len(run.status)} samples."]

    r = run.r_clean if run.r_clean.shape == run.r.shape else run.r
    tolerances = np.broadcast_to(run._limits.tolerance, r.shape[1])
    for i, name in enumerate(run.names["r"]):
        lines.append(f"{name}: {_of_reference(r[:, i], run.r_sp[:, i], tolerances[i])}")

    for i, excess in enumerate(run._limits.worst_excess):
        amounts = ", ".join(f"{amount:.3g}" for amount in excess)
        lines.append(f"soft limit {i + 1}: worst excess {amounts}")

    bounds = run._limits.u_bounds
    for i, name in enumerate(run.names["u"]):
        low, high = (bounds.low[0, i], bounds.high[0, i]) if bounds else (-np.inf, np.inf)
        lines.append(f"{name}: {_of_input(run.u[:, i], low, high)}")

    lines += _by_kind("flags", [flag for status in run.status for flag in _flags(status)])
    lines += _by_kind("alerts", [alert for alerts in run.alerts for alert in alerts])
    return "\n".join(lines)


def _of_reference(r: Array, r_sp: Array, tolerance: float) -> str:
    """The worst overshoot, the time to settle after the setpoint's last change, the final error."""
    read = np.flatnonzero(np.isfinite(r))
    if not read.size:
        return "never measured"
    error = r - r_sp
    band = tolerance if tolerance < np.inf else SETTLED * np.abs(error[read]).max()

    overshoots = _overshoots(r[read], r_sp[read], band)
    overshoot = f"overshoot {max(overshoots):.1%}" if overshoots else "no step to overshoot"

    last_change = np.max(np.flatnonzero(np.diff(r_sp)) + 1, initial=0)
    inside_from = np.max(np.flatnonzero(np.abs(error) > band) + 1, initial=last_change)
    settling = f"settles within +-{band:.3g} in {inside_from - last_change} samples"
    if inside_from > read[-1]:
        settling = f"does not settle within +-{band:.3g}"
    return f"{overshoot}, {settling}, final error {error[read[-1]]:.3g}"


def _overshoots(r: Array, r_sp: Array, band: float) -> list[float]:
    """For each setpoint that is held, how far r passes it, as a share of the move to it.

    A move begins where the last held setpoint ends, so a ramp is one move. One within the band is
    none. With preview r sets off early, so the move is at least the change in the setpoint.
    """
    stretches = np.split(np.arange(len(r)), np.flatnonzero(np.diff(r_sp)) + 1)
    r_before, r_sp_before = r[0], r[0]
    overshoots = []
    for held in (stretch for stretch in stretches if len(stretch) > 1):
        goal = r_sp[held[0]]
        move = max(abs(goal - r_before), abs(goal - r_sp_before))
        if move > band:
            beyond = np.sign(goal - r_before) * (r[held] - goal)
            overshoots.append(max(0.0, beyond.max()) / move)
        r_before, r_sp_before = r[held[-1]], goal
    return overshoots


def _of_input(u: Array, low: float, high: float) -> str:
    """Its extremes, the RMS of its moves, and how often it is on a bound."""
    moves = np.diff(u)
    rms_move = np.sqrt(moves @ moves / max(moves.size, 1))
    width = high - low if high - low < np.inf else np.ptp(u)
    on_bound = np.minimum(u - low, high - u) <= ON_BOUND * width
    extremes = f"from {u.min():.4g} to {u.max():.4g}"
    return f"{extremes}, RMS move {rms_move:.3g}, on a bound in {on_bound.sum()} samples"


def _flags(status: str) -> list[str]:
    return [] if status == "ok" else status.split("; ")


def _by_kind(heading: str, texts: list[str]) -> list[str]:
    """In how many samples each text stands, most frequent first."""
    kinds = Counter(texts)
    if not kinds:
        return [f"{heading}: none"]
    lines = [f"{heading}:"]
    lines += [f"{count:>6} x {text}" for text, count in kinds.most_common(MOST_KINDS)]
    if len(kinds) > MOST_KINDS:
        lines.append(f"       and {len(kinds) - MOST_KINDS} more kinds")
    return lines


# The plot: which panels --------------------------------------------------------------------------

GROUPS = {
    "r": "references",
    "y": "measurements",
    "u": "inputs",
    "x": "states",
    "d": "disturbances",
}
MOST_PANELS = 8  # a taller column does not fit on a screen
PANELS_OF_A_LARGE_GROUP = 5  # enough to show a profile, as along a distillation column

Panels = dict[str, list[int]]  # for each group that is drawn, the indices of its variables


def _default_panels(run: Run) -> Panels:
    """Every variable, except measurements that repeat another group and most of a large group."""
    groups = [group for group in GROUPS if run.names[group]]

    # The states' panels do not show soft limits, so they replace those of y only if it has none.
    shown_as_r = np.array_equal(run.y, run.r, equal_nan=True)
    shown_as_x = np.array_equal(run.y, run.x) and run._limits.soft_y is None
    if shown_as_r or shown_as_x:
        groups.remove("y")

    shown = {}
    for group in groups:
        count = len(run.names[group])
        if count > MOST_PANELS and group not in ("r", "u"):
            evenly_spaced = np.linspace(0, count - 1, PANELS_OF_A_LARGE_GROUP)
            shown[group] = evenly_spaced.round().astype(int).tolist()
        else:
            shown[group] = list(range(count))
    return shown


def _requested_panels(run: Run, panels: Sequence[str]) -> Panels:
    """The variables that the user lists, by their own name or by their group."""
    groups = [group for group in GROUPS if run.names[group]]
    names = [name for group in groups for name in run.names[group]]
    allowed = list(dict.fromkeys(groups + names))  # a state and its measurement may share a name
    wanted = _as_choice("panels", panels, allowed)
    if not wanted:
        raise ValueError("panels must list at least one group or name; got none.")

    shown = {}
    for group in groups:
        shown[group] = [
            i for i, name in enumerate(run.names[group]) if group in wanted or name in wanted
        ]

    # If r = y, one name selects both, and the same panel would be drawn twice.
    r_is_y = np.array_equal(run.y, run.r, equal_nan=True)
    if "y" not in wanted and r_is_y and shown["y"] == shown["r"]:
        del shown["y"]
    return {group: indices for group, indices in shown.items() if indices}


# The plot: drawing -------------------------------------------------------------------------------

STYLES: dict[str, dict[str, Any]] = {  # matplotlib's options for each label of the legend
    "measured": {"color": "C2", "linewidth": 1},
    "before noise": {"color": "C0", "linestyle": "-."},
    "setpoint": {"color": "k", "linestyle": ":", "drawstyle": "steps-post"},
    "plant": {"color": "C0"},
    "estimate": {"color": "C1", "linestyle": "--"},
    "input": {"color": "C4", "drawstyle": "steps-post"},
    "bound": {"color": "0.5", "linestyle": (0, (8, 2)), "linewidth": 1, "zorder": 1},
    "soft limit": {"color": "C3", "linestyle": (0, (4, 2, 1, 2)), "drawstyle": "steps-post"},
    "flagged": {"facecolor": "C3", "alpha": 0.15},
    "alert": {"facecolor": "C8"},
}
FARTHEST_LIMIT = 4  # in heights of the curves; a view that reached farther would flatten them
LIMIT_PADDING = 0.1  # in heights of the curves; a limit on the panel's very edge would be hidden


def _figure_size(shown: Panels) -> tuple[float, float]:
    """In inches. Even a single column gets the width of two, which the legend needs."""
    columns = max(len(shown), 2)
    rows = max(len(indices) for indices in shown.values())
    return 3.2 * columns, 1.3 + 1.7 * rows


def _draw_run(figure: Figure, run: Run, shown: Panels) -> None:
    """One column of panels for each group, and one legend beneath them all."""
    figure.set_layout_engine("constrained")
    columns = np.ravel(figure.subfigures(1, len(shown), squeeze=False))

    legend: dict[str, Artist] = {}
    for column, (group, indices) in zip(columns, shown.items(), strict=True):
        panels = column.subplots(len(indices), sharex=True, squeeze=False).ravel()
        for axes, i in zip(panels, indices, strict=True):
            legend |= _draw_panel(axes, run, group, i)

        title = GROUPS[group]
        if len(indices) < len(run.names[group]):
            title += f" ({len(indices)} of {len(run.names[group])})"
        panels[0].set_title(title)
        panels[-1].set_xlabel("sample k" if run.dt is None else "time")

    entries_to_a_row = min(len(legend), 2 * max(len(shown), 2))
    figure.legend(
        legend.values(), legend.keys(), loc="outside lower center", ncols=entries_to_a_row
    )


def _draw_panel(axes: Axes, run: Run, group: str, i: int) -> dict[str, Artist]:
    """Draw variable i of a group. Returns what the legend must show, by label."""
    from matplotlib.patches import Patch

    dt = run.dt or 1
    t = dt * np.arange(len(run.u), dtype=float)
    for label, values in _curves(run, group).items():
        axes.plot(t, values[:, i], label=label, **STYLES[label])
    _draw_limits(axes, t, _bands(run, group), i)
    legend: dict[str, Artist] = {str(line.get_label()): line for line in axes.lines}

    flagged = ~run.ok
    if flagged.any():
        _shade(axes, flagged, dt, "flagged", bottom=0, height=1)
        legend["flagged"] = Patch(**STYLES["flagged"])

    alerted = has_alerts(run)
    if alerted.any():
        _shade(axes, alerted, dt, "alert", bottom=0.96, height=0.04)
        legend["alert"] = Patch(**STYLES["alert"])

    name = run.names[group][i]
    axes.set_ylabel(name, parse_math=_is_mathtext(name))
    axes.ticklabel_format(useOffset=False)
    return legend


def _curves(run: Run, group: str) -> dict[str, Array]:
    """The arrays that the panels of a group show, by label."""
    if group == "u":
        return {"input": run.u}
    if group == "d":
        return {"estimate": run.d_hat}
    if group == "x":
        if run.x.shape != run.x_hat.shape:  # the plant's states are not those of the model
            return {"estimate": run.x_hat}
        return {"plant": run.x, "estimate": run.x_hat}

    curves = {"measured": run.r if group == "r" else run.y}
    clean = run.r_clean if group == "r" else run.y_clean
    recorded = clean.ndim == 2  # a Run that was built by hand may lack it
    if recorded and not np.array_equal(run.y, run.y_clean, equal_nan=True):
        curves["before noise"] = clean
    if group == "r":
        curves["setpoint"] = run.r_sp
    return curves


def _bands(run: Run, group: str) -> dict[str, _Band | None]:
    """The limits that the panels of a group show, by label."""
    if group == "u":
        return {"bound": run._limits.u_bounds, "soft limit": run._limits.soft_u}
    if group == "y" or (group == "r" and np.array_equal(run.y, run.r, equal_nan=True)):
        return {"soft limit": run._limits.soft_y}
    return {}


def _draw_limits(axes: Axes, t: Array, bands: dict[str, _Band | None], i: int) -> None:
    """Draw the limits of variable i, and widen the view to those that lie near its curves."""
    bottom, top = axes.get_ylim()
    reach = FARTHEST_LIMIT * (top - bottom)
    padding = LIMIT_PADDING * (top - bottom)

    in_view = [bottom, top]
    for label, band in bands.items():
        if band is None:
            continue
        for limit in (band.low[:, i], band.high[:, i]):
            if np.isfinite(limit).any():
                axes.plot(t, limit, label=label, **STYLES[label])
                nearby = limit[(bottom - reach < limit) & (limit < top + reach)]
                in_view.extend(nearby - padding)
                in_view.extend(nearby + padding)
    axes.set_ylim(min(in_view), max(in_view))


def _shade(
    axes: Axes, marked: Mask, dt: float, label: str, *, bottom: float, height: float
) -> None:
    """Shade each stretch of marked samples. `bottom` and `height` are shares of the panel."""
    change = np.diff(marked.astype(int), prepend=0, append=0)
    starts = np.flatnonzero(change > 0)
    lengths = np.flatnonzero(change < 0) - starts

    left_edges = dt * (starts - 0.5)  # so that each sample lies in the middle of its own bar
    bars = list(zip(left_edges, dt * lengths, strict=True))
    transform = axes.get_xaxis_transform()
    axes.broken_barh(bars, (bottom, height), transform=transform, zorder=0, **STYLES[label])


def _is_mathtext(name: str) -> bool:
    """Whether matplotlib can parse a name as mathematics. Two dollar signs may be just that."""
    from matplotlib.mathtext import MathTextParser

    if "$" not in name:
        return False

    # matplotlib 3.7 accepts a bare % between dollar signs, and then drops some of the text.
    between_dollars = name.replace(r"\%", "").split("$")[1::2]
    if any("%" in part for part in between_dollars):
        return False

    try:
        MathTextParser("path").parse(name)
    except ValueError:
        return False
    return True


# Where the limits lie ----------------------------------------------------------------------------

SMALLEST_SIZE = 1e-3  # a variable may be zero but for rounding, which says nothing of its size
START_OUTSIDE = 0.1  # of a variable's size; the two starts then differ even if it never moved
DIFFERENCE_STEP = 1e-4  # of a variable's size; far above rounding, and finer than a plot shows
ROOT_TOLERANCE = 0.1  # of the difference step; a Newton step this short cannot be seen in a plot
NEWTON_STEPS = 60  # on a quadratic, each step halves the distance, so this covers any fair start


class _Band(NamedTuple):
    """Limits of shape (samples, variables). An entry that is not finite is no limit."""

    low: Array
    high: Array


class _Limits(NamedTuple):
    """For a run's plot and summary. They are numbers and not functions, so it can be pickled."""

    u_bounds: _Band | None = None
    soft_u: _Band | None = None
    soft_y: _Band | None = None
    worst_excess: Sequence[Array] = ()  # for each soft constraint, over each entry of its c
    tolerance: ArrayLike = np.inf


def _find_limits(design: Design, u: Array, y: Array, y_clean: Array, p: Array) -> _Limits:
    """The input bounds and the soft limits at each sample of a run, and how those were kept."""
    count, nu = u.shape
    u_low, u_high = design.u_bounds
    u_bounds = _Band(np.tile(u_low, (count, 1)), np.tile(u_high, (count, 1)))
    limits = _Limits(u_bounds, tolerance=design.tolerance)
    if not design.soft:
        return limits

    with suppress(Exception):  # a c that raises must not cost the user the record
        excess = [np.fmax.reduce(limit.c(u, y_clean, p), initial=0) for limit in design.soft]
        limits = limits._replace(worst_excess=excess)

        soft = _soft_limits(design, u, y, p)
        soft_u = _Band(soft.low[:, :nu], soft.high[:, :nu])
        soft_y = _Band(soft.low[:, nu:], soft.high[:, nu:])
        limits = limits._replace(soft_u=soft_u, soft_y=soft_y)
    return limits


def _soft_limits(design: Design, u: Array, y: Array, p: Array) -> _Band:
    """The soft limits of each variable in (u, y), at each sample.

    A soft constraint c_i(u, y, p) <= 0 is any function, so it does not state a limit. But if it
    depends on a single variable, its root in that variable is one: an upper limit if c_i rises
    there, and a lower limit if it falls. The root is sought from below the run's values and from
    above them, since y^2 - 4 <= 0 is a limit on both sides.
    """
    nu = u.shape[1]
    distinct_p, p_of_sample = np.unique(p, axis=0, return_inverse=True)  # limits move only with p

    def c(uy: Array) -> Array:
        u, y = np.split(uy, [nu], axis=-1)
        return join(*[limit.c(design.within_bounds(u), y, distinct_p) for limit in design.soft])

    # Start below and above each variable's values, once for each p.
    uy = join(u, y)
    extremes = np.nan_to_num([np.fmin.reduce(uy), np.fmax.reduce(uy)])  # these pass over NaN
    size = np.abs(extremes).max(axis=0, initial=SMALLEST_SIZE)
    sides = extremes + np.outer([-START_OUTSIDE, START_OUTSIDE], size)
    sides[:, :nu] = design.within_bounds(sides[:, :nu])
    starts = sides[:, None].repeat(len(distinct_p), axis=1)  # (side, p, variable)

    h = DIFFERENCE_STEP * size
    changes = np.array([c(starts + nudge) - c(starts - nudge) for nudge in np.diag(h)])
    depends = (np.abs(changes) > 0).any(axis=(1, 2))  # (variable, constraint)

    def c_along(i: int, j: int, values: Array) -> Array:
        """Constraint i, as a function of variable j alone."""
        points = starts.copy()
        points[..., j] = values
        return c(points)[..., i]

    low = np.full(starts.shape[1:], np.nan)
    high = np.full(starts.shape[1:], np.nan)
    for i, on_variable in enumerate(depends.T):
        if on_variable.sum() != 1:
            continue
        j = on_variable.argmax()
        roots = _newton(partial(c_along, i, j), starts[..., j], h[j])

        # Of several limits on the same side of a variable, the tightest is drawn.
        for root, slope in zip(roots.value, roots.slope, strict=True):
            low[:, j] = np.fmax(low[:, j], np.where(slope < 0, root, np.nan))
            high[:, j] = np.fmin(high[:, j], np.where(slope > 0, root, np.nan))

    rows = p_of_sample.ravel()
    return _Band(low[rows], high[rows])


class _Roots(NamedTuple):
    """Where a function is zero (NaN if no such point was found), and its slope there."""

    value: Array
    slope: Array


def _newton(function: Callable[[Array], Array], starts: Array, h: float) -> _Roots:
    """Newton's method on a scalar function from many starts at once, with differences of step h."""
    value = starts
    for _ in range(NEWTON_STEPS):
        slope = (function(value + h) - function(value - h)) / (2 * h)
        step = function(value) / slope

        stuck = ~np.isfinite(step)
        found = np.abs(step) < ROOT_TOLERANCE * h
        value = np.where(stuck, value, value - step)
        if np.all(found | stuck):
            break
    return _Roots(np.where(found, value, np.nan), slope)
