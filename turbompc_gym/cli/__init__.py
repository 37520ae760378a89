"""The `turbompc-gym` command."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from turbompc_gym.cli.commands import build_parser
from turbompc_gym.cli.mistakes import describe_mistake


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake gets one line and the exit code 2."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with _one_line_warnings():
            options = build_parser(arguments).parse_args(arguments or ["--help"])
            options.run(options)
    except Exception as error:
        message = describe_mistake(error)
        if message is None or "--traceback" in arguments:
            raise
        print("turbompc-gym: error:", *message.split(), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        hint = "; --resume carries on" if arguments[:1] == ["train"] else ""
        print(f"turbompc-gym: interrupted{hint}", file=sys.stderr)
        return 130
    return 0


@contextmanager
def _one_line_warnings() -> Iterator[None]:
    """Python's own form quotes the line that called, which here is ours and tells nothing."""

    def one_line(message: object, *_: object, **__: object) -> str:
        return " ".join(["turbompc-gym: warning:", *str(message).split()]) + "\n"

    usual, warnings.formatwarning = warnings.formatwarning, one_line
    try:
        yield
    finally:
        warnings.formatwarning = usual
