"""From format 2 to format 3, on the plain values that the file holds.

Format 2 kept the sampler's state under the names of its classes. That state is dropped, so a sequential run
goes on from its recorded draws, and an unfinished PMMH run starts again.
"""

import math
from typing import Any

import torch
import yaml

from torchsej.data.prices.frequency import infer_frequency

#: The settings that said where the data were and how they were read.
_OF_THE_DATA = (
    *("data", "start", "end", "column", "ticker", "date_column", "kind", "units", "date_order"),
    *("decimal_mark", "separator", "encoding", "sheet", "implied", "realised"),
)
_BEFORE_A_DATA_NOTE = "About the data: "


def migrated(old: dict[str, Any]) -> dict[str, Any]:
    config = yaml.safe_load(old["config"])
    reading = {name: config.pop(name) for name in list(config) if name in _OF_THE_DATA}
    whole = config.pop("updated", reading)
    reading = reading | {name: whole[name] for name in ("implied", "realised") if name in whole}
    returns, notes = old["returns"], old.get("data_notes", [])
    columns = [name for name in returns["_columns"] if name != "_series"]
    values = torch.stack(list(returns["_columns"].values()), 1) + 0.0  # -0.0 marked a stale price
    settings = {"run": config, "options": old["options"], "reading": reading, "whole": whole}
    return {
        "settings": yaml.safe_dump(settings, sort_keys=False),
        "data": {
            "index": returns["dates"],
            "index_type": returns["unit"],
            "zone": returns.get("zone"),
            "values": values if columns else values[:, 0],
            "columns": columns,
            "notes": [note.removeprefix(_BEFORE_A_DATA_NOTE) for note in notes]
            + _wrong_frequency(returns, config["periods_per_year"]),
        },
        "weights": old["weights"],
        "progress": {
            "finished": old["finished"],
            "check": old.get("check", False),
            "seconds": old["seconds"],
        },
        "result": _result(old["result"], old["reached"], notes) if old["reached"] else {},
        "cache": {},
    }


def _wrong_frequency(returns: dict[str, Any], periods: float) -> list[str]:
    """Format 2 let a model keep its 252 periods a year, whatever the dates."""
    dates = returns["dates"].numpy().astype(returns["unit"])
    shown = infer_frequency(dates).periods_per_year if len(dates) > 20 else periods
    note = f"The dates show {shown:g} periods a year, but yearly figures assume {periods:g}. Learn again."
    return [note] if periods == 252 and not 0.8 < shown / periods < 1.25 else []


def _result(old: dict[str, Any], reached: int, data_notes: list[str]) -> dict[str, Any]:
    block, layout, _ = old["state"]["_state"]
    particles, start = {}, 1  # the block is [N, width, M], of the log weights and then each field
    for name, shape in layout["shapes"].items():
        end = start + math.prod(shape)
        particles[name] = block[:, start:end].mT.unflatten(2, shape) if shape else block[:, start]
        start = end
    return {name: x for name, x in old.items() if name not in ("method", "state")} | {
        "observations": reached,
        **{name: old[name]["_columns"] for name in ("parameters", "states", "evidence")},
        "notes": [note for note in old["notes"] if note not in data_notes],
        "particles": particles,
        "particle_log_weights": block[:, 0],
        "carried": layout["carried"],
    }
