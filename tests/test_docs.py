"""Runs the examples in the README and the manual, and holds the architecture page to the real imports."""

import ast
import doctest
import graphlib
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock

import cvar_anchor_scale as cas
from cvar_anchor_scale import plots, sklearn
from cvar_anchor_scale.cli.main import execute
from tests.support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (file|not run): (.*?) -->\n)?```(sh|python|toml)\n((?s:.*?))```")


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo's folder, made once for all of pytest's workers."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cvar-anchor-demo"
    with FileLock(f"{folder}.lock"):
        assert (folder / "report.html").exists() or execute(["demo", "-o", str(folder)]) == 0
    return folder


def test_the_demo_shows_what_the_method_is_for(demo):
    test, grid = (
        cas.Statistics.load(demo / "test.parquet"),
        cas.ModelGrid.load(demo / "models.json"),
    )
    plain, chosen = (
        grid.get(gamma=1, alpha=1).evaluate(test),
        cas.Model.load(demo / "chosen.json").evaluate(test),
    )
    assert chosen.tail_risk < 0.8 * plain.tail_risk
    assert (demo / "report.html").exists()


def run_shell(text, cli):
    """Plain commands of ours run in this process, which saves their start-up. The download is left out."""
    for line in re.sub(r"(?s)for month .*?done\n", "", text).replace("\\\n", " ").splitlines():
        if line.startswith("cvar-anchor ") and " > " not in line:
            outcome = cli(*shlex.split(line, comments=True)[1:])
            assert outcome.code == 0, f"{line}\n{outcome.err}"
        else:
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            subprocess.run(
                line, shell=True, check=True, env=os.environ | {"PATH": path}, timeout=120
            )


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name == "README.md" else pytest.mark.slow)
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_examples(page, demo, cli, tmp_path):
    shutil.copytree(
        demo, tmp_path / demo.name if page.name == "README.md" else tmp_path, dirs_exist_ok=True
    )
    for path in demo.glob("*/synthetic_*.parquet"):  # stand in for the README's downloads
        os.symlink(path, path.name.replace("synthetic", "yellow"))
    names = {}
    for mark, detail, language, text in BLOCK.findall(page.read_text()):
        if mark == "file":
            Path(detail).write_text(text)
        elif language == "python":
            code = compile(text, page.name, "exec")
            if not mark:
                exec(code, names)
        elif not mark:
            assert language == "sh", "a TOML example must be named and used"
            run_shell(text, cli)


def public_callables():
    """Each public function, class and method once, by its name where it is defined."""
    found = [getattr(module, name) for module in (cas, plots, sklearn) for name in module.__all__]
    for kind in [own for own in found if inspect.isclass(own)]:
        members = (getattr(kind, name) for name in dir(kind) if not name.startswith(("_", "set_")))
        found += [own for own in members if inspect.isroutine(own)]
    ours = (
        own for own in found if str(getattr(own, "__module__", "")).startswith("cvar_anchor_scale")
    )
    return {own.__qualname__: own for own in ours}


def test_docstrings_give_arguments_returns_and_an_example():
    for name, own in public_callables().items():
        if inspect.isclass(own) and issubclass(own, cas.Error) and own is not cas.Error:
            continue  # they differ only in their exit codes
        text = inspect.getdoc(own)
        assert ">>> " in text, name
        if inspect.isroutine(own) or name.endswith(("Spec", "Grid", "Regressor", "CV")):
            described = re.findall(r"(?m)^    \*?(\w+):", text.partition("Args:")[2])
            signature = inspect.signature(own)
            assert set(signature.parameters) - {"self"} <= set(described), name
            assert ("Returns:" in text) == (signature.return_annotation != "None"), name


@pytest.mark.slow
def test_docstring_examples(demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name, own in public_callables().items():
        runner.run(parser.get_doctest(inspect.getdoc(own), {"cas": cas}, name, None, 0))
    assert runner.failures == 0 < runner.tries


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r'(?:\]\(|src=")([\w./-]*)(?:#([\w-]+))?[)"]', page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ]


def test_the_architecture_page_lists_the_real_imports():
    rows = re.findall(
        r"(?m)^\| `(\w+)` \| [^|]+ \|(.*)\|$", (ROOT / "docs/architecture.md").read_text()
    )
    listed, real = {name: set(re.findall(r"`(\w+)`", imports)) for name, imports in rows}, {}
    packages = {path.parent.name for path in (ROOT / "cvar_anchor_scale").glob("*/__init__.py")}
    for package in packages:
        nodes = [
            node
            for path in (ROOT / "cvar_anchor_scale" / package).rglob("*.py")
            for node in ast.walk(ast.parse(path.read_text()))
        ]
        modules = [
            node.module
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cvar_anchor_scale.")
        ]
        real[package] = ({module.split(".")[1] for module in modules} & packages) - {package}
    assert listed == real
    assert all(imports <= set(list(listed)[:i]) for i, imports in enumerate(listed.values()))


def list_imports(path):
    """List what a module imports from the package, also inside functions and only for types."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cvar_anchor_scale."):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_modules_import_each_other():
    imports = {}
    for path in (ROOT / "cvar_anchor_scale").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        imports[module] = set(list_imports(path))
    assert "cvar_anchor_scale.spec.meaning" in imports["cvar_anchor_scale.spec.spec"]
    graphlib.TopologicalSorter(imports).prepare()  # It raises CycleError, naming the modules.
