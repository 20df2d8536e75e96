"""The pendulum's reference values, from an independent implementation. With CasADi installed:

    python benchmarks/ipopt_pendulum.py

The claims in run_examples.py and the tests cite these values for the experiments of Section 8.1.
This script imports nothing from ofmpc. It poses the regulator and the MHE by multiple shooting,
and solves them with IPOPT and exact derivatives. OFMPC is the paper's offset-free MPC. TMPC, the
tracking MPC, is the same controller with the integrating disturbance d fixed at 0.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_are

Array = NDArray[np.float64]

PI = np.pi
DT = 0.1  # the sample time
STEPS = 360  # the number of samples in an experiment
MOTOR_GAIN = 5  # the model's gain from the voltage u to the angular acceleration
N, R, S, C_F = 20, 1e-2, 1e2, 0.4364  # the regulator's horizon, weights and terminal level; Q = I
T, QW, QD, RV = 5, np.array([1e-3, 1e-6]), 1, 1  # the MHE's horizon and noise variances

# Without an arrival cost, a short window leaves the MHE's solution undetermined. Tikhonov
# regularisation of its first state, with this weight, selects the one nearest to the warm start.
REGULARISATION = 1e-8

# IPOPT is silent and has its default tolerances. A solve that fails raises an exception.
IPOPT_OPTIONS: dict[str, Any] = {
    "error_on_fail": True,
    "print_time": False,
    "ipopt": {"print_level": 0, "sb": "yes"},
}


# The model and the plant -------------------------------------------------------------------------


def model_step(x: Any, u: Any, d: Any) -> Any:
    """x+ = f(x, u, d): one Euler step, for CasADi's symbols or for numbers."""
    return x + DT * ca.vertcat(x[1], ca.sin(x[0]) + MOTOR_GAIN * u + d)


def plant_step(x: Array, u: float, w: tuple[float, float, float]) -> Array:
    """One sample of the plant, by four RK4 steps."""
    air_resistance, gain_error, torque = w

    def F(x: Array) -> Array:
        drag = air_resistance**2 * x[1]
        return np.array([x[1], np.sin(x[0]) - drag + (MOTOR_GAIN + gain_error) * u + torque])

    h = DT / 4
    for _ in range(4):
        k1 = F(x)
        k2 = F(x + h / 2 * k1)
        k3 = F(x + h / 2 * k2)
        k4 = F(x + h * k3)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


# The regulator -----------------------------------------------------------------------------------


def terminal_weight(r_sp: float) -> Array:
    """P_f = 2P for z = (x - x_s, u_prev - u_s), where P solves the DARE at the target."""
    A = np.array([[1, DT, 0], [DT * np.cos(r_sp), 1, 0], [0, 0, 0]])
    B = np.array([[0], [DT * MOTOR_GAIN], [1]])
    cross = np.array([[0], [0], [-S]])  # the cross term of the move penalty S (u - u_prev)^2
    return 2 * solve_discrete_are(A, B, np.diag([1, 1, S]), [[R + S]], e=np.eye(3), s=cross)


@cache
def regulator(r_sp: float) -> ca.Function:
    """IPOPT on the regulator's problem. Column j of the unknowns is (x(j), u(j - 1))."""
    states = ca.SX.sym("states", 3, N + 1)
    initial, d = ca.SX.sym("initial", 3), ca.SX.sym("d")
    x, u = states[:2, :], states[2, 1:]

    # The steady-state target problem (SSTP) has this closed-form solution (Section 8.1).
    x_s = ca.DM([r_sp, 0])
    u_s = -(np.sin(r_sp) + d) / MOTOR_GAIN

    moves = ca.diff(states[2, :], 1, 1)
    stage_costs = ca.sumsqr(x[:, :N] - x_s) + R * ca.sumsqr(u - u_s) + S * ca.sumsqr(moves)
    z_N = states[:, N] - ca.vertcat(x_s, u_s)
    V_f = z_N.T @ terminal_weight(r_sp) @ z_N

    defects = [x[:, j + 1] - model_step(x[:, j], u[j], d) for j in range(N)]
    problem = {
        "x": ca.vec(states),
        "p": ca.vertcat(initial, d),
        "f": stage_costs + V_f,
        "g": ca.vertcat(states[:, 0] - initial, *defects, V_f),
    }
    return ca.nlpsol("regulator", "ipopt", problem, IPOPT_OPTIONS)


class Plan(NamedTuple):
    cost: float  # the optimal cost V_N
    u: float  # the first input


def regulate(x: Array, u_prev: float, r_sp: float, d: float) -> Plan:
    """Minimise V_N subject to the model, |u| <= 1 and the terminal constraint V_f <= c_f."""
    solver = regulator(r_sp)
    upper = np.tile([np.inf, np.inf, 1], N + 1)
    upper[2] = np.inf  # u_prev is fixed by an equality constraint, and needs no bound
    equalities = np.zeros(3 + 2 * N)
    solution = solver(
        x0=np.linspace([*x, u_prev], [r_sp, 0, u_prev], N + 1).ravel(),
        p=[*x, u_prev, d],
        lbx=-upper,
        ubx=upper,
        lbg=[*equalities, -np.inf],
        ubg=[*equalities, C_F],
    )
    states = solution["x"].full().reshape(N + 1, 3)
    return Plan(float(solution["f"]), states[1, 2])


# The MHE -----------------------------------------------------------------------------------------


@cache
def mhe(length: int) -> ca.Function:
    """IPOPT on the MHE's problem for `length` samples. Column j of the unknowns is (x(j), d(j))."""
    states = ca.SX.sym("states", 3, length + 1)
    u, y, guess = ca.SX.sym("u", length), ca.SX.sym("y", length), ca.SX.sym("guess", 3)
    x, d = states[:2, :], states[2, :]

    cost = REGULARISATION * ca.sumsqr(states[:, 0] - guess)
    for j in range(length):
        w = x[:, j + 1] - model_step(x[:, j], u[j], d[j])
        cost += ca.sum1(w**2 / QW) + (d[j + 1] - d[j]) ** 2 / QD + (y[j] - x[0, j]) ** 2 / RV

    problem = {"x": ca.vec(states), "p": ca.vertcat(u, y, guess), "f": cost}
    return ca.nlpsol("mhe", "ipopt", problem, IPOPT_OPTIONS)


def estimate(window: Array, u: Array, y: Array, *, state_only: bool) -> Array:
    """The MHE's solution for the data u and y, warm-started from the previous solution `window`.

    Each row is (x, d) at one sample, and the last row is the estimate.
    """
    x, d = window[-1, :2], window[-1, 2]
    prediction = [*model_step(x, u[-1], d).full().ravel(), d]
    warm_start = np.vstack([window, prediction])[-len(u) - 1 :]

    solver = mhe(len(u))
    upper = np.tile([np.inf, np.inf, 0 if state_only else np.inf], len(u) + 1)
    solution = solver(x0=warm_start.ravel(), p=[*u, *y, *warm_start[0]], lbx=-upper, ubx=upper)
    return solution["x"].full().reshape(-1, 3)


# The experiments ---------------------------------------------------------------------------------


class Experiment(NamedTuple):
    air_resistance: float
    gain_error: float
    torque: Array  # for each sample
    r_sp: Array  # for each sample


class Run(NamedTuple):
    y: Array
    u: Array
    estimates: Array  # (angle, velocity, d) for each sample


def simulate(experiment: Experiment, *, state_only: bool) -> Run:
    """OFMPC, or with `state_only` TMPC, from hanging. The estimate at k uses data up to k - 1."""
    air_resistance, gain_error, torque, r_sp = experiment
    y, u, estimates = np.zeros(STEPS), np.zeros(STEPS), np.zeros((STEPS, 3))
    x = np.array([PI, 0])
    window = np.array([[PI, 0, 0]])

    for k in range(STEPS):
        estimates[k] = window[-1]
        plan = regulate(estimates[k, :2], u[k - 1] if k else 0, r_sp[k], estimates[k, 2])
        y[k], u[k] = x[0], plan.u
        x = plant_step(x, u[k], (air_resistance, gain_error, torque[k]))

        recent = slice(max(k + 1 - T, 0), k + 1)
        window = estimate(window, u[recent], y[recent], state_only=state_only)
    return Run(y, u, estimates)


def compare(name: str, experiment: Experiment) -> tuple[Run, Run]:
    """Print the experiment's heading, and run OFMPC and TMPC."""
    print(f"\npendulum-{name}")
    return simulate(experiment, state_only=False), simulate(experiment, state_only=True)


def main() -> None:
    print("One solve of the regulator")
    for x, u_prev, r_sp, d in [(np.array([PI, 0]), 0, 0, 0), (np.array([2, 0.5]), -0.2, PI / 2, 3)]:
        plan = regulate(x, u_prev, r_sp, d)
        case = f"x = {x.round(4)}, u_prev = {u_prev}, r_sp = {r_sp:.4f}, d = {d}"
        print(f"  {case}: V_N = {plan.cost:.7g}, u = {plan.u:.6f}")

    k = np.arange(STEPS)
    setpoint = np.select([k < 5, k < 120], [PI, 0], PI / 2)
    torque = np.where(k < 240, 0.0, 3.0)
    for name, air_resistance, gain_error in [("nominal", 0, 0), ("mismatch", 1, 2)]:
        ofmpc, tmpc = compare(name, Experiment(air_resistance, gain_error, torque, setpoint))
        for j in [*range(10, 311, 30), STEPS - 1]:
            print(f"  OFMPC at k = {j:3}: y = {ofmpc.y[j]:9.6f}, u = {ofmpc.u[j]:9.6f}")
        for j in [239, STEPS - 1]:
            velocity = tmpc.estimates[j, 1]
            print(f"  TMPC  at k = {j:3}: y = {tmpc.y[j]:9.6f}, velocity estimate = {velocity:.4f}")

    torque = 1 - np.cos(2 * PI * k / 50)
    runs = compare("oscillating", Experiment(1, 2, torque, r_sp=np.full(STEPS, PI)))
    for name, run in zip(["OFMPC", "TMPC"], runs, strict=True):
        rms = np.sqrt(np.mean((run.y[-100:] - PI) ** 2))
        print(f"  {name}: RMS error of the last 100 samples = {rms:.4f}")


if __name__ == "__main__":
    main()
