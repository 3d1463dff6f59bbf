"""The allow-list: every operator and function that a formula may use. `design.functions` computes them."""

import ast

ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)

NUMPY = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor", "ceil", "sin", "cos", "tanh")
ROW_BY_ROW = (*NUMPY, *(f"np.{name}" for name in NUMPY), "ceiling", "round", "pmin", "pmax", "ifelse", "as.numeric")
LEARNED = ("mean", "median", "sd", "min", "max", "center", "scale", "poly", "bs", "ns", "cr")
FACTORS = ("factor", "as.factor", "C", "relevel")
REFERENCES = ("contr.treatment", "Treatment")
FUNCTIONS = ("I", "c", *FACTORS, *REFERENCES, *ROW_BY_ROW, *LEARNED)
