"""Two held-out machines with limits, on other people's simulators: `pip install pcgym pybamm`.

The ranges, limits and noise are ours. Each model is built once, on first use.
"""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution, minimize

from cmore._util.checks import Array
from outcome_machines.base import Machine, Outcome, by_name

N_SCORED = 16  # few, as a simulation takes tens of milliseconds
PID_STEPS = 60
PID_DT = 0.1  # minutes
RESTING_COOLANT = 295.0  # K
STAGES = 4
STAGE_SECONDS = 240.0
CAPACITY = 5.0  # A h
CELL_VARIABLES = (
    "Volume-averaged cell temperature [C]",
    "Voltage [V]",
    "Negative electrode surface potential difference at separator interface [V]",
)
CELL_LIMITS = [
    Outcome("temperature", 0.2, max=45),
    Outcome("voltage", 0.003, max=4.2),
    Outcome("anode", 0.001, min=0),
]


@cache
def closed_loop() -> Callable:
    """pc-gym's `cstr` under a PID, integrated by CasADi's CVODES as pc-gym's environment does."""
    import casadi
    from pcgym.model_classes import cstr

    x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u", 3)  # u: coolant, feed's temperature and A
    plant = {"x": x, "p": u, "ode": casadi.vertcat(*cstr(int_method="casadi")(x, u))}
    step = casadi.integrator("step", "cvodes", plant, 0, PID_DT)
    settle = casadi.integrator("settle", "cvodes", plant, 0, 50)

    gains, context = casadi.MX.sym("gains", 3), casadi.MX.sym("context", 2)
    wanted, feed = context[0], context[1]
    state = settle(x0=[0.9, 318], p=casadi.vertcat(RESTING_COOLANT, feed, 1))["xf"]
    coolant, integral, cost, peak, last_error = RESTING_COOLANT, 0, 0, state[1], state[0] - wanted
    for _ in range(PID_STEPS):
        error = state[0] - wanted
        terms = casadi.vertcat(error, integral + PID_DT * error, (error - last_error) / PID_DT)
        command = RESTING_COOLANT + casadi.dot(gains, terms)
        clipped = casadi.fmin(casadi.fmax(command, 285), 315)
        integral += PID_DT * error * (clipped == command)
        state = step(x0=state, p=casadi.vertcat(clipped, feed, 1))["xf"]
        cost += 1000 * PID_DT * casadi.fabs(error) + 0.1 * casadi.fabs(clipped - coolant)
        coolant, peak, last_error = clipped, casadi.fmax(peak, state[1]), error
    return casadi.Function("closed_loop", [gains, context], [casadi.vertcat(-cost, peak)])


def reactor_pid(x: Array, c: Array) -> Array:
    """Bring a reactor to a set point, by the logarithms of a PID's gains. It can ignite."""
    return np.array(closed_loop()(10**x.T, c.T))


def best_gains(machine: Machine) -> Array:
    """A small differential evolution for each context, which starts with the last one's best."""
    found = [machine.start]
    for context in machine.scored:

        def loss(params: Array, context: Array = context) -> float:
            return -machine.score(params[None], context[None])[0]

        options = {"popsize": 5, "maxiter": 30, "tol": 1e-3, "polish": False, "seed": 0}
        found.append(differential_evolution(loss, machine.bounds, x0=found[-1], **options).x)
    return np.array(found[1:])


@cache
def cell() -> tuple[Any, Callable[[float], dict[str, float]]]:
    """PyBaMM's SPMe with lumped heat and OKane2022, and the inputs for a state of charge."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    values, given = pybamm.ParameterValues("OKane2022"), pybamm.InputParameter
    negative_empty, negative_full, positive_full, positive_empty = (
        pybamm.lithium_ion.get_min_max_stoichiometries(values)
    )
    ends = {
        "negative": (negative_empty, negative_full),
        "positive": (positive_empty, positive_full),
    }
    rate = given("c0")
    for i in range(1, STAGES):
        rate += (given(f"c{i}") - given(f"c{i - 1}")) * (pybamm.t >= i * STAGE_SECONDS)
    values["Current function [A]"] = -CAPACITY * rate
    values["Ambient temperature [K]"] = values["Initial temperature [K]"] = given("ambient")
    values["Upper voltage cut-off [V]"] = 6.0  # so that an excess is measured, not cut short
    for side in ends:
        values[f"Initial concentration in {side} electrode [mol.m-3]"] = given(side)

    def concentrations(charge: float) -> dict[str, float]:
        return {
            side: values[f"Maximum concentration in {side} electrode [mol.m-3]"]
            * (empty + charge * (full - empty))
            for side, (empty, full) in ends.items()
        }

    model = pybamm.lithium_ion.SPMe({"thermal": "lumped"})
    solver = pybamm.IDAKLUSolver(rtol=1e-6, atol=1e-8, output_variables=list(CELL_VARIABLES))
    return pybamm.Simulation(model, parameter_values=values, solver=solver), concentrations


def stage_extremes(rates: Array, context: Array) -> Array:
    """For each stage, the highest temperature and voltage and the lowest anode potential."""
    (simulation, concentrations), (ambient, charge) = cell(), context
    inputs = {f"c{i}": rate for i, rate in enumerate(rates)} | {"ambient": ambient + 273.15}
    times = (np.arange(STAGES)[:, None] + np.linspace(1e-4, 1 - 1e-4, 13)) * STAGE_SECONDS
    solution = simulation.solve(
        [0, STAGES * STAGE_SECONDS], t_interp=times.ravel(), inputs=inputs | concentrations(charge)
    )
    heat, voltage, anode = (
        np.interp(times, solution.t, solution[name].entries) for name in CELL_VARIABLES
    )
    return np.column_stack([heat.max(axis=1), voltage.max(axis=1), anode.min(axis=1)])


def charging(x: Array, c: Array) -> list[Array]:
    """Put charge into a cell with four currents, without heating it or plating lithium."""
    heat, voltage, anode = np.array([stage_extremes(*row) for row in zip(x, c, strict=True)]).T
    charge = CAPACITY * x.sum(axis=1) * STAGE_SECONDS / 3600
    return [charge, heat.max(axis=0), voltage.max(axis=0), anode.min(axis=0)]


def best_currents(machine: Machine) -> Array:
    """SLSQP for each context, with each stage's limits apart, so that all of them are smooth."""
    units, found = np.array([0.1, 20, 0.3]), []  # of the anode, the temperature and the voltage
    for context in machine.scored:

        def slack(rates: Array, context: Array = context) -> Array:
            return (machine.slack(stage_extremes(rates, context)) / units).ravel()

        best = minimize(
            lambda rates: -rates.sum(),
            np.full(STAGES, 1.2),
            method="SLSQP",
            bounds=machine.bounds,
            constraints={"type": "ineq", "fun": slack},
            options={"eps": 2e-3, "ftol": 1e-3, "maxiter": 10},
        ).x
        while slack(best).min() < 0:  # SLSQP may stop just outside
            best *= 0.999
        found.append(best)
    return np.array(found)


MACHINES = by_name(
    Machine(
        reactor_pid,
        [(1, 3), (1, 3), (0, 2.5)],
        [(0.8, 0.88), (346, 352)],
        [Outcome("peak", 0.2, max=334)],
        trusted=[1.5, 1.3, 1.2],
        reward_noise=1,
        n_scored=N_SCORED,
        search=best_gains,
    ),
    Machine(
        charging,
        [(0.1, 2.5)] * STAGES,
        [(15, 35), (0.05, 0.35)],
        CELL_LIMITS,
        trusted=[0.4] * STAGES,
        reward_noise=0.005,
        n_scored=N_SCORED,
        search=best_currents,
    ),
)
