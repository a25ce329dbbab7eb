"""The inputs put together: the experiment, its outcomes, covariates and subgroups."""
