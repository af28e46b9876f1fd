"""What a job writes to a terminal, or to any other stream."""

import io
import sys

from rkf.support import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, work):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream)
    work()
    return stream.getvalue()
