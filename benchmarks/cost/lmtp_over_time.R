# One sample with several visits, analysed by lmtp with plain and with flexible learners.
# Rscript lmtp_over_time.R FILE SEED KIND DELTA UPPER
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
set.seed(as.integer(arguments[2]))
delta <- as.numeric(arguments[4])
upper <- as.numeric(arguments[5])
exposures <- grep("^A", names(data), value = TRUE)
visits <- seq_along(exposures)
# The last visit's mediator comes after every exposure, so lmtp has no use for it.
history <- lapply(visits, function(k) c(if (k > 1) paste0("Z", k - 1), paste0("C", k)))

mean_under <- function(shift, learners) {
  lmtp::lmtp_tmle(
    data, exposures, "Y", c("W1", "W2"), history,
    shift = shift, mtp = arguments[3] == "shift", folds = 5,
    outcome_type = if (length(unique(data$Y)) == 2) "binomial" else "continuous",
    learners_outcome = learners, learners_trt = learners,
    control = lmtp::lmtp_control(.learners_outcome_folds = 3, .learners_trt_folds = 3)
  )$estimate@x
}

total <- function(learners) {
  if (arguments[3] == "always") {
    return(mean_under(lmtp::static_binary_on, learners) - mean_under(lmtp::static_binary_off, learners))
  }
  shift <- function(data, trt) ifelse(data[[trt]] + delta <= upper, data[[trt]] + delta, data[[trt]])
  mean_under(shift, learners) - mean(data$Y)
}

suppressMessages(library(lmtp))
suppressMessages(library(gam))
for (learners in list("SL.glm", c("SL.glm", "SL.glm.interaction", "SL.gam"))) {
  time <- system.time(estimate <- suppressWarnings(total(learners)))
  cat(estimate, time[["user.self"]] + time[["sys.self"]], "\n")
}
