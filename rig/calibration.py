"""Runs `dyadlink calibrate` on two hosts and one JACK server, and reads what it leaves."""

import json
import os
import subprocess

from dyadlink.notices import Code
from rig.lab import DYADLINK, PARTICIPANTS

# Their intercom crosses in the same packets as the probes, and so is where a meter can listen.
EXPERIMENTERS = '[experimenters]\nhost.site = "a"\nguest.site = "b"\n'


def start(lab, session, site, *options, **where):
    command = [*DYADLINK, "calibrate", session, "--site", site, "--output", lab.folder / site]
    return lab.start([*command, "--key", lab.folder / f"{site}.key", *options], **where)


def start_on_jack(lab, net, server, amplifier, more_settings, *options):
    """Returns the sites and their JACK clients. Only b has a loop-back cable."""
    site = f'audio = {{ device = "system", block = {server.block} }}\n{amplifier}'
    rest = EXPERIMENTERS + PARTICIPANTS + more_settings
    session = lab.session(site, site, rest, host=net.a.address)
    sites = []
    for name, host in (("a", net.a), ("b", net.b)):
        sites.append(start(lab, session, name, *options, host=host, environment=server.environment))
        server.wait_for_clients(len(sites))
    for site in sites:
        site.wait_for_notice(Code.SESSION_STARTED)
    a, b = server.clients()
    cable = ["jack_connect", f"{b}:out_0", f"{b}:in_0"]
    subprocess.run(cable, env=os.environ | server.environment, check=True)
    return sites, (a, b)


class Result:
    """A calibration.json. `result["audio_delay_ms", "b"]` is the value measured at b."""

    def __init__(self, folder):
        self.json = json.loads((folder / "calibration.json").read_text(encoding="utf-8"))

    def row(self, name, site):
        (row,) = (r for r in self.json["figures"] if (r["name"], r["site"]) == (name, site))
        return row

    def __getitem__(self, key):
        return self.row(*key)["value"]
