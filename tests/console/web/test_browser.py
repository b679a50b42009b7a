"""The page and the report in real Chromium. Any error in its console fails a test."""

import re
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect
from sqlalchemy import select, update

import regimewatch
from regimewatch.console.scan import run_scan
from regimewatch.console.web.server import serving
from regimewatch.schemas.errors import UsageError
from regimewatch.schemas.tables import alerts, incidents, labels, regimes
from regimewatch.schemas.text import printable
from regimewatch.testing import sample_readings
from tests.console.web import site
from tests.console.web.browsing import settled
from tests.console.web.site import CATEGORY, KEY
from tests.support import write_jsonl

pytestmark = pytest.mark.integration
TIMELINE = "/timeline?" + urlencode({"stream": "shop", "key": KEY})
CONTROLS, SPELT = "\u202e\x1b", r"\u202e\x1b"


def assert_controls_are_spelt_out(page):
    labels = page.evaluate("() => [...document.querySelectorAll('[aria-label]')].map((each) => each.ariaLabel).join()")
    shown = page.title() + page.locator("main").text_content() + labels
    assert SPELT in shown
    assert printable(shown) == shown


def point_at(page, selector):
    page.locator(selector).first.scroll_into_view_if_needed()
    box = page.locator(selector).first.bounding_box()
    where = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(*where)
    return where


def test_from_the_overview_to_a_verdict(page, url, database):
    page.goto(url)
    settled(page, "Overview")
    page.get_by_role("searchbox").fill("<IMG")
    expect(page.locator("section:has(input) tbody tr")).to_have_count(1)
    page.locator("section:has(input) td[data-label='Latest alert'] a").press("Enter")
    expect(page.locator(".reasons")).to_contain_text(f"status={CATEGORY}")
    settled(page, "usually")
    expect(page.locator(".chart")).to_contain_text(f"status={CATEGORY}")
    expect(page.locator(".chart")).to_contain_text("left its range")
    page.get_by_label("Note").fill("planned <i>test</i>")
    page.get_by_role("button", name="False").press("Enter")
    expect(page.get_by_role("status")).to_contain_text("Marked false")
    stored = database.read(select(*labels.c["alert_id", "key", "verdict", "note"]))
    assert stored == [(page.url.rpartition("/alerts/")[2], KEY, "false", "planned <i>test</i>")]
    page.reload()
    expect(page.get_by_role("button", name="False")).to_have_attribute("aria-pressed", "true")
    page.go_back()
    expect(page.get_by_role("searchbox")).to_have_value("<IMG")


def test_naming_a_regime_and_markup_in_charts(page, url, database):
    page.goto(url + TIMELINE)
    settled(page, KEY)
    page.get_by_role("link", name="Regime 2").first.click()
    settled(page, "Regime 2")
    expect(page.locator("main")).to_contain_text(f"status={CATEGORY}")
    page.get_by_label("Name").fill(CATEGORY)
    page.get_by_label("Name").press("Enter")
    settled(page, CATEGORY)
    assert database.read(select(regimes.c.name).where(regimes.c.key == KEY, regimes.c.regime == 2)) == [(CATEGORY,)]
    page.go_back()
    settled(page, KEY)
    stay = point_at(page, ".subplot.xy .point:nth-child(2)")
    expect(page.locator(".hovertext")).to_contain_text(CATEGORY)
    settled(page, KEY)
    page.mouse.click(*stay)
    settled(page, "Regime 2")


def test_zooming_is_kept_in_the_address(page, url):
    page.goto(f"{url}/timeline?stream=pumps")
    settled(page, "pumps")
    points = "() => document.querySelector('.chart').data[3].x.length"
    assert page.evaluate(points) == 1400
    x, y = point_at(page, ".nsewdrag[data-subplot=xy3]")
    page.mouse.down()
    page.mouse.move(x + 200, y, steps=3)
    page.mouse.up()
    expect(page).to_have_url(re.compile("start=2024-03-01T00%3A11"))
    page.reload()
    settled(page, "pumps")
    assert 100 < page.evaluate(points) < 400


def test_the_slider_moves_the_shaded_range(page, url, client):
    display = client.get("/api/shapelets?stream=press").json()["display"]
    page.goto(f"{url}/shapelets")
    settled(page, "Shapelets of press")
    area, shaded = page.locator("[role=status] dd").first, "() => document.querySelector('.chart').layout.shapes[0].y1"
    expect(area).to_have_text(f"{display['partial_auc']:.3f}")
    assert page.evaluate(shaded) == pytest.approx(0.9)
    page.get_by_role("slider").fill("60")
    page.get_by_role("slider").press("ArrowRight")
    expect(page).to_have_url(re.compile("share=0.605"))
    expect(area).not_to_have_text(f"{display['partial_auc']:.3f}")
    assert page.evaluate(shaded) == pytest.approx(0.395)
    page.get_by_role("button", name="Show more").click()
    expect(page.locator(".chart .main-svg .cartesianlayer")).to_have_count(1 + len(display["shapelets"]))


def test_the_overview_updates_by_itself(page, url, database):
    page.clock.install()
    page.goto(url)
    settled(page, "Overview")
    expect(page.locator("main")).to_contain_text("No incident is open")
    try:
        with database.transaction() as connection:
            connection.execute(update(alerts).where(alerts.c.stream == "pumps").values(status="open"))
            connection.execute(update(incidents).where(incidents.c.stream == "pumps").values(status="open"))
        page.clock.fast_forward(6000)
        expect(page.get_by_role("heading", name="Open incidents")).to_be_visible()
        expect(page.locator("section:has(input) td").first).to_have_text("pumps")
    finally:
        with database.transaction() as connection:
            connection.execute(update(alerts).values(status="resolved"))
            connection.execute(update(incidents).values(status="resolved"))


@pytest.mark.usefixtures("overlapping")
def test_alerts_that_overlap_and_how_each_ended(page, url):
    page.goto(url)
    settled(page, "Overview")
    expect(page.locator("td[data-label=State]").first).to_contain_text("3 open alerts")
    page.goto(f"{url}/timeline?stream=shop&key=north")
    settled(page, "north")
    statuses = ["recovered", "open", "open", "open", "accepted, not back to usual"]
    expect(page.locator("td[data-label=Status]")).to_have_text(statuses)
    expect(page.locator("td[data-label=Why]").nth(3)).to_contain_text("last seen 2024-03-01 00:40")
    lanes = page.evaluate("() => document.querySelector('.chart').data[1].y")
    assert len(set(lanes[:4])) == len(set(lanes)) == 4
    page.get_by_role("link", name="page=grave rose").click()
    settled(page, "page=grave rose")
    page.locator(".facts div:has-text('Last seen') a").click()
    settled(page, "page=accepted rose")
    expect(page.locator(".facts div:has-text('Outcome') dd")).to_have_text("accepted, not back to usual")


def test_every_view_fits_a_phone(page, url, client):
    alert = client.get("/api/alerts?stream=shop").json()["items"][0]["id"]
    page.set_viewport_size({"width": 360, "height": 740})
    regime = TIMELINE.replace("timeline", "regime") + "&regime=2"
    incident = client.get("/api/incidents?stream=shop").json()["items"][0]["id"]
    for path in (
        "/",
        "/incidents",
        f"/incidents/{incident}",
        "/fleet",
        "/alerts",
        f"/alerts/{alert}",
        TIMELINE,
        regime,
        "/shapelets",
    ):
        page.goto(url + path)
        settled(page, "")
        assert page.evaluate("() => document.documentElement.scrollWidth") <= 360, path


def test_signing_in_leads_to_the_address_asked_for(page, settings, database, errors):
    with serving(settings, "a-token-for-this-test") as url:
        page.goto(f"{url}/alerts/nothing")
        page.get_by_label("Token").fill("a-token-for-this-test")
        page.get_by_label("Token").press("Enter")
        expect(page.locator("main")).to_contain_text("There is no alert 'nothing'")
    assert [re.search(r"status of (\d+)", errors.pop(0))[1] for _ in range(2)] == ["401", "404"]


def test_the_report_opens_offline(page, settings, tmp_path):
    odd = {KEY: KEY + CONTROLS, CATEGORY: CATEGORY + CONTROLS}
    events = [{name: odd.get(value, value) for name, value in each.items()} for each in site.events()]
    data, report = write_jsonl(tmp_path / f"shop{CONTROLS}.jsonl", events), tmp_path / "report.html"
    with pytest.raises(UsageError, match="overwrite"):
        run_scan("shop", settings.streams["shop"], data, report=data)
    run_scan("shop", settings.streams["shop"], data, report=report)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.context.set_offline(True)
    page.goto(report.as_uri())
    settled(page, "Overview")
    assert_controls_are_spelt_out(page)
    page.get_by_role("link", name=KEY).first.click()
    settled(page, KEY)
    expect(page.locator(".chart")).to_contain_text("Score: compblast")
    assert_controls_are_spelt_out(page)
    hovers = page.evaluate("() => document.querySelector('.chart').data.flatMap((each) => each.hovertext ?? []).join()")
    assert SPELT in hovers
    assert printable(hovers) == hovers
    page.locator("td[data-label=Why] a").first.click()
    expect(page.locator(".reasons")).to_contain_text(f"status={CATEGORY}")
    settled(page, "usually")
    expect(page.locator(".chart")).to_contain_text(f"status={CATEGORY}")
    expect(page.locator(".chart")).to_contain_text("left its range")
    page.get_by_role("link", name="Regime 2").click()
    settled(page, "Regime 2")
    assert_controls_are_spelt_out(page)
    page.get_by_role("link", name="Fleet").click()
    settled(page, "Fleet")
    hovers = page.evaluate("() => document.querySelector('.chart').data[1].text.flat().join()")
    assert SPELT in hovers
    assert printable(hovers) == hovers
    expect(page.locator(".chart .hm image")).to_have_count(1)
    page.get_by_role("link", name="Incidents").click()
    page.locator("td[data-label=What] a").first.click()
    expect(page.locator(".chart")).to_contain_text("left its range")
    expect(page.locator("td[data-label=Why] a")).to_have_count(1)
    assert_controls_are_spelt_out(page)
    page.get_by_role("link", name="Alerts", exact=True).click()
    expect(page.locator("tbody tr")).not_to_have_count(0)
    page.get_by_label("severity").select_option("info")
    expect(page.locator("main")).to_contain_text("No alert matches these filters")
    assert requests == [report.as_uri()]


def test_a_field_spells_out_control_characters_and_keeps_them(page, url):
    page.goto(f"{url}/alerts?{urlencode({'search': CONTROLS})}")
    expect(page.get_by_role("searchbox")).to_have_value(SPELT)
    assert page.get_by_role("searchbox").evaluate("(field) => field.entered()") == CONTROLS
    every = "".join(map(chr, range(0x3000)))
    twin = "async (text) => (await import('/static/format.js')).printable(text)"
    assert page.evaluate(twin, every) == printable(every)


def test_a_result_shows_its_report_in_a_notebook(page, tmp_path):
    notebook = tmp_path / "notebook.html"
    notebook.write_text(f"<!doctype html><h1>Notebook</h1>{regimewatch.scan(sample_readings())._repr_html_()}")
    page.goto(notebook.as_uri())
    report = page.frames[1]
    settled(report, "Overview")
    report.get_by_role("link", name="pump-2").first.click()
    settled(report, "pump-2")
    expect(report.locator(".chart")).to_contain_text("pressure")
    report.locator("td[data-label=Why] a").first.click()
    expect(report.locator(".reasons")).to_contain_text("low level")
    assert page.url == notebook.as_uri()


@pytest.mark.usefixtures("overlapping")
def test_a_cell_of_the_heatmap_leads_to_its_alert(page, url):
    page.goto(url)
    page.get_by_role("link", name="Fleet").click()
    settled(page, "Fleet")
    expect(page.locator("main")).to_contain_text("3 keys of shop had an alert")
    page.get_by_role("searchbox").fill("nothing")
    expect(page.locator("main")).to_contain_text("No key has had an alert")
    page.get_by_role("searchbox").fill("north")
    expect(page.locator(".y2tick")).to_have_text(["north"])
    box = page.locator(".nsewdrag[data-subplot=xy2]").bounding_box()
    where = box["x"] + 0.95 * box["width"], box["y"] + box["height"] / 2
    page.mouse.move(*where)
    expect(page.locator(".hovertext")).to_contain_text("critical: page=grave rose")
    page.mouse.click(*where)
    settled(page, "page=grave rose")


_CONTRASTS = """() => {
  const light = (colour) => colour.match(/[\\d.]+/g).slice(0, 3).map((part) => part / 255)
    .map((part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4))
    .reduce((sum, part, place) => sum + part * [0.2126, 0.7152, 0.0722][place], 0);
  const behind = (node) => {
    const colour = getComputedStyle(node).backgroundColor;
    return colour.endsWith(", 0)") ? behind(node.parentElement) : colour;
  };
  return [...document.querySelectorAll("h1, a, dd, dt, small, .badge, .soft, .note, .chart text")].map((node) => {
    const [ink, paper] = [getComputedStyle(node)[node.tagName === "text" ? "fill" : "color"], behind(node)].map(light);
    return (ink + 0.05) / (paper + 0.05);
  });
}"""


@pytest.mark.usefixtures("overlapping")
@pytest.mark.parametrize("path", ["/", "/fleet", TIMELINE, "/alerts/grave"], ids=["overview", "fleet", "key", "alert"])
def test_both_themes_are_legible_also_after_a_switch(page, url, path):
    """4.5 is WCAG's least contrast for text."""
    page.goto(url + path)
    settled(page, "")
    assert min(max(ratio, 1 / ratio) for ratio in page.evaluate(_CONTRASTS)) >= 4.5
    page.locator("h1").evaluate("(heading) => heading.id = 'light'")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("#light")).to_have_count(0)
    settled(page, "")
    assert min(page.evaluate(_CONTRASTS)) >= 4.5
