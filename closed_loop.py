"""Run a controller on a plant, and keep the record as arrays, as CSV and as a plot.

Sample k goes as in Section 2:

    u(k) = control(r_sp(k)),    y(k) = h_P(x(k), u(k), w(k)),    x(k+1) = f_P(x(k), u(k), w(k))

and then the estimator takes in (u(k), y(k)).

In order: the record, the loop, and the drawing.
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
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _checks import as_count, as_floats, as_instance, as_sizes, as_vector, warn
from _numerics import Array, Result, join
from ofmpc import Design, OffsetFreeMPC, describe
from plants import Plant, plant_functions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Run", "simulate"]

Signal = ArrayLike | Callable[[int], ArrayLike]


@dataclass(frozen=True)
class Run(Result):
    """The record of a closed loop: one row of each array for each sample.

    `y` is what the sensors read, and r = g(u, y); `y_clean` and `r_clean` are the same before
    `simulate` adds its `noise`. `x` is the plant's state, `w` its disturbance, and `p` what the
    controller was told of that. `cost` is the regulator's V_N and `stage_cost` its first term; both
    are NaN after a fallback. `seconds` is the time spent in `control` and `observe`. `dt` is the
    sample time, if the plant or the model knows it.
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
    _limits: dict[str, Array] = field(default_factory=dict, repr=False)  # (2, samples, n) each

    @property
    def ok(self) -> NDArray[np.bool_]:
        """For each sample, whether every problem was solved as posed."""
        return np.array([status == "ok" for status in self.status], dtype=bool)

    def to_csv(self, path: str | os.PathLike[str], *, extra: Sequence[str] = ()) -> None:
        """Write one header line and one line for each sample, with every digit of each number.

        `extra` appends any of w, r_clean, y_clean, cost, stage_cost, seconds and alerts.
        """
        more = ["w", "r_clean", "y_clean", "cost", "stage_cost", "seconds", "alerts"]
        usual = ["r_sp", "r", "y", "u", "x", "x_hat", "d_hat", "p", "ok", "status"]
        texts = {"status": self.status, "alerts": ["; ".join(some) for some in self.alerts]}
        columns: dict[str, Any] = {"k": range(len(self.u))}
        for name in [*usual, *_as_choice("extra", extra, more)]:
            if name in texts:
                columns[name] = texts[name]
            elif (array := getattr(self, name)).ndim == 1:
                columns[name] = (1 * array).tolist()  # `ok` as 0 or 1
            else:
                columns |= {f"{name}{i + 1}": values for i, values in enumerate(array.T.tolist())}
        with open(path, "w", newline="", encoding="utf-8") as file:
            rows = zip(*columns.values(), strict=True)
            csv.writer(file, lineterminator="\n").writerows([list(columns), *rows])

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

        shown = _choose_panels(self, panels)
        size = 3.2 * max(len(shown), 2), 1.3 + 1.7 * max(map(len, shown.values()))
        figure = pyplot.figure(figsize=size) if path is None else Figure(figsize=size)
        figure.set_layout_engine("constrained")
        columns: Any = figure.subfigures(1, len(shown), squeeze=False)
        legend: dict[str, Any] = {}
        for (key, indices), column in zip(shown.items(), columns.flat, strict=True):
            stack = column.subplots(len(indices), sharex=True, squeeze=False)[:, 0]
            for i, axes in zip(indices, stack, strict=True):
                legend |= _draw_panel(axes, self, key, i)
            share = f" ({len(indices)} of {len(self.names[key])})"
            stack[0].set_title(GROUPS[key] + share * (len(indices) < len(self.names[key])))
            stack[-1].set_xlabel("sample k" if self.dt is None else "time")
        ncols = min(len(legend), 2 * max(len(shown), 2))
        figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=ncols)
        if path is not None:
            figure.savefig(path, dpi=120)
        return figure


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
    design, _, u, _ = describe(controller)
    model, x, steps = controller.model, as_vector("x0", x0), as_count("steps", steps)
    if not isinstance(preview, bool | np.bool_):
        raise TypeError(f"preview must be True or False; got {preview!r}.")
    ahead = design.N * bool(preview)
    r_sp = _as_signal("setpoint", setpoint, steps, model.nr, ahead)
    w = _as_signal("disturbance", () if disturbance is None else disturbance, steps, None)
    if (measured is None) == bool(model.p0.size):
        raise ValueError(
            "measured must be given exactly when the model has p0=; got "
            f"{'none' if measured is None else 'one'} for a model with p0 = {model.p0}."
        )
    p = _as_signal("measured", () if measured is None else measured, steps, model.p0.size, ahead)
    rng = np.random.default_rng(as_count("seed", seed, 0))
    v = as_sizes("noise", noise, model.ny, zero=True) * rng.normal(size=(steps, model.ny))
    if model.dt and plant.dt and abs(model.dt / plant.dt - 1) > 1e-9:
        warn(f"The model has dt = {model.dt} and the plant dt = {plant.dt}. Give both the same.")
    f_P, h_P = plant_functions(plant, x.size, model.ny)

    sizes = {"y": model.ny, "y_clean": model.ny, "r": model.nr, "r_clean": model.nr}
    sizes |= {"u": model.nu, "x": x.size, "x_hat": model.nx, "d_hat": model.nd}
    log: dict[str, Any] = {name: np.empty((steps, n)) for name, n in sizes.items()}
    log |= {name: np.empty(steps) for name in ("cost", "stage_cost", "seconds")}
    status: list[str] = []
    alerts: list[tuple[str, ...]] = []
    with np.errstate(all="ignore"), _progress(steps) as show:
        for function in (f_P, h_P):  # a wrong shape shows before the controller has moved
            function(x, u, w[0])
        for k in range(steps):
            y_now = h_P(x, u, w[k]) if design.current_measurement else None
            if not np.isfinite(x).all() or (y_now is not None and np.isinf(y_now).any()):
                break
            seen, reading = slice(k, k + 1 + ahead), y_now
            if y_now is not None:
                reading = y_now + v[k]
            move, to_control = _timed(controller.control, r_sp[seen], y=reading, p=p[seen])
            u = move.u
            y_clean = h_P(x, u, w[k]) if y_now is None else y_now
            y = y_clean + v[k]
            if np.isinf(y).any():
                break
            _, to_observe = _timed(controller.observe, u, y)

            row = [y, y_clean, model.reference(u, y), model.reference(u, y_clean)]
            row += [u, x, move.x_hat, move.d_hat, move.plan.cost, move.plan.stage_cost]
            for name, value in zip(log, [*row, to_control + to_observe], strict=True):
                log[name][k] = value
            status.append(move.status)
            alerts.append(move.alerts)
            show(k + 1)
            x = f_P(x, u, w[k])

        log |= {"r_sp": r_sp, "w": w, "p": p}
        log = {name: values[: len(status)] for name, values in log.items()}
        limits = {"bounds": np.array(design.u_bounds)[:, None].repeat(len(status), axis=1)}
        with suppress(Exception):  # a c that raises away from the run must not cost the record
            limits |= _soft_limits(design, log["u"], log["y"], log["p"]) if design.soft else {}
    _warn(status, alerts, steps)
    log |= {"status": tuple(status), "alerts": tuple(alerts), "dt": plant.dt or model.dt}
    names = {key: list(labels) for key, labels in model.names.items()}
    return Run(**log, names=names, _limits=limits)


def _timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


@contextmanager
def _progress(steps: int) -> Iterator[Callable[[int], None]]:
    """On a terminal, count the samples in one line after the first 2 seconds; then erase it."""
    on_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    due, line = time.monotonic() + 2, ""

    def show(done: int) -> None:
        nonlocal due, line
        if on_terminal and time.monotonic() > due:
            due, line = time.monotonic() + 0.2, f"simulate: {done} of {steps} samples"
            print(line, end="\r", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if line:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)


def _warn(status: list[str], alerts: list[tuple[str, ...]], steps: int) -> None:
    flagged = Counter(text for text in status if text != "ok")
    alerted = Counter(text for some in alerts for text in some)
    count, notes = f"{flagged.total()} of {len(status)} samples are flagged", []
    if len(status) < steps:
        notes.append(f"The plant is not finite at k = {len(status)}, so the run ends there.")
    if flagged:
        notes.append(f'{count}, most often with "{flagged.most_common(1)[0][0]}". See run.status.')
    if alerted:
        lead = "Also," if flagged else f"{count}, but"
        notes.append(
            f"{lead} {sum(map(bool, alerts))} have alerts, most often "
            f'"{alerted.most_common(1)[0][0]}". See run.alerts.'
        )
    if notes:
        warn(" ".join(notes))


def _as_choice(name: str, value: Any, allowed: list[str]) -> list[str]:
    chosen = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str) and item in allowed for item in chosen):
        raise ValueError(f"{name} must list any of {', '.join(allowed)}; got {value!r}.")
    return chosen


def _as_signal(name: str, signal: Any, steps: int, n: int | None, ahead: int = 0) -> Array:
    """A signal as a (steps, n) array, or longer to look `ahead`. With n = None, of any width."""
    if callable(signal):
        first = as_vector(f"{name}(0)", signal(0), n)
        rest = [as_vector(f"{name}({k})", signal(k), first.size) for k in range(1, steps)]
        with suppress(LookupError, ValueError):  # it need not be defined beyond the run
            for k in range(steps, steps + ahead):
                rest.append(as_vector(name, signal(k), first.size))
        return np.array([first, *rest])
    array = as_floats(name, signal)
    fits = array.ndim in (1, 2) and (n in (None, 1) or array.shape[1:] == (n,))
    if fits and (len(array) >= steps if ahead else len(array) == steps):
        return np.array([as_vector(f"{name}[{k}]", row, n) for k, row in enumerate(array)])
    # A long vector of unknown width is far more likely a series of the wrong length.
    if array.squeeze().ndim > 1 or (array.size > 20 if n is None else array.size != n):
        constant = "at most 20" if n is None else n
        raise ValueError(
            f"{name} must be a constant of length {constant}, an array with {steps} rows or a "
            f"function of k; got {'none' if not array.size else f'shape {array.shape}'}."
        )
    return np.tile(as_vector(name, array), (steps, 1))


# The drawing -------------------------------------------------------------------------------------

GROUPS = {
    "r": "references", "y": "measurements", "u": "inputs", "x": "states", "d": "disturbances",
}  # fmt: skip
STYLES: dict[str, dict[str, Any]] = {
    "measured": {"color": "C2", "linewidth": 1},
    "before noise": {"color": "C0", "linestyle": "-."},
    "setpoint": {"color": "k", "linestyle": ":", "drawstyle": "steps-post"},
    "plant": {"color": "C0"},
    "estimate": {"color": "C1", "linestyle": "--"},
    "input": {"color": "C4", "drawstyle": "steps-post"},
    "bound": {"color": "0.5", "linestyle": (0, (8, 2)), "linewidth": 1, "zorder": 1},
    "soft limit": {"color": "C3", "linestyle": (0, (4, 2, 1, 2)), "drawstyle": "steps-post"},
}


def _soft_limits(design: Design, u: Array, y: Array, p: Array) -> dict[str, Array]:
    """The soft limits of "u" and "y", as (low, high) for each sample.

    A soft constraint is any function. Where one depends on a single variable, its limit is the
    root in that variable, which Newton's method seeks from both sides of the run's range.
    """
    nu, uy = u.shape[1], join(u, y)
    p, when = np.unique(p, axis=0, return_inverse=True)

    def c(uy: Array) -> Array:
        at = design.within_bounds(uy[..., :nu]), uy[..., nu:], p
        return join(*[limit(*at[:count]) for limit, count in design.soft])

    ends = np.nan_to_num([np.fmin.reduce(uy), np.fmax.reduce(uy)])
    size = np.abs(ends).max(axis=0, initial=1e-3)  # a variable may be zero but for rounding
    ends += np.outer([-0.1, 0.1], size)
    ends[:, :nu] = design.within_bounds(ends[:, :nu])
    ends, h = ends[:, None].repeat(len(p), axis=1), 1e-4 * size
    nudges = np.diag(h)
    depends = np.array([(np.abs(c(ends + e) - c(ends - e)) > 0).any(axis=(0, 1)) for e in nudges])
    low, high = soft = np.full(ends.shape, np.nan)
    for j, i in np.argwhere(depends & (depends.sum(axis=0) == 1)):
        at = ends.copy()
        for _ in range(60):
            slope = (c(at + nudges[j]) - c(at - nudges[j]))[..., i] / (2 * h[j])
            step = c(at)[..., i] / slope
            at[..., j] -= np.where(np.isfinite(step), step, 0)
            if np.all((found := np.abs(step) < h[j] / 10) | ~np.isfinite(step)):
                break
        roots = np.where(found, at[..., j], np.nan)
        low[:, j] = np.fmax.reduce([low[:, j], *np.where(slope < 0, roots, np.nan)])
        high[:, j] = np.fmin.reduce([high[:, j], *np.where(slope > 0, roots, np.nan)])
    return {"u": soft[:, when.ravel(), :nu], "y": soft[:, when.ravel(), nu:]}


def _choose_panels(run: Run, panels: Sequence[str] | None) -> dict[str, list[int]]:
    """For each group that is drawn, the indices of its variables."""
    names = {key: run.names[key] for key in GROUPS if run.names[key]}
    chosen = {key: list(range(len(labels))) for key, labels in names.items()}
    if panels is not None:
        allowed = list(dict.fromkeys(sum(names.values(), [*names])))
        if not (wanted := _as_choice("panels", panels, allowed)):
            raise ValueError("panels must list at least one group or name; got none.")
        for key, labels in names.items():
            chosen[key] = [i for i in chosen[key] if key in wanted or labels[i] in wanted]
        if "y" not in wanted and np.array_equal(run.y, run.r) and chosen["y"] == chosen["r"]:
            del chosen["y"]
        return {key: indices for key, indices in chosen.items() if indices}
    if np.array_equal(run.y, run.r) or (np.array_equal(run.y, run.x) and "y" not in run._limits):
        del chosen["y"]
    for key in chosen.keys() - {"r", "u"}:
        if len(names[key]) > 8:
            chosen[key] = np.linspace(0, len(names[key]) - 1, 5).round().astype(int).tolist()
    return chosen


def _draw_panel(axes: Any, run: Run, key: str, i: int) -> dict[str, Any]:
    """Variable i of the group `key`. Returns what the legend must show, by label."""
    from matplotlib.patches import Patch

    dt, noisy = run.dt or 1, not np.array_equal(run.y, run.y_clean, equal_nan=True)
    lines: dict[str, list[tuple[str, Array, bool]]] = {
        "r": [("measured", run.r, True), ("before noise", run.r_clean, noisy)],
        "y": [("measured", run.y, True), ("before noise", run.y_clean, noisy)],
        "u": [("input", run.u, True)],
        "x": [("plant", run.x, run.x.shape == run.x_hat.shape), ("estimate", run.x_hat, True)],
        "d": [("estimate", run.d_hat, True)],
    }
    t = dt * np.arange(len(run.u))
    for label, values, wanted in [*lines[key], ("setpoint", run.r_sp, key == "r")]:
        if wanted and values.ndim == 2:
            axes.plot(t, values[:, i], label=label, **STYLES[label])

    # A limit far from the data is left out of view, where it does not flatten the curves.
    bottom, top = axes.get_ylim()
    reach, near = 4 * (top - bottom), [bottom, top]
    soft = "y" if key == "r" and np.array_equal(run.y, run.r, equal_nan=True) else key
    for label, kind in [("bound", "bounds" * (key == "u")), ("soft limit", soft)]:
        for limit in run._limits[kind][..., i] if kind in run._limits else ():
            if np.isfinite(limit).any():
                axes.plot(t, limit, label=label, **STYLES[label])
                close = limit[(bottom - reach < limit) & (limit < top + reach)]
                near += [*(close - reach / 40), *(close + reach / 40)]
    axes.set_ylim(min(near), max(near))

    legend = {line.get_label(): line for line in axes.lines}
    marks: list[Any] = [
        ("flagged", ~run.ok, (0, 1), {"facecolor": "C3", "alpha": 0.15}),
        ("alert", [bool(some) for some in run.alerts], (0.96, 0.04), {"facecolor": "C8"}),
    ]
    for label, marked, height, style in marks:
        edges = np.flatnonzero(np.diff(np.r_[0, marked, 0])).reshape(-1, 2)
        if spans := [(dt * (first - 0.5), dt * (end - first)) for first, end in edges]:
            across = axes.get_xaxis_transform()
            axes.broken_barh(spans, height, transform=across, zorder=0, **style)
            legend[label] = Patch(**style)
    axes.set_ylabel(run.names[key][i], parse_math=_is_mathtext(run.names[key][i]))
    axes.ticklabel_format(useOffset=False)
    return legend


def _is_mathtext(name: str) -> bool:
    """Whether matplotlib can parse it. Two dollar signs may be just that."""
    from matplotlib.mathtext import MathTextParser

    if "%" in "".join(name.replace(r"\%", "").split("$")[1::2]):
        return False  # matplotlib 3.7 accepts this, and drops text
    try:
        return "$" in name and bool(MathTextParser("path").parse(name))
    except ValueError:
        return False
