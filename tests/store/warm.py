"""Imported by the fork server: loads the modules and the compiled code that the commands will need."""

from importlib import import_module

from tests.store import system

for module in ("stored", "cli.fit", "cli.update", "data.build", "estimation", "report.summary"):
    import_module(f"tvpdist.{module}")
for job in system.JOBS:
    system.run(job)
