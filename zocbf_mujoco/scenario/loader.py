"""A scenario as it was read: its settings, its ranges, and where its files are."""

import copy
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from zocbf_mujoco.errors import InputError, unknown_name
from zocbf_mujoco.scenario import keys, parsing, ranges, schema
from zocbf_mujoco.scenario.tables import validate
from zocbf_mujoco.utils import checks, files

_PACKAGE = Path(__file__).resolve().parents[1]
# The wheel carries models/ and scenarios/ inside the package; a checkout has them beside it.
BUNDLED = (
    _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
) / "scenarios"


@dataclass(frozen=True)
class Scenario:
    """A scenario's document and the changes made to it. It is immutable, and it pickles."""

    name: str
    source: str
    """What to give `zocbf run` to get this scenario, together with `overrides`."""
    folder: Path
    document: dict[str, Any]
    overrides: dict[str, Any] = field(default_factory=dict)
    drawn: dict[str, Any] = field(default_factory=dict)
    """The values that were drawn from the ranges."""
    seed: int | None = None
    relocated: dict[str, Path] = field(default_factory=dict)
    """Where the files are, by the name that the scenario gives them, if they were moved."""

    @cached_property
    def settings(self) -> schema.Settings:
        """The validated document, after the overrides, the drawn values and the seed."""
        document = copy.deepcopy(self.document)
        try:
            for key, value in self.overrides.items():
                keys.assign(document, key, copy.deepcopy(value))
            for key, value in self.drawn.items():
                keys.assign(document, key, copy.deepcopy(value))
            # Again, for a pinned entry inside a list that was drawn whole.
            for key, value in self.overrides.items():
                if any(key.startswith(f"{drawn}.") for drawn in self.drawn):
                    keys.assign(document, key, value)
            if self.seed is not None:
                document["seed"] = self.seed
            return validate(schema.Settings, document)
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from None

    @property
    def file(self) -> Path:
        """The TOML file that it was read from."""
        is_bundled = self.folder == BUNDLED.resolve() and self.source == self.name
        return BUNDLED / f"{self.name}.toml" if is_bundled else Path(self.source)

    @property
    def overridden(self) -> dict[str, Any]:
        """A copy of the document with the overrides written into it."""
        document = copy.deepcopy(self.document)
        for key, value in self.overrides.items():
            keys.assign(document, key, copy.deepcopy(value))
        return document

    @cached_property
    def ranges(self) -> list[ranges.Range]:
        """The ranges to randomize, without those whose key was pinned by an override."""
        return [
            ranges.parse(key, value)
            for key, value in ranges.flattened(self.settings.randomize)
            if not any(f"{key}.".startswith(f"{pinned}.") for pinned in self.overrides)
        ]

    def with_overrides(self, overrides: Mapping[str, Any]) -> "Scenario":
        """A copy with these dotted keys set, as `--set` does. They are no longer randomized."""
        normal = {keys.normal(key): value for key, value in overrides.items()}
        return replace(self, overrides={**self.overrides, **normal})

    def draw(self, seed: int | None) -> "Scenario":
        """The episode for `seed`; the stated values for None."""
        if seed is None:
            return self
        seed = checks.count("the seed", seed, 0, 2**63 - 1)
        return replace(self, drawn={each.key: each.draw(seed) for each in self.ranges}, seed=seed)

    def path(self, name: str) -> Path:
        """The file that the scenario calls `name`."""
        if name in self.relocated:
            return self.relocated[name]
        if "\0" in name:
            raise InputError(f"{name!r} is no file name. Remove the NUL character.")
        # Path.expanduser raises for a name such as "~draft.xml", which is no user's home.
        return self.folder / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111


def bundled_names() -> list[str]:
    """The scenarios that can be given by name, in place of a path."""
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def load_scenario(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and validate a bundled scenario by name, or a TOML file."""
    path = Path(source)
    if isinstance(source, str) and source in bundled_names():
        path = BUNDLED / f"{source}.toml"
    elif not path.is_file():
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give a TOML file, or a name from `zocbf list`.")
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"there is no scenario file {path}.")
        raise InputError(unknown_name("scenario", str(source), bundled_names()))
    if path.suffix.lower() == ".xml":
        raise InputError(f"{path} is a model. Write a scenario for it with: zocbf init {path}")
    text = files.read_text(path)
    try:
        document = parsing.parse_toml(text, path)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {parsing.explain(text, error)}") from None
    files.require_version(path, document.get("format_version", 1), schema.FORMAT_VERSION)
    if isinstance(document.get("randomize"), dict):
        document["randomize"] = dict(ranges.flattened(document["randomize"]))
    scenario = Scenario(path.stem, str(source), path.resolve().parent, document)
    scenario = scenario.with_overrides(overrides or {})
    for end in (0.0, 1.0):
        extremes = {each.key: each.at(np.full(each.low.size, end)) for each in scenario.ranges}
        _ = replace(scenario, drawn=extremes).settings
    return scenario
