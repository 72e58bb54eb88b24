"""Store a release's documented examples, for later releases to run.

    python tests/released/store_examples.py tests/released/VERSION [SOURCE]

SOURCE is the root of the released tree, and by default this one. Each page's Python
blocks become one text file, which no formatter touches. They are never rewritten.
"""

import argparse
import re
from pathlib import Path

SEPARATOR = "# %%\n"
_BLOCK = re.compile(r"(?<!<!-- not run -->\n)```python\n(.*?)```", re.DOTALL)


def store_examples(source, release):
    """Write the blocks of each page in `source` to the `release` folder's examples."""
    pages = [source / "README.md", *sorted(source.glob("docs/*.md"))]
    blocks = {page.stem: _BLOCK.findall(page.read_text("utf-8")) for page in pages}
    folder = release / "examples"
    if folder.exists():
        raise FileExistsError(f"{folder} is stored already. Name a new version.")
    folder.mkdir(parents=True)
    for name, found in blocks.items():
        if found:
            text = "".join(SEPARATOR + block for block in found)
            (folder / f"{name}.txt").write_text(text, "utf-8", newline="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("release", type=Path)
    parser.add_argument(
        "source", type=Path, nargs="?", default=Path(__file__).parents[2]
    )
    store_examples(**vars(parser.parse_args()))
