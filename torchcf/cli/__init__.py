"""The `torchcf` command."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from torchcf.cli.console import plain_console
from torchcf.cli.parser import parse
from torchcf.errors import InputError, Interrupted, StationError

_LONGEST_MESSAGE = 2000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 2 for bad input and 1 for another failure."""
    try:
        with plain_console():
            options = parse(sys.argv[1:] if arguments is None else arguments)
            return import_module(f"torchcf.cli.{options.command}").run(options) or 0
    except (InputError, OSError) as error:
        return _fail(error, 2)
    except StationError as error:
        return _fail(error, 1)
    except Interrupted as error:
        return _fail(error, error.status)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except Exception as error:
        if os.environ.get("TORCHCF_TRACEBACK"):
            raise
        return _fail(f"{type(error).__name__}: {error!s:.300}. Set TORCHCF_TRACEBACK=1 to see where, and report it", 1)


def _fail(error: object, status: int) -> int:
    print(f"torchcf: error: {error!s:.{_LONGEST_MESSAGE}}", file=sys.stderr)
    return status
