"""Two real sites in Chromium. They meet at a relay, which is frozen to cut their link."""

import re
import signal
import time

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

from dyadlink.notices import Code
from rig import jack
from rig.browser import LAPTOP, PHONE, Tab, chromium, monitor_url
from rig.lab import DYADLINK, SIMULATED, Xdf

pytestmark = pytest.mark.alone

CARD = 'audio = { device = "system", host_api = "JACK", block = 2048 }\n'
CARD += 'amplifiers.eeg = { driver = "lsl", name = "four channels" }'
MARKUP = '<script>document.title = "run"</script><img src=x>'
COURSE = "#synchrony .js-plotly-plot"
# The earliest time at which the time courses have a value, and how many values they have.
DRAWN = """(plot) => {
  const times = plot.data.flatMap(({ x, y }) => [...(x ?? [])].filter((_, at) => y[at] > 0));
  return [Math.min(...times), times.length];
}"""
HAS_RISEN = "([cell, n]) => cell.isConnected && cell.textContent.replaceAll(',', '') > n"
AGE = """() => {
  window.old = ["#log li", "#synchrony .main-svg"].map((one) => document.querySelector(one));
  const now = performance.now.bind(performance);
  performance.now = () => now() + 121_000;
}"""
BEGINS_AT_ZERO = "(plot) => document.querySelector(plot)?.layout?.xaxis.range[0] === 0"
PAIRS_DRAWN = """() => JSON.stringify(document.querySelector("#chart-tab .plot").data?.[0].z)"""
expect.set_options(timeout=30_000)


def drawn(tab):
    tab.wait_to_show(COURSE)
    found = f"({DRAWN})(document.querySelector('{COURSE}'))"
    tab.page.wait_for_function(f"() => {found}[1] > 40")
    return tab.page.evaluate(found)


def count_listeners(tab):
    count = f"Object.values(getEventListeners(document.querySelector('{COURSE}'))).flat().length"
    asked = {"expression": count, "includeCommandLineAPI": True}
    tools = tab.page.context.new_cdp_session(tab.page)
    return tools.send("Runtime.evaluate", asked)["result"]["value"]


def seconds_until_alarm(tab, site, fault, code):
    """Until the page shows the alarm that the terminal of its site has under that code."""
    began_s = time.monotonic()
    fault()
    text = site.wait_for_notice(code).message
    tab.page.wait_for_function(
        "(text) => document.querySelector('#alarms [data-state=active]')?.parentNode"
        ".textContent.includes(text)",
        arg=text,
        polling=20,
    )
    return time.monotonic() - began_s


def mute_by_keyboard_before_the_start(a, b):
    expect(a.page.get_by_role("button", name="Mute p1")).to_be_enabled()
    for _ in ("Start", "Stop", "Mute"):
        a.page.keyboard.press("Tab")
    a.page.keyboard.press("Enter")
    mute = b.page.get_by_role("button", name="Mute p1")
    expect(mute).to_have_attribute("aria-pressed", "true")
    mute.dblclick()
    expect(a.page.get_by_role("button", name="Mute p1")).to_have_attribute("aria-pressed", "false")


def look_on_a_phone(tab):
    """While it shows an alarm."""
    width, height = PHONE
    tab.page.set_viewport_size({"width": width, "height": height})
    stop = tab.page.locator("#stop").bounding_box()
    assert stop["x"] + stop["width"] <= width
    assert tab.wait_to_show("#alarms li > p").bounding_box()["width"] > 0.8 * width
    assert tab.page.evaluate("document.documentElement.scrollWidth") <= width
    tab.page.set_viewport_size({"width": LAPTOP[0], "height": LAPTOP[1]})


def look_after_the_end(tab):
    """With no server, another band is still drawn, and a reload says how the session ended."""
    tab.page.get_by_role("tab", name="Between brains").click()
    tab.page.locator("#chart-tab").scroll_into_view_if_needed()
    tab.page.get_by_label("Mean of").select_option("session")
    tab.wait_to_show("#chart-tab h3", "alpha, session so far")
    tab.page.wait_for_function(PAIRS_DRAWN)
    alpha = tab.page.evaluate(PAIRS_DRAWN)
    tab.page.get_by_label("Band").select_option(label="beta")
    tab.wait_to_show("#chart-tab h3", "beta, session so far")
    tab.page.wait_for_function(f"(alpha) => ({PAIRS_DRAWN})() !== alpha", arg=alpha)
    headline = tab.page.locator("#verdict-recording .headline").inner_text()
    assert not tab.errors
    tab.page.reload()
    expect(tab.page.locator("#ended")).to_contain_text(headline)


def start_by_hand(a, b, sites):
    sites[1].wait_for_notice(Code.SESSION_READY)
    expect(a.page.locator("#verdict-recording")).to_contain_text("an operator to start it")
    mute_by_keyboard_before_the_start(a, b)
    expect(a.page.locator('#sites [data-site="b"]')).to_contain_text("clock is in step")
    a.page.get_by_role("button", name="Stop…").click()
    expect(a.page.get_by_role("dialog")).to_contain_text("nothing is recorded")
    b.page.get_by_role("button", name="Start the session").click()
    expect(a.page.get_by_role("dialog")).to_contain_text("The recording ends")
    a.page.get_by_role("button", name="Keep recording").click()
    for tab in (a, b):
        expect(tab.page.locator("#verdict-recording")).to_contain_text("Yes, recording")


def watch_the_samples_rise(tab):
    """The figure changes in its own node, so that the table is not laid out afresh each time."""
    count = tab.wait_to_show("#sites [data-stream] > :last-child", re.compile("[1-9]"))
    cell = count.element_handle()
    tab.page.wait_for_function(HAS_RISEN, arg=[cell, int(cell.inner_text().replace(",", ""))])


def type_a_marker(a, b):
    a.page.keyboard.press("m")
    expect(a.page.get_by_role("textbox", name="Marker")).to_be_focused()
    a.page.keyboard.insert_text(MARKUP)
    a.page.keyboard.press("Enter")
    expect(b.page.locator('#log [data-kind="operator"] .text').first).to_have_text(MARKUP)


def mark_a_block_and_make_a_note_in_it(a, b):
    typed = [("m", "block rest"), ("n", "Block 4: p2 coughed"), ("m", "block end")]
    for key, text in typed:
        a.page.keyboard.type(key + text)
        a.page.keyboard.press("Enter")
        latest = b.page.locator('#log [data-kind="operator"] .text').first
        expect(latest).to_have_text(text if key == "m" else f"note: {text}")


def mark_a_channel_as_bad_and_unmark_it(here, there):
    here.page.get_by_text("Mark bad data").click()
    here.page.get_by_label("Channel to mark").select_option("E2")
    here.page.get_by_role("button", name="Mark channel").click()
    expect(there.page.locator("#assessment")).to_contain_text("E2 (marked)")
    here.page.get_by_role("button", name="Unmark p2: E2").click()
    expect(there.page.locator("#assessment")).not_to_contain_text("E2 (marked)")


def look_at_every_chart(tab):
    drawn(tab)
    for name in tab.page.get_by_role("tab").all_inner_texts()[:-1]:
        tab.page.get_by_role("tab", name=name).click()
        tab.page.locator("#chart-tab").scroll_into_view_if_needed()
        tab.wait_to_show("#chart-tab .main-svg")
    tab.page.evaluate("scrollTo(0, 0)")


def reload(tab):
    tab.page.get_by_label("Show").select_option("0")  # on a slow computer, a minute is over
    tab.page.wait_for_function(BEGINS_AT_ZERO, arg=COURSE)
    first_s, _ = drawn(tab)
    tab.page.reload()
    assert drawn(tab)[0] == pytest.approx(first_s, abs=1)
    tab.wait_to_show("#log .text", MARKUP)


def let_two_minutes_pass(tab):
    """The log and the charts are built anew, and show what they did."""
    first_s, log = drawn(tab)[0], tab.page.locator("#log").text_content()
    listeners = count_listeners(tab)
    tab.page.evaluate(AGE)
    tab.page.wait_for_function("() => old.every((node) => !node.isConnected)")
    assert drawn(tab)[0] == pytest.approx(first_s, abs=1)
    assert tab.page.locator("#log").text_content().endswith(log)
    assert count_listeners(tab) == listeners


def mute_for_a_while(a, b):
    b.page.get_by_role("button", name="Mute p1").click()
    expect(a.page.locator("#verdict-hearing")).to_contain_text("Muted: p1")
    for _ in range(2):  # at least a second of the session's clock
        expect(a.page.locator("#phase")).not_to_have_text(a.page.locator("#phase").inner_text())
    a.page.get_by_role("button", name="Mute p1").click()
    expect(b.page.get_by_role("button", name="Mute p1")).to_have_attribute("aria-pressed", "false")


def cut_the_link(a, site, relay):
    def freeze():
        relay.popen.send_signal(signal.SIGSTOP)

    assert seconds_until_alarm(a, site, freeze, Code.LINK_DOWN) < 3
    text = site.wait_for_notice(Code.LINK_DOWN).message
    expect(a.page.locator("#verdict-hearing")).to_contain_text("No, cut off from b")
    relay.popen.send_signal(signal.SIGCONT)
    alarm = a.wait_to_show('#alarms [data-state="cleared"]', text)
    alarm.get_by_role("button", name="Acknowledge").click()
    expect(a.page.locator("#alarms li", has_text=text)).to_have_count(0)


def assert_muted_as_recorded(folder):
    recording = Xdf(folder / "b/b.xdf")
    texts = recording.texts("markers")
    _, muted_s, unmuted_s = (time_s for time_s, text in texts if re.search("mute.*p1", text))
    sound, _ = soundfile.read(folder / "b/b_heard-by-p2.wav")
    stamps_s, frames = recording["heard by p2"]
    times_s = np.interp(np.arange(len(sound)), frames[:, 0], stamps_s)
    assert abs(sound[times_s < muted_s]).max() > 0.05
    assert not sound[(times_s > muted_s + 0.5) & (times_s < unmuted_s)].any()
    assert MARKUP in [text for _, text in texts]
    marks = [event for _, event in recording.events("channel_marked")]
    assert [(mark["channel"], mark["is_bad"]) for mark in marks] == [("E2", True), ("E2", False)]


def play_back(lab, browser):
    process = lab.start([*DYADLINK, "playback", lab.folder / "a", "--no-browser"])
    process.wait_to_say("The monitor is at")
    tab = Tab(browser, monitor_url(process.said))
    tab.page.get_by_role("button", name="Forward 10 s").click()
    drawn(tab)
    expect(tab.page.locator("#stop")).to_be_hidden()
    tab.page.get_by_role("slider").press("End")  # a block is listed only after its end
    expect(tab.page.locator("#title")).to_contain_text("Playback")
    expect(tab.page.locator(".verdict:visible")).to_have_count(1)
    tab.page.get_by_role("tab", name="Blocks").click()
    tab.page.locator("#chart-tab").evaluate("(panel) => panel.scrollIntoView({ block: 'center' })")
    expect(tab.page.locator(".blocks tbody th")).to_have_text(["rest"])
    assert not tab.errors

    process.kill()
    tab.wait_to_show("#banner", "Nothing on it is live")
    assert tab.page.title().startswith("NOT LIVE")


def test_a_session_is_run_and_watched_from_two_pages_and_then_played_back(lab, server):
    amplifier = lab.amplifier("four channels", 250)
    soundfile.write(lab.folder / "noise.wav", jack.speech_band_noise(240), jack.SFREQ)
    session = lab.session(SIMULATED.replace("simulated = true", 'file = "noise.wav"'), CARD)
    session.write_text(session.read_text().replace("[session]", '[session]\nstart = "manual"'))
    relay = lab.relay(session)
    sites = [lab.run(session, name, environment=server.environment) for name in "ab"]
    with chromium() as browser:
        for site in sites:
            site.wait_to_say("The monitor is at")
        a, b = (Tab(browser, monitor_url(site.said)) for site in sites)
        start_by_hand(a, b, sites)
        watch_the_samples_rise(a)
        type_a_marker(a, b)
        mark_a_block_and_make_a_note_in_it(a, b)
        mark_a_channel_as_bad_and_unmark_it(b, a)
        look_at_every_chart(a)
        mute_for_a_while(a, b)
        reload(b)
        let_two_minutes_pass(b)
        cut_the_link(a, sites[0], relay)
        assert seconds_until_alarm(a, sites[0], amplifier.kill, Code.AMPLIFIER_STALLED) < 3
        assert sites[0].notices(Code.AMPLIFIER_STALLED, '"eeg"', site="b")
        expect(a.page.locator("#verdict-recording")).to_contain_text("No, data are being lost")
        look_on_a_phone(a)
        for tab in (a, b):
            assert not tab.errors
            assert not tab.page.locator('img[src="x"]').count()
            assert tab.page.title() != "run"

        a.page.get_by_role("button", name="Stop…").click()
        a.page.get_by_role("button", name="Stop all sites").click()
        b.wait_to_show("#banner", "b has ended")
        b.wait_to_show("#banner", f"The files are in {lab.folder / 'b'}")
        a.wait_to_show("#verdict-recording", "Saved here, incomplete at b")
        sites[0].wait_to_end()
        sites[1].wait_to_end(code=1)
        look_after_the_end(a)
        a.page.close()
        b.page.close()
        play_back(lab, browser)
    assert_muted_as_recorded(lab.folder)
