import re
from pathlib import Path

import dask
import pytest
import typer

import daskrecon as dr
from daskrecon.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES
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
