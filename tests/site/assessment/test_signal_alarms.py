"""The alarms about what the assessors find."""

from dyadlink.acquisition.assessors import SignalReport
from dyadlink.assessment.quality import Reason, SignalFault, SignalKind
from dyadlink.notices import Notices
from dyadlink.site.assessment.alarms import SignalAlarms


def test_a_channel_with_two_faults_is_named_once_for_the_earlier():
    faults = (SignalFault(Reason.LOOSE, 5, ("T8",)), SignalFault(Reason.MAINS, 9, ("F3", "T8")))
    notices = Notices("a")
    SignalAlarms(notices).update(SignalReport(faults={("p1", SignalKind.BRAIN): faults}), {})
    (alarm,) = notices.active()
    assert alarm.text == "Bad channels of p1: F3 (mains) and T8 (loose)."
