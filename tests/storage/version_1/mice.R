# Writes mice.csv: the effects of pooled.json, and then their log ratios, pooled by mice.
library(mice)
saved <- jsonlite::read_json("pooled.json")$content
means <- unlist(saved$means$names)
rows <- list()
for (ratio in c(FALSE, TRUE)) for (effect in saved$effects) {
  contrast <- setNames(numeric(length(means)), means)
  for (part in effect$contrast) contrast[part$mean] <- part$coefficient
  each <- sapply(saved$means$imputations, function(one) {
    values <- unlist(one$values)
    root <- t(sapply(one$covariance_root, function(row) c(unlist(row), numeric(length(means) - length(row)))))
    slope <- if (ratio) contrast / values else contrast
    c(sum(contrast * (if (ratio) log(values) else values)), sum((slope %*% root)^2))
  })
  pooled <- pool.scalar(each[1, ], each[2, ], saved$means$imputations[[1]]$degrees_of_freedom + 1)
  rows[[length(rows) + 1]] <- with(pooled, data.frame(
    estimate = qbar, std_error = sqrt(t), degrees_of_freedom = df, fraction_missing = fmi
  ))
}
write.csv(do.call(rbind, rows), "mice.csv", row.names = FALSE)
print(packageVersion("mice"))
