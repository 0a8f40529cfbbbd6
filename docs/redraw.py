"""Redraw the manual's pictures from the code that stands beside them: `make pictures`."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
# In this order and in one folder, because the recipes open the fit that the tutorial saves.
PAGES = [DOCS.parent / "README.md", DOCS / "tutorial.md", DOCS / "recipes-questions.md", DOCS / "recipes-models.md"]


def redraw(page: Path) -> None:
    """Run the page's examples, and replace each picture that it shows with the one that they saved under its name."""
    text = page.read_text("utf-8")
    namespace = {"__name__": "example"}
    for number, block in enumerate(re.findall(r"(?ms)^```python\n(.*?)^```", text), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    for link in re.findall(r"!\[[^]]*\]\(([^)]+\.png)\)", text):
        target = page.parent / link
        if f'savefig("{target.name}")' in text:
            with Image.open(target.name) as picture:  # A palette makes the file a third of the size.
                picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)
            print(f"Redrew {target}", file=sys.stderr)


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages:
            redraw(page)
