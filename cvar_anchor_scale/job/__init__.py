"""The scheduled job: its file, one run of it, and the runs that it has published (docs/batch.md).

    planning → config → runner: reading → fit → holdout, judging → gates → outputs → history

`planning` writes the job file that `learn` leaves, and `config` reads any. `runner` does one run,
by the steps above. `history` lists the runs and rolls back.
"""
