"""Every example in the README and the manual runs; those on one page share their variables."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from oracles import exported

import torchssim as ts
from torchssim._base.engine import Engine

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.host_only
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples_run(page, float32):
    variables = {}
    for example in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(example, str(page), "exec"), variables)
    assert "ts" in variables


def test_links_lead_somewhere():
    for page in [*PAGES, *ROOT.glob("docs/tutorials/*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page.name}: {anchor}"


def test_the_readme_repeats_the_benchmarks_figures_with_the_same_digits():
    def figures(text):
        return set(re.findall(r"\d[\d.]*(?:×| dB| GB| s\b)", text))

    headlines = (ROOT / "README.md").read_text("utf-8").partition("## Figures")[2].partition("\n## ")[0]
    measured = (ROOT / "docs" / "benchmarks.md").read_text("utf-8").replace("**", "")
    assert figures(headlines)
    assert figures(headlines) - figures(measured) == set()


def test_every_class_in_the_survey_table_exists_and_every_engine_is_in_the_manual():
    for package, name in re.findall(r"`(\w+)\.(\w+)", (ROOT / "docs" / "survey.md").read_text("utf-8")):
        assert hasattr(getattr(ts, package), name), f"{package}.{name}"
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    families = ts.samplers, ts.layers, ts.estimation, ts.filters, ts.optim
    engines = [
        kind for f in families for base in (Engine, torch.optim.Optimizer) for kind in exported(f, base)
    ]
    assert [kind for kind in engines if not re.search(rf"\b{kind.__name__}\b", manual)] == []


@pytest.mark.slow
def test_the_api_reference_builds(tmp_path):
    command = [sys.executable, ROOT / "scripts" / "api.py", tmp_path]
    assert (
        "does not resolve" not in subprocess.run(command, check=True, capture_output=True, text=True).stderr
    )
    assert "bears ill-conditioned matrices" in (tmp_path / "torchssim" / "layers.html").read_text("utf-8")


@pytest.mark.slow
def test_the_site_sets_formulas_itself_and_names_whatever_is_broken(tmp_path):
    """scripts/site.sh builds the real site, and fails on any warning. This is a small one with faults."""
    (tmp_path / "docs").mkdir()
    (tmp_path / "README.md").write_text(
        r"# Start" "\n\n" r"[a](no_page.md) [b](README.md#no-heading) ![c](no.png) $\frac{1}{x}$ $\nocommand$"
    )
    (tmp_path / "docs" / "page.rst").write_text("Page\n====\n\n:class:`NoClass`\n")
    command = ["sphinx", "--quiet", "--conf-dir", ROOT / "docs" / "site", tmp_path, tmp_path / "site"]
    warnings = subprocess.run(
        [sys.executable, "-m", *command], check=True, capture_output=True, text=True
    ).stderr
    for fault in ("no_page", "no-heading", "no.png", "nocommand", "NoClass", "torchssim.Model is public"):
        assert fault in warnings
    page = (tmp_path / "site" / "README.html").read_text("utf-8")
    assert "<mfrac>" in page
    assert not re.search(r'<(script|link)[^>]*="https?:', page)
