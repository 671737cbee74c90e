# The example models in nlmixr2: Rscript public.R EVENTS.csv STARTS.csv MODEL:METHOD REPEATS ANSWER.csv
began <- Sys.time()
suppressMessages(library(nlmixr2))
args <- commandArgs(TRUE)
source(file.path(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))), "timing.R"))
start <- read.csv(args[2], check.names = FALSE)
choice <- strsplit(args[3], ":")[[1]]

absorption <- "
  d/dt(gut) <- -ka * gut
  d/dt(blood) <- ka * gut - cl / v * blood
  conc <- blood / v
  conc ~ add(sigma_conc) + prop(prop_conc) + combined1()"
lagged <- paste(absorption, "alag(gut) <- p_lag", sep = "\n")
bodies <- list(
  "oral" = absorption,
  "warfarin-pk" = lagged,
  "warfarin-joint" = paste(lagged, "
    activity(0) <- normal
    d/dt(activity) <- kout * (normal * c50 / (c50 + conc) - activity)
    pca <- activity
    pca ~ add(sigma_activity)"),
  "viral-decay" = "
    rna <- log10(fast_0 * exp(-fast_rate * t) + slow_0 * exp(-slow_rate * t))
    rna ~ add(sigma_rna)")

# The starts say which parameters there are, and which of them have a random effect.
spread <- startsWith(names(start), "sigma_") | startsWith(names(start), "prop_")
structural <- names(start)[!spread]
errors <- setdiff(names(start)[spread], paste0("sigma_", structural))
ini <- sprintf("%s <- c(0, %.10g)", errors, unlist(start[errors]))
own <- c()
for (name in structural) {
  plain <- name == "slow_rate"
  theta <- paste0(if (plain) "p_" else "t_", name)
  ini <- c(ini, sprintf("%s <- %.10g", theta, if (plain) start[[name]] else log(start[[name]])))
  sd <- start[[paste0("sigma_", name)]]
  if (!is.null(sd)) {
    ini <- c(ini, sprintf("u_%s ~ %.10g", name, sd^2))
    theta <- paste0(theta, " + u_", name)
  }
  own <- c(own, sprintf(if (plain) "%s <- %s" else "%s <- exp(%s)", sub("^lag$", "p_lag", name), theta))
}
text <- sprintf("function() {\nini({\n%s\n})\nmodel({\n%s\n%s\n})\n}",
                paste(ini, collapse = "\n"), paste(own, collapse = "\n"), bodies[[choice[1]]])
control <- if (choice[2] == "saem") saemControl(print = 0, calcTables = FALSE) else foceiControl(print = 0, calcTables = FALSE)
time_fits(eval(parse(text = text)), read.csv(args[1]), choice[2], control)
