"""The only code that touches the big tensor.

A `Source` knows where the data lie and runs a task on every block. A `Tensor` builds the
contractions on that one operation, so each is written once for memory, disk and Dask.
"""
