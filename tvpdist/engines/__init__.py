"""Where the operations run, and the plan that chooses."""
