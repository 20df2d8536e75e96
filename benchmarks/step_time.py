"""Time and memory per sample. Run by hand, on an idle machine, with ofmpc installed:

    python benchmarks/step_time.py [samples] [special] [worst] [scaling] [design]

`samples` times the mismatch experiments and the textbook reactor. If do-mpc is installed, its
regulator solves each sample's problem too, right after ours, so both see the same machine load.
`special` compares samples with an unreachable setpoint, or with preview, with ordinary ones.
`worst` finds the slowest sample of a loop in trouble, with and without a time limit. `scaling`
multiplies one dimension at a time by ten. `design` times the automatic terminal level, the mismatch
margins and `tuned`.
"""

from __future__ import annotations

import os

os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"))

import importlib.metadata
import importlib.util
import platform
import sys
import time
import tracemalloc
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

import ofmpc
import plants
import run_examples as examples
from closed_loop import simulate
from estimators import MHE
from ofmpc import Move, OffsetFreeMPC, SoftConstraint
from plants import Model, Plant
from stability import mismatch_margin

PARTS = ("target", "regulator", "estimator")
MISMATCH = {
    "pendulum": examples.pendulum_scenario(air_resistance=1, gain_error=2),
    "cstr": examples.cstr_scenario(feed_error=-0.05, activation_error=-0.05),
}
OSCILLATING = {
    "pendulum": examples.pendulum_scenario(
        air_resistance=1,
        gain_error=2,
        torque=examples.oscillating_torque(360),
        setpoint=np.pi + 0.5 * np.sin(np.arange(360) / 15),
    ),
    "cstr": examples.cstr_scenario(
        feed_error=-0.05, activation_error=-0.05, setpoint=examples.oscillating_setpoint(600)
    ),
}
Times = dict[str, list[float]]


def timed(times: Times, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*args: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = function(*args, **options)
        times[name].append(1e3 * (time.perf_counter() - start))
        return result

    return wrapper


@contextmanager
def stopwatch(controller: OffsetFreeMPC, peer: Callable[..., Any] | None = None) -> Iterator[Times]:
    """Time the steady-state target problem (SSTP), the regulator and the estimator, in ms a sample.

    The regulator's time is all of `control` but the SSTP, so it includes the terminal ingredients.
    """
    times: Times = defaultdict(list)

    def control(*args: Any, **options: Any) -> Move:
        u_prev, move = ofmpc.describe(controller).u_prev, timed_control(*args, **options)
        if peer:
            solve = peer(move, u_prev)
            times["gap"].append(np.abs(timed(times, "do-mpc", solve)() - move.u).max())
        return move

    timed_control = timed(times, "control", controller.control)
    with ExitStack() as stack:
        targets = timed(times, "target", ofmpc.solve_target)
        stack.enter_context(patch("ofmpc.solve_target", targets))
        observe = timed(times, "estimator", controller.observe)
        stack.enter_context(patch.multiple(controller, control=control, observe=observe))
        yield times
    # The first sample solves an extra SSTP to validate the design. Leave that one out.
    del times["target"][: -len(times["control"])]
    times["regulator"] = list(np.subtract(times["control"], times["target"]))
    times["sample"] = list(np.add(times["control"], times["estimator"]))


# The three plants, and do-mpc beside them --------------------------------------------------------


def with_vectorized(model: Model, vectorized: bool) -> Model:
    """A copy of the model, with its `vectorized` option set as given."""
    bounds = {name: getattr(model, name) for name in ("u_bounds", "x_bounds", "d_bounds")}
    dimensions = {name: getattr(model, name) for name in ("nx", "nu", "nd")}
    return Model(model._f, model._h, vectorized=vectorized, **dimensions, **bounds)


def closed_loop(name: str, vectorized: bool) -> tuple[OffsetFreeMPC, Callable[[], Any]]:
    if name == "reactor":
        controller = examples.reactor_controller(vectorized=vectorized)
        return controller, lambda: examples.reactor_loop(controller)
    model, plant = getattr(plants, name)()
    controller = getattr(examples, f"{name}_controller")(with_vectorized(model, vectorized))
    return controller, lambda: MISMATCH[name].simulate(plant, controller)


def symbolic_step(name: str, x: Any, u: Any, d: Any) -> Any:
    """The model's f for CasADi, whose symbols pass through our equations as NumPy objects."""
    import casadi

    x, u, d = (np.array(casadi.vertsplit(v), dtype=object) for v in (x, u, d))
    if name != "reactor":
        return casadi.vertcat(*getattr(plants, name)()[0]._f(x, u, d))

    def F(*arguments: Any) -> Any:
        return np.array(examples.reactor_equations(*arguments), dtype=object)

    x_next = plants.rk4(F, 1, 4, x, u + [0, d[2]], d[:0])
    return casadi.vertcat(*x_next)


def do_mpc_regulator(name: str, controller: OffsetFreeMPC) -> Callable[[Move, Any], Any]:
    """do-mpc with our model, horizon, stage cost and input bounds, and its own default solver.

    It is handed our estimate and target. Its terminal cost is the x block of our P_f, and it has
    no terminal constraint, so its problem is a little easier than ours.
    """
    import do_mpc

    described, ours = ofmpc.describe(controller), controller.model
    design = described.design
    nx, nu = ours.nx, ours.nu

    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (nx, 1)), model.set_variable("_u", "u", (nu, 1))
    shapes = {"x_s": (nx, 1), "u_s": (nu, 1), "d": (ours.nd, 1), "P_f": (nx, nx)}
    x_s, u_s, d, P_f = (model.set_variable("_p", *item) for item in shapes.items())
    model.set_rhs("x", symbolic_step(name, x, u, d))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = design.N, 1
    mpc.settings.supress_ipopt_output()
    weights = design.stage_cost
    stage = (x - x_s).T @ weights.Q @ (x - x_s) + (u - u_s).T @ weights.R @ (u - u_s)
    mpc.set_objective(lterm=stage, mterm=(x - x_s).T @ P_f @ (x - x_s))
    mpc.set_rterm(u=weights.S.diagonal().copy())
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = ours.u_bounds
    mpc.bounds["lower", "_x", "x"] = ours.x_bounds[0]  # keeps IPOPT within the model's domain
    parameters = mpc.get_p_template(1)
    mpc.set_p_fun(lambda t: parameters)
    mpc.setup()
    mpc.x0, mpc.u0 = controller.estimator.x, described.u_prev
    mpc.set_initial_guess()

    def prepare(move: Move, u_prev: Any) -> Callable[[], Any]:
        P = ofmpc.terminal_law(design, move.target).P_f[:nx, :nx]
        for key, value in zip(shapes, [move.target.x, move.target.u, move.d_hat, P], strict=True):
            parameters["_p", 0, key] = value
        mpc.u0 = u_prev
        return lambda: mpc.make_step(move.x_hat).ravel()

    return prepare


def samples() -> None:
    with_peer = importlib.util.find_spec("do_mpc") is not None
    columns = [*PARTS, "sample", *["do-mpc"] * with_peer]
    print("\nMilliseconds a sample: median (worst)\n")
    row("plant", "vectorized", *columns, *["ratio", "median gap in u"] * with_peer, header=True)
    for name in ("pendulum", "cstr", "reactor"):
        for vectorized in (True, False):
            controller, run = closed_loop(name, vectorized)
            peer = do_mpc_regulator(name, controller) if with_peer else None
            with stopwatch(controller, peer) as times:
                run()
            cells = [f"{np.median(times[key]):.1f} ({max(times[key]):.0f})" for key in columns]
            if with_peer:
                ratio = np.median(times["sample"]) / np.median(times["do-mpc"])
                cells += [f"{ratio:.2f}", f"{np.median(times['gap']):.0e}"]
            row(name, str(vectorized), *cells)


# Unreachable setpoints, and preview --------------------------------------------------------------


def heat_exchanger() -> tuple[Plant, OffsetFreeMPC]:
    """Two well-mixed sides. The hot flow controls the cold outlet, up to about 60 degrees."""

    def F(x: Any, u: Any, w: Any) -> Any:
        transfer = (0.9 if len(w) else 1) * (x[0] - x[1])
        return [u[0] * (90 - x[0]) - transfer, 0.5 * (20 - x[1]) + transfer]

    def h(x: Any, u: Any, w: Any) -> Any:
        return x[1:]

    bare = Model.from_ode(F, h, dt=0.25, nx=2, nu=1, u_bounds=(0, 2), vectorized=True)
    controller = OffsetFreeMPC.tuned(bare, x0=[62, 48], u0=0.5, tolerance=0.5, noise=0.05)
    return Plant.from_ode(F, h, dt=0.25), controller


def special() -> None:
    print("\nMilliseconds a sample: median (worst)\n")
    row("plant", "case", "ordinary", "that case", "ratio", header=True)

    def compare(plant: str, case: str, ordinary: Any, other: Any) -> None:
        cells = [f"{1e3 * np.median(t):.1f} ({1e3 * max(t):.0f})" for t in (ordinary, other)]
        row(plant, case, *cells, f"{np.median(other) / np.median(ordinary):.2f}")

    plant, controller = heat_exchanger()
    r_sp = np.repeat([50, 75, 52, 75, 54, 75], 50)
    run = simulate(plant, controller, x0=[62, 48], steps=300, setpoint=r_sp, disturbance=0)
    compare("heat exchanger", "unreachable", *(run.seconds[(r_sp > 60) == i] for i in (0, 1)))

    for name in ("pendulum", "cstr"):
        (model, plant), build = getattr(plants, name)(), getattr(examples, f"{name}_controller")
        runs = [OSCILLATING[name].simulate(plant, build(model), preview=on) for on in (False, True)]
        compare(name, "preview", *(run.seconds for run in runs))


# The worst samples -------------------------------------------------------------------------------

TIME_LIMIT_IN_SAMPLES = 5  # the time limit, as a multiple of the median time of a healthy loop


def two_tanks(limits: Any, **options: Any) -> OffsetFreeMPC:
    """The guide's two tanks, tuned with soft `limits` on the levels."""

    def F(x: Any, u: Any, d: Any) -> Any:
        upper, lower = 0.15 * np.sqrt(np.maximum(x, 0))
        return [0.1 * u[0] - upper, upper - lower]

    bounds: dict[str, Any] = {"u_bounds": (0, 10), "x_bounds": (0, 30)}
    model = Model.from_ode(
        F, lambda x, u, d: x, g=lambda u, y: y[1:], dt=10, nx=2, nu=1, vectorized=True, **bounds
    )
    soft = SoftConstraint.on_outputs(model, limits, backoff=0.5)
    return OffsetFreeMPC.tuned(
        model, x0=[9, 9], u0=4.5, tolerance=0.3, noise=0.03, soft=soft, horizon=30, **options
    )


def four_lags() -> OffsetFreeMPC:
    """A large problem: four coupled inputs and outputs, with soft limits on both sides."""
    B = 0.1 * np.eye(4) + 0.02
    model = Model.from_matrices(np.diag([0.8, 0.85, 0.9, 0.92]), B, np.eye(4), u_bounds=(-2, 2))
    soft = SoftConstraint.on_outputs(model, (-1, 1), backoff=0.05)
    return OffsetFreeMPC.tuned(
        model, x0=0, u0=0, tolerance=0.05, noise=0.005, soft=soft, horizon=60
    )


def control_times(controller: OffsetFreeMPC, r_sp: Any, steps: int, stuck: Any = None) -> Any:
    """Milliseconds in `control`, on a plant whose inputs are 10% stronger than the model's.

    From the third sample on, the first sensor reads `stuck`, if that is given. The first sample
    also checks the design, so it is left out.
    """
    model, x = controller.model, np.array(controller.estimator.x)
    no_disturbance = np.zeros(model.nd)
    times: Times = defaultdict(list)
    for k in range(steps):
        u = timed(times, "control", controller.control)(r_sp).u
        y = x.copy()
        if stuck is not None and k >= 2:
            y[0] = stuck
        controller.observe(u, y)
        x = model.step(x, 1.1 * u, no_disturbance)
    return times["control"][1:]


def worst() -> None:
    print("\nMilliseconds in `control`: the median of a healthy loop, and the worst in trouble\n")
    row("case", "ordinary", "worst", "`time_limit`", "worst with it", header=True)
    ramp = two_tanks((None, [16, None]), ramp=True)
    limited = two_tanks((2, 16), du_max=1.5)
    cases = [
        ("two tanks, `ramp=True`, unreachable setpoint", ramp, 12, 17, None),
        ("two tanks, stuck sensor", limited, 12, 12, 30),
        ("4 inputs, `horizon=60`, stuck sensor", four_lags(), [0.5] * 4, [0.5] * 4, 3),
    ]
    for name, controller, healthy_r_sp, r_sp, stuck in cases:
        ordinary = np.median(control_times(controller.retuned(), healthy_r_sp, 30))
        limit = TIME_LIMIT_IN_SAMPLES * ordinary
        without = max(control_times(controller.retuned(), r_sp, 15, stuck))
        within = max(control_times(controller.retuned(time_limit=limit / 1e3), r_sp, 15, stuck))
        row(name, *(f"{ms:.0f}" for ms in (ordinary, without, limit, within)))


# Scaling with the problem's dimensions -----------------------------------------------------------


def tanks(states: int, horizon: int, window: int) -> tuple[Plant, OffsetFreeMPC]:
    """Tanks in series, with the same total residence time for any number of them."""

    def f(x: Any, u: Any, d: Any) -> Any:
        outflow = np.sqrt(x)
        return x + 0.02 * states * (np.concatenate([u + d, outflow[:-1]]) - outflow)

    def h(x: Any, u: Any, d: Any) -> Any:
        return x[-1:]

    bounds: dict[str, Any] = {"u_bounds": (0.5, 2), "x_bounds": (0.01, np.inf)}
    model = Model(f, h, nx=states, nu=1, nd=1, vectorized=True, **bounds)
    estimator = MHE(model, x0=1, horizon=window, Qw=1e-4, Qd=1e-4, Rv=1e-2, P0=1e-2)
    return Plant(f, h), OffsetFreeMPC(model, estimator, horizon=horizon, Q=1, R=1, S=1, u0=1)


def scaling() -> None:
    base = {"states": 4, "horizon": 30, "window": 30, "steps": 350}
    print(f"\nFrom {base}: median ms once the window is full, and traced peak MB\n")
    row("ten times", *PARTS, "sample", "peak", "kept", header=True)
    for larger in ("baseline", "horizon", "window", "states", "steps"):
        states, horizon, window, steps = (n * (10 if k == larger else 1) for k, n in base.items())

        def run(plant: Plant, controller: OffsetFreeMPC, x: Any, steps: int) -> None:
            """Call `control` and `observe` directly, since `simulate`'s record would use memory."""
            for k in range(steps):
                u = controller.control(1 + 0.2 * np.sin(k / 50)).u
                controller.observe(u, x[-1:])
                x = plant._f(x, 1.05 * u, 0.02)

        plant, controller = tanks(states, horizon, window)
        with stopwatch(controller) as times:
            run(plant, controller, np.ones(states), steps)
        # Tracing is slow, so memory is measured in a second run, shortened for the costly cases.
        tracemalloc.start()
        system = tanks(states, horizon, window)
        run(*system, np.ones(states), window + 10 if larger in ("horizon", "states") else steps)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        medians = [f"{np.median(times[key][window:]):.1f}" for key in (*PARTS, "sample")]
        row(larger, *medians, f"{peak / 1e6:.2f}", f"{kept / 1e6:.2f}")


# Design tools ------------------------------------------------------------------------------------


def design() -> None:
    print("\nIn the mismatch experiments\n")
    row("plant", 'time added by terminal_level="auto"', "one mismatch_margin (s)", header=True)
    cases: Any = [("pendulum", 0, [0, 0, 0, 0]), ("cstr", 0.65, [-0.05, -0.05, -0.05, 0])]
    for name, r_sp, w in cases:
        controller, _ = closed_loop(name, vectorized=True)
        _, plant = getattr(plants, name)()
        start = time.perf_counter()
        mismatch_margin(plant, controller, r_sp, w, [0, 1, 0, 0])
        margin = time.perf_counter() - start

        controller = controller.retuned(terminal_level="auto")
        sampling: Times = defaultdict(list)
        with patch("ofmpc.largest_level", timed(sampling, "auto", ofmpc.largest_level)):
            with stopwatch(controller) as times:
                MISMATCH[name].simulate(plant, controller)
        added = sum(sampling["auto"]) / (sum(times["sample"]) - sum(sampling["auto"]))
        row(name, f"{added:.1%}", f"{margin:.1f}")

    print("\nSeconds for `tuned`, on linear plants with 3 inputs\n")
    row("states", "alone", "with one setpoint", header=True)
    for states in (5, 15):
        row(str(states), *time_to_tune(states))


def time_to_tune(states: int) -> Iterator[str]:
    """Seconds for `tuned` without a setpoint, and with one that needs 80% of an input's bound."""
    rng = np.random.default_rng(0)
    A = np.diag(np.linspace(0.5, 0.99, states))
    B = rng.random((states, 3))
    C = rng.normal(size=(3, states))
    model = Model.from_matrices(A, B, C, u_bounds=(-1, 1))
    r_sp = C @ np.linalg.solve(np.eye(states) - A, B @ [0.8, -0.5, 0.3])

    for setpoints in (None, [r_sp]):
        start = time.perf_counter()
        OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.1, noise=0.01, setpoints=setpoints)
        yield f"{time.perf_counter() - start:.1f}"


def row(*cells: str, header: bool = False) -> None:
    print("| " + " | ".join(cells) + " |" + ("\n" + "|---" * len(cells) + "|") * header, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # do-mpc's, about its optional parts
    sections = {run.__name__: run for run in (samples, special, worst, scaling, design)}
    if not set(sys.argv[1:]) <= set(sections):
        sys.exit(f"error: expected any of {list(sections)}; got {sys.argv[1:]}")
    packages = ["numpy", "scipy", *["do-mpc", "casadi"] * bool(importlib.util.find_spec("do_mpc"))]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    print(f"{platform.machine()}, Python {platform.python_version()}, {versions}")
    for section in sys.argv[1:] or sections:
        sections[section]()
