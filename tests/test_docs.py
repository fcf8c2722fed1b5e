"""Every example in the manual runs: python blocks, `tsml` lines in sh blocks, and files named by title="..."."""

import re
import shlex
import sys
from pathlib import Path

import pytest

import tsml
from tsml.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.M | re.S)
LONG = ("study", "sample")  # these commands are only composed here; their own tests run them at a small size


@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.search("```(python|sh)", page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    namespace = {"__name__": "example"}
    for language, title, code in BLOCK.findall(page.read_text()):
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                words = shlex.split(line, comments=True)
                if words[:1] == ["tsml"]:
                    assert main(words[1:] + ["--cfg"] * (words[1] in LONG)) == 0, line


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "experiments").rglob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", page.read_text())):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_page_lists_exactly_the_exports():
    listed = re.findall(r"`tsml\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert set(listed) == {*tsml.__all__, "testing"}
    assert all(callable(getattr(tsml, name)) for name in tsml.__all__)
