"""What stands behind `jaxgmm.extend`: an estimator that is written as one row's residuals."""
