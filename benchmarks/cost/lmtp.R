# The total effect in one sample, by lmtp with plain and with flexible learners.
# Rscript lmtp.R FILE SEED DESIGN UPPER DELTA...
# DESIGN is "always" or "shift" for an exposure at each visit, or "joint" for several at one time.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
set.seed(as.integer(arguments[2]))
design <- arguments[3]
upper <- as.numeric(arguments[4])
exposures <- grep("^A", names(data), value = TRUE)
deltas <- rep_len(as.numeric(arguments[-(1:4)]), length(exposures))
# The last visit's mediator comes after every exposure, so lmtp has no use for it.
history <- lapply(seq_along(exposures), function(k) c(if (k > 1) paste0("Z", k - 1), paste0("C", k)))

mean_under <- function(move, learners) {
  shifted <- data
  shifted[exposures] <- Map(move, data[exposures], deltas)
  lmtp::lmtp_tmle(
    data, if (design == "joint") list(exposures) else exposures, "Y", c("W1", "W2"),
    if (design != "joint") history,
    shifted = shifted, mtp = design != "always", folds = 5,
    outcome_type = if (length(unique(data$Y)) == 2) "binomial" else "continuous",
    learners_outcome = learners, learners_trt = learners,
    control = lmtp::lmtp_control(.learners_outcome_folds = 3, .learners_trt_folds = 3)
  )$estimate@x
}

total <- function(learners) {
  if (design == "always") {
    return(mean_under(function(a, d) 0 * a + 1, learners) - mean_under(function(a, d) 0 * a, learners))
  }
  mean_under(function(a, d) ifelse(a + d <= upper, a + d, a), learners) - mean(data$Y)
}

suppressMessages(library(lmtp))
suppressMessages(library(gam))
for (learners in list("SL.glm", c("SL.glm", "SL.glm.interaction", "SL.gam"))) {
  time <- system.time(estimate <- suppressWarnings(total(learners)))
  cat(estimate, time[["user.self"]] + time[["sys.self"]], "\n")
}
