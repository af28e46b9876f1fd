"""The filters. Each family supplies its gains, and `rkf.filters.loop` runs them all."""
