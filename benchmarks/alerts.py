"""Do the alerts tell faulty loops from healthy ones? With ofmpc installed:

    python benchmarks/alerts.py [RUNS] [FIRST_SEED]

It simulates RUNS healthy and RUNS faulty loops (240 by default), on random plants whose gain
differs from the model's by up to 20%. Two in three are tuned by `OffsetFreeMPC.tuned`, and the
others by hand. A loop counts only if its noise-free tracking error confirms its label: a healthy
loop must end within its tolerance, and a faulty one beyond twice that. docs/running.md has the
results.
"""

from __future__ import annotations

import os

os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"))

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from _numerics import Array
from estimators import EKF
from ofmpc import OffsetFreeMPC
from plants import Model

STEPS = 400
ONSET = 40  # the earliest sample at which a load steps, or a sensor freezes
TOLERANCE = 0.02  # the acceptable tracking error; |u| <= 1, and most plants have a gain of about 1

HEALTHY = [
    *("start-up", "large moves", "ramp", "load steps", "rough sensor"),
    *("coarse sensor", "slow sensor", "periodic load", "changing bounds", "measured load"),
]
FAULTS = ["wrong sign", "fast cycle", "slow cycle", "offset", "frozen sensor"]
VARIANTS = ["", ", noisy p", ", changing bounds"]  # harmless changes, which must not mask a fault
SICK = [fault + variant for fault in FAULTS for variant in VARIANTS]  # the kinds of faulty loop


def random_model(rng: np.random.Generator, *, stable: bool, slow: bool) -> Model:
    """One or two lags, a resonance, a single or double integrator, or an unstable pole.

    The measured disturbance p adds to the input u.
    """
    a = 1 / rng.uniform(150, 300) if slow else 1 / rng.uniform(5, 40)
    b = 1 / rng.uniform(2, 8)
    systems: list[tuple[list[list[float]], list[float]]] = [
        ([[-a]], [a]),
        ([[-a, a], [0, -b]], [0, b]),
        ([[0, b], [-b, -b]], [0, b]),
        ([[0]], [a]),
        ([[0, 0.1], [0, 0]], [0, a]),
        ([[a / 2]], [a]),
    ]
    A, B = systems[rng.integers(2 if slow else 3 if stable else 6)]
    C = np.eye(1, len(B))
    return Model.from_matrices(A, np.c_[B, B], C, continuous=True, dt=1, u_bounds=(-1, 1), p0=0)


@dataclass
class Trial:
    """One loop's plant, sensor and signals. Each signal has an entry for each sample."""

    model: Model
    gain: float  # the plant's gain divided by the model's
    noise: float  # the standard deviation of the measurement noise
    setpoint: Array = field(default_factory=lambda: np.full(STEPS, 0.3))
    load: Array = field(default_factory=lambda: np.zeros(STEPS))
    p: Array = field(default_factory=lambda: np.zeros(STEPS))
    bound: Array = field(default_factory=lambda: np.ones(STEPS))  # |u| <= bound
    lag: float = 0  # the double pole of an unmodelled second-order lag on the plant's input
    resolution: float = 0  # the sensor's quantisation step, or 0 for none
    read_every: int = 1
    frozen_from: int = STEPS
    periods: tuple[float, ...] = ()
    d_limit: float = np.inf  # bounds the integrating disturbance d; a tight bound causes offset


def draw(kind: str, rng: np.random.Generator) -> Trial:
    """A random loop of one of the kinds in HEALTHY or SICK."""
    k = np.arange(STEPS)
    model = random_model(rng, stable=kind in SICK, slow=kind == "start-up")
    trial = Trial(model, gain=rng.uniform(0.8, 1.2), noise=rng.choice([0, 0.1, 0.3]) * TOLERANCE)

    def steps(amplitude: float, every: int) -> Array:
        return rng.uniform(-amplitude, amplitude, STEPS)[k // every] * (k >= ONSET)

    if kind == "start-up":
        trial.setpoint[:] = 0.4
    elif kind == "large moves":
        trial.setpoint = steps(0.6, rng.choice([25, 50, 100]))
        trial.setpoint[-150:] = trial.setpoint[-150]
    elif kind == "ramp":
        trial.setpoint = 0.6 * np.minimum(k / 250, 1)
    elif kind == "load steps":
        trial.load = steps(0.3, 140)
    elif kind == "rough sensor":
        trial.noise = rng.uniform(1, 3) * TOLERANCE
    elif kind == "coarse sensor":
        trial.resolution = rng.uniform(0.3, 1.5) * TOLERANCE
        trial.load = steps(0.2, 200)
    elif kind == "slow sensor":
        trial.read_every = int(rng.choice([2, 3, 5]))
        trial.load = steps(0.2, 200)
    elif kind == "periodic load":
        trial.periods = (rng.uniform(10, 50),)
        trial.load = rng.uniform(0.1, 0.45) * np.sin(2 * np.pi * k / trial.periods[0])
    elif kind == "changing bounds":
        trial.bound = 0.8 + steps(0.2, 50)
        trial.setpoint = steps(0.4, 130)
    elif kind == "measured load":
        trial.p = steps(0.3, 70) + rng.normal(0, 0.01, STEPS)
        trial.load = trial.p

    if kind.startswith("wrong sign"):
        trial.gain *= -1
    elif kind.startswith("fast cycle"):
        trial.gain *= rng.uniform(8, 20)
    elif kind.startswith("slow cycle"):
        trial.lag = 1 - 1 / rng.uniform(8, 25)
    elif kind.startswith("offset"):
        trial.load = rng.choice([-1, 1]) * rng.uniform(0.3, 0.45) * (k >= ONSET)
        trial.d_limit = 0.01
    elif kind.startswith("frozen"):
        trial.frozen_from = ONSET + int(rng.integers(60))
    if kind.endswith("noisy p"):
        trial.p = rng.normal(0, rng.choice([1e-6, 1e-2]), STEPS)
    if kind.endswith(", changing bounds"):
        trial.bound = 0.95 + steps(rng.choice([1e-4, 0.05]), 50)
    return trial


def controller_for(trial: Trial, *, by_hand: bool) -> OffsetFreeMPC:
    model = trial.model.with_disturbances(inputs=[0], d_bounds=(-trial.d_limit, trial.d_limit))
    if not by_hand:
        noise = max(trial.noise, trial.resolution / np.sqrt(12))
        return OffsetFreeMPC.tuned(
            model, x0=0, u0=0, tolerance=TOLERANCE, noise=noise, periods=trial.periods
        )
    estimator = EKF(model, x0=0, Qw=0.01, Qd=0.05, Rv=1, periods=trial.periods)
    Q = np.eye(model.nx)[0]
    return OffsetFreeMPC(
        model, estimator, horizon=12, Q=Q, R=0.1, S=1, tolerance=TOLERANCE, terminal_level=None
    )


class Result(NamedTuple):
    kind: str
    counts: (
        bool  # whether the noise-free tracking error confirms that the loop is healthy or faulty
    )
    first_alert: str
    delay: float  # samples from the fault's onset to the first alert; NaN if there is none


def run(kind: str, seed: int) -> Result:
    """Simulate one loop by calling `control` and `observe`, as on a real plant."""
    rng = np.random.default_rng(seed)
    trial = draw(kind, rng)
    controller = controller_for(trial, by_hand=rng.random() < 1 / 3)

    x = np.zeros(trial.model.nx)
    lagged = np.zeros(2)
    reading = 0.0
    errors = np.empty(STEPS)
    alerted = []
    for k in range(STEPS):
        controller.model.u_bounds = (-trial.bound[k], trial.bound[k])
        move = controller.control(trial.setpoint[k], p=trial.p[k])
        alerted += [(k, alert) for alert in move.alerts]

        errors[k] = abs(x[0] - trial.setpoint[k]) / TOLERANCE
        if k <= trial.frozen_from:
            reading = x[0] + rng.normal(0, trial.noise)
        if trial.resolution:
            reading = trial.resolution * round(reading / trial.resolution)
        controller.observe(move.u, reading if k % trial.read_every == 0 else np.nan)

        lagged[0] += (1 - trial.lag) * (move.u[0] - lagged[0])
        lagged[1] += (1 - trial.lag) * (lagged[0] - lagged[1])
        x = trial.model.step(x, trial.gain * lagged[1:], trial.load[k : k + 1])

    at_the_end = np.median(errors[-60:])
    well_outside = min(at_the_end, np.median(errors[-200:])) > 2
    counts = bool(well_outside if kind in SICK else at_the_end < 1)
    if not alerted:
        return Result(kind, counts, "", np.nan)
    onset = {"offset": ONSET, "frozen sensor": trial.frozen_from}.get(kind.split(",")[0], 0)
    first, alert = alerted[0]
    return Result(kind, counts, alert, first - onset)


def first_that_counts(kind: str, seed: int) -> Result:
    """Try up to 100 random loops, until the tracking error of one confirms its `kind`."""
    for attempt in range(100):
        result = run(kind, 100 * seed + attempt)
        if result.counts:
            break
    return result


def table(kinds: list[str], seeds: range) -> None:
    drawn = [kinds[seed % len(kinds)] for seed in seeds]
    with ProcessPoolExecutor() as pool:
        results = [result for result in pool.map(first_that_counts, drawn, seeds) if result.counts]

    print("\n| Loop | Runs | With an alert | Median delay |\n|---|---|---|---|")
    for kind in [*dict.fromkeys(kind.split(",")[0] for kind in kinds), ""]:
        of_kind = [result for result in results if result.kind.startswith(kind)]
        delays = [result.delay for result in of_kind if result.first_alert]
        delay = f"{np.median(delays):.0f}" if delays else ""
        print(f"| {kind or 'all'} | {len(of_kind)} | {len(delays)} | {delay} |", flush=True)


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 240
    first_seed = int(sys.argv[2]) if sys.argv[2:] else 0
    table(HEALTHY, range(first_seed, first_seed + runs))
    table(SICK, range(first_seed, first_seed + runs))
