"""The course: labs, slides, problem sets and their marking."""
