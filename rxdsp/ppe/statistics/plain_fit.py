"""The fit that summed normal equations give by themselves: the cells of a plain link, and the transceivers' faults."""

from dataclasses import replace

import numpy as np

from rxdsp.config.estimation import PpeSettings
from rxdsp.link import Array
from rxdsp.ppe.fit.equations.normal import NormalEquations
from rxdsp.ppe.fit.gauss_newton import ProfileFit, correlation_profile
from rxdsp.ppe.fit.joint_solve import solve_holding
from rxdsp.ppe.fit.launch import TransmitterFaults
from rxdsp.ppe.fit.unknowns import COMPRESSION_SIGMA
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.part import IN_TRANSMITTER_KM, Birefringence, RollOff
from rxdsp.ppe.model.propagation.grid import Grid
from rxdsp.ppe.statistics.streamed import FURTHER

PARAMETERS = {**RollOff.FITTED, **Birefringence.FITTED}


def plain_fit(
    equations: NormalEquations, layout: Layout, grid: Grid, settings: PpeSettings, are_optional: bool = False
) -> ProfileFit:
    """For `equations` on the bands of `grid`. A compression must be significant; all faults, if `are_optional`."""
    priors = {
        name: (PARAMETERS[name].sigma, are_optional) if name in PARAMETERS else (COMPRESSION_SIGMA, True)
        for name in FURTHER
    }
    (solution, fitted), rows = solve_holding(equations, settings, priors), equations.direct.weight.shape[1]
    faults = {
        name: fitted[name]
        for k, name in enumerate(FURTHER, layout.size)
        if name in fitted and equations.gram[:, k, k].any()
    }
    transmitter = TransmitterFaults.ideal(rows).updated(solution, grid.band_centres)
    return ProfileFit(
        layout,
        solution,
        grid.band_centres,
        replace(transmitter, compression=faults.get("transmitter_compression", 0.0)),
        correlation_profile(equations, solution.response)[: layout.size],
        faults=faults,
        parts=(
            RollOff(IN_TRANSMITTER_KM, grid.baud_hz, faults.get("droop_db", 0.0)),
            Birefringence(IN_TRANSMITTER_KM, grid.baud_hz, faults.get("y_delay_symbols", 0.0)),
        )[:rows],
    )


def held_values(fit: ProfileFit, power_mw: Array, transmitter: TransmitterFaults) -> Array:
    """One for each column of the equations: what the field of `fit` holds, with that profile and transmitter."""
    held = fit.faults | {"transmitter_compression": transmitter.compression, "receiver_compression": 0.0}
    return np.append(power_mw, [held.get(name, 0.0) for name in FURTHER])
