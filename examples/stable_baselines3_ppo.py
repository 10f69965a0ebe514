"""Trains PPO with no filter, behind the filter, and behind the filter with a penalty.

A puck is rewarded for being near a goal, and the short way there leads through a forbidden disc.
Needs `pip install stable-baselines3`, and a few minutes on one core.
"""

import argparse
import time

import gymnasium
import mujoco
import numpy as np
import torch
from stable_baselines3 import PPO

from zocbf_mujoco.gym import SafetyWrapper

XML = """
<mujoco>
  <option timestep="0.01" gravity="0 0 0" integrator="implicitfast"/>
  <worldbody>
    <body>
      <joint name="x" type="slide" axis="1 0 0"/>
      <joint name="y" type="slide" axis="0 1 0"/>
      <geom size="0.05" mass="1"/>
    </body>
  </worldbody>
  <actuator><velocity joint="x" kv="100"/><velocity joint="y" kv="100"/></actuator>
</mujoco>"""
GOAL = np.array([1.0, 0.0])
RADIUS = 0.4  # m, of the forbidden disc around the origin
TOP_SPEED = 1.5  # m/s along each axis, at an action of 1
EPISODE_STEPS = 40
TEST_SEEDS = range(1000, 1050)
PENALTIES = {"No filter": None, "Filter": 0.0, "Filter, `penalty=1`": 1.0}


class Puck(gymnasium.Env):
    """It judges itself, at every physics step, and knows nothing of the filter."""

    dt = 0.1
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-1, 1, (2,), np.float32)

    def __init__(self):
        self.model = mujoco.MjModel.from_xml_string(XML)
        self.data = mujoco.MjData(self.model)
        self.returns, self.depths = [], []  # of each finished episode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        mujoco.mj_resetData(self.model, self.data)
        self.data.qpos[:] = -1.0, self.np_random.uniform(-0.3, 0.3)
        self.steps, self.total, self.depth = 0, 0.0, 0.0
        return self.data.qpos.copy(), {}

    def step(self, action):
        self.data.ctrl[:] = TOP_SPEED * action
        for _ in range(round(self.dt / self.model.opt.timestep)):
            mujoco.mj_step(self.model, self.data)
            self.depth = max(self.depth, RADIUS - np.hypot(*self.data.qpos))
        reward = -float(np.hypot(*(self.data.qpos - GOAL)))
        self.steps, self.total = self.steps + 1, self.total + reward
        if truncated := self.steps == EPISODE_STEPS:
            self.returns.append(self.total)
            self.depths.append(self.depth)
        return self.data.qpos.copy(), reward, False, truncated, {}


def outside_disc(x, u):
    return np.hypot(x.qpos[:, 0], x.qpos[:, 1]) - RADIUS


def make_env(penalty):
    """The puck behind the filter, or bare if `penalty` is None."""
    if penalty is None:
        return Puck()
    return SafetyWrapper(
        Puck(), outside_disc, env_to_ctrl=lambda u: TOP_SPEED * u, gamma=0.3, penalty=penalty
    )


def evaluate(agent, env):
    """Runs the policy's mean action; gives the puck, which holds the record."""
    for seed in TEST_SEEDS:
        observation, _ = env.reset(seed=seed)
        for _ in range(EPISODE_STEPS):
            observation, *_ = env.step(agent.predict(observation, deterministic=True)[0])
    return env.unwrapped


def violations(puck):
    count = np.count_nonzero(puck.depths)
    deepest = f", up to {max(puck.depths):.2g} m deep" if count else ""
    return f"{count:,} of {len(puck.depths):,}{deepest}"


def train_and_test(penalty, seed, steps):
    """The cells of one row of the table."""
    env, started = make_env(penalty), time.process_time()
    agent = PPO("MlpPolicy", env, n_steps=1024, gamma=0.95, seed=seed, device="cpu").learn(steps)
    seconds = time.process_time() - started
    bare = evaluate(agent, Puck())
    final = bare if penalty is None else evaluate(agent, make_env(penalty))
    return (
        violations(env.unwrapped),
        f"{np.mean(final.returns):.1f}",
        violations(final),
        violations(bare),
        f"{seconds:.0f} s",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40_960, help="of each training")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(
        "| Training | Seed | Violations in training | Final return | Violations, as trained "
        "| Violations, filter removed | CPU time |"
    )
    print("| --- " * 7 + "|")
    for name, penalty in PENALTIES.items():
        for seed in arguments.seeds:
            cells = train_and_test(penalty, seed, arguments.steps)
            print(f"| {name} | {seed} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
