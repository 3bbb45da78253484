"""Which device model stands for which ports, on a CPU. `tensor_devices` has those that need torch."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from device_models.batched.adapter import DisciplinePorts
from device_models.batched.stream import Converted, LookaheadLimit, Ports
from device_models.compiled.forwarding import HOST
from device_models.compiled.model import CompiledModel
from device_models.library import is_measured, load_compiled
from device_models.switch import FIFO, SP, Switch
from dqn_sim.routing import Routes
from dqn_sim.topology.network import Network
from trafficgen.errors import InputError
from trafficgen.packets import Ints

if TYPE_CHECKING:
    from dqn_sim.irsa.tensor_devices import TensorDevices

#: How a port is solved: by one of the two exact scans, by the sojourn model, by its discipline, or by a
#: device model of the user's.
FIFO_SCAN, PRIORITY_SCAN, SOJOURN_MODEL, DISCIPLINE, OWN_MODEL = range(5)


class Devices:
    """Ports of one `kind` can be solved in one batch. Raises InputError for a missing or damaged model."""

    def __init__(self, network: Network, seed: int = 0, load: Callable[[Any], Any] = load_compiled) -> None:
        self.network, self.seed, self.backend, self.device_type = network, seed, HOST, "cpu"
        ports = network.ports_by_switch
        used = {each.model for each in ports if each.model is not None or (each.weights and each.is_plain)}
        #: By `Switch.model`.
        self.models = {name: self.prepared(load(name)) for name in used}
        self.method = network.per_port(self._method)
        kinds: dict[tuple[int, Any], int] = {}
        self.kind = network.per_port(lambda switch: kinds.setdefault(self._batch_key(switch), len(kinds)))
        if changing := list(network.link_plans):
            for port in np.array(changing)[self.method[changing] == OWN_MODEL][:1]:
                raise InputError(
                    f"{network.port_name(port)}: its model takes packets in batches, so its link cannot have "
                    "events, loss or a trace"
                )
            self.method[changing] = DISCIPLINE
            self.kind[changing] = kinds.setdefault((DISCIPLINE, None), len(kinds))
        is_compiled = network.per_port(
            lambda switch: isinstance(self.models.get(switch.model), CompiledModel)
        )
        #: Per port: whether its answers may change with later arrivals, so that sweeps may hold them;
        self.is_predicted = (self.method == SOJOURN_MODEL) & ~is_compiled
        #: whether it can be run packet by packet;
        self.has_discipline = ~self.is_predicted & (self.method != OWN_MODEL)
        #: whether it can be swept in fixed shapes on a device;
        self.takes_padding = np.zeros(network.ports, bool)
        #: and whether, outside cycles, it takes the short way of `device_models.express`.
        self.is_express = (self.method == FIFO_SCAN) | ((self.method == SOJOURN_MODEL) & is_compiled)

    def prepared(self, model: Any) -> Any:
        """A BiLSTM that is in memory runs compiled, like one from a folder."""
        return getattr(model, "compiled", None) or model

    def _method(self, switch: Switch) -> int:
        model = self.models.get(switch.model)
        if is_measured(model):
            return DISCIPLINE if hasattr(model, "discipline") else OWN_MODEL
        if not switch.is_plain:
            return DISCIPLINE
        return {FIFO: FIFO_SCAN, SP: PRIORITY_SCAN}.get(switch.kind, SOJOURN_MODEL)

    def _batch_key(self, switch: Switch) -> tuple[int, Any]:
        method = self._method(switch)
        return method, switch.model if method in (SOJOURN_MODEL, OWN_MODEL) else None

    def model_of(self, port: int) -> Any:
        return self.models.get(self.network.switch_of(port).model)

    def ports(self, own: Ints, routes: Routes, lookahead: LookaheadLimit | None = None) -> Ports:
        """Ports of one kind, idle. Outside cycles they get `lookahead`, to wait for busy periods to end."""
        if not self.has_discipline[own[0]]:
            tensors = self._tensor_devices
            return Converted(
                tensors.ports(own, routes, lookahead), tensors.backend.from_host, tensors.backend.to_host
            )
        # On a CPU, strict priority's discipline is faster than its scan.
        return self.disciplines(own, routes)

    def disciplines(self, own: Ints, routes: Routes) -> DisciplinePorts:
        network = self.network
        return DisciplinePorts(
            self._by_switch(own), self.models, network.rate_bps, routes.flow, self.seed, network.link_plans
        )

    def _by_switch(self, own: Ints) -> dict[Switch, Ints]:
        is_own = np.zeros(self.network.ports, bool)
        is_own[own] = True
        groups = {switch: ports[is_own[ports]] for switch, ports in self.network.ports_by_switch.items()}
        return {switch: ports for switch, ports in groups.items() if len(ports)}

    @cached_property
    def _tensor_devices(self) -> "TensorDevices":
        from dqn_sim.irsa.tensor_devices import TensorDevices

        return TensorDevices(self.network, self.seed, load=self.models.__getitem__)


def devices_on(
    device: object, network: Network, seed: int, load: Callable[[Any], Any] | None = None
) -> Devices:
    """`device` is a torch device, or its name; or `tensor`, for the path of GPUs on a CPU."""
    options = {} if load is None else {"load": load}
    if str(device) == "cpu":
        return Devices(network, seed, **options)
    from dqn_sim.irsa.tensor_devices import TensorDevices

    return TensorDevices(network, seed, str(device), **options)
