"""Running the notebooks: claims, sweeps, the report and the command line."""
