"""CBFpy and this filter on the double integrator: h = 10 − p, |u| <= 10.

Needs `pip install ".[benchmark]"`. CBFpy gets the settings that it recommends for a CPU.
"""

import logging
import os
import time

import mujoco
import numpy as np

import zocbf_mujoco as zocbf
from zocbf_mujoco.scenario.loader import BUNDLED

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1", "OPENBLAS_NUM_THREADS": "1"}
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
MODEL = mujoco.MjModel.from_xml_path(str(BUNDLED.parent / "models" / "double_integrator.xml"))
# The gain per second, the period, the start and the nominal input.
CASES = [(1, 0.1, (0, 2), 0.0), (5, 0.5, (0, 2), 0.0), (5, 0.5, (0, 2), 3.0), (1, 0.1, (9, 8), 0.0)]


def cbfpy_filter(gain, period, nominal):
    import jax.numpy as jnp
    from cbfpy import CBF, CBFConfig

    class Rail(CBFConfig):
        def f(self, z):
            return jnp.array([z[1], 0.0])

        def g(self, z):
            return jnp.array([[0.0], [1.0]])

        def h_2(self, z):
            return jnp.array([10.0 - z[0]])

        def alpha(self, h):
            return gain * h

        alpha_2 = alpha

    cbf = CBF.from_config(Rail(2, 1, [-10.0], [10.0]))
    return lambda data: (
        np.asarray(cbf.safety_filter(np.append(data.qpos, data.qvel), nominal)),
        "none",
    )


def with_backup(gain, period, nominal):
    return our_filter(gain, period, nominal, zocbf.brake_force(3.0, period))


def our_filter(gain, period, nominal, backup=None):
    gamma = 1 - np.exp(-gain * period)
    safety = zocbf.SafetyFilter(
        MODEL, lambda x, u: 10 - x.qpos[:, 0], period=period, gamma=gamma, backup=backup, threads=1
    )

    def decide(data):
        decision = safety.filter(data, nominal)
        return decision.ctrl, decision.status

    return decide


def run(make, gain, period, start, nominal):
    data, began = mujoco.MjData(MODEL), time.perf_counter()
    data.qpos[0], data.qvel[0] = start
    decide = make(gain, period, np.array([nominal]))
    decide(data)
    startup, times, statuses, farthest = time.perf_counter() - began, [], set(), -np.inf
    for _ in range(round(15 / period)):
        began = time.perf_counter()
        data.ctrl[:], status = decide(data)
        times.append(time.perf_counter() - began)
        statuses.add(status)
        for _ in range(round(period / MODEL.opt.timestep)):
            mujoco.mj_step(MODEL, data)
            farthest = max(farthest, data.qpos[0])
    cost = f"{startup:.2f} s | {1e6 * np.median(times):.0f} µs"
    return f"{cost} | {10 - farthest:.2g} | {'yes' if 'infeasible' in statuses else 'no'}"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print("| Filter | Gain | T | (p, v) | Nominal | Start-up | Call | min h | Reports trouble |")
    for case in CASES:
        for name, make in (
            ("CBFpy", cbfpy_filter),
            ("ours", our_filter),
            ("with a backup", with_backup),
        ):
            print("|", name, *(f"| {each}" for each in case), "|", run(make, *case), "|")
