"""Read a program as it is lowered for CUDA, which needs no GPU."""

import re

import jax


def for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)


def precisions(exported):
    """Those of all its matrix products and convolutions."""
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", exported.mlir_module())
    return {word for line in products for word in re.findall(r"\b(?:DEFAULT|HIGH|HIGHEST)\b", line) or ["DEFAULT"]}
