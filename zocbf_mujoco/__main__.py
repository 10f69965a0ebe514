"""`python -m zocbf_mujoco` is `zocbf`. macOS needs this form, to run windows under mjpython."""

import sys

from zocbf_mujoco.cli import main

sys.exit(main())
