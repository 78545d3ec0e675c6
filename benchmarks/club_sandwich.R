# Times CR2 on the CSV named by the argument: prints estimate, error, df, seconds and megabytes.
suppressMessages(library(clubSandwich))
data <- read.csv(commandArgs(TRUE))
before <- sum(gc(reset = TRUE)[, 2])
seconds <- system.time({
  model <- lm(reformulate(paste0("x", 0:9), "y"), data)
  test <- coef_test(model, "CR2", cluster = data$cluster, coefs = "x0")
})[["elapsed"]]
cat(format(c(test$beta, test$SE, test$df_Satt, seconds, sum(gc()[, 6]) - before), digits = 15))
