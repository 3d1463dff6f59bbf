import argparse
import os
import sys
import tempfile
from pathlib import Path

from experiments.sweep.models import draw_model
from experiments.sweep.questions import examine

REPORT_EVERY = 5

parser = argparse.ArgumentParser("python -m experiments.sweep")
parser.add_argument("--models", type=int, default=300, help="how many to draw")
parser.add_argument("--first", type=int, default=0, help="the first one's seed")
arguments = parser.parse_args()

# The fits are tiny, so compiling takes most of the time. XLA reads this when it first runs.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

refused = faulty = 0
for seed in range(arguments.first, arguments.first + arguments.models):
    model = draw_model(seed)
    with tempfile.TemporaryDirectory() as folder:
        refusal, faults = examine(model, Path(folder), report=seed % REPORT_EVERY == 0)
    refused += bool(refusal)
    faulty += bool(faults)
    kind = ", joint" if model.options.get("joint") else ""
    print(f"{seed}: {model.formula}{kind}{f'  Refused: {refusal}' if refusal else ''}", flush=True)
    for fault in dict.fromkeys(faults.values()):
        asked = "; ".join(question for question, each in faults.items() if each == fault)
        print(f"FAULT in {asked}, with {len(model.data)} rows and {model.options}\n{fault}", flush=True)
print(f"Of {arguments.models} models, {refused} were refused with an InputError and {faulty} had a fault.")
sys.exit(faulty > 0)
