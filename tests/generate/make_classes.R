# Rscript tests/generate/make_classes.R rewrites tests/data/classes.RData.
visits <- data.frame(id = 1, state = c(1, 1, 2))
clock <- c("2021-03-27 12:00:00", "2021-03-28 12:00:00", NA) # summer time begins between them
visits$infinite <- as.Date("2020-01-01") + c(0, Inf, -Inf)
visits$far <- as.Date(c("2020-01-01", "9999-12-31", "1066-10-14"))
visits$instant <- as.POSIXct(clock, tz = "Europe/London") + c(0, 0, Inf)
visits$calendar <- as.POSIXlt(clock, tz = "Europe/London")
visits$days <- as.POSIXlt(as.Date("2020-01-31") + c(0, 29, 400))
visits$overflowing <- visits$days
visits$overflowing$mday <- visits$overflowing$mday + 40L
visits$idate <- structure(c(18262L, NA, 18264L), class = c("IDate", "Date"))
visits$itime <- structure(c(60L, NA, 7200L), class = "ITime")
visits$hms <- structure(c(60, Inf, 129600), units = "secs", class = c("hms", "difftime"))
visits$named <- factor(c(a = "x", b = NA, c = "y"))
visits$listed <- list(1:2, "a", NULL)
visits$functions <- list(sum, function(x) x, asNamespace("base"))
visits$blobs <- I(list(as.raw(1:3), as.raw(0), raw()))
visits$words <- matrix(letters[1:6], 3)
visits$nested <- data.frame(a = 1:3, b = 4:6)
visits$last <- 1:3
long <- numeric(5000)
sequence <- 1:2e9
save(long, sequence, visits, file = "tests/data/classes.RData", compress = "xz")
