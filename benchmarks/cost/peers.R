# One sample, analysed by lmtp or by mediation with plain and with flexible learners.
# Rscript peers.R lmtp FILE SEED DELTA LOWER UPPER, or Rscript peers.R mediation FILE SEED
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
covariates <- grep("^W", names(data), value = TRUE)
set.seed(as.integer(arguments[3]))

shift_total <- function(flexible) {
  rule <- as.numeric(arguments[4:6])
  shift <- function(data, trt) {
    moved <- data[[trt]] + rule[1]
    ifelse(moved >= rule[2] & moved <= rule[3], moved, data[[trt]])
  }
  learners <- if (flexible) c("SL.glm", "SL.glm.interaction", "SL.gam") else "SL.glm"
  fit <- lmtp::lmtp_tmle(
    data, "A", "Y", covariates,
    shift = shift, mtp = TRUE, folds = 5,
    outcome_type = if (length(unique(data$Y)) == 2) "binomial" else "continuous",
    learners_outcome = learners, learners_trt = learners,
    control = lmtp::lmtp_control(.learners_outcome_folds = 3, .learners_trt_folds = 3)
  )
  mean(data$Y) - fit$estimate@x
}

indirect <- function(flexible) {
  terms <- if (flexible) sprintf("splines::ns(%s, 4)", covariates) else covariates
  mediator <- do.call(lm, list(reformulate(c("A", terms), "Z1"), quote(data)))
  outcome <- do.call(lm, list(reformulate(c(if (flexible) "A * Z1" else "A + Z1", terms), "Y"), quote(data)))
  mediation::mediate(mediator, outcome, treat = "A", mediator = "Z1")$d1
}

suppressMessages(library(arguments[1], character.only = TRUE))
if (arguments[1] == "lmtp") suppressMessages(library(gam))
analyse <- if (arguments[1] == "lmtp") shift_total else indirect
for (flexible in c(FALSE, TRUE)) {
  time <- system.time(estimate <- suppressWarnings(analyse(flexible)))
  cat(estimate, time[["user.self"]] + time[["sys.self"]], "\n")
}
