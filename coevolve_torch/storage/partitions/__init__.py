"""A trace as Parquet files partitioned by source, so that neither its writer nor a rank has to hold it all."""
