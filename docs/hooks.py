"""Put the repository's own files that the pages link to on the site, beside the pages."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
LINKED = ("queries.csv", "recipes/*.py", "recipes/*.jsonl", "notebooks/*.ipynb")


def on_files(files: Any, config: Any) -> Any:
    for path in (path for pattern in LINKED for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\(((?:\.\./)*)\.\./(queries|recipes|notebooks)", r"](\1\2", markdown)
