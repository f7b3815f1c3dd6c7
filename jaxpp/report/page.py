"""Building one self-contained HTML page. Whatever is not marked as `Html` is escaped."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from typing import Any

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2733; background: white; margin: 0 auto;
       max-width: 60rem; padding: 1.5rem; overflow-wrap: anywhere }
h1 { margin-bottom: .2rem } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dde5 }
pre { background: #f4f6f8; padding: .8rem; white-space: pre-wrap; border-radius: 6px }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto; overflow-wrap: normal; margin: .8rem 0 }
th, td { text-align: left; padding: .3rem .9rem .3rem 0; border-bottom: 1px solid #e6ebf0;
         vertical-align: top }
img { max-width: 100% } figure { margin: 1rem 0 }
figcaption, .note { color: #55626f; font-size: .9rem }
.verdict { border-left: 6px solid #999; background: #f4f6f8; padding: .1rem 1rem }
.verdict strong { font-size: 1.4rem }
.permanent { border-color: #009E73 } .not-permanent { border-color: #D55E00 }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Markup that we made ourselves."""


def _joined(parts: Iterable[Any]) -> Html:
    return Html(
        "".join(part if isinstance(part, Html) else html.escape(str(part)) for part in parts)
    )


def tag(name: str, *content: Any, **attributes: str) -> Html:
    settings = "".join(
        f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items()
    )
    return Html(
        f"<{name}{settings}>{_joined(content)}</{name}>\n" if name != "img" else f"<img{settings}>"
    )


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], most: int = 200) -> Html:
    cells = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    more = [note(f"{len(cells) - most} more rows are not shown.")] * (len(cells) > most)
    return _joined(
        [tag("table", tag("tr", *(tag("th", name) for name in header)), *cells[:most]), *more]
    )


def picture(figure: Any, caption: str) -> Html:
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    width = f"{figure.get_figwidth() * 88:.0f}"
    plt.close(figure)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return tag(
        "figure", tag("img", src=source, alt=caption, width=width), tag("figcaption", caption)
    )


def document(title: str, *body: Any) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title)}<style>{_STYLE}</style></head>{tag('body', *body)}</html>\n"
    )


def frame(page: str) -> str:
    """For a notebook, which the page's style then does not reach."""
    style = "width: 100%; height: 40rem; border: 0; resize: vertical"
    return f'<iframe sandbox style="{style}" srcdoc="{html.escape(page)}"></iframe>'
