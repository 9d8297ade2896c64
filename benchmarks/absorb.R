# Prints the median seconds of three fits, the coefficients of w and x, and their standard errors.
suppressMessages(library(fixest))
setFixest_nthreads(0)
data <- read.csv(commandArgs(TRUE), colClasses = "numeric")
fit <- function() feols(y ~ w | firm + market | x ~ z1 + z2, data, cluster = ~firm, notes = FALSE)
elapsed <- median(replicate(3, system.time(fit())[["elapsed"]]))
cat(elapsed, format(coeftable(fit())[c("w", "fit_x"), 1:2], digits = 12))
