"""Run a controller on a plant, and keep the record as arrays, as CSV and as a plot.

Sample k goes as in Section 2:

    u(k) = control(r_sp(k)),    y(k) = h_P(x(k), u(k), w(k)),    x(k+1) = f_P(x(k), u(k), w(k))

and then the estimator takes in (u(k), y(k)).
"""

from __future__ import annotations

import csv
import os
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _checks import as_count, as_floats, as_instance, as_vector
from _numerics import Array, Result
from ofmpc import OffsetFreeMPC, describe
from plants import Plant, plant_functions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Run", "simulate"]

Signal = ArrayLike | Callable[[int], ArrayLike]


@dataclass(frozen=True)
class Run(Result):
    """The record of a closed loop: one row of each array for each sample.

    `x` is the plant's state, `w` its disturbance, and `p` what the controller was told of that.
    `cost` is the regulator's V_N and `stage_cost` its first term; both are NaN after a fallback.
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

    @property
    def ok(self) -> NDArray[np.bool_]:
        """For each sample, whether every problem was solved as posed."""
        return np.array([status == "ok" for status in self.status], dtype=bool)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one header line and one line for each sample, with every digit of each number."""
        columns = {n: getattr(self, n) for n in ("r_sp", "r", "y", "u", "x", "x_hat", "d_hat", "p")}
        header = [f"{name}{i + 1}" for name, a in columns.items() for i in range(a.shape[1])]
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["k", *header, "ok", "status"])
            for k, row in enumerate(np.hstack(list(columns.values())).tolist()):
                writer.writerow([k, *row, int(self.status[k] == "ok"), self.status[k]])

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw references, measurements, inputs, states and estimates. Flagged samples are shaded.

        With a `path`, the figure is saved there. Without, `matplotlib.pyplot.show()` shows it.
        """
        from matplotlib import pyplot
        from matplotlib.figure import Figure
        from matplotlib.patches import Patch

        k = np.arange(len(self.u))
        plant = {"label": "plant", "color": "C0"}
        estimate = {"label": "estimate", "color": "C1", "linestyle": "--"}
        setpoint = {"label": "setpoint", "color": "k", "linestyle": ":", "drawstyle": "steps-post"}
        states = [(self.x, plant)] if self.x.shape == self.x_hat.shape else []
        groups: dict[str, list[tuple[Array, dict[str, str]]]] = {
            "r": [(self.r, plant), (self.r_sp, setpoint)],
            "y": [(self.y, plant)],
            "u": [(self.u, {**plant, "drawstyle": "steps-post"})],
            "x": [*states, (self.x_hat, estimate)],
            "d": [(self.d_hat, estimate)],
        }
        titles = ["references", "measurements", "inputs", "states", "disturbances"]
        title = dict(zip(groups, titles, strict=True))
        if any(np.array_equal(self.y, other) for other in (self.r, self.x)):
            del groups["y"]
        shown = [key for key in groups if self.names[key]]
        rows = max(len(self.names[key]) for key in shown)
        options: dict[str, Any] = {"figsize": (3.2 * len(shown), 1.1 + 1.7 * rows)}
        figure = pyplot.figure(**options) if path is None else Figure(**options)
        figure.set_layout_engine("constrained")

        legend: dict[str, Any] = {}
        shade: dict[str, Any] = {"facecolor": "C3", "alpha": 0.15}
        columns: Any = figure.subfigures(1, len(shown))
        for key, column in zip(shown, columns, strict=True):
            panels = column.subplots(len(self.names[key]), sharex=True, squeeze=False)[:, 0]
            for i, axes in enumerate(panels):
                for values, style in groups[key]:
                    legend[style["label"]] = axes.plot(k, values[:, i], **style)[0]
                if not self.ok.all():
                    spans, height = [(j - 0.5, 1) for j in k[~self.ok]], axes.get_xaxis_transform()
                    axes.broken_barh(spans, (0, 1), transform=height, **shade)
                    legend["flagged"] = Patch(**shade)
                axes.set_ylabel(self.names[key][i])
                axes.ticklabel_format(useOffset=False)
            panels[0].set_title(title[key])
            panels[-1].set_xlabel("sample k")
        figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=len(legend))
        if path is not None:
            figure.savefig(path, dpi=120)
        return figure


def simulate(
    plant: Plant,
    controller: OffsetFreeMPC,
    *,
    x0: ArrayLike,
    steps: int,
    setpoint: Signal,
    disturbance: Signal | None = None,
    measured: Signal | None = None,
) -> Run:
    """Close the loop for `steps` samples from the plant's state `x0`.

    The controller goes on from where it stands, and is left where the run ends. `disturbance` is
    the plant's w (empty by default), and `measured` the model's p. Each signal is a constant, an
    array with one row for each sample, or a function of k.

    One warning counts the flagged samples. If the plant blows up, the run ends there, and warns.
    """
    as_instance("plant", plant, Plant)
    as_instance("controller", controller, OffsetFreeMPC)
    model, x, steps = controller.model, as_vector("x0", x0), as_count("steps", steps)
    r_sp = _as_signal("setpoint", setpoint, steps, model.nr)
    w = _as_signal("disturbance", () if disturbance is None else disturbance, steps, None)
    if (measured is None) == bool(model.p0.size):
        raise ValueError(
            "measured must be given exactly when the model has p0=; got "
            f"{'none' if measured is None else 'one'} for a model with p0 = {model.p0}."
        )
    p = _as_signal("measured", () if measured is None else measured, steps, model.p0.size)
    f_P, h_P = plant_functions(plant, x.size, model.ny)

    sizes = {"r": model.nr, "y": model.ny, "u": model.nu, "x": x.size}
    sizes |= {"x_hat": model.nx, "d_hat": model.nd}
    log: dict[str, Any] = {name: np.empty((steps, n)) for name, n in sizes.items()}
    log |= {"cost": np.empty(steps), "stage_cost": np.empty(steps)}
    status: list[str] = []
    with np.errstate(all="ignore"):
        design, _, u, _ = describe(controller)
        for function in (f_P, h_P):  # a wrong shape shows before the controller has moved
            function(x, u, w[0])
        for k in range(steps):
            y_now = h_P(x, u, w[k]) if design.current_measurement else None
            if not np.isfinite(x).all() or (y_now is not None and np.isinf(y_now).any()):
                break
            move = controller.control(r_sp[k], y=y_now, p=p[k])
            u = move.u
            y = h_P(x, u, w[k]) if y_now is None else y_now
            if np.isinf(y).any():
                break
            controller.observe(u, y)
            row = model.reference(u, y), y, u, x, move.x_hat, move.d_hat
            for name, value in zip(log, [*row, move.plan.cost, move.plan.stage_cost], strict=True):
                log[name][k] = value
            status.append(move.status)
            x = f_P(x, u, w[k])

    _warn(status, steps)
    log |= {"r_sp": r_sp, "w": w, "p": p}
    arrays = {name: values[: len(status)] for name, values in log.items()}
    names = {key: list(labels) for key, labels in model.names.items()}
    return Run(**arrays, status=tuple(status), names=names)


def _warn(status: list[str], steps: int) -> None:
    notes = []
    if len(status) < steps:
        notes.append(f"The plant is not finite at k = {len(status)}, so the run ends there.")
    if flagged := Counter(text for text in status if text != "ok"):
        notes.append(
            f"{flagged.total()} of {len(status)} samples are flagged, most often with "
            f'"{flagged.most_common(1)[0][0]}". See run.status.'
        )
    if notes:
        warnings.warn(" ".join(notes), stacklevel=3)


def _as_signal(name: str, signal: Any, steps: int, n: int | None) -> Array:
    """A signal as a (steps, n) array. With n = None, the signal sets its own width."""
    if callable(signal):
        first = as_vector(f"{name}(0)", signal(0), n)
        rest = [as_vector(f"{name}({k})", signal(k), first.size) for k in range(1, steps)]
        return np.array([first, *rest])
    array = as_floats(name, signal)
    if array.ndim in (1, 2) and len(array) == steps and (n in (None, 1) or array.shape[1:] == (n,)):
        return np.array([as_vector(f"{name}[{k}]", row, n) for k, row in enumerate(array)])
    # A long vector of unknown width is far more likely a series of the wrong length.
    if array.squeeze().ndim > 1 or (array.size > 20 if n is None else array.size != n):
        constant = "at most 20" if n is None else n
        raise ValueError(
            f"{name} must be a constant of length {constant}, an array with {steps} rows or a "
            f"function of k; got {'none' if not array.size else f'shape {array.shape}'}."
        )
    return np.tile(as_vector(name, array), (steps, 1))
