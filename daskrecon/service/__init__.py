"""A shared cluster, and jobs that outlive the process that submitted them."""
