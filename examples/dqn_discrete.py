"""Train Stable-Baselines3's DQN to pick one of ten power levels, with one network for all links."""

import torch
from stable_baselines3 import DQN

import nashgym
from nashgym.learning import SharedPolicyVecEnv

SCENARIO = "cellular-v1"
torch.set_num_threads(1)  # more only slow so small a network

# A link's own rate is highest at full power. This reward also charges it for the rate that it
# costs the others, which the simulator works out.
env = SharedPolicyVecEnv(
    SCENARIO, num_games=4, action="discrete", reward="externality", max_cycles=16
)
model = DQN(
    "MlpPolicy",
    env,
    gamma=0.0,  # judge a power level by this round alone
    learning_rate=lambda remaining: 3e-3 * max(remaining, 0.05),
    buffer_size=80_000,
    batch_size=256,
    train_freq=1,
    exploration_fraction=0.5,
    seed=0,
    device="cpu",
)
model.learn(80_000)

policies = {"DQN": model, "random": "random", "full power": "uniform"}
result = nashgym.evaluate(
    policies, SCENARIO, episodes=50, action="discrete", max_cycles=16, baselines=["wmmse"]
)
for name, scores in result.items():
    print(f"{name:>10}: {scores['sum_rate'].mean:.1f} bit, {scores['vs_wmmse'].mean:.0%} of WMMSE")
