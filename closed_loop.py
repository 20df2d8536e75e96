"""Simulate a controller on a plant, and record the run as arrays, as CSV and as a plot.

Sample k follows Section 2 of the paper:

    u(k) = control(r_sp(k)),    y(k) = h_P(x(k), u(k), w(k)),    x(k+1) = f_P(x(k), u(k), w(k))

and then the estimator is updated with (u(k), y(k)). The references r = g(u, y) are the controlled
variables, and r_sp is their setpoint.

The sections below are the loop, its record, its input signals, its warnings, the printed summary,
the plot, and the constraint limits that the summary and the plot show.
"""

from __future__ import annotations

import csv
import io
import os
import shutil
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _checks import MAX_STEPS, as_count, as_floats, as_instance, as_positives, as_vector, warn
from _numerics import Array, CaughtErrors, Mask, Result, join, overshoot
from ofmpc import ControllerDescription, Design, Move, OffsetFreeMPC, describe
from plants import (
    Model,
    Plant,
    explaining_lengths,
    measured_reference,
    needs_more_substeps,
    plant_functions,
    require_same_sample_time,
)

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
    """Simulate the closed loop of a plant and a controller.

    A *signal* is a constant, an array with one row for each sample, or a function of the sample
    number k. For a single variable, a 1-D array of length `steps` is a time series.

    Parameters
    ----------
    plant : Plant
        The true system. Its state may differ from the model's in length and meaning.
    controller : OffsetFreeMPC
        It starts from its current state, and is left in its state at the end of the run.
    x0 : (n_P,) array_like
        The plant's initial state.
    steps : int
        The number of samples, from 1 to 10,000,000.
    setpoint : signal of (nr,) array_like, default ()
        The setpoint r_sp. It is required unless the model has no references.
    disturbance : signal of (nw,) array_like, optional
        The plant's w, which the controller does not see; empty by default. A constant may have at
        most 20 entries. Give a longer one as a function of k, or with one row for each sample.
    measured : signal of (n_p,) array_like, optional
        The measured disturbances p. Give them if and only if the model has `p0`.
    preview : bool, default False
        Whether the controller sees `setpoint` and `measured` over its horizon. A function is then
        also called beyond the end of the run, and an array may have more than `steps` rows. The
        last available value is held.
    noise : float or (ny,) array_like, default 0
        The standard deviation of Gaussian noise that is added to each measurement, in y's units.
    seed : int, default 0
        The seed of that noise.

    Returns
    -------
    Run
        The record. It ends early if the plant's state is not finite or its output is infinite.

    Raises
    ------
    ValueError, TypeError
        If an argument is invalid, the plant's functions return the wrong shape, or the plant and
        the model have different sample times.

    Warns
    -----
    UserWarning
        Once for the whole run, if it ends early, or any sample has an alert or a status other than
        "ok".

    Notes
    -----
    On a terminal, a run that takes more than two seconds shows its progress.

    Examples
    --------
    The output reaches its setpoint although the plant's gain is 20% higher than the model's.

    >>> from closed_loop import simulate
    >>> from estimators import EKF
    >>> from ofmpc import OffsetFreeMPC
    >>> from plants import Model, Plant
    >>> model = Model.from_matrices(0.9, 0.1, 1).with_disturbances(inputs=[0])
    >>> estimator = EKF(model, x0=0, Qw=0.01, Qd=1, Rv=0.01)
    >>> controller = OffsetFreeMPC(model, estimator, horizon=5, Q=1, R=0.1)
    >>> plant = Plant(lambda x, u, w: 0.9 * x + 0.12 * u, lambda x, u, w: x)
    >>> run = simulate(plant, controller, x0=0, steps=40, setpoint=1)
    >>> print(run.y[-1].round(3), run.u[-1].round(3), run.ok.all())
    [1.] [0.833] True
    """
    as_instance("plant", plant, Plant)
    description = describe(controller)
    design = description.design
    model = controller.model

    x = as_vector("x0", x0)
    u = description.u_prev
    steps = as_count("steps", steps, 1, MAX_STEPS)
    ahead = _samples_ahead(preview, design.N)
    r_sp = _as_signal("setpoint", setpoint, steps, model.nr, ahead)
    w = _as_signal("disturbance", () if disturbance is None else disturbance, steps, None)
    p = _as_measured(measured, model, steps, ahead)
    v = _sensor_noise(noise, seed, steps, model.ny)
    require_same_sample_time(model, plant)
    caught = CaughtErrors()  # what the plant raises, if that counts as NaN
    f_P, h_P = map(caught.watching, plant_functions(plant, x.size, model.ny))

    samples: list[_Record] = []
    with np.errstate(all="ignore"), _progress(steps) as show_progress:
        # Call the plant once, so that a wrong shape raises before the controller's state changes.
        with (
            _explaining_missing_disturbance(disturbance),
            explaining_lengths(plant, "x0", x, "disturbance=", w[0]),
        ):
            f_P(x, u, w[0])
            h_P(x, u, w[0])

        for k in range(steps):
            if not np.isfinite(x).all():
                break
            visible = slice(k, k + 1 + ahead)
            stopwatch = _Stopwatch()

            y = None
            if design.current_measurement:  # measure y(k) first, with u(k-1) still applied
                y_clean = h_P(x, u, w[k])
                y = y_clean + v[k]
                if np.isinf(y).any():  # a NaN is a missing measurement, and does not end the run
                    break

            with stopwatch:
                move = controller.control(r_sp[visible], y=y, p=p[visible])
            u = move.u

            if y is None:  # the paper's order: measure y(k) after u(k) is applied
                y_clean = h_P(x, u, w[k])
                y = y_clean + v[k]
                if np.isinf(y).any():
                    break

            with stopwatch:
                controller.observe(u, y)

            samples.append(_Record.of(model, move, x, y, y_clean, stopwatch.seconds))
            show_progress(k + 1)
            x = f_P(x, u, w[k])

        dt = plant.dt or model.dt
        run = _as_run(samples, description, r_sp=r_sp, w=w, p=p, nx=x.size, dt=dt)

    _warn_of_problems(run, steps, plant, caught)
    return run


# The record --------------------------------------------------------------------------------------

CSV_COLUMNS = ["r_sp", "r", "y", "u", "x", "x_hat", "d_hat", "p", "ok", "status"]
CSV_EXTRAS = ["w", "r_clean", "y_clean", "cost", "stage_cost", "seconds", "alerts"]


@dataclass(frozen=True, repr=False)
class Run(Result):
    """The record of a closed-loop simulation. Each array has one row for each of its n samples.

    `print(run)` gives a summary of a few lines, whose wording may change between releases. The
    fields cannot be assigned, and the arrays are copies.

    Attributes
    ----------
    r_sp : (n, nr) ndarray
        The setpoints.
    r : (n, nr) ndarray
        The references (controlled variables) r = g(u, y), from the measured y.
    y : (n, ny) ndarray
        The measurements, with noise. NaN is a missing measurement.
    u : (n, nu) ndarray
        The inputs.
    x : (n, n_P) ndarray
        The plant's state.
    x_hat, d_hat : (n, nx) and (n, nd) ndarray
        The estimates of the model's state and integrating disturbance, from which that sample's
        `u` was computed.
    p : (n, n_p) ndarray
        The measured disturbances that the controller was given.
    w : (n, nw) ndarray
        The plant's disturbance.
    cost, stage_cost : (n,) ndarray
        The regulator's cost V_N, and its first stage cost. Both are NaN after a fallback.
    status : tuple of str
        Each sample's `Move.status`. A sample is *flagged* if that is not "ok".
    ok : (n,) ndarray of bool
        Whether each status is "ok".
    names : dict of str to list of str
        The model's names for the variables in "r", "y", "u", "x" and "d".
    alerts : tuple of tuple of str
        Each sample's `Move.alerts`.
    r_clean, y_clean : (n, nr) and (n, ny) ndarray
        `r` and `y` before `simulate` adds its `noise`.
    seconds : (n,) ndarray
        The wall-clock time spent in `control` and `observe`.
    dt : float or None
        The plant's sample time, or else the model's. None if neither has one.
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
    alerts: tuple[tuple[str, ...], ...]
    r_clean: Array
    y_clean: Array
    seconds: Array
    dt: float | None
    _limits: _Limits
    _samples_before: int  # how many the controller had observed when the run began

    def __repr__(self) -> str:
        return _summary(self)

    @property
    def ok(self) -> NDArray[np.bool_]:
        """For each sample, whether its status is "ok": every problem was solved as posed."""
        return np.array([status == "ok" for status in self.status], dtype=bool)

    def to_csv(self, path: str | os.PathLike[str], *, extra: Sequence[str] = ()) -> None:
        """Write the run as CSV: a header line, then one line for each sample, at full precision.

        The columns are k, r_sp1, r1, y1, u1, x1, x_hat1, d_hat1, p1, ok (0 or 1) and status. A
        vector has one column for each entry, numbered from 1. x is the plant's state.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing one is replaced once the new one is whole.
        extra : sequence of str, default ()
            Columns to append: any of "w", "r_clean", "y_clean", "cost", "stage_cost", "seconds"
            and "alerts". A cell of alerts that a spreadsheet would read as a formula is prefixed
            with an apostrophe.

        Raises
        ------
        ValueError
            If `extra` lists any other name.
        """
        columns: dict[str, Sequence[object]] = {"k": range(len(self.u))}
        for name in CSV_COLUMNS + _as_choice("extra", extra, CSV_EXTRAS):
            columns |= _csv_columns(self, name)

        with written_whole(path) as part, open(part, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(columns.keys())
            writer.writerows(zip(*columns.values(), strict=True))

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, panels: Sequence[str] | None = None
    ) -> Figure:
        """Plot the run, with its input bounds and soft limits.

        Flagged samples are shaded, and alerts are marked along the top of each panel.

        Parameters
        ----------
        path : str or path-like, optional
            Where to save the figure. Without it, the figure is left for `matplotlib.pyplot.show`.
        panels : sequence of str, optional
            Names of variables, or the whole groups "r", "y", "u", "x" and "d". By default each
            variable is drawn once: a state that is measured shares the panel of its measurement,
            and so does a measurement that is a reference. If y, x or d still has more than eight
            variables, the default is five of them, evenly spaced.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        ValueError
            If `panels` is empty or lists an unknown name.
        """
        from matplotlib import pyplot
        from matplotlib.figure import Figure

        shown = _default_panels(self) if panels is None else _requested_panels(self, panels)

        # pyplot keeps its figures in memory until they are closed, so a saved figure bypasses it.
        new_figure = pyplot.figure if path is None else Figure
        figure = new_figure(figsize=_figure_size(shown))
        _draw_run(figure, self, shown)
        vars(figure)["_repr_png_"] = partial(_as_png, figure)  # which a notebook calls to show it
        if path is not None:
            path = Path(path)
            if not path.suffix:
                path = path.with_suffix(".png")
            with written_whole(path) as part:
                figure.savefig(part, dpi=120, format=path.suffix[1:])
        return figure


@contextmanager
def written_whole(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a temporary path to write to. The file takes its name only once it is complete."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device must not be replaced
        yield Path(path)
        return
    target = Path(path).resolve()  # so that a link stays a link
    temporary = target.with_name(f"{target.name}.{os.getpid()}.part")
    try:
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _as_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()


def _csv_columns(run: Run, name: str) -> dict[str, Sequence[object]]:
    """The columns for one attribute of the run, by heading: "x" gives x1, x2 and so on."""
    if name == "ok":
        return {name: run.ok.astype(int).tolist()}
    if name == "status":
        return {name: run.status}
    if name == "alerts":
        return {name: [_escape_formula("; ".join(alerts)) for alerts in run.alerts]}

    array = getattr(run, name)
    if array.ndim == 1:
        return {name: array.tolist()}
    return {f"{name}{i}": column.tolist() for i, column in enumerate(array.T, start=1)}


def _escape_formula(cell: str) -> str:
    """Keep the text on one line, and prefix an apostrophe if a spreadsheet would evaluate it."""
    cell = " ".join(cell.splitlines())
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _as_choice(name: str, value: Any, allowed: list[str]) -> list[str]:
    """Validate one name or several against the `allowed` names, and return them as a list."""
    several = np.iterable(value) and not isinstance(value, str)
    chosen = list(value) if several else [value]
    if not all(isinstance(item, str) and item in allowed for item in chosen):
        raise ValueError(f"{name} must list any of {', '.join(allowed)}; got {value!r}.")
    return chosen


class _Record(NamedTuple):
    """One row of a `Run`, without the signals r_sp, w and p, which are known in advance."""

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
    ) -> _Record:
        """Copy what the record needs from a `Move`. Keeping every plan would take much memory."""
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
    samples: list[_Record],
    before: ControllerDescription,
    *,
    r_sp: Array,
    w: Array,
    p: Array,
    nx: int,
    dt: float | None,
) -> Run:
    """Assemble the samples into a `Run`, and cut the signals to match. `nx` is the plant's."""
    design = before.design
    model = design.model
    count = len(samples)

    def as_array(rows: list[Array], width: int) -> Array:
        """A (count, width) array. The width is explicit because a run may have no samples."""
        return np.array(rows, dtype=float).reshape(count, width)

    run = Run(
        r_sp=r_sp[:count],
        r=as_array([sample.r for sample in samples], model.nr),
        y=as_array([sample.y for sample in samples], model.ny),
        u=as_array([sample.u for sample in samples], model.nu),
        x=as_array([sample.x for sample in samples], nx),
        x_hat=as_array([sample.x_hat for sample in samples], model.nx),
        d_hat=as_array([sample.d_hat for sample in samples], model.nd),
        p=p[:count],
        w=w[:count],
        cost=np.array([sample.cost for sample in samples], dtype=float),
        stage_cost=np.array([sample.stage_cost for sample in samples], dtype=float),
        status=tuple(sample.status for sample in samples),
        names={group: list(names) for group, names in model.names.items()},
        alerts=tuple(sample.alerts for sample in samples),
        r_clean=as_array([sample.r_clean for sample in samples], model.nr),
        y_clean=as_array([sample.y_clean for sample in samples], model.ny),
        seconds=np.array([sample.seconds for sample in samples], dtype=float),
        dt=dt,
        _limits=_Limits(),
        _samples_before=before.samples,
    )
    return replace(run, _limits=_find_limits(design, run))


class _Stopwatch:
    """Adds up the time that is spent inside its `with` blocks."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def __enter__(self) -> None:
        self.started = time.perf_counter()

    def __exit__(self, *exception: object) -> None:
        self.seconds += time.perf_counter() - self.started


# The signals -------------------------------------------------------------------------------------

# The most entries in a constant signal whose width is not known in advance, such as the plant's w.
# A longer vector is refused, as it is more likely a time series of the wrong length.
MAX_CONSTANT_LENGTH = 20


def _as_signal(name: str, signal: Signal, steps: int, width: int | None, ahead: int = 0) -> Array:
    """A constant, a series or a function of k, as an array with one row for each sample.

    A `width` of None accepts rows of any length. `ahead` is the number of samples of preview; if it
    is positive, the result may have more than `steps` rows.
    """
    if callable(signal):
        return _tabulate(name, signal, steps, width, ahead)

    array = as_floats(name, signal)
    if _is_series(array, steps, width, ahead):
        return np.array([as_vector(f"{name}[{k}]", row, width) for k, row in enumerate(array)])
    if _is_constant(array, width):
        return np.tile(as_vector(name, array), (steps, 1))

    length = f"at most {MAX_CONSTANT_LENGTH}" if width is None else width
    got = f"shape {array.shape}" if array.size else "none"
    raise ValueError(
        f"{name} must be a constant of length {length}, an array with {steps} rows or a "
        f"function of k; got {got}."
    )


def _tabulate(
    name: str, function: Callable[[int], ArrayLike], steps: int, width: int | None, ahead: int
) -> Array:
    """Evaluate a function of k at each sample, and at up to `ahead` samples beyond the run."""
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
    return array.size <= MAX_CONSTANT_LENGTH if width is None else array.size == width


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
    """The number of future samples of r_sp and p that the controller sees."""
    if not isinstance(preview, bool | np.bool_):
        raise TypeError(f"preview must be True or False; got {preview!r}.")
    return horizon if preview else 0


def _sensor_noise(noise: ArrayLike, seed: int, steps: int, ny: int) -> Array:
    rng = np.random.default_rng(as_count("seed", seed, 0))
    deviation = as_positives("noise", noise, ny, zero=True)
    return deviation * rng.normal(size=(steps, ny))


# Warnings and progress ---------------------------------------------------------------------------

PROGRESS_DELAY = 2  # seconds before the progress line appears, so that a short run prints nothing
PROGRESS_INTERVAL = 0.2  # seconds between updates of the progress line, so that it stays legible


@contextmanager
def _explaining_missing_disturbance(disturbance: Signal | None) -> Iterator[None]:
    """If the plant indexes w and none was given, explain the IndexError that results."""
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


# The plant's RK4 step length is checked on this many samples from the start of a run. An unstable
# integration is already visible in them, and has not yet overflowed.
RK4_CHECK_SAMPLES = 5


def _warn_of_problems(run: Run, steps: int, plant: Plant, caught: CaughtErrors) -> None:
    """Warn once of an early end, flags and alerts. Say so if the plant's RK4 steps are too long."""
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

    first = slice(RK4_CHECK_SAMPLES)
    with np.errstate(all="ignore"):
        if needs_more_substeps(plant, run.x[first], run.u[first], run.w[first]):
            sentences.append("The plant's own RK4 steps are too long: give it more substeps.")
    warn(" ".join(sentences + _history(run)) + str(caught))


def _history(run: Run) -> list[str]:
    """A sentence if the run did not start afresh, as when a notebook's cell is run again."""
    if not run._samples_before:
        return []
    return [
        f"The controller had run before, for {run._samples_before} samples, and went on from that "
        "estimate. To start afresh each time, build it again and simulate controller.retuned()."
    ]


def _most_common(counts: Counter[str]) -> str:
    return max(counts, key=lambda text: counts[text])


def has_alerts(run: Run) -> Mask:
    """For each sample, whether it has any alert."""
    return np.array([bool(alerts) for alerts in run.alerts], dtype=bool)


# The summary -------------------------------------------------------------------------------------

# If the controller has no `tolerance`, the settling band is this fraction of the largest error.
SETTLING_BAND_FRACTION = 0.02
INPUT_ON_BOUND_RTOL = 1e-6  # an input within this fraction of its range of a bound is saturated
MAX_LISTED_MESSAGES = 6  # the summary lists this many distinct flags, and as many distinct alerts


def _summary(run: Run) -> str:
    """The text of `print(run)`. References and soft limits are evaluated without sensor noise."""
    if not run.status:
        return "A run of 0 samples."
    lines = [f"A run of {len(run.status)} samples.", *_history(run)]

    r = run.r_clean
    tolerances = np.broadcast_to(run._limits.tolerance, r.shape[1])
    for i, name in enumerate(run.names["r"]):
        lines.append(f"{name}: {_reference_summary(r[:, i], run.r_sp[:, i], tolerances[i])}")

    for violation in run._limits.violations:
        line = f"{violation.limit}: worst violation {_amount(violation.by_plant)}"
        if violation.by_estimate is not None:
            line += f" by the plant's state, and {_amount(violation.by_estimate)} by its estimate"
        lines.append(line)

    bounds = run._limits.u_bounds
    for i, name in enumerate(run.names["u"]):
        low, high = (bounds.low[0, i], bounds.high[0, i]) if bounds else (-np.inf, np.inf)
        lines.append(f"{name}: {_input_summary(run.u[:, i], low, high)}")

    lines += _message_counts("flags", [flag for status in run.status for flag in _flags(status)])
    lines += _message_counts("alerts", [alert for alerts in run.alerts for alert in alerts])
    return "\n".join(lines)


def _amount(violation: float) -> str:
    return "unknown" if np.isnan(violation) else f"{violation:.3g}"


def _reference_summary(r: Array, r_sp: Array, tolerance: float) -> str:
    """The worst overshoot, the time to settle after the setpoint's last change, the final error."""
    measured = np.flatnonzero(np.isfinite(r))
    if not measured.size:
        return "never measured"
    error = r - r_sp
    band = (
        tolerance if tolerance < np.inf else SETTLING_BAND_FRACTION * np.abs(error[measured]).max()
    )

    overshoots = _overshoots(r[measured], r_sp[measured], band)
    worst = f"overshoot {max(overshoots):.1%}" if overshoots else "no step to overshoot"

    last_change = np.max(np.flatnonzero(np.diff(r_sp)) + 1, initial=0)
    inside_from = np.max(np.flatnonzero(np.abs(error) > band) + 1, initial=last_change)
    settling = f"settles within +-{band:.3g} in {inside_from - last_change} samples"
    if inside_from > measured[-1]:
        settling = f"does not settle within +-{band:.3g}"
    return f"{worst}, {settling}, final error {error[measured[-1]]:.3g}"


def _overshoots(r: Array, r_sp: Array, band: float) -> list[float]:
    """The overshoot of r at each setpoint that is held, as a fraction of the step to that setpoint.

    A step is measured from the end of the previous held setpoint, so a ramp counts as one step.
    With preview r starts to move early, so the step is taken as at least the change in setpoint.
    Steps no larger than the settling `band` are skipped.
    """
    segments = np.split(np.arange(len(r)), np.flatnonzero(np.diff(r_sp)) + 1)
    r_before, r_sp_before = r[0], r[0]
    overshoots = []
    for held in (segment for segment in segments if len(segment) > 1):
        setpoint = r_sp[held[0]]
        step = max(abs(setpoint - r_before), abs(setpoint - r_sp_before))
        if step > band:
            signed_step = np.copysign(step, setpoint - r_before)
            overshoots.append(overshoot(r[held] - setpoint, signed_step))
        r_before, r_sp_before = r[held[-1]], setpoint
    return overshoots


def _input_summary(u: Array, low: float, high: float) -> str:
    """An input's extremes, the RMS of its moves, and the number of samples it spends on a bound."""
    moves = np.diff(u)
    rms_move = np.sqrt(moves @ moves / max(moves.size, 1))
    width = high - low if high - low < np.inf else np.ptp(u)
    on_bound = np.minimum(u - low, high - u) <= INPUT_ON_BOUND_RTOL * width
    extremes = f"from {u.min():.4g} to {u.max():.4g}"
    return f"{extremes}, RMS move {rms_move:.3g}, on a bound in {on_bound.sum()} samples"


def _flags(status: str) -> list[str]:
    return [] if status == "ok" else status.split("; ")


def _message_counts(heading: str, texts: list[str]) -> list[str]:
    """Lines that give the number of samples with each flag or alert, most frequent first."""
    counts = Counter(texts)
    if not counts:
        return [f"{heading}: none"]
    lines = [f"{heading}:"]
    lines += [f"{count:>6} x {text}" for text, count in counts.most_common(MAX_LISTED_MESSAGES)]
    if len(counts) > MAX_LISTED_MESSAGES:
        lines.append(f"       and {len(counts) - MAX_LISTED_MESSAGES} more kinds")
    return lines


# The plot: which panels --------------------------------------------------------------------------

GROUPS = {
    "r": "references",
    "y": "measurements",
    "u": "inputs",
    "x": "states",
    "d": "disturbances",
}
MAX_PANELS = 8  # a column of more panels does not fit on a screen
PANELS_OF_A_LARGE_GROUP = 5  # default panels for a y, x or d of more than MAX_PANELS variables

Panels = dict[str, list[int]]  # for each group that is drawn, the indices of its variables
Variable = tuple[str, int]  # a group, and an index in it


def _default_panels(run: Run) -> Panels:
    """Each variable once, and only a few of a large y, x or d."""
    repeats = {
        other
        for group in ("r", "y")
        for i in range(len(run.names[group]))
        for other in _same_variable(run, group, i)
    }
    shown = {}
    for group in GROUPS:
        indices = [i for i in range(len(run.names[group])) if (group, i) not in repeats]
        if len(indices) > MAX_PANELS and group not in ("r", "u"):
            evenly_spaced = np.linspace(0, len(indices) - 1, PANELS_OF_A_LARGE_GROUP)
            limited = set(_limited(run, group)) & set(indices)
            indices = sorted({indices[round(place)] for place in evenly_spaced} | limited)
        if indices:
            shown[group] = indices
    return shown


def _same_variable(run: Run, group: str, i: int) -> list[Variable]:
    """The measurement that a reference equals, and the state that a measurement reads."""

    def equal_columns(signal: Array, others: Array) -> list[int]:
        equal = [j for j, other in enumerate(others.T) if np.array_equal(signal, other, True)]
        is_constant = np.all(signal == signal[:1])  # it may then equal another by chance
        return [j for j in equal if j == i or not is_constant][:1]

    if group == "r":
        outputs = equal_columns(run.r[:, i], run.y)
        return [same for j in outputs for same in [("y", j), *_same_variable(run, "y", j)]]
    if group == "y" and run.x.shape == run.x_hat.shape:
        return [("x", j) for j in equal_columns(run.y_clean[:, i], run.x)]
    return []


def _limited(run: Run, group: str) -> list[int]:
    """The indices of the variables in a group that have a soft limit."""
    band = _bands(run, group).get("soft limit")
    if band is None:
        return []
    return np.flatnonzero(np.isfinite(band).any(axis=(0, 1))).tolist()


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
# A panel's y-axis is extended to show a limit that lies within this multiple of the curves' range.
# Extending it to a more distant limit would flatten the curves.
MAX_LIMIT_DISTANCE = 4
LIMIT_PADDING = 0.1  # the space between a limit and a panel's edge, relative to the curves' range


def _figure_size(shown: Panels) -> tuple[float, float]:
    """Width and height in inches. The legend needs the width of at least two columns."""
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
            same = _same_variable(run, group, i)
            with_estimate = not any(j in shown.get("x", []) for other, j in same if other == "x")
            legend |= _draw_panel(axes, run, (group, i), same, with_estimate)

        title = GROUPS[group]
        if len(indices) < len(run.names[group]):
            title += f" ({len(indices)} of {len(run.names[group])})"
        panels[0].set_title(title)
        panels[-1].set_xlabel("sample k" if run.dt is None else "time")

    entries_to_a_row = min(len(legend), 2 * max(len(shown), 2))
    figure.legend(
        legend.values(), legend.keys(), loc="outside lower center", ncols=entries_to_a_row
    )


def _draw_panel(
    axes: Axes, run: Run, variable: Variable, same: list[Variable], with_estimate: bool
) -> dict[str, Artist]:
    """Draw a variable, with the limits on those that are the `same`. Returns the legend's part."""
    from matplotlib.patches import Patch

    group, i = variable
    dt = run.dt or 1
    t = dt * np.arange(len(run.u), dtype=float)
    for label, values in _curves(run, group).items():
        axes.plot(t, values[:, i], label=label, **STYLES[label])
    for other, j in same:
        if other == "x" and with_estimate:
            axes.plot(t, run.x_hat[:, j], label="estimate", **STYLES["estimate"])
    for other, j in [variable, *same]:
        _draw_limits(axes, t, _bands(run, other), j)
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
    if not np.array_equal(run.y, run.y_clean, equal_nan=True):
        curves["before noise"] = clean
    if group == "r":
        curves["setpoint"] = run.r_sp
    return curves


def _bands(run: Run, group: str) -> dict[str, _Band | None]:
    """The limits that the panels of a group show, by label."""
    if group == "u":
        return {"bound": run._limits.u_bounds, "soft limit": run._limits.soft_u}
    if group == "y":
        return {"soft limit": run._limits.soft_y}
    if group == "x":
        return {"soft limit": run._limits.soft_x}
    return {}


def _draw_limits(axes: Axes, t: Array, bands: dict[str, _Band | None], i: int) -> None:
    """Draw the limits of variable i, and widen the view to those that lie near its curves."""
    bottom, top = axes.get_ylim()
    reach = MAX_LIMIT_DISTANCE * (top - bottom)
    padding = LIMIT_PADDING * (top - bottom)

    visible = [bottom, top]
    for label, band in bands.items():
        if band is None:
            continue
        for limit in (band.low[:, i], band.high[:, i]):
            if np.isfinite(limit).any():
                axes.plot(t, limit, label=label, **STYLES[label])
                nearby = limit[(bottom - reach < limit) & (limit < top + reach)]
                visible.extend(nearby - padding)
                visible.extend(nearby + padding)
    axes.set_ylim(min(visible), max(visible))


def _shade(
    axes: Axes, marked: Mask, dt: float, label: str, *, bottom: float, height: float
) -> None:
    """Shade the marked samples. `bottom` and `height` are fractions of the panel's height."""
    change = np.diff(marked.astype(int), prepend=0, append=0)
    starts = np.flatnonzero(change > 0)
    lengths = np.flatnonzero(change < 0) - starts

    left_edges = dt * (starts - 0.5)  # so that each sample lies in the middle of its own bar
    bars = list(zip(left_edges, dt * lengths, strict=True))
    transform = axes.get_xaxis_transform()
    axes.broken_barh(bars, (bottom, height), transform=transform, zorder=0, **STYLES[label])


def _is_mathtext(name: str) -> bool:
    """Whether a name is valid mathtext. A name such as `$/h (50% of $)` is drawn as typed."""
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


# Constraint limits, for the plot and the summary -------------------------------------------------

# In the search for a soft limit, a variable's scale is its largest magnitude in the run, but at
# least this. A variable that stays at zero would otherwise have no scale.
MIN_SEARCH_SCALE = 1e-3

# The search for a soft limit starts this fraction of a variable's scale below its minimum and above
# its maximum, so that the two starting points differ even if the variable is constant.
SEARCH_START_DISTANCE = 0.1

# The central-difference step for a soft constraint, as a fraction of the variable's scale. It is
# far above rounding error, and below the resolution of a plot.
SEARCH_DIFFERENCE_STEP = 1e-4

# A soft limit has been found once Newton's step is below this fraction of the difference step.
LIMIT_STEP_RTOL = 0.1

# Newton iterations for a soft limit. Far from the root of a quadratic, each only halves the error.
MAX_LIMIT_ITERATIONS = 60

VIOLATION_RTOL = 1e-9  # a violation below this fraction of its variables' size is rounding error


class _Band(NamedTuple):
    """Lower and upper limits, each (samples, variables). A non-finite entry means no limit."""

    low: Array
    high: Array


class _Violation(NamedTuple):
    """The largest max(c, 0) of one soft constraint. It is NaN if its variable was never known."""

    limit: str  # such as "upper limit on level"
    by_plant: float
    by_estimate: float | None  # only for a limit on a state


class _Limits(NamedTuple):
    """The limits that a run's plot and summary show, as arrays so that a `Run` can be pickled."""

    u_bounds: _Band | None = None
    soft_u: _Band | None = None
    soft_y: _Band | None = None
    soft_x: _Band | None = None
    violations: Sequence[_Violation] = ()
    tolerance: ArrayLike = np.inf


class _SoftLimits(NamedTuple):
    """What `_soft_limits` finds: each variable's band, and each constraint's name and scale."""

    band: _Band
    names: list[str]
    c_scale: Array


def _find_limits(design: Design, run: Run) -> _Limits:
    """The input bounds and soft limits at each sample, and the worst constraint violations."""
    count, nu = run.u.shape
    u_low, u_high = design.u_bounds
    u_bounds = _Band(np.tile(u_low, (count, 1)), np.tile(u_high, (count, 1)))
    limits = _Limits(u_bounds, tolerance=design.tolerance)
    if not design.soft:
        return limits

    with suppress(Exception):  # return the run even if the user's constraint function raises
        soft = _soft_limits(design, join(run.u, run.y, run.x_hat), run.p)
        splits = [nu, nu + design.model.ny]
        lows = np.split(soft.band.low, splits, axis=1)
        highs = np.split(soft.band.high, splits, axis=1)
        soft_u, soft_y, soft_x = map(_Band, lows, highs)
        limits = limits._replace(soft_u=soft_u, soft_y=soft_y, soft_x=soft_x)
        limits = limits._replace(violations=_violations(design, run, soft))
    return limits


def _violations(design: Design, run: Run, soft: _SoftLimits) -> list[_Violation]:
    """Each soft constraint's worst violation over the run, with rounding error set to 0."""

    def worst(x: Array) -> Array:
        c = join(*[limit.c(x, run.u, run.y_clean, run.p) for limit in design.soft])
        largest = np.fmax.reduce(c)  # fmax skips NaN
        return np.where(largest <= VIOLATION_RTOL * soft.c_scale, 0, largest)

    same_states = run.x.shape == run.x_hat.shape
    by_plant = worst(run.x if same_states else np.full_like(run.x_hat, np.nan))
    by_estimate = worst(run.x_hat)
    on_states = [limit.on_states for limit in design.soft for _ in limit.weight]
    return [
        _Violation(name, by_plant[i], by_estimate[i] if on_states[i] else None)
        for i, name in enumerate(soft.names)
    ]


def _soft_limits(design: Design, uyx: Array, p: Array) -> _SoftLimits:
    """The soft limits of each variable in the record uyx = (u, y, x), at each sample.

    A soft constraint c_i(u, y, p) <= 0 is an arbitrary function, with no explicit limit. If it
    depends on a single variable, its root in that variable is a limit: an upper one if c_i is
    increasing there, and a lower one if it is decreasing. The root is sought from below and from
    above the run's values, since a constraint such as y^2 - 4 <= 0 has a limit on each side.
    """
    nu, ny = design.model.nu, design.model.ny
    distinct_p, p_of_sample = np.unique(p, axis=0, return_inverse=True)  # limits vary only with p

    def c(uyx: Array) -> Array:
        u, y, x = np.split(uyx, [nu, nu + ny], axis=-1)
        return join(*[limit.c(x, design.within_bounds(u), y, distinct_p) for limit in design.soft])

    # Start below and above each variable's values, once for each p.
    extremes = np.nan_to_num([np.fmin.reduce(uyx), np.fmax.reduce(uyx)])  # fmin and fmax skip NaN
    scale = np.abs(extremes).max(axis=0, initial=MIN_SEARCH_SCALE)
    sides = extremes + np.outer([-SEARCH_START_DISTANCE, SEARCH_START_DISTANCE], scale)
    sides[:, :nu] = design.within_bounds(sides[:, :nu])
    starts = sides[:, None].repeat(len(distinct_p), axis=1)  # (side, p, variable)

    h = SEARCH_DIFFERENCE_STEP * scale
    changes = np.array([c(starts + step) - c(starts - step) for step in np.diag(h)])
    depends = (np.abs(changes) > 0).any(axis=(1, 2))  # (variable, constraint)

    def c_along(i: int, j: int, values: Array) -> Array:
        """Constraint i, as a function of variable j alone."""
        points = starts.copy()
        points[..., j] = values
        return c(points)[..., i]

    low = np.full(starts.shape[1:], np.nan)
    high = np.full(starts.shape[1:], np.nan)
    variables = [name for group in "uyx" for name in design.model.names[group]]
    names = [f"soft constraint {i + 1}" for i in range(depends.shape[1])]
    for i, on_variable in enumerate(depends.T):
        if on_variable.sum() != 1:
            continue
        j = on_variable.argmax()
        roots = _newton(partial(c_along, i, j), starts[..., j], h[j])
        side = "upper " if np.all(roots.slope > 0) else "lower " if np.all(roots.slope < 0) else ""
        names[i] = f"{side}limit on {variables[j]}"

        # Of several limits on the same side of a variable, the tightest is drawn.
        for root, slope in zip(roots.value, roots.slope, strict=True):
            low[:, j] = np.fmax(low[:, j], np.where(slope < 0, root, np.nan))
            high[:, j] = np.fmin(high[:, j], np.where(slope > 0, root, np.nan))

    rows = p_of_sample.ravel()
    c_scale = np.nan_to_num(np.abs(changes)).max(axis=(1, 2)).sum(axis=0) / SEARCH_DIFFERENCE_STEP
    return _SoftLimits(_Band(low[rows], high[rows]), names, c_scale)


class _Roots(NamedTuple):
    """Where a function is zero (NaN if no such point was found), and its slope there."""

    value: Array
    slope: Array


def _newton(function: Callable[[Array], Array], starts: Array, h: float) -> _Roots:
    """Newton's method on a scalar function from many starts at once, with differences of step h."""
    value = starts
    for _ in range(MAX_LIMIT_ITERATIONS):
        slope = (function(value + h) - function(value - h)) / (2 * h)
        step = function(value) / slope

        stuck = ~np.isfinite(step)
        found = np.abs(step) < LIMIT_STEP_RTOL * h
        value = np.where(stuck, value, value - step)
        if np.all(found | stuck):
            break
    return _Roots(np.where(found, value, np.nan), slope)
