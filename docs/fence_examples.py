"""Show the docstrings' examples as code in the API reference, where Markdown would read >>> as a quote.

markdown-pycon is made for this, but fails with the current pymdown-extensions.
"""

import re
from typing import Any

import griffe

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)  # as in doctest, a blank line ends it


class FenceExamples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
