"""The parts of the site that are made when it is built: the gallery, a table, and formulas."""

import ast
import html
import inspect
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    """Add a page for each example, their index, and the changelog."""
    pages, cards = {"changelog.md": (ROOT / "CHANGELOG.md").read_text()}, []
    for script in sorted((ROOT / "examples").glob("[a-z]*.py")):
        name, source = script.stem, script.read_text()
        summary = ast.get_docstring(ast.parse(source)).split("\n\n")[0].replace("\n", " ")
        picture = f"![The figure of the example](../pictures/{name}.png)"
        code = f'```python title="examples/{script.name}"\n{source}```'
        pages[f"gallery/{name}.md"] = f"# {name.title()}\n\n{summary}\n\n{picture}\n\n{code}\n"
        cards.append(
            f"- [{picture}]({name}.md)\n\n    [**{name.title()}**]({name}.md). {summary}\n"
        )
    pages["gallery/index.md"] = (
        "# Gallery\n\nEach example prints its results beside the known answers. `make examples` "
        'runs them all.\n\n<div class="grid cards" markdown>\n\n' + "\n".join(cards) + "\n</div>\n"
    )
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown, **_):
    """List the samplers of `jaxmc.random`, whose signatures are those of the installed JAX."""
    if "<!-- samplers -->" not in markdown:
        return markdown
    from jaxmc import random

    rows = ["| Sampler | Draws |", "|---|---|"]
    for name in dir(random):
        if getattr(sampler := getattr(random, name), "__module__", "") == random.__name__:
            rows.append(f"| `{name}` | {inspect.getdoc(sampler).replace('|', '&#124;')} |")
    return markdown.replace("<!-- samplers -->", "\n".join(rows))


def on_page_content(content, **_):
    """Turn formulas into MathML, so that the site needs no script from elsewhere."""

    def mathml(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return FORMULA.sub(mathml, content)
