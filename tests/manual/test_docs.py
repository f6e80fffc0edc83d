"""The manual's code runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
import torch
import yaml
from markdown import markdown

import torch_regnewton
from torch_regnewton import batched, inference, linear_model

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*filter(snippets, PAGES)], ids=lambda page: str(page.relative_to(ROOT))
)
def test_snippets_run(page, tmp_path, monkeypatch, request):
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))  # DeepXDE changes it
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", sorted(ROOT.glob("*.md")), ids=lambda page: page.name)
def test_links_resolve(page):
    """Those of the manual's own pages are checked when it is built."""
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    packages = torch_regnewton, linear_model, batched, inference
    public = [f"{package.__name__}.{name}" for package in packages for name in package.__all__]
    public.append("torch_regnewton.monitor.report.IterationReport")  # users only receive these
    assert sorted(re.findall(r"^::: (.*)", pages, re.M)) == sorted(public)


def test_the_navigation_has_every_page():
    listed = re.findall(r"[\w/]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    assert sorted(ROOT / "docs" / name for name in listed) == sorted(ROOT.glob("docs/**/*.md"))


def test_formulas_become_mathml(monkeypatch):
    """A site that has lost them still builds."""
    monkeypatch.syspath_prepend(ROOT / "docs/extensions")
    config = yaml.safe_load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    entries = [e if isinstance(e, dict) else {e: {}} for e in config["markdown_extensions"]]
    options = {name: each for entry in entries for name, each in entry.items()}
    page = markdown("$g^2$\n\n$$\nH < 1\n$$", extensions=[*options], extension_configs=options)
    assert page.count("<math") == 2 and "arithmatex" not in page


def test_the_citation_names_this_version():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {torch_regnewton.__version__}\n" in citation


def test_troubleshooting_quotes_real_messages():
    source = "".join(
        path.read_text(encoding="utf-8") for path in ROOT.glob("torch_regnewton/**/*.py")
    )
    source = re.sub(r"""["']\s*\n\s*f?["']""", "", source).replace("{MAX_DENSE_SIZE}", "4096")
    page = (
        (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8").partition("## Symptoms")[0]
    )
    quoted = re.findall(r"^\| `([^`]+)` \|", page, re.M)
    assert quoted
    assert [message for message in quoted if message not in source] == []
