"""The manipulability barrier, against a closed form and MuJoCo's own Jacobian."""

import mujoco
import numpy as np
import pytest
from support import closed_loop, data_at, from_xml, ur5e

import zocbf_mujoco as zocbf

PLANAR = """
<mujoco><option timestep="0.01" integrator="implicitfast"/><worldbody><site name="fixed"/>
  <body><joint name="a"/><geom type="capsule" fromto="0 0 0 0.5 0 0" size="0.02"/>
    <body pos="0.5 0 0"><joint name="b"/><geom type="capsule" fromto="0 0 0 0.4 0 0" size="0.02"/>
      <body pos="0.4 0 0"><site name="tip"/></body></body></body></worldbody>
  <actuator><velocity joint="a" kv="20" ctrlrange="-2 2"/>
    <velocity joint="b" kv="20" ctrlrange="-2 2"/></actuator></mujoco>"""


def test_a_planar_arm_keeps_its_elbow_bent():
    model = from_xml(PLANAR)
    safety = zocbf.SafetyFilter(
        model, zocbf.barriers.manipulability("tip", 0.1), period=0.05, gamma=0.3, delta=1e-4
    )
    start = data_at(model, [0.3, 1.5])
    run, free = (
        closed_loop(model, start, [0, -1], 40, 5, each, watch=lambda data: data.qpos[1])
        for each in (safety, None)
    )
    assert run.decisions[0].h[0] == pytest.approx(0.5 * 0.4 * np.sin(1.5) - 0.1)
    # 0.2 sin(q) = 0.1 at 30 degrees.
    assert free.watched.min() < np.pi / 6 <= run.watched.min() < np.pi / 6 + 0.02


@pytest.mark.parametrize("rows", [3, 6])
def test_it_is_yoshikawas_measure_on_a_ur5e(rows):
    model, jacobian = ur5e(), np.zeros((6, 6))
    barrier = zocbf.barriers.manipulability("attachment_site", 1e-3, orientation=rows == 6)
    safety = zocbf.SafetyFilter(model, barrier, period=0.02, max_rollouts=1)
    for qpos in np.random.default_rng(0).uniform(-2, 2, (5, 6)):
        data = data_at(model, qpos)
        mujoco.mj_forward(model, data)
        mujoco.mj_jacSite(model, data, jacobian[:3], jacobian[3:], model.site("attachment_site").id)
        measure = np.sqrt(np.linalg.det(jacobian[:rows] @ jacobian[:rows].T))
        assert safety.filter(data, qpos).h[0] == pytest.approx(measure - 1e-3)


def test_a_site_that_nothing_moves_is_refused():
    with pytest.raises(zocbf.InputError, match="no driven joint moves the site 'fixed'"):
        zocbf.SafetyFilter(
            from_xml(PLANAR), zocbf.barriers.manipulability("fixed", 0.1), period=0.1
        )
