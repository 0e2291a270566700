"""The `plait` command."""

import signal
import sys

from plaitdb._native import run_command


def main() -> None:
    # The command sees to Ctrl-C itself, and Python must not raise for it afterwards.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(run_command(["plait", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
