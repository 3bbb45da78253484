"""Nodes whose behaviour was learned from captures, in place of a scheduler."""

import warnings
from dataclasses import replace

from device_models.switch import Switch
from dqn_sim.topology.network import Network
from trafficgen.errors import InputError, InputWarning
from trafficgen.packets import Sites


def with_boxes(network: Network, engine: str = "learned", asker: str = "engine=des") -> tuple[Network, Sites]:
    """The network without the scheduler settings that such models replace, and what traffic may know of it.

    Raises InputError for a missing or damaged model, or if the DES is asked to run a box.
    """
    names = dict.fromkeys(switch.model for switch in network.switches if switch.model)
    if not names:
        return network, network.sites
    from device_models.library import load_model

    models = {name: load_model(name) for name in names}
    classes = {name: model.classes for name, model in models.items() if model.card["kind"] == "measured"}  # type: ignore[union-attr]
    boxes = {switch: node for node, switch in enumerate(network.switches) if switch.model in classes}
    for switch, node in boxes.items():
        what = f'model "{switch.model}" (at node "{network.names[node]}") was learned from measurements'
        if engine == "des":
            raise InputError(
                f"{asker}: {what}, and the DES has no scheduler for it; only the learned engine can run it"
            )
        if switch.can_drop:
            warnings.warn(
                f"{what}, so it keeps its own buffer and ignores the one set", InputWarning, stacklevel=3
            )
    switches = tuple(Switch(model=switch.model) if switch in boxes else switch for switch in network.switches)
    network = replace(network, switches=switches)
    if any(switch.weights for switch in switches):
        return network, network.sites
    return network, replace(network.sites, classes=max([network.sites.classes, *classes.values()]))
