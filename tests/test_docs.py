import argparse
import inspect
import re
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import pytest
from support import ROOT, read_json

import zocbf_mujoco as zocbf
from zocbf_mujoco.cli.arguments import parser
from zocbf_mujoco.scenario import registry, schema

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def text(*names):
    return "\n".join((ROOT / "docs" / f"{name}.md").read_text("utf-8") for name in names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, zocbf_cli, monkeypatch):
    shutil.copytree(ROOT / "models", "models")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    content, names = page.read_text("utf-8"), {}
    for language, title, code in BLOCK.findall(content):
        if title:
            Path(title).write_text(code, "utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "toml":
            assert tomllib.loads(code)
        for line in re.findall("^zocbf (.*)", code, re.MULTILINE):
            parser().parse_args(shlex.split(line))
            if page.stem == "tutorial":
                assert zocbf_cli(*shlex.split(line))[0] == 0
    if page.stem == "tutorial":
        assert read_json("first/summary.json")["outcome"]["arrived"]
        assert read_json("review/summary.json")["unfiltered"]["failures"] == 20
    for target, anchor in re.findall(r"\]\(([^)#]+)(?:#([\w-]+))?\)", content):
        linked = page.parent / target
        assert linked.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in linked.read_text("utf-8").lower()


def missing(names, *pages):
    return [name for name in names if not re.search(rf"(?<![\w-]){name}\b", text(*pages))]


def test_every_public_name_and_keyword_is_documented():
    keywords = [inspect.signature(f).parameters for f in (zocbf.SafetyFilter, zocbf.verify)]
    assert not missing([*zocbf.__all__, *zocbf.barriers.__all__, *keywords[0], *keywords[1]], "api")


def test_every_scenario_key_and_built_in_is_documented():
    tables = [each for each in vars(schema).values() if hasattr(each, "model_fields")]
    names = [key for table in tables for key in table.model_fields]
    names += [name for kind in registry.BUILT_IN.values() for name in kind]
    assert not missing(names, "scenarios", "rover", "api", "ros")


def test_every_flag_is_documented():
    commands = next(
        a for a in parser()._actions if isinstance(a, argparse._SubParsersAction)
    ).choices
    flags = {flag for command in commands.values() for flag in command._option_string_actions}
    assert not missing({*commands, *flags} - {"-h", "--help"}, "commands")


@pytest.mark.parametrize("name", ["rover", "quadruped"])
def test_the_animation_is_small(name):
    assert (ROOT / f"docs/{name}.gif").stat().st_size < 3e6
