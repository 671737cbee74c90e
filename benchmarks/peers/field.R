# Three of the field's studies in nlmixr2: Rscript field.R EVENTS.csv STARTS.csv MODEL:METHOD REPEATS ANSWER.csv
# The answer has each parameter on its working scale, and the covariances of the random effects.
suppressMessages(library(nlmixr2))
args <- commandArgs(TRUE)
start <- read.csv(args[2], check.names = FALSE)
choice <- strsplit(args[3], ":")[[1]]

# In each case, `blocks` lists the random effects, and correlated ones share a block.
cases <- list(
  molnupiravir = list(blocks = list(c("clearance", "load")), body = "
    own_clearance <- exp(clearance + u_clearance + beta_clearance_on * on + beta_clearance_off * off)
    own_load <- load + u_load + beta_load_male * male + beta_load_log_age * log_age +
      beta_load_log_antibody * log_antibody + beta_load_log_days * log_days
    virus(0) <- 10^own_load
    d/dt(virus) <- -own_clearance * virus
    log_virus <- log10(virus)
    log_virus ~ add(sigma_log_virus)"),
  covid = list(blocks = list(c("infectivity", "death", "load")), body = "
    own_infectivity <- exp(infectivity + u_infectivity)
    own_death <- exp(death + u_death)
    own_load <- exp(load + u_load)
    growth(0) <- 1
    virus(0) <- own_load
    d/dt(growth) <- -own_infectivity * growth * virus
    d/dt(virus) <- (growth - own_death) * virus
    log_virus <- log(virus)
    log_virus ~ add(sigma_log_virus)"),
  hiv = list(blocks = list("t0", "v0", "delta", "mu"), body = "
    cells <- exp(t0 + u_t0)
    copies <- exp(v0 + u_v0)
    quick <- exp(delta + u_delta)
    slow <- exp(mu + u_mu)
    renewal <- exp(turnover)
    surplus <- exp(excess)
    lasting <- expit(share)
    blocked <- expit(efficacy)
    infectivity <- renewal * surplus / copies
    target(0) <- cells
    brief(0) <- (1 - lasting) * renewal * surplus * cells / quick
    enduring(0) <- lasting * renewal * surplus * cells / slow
    virus(0) <- copies
    infections <- (1 - blocked) * infectivity * target * virus
    d/dt(target) <- renewal * (cells * (1 + surplus) - target) - infections
    d/dt(brief) <- (1 - lasting) * infections - quick * brief
    d/dt(enduring) <- lasting * infections - slow * enduring
    d/dt(virus) <- 23 * ((quick * brief + slow * enduring) / (infectivity * cells) - virus)
    rna <- log10(virus)
    root_cd4 <- (target + brief + enduring)^0.25
    rna ~ add(sigma_rna)
    root_cd4 ~ add(sigma_root_cd4)"))
case <- cases[[choice[1]]]

spreads <- c(paste0("sigma_", unlist(case$blocks)), grep("corr_", names(start), value = TRUE))
ini <- sprintf("%s <- %.10g", setdiff(names(start), spreads), unlist(start[setdiff(names(start), spreads)]))
for (block in case$blocks) {
  # nlmixr2 keeps a covariance that starts at 0 there, so each correlation starts at 0.01.
  sds <- unlist(start[paste0("sigma_", block)])
  covariance <- outer(sds, sds) * (0.01 + 0.99 * diag(length(block)))
  entries <- paste(covariance[upper.tri(covariance, diag = TRUE)], collapse = ", ")
  ini <- c(ini, sprintf("%s ~ c(%s)", paste0("u_", block, collapse = " + "), entries))
}
model <- eval(parse(text = sprintf("function() {\nini({\n%s\n})\nmodel({%s\n})\n}", paste(ini, collapse = "\n"), case$body)))
events <- read.csv(args[1])

# No covariance step and no residual tables: both would only add to the peer's time.
if (choice[2] == "saem") {
  control <- function(...) saemControl(print = 0, calcTables = FALSE, covMethod = 0L, ...)
  briefly <- control(nBurn = 1, nEm = 1, nu = c(1, 1, 1))
} else {
  control <- function(...) foceiControl(print = 0, calcTables = FALSE, covMethod = "", outerOpt = "nlminb", ...)
  briefly <- control(maxOuterIterations = 0)
}
rxode2::setRxThreads(parallel::detectCores())
# A fit that hardly iterates compiles the model, which then does not count.
cold <- system.time(nlmixr2(model, events, choice[2], briefly))[["elapsed"]]
cat("compiled after", proc.time()[["elapsed"]], "\n")
flush(stdout())
warm <- system.time(fit <- nlmixr2(model, events, choice[2], control()))[["elapsed"]]
pairs <- outer(rownames(fit$omega), colnames(fit$omega), paste)
write.csv(t(c(fit$theta, setNames(c(fit$omega), pairs), cold = cold, warm = warm)), args[5], row.names = FALSE)
