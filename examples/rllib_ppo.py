"""RLlib's multi-agent PPO, with one policy shared by all links. Needs `ray[rllib]`."""

import os

os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # keeps Ray on loopback, on Linux too

import ray
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.tune.registry import register_env

import nashgym

OPTIONS = {"scenario": "siso-small-v0", "reward": "regret", "max_cycles": 4}

ray.init(address="local", num_cpus=1, include_dashboard=False)
register_env("nashgym", lambda _: ParallelPettingZooEnv(nashgym.parallel_env(**OPTIONS)))

algorithm = (
    PPOConfig()
    .environment("nashgym")
    .multi_agent(policies={"link"}, policy_mapping_fn=lambda *_, **__: "link")
    .env_runners(num_env_runners=0)
    .training(
        gamma=0.0, lr=2e-3, train_batch_size_per_learner=500, minibatch_size=250, num_epochs=4
    )
    .rl_module(model_config={"fcnet_hiddens": [64, 64], "free_log_std": True})
    .debugging(seed=0, log_level="ERROR")
    .build_algo()
)
for _ in range(3):  # raise this for a policy worth keeping
    algorithm.train()
module = algorithm.get_module("link")


def policy(observations):
    outputs = module.forward_inference({"obs": torch.as_tensor(observations)})
    return outputs["action_dist_inputs"].chunk(2, dim=-1)[0].detach().numpy()  # the means


print(
    nashgym.evaluate(
        {"RLlib": policy, "uniform": "uniform"}, episodes=20, max_cycles=8, baselines=()
    )
)
algorithm.stop()
ray.shutdown()
