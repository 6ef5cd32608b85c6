"""The same as `torchcf train`."""

import sys

from torchcf.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
