"""The docs run, and cover every public name."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxmc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = "".join(page.read_text() for page in PAGES if page.parent.name == "reference")


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_the_reference_and_the_gallery_are_complete():
    for name in jaxmc.__all__:
        assert getattr(jaxmc, name).__doc__
        assert f"::: jaxmc.{name}\n" in REFERENCE, name
    examples = {script.stem for script in (ROOT / "examples").glob("[a-z]*.py")}
    assert {picture.stem for picture in (ROOT / "docs" / "pictures").iterdir()} == examples


def test_the_links_of_the_readme_lead_somewhere():
    for target in re.findall(r"\]\(([^)#]+)", PAGES[0].read_text()):  # The site checks its own.
        assert (ROOT / target).exists(), target


@pytest.mark.ci
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p.read_text(), "python")], ids=lambda page: page.name
)
def test_code_blocks_run(page):
    namespace = {}
    for block in blocks(page.read_text(), "python"):
        exec(block, namespace)
    assert "jaxmc" in namespace


@pytest.mark.ci
def test_docstring_examples():
    names = {"jax": jax, "jnp": jnp, "jaxmc": jaxmc, "key": jax.random.key(0), "__name__": "docs"}
    text = "\n\n".join(inspect.getdoc(getattr(jaxmc, name)) for name in jaxmc.__all__)
    examples = doctest.DocTestParser().get_doctest(text, names, "reference", None, 0)
    result = doctest.DocTestRunner().run(examples)
    assert result.attempted > 40
    assert not result.failed
