"""Write the quickstart's code, output and causal graph into the README and the manual.

With `--check` it only compares them.
"""

import contextlib
import io
import re
import runpy
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
QUICKSTART, README = ROOT / "docs/examples/quickstart.py", ROOT / "README.md"
INDEX, GRAPH = ROOT / "docs/index.md", ROOT / "docs/images/answer.svg"
NUMBER = r"-?\d+\.\d+"
TOLERANCE = 0.02  # a tenth of the direct effect's standard error, for other versions of libraries

SVG = """\
<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 200" width="640" font-family="sans-serif"
 font-size="14" text-anchor="middle">
<title>Quitting smoking reaches diastolic pressure through weight change, and around it.</title>
<rect width="640" height="200" rx="6" fill="white"/>
<marker id="tip" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="6" markerHeight="6"
 orient="auto"><path d="M0 0L10 5L0 10z" fill="#555"/></marker>
<g fill="none" stroke-width="2" marker-end="url(#tip)">
<path d="M160 135H478" stroke="#0072B2"/>
<path d="M110 110L243 45" stroke="#D55E00"/><path d="M395 45L530 108" stroke="#D55E00"/>
</g>
<g fill="white" stroke="#222">
<rect x="10" y="110" width="150" height="50" rx="8"/>
<rect x="245" y="12" width="150" height="50" rx="8"/>
<rect x="480" y="110" width="150" height="50" rx="8"/>
</g>
<text x="85" y="131">Quitting smoking</text><text x="85" y="149" fill="#555">exposure</text>
<text x="320" y="33">Weight change</text><text x="320" y="51" fill="#555">mediator</text>
<text x="555" y="131">Diastolic pressure</text><text x="555" y="149" fill="#555">outcome</text>
<text x="320" y="90" fill="#B34E00">indirect {indirect}</text>
<text x="320" y="156" fill="#0072B2">direct {direct}</text>
<text x="320" y="188" fill="#555">Changes in mmHg if the odds of quitting were 4 times as high,
with 95% intervals</text>
</svg>
"""


def current():
    """The text that each file should have."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        effects = runpy.run_path(str(QUICKSTART))["model"].effects_
    form = "{estimate:+.2f} ({ci_lower:+.2f} to {ci_upper:+.2f})"
    labels = {name: form.format_map(row) for name, row in effects.iterrows()}
    readme, index = (
        with_block(page.read_text("utf-8"), "python", QUICKSTART.read_text())
        for page in (README, INDEX)
    )
    return {
        README: with_block(readme, "text", printed.getvalue()),
        INDEX: index,
        GRAPH: SVG.format_map(labels),
    }


def with_block(page, language, text):
    start = page.index(f"```{language}\n") + len(f"```{language}\n")
    return page[:start] + text + page[page.index("```", start) :]


def agree(first, second):
    words = [re.sub(rf"\+?{NUMBER}", "#", text).split() for text in (first, second)]
    numbers = zip(*(re.findall(NUMBER, text) for text in (first, second)), strict=False)
    return words[0] == words[1] and all(abs(float(a) - float(b)) <= TOLERANCE for a, b in numbers)


for path, text in current().items():
    if "--check" not in sys.argv:
        path.write_text(text, encoding="utf-8")
    elif not agree(text, path.read_text(encoding="utf-8")):
        sys.exit(f"{path.name} is not what the quickstart gives. Run python scripts/readme.py.")
