"""Show the example that ends a docstring as code."""

import griffe


class FencedDoctests(griffe.Extension):
    """Puts a fence around everything from the first prompt on."""

    def on_instance(self, *, obj, **_):
        """Called for each function, class and module."""
        if obj.docstring and ">>>" in obj.docstring.value:
            text, prompt, example = obj.docstring.value.partition(">>>")
            obj.docstring.value = f"{text}```pycon\n{prompt}{example}\n```"
