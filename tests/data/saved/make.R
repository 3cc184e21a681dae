# Writes the R files beside it, from made-up data: Rscript make.R
library(survival)
library(haven)
Sys.setenv(TZ = "Europe/Berlin")
study <- data.frame(time = c(10, 20, 30, 40), status = c(1, 0, 1, 1))

matrices <- study
matrices$y <- Surv(study$time, study$status)
matrices$z <- scale(c(1, 2, 3, 6), scale = 2)
matrices$m <- matrix(1:8, 4)
matrices$doses <- list(1, c(1, 2), NULL, "none")
matrices$lab <- data.frame(na = c(140, 141, NA, 139))
matrices$visit <- Surv(1:4, 2:5, type = "interval2")
matrices$grade <- ordered(c("high", NA, "low", "low"), c("low", "high"))
matrices$code <- as.character(c(7L, NA, 9L, 100000L))
causes <- factor(c("death", "none", "relapse", "death"), c("none", "relapse", "death"))
only_surv <- data.frame(y = Surv(study$time, causes))
names(only_surv) <- "y"

start <- as.Date("2021-03-01") + c(0, 10, 20, 230)
dated <- data.frame(status = study$status, start = start)
dated$local_start <- as.POSIXct(format(start))
dated$local_end <- as.POSIXct(format(start + study$time))
dated$fields <- as.POSIXlt(dated$local_end)
dated$length <- as.difftime(study$time / 7, units = "weeks")
timed <- data.frame(status = study$status)
timed$admitted <- as.POSIXct("2021-03-27 20:15", tz = "America/New_York") - 14 * 86400
timed$left <- timed$admitted + 3600 * study$time
timed$unzoned <- as.POSIXct("2021-03-27 20:17") + 3600 * study$time

coded <- data.frame(last = c(50, 60, 70, 80))
coded$died <- labelled(c(1, 0, 1, 1), c(alive = 0, dead = 1))
coded$relapse <- labelled_spss(c(5, 99, NA, 8), c(unknown = 99), na_values = 99)
coded$age <- labelled_spss(c(61, -9, -8, 70), na_range = c(-9, -1))
coded$sex <- labelled_spss(c(2, 1, 9, 1), c(male = 1, female = 2, refused = 9), na_values = 9)
coded$tagged <- c(5, tagged_na("b"), NA, 8)

helper <- function(x) x + 1
model <- coxph(Surv(time, status) ~ 1, study)
save(matrices, only_surv, dated, timed, coded, helper, model, file = "workspace.RData")

# Strings as a session on Windows leaves them: in its code page, and not marked.
in_page <- function(word, page) rawToChar(iconv(word, "UTF-8", page, toRaw = TRUE)[[1]])
with_site <- function(word) cbind(study, site = c(word, "x"), centre = factor(c(word, "x"), c("x", word)))
saveRDS(with_site(in_page("Z\u00fcrich", "CP1252")), "cp1252.rds", version = 2)
saveRDS(with_site(in_page("\u041c\u043e\u0441\u043a\u0432\u0430", "CP1251")), "cp1251.rds", compress = "xz")
saveRDS(structure(list(time = 1:2e9), class = "data.frame"), "sequence.rds")
