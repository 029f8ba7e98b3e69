# Writes pbc.csv, survey.csv and peer_values.csv, which the tests read. Run it in this folder.
#
# pbc.csv holds columns of the Mayo Clinic trial in primary biliary cholangitis (Therneau and
# Grambsch, Modeling Survival Data, 2000), as R's survival package distributes them.
# survey.csv holds columns of apistrat, a sample of California schools from the state's
# Department of Education, as Thomas Lumley's survey package distributes them.
suppressMessages({library(survival); library(survey); library(mice)})
values <- c()

liver <- with(pbc, data.frame(time, event = c(0, 2, 1)[status + 1], female = 1 * (sex == "f")))
write.csv(liver, "pbc.csv", row.names = FALSE)
for (horizon in c(1000, 2000, 3000)) {
  any <- summary(survfit(Surv(time, event > 0) ~ 1, liver), times = horizon)
  each <- summary(survfit(Surv(time, factor(event)) ~ 1, liver), times = horizon)
  values[paste0(c("any_", "any_error_", "death_", "death_error_"), horizon)] <-
    c(1 - any$surv, any$std.err, each$pstate[2], each$std.err[2])
}

data(api)
schools <- with(apistrat, data.frame(
  stratum = stype, district = dnum, weight = pw, score = api00, awards = 1 * (awards == "Yes"),
  poor = 1 * (meals > 50)
))
write.csv(schools, "survey.csv", row.names = FALSE)
for (unit in c("1", "district")) {
  design <- svydesign(reformulate(unit), strata = ~stratum, weights = ~weight, data = schools, nest = TRUE)
  for (part in c("all", "poor")) {
    chosen <- if (part == "all") design else subset(design, poor == 1)
    mean <- svymean(~score, chosen)
    values[paste(c("mean", "error", "freedom"), unit, part, sep = "_")] <- c(coef(mean), SE(mean), degf(chosen))
  }
}

for (freedom in c(Inf, 29)) {
  pooled <- pool.scalar(c(0.31, 0.22, 0.40, 0.27, 0.35), c(0.11, 0.12, 0.10, 0.13, 0.11)^2, freedom + 1)
  values[paste0("pooled_", c("estimate", "variance", "freedom", "fraction"), "_", freedom)] <-
    with(pooled, c(qbar, t, df, fmi))
}

write.csv(data.frame(name = names(values), value = values), "peer_values.csv", row.names = FALSE)
cat(sapply(c("survival", "survey", "mice"), function(name) paste(name, packageVersion(name))), "\n")
