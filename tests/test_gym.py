import runpy

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import ROOT

import zocbf_mujoco as zocbf
from zocbf_mujoco.gym import SafetyWrapper

SPEED = zocbf.barriers.joint_speed(3.0, ["joint0", "joint1"])


def reacher(**options):
    return SafetyWrapper(gymnasium.make("Reacher-v5"), SPEED, gamma=0.5, **options)


def top_speed(env):
    env.reset(seed=0)
    env.action_space.seed(0)
    speeds = []
    for _ in range(50):
        env.step(env.action_space.sample())
        speeds.append(abs(env.unwrapped.data.qvel[:2]).max())
    return max(speeds)


def test_reachers_joint_speeds_hold():
    assert 2 < top_speed(reacher()) <= 3 < top_speed(gymnasium.make("Reacher-v5"))


def test_the_pendulum_does_not_fall():
    example = runpy.run_path(str(ROOT / "examples/gymnasium_pendulum.py"))
    assert example["steps_survived"](example["safe_pendulum"](), 1) == 1000
    assert example["steps_survived"](gymnasium.make("InvertedPendulum-v5"), 1) < 50


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_passes_gymnasiums_checker():
    check_env(reacher(), skip_render_check=True)


@pytest.mark.parametrize(
    "options", [{}, {"to_ctrl": lambda u: u / 3, "limits": ([-3, -3], [3, 3])}]
)
def test_the_applied_action_is_the_checked_one(options):
    env = reacher(**options)
    env.reset(seed=0)
    before = env.unwrapped.data.qvel[:2].copy()
    report = env.step(np.array([2.9, -0.7123456789]))[-1]["zocbf"]
    after, ctrl = env.unwrapped.data.qvel[:2], env.unwrapped.data.ctrl
    assert report["status"] == "corrected"
    assert np.array_equal(ctrl, ctrl.astype(np.float32))
    assert report["slack"][2] == (3 - after[0]) - 0.5 * (3 - before[0])


def test_it_resets_with_the_environment():
    env = reacher(rate_limits=5)
    for _ in range(2):
        env.reset(seed=0)
        assert env.step([1, 0])[-1]["zocbf"]["u"] == pytest.approx([0.1, 0])


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vector_environments(mode):
    wrappers = [lambda env: SafetyWrapper(env, zocbf.barriers.joint_speed(3.0, "joint0"))]
    envs = gymnasium.make_vec("Reacher-v5", 2, mode, wrappers=wrappers)
    envs.reset(seed=0)
    info = envs.step(np.array([[1, 0], [0, 0]], np.float32))[-1]
    assert list(info["zocbf"]["status"]) == ["corrected", "nominal"]
    assert max(abs(envs.step(np.ones((2, 2)))[0][:, 6]).max() for _ in range(60)) <= 3
    envs.close()


def test_what_would_change_the_action_is_refused():
    class Doubling(gymnasium.Wrapper):
        def step(self, action):
            return self.env.step(2 * action)

    with pytest.raises(zocbf.InputError, match="Put it outside"):
        SafetyWrapper(gymnasium.wrappers.ClipAction(gymnasium.make("Reacher-v5")), SPEED)
    with pytest.raises(zocbf.InputError, match="not a MujocoEnv"):
        SafetyWrapper(gymnasium.make("CartPole-v1"), SPEED)
    env = SafetyWrapper(Doubling(gymnasium.make("Reacher-v5")), SPEED)
    env.reset(seed=0)
    with pytest.raises(zocbf.InputError, match="was checked"):
        env.step([0.1, 0.1])
