"""Run the notebooks, or those that are named, and save them with their outputs."""

import sys
from pathlib import Path

import nbclient
import nbformat

for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, record_timing=False)
    nbformat.write(notebook, path)
