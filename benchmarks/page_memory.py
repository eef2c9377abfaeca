"""The memory of a monitor page that stays open through a long session with 2 x 306 channels.

    python -m benchmarks.page_memory [--minutes 50] [--every 5]

The window is tall enough for all of a tab's charts. The page is used far more than anyone would:
every 5 s it gets a marker and the pointer over a chart, every 15 s another tab, and every minute
another span, band and row of channels. No garbage collection is forced, so what is in use swings,
and its least value in each interval is what the page keeps. The recordings take 13 GB an hour.
"""

import argparse
import contextlib
import itertools
import time

import numpy as np
import psutil

from benchmarks.monitor import monitor_of, running_sites
from benchmarks.plain_browser import plain_browser
from dyadlink.demo.two_sites import confined_folder
from rig.browser import monitor_url
from rig.lab import Lab
from rig.waiting import wait_for

WINDOW = (1920, 2000)
STEP_S = 5
STEPS_A_TAB = 3
STEPS_A_MINUTE = 12
IS_DRAWN = "Boolean(document.querySelector('#chart-tab .main-svg'))"
COUNT_ERRORS = "window.errors = []; addEventListener('error', (e) => errors.push(e.message))"
USE = """((step, tab, minute) => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const marker = document.querySelector("#markers input");
  marker.value = `marker ${step}`;
  marker.form.requestSubmit();
  const tabs = all("[role=tab]").filter((one) => one.textContent !== "Blocks");
  tabs[tab % tabs.length].click();
  for (const select of all("#synchrony select:not([name=link])")) {
    select.selectedIndex = minute % select.length;
    select.dispatchEvent(new Event("change", { bubbles: true }));
  }
  const plots = all(".plot");
  const { x, y, width, height } = plots[step % plots.length].getBoundingClientRect();
  return { x: x + width * (0.3 + (step % 7) / 14), y: y + height / 2 };
})"""
STATE = """[
  document.body.dataset.connection,
  Number(document.querySelector("#synchrony").dataset.points),
  document.querySelector("#log").textContent,
]"""
COLUMNS = {
    "page's process": "MB",
    "rest of the browser": "MB",
    "monitor's process": "MB",
    "least JS heap": "MB",
    "least DOM heap": "MB",
    "least nodes": "",
    "least listeners": "",
}


def anonymous_mb(*processes):
    """Returns anonymous memory only, since the system pages a program's code in and out."""
    total = 0
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            total += sum(area.anonymous for area in process.memory_maps())
    return total / 1e6


def measure(browser, monitor):
    page, others = browser.processes()
    heap = browser.send("Runtime.getHeapUsage")
    dom = browser.send("Memory.getDOMCounters")
    heaps_mb = [heap["usedSize"] / 1e6, heap["embedderHeapUsedSize"] / 1e6]
    processes_mb = [anonymous_mb(page), anonymous_mb(*others), anonymous_mb(monitor)]
    return [*processes_mb, *heaps_mb, dom["nodes"], dom["jsEventListeners"]]


def watch(browser, monitor):
    """Uses the page, and yields a row of `COLUMNS` at each step."""
    began_s = time.monotonic()
    for step in itertools.count():
        pointer = browser.evaluate(f"{USE}{step, step // STEPS_A_TAB, step // STEPS_A_MINUTE}")
        browser.send("Input.dispatchMouseEvent", type="mouseMoved", **pointer)
        time.sleep(max(0, began_s + (step + 1) * STEP_S - time.monotonic()))
        yield measure(browser, monitor)


def report(browser, monitor, minutes, every, profile):
    steps = watch(browser, monitor)
    print("  minutes", *COLUMNS, "browser's cache", sep=" | ")
    for start in range(0, minutes, every):
        rows = np.array(list(itertools.islice(steps, every * STEPS_A_MINUTE))).T
        cells = [
            f"{row.min() if name.startswith('least') else row.mean():.0f} {unit}".strip()
            for (name, unit), row in zip(COLUMNS.items(), rows, strict=True)
        ]
        cache_mb = sum(file.stat().st_size for file in profile.glob("*/Cache/**/*")) / 1e6
        print(f"  {start} to {start + every}", *cells, f"{cache_mb:.0f} MB", sep=" | ", flush=True)
        connection, points, log = browser.evaluate(STATE)
        assert connection == "live", "The page has lost its site."
        assert points, "The page draws nothing."
        assert f"marker {(start + every) * STEPS_A_MINUTE - 2} " in log, "The markers do not come."
    print(f"  the page's errors: {browser.evaluate('errors')}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=50)
    parser.add_argument("--every", type=int, default=5, help="minutes in a row of the table")
    options = parser.parse_args()
    with confined_folder() as folder, Lab(folder) as lab, running_sites(lab) as site:
        profile = lab.folder / "browser"
        with plain_browser(profile, monitor_url(site.said), WINDOW) as browser:
            wait_for(lambda: browser.evaluate(IS_DRAWN), "the charts", 90)
            browser.evaluate(COUNT_ERRORS)
            report(browser, monitor_of(site), options.minutes, options.every, profile)


if __name__ == "__main__":
    main()
