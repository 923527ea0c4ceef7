"""Read a checkpoint of format 1, which kept a sequential run's posterior inside its sampler's state.

The posterior is rebuilt as that format's release showed it. The old draws become the population of today's
sampler, and seed its first renewal. An interrupted date, or an interrupted PMMH run, starts again.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchsej.filters.results import FilterState
from torchsej.inference.execution.filters import Filters
from torchsej.inference.execution.ranks import Ranks
from torchsej.inference.methods import particle_learning, resample_move
from torchsej.inference.methods.verdicts import Verdict
from torchsej.inference.options import METROPOLIS_DEFAULTS, method_options
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.sampling import importance, metropolis, sampler
from torchsej.inference.sampling.population import Population
from torchsej.inference.sampling.target import Estimator, Points
from torchsej.inference.storage import stored, unpack
from torchsej.inference.tables import Table
from torchsej.models.fields import State
from torchsej.models.model import Model
from torchsej.runs.checkpoint import FORMAT_VERSION, Checkpoint

_RELIABLE_ESS = 20  # from which format 1 trusted a closing check


def migrated(saved: Checkpoint, model: Model) -> Checkpoint:
    """A checkpoint of any format that we read, in today's."""
    if saved.format_version == FORMAT_VERSION:
        return saved
    old, options = saved.sampler, dict(saved.options)
    if saved.method == "resample-move" and all(options[name] == x for name, x in METROPOLIS_DEFAULTS.items()):
        # Every run had these options. One that left them alone did not choose Metropolis moves.
        options = {name: x for name, x in options.items() if name not in (*METROPOLIS_DEFAULTS, "max_noise")}
    saved = replace(saved, format_version=FORMAT_VERSION, options=options, sampler={})
    if saved.result or not saved.reached:
        return saved
    state, returns = old["marked"]["state"], saved.returns.iloc[: saved.reached]
    evidence = pd.DataFrame({name: x.numpy() for name, x in state["evidence"].items()}, returns.index)
    read = _resample_move if saved.method == "resample-move" else _particle_learning
    parts, verdict, own = read(saved, state, old["bank"], evidence, model)
    posterior = PosteriorData(
        model,
        saved.method,
        returns,
        parameters=Table(state["parameters"]).to_frame(returns.index),
        states=Table(state["states"]).to_frame(returns.index),
        evidence=evidence,
        sequential_log_evidence=float(evidence.log_evidence.iloc[-1]),
        problems=list(verdict.problems),
        notes=list(verdict.notes),
        particle_steps=old["marked"]["particle_steps"],
        draws_by_date=state["draws"],
        **parts,
    )
    own |= {"final": None, "particle_steps": posterior.particle_steps}
    return replace(saved, sampler=stored(own)).holding(posterior)


def _resample_move(
    saved: Checkpoint, state: dict[str, Any], bank: dict[str, Any], evidence: pd.DataFrame, model: Model
) -> tuple[dict[str, Any], Verdict, dict[str, Any]]:
    old, check, options = state["population"], state["verdict"], method_options(saved.method, saved.options)
    points, filters = _points(old["points"], bank)
    log_evidence = old["log_evidence"] + check["correction"]
    stages = (
        (evidence.resamplings * (options.draws / evidence.ess.min() - 1) / evidence.variety)
        .fillna(0)
        .cumsum()
    )
    evidence["pareto_k"] = math.nan
    evidence["log_evidence_error"] = np.sqrt((stages + 1 / evidence.ess - 1 / options.draws).clip(lower=0))
    verdict, diagnostics = resample_move.judged(evidence, options, len(model.free_priors))
    if check["figures"].get("confirmed"):
        verdict = _as_notes(verdict)
    log_weights = old["log_weights"].log_softmax(0) + log_evidence
    population = Population(points, log_weights, Estimator(filters.log_weights.shape[1]), saved.seed)
    move = (
        importance.State()
        if options.move == "importance"
        else metropolis.State(variance=float(stages.iloc[-1]))
    )
    parts = {
        "params": _params(model, points.theta),
        "weights": old["log_weights"].softmax(0),
        "state": filters,
    }
    diagnostics |= {"move": "metropolis", "closing_check": check["figures"] or None}
    parts |= {"log_evidence": log_evidence, "diagnostics": diagnostics}
    verdict = Verdict(tuple(check["problems"]), tuple(check["notes"])) + verdict
    return parts, verdict, {"settled": sampler.State(population, move), "renewal": None}


def _particle_learning(
    saved: Checkpoint, state: dict[str, Any], bank: dict[str, Any], evidence: pd.DataFrame, model: Model
) -> tuple[dict[str, Any], Verdict, dict[str, Any]]:
    particles, size = state["particles"], saved.options["draws"]
    evidence["log_evidence_error"] = np.sqrt((1 / evidence.lineages - 1 / size).clip(lower=0))
    verdict, diagnostics = particle_learning.judged(evidence, size, particles["acceptance"])
    check = state["check"] or {}
    reliable = check.get("ess", 0) >= _RELIABLE_ESS
    if state["found"] and reliable:
        verdict = _as_notes(verdict)
    elif state["found"] or (reliable and not check["confirmed"]):
        verdict += Verdict(("Not converged: the closing check cannot confirm the evidence. Learn again.",))
    if found := state["found"]:  # the closing check's draws had replaced the particles
        (points, filters), log_weights = _points(found["points"], bank), found["log_weights"]
        params, log_evidence = (
            _params(model, points.theta),
            float(log_weights.logsumexp(0)) - math.log(found["drawn"]),
        )
    else:
        log_weights, log_evidence = particles["log_weights"], float(evidence.log_evidence.iloc[-1])
        params, alone = (
            {name: particles["p"][name][:, 0] for name in model.priors},
            log_weights.new_zeros(size, 1),
        )
        carried = particle_learning.ConjugateParticles(model, 16, 0, torch.device("cpu")).state.carried  # type: ignore[arg-type]
        filters = FilterState(State(particles["state"]), alone, alone.long(), carried, particles["time"])
    parts = {
        "params": params,
        "weights": log_weights.softmax(0),
        "state": filters,
        "log_evidence": log_evidence,
    }
    parts["diagnostics"] = diagnostics | {"closing_check": check or None}
    return parts, verdict, {"particle_state": particles}


def _as_notes(verdict: Verdict) -> Verdict:
    """In format 1, a sound closing check excused the rough dates before it."""
    return Verdict(
        notes=tuple(x.replace("Not converged: from", "From") for x in verdict.problems + verdict.notes)
    )


def _points(old: dict[str, Any], bank: dict[str, Any]) -> tuple[Points, FilterState]:
    """A population's points and their filters, which format 1 kept apart in numbered blocks."""
    fields = dict(old["_points"])
    numbers, _, time = fields.pop("state")["_filters"]
    by_number = {
        number: row
        for held, block in bank["blocks"]
        for number, row in zip(held.tolist(), block, strict=True)
    }
    filters = unpack(torch.stack([by_number[number] for number in numbers.tolist()]), bank["layout"], time)
    return Points(**fields, memory=Filters.shared_out(Ranks(), filters), time=time), filters


def _params(model: Model, theta: torch.Tensor) -> dict[str, torch.Tensor]:
    free = dict(zip(model.free_priors, theta.unbind(1), strict=True))
    return {
        name: free.get(name, theta.new_full((len(theta),), x if isinstance(x, float) else 0.0))
        for name, x in model.priors.items()
    }
