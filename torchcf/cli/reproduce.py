"""`torchcf reproduce`."""

from argparse import Namespace

from torchcf.cli.options import device, given, memory_limit
from torchcf.experiments.paper.reproduce import reproduce
from torchcf.experiments.paper.study import QUICK, Study
from torchcf.files.config import read_config
from torchcf.limits import check_memory
from torchcf.settings import Count, checked, from_mapping


def run(options: Namespace) -> None:
    values = (QUICK if options.quick else {}) | (read_config(options.config) if options.config else {})
    study = from_mapping(Study, values | given(options, "draws", "seed"))
    check_memory("the draws of the largest point", study.footprint(), memory_limit(options))
    out = options.out or ("runs/quick" if options.quick else "runs/reproduce")
    if report := reproduce(study, out, str(device(options)), checked("jobs", options.jobs, Count | None)):
        print(f"Wrote {report}")
