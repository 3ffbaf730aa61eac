"""Arrays that stay where they are until a task reads a part of them."""
