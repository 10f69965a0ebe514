import shutil
import tomllib
from pathlib import Path

import mujoco
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, read_json

import zocbf_mujoco as zocbf
from zocbf_mujoco.calibration import episode_errors, from_episodes
from zocbf_mujoco.calibration import margins as fit
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.verification.episodes import episode_seed

CART = """# A cart that may be heavier than its model.
model = "cart.xml"
duration = 2.2
start.qpos = [4.0]
controller.use = "mine.py:push"  # full throttle

[barriers."the.wall"]
use = "joint_position"
high = 10.0  # metres

[filter]
period = 0.1
gamma = 1.0
margin = 0.01
max_rollouts = 12

[filter.backup]
use = "brake_force"
horizon = 2.0
time_constant = 0.1
rest_speed = 0.1
max_checks = 3

[randomize]
plant.mass = [1.1, 1.3]
"plant.gain" = [0.5, 1.0]
"""


@pytest.fixture
def cart(monkeypatch):
    monkeypatch.setattr(from_episodes, "FITTING_ROUNDS", (2, 3))
    Path("project").mkdir()
    shutil.copy(ROOT / "models/double_integrator.xml", "project/cart.xml")
    Path("project/mine.py").write_text("def push(model, data):\n    return [10.0]\n")
    Path("project/cart.toml").write_text(CART)
    return Path("project/cart.toml")


@pytest.mark.parametrize(("coverage", "least"), [(0.99, 99), (0.95, 19), (0.9, 9), (0.5, 1)])
def test_the_fewest_episodes_for_a_coverage(coverage, least):
    assert fit.least_episodes(coverage) == least
    assert fit.conformal_scale(range(1, least + 1), coverage) == least
    assert fit.conformal_scale(range(1, least), coverage) == np.inf


def test_a_new_score_is_covered_as_often_as_stated():
    scores = np.random.default_rng(0).lognormal(size=(4000, 30))
    covered = np.mean([row[0] <= fit.conformal_scale(row[1:], 0.9) for row in scores])
    assert covered == pytest.approx(27 / 30, abs=0.015)


@given(st.lists(st.floats(-1, 1), min_size=2, max_size=8), st.floats(0.05, 1))
def test_the_line_covers_the_errors_and_none_on_a_grid_is_narrower(errors, typical):
    errors, ahead = np.array(errors), np.linspace(0, 1, len(errors))
    line = fit.line_over(ahead, errors, typical)
    assert (line.base + line.growth * ahead >= errors - 1e-6).all()
    growths = np.linspace(0, 8, 801)
    bases = np.maximum((errors - growths[:, None] * ahead).max(axis=1), 0)
    assert line.base + line.growth * typical <= (bases + growths * typical).min() + 1e-6


def test_the_measured_error_is_that_of_the_closed_form(cart):
    # Braking at 10 m/s² is predicted, and 8 happens: the error is τ² until the brake eases off.
    pinned = {"plant.mass": 1.25, "plant.gain": 1.0, "start.qpos": [-50.0], "start.qvel": [10.0]}
    pinned |= {"controller": {"use": "constant", "input": [-10.0]}, "duration": 0.1}
    request = {"margins": {}, "seed": 0, "periods": None}
    record = episode_errors.answer(load_scenario(cart, pinned), request)
    worst = dict(zip(record["ahead"], record["worst"]["the.wall"], strict=True))
    assert worst[0.05] == pytest.approx(0.05**2)
    assert worst[0.5] == pytest.approx(0.6**2)
    short = episode_errors.answer(load_scenario(cart, pinned), request | {"periods": 3})
    assert short["covered"] == 0.3 and short["reach"] == record["reach"] > 1


def test_measuring_leaves_the_episode_as_it_was(cart):
    scenario = load_scenario(cart, {"plant.noise.qpos": 0.01}).draw(3)
    audited = run_episode(scenario, auditor=episode_errors._Audit(None))
    assert np.array_equal(audited.trace["qpos"], run_episode(scenario).trace["qpos"])


def test_its_seeds_are_none_of_verifys():
    asked = []
    from_episodes.Episodes(lambda each: asked.extend(each) or [], 0, None)(range(200), {}, None)
    assert max(episode_seed(0, i) for i in range(2000)) < 2**48
    assert all(2**48 <= request["seed"] < 2**53 for request in asked) and len(asked) == 200


def test_the_calibrated_scenario_runs_from_where_it_lies_and_is_safe(cart, zocbf_cli, monkeypatch):
    command = ["calibrate", cart, "--coverage", 0.8, "--episodes", 5, "--out", "project/a/b"]
    command += ["--set", "plant.gain=1.0"]
    status, out, _ = zocbf_cli(*command)
    assert status == 0 and "probability 80%" in out and "no room" not in out
    assert not run_episode(load_scenario(cart, {"plant.gain": 1.0}).draw(1)).safe
    assert "--force" in zocbf_cli(*command)[2]
    assert "no earlier result" in zocbf_cli("run", cart, "--out", "project/a/b", "--force")[2]

    Path("project").rename("moved")
    summary, text = (
        read_json("moved/a/b/summary.json"),
        Path("moved/a/b/calibrated.toml").read_text(),
    )
    document = tomllib.loads(text)
    assert all(comment in text for comment in ("# A cart that", "# full throttle", "# metres"))
    assert document["barriers"]["the.wall"]["margin"] == summary["margins"]["the.wall"]
    assert "margin" not in document["filter"] and list(document["randomize"]) == ["plant"]
    assert summary["format_version"] == 1 and summary["margins"]["the.wall"]["growth"] > 0.5
    assert Path("moved/a/b/errors.png").read_bytes().startswith(b"\x89PNG")
    calibrated = load_scenario("moved/a/b/calibrated.toml")
    assert all(run_episode(calibrated.draw(seed)).safe for seed in range(1, 5))


def test_it_says_when_margins_leave_no_room(cart):
    # That is 30 m in a period, and the wall is 6 m away.
    noisy = {"plant.noise.qvel": 300.0, "filter.backup.enabled": False, "duration": 0.5}
    summary = zocbf.calibrate(cart, "out", coverage=0.5, episodes=3, overrides=noisy, jobs=1)
    assert not summary["has_room"] and "no room to work: the.wall must be" in summary["warnings"][0]


def test_an_exact_model_needs_no_margin(cart):
    exact, seen = {"plant.mass": 1.0, "plant.gain": 1.0, "duration": 1.0}, []
    summary = zocbf.calibrate(
        cart, coverage=0.5, episodes=1, overrides=exact, jobs=1, progress=lambda *n: seen.append(n)
    )
    assert summary["margins"] == {"the.wall": {"base": 0, "growth": 0}}
    assert "made no error" in summary["warnings"][0]
    assert seen == [(done, 12) for done in range(1, 13)]


def write_log(name, mass, seed):
    model = mujoco.MjModel.from_xml_path("project/cart.xml")
    model.body_mass[:] *= mass
    mujoco.mj_setConst(model, data := mujoco.MjData(model))
    rows = ["t,p,v,f"]
    for force in np.random.default_rng(seed).uniform(-10, 10, 60):
        rows.append(f"{data.time},{data.qpos[0]},{data.qvel[0]},{force}")
        data.ctrl[:] = force
        mujoco.mj_step(model, data, nstep=10)
    Path(name).write_text("\n".join(rows))
    return np.loadtxt(name, delimiter=",", skiprows=1)


def test_margins_from_logs_cover_the_share_that_is_reported(cart):
    logs = [write_log(f"{seed}.csv", 1.25, seed) for seed in range(2)]
    columns = {"log": {"time": "t", "qpos": ["p"], "qvel": ["v"], "u": ["f"]}}
    summary = zocbf.calibrate(
        cart, "out", logs=["0.csv", "1.csv"], coverage=0.9, horizon=0.5, overrides=columns, jobs=1
    )
    margin, covered = summary["margins"]["the.wall"], []
    for log in logs:
        for first in range(len(log) - 1):
            (_, p, v, _), fits = log[first], True
            for ahead, (before, row) in enumerate(
                zip(log[first:], log[first + 1 : first + 6], strict=False)
            ):
                p, v = p + 0.1 * v + 0.005 * before[3], v + 0.1 * before[3]
                fits &= row[1] - p <= margin["base"] + margin["growth"] * 0.1 * (ahead + 1)
            covered.append(fits)
    assert 0.9 <= summary["covered"] == pytest.approx(np.mean(covered), abs=0.01)
    assert summary["covered"] < 0.95 and set(summary["held_out"]) == {"0.csv", "1.csv"}
    assert "no probability" in summary["meaning"] and "no braking" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--coverage", "99"], "between 0 and 1"),
        (["--coverage", "nan"], "coverage"),
        (["--coverage", "0.9999999"], "needs 9,999,999 episodes"),
        (["--episodes", "50"], "at least 99 episodes"),
        (["--horizon", "0.01"], "0.1 s or more"),
        (["--log", "none.csv"], "none.csv"),
        (["--log", "none.csv", "--episodes", "99"], "not both"),
        (["--out", "project"], "not empty"),
        (["--set", "start.qpos=[30.0]", "--set", "duration=0.2"], "every decision was infeasible"),
        (["--set", "controller.use=mine.py:pull"], "Did you mean 'push'|Valid: push"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(cart, zocbf_cli, flags, cause):
    status, _, error = zocbf_cli("calibrate", cart, "--jobs", 1, *flags)
    assert status == 2 and any(part in error for part in cause.split("|"))
    assert not Path("runs").exists()
