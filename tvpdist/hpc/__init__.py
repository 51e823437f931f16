"""Running a fit as batch jobs: one coordinator job, which keeps worker jobs in the queue."""
