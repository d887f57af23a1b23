"""A policy gradient from scratch on the vector environment, with one network for every carrier."""

import gymnasium
import torch
from torch import nn

import nashgym

SCENARIO, GAMES, LINKS, CARRIERS = "siso-small-v0", 64, 4, 8
EPISODES, STEPS, NOISE = 40, 12, 0.2
torch.manual_seed(0)
torch.set_num_threads(1)

envs = gymnasium.make_vec(
    "nashgym/InterferenceChannel-v0", num_envs=GAMES, scenario=SCENARIO, max_cycles=STEPS
)
network = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 1))
optimiser = torch.optim.Adam(network.parameters(), lr=0.01)


def mean_actions(observations):
    """(links, CARRIERS): each carrier sees its own features and their mean over the carriers."""
    own = 4 * torch.as_tensor(observations).reshape(-1, CARRIERS, 3)
    return network(torch.cat([own, own.mean(1, keepdim=True).expand_as(own)], 2))[..., 0]


for episode in range(EPISODES):
    observations, info = envs.reset(seed=0 if episode == 0 else None)
    for _ in range(STEPS):
        baseline = info["rates"]  # the last step's, which this action cannot change
        choice = torch.distributions.Normal(mean_actions(observations), NOISE)
        actions = choice.sample()
        observations, _, _, _, info = envs.step(actions.reshape(GAMES, -1).numpy())
        advantages = torch.as_tensor(info["rewards"] - baseline).reshape(GAMES * LINKS)
        optimiser.zero_grad()
        (-advantages * choice.log_prob(actions).sum(1)).mean().backward()
        optimiser.step()


@torch.no_grad()
def policy(observations):
    return mean_actions(observations).numpy()


policy.batched = True  # it has no memory, so it can play many episodes at once
policies = {"mine": policy, "best response": "best-response", "uniform": "uniform"}
print(nashgym.evaluate(policies, SCENARIO, episodes=100, baselines=["equilibrium"]))
