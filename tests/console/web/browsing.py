"""What every test in the browser checks of a view."""

from playwright.sync_api import expect


def settled(page, heading):
    expect(page.locator("main[aria-busy=false] h1")).to_contain_text(heading)
    assert page.locator("main img, main a[href='/x'], .chart a").count() == 0
    assert page.evaluate("() => window.ran") is None
