import sys

from zocbf_mujoco.cli import main

sys.exit(main())
