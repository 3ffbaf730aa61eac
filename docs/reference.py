"""A hook of mkdocs that fills reference.md with the pinned names and their members."""

import json
import re
from pathlib import Path

import daskrecon as dr

PINNED = (Path(__file__).parents[1] / "tests/interface.txt").read_text()


def _entry(value, members):
    name = value.__name__
    options = {"heading": name, "toc_label": name, "members": members}
    return f"::: {value.__module__}.{name}\n    options: {json.dumps(options)}\n"


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "reference.md":
        return markdown
    public = [getattr(dr, name) for name in sorted(dr.__all__, key=str.lower)]
    entries = [
        _entry(each, sorted({*re.findall(rf"^{each.__name__}\.(\w+)", PINNED, re.MULTILINE)}))
        for each in public
    ]
    # The docstrings refer to their base classes for the options that they share.
    bases = {
        base
        for each in public
        for base in getattr(each, "__mro__", ())
        if base.__module__.startswith("daskrecon") and "Parameters\n" in (base.__doc__ or "")
    }
    shared = sorted(bases.difference(public), key=lambda each: each.__name__)
    note = "# Shared options\n\nThese classes are internal. Those above take their parameters.\n"
    return "\n".join([markdown, *entries, note, *(_entry(each, []) for each in shared)])
