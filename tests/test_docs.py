"""The manual's links lead somewhere, its commands parse, and its programs run."""

import re
import shlex
from pathlib import Path

import pytest

from binshrink_spark.cli import main
from binshrink_spark.cli.flags import parse_command_line
from binshrink_spark.runs.mlflow.store import Store
from tests.tutorial import follow

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path: path.read_text(encoding="utf-8") for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]}


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def anchors(path):
    headings = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    links = [
        (page, link) for page, text in PAGES.items() for link in re.findall(r"\]\((?!http)(\S+?)\)", text)
    ]
    assert len(links) > 20
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = (page.parent / name).resolve() if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {link}"


COMMANDS = sorted(
    line
    for text in PAGES.values()
    for block in blocks(text, "sh")
    for line in block.replace("\\\n", "").splitlines()
    if line.startswith("binshrink ") and "nightly.yaml" not in line  # which the tutorial itself writes
)


@pytest.mark.parametrize("line", COMMANDS)
def test_a_command_has_valid_options(line, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert parse_command_line(shlex.split(line, comments=True)[1:]).options


def test_the_readmes_program(spark):
    (program,) = blocks(PAGES[ROOT / "README.md"], "python")
    exec(program, names := {})
    ads, estimates = names["ads"], names["result"].estimates
    assert (estimates["estimate"] * ads["impressions"]).sum() == pytest.approx(ads["clicks"].sum())


def test_the_tutorial(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", Store.find(None).uri)
    follow(main)
