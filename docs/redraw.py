"""Run the tutorial's `plot` commands, and save their pictures here with a small palette."""

import re
import shlex
from pathlib import Path

from PIL import Image

from jaxopt_price import cli, enable_cache

DOCS = Path(__file__).parent

enable_cache()
tutorial = (DOCS / "tutorial.md").read_text("utf-8")
for command, name in re.findall(r"^jaxopt-price (plot .*) -o (\S+)$", tutorial, re.M):
    path = DOCS / name
    if code := cli.run([*shlex.split(command), "-o", str(path)]):
        raise SystemExit(code)
    Image.open(path).convert("RGB").quantize(64).save(path, optimize=True)
