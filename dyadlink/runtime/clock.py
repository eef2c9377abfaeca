"""This computer's monotonic clock. Every timestamp that dyadlink takes comes from here."""

import sys
import time
from collections.abc import Callable

from pylsl import local_clock

# LSL's clock, in seconds. On Linux Python's monotonic clock is the same one, and reading it does
# not give up the interpreter lock in the middle of an audio block. Elsewhere the two differ.
now: Callable[[], float] = time.monotonic if sys.platform == "linux" else local_clock
