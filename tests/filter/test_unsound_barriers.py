"""Barriers that cannot fail, or that are no function of their row."""

import pickle
import warnings

import numpy as np
import pytest
from support import closed_loop, data_at, from_xml

import zocbf_mujoco as zocbf

PUCK = """
<mujoco><option timestep="0.01" gravity="0 0 0" integrator="implicitfast"/><worldbody><body>
  <joint name="x" type="{kind}" axis="1 0 0"/><joint name="y" type="{kind}" axis="0 1 0"/>
  <geom size="0.1" mass="1"/></body></worldbody><actuator>
  <velocity joint="x" kv="200" ctrlrange="-1 1"/><velocity joint="y" kv="200" ctrlrange="-1 1"/>
</actuator></mujoco>"""
POST = np.array([1.0, 0.15])


def build(barrier, kind="slide", **options):
    model = from_xml(PUCK, kind=kind)
    return model, zocbf.SafetyFilter(model, barrier, period=0.05, gamma=0.5, threads=1, **options)


def post_with_no_axis(x, u):
    return np.minimum(3 - x.qpos[:, 0], np.linalg.norm(x.qpos - POST) - 0.3)


def least_gap(model, safety, post=POST):
    start = data_at(model, post - POST)
    run = closed_loop(
        model, start, [1, 0], 30, 5, safety, lambda data: np.linalg.norm(data.qpos - post) - 0.3
    )
    return run.watched.min()


@pytest.mark.parametrize(
    ("barrier", "words"),
    [
        (lambda x, u: 45 - abs(x.qpos[:, 0]), "in degrees"),
        (lambda x, u: 20 - np.arccos(x.xmat[:, 1, 8]), "in degrees"),
        (lambda x, u: 30**2 - x.qpos[:, 0] ** 2, "in degrees"),
        (lambda x, u: np.maximum(1 - x.qpos[:, 0], 0), "stops at 0"),
        (lambda x, u: abs(1 - x.qpos[:, 0]), "never below"),
        (lambda x, u: (1 - x.qpos[:, 0]) ** 2, "never below"),
        (lambda x, u: np.linalg.norm(x.qpos - POST, axis=1), "never below"),
        (lambda x, u: np.stack([1 - x.qpos[:, 0], abs(2 - x.qvel[:, 1])], 1), "never below"),
        (lambda x, u: np.ones(len(u)), "computed from x or u"),
        (lambda x, u: 1 - x.qpos[:, 0] + np.random.default_rng().random(len(u)), "different res"),
    ],
)
def test_a_barrier_that_protects_nothing_is_named(barrier, words):
    with pytest.warns(zocbf.ZocbfWarning, match=f"barrier 'mine'.*{words}") as caught:
        build({"mine": barrier}, "hinge")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("barrier", "kind", "at_rest"),
    [
        (lambda x, u: 170 - np.degrees(abs(x.qpos[:, 0])), "hinge", 170),
        (lambda x, u: 45 - abs(x.qpos[:, 0]), "slide", 45),
        (lambda x, u: 1e4 - x.qvel[:, 0] ** 2, "hinge", 1e4),
        (lambda x, u: np.linalg.norm(x.qpos - [3, 4], axis=1) - 0.001, "slide", 4.999),
        (lambda x, u: np.square(x.qpos - [3, 4]).sum(axis=1) - 0.01, "slide", 24.99),
        (lambda x, u: np.sqrt(25 - x.qpos[:, 0]), "slide", 5),
        (lambda x, u: np.where(x.qpos[:, 1] > 1, 1 - x.qpos[:, 0], np.inf), "slide", np.inf),
    ],
)
def test_a_sound_barrier_gets_no_warning(barrier, kind, at_rest):
    with warnings.catch_warnings(action="error"):
        model, safety = build(barrier, kind)
    assert safety.filter(data_at(model), [0, 0]).h == pytest.approx([at_rest])


@pytest.mark.parametrize(
    "barrier",
    [
        post_with_no_axis,
        lambda x, u: np.linalg.norm(x.qpos[0] - POST) - 0.3 + 0 * u[:, 0],
        lambda x, u: np.hypot(*(x.qpos - POST).T).max() - 0.3 + 0 * u[:, 0],
        lambda x, u: np.stack([1e6 - x.qpos[:, 0], post_with_no_axis(x, u)], axis=1),
    ],
)
def test_a_barrier_that_mixes_rows_is_kept_as_it_was_meant(barrier):
    with pytest.warns(zocbf.ZocbfWarning, match="mixes the rows") as caught:
        model, safety = build(barrier)
    assert len(caught) == 1
    assert least_gap(model, None) < -0.1 and 0 <= least_gap(model, safety) < 0.02


def test_mixing_that_shows_only_far_from_the_start_is_caught_before_a_crossing():
    post = POST + np.array([100, 0])

    def lane_and_post(x, u):
        return np.minimum(0.05 - abs(x.qpos[:, 1]), np.linalg.norm(x.qpos - post) - 0.3)

    model, safety = build(lane_and_post)
    with pytest.warns(zocbf.ZocbfWarning, match="mixes the rows"):
        assert least_gap(model, None, post) < -0.1 and 0 <= least_gap(model, safety, post) < 0.02


def test_a_copy_and_a_rebuilt_filter_remember_the_mixing():
    with pytest.warns(zocbf.ZocbfWarning, match="mixes the rows"):
        model, safety = build(post_with_no_axis)
    twin = pickle.loads(pickle.dumps(safety))
    safety.reload_model()
    assert least_gap(model, None) < 0 <= least_gap(model, twin) == least_gap(model, safety)


def test_rounding_that_depends_on_the_batch_size_is_not_mixing():
    def network(x, u):
        return 1 - x.qpos[:, 0] + 1e-6 * (len(u) == 1)

    with warnings.catch_warnings(action="error"):
        model, safety = build(network)
        run = closed_loop(model, data_at(model), [1, 0], 50, 5, safety)
    assert run.watched.max() == pytest.approx(1, abs=1e-5)


def test_a_to_ctrl_that_mixes_rows_applies_what_was_checked():
    def at_most_unit_speed(u):
        return u / max(1.0, np.linalg.norm(u))

    with pytest.warns(zocbf.ZocbfWarning, match="to_ctrl mixes the rows"):
        model, safety = build(
            lambda x, u: 0.5 - x.qpos[:, 0], to_ctrl=at_most_unit_speed, limits=([-2, -2], [2, 2])
        )
    plain, run = (closed_loop(model, data_at(model), [2, 0], 25, 5, s) for s in (None, safety))
    assert 0.499 < run.watched.max() <= 0.5 < plain.watched.max()


@pytest.mark.parametrize(("y", "stop"), [(0.0, 1.5), (2.0, 1.0)])
def test_a_barrier_holds_only_where_it_applies(y, stop):
    model, safety = build(lambda x, u: np.where(x.qpos[:, 1] > 1, 1 - x.qpos[:, 0], np.inf))
    plain, run = (
        closed_loop(model, data_at(model, [0, y]), [1, 0], 30, 5, s) for s in (None, safety)
    )
    assert plain.watched.max() > 1.49
    assert stop - 0.01 < run.watched.max() <= stop
    assert "infeasible" not in run.statuses
