"""Write any input as a clean trace."""

from coevolve_torch.cli.inputs import read_input
from coevolve_torch.cli.outputs import record_trace
from coevolve_torch.cli.run import Run


def perform(run: Run) -> None:
    record_trace(run, read_input(run))
