"""How a job is cut into tasks."""
