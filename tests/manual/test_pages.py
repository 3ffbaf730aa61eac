import re

import dask
import pytest
import typer

import daskrecon as dr
from daskrecon.cli import app
from tests.manual.faults import FAULTS
from tests.manual.walking import ROOT, WALKS, pictures_of

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    for page in PAGES
    if page not in WALKS
}


@pytest.mark.parametrize("page", [name for name in EXAMPLES if EXAMPLES[name]])
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    address = request.getfixturevalue("client").scheduler.address if page == "service.md" else None
    with dask.config.set({"scheduler-address": address}):
        for example in EXAMPLES[page]:
            exec(compile(example, page, "exec"), {})


def test_every_flag_and_public_name_in_the_docs_exists():
    text = "\n".join(page.read_text() for page in PAGES)
    commands = typer.main.get_command(app).commands.values()
    flags = {f for command in commands for p in command.params for f in p.opts + p.secondary_opts}
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]+", text)) - flags == {"--help"}
    assert set(re.findall(r"\bdr\.(\w+)", text)) <= set(dr.__all__)
    assert set(dr.__all__) <= set(re.findall(r"`(\w+)`", (ROOT / "docs/interface.md").read_text()))


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text())
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_each_picture_is_shown():
    shown = {name for page in PAGES for name in pictures_of(page)}
    assert shown == {each.name for each in ROOT.glob("docs/pictures/*")}


@pytest.mark.filterwarnings("ignore::daskrecon.DataWarning")
@pytest.mark.parametrize(
    "cause", re.findall(r"^## (\w+)", (ROOT / "docs/findings.md").read_text(), re.MULTILINE)
)
def test_each_pictured_fault_gives_its_finding(cause):
    assert [[each.cause for each in dr.check(scan)] for scan in FAULTS[cause]()] == [[cause], []]
