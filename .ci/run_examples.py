"""Run every example: the scripts, the notebooks, and each page's Python blocks in order."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOK = "import nbclient, nbformat; nbclient.execute(nbformat.read({!r}, 4), cwd='.')"


def source(path):
    if path.suffix == ".ipynb":
        return NOTEBOOK.format(str(path))
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".py":
        return text
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


def run(path):
    with TemporaryDirectory() as folder:
        Path(folder, "example.py").write_text(source(path), encoding="utf-8")
        done = subprocess.run(
            [sys.executable, "example.py"], cwd=folder, capture_output=True, text=True, check=False
        )
    print("FAILED" if done.returncode else "ok", path.relative_to(ROOT), flush=True)
    if done.returncode:
        print(done.stderr)
    return done.returncode


os.environ["MPLBACKEND"] = "Agg"
paths = [ROOT / "README.md", *(ROOT / "docs").glob("*.md"), *(ROOT / "docs/examples").glob("*.*")]
with ThreadPoolExecutor(2) as pool:
    sys.exit(any(list(pool.map(run, [path for path in sorted(paths) if source(path)]))))
