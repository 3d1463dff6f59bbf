import argparse
import sys
import tempfile
from pathlib import Path

import jax

from experiments.sweep.models import draw_model
from experiments.sweep.questions import examine

parser = argparse.ArgumentParser("python -m experiments.sweep")
parser.add_argument("--models", type=int, default=300, help="how many to draw")
parser.add_argument("--first", type=int, default=0, help="the first one's seed")
arguments = parser.parse_args()

refused = faulty = 0
for seed in range(arguments.first, arguments.first + arguments.models):
    model = draw_model(seed)
    with tempfile.TemporaryDirectory() as folder:
        refusal, faults = examine(model, Path(folder))
    jax.clear_caches()  # Hundreds of compiled programs would exhaust the process's memory maps.
    refused, faulty = refused + bool(refusal), faulty + bool(faults)
    print(f"{seed}: {model.formula}{f'  Refused: {refusal}' if refusal else ''}", flush=True)
    for question, fault in faults.items():
        print(f"FAULT in {question}, with {len(model.data)} rows and {model.options}\n{fault}", flush=True)
print(f"Of {arguments.models} models, {refused} were refused with an InputError and {faulty} had a fault.")
sys.exit(faulty > 0)
