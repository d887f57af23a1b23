"""TorchRL's PPO, with one policy shared by all links. Needs `torchrl`."""

import torch
from tensordict.nn import InteractionType, NormalParamExtractor, TensorDictModule
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss

import nashgym

torch.manual_seed(0)
# Regret varies much less with the channel than the rate does, so small batches suffice.
env = PettingZooWrapper(
    nashgym.parallel_env("siso-small-v0", reward="regret", max_cycles=2), seed=0
)
OBSERVATION, ACTION, VALUE = ("link", "observation"), ("link", "action"), ("link", "state_value")
features, size = env.observation_spec[OBSERVATION].shape[-1], env.full_action_spec[ACTION].shape[-1]

network = torch.nn.Sequential(
    MLP(features, 2 * size, num_cells=[64, 64]), NormalParamExtractor("biased_softplus_0.4")
)
normal = {"loc": ("link", "loc"), "scale": ("link", "scale")}
actor = ProbabilisticActor(
    TensorDictModule(network, [OBSERVATION], list(normal.values())),
    in_keys=normal,
    out_keys=[ACTION],
    distribution_class=IndependentNormal,
    default_interaction_type=InteractionType.RANDOM,  # or rollouts would not explore
    return_log_prob=True,
)
critic = TensorDictModule(MLP(features, 1, num_cells=[64, 64]), [OBSERVATION], [VALUE])
loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
loss.set_keys(
    action=ACTION,
    value=VALUE,
    sample_log_prob=("link", "action_log_prob"),
    advantage=("link", "advantage"),
    value_target=("link", "value_target"),
)
optimiser = torch.optim.Adam(loss.parameters(), lr=2e-3)

for _ in range(25):  # raise this for a policy worth keeping
    with torch.no_grad():
        batch = env.rollout(100, actor, break_when_any_done=False)
        # A link plays for this round alone, so the return is the reward.
        target = batch["next", "link", "reward"]
        advantage = target - critic(batch)[VALUE]
        batch["link", "value_target"] = target
        batch["link", "advantage"] = (advantage - advantage.mean()) / advantage.std()
    for _ in range(4):
        terms = loss(batch)
        optimiser.zero_grad()
        (terms["loss_objective"] + terms["loss_critic"]).backward()
        optimiser.step()


def policy(observations):
    return network(torch.as_tensor(observations))[0].detach().numpy()  # the means


print(
    nashgym.evaluate(
        {"TorchRL": policy, "uniform": "uniform"}, episodes=20, max_cycles=8, baselines=()
    )
)
