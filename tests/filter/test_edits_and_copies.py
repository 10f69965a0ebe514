"""The filter's copy of the model never goes stale, and the filter itself can be copied."""

import copy
import multiprocessing
import pickle

import mujoco
import numpy as np
import pytest
from support import assert_same_decisions, closed_loop, data_at, double_integrator, from_xml, wall

import zocbf_mujoco as zocbf

CART = """
<mujoco><option timestep="0.01" gravity="0 0 0" integrator="implicitfast"/><worldbody>
  <body name="cart"><joint name="s" type="slide" axis="1 0 0" range="-9 9"/>
    <geom size="0.1" mass="1"/><site name="nose"/></body></worldbody>
  <actuator><velocity joint="s" kv="50" ctrlrange="-1 1"/></actuator></mujoco>"""
NOSE = zocbf.barriers.half_space([-1, 0, 0], [0.5, 0, 0], site="nose")


def drive(model, safety, periods=40, start=None):
    start, substeps = start or data_at(model), round(0.05 / model.opt.timestep)
    return closed_loop(model, start, [1.0], periods, substeps, safety, lambda d: d.site_xpos[0, 0])


def assert_stops_at_the_plane(model, safety):
    run = drive(model, safety)
    assert 0.49 < run.watched.max() <= 0.5 < drive(model, None).watched.max()
    assert "infeasible" not in run.statuses


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: model.site_pos.put(0, 0.2) or model.site_sameframe.fill(0),
        lambda model: model.body_pos.put(3, 0.2),
        lambda model: model.qpos0.fill(-0.2),
        lambda model: model.actuator_gear.put(0, 0.4),
        lambda model: model.actuator_biasprm.put(0, 25),
        lambda model: model.opt.gravity.put(0, 20),
        lambda model: setattr(model.opt, "timestep", 0.005),
        lambda model: setattr(model.opt, "integrator", mujoco.mjtIntegrator.mjINT_RK4),
    ],
)
def test_after_an_edit_it_decides_as_a_new_filter_would(edit):
    model = from_xml(CART)
    safety = zocbf.SafetyFilter(model, NOSE, period=0.05, gamma=0.5, threads=1)
    drive(model, safety, 2)
    edit(model)
    safety.reset()
    new = zocbf.SafetyFilter(model, NOSE, period=0.05, gamma=0.5, threads=1)
    assert_same_decisions(drive(model, safety, 20), drive(model, new, 20))
    safety.reset()
    assert_stops_at_the_plane(model, safety)


def test_ready_barriers_and_limits_follow_an_edit():
    model = from_xml(CART)
    safety = zocbf.SafetyFilter(model, zocbf.barriers.joint_position(), period=0.05, gamma=1.0)
    assert safety.filter(data_at(model), [1]).h.tolist() == [9, 9]
    model.jnt_range[0], model.actuator_ctrlrange[0] = (-2, 3), (-0.5, 0.25)
    decision = safety.filter(data_at(model), [1])
    assert (decision.h.tolist(), decision.u.tolist()) == ([2, 3], [0.25])


def test_a_rebuilt_filter_keeps_the_arguments_as_they_were_given():
    model, high, barriers = from_xml(CART), np.array([0.25]), {"nose": NOSE}
    safety = zocbf.SafetyFilter(model, barriers, period=0.05, limits=(-1, high))
    high *= 4
    barriers.clear()
    model.body_mass[1] = 2
    assert safety.filter(data_at(model), [1]).u == 0.25
    assert safety.constraints == ("nose",)


def test_a_ready_barrier_keeps_its_arguments_as_they_were_given():
    model, limit, names = from_xml(CART), np.array([0.5]), {"s": 1}
    barrier = zocbf.barriers.joint_speed(limit, joints=names.keys())
    safety = zocbf.SafetyFilter(model, barrier, period=0.05)
    limit *= 5
    names.clear()
    model.body_mass[1] = 2
    for each in (safety, pickle.loads(pickle.dumps(safety))):
        assert each.filter(data_at(model), [0]).h.tolist() == [0.5, 0.5]


def test_a_newly_compiled_model_is_noticed_and_can_be_loaded():
    spec = mujoco.MjSpec.from_string(CART)
    safety = zocbf.SafetyFilter(spec.compile(), NOSE, period=0.05, gamma=0.5, threads=1)
    spec.site("nose").pos = [0.2, 0, 0]
    model = spec.compile()
    with pytest.warns(zocbf.ZocbfWarning, match=r"reload_model\(data.model\)"):
        assert safety.filter(data_at(model), [0]).h == 0.5
    safety.reload_model(model)
    assert safety.filter(data_at(model), [0]).h == pytest.approx([0.3])
    assert_stops_at_the_plane(model, safety)


def test_a_model_that_is_refused_leaves_the_filter_as_it_was():
    model = from_xml(CART)
    safety = zocbf.SafetyFilter(model, NOSE, period=0.05, gamma=0.5, threads=1)
    with pytest.raises(zocbf.InputError, match="unknown site 'nose'"):
        safety.reload_model(from_xml(CART.replace("nose", "tail")))
    assert_stops_at_the_plane(model, safety)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize(
    "options",
    [
        {"backup": zocbf.brake_force(2.0, 0.1), "rate_limits": 80},
        {"ensemble": zocbf.Ensemble(mass=(0.9, 1.1)), "lookahead": 2},
        {"method": "rk4"},
    ],
)
def test_a_copy_made_during_a_run_goes_on_as_the_original(duplicate, options):
    model = double_integrator()
    barriers = [wall, zocbf.barriers.joint_speed(4.0)]
    safety = zocbf.SafetyFilter(model, barriers, period=0.1, gamma=0.3, threads=1, **options)
    run = closed_loop(model, data_at(model, 7, 2), [10.0], 4, safety.substeps, safety)
    data, twin = data_at(model, *run.states[-1]), duplicate(safety)
    runs = [closed_loop(model, data, [10.0], 5, safety.substeps, each) for each in (safety, twin)]
    assert_same_decisions(*runs)
    assert all(each.intervened for each in runs[1].decisions)


def test_a_copy_follows_the_model_that_was_copied_with_it():
    model = from_xml(CART)
    safety = zocbf.SafetyFilter(model, NOSE, period=0.05, threads=1)
    other_model, twin = copy.deepcopy((model, safety))
    other_model.body_pos[1, 0] = 0.25
    assert twin.filter(data_at(other_model), [0]).h == 0.25
    assert safety.filter(data_at(model), [0]).h == 0.5


@pytest.mark.filterwarnings("error")
def test_data_that_was_pickled_with_its_model_is_no_stranger_after_an_edit():
    model = from_xml(CART)
    safety = zocbf.SafetyFilter(model, NOSE, period=0.05, threads=1)
    model, data, safety = pickle.loads(pickle.dumps((model, data_at(model), safety)))
    model.body_pos[1, 0] = 0.25
    assert safety.filter(data, [0]).h == 0.25
    model.opt.timestep = 0.005
    assert safety.filter(data, [0]).h == 0.25
    data.model.body_mass[1] = 3
    data.model.opt.timestep = 0.005
    with pytest.warns(zocbf.ZocbfWarning, match="other parameters"):
        safety.filter(data, [0])


def test_a_plant_that_misses_an_edit_to_the_filters_model_is_noticed():
    model = from_xml(CART)
    data, safety = data_at(copy.copy(model)), zocbf.SafetyFilter(model, NOSE, period=0.05)
    model.body_mass[1] = 2
    with pytest.warns(zocbf.ZocbfWarning, match="other parameters"):
        safety.filter(data, [0])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_decides_as_its_parent():
    model, context = from_xml(CART), multiprocessing.get_context("fork")
    safety = zocbf.SafetyFilter(model, NOSE, period=0.05, threads=2)
    drive(model, safety, 5)
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(drive(model, safety, 10).u), daemon=True)
    child.start()
    try:
        assert ours.poll(60), "the child hangs"
        run = drive(model, safety, 10)
        assert ours.recv().tolist() == run.u.tolist() and "corrected" in run.statuses
    finally:
        child.kill()
        child.join()
