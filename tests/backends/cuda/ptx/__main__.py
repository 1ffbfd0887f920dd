"""python -m tests.backends.cuda.ptx (SCRIPT | -m MODULE) [ARGUMENT...]: run a program on the PTX runner.

The exit status is 1 if the runner met a fault, even one that the program got past.
"""

import runpy
import sys

from tests.backends.cuda import ptx

if len(sys.argv) < 2 or sys.argv[1:] == ["-m"]:
    sys.exit(__doc__)
device = ptx.install()
try:
    if sys.argv[1] == "-m":
        del sys.argv[:2]
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        del sys.argv[0]
        runpy.run_path(sys.argv[0], run_name="__main__")
except SystemExit as ending:
    if ending.code:
        raise
if faults := device.take_faults():
    sys.exit("\n".join(["The PTX runner met faults:", *dict.fromkeys(faults)]))
