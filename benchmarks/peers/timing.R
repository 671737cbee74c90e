# Fit args[4] times on all cores, and write the answer in il7jax's names, with the first and the last time, to args[5].
# The first time counts from `began`, and so includes loading nlmixr2 and compiling the model.
time_fits <- function(model, events, method, control) {
  rxode2::setRxThreads(parallel::detectCores())
  seconds <- c()
  for (run in seq_len(as.integer(args[4]))) {
    fit <- nlmixr2(model, events, method, control)
    seconds <- c(seconds, as.numeric(Sys.time() - began, units = "secs"))
    began <- Sys.time()
  }
  theta <- fit$theta
  logged <- startsWith(names(theta), "t_")
  theta[logged] <- exp(theta[logged])
  spread <- sqrt(diag(fit$omega))
  names(theta) <- sub("^[tp]_", "", names(theta))
  names(spread) <- sub("^u_", "sigma_", names(spread))
  write.csv(t(c(theta, spread, cold = seconds[1], warm = seconds[length(seconds)])), args[5], row.names = FALSE)
}
