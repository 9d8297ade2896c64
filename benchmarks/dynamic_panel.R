# Prints the seconds taken, the coefficients and their standard errors.
suppressMessages(library(plm))
panel <- read.csv(commandArgs(TRUE))
elapsed <- system.time({
  fit <- pgmm(y ~ lag(y) + x | lag(y, 2:99), panel, index = c("id", "year"), effect = "twoways", model = "twosteps")
  table <- summary(fit, robust = TRUE)$coefficients
})[["elapsed"]]
cat(elapsed, format(table[, 1:2], digits = 12))
