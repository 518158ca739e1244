"""One table that compares the jobs of a sweep."""

from pathlib import Path

import polars as pl

from coevolve_torch.storage.folder import write_table
from coevolve_torch.support.files import flatten, for_the_shell, read_json

_SHOWN = (
    "validation_score",
    "log_likelihood.total",
    "link.coevolve.mrr",
    "activity.coevolve.mrr",
    "dyglib.random.coevolve.average_precision",
    "error",
)


def summarise_sweep(folder: Path) -> int:
    """Write sweep.csv, print its gist, and return the number of failed jobs."""
    rows, settings = [], dict[str, str]()
    for job in sorted(
        (path for path in folder.glob("[0-9]*") if path.name.isdecimal()), key=lambda path: int(path.name)
    ):
        record = next((job / name for name in ("failure.json", "metrics.json") if (job / name).is_file()), None)
        found = {"error": "The job did not finish."} if record is None else read_json(record)
        chosen = {
            key.lstrip("+"): value.strip("'")
            for key, _, value in (w.partition("=") for w in found.get("overrides", ()))
        }
        settings |= chosen
        scalars = {key: value for key, value in flatten(found).items() if not isinstance(value, list)}
        rows.append({"job": int(job.name), **scalars, **chosen, "error": found.get("error")})
    if not rows:
        return 0
    table = pl.DataFrame(rows, infer_schema_length=None)
    swept = [key for key in settings if table[key].drop_nulls().n_unique() > 1]
    leading = ["job", *swept, *(name for name in _SHOWN if name in table.columns and table[name].count())]
    table = table.select(*leading, *(name for name in table.columns if name not in leading))
    write_table(table, folder / "sweep.csv")
    with pl.Config(
        tbl_rows=50, tbl_cols=-1, tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True, fmt_str_lengths=200
    ):
        print(table.select(leading))
    print(f"Compare the jobs in {folder / 'sweep.csv'}, or with: tensorboard --logdir {for_the_shell(folder)}")
    return table["error"].count()
