"""What the report says, on a cart whose episodes are known in closed form."""

import html
import re
from pathlib import Path

import pytest
from support import ROOT

import zocbf_mujoco as zocbf
from zocbf_mujoco.verification import findings
from zocbf_mujoco.verification.episodes import owner_of
from zocbf_mujoco.verification.statistics import Tally

# Coasting for 1 s, it crosses the wall if it starts faster than 2 m/s.
CART = f"""model = "{(ROOT / "models/double_integrator.xml").as_posix()}"
duration = 1.0
start.qvel = [1.0]
controller = {{ use = "constant", input = [0.0] }}
barriers.wall = {{ use = "joint_position", high = 2.0, margin = {{ base = 0.01, growth = 0.4 }} }}
barriers.far = {{ use = "joint_speed", limit = 500.0 }}
filter = {{ period = 0.1, gamma = 0.3 }}

[randomize]
"start.qvel[0]" = [0.5, 3.0]
"parameters.friction" = [0.5, 1.5]
"""


def rows_of(page):
    cells = (re.findall("<td>(.*?)</td>", row) for row in re.findall("<tr>(.*?)</tr>", page))
    return [[html.unescape(cell) for cell in row] for row in cells if row]


def test_each_barrier_has_a_row_and_an_idle_one_is_pointed_out():
    Path("cart.toml").write_text(CART)
    summary = zocbf.verify("cart.toml", "v", episodes=12, jobs=1)
    page = Path("v/report.html").read_text()
    wall, far, errors, _ = (row for row in rows_of(page) if row[0] in ("wall", "far"))
    crossed = summary["unfiltered"]["failures"]
    assert 0 < crossed < 12 and wall[1:3] == ["0", str(crossed)] and wall[4] == "slide, upper"
    assert float(wall[5].split("%")[0]) == pytest.approx(100 * summary["intervention_share"], 0.01)
    assert far[1:3] + far[5:] == ["0", "0", "never"] and "Never came into play: far." in page
    assert errors[2:] == ["0.05", "0 of 12"]
    assert "at most 22.1%" in page and "Passed" not in page and 'class="unjudged"' in page
    for limit, word in ((0.3, "Passed."), (0.2, "Failed.")):
        zocbf.verify("cart.toml", "v", episodes=12, jobs=1, max_failure_probability=limit)
        assert word in Path("v/report.html").read_text()


def test_only_the_parameter_that_matters_is_shown():
    records = [
        {
            "safe": True,
            "error": None,
            "min_h": 30.0 - i,
            "min_h_by_constraint": {"wall[0]": 30.0 - i, "wall[1]": 99.0, "ridden": 1e-9 * i},
            "drawn": {"speed": i, "colour": 7 * i % 10},
        }
        for i in range(30)
    ]
    found = findings.influences({"filtered": Tally(records, 30, ["wall", "ridden"])})
    assert found == [("filtered", "wall", "speed", pytest.approx(-1))]


def test_a_constraint_finds_its_barrier():
    names = ["a[0]", "a[1]", "a[0] (2)", "b"]
    assert [owner_of(name, ["a", "b"]) for name in names] == ["a", "a", "a", "b"]
    assert owner_of("c[2]", ["c", "c[2]"]) == "c[2]"
