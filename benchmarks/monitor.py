"""The monitor with 2 x 306 channels: its frames and memory, and what open pages do to the audio.

    python -m benchmarks.monitor [--only page|audio] [--rounds 3] [--seconds 10] [--takes 4]
                                 [--block 128]

`page` watches a live session in headless Chromium at full HD, with every chart of one tab on the
screen, tab after tab. `audio` measures between two JACK ports, alternately with no page and with a
page open at each site. Both sites and the browser share this computer's cores.
"""

import argparse
import contextlib
import time

import numpy as np
import psutil

from benchmarks import audio
from benchmarks.conversation import bench, two_sites
from dyadlink.demo.two_sites import confined_folder
from dyadlink.notices import Code
from rig.browser import FULL_HD, Tab, chromium, monitor_url
from rig.lab import Lab, read_summary

AMPLIFIER = 'amplifiers.eeg = { driver = "simulated", n_channels = 306, sfreq = 1000 }'
# A frame that takes longer than this is felt.
SLOW_MS = 50
# Nobody speaks between takes, and the other tabs have no charts without a voice.
DRAWN_IN_SILENCE = ("Between brains", "Traces and quality")
FRAMES = """(ms) => new Promise((resolve) => {
  const times = [];
  const next = (now) => {
    times.push(now);
    now - times[0] < ms ? requestAnimationFrame(next) : resolve(times);
  };
  requestAnimationFrame(next);
})"""


def open_tab(tab, name):
    tab.page.get_by_role("tab", name=name).click()
    # Alarms can push the charts out of the window, where they are not drawn.
    tab.page.locator("#chart-tab").evaluate("(panel) => panel.scrollIntoView(false)")
    tab.wait_to_show("#chart-tab .main-svg")


def tab_names(tab):
    tab.wait_to_show("#synchrony [role=tab]")
    return [name for name in tab.page.get_by_role("tab").all_inner_texts() if name != "Blocks"]


def describe_frames(gaps_ms):
    median, high = np.percentile(gaps_ms, [50, 99])
    return (
        f"{1000 / np.mean(gaps_ms):.0f} frames a second; median {median:.0f} ms, 99th percentile "
        f"{high:.0f}, longest {max(gaps_ms):.0f}; {np.mean(np.array(gaps_ms) > SLOW_MS):.1%} slow"
    )


def monitor_of(site):
    port = int(monitor_url(site.said).split(":")[2].strip("/"))
    return next(
        child
        for child in psutil.Process(site.popen.pid).children(recursive=True)
        if any(line.laddr.port == port for line in child.net_connections("tcp"))
    )


def describe_memory(tools, monitor):
    tools.send("HeapProfiler.collectGarbage")
    metrics = {one["name"]: one["value"] for one in tools.send("Performance.getMetrics")["metrics"]}
    family = psutil.Process().children(recursive=True)
    renderers = [one for one in family if "--type=renderer" in " ".join(one.cmdline())]
    return (
        f"heap {metrics['JSHeapUsedSize'] / 1e6:.1f} MB, {metrics['Nodes']:.0f} nodes, "
        f"{metrics['JSEventListeners']:.0f} listeners, the page's process "
        f"{max(one.memory_info().rss for one in renderers) / 1e6:.0f} MB, "
        f"the monitor's {monitor.memory_info().rss / 1e6:.0f} MB"
    )


@contextlib.contextmanager
def running_sites(lab):
    """Yields the first of the two sites, once the session has started."""
    settings = f"audio = {{ simulated = true }}\n{AMPLIFIER}"
    session = lab.session(settings, settings)
    sites = [lab.run(session, name) for name in "ab"]
    sites[0].wait_for_notice(Code.SESSION_STARTED)
    yield sites[0]
    for site in sites:
        site.press_ctrl_c()
    for site in sites:
        site.wait_to_end()


def measure_page(rounds, seconds):
    with confined_folder() as folder, Lab(folder) as lab, chromium() as browser:
        with running_sites(lab) as site:
            tab = Tab(browser, monitor_url(site.said), FULL_HD)
            monitor = monitor_of(site)
            tools = tab.page.context.new_cdp_session(tab.page)
            tools.send("Performance.enable")
            gaps_ms = {name: [] for name in tab_names(tab)}
            for name in gaps_ms:
                open_tab(tab, name)
            began_s = time.monotonic()
            used_s = sum(monitor.cpu_times()[:2])
            for _ in range(rounds):
                for name, own in gaps_ms.items():
                    open_tab(tab, name)
                    own.extend(np.diff(tab.page.evaluate(FRAMES, 1000 * seconds)))
                print(
                    f"  after {time.monotonic() - began_s:.0f} s: {describe_memory(tools, monitor)}"
                )
            for name, own in gaps_ms.items():
                print(f"  {name:20} {describe_frames(own)}")
            load = (sum(monitor.cpu_times()[:2]) - used_s) / (time.monotonic() - began_s)
            print(f"  the monitor's process: {load:.1%} of a core; the page's errors: {tab.errors}")
        report_engines(lab)


@contextlib.contextmanager
def open_pages(browser, urls, turn):
    """The sites swap tabs from take to take, and a take begins when they are drawn."""
    tabs = [Tab(browser, url, FULL_HD) for url in urls]
    for at, tab in enumerate(tabs):
        open_tab(tab, DRAWN_IN_SILENCE[(turn + at) % len(DRAWN_IN_SILENCE)])
    yield
    for tab in tabs:
        assert not tab.errors, tab.errors
        tab.page.close()


def measure_audio(n_takes, block):
    takes = {"no page": [], "a page at each site": []}
    with bench("direct", block) as rig, chromium() as browser:
        with two_sites(rig, amplifier=AMPLIFIER, is_on_one_host=True) as (a, b):
            urls = [monitor_url(log.read_text()) for log in sorted(rig.lab.folder.glob("*.log"))]
            ports = (f"{a}:in_0", f"{b}:out_0")
            for turn in range(n_takes):
                takes["no page"].append(audio.one_take(rig.server, ports))
                with open_pages(browser, urls, turn):
                    takes["a page at each site"].append(audio.one_take(rig.server, ports))
        for name, own in takes.items():
            audio.report(name, own)
            print(
                "    damaged, take by take:", *(f"{audio.damaged_percent([t]):.2f} %" for t in own)
            )
        report_engines(rig.lab)


def report_engines(lab):
    skipped_s = [read_summary(lab.folder / s / "results")["health"]["skipped_s"] for s in "ab"]
    print(f"  the engines skipped {skipped_s[0]:.0f} and {skipped_s[1]:.0f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["page", "audio"])
    parser.add_argument("--rounds", type=int, default=3, help="through all tabs")
    parser.add_argument("--seconds", type=float, default=10, help="on each tab in a round")
    parser.add_argument("--takes", type=int, default=4, help="of 10 s, with pages and without")
    parser.add_argument("--block", type=int, default=128, help="the audio block, in frames")
    options = parser.parse_args()
    if options.only != "audio":
        print(f"The page; a slow frame takes over {SLOW_MS} ms", flush=True)
        measure_page(options.rounds, options.seconds)
    if options.only != "page":
        print("Audio: median delay (1st to 99th percentile)", flush=True)
        measure_audio(options.takes, options.block)


if __name__ == "__main__":
    main()
