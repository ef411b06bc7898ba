"""Adapt the docstrings to Sphinx, and hold the API reference to ``mmops.__all__``."""

import re
from typing import Any

from catalogue import built_in
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

import mmops as mm

LOGGER = logging.getLogger(__name__)


class PenaltyFunctions(SphinxDirective):
    """Document the function of each built-in subclass of the named class. For use in reStructuredText."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        names = built_in(getattr(mm, self.arguments[0]))
        return self.parse_text_to_nodes("\n".join(f".. autofunction:: mmops.{name}" for name in names))


def escape_moduli(app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Docstrings write a modulus as |t|, which reStructuredText would take for a substitution."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            lines[number] = re.sub(r"(``.*?``)|\|", lambda match: match[1] or r"\|", line)


def hide_constructor(app: Sphinx, what: str, name: str, obj: Any, *rest: Any) -> tuple[str, None] | None:
    """Users never call the classes whose instances mmops hands them."""
    called = (mm.Variable, mm.Parameter, mm.Problem, mm.Stream, mm.OperatorFacts)
    return ("", None) if what == "class" and obj not in called else None


def resolve_short_name(app: Sphinx, env: BuildEnvironment, node: nodes.Element, content: nodes.Element) -> Any:
    """Link a bare name such as `History` to the one documented object of that name, in whichever module."""
    if node.get("refdomain") != "py" or node["reftype"] != "obj":
        return None
    domain = env.get_domain("py")
    ending = "." + node["reftarget"]
    found = [name for name, entry in domain.objects.items() if name.endswith(ending) and not entry.aliased]
    if len(found) != 1:
        return None
    return domain.resolve_xref(env, node.get("refdoc", "api"), app.builder, "obj", found[0], node, content)


def check_coverage(app: Sphinx, env: BuildEnvironment) -> None:
    domain = env.get_domain("py")
    for name in [*mm.__all__, *(f"testing.{name}" for name in mm.testing.__all__)]:
        if f"mmops.{name}" not in domain.objects:
            LOGGER.warning("mmops.%s is public, but docs/api.md does not list it", name)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("penalty-functions", PenaltyFunctions)
    app.connect("autodoc-process-docstring", escape_moduli, priority=400)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("missing-reference", resolve_short_name)
    app.connect("env-check-consistency", check_coverage)
    return {"parallel_read_safe": True}
