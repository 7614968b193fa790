"""The examples in the README, the manual and the docstrings run, and their links lead somewhere.

A comment before a block of code in a page changes what is done with it:

    <!-- file: NAME -->      The block is written to that file.
    <!-- not run: REASON --> It is left out, though Python is still compiled.
    <!-- exit code: N -->    Its command must fail with that code.
"""

import doctest
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from filelock import FileLock

import cvar_anchor_scale as cas
from cvar_anchor_scale import plots, sklearn
from cvar_anchor_scale.cli.main import execute
from cvar_anchor_scale.demo.trips import synthetic_trips
from tests.support import ROOT

README = ROOT / "README.md"
TUTORIAL = ROOT / "docs/tutorial.md"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"(?:<!-- (file|not run|exit code): (.*?) -->\n)?```(sh|python|toml)\n((?s:.*?))```"
)
DOWNLOAD = re.compile(r"(?s)for month .*?done\n")
PAGES_ON_THE_DEMO = [
    page for page in PAGES if page not in (README, TUTORIAL) and BLOCK.search(page.read_text())
]


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo's folder, made once for all of pytest's workers."""
    base = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        base = base.parent
    folder = base / "cvar-anchor-demo"
    with FileLock(f"{folder}.lock"):
        if not (folder / "report.html").exists():
            assert execute(["demo", "-o", str(folder)]) == 0
    return folder


def test_the_demo_shows_what_the_method_is_for(demo):
    test = cas.Statistics.load(demo / "test.parquet")
    least_squares = cas.Model.load(demo / "models.json", gamma=1, alpha=1)
    chosen = cas.Model.load(demo / "chosen.json")
    assert chosen.evaluate(test).tail_risk < 0.8 * least_squares.evaluate(test).tail_risk
    assert (demo / "report.html").exists()


def run_shell(script, cli, exit_code):
    """Run each line, and return what our own commands printed.

    Those run in this process, which saves their start-up, unless they need the shell's `>`.
    """
    printed = ""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for line in DOWNLOAD.sub("", script).replace("\\\n", " ").splitlines():
        if line.startswith("cvar-anchor ") and " > " not in line:
            outcome = cli(*shlex.split(line, comments=True)[1:])
            assert outcome.code == exit_code, f"{line}\n{outcome.err}"
            printed += outcome.out + outcome.err
        else:
            done = subprocess.run(line, shell=True, env=os.environ | {"PATH": path}, timeout=120)
            assert done.returncode == exit_code, line
    return printed


def run_examples(page, cli):
    """Run a page's blocks in their order, and return what our own commands printed."""
    printed = ""
    namespace = {}
    for mark, detail, language, text in BLOCK.findall(page.read_text()):
        if mark == "file":
            Path(detail).write_text(text)
        elif language == "python":
            code = compile(text, page.name, "exec")
            if mark != "not run":
                exec(code, namespace)
        elif mark != "not run":
            assert language == "sh", "a TOML example must be named and used"
            printed += run_shell(text, cli, exit_code=int(detail or 0))
    return printed


def test_the_examples_of_the_readme_run(cli):
    for seed, month in enumerate(["2019-06", "2019-07", "2020-04"]):  # in place of the downloads
        pq.write_table(synthetic_trips(10_000, month, seed), f"yellow_tripdata_{month}.parquet")
    run_examples(README, cli)
    assert Path("fare/report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES_ON_THE_DEMO, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_the_demos_folder(page, demo, cli, tmp_path):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    run_examples(page, cli)


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(cli):
    printed = " ".join(run_examples(TUTORIAL, cli).split())
    shown = "".join(re.findall(r"(?s)```text\n(.*?)```", TUTORIAL.read_text()))
    without_run_names = re.sub(r"\d{8}T[\d.]+Z", "", shown)  # They are the time of day.
    lines = [" ".join(line.split()) for line in without_run_names.splitlines()]
    assert len(lines) > 10
    assert [line for line in lines if line not in printed] == []


def find_public_callables():
    """Return each public function, class and method once, by its name where it is defined."""
    found = [getattr(module, name) for module in (cas, plots, sklearn) for name in module.__all__]
    for public_class in list(filter(inspect.isclass, found)):
        for name in dir(public_class):
            member = getattr(public_class, name)
            # scikit-learn generates the set_ methods.
            if inspect.isroutine(member) and not name.startswith(("_", "set_")):
                found.append(member)
    return {
        member.__qualname__: member
        for member in found
        if str(getattr(member, "__module__", "")).startswith("cvar_anchor_scale")
    }


def find_called_by_users():
    """Return the public functions and methods, and the classes that users construct."""
    return {
        name: member
        for name, member in find_public_callables().items()
        if inspect.isroutine(member) or name.endswith(("Spec", "Grid", "Regressor", "CV"))
    }


def read_argument_texts(member):
    """Return what a docstring says of each argument."""
    section = inspect.getdoc(member).partition("Args:\n")[2].partition("\n\n")[0]
    return dict(re.findall(r"(?m)^    \*?(\w+): ?(.*(?:\n {8}.*)*)", section))


def test_every_public_docstring_has_an_example():
    for name, member in find_public_callables().items():
        if member in cas.Error.__subclasses__():
            continue  # They differ only in their exit codes.
        assert ">>> " in inspect.getdoc(member), name


def test_every_public_docstring_lists_its_arguments():
    for name, member in find_called_by_users().items():
        arguments = set(inspect.signature(member).parameters) - {"self"}
        assert arguments <= set(read_argument_texts(member)), name


def test_no_argument_is_explained_only_by_pointing_elsewhere():
    for name, member in find_called_by_users().items():
        for argument, text in read_argument_texts(member).items():
            assert not re.match(r"Likewise|As (in|for) |See |The same as", text), (name, argument)


def test_every_public_docstring_says_what_is_returned():
    for name, member in find_called_by_users().items():
        returns_something = inspect.signature(member).return_annotation != "None"
        assert ("Returns:" in inspect.getdoc(member)) == returns_something, name


@pytest.mark.slow
def test_the_examples_of_the_docstrings_run(demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    runner = doctest.DocTestRunner()
    parser = doctest.DocTestParser()
    for name, member in find_public_callables().items():
        runner.run(parser.get_doctest(inspect.getdoc(member), {"cas": cas}, name, None, 0))
    assert runner.tries > 0
    assert runner.failures == 0


def list_anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r'(?:\]\(|src=")([\w./-]*)(?:#([\w-]+))?[)"]', page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert anchor in list_anchors(target), f"{path}#{anchor}"
