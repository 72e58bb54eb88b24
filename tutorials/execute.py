"""Run the notebooks, and fail if any cell does. With --save, keep the new outputs."""

import argparse
import sysconfig
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("notebooks", nargs="*", type=Path)
parser.add_argument("--save", action="store_true")
options = parser.parse_args()
for path in options.notebooks or sorted(FOLDER.glob("*.ipynb")):
    began, notebook = time.monotonic(), nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": FOLDER}}
    NotebookClient(notebook, record_timing=False, resources=resources).execute()
    if options.save:
        # A warning names its file, whose folder means nothing to a reader.
        text = nbformat.writes(notebook).replace(sysconfig.get_path("purelib"), "...")
        path.write_text(text + "\n", "utf-8")
    print(f"{path.name}: {time.monotonic() - began:.0f} s")
