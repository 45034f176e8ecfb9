import ast
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "psstream/mrd": set(),
    "psstream/recon": set(),
    "psstream/pipeline": {"mrd"},
    "psstream/noncartesian": set(),
    "psstream/acquisition": {"noncartesian", "mrd"},
    "psstream/sequence": {"acquisition", "mrd"},
    "gadgets": {"acquisition", "sequence", "pipeline", "recon", "mrd"},
    "psstream/service": {"acquisition", "pipeline", "mrd"},
    "psstream/arrays": {"mrd"},
    "psstream/export": {"arrays", "mrd"},
    "psstream/lab": {"arrays", "sequence", "recon", "mrd"},
}


def our_imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in ((prefix + alias.name).split(".") for alias in node.names):
                if parts[0] == "psstream" and len(parts) > 1 and parts[1] != "__version__":
                    yield parts[1]


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_go_one_way(folder):
    imported = {name for path in (ROOT / folder).rglob("*.py") for name in our_imports(path)}
    assert imported <= MAY_IMPORT[folder] | {Path(folder).name}


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = (
        path.parent.relative_to(ROOT)
        for top in ("psstream", "gadgets")
        for path in (ROOT / top).rglob("*.py")
    )
    assert set(listed) == {
        ".".join(folder.parts).replace("gadgets", "psstream.gadgets") for folder in folders
    }


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text())
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
