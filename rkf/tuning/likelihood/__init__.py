"""The parts of `rkf.fit`: what is fitted, the search, and the judgement of where it stops."""
