"""Draws docs/images/METHOD.png: the `figure` of the example that opens each method's page. It needs Chromium.

python -m benchmarks.pictures [METHOD ...]
"""

import re
import shutil
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

DOCS = Path(__file__).parent.parent / "docs"
METHODS = "compblast", "ufekt", "mfad", "itime", "shapelets"


def opening_example(method):
    return re.search("```python\n(.*?)```", (DOCS / f"{method}.md").read_text(), re.DOTALL)[1]


def main():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for method in sys.argv[1:] or METHODS:
            exec(opening_example(method), names := {})
            page = browser.new_page(viewport={"width": 820, "height": 400})
            page.set_content(names["figure"].to_html(config={"displayModeBar": False}))
            page.locator(".main-svg").first.screenshot(path=DOCS / f"images/{method}.png")


if __name__ == "__main__":
    main()
