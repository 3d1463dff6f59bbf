# Writes matrices.jsonl: what R and lme4 make of each formula in formulas.tsv, on the synthetic table.csv.
# Run it in this folder, with `Rscript matrices.R`. The file in the repository is from R 4.2 and lme4 1.1-31.
#
# To keep the file small, a column is stored as its products with two fixed, irregular vectors, and a matrix's span as
# the squared lengths of their projections on it.
suppressMessages({library(lme4); library(splines)})
invisible(Sys.setlocale("LC_COLLATE", "C"))

table <- read.csv("table.csv", colClasses = c(numtext = "character", date = "Date", b = "logical", b2 = "logical"))
table$cat <- factor(table$cat, c("r", "q", "p"))
table$o <- ordered(table$o, c("low", "mid", "high"))
table$dosecat <- factor(table$dosecat)

describe <- function(text) {
  formula <- as.formula(text)
  random <- grepl("\\| (id|site|factor|interaction)", text)  # findbars() would take the | inside I() for one.
  if (random) {
    parts <- lFormula(formula, table, control = lmerControl(check.nobs.vs.nRE = "ignore", check.nobs.vs.nlev = "ignore"))
    frame <- parts$fr
  } else {
    frame <- model.frame(formula, table, drop.unused.levels = TRUE)
  }
  rows <- as.integer(rownames(frame))
  probes <- cbind(sin(rows^2), cos(rows^2))
  products <- function(columns) unname(crossprod(columns, probes))
  summarise <- function(columns) {
    decomposition <- qr(columns)  # Aliased columns are left out, as lm and lme4 leave them.
    kept <- columns[, decomposition$pivot[seq_len(decomposition$rank)], drop = FALSE]
    list(columns = products(kept), span = colSums(qr.fitted(decomposition, probes)^2))
  }
  block <- function(position) {
    unit <- parts$reTrms$flist[[attr(parts$reTrms$flist, "assign")[position]]]
    width <- length(parts$reTrms$cnms[[position]])
    columns <- t(rowsum(as.matrix(parts$reTrms$Ztlist[[position]]), rep(seq_len(width), nlevels(unit))))
    c(summarise(columns), list(units = products(match(unit, unit))))
  }
  offset <- model.offset(frame)
  list(
    rows = products(rep(1, length(rows))),
    fixed = summarise(if (random) parts$X else model.matrix(attr(frame, "terms"), frame)),
    offset = products(if (is.null(offset)) 0 * rows else offset),
    random = if (random) lapply(seq_along(parts$reTrms$cnms), block) else list()
  )
}

line <- function(text) {
  found <- tryCatch(suppressWarnings(suppressMessages(describe(text))), error = function(error) NA)
  jsonlite::toJSON(list(jsonlite::unbox(text), if (is.list(found)) found), digits = I(9), null = "null")
}
formulas <- sub(".*\t", "", grep("^#", readLines("formulas.tsv"), value = TRUE, invert = TRUE))
writeLines(vapply(formulas, line, ""), "matrices.jsonl")
