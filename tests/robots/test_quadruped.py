import mujoco
import numpy as np
import pytest
from support import ROOT

import zocbf_mujoco as zocbf
from zocbf_mujoco.controllers.inner import InnerLoop
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.model.fields import Fields
from zocbf_mujoco.robots.quadruped import fell, trot
from zocbf_mujoco.scenario.loader import load_scenario


class Walker:
    """The quadruped on open ground."""

    def __init__(self):
        self.model = model = mujoco.MjModel.from_xml_path(str(ROOT / "models" / "quadruped.xml"))
        model.geom_conaffinity[np.arange(model.ngeom) != model.geom("ground").id] = 0
        self.data, self._loop = mujoco.MjData(model), InnerLoop(trot(), model, 0.02)
        mujoco.mj_resetDataKeyframe(model, self.data, 0)

    def walk(self, command, seconds):
        """Yields the plant after each update of the gait."""
        for _ in range(round(seconds / 0.02)):
            self._loop.advance(self.data, np.array(command, float))
            yield self.data

    def speeds(self, command, seconds):
        """The average (forward, left, yaw rate)."""
        each = [
            [*(data.qvel[:3] @ data.body("trunk").xmat.reshape(3, 3))[:2], data.qvel[5]]
            for data in self.walk(command, seconds)
        ]
        return np.mean(each, axis=0)


@pytest.mark.parametrize(
    "command", [(0.7, 0, 0), (-0.4, 0, 0), (0, 0.3, 0), (0, 0, -1), (0.4, -0.15, 0.6)]
)
def test_the_trot_follows_a_command_and_stops(command):
    walker = Walker()
    walker.speeds(command, 0.8)
    np.testing.assert_allclose(walker.speeds(command, 1.6), command, atol=0.07)
    walker.speeds((0, 0, 0), 0.8)
    assert abs(walker.speeds((0, 0, 0), 0.8)).max() < 0.03


def reach(model, data):
    """How far the robot's parts stick out of its outline, seen from above."""
    parts = np.flatnonzero((model.geom_bodyid > 0) & (model.geom_group < 3))
    corners = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, 8).T
    rear, front = (data.site(name).xpos[:2] for name in ("rear", "front"))
    size, kind = model.geom_size[parts], model.geom_type[parts, None]
    is_box = kind == mujoco.mjtGeom.mjGEOM_BOX
    # Anything else lies within its radius of its axis.
    half = np.where(is_box, size, size[:, 1:2] * [0, 0, 1])
    points = (corners * half[:, None]) @ data.geom_xmat[parts].reshape(-1, 3, 3).transpose(0, 2, 1)
    points = (points + data.geom_xpos[parts, None])[:, :, :2] - rear
    along = (points @ (front - rear) / np.square(front - rear).sum()).clip(0, 1)
    away = np.linalg.norm(points - along[:, :, None] * (front - rear), axis=2)
    return (away + size[:, :1] * ~is_box).max() - model.geom("outline").size[0]


def test_under_wild_commands_it_stays_up_and_inside_its_outline():
    walker, random, worst = Walker(), np.random.default_rng(0), -np.inf
    for _ in range(20):
        command = np.where(random.random(3) < 0.5, [-0.4, -0.3, -1.0], [0.7, 0.3, 1.0])
        for data in walker.walk(command, random.choice([0.1, 0.4, 1.2])):
            worst = max(worst, reach(walker.model, data))
            assert not fell("trunk")(walker.model, data)
    assert -0.05 < worst < 0


def test_a_robot_on_its_side_or_its_belly_has_fallen():
    walker = Walker()
    for pose in ([0, 0, 0.24, 0.8, 0.6, 0, 0], [0, 0, 0.07, 1, 0, 0, 0]):
        walker.data.qpos[:7] = pose
        mujoco.mj_kinematics(walker.model, walker.data)
        assert fell("trunk")(walker.model, walker.data)


def test_a_row_of_the_trot_is_the_same_in_any_batch():
    model, random, gait = Walker().model, np.random.default_rng(0), trot().function
    values = {
        "qpos": random.normal(size=(37, model.nq)) / 2,
        "qvel": random.normal(size=(37, model.nv)),
    }
    x = zocbf.States(Fields(model), 37, values.get)
    u, memory = random.normal(size=(37, 3)), random.random((37, 4))
    whole = np.hstack(gait(x, u, memory))
    for rows in [*([i] for i in range(37)), [9, 3], list(range(6, 23))]:
        assert np.hstack(gait(x[rows], u[rows], memory[rows])).tobytes() == whole[rows].tobytes()


def touched(run):
    """Whether the robot met anything but the ground."""
    model = run.world.plant.model
    data = mujoco.MjData(model)
    for data.qpos in run.trace["qpos"]:
        mujoco.mj_fwdPosition(model, data)
        if (data.contact.geom != model.geom("ground").id).all(axis=1).any():
            return True
    return False


@pytest.mark.parametrize(("barrier", "target"), [("pillars", [2.6, 0.9]), ("fence", [0.5, 3.0])])
def test_the_filter_keeps_it_off_an_obstacle_and_walking(barrier, target):
    changes = {
        "duration": 4.0,
        "controller.targets": [target],
        "controller.scatter": 0.0,
        "outcomes.kept_walking.distance": 0.6,
    }
    scenario = load_scenario("quadruped", changes)
    run, unfiltered = run_episode(scenario, threads=1), run_episode(scenario, filtered=False)
    own = np.array(run.owners) == barrier
    assert unfiltered.trace["min_h"][:, own].min() < 0 <= run.trace["min_h"][:, own].min() < 0.1
    assert touched(unfiltered) and not touched(run)
    assert run.safe and run.summary()["outcome"] == {"fell": False, "kept_walking": True}
    assert not run.summary()["statuses"]["infeasible"]
