"""Results as paragraphs and titled tables, for a terminal and for a notebook."""

import textwrap
from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd

_WIDTH = 100
_MOST_ROWS = 60
_NUMBER = "{:.4g}".format


def as_text(paragraphs: Iterable[str], tables: Mapping[str, pd.DataFrame]) -> str:
    shown = [f"{title}\n{table.to_string(max_rows=_MOST_ROWS)}" for title, table in tables.items()]
    lines = (textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in paragraphs)
    return "\n\n".join([*shown, "\n".join(lines)])


def as_html(paragraphs: Iterable[str], tables: Mapping[str, pd.DataFrame]) -> str:
    """HTML whose classes stop a notebook from taking a name's dollar signs for mathematics."""
    style = {"max_rows": _MOST_ROWS, "border": 0, "float_format": _NUMBER}
    shown = [f"<h4>{escape(title)}</h4>{table.to_html(**style)}" for title, table in tables.items()]
    shown += (f"<p>{escape(text)}</p>" for text in paragraphs)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(shown)}</div>'
