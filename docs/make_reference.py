"""Write docs/reference.md from the docstrings. Run it with `make docs`."""

import inspect
import re
from pathlib import Path

import jax

import jaxmc

REFERENCE = Path(__file__).with_name("reference.md")
HEADER = """# Reference

`make docs` builds this page from the docstrings. Its examples assume:

```python
import jax
import jax.numpy as jnp
import jaxmc

key = jax.random.key(0)
```
"""


def call_form(name, value):
    """`name(arguments)`, without annotations or `self`."""
    parameters = inspect.signature(value).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def markdown(value):
    """A docstring, with its sections as lists and its example fenced."""
    text, prompt, example = inspect.getdoc(value).partition(">>>")
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Attributes):$", r"\1:\n", text, flags=re.MULTILINE)
    return text.strip() + (f"\n\n```pycon\n{prompt}{example}\n```" if prompt else "")


def members(cls):
    """The public methods and properties that a class defines."""
    for name, value in vars(cls).items():
        if name.startswith("_"):
            continue
        if inspect.isfunction(value):
            yield f"#### `{cls.__name__}.{call_form(name, value)}`\n\n{markdown(value)}"
        elif hasattr(value, "__get__"):
            yield f"#### `{cls.__name__}.{name}`\n\n{markdown(value)}"


def entry(name, value):
    """The sections for one public name."""
    is_law = inspect.isclass(value) and issubclass(value, jaxmc.Distribution)
    is_family = is_law and value is not jaxmc.Distribution
    if is_family or not inspect.isclass(value):
        form = call_form(name, value.__init__ if is_family else value)
        return [f"### `{form}`\n\n{markdown(value)}"]
    return [f"### `{name}`\n\n{markdown(value)}", *members(value)]


def build():
    """The whole page."""
    groups = {"Functions": [], "Distributions": [], "Results and errors": []}
    for name in jaxmc.__all__:
        value = getattr(jaxmc, name)
        if inspect.isclass(value):
            is_law = issubclass(value, jaxmc.Distribution)
            groups["Distributions" if is_law else "Results and errors"] += entry(name, value)
        elif not inspect.ismodule(value):
            groups["Functions"] += entry(name, value)
    own = [n for n in dir(jaxmc.random) if getattr(jaxmc.random, n) is not getattr(jax.random, n)]
    groups["`jaxmc.random`"] = [
        markdown(jaxmc.random),
        "These are jaxmc's. Every other name passes through to `jax.random`.",
        "\n".join(f"- `{name}`: {inspect.getdoc(getattr(jaxmc.random, name))}" for name in own),
    ]
    groups["`jaxmc.plot`"] = [markdown(jaxmc.plot)]
    for name in jaxmc.plot.__all__:
        groups["`jaxmc.plot`"] += entry(f"plot.{name}", getattr(jaxmc.plot, name))
    sections = ("\n\n".join([f"## {title}", *parts]) for title, parts in groups.items())
    return "\n".join([HEADER, "\n\n".join(sections), ""])


if __name__ == "__main__":
    REFERENCE.write_text(build())
