"""dask alone: connecting, handing out work, and outliving workers. It knows no tomography."""
