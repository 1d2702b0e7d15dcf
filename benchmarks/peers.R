# Fits one model. Prints its best time and peak memory in kB, then its coefficients.
args <- commandArgs(TRUE)
family <- args[3]
package <- args[4]
suppressMessages(library(package, character.only = TRUE))
data <- read.csv(args[1], stringsAsFactors = TRUE)
formula <- as.formula(gsub("C\\((\\w+)\\)", "factor(\\1)", args[2]))
if (package == "ordinal") {
  data$y <- ordered(data$y)
  for (term in lme4::findbars(formula)) {
    group <- as.character(term[[3]])
    data[[group]] <- factor(data[[group]])
  }
}
families <- list(negative_binomial = "nbinom2", gamma = Gamma("log"))
times <- c()
while (sum(times) < 2 && length(times) < 200) {
  start <- Sys.time()
  if (package == "ordinal") {
    fit <- clmm(formula, data = data)
    coefficients <- fit$beta
    covariance <- vcov(fit)
  } else if (package == "glmmTMB") {
    fit <- glmmTMB(formula, data, families[[family]])
    coefficients <- fixef(fit)$cond
    covariance <- vcov(fit)$cond
  } else if (package == "lmerTest") {
    fit <- summary(lmer(formula, data), ddf = "Kenward-Roger")
    coefficients <- coef(fit)[, "Estimate"]
    covariance <- diag(coef(fit)[, "Std. Error"]^2)
  } else {
    fit <- if (family == "gaussian") lmer(formula, data) else glmer(formula, data, family)
    coefficients <- fixef(fit)
    covariance <- vcov(fit)
  }
  errors <- sqrt(diag(as.matrix(covariance)))
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(min(times), gsub("\\D", "", peak), "\n")
cat(coefficients, "\n")
