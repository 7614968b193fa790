"""The demo fits a screen, its figures agree, and the commands that it prints work as printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli.launcher import format_command
from tests.support import ROOT

# It stands for the script that pip installs, in an install without the `report` extra.
SCRIPT = f"""#!{sys.executable}
import sys
sys.path.insert(0, {str(ROOT)!r})
sys.modules["matplotlib"] = sys.modules["jinja2"] = None
from cvar_anchor_scale.cli.main import main
main()
"""


def install_script(folder):
    script = folder / ".venv-demo/bin/cvar-anchor"
    script.parent.mkdir(parents=True)
    script.write_text(SCRIPT)
    script.chmod(0o755)
    return script


def run_line(line, folder):
    """Run a line in a shell whose PATH has no `cvar-anchor`, and return stdout with stderr."""
    done = subprocess.run(
        line,
        shell=True,
        cwd=folder,
        env=os.environ | {"PATH": os.defpath},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, f"{line}\n{done.stdout}"
    return done.stdout


@pytest.mark.parametrize("start", ["script", "module"])
def test_a_printed_command_starts_the_program_again(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.defpath)
    program = install_script(tmp_path) if start == "script" else ROOT / "__main__.py"
    monkeypatch.setattr(sys, "argv", [str(program)])
    assert cas.__version__ in run_line(format_command("--version"), tmp_path)


def test_a_program_on_the_path_is_printed_by_its_name(tmp_path, monkeypatch):
    script = install_script(tmp_path)
    monkeypatch.setenv("PATH", str(script.parent))
    monkeypatch.setattr(sys, "argv", [str(script)])
    assert format_command("info", "my model.json") == "  cvar-anchor info 'my model.json'"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The working folder and the output of the demo, started as `make demo` starts it."""
    folder = tmp_path_factory.mktemp("clone")
    install_script(folder)
    return folder, run_line(".venv-demo/bin/cvar-anchor demo", folder)


@pytest.mark.slow
def test_the_demo_fits_one_screen(demo):
    _, output = demo
    lines = output.splitlines()
    assert len(lines) <= 35
    assert max(map(len, lines)) <= 80


@pytest.mark.slow
def test_the_demos_gain_is_that_of_its_table(demo):
    _, output = demo
    # The table's two rows each end with a mean risk and a tail risk.
    reference, chosen = map(float, re.findall(r"(?m) 0\.\d+ +(0\.\d+)$", output))
    assert f"is {1 - chosen / reference:.1%} lower" in " ".join(output.split())


@pytest.mark.slow
def test_the_demos_next_commands_work_as_printed(demo):
    folder, output = demo
    # A command is indented by two spaces, and goes on after a backslash.
    commands = re.findall(r"(?m)^  \S(?:.*\\\n)*.*", output)
    for command in commands:
        run_line(command, folder)
    assert Path(folder, "cvar-anchor-demo/costs.csv").exists()
