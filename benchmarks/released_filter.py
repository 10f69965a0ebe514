"""The half of real_time.py that runs on a released package, through its public names alone."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import mujoco
import numpy as np

import zocbf_mujoco as zocbf


def built(table, module):
    return getattr(module, table.pop("use"))(**table)


def distances(file, options, tables, states):
    """How far this filter moves each nominal input, at the state that goes with it."""
    model = mujoco.MjModel.from_xml_path(file)
    for table in tables.values():
        table.pop("delta", None)
    if "backup" in options:
        options["backup"] = built(options["backup"], zocbf)
    barriers = {name: built(table, zocbf.barriers) for name, table in tables.items()}
    safety, data = zocbf.SafetyFilter(model, barriers, **options), mujoco.MjData(model)
    for qpos, qvel, nominal in zip(states["qpos"], states["qvel"], states["nominal"], strict=True):
        data.qpos[:], data.qvel[:] = qpos, qvel
        yield np.linalg.norm(safety.filter(data, nominal).u - nominal)
        data.time += safety.period


if __name__ == "__main__":
    file, command = sys.argv[1], [sys.executable, "-m", "zocbf_mujoco"]
    path, out = Path(f"{Path(file).stem}.toml"), Path(f"run of {Path(file).parent.name}")
    subprocess.run([*command, "init", "--force", file], check=True)
    subprocess.run([*command, "run", path, "--out", out, "--set", "seed=1000"], check=False)
    p99 = json.loads((out / "summary.json").read_text())["latency_ms"]["p99"]
    # Its own settings, but the barriers that the states were kept within.
    own, ours = (tomllib.loads(each.read_text()) for each in (path, Path("ours.toml")))
    found = distances(file, own["filter"], ours["barriers"], np.load("states.npz"))
    print(json.dumps({"p99": p99, "distances": list(found)}))
