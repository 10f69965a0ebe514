"""rover-uncertain over DDS in real time, with and without the node.

Run it in a network that has only loopback, on an otherwise idle machine:

    unshare -rn sh -c 'ip link set lo up && python benchmarks/over_dds.py'
"""

import argparse
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from zocbf_mujoco.ros import runtime

ZOCBF = [sys.executable, "-m", "zocbf_mujoco", "ros", "rover-uncertain"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def played(seed, executor, *more):
    """The plant's own summary of one run."""
    with tempfile.TemporaryDirectory() as out:
        flags = ["--plant", "--controller", "--seed", str(seed), "--out", out, *more]
        with subprocess.Popen([*ZOCBF, *flags], **QUIET) as plant:
            while plant.poll() is None:
                executor.spin_once(timeout_sec=0.2)
        return json.loads((Path(out) / "summary.json").read_text())


def guarded(seed, executor):
    with subprocess.Popen([*ZOCBF, "--seed", str(seed)], **QUIET) as node:
        try:
            return played(seed, executor)
        finally:
            node.send_signal(signal.SIGINT)


def tally(runs):
    tipped, arrived = (sum(r["outcome"][key] for r in runs) for key in ("tipped", "reached_goal"))
    crossed = sum(run["min_h"] < 0 for run in runs)
    return f"{len(runs)} runs, {tipped} tipped, {crossed} crossed a barrier, {arrived} arrived"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=10)
    seeds = range(1000, 1000 + parser.parse_args().runs)
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit(__doc__)
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    with runtime.running("stopwatch", []) as (node, executor):
        heard = []
        kind = runtime.type_of("diagnostic_msgs/msg/DiagnosticArray")
        node.create_subscription(kind, "/diagnostics", heard.append, 100)
        print("with the node:", tally([guarded(seed, executor) for seed in seeds]), flush=True)
        values = [{each.key: each.value for each in one.status[0].values} for one in heard]
        times = [float(each["latency_ms"]) for each in values if "decision_ms" in each]
        median, p99 = np.percentile(times, [50, 99])
        print(f"from state to command: median {median:.1f} ms, p99 {p99:.1f} ms", flush=True)
        direct = ["--ros-args", "-r", "cmd_vel_in:=cmd_vel"]
        print("without:", tally([played(seed, executor, *direct) for seed in seeds]))
