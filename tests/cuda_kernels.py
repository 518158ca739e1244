"""Print those of the operations listed in a file that have no CUDA kernel: cuda_kernels.py FILE. It needs no GPU."""

import sys
from pathlib import Path

import torch

KEYS = ("CUDA", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional", "CompositeImplicitAutograd")
assert torch.version.cuda, "This is no CUDA build of torch."
for name in Path(sys.argv[1]).read_text().split():
    if not any(torch._C._dispatch_has_kernel_for_dispatch_key(name, key) for key in KEYS):
        print(name)
