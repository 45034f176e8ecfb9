"""Answers to the questions that Gadgetron's client asks."""

import os

import numpy as np

import psstream
from psstream.mrd import DependencyAnswer, Query, Response
from psstream.pipeline import NoiseStore

# The release of ISMRMRD whose stream format this is.
_ISMRMRD_VERSION = "1.14.0"


def answer_query(query: Query) -> Response:
    """Answer with what Gadgetron would say of a machine without GPUs."""
    name = f"psstream {psstream.__version__}"
    answers = {
        "ismrmrd::version": _ISMRMRD_VERSION,
        "gadgetron::version": name,
        "gadgetron::build": name,
        "gadgetron::info": f"{name}: streaming partial separable reconstruction, over Gadgetron's protocol",
        "gadgetron::info::memory": str(_memory_bytes()),
        **{f"gadgetron::info::{feature}": "0" for feature in ("python", "matlab", "cuda")},
        **{f"gadgetron::cuda::{fact}": "0" for fact in ("devices", "memory")},
        **{f"gadgetron::cuda::{fact}": "none" for fact in ("driver", "runtime", "capabilities")},
    }
    return Response(answers.get(query.key, "Unknown query"), query.correlation_id)


def _memory_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 0


def answer_noise_query(store: NoiseStore, measurement_id: str) -> DependencyAnswer:
    """Summarise a stored noise measurement, from which the client sets its compression tolerance."""
    try:
        noise = store.load(measurement_id)
    except ValueError:
        # Text would abort the client here. The scan that follows meets the damaged file and reports it.
        noise = None
    if noise is None:
        return DependencyAnswer({"status": ["failed"]})
    sigmas = np.sqrt(np.abs(np.diagonal(noise.covariance)))
    # The client scales its tolerance by the smallest; a dead channel's zero would leave it none.
    live = sigmas[sigmas > 0] if sigmas.any() else sigmas
    summary = {
        "status": "success",
        "channels": len(sigmas),
        "min_sigma": live.min(),
        "max_sigma": live.max(),
        "mean_sigma": live.mean(),
        "noise_dwell_time_us": noise.dwell_us,
    }
    return DependencyAnswer({name: [str(value)] for name, value in summary.items()})
