"""Train path splits with PPO on the learned engine, and check them against ECMP in the DES on unseen traffic."""

import argparse
import time

import gymnasium
import numpy as np
import torch
import weights
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

import dqn_sim.envs  # noqa: F401
from dqn_sim.commands.console import reporting
from dqn_sim.topology.builders import preset
from trafficgen import checks

NAME = "dqn_sim/TrafficEngineering-v0"
#: Training takes its seeds from --seed, which must stay below this.
FIRST_HELD_OUT_SEED = 1_000_000
COPIES = 64


def features(observation):
    return np.log(observation + 0.05)


def splits(output, env):
    """The policy's outputs are logarithms of factors on ECMP's shares, so it starts out close to ECMP."""
    return ((env.unwrapped.ecmp_action + 0.02) / 1.02 * np.exp(2 * (output - 2))).clip(0, 1)


class Batched(VecEnv):
    """The native vector environment as Stable-Baselines3 wants it, with episodes of one step.

    An action has no bearing on later demands, so nothing is gained by looking ahead.
    """

    def __init__(self, envs, seed):
        self.envs, self.next_seed = envs, seed
        observations = gymnasium.spaces.Box(-3, 20, envs.single_observation_space.shape)
        super().__init__(
            envs.num_envs, observations, gymnasium.spaces.Box(-2, 2, envs.single_action_space.shape)
        )

    def reset(self):
        seed, self.next_seed = self.next_seed, None
        return features(self.envs.reset(seed=seed)[0])

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        observations, rewards, _, truncated, _ = self.envs.step(splits(self.actions, self.envs))
        observations = self.reset() if truncated.all() else features(observations)
        return observations, rewards, np.ones(self.num_envs, bool), [{} for _ in rewards]

    def close(self):
        self.envs.close()

    def get_attr(self, attr_name, indices=None):
        return [getattr(self.envs, attr_name)] * self.num_envs

    def set_attr(self, attr_name, value, indices=None):
        setattr(self.envs, attr_name, value)

    def env_method(self, method_name, *arguments, indices=None, **keywords):
        return [getattr(self.envs, method_name)(*arguments, **keywords)] * self.num_envs

    def env_is_wrapped(self, wrapper_class, indices=None):
        return [False] * self.num_envs


def p99_delays(envs, policy):
    """[steps, episodes], in microseconds."""
    observations, _ = envs.reset(seed=FIRST_HELD_OUT_SEED)
    delays, truncated = [], np.array([False])
    while not truncated.all():
        observations, _, _, truncated, infos = envs.step(policy(observations))
        delays.append(1e6 * infos["p99_delay"])
    return np.array(delays)


def compare(model, envs, title):
    agent = p99_delays(envs, lambda seen: splits(model.predict(features(seen), deterministic=True)[0], envs))
    ecmp = p99_delays(envs, lambda seen: np.tile(envs.ecmp_action, (len(seen), 1)))
    print(f"{title:24} {agent.mean():6.2f} us {ecmp.mean():6.2f} us {np.mean(agent < ecmp):11.0%}")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200_000, help="steps to train for")
    parser.add_argument("--episodes", type=int, default=20, help="held-out episodes")
    parser.add_argument("--topology", help="a preset such as abilene, in place of the default fabric")
    parser.add_argument("--seed", type=int, default=0)
    weights.add_options(parser)
    options = parser.parse_args(arguments)
    checks.whole("--episodes", options.episodes, 1)
    checks.whole("--seed", options.seed, 0, FIRST_HELD_OUT_SEED - COPIES)
    torch.set_num_threads(1)
    graph = preset(options.topology) if options.topology else None

    model = PPO(
        "MlpPolicy", Batched(gymnasium.make_vec(NAME, COPIES, graph=graph), options.seed), n_steps=32,
        batch_size=512, n_epochs=5, learning_rate=lambda left: 2e-3 * max(left, 0), gamma=0, seed=options.seed,
        policy_kwargs={"net_arch": [64, 64], "log_std_init": -1.0}, device="cpu",
    )  # fmt: skip
    began = time.process_time()
    weights.train_and_keep(model.policy, lambda: model.learn(options.steps), options)
    print(f"trained for {model.num_timesteps:,} steps in {time.process_time() - began:.0f} CPU seconds")

    print("mean p99 delay               agent      ECMP  agent wins")
    for engine, packets in (("learned", 500), ("des", 500), ("des", 20_000)):
        envs = gymnasium.make_vec(NAME, options.episodes, graph=graph, engine=engine, packets=packets)
        compare(model, envs, f"{engine}, {packets:,} packets")


if __name__ == "__main__":
    with reporting():
        main()
