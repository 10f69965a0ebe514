import re
import subprocess
import sys
import zipfile

from support import ROOT

LAYERS = [
    "errors checks reductions colours extras files quiet fields states barrier_set condition "
    "edits actuators rowwise inputs decision systems ensemble parameters mjcf tables barriers recording",
    "predictors",
    "trial stuck robot probe expansion approximate_trials selectors",
    "choice reporting backup braking methods settings assembly",
    "filter estimates gym",
    "rover scenario episode",
    "results candidates",
    "verification playback plots",
    "cli __init__ __main__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def test_imports_point_only_leftwards():
    package, backwards = ROOT / "zocbf_mujoco", []
    for path in package.rglob("*.py"):
        own, source = (
            path.relative_to(package).parts[0].removesuffix(".py"),
            path.read_text("utf-8"),
        )
        imported = re.findall(r"from zocbf_mujoco\.(\w+)", source)
        imported += ", ".join(re.findall(r"from zocbf_mujoco import (.+)", source)).split(", ")
        backwards += [(own, name) for name in imported if name and LEVEL[name] > LEVEL[own]]
    assert not backwards


def test_the_wheel_runs_a_bundled_scenario_from_anywhere(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "zocbf_mujoco/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path)
    # The working folder comes first on the path, so this is the wheel's copy.
    command = [sys.executable, "-m", "zocbf_mujoco", "run", "rover", "--no-filter"]
    assert "UNSAFE" in subprocess.run(command, capture_output=True, text=True).stdout
