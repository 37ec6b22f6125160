"""Draw cost against size, from the results of exact.py and transcription.py."""

import json
from pathlib import Path

from matplotlib.figure import Figure
from measuring import RESULTS


def main() -> None:
    exact, numeric = (
        json.loads((RESULTS / f"{name}.json").read_text()) for name in ("exact", "transcription")
    )
    numeric = [row for row in numeric if not row["churn"]]
    lines = {
        "CasADi and IPOPT": [
            (row["size"], row["peer_warm_seconds"]) for row in numeric if "peer_status" in row
        ],
        "transcription": [(row["size"], row["warm_seconds"]) for row in numeric],
    }
    for task in ("gradient", "solve", "plan"):
        lines[f"exact {task}"] = [
            (row["size"], row["warm"]) for row in exact if row["task"] == task
        ]
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, points in lines.items():
        axes.loglog(*zip(*points, strict=True), "o-", label=name)
    axes.set(xlabel="creators", ylabel="warm time (s)")
    axes.grid(color="#e6eaee")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/images/cost.png", dpi=110)


if __name__ == "__main__":
    main()
