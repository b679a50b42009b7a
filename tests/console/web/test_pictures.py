"""The papers' pictures, from Postgres and in a report."""

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

import regimewatch
from regimewatch.methods import ITime
from tests.console.web.browsing import settled
from tests.console.web.site import KEY, STORY
from tests.pipeline.detectors.itime.support import machine

CHANNELS = ["current", "<img src=x onerror='window.ran=1'>", "speed", "flow"]


@pytest.mark.integration
def test_the_components_add_up_to_each_windows_events_below_the_stored_regimes(client):
    shown = client.get("/api/picture", params={"stream": "shop", "key": KEY, "detector": "compblast"}).json()
    strip, *lines = shown["figure"]["data"]
    assert strip["z"] == [[1 + (each == "b") for each in STORY]]
    np.testing.assert_allclose(np.sum([line["y"] for line in lines], axis=0), 100, atol=1)


@pytest.mark.integration
def test_what_cannot_be_drawn_is_said(client):
    young = client.get("/api/picture", params={"stream": "shop", "key": "new_site", "detector": "compblast"}).json()
    assert young["figure"] is None
    assert "this span has 5" in young["notes"][0]
    response = client.get("/api/picture", params={"stream": "shop", "key": KEY, "detector": "mfad"})
    assert (response.status_code, response.json()["detail"]) == (
        404,
        "shop has no picture of 'mfad'. Choose from: compblast.",
    )


@pytest.mark.integration
def test_the_timeline_leads_to_the_picture(page, url):
    page.goto(f"{url}/timeline?stream=shop&key=north")
    page.get_by_role("link", name="CompBlast's components").click()
    settled(page, "CompBlast's components")
    expect(page.locator(".chart")).to_contain_text("Component 1: ")


def test_a_report_has_the_picture_of_each_sensor_detector(page, tmp_path):
    frame = pl.DataFrame(machine(1200), CHANNELS)
    ITime(steps=2, hidden=8, latent=2).fit(frame).save(tmp_path / "m.model")
    frame = frame.with_columns(time=pl.from_epoch(pl.int_range(pl.len()) + 1_700_000_000))
    frame = frame.with_columns(pl.when(~pl.int_range(pl.len()).is_between(700, 740)).then("flow"))
    detectors = {"ufekt": {}, "mfad": {}, "itime": {"model": str(tmp_path / "m.model")}}
    config = {"kind": "sensors", "time": "time", "channels": CHANNELS, "window": "10s", "slot": "1s"}
    report = regimewatch.scan(frame, config | {"detectors": detectors}).report(tmp_path / "report.html")
    for link, words in [
        ("UFEKT's features", "Feature 3 against feature 2"),
        ("MFAD's meta-features", "in spreads from the median"),
        ("ITime's views", CHANNELS[1]),
    ]:
        page.goto(f"{report.as_uri()}#/timeline?stream=data&key=")
        page.get_by_role("link", name=link).click()
        settled(page, link)
        expect(page.locator(".chart")).to_contain_text(words)
