"""BenchMARL's MAPPO on 128 games at once. Needs the `benchmarl` extra."""

import tempfile

from benchmarl.algorithms import MappoConfig
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig

import nashgym

task = nashgym.learning.benchmarl_task("siso-small-v0", reward="regret", max_cycles=4)

config = ExperimentConfig.get_from_yaml()
config.gamma, config.lr = 0.0, 1e-3  # a link plays for this round alone
config.max_n_frames = 10 * 512  # raise this for a policy worth keeping
config.on_policy_n_envs_per_worker, config.on_policy_collected_frames_per_batch = 128, 512
config.on_policy_n_minibatch_iters, config.on_policy_minibatch_size = 2, 256
config.evaluation, config.loggers = False, []

algorithm = MappoConfig.get_from_yaml()
algorithm.share_param_critic = False  # each link has a reward of its own

with tempfile.TemporaryDirectory() as config.save_folder:
    experiment = Experiment(task, algorithm, MlpConfig.get_from_yaml(), 0, config)
    experiment.run()

policies = {"MAPPO": nashgym.learning.from_tensordict_policy(experiment), "uniform": "uniform"}
print(nashgym.evaluate(policies, "siso-small-v0", episodes=20, max_cycles=8, baselines=()))
