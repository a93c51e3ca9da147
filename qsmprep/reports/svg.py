"""SVG elements in which text stays text."""

import re
from typing import Any
from urllib.parse import quote_from_bytes

from markupsafe import Markup, escape

# XML has no way to write these, and a parser rejects the whole picture for one of them.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_UNSAFE_IN_URI = re.compile(rb"[^\w.~/+=:;, -]+")


def element(name: str, *children: str, **attributes: Any) -> Markup:
    """``font_size=12`` becomes ``font-size="12"``; children are escaped unless they are Markup."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(_plain(value))}"'
        for key, value in attributes.items()
    )
    content = Markup().join(
        child if isinstance(child, Markup) else _plain(child) for child in children
    )
    return Markup(f"<{name}{pairs}>{content}</{name}>")


def data_uri(svg: bytes) -> str:
    """For an ``img`` element, in which nothing in the picture can run or load."""
    # Most of a picture is Base64 already, so only the rest is gone through byte by byte.
    quoted = _UNSAFE_IN_URI.sub(lambda run: quote_from_bytes(run[0], "").encode(), svg)
    return "data:image/svg+xml," + quoted.decode()


def number_text(value: float) -> str:
    return f"{value + 0.0:.3g}".replace("-", "−") if abs(value) < 1000 else f"{value:.0f}"


def shortened(name: str, letters: int) -> str:
    """Names differ at their ends, so the middle goes."""
    half = letters // 2
    return name if len(name) <= letters + 1 else f"{name[:half]}…{name[-half:]}"


def _plain(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else _FORBIDDEN.sub("\ufffd", str(value))
