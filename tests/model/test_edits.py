import copy

import numpy as np
from support import PUSHER, from_xml, ur5e

from zocbf_mujoco.model.edits import EditWatch

LOOKS = {"geom_rgba", "site_rgba"}
TREE_OF_BOUNDING_VOLUMES = {"bvh_child", "bvh_depth", "bvh_nodeid"}
RAY = """<mujoco><worldbody><site name="eye"/><geom size="0.1" pos="0 0 1"/></worldbody>
  <sensor>{sensor}</sensor></mujoco>"""


def notices_a_flipped_bit(watch, array, index):
    memory = array.reshape(-1).view(np.uint8)
    memory[index] ^= 1
    noticed = watch.was_edited()
    memory[index] ^= 1
    assert not watch.was_edited()
    return noticed


def test_one_bit_at_either_end_of_any_array_is_noticed():
    model = from_xml(PUSHER, integrator="Euler")
    watch = EditWatch(model)
    values = {name: getattr(owner, name) for owner in (model, model.opt) for name in dir(owner)}
    arrays = {k: v for k, v in values.items() if isinstance(v, np.ndarray) and v.size}
    missed = {
        name
        for name, array in arrays.items()
        if array.flags.writeable
        and not all(notices_a_flipped_bit(watch, array, i) for i in (0, -1))
    }
    assert len(arrays) > 150
    assert missed == LOOKS | TREE_OF_BOUNDING_VOLUMES


def test_every_option_is_noticed():
    model = from_xml(PUSHER, integrator="Euler")
    watch = EditWatch(model)
    names = [k for k in dir(model.opt) if k[0] != "_" and np.isscalar(getattr(model.opt, k))]
    assert {"timestep", "disableflags", "disableactuator"} < set(names)
    for name in names:
        before = getattr(model.opt, name)
        setattr(model.opt, name, before + 1)
        assert watch.was_edited(), name
        setattr(model.opt, name, before)
        assert not watch.was_edited(), name


def test_flags_are_noticed_and_the_viewers_settings_are_not():
    watch = EditWatch(model := from_xml(PUSHER, integrator="Euler"))
    model.vis.global_.offwidth, model.stat.extent = 1920, 7.0
    assert not watch.was_edited()
    model.flg_gravcomp = True
    assert watch.was_edited()
    watch = EditWatch(model)
    model.stat.meaninertia = np.nextafter(model.stat.meaninertia, 0)
    assert watch.was_edited()


def test_a_scaled_mesh_is_noticed():
    watch = EditWatch(model := ur5e())
    assert EditWatch(copy.copy(model)).began_as(watch)
    model.mesh_vert[model.mesh_vertadr[-1] :] *= 2
    assert watch.was_edited()
    assert not EditWatch(model).began_as(watch)


def test_transparency_counts_only_where_a_ray_could_see_it():
    for sensor, matters in [("", False), ('<rangefinder site="eye"/>', True)]:
        watch = EditWatch(model := from_xml(RAY, sensor=sensor))
        model.geom_rgba[0, 3] = 0
        assert watch.was_edited() == matters
