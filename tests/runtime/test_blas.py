import os
import subprocess
import sys

# The command line's entry, and then each library that brings threads, in this process and a child.
PROGRAM = """
import contextlib, subprocess, sys
from dyadlink.cli import main
sys.argv[1:] = ["mark", "--help"]
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(None):
    main()
count = "import scipy.linalg, threadpoolctl as t;"
count += "print(*(p['num_threads'] for p in t.threadpool_info()))"
exec(count)
subprocess.run([sys.executable, "-c", count], check=True)
"""


def test_no_library_of_a_site_or_its_children_gets_a_second_thread():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "8", "OMP_NUM_THREADS": "8"}
    said = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True)
    assert [set(line.split()) for line in said.splitlines()] == [{"1"}, {"1"}]
