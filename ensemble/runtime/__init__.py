"""The Dask graph, clusters and progress events. Knows no particular system or study."""
