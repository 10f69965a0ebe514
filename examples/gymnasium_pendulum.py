"""Random actions on Gymnasium's InvertedPendulum never drop the pole, given an LQR backup."""

import gymnasium
import mujoco
import numpy as np
import scipy.linalg

import zocbf_mujoco as zocbf
from zocbf_mujoco.gym import SafetyWrapper

LIMITS = np.array([0.9, 0.19])  # the cart's travel and the pole's angle; an episode ends at 0.2


def lqr_backup(env):
    model, steps = env.unwrapped.model, env.unwrapped.frame_skip

    def step(z):
        data = mujoco.MjData(model)
        data.qpos, data.qvel, data.ctrl = z[:2], z[2:4], z[4:]
        mujoco.mj_step(model, data, nstep=steps)
        return np.concatenate([data.qpos, data.qvel])

    slopes = np.array([step(dz) - step(-dz) for dz in 1e-5 * np.eye(5)]).T / 2e-5
    a, b = slopes[:, :4], slopes[:, 4:]
    p = scipy.linalg.solve_discrete_are(a, b, np.diag([2.0, 30.0, 1.0, 1.0]), np.eye(1))
    gain = np.linalg.solve(1 + b.T @ p @ b, b.T @ p @ a)
    # LQR never leaves an ellipsoid x'Px <= c. Take one well inside the limits on state and input.
    rows, room = np.vstack([np.eye(4)[:2], gain]), 0.7 * np.append(LIMITS, 3.0)
    level = (room**2 / np.diag(rows @ np.linalg.solve(p, rows.T))).min()

    def settled(x, u):
        state = np.hstack([x.qpos, x.qvel])
        return level - (state @ p * state).sum(axis=1)

    return zocbf.Backup(
        lambda x, u: -np.hstack([x.qpos, x.qvel]) @ gain.T, 1.0, settled, max_checks=3
    )


def safe_pendulum():
    env = gymnasium.make("InvertedPendulum-v5")
    barrier = zocbf.barriers.joint_position(low=-LIMITS, high=LIMITS)
    return SafetyWrapper(env, barrier, gamma=0.5, backup=lqr_backup(env))


def steps_survived(env, seed):
    env.reset(seed=seed)
    env.action_space.seed(seed)
    for step in range(1000):
        if env.step(env.action_space.sample())[2]:
            return step
    return 1000


if __name__ == "__main__":
    print("unfiltered:", steps_survived(gymnasium.make("InvertedPendulum-v5"), 0), "steps")
    print("filtered:", steps_survived(safe_pendulum(), 0), "steps")
