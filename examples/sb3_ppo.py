"""Train Stable-Baselines3's PPO, one policy for all links, and score it against the equilibrium."""

import torch
from stable_baselines3 import PPO

import nashgym
from nashgym.learning import EvaluationCallback, SharedPolicyVecEnv

SCENARIO = "siso-small-v0"
torch.set_num_threads(1)  # more only slow so small a network

# Regret leads to the same equilibrium as the rate, and varies less from channel to channel.
env = SharedPolicyVecEnv(SCENARIO, num_games=64, reward="regret")
model = PPO(
    "MlpPolicy",
    env,
    gamma=0.0,  # a link's best response is the best for this round
    n_steps=8,
    batch_size=512,
    n_epochs=4,
    learning_rate=lambda remaining: 5e-3 * max(remaining, 0.05),
    policy_kwargs={"log_std_init": -1.0},
    seed=0,
    device="cpu",
)
callback = EvaluationCallback(SCENARIO, every=25_000)
model.learn(100_000, callback=callback)

for point in callback.curve:
    print(f"{point['steps']:>7} steps: relative NashConv {point['relative_nash_conv']:.2%}")
policies = {"PPO": model, "best response": "best-response", "uniform": "uniform"}
print(nashgym.evaluate(policies, SCENARIO, episodes=100, baselines=["equilibrium"]))
