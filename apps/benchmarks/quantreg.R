# Times quantreg's median regressions on the arrays that linear_programs.py wrote.
# Usage: Rscript quantreg.R FOLDER ROWS COLUMNS METHOD...
# Prints for each method its median seconds and its cost.
suppressMessages(library(quantreg))
words <- commandArgs(trailingOnly = TRUE)
n <- as.integer(words[2])
d <- as.integer(words[3])
numbers <- function(name) {
  path <- file.path(words[1], name)
  readBin(path, "double", file.size(path) / 8)
}

b <- numbers("b")
if (file.exists(file.path(words[1], "indices"))) {
  A <- new("matrix.csr", ra = numbers("values"), ja = as.integer(numbers("indices") + 1),
           ia = as.integer(numbers("starts") + 1), dimension = c(n, d))
} else {
  A <- matrix(numbers("values"), n, d)
}
room <- list(tmpmax = 20 * d, nsubmax = 50 * d, nnzlmax = 50 * d)
methods <- list(
  br = function() rq.fit.br(A, b),
  fn = function() rq.fit.fnb(A, b),
  pfn = function() rq.fit.pfn(A, b),
  pfnb = function() rq.fit.pfnb(A, b, 0.5),
  sfn = function() rq.fit.sfn(A, b, control = room)
)

seconds <- function(job, calls) {
  began <- Sys.time()
  for (call in seq_len(calls)) fit <<- job()
  as.numeric(Sys.time() - began, units = "secs") / calls
}

set.seed(0)
for (name in words[-(1:3)]) {
  time <- suppressWarnings(seconds(methods[[name]], 1))
  if (time < 1) {  # the first call also compiles and loads
    calls <- ceiling(0.02 / suppressWarnings(seconds(methods[[name]], 1)))
    time <- median(suppressWarnings(replicate(5, seconds(methods[[name]], calls))))
  }
  cost <- sum(abs(b - as.vector(as.matrix(A %*% as.vector(fit$coefficients)))))
  cat(name, time, sprintf("%.17g", cost), "\n")
}
