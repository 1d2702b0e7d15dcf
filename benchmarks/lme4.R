# Fits one model. Prints its best time and peak memory in kB, then its coefficients.
suppressMessages(library(lme4))
args <- commandArgs(TRUE)
data <- read.csv(args[1], stringsAsFactors = TRUE)
formula <- as.formula(gsub("C\\((\\w+)\\)", "factor(\\1)", args[2]))
times <- c()
while (sum(times) < 2 && length(times) < 200) {
  start <- Sys.time()
  fit <- if (args[3] == "gaussian") lmer(formula, data) else glmer(formula, data, args[3])
  errors <- sqrt(diag(as.matrix(vcov(fit))))
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(min(times), gsub("\\D", "", peak), "\n")
cat(fixef(fit), "\n")
