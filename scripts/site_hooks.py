"""For MkDocs: the README as the first page, the API, the source files that pages link to, and formulas as MathML."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import lpmdp

ROOT = Path(__file__).parents[1]
_OUTSIDE = re.compile(r"\]\((?:\.\./)+((?:lpmdp|benchmarks|tests|models|data)/[^)#]+)\)")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked = {path for page in files.documentation_pages() for path in _OUTSIDE.findall(page.content_string)}
    for path in sorted(linked):
        files.append(File.generated(config, f"source/{path}.txt", abs_src_path=str(ROOT / path)))
    for name, source in (("index.md", "README.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    public = [getattr(lpmdp, name) for name in sorted(lpmdp.__all__) if not name.startswith("_")]
    reference = "".join(f"\n::: {each.__module__}.{each.__qualname__}\n" for each in public)
    files.append(File.generated(config, "api.md", content=f"# API\n{reference}"))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    return _OUTSIDE.sub(rf"]({'../' * page.file.src_uri.count('/')}source/\1.txt)", markdown)


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""
    return _FORMULA.sub(
        lambda match: convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline"), content
    )
