"""An MkDocs hook that runs each page's Python blocks as a notebook, and shows what they give."""

import html
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import joblib
import nbformat
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

from sklearn_medshift._runtime.cache import software

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.DOTALL | re.MULTILINE)
SETUP = "%config InlineBackend.figure_format = 'retina'"
notebooks = {}


def execute(text, software):
    """`software` makes a change to the package a miss in the cache."""
    parts, new = BLOCK.split(text), nbformat.v4
    cells = [
        (new.new_code_cell if j % 2 else new.new_markdown_cell)(part.strip())
        for j, part in enumerate(parts)
    ]
    notebook = new.new_notebook(cells=[new.new_code_cell(SETUP), *cells])
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook, kernel_name="python3", extra_arguments=["--log-level=ERROR"]
        )
        client.execute(cwd=folder, env=environment)
    notebook.cells = [cell for cell in notebook.cells[1:] if cell.source]
    for output in (each for cell in notebook.cells for each in cell.get("outputs", ())):
        if "Warning: " in output.get("text", "") and output.name == "stderr":
            raise CellExecutionError(output.text, "Warning", "")
    return notebook


def on_files(files, config):
    pages = [each for each in files.documentation_pages() if BLOCK.search(each.content_string)]
    cached = joblib.Memory(ROOT / ".manual_cache", verbose=0).cache(execute)

    def run(page):
        try:
            notebooks[page.src_uri] = cached(page.content_string, software())
        except CellExecutionError as error:
            raise PluginError(f"An example in {page.src_uri} failed:\n{error}") from error

    with ThreadPoolExecutor(joblib.cpu_count()) as pool:
        list(pool.map(run, pages))
    for path in [page.src_uri for page in pages if page.src_uri.startswith("cases/")]:
        content = nbformat.writes(notebooks[path])
        files.append(File.generated(config, path.replace(".md", ".ipynb"), content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Outputs go in after the conversion, which would take their text for Markdown."""
    if (path := page.file.src_uri).startswith("cases/"):
        markdown += (
            f"\n[Download this page as a notebook]({Path(path).stem}.ipynb), with its outputs.\n"
        )
    return BLOCK.sub(lambda match: f"{match[0]}\n<!-- output -->\n", markdown)


def on_page_content(content, page, **_):
    if (notebook := notebooks.get(page.file.src_uri)) is None:
        return content
    cells = (cell for cell in notebook.cells if cell.cell_type == "code")
    return re.sub("<!-- output -->", lambda _: "".join(map(shown, next(cells).outputs)), content)


def shown(output):
    data = output.get("data", {"text/plain": output.get("text")})
    if output.get("name") == "stderr":  # progress bars, and the logs of libraries
        return ""
    if "image/png" in data:
        width = output.metadata["image/png"]["width"]
        source = f"data:image/png;base64,{data['image/png']}"
        body = f'<img src="{source}" width="{width}" alt="The plot that the code above draws">'
    else:
        body = data.get("text/html") or f"<pre>{html.escape(data['text/plain'])}</pre>"
        # A report's headings are not the page's.
        body = re.sub("<(/?)h[34]>", r"<\1h6>", body).replace("<table>", '<table class="report">')
    return f'<div class="output">{body}</div>'
