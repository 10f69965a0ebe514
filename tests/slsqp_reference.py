"""The selector beside SciPy's SLSQP, on Gymnasium's models with a limit on the sum of qvel²."""

import copy

import mujoco
import numpy as np
from scipy.optimize import minimize
from support import gymnasium_xml

import zocbf_mujoco as zocbf

STEPS = 5


def compare_with_slsqp(name, cases):
    """The number of inputs, and each case's distance over SLSQP's and its rollouts."""
    model = mujoco.MjModel.from_xml_path(str(gymnasium_xml(name)))
    random = np.random.default_rng(0)
    results = [_case(model, random) for _ in range(cases)]
    return model.nu, *np.array(results).T


def _case(model, random):
    low, high = model.actuator_ctrlrange.T
    data = mujoco.MjData(model)
    data.qvel[:] = 0.1 * random.normal(size=model.nv)
    nominal = random.uniform(low, high)

    def energy(u):
        plant = copy.copy(data)
        plant.ctrl[:] = u
        mujoco.mj_step(model, plant, nstep=STEPS)
        return plant.qvel @ plant.qvel

    limit = (energy(nominal) + 2 * energy(0 * nominal)) / 3
    if energy(nominal) <= limit:
        return _case(model, random)
    safety = zocbf.SafetyFilter(
        model,
        lambda x, u: limit - np.square(x.qvel).sum(axis=1),
        period=STEPS * model.opt.timestep,
        gamma=1,
        intersample=False,
    )
    decision = safety.filter(data, nominal)
    assert decision.status == "corrected"
    assert energy(decision.u) <= limit * (1 + 1e-12)
    solutions = [
        minimize(
            lambda u: np.square(u - nominal).sum(),
            start,
            jac=lambda u: 2 * (u - nominal),
            method="SLSQP",
            bounds=model.actuator_ctrlrange,
            constraints={"type": "ineq", "fun": lambda u: 1 - energy(u) / limit},
            options={"ftol": 1e-12, "maxiter": 60},
        ).x
        for start in (nominal, decision.u)
    ]
    best = min(np.linalg.norm(u - nominal) for u in solutions if energy(u) <= limit * (1 + 1e-6))
    return np.linalg.norm(decision.u - nominal) / best, decision.rollouts
