"""One HTML page that needs no other file. Every text in it is escaped."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 66rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere }
img { display: block; max-width: 100%; margin: 2rem 0 }
div, pre { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.8rem; border-bottom: 1px solid #ccc; text-align: left }
pre { background: #f4f4f4; padding: 1rem; white-space: pre-wrap }
</style>"""


def page(
    title: str,
    notes: Sequence[str],
    table: Sequence[Sequence[Any]],
    images: Mapping[str, bytes],
    listings: Mapping[str, str],
) -> bytes:
    """`table` starts with its header. `images` are PNG or GIF, by their file names."""
    lines = [_HEAD, _tag("title", title), _tag("h1", title), *(_tag("p", n) for n in notes)]
    lines.append("<div><table>")
    for number, row in enumerate(table):
        lines.append(f"<tr>{''.join(_tag('td' if number else 'th', cell) for cell in row)}</tr>")
    lines.append("</table></div>")
    for name, data in images.items():
        words, _, kind = escape(name.replace("_", " ")).rpartition(".")
        source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
        lines.append(f'<img alt="{words}" src="{source}">')
    for name, text in listings.items():
        lines.append(f"<details>{_tag('summary', name)}{_tag('pre', text)}</details>")
    return "\n".join([*lines, "</html>\n"]).encode(errors="replace")


def _tag(name: str, content: Any) -> str:
    text = "" if content is None else f"{content:.4g}" if isinstance(content, float) else content
    return f"<{name}>{escape(str(text))}</{name}>"
