"""Runs the tutorials, and writes what they print and draw into the manual.

python -m scripts.run_tutorials [PAGE ...]
"""

import contextlib
import io
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
from playwright.sync_api import sync_playwright

from tests.cli.test_browser import CHROMIUM
from tests.test_docs import BLOCK, ROOT, examples_in, run_example

IMAGES = ROOT / "docs" / "images" / "tutorials"


def with_outputs(page: Path) -> str:
    """The page, in which each `text` block holds what the example before it prints."""
    text = page.read_text("utf-8")
    if page.with_suffix("").is_dir():
        shutil.copytree(page.with_suffix(""), ".", dirs_exist_ok=True)
    namespace = {"__name__": "__main__"}
    parts = []
    end = 0
    printed = io.StringIO()
    for block in BLOCK.finditer(text):
        if block[2] == "text":
            parts += [text[end : block.start(3)], printed.getvalue().strip("\n") + "\n"]
            end = block.end(3)
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            for example in examples_in(block):
                run_example(example, page, namespace)
    return "".join(parts) + text[end:]


def photograph(report: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_page(viewport={"width": 900, "height": 1000})
        page.goto(report.as_uri())
        page.screenshot(path=report.with_suffix(".png"))


if __name__ == "__main__":
    matplotlib.use("agg")
    IMAGES.mkdir(exist_ok=True)
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(ROOT.glob("docs/tutorials/*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(with_outputs(page), "utf-8")
            for report in Path(folder).glob("*.html"):
                photograph(report)
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, IMAGES)
