"""Let printed plans and messages wrap to the reader's screen, in place of the terminal's fixed width."""

import html
import re

from docutils import nodes
from sphinx.application import Sphinx

PLAN_ROW = re.compile(
    r"(Runs|Promises|Watch for|Minimise|Over|Scheme|Block \d+|Start|Stop|Schedule|Guarantee|Warning"
    r"|  curvature|  rejected|  given|  note) +"
)
HEADING_WIDTH = 12
# A wrapped row of a plan goes on two columns to the right of where its text began.
CONTINUATION = re.compile(r"(\w-)?\n {14}(?=\S)")


def line_html(line: str) -> str:
    row = PLAN_ROW.match(line)
    if row and row.end() == HEADING_WIDTH:
        heading, text = html.escape(line[:HEADING_WIDTH]), html.escape(line[HEADING_WIDTH:])
        return f'<span class="plan-row"><b>{heading}</b>{text}</span>'
    # Runs of spaces line up the columns of a table, which wrapping would scramble.
    return f'<span class="{"columns" if "  " in line.strip() else "prose"}">{html.escape(line) or " "}</span>'


def rewrap(app: Sphinx, doctree: nodes.document) -> None:
    for block in list(doctree.findall(nodes.literal_block)):
        text = block.astext()
        is_plan = text.startswith("Minimise    ") or "\nMinimise    " in text
        if is_plan or "sphx-glr-script-out" in block["classes"]:
            joined = CONTINUATION.sub(lambda match: match[1] or " ", text) if is_plan else text
            lines = "".join(map(line_html, joined.splitlines()))
            block.replace_self(nodes.raw("", f'<pre class="printed">{lines}</pre>', format="html"))


def setup(app: Sphinx) -> dict[str, bool]:
    # This runs once the gallery's classes have been attached to their blocks.
    app.connect("doctree-read", rewrap)
    return {"parallel_read_safe": True}
