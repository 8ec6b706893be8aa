# Writes timefix.json: Kaplan-Meier curves of follow-up that is a difference of ages in tenths.
# Run it from the project's root, with the packages survival and jsonlite.
library(survival)

set.seed(1)
rows <- data.frame(treat = rep(0:1, 60), age = sample(400:800, 120, TRUE))
rows$exit_age <- rows$age + sample(12, 120, TRUE)
rows$died <- rbinom(120, 1, 0.7)
rows$time <- rows$exit_age / 10 - rows$age / 10
curves <- function(timefix) {
  fit <- survfit(Surv(time, died) ~ treat, rows, timefix = timefix)
  list(treat = rep(0:1, fit$strata), time = fit$time, survival = fit$surv)
}
jsonlite::write_json(
  list(
    version = format(packageVersion("survival")),
    rows_in_tenths = as.list(rows[c("treat", "age", "exit_age", "died")]),
    tied = curves(TRUE),
    untied = curves(FALSE)
  ),
  "tests/reference/timefix.json", digits = NA, auto_unbox = TRUE
)
