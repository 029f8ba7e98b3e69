"""Print pip constraints that pin each requirement to the lowest version pyproject.toml allows."""

import re
from pathlib import Path

text = Path("pyproject.toml").read_text(encoding="utf-8")
requirements = text[text.index("dependencies = [") : text.index("dev = [")]
for name, version in re.findall(r'"([\w-]+)(?:\[\w+\])?>=([\d.]+)', requirements):
    print(f"{name}=={version}")
