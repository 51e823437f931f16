"""Run one small job of every kind, as `tvpdist compile` does."""

from tvpdist.cli.samples import sample_jobs

for name, job in sample_jobs().items():
    print(name, flush=True)
    job()
