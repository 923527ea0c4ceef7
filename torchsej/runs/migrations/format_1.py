"""From format 1 to format 2, on the plain values that the file holds.

Format 1 kept a sequential run's posterior inside its sampler's state, and worked its verdict out when the run
was opened. Both are rebuilt here, by the rules of that time.
"""

import math
from typing import Any

import pandas as pd
import torch
import yaml

_METROPOLIS_DEFAULTS = {"min_moved": 0.45, "max_sweeps": 10, "local_share": 0.3}
_STATISTICS = "mean", "sd", "q05", "q50", "q95"
_RELIABLE_ESS, _FEWEST_LINEAGES, _OUTLIVED_AFTER = 20, 10, 20


def migrated(old: dict[str, Any]) -> dict[str, Any]:
    options, config = old["options"], yaml.safe_load(old["config"])
    if old["method"] == "resample-move":
        move: dict[str, Any] = {"move": "metropolis"}
        if options.items() >= _METROPOLIS_DEFAULTS.items():  # every run had these, so this one chose nothing
            move = dict.fromkeys([*_METROPOLIS_DEFAULTS, "max_noise"]) | {"move": "importance"}
        options, config = options | move, config | move
    result = old["result"] or (_sequential_result(old) if old["reached"] else {})
    return old | {"config": yaml.safe_dump(config, sort_keys=False), "options": options, "result": result}


def _sequential_result(old: dict[str, Any]) -> dict[str, Any]:
    marked, priors = old["sampler"]["marked"], yaml.safe_load(old["config"])["priors"]
    state = marked["state"]
    dates = old["returns"]["dates"][: old["reached"]].numpy().astype(old["returns"]["unit"])
    evidence = pd.DataFrame({name: x.numpy() for name, x in state["evidence"].items()}, dates)
    read = _resample_move if old["method"] == "resample-move" else _particle_learning
    parts = read(state, old["sampler"]["bank"], evidence, old["options"], priors)
    for name in ("parameters", "states"):
        columns = {
            f"{x}_{k}": rows[:, i] for x, rows in state[name].items() for i, k in enumerate(_STATISTICS)
        }
        parts[name] = {"_columns": columns}
    return parts | {
        "evidence": {"_columns": {name: torch.tensor(x.to_numpy()) for name, x in evidence.items()}},
        "sequential_log_evidence": float(evidence.log_evidence.iloc[-1]),
        "particle_steps": marked["particle_steps"],
        "draws_by_date": state["draws"],
        "asymptotic": False,
    }


def _resample_move(
    state: dict[str, Any], bank: dict[str, Any], evidence: pd.DataFrame, options: dict[str, Any], priors: dict
) -> dict[str, Any]:
    population, check, draws = state["population"], state["verdict"], options["draws"]
    stages = (evidence.resamplings * (draws / evidence.ess.min() - 1) / evidence.variety).fillna(0).cumsum()
    evidence["pareto_k"] = math.nan
    evidence["log_evidence_error"] = (stages + 1 / evidence.ess - 1 / draws).clip(lower=0) ** 0.5
    free = sum(isinstance(x, str) for x in priors.values())
    excused, rates = bool(check["figures"].get("confirmed")), evidence.acceptance.dropna()
    problems, notes = _too_few(
        evidence.ess, min(options["ess_threshold"] * draws, 2 * _RELIABLE_ESS), "effective draws", excused
    )
    if not (problems or notes):
        least = min(draws / 8, 2 * free + 10)
        problems, notes = _too_few(evidence.variety.ffill(), least, "distinct draws", excused)
    return _draws(population, bank, priors) | {
        "log_evidence": population["log_evidence"] + check["correction"],
        "problems": [*check["problems"], *problems],
        "notes": [*check["notes"], *notes],
        "diagnostics": {
            "move": "metropolis",
            "draws": draws,
            "particles": int(evidence.particles.iloc[-1]),
            "least_ess": float(evidence.ess.min()),
            "resamplings": int(evidence.resamplings.sum()),
            "sweeps": int(evidence.sweeps.sum()),
            "last_acceptance": float(rates.iloc[-1]) if len(rates) else None,
            "closing_check": check["figures"] or None,
        },
    }


def _particle_learning(
    state: dict[str, Any], bank: dict[str, Any], evidence: pd.DataFrame, options: dict[str, Any], priors: dict
) -> dict[str, Any]:
    particles, found, check, size = state["particles"], state["found"], state["check"] or {}, options["draws"]
    evidence["log_evidence_error"] = (1 / evidence.lineages - 1 / size).clip(lower=0) ** 0.5
    reliable = check.get("ess", 0) >= _RELIABLE_ESS
    problems, notes = _too_few(evidence.lineages, _FEWEST_LINEAGES, "effective histories", found and reliable)
    if (found and not reliable) or (not found and reliable and not check["confirmed"]):
        problems.append("Not converged: the closing check cannot confirm the evidence. Learn again.")
    if found:  # the closing check's draws had replaced the particles
        parts = _draws(found, bank, priors)
        parts["log_evidence"] = float(found["log_weights"].logsumexp(0)) - math.log(found["drawn"])
    else:
        fields = particles["state"]
        block = torch.stack([particles["log_weights"].new_zeros(size, 1), *fields.values()], 1)
        layout = {
            "shapes": {x: [] for x in fields},
            "carried": [x for x in state["draws"] if x not in priors],
        }
        parts = {
            "params": {name: particles["p"][name][:, 0] for name in priors},
            "weights": particles["log_weights"].softmax(0),
            "state": {"_state": [block, layout, particles["time"]]},
            "log_evidence": float(evidence.log_evidence.iloc[-1]),
        }
    diagnostics = {
        "draws": size,
        "lineages": float(evidence.lineages.iloc[-1]),
        "last_acceptance": particles["acceptance"],
        "closing_check": check or None,
    }
    return parts | {"problems": problems, "notes": notes, "diagnostics": diagnostics}


def _too_few(sizes: pd.Series, least: float, what: str, excused: bool) -> tuple[list[str], list[str]]:
    """Problems and notes. A sound closing check `excused` the rough dates, and so did a long later series."""
    if (low := sizes[sizes < least]).empty:
        return [], []
    text = (
        f"{low.index[0]:%Y-%m-%d}, the results of {len(low):,} dates rest on fewer than {least:.0f} {what}, "
        f"at worst on {low.min():.1f}."
    )
    if excused or not (sizes.iloc[len(sizes) // _OUTLIVED_AFTER :] < least).any():
        return [], [f"From {text}"]
    return [f"Not converged: from {text} Learn again with more draws."], []


def _draws(population: dict[str, Any], bank: dict[str, Any], priors: dict[str, Any]) -> dict[str, Any]:
    """A population's weighted draws and their filters, which were kept apart in numbered blocks."""
    points = population["points"]["_points"]
    numbers, _, time = points["state"]["_filters"]
    filters = {n: row for held, block in bank["blocks"] for n, row in zip(held.tolist(), block, strict=True)}
    theta = points["theta"]
    free = iter(theta.unbind(1))
    return {
        "params": {
            k: next(free) if isinstance(x, str) else theta.new_full((len(theta),), x)
            for k, x in priors.items()
        },
        "weights": population["log_weights"].softmax(0),
        "state": {"_state": [torch.stack([filters[n] for n in numbers.tolist()]), bank["layout"], time]},
    }
