"""A line that says how far a long statement has come."""

import sys
import time

BAR_WIDTH = 30
REDRAWN_EVERY = 0.2


def has_viewer() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Bar:
    def __init__(self) -> None:
        self._width = 0
        self._drawn = 0.0

    def draw(self, done: int, expected: int, seconds: float) -> None:
        if time.monotonic() - self._drawn < REDRAWN_EVERY:
            return
        self._drawn = time.monotonic()
        if expected:
            # Work remains after the last row, so the bar never fills.
            share = min(done / expected, 0.99)
            amount = f"[{'=' * int(share * BAR_WIDTH):{BAR_WIDTH}}] {share:.0%}"
        else:
            amount = f"{done:,} rows" if done else "working"
        self._write(f"{amount}, {seconds:.0f} s")

    def clear(self) -> None:
        self._write("")

    def _write(self, text: str) -> None:
        self._width = max(self._width, len(text))
        try:
            print(f"\r{text:{self._width}}", end="" if text else "\r", file=sys.stderr, flush=True)
        except (OSError, ValueError):
            # A statement must not fail for want of somewhere to draw.
            pass
