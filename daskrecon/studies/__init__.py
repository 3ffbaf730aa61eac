"""The experiments of the four papers, written against the public interface."""
