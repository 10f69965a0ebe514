"""Rollouts with a controller inside, against a plain `mj_step` loop."""

import mujoco
import numpy as np
import pytest
from inner_loops import STEPS, PlainCart, cart, cart_filter, wall

import zocbf_mujoco as zocbf
from zocbf_mujoco.filter.safety_filter import parts_of
from zocbf_mujoco.model.fields import state_of


def followed(model, commands):
    plant = PlainCart(model)
    for command in commands:
        plant.run(command)
    return plant


@pytest.mark.parametrize("integrator", ["Euler", "RK4", "implicitfast"])
@pytest.mark.parametrize(("count", "threads"), [(1, 1), (2, 2), (7, 2)])
def test_every_row_is_what_a_plain_loop_gives(integrator, count, threads):
    model = cart(integrator)
    predictor = parts_of(cart_filter(model, threads=threads)).predictor
    commands = np.random.default_rng(0).uniform(-2, 2, (count, 3, 1))
    plants = [followed(model, own[:, 0]) for own in commands]
    # A field is computed afterwards when it is first read, and recorded from then on.
    for _ in range(2):
        x, _, failed, ends = predictor.predict(predictor.default_state()[None], commands, ends=True)
        assert failed is None
        assert x.site("nose").xpos[:, 0].tolist() == [v for p in plants for v in p.noses]
        assert x.qacc[:, 0].tolist() == [v for p in plants for v in p.accelerations]
        assert x.ctrl[:, 0].tolist() == [v for p in plants for v in p.controls]
        assert ends[:, -1].tolist() == [[*state_of(model, p.data), p.integral] for p in plants]


def test_the_lead_row_has_the_ctrl_in_force():
    model = cart()
    plant = followed(model, [1.0])
    safety = cart_filter(model, {"wall": wall, "jolt": lambda x, u: 50 - x.qacc[:, 0]})
    decision = safety.filter(plant.data, [-2.0], memory=[plant.integral])
    assert decision.h.tolist() == [2 - plant.noses[-1], 50 - plant.accelerations[-1]]


def test_each_member_has_its_own_memory_and_sensors():
    predictor = parts_of(cart_filter(ensemble=zocbf.Ensemble(mass=(0.5, 2.0)))).predictor
    ends = predictor.predict(predictor.default_state()[None], np.ones((4, 2, 1)), ends=True).ends
    plants = [followed(cart(mass=mass), [1.0, 1.0]) for mass in (0.5, 2.0)] * 2
    assert ends[:, -1].tolist() == [[*state_of(p.model, p.data), p.integral] for p in plants]
    assert ends[0, -1, -1] != ends[1, -1, -1]


LIFT = """
<mujoco><option timestep="0.01"/>
  <worldbody><body><joint name="z" type="slide"/><geom size="0.1" mass="{}"/></body></worldbody>
  <actuator><motor joint="z"/></actuator>
</mujoco>
"""


def test_the_controller_does_not_know_the_mass_of_the_member_or_of_the_plant():
    model, heavy = (mujoco.MjModel.from_xml_string(LIFT.format(mass)) for mass in (1, 2))
    safety = cart_filter(
        model,
        lambda x, u: 1 + x.qpos[:, 0],
        inner=zocbf.InnerController(lambda x, u, memory: x.qfrc_bias + u),
        ensemble=zocbf.Ensemble(mass=(1.0, 2.0)),
    )
    predictor = parts_of(safety).predictor
    x = predictor.predict(predictor.default_state()[None], np.zeros((2, 1, 1))).x
    data = mujoco.MjData(heavy)
    decision = safety.filter(data, [0.0])
    safety.step(data, decision)
    assert decision.u == 0
    assert x.qvel[STEPS, 0] == 0
    assert x.qvel[-1, 0] == data.qvel[0] == pytest.approx(-9.81 / 2 * 0.1)


def test_a_controller_of_states_alone_costs_no_forward_pass(monkeypatch):
    inner = zocbf.InnerController(lambda x, u, memory: (u - x.qvel, memory))
    safety = cart_filter(barriers=lambda x, u: 2 - x.qpos[:, 0], inner=inner)
    monkeypatch.delattr(mujoco.batch.Batch, "forward")
    monkeypatch.delattr(mujoco, "mj_forward")
    assert safety.filter(mujoco.MjData(cart()), [1.0]).ctrl == 1.0
