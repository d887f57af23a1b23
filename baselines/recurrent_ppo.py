"""A recurrent PPO to copy and change: python baselines/recurrent_ppo.py [SUITE]

It is proximal policy optimisation (Schulman et al., 2017) with generalised advantage estimation,
on `nashgym.vector_env` and plain torch. One network plays every link that learns, from that link's
own observations and rewards. Each entry of a link's action, which is a carrier unless the link has
several antennas, has its own state of one shared GRU. So the weights fit any number of carriers.
"""

import copy
import math
import sys

import torch
from torch import nn

import nashgym

WIDTH = 24
LINKS = 256  # that learn at once, over all games
ROUNDS = 16  # in a training episode; one batch of episodes makes one update
MINIBATCH = 16  # episodes of one link
LEARNING_RATE = 7e-3  # at the start; it falls linearly to 0
FIRST_NOISE, LAST_NOISE = 0.3, 0.2  # the standard deviation of an action, in even shares
DISCOUNT = 0.9  # among opponents; in self-play it is 0, as equilibrium asks for a best response
GAE_LAMBDA = 0.8
CLIP = 0.2
VALUE_WEIGHT = 1.0


class Agent(nn.Module):
    """The actor and the critic, which share their hidden layers."""

    def __init__(self, env):
        super().__init__()
        self.antennas = env.single_observation_space.nashgym["antennas"]
        self.parts = env.single_observation_space.shape[0] // env.single_action_space.shape[0]
        features = self.parts + 3
        self.memory = nn.GRU(features, WIDTH)
        self.own, self.others = nn.Linear(WIDTH + features, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.actor, self.critic = nn.Linear(WIDTH + features, 1), nn.Linear(WIDTH, 1)
        for weights in self.actor.parameters():  # the first policy keeps its strategy
            nn.init.zeros_(weights)

    def features(self, observations):
        """(links, entries, features) of order one, from `linear` observations (links, size)."""
        table = torch.tensor(observations).unflatten(1, (-1, self.parts, self.antennas**2))
        noise, floor, power, _, *limits = (self.antennas * table).unbind(2)
        diagonal = torch.eye(self.antennas).flatten().expand_as(power)
        total = (diagonal * power).sum((1, 2), keepdim=True).clamp(min=1e-6)
        shares = (2 - diagonal) * power / total  # in a trace, other entries count twice
        # Each is shown less its mean over the link's power, and a very high floor is scaled down.
        centred = [x - diagonal * (shares * x).sum((1, 2), keepdim=True) for x in (floor, power)]
        shrink = (centred[0].abs().amax(2, keepdim=True) / 4).clamp(min=1)
        logarithms = [(5 * x).asinh() / 2 - diagonal for x in (noise, floor, power, *limits)]
        rate = diagonal * (power / floor.clamp(min=1e-4)).clamp(min=0).log1p()
        features = [*(x / shrink for x in centred), *logarithms, rate, diagonal]
        return torch.stack(features, 3).flatten(1, 2)

    def forward(self, features, state=None):
        """Mean actions, values and the next state, from (rounds, links, entries, features)."""
        remembered, state = self.memory(features.flatten(1, 2), state)
        remembered = remembered.unflatten(1, features.shape[1:3])
        hidden = self.own(torch.cat([remembered, features], 3))
        hidden = torch.relu(hidden + self.others(remembered.mean(2, keepdim=True)))
        means = self.actor(torch.cat([hidden, features], 3)).squeeze(3)
        return means, self.critic(hidden.mean(2)).squeeze(2), state


class Policy:
    """An agent's mean actions, in the form that nashgym plays. Each row is a link of its own."""

    observation, action, batched = "linear", "relative", True

    def __init__(self, agent):
        self.agent, self.state = copy.deepcopy(agent), None

    def reset(self):
        self.state = None

    @torch.no_grad()
    def __call__(self, observations):
        means, _, self.state = self.agent(self.agent.features(observations)[None], self.state)
        return means[0].numpy()


@torch.no_grad()
def play(env, agent, noise, discount, seed):
    """One episode in each game. Every tensor that it returns is (rounds, links, ...)."""
    observations, info = env.reset(seed=seed)
    last_rewards, state, rounds = info.get("payoff", info["rate"]), None, []
    for _ in range(ROUNDS):
        features = agent.features(observations)
        means, values, state = agent(features[None], state)
        actions = torch.normal(means[0], noise)
        observations, rewards, *_ = env.step(actions.numpy())
        # The change of payoff has the same best policy as the payoff, and varies far less.
        gains, last_rewards = torch.tensor(rewards - last_rewards).float(), rewards
        rounds.append((features, actions, log_density(actions, means[0], noise), values[0], gains))
    features, actions, log_densities, values, gains = map(torch.stack, zip(*rounds, strict=True))

    # An episode is cut short and never ends, so the critic values what would have followed.
    next_value, advantage = agent(agent.features(observations)[None], state)[1][0], 0.0
    advantages = torch.empty_like(gains)
    for t in reversed(range(ROUNDS)):
        error = gains[t] + discount * next_value - values[t]
        advantages[t] = advantage = error + discount * GAE_LAMBDA * advantage
        next_value = values[t]
    returns = advantages + values
    advantages = (advantages - advantages.mean(1, True)) / (advantages.std(1, keepdim=True) + 1e-8)
    return features, actions, log_densities, advantages, returns


def log_density(actions, means, noise):
    """That of a Gaussian, up to a constant."""
    return -0.5 * ((actions - means) / noise).square().sum(-1)


def update(agent, optimiser, batch, noise):
    """One pass over the batch, in minibatches of whole episodes."""
    for links in torch.randperm(batch[0].shape[1]).split(MINIBATCH):
        features, actions, log_densities, advantages, returns = (part[:, links] for part in batch)
        means, values, _ = agent(features)
        ratios = (log_density(actions, means, noise) - log_densities).exp()
        clipped = ratios.clamp(1 - CLIP, 1 + CLIP)
        objective = torch.minimum(ratios * advantages, clipped * advantages).mean()
        loss = VALUE_WEIGHT * nn.functional.huber_loss(values, returns) - objective
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(agent.parameters(), 1.0)
        optimiser.step()


def learner(task):
    """Yields the policy before training and after each update, for `benchmark_training`."""
    torch.manual_seed(task.seed)
    options = {"observation": "linear", "action": "relative", "max_cycles": ROUNDS}
    links = nashgym.vector_env(task.scenario, 1, task.opponents).num_envs
    env = nashgym.vector_env(task.scenario, math.ceil(LINKS / links), task.opponents, **options)
    discount = 0.0 if task.opponents is None else DISCOUNT
    agent = Agent(env)
    optimiser = torch.optim.Adam(agent.parameters(), LEARNING_RATE, fused=True)
    updates = task.steps // (env.num_envs * ROUNDS)
    yield Policy(agent)
    for done in range(updates):
        progress = done / updates
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - progress)
        noise = FIRST_NOISE * (LAST_NOISE / FIRST_NOISE) ** progress
        batch = play(env, agent, noise, discount, seed=None if done else task.seed)
        update(agent, optimiser, batch, noise)
        yield Policy(agent)


if __name__ == "__main__":
    print(nashgym.benchmark_training({"recurrent PPO": learner}, *sys.argv[1:]))
