"""Random generators that are found by address, not by the order in which they are made.

An address is a purpose and some integers, such as a person and the number of a block. So any part
of a simulation can be rendered without those before it.
"""

from enum import IntEnum

from numpy.random import PCG64, Generator, SeedSequence


class Purpose(IntEnum):
    """What numbers are drawn for. Changing a value changes every simulated recording."""

    SCENE = 0
    TURN = 1
    PITCH = 2
    SYLLABLE = 3
    MICROPHONE = 4
    HEAD = 5
    BACKGROUND = 6
    ALPHA = 7
    ELECTRODES = 8
    COUPLING = 9
    FAULTS = 10
    BLINKS = 11


def generator(seed: int, purpose: Purpose, *address: int) -> Generator:
    """Returns the generator at this address, independent of that at any other."""
    # PCG64 by name, because the sites' versions of NumPy may differ in their default.
    return Generator(PCG64(SeedSequence(seed, spawn_key=(purpose, *address))))
