"""Every example in the manual runs: python blocks, `tsml` and `torchrun` lines in sh blocks, and titled files."""

import re
import shlex
import sys
from contextlib import contextmanager
from pathlib import Path

import launching
import pytest

import tsml
from tsml.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.M | re.S)
# Long commands run at a small size. A chain that short need not converge, which is the status 3.
SHORTER = {"study": "replications=1 workers=1 design.units=120", "sample": "draws=40 warmup=20 chains=1 plot=false"}
SCHEDULER = "tcp://127.0.0.1:8786"


@contextmanager
def scheduler(wanted):
    """The address of a cluster in this process, which stands in for the manual's."""
    if not wanted:
        yield SCHEDULER
        return
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        yield cluster.scheduler_address


def run_line(line):
    words = shlex.split(line, comments=True)
    if words[:1] == ["torchrun"]:
        printed = launching.torchrun(Path.cwd(), *("launching" if word == "tsml" else word for word in words[1:]))
        assert printed.count("Log-likelihood") == 1  # the first process speaks for all
    elif words[:1] == ["tsml"]:
        keys = {word.partition("=")[0] for word in words} & {"design.units"}
        shorter = [word for word in SHORTER.get(words[1], "").split() if word.partition("=")[0] not in keys]
        with scheduler(SCHEDULER in line) as address:
            status = main([word.replace(SCHEDULER, address) for word in words[1:]] + shorter)
        assert status in ((0, 3) if words[1] == "sample" else (0,)), line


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
                run_line(line)


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "experiments").rglob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", page.read_text())):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_page_lists_exactly_the_exports():
    listed = re.findall(r"`tsml\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert set(listed) == {*tsml.__all__, "testing"}
    assert all(callable(getattr(tsml, name)) for name in tsml.__all__)
