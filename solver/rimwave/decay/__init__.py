"""The law by which a run's energy falls: what theory allows, and what the run has shown of it."""
