"""Extracts the code from the README and the pages of the manual."""

import re


def code_in(page):
    """All the Python blocks of a Markdown file, joined in order."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
