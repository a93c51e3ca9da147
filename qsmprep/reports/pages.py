"""HTML pages from their templates. Everything put into them is escaped."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from qsmprep import __version__

# The group's page may be written after the subjects', or never, and a subject's may be sent on
# alone. So a subject's link to it is hidden, until this style sheet comes with the group's page.
GROUP_PAGE, GROUP_LINK_SHEET = "group.html", "group/link.css"
GROUP_LINK_STYLE = (
    b"/* Shows the subjects' links to group.html. */\nnav a.to-group { display: block; }\n"
)


def verdict_anchor(acquisition: str) -> str:
    """An earlier release's page lacks it, and so opens at its top, where its verdicts are."""
    return f"{acquisition}-verdict"


def render(template: str, script: str, **content: Any) -> bytes:
    """``script`` names the only script that the page may run."""
    source = files("qsmprep.reports").joinpath("templates", script).read_text(encoding="utf-8")
    environment = Environment(
        loader=PackageLoader("qsmprep.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"capitalised": capitalised, "plain": _plain, "ppm": _ppm}
    environment.globals |= {
        "version": __version__,
        "script": Markup(source),
        "script_digest": b64encode(sha256(source.encode()).digest()).decode(),
        "verdict_anchor": verdict_anchor,
    }
    page = environment.get_template(template).render(content)
    return page.encode(errors="backslashreplace")  # a file name need not be valid Unicode


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _plain(value: Any) -> str:
    """A JSON value as a reader would write it."""
    match value:
        case None:
            return "n/a"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value + 0.0:.0f}" if abs(value) >= 1000 else f"{value + 0.0:.4g}"
        case list() | tuple():
            return ", ".join(map(_plain, value)) or "none"
        case dict():
            return "; ".join(f"{key.replace('_', ' ')}: {_plain(v)}" for key, v in value.items())
    return str(value)


def _ppm(value: float) -> str:
    return f"{round(value, 3) + 0.0:.3f}".replace("-", "−")
