# Writes the synthetic panel.csv and R's answers on it, reference.json. Run it in this folder.
suppressMessages({
  library(sandwich); library(clubSandwich); library(plm); library(lme4)
  library(geepack); library(survey); library(quantreg); library(AER); library(jsonlite)
})
set.seed(1)
d <- expand.grid(year = 1:9, person = 1:48)
d$state <- rep(1:12, c(2, 2, 3, 3, 3, 4, 4, 4, 5, 5, 6, 7))[d$person]
moved <- d$person %in% c(3, 20) & d$year > 5
d$state[moved] <- 12
d <- d[runif(nrow(d)) > 0.15, ]
n <- nrow(d)
shock <- rnorm(12)[d$state]
d$industry <- sample(7, n, TRUE)
d$stratum <- (d$state - 1) %/% 4
d$w <- rexp(n) + 0.2
d$z1 <- rnorm(n); d$z2 <- rnorm(n) + rnorm(12)[d$state]
v <- rnorm(n)
d$x <- 0.6 * d$z1 + 0.4 * d$z2 + v + 0.5 * rnorm(12)[d$state]
d$z <- rnorm(n) + 0.3 * d$x
d$y <- 0.1 * d$x + 0.2 * d$z + shock + rnorm(9)[d$year] / 2 + 0.3 * rnorm(12)[d$state] * d$x +
  0.4 * v + rnorm(n)
d$binary <- as.numeric(d$y > 0)
d$count <- rpois(n, exp(0.3 * d$x + 0.4 * shock))
write.csv(round(d, 5), "panel.csv", row.names = FALSE)
d <- read.csv("panel.csv")

both <- c("x", "z")
error <- function(V) sqrt(V["x", "x"])
out <- list(versions = sapply(simplify = FALSE, c("sandwich", "clubSandwich", "plm", "lme4", "geepack", "survey",
                                "quantreg", "AER"), function(p) as.character(packageVersion(p))))

for (effects in c("", "state", "year", "state + year", "person + state + year")) {
  for (weighted in c(FALSE, TRUE)) {
    dummies <- if (effects == "") "" else paste("+", gsub("(\\w+)", "factor(\\1)", effects))
    m <- lm(as.formula(paste("y ~ x + z", dummies)), d, weights = if (weighted) d$w)
    cr2 <- vcovCR(m, d$state, "CR2")
    t2 <- coef_test(m, cr2, coefs = "x")
    htz <- Wald_test(m, constrain_zero(both), cr2, test = "HTZ")
    deleted <- sapply(1:12, function(g) {
      kept <- d[d$state != g, ]
      coef(lm(as.formula(paste("y ~ x + z", dummies)), kept, weights = if (weighted) kept$w))["x"]
    })
    out$linear[[length(out$linear) + 1]] <- list(
      effects = effects, weighted = weighted, estimate = coef(m)[["x"]], iid = error(vcov(m)),
      HC1 = error(vcovHC(m, "HC1")), CR0 = error(vcovCR(m, d$state, "CR0")),
      BCH = error(vcovCR(m, d$state, "CR1")), CR1 = error(vcovCL(m, d$state, type = "HC1")),
      CR2 = t2$SE, df = t2$df_Satt, p = t2$p_Satt,
      htz = c(htz$Fstat, htz$df_denom, htz$p_val),
      CR3 = sqrt(11 / 12 * sum((deleted - coef(m)[["x"]])^2)),
      two_way = error(vcovCL(m, d[c("state", "industry")], type = "HC1")),
      three_way = error(vcovCL(m, d[c("state", "industry", "year")], type = "HC1"))
    )
  }
}

m <- lm(y ~ x + z, d)
out$club_cr3 <- error(vcovCR(m, d$state, "CR3")) * sqrt(11 / 12)
out$driscoll_kraay <- error(vcovPL(m, order.by = d$year, cluster = d$person, lag = 2, adjust = FALSE))
out$newey_west <- error(NeweyWest(m, lag = 4, prewhite = FALSE, adjust = FALSE))

tight <- glm.control(epsilon = 1e-14, maxit = 100)
record <- function(m, V) list(estimate = coef(m)[["x"]], error = error(V))
m <- suppressWarnings(glm(binary ~ x + z, binomial, d, weights = w, control = tight))
out$logit <- record(m, vcovCL(m, d[c("state", "year")], type = "HC0"))
m <- glm(count ~ x + z + factor(state) + factor(year), poisson, d, control = tight)
out$poisson <- record(m, vcovCL(m, d$state, type = "HC0"))
m <- ivreg(y ~ x + z + factor(year) | z1 + z2 + z + factor(year), data = d, weights = w)
out$iv <- record(m, vcovCL(m, d$state, type = "HC1"))
out$quantile <- unname(coef(rq(y ~ x + z, 0.3, d, weights = w)))

mixed <- function(m, robust = TRUE) list(
  estimate = fixef(m)[["x"]], iid = error(as.matrix(vcov(m))), variance = VarCorr(m)$state[1, 1],
  CR0 = if (robust) error(vcovCR(m, d$state, "CR0"))
)
exact <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12))
out$random_ml <- mixed(lmer(y ~ x + z + (1 | state), d, REML = FALSE, control = exact))
out$random_weighted <- mixed(lmer(y ~ x + z + factor(year) + (1 | state), d, weights = w / mean(w),
                                  REML = FALSE, control = exact), FALSE)
out$random_slopes <- mixed(lmer(y ~ x + z + (x | state), d, REML = FALSE, control = exact))
m <- glmer(binary ~ x + z + (1 | state), d, binomial("probit"), nAGQ = 25,
           control = glmerControl("bobyqa", tolPwrss = 1e-12))
out$random_probit <- c(mixed(m, FALSE), log_likelihood = as.numeric(logLik(m)))
m <- plm(y ~ x + z, d, index = c("person", "year"), model = "random", random.method = "swar")
out$random_fgls <- c(record(m, vcov(m)), CR0 = error(plm::vcovHC(m, type = "HC0")))
m <- pggls(y ~ x + z, d, index = c("person", "year"), model = "pooling")
out$unrestricted <- coef(m)[["x"]]

sorted <- d[order(d$state), ]
for (case in list(c("gaussian", "y"), c("binomial", "binary"), c("poisson", "count"))) {
  m <- geeglm(as.formula(paste(case[2], "~ x + z")), case[1], sorted, id = state,
              corstr = "exchangeable", control = geese.control(epsilon = 1e-10, maxit = 200))
  out$gee[[case[2]]] <- c(record(m, vcov(m)), rho = m$geese$alpha[[1]])
}

d$population <- 10 + 5 * d$stratum
m <- svyglm(y ~ x + z, svydesign(~state, strata = ~stratum, weights = ~w, data = d))
out$survey <- record(m, vcov(m))
m <- svyglm(y ~ x + z, svydesign(~state, strata = ~stratum, weights = ~w, fpc = ~population, data = d))
out$survey_finite <- record(m, vcov(m))

write_json(out, "reference.json", auto_unbox = TRUE, digits = 14, pretty = TRUE)
