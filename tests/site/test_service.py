"""Services are closed in the reverse order of their opening, however the run ends."""

from contextlib import ExitStack

import pytest

from dyadlink.site.service import AtStart, Periodic, Service, ServiceList


class Named(Service):
    def __init__(self, name, log, fails=False):
        self._name = name
        self._log = log
        self._fails = fails

    def open(self, stack):
        self._log.append(f"open {self._name}")
        stack.callback(self._log.append, f"close {self._name}")
        if self._fails:
            raise OSError("planted")


def test_a_service_that_fails_while_opening_closes_what_was_opened_in_reverse():
    log = []

    def open_all():
        with ExitStack() as stack:
            services = ServiceList(stack)
            for name in "abcd":
                services.open(Named(name, log, fails=name == "c"))

    with pytest.raises(OSError, match="planted"):
        open_all()
    assert log == ["open a", "open b", "open c", "close c", "close b", "close a"]


def test_a_service_that_is_made_at_the_start_is_closed_in_its_place():
    log = []
    with ExitStack() as stack:
        services = ServiceList(stack)
        services.open(Named("a", log))
        late = services.open(AtStart(lambda start: Named(start, log)))
        services.open(Named("c", log))
        late.step(0.0)
        assert late.service is None
        late.begin("b")
    assert log == ["open a", "open c", "open b", "close c", "close b", "close a"]


def test_periodic_work_is_due_at_once_and_is_not_made_up_for():
    periodic = Periodic(2)
    assert [time_s for time_s in (0, 1, 2, 3, 9, 10, 11) if periodic.is_due(time_s)] == [
        0,
        2,
        9,
        11,
    ]
