"""What an editor offers on `x` must exist when the barrier runs."""

import typing

import mujoco

import zocbf_mujoco as zocbf

MODEL = """<mujoco><worldbody><light name="it"/><camera name="it"/>
  <body name="it"><joint name="it"/><geom name="it" size="1"/><site name="it"/></body>
</worldbody>
<tendon><fixed name="it"><joint joint="it" coef="1"/></fixed></tendon>
<actuator><motor name="it" joint="it" ctrlrange="-1 1"/></actuator>
<sensor><force name="it" site="it"/></sensor></mujoco>"""
KINDS = "actuator body camera geom joint light sensor site tendon"


def test_every_annotated_field_has_a_row_for_each_state():
    has_rows = {}

    def barrier(x, u):
        views = {kind: getattr(x, kind)("it") for kind in KINDS.split()}
        for kind, owner in (views | {"x": x}).items():
            for field in typing.get_type_hints(type(owner)):
                has_rows[kind, field] = len(getattr(owner, field)) == len(x)
        return 1 - x.qpos[:, 0]

    model = mujoco.MjModel.from_xml_string(MODEL)
    zocbf.SafetyFilter(model, barrier, period=0.02).filter(mujoco.MjData(model), [0.0])
    assert {("x", "qpos"), ("site", "xpos"), ("body", "xpos"), ("sensor", "data")} <= set(has_rows)
    assert all(has_rows.values())
