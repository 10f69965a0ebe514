import ast
import subprocess
import sys
import zipfile

from support import ROOT

PACKAGE = ROOT / "zocbf_mujoco"
ORDER = [
    "errors",
    "utils",
    "model",
    "barriers",
    "controllers",
    "uncertainty",
    "predictors",
    "condition",
    "selectors",
    "backup",
    "filter",
    "gym",
    "robots",
    "scenario",
    "episodes",
    "starter",
    "plots",
    "playback",
    "verification",
    "calibration",
    "ros",
    "cli",
    "__init__",
    "__main__",
]


def imports():
    """(the importing file, the imported name), both as paths inside the package."""
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            names = []
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            for name in names:
                if name.startswith("zocbf_mujoco."):
                    yield own, name.split(".")[1:]


def test_a_folder_imports_only_from_those_before_it():
    found = list(imports())
    assert len(found) > 100
    assert not [(own, name) for own, name in found if ORDER.index(name[0]) > ORDER.index(own[0])]


def test_scenarios_find_robots_through_the_registry_alone():
    users = {own for own, name in imports() if own[0] == "scenario" and name[0] == "robots"}
    assert users == {("scenario", "registry")}


def test_the_root_is_small_and_every_folder_states_its_contract():
    assert len(list(PACKAGE.glob("*.py"))) <= 8
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))), folder


def test_the_wheel_runs_a_bundled_scenario_from_anywhere(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "zocbf_mujoco/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path)
    # The working folder comes first on the path, so this is the wheel's copy.
    for name in ("rover", "quadruped", "arm-teleop"):
        command = [sys.executable, "-m", "zocbf_mujoco", "run", name, "--no-filter"]
        assert "UNSAFE" in subprocess.run(command, capture_output=True, text=True).stdout
