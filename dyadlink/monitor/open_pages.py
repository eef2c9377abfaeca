"""Which of the operator's pages are open, so that the server outlasts the site for their sake.

After the site's end, a page fetches the last status and what its charts can show, and then leaves.
"""

import asyncio
import time

# A page that has not polled for this long has been closed without a word. On a busy computer, an
# open one can stand still for seconds.
SILENCE_S = 6.0
# The longest that the pages can delay the end of a site. `connection.js` asks for less.
MAX_WAIT_S = 12.0
POLL_S = 0.05
MAX_PAGES = 100


class OpenPages:
    """The pages by the names that they have given themselves. It belongs to the event loop."""

    def __init__(self) -> None:
        self._polled_s: dict[str, float] = {}  # the latest last

    def note_poll(self, page: str) -> None:
        self.note_leaving(page)
        self._polled_s[page] = time.monotonic()
        if len(self._polled_s) > MAX_PAGES:
            self.note_leaving(next(iter(self._polled_s)))

    def note_leaving(self, page: str) -> None:
        self._polled_s.pop(page, None)

    async def wait_until_all_have_left(self) -> None:
        until_s = time.monotonic() + MAX_WAIT_S
        while time.monotonic() < until_s and self._is_any_open():
            await asyncio.sleep(POLL_S)

    def _is_any_open(self) -> bool:
        return any(time.monotonic() - polled_s < SILENCE_S for polled_s in self._polled_s.values())
