"""A quick scenario whose episodes can be made to misbehave."""

from pathlib import Path

from support import FIXTURES

SCENARIO = """\
description = "<script>document.title = 'hacked'</script>"
model = "rail.xml"
duration = 1.0
start = { qpos = [8.5], qvel = [1.0] }
controller = { use = "mine.py:push", trouble = "" }
barriers."<b>wall</b>" = { use = "joint_position", high = 10.0 }
filter = { period = 0.1, gamma = 0.3 }
outcomes.at_home = { use = "mine.py:at_home" }
[randomize]
"start.qvel[0]" = [0.5, 2.0]
"""
CODE = """
import os, time
from neighbour import FORCE

def push(model, data, trouble):
    if trouble == "slow":
        time.sleep(0.01)
    elif data.time == 0 and data.qvel[0] > 1.7:
        exec(trouble)
    return FORCE

def at_home(model, data):
    return "home" in __file__.split(os.sep)[-2]
"""
# Fails where all three offsets are within 0.09 of (0.62, -0.41, 0.17): 0.04% of the cube.
RARE = """\
model = "rail.xml"
duration = 0.1
controller = { use = "constant", input = 0.0 }
barriers.far = { use = "rare.py:far", offset = [0.0, 0.0, 0.0] }
filter = { period = 0.1 }
randomize."barriers.far.offset" = { low = [-1.0, -1.0, -1.0], high = [1.0, 1.0, 1.0] }
"""
RARE_CODE = """
import math
def far(x, u, offset):
    return math.dist(offset, (0.62, -0.41, 0.17)) - 0.09 + x.qpos[:, 0]
"""
RARE_PROBABILITY = 4 / 3 * 3.14159 * 0.09**3 / 8


def write_planted(folder=Path("home")):
    folder.mkdir()
    (folder / "rail.xml").write_bytes((FIXTURES / "format-1/rail.xml").read_bytes())
    texts = {"s.toml": SCENARIO, "mine.py": CODE, "neighbour.py": "FORCE = 0.0"}
    for name, text in (texts | {"rare.toml": RARE, "rare.py": RARE_CODE}).items():
        (folder / name).write_text(text)
    return folder / "s.toml"
