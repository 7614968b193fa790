"""The command for schedulers."""

from __future__ import annotations

import sys

import click

from cvar_anchor_scale.cli import display, options


@click.command()
@click.argument("job")
@click.option(
    "--dry-run", is_flag=True, help="Show what would be read and what reused, and change nothing."
)
@click.option("--log-json", is_flag=True, help="Write stderr as JSON lines.")
@options.as_json
def run(job: str, dry_run: bool, log_json: bool, as_json: bool) -> None:
    """Scan, fit, evaluate and publish, as a job file says."""
    from cvar_anchor_scale.job import config, runner

    loaded = config.load_job(job)
    outcome = (
        runner.preview(loaded)
        if dry_run
        else runner.run(loaded, progress=sys.stderr.isatty() and not log_json)
    )
    if as_json:
        display.print_document(outcome)
    elif dry_run:
        display.print_preview({part: outcome[part]["inputs"] for part in loaded.requests})
    else:
        print(f"Published {outcome['folder']}: {', '.join(outcome['files'])}")
