"""Train a DQN on every node of Abilene, and compare with shortest paths and an LP on unseen traffic.

Each agent learns only from what its neighbours send it. Its Q-value is minus the delay still to come.
"""

import argparse
from itertools import pairwise

import harness
import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra
from torch import nn

from dqn_sim.commands.console import reporting
from dqn_sim.envs import FreeSharing, ModelSharing, RoutingEnv, ValueSharing, lp_policy, shortest_path_policy

BUFFER_BYTES = 16_260
#: Q-values are in this many seconds.
UNIT = 0.25
HIDDEN, MEMORY, BATCH, STEPS_PER_UPDATE = 32, 5000, 128, 100


class Agents(nn.Module):
    """A separate network for each node. Row i of `table` holds node i's weights, so all train at once."""

    def __init__(self, env):
        super().__init__()
        self.index = {name: node for node, name in enumerate(env.nodes)}
        self.degree = np.diff(env.network.first_port)
        self.nodes, self.ports = len(env.nodes), self.degree.max()
        self.shapes = [(a + 1, b) for a, b in pairwise([self.nodes + self.ports, HIDDEN, HIDDEN, self.ports])]
        self.table = nn.Parameter(
            torch.cat([torch.randn(self.nodes, a * b) / a**0.5 for a, b in self.shapes], 1)
        )
        # Views of the same memory: for one packet, NumPy is several times faster than torch.
        self.rows = self.table.detach().numpy()
        self.own_layers = [self.layers(row) for row in self.rows]

    def layers(self, rows):
        ends = pairwise(np.cumsum([0] + [a * b for a, b in self.shapes]))
        return [
            rows[..., first:end].reshape(*rows.shape[:-1], *shape)
            for (first, end), shape in zip(ends, self.shapes, strict=True)
        ]

    def encode(self, observation):
        features = np.zeros(self.nodes + self.ports, np.float32)
        features[int(observation[0])] = 1
        features[self.nodes : self.nodes + len(observation) - 1] = observation[1:] / BUFFER_BYTES
        return features

    @staticmethod
    def run(layers, features):
        for layer in layers[:-1]:
            features = features @ layer[..., :-1, :] + layer[..., -1:, :]
            features = features * (features > 0)
        return features @ layers[-1][..., :-1, :] + layers[-1][..., -1:, :]

    def forward(self, features):
        """[nodes, batch, ports] from [nodes, batch, features]."""
        return self.run(self.layers(self.table), features)

    def values(self, agent, observation):
        node = self.index[agent]
        return self.run(self.own_layers[node], self.encode(observation))[0, : self.degree[node]]

    def choose(self, agent, observation):
        return self.values(agent, observation).argmax()


def imitate_shortest_paths(agents, env):
    """Start from the delays of an empty network, whatever the queues."""
    network = env.network
    seconds = 8 * env.mean_size / network.rate_bps + network.delay_ps / 1e12
    left = seconds[:, None] + dijkstra(network.adjacency(seconds))[network.next_node]
    wanted = torch.zeros(agents.nodes, agents.nodes, agents.ports)
    slot = np.arange(network.ports) - network.first_port[network.node]
    wanted[network.node, :, slot] = torch.tensor(-left / UNIT, dtype=torch.float32)
    destinations = torch.eye(agents.nodes).expand(agents.nodes, -1, -1)
    optimiser = torch.optim.Adam(agents.parameters(), 1e-2)
    for _ in range(400):
        queues = torch.rand(agents.nodes, agents.nodes, agents.ports) ** 2
        optimiser.zero_grad()
        (agents(torch.cat([destinations, queues], 2)) - wanted).square().mean().backward()
        optimiser.step()


class Learner:
    """The agents' replay memories, and their gradient steps."""

    def __init__(self, agents, env, sharing, rng):
        self.agents, self.env, self.sharing, self.rng = agents, env, sharing, rng
        self.optimiser = torch.optim.Adam(agents.parameters())
        shape = (agents.nodes, MEMORY)
        self.features = np.zeros((*shape, agents.nodes + agents.ports), np.float32)
        self.next_features = np.zeros_like(self.features)
        self.action, self.goes_on = np.zeros(shape, np.int64), np.zeros(shape, bool)
        self.known = np.zeros(shape, np.float32)
        self.stored = np.zeros(agents.nodes, np.int64)

    def remember(self, agent, node):
        for hop in self.env.take_hops(agent):
            at = (node, self.stored[node] % MEMORY)
            self.stored[node] += 1
            self.features[at], self.action[at] = self.agents.encode(hop.observation), hop.action
            self.known[at] = (hop.reward + hop.next_value) / UNIT
            self.goes_on[at] = hop.next_observation is not None
            if self.goes_on[at]:
                self.next_features[at] = self.agents.encode(hop.next_observation)

    def targets(self, agent, node, rows):
        """Under value sharing the neighbour's answer is all that is needed. Otherwise, run its model."""
        agents, targets = self.agents, self.known[node, rows]
        if self.sharing == "value":
            return targets
        others = [agents.index[name] for name in self.env.neighbours[agent]]
        copies = self.env.neighbour_weights(agent) if self.sharing == "model" else agents.rows[others]
        for action, (other, copy) in enumerate(zip(others, copies, strict=True)):
            chosen = self.goes_on[node, rows] & (self.action[node, rows] == action)
            values = agents.run(agents.layers(copy), self.next_features[node, rows[chosen]])
            targets[chosen] += values[:, : agents.degree[other]].max(1)
        return targets

    def update(self, learning_rate):
        for agent, node in self.agents.index.items():
            self.remember(agent, node)
        rows = self.rng.integers(self.stored.clip(1, MEMORY)[:, None], size=(self.agents.nodes, BATCH))
        targets = np.stack(
            [self.targets(agent, node, rows[node]) for agent, node in self.agents.index.items()]
        )
        at = (np.arange(self.agents.nodes)[:, None], rows)
        values = self.agents(torch.from_numpy(self.features[at]))
        errors = values.gather(2, torch.from_numpy(self.action[at])[..., None])[..., 0] - torch.from_numpy(
            targets
        )
        self.optimiser.param_groups[0]["lr"] = learning_rate
        self.optimiser.zero_grad()
        errors[self.stored >= BATCH].square().sum().backward()
        self.optimiser.step()


def train(agents, options):
    if options.load and not options.steps:
        return 0
    sharing = {
        "value": ValueSharing(lambda agent, observation: UNIT * agents.values(agent, observation).max()),
        "model": ModelSharing(lambda agent: agents.rows[agents.index[agent]], period="2s"),
        "free": FreeSharing(),
    }[options.sharing]
    env = RoutingEnv(load=options.train_load, signalling=sharing)
    if not options.load:
        imitate_shortest_paths(agents, env)
    rng = np.random.default_rng(options.seed)
    learner = Learner(agents, env, options.sharing, rng)
    env.reset(seed=options.seed)
    last = None
    for step in range(options.steps):
        if env.terminations[env.agent_selection]:
            last = env.statistics()
            env.reset()
        agent, left = env.agent_selection, 1 - step / options.steps
        if rng.random() < 0.01 + 0.1 * left**4:
            env.step(rng.integers(len(env.neighbours[agent])))
        else:
            env.step(agents.choose(agent, env.observe(agent)))
        if step % STEPS_PER_UPDATE == 0:
            learner.update(3e-3 * left)
    last = last or env.statistics()
    print(f"overhead ratio {last['overhead_ratio']:.2f}, under {options.sharing} sharing")
    return options.steps


def evaluate(name, env, policy, episodes):
    ends = []
    for episode in range(episodes):
        env.reset(seed=harness.FIRST_HELD_OUT_SEED + episode)
        for agent in env.agent_iter():
            observation, _, terminated, _, _ = env.last()
            env.step(None if terminated else policy(agent, observation))
        ends.append([env.statistics()[key] for key in ("cost", "mean_delay", "loss")])
    cost, delay, loss = np.mean(ends, 0)
    print(f"{name:14} {1e3 * cost:7.1f} ms {1e3 * delay:7.1f} ms {loss:7.2%}")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sharing", choices=["value", "model", "free"], default="value")
    parser.add_argument("--train-load", type=float, default=0.9, help="signalling comes on top of this")
    parser.add_argument("--test-loads", type=float, nargs="+", default=[1.0])
    parser.add_argument("--interval", type=int, default=1, help="the decision interval when evaluating")
    parser.add_argument("--packets", type=int, default=20_000, help="packets in each held-out episode")
    options = harness.parse(parser, arguments, steps=400_000, episodes=5)

    # The baselines read no queues and the LP splits packet by packet, so only the agents get the interval.
    tests = {
        load: [
            RoutingEnv(load=load, packets=options.packets, interval=each) for each in (1, options.interval)
        ]
        for load in options.test_loads
    }
    agents = Agents(tests[options.test_loads[0]][0])
    harness.train_and_keep(agents, lambda: train(agents, options), options)
    for load, (env, timed) in tests.items():
        print(f"load {load:<9g}       cost      delay    loss")
        evaluate("agents", timed, agents.choose, options.episodes)
        evaluate("shortest path", env, shortest_path_policy(env), options.episodes)
        evaluate("LP oracle", env, lp_policy(env), options.episodes)


if __name__ == "__main__":
    with reporting():
        main()
