"""Decision times on other people's robots, beside the last release's, and among many obstacles.

FOLDER is that of other_robots.py. Run it in a git checkout, on an otherwise idle machine.
"""

import argparse
import io
import json
import logging
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import mujoco
import numpy as np
from other_robots import line, models_in

from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.starter.draft import starter_scenario

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "0e05259"
ROBOTS = ("panda", "kinova3", "iiwa", "ur5e", "sawyer", "go2")
DEADLINE_SHARE = 0.8
SPHERES = 80
COLUMNS = (
    *("Robot", "Safe", "Median ms", "p99 ms", "The release's p99", "Distance over the release's"),
    *("With a deadline: safe", "Within the period", "p99.9 ms"),
)


def runs_of(path, seeds, overrides=None):
    scenario = load_scenario(path, overrides)
    return [run_episode(scenario.with_overrides({"seed": seed}), threads=2) for seed in seeds]


def milliseconds(runs):
    return 1e3 * np.concatenate([run.trace["seconds"] for run in runs])


def released(model, run, folder):
    """The release's p99 on its own scenario, and its distances on the states of `run`."""
    np.savez(folder / "states.npz", **{key: run.trace[key] for key in ("qpos", "qvel", "nominal")})
    command = [sys.executable, ROOT / "benchmarks/released_filter.py", model]
    environment = os.environ | {"PYTHONPATH": str(folder / "release")}
    output = subprocess.run(
        command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE
    )
    return json.loads(output.stdout.splitlines()[-1])


def row(name, model, seeds, folder):
    (path := folder / "ours.toml").write_text(starter_scenario(model, model.as_posix()).text)
    runs = runs_of(path, seeds)
    period = runs[0].world.period
    hurried = runs_of(path, seeds, {"filter.deadline": DEADLINE_SHARE * period})
    theirs = released(model, runs[0], folder)
    ours = np.linalg.norm(runs[0].trace["u"] - runs[0].trace["nominal"], axis=1)
    return (
        *(name, f"{sum(run.safe for run in runs)} of {len(runs)}"),
        *(f"{each:.1f}" for each in np.percentile(milliseconds(runs), [50, 99])),
        f"{theirs['p99']:.1f}",
        f"{np.median(ours) / np.median(theirs['distances']):.3f}",
        f"{sum(run.safe for run in hurried)} of {len(hurried)}",
        f"{np.mean(milliseconds(hurried) <= 1e3 * period):.2%}",
        f"{np.percentile(milliseconds(hurried), 99.9):.1f}",
    )


def among_spheres(seeds, folder):
    """`arm`, with five of its parts kept from each of 80 more spheres."""
    spec, random = mujoco.MjSpec.from_file(str(ROOT / "models/arm.xml")), np.random.default_rng(0)
    names = [f"sphere{i}" for i in range(SPHERES)]
    for name in names:
        turn, height = random.uniform([-2, 0.1], [2, 1.0])
        place = [0.85 * np.cos(turn), 0.85 * np.sin(turn), height]
        spec.worldbody.add_geom(
            name=name, pos=place, size=[0.04, 0, 0], type=mujoco.mjtGeom.mjGEOM_SPHERE
        )
    (folder / "spheres.xml").write_text(spec.to_xml())
    text = (ROOT / "scenarios/arm.toml").read_text().replace("../models/arm.xml", "spheres.xml")
    parts = ["upper_arm", "elbow", "forearm", "wrist", "tool"]
    text += f'[barriers.spheres]\nuse = "clearance"\nof = {parts}\nto = {names}\ndistance = 0.01\n'
    (folder / "spheres.toml").write_text(text)
    scenario = load_scenario(folder / "spheres.toml")
    runs = [run_episode(scenario.draw(seed), threads=2) for seed in seeds]
    times, count = milliseconds(runs), runs[0].owners.count("spheres")
    return (
        f"arm with {count} sphere constraints: {sum(run.safe for run in runs)} of {len(runs)} "
        f"safe, median {np.median(times):.1f} ms, p99 {np.percentile(times, 99):.1f} ms, "
        f"{1e3 / times.mean():.0f} decisions a second"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=(*ROBOTS, "spheres"))
    parser.add_argument("--seeds", type=int, default=4, help="runs of 5 s for each robot")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    models, seeds = models_in(options.folder.resolve()), range(1000, 1000 + options.seeds)
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    print(line(COLUMNS), line(["---"] * len(COLUMNS)), sep="\n")
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(Path(scratch) / "release", filter="data")
        for name in options.names:
            if name == "spheres":
                print(among_spheres(seeds, Path(scratch)))
            else:
                print(line(row(name, models[name], seeds, Path(scratch))), flush=True)
