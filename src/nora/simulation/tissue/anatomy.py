"""A block of layer 2/3: somata, dendrites, neuropil and vessels, as fluorescent points."""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.simulation.indicators import Indicator
from nora.simulation.settings import TissueSettings
from nora.simulation.tissue.geometry import MARGIN_UM, STEP_UM, Block, Occupancy, PointCloud
from nora.simulation.tissue.processes import (
    equalise_neuropil,
    grow_apical_dendrites,
    grow_axons,
    grow_basal_dendrites,
)
from nora.simulation.tissue.somata import RADIUS_UM, fill_somata, place_somata
from nora.simulation.tissue.vessels import Vessels, grow_vessels

SOMA, DENDRITE, AXON = range(3)

# NAOMi's gamma distribution of expression, whose coefficient of variation is 0.63.
_EXPRESSION_SHAPE = 2.53
# NAOMi's density of apical dendrites that rise from deeper layers.
_DEEP_APICALS_PER_MM2 = 2000
# Axons of distant neurons for each labelled soma. Without them, the neuropil would only repeat the
# activity of the cells in view.
_OUTSIDE_AXONS_PER_NEURON = 2.0
# Neurons within this distance of the block's sides send dendrites into it. From farther away only
# thin branches would arrive.
_DENDRITE_REACH_UM = 60.0


@dataclass(frozen=True)
class Tissue:
    """The anatomy of a block, divided into sources.

    A source is one compartment of one labelled neuron, and has one trace.

    Attributes:
        points: All fluorescent matter.
        neuron_positions: `(neurons, 3)` in µm. A distant neuron is placed where its process lies.
        neuron, compartment: `(sources,)`, each source's neuron, and `SOMA`, `DENDRITE` or `AXON`.
        bodies, body_positions: The sources that may appear as cells, which are somata and apical
            dendrites that cross the focal plane, and their `(bodies, 3)` positions in µm.
    """

    block: Block
    vessels: Vessels
    points: PointCloud
    neuron_positions: Array
    neuron: Array
    compartment: Array
    bodies: Array
    body_positions: Array


class _SourceRegistry:
    """Gives neurons and sources consecutive indices as they are added."""

    def __init__(self) -> None:
        self.positions: Array = np.empty((0, 3))
        self.neuron: Array = np.empty(0, int)
        self.compartment: Array = np.empty(0, int)

    def add_neurons(self, positions: Array) -> Array:
        self.positions = np.concatenate([self.positions, positions])
        return np.arange(len(self.positions) - len(positions), len(self.positions))

    def add_sources(self, neurons: Array, compartment: int) -> Array:
        self.neuron = np.concatenate([self.neuron, neurons])
        self.compartment = np.concatenate([self.compartment, np.full(len(neurons), compartment)])
        return np.arange(len(self.neuron) - len(neurons), len(self.neuron))


def grow_tissue(settings: TissueSettings, indicator: Indicator, rng: np.random.Generator) -> Tissue:
    """Return the tissue under the field, with a margin all round."""
    block = Block(settings.size * settings.pixel_size_um + 2 * MARGIN_UM, settings.thickness_um)
    occupancy = Occupancy(block)
    vessels = grow_vessels(block, rng)
    vessels.occupy(occupancy)
    centres = place_somata(block, settings.neurons_per_mm3, vessels, rng)
    # Centres come in random order, so the first ones are a random sample.
    labelled = centres[: max(1, round(settings.labelled_share * len(centres)))]
    somata = fill_somata(block, centres, indicator.membrane, occupancy, rng)
    somata = somata.where(somata.source < len(labelled))

    registry = _SourceRegistry()
    local = registry.add_neurons(labelled)
    soma_sources = registry.add_sources(local, SOMA)
    neighbours = registry.add_neurons(_neighbours(block, len(labelled), rng))
    branching = np.concatenate([local, neighbours])
    dendrite_sources = registry.add_sources(branching, DENDRITE)
    basal = grow_basal_dendrites(
        block, registry.positions[branching], dendrite_sources, occupancy, rng
    )

    deep_count = round(_DEEP_APICALS_PER_MM2 * settings.labelled_share * block.width_um**2 / 1e6)
    deep_roots = block.random_positions(deep_count, rng) * [1, 1, 0] + [
        0,
        0,
        block.thickness_um / 2,
    ]
    deep_sources = registry.add_sources(registry.add_neurons(deep_roots), DENDRITE)
    apical_sources = np.concatenate([dendrite_sources[: len(local)], deep_sources])
    roots = np.concatenate([labelled - [0, 0, RADIUS_UM], deep_roots])
    apical, crossings = grow_apical_dendrites(block, roots, apical_sources, occupancy, rng)
    crossing = np.abs(crossings[:, 2]) < STEP_UM

    distant = registry.add_neurons(
        block.random_positions(round(_OUTSIDE_AXONS_PER_NEURON * len(local)), rng)
    )
    projecting = np.concatenate([local, distant])
    axon_sources = registry.add_sources(projecting, AXON)
    axons = grow_axons(block, registry.positions[projecting], axon_sources, occupancy, rng)

    expression = rng.gamma(_EXPRESSION_SHAPE, 1 / _EXPRESSION_SHAPE, len(registry.positions))
    brightness = expression[registry.neuron].astype(np.float32)
    brightness[registry.compartment != SOMA] *= indicator.process_brightness
    # Axons fill the neuropil whatever is labelled, so sparse labelling dims them instead.
    brightness[registry.compartment == AXON] *= settings.labelled_share
    for part in (somata, basal, apical, axons):
        part.amount[:] *= brightness[part.source]
    equalise_neuropil(axons, float(brightness[axon_sources].mean()), occupancy)
    return Tissue(
        block,
        vessels,
        PointCloud.join([somata, basal, apical, axons]),
        registry.positions,
        registry.neuron,
        registry.compartment,
        bodies=np.concatenate([soma_sources, apical_sources[crossing]]),
        body_positions=np.concatenate([labelled, crossings[crossing]]),
    )


def _neighbours(block: Block, inside: int, rng: np.random.Generator) -> Array:
    """Return the centres of neurons beside the block, as dense as the `inside` ones within it."""
    around = Block(block.width_um + 2 * _DENDRITE_REACH_UM, block.thickness_um)
    centres = around.random_positions(round(inside * around.volume_um3 / block.volume_um3), rng)
    centres[:, :2] -= _DENDRITE_REACH_UM
    return np.asarray(centres[~block.contains(centres)])
