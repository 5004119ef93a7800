# Writes the R files of this folder from the clean case. Run it here: Rscript make.R
suppressMessages({
  library(haven); library(dplyr); library(readr); library(data.table); library(survival)
  library(lubridate); library(bit64); library(zoo); library(units)
})
d <- read_csv("../cases/typed-files/clean.csv", show_col_types = FALSE)
days <- function(date) as.numeric(date - d$entry)
each_time <- function(prefix, convert) {
  for (name in c("entry", "visit", "last")) x[[paste0(prefix, "_", name)]] <<- convert(d[[name]])
}
formatted <- function(values, package, format) `attr<-`(values, paste0("format.", package), format)

x <- group_by(d, id)
each_time("idate", as.IDate)
each_time("utc", function(date) as.POSIXct(paste(date, "13:30:00"), tz = "UTC"))
each_time("local", function(date) as.POSIXct(format(date), tz = "America/New_York"))
each_time("sas", function(date) formatted(as.numeric(date) + 3653, "sas", "WORDDATX"))
each_time("yearmon", as.yearmon)
each_time("days", function(date) date - d$entry)
each_time("weeks", function(date) difftime(date, d$entry, units = "weeks"))
each_time("divided", function(date) (date - d$entry) / 365.25)
each_time("hms", function(date) hms::hms(days = days(date)))
each_time("duration", function(date) ddays(days(date)))
each_time("units", function(date) set_units(24 * days(date), "h"))
x$surv <- Surv(days(d$last), d$status)
x$states <- Surv(days(d$last), factor(d$status, 0:1, c("alive", "death")))
x$interval <- Surv(days(d$last), days(d$last) + 1, type = "interval2")

x$age_64 <- as.integer64(d$age)
x$age_matrix <- scale(d$age, center = FALSE, scale = FALSE)
x$age_asis <- I(d$age)
x$age_num <- tibble::num(d$age, digits = 1)
x$age_hmisc <- structure(d$age, label = "Age", class = c("labelled", "numeric"))
x$age_strange <- structure(d$age, class = "strange")
x$packed <- tibble(age = d$age, twice = 2 * d$age)
x$bili_units <- set_units(d$bili, "mg/dL")
x$bili_range <- labelled_spss(replace(d$bili, c(4, 8), c(-9, -8)), c(refused = -9), na_range = c(-9, -1))
x$bili_tagged <- labelled(replace(d$bili, c(4, 8), tagged_na("a")), c(refused = tagged_na("a")))
x$bili_coded <- labelled(replace(d$bili, c(4, 8), 999), c("nicht erhoben" = 999))
x$id_64 <- as.integer64("9007199254740993") + as.integer(d$id)
x$id_text <- as.character(as.integer(d$id))
x$arm <- labelled(d$id %% 3, c(placebo = 0, low = 1, high = 2))
x$arm_text <- labelled(c("p", "l", "h")[d$id %% 3 + 1], c(placebo = "p", low = "l", high = "h"))
x$arm_factor <- addNA(factor(d$id %% 3, 0:2, c("placebo", "low", iconv("hög", "UTF-8", "latin1")), ordered = TRUE))
x$vital <- labelled(1 - d$status, c(Dead = 0, Alive = 1))
x$died <- d$status == 1
x$list <- as.list(d$age)
x$lt <- as.POSIXlt(d$visit)
x$period <- lubridate::days(days(d$visit))
x$raw <- as.raw(d$id)
x$complex <- complex(real = d$age)
saveRDS(x, "classes.rds", compress = "xz")

# A workspace as people keep them, in each of R's three encodings.
trial <- as.data.table(d)
others <- list(
  as.raw(1:3), mean, compiler::cmpfun(function(a) for (i in a) i + 1), as.environment("package:stats"), 1:1e9,
  (function(a, ...) function() a)(1 + 2, 3), rlang::new_weakref(globalenv()), y ~ x, sum, 1i, "a b?\\\n", "", NA, -Inf,
  lm(mpg ~ wt, mtcars[1:3, ]), period(1, "day"), as.character(c(1.5, NA)), .Internal(wrap_meta(list(1), 0L, 0L))
)
for (i in 1:1100) assign(paste0("v", i), 0L)
kept <- c("others", paste0("v", 1:1100), "trial")
suppressWarnings({
  save(list = kept, file = "workspace.RData", compress = "bzip2")
  save(list = kept, file = "workspace-ascii.RData", ascii = TRUE, compress = "xz")
})
writeBin(memCompress(serialize(trial, NULL, xdr = FALSE, version = 2), "xz"), "native.rds")

# Local midnights, as as.POSIXct() leaves them on a computer in each place: the file does not name the zone.
places <- read.csv("../cases/typed-files/clean.csv")
zones <- c(auckland = "Pacific/Auckland", chicago = "America/Chicago", kolkata = "Asia/Kolkata")
for (name in names(zones)) places[[name]] <- structure(as.POSIXct(places$visit, tz = zones[[name]]), tzone = "")
saveRDS(transform(places, entry = as.Date(entry), last = as.Date(last)), "places.rds")
