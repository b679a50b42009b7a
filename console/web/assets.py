"""The files that a browser needs, and the policy under which it may use them."""

import re
from base64 import b64encode
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path

from regimewatch.schemas.errors import RegimewatchError

STATIC = Path(__file__).with_name("static")


def chart_library() -> Path:
    if (bundled := Path(__file__).with_name("plotly.min.js")).exists():  # the build puts it there
        return bundled
    # Found without importing it, since only its script is used.
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise RegimewatchError("The chart library is not installed. Run: pip install plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def digest(inline: str) -> str:
    return f"'sha256-{b64encode(sha256(inline.encode()).digest()).decode()}'"


def policy(scripts: str, styles: str) -> str:
    # Plotly adds its rules to an empty style element, through the CSSOM.
    return (
        f"default-src 'none'; script-src {scripts}; style-src {styles} {digest('')}; img-src data:; "
        "base-uri 'none'; form-action 'none'"
    )


def page(head: str, scripts: str) -> str:
    before, middle, after = (STATIC / "page.html").read_text(encoding="utf-8").split("<!-- here -->")
    # Plotly inlines styles for maps, which the policy forbids, unless an element with their id is there.
    ids = re.findall(rb'getElementById\("([0-9a-f]{64})"\)', chart_library().read_bytes())
    head += "".join(f'<template id="{each.decode()}"></template>' for each in ids)
    return before + head + middle + scripts + after
