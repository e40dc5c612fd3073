"""A result as one self-contained HTML page, or as a fragment for a notebook."""

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined

from lpmdp.base.outline import Chart, Json, Outline, Slider
from lpmdp.base.words import shown_digits, significant_digits
from lpmdp.report.headers import explain_columns
from lpmdp.report.layout import choose_layout, has_long_word, split_columns
from lpmdp.report.text import ShownTable, cell_text, printable

# A table on a page shows this many rows, which print on a few sheets.
_PAGE_ROWS = 200
# A table that can be sorted and filtered shows more rows, as many as a browser still sorts quickly.
_SORTABLE_ROWS = 5000
# A table in a notebook must not push the next cell far down.
_NOTEBOOK_ROWS = 30


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("lpmdp.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    helpers: Json = {
        "cell_text": cell_text,
        "shown": ShownTable.of,
        "has_long_word": has_long_word,
        "explain_columns": explain_columns,
        "split_columns": split_columns,
        "choose_layout": choose_layout,
    }
    environment.globals.update(helpers)
    return environment


def render_page(outline: Outline, charts: Sequence[Chart], slider: Slider | None) -> str:
    """Return a whole HTML page, with its figures, styles and script inline."""
    from lpmdp.report.plots import inline_svg, multiply_out

    figures = [(chart, inline_svg(multiply_out(chart), f"figure{index}")) for index, chart in enumerate(charts)]
    script = ""
    if slider is not None or any(section.sortable and section.table for section in outline.sections):
        script = files("lpmdp.report").joinpath("templates/page.js").read_text(encoding="utf-8")
    # The script holds no user data. The page's content security policy lets only the script with this digest run.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    parts = {"outline": outline, "figures": figures, "slider": slider, "script": script, "digest": digest}
    with significant_digits(max(shown_digits(), outline.least_digits)):
        html = _templates().get_template("page.html").render(parts, most=_PAGE_ROWS, most_sortable=_SORTABLE_ROWS)
    return printable(html)


def render_fragment(outline: Outline) -> str:
    """Return the summary as HTML for a notebook, without figures or a script."""
    with significant_digits(max(shown_digits(), outline.least_digits)):
        return printable(_templates().get_template("fragment.html").render(outline=outline, most=_NOTEBOOK_ROWS))
