"""The docs run, and cover every public name."""

import doctest
import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxmc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = (ROOT / "docs" / "reference.md").read_text()


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_the_reference_is_current_and_complete():
    assert runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["build"]() == REFERENCE, (
        "Run make docs."
    )
    for name in jaxmc.__all__:
        assert getattr(jaxmc, name).__doc__
        assert re.search(rf"^#+ `(jaxmc\.)?{name}\b", REFERENCE, re.MULTILINE), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p.read_text(), "python")], ids=lambda page: page.name
)
def test_code_blocks_run(page):
    namespace = {}
    for block in blocks(page.read_text(), "python"):
        exec(block, namespace)
    assert "jaxmc" in namespace


@pytest.mark.slow
def test_docstring_examples():
    names = {"jax": jax, "jnp": jnp, "jaxmc": jaxmc, "key": jax.random.key(0), "__name__": "docs"}
    examples = doctest.DocTestParser().get_doctest(
        "\n".join(blocks(REFERENCE, "pycon")), names, "reference", None, 0
    )
    result = doctest.DocTestRunner().run(examples)
    assert result.attempted > 40
    assert not result.failed
