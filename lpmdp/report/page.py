"""A result as one self-contained HTML page, or as a fragment for a notebook."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from lpmdp.base.outline import Json, Outline
from lpmdp.base.result import Result
from lpmdp.report.cells import cell_text, cut_note, numeric_columns

_PAGE_ROWS, _NOTEBOOK_ROWS = 200, 30
# Only a word longer than this may be broken to fit a narrow column.
_LONG_WORD = 14


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("lpmdp.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    helpers: Json = {"cell_text": cell_text, "cut_note": cut_note, "numeric_columns": numeric_columns}
    helpers["has_long_word"] = lambda cell: any(len(word) > _LONG_WORD for word in cell_text(cell).split())
    environment.globals.update(helpers)
    return environment


def page(result: Result) -> str:
    from lpmdp.report.plots import as_svg

    figures = [(chart.title, as_svg(chart, f"figure{at}")) for at, chart in enumerate(result._charts())]
    return _templates().get_template("page.html").render(outline=result._outline(), figures=figures, most=_PAGE_ROWS)


def fragment(outline: Outline) -> str:
    return _templates().get_template("fragment.html").render(outline=outline, most=_NOTEBOOK_ROWS)
