# Prints the figures in test_against_r.py. Run it with Rscript.
# Where R has no command for an estimator, its moments are written out here, and gmm() solves them and gives the variance.
suppressMessages({library(gmm); library(lavaan); library(plm); library(quantreg)})
data(PSID1976, PSID7682, package = "AER")
data(EmplUK, Males, Snmesp, package = "plm")
data(engel, package = "quantreg")

show <- function(name, ...) cat(name, "\n", sapply(list(...), function(v) sprintf("  [%s]\n", toString(signif(v, 9)))))
report <- function(name, fit) show(name, coef(fit), sqrt(diag(vcov(fit))), specTest(fit)$test[1])
wide <- function(values, periods) matrix(values, ncol = periods, byrow = TRUE)
centred <- function(columns) scale(columns, scale = FALSE)

# `moments` has a row for each independent observation. The exact Jacobian and tight tolerances let the search end.
solved <- function(moments, start, ...) {
  jacobian <- function(theta, x) sapply(seq_along(theta), function(k) {
    Im(colMeans(moments(theta + 1e-20i * (seq_along(theta) == k)))) / 1e-20
  })
  gmm(function(theta, x) moments(theta), moments(start), start, gradv = jacobian, vcov = "iid", centeredVcov = FALSE,
      method = "BFGS", control = list(reltol = 1e-16, maxit = 1e4), crit = 1e-10, itermax = 500, ...)
}

within <- plm(log(emp) ~ log(wage) + log(capital), EmplUK, index = c("firm", "year"))
show("FixedEffects", c(within_intercept(within), coef(within)), sqrt(diag(vcovHC(within))))

for (tau in c(0.25, 0.5, 0.9)) show(paste("QuantileIV", tau), coef(rq(foodexp ~ income, tau, engel)))

x <- model.matrix(~ youngkids + education, PSID1976)
z <- model.matrix(~ youngkids + meducation + feducation, PSID1976)
y <- PSID1976$hours / 1000
report("ExponentialIV, additive", solved(function(b) z * drop(y - exp(x %*% b)), c(0, 0, 0), type = "iterative"))
report("ExponentialIV, multiplicative", solved(function(b) z * drop(y / exp(x %*% b) - 1), c(0, 0, 0), type = "iterative"))

# One factor behind four years of wages, by weighted least squares on their covariances.
wages <- setNames(data.frame(wide(log(PSID7682$wage), 7)[, 1:4]), c("a", "b", "c", "d"))
factor <- cfa("f =~ a + b + c + d", wages, estimator = "WLS")
show("MinimumDistance", coef(factor), sqrt(diag(vcov(factor))), fitMeasures(factor, "chisq"))

# Men with an odd number are seen once. The last two parameters are the bias of least squares.
men <- subset(Males, nr %% 2 == 0 | year == 1980 + nr %% 8)
x <- cbind(1, men$exper)
deviations <- cbind(1, men$exper - ave(men$exper, men$nr))
report("SingletonFE", solved(function(theta) {
  fixed <- drop(men$wage - x %*% theta[1:2])
  pooled <- drop(fixed - x %*% theta[3:4])
  rows <- cbind(deviations * fixed, x * pooled, x * pooled * (men$nr %% 2))
  outer(unique(men$nr), men$nr, "==") %*% rows
}, c(0, 0, 0, 0), type = "iterative"))

# Quasi-differences for 1978 to 1982, each with its ratio of psi. Taking out each year's mean removes its effect.
y <- centred(wide(log(PSID7682$wage), 7))
school <- drop(centred(wide(PSID7682$education, 7)[, 1]))
report("QuasiDifference", solved(function(theta) {
  v <- function(t) y[, t] - theta[1] * y[, t - 1] - theta[2] * school
  do.call(cbind, lapply(3:7, function(t) cbind(y[, 1:(t - 2)], school) * (v(t) - theta[t] * v(t - 1))))
}, c(1, 0, rep(0, 5)), type = "iterative"))

# Employment is known for all firms, and output only in years when employment is above its median.
staff <- wide(exp(Snmesp$n), 8)
output <- wide(exp(Snmesp$y), 8)
seen <- staff > median(staff)
w <- wide(Snmesp$w, 8)
changes <- function(columns) columns[, -1] - columns[, -8]
annual <- function(gamma) changes(w) * changes(staff * exp(-gamma * (w - rowMeans(w))))
first <- solved(annual, 0, weightsMatrix = diag(1 / colSums(changes(w)^2)))
weight <- solve(crossprod(annual(coef(first))))
second <- solved(annual, 0, weightsMatrix = weight)
gamma <- coef(second)
influence <- -annual(gamma) %*% weight %*% second$G / drop(t(second$G) %*% weight %*% second$G) / nrow(w)

# The control function. Output is scaled by its fit on the firm's size, and the regressors are centred within firms.
mean_seen <- function(columns) ifelse(rowSums(seen) > 0, rowSums(columns * seen) / rowSums(seen), 0)
size <- log(rowMeans(staff))
line <- coef(lm(log(mean_seen(output)) ~ size, subset = rowSums(seen) > 0))
control <- function(gamma) log(staff) - gamma * (w - mean(w))
selected <- function(beta, at = gamma) {
  index <- beta[1] * (w - mean_seen(w)) + beta[2] * (control(at) - mean_seen(control(gamma)))
  residuals <- changes(output * exp(-line[1] - line[2] * size - index)) * seen[, -1] * seen[, -8]
  cbind(rowSums(changes(w) * residuals), rowSums(changes(control(gamma)) * residuals))
}
beta <- coef(solved(selected, c(0, 0)))
through_gamma <- influence %*% Im(colSums(selected(beta, gamma + 1e-20i))) / 1e-20
show("SelectionCorrected, annual", gamma)
fit <- solved(function(beta) selected(beta) + through_gamma, beta)
show("SelectionCorrected", coef(fit), sqrt(diag(vcov(fit))))
