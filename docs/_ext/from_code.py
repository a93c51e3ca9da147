"""Directives that write reference pages from the steps, the findings and the interfaces."""

import json
import re
from collections.abc import Iterator
from typing import Any, get_type_hints

from docutils.nodes import Node
from numpydoc.docscrape import FunctionDoc
from sphinx.errors import ExtensionError
from sphinx.util.docutils import SphinxDirective

from qsmprep import interfaces
from qsmprep.core.findings import KINDS
from qsmprep.methods.parameters import describe_type
from qsmprep.methods.rows import full_parameters, function_of
from qsmprep.methods.table import STEPS

_PRIVATE_PORTS = re.compile(
    "digest|history|sources|entr(y|ies)|r2_problem|^scan$|^(scan|mask)_decisions"
)


def _cell(lines: list[str]) -> str:
    return " ".join(lines).replace("``", "`").replace("|", r"\|")


def _step(name: str) -> Iterator[str]:
    function = function_of(name)
    doc, types = FunctionDoc(function), get_type_hints(function, include_extras=True)
    meanings = {
        key.strip(): entry.desc for entry in doc["Parameters"] for key in entry.name.split(",")
    }
    yield f"\n## {name}\n\n{_cell(doc['Summary'])}\n"
    if (row := STEPS[name]).is_in_chain:
        yield f"`--{row.stage} {name}` goes from the {row.takes} to the {row.gives}.\n"
    types["enabled"] = bool
    also = f" `{row.input_key} = false` under `[input]` turns it off too." * bool(row.input_key)
    meanings.setdefault("enabled", [f"Its switch.{also}"])
    if defaults := full_parameters(name, {}):
        yield "| Parameter | Default | Takes | Meaning |\n|---|---|---|---|"
    for key, default in defaults.items():
        if key not in meanings:
            raise ExtensionError(f"The docstring of the step {name} does not describe {key}.")
        shown = "not set" if default is None else f"`{json.dumps(default)}`"
        yield f"| `{key}` | {shown} | {describe_type(types[key])} | {_cell(meanings[key])} |"


def _interface(name: str) -> Iterator[str]:
    interface = getattr(interfaces, name)
    yield f"\n### {name}\n\n{_cell(interface.__doc__.splitlines()[:1])}\n"
    for heading, spec in (("Input", interface.input_spec), ("Output", interface.output_spec)):
        yield f"\n| {heading} | Meaning |\n|---|---|"
        for port, trait in sorted(spec().traits(transient=None).items()):
            if not _PRIVATE_PORTS.search(port):
                needed = " (required)" if trait.mandatory else ""
                yield f"| `{port}`{needed} | {_cell([trait.desc or ''])} |"


class Steps(SphinxDirective):
    def run(self) -> list[Node]:
        text = "\n".join(line for name in STEPS for line in _step(name))
        return self.parse_text_to_nodes(text, allow_section_headings=True)


class Findings(SphinxDirective):
    def run(self) -> list[Node]:
        lines = ["| Code | As a warning it says | It affects first |\n|---|---|---|"]
        for code, kind in KINDS.items():
            products = ", ".join(f"`{name}`" for name in kind.products)
            lines.append(
                f"| `{code}` | {_cell([kind.warns_that or '(never a warning)'])} | {products} |"
            )
        return self.parse_text_to_nodes("\n".join(lines))


class Interfaces(SphinxDirective):
    def run(self) -> list[Node]:
        text = "\n".join(line for name in interfaces.__all__ for line in _interface(name))
        return self.parse_text_to_nodes(text, allow_section_headings=True)


def setup(app: Any) -> None:
    app.add_directive("steps", Steps)
    app.add_directive("findings", Findings)
    app.add_directive("interfaces", Interfaces)
