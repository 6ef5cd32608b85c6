"""The `torchcf` command."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from torchcf.cli.parser import parse
from torchcf.errors import InputError, Interrupted, StationError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 2 for bad input and 1 for another failure."""
    try:
        options = parse(sys.argv[1:] if arguments is None else arguments)
        command = import_module(f"torchcf.cli.{options.command}")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
            return command.run(options) or 0
    except (InputError, OSError) as error:
        return _fail(error, 2)
    except StationError as error:
        return _fail(error, 1)
    except Interrupted as error:
        return _fail(error, error.status)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)


def _fail(error: object, status: int) -> int:
    print(f"torchcf: error: {error}", file=sys.stderr)
    return status
