# With a file of one sample, prints its estimates. Without, prints the seconds for each replication.
suppressMessages(library(gmm))

moments <- function(theta, d) {
  fixed <- d$y - theta[1] - theta[2] * d$x
  ols <- d$y - theta[3] - theta[4] * d$x
  lone <- d$lone_y - theta[3] - theta[4] * d$lone_x
  rbind(
    cbind(rowSums(fixed), rowSums(d$within * fixed), rowSums(ols), rowSums(d$x * ols), 0, 0),
    cbind(d$lone_y - theta[1] - theta[2] * d$lone_x, 0, lone, d$lone_x * lone, lone, d$lone_x * lone)
  )
}

fit <- function(d) {
  d$within <- d$x - rowMeans(d$x)
  gram <- diag(c(1100, sum(d$within^2), 0, 0, 0, 0))
  gram[3:4, 3:4] <- crossprod(cbind(1, c(d$x, d$lone_x)))
  gram[5:6, 5:6] <- crossprod(cbind(1, d$lone_x))
  first <- coef(gmm(moments, d, rep(0, 4), weightsMatrix = 1000 * solve(gram), vcov = "TrueFixed", method = "BFGS"))
  weight <- 1000 * solve(crossprod(moments(first, d)))
  gmm(moments, d, first, weightsMatrix = weight, vcov = "TrueFixed", method = "BFGS")
}

draw <- function() {
  alpha <- rnorm(1000)
  x <- 0.707 * (alpha + rnorm(1000)) + matrix(rnorm(2000), 1000)
  y <- x + alpha + matrix(rnorm(2000), 1000)
  list(x = x[1:100, ], y = y[1:100, ], lone_x = x[101:1000, 1], lone_y = y[101:1000, 1])
}

path <- commandArgs(TRUE)
if (length(path)) {
  v <- scan(path, quiet = TRUE)
  cat(coef(fit(list(x = matrix(v[1:200], 100), y = matrix(v[201:400], 100), lone_x = v[401:1300], lone_y = v[1301:2200])))[1:2])
} else {
  invisible(fit(draw()))
  cat(system.time(for (r in 1:40) fit(draw()))[["elapsed"]] / 40)
}
