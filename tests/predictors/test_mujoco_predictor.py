import copy
from pathlib import Path

import mujoco
import numpy as np
import pytest
from support import (
    FRAGILE,
    INTEGRATORS,
    PUSHER,
    data_at,
    double_integrator,
    from_xml,
    nan_above_2,
    raises_above_2,
    wall,
)

import zocbf_mujoco as zocbf

READS = {
    "state": lambda x: [x.qpos, x.qvel, x.act, x.ctrl],
    "positions": lambda x: [x.qpos, x.site("tip").xpos, x.body("post").xpos, x.body("box").xmat],
    "scalars": lambda x: [np.transpose([x.time, x.ncon])],
    "forces": lambda x: [x.qvel, x.sensordata, x.sensor("shake").data, x.qacc, x.geom(2).xpos],
}


@pytest.mark.parametrize("reads", READS)
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_every_row_is_what_the_plant_then_shows(integrator, reads):
    model = from_xml(PUSHER, integrator=integrator)
    data = mujoco.MjData(model)
    data.ctrl[:] = 150, 0
    mujoco.mj_step(model, data, nstep=20)
    data.mocap_pos[0] = 0.49, 0.05, 0.1
    data.xfrc_applied[2, 1], data.qfrc_applied[6] = 5, 3
    seen = []

    def spy(x, u):
        seen.append(np.hstack(READS[reads](x)))
        return 1e6 + x.qvel[:, 6]

    safety = zocbf.SafetyFilter(model, spy, period=0.04)
    decision = safety.filter(data, [200, -20])

    def row():
        instant = copy.copy(data)
        mujoco.mj_forward(model, instant)
        return np.hstack(READS[reads](instant))

    expected = [row()]
    data.ctrl[:] = decision.ctrl
    for _ in range(10):
        expected.append(row())
        mujoco.mj_step(model, data)
    assert data.ncon
    assert np.array_equal(seen[-1], [*expected, row()])


def test_a_field_that_is_first_read_later_is_right():
    model = double_integrator()

    def switching(x, u):
        return 10 - (x.body("mass").xpos[:, 0] if x.qpos.max() > 5 else x.qpos[:, 0])

    safety = zocbf.SafetyFilter(model, switching, period=0.1, delta=0.01)
    assert safety.filter(data_at(model, 9, 1), 0).u[0] == pytest.approx(-2, abs=0.01)


@pytest.mark.parametrize("period", [0.01, 0.05])
def test_a_diverging_rollout_is_not_safe_and_is_silent(period, capfd):
    # MuJoCo resets a diverged simulation to qpos0, where this barrier is at its largest.
    model = from_xml(FRAGILE)
    safety = zocbf.SafetyFilter(model, lambda x, u: 1e12 - abs(x.qpos[:, 0]), period=period)
    data = data_at(model, 5)
    decision = safety.filter(data, 1.0)
    assert decision.status == "corrected"
    assert capfd.readouterr() == ("", "")
    assert not list(Path().iterdir())
    for u, diverges in ((decision.u, False), (1.0, True)):
        plant = copy.copy(data)
        plant.ctrl[:] = u
        mujoco.mj_step(model, plant, nstep=safety.substeps)
        assert plant.warning.number.any() == diverges


@pytest.mark.parametrize("barrier", [nan_above_2, raises_above_2])
def test_a_rollout_on_which_h_fails_is_inadmissible(barrier):
    model = double_integrator()
    decision = zocbf.SafetyFilter(model, barrier, period=0.1).filter(data_at(model, 1), 8)
    assert decision.status == "corrected"
    assert 1 < decision.u[0] <= 2


def test_h_that_is_nan_everywhere_is_infeasible():
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, lambda x, u: np.sqrt(wall(x, u)), period=0.1)
    assert safety.filter(data_at(model, 11), 0).status == "infeasible"


def test_only_what_barriers_read_is_recorded():
    safety = zocbf.SafetyFilter(double_integrator(), wall, period=0.1)
    assert safety._parts.predictor.recorded == ["qpos"]
