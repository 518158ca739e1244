"""A trace as Parquet files partitioned by source, so that neither its writer nor a worker has to hold it all."""
