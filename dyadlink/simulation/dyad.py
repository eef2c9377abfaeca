"""The simulated people as a whole: their signals, and the truth about them."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dyadlink.simulation.brain import Brain
from dyadlink.simulation.conversation import Turn, TurnTaking
from dyadlink.simulation.coupling import Coupling, is_on
from dyadlink.simulation.response import SpeechResponse
from dyadlink.simulation.voice import Voice

# As many as a session may have participants.
MAX_PEOPLE = 16


class Dyad:
    """People in an endless conversation, who hear each other with no delay.

    Sample i of a voice or a brain is at i / sfreq seconds from the start. Dyads made with the same
    arguments have the same samples, however they are read and from whichever thread.

    Args:
        seed: Chooses the conversation, the voices and the noise.
        n_people: They are numbered from 0, and speak in that order.
        coupling: A rhythm that all the brains share, if any.
        response: Scales the response to speech; 0 for none.
        suppression: 1 for no response to one's own voice; 0 for the same as to heard speech.
    """

    def __init__(
        self,
        seed: int = 0,
        n_people: int = 2,
        *,
        coupling: Coupling | None = None,
        response: float = 1.0,
        suppression: float = 1.0,
    ) -> None:
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"seed must be an integer, 0 or more, not {seed!r}.")
        if not isinstance(n_people, int | np.integer) or not 1 <= n_people <= MAX_PEOPLE:
            raise ValueError(
                f"n_people must be an integer from 1 to {MAX_PEOPLE}, not {n_people!r}."
            )
        if not 0 <= response < math.inf:
            raise ValueError(f"response must be 0 or more, not {response}.")
        if not 0 <= suppression <= 1:
            raise ValueError(f"suppression must be from 0 to 1, not {suppression}.")
        self._conversation = TurnTaking(int(seed), int(n_people))
        self._response = SpeechResponse(self._conversation, response, suppression)
        self._coupling = coupling

    def voice(self, person: int, sfreq: float = 16000.0) -> Voice:
        """Returns a person's microphone, at 8 to 192 kHz."""
        return Voice(self._conversation, self._checked(person), sfreq)

    def brain(self, person: int, sfreq: float = 500.0, n_channels: int = 32) -> Brain:
        """Returns a person's EEG, at 64 Hz to 20 kHz and with 1 to 1,024 channels."""
        return Brain(self._response, self._coupling, self._checked(person), sfreq, n_channels)

    def turns(self, start_s: float, stop_s: float) -> list[Turn]:
        """Returns the turns that start in [start_s, stop_s), in order."""
        _finite([start_s, stop_s], "start_s and stop_s")
        return self._conversation.turns(start_s, stop_s)

    def envelope(self, person: int, times_s: ArrayLike) -> NDArray[np.float64]:
        """Returns a voice's planted RMS amplitude, without its noise floor. Full scale is 1."""
        return self._conversation.envelope(self._checked(person), _finite(times_s, "times_s"))

    def trf(self, lags_s: ArrayLike) -> NDArray[np.float64]:
        """Returns the planted kernel, scaled by `response`. Its peak is positive, at 125 ms.

        A channel holds its `response_pattern` times the integral over lags of this kernel times
        the heard envelope, in volts. To compare with weights fitted at some rate, divide by it.
        """
        return self._response.kernel(_finite(lags_s, "lags_s"))

    def coupled(self, times_s: ArrayLike) -> NDArray[np.bool_]:
        """Returns whether the brains are directly coupled at each time."""
        times = _finite(times_s, "times_s")
        if self._coupling is None:
            return np.zeros(times.shape, np.bool_)
        return is_on(self._coupling, times)

    def _checked(self, person: int) -> int:
        last = self._conversation.n_people - 1
        if not isinstance(person, int | np.integer) or not 0 <= person <= last:
            raise ValueError(f"person must be an integer from 0 to {last}, not {person!r}.")
        return int(person)


def _finite(seconds: ArrayLike, name: str) -> NDArray[np.float64]:
    values = np.asarray(seconds, np.float64)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, with no NaN or infinity.")
    return values
