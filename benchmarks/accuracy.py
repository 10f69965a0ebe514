"""The filter against closed forms and SLSQP, and on robots that others wrote.

Usage: python benchmarks/accuracy.py
"""

import logging
import sys
from pathlib import Path

import gymnasium
import mujoco
import numpy as np
from latency import DOWN, ur5e

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.gym import SafetyWrapper
from zocbf_mujoco.scenario.loader import load_scenario

sys.path += [str(Path(__file__).resolve().parents[1] / name) for name in ("tests", "examples")]
from gymnasium_pendulum import safe_pendulum, steps_survived
from slsqp_reference import compare_with_slsqp
from support import closed_loop, exact_double_integrator


def double_integrators():
    for name in ("wall", "corridor"):
        run = run_episode(load_scenario(f"double-integrator-{name}"))
        gap = abs(
            run.trace["qpos"][:, 0] - exact_double_integrator(name, (0, 2), 0, 149)[:, 0]
        ).max()
        print(f"{name}: at most {1e3 * gap:.2g} mm from the closed form")
    for enabled in (False, True):
        run = run_episode(
            load_scenario("double-integrator-runaway", {"filter.backup.enabled": enabled})
        )
        print(
            f"runaway, backup {enabled}: min h {run.min_h:.3g}, ends at {run.final['qpos'][0]:.3f}"
        )


def ur5e_floor():
    model, data, safety = ur5e()
    for each in (None, safety):
        heights = closed_loop(
            model, data, data.ctrl + DOWN, 200, 10, each, _above_the_floor
        ).watched
        print(
            f"UR5e, filtered {each is not None}:",
            f"least {heights.min():.4f} m, last {heights[-1]:.4f} m",
        )


def _above_the_floor(data):
    return data.site("attachment_site").xpos[2] - 0.1


def beside_slsqp():
    for name in ("reacher", "hopper", "half_cheetah", "pusher", "ant", "humanoid"):
        m, ratios, rollouts = compare_with_slsqp(name, 41)
        distance = f"median {np.median(ratios):.4f}, worst {ratios.max():.2f}"
        print(f"{name}, {m} inputs: distance {distance}; {np.median(rollouts):.0f} rollouts")


def gymnasium_episodes():
    for label, env in (
        ("unfiltered", gymnasium.make("InvertedPendulum-v5")),
        ("filtered", safe_pendulum()),
    ):
        steps = [steps_survived(env, seed) for seed in range(20)]
        print(f"InvertedPendulum, {label}: {sum(n < 1000 for n in steps)} falls in 20")
    limit = zocbf.barriers.joint_speed(3.0, ["joint0", "joint1"])
    filtered = SafetyWrapper(gymnasium.make("Reacher-v5"), limit, gamma=0.5)
    for label, env in (("unfiltered", gymnasium.make("Reacher-v5")), ("filtered", filtered)):
        speeds = [_top_speed(env, seed) for seed in range(20)]
        print(
            f"Reacher, {label}: top speed {max(speeds):.4f},",
            f"over 3 in {sum(s > 3 for s in speeds)} of 20",
        )


def _top_speed(env, seed):
    """At every physics step, by repeating each period on a copy of the state before it."""
    env.reset(seed=seed)
    env.action_space.seed(seed)
    base, top = env.unwrapped, 0.0
    plant = mujoco.MjData(base.model)
    for _ in range(50):
        mujoco.mj_copyData(plant, base.model, base.data)
        env.step(env.action_space.sample())
        plant.ctrl[:] = base.data.ctrl
        for _ in range(base.frame_skip):
            mujoco.mj_step(base.model, plant)
            top = max(top, abs(plant.qvel[:2]).max())
    return top


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in (double_integrators, ur5e_floor, beside_slsqp, gymnasium_episodes):
        part()
