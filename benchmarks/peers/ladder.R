# Three of the outside models in nlmixr2: Rscript ladder.R EVENTS.csv STARTS.csv MODEL:SETTING REPEATS ANSWER.csv
began <- Sys.time()
suppressMessages(library(nlmixr2))
args <- commandArgs(TRUE)
source(file.path(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))), "timing.R"))
start <- read.csv(args[2], check.names = FALSE)
choice <- strsplit(args[3], ":")[[1]]
# A setting is a method and its variations, as in "nlminb+ode". ladder_peers.py describes them.
setting <- strsplit(choice[2], "+", fixed = TRUE)[[1]]
case <- paste0(choice[1], if ("ode" %in% setting) "-ode")

bodies <- list(
  "oral-2" = "
    conc <- linCmt()
    conc ~ prop(prop_conc)",
  "oral-2-ode" = "
    conc <- blood / v
    flow <- q * (conc - tissue / vp)
    d/dt(gut) <- -ka * gut
    d/dt(blood) <- ka * gut - cl * conc - flow
    d/dt(tissue) <- flow
    conc ~ prop(prop_conc)",
  "saturable-2" = "
    conc <- blood / v
    flow <- q * (conc - tissue / vp)
    d/dt(gut) <- -ka * gut
    d/dt(blood) <- ka * gut - vm * conc / (km + conc) - flow
    d/dt(tissue) <- flow
    conc ~ prop(prop_conc)",
  "myelosuppression" = "
    conc <- blood / V1I
    k <- 4 / mtt
    flow <- 204 * (conc - tissue / V2I)
    d/dt(blood) <- INFLOW - CLI * conc - flow
    d/dt(tissue) <- flow
    dividing(0) <- normal
    transit_1(0) <- normal
    transit_2(0) <- normal
    transit_3(0) <- normal
    circulating(0) <- normal
    d/dt(dividing) <- k * dividing * ((1 - slope * conc) * (normal / circulating)^power - 1)
    d/dt(transit_1) <- k * (dividing - transit_1)
    d/dt(transit_2) <- k * (transit_1 - transit_2)
    d/dt(transit_3) <- k * (transit_2 - transit_3)
    d/dt(circulating) <- k * (transit_3 - circulating)
    wbc <- circulating
    wbc ~ prop(prop_wbc)")

structural <- names(start)[!startsWith(names(start), "sigma_") & !startsWith(names(start), "prop_")]
error <- names(start)[startsWith(names(start), "prop_")]
ini <- sprintf("%s <- c(0, %.10g)", error, start[[error]])
own <- c()
for (name in structural) {
  theta <- paste0("t_", name)
  ini <- c(ini, sprintf("%s <- %.10g", theta, log(start[[name]])))
  sd <- start[[paste0("sigma_", name), exact = TRUE]]
  if (!is.null(sd)) {
    ini <- c(ini, sprintf("u_%s ~ %.10g", name, sd^2))
    theta <- paste0(theta, " + u_", name)
  }
  # gamma is a function there.
  own <- c(own, sprintf("%s <- exp(%s)", sub("^gamma$", "power", name), theta))
}
text <- sprintf("function() {\nini({\n%s\n})\nmodel({\n%s\n%s\n})\n}",
                paste(ini, collapse = "\n"), paste(own, collapse = "\n"), bodies[[case]])
model <- eval(parse(text = text))
events <- read.csv(args[1])

# No covariance step and no residual tables: both would only add to the peer's time.
given <- list(print = 0, calcTables = FALSE)
if ("tight" %in% setting) given$rxControl <- rxode2::rxControl(atol = 1e-6, rtol = 1e-6, maxsteps = 20000)
if ("loose" %in% setting) {
  given$rxControl <- rxode2::rxControl(atol = 1e-4, rtol = 1e-4, maxsteps = 2000)
  given$maxOdeRecalc <- 0
}
if (setting[1] == "saem") {
  method <- "saem"
  given$covMethod <- 0L
  if ("short" %in% setting) given <- c(given, nBurn = 60, nEm = 40, nmc = 1)
  control <- function(...) do.call(saemControl, modifyList(given, list(...)))
  briefly <- control(nBurn = 1, nEm = 1, nu = c(1, 1, 1))
} else {
  method <- "focei"
  control <- function(...) do.call(foceiControl, c(given, covMethod = "", outerOpt = setting[1], list(...)))
  briefly <- control(maxOuterIterations = 0)
}
# A fit that hardly iterates compiles the model, which then does not count.
invisible(nlmixr2(model, events, method, briefly))
began <- Sys.time()
time_fits(model, events, method, control())
