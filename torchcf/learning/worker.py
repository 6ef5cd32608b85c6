"""One of the processes that `train` starts for a recipe with several."""

import json
import sys

from torchcf.errors import Interrupted
from torchcf.learning.cluster import Stop
from torchcf.learning.recipe import Recipe
from torchcf.learning.training import train

if __name__ == "__main__":
    values, progress = json.loads(sys.argv[1])
    Stop.follow_parent()
    try:
        train(Recipe(**values), progress=progress)
    except Interrupted as stop:
        sys.exit(stop.status)
