"""The page in real Chromium."""

import shutil

import numpy as np
import pytest

from psstream.export import find_movies
from psstream.export.display import moving_window
from tests.export.helpers import chest, images_of
from tests.service.web.helpers import FRAME_MS, PlayedScan, flat, serving

playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
expect = playwright.expect
expect.set_options(timeout=30_000)

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
RAMP = np.tile(np.linspace(0, 1, 41), (21, 1))


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)


@pytest.fixture
def page(browser):
    """A page that fails its test on a script error, a breach of the policy, or an outside request."""
    page, faults = browser.new_page(viewport={"width": 1100, "height": 800}), []
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request))
    yield page
    page.close()
    assert not faults


@pytest.fixture
def monitor(page):
    with serving() as (monitor, client):
        page.goto(str(client.base_url))
        expect(page.locator("#notice")).to_contain_text("Waiting for a scan")
        yield monitor


def greys(page, name):
    """Give a canvas (row, column) once the page has drawn what it was last told."""
    script = """async (canvas) => {
        await new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)));
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return [canvas.width, JSON.stringify(Array.from(data.filter((_, i) => i % 4 === 0)))];
    }"""
    width, values = page.locator(name).evaluate(script)
    return np.array(values[1:-1].split(","), int).reshape(-1, width)


def test_every_pixel_type_shows_the_same_picture_at_its_true_aspect(page, monitor):
    for number, pixels in enumerate(
        [(4000 * RAMP).astype(np.uint16), (1e-7 * RAMP).astype(np.float32), (9j * RAMP).astype(np.complex64)]
    ):
        scan = PlayedScan(monitor, str(number))
        for _ in range(number + 2):
            scan.send(pixels, size=(200, 300))
        expect(page.locator("#position")).to_contain_text(f"Frame {number + 1} ")
        np.testing.assert_allclose(greys(page, "#image"), 255 * RAMP, atol=1)
        box = page.locator("#image").bounding_box()
        assert box["width"] / box["height"] == pytest.approx(2 / 3, abs=0.01)
        scan.end()

    page.locator("#width").fill("0.5")
    np.testing.assert_allclose(greys(page, "#image"), np.clip(510 * (RAMP - 0.25), 0, 255), atol=1)

    page.get_by_text("Auto").click()
    box = page.locator("#image").bounding_box()
    page.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 0.2 * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + 0.1 * box["width"], box["y"] + 0.2 * box["height"])
    page.mouse.up()
    np.testing.assert_allclose(greys(page, "#mmode")[:, -1], np.linspace(0.9, 0.1, 128) * 255, atol=5)
    expect(page.locator("#length")).to_have_text("160 mm")


def test_the_m_mode_scrolls_with_time(page, monitor):
    scan = PlayedScan(monitor)
    for value, last in [(1000, 49), (400, 74)]:
        for _ in range(last - scan.sent.get(("window", 0), -1)):
            scan.send(flat(value))
        expect(page.locator("#position")).to_contain_text(f"Frame {last} ")
    row, columns_per_frame = greys(page, "#mmode")[0], FRAME_MS * 640 / 8000
    assert (np.diff(row) != 0).sum() == 2
    assert (row == 255).sum() == pytest.approx(50 * columns_per_frame, abs=1)
    assert (row == 102).sum() == pytest.approx(24 * columns_per_frame, abs=1)


def test_pause_holds_its_frames_while_scans_go_on(page, monitor):
    scan = PlayedScan(monitor)
    for _ in range(20):
        scan.send(flat(1))
    expect(page.locator("#position")).to_contain_text("Frame 19 ")
    page.keyboard.press("Space")
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#position")).to_contain_text("Frame 18 ")
    page.locator("#scrub").fill(str(-int(13.5 * FRAME_MS)))
    for _ in range(20):
        scan.send(flat(1))
    expect(page.locator("#badge")).to_contain_text("paused")
    scan.report.update(frame_rate=73.5)
    expect(page.locator("#rate")).to_contain_text("40 frames")
    scan.end()
    PlayedScan(monitor, "2")
    expect(page.locator("#scan option[value='2']")).to_be_attached()
    expect(page.locator("#position")).to_contain_text("Frame 5 ")
    page.locator("#play").click()
    expect(page.locator("#state")).to_have_text("Receiving")


def test_slice_and_output_can_be_chosen(page, monitor):
    scan = PlayedScan(monitor)

    def send_everything():
        for rows, kind in [(6, "live"), (7, "window")]:
            for slice in range(2):
                scan.send(flat(1, (rows, 8 + slice)), kind, slice)

    send_everything()
    expect(page.locator("#geometry")).to_contain_text("8 × 6")
    page.get_by_role("button", name="Window").click()
    page.locator("#slice").select_option(label="1")
    while "9 × 7" not in page.locator("#geometry").text_content():
        send_everything()
        page.wait_for_timeout(50)
    expect(page.locator("#badge")).to_contain_text("window frames")


def test_final_frames_play_in_a_loop(page, monitor):
    scan = PlayedScan(monitor)
    scan.send(flat(1), "window")
    page.get_by_role("button", name="Window").click()
    for _ in range(30):
        scan.send(flat(1), "final")
    scan.end()
    expect(page.locator("#badge")).to_have_text("final frames · replay")
    first = page.locator("#position").text_content()
    expect(page.locator("#position")).not_to_have_text(first)


def test_warm_up_and_errors_are_shown_and_wire_text_stays_text(page, monitor):
    markup = '<img src="x" id="injected"><b>bold</b>'
    scan = PlayedScan(monitor)
    scan.report.advance("warming_up")
    scan.report.update(warmup=0.6, noise=markup)
    scan.report.warn(markup)
    expect(page.locator("#notice")).to_contain_text("60%")
    scan.end("failed", markup)
    expect(page.locator("body")).to_have_attribute("data-state", "error")
    for place in ("#notice", "#past", "#recent", "#details"):
        expect(page.locator(place)).to_contain_text(markup)
    assert page.locator("#injected").count() == 0


def test_sign_in_then_reconnect_then_a_changed_token(page):
    with serving(token="first") as (_, client):
        port = client.base_url.port
        page.goto(str(client.base_url))
        for token in ("wrong", "first"):
            page.locator("#token").fill(token)
            page.keyboard.press("Enter")
            expect(page.get_by_text("not the token" if token == "wrong" else "Waiting for a")).to_be_visible()
    expect(page.locator("#state")).to_have_text("Reconnecting")
    with serving(port, token="first") as (monitor, _):
        PlayedScan(monitor)
        expect(page.locator("#state")).to_have_text("Receiving")
    with serving(port, token="second"):
        expect(page.locator("#token")).to_be_visible()


@pytest.mark.parametrize(("burst", "most_behind_ms"), [(18, 450), (1, 120)])
def test_bursts_play_at_an_even_pace(page, monitor, burst, most_behind_ms):
    """Runs the player on a made-up clock, so the machine's load does not matter."""
    random = np.random.default_rng(0)
    first = 150 if burst > 1 else 1
    ends = np.arange(first, 1000, burst)
    arrivals = np.maximum.accumulate(ends * FRAME_MS + random.uniform(60, 100, len(ends)) - 60 * (burst == 1))
    script = """async ([ends, arrivals, duration]) => {
        const player = new (await import("./static/player.js")).Player(ends[0] > 1 ? "window" : "live");
        const shown = [];
        for (let now = arrivals[0], next = 0, number = 0; now < arrivals.at(-1); now += 1000 / 60) {
            for (; arrivals[next] <= now; next++) {
                const frames = [];
                for (; number < ends[next]; number++) {
                    frames.push({ number, duration, time: number * duration, pixels: new Uint16Array(1) });
                }
                player.add(frames, arrivals[next]);
            }
            player.step(now);
            shown.push([now, player.frame.number]);
        }
        return shown;
    }"""
    times, numbers = np.array(page.evaluate(script, [ends.tolist(), arrivals.tolist(), FRAME_MS])).T
    # At 60 Hz, 73.5 frames a second advance by one or two.
    assert np.isin(np.diff(numbers[30:]), [1, 2]).mean() > 0.99
    assert (times - numbers * FRAME_MS)[180:].max() < most_behind_ms


@pytest.mark.parametrize("beat", [1, 0], ids=["beating", "still"])
def test_the_page_chooses_the_same_contrast_as_the_gif(page, monitor, beat):
    scan, frames = PlayedScan(monitor), chest(90, beat)
    for frame in frames:
        scan.send(frame, warming_up=True)
    expect(page.locator("#position")).to_contain_text("Frame 89 ")
    _, white = moving_window(find_movies(images_of(frames))[0])
    assert (white < 500) == beat
    np.testing.assert_allclose(greys(page, "#image"), np.minimum(frames[-1] / white, 1) * 255, atol=4)


def test_untrusted_frames_are_marked_on_the_picture_and_the_m_mode(page, monitor):
    scan = PlayedScan(monitor)
    scan.report.update(misfit=3.5, untrusted_frames=10, rank=24, history_s=7, given_up={"residual step": 2})
    scan.report.update(description={"centre_line": {"value": 48, "evidence": ["header", "<b>data</b>"]}})
    for number in range(30):
        scan.send(flat(1000 if number == 0 else 0), trusted=int(number < 20))
    expect(page.locator("#position")).to_contain_text("Frame 29 ")
    expect(page.locator("#doubt")).to_be_visible()
    reds = greys(page, "#mmode")
    assert (reds[0] != reds[-1]).sum() == pytest.approx(9 * FRAME_MS * 640 / 8000, abs=1)
    expect(page.locator("#misfit")).to_contain_text("3.50")
    expect(page.locator("#details")).to_contain_text("rank 24, from 7.0 s")
    expect(page.locator("#details")).to_contain_text("residual step in 2 hops")
    expect(page.locator("#description")).to_contain_text("48 (header; <b>data</b>)")
    page.locator("#scrub").fill(str(-int(15 * FRAME_MS)))
    expect(page.locator("#doubt")).to_be_hidden()


def test_the_page_follows_a_slice_that_moves(page, monitor):
    scan = PlayedScan(monitor)
    for _ in range(20):
        scan.send(flat(1000))
    expect(page.locator("#position")).to_contain_text("Frame 19 ")
    scan.move()
    for number in range(5):
        scan.send(flat(200), size=(200, 250), time_ms=1000 + number * FRAME_MS)
    expect(page.locator("#position")).to_contain_text("Frame 4 · 1.05 s")
    expect(page.locator("#geometry")).to_contain_text("200 × 250 mm")
    expect(page.locator("#missed")).to_be_empty()
    assert greys(page, "#image").min() == 255
    # Nothing was acquired between the two series.
    assert greys(page, "#mmode")[0, -30] == 0


def test_a_page_that_opens_later_plays_the_cine_and_has_the_frames_too(page):
    with serving() as (monitor, client):
        scan = PlayedScan(monitor)
        scan.report.update(
            heart_rate=71.6, beat_source="data", beats=12, irregular_beats=2, breathing_rate=14
        )
        for kind, count in (("window", 50), ("cine", 30)):
            for _ in range(count):
                scan.send(flat(1), kind)
        scan.end()
        page.goto(str(client.base_url))
        expect(page.locator("#badge")).to_have_text("cine")
        expect(page.locator("#position")).not_to_have_text(page.locator("#position").text_content())
        expect(page.locator("#heart")).to_contain_text("72")
        expect(page.locator("#heart")).to_contain_text("2 of 12 beats irregular")
        expect(page.locator("#breath")).to_contain_text("14")
        page.get_by_role("button", name="Window").click()
        expect(page.locator("#badge")).to_have_text("window frames · replay")
        expect(page.locator("#missed")).to_be_empty()


def test_only_a_fresh_warning_of_a_running_scan_shows_as_current(page, monitor):
    scan = PlayedScan(monitor)
    scan.report.warn("stale")
    scan.report._began -= 60
    scan.report.warn("fresh")
    expect(page.locator("#warnings")).to_have_text("fresh")
    expect(page.locator("#past")).to_contain_text("At 0 s: stale")
    scan.end()
    expect(page.locator("#warnings")).to_be_hidden()
    expect(page.locator("#past")).to_contain_text("has ended, and gave 2 warnings")


def test_lag_is_shown_and_is_an_alarm_only_after_the_warm_up(page, monitor):
    scan = PlayedScan(monitor)
    scan.report.measure_lag = lambda: (1.5, 0.0)
    scan.send(flat(1000))
    expect(page.locator("#lag b")).to_have_text("1.50")
    expect(page.locator("#lag.alarm")).to_have_count(0)
    scan.report.measure_lag = lambda: (12.0, 23.0)
    expect(page.locator("#lag.alarm b")).to_have_text("12.0")
    scan.end()
    expect(page.locator("#lag b")).to_have_text("23.0")
