"""Takes an operator's command, from the command line or the monitor, to the part that runs it."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from dyadlink.errors import DyadlinkError
from dyadlink.site.control.server import ControlRequest

# Returns a sentence for the operator, or raises DyadlinkError.
CommandHandler: TypeAlias = Callable[[ControlRequest], str]


class CommandRouter:
    """A table of handlers by action.

    The monitor is up while the devices are still opening, so a command can come before its handler
    is there. Handlers run in the thread that received the command.
    """

    def __init__(self, site: str) -> None:
        self._site = site
        self._handlers: dict[str, CommandHandler] = {}

    def register(self, actions: Iterable[str], handler: CommandHandler) -> None:
        for action in actions:
            self._handlers[action] = handler

    def execute(self, request: ControlRequest) -> str:
        handler = self._handlers.get(request.action)
        if handler is None:
            raise DyadlinkError(f"{self._site} is still opening its devices. Wait for that.")
        return handler(request)
