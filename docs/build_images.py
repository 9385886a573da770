"""Takes the manual's pictures of a report and of a result, with Chromium: python docs/build_images.py"""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import binshrink_spark as bs

IMAGES = Path(__file__).parent / "images"
COLUMNS = {
    "successes": "clicked",
    "unit": "ad_id",
    "covariates": ["campaign", "placement"],
    "cluster": "visitor",
}
AS_IN_A_NOTEBOOK = """<!doctype html><meta charset="utf-8">
<style>body { font-size: 14px } table { border-collapse: collapse } th, td { padding: .2em .6em }</style>"""


def screenshot(page: Path, name: str, width: int, height: int) -> None:
    flags = ["--headless", "--no-sandbox", "--hide-scrollbars", f"--window-size={width},{height}"]
    subprocess.run(
        ["chromium", *flags, f"--screenshot={IMAGES / name}", page.as_uri()], check=True, capture_output=True
    )


def main() -> None:
    with TemporaryDirectory() as folder:
        report, cell = Path(folder, "report.html"), Path(folder, "cell.html")
        result = bs.estimate(bs.datasets.events(2000), **COLUMNS, report=str(report))
        cell.write_text(AS_IN_A_NOTEBOOK + result._repr_html_(), encoding="utf-8")
        screenshot(report, "report.png", 900, 1175)
        screenshot(cell, "result.png", 880, 890)


if __name__ == "__main__":
    main()
