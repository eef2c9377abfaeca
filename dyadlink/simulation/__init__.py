"""A simulated conversation: people who take turns, with voices, EEG and a known ground truth.

Every sample depends only on the seed and on its own number, so two sites can each render their own
person without exchanging anything. Nothing here is shared with the analysis that it is used to
test, and only a `Brain` needs more than NumPy.
"""

from dyadlink.simulation.brain import Brain
from dyadlink.simulation.conversation import Turn
from dyadlink.simulation.coupling import Coupling
from dyadlink.simulation.dyad import Dyad
from dyadlink.simulation.voice import Voice

__all__ = ["Brain", "Coupling", "Dyad", "Turn", "Voice"]
