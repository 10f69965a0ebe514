"""`[filter.inner]`: the plant runs the controller itself, and every command works with it."""

from pathlib import Path

import inner_loops
import numpy as np
import pytest
from inner_loops import CART, PlainCart, cart
from logged import write_csv

import zocbf_mujoco as zocbf
from zocbf_mujoco.calibration.episode_errors import answer
from zocbf_mujoco.calibration.log_errors import log_errors
from zocbf_mujoco.episodes import results
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.episodes.log_replay import replay, shadowing
from zocbf_mujoco.scenario import registry
from zocbf_mujoco.scenario.keys import toml_value
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.scenario.world import World

SCENARIO = """
model = "cart.xml"
duration = 1.5
start.qpos = [1.0]
controller = { use = "constant", input = 2.0 }
barriers.wall.use = "loops.py:wall"

[filter]
period = 0.1
gamma = 0.3
threads = 1
max_rollouts = 20
limits = { low = -2.0, high = 2.0 }
inner = { use = "loops.py:speed_loop", period = 0.02, memory = [0.0] }
"""
FORMS = """

def with_gain(x, u, memory, gain):
    return gain * (u - x.qvel), memory

def with_period(x, u, memory, period):
    return 150 * period * (u - x.qvel), memory

class Loop:
    def __init__(self, gain=1.0):
        self.gain = gain

    def __call__(self, x, u, memory):
        return with_gain(x, u, memory, self.gain)

def factory(gain, unused=0, spare=0):
    return zocbf.InnerController(Loop(gain), period=0.05)

made = factory(3.0)

def servo(x, u, goal):
    return 9 * (goal - x.qpos) - 6 * x.qvel, goal + 0.02 * u

from_here = zocbf.InnerController(servo, period=0.02, memory=lambda x: x.qpos)

def damp(x, u):
    return -0.1 * x.qvel
"""
BACKUP = {"use": "loops.py:stop", "horizon": 2.0, "settled": "loops.py:at_rest", "max_checks": 4}


@pytest.fixture(autouse=True)
def _files(_own_folder):
    Path("cart.xml").write_text(CART.format(integrator="Euler"))
    Path("loops.py").write_text(Path(inner_loops.__file__).read_text() + FORMS)
    Path("cart.toml").write_text(SCENARIO)


def run(overrides=None, **options):
    return run_episode(load_scenario("cart.toml", overrides), **options)


def repeated(episode, mass=1.0):
    """A plain loop under the episode's inputs."""
    plant = PlainCart(cart(mass=mass))
    plant.data.qpos[:] = episode.trace["qpos"][0]
    for u in episode.trace["u"]:
        plant.run(u[0])
    return plant


@pytest.mark.parametrize(
    "overrides",
    [{}, {"filter.delay": 1, "plant.delay": 1}, {"filter.backup": BACKUP}],
    ids=["plain", "delay", "backup"],
)
def test_a_run_is_a_plain_loop_and_safe_only_with_the_filter(overrides):
    episode, unfiltered = run(overrides), run(overrides, filtered=False)
    for each in (episode, unfiltered):
        plant = repeated(each)
        assert each.final["qpos"] == plant.data.qpos
        assert each.min_h == 2 - max(plant.noses)
        assert each.trace["ctrl"][:, 0].tolist() == np.clip(plant.controls[::11], -8, 8).tolist()
    assert unfiltered.min_h < 0 <= episode.min_h < 0.1
    assert not episode.trace["prediction_error"].any()
    assert episode.world.input_names == ["0"]


def test_a_ready_backup_stops_a_late_and_heavier_cart():
    backup = {"use": "brake_velocity", "horizon": 3.0, "joints": "slide", "max_checks": 3}
    stated = {"filter.backup": backup, "filter.gamma": 1.0, "filter.ensemble.mass": [1.0, 1.4]}
    stated |= {"filter.delay": 1, "plant.delay": 1, "plant.mass": 1.4, "duration": 0.9}
    episode, unfiltered = run(stated), run(stated, filtered=False)
    assert 1.7 < max(repeated(episode, 1.4).noses) <= 2 < max(repeated(unfiltered, 1.4).noses)
    assert not episode.summary()["statuses"]["infeasible"]


def test_the_filter_is_given_the_memory_of_a_plant_that_it_does_not_know():
    memories = []
    episode = run(
        {"plant.mass": 1.3, "filter.margin": 0.01},
        auditor=lambda episode, *_: memories.append(episode.safety.memory[0]),
    )
    plant = PlainCart(cart(mass=1.3))
    plant.data.qpos[0] = 1.0
    for memory, u in zip(memories, episode.trace["u"], strict=True):
        assert memory == plant.integral
        plant.run(u[0])
    assert episode.trace["prediction_error"].any()
    assert max(plant.noses) <= 2
    assert not run({"plant.mass": 1.3}, filtered=False).safe


def test_the_controller_sees_the_noise_and_shares_the_filters_measurement():
    firsts = []
    noise = {"plant.noise.qvel": 0.05, "controller.input": 0.1}
    episode = run(noise, auditor=lambda _, decision, __: firsts.append(decision.ctrl[0]))
    assert episode.trace["ctrl"][:, 0].tolist() == firsts
    assert episode.final["qpos"] != repeated(episode).data.qpos


def test_a_branch_leaves_no_trace_in_memory_or_measurement():
    def wander(episode, *_):
        with episode.world.plant.branch():
            episode.world.plant.apply(np.array([-2.0]))
            episode.world.plant.measure()

    noise = {"plant.noise.qvel": 0.05, "duration": 0.5}
    assert run(noise, auditor=wander).trace["qvel"].tolist() == run(noise).trace["qvel"].tolist()


def test_an_operator_drives_it_as_the_keyboard_does():
    def operator(inputs):
        return inputs.high

    idle = {"controller.input": 0.0}
    assert run(idle, operator=operator).safe
    assert not run(idle, operator=operator, filtered=False).safe


@pytest.mark.parametrize(
    "table",
    [
        {"use": "loops.py:with_gain", "gain": 3.0, "period": 0.02},
        {"use": "loops.py:with_period", "period": 0.02},
        {"use": "loops.py:Loop", "gain": 3.0, "period": 0.02},
        {"use": "loops.py:factory", "gain": 3.0, "period": 0.02},
        {"use": "loops.py:made", "period": 0.02},
        {"use": "proportional", "gain": 3.0, "period": 0.02},
    ],
    ids=lambda table: table["use"],
)
def test_each_way_to_name_a_controller(table, monkeypatch):
    def proportional(gain: float, period: float = 0.1) -> zocbf.InnerController:
        return zocbf.InnerController(lambda x, u, memory: gain * (u - x.qvel), period)

    monkeypatch.setitem(registry.BUILT_IN["inner"], "proportional", proportional)
    episode = run({"filter.inner": table, "duration": 0.1}, filtered=False)
    assert episode.final["qvel"][0] == pytest.approx(2 - 2 * (1 - 3 * 0.02) ** 5)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"filter.inner.use": "walk"}, r"\[filter.inner\]: unknown inner 'walk'"),
        ({"filter.inner.use": "loops.py:mad"}, "Did you mean 'made'"),
        ({"filter.inner.use": "loops.py:with_gain"}, "Is a key missing"),
        ({"filter.inner.use": "loops.py:Loop", "filter.inner.gian": 1}, "Did you mean 'gain'"),
        ({"filter.inner.use": "loops.py:made", "filter.inner.gain": 1}, "unknown key"),
        ({"filter.inner.use": "loops.py:cart"}, r"must be a function f\(x, u, memory\)"),
        ({"filter.inner.period": 0.03}, "does not divide"),
        ({"filter.inner.memory": 3}, "filter.inner.memory"),
        ({"filter.to_ctrl": "loops.py:stop"}, "Remove to_ctrl"),
    ],
)
def test_a_mistake_in_the_table_is_named(overrides, words):
    with pytest.raises(zocbf.InputError, match=words):
        World(load_scenario("cart.toml", overrides))


def test_a_run_is_recorded_with_its_candidates(zocbf_cli):
    backup = f"filter.backup={toml_value(BACKUP)}"
    assert zocbf_cli("run", "cart.toml", "--out", "run", "--candidates", "--set", backup)[0] == 0
    recording = zocbf.load_recording("run")
    assert recording.ctrl.shape == recording.u.shape == (15, 1)
    chosen = recording._arrays["candidate_path"][recording._arrays["candidate_period"] == 3][0]
    assert chosen[-1, 0] == pytest.approx(recording.qpos[4, 0])
    assert zocbf_cli("view", "run", "--html", "run.html")[0] == 0


@pytest.mark.parametrize("delay", [0, 1])
def test_calibration_finds_an_error_only_where_the_plant_differs(delay):
    def worst(mass):
        stated = {"filter.delay": delay, "plant.delay": delay, "plant.mass": mass, "duration": 0.4}
        backup = BACKUP | {"use": "loops.py:damp"}
        scenario = load_scenario("cart.toml", stated | {"filter.backup": backup})
        found = answer(scenario, {"margins": {}, "seed": 0, "periods": None})
        assert found["covered"] > 0.2
        return found["worst"]["wall"].max()

    assert worst(1.0) == 0
    assert worst(0.7) > 1e-3


def test_a_log_is_predicted_with_the_memory_that_it_implies():
    results.write_run(Path("run"), run({"duration": 0.8}))
    found = log_errors(load_scenario("cart.toml", {"filter.lookahead": 3}), Path("run"))
    assert np.nanmax(abs(found.errors)) < 1e-12


def test_the_margin_from_a_log_keeps_a_heavier_cart_off_the_wall():
    stated = {"plant.mass": 1.4, "start.qpos": [1.6], "duration": 0.8, "filter.gamma": 0.6}
    results.write_run(Path("run"), unaware := run(stated))
    summary = zocbf.calibrate("cart.toml", "out", logs=["run"], overrides=stated, jobs=1)
    margin, worst = summary["margins"]["wall"], unaware.trace["prediction_error"].max()
    assert worst <= margin["base"] + 0.1 * margin["growth"] <= 1.05 * worst
    calibrated = run_episode(load_scenario(summary["calibrated"]))
    assert max(repeated(calibrated, 1.4).noses) <= 2 < max(repeated(unaware, 1.4).noses)


@pytest.mark.parametrize("delay", [0, 1])
def test_a_replay_decides_with_the_memory_that_the_plant_had(delay):
    stated = {"filter.delay": delay, "plant.delay": delay, "duration": 0.8}
    episode = run(stated)
    results.write_run(Path("run"), episode)
    with shadowing(load_scenario("cart.toml", stated), Path("run")) as shadow:
        rows = list(shadow.run())
    assert episode.trace["intervened"].any()
    assert not any(row["intervened"] for row in rows)
    ctrl = episode.trace["ctrl"][delay:]
    np.testing.assert_allclose([row["ctrl"] for row in rows[: len(ctrl)]], ctrl, atol=1e-9)


def test_a_replay_steps_in_where_the_filter_would_have():
    results.write_run(Path("run"), run({"duration": 0.8}, filtered=False))
    summary, filtered = replay("cart.toml", "run"), run({"duration": 0.8}).trace
    first = filtered["time"][filtered["intervened"]][0]
    assert summary["intervention_spans"][0][0] == pytest.approx(first)
    assert first < summary["first_crossing"]


def test_the_first_memory_of_a_log_comes_from_its_own_first_state(caplog):
    stated = {"filter.inner": {"use": "loops.py:from_here"}, "duration": 0.6}
    trace = run(stated | {"start.qpos": [-3.0]}).trace
    motion = {"slide_pos": trace["qpos"][:, 0], "slide_vel": trace["qvel"][:, 0]}
    log = write_csv({"time": trace["time"], **motion, "u_0": trace["u"][:, 0]})
    assert np.nanmax(abs(log_errors(load_scenario("cart.toml", stated), log).errors)) < 1e-9
    assert "lacks the inner controller's memory" in caplog.text


def test_verify_runs_it_in_other_processes():
    Path("cart.toml").write_text(SCENARIO + '[randomize]\n"start.qpos.0" = [0.5, 1.0]\n')
    summary = zocbf.verify("cart.toml", "review", episodes=2, jobs=1)
    assert (summary["failures"], summary["unfiltered"]["failures"]) == (0, 2)
