"""URDF files, as `zocbf init` and scenarios read them."""

from pathlib import Path

import numpy as np
import pytest

from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model import mjcf
from zocbf_mujoco.scenario.loader import load_scenario

INERTIA = """<inertial><origin xyz="0.15 0 0"/><mass value="1"/>
  <inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial>"""
URDF = f"""<robot name="arm"><link name="base"/>
  <link name="upper">{INERTIA}<collision><geometry><sphere radius="0.05"/></geometry></collision>
  </link><link name="lower">{INERTIA}</link><link name="tool0"/>
  <joint name="shoulder" type="revolute"><parent link="base"/><child link="upper"/>
    <axis xyz="0 0 1"/><limit lower="-1" upper="1" effort="8" velocity="1.5"/></joint>
  <joint name="elbow" type="revolute"><parent link="upper"/><child link="lower"/>
    <origin xyz="0.3 0 0"/><axis xyz="0 1 0"/>
    <limit lower="-2" upper="2" effort="4" velocity="2.5"/></joint>
  <joint name="flange" type="fixed"><parent link="lower"/><child link="tool0"/>
    <origin xyz="0.3 0 0"/></joint></robot>"""
MESHED = URDF.replace('<sphere radius="0.05"/>', '<mesh filename="package://arm/meshes/m.obj"/>')
TETRAHEDRON = "v 0 0 0\nv .1 0 0\nv 0 .1 0\nv 0 0 .1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"


def compiled(text, path="arm.urdf"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    return mjcf.load_spec(Path(path)).compile()


def test_its_limits_become_motors_and_barriers(zocbf_cli):
    assert compiled(URDF).actuator_ctrlrange.tolist() == [[-8, 8], [-4, 4]]
    status, out, _ = zocbf_cli("init", "arm.urdf")
    assert status == 0 and "Guessed" not in out
    scenario = load_scenario("arm.toml", {"duration": 2.0})
    safe, free = (run_episode(scenario, filtered=each) for each in (True, False))
    assert safe.safe and not free.safe
    assert abs(safe.trace["qvel"]).max(axis=0) == pytest.approx([1.5, 2.5], abs=0.3)


def test_a_fixed_link_keeps_its_name():
    model = compiled(URDF)
    assert model.body("tool0").pos.tolist() == [0.3, 0, 0]
    assert model.site("tool0").bodyid == model.body("tool0").id


def test_a_mimic_joint_follows_and_has_no_motor():
    mimic = '<mimic joint="shoulder" multiplier="-2" offset="0.1"/><axis xyz="0 1 0"/>'
    model = compiled(URDF.replace('<axis xyz="0 1 0"/>', mimic))
    assert model.nu == 1 and np.array_equal(model.eq_data[0, :3], [0.1, -2, 0])


def test_a_packages_mesh_is_found_above_the_file_or_named_as_missing():
    with pytest.raises(InputError, match=r"meshes/m\.obj of the package 'arm'.*ROS_PACKAGE_PATH"):
        compiled(MESHED, "arm/urdf/arm.urdf")
    Path("arm/meshes").mkdir()
    Path("arm/meshes/m.obj").write_text(TETRAHEDRON)
    assert compiled(MESHED, "arm/urdf/arm.urdf").nmesh == 1
