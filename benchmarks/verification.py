"""How `zocbf verify` scales, and what its falsifier saves.

Usage: python benchmarks/verification.py [jobs] [memory] [falsifier]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from measure import seconds

import zocbf_mujoco as zocbf

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from planted import RARE_PROBABILITY, write_planted


def jobs(folder):
    one, two = (
        seconds(lambda n=n: zocbf.verify("double-integrator-wall", folder / f"jobs-{n}", jobs=n))
        for n in (1, 2)
    )
    print(f"299 episodes: one job {one:.1f} s, two jobs {two:.1f} s, {one / two:.2f}× as fast")


def memory(folder):
    for episodes in (1000, 10_000):
        command = [sys.executable, "-m", "zocbf_mujoco", "verify", "double-integrator-wall"]
        command += ["--no-filter", f"--episodes={episodes}", f"--out={folder / str(episodes)}"]
        process, peaks = psutil.Popen(command, stdout=subprocess.DEVNULL), {}
        while process.poll() is None:
            try:
                for each in (process, *process.children()):
                    peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss / 2**20)
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.1)
        own = peaks.pop(process.pid)
        print(f"{episodes:,} episodes: peak {own:.0f} MiB, a worker {max(peaks.values()):.0f} MiB")


def falsifier(folder):
    scenario, options = (
        write_planted(folder / "planted").with_name("rare.toml"),
        {"filtered": False},
    )
    firsts = []
    for seed in range(8):
        summary = zocbf.verify(
            scenario, folder / f"f{seed}", episodes=1, seed=seed, falsify=400, **options
        )
        first = summary["falsification"]["first_failure"]
        firsts.append(None if first is None else first + 1)
    print(f"The falsifier's first failure, seeds 0 to 7: episodes {firsts}")
    print(f"Random draws need {1 / RARE_PROBABILITY:,.0f} on average")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or ("jobs", "memory", "falsifier"):
            {"jobs": jobs, "memory": memory, "falsifier": falsifier}[name](Path(scratch))
