"""What surrounds the library `rkf`: the command line, the book's build, the course and tables."""
