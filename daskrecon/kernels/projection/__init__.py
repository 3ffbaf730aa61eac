"""The loops of the parallel and converging projectors, and of sparse matrices."""
