"""The experiments of the four papers, a package for each."""
