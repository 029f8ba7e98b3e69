"""Turn finished numbers into text, HTML, Markdown, LaTeX and plots.

Nothing here estimates or audits. Read `document.py` first: a report is a `Document` made of
sections. `summary.py` is a short example of one, and `plots.py` holds the shared drawing code.
"""
