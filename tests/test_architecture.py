"""The package's imports are those that docs/architecture.md lists, and point one way."""

import ast
import graphlib
import re

import pytest

from tests.support import ROOT

PACKAGE = "cvar_anchor_scale"


def list_imports(path):
    """List what a module imports from the package, also inside functions and only for types."""
    # Parsing only these statements takes a tenth of the time that whole modules would.
    statements = re.findall(
        rf"(?m)^ *(from {PACKAGE}\.\S+ import (?:\([^)]*\)|.*))", path.read_text()
    )
    for statement in ast.parse("\n".join(statements)).body:
        yield statement.module
        yield from (f"{statement.module}.{alias.name}" for alias in statement.names)


@pytest.fixture(scope="module")
def imports_by_module():
    imports = {}
    for path in (ROOT / PACKAGE).rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        imports[module] = set(list_imports(path))
    assert f"{PACKAGE}.spec.meaning" in imports[f"{PACKAGE}.spec.spec"]
    return imports


@pytest.fixture(scope="module")
def listed_imports():
    """The packages that each package may import, in the order of the page's table."""
    page = (ROOT / "docs/architecture.md").read_text()
    rows = re.findall(r"(?m)^\| `(\w+)` \| [^|]+ \|(.*)\|$", page)
    return {name: set(re.findall(r"`(\w+)`", imports)) for name, imports in rows}


def test_the_page_lists_the_real_imports(imports_by_module, listed_imports):
    real_imports = {path.parent.name: set() for path in (ROOT / PACKAGE).glob("*/__init__.py")}
    for module, imported_modules in imports_by_module.items():
        package = module.split(".")[1]
        if package in real_imports:
            imported = {name.split(".")[1] for name in imported_modules}
            real_imports[package] |= (imported & real_imports.keys()) - {package}
    assert listed_imports == real_imports


def test_a_package_imports_only_those_above_it_in_the_table(listed_imports):
    above = set()
    for package, imports in listed_imports.items():
        assert imports <= above, package
        above.add(package)


def test_no_modules_import_each_other(imports_by_module):
    graphlib.TopologicalSorter(imports_by_module).prepare()  # It raises CycleError, with the names.
