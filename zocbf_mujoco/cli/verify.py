"""`zocbf verify`."""

import argparse
from pathlib import Path

from zocbf_mujoco import results
from zocbf_mujoco.cli import console
from zocbf_mujoco.cli.arguments import overrides
from zocbf_mujoco.scenario.source import load_scenario
from zocbf_mujoco.verification import verdict
from zocbf_mujoco.verification.batch import verify

_PASSED_ON = (
    "episodes seed jobs scheduler timeout confidence quantile max_failure_probability falsify "
    "feasibility"
)


def execute(options: argparse.Namespace) -> bool:
    # Always the same folder, so that the same command resumes.
    name = f"verify-{Path(options.scenario).stem}{'-unfiltered' if options.no_filter else ''}"
    folder = options.out or results.RUNS / name
    given = {key: getattr(options, key) for key in _PASSED_ON.split()}
    try:
        with console.progress("episodes") as update:
            summary = verify(
                options.scenario,
                folder,
                filtered=not options.no_filter,
                overrides=overrides(options),
                progress=update,
                **{key: value for key, value in given.items() if value is not None},
            )
    except KeyboardInterrupt:
        console.note(f"zocbf: finished episodes are kept in {folder}. The same command resumes.")
        raise
    console.table(*verdict.comparison(summary))
    print(f"\n{verdict.sentence(summary)}\n{verdict.SCOPE}")
    if summary["errors"]:
        print(f"Episodes with an error: {', '.join(map(str, summary['error_episodes'][:20]))}")
    if summary["falsification"]:
        worst = summary["falsification"]["worst"]
        command = verdict.replay_command(load_scenario(options.scenario, overrides(options)), worst)
        print(f"The falsifier's lowest min h is {verdict.number(worst['min_h'])}: {command}")
    print(f"The report is {folder / 'report.html'}")
    return bool(summary["passed"])
