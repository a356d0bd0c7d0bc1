"""The Kalman filter: exact for any series, at a cost that grows with its length."""

from __future__ import annotations

from jaxcarma.inference import modes
from jaxcarma.inference.job import Job, Plan


def plan(job: Job) -> Plan:
    target, peaks = modes.on_kalman(job)
    return Plan("kalman", target, peaks, target)
