"""The same as `torchcf reproduce`."""

import sys

from torchcf.cli import main

if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
