"""Does `OffsetFreeMPC.tuned` control a plant well on the first try? With ofmpc installed:

    python benchmarks/first_try.py [NAME ...]

Each plant differs from its model and meets a disturbance. It runs once with clean sensors and once
with noisy ones. The setpoint response is judged too, on the model and on the plant.
docs/tuning.md has the results.

In order: a trial and how it is judged, the eight plants, and the command line.
"""

from __future__ import annotations

import os

# BLAS reads these when NumPy is imported. More threads could change the last digits.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import math
import re
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, least_squares

from _numerics import Array
from closed_loop import Run, Signal, simulate
from ofmpc import OffsetFreeMPC
from plants import Model, Plant
from run_examples import flagged_or_alerted, side_by_side, tclab_model, tclab_plant, worst_rms

# A trial, and how it is judged -------------------------------------------------------------------

MAX_RMS_ERROR = 0.05  # the final tracking error without noise, as a fraction of the tolerance
MAX_RMS_MOVE = 0.002  # the final input move without noise, as a fraction of the input's range
NOISE_ALLOWANCE = 10  # multiplies MAX_RMS_ERROR and MAX_RMS_MOVE when the sensors are noisy
MAX_OVERSHOOT_PERCENT = 10  # of a setpoint step, when the plant is the model itself
MAX_WARNED_FRACTION = 0.05  # of the final samples, this fraction may be flagged or have an alert


@dataclass(frozen=True, kw_only=True)
class Trial:
    """The arguments of `OffsetFreeMPC.tuned`, and the plant and signals to test its result on."""

    model: Model
    x0: ArrayLike
    u0: ArrayLike
    tolerance: float
    noise: ArrayLike

    plant: Plant
    plant_x0: ArrayLike | None = None  # needed only if the plant's states are not the model's
    setpoint: Signal
    w: Array  # the plant's parameters and disturbances, with one row for each sample

    def tuned(self) -> OffsetFreeMPC:
        """The controller that `OffsetFreeMPC.tuned` gives, with no further adjustment."""
        return OffsetFreeMPC.tuned(
            self.model, x0=self.x0, u0=self.u0, tolerance=self.tolerance, noise=self.noise
        )


class Result(NamedTuple):
    """The performance over the last fifth of a run, in the worst channel."""

    error: float  # the RMS of the measured tracking error, as a fraction of the tolerance
    move: float  # the RMS input move, as a fraction of the input's range
    warned: float  # the fraction of samples that are flagged or have an alert

    def holds(self, noisy: bool) -> bool:
        allowance = NOISE_ALLOWANCE if noisy else 1
        accurate = self.error < allowance * MAX_RMS_ERROR
        settled = self.move < allowance * MAX_RMS_MOVE
        return accurate and settled and self.warned < MAX_WARNED_FRACTION


def attempt(trial: Trial, controller: OffsetFreeMPC, noisy: bool, seed: int = 0) -> Result:
    """Run the controller on the trial's plant, and measure how the run ends."""
    steps = len(trial.w)
    run = simulate(
        trial.plant,
        controller,
        x0=trial.x0 if trial.plant_x0 is None else trial.plant_x0,
        steps=steps,
        setpoint=trial.setpoint,
        disturbance=trial.w,
        noise=trial.noise if noisy else 0,
        seed=seed,
    )

    u_low, u_high = trial.model.u_bounds
    errors = (run.r - run.r_sp) / trial.tolerance
    moves = np.diff(run.u, axis=0) / (u_high - u_low)

    last = math.ceil(steps / 5)
    return Result(
        error=worst_rms(errors[-last:]),
        move=worst_rms(moves[-last:]),
        warned=flagged_or_alerted(run)[-last:].mean(),
    )


# The plants --------------------------------------------------------------------------------------
# Most are a function F(x, u, ...) for dx/dt. The model takes the default of each further argument,
# and the plant takes those arguments from w.


def heaters() -> Trial:
    """APMonitor's Temperature Control Lab. Only the plant's sensors lag, and the room cools."""
    k = np.arange(300)
    heat_transfer = 11.5  # the model's heat transfer coefficient is 10
    efficiency = 0.9
    room = np.where(k < 120, 23, 19)
    return Trial(
        model=tclab_model(),
        x0=[23, 23],
        u0=[0, 0],
        tolerance=1,
        noise=0.15,
        plant=tclab_plant(),
        plant_x0=[23, 23, 23, 23],
        setpoint=[45, 35],
        w=side_by_side(heat_transfer, efficiency, room),
    )


def wood_berry() -> Trial:
    """Wood and Berry's column (1973): four lags with dead times, in minutes. The feed steps.

    The plant's gains are off by 10 to 15%, and its lags are 10% shorter than the model's.
    """
    gains = np.array([12.8, -18.9, 6.6, -19.4])
    lags = np.array([16.7, 21, 10.9, 14.4])
    model = Model.from_matrices(*wood_berry_matrices(gains, lags), u_bounds=(-0.5, 0.5))

    # The plant has two more states: the feed's effect on each composition.
    A, B, C = wood_berry_matrices(gains * [1.15, 1.1, 0.9, 1.1], 0.9 * lags)
    nx = len(A)
    feed_gains = np.array([3.8, 4.9])
    feed_lags = np.array([14.9, 13.2])
    fraction_per_sample = -np.expm1(-1 / feed_lags)

    def f(x: Array, u: Array, feed: Array) -> Array:
        column, from_feed = np.split(x, [nx])
        next_from_feed = from_feed + fraction_per_sample * (feed_gains * feed - from_feed)
        return np.concatenate([A @ column + B @ u, next_from_feed])

    def h(x: Array, u: Array, feed: Array) -> Array:
        column, from_feed = np.split(x, [nx])
        return C @ column + from_feed

    k = np.arange(300)
    feed = np.where(k < 100, 0, 0.34)
    return Trial(
        model=model,
        x0=0,
        u0=0,
        tolerance=0.2,
        noise=0.03,
        plant=Plant(f, h),
        plant_x0=np.zeros(nx + 2),
        setpoint=[0.75, 0],
        w=side_by_side(feed),
    )


class Matrices(NamedTuple):
    """x+ = A x + B u and y = C x."""

    A: Array
    B: Array
    C: Array


def wood_berry_matrices(gains: Array, lags: Array) -> Matrices:
    """From u = (reflux, steam) to the compositions y = (top, bottom), sampled once a minute.

    The four paths are reflux to top, steam to top, reflux to bottom and steam to bottom.
    """
    # The states are the lag of each path, and then each input's past values, the newest first.
    paths = [0, 1, 2, 3]
    past_reflux = [4, 5, 6, 7, 8, 9, 10]
    past_steam = [11, 12, 13]
    nx = 14

    A = np.zeros((nx, nx))
    B = np.zeros((nx, 2))
    for i, past in enumerate([past_reflux, past_steam]):
        B[past[0], i] = 1
        A[past[1:], past[:-1]] = 1  # a shift register for the dead time

    # The dead times of the four paths are 1, 3, 7 and 3 minutes.
    delayed_inputs = [past_reflux[0], past_steam[2], past_reflux[6], past_steam[2]]
    poles = np.exp(-1 / lags)
    A[paths, paths] = poles
    A[paths, delayed_inputs] = gains * (1 - poles)

    C = np.zeros((2, nx))
    C[0, paths[:2]] = 1
    C[1, paths[2:]] = 1
    return Matrices(A, B, C)


def aircraft() -> Trial:
    """Astrom and Murray's vectored-thrust aircraft. It is 10% too heavy, and a side wind rises."""

    def F(
        x: Array, u: Array, wind: float = 0, mass: float = 4, inertia: float = 0.0475
    ) -> list[Array]:
        """The forces u act in the aircraft's frame, 0.25 m below its centre of mass."""
        _, _, roll, side_speed, climb_speed, roll_rate = x
        side_force, thrust = u
        across = side_force * np.cos(roll) - thrust * np.sin(roll) + wind
        up = side_force * np.sin(roll) + thrust * np.cos(roll) - 9.8 * mass

        side_acceleration = (across - side_speed / 20) / mass  # the drag is 1/20 N for each m/s
        climb_acceleration = (up - climb_speed / 20) / mass
        roll_acceleration = 0.25 * side_force / inertia
        speeds = [side_speed, climb_speed, roll_rate]
        return [*speeds, side_acceleration, climb_acceleration, roll_acceleration]

    def position_and_roll(x: Array, u: Array, d: Array) -> Array:
        return x[:3]

    model = Model.from_ode(
        lambda x, u, d: F(x, u),
        position_and_roll,
        g=lambda u, y: y[:2],
        dt=0.1,
        nx=6,
        nu=2,
        u_bounds=([-4, 0], [4, 58.8]),
        vectorized=True,
    )
    plant = Plant.from_ode(lambda x, u, w: F(x, u, *w), position_and_roll, dt=0.1, substeps=2)

    k = np.arange(220)
    wind = np.where(k < 70, 0, 2)
    mass = 4.4
    inertia = 0.0546
    return Trial(
        model=model,
        x0=np.zeros(6),
        u0=[0, 39.2],
        tolerance=0.2,
        noise=[0.01, 0.01, 0.005],
        plant=plant,
        setpoint=[1, 1],
        w=side_by_side(wind, mass, inertia),
    )


def ph() -> Trial:
    """Henson and Seborg's neutralisation (1994). Most of the buffer is lost: the gain doubles."""

    def F(x: Array, u: Array, buffer: float = 0.55, factor: float = 1) -> Array:
        """Wa and Wb are reaction invariants. `factor` scales the acid's strength and outflow."""
        Wa, Wb, level = x
        acid = 16.6  # the flows of acid, buffer and base are in ml/s
        base = u[0]
        area = 207  # cm2

        # Each stream contributes its flow times (its own invariant - the tank's invariant).
        into_Wa = acid * (3e-3 * factor - Wa) + buffer * (-0.03 - Wa) + base * (-3.05e-3 - Wa)
        into_Wb = acid * (0 - Wb) + buffer * (0.03 - Wb) + base * (5e-5 - Wb)
        outflow = factor * 4.5860777 * (level + 11.5) ** 0.607
        return np.array([into_Wa / level, into_Wb / level, acid + buffer + base - outflow]) / area

    def measured_pH(x: Array, u: Array, d: Array) -> list[float]:
        """The pH at which the charges balance."""
        Wa, Wb, _ = x

        def charge(pH: float) -> float:
            carbonic_acid = 10 ** (6.35 - pH)  # the ratio [H2CO3] / [HCO3-]
            carbonate = 10 ** (pH - 10.25)  # the ratio [CO3--] / [HCO3-]
            buffered = Wb * (1 + 2 * carbonate) / (carbonic_acid + 1 + carbonate)
            return Wa + buffered + 10 ** (pH - 14) - 10**-pH

        return [brentq(charge, 0, 14)]

    # This model is not vectorized, because brentq finds one root at a time.
    model = Model.from_ode(
        lambda x, u, d: F(x, u),
        measured_pH,
        dt=15,
        nx=3,
        nu=1,
        u_bounds=(0, 30),
        x_bounds=([-0.03, 0, 1], [3e-3, 0.03, 40]),
    )
    plant = Plant.from_ode(lambda x, u, w: F(x, u, *w), measured_pH, dt=15, substeps=2)

    k = np.arange(260)
    buffer = np.where(k < 120, 0.55, 0.2)
    factor = 1.05
    return Trial(
        model=model,
        x0=[-4.32e-4, 5.28e-4, 14],
        u0=15.6,
        tolerance=0.2,
        noise=0.03,
        plant=plant,
        setpoint=np.where((40 <= k) & (k < 80), 8.5, 7),
        w=side_by_side(buffer, factor),
    )


def glucose() -> Trial:
    """Bergman's minimal model, with Lynch and Bequette's numbers (2002), and a steady meal.

    The patient is 20% less sensitive to insulin than the model (p3), and clears it 10% faster (n).
    """

    def F(
        x: Array, u: Array, meal: float = 0, p3: float = 5.035e-5, n: float = 5 / 54
    ) -> list[Array]:
        """Insulin is infused at the rate u, and acts on the sugar through a lag."""
        sugar, action, insulin = x
        uptake = 0.028735 * (sugar - 81) + action * sugar
        return [
            meal - uptake,
            p3 * (insulin - 15) - 0.028344 * action,
            u[0] / 12 - n * insulin,
        ]

    def blood_sugar(x: Array, u: Array, d: Array) -> Array:
        return x[:1]

    model = Model.from_ode(
        lambda x, u, d: F(x, u), blood_sugar, dt=5, nx=3, nu=1, u_bounds=(0, 100), vectorized=True
    )
    plant = Plant.from_ode(lambda x, u, w: F(x, u, *w), blood_sugar, dt=5, substeps=2)

    k = np.arange(240)
    meal = np.where(k < 50, 0, 1)
    p3 = 4.03e-5
    n = 0.102
    return Trial(
        model=model,
        x0=[81, 0, 15],
        u0=16.667,
        tolerance=10,
        noise=2,
        plant=plant,
        setpoint=81,
        w=side_by_side(meal, p3, n),
    )


COLUMN_GTOL = 1e-15  # least_squares' gradient tolerance for the column's initial steady state


def column_a() -> Trial:
    """Skogestad's column A: 41 stages, and stiff. The feed grows richer.

    The plant's mixture is a little harder to separate than the model's, and its stages hold 15%
    more liquid.
    """
    stages = 41  # from the reboiler up to the condenser
    feed_stage = 20

    def F(x: Array, u: Array, feed: float = 0.5, alpha: float = 1.5, holdup: float = 0.5) -> Array:
        """x, y and `feed` are the light component's mole fractions. The feed is liquid, flow 1."""
        L, V = u  # reflux and boil-up
        y = alpha * x / (1 + (alpha - 1) * x)  # the vapour in equilibrium with the liquid

        # The light component's net flow downward, across the top and the bottom of each stage.
        below_feed = (L + 1) * x[1 : feed_stage + 1]
        above_feed = L * x[feed_stage + 1 :]
        between_stages = np.concatenate([below_feed, above_feed]) - V * y[:-1]
        bottoms = (L + 1 - V) * x[:1]
        distillate = (V - L) * x[-1:]
        downward = np.concatenate([bottoms, between_stages, -distillate])

        accumulation = np.diff(downward, axis=0)
        accumulation[feed_stage] += feed
        return accumulation / holdup

    def products(x: Array, u: Array, d: Array) -> Array:
        return x[[0, -1]]

    model = Model.from_ode(
        lambda x, u, d: F(x, u),
        products,
        dt=2,
        nx=stages,
        nu=2,
        u_bounds=([1.5, 2], [4.5, 5]),
        x_bounds=(0, 1),
        vectorized=True,
    )
    plant = Plant.from_ode(lambda x, u, w: F(x, u, *w), products, dt=2, substeps=40)

    u0 = [2.70629, 3.20629]
    steady = least_squares(F, np.linspace(0.01, 0.99, stages), args=(u0,), gtol=COLUMN_GTOL)

    k = np.arange(180)
    feed = np.where(k < 20, 0.5, 0.55)
    alpha = 1.475
    holdup = 0.575
    return Trial(
        model=model,
        x0=steady.x,
        u0=u0,
        tolerance=0.002,
        noise=2e-4,
        plant=plant,
        setpoint=[0.01, 0.99],
        w=side_by_side(feed, alpha, holdup),
    )


def four_tanks() -> Trial:
    """Johansson's four tanks (2000), with the valves set for a zero in the right half-plane.

    The plant's pumps are 10% stronger than the model's, and its first tank springs a leak.
    """

    def F(x: Array, u: Array, pumps: float = 1, leak: float = 0) -> list[Array]:
        """The levels are in cm. The last two tanks drain into the first two."""
        speed = np.sqrt(2 * 981 * x)  # at each outlet, by Torricelli's law
        first_pump = pumps * 3.14 * u[0]
        second_pump = pumps * 3.29 * u[1]
        return [
            (0.43 * first_pump + 0.071 * (speed[2] - speed[0]) - leak) / 28,
            (0.34 * second_pump + 0.057 * (speed[3] - speed[1])) / 32,
            (0.66 * second_pump - 0.071 * speed[2]) / 28,
            (0.57 * first_pump - 0.057 * speed[3]) / 32,
        ]

    def lower_levels(x: Array, u: Array, d: Array) -> Array:
        return x[:2]

    model = Model.from_ode(
        lambda x, u, d: F(x, u),
        lower_levels,
        dt=5,
        nx=4,
        nu=2,
        u_bounds=(0, 10),
        x_bounds=(0.01, 30),
        vectorized=True,
    )
    plant = Plant.from_ode(lambda x, u, w: F(x, u, *w), lower_levels, dt=5, substeps=2)

    k = np.arange(300)
    pumps = 1.1
    leak = np.where(k < 80, 0, 0.5)
    return Trial(
        model=model,
        x0=[12.6, 13, 4.8, 4.9],
        u0=3.15,
        tolerance=0.5,
        noise=0.05,
        plant=plant,
        setpoint=[13.6, 13.5],
        w=side_by_side(pumps, leak),
    )


def hot_reactor() -> Trial:
    """Henson and Seborg's exothermic CSTR (1997), on its unstable branch.

    The plant's jacket is fouled, and passes 5% less heat than the model's. The feed warms by 3 K.
    """

    def F(x: Array, u: Array, T_feed: float = 350, fouling: float = 1) -> list[Array]:
        c, T = x
        T_jacket = u[0]
        reaction = 7.2e10 * np.exp(-8750 / T) * c
        from_jacket = 2.092 * fouling * (T_jacket - T)
        return [1 - c - reaction, T_feed - T + 209.2 * reaction + from_jacket]

    def temperature(x: Array, u: Array, d: Array) -> Array:
        return x[1:]

    model = Model.from_ode(
        lambda x, u, d: F(x, u),
        temperature,
        dt=0.05,
        nx=2,
        nu=1,
        u_bounds=(250, 350),
        vectorized=True,
    )
    plant = Plant.from_ode(lambda x, u, w: F(x, u, *w), temperature, dt=0.05, substeps=2)

    k = np.arange(250)
    T_feed = np.where(k < 100, 350, 353)
    fouling = 0.95
    return Trial(
        model=model,
        x0=[0.5, 350],
        u0=300,
        tolerance=1,
        noise=0.1,
        plant=plant,
        setpoint=355,
        w=side_by_side(T_feed, fouling),
    )


# The command line --------------------------------------------------------------------------------

TRIALS = [heaters, wood_berry, aircraft, ph, glucose, column_a, four_tanks, hot_reactor]


def main(names: list[str]) -> None:
    """Print a Markdown table, with a row for each trial that is named, or else for all."""
    trials = {new_trial.__name__: new_trial for new_trial in TRIALS}
    if any(name not in trials for name in names):
        sys.exit(f"error: expected any of {list(trials)}; got {names}")

    print("| plant | peak sensitivity | step on the model | step on the plant | clean | noisy |")
    print("|---|---|---|---|---|---|")
    for name in names or trials:
        trial = trials[name]()
        controller = trial.tuned()
        peak = re.findall(r"sensitivity is (\d+\.\d+)", str(controller))[0]
        clean = table_cell(trial, controller, noisy=False)
        noisy = table_cell(trial, controller, noisy=True)
        responses = " | ".join(setpoint_responses(trial, controller))
        print(f"| {name} | {peak} | {responses} | {clean} | {noisy} |", flush=True)


def setpoint_responses(trial: Trial, controller: OffsetFreeMPC) -> tuple[str, str]:
    """The table's cells for the model and for the plant, without noise or a load step."""
    model = controller.model
    d = np.zeros(model.nd)
    exact = Plant(lambda x, u, w: model.step(x, u, d), lambda x, u, w: model.output(x, u, d))
    x0 = controller.estimator.x
    plant_x0 = trial.x0 if trial.plant_x0 is None else trial.plant_x0

    scenario: dict[str, Any] = {"steps": len(trial.w), "setpoint": trial.setpoint}
    on_model = simulate(exact, controller.retuned(), x0=x0, **scenario)
    on_plant = simulate(
        trial.plant, controller.retuned(), x0=plant_x0, disturbance=trial.w[0], **scenario
    )
    return response_cell(on_model, MAX_OVERSHOOT_PERCENT), response_cell(on_plant, np.inf)


def response_cell(run: Run, limit: float) -> str:
    """The largest overshoot and the longest settling time, read from the run's printed summary."""
    summary = str(run)
    overshoots = [float(text) for text in re.findall(r"overshoot ([\d.]+)%", summary)]
    samples = [int(text) for text in re.findall(r"settles within \S+ in (\d+)", summary)]
    if "does not settle" in summary:
        return "**does not settle**"
    if not overshoots:
        return "no step"
    verdict = ", **fails**" if max(overshoots) > limit else ""
    return f"{max(overshoots):.0f}%, {max(samples)}{verdict}"


def table_cell(trial: Trial, controller: OffsetFreeMPC, *, noisy: bool) -> str:
    """The error and the move of one attempt. It uses a copy, since a run changes its controller."""
    result = attempt(trial, controller.retuned(), noisy)
    cell = f"{result.error:.2g}, {result.move:.2%}"
    if not result.holds(noisy):
        cell += f", **fails**, {result.warned:.0%} flagged or with alerts"
    return cell


if __name__ == "__main__":
    main(sys.argv[1:])
