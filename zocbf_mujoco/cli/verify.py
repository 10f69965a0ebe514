"""`zocbf verify`."""

import argparse
from pathlib import Path

from zocbf_mujoco.cli import console
from zocbf_mujoco.cli.arguments import overrides
from zocbf_mujoco.episodes import results
from zocbf_mujoco.errors import ZocbfError
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.verification import verdict
from zocbf_mujoco.verification.batch import verify
from zocbf_mujoco.verification.cluster import ClusterError
from zocbf_mujoco.verification.episodes import least_h

_PASSED_ON = (
    "episodes seed jobs scheduler timeout confidence quantile max_failure_probability falsify "
    "feasibility"
)


def execute(options: argparse.Namespace) -> bool:
    """Run or resume the verification and print its verdict. Returns whether it passed."""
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
    except (KeyboardInterrupt, ClusterError) as error:
        cause = str(error) if isinstance(error, ClusterError) else "interrupted."
        kept = f" Finished episodes are kept in {folder}, and the same command resumes."
        raise ZocbfError(cause + (kept if folder.is_dir() else "")) from error
    console.table(*verdict.comparison(summary))
    print(f"\n{verdict.sentence(summary)}\n{verdict.SCOPE}")
    if summary["errors"]:
        print(f"Episodes with an error: {', '.join(map(str, summary['error_episodes'][:20]))}")
    if summary["falsification"]:
        worst = summary["falsification"]["worst"]
        command = verdict.replay_command(load_scenario(options.scenario, overrides(options)), worst)
        least = "unknown, after an error" if worst["error"] else verdict.number(least_h(worst))
        print(f"The falsifier's lowest min h is {least}: {command}")
    print(f"The report is {folder / 'report.html'}")
    return bool(summary["passed"])
