"""Write any input as a clean trace."""

from coevolve_torch.cli.inputs import describe_partitions, read_input, trace_from
from coevolve_torch.cli.outputs import record_trace
from coevolve_torch.cli.run import Run
from coevolve_torch.storage.partitioning import partition


def perform(run: Run) -> None:
    if (count := run.config["partitions"]) is None:
        record_trace(run, read_input(run))
        return
    data = run.config["data"]
    with run.progress("Partitioning", unit=" rows") as bar:
        index = partition(data, lambda: trace_from(data), count, run.folder, run.path, bar.update)
    describe_partitions(run, index)
