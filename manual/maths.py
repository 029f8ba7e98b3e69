"""An MkDocs hook that typesets LaTeX as MathML, which needs no script and no network."""

import html
import re

from latex2mathml.converter import convert

MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, **_):
    def typeset(match):
        maths = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
        return f'<{match[1]} class="maths">{maths}</{match[1]}>'

    return MATHS.sub(typeset, content)
