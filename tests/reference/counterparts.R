# Writes counterparts.json: what R gives for the calls that docs/translation.md translates.
# Run it from the project's root, with the packages survival, did and jsonlite.
library(survival)
library(did)

mgus <- read.csv("tests/reference/mgus2.csv")
mgus$arm <- findInterval(mgus$hgb, c(12.5, 14))
log_rank <- function(formula) {
  robust <- coxph(formula, mgus, ties = "breslow", robust = TRUE)$rscore
  list(robust_score = drop(robust), survdiff = survdiff(formula, mgus)$chisq)
}

counties <- read.csv("mbpandas/datasets/counties.csv")
counties$state <- counties$countyreal %/% 1000
gaps <- subset(counties, countyreal %% 7 != 0 | year != 2005)
cells <- function(data = counties, ...) {
  att_gt(
    "lemp", "year", "countyreal", "first_treat",
    data = data, base_period = "universal", bstrap = FALSE, cband = FALSE, ...
  )
}
overall <- function(found, ...) with(aggte(found, ...), c(overall.att, overall.se))
each <- function(found) cbind(found$att, found$se)[!is.na(found$se), ]

values <- list(
  source = sprintf(
    "counterparts.R, with survival %s and did %s; pairs are an estimate and its standard error",
    packageVersion("survival"), packageVersion("did")
  ),
  male = log_rank(Surv(time, died) ~ male),
  arm = log_rank(Surv(time, died) ~ factor(arm)),
  default_aggte = overall(cells()),
  anticipation = overall(cells(anticipation = 1), type = "simple"),
  gaps = overall(cells(gaps), type = "simple"),
  ipw = each(cells(xformla = ~ lpop + state, est_method = "ipw")),
  default_with_covariates = each(cells(xformla = ~ lpop + state))
)
jsonlite::write_json(
  values, "tests/reference/counterparts.json",
  auto_unbox = TRUE, digits = I(10), pretty = TRUE
)
