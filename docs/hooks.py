"""Adds to the site what lies outside this folder, and the reference from the docstrings."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import zocbf_mujoco as zocbf

ROOT = Path(__file__).resolve().parents[1]
PAGES = {"index.md": "README.md", "CHANGELOG.md": "CHANGELOG.md"}
PAGES |= {"CONTRIBUTING.md": "CONTRIBUTING.md"}
SOURCES = ("examples/*.py", "models/*.xml", "scenarios/*.toml", "LICENSE")


def reference():
    groups = {
        "zocbf_mujoco": [name for name in zocbf.__all__ if name != "barriers"],
        "zocbf_mujoco.barriers": zocbf.barriers.__all__,
        "zocbf_mujoco.gym": ["SafetyWrapper"],
    }
    lines = ["# Signatures", "From the docstrings. [Python](api.md) is the overview."]
    for module, names in groups.items():
        lines.append(f"## {module}")
        for name in names:
            # Some are imported only when first used, which a reader of the source cannot follow.
            found = getattr(__import__(module, fromlist=[name]), name)
            lines.append(f"::: {found.__module__}.{name}")
    return "\n\n".join(lines)


def on_files(files, config):
    added = {name: (ROOT / source).read_text("utf-8") for name, source in PAGES.items()}
    added["reference.md"] = reference()
    for path in (path for pattern in SOURCES for path in ROOT.glob(pattern)):
        added[f"{path.relative_to(ROOT).as_posix()}.txt"] = path.read_text("utf-8")
    for name, content in added.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links are written for the repository, in which the pages must read well too."""
    markdown = re.sub(r"\]\(\.\./([^)]+)\)", r"](\1.txt)", markdown)
    return markdown.replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)")
