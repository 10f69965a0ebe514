"""`zocbf figures`."""

import argparse

from zocbf_mujoco import files, results
from zocbf_mujoco.cli.run import run_with_progress
from zocbf_mujoco.episode import Episode
from zocbf_mujoco.plots import paper, style
from zocbf_mujoco.scenario.source import load_scenario


def execute(options: argparse.Namespace) -> bool:
    if options.out is not None:
        results.require_writable(options.out, force=options.force)

    def run(name: str, method: str, filtered: bool = True) -> Episode:
        as_published = {"filter.method": method, "filter.intersample": False}
        return run_with_progress(load_scenario(name, as_published), filtered=filtered)

    rails = {
        label: (run(f"double-integrator-{name}", method), run(f"double-integrator-{name}", "hocbf"))
        for label, name, method in (("$h_1$", "wall", "linear"), ("$h_2$", "corridor", "quadratic"))
    }
    rollover = [run("paper-rollover", "rk4", filtered) for filtered in (True, False)]
    figures = paper.double_integrator(rails), paper.paths(rollover), paper.signals(rollover)
    folder = options.out or results.fresh_folder("figures")
    for number, figure in enumerate(figures, 1):
        files.write_atomically(folder / f"figure-{number}.png", style.png(figure))
        print(folder / f"figure-{number}.png")
    return True
