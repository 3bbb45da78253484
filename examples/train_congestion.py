"""Train a congestion controller with PPO, and compare it with NewReno on networks that it has not seen."""

import argparse

import gymnasium
import harness
import numpy as np
from gymnasium.wrappers import TransformObservation
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import dqn_sim.envs  # noqa: F401
from dqn_sim.commands.console import reporting


def scaled(observation):
    """Spread out the small delays, which matter most, and bring the window near 1."""
    throughput, delay, loss, window = observation
    return np.array([4 * throughput - 3, 2 * np.sqrt(delay), 2 * loss, np.log2(window) / 4 - 2], np.float32)


def make_env(**settings):
    env = gymnasium.make("dqn_sim/CongestionControl-v0", **settings)
    return TransformObservation(env, scaled, gymnasium.spaces.Box(-4, 4, (4,)))


def evaluate(name, env, policy, episodes):
    ends = []
    for episode in range(episodes):
        observation, info = env.reset(seed=harness.FIRST_HELD_OUT_SEED + episode)
        terminated = truncated = False
        while not (terminated or truncated):
            observation, _, terminated, truncated, info = env.step(policy(observation))
        ends.append([info["utilisation"], info["queueing_delay"], info["loss"]])
    (utilisation, delay, loss), lowest = np.mean(ends, 0), np.min(ends, 0)[0]
    print(f"{name:8} {utilisation:11.1%} {lowest:7.1%} {1e3 * delay:11.2f} ms {loss:7.2%}")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    options = harness.parse(parser, arguments, steps=50_000, episodes=50)

    # Short episodes show the agent many networks, and many recoveries from slow start.
    envs = DummyVecEnv([lambda: make_env(max_steps=64)] * 16)
    model = PPO(
        "MlpPolicy", envs, n_steps=64, batch_size=256, learning_rate=lambda left: 2e-3 * max(left, 0),
        gamma=0.8, gae_lambda=0.8, policy_kwargs={"net_arch": [32, 32], "log_std_init": -1.0},
        seed=options.seed, device="cpu",
    )  # fmt: skip
    harness.train_and_keep(model.policy, lambda: model.learn(options.steps).num_timesteps, options)

    print("         utilisation  lowest queueing delay    loss")
    evaluate("agent", make_env(), lambda seen: model.predict(seen, deterministic=True)[0], options.episodes)
    evaluate("NewReno", make_env(newreno=True), lambda seen: [0.0], options.episodes)


if __name__ == "__main__":
    with reporting():
        main()
