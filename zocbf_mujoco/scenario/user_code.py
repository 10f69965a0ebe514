"""Loads the functions that a scenario names as "file.py:function"."""

import sys
import traceback
import types
from pathlib import Path
from typing import Any

from zocbf_mujoco.errors import InputError, unknown_name
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.utils import files


def is_reference(use: str) -> bool:
    """Whether `use` names code in a file, and not a built-in."""
    return ".py:" in use or use.endswith(".py")


class UserCode:
    """Runs each file once. Every episode has its own, so no state carries over between them."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.modules: dict[str, types.ModuleType] = {}
        self.imported: set[Path] = set()
        """The files beside the user's that those imported."""

    def function(self, reference: str, *kinds: type) -> Any:
        """The callable, or one of `kinds`, that "file.py:name" names. The file is run once."""
        name, _, attribute = reference.rpartition(":")
        if not name.endswith(".py"):
            raise InputError(f'{reference!r} must name a function, as in "file.py:function".')
        if name not in self.modules:
            self.modules[name] = self._run(self._scenario.path(name))
        members = vars(self.modules[name])
        functions = [k for k, value in members.items() if callable(value) or type(value) in kinds]
        if attribute not in functions:
            raise InputError(f"{name}: {unknown_name('function', attribute, functions)}")
        return members[attribute]

    def _run(self, path: Path) -> types.ModuleType:
        source = files.read_text(path, 2**24)
        folder = path.resolve().parent
        module = types.ModuleType(f"zocbf_scenario_{path.stem}")
        module.__file__ = str(path)
        before = set(sys.modules)
        # Dataclasses look their module up while they are being defined.
        sys.modules[module.__name__] = module
        sys.path.insert(0, str(folder))
        try:
            exec(compile(source, path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            raise InputError(f"{path} failed to load: {describe(error)}") from error
        finally:
            sys.path.remove(str(folder))
            self._forget_neighbours(folder, set(sys.modules) - before - {module.__name__})
        return module

    def _forget_neighbours(self, folder: Path, names: set[str]) -> None:
        for name in names:
            file = getattr(sys.modules[name], "__file__", None) or ""
            home = folder / name.partition(".")[0]
            if Path(file) == home.with_suffix(".py") or Path(file).is_relative_to(home):
                self.imported.add(Path(file))
                del sys.modules[name]


def describe(error: BaseException) -> str:
    """An exception in one line, with the place where it was raised."""
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{'' if isinstance(error, SyntaxError) else place}"
