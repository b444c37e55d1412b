"""Where the blocks run and where their inputs wait: threads and a scratch folder, processes, or Dask."""
