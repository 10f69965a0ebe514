"""Beside other ways of doing the job."""

import copy
import functools
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium
import mujoco
import numpy as np
from measure import Result, medians, seconds
from mujoco import rollout
from scipy import optimize
from scipy.stats import qmc

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import load_scenario

ASSETS = Path(gymnasium.__file__).parent / "envs" / "mujoco" / "assets"
STEPS = 10
DRAWS = 25
SEED = 0
TURN = 100


def plain_selector():
    """How near our corrections are to the nominal input, beside the best of 1,024 samples."""
    for name in ("reacher", "pusher", "humanoid"):
        model = mujoco.MjModel.from_xml_path(str(ASSETS / f"{name}.xml"))
        random = np.random.default_rng(SEED)
        ratios = np.array([each for _ in range(DRAWS) for each in _distance_ratios(model, random)])
        label = f"{model.nu} inputs, beside 1,024 samples: distance"
        detail = f"farther in {np.sum(ratios > 1)} of {len(ratios)} corrections"
        yield Result(label, np.median(ratios), "<=", 1, detail)


def _distance_ratios(model, random):
    """Ten periods of a constant input that breaks a limit on Σ qvel²."""
    data, (low, high) = mujoco.MjData(model), model.actuator_ctrlrange.T
    nominal, scratch, kind = (
        random.uniform(low, high),
        copy.copy(data),
        mujoco.mjtState.mjSTATE_FULLPHYSICS,
    )
    start = np.empty(mujoco.mj_stateSize(model, kind))

    def energies(u):
        mujoco.mj_getState(model, data, start, kind)
        states = rollout.rollout(model, scratch, start, u[:, None].repeat(STEPS, axis=1))[0]
        return np.square(states[:, -1, 1 + model.nq :][:, : model.nv]).sum(axis=1)

    limit = energies(nominal[None])[0] / 1.5
    samples = qmc.scale(qmc.Sobol(model.nu, rng=0).random(1024), low, high)
    options = {"period": STEPS * model.opt.timestep, "gamma": 1, "intersample": False, "threads": 1}
    safety = zocbf.SafetyFilter(
        model, lambda x, u: limit - np.square(x.qvel).sum(axis=1), **options
    )
    for _ in range(10):
        decision = safety.filter(data, nominal)
        if decision.status != "nominal":
            passing = samples[energies(samples) <= limit]
            plain = np.linalg.norm(passing - nominal, axis=1).min(initial=1e9)
            ours = (
                np.linalg.norm(decision.u - nominal) if decision.status == "corrected" else np.inf
            )
            yield ours / plain
        data.ctrl[:] = decision.ctrl
        mujoco.mj_step(model, data, nstep=STEPS)


def _slopes(x, y, heading):
    sin, cos = math.sin, math.cos
    east = (
        0.12 * cos(0.2 * x) * cos(0.2 * y) + 0.1 * cos(0.3 * y) + 0.1 * cos(0.5 * x) * cos(0.7 * y)
    )
    north = -0.12 * sin(0.2 * x) * sin(0.2 * y) - 0.03 * x * sin(0.3 * y)
    north -= 0.14 * sin(0.5 * x) * sin(0.7 * y)
    return math.atan(east * cos(heading) + north * sin(heading)), math.atan(
        north * cos(heading) - east * sin(heading)
    )


def _rate(state, u):
    (pitch, roll), heading = _slopes(*state), state[2]
    speed = u[0] * math.cos(pitch)
    turn = u[1] * math.cos(roll) / math.cos(pitch)
    return np.array([speed * math.cos(heading), speed * math.sin(heading), turn])


def _h(state, u):
    roll = _slopes(*state)[1]
    return 0.25 - abs(u[0] * u[1] / (9.81 * math.cos(roll))) - math.tan(roll)


def _scalar_decision(state, previous, nominal):
    def slack(u):
        k1 = _rate(state, u)
        k2 = _rate(state + 0.005 * k1, u)
        k3 = _rate(state + 0.005 * k2, u)
        k4 = _rate(state + 0.01 * k3, u)
        return _h(state + 0.01 / 6 * (k1 + 2 * k2 + 2 * k3 + k4), u) - required

    required = 0.95 * _h(state, previous) + 1e-4
    return optimize.minimize(
        lambda u: np.square(u - nominal).sum(),
        previous,
        method="SLSQP",
        bounds=[(-20, 20)] * 2,
        constraints={"type": "ineq", "fun": slack},
    ).x


def _turns():
    """The plain loop solves the very problems that our run met, in turns of 100 periods."""
    answers, turns = [], []

    def take_turn(episode):
        if episode.steps % TURN == 0:
            trace = {name: column[-TURN:] for name, column in episode.trace.items()}
            previous = np.vstack([[0, 0], episode.trace["u"][:-1]])[-TURN:]
            problems = zip(trace["state"], previous, trace["nominal"], strict=True)
            plain = seconds(lambda: answers.extend(_scalar_decision(*each) for each in problems))
            turns.append((plain / TURN, trace["seconds"].mean()))

    scenario = load_scenario("paper-rollover", {"filter.intersample": False})
    trace = run_episode(scenario, observer=take_turn).trace
    assert np.median(abs(answers - trace["u"])) < 1e-3
    return turns


def scalar_loop():
    plain, ours = np.mean(_turns(), axis=0)
    detail = f"{1e3 * ours:.2f} ms against {1e3 * plain:.2f} ms a period"
    yield Result("paper-rollover, speed over scalar RK4 + SLSQP", plain / ours, ">=", 4, detail)


def import_time():
    """Both from cached bytecode, as pip leaves them."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        calls = [
            functools.partial(
                subprocess.run,
                [sys.executable, "-c", f"import {name}"],
                env=environment,
                check=True,
            )
            for name in ("zocbf_mujoco", "mujoco")
        ]
        calls[0]()
        ours, theirs = medians(calls, 21)
    detail = f"{ours:.2f} s against {theirs:.2f} s"
    yield Result("import zocbf_mujoco over import mujoco", ours / theirs, "<=", 1.5, detail)


BENCHMARKS = [plain_selector, scalar_loop, import_time]
