import shutil

import hypothesis
import pytest
from planted import write_planted
from playwright.sync_api import sync_playwright
from support import need

from zocbf_mujoco.cli import main

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture],
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def zocbf_cli(capsys):
    """Runs the command in this process; gives (exit status, stdout, stderr)."""

    def run(*arguments):
        try:
            status = main([str(each) for each in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def planted():
    return write_planted()


@pytest.fixture
def page():
    """A Chromium page. An uncaught error in it fails the test."""
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    need(chromium, "needs Chromium on the PATH")
    flags = [
        "--disable-background-networking",
        "--use-angle=swiftshader",
        "--enable-unsafe-swiftshader",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=flags)
        page, errors = browser.new_page(viewport={"width": 1000, "height": 640}), []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        browser.close()
    assert not errors
