"""Simulation-based calibration of the plain model, of a deliberate fault, and of each extension.

python benchmarks/checks_calibration.py [plain] [fault] [extensions]
"""

import sys
from unittest import mock

import checks_studies as studies

import bayesms as ms
from bayesms.evaluate import refitting as tasks


def run(label, model, replications):
    studies.STATE.mkdir(parents=True, exist_ok=True)
    checkpoint = studies.STATE / f"calibration_{label}.jsonl"
    result = ms.checks.calibrate(model, replications, checkpoint=checkpoint, progress=False)
    print(f"{label}: {result}", flush=True)


def main(parts):
    if "plain" in parts:
        run("plain", studies.moderate_model("plain", 200), 200)
    if "fault" in parts:
        with mock.patch.object(tasks, "refit", studies.ignoring_entry(tasks.refit)):
            run("fault", studies.moderate_model("plain", 200), 40)
    for name in studies.EXTENSIONS if "extensions" in parts else ():
        run(name, studies.moderate_model(name, 60 if name == "subjects" else 120), 20)


if __name__ == "__main__":
    main(sys.argv[1:] or ["plain", "fault", "extensions"])
