# R's half of the way to jaxqr, which importing jaxqr runs. Its methods change only what jaxqr's own objects do.

bridge <- function(name) reticulate::py_get_attr(reticulate::import("jaxqr.r.bridge", convert = FALSE), name)
ask <- function(name, ...) reticulate::py_call(bridge(name), ...)

# An argument from R, in the form that bridge.py unpacks.
to_python <- function(x) {
  if (is.function(x) && !is.null(attr(x, "python"))) return(attr(x, "python"))
  if (is.null(x) || inherits(x, "python.builtin.object")) return(x)
  if (is.data.frame(x)) {
    rows <- if (.row_names_info(x) > 0) as.list(attr(x, "row.names"))
    return(ask("Table", serialize(x, NULL), rows, attr(x, "jaxqr")))
  }
  if (inherits(x, "formula")) return(enc2utf8(paste(trimws(deparse(x, 500L)), collapse = " ")))
  if (is.matrix(x)) stop("jaxqr takes a data frame, not a matrix. Convert it with as.data.frame().", call. = FALSE)
  if (inherits(x, "POSIXt")) x <- format(as.POSIXct(x), "%Y-%m-%d %H:%M:%S", tz = "UTC")
  if (is.factor(x) && length(x) > 1) {
    return(ask("factor", to_python(as.character(x)), as.list(enc2utf8(levels(x)[!is.na(levels(x))]))))
  }
  if (is.factor(x) || inherits(x, "Date")) x <- structure(as.character(x), names = names(x))
  if (is.list(x) || length(x) != 1 || !is.null(names(x))) return(lapply(x, to_python))
  if (is.na(x)) NULL else as.vector(x)
}

# The answer is taken apart in Python, since converting it whole would convert the objects that it holds too.
from_python <- function(packed) {
  part <- function(name) reticulate::py_call(reticulate::py_get_attr(packed, "get"), name)
  plain <- function(name) unlist(reticulate::py_to_r(part(name)))
  each <- function(name) {
    items <- part(name)
    lapply(seq_len(reticulate::py_len(items)) - 1L, function(at) from_python(reticulate::py_get_item(items, at)))
  }
  switch(plain("kind"),
    plain = plain("value"),
    object = as_jaxqr(part("value")),
    `function` = as_function(part("value")),
    list = structure(each("items"), names = plain("names")),
    table = as_table(reticulate::py_to_r(packed)),
    as_vector(reticulate::py_to_r(packed))
  )
}

as_table <- function(packed) {
  rows <- make.unique(as.character(unlist(packed$rows)))
  if (!length(rows) || identical(rows, as.character(seq_along(rows)))) rows <- .set_row_names(packed$size)
  columns <- lapply(packed$columns, as_vector)
  structure(columns, names = unlist(packed$names), row.names = rows, class = "data.frame", jaxqr = packed$attrs)
}

as_vector <- function(packed) {
  x <- readBin(packed$bytes, "double", length(packed$bytes) / 8)
  x[is.nan(x)] <- NA
  levels <- as.character(unlist(packed$levels))
  x <- switch(packed$kind,
    double = x,
    integer = as.integer(x),
    logical = as.logical(x),
    character = levels[x],
    factor = factor(levels[x], levels),
    date = .Date(x / 86400),
    time = .POSIXct(x, "UTC"),
    duration = .difftime(x, "secs")
  )
  dim(x) <- unlist(packed$shape)
  names(x) <- unlist(packed$names)
  x
}

as_jaxqr <- function(object) structure(object, class = c("jaxqr", class(object)))

# An R function that calls a Python one through the bridge.
as_function <- function(callable) {
  structure(python = callable, class = "jaxqr_function", function(...) {
    arguments <- lapply(list(...), to_python)
    is_named <- if (is.null(names(arguments))) logical(length(arguments)) else nzchar(names(arguments))
    named <- if (any(is_named)) arguments[is_named] else reticulate::dict()
    received(ask("call", callable, unname(arguments[!is_named]), named))
  })
}

# The value in an answer from the bridge, after its warnings and its error have been raised in R.
received <- function(answer) {
  part <- function(name) reticulate::py_call(reticulate::py_get_attr(answer, "get"), name)
  for (text in reticulate::py_to_r(part("warnings"))) warning(text, call. = FALSE)
  error <- reticulate::py_to_r(part("error"))
  if (!is.null(error)) stop(errorCondition(error$message, class = error$class))
  value <- from_python(part("value"))
  if (is.null(value)) invisible(NULL) else value
}

member <- function(x, name, ...) received(ask("member", x, name))

is_jaxqr_module <- function(x) {
  inherits(x, "python.builtin.module") && !reticulate::py_is_null_xptr(x) &&
    grepl("^jaxqr($|[.])", reticulate::py_str(reticulate::py_get_attr(x, "__name__")))
}

# `found` is reticulate's own answer. Looking for it loads a module that was imported with delay_load.
module_member <- function(x, name, found) {
  force(found)
  if (is_jaxqr_module(x)) member(x, name) else found
}

# Every module has the same R class if it was imported with delay_load, so the methods for modules must tell them apart.
serve_operator <- function(operator, reticulates) {
  .S3method(operator, "jaxqr", member)
  .S3method(operator, "python.builtin.module", function(x, name) module_member(x, name, reticulates(x, name)))
  # Such a module's first use is what imports jaxqr. That call is already under way, so its answer is replaced.
  for (at in seq_len(sys.nframe())) {
    if (identical(sys.function(at), reticulates)) {
      answer <- bquote(if (!is.null(returnValue())) return(.(module_member)(x, name, returnValue())))
      do.call(on.exit, list(answer, add = TRUE), envir = sys.frame(at))
    }
  }
}

serve_operator("$", utils::getS3method("$", "python.builtin.module", envir = asNamespace("reticulate")))
serve_operator("[[", utils::getS3method("[[", "python.builtin.object", envir = asNamespace("reticulate")))

.S3method("print", "jaxqr_function", function(x, ...) {
  pydoc <- reticulate::import("pydoc")
  writeLines(pydoc$render_doc(attr(x, "python"), "%s", renderer = pydoc$plaintext))
  invisible(x)
})

# R's usual generics.
.S3method("summary", "jaxqr", function(object, ...) object$summary(...))
registerS3method("coef", "jaxqr", envir = asNamespace("stats"), function(object, ...) {
  found <- object$coef(...)
  if (is.data.frame(found)) as.matrix(found) else found
})
registerS3method("vcov", "jaxqr", envir = asNamespace("stats"), function(object, ...) as.matrix(object$vcov(...)))
# R's default would take normal intervals from vcov, and these are t intervals.
registerS3method("confint", "jaxqr", envir = asNamespace("stats"), function(object, parm, level = 0.95, ...) {
  table <- object$summary(level = level, ...)
  ends <- as.matrix(table[table$kind == "fixed", c("lower", "upper")])
  terms <- rownames(suppressWarnings(object$vcov(...)))
  percents <- paste(50 * (1 + c(-level, level)), "%")
  dimnames(ends) <- list(terms, percents)
  if (missing(parm)) ends else ends[parm, , drop = FALSE]
})
registerS3method("nobs", "jaxqr", envir = asNamespace("stats"), function(object, ...) nrow(object$data))
registerS3method("fitted", "jaxqr", envir = asNamespace("stats"), function(object, ...) object$predict(...))
registerS3method("anova", "jaxqr", envir = asNamespace("stats"), function(object, ...) object$anova(...))
registerS3method("residuals", "jaxqr", envir = asNamespace("stats"), function(object, ...) object$residuals(...))
registerS3method("predict", "jaxqr", envir = asNamespace("stats"), function(object, newdata = NULL, ...) {
  object$predict(newdata, ...)
})

# For the package loo, whenever it is loaded. It takes a fit, or the result of its to_arviz.
loo_of <- function(x, ...) {
  exported <- if (inherits(x, "jaxqr.api.result.Fit")) x$to_arviz(pointwise = TRUE) else x
  if (!reticulate::py_has_attr(exported, "log_likelihood")) {
    stop("loo needs a fit, or its to_arviz(pointwise = TRUE).", call. = FALSE)
  }
  by_chain <- received(ask("log_likelihood", exported))
  # Each row's likelihood is taken relative to its largest, so that it cannot underflow.
  likelihood <- exp(sweep(by_chain, 3, apply(by_chain, 3, max)))
  loo::loo(by_chain, r_eff = loo::relative_eff(likelihood), ...)
}
serve_loo <- function(...) registerS3method("loo", "jaxqr", loo_of, envir = asNamespace("loo"))
setHook(packageEvent("loo", "onLoad"), serve_loo)
if (isNamespaceLoaded("loo")) serve_loo()
