"""The places where jobs run: this machine, a Dask cluster or an SQS queue."""
