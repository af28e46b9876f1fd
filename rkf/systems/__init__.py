"""The papers' example systems, one module each: ``from rkf.systems import compartments``."""
