"""What a misbehaving site with a listed key costs another, on loopback, in samples and memory.

    python -m benchmarks.rogue [--led] [--talk] [--seed 0]

With --led the misbehaving site has the reference clock. With --talk it only sends malformed
messages.
"""

import argparse
import time
from functools import partial

import psutil

from dyadlink.demo.two_sites import confined_folder
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker
from rig.jack import Jack
from rig.lab import Lab
from rig.memory import capped
from rig.rogue import AUDIO, LINK, Rogue, counted, start_victim

LASTS_S = 3.0
TALK = "5,000 malformed messages on each port"
OFFENCES = {
    "a message of 2 GB": partial(Rogue.send_parts, count=2000, size=1_000_000),
    "a flood of small messages": partial(Rogue.flood, size=10),
    "a flood of the largest messages": partial(Rogue.flood, size=3_900_000),
    "150 connections": Rogue.keep_calling,
}


def measure(offence: str, is_led: bool, seed: int) -> None:
    """Each offence meets a new site, which has not yet blocked the other."""
    with confined_folder() as folder, Jack(2048) as server, Lab(folder) as lab:
        session, site = start_victim(lab, server, leads=not is_led)
        with Rogue(lab, session, seed) as rogue:
            if is_led:
                rogue.lead_the_start()
            site.wait_for_notice(Code.SESSION_STARTED)
            time.sleep(3)  # the engine takes its own memory first
            daemon = psutil.Process(site.popen.pid)
            audio = site.child("audio process")
            sizes_mb = []

            def sample_memory() -> None:
                sizes_mb.append((daemon.memory_info().rss + audio.memory_info().rss) / 1e6)

            with (
                capped(1500, daemon.pid),
                capped(1500, audio.pid),
                Worker("memory", sample_memory, Notices(), 0.02),
            ):
                if offence == TALK:
                    rogue.talk_nonsense(5000)
                else:
                    for port in (LINK, AUDIO):
                        until_s = now() + LASTS_S
                        OFFENCES[offence](rogue, port, until=lambda at_s=until_s: now() > at_s)
        site.press_ctrl_c()
        site.wait_to_end()
        n_gaps, lacking_s = counted(lab)
        print(
            f"{offence}: {n_gaps} gaps in the counter, {abs(lacking_s):.3f} s from the session's "
            f"length; memory {max(sizes_mb) - sizes_mb[0]:+.0f} MB at most, "
            f"{sizes_mb[-1] - sizes_mb[0]:+.0f} MB after; "
            f"cut off {len(site.notices(Code.PEER_CUT_OFF, site=None))} times",
            flush=True,
        )
        if offence == TALK:
            for name in ("fif", "bids", "xdf"):
                lab.dyadlink(
                    "export", lab.folder / "a", "--format", name, "--output", f"{folder}/{name}"
                )
            lab.dyadlink("report", lab.folder / "a", "--replay")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--led", action="store_true")
    parser.add_argument("--talk", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for offence in [TALK] if options.talk else [TALK, *OFFENCES]:
        measure(offence, options.led, options.seed)
