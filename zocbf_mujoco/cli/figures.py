"""`zocbf figures`."""

import argparse
from pathlib import Path

from zocbf_mujoco.cli.run import run_with_progress
from zocbf_mujoco.episodes import output
from zocbf_mujoco.episodes.episode import Episode
from zocbf_mujoco.plots import paper, style
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.utils import files


def execute(options: argparse.Namespace) -> bool:
    """Run the paper's examples and draw its figures. Returns True."""
    with output.claimed(options.out, "figures", output.FIGURE_FILES, force=options.force) as folder:
        _draw_into(folder)
    return True


def _draw_into(folder: Path) -> None:
    def run(name: str, method: str, filtered: bool = True) -> Episode:
        as_published = {"filter.method": method, "filter.intersample": False}
        return run_with_progress(load_scenario(name, as_published), filtered=filtered)

    rails = {
        label: (run(f"double-integrator-{name}", method), run(f"double-integrator-{name}", "hocbf"))
        for label, name, method in (("$h_1$", "wall", "linear"), ("$h_2$", "corridor", "quadratic"))
    }
    rollover = [run("paper-rollover", "rk4", filtered) for filtered in (True, False)]
    figures = paper.double_integrator(rails), paper.paths(rollover), paper.signals(rollover)
    for name, figure in zip(output.FIGURE_FILES, figures, strict=True):
        files.write_atomically(folder / name, style.png(figure))
        print(folder / name)
